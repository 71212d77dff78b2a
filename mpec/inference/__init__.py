"""How far an estimate can be trusted: errors, intervals, tests and the bootstrap."""

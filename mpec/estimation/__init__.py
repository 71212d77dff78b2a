"""Method-of-moments estimation under equilibrium constraints."""

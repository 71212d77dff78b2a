"""The work of each command, from a run file to a result folder."""

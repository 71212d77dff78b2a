"""The jobs of the command line, from a run file to a result folder."""

"""Tables, maps, run files and result folders."""

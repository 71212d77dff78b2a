"""Speed, memory and error, measured beside peers in one run."""

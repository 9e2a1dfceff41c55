"""Between the public face and the loop: the options, and one process's share of a run."""

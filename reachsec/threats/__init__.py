"""Who attacks what, the questions asked about it, and their answers."""

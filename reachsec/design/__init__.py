"""The defence: the search for a better observer gain, or for the sensors to protect."""

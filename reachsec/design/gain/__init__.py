"""The search for a better observer gain."""

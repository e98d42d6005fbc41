"""The results of a redesign."""

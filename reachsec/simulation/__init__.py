"""Attacks, and the loop that plays them against a detector."""

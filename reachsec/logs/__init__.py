"""Logs: reading a table, filtering it, and learning from it. It knows matrices, not plants."""

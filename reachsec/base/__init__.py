"""What every layer shares: immutability, input checks, labels, size limits, tables and workers."""

"""What every layer shares: immutability, input checks, size limits, tables and workers."""

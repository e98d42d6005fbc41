"""Plants to test on, and independent ways to the numbers that the package computes."""

"""Residual detectors, their tuning, and the check of their contract."""

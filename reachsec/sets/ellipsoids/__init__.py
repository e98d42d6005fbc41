"""Ellipsoids, and the outer ellipsoids of a driven system's reachable set."""

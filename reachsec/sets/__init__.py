"""Reachable sets of stable linear systems with bounded inputs: geometry alone."""

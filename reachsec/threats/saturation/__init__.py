"""Bounds for a loop whose commands are clipped to the ranges of its inputs."""

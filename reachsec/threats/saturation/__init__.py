"""Bounds for a loop whose commands are clipped to the ranges of its inputs.

`bounds.Saturation` is the entry. It rests on `hull.py`, which encloses each clip in a polygon.
"""

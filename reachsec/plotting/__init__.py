"""The drawing of results with Matplotlib.

These functions take plain arrays and labels, and know nothing of plants or attacks. Each takes the
user's `ax` argument, where None stands for the default axes, and returns a `control.ControlPlot`.
"""

"""Outlines of sets, and clouds of points, in the plane of two signals.

A system with one state has no plane. Each of its sets or clouds is then drawn along the x axis, on
a row of its own below those that are there already.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from reachsec.base.types import Array
from reachsec.plotting.axes import (
    NEUTRAL_COLOUR,
    add_to_legend,
    control_plot,
    draw_legend,
    plane_axes,
)


def outline(
    points: Array,
    labels: Sequence[str],
    ax: Any,
    label: str | None,
    style: dict[str, Any],
    filled: bool = False,
) -> ControlPlot:
    """Draw the boundary of a set, and shade its inside if it is to be `filled`.

    `points` is a closed curve, as (signals, points), and `labels` names its one or two signals.
    `label` names the set in the legend, and `style` holds Matplotlib's properties of its line.
    """
    axes = _signal_axes(labels, ax)
    if len(labels) == 1:
        row = _next_free_row(axes)
        points = np.array([[points.min(), points.max()], [row, row]])
        style = {"marker": "|", "markersize": 14} | normalize_kwargs(style, Line2D)
    (line,) = axes.plot(*points, **style)
    if filled:
        axes.fill(*points, color=line.get_color(), alpha=0.15, linewidth=0)
    add_to_legend(line, label)
    draw_legend(axes)
    return control_plot([axes], [[line]])


def cloud(
    points: Array, labels: Sequence[str], ax: Any, label: str | None, style: dict[str, Any]
) -> ControlPlot:
    """Draw points, as (signals, points), as faint dots. The other arguments are as in `outline`."""
    axes = _signal_axes(labels, ax)
    if len(labels) == 1:
        rows = np.full(points.shape, _next_free_row(axes))
        points = np.vstack([points, rows])
    default_style: dict[str, Any] = {
        "linestyle": "",
        "marker": ".",
        "markersize": 3,
        "alpha": 0.4,
        "color": NEUTRAL_COLOUR,
        "zorder": 1.5,  # Lines are at 2, so the dots lie beneath any outline.
    }
    style = default_style | normalize_kwargs(style, Line2D)
    (line,) = axes.plot(*points, **style)
    add_to_legend(line, label)
    draw_legend(axes)
    return control_plot([axes], [[line]])


def combined_plot(plots: Sequence[ControlPlot]) -> ControlPlot:
    """Return one plot that holds the lines of several, which were all drawn on the same axes."""
    axes = plots[0].axes[0, 0]
    lines = [line for plot in plots for line in plot.lines[0, 0]]
    return control_plot([axes], [lines])


def _signal_axes(labels: Sequence[str], ax: Any) -> Axes:
    """Return labelled axes for two signals, or for one, whose y axis then has no scale."""
    if len(labels) > 1:
        return plane_axes(ax, labels[0], labels[1])
    axes = plane_axes(ax, labels[0], "")
    axes.set_yticks([])
    return axes


def _next_free_row(axes: Axes) -> int:
    """Return the y coordinate at which to draw the next set or cloud of a single signal."""
    return -len(axes.lines)

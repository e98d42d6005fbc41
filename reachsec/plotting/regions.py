"""Sets and clouds of points in the plane of two signals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from reachsec.base.types import Array
from reachsec.plotting.axes import NEUTRAL, finished, legend, listed, plane_axes


def _axes_for(labels: Sequence[str], ax: Any) -> Axes:
    axes = plane_axes(ax, labels[0], labels[1] if len(labels) > 1 else "")
    if len(labels) == 1:
        axes.set_yticks([])
    return axes


def outline(
    points: Array,
    labels: Sequence[str],
    ax: Any,
    label: str | None,
    style: dict[str, Any],
    filled: bool = False,
) -> ControlPlot:
    """Draw a closed curve. A set in one dimension is an interval on a row of its own."""
    axes = _axes_for(labels, ax)
    if len(labels) == 1:
        points = np.array([[points.min(), points.max()], [-len(axes.lines)] * 2])
        style = {"marker": "|", "markersize": 14, **normalize_kwargs(style, Line2D)}
    (line,) = axes.plot(*points, **style)
    if filled:
        axes.fill(*points, color=line.get_color(), alpha=0.15, linewidth=0)
    listed(line, label)
    legend(axes)
    return finished([axes], [[line]])


def cloud(
    points: Array, labels: Sequence[str], ax: Any, label: str | None, style: dict[str, Any]
) -> ControlPlot:
    """Draw points, beneath any outlines."""
    axes = _axes_for(labels, ax)
    if len(labels) == 1:
        points = np.vstack([points, np.full(points.shape, -len(axes.lines))])
    usual = {"linestyle": "", "marker": ".", "markersize": 3, "alpha": 0.4, "color": NEUTRAL}
    (line,) = axes.plot(*points, **{**usual, "zorder": 1.5, **normalize_kwargs(style, Line2D)})
    listed(line, label)
    legend(axes)
    return finished([axes], [[line]])


def together(plots: Sequence[ControlPlot]) -> ControlPlot:
    """Several plots on one axes, as one."""
    return finished([plots[0].axes[0, 0]], [[line for plot in plots for line in plot.lines[0, 0]]])

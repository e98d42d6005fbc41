"""Charts of tabular results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from reachsec.base.types import Array
from reachsec.plotting.axes import (
    ABOVE,
    ALARM,
    LITERAL,
    NEUTRAL,
    REACH,
    SAFE,
    UNSURE,
    finished,
    legend,
    listed,
    name_axes,
    plane_axes,
    stacked_axes,
)

ROW_HEIGHT = 0.45
TALLEST = 20
# Longer bars are cut off, in % of the room to a limit.
WIDEST_SHARE = 300.0
SHARE_OF_ROOM = "reach, in % of the room from the operating point to the limit"


def curve(x: Array, y: Array, x_label: str, y_label: str, ax: Any) -> ControlPlot:
    """Draw one quantity against another."""
    (axes,) = stacked_axes(ax)
    order = np.argsort(x)
    lines = axes.plot(x[order], y[order], marker="o")
    name_axes(axes, x_label, y_label)
    return finished([axes], [lines])


def impact(
    x: Array, y: Array, x_label: str, y_label: str, ax: Any, label: str, style: dict[str, Any]
) -> ControlPlot:
    """Draw one more curve over a log scale, on axes that others may share."""
    axes, order = plane_axes(ax, x_label, y_label), np.argsort(x)
    (line,) = axes.semilogx(
        x[order], y[order], **{"marker": "o", **normalize_kwargs(style, Line2D)}
    )
    listed(line, label)
    legend(axes)
    return finished([axes], [[line]])


def before_and_after(
    names: Sequence[str],
    before: Array | None,
    after: Array,
    label: str,
    ax: Any,
    levels: Array | None = None,
) -> ControlPlot:
    """Draw two shares of the room to each limit, and those at which an alarm has `levels`."""
    axes, rows, bars = _rows(names, ax), np.arange(len(names)), list[Any]()
    for shares, offset, colour, name in (
        (before, -0.18, NEUTRAL, "before"),
        (after, 0.18, REACH, label),
    ):
        if shares is not None:
            bars += (
                drawn := axes.barh(
                    rows + offset,
                    np.minimum(100 * shares, WIDEST_SHARE),
                    height=0.34,
                    color=colour,
                    alpha=0.8,
                )
            )
            listed(drawn[0], name)
    if levels is not None and np.isfinite(levels).any():
        (marks,) = axes.plot(100 * levels, rows + 0.18, "D", color=ALARM, markeredgecolor="white")
        bars.append(listed(marks, "alarm's level"))
    bars.append(listed(axes.axvline(100, color="black", linewidth=1.5), "limit"))
    name_axes(axes, SHARE_OF_ROOM, "")
    legend(axes, **ABOVE)
    return finished([axes], [bars])


def ranking(
    names: Sequence[str], values: Array, baseline: float, x_label: str, y_label: str, ax: Any
) -> ControlPlot:
    """Draw a bar for each name beside a line at the baseline. Infinite values are named so."""
    axes = _rows(names, ax)
    bars = axes.barh(range(len(names)), np.where(np.isfinite(values), values, 0), height=0.6)
    notes = [f"{value:.4g}" if np.isfinite(value) else "unbounded" for value in values]
    axes.bar_label(bars, notes, padding=8, backgroundcolor="white")
    if np.isfinite(baseline):
        listed(axes.axvline(baseline, color=NEUTRAL, linestyle="--", zorder=0.8), "as it is")
    axes.margins(x=0.15)
    axes.set_xlim(left=0)
    name_axes(axes, x_label, y_label)
    legend(axes, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    return finished([axes], [bars])


def margins(
    names: Sequence[str],
    levels: Array,
    attack_free: Array,
    reaches: Array,
    limits: Array,
    verdicts: Sequence[str],
    kinds: Sequence[str],
    ax: Any,
) -> ControlPlot:
    """Draw each reach as a share of the room to its limit, so that units may differ.

    `kinds` lists the verdicts from best to worst.
    """
    axes, room = _rows(names, ax), abs(limits - levels)
    with np.errstate(all="ignore"):
        shares, free = (np.nan_to_num(100 * abs(x - levels) / room) for x in (reaches, attack_free))
    longest = min(WIDEST_SHARE, max(100.0, shares.max()))
    bars: list[Any] = []
    for kind, colour in zip(kinds, (SAFE, UNSURE, ALARM), strict=True):
        rows = [row for row, verdict in enumerate(verdicts) if verdict == kind]
        if rows:
            drawn = axes.barh(
                rows, shares[rows].clip(0, longest), height=0.6, color=colour, alpha=0.75
            )
            notes = [f"{x:.4g}" if np.isfinite(x) else "unbounded" for x in reaches[rows]]
            axes.bar_label(drawn, notes, padding=4, bbox={"color": "white", "pad": 1}, zorder=3)
            listed(drawn[0], kind)
            bars += drawn
    inner = axes.barh(range(len(names)), free.clip(0, longest), height=0.2, color=NEUTRAL)
    listed(inner[0], "attack-free")
    line = listed(axes.axvline(100, color="black", linewidth=1.5), "limit")
    axes.set_xlim(0, 1.22 * longest)
    name_axes(axes, SHARE_OF_ROOM, "")
    legend(axes, **ABOVE)
    return finished([axes], [[*bars, line]])


def _rows(names: Sequence[str], ax: Any) -> Axes:
    (axes,) = stacked_axes(ax, height=min(1.6 + ROW_HEIGHT * len(names), TALLEST))
    axes.set_yticks(range(len(names)), names, **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return axes

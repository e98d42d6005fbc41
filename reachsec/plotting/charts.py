"""Curves and bar charts for the results that are tables.

Limits on signals in different units share one chart by way of their *room*, which is the distance
from the operating point to the limit. A bar shows the *reach*, which is how far the signal can be
pushed, as a percentage of that room. So every limit lies on the line at 100%.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D

from reachsec.base.types import Array
from reachsec.plotting.axes import (
    ALARM_COLOUR,
    LEGEND_ABOVE,
    LITERAL_TEXT,
    NEUTRAL_COLOUR,
    REACH_COLOUR,
    SAFE_COLOUR,
    UNSURE_COLOUR,
    add_to_legend,
    control_plot,
    draw_legend,
    label_axes,
    plane_axes,
    stacked_axes,
)


def curve(x: Array, y: Array, x_label: str, y_label: str, ax: Any) -> ControlPlot:
    """Draw y against x, both as (points,), and join the points in the order of x."""
    (axes,) = stacked_axes(ax)
    order = np.argsort(x)
    lines = axes.plot(x[order], y[order], marker="o")
    label_axes(axes, x_label, y_label)
    return control_plot([axes], [lines])


def impact(
    x: Array, y: Array, x_label: str, y_label: str, ax: Any, label: str, style: dict[str, Any]
) -> ControlPlot:
    """Draw y against x, both as (points,), with x on a log scale.

    Curves with the same axis labels share the current axes, so that they can be compared. `label`
    names this one in the legend, and `style` holds Matplotlib's properties of its line.
    """
    axes = plane_axes(ax, x_label, y_label)
    order = np.argsort(x)
    style = {"marker": "o"} | normalize_kwargs(style, Line2D)
    (line,) = axes.semilogx(x[order], y[order], **style)
    add_to_legend(line, label)
    draw_legend(axes)
    return control_plot([axes], [[line]])


def ranking(
    names: Sequence[str], values: Array, baseline: float, x_label: str, y_label: str, ax: Any
) -> ControlPlot:
    """Draw a bar for each name, with `values` as (names,), and a line at the baseline.

    An infinite value gets the word "unbounded" and no bar. An infinite baseline gets no line.
    """
    axes = _bar_axes(names, ax)
    lengths = np.where(np.isfinite(values), values, 0)
    bars = axes.barh(range(len(names)), lengths, height=0.6)
    axes.bar_label(bars, _bar_notes(values), padding=8, backgroundcolor="white")
    if np.isfinite(baseline):
        line = axes.axvline(baseline, color=NEUTRAL_COLOUR, linestyle="--", zorder=0.8)
        add_to_legend(line, "as it is")
    axes.margins(x=0.15)
    axes.set_xlim(left=0)
    label_axes(axes, x_label, y_label)
    draw_legend(axes, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    return control_plot([axes], [bars])


# A bar is cut off at this percentage of the room, so that the shorter ones stay readable.
LONGEST_BAR = 300.0

# The charts of limits all have this label on their x axis.
ROOM_AXIS_LABEL = "reach, in % of the room from the operating point to the limit"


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
    """Draw a bar for each limit, coloured by its verdict, around a thin bar for noise alone.

    Parameters
    ----------
    names : sequence of str
        The name of each limit.
    levels, attack_free, reaches, limits : ndarray
        For each limit, as (names,) and in its signal's units: the value at the operating point,
        the furthest value without an attack, the furthest value under attack, and the limit.
    verdicts : sequence of str
        The verdict on each limit.
    kinds : sequence of str
        The three possible verdicts, from best to worst.
    """
    axes = _bar_axes(names, ax)
    attacked_percentages = _percentages_of_room(reaches, levels, limits)
    attack_free_percentages = _percentages_of_room(attack_free, levels, limits)
    longest = min(LONGEST_BAR, max(100.0, attacked_percentages.max()))

    artists: list[Any] = []
    for kind, colour in zip(kinds, (SAFE_COLOUR, UNSURE_COLOUR, ALARM_COLOUR), strict=True):
        rows = [row for row, verdict in enumerate(verdicts) if verdict == kind]
        if not rows:
            continue
        lengths = attacked_percentages[rows].clip(0, longest)
        bars = axes.barh(rows, lengths, height=0.6, color=colour, alpha=0.75)
        notes = _bar_notes(reaches[rows])
        axes.bar_label(bars, notes, padding=4, bbox={"color": "white", "pad": 1}, zorder=3)
        add_to_legend(bars[0], kind)
        artists.extend(bars)

    lengths = attack_free_percentages.clip(0, longest)
    thin_bars = axes.barh(range(len(names)), lengths, height=0.2, color=NEUTRAL_COLOUR)
    add_to_legend(thin_bars[0], "attack-free")
    artists.append(_draw_limit_line(axes))

    axes.set_xlim(0, 1.22 * longest)  # This leaves space for the note on the longest bar.
    label_axes(axes, ROOM_AXIS_LABEL, "")
    draw_legend(axes, **LEGEND_ABOVE)
    return control_plot([axes], [artists])


def _percentages_of_room(values: Array, levels: Array, limits: Array) -> Array:
    """Return how far each value is from its level, as a finite percentage of the room."""
    room = abs(limits - levels)
    with np.errstate(all="ignore"):
        return np.nan_to_num(100 * abs(values - levels) / room)


def before_and_after(
    names: Sequence[str],
    before: Array | None,
    after: Array,
    label: str,
    ax: Any,
    levels: Array | None = None,
) -> ControlPlot:
    """Draw a pair of bars for each limit: the reach before a change of design, and after it.

    Parameters
    ----------
    names : sequence of str
        The name of each limit.
    before, after : ndarray
        The reaches as shares of the room, so that 1 is at the limit, as (names,). If `before` is
        None, only the bars for `after` are drawn.
    label : str
        What the legend calls the bars for `after`.
    levels : ndarray, optional
        The shares of the room at which an alarm sounds, as (names,), with NaN where there is none.
    """
    axes = _bar_axes(names, ax)
    upper_rows = np.arange(len(names)) - 0.18
    lower_rows = np.arange(len(names)) + 0.18

    artists: list[Any] = []
    if before is not None:
        artists.extend(_draw_share_bars(axes, upper_rows, before, NEUTRAL_COLOUR, "before"))
    artists.extend(_draw_share_bars(axes, lower_rows, after, REACH_COLOUR, label))
    if levels is not None and np.isfinite(levels).any():
        (marks,) = axes.plot(
            100 * levels, lower_rows, "D", color=ALARM_COLOUR, markeredgecolor="white"
        )
        add_to_legend(marks, "alarm's level")
        artists.append(marks)
    artists.append(_draw_limit_line(axes))

    label_axes(axes, ROOM_AXIS_LABEL, "")
    draw_legend(axes, **LEGEND_ABOVE)
    return control_plot([axes], [artists])


def _draw_share_bars(
    axes: Axes, rows: Array, shares: Array, colour: str, label: str
) -> BarContainer:
    """Draw one bar of each pair in `before_and_after`."""
    lengths = np.minimum(100 * shares, LONGEST_BAR)
    bars = axes.barh(rows, lengths, height=0.34, color=colour, alpha=0.8)
    add_to_legend(bars[0], label)
    return bars


def _draw_limit_line(axes: Axes) -> Line2D:
    line = axes.axvline(100, color="black", linewidth=1.5)
    add_to_legend(line, "limit")
    return line


def _bar_notes(values: Array) -> list[str]:
    """Return the text at the end of each bar."""
    return [f"{value:.4g}" if np.isfinite(value) else "unbounded" for value in values]


def _bar_axes(names: Sequence[str], ax: Any) -> Axes:
    """Return axes with a row for each name, from the top down."""
    # A new figure grows with its rows, up to a height of 20 inches.
    height = min(1.6 + 0.45 * len(names), 20)
    (axes,) = stacked_axes(ax, height=height)
    axes.set_yticks(range(len(names)), names, **LITERAL_TEXT)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return axes

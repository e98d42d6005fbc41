"""Signals and detector statistics over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.types import Array
from reachsec.plotting.axes import ALARM, NEUTRAL, finished, legend, listed, name_axes, stacked_axes

SIGNALS_IN_A_LEGEND = 8
PANEL_HEIGHT = 2.3
# Alarms this far above the threshold would flatten everything else on a linear scale.
LOG_SCALE_RATIO = 20


class Signals(NamedTuple):
    """One panel of signals, as (signal, time)."""

    name: str
    values: Array
    labels: Sequence[str]


class Statistic(NamedTuple):
    """A detector's statistic over time."""

    values: Array
    threshold: float
    alarms: Array


def history(
    time: Array,
    time_label: str,
    panels: Sequence[Signals],
    statistic: Statistic,
    ax: Any,
    start: float | None = None,
) -> ControlPlot:
    """Draw panels of signals above the statistic, its threshold and its alarms."""
    axes = stacked_axes(ax, len(panels) + 1, 1 + PANEL_HEIGHT * (len(panels) + 1))
    drawn = [_signals(one, time, panel) for one, panel in zip(axes, panels, strict=False)]
    drawn.append(_statistic(axes[-1], time, statistic))
    name_axes(axes[-1], time_label, "statistic")
    for one in axes:
        if start is not None:
            marker = one.axvline(start, color=NEUTRAL, linestyle=":")
            listed(marker, "attack starts" if one is axes[-1] else None)
        legend(one, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderpad=0)
    return finished(axes, drawn)


def _signals(ax: Axes, time: Array, panel: Signals) -> list[Any]:
    lines = ax.plot(time, panel.values.T, linewidth=1)
    if len(lines) <= SIGNALS_IN_A_LEGEND:
        for line, label in zip(lines, panel.labels, strict=True):
            listed(line, label)
    name_axes(ax, "", panel.name)
    return lines


def _statistic(ax: Axes, time: Array, statistic: Statistic) -> list[Any]:
    values, threshold, alarms = statistic
    (line,) = ax.plot(time, values, linewidth=1)
    level = ax.axhline(threshold, color=ALARM, linestyle="--", linewidth=1, zorder=1.5)
    (marks,) = ax.plot(time[alarms], values[alarms], "o", color=ALARM, markersize=3)
    if values.max() > LOG_SCALE_RATIO * threshold > 0:
        ax.set_yscale("symlog", linthresh=threshold)
    if not values.min() < 0:
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.15 * threshold))
    return [line, listed(level, "threshold"), listed(marks, f"alarms ({alarms.sum()})")]

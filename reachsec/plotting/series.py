"""Signals and detector statistics over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
import scipy.special
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.types import Array
from reachsec.plotting.axes import (
    ABOVE,
    ALARM,
    NEUTRAL,
    REACH,
    finished,
    legend,
    listed,
    name_axes,
    stacked_axes,
)

SIGNALS_IN_A_LEGEND = 8
PANEL_HEIGHT, MOST_PANELS = 2.3, 4
# Alarms this far above the threshold would flatten everything else on a linear scale.
LOG_SCALE_RATIO = 20


class Panel(NamedTuple):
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
    panels: Sequence[Panel],
    statistic: Statistic,
    ax: Any,
    start: float | None = None,
) -> ControlPlot:
    """Draw panels of signals above the statistic, its threshold and its alarms."""
    axes = stacked_axes(ax, len(panels) + 1, 1 + PANEL_HEIGHT * (len(panels) + 1))
    drawn = [_signals(one, time, panel) for one, panel in zip(axes, panels, strict=False)]
    drawn.append(_statistic(axes[-1], time, statistic))
    name_axes(axes[-1], time_label, "statistic")
    if ax is None:
        concise_dates(axes[-1], time)
    for one in axes:
        if start is not None:
            marker = one.axvline(start, color=NEUTRAL, linestyle=":")
            listed(marker, "attack starts" if one is axes[-1] else None)
        legend(one, **ABOVE)
    return finished(axes, drawn)


def concise_dates(ax: Axes, time: Any) -> None:
    """Label an axis of dates briefly, in their own time zone."""
    if time.dtype.kind in "MO":
        zone = getattr(time[0], "tzinfo", None)
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), zone)
        )


def envelope(
    time: Array,
    level: float,
    reach: tuple[Array, Array],
    attack_free: Array,
    limits: Sequence[float],
    x_label: str,
    y_label: str,
    ax: Any,
) -> ControlPlot:
    """Draw two bands about a level, and the limits with the time at which each is passed."""
    (axes,) = stacked_axes(ax)
    lines = axes.plot(time, level + reach[0], time, level - reach[1], color=REACH, linewidth=1.5)
    bands = (reach, REACH, 0.18, "under attack"), ((attack_free,) * 2, NEUTRAL, 0.45, "attack-free")
    for (above, below), colour, alpha, name in bands:
        edge = np.r_[time, time[::-1]], level + np.r_[above, -below[::-1]]
        listed(axes.fill(*edge, color=colour, alpha=alpha, linewidth=0)[0], name)
    for index, limit in enumerate(limits):
        lines.append(axes.axhline(limit, color=ALARM, linestyle="--", linewidth=1.2))
        listed(lines[-1], None if index else "limit")
        if (crossed := reach[int(limit < level)] > abs(limit - level)).any():
            when = time[np.argmax(crossed)]
            lines += axes.plot(when, limit, "o", color=ALARM, markersize=5)
            # Inside the band, unless the plot ends there.
            side, away = ("left", -1) if when < 0.9 * time[-1] else ("right", 1)
            offset = -5 * away, 10 * away * np.sign(limit - level) - 4
            axes.annotate(
                f"{when:g}", (when, limit), offset, textcoords="offset points", ha=side, color=ALARM
            )
    axes.margins(x=0)
    name_axes(axes, x_label, y_label)
    legend(axes, **ABOVE)
    return finished([axes], [lines])


def diagnosis(
    names: Sequence[str],
    time: Any,
    time_label: str,
    overlays: Array,
    scores: Array,
    measured: Array,
    expected: Array,
    ax: Any,
) -> ControlPlot:
    """Draw the log under the model, as (sensor, time, 2), and each tail and autocorrelation."""
    shown = 0 if np.size(np.array(ax, dtype=object)) == 2 else min(len(names), MOST_PANELS)
    axes = stacked_axes(ax, shown + 2, 1 + PANEL_HEIGHT * (shown + 2), share=False)
    (tails, lags), above = axes[-2:], []
    for one, name, (logged, modelled) in zip(
        axes[:shown], names, overlays.swapaxes(1, 2), strict=False
    ):
        known = ~np.isnan(logged)
        lines = one.plot(time[known], logged[known], color=NEUTRAL, linewidth=0.7, alpha=0.6)
        one.set_ylim(one.get_ylim())  # an unstable model would flatten the log
        lines += one.plot(time, modelled, color=REACH, linewidth=1.2)
        above.append([listed(lines[0], "log"), listed(lines[1], "model, from the inputs alone")])
        name_axes(one, time_label, name)
        concise_dates(one, time)
    if shown:
        legend(axes[0], **ABOVE)
    drawn: list[list[Any]] = [[], []]
    for name, values, own, model in zip(names, scores, measured, expected, strict=True):
        sizes = np.sort(abs(values[~np.isnan(values)]))[::-1]
        (line,) = tails.plot(sizes, np.arange(1, len(sizes) + 1) / len(sizes))
        drawn[0].append(listed(line, name if len(names) <= SIGNALS_IN_A_LEGEND else None))
        drawn[1] += lags.plot(own, marker=".", color=line.get_color())
        drawn[1] += lags.plot(model, linestyle="--", color=NEUTRAL, linewidth=1)
    sizes = np.linspace(0, -scipy.special.ndtri(0.5 / scores.shape[1]))
    (line,) = tails.plot(sizes, 2 * scipy.special.ndtr(-sizes), linestyle="--", color=NEUTRAL)
    drawn[0].append(listed(line, "model"))
    tails.set_yscale("log")
    lags.locator_params("x", integer=True)
    name_axes(tails, "residual, in the model's standard deviations", "share of samples beyond")
    name_axes(lags, "lag in samples", "autocorrelation")
    legend(tails)
    return finished(axes, above + drawn)


def _signals(ax: Axes, time: Array, panel: Panel) -> list[Any]:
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
    if np.nanmax(values, initial=0) > LOG_SCALE_RATIO * threshold > 0:
        ax.set_yscale("symlog", linthresh=threshold)
    if not (values < 0).any():
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.15 * threshold))
    return [line, listed(level, "threshold"), listed(marks, f"alarms ({alarms.sum()})")]

"""Plots over time: a run with its alarms, the envelope of a signal, and a model against a log."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
import scipy.special
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from reachsec.base import time_unit
from reachsec.base.types import Array
from reachsec.plotting.axes import (
    ALARM_COLOUR,
    LEGEND_ABOVE,
    NEUTRAL_COLOUR,
    REACH_COLOUR,
    UNSURE_COLOUR,
    add_to_legend,
    control_plot,
    draw_legend,
    label_axes,
    stacked_axes,
)


class Panel(NamedTuple):
    """Signals that share one panel of a `history`.

    Attributes
    ----------
    name : str
        The label of the y axis.
    values : ndarray
        The signals, as (signals, samples).
    labels : sequence of str
        The name of each signal, for the legend.
    levels : sequence of float
        The finite levels of a limit alarm on them.
    is_held : bool
        Whether each value holds until the next sample, and so is drawn as a step.
    """

    name: str
    values: Array
    labels: Sequence[str]
    levels: Sequence[float] = ()
    is_held: bool = False


class Statistic(NamedTuple):
    """What a detector did over time.

    Attributes
    ----------
    values : ndarray
        The detector's statistic, as (samples,).
    threshold : float
        The level above which it raises an alarm.
    alarms : ndarray of bool
        Whether there was an alarm at each sample, as (samples,).
    judged : ndarray of bool
        Whether each sample was judged, as (samples,).
    skipped : ndarray of int
        How many samples a log skips just before each one, as (samples,).
    name : str
        The label of the y axis.
    """

    values: Array
    threshold: float
    alarms: Array
    judged: Array
    skipped: Array
    name: str = "statistic"


class Trace(NamedTuple):
    """A signal from a log, whose line is broken at each gap. Every array is as (samples,).

    Attributes
    ----------
    time : array_like
        The times, as numbers or dates.
    values : ndarray
        The signal, with NaN where it is missing.
    follows_gap : ndarray of bool
        Whether samples are left out just before each one.
    """

    time: Any
    values: Array
    follows_gap: Array


def _draw_trace(axes: Axes, trace: Trace, **style: Any) -> Line2D:
    """Draw a line that crosses no gap, with a dot for each value that has no neighbour."""
    # A sample that follows a gap is taken twice, and its first copy becomes the NaN of the break.
    copy_counts = 1 + trace.follows_gap
    samples = np.repeat(np.arange(len(copy_counts)), copy_counts)
    is_break = np.diff(samples, append=-1) == 0
    values = np.where(is_break, np.nan, trace.values[samples])

    is_known = np.pad(~np.isnan(values), 1)
    is_lone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]
    if is_lone.any():
        style |= {"marker": "o", "markersize": 3, "markevery": is_lone}
    (line,) = axes.plot(trace.time[samples], values, **style)
    return line


def history(
    time: Array,
    time_label: str,
    panels: Sequence[Panel],
    statistic: Statistic,
    ax: Any,
    start: float | None = None,
) -> ControlPlot:
    """Draw panels of signals above a last one with the statistic, its threshold and its alarms.

    `time` holds numbers or dates, as (samples,). `start` is the time at which an attack starts,
    and is marked in every panel.
    """
    panel_count = len(panels) + 1
    all_axes = stacked_axes(ax, panel_count, _figure_height(panel_count))
    *signal_axes, statistic_axes = all_axes

    artists = []
    for axes, panel in zip(signal_axes, panels, strict=True):
        artists.append(_draw_signals(axes, time, panel, statistic.skipped > 0))
    artists.append(_draw_statistic(statistic_axes, time, statistic))
    label_axes(statistic_axes, time_label, statistic.name)
    if ax is None:
        _shorten_dates(statistic_axes, time)

    for axes in all_axes:
        if start is not None:
            start_line = axes.axvline(start, color=NEUTRAL_COLOUR, linestyle=":")
            if axes is statistic_axes:
                add_to_legend(start_line, "attack starts")
        draw_legend(axes, **LEGEND_ABOVE)
    return control_plot(all_axes, artists)


def _figure_height(panel_count: int) -> float:
    """Return the height in inches of a new figure with this many panels."""
    return 1 + 2.3 * panel_count


# More signals than this would crowd a legend, so they are drawn without their names.
SIGNALS_IN_A_LEGEND = 8


def _draw_signals(axes: Axes, time: Array, panel: Panel, follows_gap: Array) -> list[Line2D]:
    traces = [Trace(time, values, follows_gap) for values in panel.values]
    drawstyle = "steps-post" if panel.is_held else "default"
    lines = [_draw_trace(axes, trace, linewidth=1, drawstyle=drawstyle) for trace in traces]
    if len(lines) <= SIGNALS_IN_A_LEGEND:
        for line, label in zip(lines, panel.labels, strict=True):
            add_to_legend(line, label)
    for index, level in enumerate(panel.levels):
        level_line = axes.axhline(level, color=ALARM_COLOUR, linestyle="--", linewidth=1)
        lines.append(level_line)
        if index == 0:
            add_to_legend(level_line, "alarm's level")
    label_axes(axes, "", panel.name)
    return lines


# Alarms this many times above the threshold would flatten everything else on a linear scale.
LOG_SCALE_RATIO = 20


def _draw_statistic(axes: Axes, time: Array, statistic: Statistic) -> list[Line2D]:
    """Draw a statistic, its threshold and its alarms, and return those three lines."""
    values, threshold, alarms, judged, skipped, _ = statistic
    line = _draw_trace(axes, Trace(time, values, skipped > 0), linewidth=1)
    threshold_line = axes.axhline(
        threshold, color=ALARM_COLOUR, linestyle="--", linewidth=1, zorder=1.5
    )
    (alarm_marks,) = axes.plot(time[alarms], values[alarms], "o", color=ALARM_COLOUR, markersize=3)
    add_to_legend(threshold_line, "threshold")
    add_to_legend(alarm_marks, f"alarms ({alarms.sum()})")
    if skipped.any() or not judged.all():
        _shade_unjudged(axes, time, judged, skipped)

    peak = np.nanmax(values, initial=0)
    if threshold > 0 and peak > LOG_SCALE_RATIO * threshold:
        axes.set_yscale("symlog", linthresh=threshold)
    if not (values < 0).any():
        _, top = axes.get_ylim()
        axes.set_ylim(0, max(top, 1.15 * threshold))
    return [line, threshold_line, alarm_marks]


def _shade_unjudged(axes: Axes, time: Any, judged: Array, skipped: Array) -> None:
    """Shade each interval that skips samples, or that begins or ends with one not judged."""
    is_shaded = ~judged[:-1] | ~judged[1:] | (skipped[1:] > 0)
    edges = np.flatnonzero(np.diff(is_shaded, prepend=False, append=False))
    spans = np.reshape(axes.convert_xunits(time[edges]), (-1, 2))
    corners = [[(start, 0), (start, 1), (stop, 1), (stop, 0)] for start, stop in spans]
    shading = PolyCollection(
        corners, transform=axes.get_xaxis_transform(), color=UNSURE_COLOUR, alpha=0.2, linewidth=0
    )
    axes.add_collection(shading, autolim=False)
    # Matplotlib's limits leave out a gap at either end of the log.
    axes.update_datalim([(edge, 0) for edge in spans.ravel()], updatey=False)
    axes.autoscale_view()
    add_to_legend(shading, f"not judged ({np.count_nonzero(~judged) + skipped.sum()})")


def _shorten_dates(axes: Axes, time: Any) -> None:
    """If the times are dates, label their ticks briefly, and in the dates' own time zone."""
    # Dates are NumPy's datetime64 or, if they have a time zone, Python objects.
    if time.dtype.kind in "MO":
        time_zone = getattr(time[0], "tzinfo", None)
        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, time_zone))


def envelope(
    time: Array,
    level: float,
    reach: tuple[Array, Array],
    attack_free: tuple[Array, Array],
    limits: Sequence[float],
    dt: float | bool,
    y_label: str,
    ax: Any,
) -> ControlPlot:
    """Draw the bands in which a signal stays with and without an attack, and its limits.

    Parameters
    ----------
    time : ndarray
        The times, as (samples,).
    level : float
        The signal's value at the operating point.
    reach : pair of ndarray
        How far above the level, and how far below it, an attack can push the signal. Each is a
        distance, as (samples,).
    attack_free : pair of ndarray
        The same for the noise alone.
    limits : sequence of float
        The signal's finite limits. Each is marked with the time at which it is first passed.
    dt : float or True
        The sample time, which sets the unit of the times.
    """
    (axes,) = stacked_axes(ax)
    above, below = reach
    free_above, free_below = attack_free
    lines = axes.plot(time, level + above, time, level - below, color=REACH_COLOUR, linewidth=1.5)

    def shade(upper: Array, lower: Array, colour: str, alpha: float, label: str) -> None:
        # The polygon runs forwards along the upper edge, and back along the lower one.
        polygon_times = np.concatenate([time, time[::-1]])
        polygon_values = np.concatenate([upper, lower[::-1]])
        (band,) = axes.fill(polygon_times, polygon_values, color=colour, alpha=alpha, linewidth=0)
        add_to_legend(band, label)

    shade(level + above, level - below, REACH_COLOUR, 0.18, "under attack")
    shade(level + free_above, level - free_below, NEUTRAL_COLOUR, 0.45, "attack-free")

    for index, limit in enumerate(limits):
        limit_line = axes.axhline(limit, color=ALARM_COLOUR, linestyle="--", linewidth=1.2)
        lines.append(limit_line)
        if index == 0:
            add_to_legend(limit_line, "limit")
        reach_towards_limit = below if limit < level else above
        is_passed = reach_towards_limit > abs(limit - level)
        if is_passed.any():
            crossing_time = time[np.argmax(is_passed)]
            lines.append(_mark_crossing(axes, crossing_time, time[-1], limit, level, dt))

    axes.margins(x=0)
    label_axes(axes, time_unit.time_label(dt, "time since the attack began"), y_label)
    draw_legend(axes, **LEGEND_ABOVE)
    return control_plot([axes], [lines])


def _mark_crossing(
    axes: Axes, crossing_time: float, end_time: float, limit: float, level: float, dt: float | bool
) -> Line2D:
    """Put a dot where the envelope first passes a limit, and write the time beside it."""
    (dot,) = axes.plot(crossing_time, limit, "o", color=ALARM_COLOUR, markersize=5)
    outwards = np.sign(limit - level)
    # The text goes to the right of the dot and inside the band, unless the plot ends there.
    if crossing_time < 0.9 * end_time:
        alignment = "left"
        offset = (5, -10 * outwards - 4)
    else:
        alignment = "right"
        offset = (-5, 10 * outwards - 4)
    axes.annotate(
        f"{crossing_time:g} {time_unit.time_unit(dt)}",
        (crossing_time, limit),
        offset,
        textcoords="offset points",
        ha=alignment,
        color=ALARM_COLOUR,
    )
    return dot


# Only the first sensors get a panel with their log, so that the figure fits on a page.
MOST_LOG_PANELS = 4


def diagnosis(
    names: Sequence[str],
    time_label: str,
    overlays: Sequence[tuple[Trace, Trace]],
    run_starts: Sequence[float],
    scores: Array,
    measured: Array,
    expected: Array,
    ax: Any,
) -> ControlPlot:
    """Draw a model's response over a log, above the tails and autocorrelations of its residuals.

    Parameters
    ----------
    names : sequence of str
        The labels of the sensors.
    overlays : sequence of pairs of Trace
        For each sensor, its logged reading and the model's response to the inputs alone.
    run_starts : sequence of float
        The time at which each run begins, if the log has several.
    scores : ndarray
        The residuals in the model's standard deviations, with NaN in gaps, as (sensors, rows).
    measured, expected : ndarray
        The residuals' autocorrelations in the log and in the model, as (sensors, lags).
    ax : sequence of Axes or None
        One for each sensor that is shown, and two more. A pair gets those last two plots alone.
    """
    is_pair_of_axes = np.array(ax, dtype=object).size == 2
    log_count = 0 if is_pair_of_axes else min(len(names), MOST_LOG_PANELS)
    panel_count = log_count + 2
    all_axes = stacked_axes(ax, panel_count, _figure_height(panel_count), share_x=False)
    *log_axes, tail_axes, lag_axes = all_axes

    artists = []
    for sensor, axes in enumerate(log_axes):
        logged, modelled = overlays[sensor]
        artists.append(_draw_model_over_log(axes, logged, modelled))
        label_axes(axes, time_label, names[sensor])
        _shorten_dates(axes, logged.time)
        _mark_runs(axes, run_starts)
    if log_axes:
        draw_legend(log_axes[0], **LEGEND_ABOVE)

    tail_lines = _draw_tails(tail_axes, names, scores)
    sensor_colours = [line.get_color() for line in tail_lines[: len(names)]]
    lag_lines = _draw_autocorrelations(lag_axes, measured, expected, sensor_colours)
    return control_plot(all_axes, [*artists, tail_lines, lag_lines])


# At most this many runs are marked, spread evenly over the list, so that their numbers have room.
MARKED_RUNS = 16


def _mark_runs(axes: Axes, starts: Sequence[float]) -> None:
    """Draw a line at the start of each run, with the run's number beside its top."""
    stride = 1 + (len(starts) - 1) // MARKED_RUNS
    for number, start in enumerate(starts):
        if number % stride:
            continue
        axes.axvline(start, color=NEUTRAL_COLOUR, linewidth=0.6, linestyle=":")
        axes.annotate(
            str(number) if number else "run 0",
            (start, 1),
            xycoords=axes.get_xaxis_transform(),
            xytext=(2, -2),
            textcoords="offset points",
            verticalalignment="top",
            fontsize="x-small",
        )


# A model's response is shown up to this many times the log's own span above it and below it.
MODEL_ROOM = 2.0


def _draw_model_over_log(axes: Axes, logged: Trace, modelled: Trace) -> list[Line2D]:
    log_line = _draw_trace(axes, logged, color=NEUTRAL_COLOUR, linewidth=0.7, alpha=0.6)
    bottom, top = axes.get_ylim()
    model_line = _draw_trace(axes, modelled, color=REACH_COLOUR, linewidth=1.2)
    # The response of an unstable model would flatten the log, so the scale grows only so far.
    room = MODEL_ROOM * (top - bottom)
    low, high = np.clip(axes.get_ylim(), [bottom - room, top], [bottom, top + room])
    axes.set_ylim(low, high)
    add_to_legend(log_line, "log")
    add_to_legend(model_line, "model, from the inputs alone")
    return [log_line, model_line]


def _draw_tails(axes: Axes, names: Sequence[str], scores: Array) -> list[Line2D]:
    """Draw the share of residuals beyond each size, for each sensor and last for a Gaussian."""
    lines = []
    for name, sensor_scores in zip(names, scores, strict=True):
        known_scores = sensor_scores[~np.isnan(sensor_scores)]
        falling_sizes = np.sort(abs(known_scores))[::-1]
        shares_beyond = np.arange(1, len(falling_sizes) + 1) / len(falling_sizes)
        (line,) = axes.plot(falling_sizes, shares_beyond)
        if len(names) <= SIGNALS_IN_A_LEGEND:
            add_to_legend(line, name)
        lines.append(line)

    # The Gaussian's tail is drawn out to the size that one of the samples is expected to exceed.
    largest_size = -scipy.special.ndtri(0.5 / scores.shape[1])
    sizes = np.linspace(0, largest_size)
    gaussian_shares = 2 * scipy.special.ndtr(-sizes)
    (gaussian_line,) = axes.plot(sizes, gaussian_shares, linestyle="--", color=NEUTRAL_COLOUR)
    add_to_legend(gaussian_line, "model")

    axes.set_yscale("log")
    label_axes(axes, "residual, in the model's standard deviations", "share of samples beyond")
    draw_legend(axes)
    return [*lines, gaussian_line]


def _draw_autocorrelations(
    axes: Axes, measured: Array, expected: Array, colours: Sequence[Any]
) -> list[Line2D]:
    """Draw each sensor's measured autocorrelation in its colour, and the model's in grey."""
    lines = []
    for in_log, in_model, colour in zip(measured, expected, colours, strict=True):
        lines += axes.plot(in_log, marker=".", color=colour)
        lines += axes.plot(in_model, linestyle="--", color=NEUTRAL_COLOUR, linewidth=1)
    axes.locator_params("x", integer=True)
    label_axes(axes, "lag in samples", "autocorrelation")
    return lines

"""The link between a plant's labelled signals and the logs that were recorded on it.

The package `reachsec.logs` reads, filters and fits plain columns, and knows nothing of a `Plant`.
This module goes between the two, in both directions. `deviation_log` picks a known plant's columns
from a log, and takes its operating point off them. `identified_model` checks the arguments of
`Plant.identify`, has the log fitted, and puts the user's labels on the model that results.

The inputs of a log are the commands and the meters. A disturbance without a meter is never read,
even if the log has a column for it.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import alignment, checks, sizes
from reachsec.base.alignment import Axis
from reachsec.base.immutable import replaced
from reachsec.base.labels import index_of, numbered, require_distinct_in_control, unique
from reachsec.base.types import Array, Interval, Labels
from reachsec.errors import ModelError
from reachsec.logs.identification import identify_model
from reachsec.logs.reading import Log, LogOrRuns, read_log
from reachsec.logs.run_lists import as_runs
from reachsec.logs.screening import warn_of_rows
from reachsec.logs.tables import has_signal
from reachsec.logs.unlogged import UnloggedInputs
from reachsec.models.given_ranges import GivenRanges, given_ranges
from reachsec.models.signals import INPUT, OUTPUT, Signals, with_rounding
from reachsec.models.systems import System, as_sample_time
from reachsec.numerics.realisation import Realisation


def deviation_log(
    signals: Signals, dt: float | bool, log: LogOrRuns, sensors: Array | slice = slice(None)
) -> Log:
    """Return a log's known inputs and readings as deviations from a plant's operating point.

    `signals` and `dt` are the plant's. `sensors` picks the readings that are needed, as an index or
    a mask does. A column may go by the plant's label or by its alias. The result carries the ranges
    of the commands, as deviations too, if there are any.
    """
    inputs = signals.known_inputs
    outputs = signals.axes.outputs
    aliases: dict[str, str] = {}
    for axis in (inputs, outputs):
        if axis.aliases:
            aliases.update(zip(axis.labels, axis.aliases, strict=True))
    sensor_labels = tuple(np.array(outputs.labels, dtype=object)[sensors])
    plant_labels: Labels = ()
    for axis in signals.axes:
        plant_labels += axis.labels + axis.aliases
    table = read_log(log, inputs.labels, sensor_labels, dt, aliases, plant_labels)

    input_levels = signals.levels(INPUT, "log", signals.is_known)
    sensor_levels = signals.levels(OUTPUT, "log", sensors)
    _warn_of_meters(table, signals.given_disturbances(signals.is_measured) or {})
    table = table.about(np.concatenate([input_levels, sensor_levels]))
    if signals.ranged.any():
        table = table._replace(ranges=signals.ranges[signals.is_known])
    return table


def logged_sensors(signals: Signals, log: LogOrRuns) -> Array:
    """Return whether every run of a log has readings of each of a plant's sensors, as (m,)."""
    outputs = signals.axes.outputs
    aliases = dict(zip(outputs.labels, outputs.aliases or outputs.labels, strict=True))
    runs = as_runs(log) or [log]
    return np.array([all(has_signal(run, label, aliases) for run in runs) for label in aliases])


def _warn_of_meters(log: Log, ranges: Mapping[str, Any]) -> None:
    """Warn of each meter that leaves its (low, high), which is by label and in the log's units."""
    for label, (low, high) in ranges.items():
        lowest, highest = with_rounding(np.array([low, high]))
        shown = log.inputs[:, [log.labels.index(label)]]
        warn_of_rows(
            log,
            (label,),
            (shown < lowest) | (shown > highest),
            f"is outside its range of {low:.10g} to {high:.10g}",
            "Those values are used as they are, but no verdict covers them; check the meter and "
            "its units, or widen its range in measured_disturbances",
        )


def known_model(signals: Signals, model: Realisation) -> Realisation:
    """Return a plant's realisation with only the inputs that a log holds."""
    if signals.is_known.all():
        return model
    return replaced(model, G=model.G[:, signals.is_known], D=model.D[:, signals.is_known])


def unlogged_inputs(signals: Signals, model: Realisation) -> UnloggedInputs:
    """Return the rest of a plant's inputs, which are the disturbances that have no meter."""
    is_unlogged = signals.is_unmeasured
    return UnloggedInputs(
        tuple(itertools.compress(signals.axes.inputs.shown_labels, is_unlogged)),
        model.G[:, is_unlogged],
        model.D[:, is_unlogged],
        signals.disturbance_ranges[is_unlogged],
    )


class InnovationModel(NamedTuple):
    """The model ``x⁺ = F x + G u + L ε``, ``y = C x + D u + ε``, about an operating point.

    Attributes
    ----------
    system
        F, G, C and D, with the log's labels.
    gain, covariance
        L, of shape (states, sensors), and the covariance of ε, of shape (sensors, sensors).
    operating_point
        The value of every input, output and state, by label.
    reading_count
        The number of readings of the sensor that has the fewest in the log.
    """

    system: System
    gain: Array
    covariance: Array
    operating_point: dict[str, float]
    reading_count: int


def identified_model(
    log: LogOrRuns,
    inputs: str | Sequence[str] | None,
    outputs: str | Sequence[str],
    order: int | None,
    dt: float | bool | None,
    operating_point: Mapping[str, float] | None,
    input_range: Mapping[Any, Interval] | None,
    measured_disturbances: Mapping[Any, Interval] | None,
    direct_term: bool | None,
) -> InnovationModel:
    """Check the arguments of `Plant.identify`, and return the model that explains the log best."""
    input_labels = () if inputs is None else _as_column_labels(inputs, "inputs")
    output_labels = _as_column_labels(outputs, "outputs")
    columns = input_labels + output_labels
    if not output_labels:
        raise ModelError("outputs must name at least one column")
    require_distinct_in_control(columns)
    sizes.within(
        len(columns),
        sizes.IDENTIFIED_SIGNALS,
        "inputs and outputs to identify",
        "identify parts of the plant",
    )
    if order is not None:
        order = checks.as_count(order, "order")
        sizes.within(
            order, sizes.IDENTIFIED_STATES, "order", "sample more slowly, or leave out order="
        )
    if dt is not None:
        dt = as_sample_time(dt)
    if direct_term is not None:
        direct_term = checks.as_flag(direct_term, "direct_term")

    table = read_log(log, input_labels, output_labels, dt)
    given_levels = _levels_of_columns(operating_point, columns)
    ranges = given_ranges(Axis(input_labels), input_range, None, measured_disturbances)
    table = table._replace(ranges=ranges.clips)
    model, levels = identify_model(table, order, given_levels, direct_term)
    _require_levels_in_ranges(ranges, input_labels, levels, np.isnan(given_levels))
    meters = np.flatnonzero(ranges.is_measured)
    _warn_of_meters(table, {input_labels[index]: ranges.disturbances[index] for index in meters})

    # The states are z[0], z[1] and so on, with a suffix where a column has that label already.
    all_labels = unique(columns + numbered("z", len(model.F)))
    state_labels = all_labels[len(columns) :]
    matrices = [model.F, model.G, model.C, model.D]
    system = System(matrices, table.dt, "plant", input_labels, output_labels, state_labels)
    point = dict(zip(columns, levels, strict=True))
    point.update(dict.fromkeys(state_labels, 0.0))
    return InnovationModel(system, model.L, model.covariance, point, fewest_readings(table))


def fewest_readings(log: Log) -> int:
    """Return the number of readings of the sensor that has the fewest."""
    return int(np.count_nonzero(~np.isnan(log.readings), axis=0).min())


def as_own_noise(sensor_noise: Any, outputs: str | Sequence[str]) -> Array:
    """Check the `sensor_noise` of `Plant.identify`, and return it as a matrix. None is zero."""
    labels = _as_column_labels(outputs, "outputs")
    if sensor_noise is None or not labels:
        return np.zeros((len(labels), len(labels)))
    return alignment.covariance(sensor_noise, "sensor_noise", Axis(labels))


def _require_levels_in_ranges(
    ranges: GivenRanges, labels: Labels, levels: Array, is_fitted: Array
) -> None:
    """Refuse an input whose operating value, which came from the log, is outside its range."""
    for index, label in enumerate(labels):
        argument = "measured_disturbances" if ranges.is_measured[index] else "input_range"
        low, high = (ranges.disturbances if ranges.is_measured[index] else ranges.clips)[index]
        if is_fitted[index] and not low <= levels[index] <= high:
            raise ModelError(
                f"{argument}[{label!r}] is ({low:g}, {high:g}), which excludes the operating "
                f"point, {levels[index]:g}. That is the column's mean in the log, or the value at "
                "which the model rests, so give the range in the log's units and not as a "
                "deviation, or pass another operating_point"
            )


def _as_column_labels(value: Any, name: str) -> Labels:
    """Check the label of one column, or those of several."""
    labels = checks.as_items(value)
    are_valid = all(isinstance(label, str) and label for label in labels)
    if not are_valid or len(set(labels)) < len(labels):
        raise ModelError(f"{name} must be different labels of columns, as text, got {value!r:.60}")
    return labels


def _levels_of_columns(operating_point: Any, columns: Labels) -> Array:
    """Return the operating value that the user gave for each column, and NaN where none was."""
    levels = np.full(len(columns), np.nan)
    if operating_point is None:
        return levels
    if not hasattr(operating_point, "items"):
        raise ModelError(f"operating_point must be {{label: value}}, got {operating_point!r:.60}")
    for label, value in operating_point.items():
        level = checks.as_number(value, f"operating_point[{label!r}]")
        levels[index_of(label, columns, "operating_point")] = level
    return levels

"""A plant's log, read from any table by label."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import control
import numpy as np

from reachsec.base.alignment import plain
from reachsec.base.checks import LARGEST
from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.logs.time_stamps import Clock, clock_of, placed

if TYPE_CHECKING:
    import pandas
    import polars

LogLike: TypeAlias = (
    "pandas.DataFrame | polars.DataFrame | Mapping[str, Any] | control.TimeResponseData"
)


class Log(NamedTuple):
    """Rows in order of time, with NaN for what is missing.

    Attributes
    ----------
    inputs, readings
        As (row, signal).
    labels
        Those of the inputs, and then of the readings.
    stamps, rows
        Each row's own time, and its number in the user's table.
    samples
        The sample at which each row stands, counted from the first.
    ranges
        The least and the most of each input, to which it is clipped, or None.
    """

    inputs: Array
    readings: Array
    labels: Labels
    stamps: Any
    rows: Array
    samples: Array
    dt: float | bool
    ranges: Array | None = None

    @property
    def sensors(self) -> Labels:
        """The labels of the readings."""
        return self.labels[self.inputs.shape[1] :]

    def about(self, levels: Array) -> "Log":
        """The log as deviations from a level for each label."""
        if not levels.any():
            return self
        u, y = np.split(levels, [self.inputs.shape[1]])
        return self._replace(inputs=self.inputs - u, readings=self.readings - y)


def read_log(
    log: LogLike,
    inputs: Labels,
    outputs: Labels,
    dt: float | bool | None,
    aliases: Mapping[str, str] | None = None,
) -> Log:
    """Some columns of a table, which may go by their `aliases`. A `dt` of None is the log's."""
    (columns, index), labels = _columns(log), inputs + outputs
    if shared := set(inputs) & set(outputs):
        raise ModelError(f"log: {listing(sorted(shared))} names both an input and an output")
    names = [name for name, _ in columns]
    places = [_place(names, label, labels, (aliases or {}).get(label, label)) for label in labels]
    if len(set(places)) < len(places):
        raise ModelError(f"log has one column for two of {listing(labels)}; it needs one for each")
    found = [
        _numbers(columns[place][1], label) for place, label in zip(places, labels, strict=True)
    ]
    clock = clock_of(index, [pair for place, pair in enumerate(columns) if place not in places])
    lengths = {len(column) for column in (*found, *([clock.ticks] if clock else []))}
    if len(lengths) > 1 or not max(lengths):
        raise ModelError(
            f"log needs columns of one length with rows in them, got {sorted(lengths)}"
        )
    values, rows = np.array(found).T, np.arange(len(found[0]))
    if clock is None:
        stamps, samples, dt = rows * float(dt or True), rows, dt or True
    else:
        if not (np.diff(clock.ticks) > 0).all() or np.isnan(clock.ticks[0]):
            rows = _in_order(clock, values)
            values, clock = values[rows], Clock(clock.stamps[rows], clock.ticks[rows], clock.unit)
        stamps, (samples, dt) = clock.stamps, placed(clock, rows, dt)
    u, y = np.hsplit(values, [len(inputs)])
    for column in np.flatnonzero(np.isnan(u).all(0))[:1]:
        raise ModelError(f"log: the column {inputs[column]!r} has no value at all")
    return Log(u, y, labels, stamps, rows, samples, dt)


def _in_order(clock: Clock, values: Array) -> Array:
    """The rows by time, without those that are empty or that repeat another."""
    unstamped, empty = np.isnan(clock.ticks), empty_rows(values)
    for row in np.flatnonzero(unstamped & (~empty | unstamped.all()))[:1]:
        raise ModelError(f"log: time is missing in row {row}; fill it in, or drop that row")
    rows = np.flatnonzero(~unstamped)
    rows = rows[np.lexsort((empty[rows], clock.ticks[rows]))]
    repeats = 1 + np.flatnonzero(np.diff(clock.ticks[rows]) == 0)
    first, second = rows[repeats - 1], rows[repeats]
    same = (values[first] == values[second]) | (np.isnan(values[first]) & np.isnan(values[second]))
    for pair in np.flatnonzero(~same.all(1) & ~empty[second])[:1]:
        raise ModelError(
            f"log: rows {first[pair]} and {second[pair]} differ, but have the same time, "
            f"{clock.stamps[first[pair]]}; drop one of them, or if the clock was put back, give "
            "the stamps their time zone"
        )
    return np.delete(rows, repeats)


def _columns(log: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """The labelled columns, and the index if there is one."""
    if isinstance(log, control.TimeResponseData):
        if log.ntraces > 1:
            raise ModelError(f"log must hold one trace, got {log.ntraces}")
        columns = list(
            zip(log.output_labels or (), np.reshape(log.y, (-1, len(log.t))), strict=False)
        )
        if log.u is not None:
            given = zip(log.input_labels or (), np.reshape(log.u, (-1, len(log.t))), strict=False)
            passed = dict(columns)  # an input may be passed through as an output too
            columns += [(x, u) for x, u in given if not np.array_equal(passed.get(x, ()), u)]
        return columns, np.array(log.t, dtype=float)
    if isinstance(log, Mapping):
        indices = [column.index for column in log.values() if hasattr(column, "iloc")]
        if not all(index.equals(indices[0]) for index in indices):
            raise ModelError("log has Series with different indices; join them into a DataFrame")
        return list(log.items()), indices[0] if indices else None
    if hasattr(log, "iloc") and hasattr(log, "columns"):
        return list(log.items()), log.index
    if hasattr(log, "get_columns"):  # polars
        return [(column.name, column) for column in log.get_columns()], None
    raise ModelError(
        "log must be a pandas or polars DataFrame, a mapping from labels to arrays, or a "
        f"control.TimeResponseData, got {type(log).__name__}"
    )


def _place(names: list[Any], label: str, wanted: Labels, alias: str) -> int:
    """The one column with a label, or failing that with the label in another case or blanks."""
    found = [i for i, name in enumerate(names) if isinstance(name, str) and name in (label, alias)]
    found = found or [
        i
        for i, name in enumerate(names)
        if isinstance(name, str)
        and name not in wanted
        and name.strip().casefold() in (label.strip().casefold(), alias.strip().casefold())
    ]
    if len(found) > 1:
        raise ModelError(
            f"log has two columns labelled {label!r}, {listing([names[i] for i in found])}; it "
            f"needs one each of {listing(wanted)}"
        )
    if not found:
        near = [name for name in names if isinstance(name, str) and plain(name) == plain(label)]
        hint = f"rename {near[0]!r}" if near else f"it has {listing(names)}"
        raise ModelError(f"log has no column {label!r}; it needs {listing(wanted)}, and {hint}")
    return found[0]


def _numbers(column: Any, label: str) -> Array:
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    if hasattr(column, "iloc") and not isinstance(column.dtype, np.dtype):  # nullable
        column = column.to_numpy(dtype=object, na_value=np.nan)
    cells = np.asarray(column)
    if cells.ndim != 1:
        raise ModelError(f"log: the column {label!r} must be one-dimensional, got {cells.shape}")
    if cells.dtype.kind not in "fiub":
        numbers = [
            _number(cell)
            for cell in (cells.astype(str) if cells.dtype.kind in "Mm" else cells).tolist()
        ]
        if None in numbers:
            row = numbers.index(None)
            raise ModelError(
                f"log: the column {label!r} holds {cells.tolist()[row]!r} in row {row}, "
                "which is not a number; convert it, as with read_csv's decimal= or na_values="
            )
        cells = np.array(numbers)
    values = cells.astype(float, copy=False)
    for row in np.flatnonzero(abs(values) > LARGEST)[:1]:
        raise ModelError(
            f"log: the column {label!r} holds {values[row]:g} in row {row}; use NaN for a "
            "missing reading"
        )
    return values


def _number(cell: Any) -> float | None:
    if (
        cell is None
        or (isinstance(cell, str) and not cell.strip())
        or type(cell).__name__ == "NAType"
    ):
        return np.nan
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None


def empty_rows(values: Array) -> Array:
    """Whether each row holds nothing but NaN."""
    return np.asarray(np.isnan(values).all(1))

"""Reading a plant's log from any kind of table.

`read_log` finds the column of each input and reading by its label, converts the cells to floats,
and puts the rows in order of time. It returns a `Log`, which the rest of this layer trusts. What
cannot be read is refused here, with a message that names the cell. The rules for the time itself
are in `time_stamps`.

pandas and polars are optional, so their tables are recognised by their attributes.
"""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import control
import numpy as np

from reachsec.base.alignment import normalised_label
from reachsec.base.checks import LARGEST
from reachsec.base.labels import control_label, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.logs.time_stamps import Clock, assign_samples, find_clock

if TYPE_CHECKING:
    import pandas
    import polars

LogLike: TypeAlias = (
    "pandas.DataFrame | polars.DataFrame | Mapping[str, Any] | control.TimeResponseData"
)

# The name and the values of each column of a table. It is no dict, since a name may come twice.
Columns: TypeAlias = list[tuple[Any, Any]]


class Log(NamedTuple):
    """The rows of a log in order of time, with NaN for each value that is missing.

    Attributes
    ----------
    inputs
        The plant's inputs, as (rows, k).
    readings
        The sensors' readings, as (rows, m).
    labels
        The labels of the inputs, followed by those of the readings.
    stamps
        Each row's time as the user knows it, as (rows,).
    rows
        Each row's number in the user's table, as (rows,), for messages.
    samples
        The sample at which each row stands, as (rows,). The first is 0, and lost rows leave jumps.
    dt
        The sample time in seconds, or True if it is unspecified.
    ranges
        The least and the most of each input, as (k, 2), or None if the inputs have no limits.
        `gaps.record_of` clips the inputs to these.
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
        """Return the log as deviations from `levels`, which is as (k + m,) with the inputs first.

        The `ranges` are not shifted.
        """
        if not levels.any():
            return self
        input_levels, reading_levels = np.split(levels, [self.inputs.shape[1]])
        return self._replace(
            inputs=self.inputs - input_levels, readings=self.readings - reading_levels
        )


def read_log(
    log: LogLike,
    inputs: Labels,
    outputs: Labels,
    dt: float | bool | None,
    aliases: Mapping[str, str] | None = None,
) -> Log:
    """Return the columns of a table that hold some inputs and outputs, in order of time.

    Parameters
    ----------
    log : DataFrame, mapping or control.TimeResponseData
        The user's table. Its other columns are searched for the time, and otherwise ignored.
    inputs, outputs : tuple of str
        The labels to read, in the order that the result is to have.
    dt : float, True or None
        The sample time in seconds that the log must match, True for any, or None to take the log's.
    aliases : mapping, optional
        For some labels, a second name that the column may have.
    """
    columns, index = _columns_and_index(log)
    shared_labels = set(inputs) & set(outputs)
    if shared_labels:
        raise ModelError(f"log: {listing(sorted(shared_labels))} names both an input and an output")

    labels = inputs + outputs
    signals, spare_columns = _select_signals(columns, labels, aliases)
    clock = find_clock(index, spare_columns)
    _require_one_length(signals, clock)
    values = np.array(signals).T
    rows = np.arange(len(values))

    if clock is None:
        # With nothing to tell the time, the rows are taken as consecutive samples.
        dt = True if dt is None else dt
        stamps = rows * float(dt)
        samples = rows
    else:
        if not _rises_strictly(clock.ticks):
            rows = _rows_in_order(clock, values)
            values = values[rows]
            clock = Clock(clock.stamps[rows], clock.ticks[rows], clock.unit)
        stamps = clock.stamps
        samples, dt = assign_samples(clock, rows, dt)

    input_values, readings = np.hsplit(values, [len(inputs)])
    is_empty_input = np.isnan(input_values).all(axis=0)
    if is_empty_input.any():
        label = inputs[np.argmax(is_empty_input)]
        raise ModelError(f"log: the column {label!r} has no value at all")
    return Log(input_values, readings, labels, stamps, rows, samples, dt)


def empty_rows(values: Array) -> Array:
    """Return whether each row of `values`, as (rows, signals), holds nothing but NaN."""
    return np.asarray(np.isnan(values).all(axis=1))


def _columns_and_index(log: Any) -> tuple[Columns, Any]:
    """Return the columns of any kind of table, and its index, which is None if it has none."""
    if isinstance(log, control.TimeResponseData):
        return _response_columns(log), np.array(log.t, dtype=float)
    if isinstance(log, Mapping):
        return list(log.items()), _shared_index(log)
    if hasattr(log, "iloc") and hasattr(log, "columns"):  # pandas
        return list(log.items()), log.index
    if hasattr(log, "get_columns"):  # polars
        return [(column.name, column) for column in log.get_columns()], None
    raise ModelError(
        "log must be a pandas or polars DataFrame, a mapping from labels to arrays, or a "
        f"control.TimeResponseData, got {type(log).__name__}"
    )


def _response_columns(response: control.TimeResponseData) -> Columns:
    """Return the labelled outputs and inputs of one of python-control's simulations."""
    if response.ntraces > 1:
        raise ModelError(f"log must hold one trace, got {response.ntraces}")
    shape = (-1, len(response.t))
    columns: Columns = []
    if response.output_labels:
        columns.extend(zip(response.output_labels, np.reshape(response.y, shape), strict=False))
    if response.u is None or not response.input_labels:
        return columns

    outputs = dict(columns)
    for label, values in zip(response.input_labels, np.reshape(response.u, shape), strict=False):
        # A system may pass an input through as an output too, and that is still one signal.
        is_passed_through = np.array_equal(outputs.get(label, ()), values)
        if not is_passed_through:
            columns.append((label, values))
    return columns


def _shared_index(log: Mapping[str, Any]) -> Any:
    """Return the index that the pandas Series in a mapping share, or None if it holds none."""
    indices = [column.index for column in log.values() if hasattr(column, "iloc")]
    if not indices:
        return None
    if not all(index.equals(indices[0]) for index in indices):
        raise ModelError("log has Series with different indices; join them into a DataFrame")
    return indices[0]


def _select_signals(
    columns: Columns, labels: Labels, aliases: Mapping[str, str] | None
) -> tuple[list[Array], Columns]:
    """Return the floats under each label, each as (rows,), and the columns that are left over."""
    names = [name for name, _ in columns]
    positions = []
    for label in labels:
        alias = label if aliases is None else aliases.get(label, label)
        positions.append(_find_column(names, label, alias, labels))
    if len(set(positions)) < len(positions):
        raise ModelError(f"log has one column for two of {listing(labels)}; it needs one for each")

    signals = []
    for label, position in zip(labels, positions, strict=True):
        _, column = columns[position]
        signals.append(_column_as_floats(column, label))
    spare_columns = [column for position, column in enumerate(columns) if position not in positions]
    return signals, spare_columns


def _find_column(names: list[Any], label: str, alias: str, all_labels: Labels) -> int:
    """Return the position of the one column whose name is a label or its alias.

    If there is none, a name may differ in case and outer blanks, unless it is one of `all_labels`.
    """
    text_names = {position: name for position, name in enumerate(names) if isinstance(name, str)}
    matches = [position for position, name in text_names.items() if name in (label, alias)]
    if not matches:
        loose_labels = (_loosely(label), _loosely(alias))
        for position, name in text_names.items():
            if name not in all_labels and _loosely(name) in loose_labels:
                matches.append(position)

    if len(matches) > 1:
        matching_names = [names[position] for position in matches]
        raise ModelError(
            f"log has two columns labelled {label!r}, {listing(matching_names)}; it "
            f"needs one each of {listing(all_labels)}"
        )
    if not matches:
        near_misses = [
            name
            for name in text_names.values()
            if normalised_label(name) == normalised_label(label)
        ]
        hint = f"rename {near_misses[0]!r}" if near_misses else f"it has {listing(names)}"
        raise ModelError(f"log has no column {label!r}; it needs {listing(all_labels)}, and {hint}")
    return matches[0]


def _loosely(name: str) -> str:
    """Return a name without its case and its outer blanks, and with python-control's dots."""
    return control_label(name).strip().casefold()


def _column_as_floats(column: Any, label: str) -> Array:
    """Return a column as floats, as (rows,), with NaN for each cell that is empty or masked."""
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    is_nullable_series = hasattr(column, "iloc") and not isinstance(column.dtype, np.dtype)
    if is_nullable_series:
        column = column.to_numpy(dtype=object, na_value=np.nan)

    cells = np.asarray(column)
    if cells.ndim != 1:
        raise ModelError(f"log: the column {label!r} must be one-dimensional, got {cells.shape}")
    if cells.dtype.kind not in "fiub":
        cells = _convert_each_cell(cells, label)

    values = cells.astype(float, copy=False)
    is_too_large = abs(values) > LARGEST
    if is_too_large.any():
        row = np.argmax(is_too_large)
        raise ModelError(
            f"log: the column {label!r} holds {values[row]:g} in row {row}; use NaN for a "
            "missing reading"
        )
    return values


def _convert_each_cell(cells: Array, label: str) -> Array:
    """Return the floats in a column of text or objects, or refuse its first cell that has none."""
    # Dates and durations could pass for integers, so they are turned into text, which is refused.
    convertible = cells.astype(str) if cells.dtype.kind in "Mm" else cells
    numbers = [_cell_as_float(cell) for cell in convertible.tolist()]
    if None in numbers:
        row = numbers.index(None)
        raise ModelError(
            f"log: the column {label!r} holds {cells.tolist()[row]!r} in row {row}, "
            "which is not a number; convert it, as with read_csv's decimal= or na_values="
        )
    return np.array(numbers)


def _cell_as_float(cell: Any) -> float | None:
    """Return the number in a cell, NaN if the cell is empty, or None if it holds something else."""
    if cell is None or type(cell).__name__ == "NAType":  # the latter is pandas.NA
        return np.nan
    if isinstance(cell, str) and not cell.strip():
        return np.nan
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None


def _require_one_length(signals: list[Array], clock: Clock | None) -> None:
    """Refuse columns that differ in length, or that have no rows."""
    lengths = {len(signal) for signal in signals}
    if clock is not None:
        lengths.add(len(clock.ticks))
    if len(lengths) > 1 or max(lengths) == 0:
        raise ModelError(
            f"log needs columns of one length with rows in them, got {sorted(lengths)}"
        )


def _rises_strictly(ticks: Array) -> bool:
    """Return whether every row has a time, and a later one than the row before it."""
    return bool((np.diff(ticks) > 0).all() and not np.isnan(ticks[0]))


def _rows_in_order(clock: Clock, values: Array) -> Array:
    """Return the numbers of the rows to keep, in order of time.

    A row without a time is dropped if it is empty, and refused if it is not. A row with the time of
    another is dropped if it is empty or equal to that one, and refused if it is not.
    """
    is_unstamped = np.isnan(clock.ticks)
    is_empty = empty_rows(values)
    needs_stamp = is_unstamped if is_unstamped.all() else is_unstamped & ~is_empty
    if needs_stamp.any():
        row = np.argmax(needs_stamp)
        raise ModelError(f"log: time is missing in row {row}; fill it in, or drop that row")

    # Among rows with one time the empty ones go last, so that the first is the one to keep.
    rows = np.flatnonzero(~is_unstamped)
    rows = rows[np.lexsort((is_empty[rows], clock.ticks[rows]))]
    repeats = 1 + np.flatnonzero(np.diff(clock.ticks[rows]) == 0)
    earlier = rows[repeats - 1]
    later = rows[repeats]

    cells_agree = values[earlier] == values[later]
    cells_agree |= np.isnan(values[earlier]) & np.isnan(values[later])
    is_conflict = ~cells_agree.all(axis=1) & ~is_empty[later]
    if is_conflict.any():
        pair = np.argmax(is_conflict)
        raise ModelError(
            f"log: rows {earlier[pair]} and {later[pair]} differ, but have the same time, "
            f"{clock.stamps[earlier[pair]]}; drop one of them, or if the clock was put back, give "
            "the stamps their time zone"
        )
    return np.delete(rows, repeats)

"""The columns of any kind of table: finding those of the signals, and converting them to floats.

What cannot be read is refused here, with a message that names the cell and the likely cause. pandas
and polars are optional, so their tables are recognised by their attributes.
"""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import control
import numpy as np

from reachsec.base.alignment import normalised_label
from reachsec.base.checks import LARGEST
from reachsec.base.labels import control_label, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn


class Column(NamedTuple):
    """A column, or a level of the index, with its name and its values as the user gave them."""

    name: Any
    values: Any
    is_index: bool = False

    @property
    def source(self) -> str:
        """What a message calls it."""
        if not self.is_index:
            return f"the column {self.name!r}"
        return "the index" if self.name is None else f"the index {self.name!r}"


class Table(NamedTuple):
    """A user's table, with its rows as they stand.

    Attributes
    ----------
    values
        The signals that were asked for, as (rows, signals), with NaN for each that is missing.
    levels
        The levels of the index. There are none if the table has no index.
    spare_columns
        The other columns. Nothing is known of them: in a mapping they need not even be arrays.
    names
        The name of every column and level that has text for a name.
    signal_names
        The name of each signal's column, which may differ a little from its label.
    """

    values: Array
    levels: list[Column]
    spare_columns: list[Column]
    names: set[str]
    signal_names: list[str]


def read_table(log: Any, labels: Labels, aliases: Mapping[str, str]) -> Table:
    """Return a table's signals in the order of `labels`. `aliases` gives some a second name."""
    columns = _columns(log)
    if _is_pandas_frame(log):
        _warn_of_shifted_names(log)
    positions = [
        _find_column(columns, label, aliases.get(label, label), labels) for label in labels
    ]
    if len(set(positions)) < len(positions):
        raise ModelError(f"log has one column for two of {listing(labels)}; it needs one for each")

    signal_columns = [columns[position].values for position in positions]
    signals = list(map(_column_as_floats, signal_columns, labels))
    lengths = {len(signal) for signal in signals}
    if len(lengths) > 1 or max(lengths) == 0:
        raise ModelError(
            f"log needs columns of one length with rows in them, got {sorted(lengths)}"
        )
    values = np.array(signals).T
    signal_names = [columns[position].name for position in positions]

    if isinstance(log, control.TimeResponseData):
        # Its time is known, and all of its columns are signals.
        time = Column(None, np.array(log.t, dtype=float), is_index=True)
        return Table(values, [time], [], set(), signal_names)
    index = _index_levels(signal_columns)
    spare_columns = [
        _flattened(column) for position, column in enumerate(columns) if position not in positions
    ]
    names = {column.name for column in index + columns if isinstance(column.name, str)}
    return Table(values, index, spare_columns, names, signal_names)


def has_signal(log: Any, label: str, aliases: Mapping[str, str]) -> bool:
    """Return whether a table has a column of numbers, not all of them missing, for a label."""
    try:
        columns = _columns(log)
        position = _find_column(columns, label, aliases.get(label, label), (label,))
        values = _column_as_floats(columns[position].values, label)
    except ModelError:
        return False
    return not np.isnan(values).all()


def _flattened(column: Column) -> Column:
    """Return a column in one dimension if it is a matrix of one row or column, as MATLAB's are."""
    values = column.values
    if isinstance(values, np.ndarray) and values.ndim == 2 and min(values.shape) == 1 < values.size:
        return column._replace(values=np.ravel(values))
    return column


def empty_rows(values: Array) -> Array:
    """Return whether each row of `values`, as (rows, signals), holds nothing but NaN."""
    return np.asarray(np.isnan(values).all(axis=1))


# A file's byte-order mark ends up in its first name, as it is or as Windows-1252 shows it.
BYTE_ORDER_MARK = re.compile("^(\ufeff|ï»¿)")


def loose_name(name: Any) -> str | None:
    """Return a name without its case, and the blanks and quotes around it, or None if no text.

    Its dots are written as they are in python-control.
    """
    if not isinstance(name, str):
        return None
    bare_name = BYTE_ORDER_MARK.sub("", name).strip().strip("\"'")
    return control_label(bare_name).casefold()


def is_table(log: Any) -> bool:
    """Return whether something is of a kind that `read_table` takes."""
    is_frame = _is_pandas_frame(log) or hasattr(log, "get_columns")
    return is_frame or isinstance(log, Mapping | control.TimeResponseData)


def _is_pandas_frame(log: Any) -> bool:
    return hasattr(log, "iloc") and hasattr(log, "columns")


def _columns(log: Any) -> list[Column]:
    """Return the columns of any kind of table. They are no dict, since a name may come twice."""
    if isinstance(log, control.TimeResponseData):
        return _response_columns(log)
    if _is_pandas_frame(log) or isinstance(log, Mapping):
        return [Column(name, values) for name, values in log.items()]
    if hasattr(log, "get_columns"):  # polars
        return [Column(series.name, series) for series in log.get_columns()]
    raise ModelError(
        "log must be a pandas or polars DataFrame, a mapping from labels to arrays, or a "
        f"control.TimeResponseData, got {type(log).__name__}"
    )


def _warn_of_shifted_names(frame: Any) -> None:
    """Warn of the table that pandas makes of a file whose rows, but not its header, end in a comma.

    The time then becomes an index without a name, each name moves to the next column, and the last
    one gets an empty column.
    """
    if frame.empty or frame.index.name is not None:
        return
    if not re.match(r"t$|time|date", loose_name(frame.columns[0]) or ""):
        return
    first_column = frame.iloc[:, 0]
    last_column = frame.iloc[:, -1]
    if first_column.dtype.kind not in "iuf" or last_column.notna().any():
        return
    stamps = first_column.dropna()
    if not (stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing):
        warn(
            f"log: the column {frame.columns[0]!r} is out of order and the last is empty, as when "
            "each row of a file ends in a comma and the names shift; if so, read it with "
            "index_col=False"
        )


def _response_columns(response: control.TimeResponseData) -> list[Column]:
    """Return the labelled outputs and inputs of one of python-control's simulations."""
    if response.ntraces > 1:
        raise ModelError(f"log must hold one trace, got {response.ntraces}")
    shape = (-1, len(response.t))
    columns: list[Column] = []
    if response.output_labels:
        columns.extend(map(Column, response.output_labels, np.reshape(response.y, shape)))
    if response.u is None or not response.input_labels:
        return columns

    outputs = {column.name: column.values for column in columns}
    for label, values in zip(response.input_labels, np.reshape(response.u, shape), strict=False):
        # A system may pass an input through as an output too, and that is still one signal.
        is_passed_through = np.array_equal(outputs.get(label, ()), values)
        if not is_passed_through:
            columns.append(Column(label, values))
    return columns


def _index_levels(signal_columns: list[Any]) -> list[Column]:
    """Return the levels of the index that the pandas Series among some columns share."""
    indices = [column.index for column in signal_columns if hasattr(column, "iloc")]
    if not indices:
        return []
    index, *others = indices
    if not all(index.equals(other) for other in others):
        raise ModelError("log has Series with different indices; join them into a DataFrame")
    return [
        Column(name, index.get_level_values(level) if index.nlevels > 1 else index, is_index=True)
        for level, name in enumerate(index.names)
    ]


def _find_column(columns: list[Column], label: str, alias: str, all_labels: Labels) -> int:
    """Return the position of the one column whose name is a label or its alias.

    If there is none, a column may have the same `loose_name`, unless it is one of `all_labels`.
    """
    names = {
        position: column.name
        for position, column in enumerate(columns)
        if isinstance(column.name, str)
    }
    matches = [position for position, name in names.items() if name in (label, alias)]
    if not matches:
        loose_labels = (loose_name(label), loose_name(alias))
        for position, name in names.items():
            if name not in all_labels and loose_name(name) in loose_labels:
                matches.append(position)

    if len(matches) > 1:
        matching_names = [names[position] for position in matches]
        raise ModelError(
            f"log has two columns labelled {label!r}, {listing(matching_names)}; it "
            f"needs one each of {listing(all_labels)}"
        )
    if not matches:
        hint = _why_missing(columns, label)
        raise ModelError(f"log has no column {label!r}; it needs {listing(all_labels)}, and {hint}")
    return matches[0]


# What a file may have between its columns.
SEPARATORS = ";\t|,"
# A header is looked for in this many rows below the one that was taken for it.
TITLE_ROWS = 20


def _why_missing(columns: list[Column], label: str) -> str:
    """Return the likely reason that no column has a label, or else the names that there are."""
    names = [column.name for column in columns]
    for name in names:
        if not isinstance(name, str):
            continue
        if normalised_label(name) == normalised_label(label):
            return f"rename {name!r}"
        for separator in SEPARATORS:
            if loose_name(label) in map(loose_name, name.split(separator)):
                return (
                    f"its whole header is in one column, {name!r:.60}; read the file with "
                    f"sep={separator!r}, and with decimal=',' if it has decimal commas"
                )

    for column in columns:
        cells = column.values if isinstance(column.values, Iterable) else ()
        with contextlib.suppress(TypeError):  # an array of no dimensions only claims to iterate
            for row, cell in enumerate(itertools.islice(cells, TITLE_ROWS)):
                if loose_name(cell) == loose_name(label):
                    return _header_below(row)
    # pandas makes an index of the first columns if a title has fewer fields than the rows below it.
    for level in _index_levels([column.values for column in columns[:1]]):
        if loose_name(level.name) == loose_name(label):
            return "it is the index; make it a column with reset_index()"
        for row, cell in enumerate(level.values[:TITLE_ROWS]):
            if loose_name(cell) == loose_name(label):
                return _header_below(row)
    return f"it has {listing(names)}"


def _header_below(row: int) -> str:
    return f"its header is in row {row}, below a title; skip that, as with read_csv's skiprows="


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
        cell = cells.tolist()[row]
        if loose_name(cell) == loose_name(label):
            way_out = "the header is repeated there, so drop that row"
        else:
            way_out = way_to_a_number(cell)
        raise ModelError(
            f"log: the column {label!r} holds {cell!r} in row {row}, which is not a number; "
            f"{way_out}"
        )
    return np.array(numbers)


# A number with a decimal comma, or with marks between its thousands.
LOCAL_NUMBER = re.compile(r"\s*[-+]?\d+([.,'\s]\d+)+([eE][-+]?\d+)?\s*")


def way_to_a_number(cell: Any) -> str:
    """Return advice on a cell that should have held a number."""
    if isinstance(cell, str) and LOCAL_NUMBER.fullmatch(cell):
        return (
            "for a decimal comma or marks between thousands, convert it, as with read_csv's "
            "decimal= or thousands="
        )
    return "convert it, as with read_csv's na_values=, or drop that row if it holds units or totals"


def _cell_as_float(cell: Any) -> float | None:
    """Return the number in a cell, NaN if the cell is empty, or None if it holds something else."""
    if cell is None or type(cell).__name__ == "NAType":  # the latter is pandas.NA
        return np.nan
    if isinstance(cell, str) and not cell.strip():
        return np.nan
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None

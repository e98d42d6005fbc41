"""A plant's log, read from a table by label."""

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

if TYPE_CHECKING:
    import pandas

LogLike: TypeAlias = "pandas.DataFrame | Mapping[str, Any] | control.TimeResponseData"
# One interval may be off by the first share of dt, and their mean by the second.
JITTER, DRIFT = 0.25, 0.02
# After a pause of this many samples, logging may resume at any phase.
PAUSE = 3


class Log(NamedTuple):
    """Deviations from the operating point, with time down the rows and NaN for a missing reading.

    `stamps` are the log's own, and `intervals` counts the samples from each row to the next.
    """

    inputs: Array
    readings: Array
    stamps: Any
    intervals: Array


def read_log(log: LogLike, inputs: Labels, outputs: Labels, levels: Array, dt: float | bool) -> Log:
    """The columns of a log that the plant needs."""
    columns, stamps = _columns(log)
    if shared := set(inputs) & set(outputs):
        raise ModelError(f"log: {listing(sorted(shared))} names both an input and an output")
    found = [_column(columns, label, inputs + outputs, stamps) for label in inputs + outputs]
    if len(lengths := {len(column) for column in found}) > 1 or not max(lengths):
        raise ModelError(
            f"log needs columns of one length with rows in them, got {sorted(lengths)}"
        )
    u, y = np.hsplit(np.column_stack(found), [len(inputs)])
    for row, column in np.argwhere(np.isnan(u))[:1]:
        raise ModelError(
            f"log: the input {inputs[column]!r} is missing {_at(row, stamps)}; the observer needs "
            "every input, so fill it in, or drop that row"
        )
    for column in np.flatnonzero(np.isnan(y).all(0))[:1]:
        raise ModelError(f"log: the column {outputs[column]!r} has no reading at all")
    u, y = u - levels[: len(inputs)], y - levels[len(inputs) :]
    if stamps is None:
        return Log(u, y, np.arange(len(y)) * float(dt), np.ones(len(y), dtype=int))
    return Log(u, y, stamps, np.append(_intervals(stamps, dt), 1))


def _columns(log: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """The labelled columns, and the time stamps if there are any."""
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
        return list(log.items()), _stamps(indices[0]) if indices else None
    if hasattr(log, "iloc") and hasattr(log, "columns"):
        return list(log.items()), _stamps(log.index)
    raise ModelError(
        "log must be a DataFrame with time down the rows, a mapping from labels to arrays, or a "
        f"control.TimeResponseData, got {type(log).__name__}"
    )


def _stamps(index: Any) -> Any:
    """Dates and durations as pandas holds them, and numbers as an array."""
    if getattr(index.dtype, "kind", "") in ("M", "m"):
        return index
    if getattr(index.dtype, "kind", "") not in ("i", "u", "f"):
        raise ModelError(
            "log's index must hold dates, durations, seconds or row numbers, got "
            f"{index[:1].tolist()}; convert it with pandas.to_datetime, or drop it with reset_index"
        )
    return np.array(index, dtype=float if index.dtype.kind == "f" else np.int64)


def _column(
    columns: list[tuple[Any, Any]], label: str, wanted: tuple[str, ...], stamps: Any
) -> Array:
    found = [values for name, values in columns if name == label]
    if len(found) > 1:
        raise ModelError(
            f"log has two columns labelled {label!r}; it needs one each of {listing(wanted)}"
        )
    if not found:
        near = [
            name for name, _ in columns if isinstance(name, str) and plain(name) == plain(label)
        ]
        hint = f"rename {near[0]!r}" if near else f"it has {listing([name for name, _ in columns])}"
        raise ModelError(f"log has no column {label!r}; it needs {listing(wanted)}, and {hint}")
    (column,) = found
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    if hasattr(column, "iloc") and not isinstance(column.dtype, np.dtype):  # nullable
        column = column.to_numpy(dtype=object, na_value=np.nan)
    cells = np.asarray(column)
    if cells.ndim != 1:
        raise ModelError(f"log: the column {label!r} must be one-dimensional, got {cells.shape}")
    if cells.dtype.kind not in "fiub":
        numbers = [_number(cell) for cell in cells.tolist()]
        if None in numbers:
            row = numbers.index(None)
            raise ModelError(
                f"log: the column {label!r} holds {cells.tolist()[row]!r} {_at(row, stamps)}, "
                "which is not a number; convert it, as with read_csv's decimal= or na_values="
            )
        cells = np.array(numbers)
    values = cells.astype(float, copy=False)
    for row in np.flatnonzero(abs(values) > LARGEST)[:1]:
        raise ModelError(
            f"log: the column {label!r} holds {values[row]:g} {_at(row, stamps)}; use NaN for a "
            "missing reading"
        )
    return values


def _number(cell: Any) -> float | None:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None


def _at(row: int, stamps: Any) -> str:
    return f"in row {row}" + ("" if stamps is None else f" (at {stamps[row]})")


def _intervals(stamps: Any, dt: float | bool) -> Array:
    """The samples between one row and the next."""
    if isinstance(stamps, np.ndarray):
        steps = np.diff(stamps).astype(float)
    else:
        steps = np.asarray((stamps[1:] - stamps[:-1]).total_seconds())
    for row in np.flatnonzero(~(steps > 0))[:1]:
        fault = (
            "repeats" if steps[row] == 0 else "runs backwards" if steps[row] < 0 else "is missing"
        )
        raise ModelError(
            f"log: time {fault} {_at(row + 1, stamps)}; sort the rows, and drop repeats"
        )
    if not steps.size:
        return steps.astype(int)
    usual = float(np.quantile(steps, 0.25, method="lower"))
    counted = getattr(stamps.dtype, "kind", "") == "i" and usual == 1
    unit = 1.0 if counted else float(np.median(steps[steps < 1.5 * usual])) if dt is True else dt
    ratios = steps / unit
    intervals = np.rint(ratios).astype(np.int64)
    single = ratios[intervals == 1]
    if len(single) < len(steps) / 4 or abs(single.mean() - 1) > DRIFT + JITTER / len(single):
        raise ModelError(
            f"log is sampled every {np.median(steps):g} from row 0 on, but the plant has dt={dt}; "
            "resample the log, or sample the model at the log's rate"
        )
    for row in np.flatnonzero(
        (abs(ratios - intervals) > JITTER) & (ratios < PAUSE) | (intervals < 1)
    )[:1]:
        raise ModelError(
            f"log: the sample time is {steps[row]:g} {_at(row + 1, stamps)}, which is no multiple "
            f"of the plant's dt={dt}; resample the log"
        )
    return intervals

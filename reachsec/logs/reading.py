"""Reading a plant's log from any kind of table.

`read_log` has `tables` find the column of each input and reading, `time_rules` choose the time and
put the rows in its order, and `time_stamps` give each row its sample. It returns a `Log`, which the
rest of this layer trusts.

A list of tables holds separate *runs* of one plant. Each is read by itself, and they are then laid
end to end in one `Log`.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import control
import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.logs.run_lists import as_runs, naming_run, shared_sample_time
from reachsec.logs.tables import read_table
from reachsec.logs.time_rules import rows_and_clock
from reachsec.logs.time_stamps import Clock, assign_samples

if TYPE_CHECKING:
    import pandas
    import polars

LogLike: TypeAlias = (
    "pandas.DataFrame | polars.DataFrame | Mapping[str, Any] | control.TimeResponseData"
)
LogOrRuns: TypeAlias = "LogLike | Sequence[LogLike]"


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
        Each row's time as the user knows it, as (rows,). Several runs have no time in common, so
        theirs is `samples` times `dt`.
    rows
        Each row's number in the user's table, as (rows,). Messages take it from `row_name`.
    samples
        The sample at which each row stands, as (rows,). The first is 0, and lost rows leave jumps.
    dt
        The sample time in seconds, or True if it is unspecified.
    ranges
        The least and the most of each input, as (k, 2), or None if the inputs have no limits.
        `gaps.record_of` clips the inputs to these.
    joins
        The positions, rising, of the rows that begin a separate run. The first row is not among
        them. The plant's state in such a row has nothing to do with the rows before it.
    run_numbers
        The place of each row's table in the user's list, as (rows,), or None if there was no list.
        The runs do not stand in the order of that list.
    """

    inputs: Array
    readings: Array
    labels: Labels
    stamps: Any
    rows: Array
    samples: Array
    dt: float | bool
    ranges: Array | None = None
    joins: tuple[int, ...] = ()
    run_numbers: Array | None = None

    @property
    def sensors(self) -> Labels:
        """The labels of the readings."""
        return self.labels[self.inputs.shape[1] :]

    @property
    def runs(self) -> list[slice]:
        """The stretches of rows between the joins."""
        edges = (0, *self.joins, len(self.rows))
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def joins_among(self, is_kept: Array) -> Array:
        """Return where the later runs begin among some of the rows, given as a mask of (rows,)."""
        kept_rows = np.flatnonzero(is_kept)
        joins = np.unique(np.searchsorted(kept_rows, self.joins))
        return joins[(joins > 0) & (joins < len(kept_rows))]

    def row_name(self, position: int) -> str:
        """Return what a message calls the row at a position: "row 12", or "row 12 of run 3"."""
        name = f"row {self.rows[position]}"
        if self.run_numbers is None:
            return name
        return f"{name} of run {self.run_numbers[position]}"

    def with_sensors(self, is_kept: Array) -> "Log":
        """Return the log with only some of its readings, which are given as a mask of (m,)."""
        input_labels = self.labels[: self.inputs.shape[1]]
        labels = input_labels + tuple(itertools.compress(self.sensors, is_kept))
        return self._replace(readings=self.readings[:, is_kept], labels=labels)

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
    log: LogOrRuns,
    inputs: Labels,
    outputs: Labels,
    dt: float | bool | None,
    aliases: Mapping[str, str] | None = None,
    plant_labels: Labels = (),
) -> Log:
    """Return the columns of a table that hold some inputs and outputs, in order of time.

    Parameters
    ----------
    log : DataFrame, mapping or control.TimeResponseData, or a list of them
        The user's table, or one for each run. Its other columns are searched for the time, and
        otherwise ignored.
    inputs, outputs : tuple of str
        The labels to read, in the order that the result is to have.
    dt : float, True or None
        The sample time in seconds that the log must match, True for any, or None to take the log's.
    aliases : mapping, optional
        For some labels, a second name that the column may have.
    plant_labels : tuple of str, optional
        Every label and alias of the plant, if there is one. No such column is taken for the time.
    """
    shared_labels = set(inputs) & set(outputs)
    if shared_labels:
        raise ModelError(f"log: {listing(sorted(shared_labels))} names both an input and an output")

    tables = as_runs(log)
    if tables is None:
        only_run, _ = _read_run(log, inputs, outputs, dt, aliases or {}, plant_labels)
        return only_run

    runs = []
    clocks = []
    for number, table in enumerate(tables):
        with naming_run(number):
            run, clock = _read_run(table, inputs, outputs, dt, aliases or {}, plant_labels)
        runs.append(run._replace(run_numbers=np.full(len(run.rows), number)))
        clocks.append(clock)
    if len(runs) == 1:
        return runs[0]
    shared_dt = shared_sample_time(clocks, [run.samples for run in runs], dt)
    return _joined(sorted(runs, key=_place_among_runs), shared_dt)


def _read_run(
    log: Any,
    inputs: Labels,
    outputs: Labels,
    dt: float | bool | None,
    aliases: Mapping[str, str],
    plant_labels: Labels,
) -> tuple[Log, Clock | None]:
    """Return one table as a log, and the clock of that log's rows if it has one."""
    labels = inputs + outputs
    table = read_table(log, labels, aliases)
    kept_rows, clock = rows_and_clock(table, labels + plant_labels, dt)
    values = table.values[kept_rows]
    rows = np.arange(len(table.values))[kept_rows]

    if clock is None:
        # With nothing to tell the time, the rows are taken as consecutive samples.
        dt = True if dt is None else dt
        stamps = rows * float(dt)
        samples = rows
    else:
        clock = clock.at(kept_rows)
        stamps = clock.stamps
        samples, dt = assign_samples(clock, rows, dt)

    input_values, readings = np.hsplit(values, [len(inputs)])
    is_empty_input = np.isnan(input_values).all(axis=0)
    if is_empty_input.any():
        label = inputs[np.argmax(is_empty_input)]
        raise ModelError(f"log: the column {label!r} has no value at all")
    return Log(input_values, readings, labels, stamps, rows, samples, dt), clock


def _place_among_runs(run: Log) -> tuple[int, bytes]:
    """Return a key that sorts runs by what they hold, with the longest first.

    Some steps of a fit look only at a log's first rows, and others deal out random numbers along
    it. In this order, no result depends on that of the user's list.
    """
    values = np.column_stack([run.readings, run.inputs, run.samples])
    # Large byte first, positive numbers sort as their bytes do, so their units hardly matter.
    return -len(values), values.astype(">f8").tobytes()


def _joined(runs: list[Log], dt: float | bool) -> Log:
    """Return one log with several runs end to end, each from the sample after the last one's."""
    first_samples = np.cumsum([0] + [run.samples[-1] + 1 for run in runs[:-1]])
    samples = np.concatenate(
        [first + run.samples for first, run in zip(first_samples, runs, strict=True)]
    )
    joins = itertools.accumulate(len(run.rows) for run in runs[:-1])
    return Log(
        inputs=np.vstack([run.inputs for run in runs]),
        readings=np.vstack([run.readings for run in runs]),
        labels=runs[0].labels,
        stamps=samples * float(dt),
        rows=np.concatenate([run.rows for run in runs]),
        samples=samples,
        dt=dt,
        joins=tuple(joins),
        run_numbers=np.concatenate([run.run_numbers for run in runs]),
    )

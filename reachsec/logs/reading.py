"""Reading a plant's log from any kind of table.

`read_log` has `tables` find the column of each input and reading, `time_rules` choose the time and
put the rows in its order, and `time_stamps` give each row its sample. It returns a `Log`, which the
rest of this layer trusts.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import control
import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.logs.tables import read_table
from reachsec.logs.time_rules import rows_and_clock
from reachsec.logs.time_stamps import assign_samples

if TYPE_CHECKING:
    import pandas
    import polars

LogLike: TypeAlias = (
    "pandas.DataFrame | polars.DataFrame | Mapping[str, Any] | control.TimeResponseData"
)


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
    joins
        The positions, rising, of the rows that begin a separate run. The first row is not among
        them. The plant's state in such a row has nothing to do with the rows before it.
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
    plant_labels: Labels = (),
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
    plant_labels : tuple of str, optional
        Every label and alias of the plant, if there is one. No such column is taken for the time.
    """
    shared_labels = set(inputs) & set(outputs)
    if shared_labels:
        raise ModelError(f"log: {listing(sorted(shared_labels))} names both an input and an output")

    labels = inputs + outputs
    table = read_table(log, labels, aliases or {})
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
    return Log(input_values, readings, labels, stamps, rows, samples, dt)

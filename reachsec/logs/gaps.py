"""A log with a row for every sample: what is known of the rows and inputs that were lost."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.types import Array
from reachsec.logs.reading import Log, empty_rows

# After a longer pause the state counts as unknown, and so it does once its spread has grown this
# much.
LONGEST_GAP, LARGEST_GROWTH = 2000, 1e4


class Record(NamedTuple):
    """Inputs without gaps, the variances of those that were filled in, and the readings.

    `runs` are the stretches between long pauses, and `rows` says where the log's rows stand.
    """

    inputs: Array
    variances: Array | None
    readings: Array
    runs: list[slice]
    rows: Array | slice

    def head(self, count: int) -> "Record":
        """The first samples."""
        runs = [slice(run.start, min(run.stop, count)) for run in self.runs if run.start < count]
        variances = None if self.variances is None else self.variances[:count]
        return Record(self.inputs[:count], variances, self.readings[:count], runs, slice(0))


def recorded(log: Log, radius: float = 1.0) -> Record:
    """The record of a log, for a plant with a spectral `radius`."""
    longest = (
        min(LONGEST_GAP, np.log(LARGEST_GROWTH) / np.log(radius)) if radius > 1 else LONGEST_GAP
    )
    inputs = log.inputs if log.ranges is None else log.inputs.clip(*log.ranges.T)
    readings, breaks = log.readings, set[int]()
    rows: Array | slice = slice(None)
    if log.samples[-1] >= len(readings):
        intervals = np.diff(log.samples)
        pauses = intervals > longest + 1
        places = rows = np.r_[0, np.cumsum(np.where(pauses, 1, intervals))]
        sizes.within(
            places[-1], sizes.LOG_SAMPLES + len(places), "samples that a log lacks", "split it"
        )
        table = np.full((places[-1] + 1, len(log.labels)), np.nan)
        table[places] = np.hstack([inputs, readings])
        (inputs, readings), breaks = np.hsplit(table, [inputs.shape[1]]), {*places[1:][pauses]}
    if radius > 1:  # the estimate is lost, too, in rows that have no reading
        for start, stop in runs_of(empty_rows(readings)):
            breaks |= {start, stop} if stop - start > longest else set()
    variances = None
    if np.isnan(inputs).any():
        inputs, variances = np.transpose([_filled(column) for column in inputs.T], (1, 2, 0))
    edges = sorted({0, len(readings), *breaks})
    return Record(
        inputs, variances, readings, [*itertools.starmap(slice, itertools.pairwise(edges))], rows
    )


def runs_of(flags: Array) -> Array:
    """The start and the stop of each run of true values, as rows."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _filled(u: Array) -> tuple[Array, Array]:
    """An input with each gap at the mean of its neighbours, and the variance of that guess."""
    missing = np.isnan(u)
    starts, stops = runs_of(missing).T
    lengths, padded = stops - starts, np.r_[np.nan, u, np.nan]
    before, after = padded[starts], padded[stops + 1]
    # A step may have come anywhere in the gap, and its error then lasts.
    spreads = np.nan_to_num((after - before) ** 2 / 4, nan=float(np.nanvar(u))) * (lengths + 2) / 3
    # The rest of the log shows how far the input strays and comes back within such a time.
    halves = 2 ** np.ceil(np.log2((lengths + 1) / 2)).astype(int)
    for half in np.unique(halves):
        middle = u[half:-half]
        strays = (middle - u[: len(middle)]) * (middle - u[2 * half :])
        strays = strays[~np.isnan(strays)]
        chosen = halves == half
        spreads[chosen] += lengths[chosen] * (
            max(strays.mean(), 0) if strays.size else np.nanvar(u)
        )
    filled, variances = u.copy(), np.zeros(len(u))
    filled[missing] = np.repeat(np.nanmean([before, after], axis=0), lengths)
    variances[missing] = np.repeat(spreads, lengths)
    return filled, variances


def patterns(known: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of readings that some rows have, with those rows. Rows with none are left out."""
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"S{packed.shape[1]}")[:, 0]
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(keys[order][1:] != keys[order][:-1])):
        if rows.size and known[rows[0]].any():
            yield known[rows[0]], rows

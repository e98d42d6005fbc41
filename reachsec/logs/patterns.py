"""The patterns that flags make in a log: stretches of rows, and rows with the same readings."""

from collections.abc import Iterator

import numpy as np

from reachsec.base.types import Array


def true_stretches(flags: Array) -> Array:
    """Return the start and the stop of each stretch of true `flags`, as (stretches, 2).

    As in a slice, the stop is one past the last true flag.
    """
    changes = np.diff(flags, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def stretches_in_runs(flags: Array, runs: list[slice]) -> Array:
    """Return the `true_stretches` of some flags, cut so that each lies within one of the `runs`."""
    return np.vstack([run.start + true_stretches(flags[run]) for run in runs])


def gap_patterns(known: Array) -> Iterator[tuple[Array, Array]]:
    """Group the rows by which readings they have, so that each group can be handled at once.

    `known` says which readings are there, as (rows, m). Each item is one pattern of them, as (m,),
    and the numbers of the rows that have it. Rows without any reading are left out.
    """
    # The bits of a row make one key, and sorting keys is much quicker than comparing rows.
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    byte_count = packed.shape[1]
    if byte_count != 1:
        packed = packed.view(f"S{byte_count}")
    keys = packed[:, 0]

    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    group_starts = 1 + np.flatnonzero(keys[1:] != keys[:-1])
    for rows in np.split(order, group_starts):
        if rows.size and known[rows[0]].any():
            yield known[rows[0]], rows

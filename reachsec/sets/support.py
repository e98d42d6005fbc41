"""The support function: h(d) = sum over steps k and inputs of sqrt(d' A^k W A^k' d)."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from reachsec.base import limits
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import compressed, orbit
from reachsec.sets.frame import Frame

# The series ends when the bound on the rest is this small beside the sum.
TOLERANCE = 1e-7
# Entries of the block of directions and steps that one product advances: it stays in cache.
CHUNK_ENTRIES = 400_000
FIRST_CHUNK = 32
# Each stage of the series ends at least this many times later than the one before.
STAGE_GROWTH = 1.1
# A mode that has decayed by this much may be dropped.
DECAYED = 1e-11
# A Schur form costs about as much as advancing this many vectors per state.
SCHUR_COST = 16


class _Sum:
    """Sums sqrt(budget * energy) over blocks of steps, for each window of an input."""

    def __init__(self, budgets: Mapping[int, float], count: int) -> None:
        self._budgets = budgets
        self._closed = {window: np.zeros(count) for window in budgets}
        self._open = {window: np.zeros(count) for window in budgets}

    def add(self, energies: Array, first_step: int) -> None:
        """Take in the energies, as (step, direction), of the steps from `first_step` on."""
        for window in self._budgets:
            if window == 1:
                self._closed[1] += np.sqrt(energies).sum(0)
                continue
            offset = -first_step % window
            self._open[window] += energies[:offset].sum(0)
            if offset < len(energies):
                blocks = np.add.reduceat(energies, np.arange(offset, len(energies), window))
                self._closed[window] += np.sqrt(self._open[window]) + np.sqrt(blocks[:-1]).sum(0)
                self._open[window] = blocks[-1]

    def total(self) -> Array:
        """The least bound that any window gives, direction by direction."""
        totals = [
            np.sqrt(budget) * (self._closed[window] + np.sqrt(self._open[window]))
            for window, budget in self._budgets.items()
        ]
        return np.min(totals, axis=0)


def rounding(frame: Frame, Z: Array) -> Array:
    """What rounding in the frame and its powers can add along each column."""
    return np.sqrt(abs((Z * (frame.drift_shape @ Z)).sum(0)))


def series(frame: Frame, Z: Array, inputs: int, besides: Array) -> tuple[Array, Array, Array]:
    """Sum the series of the first `inputs` along each column, until the rest is small beside it.

    It returns stages: the step at which each ends, an upper bound on the sum by then, and one on
    the norm of what is left of the direction when it begins. The last stage never ends.

    It goes many steps at a time, in ever fewer states as the fast modes die out. The set lies in
    the unit ball, so whatever part of a direction is dropped, and whatever is left at the end,
    can add at most its norm.
    """
    count = Z.shape[1]
    A, readouts = frame.A.T, [factor.T for factor in frame.factors[:inputs]]
    sums = [_Sum(budgets, count) for budgets in frame.budgets[:inputs]]
    rest = np.linalg.norm(Z, axis=0)
    dropped, negligible = np.zeros(count), EPS * rest + TOLERANCE * besides
    done, next_try = 0, SCHUR_COST * len(A) // count
    chunk, power = _chunk(A, Z)
    totals: list[Array] = []
    ends, rests = [0], [rest]
    while True:
        length = chunk.shape[1] // count
        for readout, running in zip(readouts, sums, strict=True):
            effect = readout @ chunk
            running.add(np.einsum("ij,ij->j", effect, effect).reshape(length, count), done)
        done += length
        Z = A @ chunk[:, -count:]
        total = sum((running.total() for running in sums), np.zeros(count))
        rest, allowed = np.linalg.norm(Z, axis=0), TOLERANCE * total + negligible
        finished = (rest <= allowed).all()
        if finished or done >= STAGE_GROWTH * ends[-1]:
            ends.append(done)
            totals.append(total + dropped)
            rests.append(rest + dropped)
        if finished:
            return np.r_[ends[1:], np.inf], np.array([*totals, totals[-1] + rest]), np.array(rests)
        _check_length(frame, done, rest, allowed)
        if done >= next_try:
            next_try = 2 * done
            slow = _slow_subspace(frame, A, done)
            lost = np.linalg.norm(Z - slow @ (slow.T @ Z), axis=0)
            if slow.shape[1] < len(A) and (lost <= allowed / 8).all():
                dropped += lost
                A, Z = slow.T @ A @ slow, slow.T @ Z
                readouts = [compressed(slow.T @ readout.T).T for readout in readouts]
                chunk, power = _chunk(A, Z)
                continue
        chunk = power @ chunk
        if 2 * chunk.size <= CHUNK_ENTRIES and 4 * length <= done:
            chunk, power = np.hstack([chunk, power @ chunk]), power @ power


def _chunk(A: Array, Z: Array) -> tuple[Array, Array]:
    """The first steps from Z side by side, and the power of A that moves on to the next ones."""
    length = FIRST_CHUNK if Z.size * FIRST_CHUNK <= CHUNK_ENTRIES else 4
    return orbit(A, Z, length).reshape(len(A), -1), np.linalg.matrix_power(A, length)


def _slow_subspace(frame: Frame, A: Array, steps: int) -> Array:
    """An orthonormal basis of the modes alive after some steps, or of all if few have died."""
    radius = DECAYED ** (1 / steps)
    if 0 < np.sum(abs(frame.eigenvalues) > radius) <= 0.7 * len(A):
        try:
            _, U, alive = scipy.linalg.schur(A, sort=lambda x, y: x * x + y * y > radius**2)
        except np.linalg.LinAlgError:  # eigenvalues too close to the radius to be reordered
            alive = 0
        if alive:
            return U[:, :alive]
    return np.eye(len(A))


def _check_length(frame: Frame, done: int, rest: Array, allowed: Array) -> None:
    """Give up early on a series that would take too many steps."""
    if done < limits.SUPPORT_STEPS // 1000:
        return
    unfinished = rest > allowed
    decay = np.log((rest[unfinished] / np.maximum(allowed, TOLERANCE * rest)[unfinished]).max())
    needed = done + 2 * decay / (1 - frame.least_b)
    if needed > limits.SUPPORT_STEPS:
        raise SolverError(
            f"the support needs about {needed:.0e} steps, past the limit of "
            f"{limits.SUPPORT_STEPS:,}, as the spectral radius is {np.sqrt(frame.least_b):.12g}; "
            "use the support of an ellipsoid, or a longer sample time"
        )


def settling(frame: Frame, direction: Array, shortfall: float, most: int) -> int:
    """The steps needed to come within a share `shortfall` of the support, or else `most` + 1."""
    z, total = direction[:, None], 0.0
    terms: list[Array] = []
    negligible = EPS * np.linalg.norm(z)
    while z.any() and np.linalg.norm(z) > shortfall / 2 * total + negligible:
        if (done := sum(len(some) for some in terms)) > most:
            return most + 1
        length = max(FIRST_CHUNK, min(done, 8 * CHUNK_ENTRIES // frame.size))
        chunk = orbit(frame.A.T, z, length + 1)[..., 0]
        inputs = zip(frame.factors, frame.budgets, strict=True)
        reach = [np.sqrt(b[1]) * np.linalg.norm(f.T @ chunk[:, :-1], axis=0) for f, b in inputs]
        terms.append(np.sum(reach, axis=0))
        z, total = chunk[:, -1:], total + terms[-1].sum()
    sums = np.cumsum(np.concatenate([[0.0], *terms]))
    return max(1, int(np.searchsorted(sums, (1 - shortfall / 2) * total)))

"""The support function: h(d) = sum over steps k and inputs of sqrt(d' A^k W A^k' d).

See Le Guernic and Girard, Nonlinear Analysis: Hybrid Systems 4, 2010.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from reachsec.base import sizes
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import compressed, orbit
from reachsec.sets.contraction import Contraction
from reachsec.sets.inputs import Input

# The series ends when the bound on the rest is this small beside the sum.
SUM_TOLERANCE = 1e-7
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
    """Sums sqrt(budget * energy) over blocks of steps, for each window, or a polytope's support."""

    def __init__(self, one: Input, count: int) -> None:
        budgets = self._budgets = one.budgets
        self._corners = None
        if one.polytope is not None and one.polytope.is_steady and budgets[1]:
            self._corners = one.polytope.corners[0] / np.sqrt(budgets[1])
        self._closed = {window: np.zeros(count) for window in budgets}
        self._open = {window: np.zeros(count) for window in budgets}

    def add(self, effects: Array, first_step: int) -> None:
        """Take in the gains, as (entry, step, direction), of the steps from `first_step` on."""
        if self._corners is not None:
            self._closed[1] += np.tensordot(self._corners, effects, 1).max(0).sum(0)
            return
        energies = np.einsum("ijk,ijk->jk", effects, effects)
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


def drift_along(contraction: Contraction, Z: Array) -> Array:
    """What rounding in the contraction and its powers can add along each column."""
    return np.sqrt(abs((Z * (contraction.drift_shape @ Z)).sum(0)))


def partial_sums(
    contraction: Contraction, Z: Array, inputs: Sequence[Input], besides: Array
) -> tuple[Array, Array, Array]:
    """Sum the series of the bounded `inputs` along each column, until the rest is small beside it.

    It returns stages: the step at which each ends, an upper bound on the sum by then, and one on
    the norm of what is left of the direction when it begins. The last stage never ends.

    It goes many steps at a time, in ever fewer states as the fast modes die out. The set lies in
    the unit ball, so whatever part of a direction is dropped, and whatever is left at the end,
    can add at most its norm.
    """
    count = Z.shape[1]
    A, readouts = contraction.A.T, [factor.T for factor in contraction.factors[: len(inputs)]]
    sums = [_Sum(one, count) for one in inputs]
    rest = np.linalg.norm(Z, axis=0)
    dropped, negligible = np.zeros(count), EPS * rest + SUM_TOLERANCE * besides
    done, next_try = 0, SCHUR_COST * len(A) // count
    chunk, power = _chunk(A, Z)
    totals: list[Array] = []
    ends, rests = [0], [rest]
    while True:
        length = chunk.shape[1] // count
        for readout, running in zip(readouts, sums, strict=True):
            running.add((readout @ chunk).reshape(len(readout), length, count), done)
        done += length
        Z = A @ chunk[:, -count:]
        total = sum((running.total() for running in sums), np.zeros(count))
        rest, allowed = np.linalg.norm(Z, axis=0), SUM_TOLERANCE * total + negligible
        finished = (rest <= allowed).all()
        if finished or done >= STAGE_GROWTH * ends[-1]:
            ends.append(done)
            totals.append(total + dropped)
            rests.append(rest + dropped)
        if finished:
            return np.r_[ends[1:], np.inf], np.array([*totals, totals[-1] + rest]), np.array(rests)
        _check_length(contraction, done, rest, allowed)
        if done >= next_try:
            next_try = 2 * done
            slow = _slow_subspace(contraction, A, done)
            lost = np.linalg.norm(Z - slow @ (slow.T @ Z), axis=0)
            if slow.shape[1] < len(A) and (lost <= allowed / 8).all():
                dropped += lost
                A, Z = slow.T @ A @ slow, slow.T @ Z
                readouts = [
                    readout @ slow if one.polytope else compressed(slow.T @ readout.T).T
                    for readout, one in zip(readouts, inputs, strict=True)
                ]
                chunk, power = _chunk(A, Z)
                continue
        chunk = power @ chunk
        if 2 * chunk.size <= CHUNK_ENTRIES and 4 * length <= done:
            chunk, power = np.hstack([chunk, power @ chunk]), power @ power


def _chunk(A: Array, Z: Array) -> tuple[Array, Array]:
    """The first steps from Z side by side, and the power of A that moves on to the next ones."""
    length = FIRST_CHUNK if Z.size * FIRST_CHUNK <= CHUNK_ENTRIES else 4
    return orbit(A, Z, length).reshape(len(A), -1), np.linalg.matrix_power(A, length)


def _slow_subspace(contraction: Contraction, A: Array, steps: int) -> Array:
    """An orthonormal basis of the modes alive after some steps, or of all if few have died."""
    radius = DECAYED ** (1 / steps)
    if 0 < np.sum(abs(contraction.eigenvalues) > radius) <= 0.7 * len(A):
        try:
            _, U, alive = scipy.linalg.schur(A, sort=lambda x, y: x * x + y * y > radius**2)
        except np.linalg.LinAlgError:  # eigenvalues too close to the radius to be reordered
            alive = 0
        if alive:
            return U[:, :alive]
    return np.eye(len(A))


def _check_length(contraction: Contraction, done: int, rest: Array, allowed: Array) -> None:
    """Give up early on a series that would take too many steps."""
    if done < sizes.SUPPORT_STEPS // 1000:
        return
    unfinished = rest > allowed
    decay = np.log((rest[unfinished] / np.maximum(allowed, SUM_TOLERANCE * rest)[unfinished]).max())
    needed = done + 2 * decay / (1 - contraction.least_b)
    if needed > sizes.SUPPORT_STEPS:
        raise SolverError(
            f"the support needs about {needed:.0e} steps, past the limit of "
            f"{sizes.SUPPORT_STEPS:,}, as the spectral radius is "
            f"{np.sqrt(contraction.least_b):.12g}; "
            "use the support of an ellipsoid, or a longer sample time"
        )


def settling_steps(contraction: Contraction, direction: Array, shortfall: float, most: int) -> int:
    """The steps needed to come within a share `shortfall` of the support, or else `most` + 1."""
    z, total = direction[:, None], 0.0
    terms: list[Array] = []
    negligible = EPS * np.linalg.norm(z)
    while z.any() and np.linalg.norm(z) > shortfall / 2 * total + negligible:
        if (done := sum(len(some) for some in terms)) > most:
            return most + 1
        length = max(FIRST_CHUNK, min(done, 8 * CHUNK_ENTRIES // contraction.size))
        chunk = orbit(contraction.A.T, z, length + 1)[..., 0]
        inputs = zip(contraction.factors, contraction.budgets, strict=True)
        reach = [np.sqrt(b[1]) * np.linalg.norm(f.T @ chunk[:, :-1], axis=0) for f, b in inputs]
        terms.append(np.sum(reach, axis=0))
        z, total = chunk[:, -1:], total + terms[-1].sum()
    sums = np.cumsum(np.concatenate([[0.0], *terms]))
    return max(1, int(np.searchsorted(sums, (1 - shortfall / 2) * total)))

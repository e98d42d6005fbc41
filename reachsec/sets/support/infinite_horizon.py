"""Bounds for all time on the functionals of a stable system, by summing an infinite series.

The system is x⁺ = A x + B u. Let each input add a point of an ellipsoid {W^(1/2) v : |v| ≤ 1} to
the state. The *support* along a direction d, which is the largest d'x that can be reached, is then

    h(d) = Σ sqrt(d' A^k W A^k' d),    over the inputs and over all lags k ≥ 0.

See Le Guernic and Girard, Nonlinear Analysis: Hybrid Systems 4, 2010. An input whose energy has a
budget over windows of samples adds one such term for each window. One in a polytope that never
changes adds its best corner at each lag. The Gaussian noise adds the standard deviation of its
steady state times its *radius*, the number of deviations that the bound must cover. Anything else
that limits the inputs, such as a constraint, is left out, which can only raise the bound.

The series is summed in the system's `Contraction`: coordinates in which A shrinks every vector, and
the reachable set lies in the unit ball.

After k terms the *remainder* of the direction is A'^k d, and all the later terms together add at
most its norm. So the sum stops once that norm is small, and adds the norm to the bound.

The first state acts through the remainder too, and so counts for less as time goes on. That is why
the bound comes in *stages*: each holds over a stretch of samples, and the last holds for ever.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base import sizes
from reachsec.base.immutable import cached
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import compressed, orbit
from reachsec.sets.contraction import Contraction
from reachsec.sets.inputs import Input, norms
from reachsec.sets.system import DrivenSystem, Intervals


class Stages(NamedTuple):
    """Upper bounds on one functional over all time.

    Attributes
    ----------
    ends
        The last sample of each stage, as (stage,). The last end is inf.
    bounds
        A bound that holds from the previous stage's end to this one's, as (stage,). The last is
        nearly the functional's limit.
    """

    ends: Array
    bounds: Array


# A series ends when the bound on its later terms is at most this share of its sum.
SUM_TOLERANCE = 1e-7
# The series of about this many functionals are summed together.
FUNCTIONALS_AT_ONCE = 512


def bounds_for_all_time(
    system: DrivenSystem,
    functionals: Array,
    bounded: Array | float = 0.0,
    variance: Array | float = 0.0,
) -> list[Stages]:
    """Return the stages of each functional of a stable system.

    It raises SolverError if the system is too close to instability for the series to be summed.

    Parameters
    ----------
    system, functionals
        The functionals are rows of weights on the system's stacked (x, u), as (functional, n + m).
    bounded, variance
        Each functional is bounded together with a further term of at most `bounded`, and an
        independent Gaussian one of this `variance`. Each is one number, or has one for each row.
    """
    n = len(system.A)
    count = len(functionals)

    # The inputs of the sample itself act directly, and not through the state.
    direct_gains = functionals[:, n:]
    bounded_part = bounded + system.intervals.supports(direct_gains[:, system.intervals.entries])
    for bounded_input, span in system.other_blocks.values():
        if bounded_input.polytope is None:
            bounded_part += bounded_input.radius * norms(direct_gains[:, span])
        else:
            bounded_part += bounded_input.polytope.supports(direct_gains[:, span])
    variances = variance + norms(direct_gains[:, system.noise_columns]) ** 2

    margin_for_rounding = 1 + SUM_TOLERANCE / 100
    stages = []
    for batch in np.array_split(np.arange(count), 1 + count // FUNCTIONALS_AT_ONCE):
        state_rows = functionals[batch, :n]
        ends, bounds = _bounds_by_stage(system, state_rows, bounded_part[batch], variances[batch])
        for functional_bounds in bounds.T:
            stages.append(Stages(ends, functional_bounds * margin_for_rounding))
    return stages


def _bounds_by_stage(
    system: DrivenSystem, rows: Array, bounded: Array, variance: Array
) -> tuple[Array, Array]:
    """Return the stages' ends, and the bounds as (stage, row), for rows on the state alone."""
    contraction = system.contraction
    radius = system.noise_radius
    if contraction.size == 0 or rows.size == 0:
        bounds = bounded + radius * np.sqrt(variance)
        return np.array([np.inf]), bounds[None]

    # Each row is scaled to a largest entry of 1, so that no square overflows or underflows.
    rows = rows[:, contraction.live]
    row_scales = np.maximum(abs(rows).max(1), np.finfo(float).tiny)
    rows = rows / row_scales[:, None]
    Z = (rows @ contraction.basis).T
    change_of_basis_error = EPS * abs(rows) @ norms(contraction.basis)
    rounding = drift_along(contraction, Z) + change_of_basis_error

    steady = _steady_state(system)
    steady_variance = _variance_along(steady.covariance, Z)
    series = _Series(system, Z, radius * np.sqrt(steady_variance))
    ends, sums, remainders = series.summed()

    # The first state still counts through what is left of the direction when a stage begins.
    state_variance = steady_variance + steady.start_excess * remainders**2
    deviation = np.sqrt(variance + row_scales**2 * state_variance)
    state_support = sums + rounding + steady.memory_size * remainders
    return ends, bounded + row_scales * state_support + radius * deviation


def drift_along(contraction: Contraction, Z: Array) -> Array:
    """Return what rounding in the contraction and its powers can add along each column of Z.

    Z holds directions in the contraction's coordinates, as (state, direction).
    """
    squares = (Z * (contraction.drift_shape @ Z)).sum(0)
    return np.sqrt(abs(squares))


class _SteadyState(NamedTuple):
    """The Gaussian noise's steady state and the first state's size, in the contraction.

    Attributes
    ----------
    covariance
        The steady covariance X, or None without noise.
    start_excess
        A number e ≥ 0 for which the first state's covariance is at most X + e I. The variance along
        z at sample k is then at most z' X z + e |A'^k z|².
    memory_size
        A bound on the norm of the part of the first state that is the memory.
    """

    covariance: Array | None
    start_excess: float
    memory_size: float


@cached
def _steady_state(system: DrivenSystem) -> _SteadyState:
    """Return the steady state of a stable system."""
    # The contraction's factors are those of the blocks of u, of any past, and of the starts. The
    # last block and the last start are the Gaussian ones, if there is noise.
    contraction = system.contraction
    block_count = len(system.factors)
    first_memory = block_count if system.past is None else block_count + 1
    memory_factors = contraction.factors[first_memory : first_memory + len(system.memory)]
    memory_size = sum(float(np.linalg.norm(factor, 2)) for factor in memory_factors)
    if system.noise_radius == 0:
        return _SteadyState(None, 0.0, memory_size)

    noise = contraction.factors[block_count - 1]
    start = contraction.factors[-1] / system.noise_radius
    covariance = Doubling(contraction.A).solve(noise @ noise.T)
    largest_excess = np.linalg.eigvalsh(start @ start.T - covariance)[-1]
    return _SteadyState(covariance, max(0.0, largest_excess), memory_size)


# Rounding in a Gramian of a contraction, per state and relative to its entries, is below this.
GRAMIAN_ROUNDING = 16 * EPS


def _variance_along(covariance: Array | None, Z: Array) -> Array:
    """Return z' X z for each column z, rounded up. A covariance X of None stands for zero."""
    if covariance is None:
        return np.zeros(Z.shape[1])
    variances = abs((Z * (covariance @ Z)).sum(0))
    deviations = np.sqrt(abs(covariance.diagonal()))
    return variances + GRAMIAN_ROUNDING * len(covariance) * (deviations @ abs(Z)) ** 2


class _InputSum:
    """The running sum of one input's terms of the series, for several directions.

    The *gain* at a lag is what a unit of the input then adds along a direction. For each of the
    input's windows, the lags are cut into blocks of that length, and each block adds
    sqrt(budget Σ |gain|²). Every window gives a bound, and the least counts. For a steady polytope,
    each lag adds the most that any corner gives.
    """

    def __init__(self, bounded_input: Input, direction_count: int) -> None:
        self.is_round = bounded_input.polytope is None
        self._budgets = bounded_input.budgets
        # The corners are divided by the radius, since `total` multiplies every sum by it.
        self._unit_corners = None
        polytope = bounded_input.polytope
        if polytope is not None and polytope.is_steady and bounded_input.radius != 0:
            self._unit_corners = polytope.corners[0] / bounded_input.radius
        # By window: the sum over the blocks that are complete, and Σ |gain|² in the last block.
        self._complete_sums = {window: np.zeros(direction_count) for window in self._budgets}
        self._last_energies = {window: np.zeros(direction_count) for window in self._budgets}

    def add(self, gains: Array, first_lag: int) -> Array | float:
        """Take in the gains, as (entry, lag, direction), of the lags from `first_lag` on.

        It returns what each of those lags has added to the `total` at least, as (lag, direction).
        """
        if self._unit_corners is not None:
            unit_terms = np.tensordot(self._unit_corners, gains, 1).max(0)
        else:
            energies = np.einsum("ijk,ijk->jk", gains, gains)
            unit_terms = np.sqrt(energies)
            for window in self._budgets.keys() - {1}:
                self._add_in_blocks(energies, first_lag, window)
        self._complete_sums[1] += unit_terms.sum(0)
        # A set with memory may have spent its budget on the earlier lags.
        return np.sqrt(self._budgets[1]) * unit_terms if len(self._budgets) == 1 else 0.0

    def _add_in_blocks(self, energies: Array, first_lag: int, window: int) -> None:
        """Fill up the last block of one window with the energies, and then begin new blocks."""
        missing_lags = -first_lag % window
        self._last_energies[window] += energies[:missing_lags].sum(0)
        if missing_lags >= len(energies):
            return
        block_starts = np.arange(missing_lags, len(energies), window)
        block_energies = np.add.reduceat(energies, block_starts)
        filled_block = np.sqrt(self._last_energies[window])
        self._complete_sums[window] += filled_block + np.sqrt(block_energies[:-1]).sum(0)
        self._last_energies[window] = block_energies[-1]

    def total(self) -> Array:
        """Return the least bound that any window gives on the terms so far, as (direction,)."""
        totals = []
        for window, budget in self._budgets.items():
            unit_sum = self._complete_sums[window] + np.sqrt(self._last_energies[window])
            totals.append(np.sqrt(budget) * unit_sum)
        return np.min(totals, axis=0)


class _IntervalSum:
    """The same for all the inputs that are one number in an interval, side by side."""

    is_round = False

    def __init__(self, intervals: Intervals, direction_count: int) -> None:
        self._intervals = intervals
        self._total = np.zeros(direction_count)

    def add(self, gains: Array, first_lag: int) -> Array:
        """Take in the gains, as (input, lag, direction), and return what each lag adds."""
        terms = self._intervals.supports(gains.reshape(len(gains), -1).T).reshape(gains.shape[1:])
        self._total += terms.sum(0)
        return terms

    def total(self) -> Array:
        """Return the sum of the terms so far, as (direction,)."""
        return self._total


# One product advances a chunk of at most about this many entries, which stays in the cache.
CHUNK_ENTRIES = 400_000
# The first chunk has this many lags if they fit, and else the smaller number.
FIRST_CHUNK = 32
SHORTEST_CHUNK = 4


class _Series:
    """The series of the bounded inputs along some directions, summed many lags at a time.

    A *chunk* holds the remainders of several lags side by side, as (state, lag × direction). One
    product with a power of A moves it on. As fast modes die out they are dropped, which leaves ever
    fewer states. The set lies in the unit ball, so a dropped part can add at most its norm.

    Parameters
    ----------
    system
        The system. If it has a past, the sums hold what is left of that too.
    Z
        The directions in the contraction's coordinates, as (state, direction).
    gaussian_part
        What the noise adds along each direction. The tolerance is relative to that too.
    """

    def __init__(self, system: DrivenSystem, Z: Array, gaussian_part: Array) -> None:
        contraction = system.contraction
        self._contraction = contraction
        self._direction_count = Z.shape[1]
        self._sums: list[_InputSum | _IntervalSum] = []
        factors = []
        for index, (bounded_input, _) in system.other_blocks.items():
            self._sums.append(_InputSum(bounded_input, self._direction_count))
            factors.append(contraction.factors[index])
        if system.intervals.indices:
            self._sums.append(_IntervalSum(system.intervals, self._direction_count))
            factors.append(np.hstack([contraction.factors[i] for i in system.intervals.indices]))
        self._lags_done = 0
        self._first_norms = np.linalg.norm(Z, axis=0)
        self._negligible = EPS * self._first_norms + SUM_TOLERANCE * gaussian_part
        self._dropped_norms = np.zeros(self._direction_count)

        # These are written in the states that have not been dropped.
        self._step = contraction.A.T
        self._remainder = Z
        self._gain_maps = [factor.T for factor in factors]
        self._past_map = None
        if system.past is not None:
            self._past_map = contraction.factors[len(system.factors)].T
        self._start_chunks()

    # Each stage ends at least this many times later than the one before.
    STAGE_GROWTH = 1.1
    # The Schur form that drops modes costs about as much as advancing this many vectors per state.
    SCHUR_COST = 16

    def summed(self) -> tuple[Array, Array, Array]:
        """Sum until every remainder is small, and return the stages.

        The results are the sample at which each stage ends, as (stage,), a bound on the sum by
        then, and one on the remainder's norm when the stage begins, both as (stage, direction). The
        last stage never ends.
        """
        ends = []
        sums = []
        remainders = [self._first_norms]
        last_end = 0
        next_reduction = self.SCHUR_COST * len(self._step) // self._direction_count
        highest = np.zeros(self._direction_count)
        while True:
            total, with_past = self._add_chunk()
            highest = np.maximum(highest, with_past + self._dropped_norms)
            remainder_norms = np.linalg.norm(self._remainder, axis=0)
            tolerances = SUM_TOLERANCE * total + self._negligible
            is_finished = (remainder_norms <= tolerances).all()

            if is_finished or self._lags_done >= self.STAGE_GROWTH * last_end:
                last_end = self._lags_done
                ends.append(last_end)
                sums.append(highest)
                remainders.append(remainder_norms + self._dropped_norms)
                highest = np.zeros(self._direction_count)
            if is_finished:
                ends_for_ever = np.array([*ends, np.inf])
                # The unit ball holds the past too.
                sums.append(total + self._dropped_norms + remainder_norms)
                return ends_for_ever, np.array(sums), np.array(remainders)

            self._refuse_if_too_long(remainder_norms, tolerances)
            if self._lags_done >= next_reduction:
                next_reduction = 2 * self._lags_done
                if self._drop_decayed_modes(tolerances):
                    self._start_chunks()
                    continue
            self._advance_chunk()

    @property
    def _chunk_length(self) -> int:
        """The number of lags in the chunk."""
        return self._chunk.shape[1] // self._direction_count

    def _start_chunks(self) -> None:
        """Make a short chunk that begins at the remainder, and the power that moves it on."""
        fits = self._remainder.size * FIRST_CHUNK <= CHUNK_ENTRIES
        length = FIRST_CHUNK if fits else SHORTEST_CHUNK
        self._chunk = orbit(self._step, self._remainder, length).reshape(len(self._step), -1)
        self._chunk_step = np.linalg.matrix_power(self._step, length)

    def _add_chunk(self) -> tuple[Array, Array]:
        """Add the chunk's terms, and move the remainder past it.

        It returns the sums so far, and the most that a sum and the past give at any sample of the
        chunk, both as (direction,).
        """
        length = self._chunk_length
        total = np.zeros(self._direction_count)
        terms = np.zeros((length, self._direction_count))
        for gain_map, input_sum in zip(self._gain_maps, self._sums, strict=True):
            shape = (len(gain_map), length, self._direction_count)
            terms += input_sum.add((gain_map @ self._chunk).reshape(shape), self._lags_done)
            total += input_sum.total()
        self._lags_done += length
        self._remainder = self._step @ self._chunk[:, -self._direction_count :]
        if self._past_map is None:
            return total, total

        # At each sample the past acts through that lag's remainder, and the terms from that lag on
        # are still to come. The sample after the chunk has the new remainder.
        remainders = np.hstack([self._chunk, self._remainder])
        from_past = norms((self._past_map @ remainders).T).reshape(length + 1, -1)
        from_past[:-1] -= np.cumsum(terms[::-1], axis=0)[::-1]
        return total, total + from_past.max(axis=0)

    def _advance_chunk(self) -> None:
        """Move the chunk on, and double it if it is small and the series has proved long."""
        self._chunk = self._chunk_step @ self._chunk
        if 2 * self._chunk.size <= CHUNK_ENTRIES and 4 * self._chunk_length <= self._lags_done:
            self._chunk = np.hstack([self._chunk, self._chunk_step @ self._chunk])
            self._chunk_step = self._chunk_step @ self._chunk_step

    def _drop_decayed_modes(self, tolerances: Array) -> bool:
        """Keep only the slow modes, if that loses little of any remainder, and say if it did so."""
        basis = self._slow_subspace()
        if basis is None:
            return False
        slow_remainder = basis.T @ self._remainder
        lost_norms = np.linalg.norm(self._remainder - basis @ slow_remainder, axis=0)
        # Modes may be dropped several times, so each time gets only a part of the tolerance.
        if not (lost_norms <= tolerances / 8).all():
            return False

        self._dropped_norms += lost_norms
        self._step = basis.T @ self._step @ basis
        self._remainder = slow_remainder
        if self._past_map is not None:
            self._past_map = self._past_map @ basis
        for index, input_sum in enumerate(self._sums):
            gain_map = self._gain_maps[index]
            if input_sum.is_round:
                # Only the gain's length matters, so the map needs no more rows than columns.
                self._gain_maps[index] = compressed(basis.T @ gain_map.T).T
            else:
                self._gain_maps[index] = gain_map @ basis
        return True

    # A mode that has decayed by this factor may be dropped,
    DECAYED = 1e-11
    # but that is worth a Schur form only if at most this share of the states is left.
    WORTHWHILE_SHARE = 0.7

    def _slow_subspace(self) -> Array | None:
        """Return an orthonormal basis of the modes not yet decayed, or None if too few have."""
        state_count = len(self._step)
        radius = self.DECAYED ** (1 / self._lags_done)
        slow_count = np.count_nonzero(abs(self._contraction.eigenvalues) > radius)
        if not 0 < slow_count <= self.WORTHWHILE_SHARE * state_count:
            return None

        def is_slow(real: float, imaginary: float) -> bool:
            return real * real + imaginary * imaginary > radius**2

        try:
            _, vectors, kept_count = scipy.linalg.schur(self._step, sort=is_slow)
        except np.linalg.LinAlgError:  # eigenvalues too close to the radius to be reordered
            return None
        if not 0 < kept_count < state_count:
            return None
        return vectors[:, :kept_count]

    def _refuse_if_too_long(self, remainder_norms: Array, tolerances: Array) -> None:
        """Raise SolverError early if, at the slowest mode's rate, the series would be too long."""
        # The estimate is trusted only once the fast modes have had time to die out.
        if self._lags_done < sizes.SUPPORT_STEPS // 1000:
            return
        is_unfinished = remainder_norms > tolerances
        targets = np.maximum(tolerances, SUM_TOLERANCE * remainder_norms)
        log_decay = np.log((remainder_norms[is_unfinished] / targets[is_unfinished]).max())
        # This is the squared spectral radius, so a lag takes about (1 - least_b) / 2 off the log.
        least_b = self._contraction.least_b
        needed = self._lags_done + 2 * log_decay / (1 - least_b)
        if needed > sizes.SUPPORT_STEPS:
            raise SolverError(
                f"the support needs about {needed:.0e} steps, past the limit of "
                f"{sizes.SUPPORT_STEPS:,}, as the spectral radius is {np.sqrt(least_b):.12g}; "
                "use the support of an ellipsoid, or a longer sample time"
            )


def settling_steps(contraction: Contraction, direction: Array, shortfall: float, most: int) -> int:
    """Return the number of terms that bring the series within a share `shortfall` of its sum.

    The direction is a vector in the contraction's coordinates. Every input counts as a ball here,
    since the result only chooses a length. If the remainder is still large after `most` terms, the
    search may stop there and return ``most + 1``.
    """
    remainder = direction[:, None]
    negligible = EPS * np.linalg.norm(remainder)
    term_chunks = [np.zeros(1)]
    term_count = 0
    total = 0.0
    # Half of the shortfall goes to the terms that are never computed, and half to those cut off.
    while remainder.any() and np.linalg.norm(remainder) > shortfall / 2 * total + negligible:
        if term_count > most:
            return most + 1
        length = max(FIRST_CHUNK, min(term_count, 8 * CHUNK_ENTRIES // contraction.size))
        chunk = orbit(contraction.A.T, remainder, length + 1)[..., 0]
        terms = np.zeros(length)
        for factor, budgets in zip(contraction.factors, contraction.budgets, strict=True):
            terms += np.sqrt(budgets[1]) * np.linalg.norm(factor.T @ chunk[:, :-1], axis=0)
        term_chunks.append(terms)
        term_count += length
        total += terms.sum()
        remainder = chunk[:, -1:]
    partial_sums = np.cumsum(np.concatenate(term_chunks))
    needed = np.searchsorted(partial_sums, (1 - shortfall / 2) * total)
    return max(1, int(needed))

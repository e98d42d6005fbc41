"""Ellipsoids around what a system, stable or not, reaches from rest within some steps.

The set is the Minkowski sum of finitely many *terms* ``T = A^k W A^k'``, where W is the shape of an
input and k is its age. So ``sum(T / w)`` holds it, for any positive *weights* w that sum to 1.

The methods that stem from the invariance LMI give each input's terms geometric weights,
``w ∝ b^k``. The sum is finite, so this *rate* b may be above 1. The Minkowski method frees the
weights of short *blocks* of terms, and is geometric only within each block.

An input that has a budget for a *window* of several steps is taken a window at a time. Its
*stride* is then that window, and otherwise it is 1.

An unstable system has no contraction, so all is computed in the system's own coordinates. Each
product therefore adds an allowance for its rounding to the diagonal, relative to the entries there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import orbit
from reachsec.sets.contraction import SHAPE_MARGIN, THICKNESS, log_det_and_inverse
from reachsec.sets.ellipsoids.minkowski import OuterEllipsoid, least_weighted_sum
from reachsec.sets.ellipsoids.weights import FUTILE_WINDOWS
from reachsec.sets.system import DrivenSystem


class GeometricSeries(NamedTuple):
    """One input's terms under geometric weights, for a stride s.

    The outer ellipsoid of `count` terms is ``weight_sum * finite_gramian(A, W, count)``.

    Attributes
    ----------
    A : ndarray, shape (n, n)
        The dynamics over one stride, divided by ``sqrt(b^s)``.
    weight_sum : float
        The sum of ``b^(k s)`` over the terms, which scales their weights to a sum of 1.
    """

    A: Array
    weight_sum: float


class BestRate(NamedTuple):
    """The logarithm of the best rate b, and the log determinant of the ellipsoid at that rate."""

    log_b: float
    log_det: float


# Blocks double in length after this many, or after fewer if they would not fit in memory.
BLOCKS_PER_DOUBLING = 64

# All blocks together may hold about this many numbers, which is 160 MB.
STORED_ENTRIES = 20_000_000

# The search keeps |log b| below this. By then a single term has nearly all of the weight.
LARGEST_LOG_RATE = 30.0


class FiniteSum:
    """The terms of the first `steps` steps, with each input taken `window` steps at a time.

    Only the bounded inputs count. A shape that overflows is returned with entries that are not
    finite, and `outer_ellipsoid` refuses it.

    Attributes
    ----------
    system : DrivenSystem
        The system on its n live states.
    output : ndarray, shape (outputs, n)
        The map from those states to the output.
    strides : list of int
        The stride of each input.
    spans : list of int
        The number of steps in one term of each input: its stride, or the horizon if that is less.
    factors : list of ndarray
        For each input, a factor with n rows of the ellipsoid that it adds in that span.
    """

    def __init__(self, system: DrivenSystem, steps: int, window: int = 1) -> None:
        system = system.restricted(system.live)
        n = len(system.A)
        self.system = system
        self.window = window
        self.output = np.eye(n) if system.output is None else system.output
        self._steps = steps
        self._rounding = THICKNESS * n

        self.strides: list[int] = []
        self.spans: list[int] = []
        self.factors: list[Array] = []
        with np.errstate(all="ignore"):
            for bounded_input in system.inputs.values():
                stride = window if window in bounded_input.budgets else 1
                span = min(stride, steps)
                columns = orbit(system.A, bounded_input.factor, span).reshape(n, -1)
                self.strides.append(stride)
                self.spans.append(span)
                self.factors.append(columns * np.sqrt(bounded_input.budgets[stride]))
            self._powers = {
                stride: np.linalg.matrix_power(system.A, stride) for stride in set(self.strides)
            }

    def term_count(self, index: int) -> int:
        """Return the number of strides that one input needs to cover the horizon."""
        return -(-self._steps // self.strides[index])  # a division that rounds up

    def geometric_series(self, index: int, log_b: float, count: int) -> GeometricSeries:
        """Return the first `count` terms of one input, under geometric weights of rate b."""
        stride = self.strides[index]
        log_rate = stride * log_b
        weight_sum = float(count)
        if log_rate != 0:
            weight_sum = np.expm1(count * log_rate) / np.expm1(log_rate)
        return GeometricSeries(self._powers[stride] * np.exp(-log_rate / 2), weight_sum)

    def _geometric_shape(self, index: int, log_b: float, count: int) -> Array:
        """Return an (n, n) shape that holds the first `count` terms of one input."""
        series = self.geometric_series(index, log_b, count)
        factor = self.factors[index]
        gramian = finite_gramian(series.A, factor @ factor.T, count, self._rounding)
        return series.weight_sum * gramian

    def _output_shape(self, X: Array) -> Array:
        """Return a shape of the state as one of the output, grown to cover the rounding."""
        sizes = abs(X.diagonal())
        if self.system.output is not None:
            X = self.output @ X @ self.output.T
            sizes = np.square(self.output) @ sizes
        return X + np.diag(self._rounding * sizes)

    def terms(self, log_b: float) -> list[Array]:
        """Return one shape of the output for each input, with geometric weights within it.

        The Minkowski sum of these ellipsoids holds the set.
        """
        shapes = []
        with np.errstate(all="ignore"):
            for index in range(len(self.factors)):
                count = self.term_count(index)
                shapes.append(self._output_shape(self._geometric_shape(index, log_b, count)))
        return shapes

    def block_terms(self, log_b: float) -> list[Array]:
        """Return shapes of the output for short blocks of steps, which lengthen with their age.

        The Minkowski sum of these ellipsoids holds the set too, and more tightly than `terms`.
        """
        shapes_per_input = STORED_ENTRIES / (len(self.factors) * len(self.output) ** 2)
        doublings = math.log2(self._steps + 1)
        blocks_per_doubling = int(np.clip(shapes_per_input / doublings, 1, BLOCKS_PER_DOUBLING))
        shapes: list[Array] = []
        with np.errstate(all="ignore"):
            for index in range(len(self.factors)):
                shapes.extend(self._blocks(index, log_b, blocks_per_doubling))
        return shapes

    def _blocks(self, index: int, log_b: float, blocks_per_doubling: int) -> Iterator[Array]:
        """Yield the output's shape for each block of one input's terms, youngest first."""
        step = self._powers[self.strides[index]]
        count = self.term_count(index)
        age = 0  # in strides
        transition = np.eye(len(step))  # step^age
        length = 1
        while age < count:
            length = min(length, count - age)
            # Every block of this length is the youngest one, moved on by the transition.
            X = self._geometric_shape(index, log_b, length)
            block_step = np.linalg.matrix_power(step, length)
            for _ in range(min(blocks_per_doubling, (count - age) // length)):
                # The error of a power grows with its exponent.
                sizes = np.square(transition) @ X.diagonal()
                allowance = np.diag((self._rounding + 8 * EPS * age) * sizes)
                yield self._output_shape(transition @ X @ transition.T + allowance)
                transition = block_step @ transition
                age += length
            length *= 2

    def gaussian_covariance(self) -> Array:
        """Return the covariance of the output that the Gaussian noise causes by the last step."""
        assert self.system.gaussian is not None
        noise = self.system.gaussian.noise
        with np.errstate(all="ignore"):
            covariance = finite_gramian(self.system.A, noise @ noise.T, self._steps, self._rounding)
            return self._output_shape(covariance)

    def best_rate(self, near: float | None = None, tolerance: float = 1e-4) -> BestRate:
        """Return the log b whose `terms` have the least outer ellipsoid, and its log determinant.

        The log determinant is convex in log b. Brent's method searches the *position*
        ``asinh(steps log b)``, which is fine near b = 1 and coarse far from it, to about
        `tolerance`. It starts from the log b `near` if that is given. SolverError is raised if the
        terms overflow at the start.
        """
        first_log_b = near
        if first_log_b is None:
            # Terms shrink or grow like the spectral radius, and the best weights with them.
            first_log_b = math.log(max(self.system.least_b, 0.01)) / 2
        total_trace = sum(shape.trace() for shape in self.terms(first_log_b))
        if not np.isfinite(total_trace):
            raise _overflow()
        start = float(np.arcsinh(self._steps * first_log_b))

        # SciPy's tolerance is relative to its variable. That is shifted to start at this value,
        # far from zero, so that the tolerance is in effect an absolute one.
        shift = 50
        result = scipy.optimize.minimize_scalar(
            lambda shifted: self._log_det_at(shifted - shift + start, start),
            bracket=(shift, shift + 0.1),
            options={"xtol": tolerance / shift},
        )
        return BestRate(float(self._log_b_at(result.x - shift + start)), float(result.fun))

    def _log_b_at(self, position: float) -> float:
        return np.sinh(np.clip(position, -40, 40)) / self._steps  # clipped against overflow

    def _log_det_at(self, position: float, start: float) -> float:
        """Return the log determinant, or where there is none a penalty that slopes to `start`."""
        log_b = self._log_b_at(position)
        penalty = 1e300 * (1 + min(abs(position - start), 1))
        if not abs(log_b) <= LARGEST_LOG_RATE:
            return penalty
        try:
            return outer_ellipsoid(self.terms(log_b)).log_det
        except SolverError:
            return penalty


def best_sum(system: DrivenSystem, steps: int, b: float | None = None) -> tuple[FiniteSum, float]:
    """Return the sum of the window that gives the least volume, and the logarithm of its rate.

    The rate is held at `b` if that is given, and is searched for otherwise.
    """
    # A window of twice the horizon or more is not worth trying.
    windows = [window for window in system.windows if window < 2 * steps or window == 1]
    sums = []
    rates: list[BestRate] = []
    best = 0
    for index, window in enumerate(windows):
        finite_sum = FiniteSum(system, steps, window)
        if b is None:
            previous_log_b = rates[-1].log_b if rates else None
            rate = finite_sum.best_rate(previous_log_b)
        else:
            log_b = math.log(b)
            rate = BestRate(log_b, outer_ellipsoid(finite_sum.terms(log_b)).log_det)
        sums.append(finite_sum)
        rates.append(rate)

        if rate.log_det < rates[best].log_det:
            best = index
        if index - best >= FUTILE_WINDOWS:
            break
    return sums[best], rates[best].log_b


# The weights are settled when the log of the mean radius falls by less than this.
TOLERANCE = 1e-9


def outer_ellipsoid(terms: list[Array], tolerance: float = TOLERANCE) -> OuterEllipsoid:
    """Return the least ellipsoid ``sum(T / w)`` around a Minkowski sum, rounded outwards.

    The terms T are square shapes of one size, in any units. Any weights give a bound, so the
    search stops as soon as the log of the mean radius falls by less than `tolerance`. A coordinate
    that no term moves stays zero in the shape and in its inverse, and is left out of the log
    determinant. SolverError is raised if the shape overflows, or is lost in rounding.
    """
    stack = np.array(terms)
    with np.errstate(over="ignore"):
        squared_extents = abs(stack.diagonal(axis1=1, axis2=2)).sum(axis=0)
    if not (np.isfinite(stack).all() and np.isfinite(squared_extents).all()):
        raise _overflow()
    moving = np.flatnonzero(squared_extents)
    shape = np.zeros(stack.shape[1:])
    inverse = np.zeros(stack.shape[1:])
    if moving.size == 0:
        return OuterEllipsoid(shape, 0.0, inverse, np.ones(len(stack)) / len(stack))

    # Each coordinate is measured against its own extent, so that the user's units do not matter.
    extents = np.sqrt(squared_extents[moving])
    units = np.outer(extents, extents)
    rows, columns = np.triu_indices(len(moving))
    packed_terms = stack[:, moving[rows], moving[columns]] / units[rows, columns]
    try:
        scaled = least_weighted_sum([packed_terms], log_det_and_inverse, tolerance)
    except np.linalg.LinAlgError:
        raise SolverError("no bound could be verified: its shape is lost in rounding") from None

    moving_block = np.ix_(moving, moving)
    with np.errstate(over="ignore"):
        shape[moving_block] = SHAPE_MARGIN * scaled.shape * units
        inverse[moving_block] = scaled.inverse / units
    if not np.isfinite(shape).all():
        raise _overflow()
    log_det_of_units = float(np.log(squared_extents[moving]).sum())
    return OuterEllipsoid(shape, scaled.log_det + log_det_of_units, inverse, scaled.weights)


def _overflow() -> SolverError:
    """Return the error for a bound that is too large to represent."""
    return SolverError(
        "the bound overflows double precision within the horizon, as the attacked dynamics are "
        "unstable; pass a shorter horizon"
    )

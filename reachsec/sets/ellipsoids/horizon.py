"""Ellipsoids around what a system, stable or not, reaches within some steps.

The set is the Minkowski sum of the terms T = A^k W A^k', so sum(T / w) holds it for any weights
that sum to 1. The LMI's weights are geometric in k, with a rate b that may now be above 1.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import orbit
from reachsec.sets.contraction import SHAPE_MARGIN, THICKNESS, log_det_and_inverse
from reachsec.sets.ellipsoids.minkowski import OuterEllipsoid, least_sum
from reachsec.sets.ellipsoids.weights import FUTILE_WINDOWS
from reachsec.sets.system import DrivenSystem

LARGEST_LOG_RATE = 30.0
# The weights are settled when the log of the mean radius falls by less than this.
TOLERANCE = 1e-9
# Minkowski terms share weights in blocks whose length doubles after this many, if they fit.
BLOCKS_PER_DOUBLING, STORED_ENTRIES = 64, 20_000_000
OVERFLOW = (
    "the bound overflows double precision within the horizon, as the attacked dynamics are "
    "unstable; pass a shorter horizon"
)


class FiniteSum:
    """The terms of the first `steps` steps, with each input taken `window` steps at a time."""

    def __init__(self, system: DrivenSystem, steps: int, window: int = 1) -> None:
        self.system = system = system.restricted(system.live)
        self.window, self._steps, n = window, steps, len(system.A)
        self.output = np.eye(n) if system.output is None else system.output
        self._rounding = THICKNESS * n
        self.strides = [window if window in one.budgets else 1 for one in system.inputs.values()]
        self.spans = [min(stride, steps) for stride in self.strides]
        with np.errstate(all="ignore"):
            self.factors = [
                orbit(system.A, one.factor, min(s, steps)).reshape(n, -1) * np.sqrt(one.budgets[s])
                for one, s in zip(system.inputs.values(), self.strides, strict=True)
            ]
            self._powers = {s: np.linalg.matrix_power(system.A, s) for s in set(self.strides)}

    def series(
        self, index: int, log_b: float, count: int | None = None
    ) -> tuple[Array, int, float]:
        """An input's scaled dynamics, its number of terms, and the sum of their weights."""
        stride = self.strides[index]
        count, rate = count or -(-self._steps // stride), stride * log_b
        total = np.expm1(count * rate) / np.expm1(rate) if rate else float(count)
        return self._powers[stride] * np.exp(-rate / 2), count, total

    def _geometric(self, index: int, log_b: float, count: int | None = None) -> Array:
        A, count, total = self.series(index, log_b, count)
        return total * finite_gramian(
            A, self.factors[index] @ self.factors[index].T, count, self._rounding
        )

    def _seen(self, X: Array) -> Array:
        H = self.output
        if self.system.output is not None:
            X, sizes = H @ X @ H.T, np.square(H) @ abs(X.diagonal())
        else:
            sizes = abs(X.diagonal())
        return X + np.diag(self._rounding * sizes)

    def terms(self, log_b: float) -> list[Array]:
        """One ellipsoid of the output for each input, with geometric weights within it."""
        with np.errstate(all="ignore"):
            return [self._seen(self._geometric(i, log_b)) for i in range(len(self.factors))]

    def fine_terms(self, log_b: float) -> list[Array]:
        """Ellipsoids for short blocks of steps, which grow longer with their age."""
        room = STORED_ENTRIES / (len(self.factors) * len(self.output) ** 2)
        blocks = int(np.clip(room / math.log2(self._steps + 1), 1, BLOCKS_PER_DOUBLING))
        with np.errstate(all="ignore"):
            return [X for i in range(len(self.factors)) for X in self._blocks(i, log_b, blocks)]

    def _blocks(self, index: int, log_b: float, blocks: int) -> Iterator[Array]:
        step, left, length = self._powers[self.strides[index]], self.series(index, 0.0)[1], 1
        moved, done = np.eye(len(step)), 0
        while left:
            length = min(length, left)
            X, power = self._geometric(index, log_b, length), np.linalg.matrix_power(step, length)
            for _ in range(min(blocks, left // length)):
                sizes = np.square(moved) @ X.diagonal()
                lost = np.diag((self._rounding + 8 * EPS * done) * sizes)
                yield self._seen(moved @ X @ moved.T + lost)
                moved, done, left = power @ moved, done + length, left - length
            length *= 2

    def gaussian_covariance(self) -> Array:
        """The covariance of the output that the Gaussian noise has caused by the last step."""
        assert self.system.gaussian
        noise = self.system.gaussian.noise
        with np.errstate(all="ignore"):
            return self._seen(
                finite_gramian(self.system.A, noise @ noise.T, self._steps, self._rounding)
            )

    def best_rate(self, near: float | None = None, tolerance: float = 1e-4) -> tuple[float, float]:
        """The log of the best b, and the log determinant there, which is convex in it."""
        steps = self._steps

        def value(x: float) -> float:
            log_b = np.sinh(np.clip(x, -40, 40)) / steps
            if abs(log_b) <= LARGEST_LOG_RATE:
                try:
                    return outer_ellipsoid(self.terms(log_b)).log_det
                except SolverError:
                    pass
            return 1e300 * (1 + min(abs(x - start), 1))

        # Terms shrink or grow like the spectral radius, and the best weights with them.
        guess = math.log(max(self.system.least_b, 0.01)) / 2 if near is None else near
        start = float(np.arcsinh(steps * guess))
        if not np.isfinite(sum(X.trace() for X in self.terms(guess))):
            raise SolverError(OVERFLOW)
        found = scipy.optimize.minimize_scalar(
            lambda x: value(x - 50 + start), bracket=(50, 50.1), options={"xtol": tolerance / 50}
        )
        return float(np.sinh(np.clip(found.x - 50 + start, -40, 40)) / steps), float(found.fun)


def best_sum(system: DrivenSystem, steps: int, b: float | None = None) -> tuple[FiniteSum, float]:
    """The sum over the window with the least volume, and the log of its b."""
    found: list[tuple[float, int, FiniteSum, float]] = []
    for index, window in enumerate(w for w in system.windows if w < 2 * steps or w == 1):
        terms = FiniteSum(system, steps, window)
        if b is None:
            log_b, value = terms.best_rate(found[-1][3] if found else None)
        else:
            log_b, value = math.log(b), outer_ellipsoid(terms.terms(math.log(b))).log_det
        found.append((value, index, terms, log_b))
        if index - min(found)[1] >= FUTILE_WINDOWS:
            break
    return min(found)[2:]


def outer_ellipsoid(terms: list[Array], tolerance: float = TOLERANCE) -> OuterEllipsoid:
    """The least sum(T / w), rounded outwards. Any weights give a bound, so it may stop anywhere."""
    stack = np.array(terms)
    if not np.isfinite(stack.sum()):
        raise SolverError(OVERFLOW)
    squares = abs(stack.diagonal(0, 1, 2)).sum(0)
    moving, (shape, inverse) = np.flatnonzero(squares), np.zeros((2, *stack.shape[1:]))
    if not moving.size:
        return OuterEllipsoid(shape, 0.0, inverse, np.ones(len(stack)) / len(stack))
    units, block = np.outer(*[np.sqrt(squares[moving])] * 2), np.ix_(moving, moving)
    i, j = np.triu_indices(len(moving))
    try:
        found = least_sum(
            [stack[:, moving[i], moving[j]] / units[i, j]], log_det_and_inverse, tolerance
        )
    except np.linalg.LinAlgError:
        raise SolverError("no bound could be verified: its shape is lost in rounding") from None
    with np.errstate(over="ignore"):
        shape[block], inverse[block] = SHAPE_MARGIN * found.shape * units, found.inverse / units
    if not np.isfinite(shape).all():
        raise SolverError(OVERFLOW)
    return OuterEllipsoid(
        shape, found.log_det + float(np.log(squares[moving]).sum()), inverse, found.weights
    )

"""The search for the decay rate b and the multipliers of least volume.

For a rate b and shares a that sum to 1, the least invariant ellipsoid is

    Q = sum over inputs of X / (a (1 - b^s)),    X = A^s X A^s' / b^s + W,

where an input adds the ellipsoid W every s steps. Its log determinant is convex in log b and
log a. A forward and an adjoint Lyapunov solve give the conditions for a minimum: each share
equals that input's part of tr(Q⁻¹ Q), and the mean age of the terms equals that of the weights.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import Doubling, Modal, Solver
from reachsec.sets.contraction import Contraction, log_det_and_inverse
from reachsec.sets.modal import MODAL_ERROR, times

# The search stops when it expects to gain less than this in the log determinant, per
# entry of the shape matrix. That is 1e-6 of the mean radius at 2000 states.
TOLERANCE = 1e-9
MAX_EVALUATIONS = 80
# b = least_b + (1 - least_b) / (1 + exp(-t)), with |t| at most this.
MAX_LOGIT = 14.0
# Closer than this to least_b, rounding swamps the Lyapunov equation.
LEAST_GAP = 1e-11
LEAST_SHARE = 1e-12
# The scan over windows ends after this many in a row that gain nothing.
FUTILE_WINDOWS = 3


class Weights(NamedTuple):
    """A choice of window, rate and shares, with the log determinant that it gives in the view."""

    window: int
    b: float
    shares: Array
    log_det: float

    def multiplier(self, index: int, stride: int) -> float:
        """The multiplier c of one input in the LMI."""
        return float(self.shares[index] * -np.expm1(stride * np.log(self.b)))


class Series:
    """The Lyapunov equations of one window, in the contraction."""

    def __init__(self, contraction: Contraction, window: int) -> None:
        self.contraction, self.window = contraction, window
        blocks = [contraction.block(index, window) for index in range(len(contraction.factors))]
        self.strides = [stride for stride, _ in blocks]
        self.factors = [factor for _, factor in blocks]
        self.shapes, self.solvers = self._equations()

    def _equations(self) -> tuple[list[Array], dict[int, Solver]]:
        solvers: dict[int, Solver] = {s: Doubling(self.power(s)) for s in set(self.strides)}
        return [factor @ factor.T for factor in self.factors], solvers

    def power(self, stride: int) -> Array:
        """The dynamics over one stride."""
        return np.linalg.matrix_power(self.contraction.A, stride)

    def members(self, stride: int) -> list[int]:
        """The inputs that have a stride."""
        return [index for index, own in enumerate(self.strides) if own == stride]

    def load(self, weights: Weights, stride: int) -> Array:
        """The right-hand side for the inputs that have a stride."""
        shapes = (self.shapes[i] / weights.multiplier(i, stride) for i in self.members(stride))
        return sum(shapes, self._margin())

    def _margin(self) -> Any:
        # Verification needs a margin, and this one usually suffices. With it in the objective,
        # the search also avoids rates that would blow it up along a Jordan chain.
        return 4 * self.contraction.residual_rounding * np.eye(self.contraction.size)

    def objective(self, Q: Array) -> tuple[float, Array]:
        """The log determinant in the view, and its gradient in Q."""
        value, P = self.contraction.log_det(self.contraction.seen(Q))
        return (
            value,
            P if self.contraction.is_whole else self.contraction.view.T @ P @ self.contraction.view,
        )

    def equations(
        self, weights: Weights
    ) -> tuple[float, Iterator[tuple[int, Array, Array, Array]]]:
        """The objective, and for each stride its load W, solution X and adjoint solution Y."""
        log_b = np.log(weights.b)
        loads = {s: self.load(weights, s) for s in self.solvers}
        parts = {s: solver.solve(loads[s], s * log_b) for s, solver in self.solvers.items()}
        first, *rest = parts.values()
        value, P = self.objective(sum(rest, first))
        return value, (
            (s, loads[s], parts[s], solver.solve(P, s * log_b, adjoint=True))
            for s, solver in self.solvers.items()
        )

    def into(self, columns: Array) -> Array:
        """Columns in the contraction, in the basis of these equations."""
        return columns

    def start(self) -> float:
        """A logit of b at which to begin: near 1, where long Jordan chains are harmless."""
        return float(np.log(self.contraction.size))


class _ModalSeries(Series):
    """The same equations in the eigenvector basis. It raises LinAlgError where that is unfit."""

    def _equations(self) -> tuple[list[Array], dict[int, Solver]]:
        contraction, modal = self.contraction, self.contraction.modal
        if modal is None:
            raise np.linalg.LinAlgError("the eigenvectors are nearly dependent")
        if contraction.is_whole:
            self._offset = modal.log_det
        else:
            self._view = modal.seen_by(contraction.view)
        factors = map(self.into, self.factors)
        solvers: dict[int, Solver] = {
            s: Modal(contraction.eigenvalues, s) for s in set(self.strides)
        }
        return [factor @ factor.conj().T for factor in factors], solvers

    def into(self, columns: Array) -> Array:
        assert self.contraction.modal is not None
        return times(columns.T, self.contraction.modal.into.T).T

    def _margin(self) -> float:
        return 0.0

    def objective(self, Q: Array) -> tuple[float, Array]:
        if self.contraction.is_whole:
            value, P = log_det_and_inverse(Q)
            value += self._offset
        else:
            H = self._view
            value, P = log_det_and_inverse((H @ Q @ H.conj().T).real)
            P = H.conj().T @ times(P, H)
        if not EPS * (P.diagonal() @ Q.diagonal()).real < MODAL_ERROR:
            raise np.linalg.LinAlgError("the set is too thin in the eigenvector basis")
        return value, P

    def start(self) -> float:
        """The best logit if the dynamics were normal and every mode were excited."""
        logits = np.linspace(-MAX_LOGIT, MAX_LOGIT, 113)
        b = _rate(self.contraction, logits)
        modes = np.log1p(-(abs(self.contraction.eigenvalues) ** 2) / b[:, None]).mean(1)
        return float(np.clip(logits[np.argmax(np.log1p(-b) + modes)], -8, 8))


def log_det(contraction: Contraction, weights: Weights) -> float:
    """The log determinant of the bound in the units of the output."""
    return weights.log_det + 2 * float(np.log(abs(contraction.view_basis.diagonal())).sum())


def quickest_series(contraction: Contraction, weights: Weights) -> Series:
    """The equations in the eigenvector basis if that suits these weights, else as they are."""
    with contextlib.suppress(np.linalg.LinAlgError):
        series = _ModalSeries(contraction, weights.window)
        series.equations(weights)
        return series
    return Series(contraction, weights.window)


def best_weights(contraction: Contraction, windows: list[int], b: float | None = None) -> Weights:
    """The weights of least volume over the windows, at a given b or at the best one."""
    found: list[Weights] = []
    for window in windows:
        found.append(search(contraction, window, b, found[-1] if found else None))
        best = min(range(len(found)), key=lambda index: found[index].log_det)
        if len(found) - 1 - best >= FUTILE_WINDOWS:
            break
    return found[best]


def search(
    contraction: Contraction,
    window: int,
    b: float | None = None,
    near: Weights | None = None,
    tolerance: float = TOLERANCE,
) -> Weights:
    """The weights of least volume for one window, starting from `near` if it is given."""
    with np.errstate(all="ignore"):
        for kind in (_ModalSeries, Series):
            with contextlib.suppress(np.linalg.LinAlgError):
                return _descend(kind(contraction, window), b, near, tolerance)
    advice = "" if b is None else f"; b={b:.12g} is too close to the end of its range"
    raise SolverError(f"the Lyapunov equation of the bound could not be solved{advice}")


def _descend(series: Series, b: float | None, near: Weights | None, tolerance: float) -> Weights:
    """Broyden's method on the conditions for a minimum, never accepting a larger volume."""
    contraction = series.contraction
    room = 1 - contraction.least_b
    lowest = float(np.clip(np.log(LEAST_GAP * contraction.size / room), -MAX_LOGIT, 0))
    shares = np.array([np.linalg.norm(factor) for factor in series.factors])
    logit = series.start()
    if near is not None and near.b > contraction.least_b:
        logit, shares = scipy.special.logit((near.b - contraction.least_b) / room), near.shares
    point = np.r_[max(logit, lowest), np.log(np.maximum(shares / shares.sum(), LEAST_SHARE))]

    def evaluate(point: Array) -> tuple[Weights, Array, float]:
        rate = float(_rate(contraction, point[0])) if b is None else b
        weights, residual, slopes = _conditions(series, rate, scipy.special.softmax(point[1:]))
        slopes[0] *= (rate - contraction.least_b) * (1 - rate) / (room * rate)
        residual[0] = np.clip(residual[0], lowest - point[0], MAX_LOGIT - point[0]) * (b is None)
        return weights, residual, float(abs(slopes) @ abs(residual))

    weights, residual, gain = evaluate(point)
    plain = np.diag(np.r_[1.0, np.full(len(shares), 0.6)])
    inverse, length = plain, 1.0
    for _ in range(MAX_EVALUATIONS):
        if gain <= tolerance * len(contraction.view) ** 2 or length < 1e-3:
            break
        step = length * inverse @ residual
        step[0] = np.clip(step[0], lowest - point[0], MAX_LOGIT - point[0])
        try:
            trial = evaluate(point + step)
        except np.linalg.LinAlgError:
            if isinstance(series, _ModalSeries):
                raise
            trial = None
        if trial is None or not trial[0].log_det < weights.log_det:
            inverse, length = plain, length / 3 if inverse is plain else length
            continue
        change = residual - trial[1]
        inverse = inverse + np.outer(step - inverse @ change, change) / (change @ change + EPS**2)
        point, length, (weights, residual, gain) = point + step, min(1.0, 3 * length), trial
    return weights


def _conditions(series: Series, b: float, shares: Array) -> tuple[Weights, Array, Array]:
    """The weights' value, how far they miss each condition, and the slopes in log b and log a."""
    weights = Weights(series.window, b, shares, np.inf)
    value, equations = series.equations(weights)
    parts, age, weight_age = np.zeros(len(shares)), 0.0, 0.0
    for stride, W, X, Y in equations:
        members = series.members(stride)
        for i in members:
            parts[i] = _trace(Y, series.shapes[i]) / weights.multiplier(i, stride)
        age += stride * _trace(Y, X - W)
        weight_age += stride * parts[members].sum() / np.expm1(-stride * np.log(b))
    wanted = np.maximum(parts / parts.sum(), LEAST_SHARE)
    residual = np.log(np.r_[(age + EPS**2) / (weight_age + EPS**2), wanted / shares])
    if not np.isfinite(residual).all():
        raise np.linalg.LinAlgError("the series diverges")
    slopes = np.r_[weight_age - age, shares * parts.sum() - parts]
    return weights._replace(log_det=value), residual, slopes


def _trace(Y: Array, X: Array) -> float:
    """tr(Y X) for two semidefinite matrices."""
    return max(float(np.vdot(Y, X).real), 0.0)


def _rate(contraction: Contraction, logit: Array) -> Array:
    return contraction.least_b + (1 - contraction.least_b) * scipy.special.expit(logit)

"""The search for the decay rate and the shares that give the least invariant ellipsoid.

For a decay rate b and shares a_i that sum to 1, the ellipsoid of `invariant` has the shape

    Q = sum over inputs of X_i / (a_i (1 - b^s)),    X_i = A^s X_i A^s' / b^s + W_i,

where input i adds the ellipsoid of shape W_i every s steps. Written out, Q is a sum of *terms*
``A^(k s) W_i A^(k s)'``, each divided by its *weight* ``a_i (1 - b^s) b^(k s)``. The *age* of
that term is k s steps.

The log determinant of Q is convex in log b and log a. One forward and one adjoint Lyapunov solve
give its slopes, and the two conditions for a minimum:

- Each share equals that input's part of tr(Q⁻¹ Q).
- The mean age of the terms, counted by their parts of that trace, equals that of the weights.

The search moves a *point* ``(t, log a_1, log a_2, ...)``. The shares are the softmax of its later
entries, and the *logit* t places b within its range:

    b = least_b + (1 - least_b) / (1 + exp(-t)),

where least_b is the squared spectral radius. Any weights give a valid bound, which is verified
later, so a search that stops early costs only volume.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.sets.contraction import Contraction
from reachsec.sets.ellipsoids.invariant import LyapunovEquations, ModalEquations, Weights


def log_det(contraction: Contraction, weights: Weights) -> float:
    """Return the log determinant of the ellipsoid of these weights, in the units of the output.

    Unlike ``weights.log_det``, it can be compared between systems.
    """
    scales = abs(contraction.projection_to_output.diagonal())
    return weights.log_det + 2 * float(np.log(scales).sum())


# A scan over windows ends after this many in a row that gain nothing.
FUTILE_WINDOWS = 3


def best_weights(contraction: Contraction, windows: list[int], b: float | None = None) -> Weights:
    """Return the weights of least volume over some windows, which are listed shortest first.

    The decay rate is held at `b` if that is given, and is searched for otherwise.
    """
    latest = search_weights(contraction, windows[0], b)
    best = latest
    futile_windows = 0
    for window in windows[1:]:
        latest = search_weights(contraction, window, b, near=latest)
        if latest.log_det < best.log_det:
            best = latest
            futile_windows = 0
        else:
            futile_windows += 1
        if futile_windows >= FUTILE_WINDOWS:
            break
    return best


# The search stops when it expects to gain less than this in the log determinant, per entry of the
# shape matrix. That is 1e-6 of the mean radius at 2000 states.
TOLERANCE = 1e-9


def search_weights(
    contraction: Contraction,
    window: int,
    b: float | None = None,
    near: Weights | None = None,
    tolerance: float = TOLERANCE,
) -> Weights:
    """Return the weights of least volume for one window.

    The decay rate is held at `b` if that is given. The search starts from the weights `near`, if
    there are any, and stops when it expects the log determinant to fall by less than `tolerance`
    for each entry of the shape matrix. SolverError is raised if the equations cannot be solved.
    """
    with np.errstate(all="ignore"):
        # The eigenvector basis comes first, as it is 1.3 to 5 times faster where it can be used.
        for equations_class in (ModalEquations, LyapunovEquations):
            try:
                return _minimise(equations_class(contraction, window), b, near, tolerance)
            except np.linalg.LinAlgError:
                continue
    message = "the Lyapunov equation of the bound could not be solved"
    if b is not None:
        message += f"; b={b:.12g} is too close to the end of its range"
    raise SolverError(message)


class _Evaluation(NamedTuple):
    """The log determinant at one point of the search, and the way down from there.

    Attributes
    ----------
    weights : Weights
        The weights at the point, with their log determinant.
    slopes : ndarray, shape (1 + inputs,)
        The derivatives of the log determinant in the entries of the point.
    mismatch : ndarray, shape (1 + inputs,)
        The logarithm of the ratio between the two sides of each condition for a minimum. It is
        zero at the minimum, and elsewhere is roughly the step that leads there.
    """

    weights: Weights
    slopes: Array
    mismatch: Array

    @property
    def expected_decrease(self) -> float:
        """An estimate of how much further the log determinant can fall."""
        return float(abs(self.slopes) @ abs(self.mismatch))


# The logit stays within plus or minus this, which keeps b off the ends of its range.
MAX_LOGIT = 14.0

# Closer than this to least_b, per state, rounding swamps the Lyapunov equation.
LEAST_GAP = 1e-11

# An input that adds nothing still aims at this share, since its shape is divided by it.
LEAST_SHARE = 1e-12


class _LogVolume:
    """The log determinant as a function of the point. If `fixed_b` is given, t has no effect."""

    def __init__(self, equations: LyapunovEquations, fixed_b: float | None) -> None:
        self._equations = equations
        self._fixed_b = fixed_b
        self._least_b = equations.contraction.least_b
        self._b_range = 1 - self._least_b
        logit_at_gap = np.log(LEAST_GAP * equations.contraction.size / self._b_range)
        self._least_logit = float(np.clip(logit_at_gap, -MAX_LOGIT, 0))

    def start(self, near: Weights | None) -> Array:
        """Return the point of the weights `near` if their rate is feasible, and else a guess."""
        if near is not None and near.b > self._least_b:
            logit = scipy.special.logit((near.b - self._least_b) / self._b_range)
            shares = near.shares
        else:
            logit = self._guess_logit()
            shares = np.array([np.linalg.norm(factor) for factor in self._equations.factors])
        shares = np.maximum(shares / shares.sum(), LEAST_SHARE)
        return np.append(max(logit, self._least_logit), np.log(shares))

    def _guess_logit(self) -> float:
        contraction = self._equations.contraction
        if not isinstance(self._equations, ModalEquations):
            # The dynamics may have long Jordan chains, which are harmless at a rate near 1.
            return float(np.log(contraction.size))

        # If the dynamics were normal and every mode were excited, each mode λ would have the
        # squared semi-axis 1 / ((1 - b) (1 - |λ|² / b)). Take the best b on a grid for that case.
        logits = np.linspace(-MAX_LOGIT, MAX_LOGIT, 113)
        b = self._rate(logits)
        squared_moduli = abs(contraction.eigenvalues) ** 2
        mode_terms = np.log1p(-squared_moduli / b[:, None]).mean(axis=1)
        best_logit = logits[np.argmax(np.log1p(-b) + mode_terms)]
        return float(np.clip(best_logit, -8, 8))

    def _rate(self, logit: Array) -> Array:
        return self._least_b + self._b_range * scipy.special.expit(logit)

    def step_limits(self, point: Array) -> tuple[Array, Array]:
        """Return the least and the largest step that each entry of a point may take."""
        highest = np.full(len(point), -math.log(LEAST_SHARE))
        lowest = -highest
        lowest[0] = self._least_logit - point[0]
        highest[0] = max(MAX_LOGIT - point[0], 0.0)
        return lowest, highest

    def evaluate(self, point: Array) -> _Evaluation:
        """Return the log determinant and its slopes. LinAlgError means that they are unusable."""
        logit = point[0]
        b = float(self._rate(logit)) if self._fixed_b is None else self._fixed_b
        shares = scipy.special.softmax(point[1:])
        weights = Weights(self._equations.window, b, shares, log_det=math.inf)
        traces = _traces(self._equations, weights)

        total = traces.input_parts.sum()
        wanted_shares = np.maximum(traces.input_parts / total, LEAST_SHARE)
        age_ratio = (traces.term_age + EPS**2) / (traces.weight_age + EPS**2)
        mismatch = np.log(np.append(age_ratio, wanted_shares / shares))
        if not np.isfinite(mismatch).all():
            raise np.linalg.LinAlgError("the series diverges")

        slope_in_log_b = traces.weight_age - traces.term_age
        log_b_per_logit = (b - self._least_b) * (1 - b) / (self._b_range * b)
        slopes = np.append(slope_in_log_b * log_b_per_logit, shares * total - traces.input_parts)
        if self._fixed_b is None:
            mismatch[0] = np.clip(mismatch[0], self._least_logit - logit, MAX_LOGIT - logit)
        else:
            mismatch[0] = 0.0
            slopes[0] = 0.0
        return _Evaluation(weights._replace(log_det=traces.log_det), slopes, mismatch)


class _Converged(Exception):
    """Ends SciPy's search from within, since its own tests do not know the expected decrease."""


# Every point gives a bound, so a search that rounding has stalled may be cut off here.
MAX_EVALUATIONS = 80


def _minimise(
    equations: LyapunovEquations, b: float | None, near: Weights | None, tolerance: float
) -> Weights:
    """Minimise the log determinant by L-BFGS-B, and return the best weights that were seen."""
    log_volume = _LogVolume(equations, b)
    negligible_decrease = tolerance * len(equations.contraction.projection) ** 2
    start = log_volume.start(near)
    first = log_volume.evaluate(start)
    if first.expected_decrease <= negligible_decrease:
        return first.weights
    best = first

    # SciPy's variable is the step from the start, in units in which the curvature is about 1.
    units = _step_units(first)

    def change_and_slopes(scaled_step: Array) -> tuple[float, Array]:
        nonlocal best
        if not scaled_step.any():
            return 0.0, units * first.slopes
        try:
            trial = log_volume.evaluate(start + units * scaled_step)
        except np.linalg.LinAlgError:
            if isinstance(equations, ModalEquations):
                raise  # the basis may be at fault, so the caller starts again without it
            # A value above that at the start makes the line search step back.
            return first.expected_decrease, np.zeros(len(start))
        if trial.weights.log_det < best.weights.log_det:
            best = trial
            if best.expected_decrease <= negligible_decrease:
                raise _Converged
        return trial.weights.log_det - first.weights.log_det, units * trial.slopes

    # With bounds on every entry, L-BFGS-B takes its first step in full, and does not normalise it.
    lowest, highest = log_volume.step_limits(start)
    with contextlib.suppress(_Converged):
        scipy.optimize.minimize(
            change_and_slopes,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lowest / units, highest / units),
            options={"maxfun": MAX_EVALUATIONS, "maxls": 6, "ftol": EPS, "gtol": 0.0},
        )
    return best.weights


def _step_units(evaluation: _Evaluation) -> Array:
    """Return a unit for each entry of the point, in which the curvature is about 1.

    In these units, a step of steepest descent is the mismatch, which is nearly Newton's step.
    """
    step = abs(evaluation.mismatch)
    step[1:] *= 0.6  # damped, since an input's part falls as its share rises
    slopes = abs(evaluation.slopes)
    is_known = (step > 0) & (slopes > 0)
    return np.where(is_known, np.sqrt(step / slopes), 1.0)


class _Traces(NamedTuple):
    """The log determinant of Q, and the sums that make up the conditions for its minimum.

    Attributes
    ----------
    log_det : float
        The log determinant of the projection of Q.
    input_parts : ndarray, shape (inputs,)
        Each input's part of tr(Q⁻¹ Q).
    term_age : float
        The sum over all terms of their age times their part of that trace.
    weight_age : float
        What that sum would be if each input's part were spread over its terms as its weights are.
    """

    log_det: float
    input_parts: Array
    term_age: float
    weight_age: float


def _traces(equations: LyapunovEquations, weights: Weights) -> _Traces:
    """Solve the forward and the adjoint equations once, and return the traces that they give."""
    solution = equations.solve(weights)
    input_parts = np.zeros(len(weights.shares))
    term_age = 0.0
    weight_age = 0.0
    for stride, X in solution.gramians.items():
        Y = equations.solve_adjoint(weights, stride, solution)
        inputs = equations.inputs_with(stride)
        for index in inputs:
            trace = _trace_of_product(Y, equations.shapes[index])
            input_parts[index] = trace / weights.multiplier(index, stride)
        # The product of the two series counts a term that is k strides old exactly k times.
        term_age += stride * _trace_of_product(Y, X - solution.loads[stride])
        # Geometric weights have the mean age s / (b^-s - 1).
        weight_age += stride * input_parts[inputs].sum() / np.expm1(-stride * np.log(weights.b))
    return _Traces(solution.log_det, input_parts, term_age, weight_age)


def _trace_of_product(Y: Array, X: Array) -> float:
    """Return tr(Y X) for two semidefinite matrices, where only rounding could make it negative."""
    return max(float(np.vdot(Y, X).real), 0.0)

"""The prediction-error method, which improves a model until its likelihood is greatest.

The model is an innovation form, x⁺ = F x + G u + L ε and y = C x + D u + ε. Its deviance,
-2 log likelihood, is minimised by the steps of Levenberg and Marquardt,

    step = -(J + λ I)⁻¹ g / 2.

Here g is the exact gradient, λ is the *damping*, and J is the steady filter's Fisher information,
which is half the Hessian that it expects. The parameters are scaled to give J a unit diagonal.
A column of D that is zero stays so. Every other entry of the matrices is free, so J is singular
along changes of the state's coordinates, and the damping takes care of that. `Likelihood` finds
each run's first state by itself, and J allows for those states moving too. See Ljung, System
Identification, chapters 7 and 10.

A vector of parameters has three parts, with each matrix taken row by row:

1. [F G L], with n (n + k + m) entries.
2. [C D], without the columns of D that are zero.
3. The lower triangle of T, with m (m + 1) / 2 entries. It takes the Cholesky factor R of the
   covariance of ε to R (I + T), to first order.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import SolverError
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.logs.likelihood import START_REGULARISER, Likelihood
from reachsec.numerics.matrices import correlation, is_definite, is_stable
from reachsec.numerics.scan import linear_scan


class Fit(NamedTuple):
    """A model, and its likelihood on a record."""

    model: Filter
    likelihood: Likelihood

    @property
    def deviance(self) -> float:
        """-2 log likelihood, less a constant. The lower it is, the better the model."""
        return self.likelihood.deviance


def evaluate_model(model: Filter, record: Record) -> Fit | None:
    """Return a model with its likelihood, or None if its predictor is unstable or overflows."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, SolverError):
        if is_stable(model.A):
            likelihood = Likelihood(model, record)
            if np.isfinite(likelihood.deviance):
                return Fit(model, likelihood)
    return None


# A search takes at most this many steps, unless its caller sets another limit.
MOST_STEPS = 100
# The fit of a model that is returned ends when its steps gain less than this in the deviance.
FINAL_TOLERANCE = 0.05
# The start is usually good, so the first step is nearly Gauss and Newton's.
FIRST_DAMPING = 1e-5
# The damping stays above this, since the information is singular.
LEAST_DAMPING = 1e-12
# A predictor never forgets if the record lasts no more than this many of its time constants.
NEVER_FORGETS = 1.0
# It forgets well if the record lasts more than this many.
FORGETS_WELL = 10.0
# A step is not tried if it promises less than this share of the search's tolerance.
NEGLIGIBLE_SHARE = 0.02


def refine(
    fit: Fit,
    record: Record,
    tolerance: float,
    progress: Progress,
    most_steps: int = MOST_STEPS,
    is_held: Array | None = None,
) -> Fit:
    """Return a better fit to the `record` on which `fit` was evaluated, or that fit itself.

    The search ends when two steps in a row each lower the deviance by less than `tolerance`, when
    no step promises to lower it, or after `most_steps`. Each step advances `progress`.
    `is_held`, as (n, n + k + m), marks entries of [F G L] that stay as they are.

    The likelihood often peaks at a predictor that never forgets its start, and so fails on other
    rows. If the search ends there, the last fit that forgot well is returned, or else the first.
    """
    damping = FIRST_DAMPING
    small_steps = 0
    fallback = fit
    for _ in range(most_steps):
        better, damping = _take_step(fit, record, damping, NEGLIGIBLE_SHARE * tolerance, is_held)
        if better is None:
            break
        if fit.deviance - better.deviance < tolerance:
            small_steps += 1
        else:
            small_steps = 0
        fit = better
        damping = max(damping / 10, LEAST_DAMPING)
        if _time_constants_in_record(fit) > FORGETS_WELL:
            fallback = fit
        progress.advance()
        if small_steps == 2:
            break
    return fit if _time_constants_in_record(fit) > NEVER_FORGETS else fallback


def _time_constants_in_record(fit: Fit) -> float:
    """Return the length of the record, in time constants of the predictor."""
    return len(fit.likelihood.terms) * (1 - fit.model.predictor_radius)


# If no step with less damping than this lowers the deviance, the fit is at a minimum.
MOST_DAMPING = 1e3
# A step is too short if it gains more than this share of what the gradient alone promises. A step
# to the minimum of a parabola gains a half.
SHORT_STEP_SHARE = 0.75
# Such a step is lengthened by this factor.
LENGTHENING = 2.5


def _take_step(
    fit: Fit, record: Record, damping: float, least_gain: float, is_held: Array | None
) -> tuple[Fit | None, float]:
    """Return a fit with a lower deviance, and the damping used.

    The fit is None if no step lowers the deviance, or if none promises `least_gain`.
    """
    gradient = _gradient(fit)
    information = _fisher_information(fit, record)
    if is_held is not None:
        held = np.flatnonzero(is_held)
        information[held] = 0
        information[:, held] = 0
    scales, information = correlation(information)
    scales = np.where(scales > 0, scales, np.inf)  # a parameter without any effect stays as it is
    gradient = gradient / scales
    if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
        return None, damping

    better = None
    while better is None:
        step = -np.linalg.solve(information + damping * np.eye(len(scales)), gradient) / 2
        if damping >= MOST_DAMPING or -gradient @ step < least_gain:
            return None, damping
        better = _fit_if_below(fit.deviance, fit.model, step / scales, record)
        if better is None:
            damping *= 10

    # Gaps leave less information than the steady filter has, so a step may be too short.
    while fit.deviance - better.deviance > -SHORT_STEP_SHARE * gradient @ step:
        step = LENGTHENING * step
        further = _fit_if_below(better.deviance, fit.model, step / scales, record)
        if further is None:
            break
        better = further
    return better, damping


def _fit_if_below(deviance: float, model: Filter, step: Array, record: Record) -> Fit | None:
    """Return the fit of a model after a step, if it is valid and has less than this deviance."""
    moved_model = _moved_model(model, step)
    if moved_model is None:
        return None
    trial = evaluate_model(moved_model, record)
    if trial is not None and trial.deviance < deviance:
        return trial
    return None


def _moved_model(model: Filter, step: Array) -> Filter | None:
    """Return the model after a step in its parameters, or None if its covariance is singular."""
    n, k = model.G.shape
    m = len(model.C)
    is_free = _free_columns(model)
    part_sizes = [n * (n + k + m), m * is_free.sum()]
    FGL_step, CD_step, T_entries = np.split(step, np.cumsum(part_sizes))

    FGL = np.hstack([model.F, model.G, model.L]) + FGL_step.reshape(n, -1)
    F, G, L = np.hsplit(FGL, [n, n + k])
    CD = np.hstack([model.C, model.D])
    CD[:, is_free] += CD_step.reshape(m, -1)
    C, D = np.hsplit(CD, [n])

    # The exponential keeps the factor's diagonal positive, and the clip keeps a step moderate.
    T = np.zeros((m, m))
    T[np.tril_indices(m)] = T_entries.clip(-1, 1)
    root_change = np.tril(T, -1) + np.diag(np.exp(T.diagonal()))
    root = np.linalg.inv(model.whitener) @ root_change
    covariance = root @ root.T
    if not is_definite(covariance):
        return None
    return Filter(F, G, C, D, L, covariance, SETTLED_IN_A_FIT)


def _free_columns(model: Filter) -> Array:
    """Return which columns of [C D] are parameters, as (n + k,)."""
    return np.r_[np.ones(len(model.F), dtype=bool), model.D.any(axis=0)]


def _as_parameters(model: Filter, FGL: Array, CD: Array, T: Array) -> Array:
    """Return derivatives in [F G L], in [C D] and in T as a vector of parameters."""
    free_CD = CD[:, _free_columns(model)]
    return np.concatenate([FGL.ravel(), free_CD.ravel(), T[np.tril_indices(len(T))]])


def _gradient(fit: Fit) -> Array:
    """Return the gradient of the deviance, as a vector of parameters."""
    model = fit.model
    n, m = model.L.shape
    slopes = fit.likelihood.slopes()

    # L and T act through the noise (L ε, ε), whose covariance has the factor [L; I] R.
    root = np.linalg.inv(model.whitener)
    noise_factor = np.vstack([model.L, np.eye(m)]) @ root
    factor_slope = 2 * slopes.noise @ noise_factor
    L_slope = factor_slope[:n] @ root.T
    T_slope = noise_factor.T @ factor_slope

    FGL_slope = np.hstack([slopes.F, slopes.G, L_slope])
    return _as_parameters(model, FGL_slope, np.hstack([slopes.C, slopes.D]), T_slope)


# This is added to the information's unit diagonal, so that what the log leaves open has an error
# that is huge but finite.
LEAST_INFORMATION = 1e-10


def standard_errors(fit: Fit, record: Record, derivatives: Array) -> Array:
    """Return the standard errors of some functions of a fitted model, as (functions,).

    The `derivatives` are those of each function in [[F G], [C D]], as (functions, n + m, n + k). No
    function may depend on the state's coordinates.
    """
    model = fit.model
    n, m = model.L.shape
    if not len(derivatives):
        return np.zeros(0)
    gradients = []
    for derivative in derivatives:
        in_FGL = np.hstack([derivative[:n], np.zeros((n, m))])
        gradients.append(_as_parameters(model, in_FGL, derivative[n:], np.zeros((m, m))))

    scales, information = correlation(_fisher_information(fit, record))
    scaled_gradients = np.array(gradients) / np.where(scales > 0, scales, np.inf)
    eigenvalues, directions = np.linalg.eigh(information)
    variances = (scaled_gradients @ directions) ** 2 @ (1 / (abs(eigenvalues) + LEAST_INFORMATION))
    return np.sqrt(variances)


# The sensitivities are held for about this many entries at a time.
CHUNK_ENTRIES = 1_000_000


def _fisher_information(fit: Fit, record: Record) -> Array:
    """Return the steady filter's Fisher information, as (parameters, parameters)."""
    model = fit.model
    n, m = model.L.shape
    is_known = ~np.isnan(record.readings)
    parameter_count = n * (n + model.G.shape[1] + m) + m * int(_free_columns(model).sum())
    in_matrices = np.zeros((parameter_count, parameter_count))
    reading_counts = np.zeros(m)
    for run in record.runs:
        # An input that is zero all through a run, as another run's offset is, tells nothing in it.
        is_used = np.asarray(record.inputs[run].any(axis=0))
        used = np.flatnonzero(_parameters_using(model, is_used))
        information = _information_of_run(fit, record, run, is_used)
        in_matrices[np.ix_(used, used)] += _without_start(information, n)
        reading_counts += is_known[run].sum(axis=0)

    # Each reading adds 1 to the entries in its row of T, and 2 to the one on the diagonal.
    T_rows, T_columns = np.tril_indices(m)
    in_T = reading_counts[T_rows] * np.where(T_rows == T_columns, 2, 1)
    return scipy.linalg.block_diag(in_matrices, np.diag(in_T))


def _parameters_using(model: Filter, is_used: Array) -> Array:
    """Return which entries of [F G L] and of [C D] are left if only some inputs are used."""
    n, m = model.L.shape
    in_FG = np.r_[np.ones(n, dtype=bool), is_used]
    in_FGL = np.r_[in_FG, np.ones(m, dtype=bool)]
    return np.r_[np.tile(in_FGL, n), np.tile(in_FG[_free_columns(model)], m)]


def _information_of_run(fit: Fit, record: Record, run: slice, is_used: Array) -> Array:
    """Return one run's information on [F G L], on [C D] and, last, on its first state.

    G and D have only the columns of the inputs that are flagged in `is_used`.

    It is the sum of the squared Jacobians of the whitened predictions. A unit in row i and column j
    of [F G L] pushes state i by entry j of (x, u, ε), and the predictor carries that push to the
    later predictions. One recursion with A' follows all of them at once.
    """
    model, likelihood = fit
    n, m = model.L.shape
    sample_count = run.stop - run.start
    # The first state is treated as one more column, which pushes at no sample.
    no_push = np.zeros((sample_count, 1))
    inputs = record.inputs[run][:, is_used]
    signals = np.hstack([likelihood.estimates[run], inputs, likelihood.errors[run], no_push])
    read_columns = np.flatnonzero(np.r_[np.ones(n), model.D[:, is_used].any(axis=0)])
    column_count = signals.shape[1]
    is_known = ~np.isnan(record.readings[run])
    whitened_C = model.whitener @ model.C

    # Entry [i, a, j] is what a unit in row i and column j of [F G L start] adds to prediction a.
    sensitivity: Array = np.zeros((n, m, column_count))
    sensitivity[..., -1] = whitened_C.T
    sensitivity = sensitivity.reshape(n, -1)

    squares = 0.0
    chunk_count = min(1 + signals.size * n * m // CHUNK_ENTRIES, sample_count)
    for rows in np.array_split(np.arange(sample_count), chunk_count):
        pushes = whitened_C.T[..., None] * signals[rows, None, None]
        sensitivities = linear_scan(model.A.T, pushes.reshape(len(rows), n, -1), sensitivity)
        sensitivity = sensitivities[-1]
        sensitivities = sensitivities[:-1].reshape(-1, n, m, column_count)
        jacobian = _jacobian(model, sensitivities, signals[rows], read_columns)
        jacobian = jacobian[is_known[rows].ravel()]
        squares = squares + jacobian.T @ jacobian
    return np.asarray(squares)


def _jacobian(model: Filter, sensitivities: Array, signals: Array, read_columns: Array) -> Array:
    """Return the derivatives of the whitened predictions in [F G L], [C D] and the first state.

    The `sensitivities` are as (samples, n, m, columns of [F G L start]), and the `signals` that
    push through those columns are as (samples, columns). `read_columns` are those that [C D] has
    too. The result has a row for each prediction.
    """
    sample_count, _, m, _ = sensitivities.shape
    by_prediction = sensitivities.swapaxes(1, 2)
    in_FGL = by_prediction[..., :-1]
    # A change of [C D] acts on the prediction at once, and on the predictor like a change of [F G]
    # by -L times it.
    at_once = model.whitener[..., None] * signals[:, None, None, read_columns]
    in_CD = at_once - model.L.T @ by_prediction[..., read_columns]
    in_start = by_prediction[..., -1]
    parts = (in_FGL, in_CD, in_start)
    return np.hstack([part.reshape(sample_count * m, -1) for part in parts])


def _without_start(information: Array, n: int) -> Array:
    """Return what a run's information leaves on the matrices once its first state is fitted too."""
    scales, unit_information = correlation(information[-n:, -n:])
    coupling = information[-n:, :-n] / np.where(scales > 0, scales, np.inf)[:, None]
    regularised = unit_information + START_REGULARISER * np.eye(n)
    return information[:-n, :-n] - coupling.T @ np.linalg.solve(regularised, coupling)

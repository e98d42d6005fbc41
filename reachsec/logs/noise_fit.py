"""Finding the noise that explains a log best, for a plant whose dynamics are known.

The plant is x⁺ = F x + G u + v, y = C x + D u + η. Its noise is held as a *factor*, an array of
shape (n + m, sources) with (v, η) = factor @ w for a standard normal w. Any factor gives a valid
covariance, so the search needs no constraints. Its rows for v are in the user's coordinates.

The search minimises the deviance (-2 log likelihood) of the noise's own Kalman filter, by L-BFGS
with the exact gradient. It has two stages. The first finds only the *sizes* of v and of η, and the
second changes the *shape* of the factor. A log cannot tell all of the noise, so each stage adds a
weak prior that keeps the rest near the first guess.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize

from reachsec.base.types import Array
from reachsec.errors import ModelError, SolverError
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.logs.likelihood import Likelihood
from reachsec.logs.reading import Log
from reachsec.logs.screening import require_readings, screen_log
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.logs.tables import empty_rows
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import is_definite
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import (
    NoiseFactors,
    error_covariance,
    kalman_gain,
    residual_covariance,
)


def kalman_filter(
    model: Realisation, factor: Array, settled: float = SETTLED_IN_A_FIT
) -> Filter | None:
    """Return the steady Kalman filter for the noise with a `factor`, as (n + m, sources).

    The factor is in the user's coordinates, and the filter is in the realisation's. `settled` is as
    for `Filter`. The result is None if there is no stabilising gain, or if Σ would be singular.
    """
    n = len(model.F)
    noise = NoiseFactors(model.coordinates.into(factor[:n]), factor[n:])
    L = kalman_gain(model.F, model.C, noise)
    if L is None:
        return None
    P = error_covariance(model.F, model.C, L, noise)
    covariance = residual_covariance(model.C, P, noise)
    if not is_definite(covariance):
        return None
    return Filter(model.F, model.G, model.C, model.D, L, covariance, settled)


# The fit needs this many readings of each sensor for every sensor, and two more for every state.
SAMPLES_PER_SENSOR = 50


def fitted_noise(
    model: Realisation, log: Log, correlated: bool
) -> tuple[NoiseFactors, Filter, Array]:
    """Return the noise that makes a log most likely, starting from the model's own.

    Parameters
    ----------
    model : Realisation
        The plant, whose noise is the first guess.
    log : Log
        The log, as deviations from the operating point.
    correlated : bool
        Whether v and η may be correlated. The noise keeps its rank in any case. If they may not, it
        also keeps the directions that it enters.

    Returns
    -------
    noise : NoiseFactors
        The factors of v and η in the user's coordinates, as (n, sources) and (m, sources).
    kalman : Filter
        That noise's Kalman filter.
    residuals : ndarray
        The residuals of that filter, as (rows, m).
    """
    m, n = model.C.shape
    factor = np.vstack(model.given_noise)
    first_filter = kalman_filter(model, factor)
    if first_filter is None:
        raise ModelError(
            "fit_noise starts from the plant's own noise, which has no Kalman gain; give every "
            "state and sensor some noise"
        )
    samples_needed = SAMPLES_PER_SENSOR * m + 2 * n
    warn_if_sparse(log)
    require_readings(log, samples_needed, "fitting the noise")

    def filter_for(factor: Array) -> Filter:
        fitted_filter = kalman_filter(model, factor)
        return first_filter if fitted_filter is None else fitted_filter

    # The sizes come before the proper screen, since a guess that is far off would hide a glitch.
    record = first_filter.record(screen_log(log, None, cut_at_jumps=True))
    factor = _fit_sizes(_Deviance(model, record), factor)
    del record  # a long log is not to be held twice

    log = screen_log(log, filter_for(factor), cut_at_jumps=True)
    record = first_filter.record(log)
    require_readings(log, samples_needed, "fitting the noise")
    deviance = _Deviance(model, record)
    # The second pass is scaled by the result of the first, and has its prior there.
    for _ in range(2):
        factor = _fit_shape(deviance, factor, correlated)

    kalman = filter_for(factor)
    residuals = kalman.residuals(record).values[record.rows]
    return NoiseFactors(factor[:n], factor[n:]), kalman, residuals


# This deviance per sample stands for a noise that has no Kalman filter or no finite likelihood.
INFEASIBLE_DEVIANCE = 1e10


class _Deviance:
    """The deviance of one record, as a function of the noise's factor."""

    def __init__(self, model: Realisation, record: Record) -> None:
        self.model = model
        self.record = record
        self.sample_count = int(np.count_nonzero(~empty_rows(record.readings)))

    def per_sample(self, factor: Array) -> tuple[float, Array]:
        """Return the deviance per sample, and its gradient in the factor."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, SolverError):
            kalman = kalman_filter(self.model, factor)
            if kalman is not None:
                likelihood = Likelihood(kalman, self.record)
                gradient = self._gradient(kalman, likelihood, factor)
                if np.isfinite(likelihood.deviance):
                    return likelihood.deviance / self.sample_count, gradient / self.sample_count
        return INFEASIBLE_DEVIANCE, np.zeros_like(factor)

    def _gradient(self, kalman: Filter, likelihood: Likelihood, factor: Array) -> Array:
        """Return the gradient of the whole deviance in the factor, by the chain rule."""
        m, n = kalman.C.shape
        slopes = likelihood.slopes()
        # The start's covariance is the steady one, which the noise moves too, through v - L η.
        to_error = np.hstack([np.eye(n), -kalman.L])
        through_start = to_error.T @ solve_lyapunov(kalman.A.T, slopes.start) @ to_error
        covariance_slope = slopes.noise + through_start

        state_transform = self.model.coordinates.into(np.eye(n))
        to_realisation = scipy.linalg.block_diag(state_transform, np.eye(m))
        return 2 * to_realisation.T @ covariance_slope @ to_realisation @ factor


# What a log cannot tell stays near the first guess, which counts as this many samples.
PRIOR_SAMPLES = 0.3
# These are the natural logs of the factors by which the guess of the ratio of v to η may be off.
LOG_RATIOS = range(-12, 13, 3)


def _fit_sizes(deviance: _Deviance, factor: Array) -> Array:
    """Return the factor with v and η each multiplied by the number that fits the record best."""
    n = len(deviance.model.F)
    prior_weight = PRIOR_SAMPLES / deviance.sample_count

    def objective(log_sizes: Array) -> tuple[float, Array]:
        resized = _resized(factor, log_sizes, n)
        value, factor_slope = deviance.per_sample(resized)
        slope_by_row = (factor_slope * resized).sum(axis=1)
        slope = np.add.reduceat(slope_by_row, [0, n])  # the sums over the rows of v and of η
        # The prior is on the ratio alone, since a log always tells the overall size.
        log_ratio = log_sizes[0] - log_sizes[1]
        pull = prior_weight * log_ratio
        return value + pull * log_ratio, slope + 2 * pull * np.array([1, -1])

    # The likelihood is flat where either noise is negligible, and no search finds its way out of
    # there. So the search starts from the best of a wide grid of ratios.
    grid = [_best_sizes_for_ratio(deviance, factor, log_ratio) for log_ratio in LOG_RATIOS]
    start = min(grid, key=lambda sizes: sizes.cost)
    log_sizes = _minimise(objective, start.log_sizes, deviance.sample_count)
    return _resized(factor, log_sizes, n)


def _resized(factor: Array, log_sizes: Array, n: int) -> Array:
    """Return the factor with its n rows for v, and the rest, multiplied by exp(`log_sizes`)."""
    row_sizes = np.repeat(np.exp(log_sizes), [n, len(factor) - n])
    return factor * row_sizes[:, None]


class _Sizes(NamedTuple):
    """The logs of the multipliers of v and η, and their cost: the deviance plus the prior."""

    log_sizes: Array
    cost: float


def _best_sizes_for_ratio(deviance: _Deviance, factor: Array, log_ratio: float) -> _Sizes:
    """Return the best sizes of v and η that have a given ratio.

    Scaling all the noise leaves the Kalman gain as it is. So the best scale has a closed form: it
    gives the whitened errors a mean square of 1.
    """
    log_sizes = np.array([log_ratio, -log_ratio]) / 2
    with contextlib.suppress(np.linalg.LinAlgError, SolverError):
        resized = _resized(factor, log_sizes, len(deviance.model.F))
        kalman = kalman_filter(deviance.model, resized)
        if kalman is not None:
            likelihood = Likelihood(kalman, deviance.record)
            reading_count = np.isfinite(deviance.record.readings).sum()
            squares = np.square(likelihood.white_errors).sum()
            log_variance = np.log(squares / reading_count + 1e-60)  # a perfect fit stays finite
            rescaled_deviance = likelihood.deviance - squares + reading_count * log_variance
            cost = rescaled_deviance + PRIOR_SAMPLES * log_ratio**2
            return _Sizes(log_sizes + log_variance / 2, cost)
    return _Sizes(log_sizes, np.inf)


def _fit_shape(deviance: _Deviance, factor: Array, correlated: bool) -> Array:
    """Return the factor that fits the record best, among those of the form basis @ M.

    The basis is chosen so that the entries of M are of order 1, whatever the units.
    """
    if correlated:
        # Every entry of the factor may change, in proportion to the size of its row.
        row_sizes = np.linalg.norm(factor, axis=1)
        basis = np.diag(row_sizes)
        start = factor / np.where(row_sizes > 0, row_sizes, 1)[:, None]
        is_free = np.ones(start.shape, dtype=bool)
    else:
        # The sources of v mix among themselves, and so do those of η.
        basis = factor
        start = np.eye(factor.shape[1])
        drives_state = np.asarray(factor[: len(deviance.model.F)].any(axis=0))
        is_free = drives_state == drives_state[:, None]
    prior_weight = PRIOR_SAMPLES / deviance.sample_count

    def change_of(variables: Array) -> Array:
        return np.where(is_free, variables.reshape(start.shape), 0.0)

    def objective(variables: Array) -> tuple[float, Array]:
        change = change_of(variables)
        value, factor_slope = deviance.per_sample(basis @ (start + change))
        # The prior is log(1 + |change|²). Its pull fades far from the guess, so that it decides
        # only what the log leaves open.
        distance = 1 + np.vdot(change, change)
        slope = basis.T @ factor_slope + 2 * prior_weight * change / distance
        return value + prior_weight * np.log(distance), np.where(is_free, slope, 0.0).ravel()

    best = _minimise(objective, np.zeros(start.size), deviance.sample_count)
    return basis @ (start + change_of(best))


# An objective returns a cost per sample, and its gradient in a vector of variables.
Objective: TypeAlias = Callable[[Array], tuple[float, Array]]

# L-BFGS takes a first step of length 1, which could take a factor to zero. It is scaled to this.
FIRST_STEP = 0.3
# The search ends when a step gains less than this in the whole deviance.
TOLERANCE = 1e-4


def _minimise(objective: Objective, start: Array, sample_count: int) -> Array:
    """Return the variables at which an objective is least, by L-BFGS from a start."""
    start_value, _ = objective(start)
    if start_value == INFEASIBLE_DEVIANCE:
        raise SolverError("the likelihood of the log is not finite; check the model's units")

    def scaled_objective(move: Array) -> tuple[float, Array]:
        value, slope = objective(start + FIRST_STEP * move)
        # Measured from the start, the value does not depend on the units, so neither does the end
        # of the search. The cap keeps an infeasible point from ruining the line search.
        return min(value - start_value, 1e3), FIRST_STEP * slope

    options = {"maxiter": 400, "ftol": TOLERANCE / sample_count, "gtol": 1e-7, "maxcor": 30}
    result = scipy.optimize.minimize(
        scaled_objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options
    )
    return start + FIRST_STEP * result.x

"""Where a fitted model rests, and how well its log shows that and its steady gains.

The model has an offset, as the gain of a last input that is always 1. It rests wherever

    (F - I) x + G (u, 1) = 0,    y = C x + D (u, 1),

which puts m conditions on the k + m *levels* (u, y). The mean of a log does not meet them after a
step or a cold start. All signals here are scaled, to a mean of 0 and a spread of 1 in the log.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.logs.drift import without_driven_drift
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.prediction_error import (
    FINAL_TOLERANCE,
    Fit,
    evaluate_model,
    refine,
    standard_errors,
)
from reachsec.logs.subspace import with_constant, with_idle_states


class SteadyResponse(NamedTuple):
    """The readings at which a model rests under some inputs, with their standard errors.

    Both are as (m, cases).
    """

    values: Array
    errors: Array


def steady_response(fit: Fit, record: Record, inputs: Array) -> SteadyResponse:
    """Return a model's steady response to each column of `inputs`, which has a row for each input.

    The errors are those of the fit to the `record`, to first order. Near an integrator they are as
    large as the values.
    """
    model = fit.model
    m, n = model.C.shape
    settling = np.linalg.pinv(np.eye(n) - model.F, rcond=0)
    states = settling @ model.G @ inputs
    values = model.C @ states + model.D @ inputs

    # A change of [[F G], [C D]] pushes the state and the readings, in proportion to (x, u).
    effects = np.hstack([model.C @ settling, np.eye(m)])
    causes = np.vstack([states, inputs])
    derivatives = np.einsum("si,jc->scij", effects, causes)
    errors = standard_errors(fit, record, derivatives.reshape(values.size, n + m, len(causes)))
    return SteadyResponse(values, errors.reshape(values.shape))


# A steady gain is in doubt if its standard error is above this share of the sensor's largest gain,
LARGEST_GAIN_ERROR = 0.05
# or above this share once the model may lack a slow mode.
LARGEST_HIDDEN_GAIN = 0.15
# That largest gain counts as at least this, so that a sensor which no input moves is not in doubt.
SMALLEST_GAIN_THAT_MATTERS = 0.2


class SteadyGains(NamedTuple):
    """A model's steady gains, their standard errors, and whether each is in doubt, as (m, k)."""

    values: Array
    errors: Array
    is_doubtful: Array


def steady_gains(fit: Fit, record: Record, input_count: int) -> SteadyGains:
    """Return the steady gains of a model's first `input_count` inputs.

    A model's own errors take its order for granted. But inputs that only move quickly would not
    show a slower mode, which may hold much of the gain. Where that is the only doubt, the error is
    that of a model with such a mode.
    """
    unit_inputs = np.eye(fit.model.G.shape[1], input_count)
    values, errors = steady_response(fit, record, unit_inputs)
    sizes = abs(values).max(axis=1, initial=SMALLEST_GAIN_THAT_MATTERS, keepdims=True)
    is_doubtful = ~(errors <= LARGEST_GAIN_ERROR * sizes)
    if is_doubtful.all():
        return SteadyGains(values, errors, is_doubtful)

    wider_fit = evaluate_model(_with_slower_modes(fit.model, len(record.inputs)), record)
    if wider_fit is not None:
        wider_errors = steady_response(wider_fit, record, unit_inputs).errors
        may_be_hidden = ~is_doubtful & (wider_errors > LARGEST_HIDDEN_GAIN * sizes)
        errors = np.where(may_be_hidden, wider_errors, errors)
        is_doubtful |= may_be_hidden
    return SteadyGains(values, errors, is_doubtful)


# The mode that a model may lack is this many times slower than its slowest,
SLOWER_MODE = 4.0
# but the log lasts for at least this many of its time constants. No log rules out a slower one.
SLOWER_MODES_IN_A_LOG = 8.0


def _with_slower_modes(model: Filter, sample_count: int) -> Filter:
    """Return the model with one more slow state for each sensor, which nothing drives as yet."""
    m = len(model.C)
    slowest_rate = min(abs(1 - np.linalg.eigvals(model.F)).min(), 0.5)
    rate = max(slowest_rate / SLOWER_MODE, SLOWER_MODES_IN_A_LOG / sample_count)
    return with_idle_states(model, 1 - rate, np.eye(m))


class RestingModel(NamedTuple):
    """A model of the deviations from some levels, and what its log shows of them.

    Attributes
    ----------
    model
        The model, which has no offset.
    levels
        The operating point, as (k + m,).
    gains
        The steady gains.
    rest
        The readings at which the log rests under the operating point's inputs, as (m,).
    is_unshown
        Whether the log leaves a reading's level open that the user left open too, as (m,).
    has_drift
        Whether some input was taken out of a slow mode, as the log does not show its part in that.
    is_denied
        Whether the log shows that the plant does not rest at the levels that the user gave.
    """

    model: Filter
    levels: Array
    gains: SteadyGains
    rest: SteadyResponse
    is_unshown: Array
    has_drift: bool
    is_denied: bool = False


# The log shows where a reading rests if that level's standard error is below this many spreads.
LARGEST_REST_ERROR = 0.25
# Levels meet the conditions for rest if they are this near to doing so.
REST_ROUNDING = 1e-9
# The log denies an operating point if chance would make it fit as badly less often than this,
DENIAL_SIGNIFICANCE = 1e-4
# and if it also raises the deviance by this much for each sample, so that it matters.
LEAST_DENIAL = 0.01


def resting_model(fit: Fit, record: Record, given: Array, progress: Progress) -> RestingModel:
    """Return a fit with an offset as a model about an operating point.

    The `record` is the one that was fitted, without the constant. `given`, as (k + m,), holds the
    levels that the user gave, and NaN for the others.
    """
    k = record.inputs.shape[1]
    fitted_record = with_constant(record)
    gains = steady_gains(fit, fitted_record, k)
    fit, is_taken_out = without_driven_drift(fit, fitted_record, gains.is_doubtful.any(axis=0))
    has_drift = bool(is_taken_out.any())
    if has_drift:
        # The errors stay, since the log does not rule out that the inputs have a part in the drift.
        gains = gains._replace(values=steady_response(fit, fitted_record, np.eye(k + 1, k)).values)
    resting_inputs = np.append(np.nan_to_num(given[:k]), 1)
    values, errors = steady_response(fit, fitted_record, resting_inputs[:, None])
    rest = SteadyResponse(values[:, 0], errors[:, 0])

    is_shown = rest.errors < LARGEST_REST_ERROR
    is_unshown = ~is_shown & np.isnan(given[k:])
    if has_drift and not is_shown.all():
        # A reading that drifts rests nowhere in particular, so it is put about its mean.
        about_means = gains.values @ resting_inputs[:k]
        open_levels = np.r_[np.zeros(k), np.where(is_shown, rest.values, about_means)]
        levels = np.where(np.isnan(given), open_levels, given)
        return RestingModel(without_offset(fit.model), levels, gains, rest, is_unshown, has_drift)

    levels = levels_at_rest(fit.model, given, bool(is_shown.all()))
    resting = RestingModel(without_offset(fit.model), levels, gains, rest, is_unshown, has_drift)
    conditions, targets = _rest_conditions(fit.model)
    if np.isnan(given).all() or np.linalg.norm(conditions @ levels - targets) < REST_ROUNDING:
        return resting

    # The user gave more levels than the model leaves free. If they are right, they improve it.
    record = about_levels(record, levels)
    held_fit = evaluate_model(resting.model, record)
    if held_fit is not None:
        held_fit = refine(held_fit, record, FINAL_TOLERANCE, progress)
        chance_loss = scipy.special.chdtri(len(targets), DENIAL_SIGNIFICANCE)
        tolerated_loss = max(chance_loss, LEAST_DENIAL * len(record.inputs))
        if held_fit.deviance < fit.deviance + tolerated_loss:
            if resting.has_drift:
                return resting  # the new fit lets the inputs drive the drift again
            gains = steady_gains(held_fit, record, k)
            return resting._replace(model=held_fit.model, gains=gains)
    return resting._replace(is_denied=True)


# A level is not moved to meet a condition that depends less than this on it.
LEAST_LEVERAGE = 0.05


def levels_at_rest(model: Filter, given: Array, readings_are_shown: bool) -> Array:
    """Return the `given` levels, as (k + m,), with each NaN filled in so that the model rests.

    An input stays at its mean if it can, and the readings follow. That fails if the user gave the
    readings, and means nothing unless the log shows where they rest, as it does not for a plant
    that integrates. All the open levels then move as little as they can.
    """
    input_count = model.G.shape[1] - 1
    conditions, targets = _rest_conditions(model)
    levels = np.nan_to_num(given)
    is_open = np.isnan(given)
    shortfall = targets - conditions @ levels

    if readings_are_shown and is_open[input_count:].all():
        levels[input_count:] += np.linalg.solve(conditions[:, input_count:], shortfall)
    elif is_open.any():
        left, leverages, right = np.linalg.svd(conditions[:, is_open], full_matrices=False)
        moves = left.T @ shortfall / np.where(leverages > LEAST_LEVERAGE, leverages, np.inf)
        levels[is_open] += right.T @ moves
    return levels


def _rest_conditions(model: Filter) -> tuple[Array, Array]:
    """Return A, as (m, k + m) with orthonormal rows, and b, such that A (u, y) = b at rest."""
    m, n = model.C.shape
    on_states = np.vstack([model.F - np.eye(n), model.C])
    on_inputs = np.vstack([model.G, model.D])
    on_readings = np.vstack([np.zeros((n, m)), -np.eye(m)])
    # These combinations of the equations do not hold the state, even if F has an eigenvalue at 1.
    without_states = np.linalg.svd(on_states)[0][:, n:].T
    conditions = without_states @ np.hstack([on_inputs[:, :-1], on_readings])
    targets = -without_states @ on_inputs[:, -1]
    left, sizes, right = np.linalg.svd(conditions, full_matrices=False)
    return right, left.T @ targets / np.where(sizes > 0, sizes, np.inf)


def about_levels(record: Record, levels: Array) -> Record:
    """Return a record as deviations from some levels, which are as (k + m,)."""
    input_levels, reading_levels = np.split(levels, [record.inputs.shape[1]])
    inputs = record.inputs - input_levels
    return record._replace(inputs=inputs, readings=record.readings - reading_levels)


def without_offset(model: Filter) -> Filter:
    """Return the model of the deviations from any levels at which it rests."""
    G = model.G[:, :-1]
    D = model.D[:, :-1]
    return Filter(model.F, G, model.C, D, model.L, model.covariance)

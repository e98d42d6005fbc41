"""The operating point of a fitted model: where it rests, and how well its log shows that.

With its offset as a last input, the model rests wherever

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
from reachsec.logs.offsets import with_mean_offset, with_offsets, without_offsets
from reachsec.logs.prediction_error import FINAL_TOLERANCE, Fit, evaluate_model, refine
from reachsec.logs.steady_gains import (
    SteadyGains,
    doubtful_resonances,
    steady_gains,
    steady_response,
)


class Rest(NamedTuple):
    """Where the readings of a log rest under some inputs, each as (m,).

    `mean` is the mean over the runs, and `error` is its standard error. `lowest` and `highest` are
    those of single runs, which differ only if each has its own offset.
    """

    mean: Array
    error: Array
    lowest: Array
    highest: Array

    @property
    def is_shown(self) -> Array:
        """Whether the log shows the mean of each reading."""
        return self.error < LARGEST_REST_ERROR


# The log shows where a reading rests if that level's standard error is below this many spreads.
LARGEST_REST_ERROR = 0.25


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
    doubtful_periods
        The periods, in samples, of the resonances that the log shows only roughly.
    rest
        Where the readings rest under the inputs that the user gave, or else under their means.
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
    doubtful_periods: list[float]
    rest: Rest
    is_unshown: Array
    has_drift: bool
    is_denied: bool = False


# Levels meet the conditions for rest if they are this near to doing so.
REST_ROUNDING = 1e-9


def resting_model(fit: Fit, record: Record, given: Array, progress: Progress) -> RestingModel:
    """Return a fit with offsets as a model about an operating point.

    The `record` is the one that was fitted, without the offsets. `given`, as (k + m,), holds the
    levels that the user gave, and NaN for the others.
    """
    k = record.inputs.shape[1]
    fitted_record = with_offsets(record)
    gains = steady_gains(fit, fitted_record, k)
    is_doubtful = np.asarray(gains.is_doubtful.any(axis=0))
    drifting_fit = without_driven_drift(fit, fitted_record, is_doubtful, progress)
    has_drift = drifting_fit is not None
    if drifting_fit is not None:
        fit = drifting_fit
        # The errors stay, since the log does not rule out that the inputs have a part in the drift.
        unit_inputs = np.eye(fit.model.G.shape[1], k)
        gains = gains._replace(values=steady_response(fit, fitted_record, unit_inputs).values)

    periods = doubtful_resonances(fit, fitted_record, gains.values)

    resting_inputs = np.nan_to_num(given[:k])
    rest = _rest_under(resting_inputs, fit, fitted_record)
    is_unshown = ~rest.is_shown & np.isnan(given[k:])
    model = without_offsets(fit.model, k)
    if has_drift and not rest.is_shown.all():
        # A reading that drifts rests nowhere in particular, so it is put about its mean.
        readings = np.where(rest.is_shown, rest.mean, gains.values @ resting_inputs)
        levels = np.where(np.isnan(given), np.r_[resting_inputs, readings], given)
        return RestingModel(model, levels, gains, periods, rest, is_unshown, has_drift)

    mean_model = with_mean_offset(fit.model, k)
    levels = levels_at_rest(mean_model, given, bool(rest.is_shown.all()))
    resting = RestingModel(model, levels, gains, periods, rest, is_unshown, has_drift)
    conditions, targets = _rest_conditions(mean_model)
    if np.isnan(given).all() or np.linalg.norm(conditions @ levels - targets) < REST_ROUNDING:
        return resting
    if record.runs_differ or has_drift:
        # A fit about the user's point would undo what these need, so the point is only checked.
        return resting._replace(
            is_denied=_is_beyond(_rest_under(levels[:k], fit, fitted_record), levels[k:])
        )
    return _held_to_levels(resting, fit, record, progress)


def _rest_under(inputs: Array, fit: Fit, record: Record) -> Rest:
    """Return where the readings rest under some inputs. The record has the fit's offsets."""
    offset_count = record.inputs.shape[1] - len(inputs)
    offsets = np.column_stack([np.full(offset_count, 1 / offset_count), np.eye(offset_count)])
    cases = np.vstack([np.repeat(inputs[:, None], offset_count + 1, axis=1), offsets])
    values, errors = steady_response(fit, record, cases)
    return Rest(values[:, 0], errors[:, 0], values.min(axis=1), values.max(axis=1))


# The log denies an operating point if chance would make it fit as badly less often than this,
DENIAL_SIGNIFICANCE = 1e-4
# and if it also raises the deviance by this much for each sample, so that it matters.
LEAST_DENIAL = 0.01


def _is_beyond(rest: Rest, readings: Array) -> bool:
    """Return whether some readings lie clearly outside the levels at which the runs rest."""
    by_chance = np.sqrt(scipy.special.chdtri(1, DENIAL_SIGNIFICANCE)) * rest.error
    return bool((abs(readings - readings.clip(rest.lowest, rest.highest)) > by_chance).any())


def _held_to_levels(
    resting: RestingModel, fit: Fit, record: Record, progress: Progress
) -> RestingModel:
    """Return the model fitted again to rest at its levels, unless the log denies that it does.

    This is for a user who gave more levels than the free `fit` leaves open. If they are right, they
    improve the model.
    """
    k = record.inputs.shape[1]
    record = about_levels(record, resting.levels)
    held_fit = evaluate_model(resting.model, record)
    if held_fit is not None:
        held_fit = refine(held_fit, record, FINAL_TOLERANCE, progress)
        chance_loss = scipy.special.chdtri(record.readings.shape[1], DENIAL_SIGNIFICANCE)
        tolerated_loss = max(chance_loss, LEAST_DENIAL * len(record.inputs))
        if held_fit.deviance < fit.deviance + tolerated_loss:
            return resting._replace(model=held_fit.model, gains=steady_gains(held_fit, record, k))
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

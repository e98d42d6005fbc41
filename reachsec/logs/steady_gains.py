"""The steady gains of a fitted model, and how well its log shows them and its resonances.

All signals here are scaled, to a mean of 0 and a spread of 1 in the log.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.prediction_error import Fit, evaluate_model, standard_errors
from reachsec.logs.subspace import with_idle_states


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
    settling = np.linalg.pinv(np.eye(len(model.F)) - model.F, rcond=0)
    states = settling @ model.G @ inputs
    values = model.C @ states + model.D @ inputs
    errors = standard_errors(fit, record, _derivatives(model.C @ settling, states, inputs))
    return SteadyResponse(values, errors.reshape(values.shape))


def _derivatives(state_effects: Array, states: Array, inputs: Array) -> Array:
    """Return the derivatives of a response in [[F G], [C D]], as (m * cases, n + m, n + k).

    A change of those pushes the state and the readings, in proportion to the `states` and `inputs`
    of each case. `state_effects`, as (m, n), is what a push on the state does to the readings.
    """
    effects = np.hstack([state_effects, np.eye(len(state_effects))])
    causes = np.vstack([states, inputs])
    derivatives = np.einsum("si,jc->scij", effects, causes)
    return derivatives.reshape(len(effects) * causes.shape[1], effects.shape[1], len(causes))


# A steady gain is in doubt if its standard error is above this share of the sensor's largest gain,
LARGEST_GAIN_ERROR = 0.05
# or above this share once the model may lack a slow mode.
LARGEST_HIDDEN_GAIN = 0.15
# That largest gain counts as at least this, so that a sensor which no input moves is not in doubt.
SMALLEST_GAIN_THAT_MATTERS = 0.2


def _sizes(gains: Array) -> Array:
    """Return the size, as (m, 1), against which the errors of each sensor's gains are judged."""
    return abs(gains).max(axis=1, initial=SMALLEST_GAIN_THAT_MATTERS, keepdims=True)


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
    sizes = _sizes(values)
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


# A mode rings if it lasts for more than this many radians of its swing.
RINGING_RADIANS = 2.0


def doubtful_resonances(fit: Fit, record: Record, gains: Array) -> list[float]:
    """Return the period, in samples, of each resonance whose height the log shows only roughly.

    The `gains` are the model's steady ones, as (m, k). A reach grows with a resonance as it does
    with those, so the standard is the same.
    """
    model = fit.model
    m, n = model.C.shape
    unit_inputs = np.eye(model.G.shape[1], gains.shape[1])
    periods = []
    for pole in np.linalg.eigvals(model.F):
        angle = np.angle(pole)
        if pole.imag <= 0 or angle <= RINGING_RADIANS * abs(1 - abs(pole)):
            continue
        resolvent = np.linalg.pinv(np.exp(1j * angle) * np.eye(n) - model.F, rcond=0)
        states = resolvent @ model.G @ unit_inputs
        responses = model.C @ states + model.D @ unit_inputs
        derivatives = _derivatives(model.C @ resolvent, states, unit_inputs)
        turns = np.exp(-1j * np.angle(responses)).reshape(-1, 1, 1)
        errors = standard_errors(fit, record, (turns * derivatives).real).reshape(m, -1)
        sizes = _sizes(np.hstack([abs(responses), gains]))
        if (errors > LARGEST_GAIN_ERROR * sizes).any():
            periods.append(float(2 * np.pi / angle))
    return periods

"""The steady gains of a fitted model, and how well its log shows them.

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

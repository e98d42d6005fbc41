"""The state in which a nonlinear true plant rests, and its linearisation there.

The states may be in any units, so each is measured by its *scale*: its own value, or where that is
zero or tiny, the change in it that the plant's equations would notice as much.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.optimize

from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.models.systems import state_space
from reachsec.numerics.sampling import discretise
from reachsec.simulation.equations import Equations

# A function of one vector, which raises ModelError where it is undefined.
Function: TypeAlias = Callable[[Array], Array]

# A derivative is taken over this share of a scale, which balances rounding against curvature.
DIFFERENCE = 1e-7
# A state is at rest if a sample moves it by less than this share of the terms that could move it.
AT_REST = 1e-7
# A search can end far from where it began, so it is repeated this often, in the scales there.
RESCALINGS = 4


def resting_state(
    equations: Equations, model: Plant, inputs: Array, given_states: Array, given_outputs: Array
) -> Array:
    """Return a state that is at rest under some inputs, and near the given outputs.

    Entries that are not given are NaN. The given states are only where the search starts.
    """
    search = _RestSearch(equations, model, inputs, given_outputs)
    largest_signal = np.nanmax(np.r_[1.0, abs(given_outputs), abs(inputs)])
    failure = None
    for guess in (1.0, largest_signal, 0.0):
        try:
            state = search.rest_from(np.nan_to_num(given_states, nan=guess))
        except (ValueError, ArithmeticError) as error:
            failure = failure or error
            continue
        if state is not None:
            return state
    message = (
        f"true_plant has no operating point that could be found: no state is at rest under the "
        f"inputs {inputs}. If its states are the model's, give them the same labels and put them "
        "in the model's operating_point"
    )
    if not isinstance(failure, ModelError):
        raise ModelError(message) from failure
    raise ModelError(f"{message}. In the search, {failure}") from failure.__cause__


class _RestSearch:
    """The search for a state of rest. Its *misfit* is the motion, and then the outputs' errors."""

    def __init__(
        self, equations: Equations, model: Plant, inputs: Array, given_outputs: Array
    ) -> None:
        self._equations = equations
        self._dt = float(model.dt)
        self._inputs = inputs
        self._is_given = ~np.isnan(given_outputs)
        self._targets = np.nan_to_num(given_outputs)
        self._output_levels = abs(self._targets) + np.sqrt(model.sensor_noise.diagonal())

    def rest_from(self, state: Array) -> Array | None:
        """Return a state of rest that a search from a first state finds, or None."""
        is_motion = np.arange(len(state) + len(self._targets)) < len(state)
        is_motion_or_given = np.r_[is_motion[: len(state)], self._is_given]
        # The outputs may be a little off, but the state must not move.
        for rows in (is_motion_or_given, is_motion):
            for _ in range(RESCALINGS):
                state = self._improved(state, rows, np.full(len(state), True))
                state = self._with_exact_zeros(state, rows)
            _, terms = self._scales(state)
            if (abs(self._misfit(state)) <= AT_REST * terms)[is_motion].all():
                return state
        return None

    def _misfit(self, state: Array) -> Array:
        update = self._equations.update(0, state, self._inputs)
        motion = update * self._dt if self._equations.is_continuous else update - state
        outputs = self._equations.output(0, state, self._inputs)
        return np.concatenate([motion, outputs - self._targets])

    def _scales(self, state: Array) -> tuple[Array, Array]:
        """Return the scale of each state, and the size of the terms in each row of the misfit."""
        levels = np.r_[abs(state), self._output_levels] + abs(self._misfit(state))
        slopes, scales = _slopes(self._misfit, state, levels)
        return scales, levels + abs(slopes) @ scales

    def _improved(self, state: Array, rows: Array, is_free: Array) -> Array:
        """Return a state with the free entries that fit some rows of the misfit best."""
        if not is_free.any():
            return state
        scales, terms = self._scales(state)
        weights = 1 / np.where(terms > 0, terms, 1.0)

        def with_free(scaled_entries: Array) -> Array:
            changed = state.copy()
            changed[is_free] = scales[is_free] * scaled_entries
            return changed

        def scaled_misfit(scaled_entries: Array) -> Array:
            try:
                return (weights * self._misfit(with_free(scaled_entries)))[rows]
            except ModelError:
                return np.full(rows.sum(), np.nan)  # The search then takes a shorter step.

        first = (state / scales)[is_free]
        settings = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
        return with_free(scipy.optimize.least_squares(scaled_misfit, first, **settings).x)

    def _with_exact_zeros(self, state: Array, rows: Array) -> Array:
        """Return the state with zero for each entry that fits as well there.

        A search leaves such an entry just beside zero. That gives it a scale that means nothing,
        and a sign that dry friction acts on.
        """
        _, terms = self._scales(state)
        weights = rows / np.where(terms > 0, terms, 1.0)

        def badness(candidate: Array) -> float:
            return float(np.linalg.norm(weights * self._misfit(candidate)))

        for index in np.flatnonzero(state):
            zeroed = state.copy()
            zeroed[index] = 0.0
            with contextlib.suppress(ValueError):
                allowed = badness(state) + AT_REST**2
                if badness(zeroed) > allowed > AT_REST:
                    # The search is caught on a jump, and the other entries lean against it.
                    zeroed = self._improved(zeroed, rows, zeroed != 0)
                if badness(zeroed) <= allowed:
                    state = zeroed
        return state


def linearised(equations: Equations, model: Plant, states: Array, inputs: Array) -> Plant:
    """Return the linearisation of some equations at a point, as a plant without process noise."""
    n = len(states)
    dt = float(model.dt) if equations.is_continuous else 1.0

    def both(point: Array) -> Array:
        update = equations.update(0, point[:n], point[n:])
        return np.concatenate([update * dt, equations.output(0, point[:n], point[n:])])

    point = np.concatenate([states, inputs])
    sensor_deviations = np.sqrt(model.sensor_noise.diagonal())
    levels = np.r_[abs(states), sensor_deviations] + abs(both(point))
    slopes, scales = _slopes(both, point, levels)
    if equations.is_continuous:
        # Friction may be all that makes the loop stable. It counts as strong damping.
        for index in range(n):
            jump_slope = _own_slope(both, point, index, DIFFERENCE * scales[index])
            slopes[index, index] += np.clip(jump_slope - slopes[index, index], -1, 0)
    A, B = np.hsplit(slopes[:n] / dt, [n])
    C, D = np.hsplit(slopes[n:], [n])
    if equations.is_continuous:
        A, B, _ = discretise(A, B, np.zeros_like(A), dt)
    labels = (model.input_labels, model.output_labels, equations.state_labels)
    return Plant(state_space([A, B, C, D], model.dt, "plant", *labels), 0, model.sensor_noise)


def _own_slope(function: Function, point: Array, index: int, step: float) -> float:
    """Return the slope of one row in its own entry, over a step that begins at the point itself."""
    nudged = point.copy()
    nudged[index] += step
    try:
        return float(function(nudged)[index] - function(point)[index]) / step
    except ModelError:
        return np.inf  # A wall is no friction.


def _slopes(function: Function, point: Array, levels: Array) -> tuple[Array, Array]:
    """Return a function's Jacobian at a point, and the scale of each entry of the point.

    `levels` holds the size of each of the function's rows, beside which a change must be seen.
    """

    def change(index: int, step: float) -> Array:
        """Return what a step in one entry adds, judged from behind if there is a wall ahead."""
        nudge = np.zeros_like(point)
        nudge[index] = step
        # The step begins beside the point, since dry friction has a jump at rest itself.
        try:
            return function(point + 2 * nudge) - function(point + nudge)
        except ModelError:
            return function(point - nudge) - function(point - 2 * nudge)

    columns = []
    scales = []
    for index, value in enumerate(point):
        scale = _scale(functools.partial(change, index), abs(value), levels)
        columns.append(change(index, DIFFERENCE * scale) / (DIFFERENCE * scale))
        scales.append(scale)
    return np.transpose(columns), np.array(scales)


# These scales are tried in turn for an entry whose own value is too small to be one.
TRIED_SCALES = 10.0 ** np.arange(-18, 19, 2)
# A change of this share of a row's level is well clear of its rounding.
NOTICED = 1e-11


def _scale(change: Callable[[float], Array], size: float, levels: Array) -> float:
    """Return the least scale, from an entry's own size up, whose difference some row notices."""
    has_level = levels > 0
    own_scale = [size] if size else []
    with contextlib.suppress(ModelError):
        for scale in [*own_scale, *TRIED_SCALES[size < TRIED_SCALES]]:
            if (abs(change(DIFFERENCE * scale)) > NOTICED * levels)[has_level].any():
                return scale
    # Nothing with a level depends on it at once, so there is no rounding to stay clear of.
    return size or 1.0

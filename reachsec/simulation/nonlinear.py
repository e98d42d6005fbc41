"""A python-control system that runs as the plant of a simulation.

The system may be nonlinear, and continuous or discrete. It works in absolute units and in its own
order of signals, whereas the loop works in deviations and in the model's order.

The loop's equations are linear, so they hold a linear *stand-in* for the system. At each sample
the system corrects that stand-in in two ways. It overwrites the stand-in's next state with its
own, and it adds to the sensor noise whatever their outputs differ by.
"""

import itertools

import control
import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.dead_time import DeadTime
from reachsec.models.loop import Loop
from reachsec.models.margin import lacks_margin_of, margin_of, with_margin, without_margin
from reachsec.models.plant import Plant
from reachsec.models.signals import INPUT
from reachsec.models.stepping import Stepper
from reachsec.simulation.equations import Equations
from reachsec.simulation.inherited_delay import (
    inherits_dead_time,
    with_dead_time,
    without_dead_time,
)
from reachsec.simulation.integration import Sample, state_at_end
from reachsec.simulation.operating_state import linearised, resting_state
from reachsec.simulation.process import Process

# An output is not at its operating point if it is off by this many deviations of its noise,
FAR_DEVIATIONS = 10.0
# and by this share of its value besides.
FAR_SHARE = 0.25
# The equations know a signal only to about this share of its level, for their rounding.
ROUNDING = 2 * np.finfo(float).eps


class NonlinearPlant(Immutable):
    """A system about the model's operating point, with its signals put in the model's order.

    Its methods take states in absolute units, and the other signals as deviations. All are
    (signal, trials).

    Attributes
    ----------
    linear : Plant
        The stand-in. It is the model if the states are the model's, and otherwise the system's
        linearisation at the operating point.
    state_levels : ndarray
        The state at the operating point, as (states,). It is 0 for the states that hold a dead time
        which the system inherits, as they are deviations like the inputs.
    """

    def __init__(self, sys: control.InputOutputSystem, model: Plant) -> None:
        # A system need not have the inputs of the model's margin. This class then adds them.
        margin = None
        if lacks_margin_of(model, getattr(sys, "input_labels", ())):
            margin = margin_of(model)
            model = without_margin(model)
        self._input_count = model.ninputs

        delayed_model = None
        if inherits_dead_time(sys, model):
            if isinstance(sys, control.LTI):
                sys = with_dead_time(sys, model)
            else:
                # The equations know only their own states. This class runs the others.
                delayed_model = model
                model = without_dead_time(model)

        equations = Equations(sys, model)
        self._equations = equations
        self._dt = float(model.dt)
        has_models_states = equations.state_labels == model.axes.states.labels
        if not (equations.is_linear or model.signals.has_operating_point):
            raise ModelError(
                "true_plant is in absolute units, but the model has no operating point; give it an "
                "operating_point, even if that is all zeros"
            )

        # The equations report what is not finite, so NumPy need not warn of it.
        with np.errstate(all="ignore"):
            if equations.is_linear:
                # python-control's linear systems act on deviations.
                self._input_levels = np.zeros(model.ninputs)
                own_levels = np.zeros(len(equations.state_labels))
                self._output_levels = np.zeros(model.noutputs)
            else:
                self._input_levels = model.signals.levels(INPUT, "true_plant")
                own_levels, self._output_levels = self._levels(model, has_models_states)
            linear = model
            if not has_models_states:
                linear = linearised(equations, model, own_levels, self._input_levels)
        # This turns the sizes of states and inputs into how far a sample can take each state.
        self._effects = np.hstack([np.eye(linear.nstates) + abs(linear.F), abs(linear.G)])

        self._own = slice(linear.nstates)
        delays = DeadTime.none(linear.nstates, model.ninputs)
        if delayed_model is not None:
            delays = delayed_model.delays
            linear = delayed_model
        self.linear = linear if margin is None else with_margin(linear, margin)
        self.state_levels = np.pad(own_levels, (0, linear.nstates - len(own_levels)))
        self._positions = delays.positions()
        self._shares = np.array(delays.shares)
        # An input changes at these shares of a sample, and is held in between.
        self._changes = sorted({0.0, *delays.shares, 1.0})

    def _levels(self, model: Plant, has_models_states: bool) -> tuple[Array, Array]:
        """Return the states and outputs at the operating point, and find those that it lacks."""
        equations = self._equations
        given = model.signals.given_levels
        given_outputs = given.outputs
        states = np.full(len(equations.state_labels), np.nan)
        if has_models_states:
            states = given.states
        if np.isnan(states).any():
            at_rest = resting_state(equations, model, self._input_levels, states, given_outputs)
            # The response holds deviations from the user's values, so those must not move.
            states = np.where(np.isnan(states), at_rest, states)

        outputs = equations.output(0, states, self._input_levels)
        deviations = np.sqrt(model.sensor_noise.diagonal())
        tolerances = FAR_DEVIATIONS * deviations + FAR_SHARE * abs(given_outputs)
        far = np.flatnonzero(abs(outputs - given_outputs) > tolerances)
        if far.size:
            index = far[0]
            raise ModelError(
                f"true_plant has no operating point in common with the model: there its output "
                f"{model.output_labels[index]!r} is {outputs[index]:g}, and not "
                f"{given_outputs[index]:g}. Check the units, and give states that are not the "
                "model's other labels"
            )
        return states, np.where(np.isnan(given_outputs), outputs, given_outputs)

    def outputs(self, index: int, states: Array, inputs: Array) -> Array:
        """Return the outputs at the sample `index`."""
        t = index * self._dt
        acting = np.vstack([states, inputs])[self._positions.older]
        trials = zip(states[self._own].T, acting.T + self._input_levels, strict=True)
        outputs = np.array([self._equations.output(t, x, u) for x, u in trials])
        deviations = (outputs - self._output_levels).T
        misses = inputs[self._input_count :]
        return deviations + misses if len(misses) else deviations

    def next_states(self, index: int, states: Array, inputs: Array) -> Array:
        """Return the states after the sample `index`, with the inputs held."""
        if not self._equations.is_continuous:
            t = index * self._dt
            trials = zip(states.T, inputs[: self._input_count].T + self._input_levels, strict=True)
            return np.array([self._equations.update(t, x, u) for x, u in trials]).T

        stacked = np.vstack([states, inputs])
        older = stacked[self._positions.older].T
        newer = stacked[self._positions.newer].T
        own_states = states[self._own].T
        for start, end in itertools.pairwise(self._changes):
            acting = np.where(start < self._shares, older, newer)
            trials = zip(own_states, acting, strict=True)
            own_states = np.array(
                [self._integrated(index + start, index + end, x, u) for x, u in trials]
            )
        return np.vstack([own_states.T, stacked[self._positions.shifted]])

    def _integrated(self, start: float, end: float, state: Array, input_deviation: Array) -> Array:
        """Return one trial's own states at `end`, from those at `start`, with the input held.

        The two times are counted in samples, and the other arguments are vectors.
        """
        update = self._equations.update
        held_input = self._input_levels + input_deviation

        deviations = np.concatenate([state - self.state_levels[self._own], input_deviation])
        sizes = self._effects @ abs(deviations)
        rounding = ROUNDING * self._effects @ abs(np.concatenate([state, held_input]))
        sample = Sample(start * self._dt, end * self._dt, state, sizes, rounding)
        return state_at_end(lambda t, x: update(t, x, held_input), sample)


class NonlinearProcess(Process):
    """A `NonlinearPlant` in the loop, which corrects its linear stand-in at each sample."""

    has_own_outputs = True

    def __init__(self, loop: Loop, system: NonlinearPlant, model: Plant) -> None:
        super().__init__(loop, system.linear, model)
        self._system = system

    def measure(self, stepper: Stepper, sensor_noise: Array, index: int) -> None:
        """Read the real outputs, and add their difference from the stand-in's to the noise."""
        outputs = self._outputs_now(stepper, index)
        stand_in_outputs = stepper.read(self.loop.signals["output"])
        stepper.values["sensor_noise"] = sensor_noise + outputs - stand_in_outputs
        stepper.values["measured outputs"] = outputs

    def own_outputs(self, stepper: Stepper, index: int) -> Array:
        """Return the real outputs at the sample `index`, once the controller has acted."""
        measured = stepper.values["measured outputs"]
        assert measured is not None
        # The input may have changed since the sensors were read, which must not have mattered.
        has_new_input = "residual" in self.loop.signals["command"].blocks
        if has_new_input and not np.array_equal(self._outputs_now(stepper, index), measured):
            raise ModelError(
                "true_plant is in an algebraic loop, as its output depends at once on its input "
                "and the controller has a direct term; delay one of them by a sample"
            )
        return measured

    def advance(self, stepper: Stepper, process_noise: Array, index: int) -> None:
        """Move the loop on, and then replace the stand-in's next state with the real one."""
        inputs = stepper.read(self.loop.signals["applied"])
        states = self._absolute_states(stepper)
        next_states = self._system.next_states(index, states, inputs) + process_noise
        super().advance(stepper, process_noise, index)
        deviations = next_states - self._system.state_levels[:, None]
        stepper.values["state"] = self.loop.plant.coordinates.into(deviations)
        # The way back from the loop's coordinates rounds, which could cross a wall or undo a stop.
        stepper.values["absolute states"] = next_states

    def _absolute_states(self, stepper: Stepper) -> Array:
        states = stepper.values.get("absolute states")
        if states is None:
            return self.state(stepper) + self._system.state_levels[:, None]
        return states

    def _outputs_now(self, stepper: Stepper, index: int) -> Array:
        inputs = stepper.read(self.loop.signals["applied"])
        return self._system.outputs(index, self._absolute_states(stepper), inputs)

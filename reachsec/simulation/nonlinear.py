"""A python-control system that runs as the plant of a simulation.

The system may be nonlinear, and continuous or discrete. It works in absolute units and in its own
order of signals, whereas the loop works in deviations and in the model's order.

The loop's equations are linear, so they hold a linear *stand-in* for the system. At each sample
the system corrects that stand-in in two ways. It overwrites the stand-in's next state with its
own, and it adds to the sensor noise whatever their outputs differ by.
"""

from collections.abc import Callable

import control
import numpy as np
import scipy.integrate
import scipy.optimize

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, SolverError
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.signals import INPUT
from reachsec.models.stepping import Stepper
from reachsec.models.systems import as_system, state_space
from reachsec.models.true_plant import check_sample_time, signal_order
from reachsec.numerics.sampling import discretise
from reachsec.simulation.process import Process

# A continuous system is integrated to this relative error.
INTEGRATION_ERROR = 1e-9
# A state is at rest if a sample moves it by less than this share of its size.
AT_REST = 1e-7
# An output is not at its operating point if it is off by this many deviations of its noise,
FAR_DEVIATIONS = 10.0
# and by this share of its value besides.
FAR_SHARE = 0.25


class NonlinearPlant(Immutable):
    """A system about the model's operating point, with its signals put in the model's order.

    Attributes
    ----------
    linear : Plant
        The stand-in. It is the model if the states are the model's, and otherwise the system's
        linearisation at the operating point.
    """

    def __init__(self, sys: control.InputOutputSystem, model: Plant) -> None:
        is_linear = isinstance(sys, control.LTI)
        if is_linear:
            sys = as_system(sys, "true_plant").as_state_space()
        if not isinstance(sys, control.NonlinearIOSystem) or not sys.nstates:
            raise ModelError(
                "true_plant must be one Plant, or a python-control system with states, got "
                f"{sys!r:.60}"
            )
        self._sys = sys
        self._dt = float(model.dt)

        # Indexing by an order goes from the system's signals to the model's, and its inverse back.
        self._state_order, self._output_order, self._input_order = signal_order(
            model, sys.state_labels, sys.output_labels, sys.input_labels, "true_plant"
        )
        self._inverse_state_order = np.argsort(self._state_order)
        self._inverse_input_order = np.argsort(self._input_order)
        _check_time_base(sys, model)

        states = tuple(sys.state_labels[index] for index in self._state_order)
        has_models_states = states == model.axes.states.labels
        if is_linear:
            # python-control's linear systems act on deviations.
            self._input_levels = np.zeros(sys.ninputs)
            self._state_levels = np.zeros(sys.nstates)
            self._output_levels = np.zeros(sys.noutputs)
        else:
            if not model.signals.has_operating_point:
                raise ModelError(
                    "true_plant is in absolute units, but the model has no operating point; give "
                    "it an operating_point, even if that is all zeros"
                )
            self._input_levels = model.signals.levels(INPUT, "true_plant")
            self._state_levels, self._output_levels = self._levels(model, has_models_states)
        self.linear = model if has_models_states else self._linearised(states, model)

    def _levels(self, model: Plant, has_models_states: bool) -> tuple[Array, Array]:
        """Return the states and outputs at the operating point, and find those that it lacks."""
        given = model.operating_point or {}
        given_outputs = np.array([given.get(label, np.nan) for label in model.output_labels])
        states = np.full(self._sys.nstates, np.nan)
        if has_models_states:
            states = np.array([given.get(label, np.nan) for label in model.state_labels])
        if np.isnan(states).any():
            states = self._equilibrium(states, given_outputs)

        with np.errstate(all="ignore"):
            outputs = _checked(self._output(0, states, self._input_levels), 0)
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

    def _equilibrium(self, given_states: Array, given_outputs: Array) -> Array:
        """Return a state that is at rest under the operating inputs, and near the given outputs.

        Entries that are not given are NaN. The given states are only where the search starts.
        """
        inputs = self._input_levels
        is_given = ~np.isnan(given_outputs)

        def motion(x: Array) -> Array:
            dynamics = self._dynamics(0, x, inputs)
            return dynamics - x if self._sys.dt else dynamics * self._dt

        def misfit(x: Array) -> Array:
            output_errors = self._output(0, x, inputs) - given_outputs
            return np.concatenate([motion(x), output_errors[is_given]])

        def is_at_rest(x: Array) -> bool:
            size = max(abs(x).max(), AT_REST)
            return bool(abs(motion(x)).max() <= AT_REST * size)

        largest_signal = np.nanmax(np.r_[1.0, abs(given_outputs), abs(inputs)])
        settings = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
        for guess in (1.0, largest_signal, 0.0):
            first = np.nan_to_num(given_states, nan=guess)
            try:
                with np.errstate(all="ignore"):
                    x = scipy.optimize.least_squares(misfit, first, **settings).x
                    if not is_at_rest(x):
                        # The outputs may be a little off, but the state must not move.
                        x = scipy.optimize.least_squares(motion, x, **settings).x
                    if is_at_rest(x):
                        return x
            except (ValueError, ArithmeticError):
                continue
        raise ModelError(
            f"true_plant has no operating point that could be found: no state is at rest under the "
            f"inputs {inputs}. If its states are the model's, give them the same labels and put "
            "them in the model's operating_point"
        )

    def _linearised(self, states: Labels, model: Plant) -> Plant:
        """Return the system's linearisation at the operating point, without process noise."""
        x0 = self._state_levels[self._inverse_state_order]
        u0 = self._input_levels[self._inverse_input_order] if self._sys.ninputs else 0
        linear = control.linearize(self._sys, x0, u0)
        A = _checked(linear.A[np.ix_(self._state_order, self._state_order)], 0)
        B = _checked(linear.B[np.ix_(self._state_order, self._input_order)], 0)
        C = _checked(linear.C[np.ix_(self._output_order, self._state_order)], 0)
        D = _checked(linear.D[np.ix_(self._output_order, self._input_order)], 0)
        if not self._sys.dt:
            A, B, _ = discretise(A, B, np.zeros_like(A), self._dt)
        sys = state_space(
            [A, B, C, D], model.dt, "plant", model.input_labels, model.output_labels, states
        )
        return Plant(sys, 0, model.sensor_noise)

    # The next three methods are for one trial, in absolute units and in the model's order.

    def _dynamics(self, t: float, x: Array, u: Array) -> Array:
        """Return the next state of a discrete system, or the derivative of a continuous one's."""
        result = self._sys.dynamics(t, x[self._inverse_state_order], u[self._inverse_input_order])
        return np.ravel(result)[self._state_order]

    def _output(self, t: float, x: Array, u: Array) -> Array:
        result = self._sys.output(t, x[self._inverse_state_order], u[self._inverse_input_order])
        return np.ravel(result)[self._output_order]

    def _next_state(self, t: float, x: Array, u: Array) -> Array:
        """Return the state one sample later, with the input held."""
        if self._sys.dt:
            return self._dynamics(t, x, u)

        def derivative(state: Array, time: float) -> Array:
            return _checked(self._dynamics(time, state, u), time)

        size = abs(x).max()
        if size == 0:
            size = 1.0
        states, report = scipy.integrate.odeint(
            derivative,
            x,
            [t, t + self._dt],
            rtol=INTEGRATION_ERROR,
            atol=INTEGRATION_ERROR * 1e-3 * size,
            mxstep=20_000,
            full_output=True,
        )
        if "successful" not in report["message"]:
            raise SolverError(f"true_plant could not be integrated at t={t:g}: {report['message']}")
        return states[-1]

    def next_states(self, index: int, states: Array, inputs: Array) -> Array:
        """Return the states after the sample `index`. All are deviations, as (signal, trials)."""
        absolute = self._for_each_trial(self._next_state, index, states, inputs)
        return (absolute - self._state_levels).T

    def outputs(self, index: int, states: Array, inputs: Array) -> Array:
        """Return the outputs at the sample `index`. All are deviations, as (signal, trials)."""
        absolute = self._for_each_trial(self._output, index, states, inputs)
        return (absolute - self._output_levels).T

    def _for_each_trial(
        self, function: Callable[..., Array], index: int, states: Array, inputs: Array
    ) -> Array:
        """Call a function of (t, x, u) in absolute units, and return a row for each trial."""
        t = index * self._dt
        trials = zip(states.T + self._state_levels, inputs.T + self._input_levels, strict=True)
        return _checked(np.array([function(t, x, u) for x, u in trials]), t)


def _check_time_base(sys: control.NonlinearIOSystem, model: Plant) -> None:
    """Refuse a system that cannot be sampled at the model's rate."""
    is_continuous = sys.dt is not None and not sys.dt
    if sys.dt is None or (is_continuous and model.dt is True):
        raise ModelError(
            "true_plant must have dt=0 or the model's dt, and a continuous one needs a model "
            f"with a sample time; got dt={sys.dt} and dt={model.dt}"
        )
    if not is_continuous:
        check_sample_time(model, sys.dt, "true_plant")


def _checked(values: Array, t: float) -> Array:
    """Return what the system gave at the time t, if that is real and finite."""
    if np.iscomplexobj(values) or not np.isfinite(values).all():
        raise ModelError(
            f"true_plant returned NaN, inf or a complex number at t={t:g}: it has left the "
            "region where its equations hold, or the loop is unstable"
        )
    return values


class NonlinearProcess(Process):
    """A `NonlinearPlant` in the loop, which corrects its linear stand-in at each sample."""

    def __init__(self, loop: Loop, system: NonlinearPlant, model: Plant) -> None:
        super().__init__(loop, system.linear, model)
        self._system = system

    @property
    def has_direct_term(self) -> bool:
        """True, as there is no telling. So the system always gets its input before it is read."""
        return True

    def measure(self, stepper: Stepper, sensor_noise: Array, index: int) -> None:
        """Read the real outputs, and add their difference from the stand-in's to the noise."""
        inputs = stepper.read(self.loop.signals["applied"])
        outputs = self._system.outputs(index, self.state(stepper), inputs)
        stand_in_outputs = stepper.read(self.loop.signals["output"])
        stepper.values["sensor_noise"] = sensor_noise + outputs - stand_in_outputs
        stepper.values["measured outputs"] = outputs

    def advance(self, stepper: Stepper, process_noise: Array, index: int) -> None:
        """Move the loop on, and then replace the stand-in's next state with the real one."""
        states = self.state(stepper)
        inputs = stepper.read(self.loop.signals["applied"])
        if "residual" in self.loop.signals["command"].blocks:
            # The input has changed since the sensors were read, which must not have mattered.
            outputs = self._system.outputs(index, states, inputs)
            measured = stepper.values["measured outputs"]
            assert measured is not None
            if not np.array_equal(outputs, measured):
                raise ModelError(
                    "true_plant is in an algebraic loop, as its output depends at once on its "
                    "input and the controller has a direct term; delay one of them by a sample"
                )
        next_states = self._system.next_states(index, states, inputs) + process_noise
        super().advance(stepper, process_noise, index)
        stepper.values["state"] = self.loop.plant.coordinates.into(next_states)

    def outputs(self, states: Array, inputs: Array) -> Array:
        """Return the real outputs over a record. All three are (time, signal, trial)."""
        samples = enumerate(zip(states, inputs, strict=True))
        return np.array([self._system.outputs(index, x, u) for index, (x, u) in samples])

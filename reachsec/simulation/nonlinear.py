"""A python-control system that runs as the plant, in absolute units.

The loop holds a linear stand-in. The system overwrites its state, and adds to its sensor noise
whatever the outputs differ by.
"""

import contextlib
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
from reachsec.models.systems import as_system, state_space
from reachsec.models.true_plant import check_sample_time, signal_order
from reachsec.numerics.sampling import sampled
from reachsec.simulation.process import Process, Values

RELATIVE_ERROR = 1e-9
# A state is at rest if a sample moves it by less than this share of its size.
AT_REST = 1e-7
# An output is not at its operating point if it is off by this many deviations and this share of it.
FAR_NOISE, FAR_SHARE = 10.0, 0.25


class NonlinearPlant(Immutable):
    """A system at the model's operating point, with its signals in the model's order.

    Attributes
    ----------
    linear : Plant
        The stand-in: the model if the states are the same, and else the linearisation there.
    """

    def __init__(self, sys: control.InputOutputSystem, model: Plant) -> None:
        is_linear = isinstance(sys, control.LTI)
        self._sys = sys = as_system(sys, "true_plant").as_state_space() if is_linear else sys
        if not isinstance(sys, control.NonlinearIOSystem) or not sys.nstates:
            raise ModelError(
                "true_plant must be one Plant, or a python-control system with states, got "
                f"{sys!r:.60}"
            )
        labels = sys.state_labels, sys.output_labels, sys.input_labels
        self._order, self._dt = signal_order(model, *labels, "true_plant"), float(model.dt)
        self._back = [np.argsort(order) for order in self._order]
        if sys.dt is None or (not sys.dt and model.dt is True):
            raise ModelError(
                "true_plant must have dt=0 or the model's dt, and a continuous one needs a model "
                f"with a sample time; got dt={sys.dt} and dt={model.dt}"
            )
        if sys.dt:
            check_sample_time(model, sys.dt, "true_plant")
        if not (is_linear or model.signals.has_operating_point):
            raise ModelError(
                "true_plant is in absolute units, but the model has no operating point; give it an "
                "operating_point, even if that is all zeros"
            )
        states = tuple(sys.state_labels[i] for i in self._order[0])
        is_shared = states == model.axes.states.labels
        if is_linear:  # python-control's linear systems act on deviations
            self._x, self._y, self._u = (np.zeros(len(x)) for x in self._order)
        else:
            self._u = model.signals.levels(INPUT, "true_plant")
            point = (model.operating_point or {}) if is_shared else {}
            self._x, self._y = self._at_rest(point, states, model)
        self.linear = model if is_shared else self._linearised(states, model)

    def _at_rest(
        self, point: dict[str, float], states: Labels, model: Plant
    ) -> tuple[Array, Array]:
        """The states and outputs at the operating point, with a search for those that it lacks."""
        x = np.array([point.get(label, np.nan) for label in states])
        y = np.array([(model.operating_point or {}).get(k, np.nan) for k in model.output_labels])
        if np.isnan(x).any():
            x = self._equilibrium(x, y)
        with np.errstate(all="ignore"):
            own = self._checked(self._output(0, x, self._u), 0)
        spreads = np.sqrt(model.sensor_noise.diagonal())
        for index in np.flatnonzero(abs(own - y) > FAR_NOISE * spreads + FAR_SHARE * abs(y)):
            raise ModelError(
                f"true_plant has no operating point in common with the model: there its output "
                f"{model.output_labels[index]!r} is {own[index]:g}, and not {y[index]:g}. Check "
                "the units, and give states that are not the model's other labels"
            )
        return x, np.where(np.isnan(y), own, y)

    def _equilibrium(self, x: Array, y: Array) -> Array:
        def motion(x: Array) -> Array:
            rate = self._dynamics(0, x, self._u)
            return rate - x if self._sys.dt else rate * self._dt

        def misfit(x: Array) -> Array:
            return np.r_[motion(x), (self._output(0, x, self._u) - y)[~np.isnan(y)]]

        size = np.nanmax(np.r_[1.0, abs(y), abs(self._u)])
        settings = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
        for guess in 1.0, size, 0.0:
            with np.errstate(all="ignore"), contextlib.suppress(ValueError, ArithmeticError):
                found = scipy.optimize.least_squares(
                    misfit, np.nan_to_num(x, nan=guess), **settings
                ).x
                if abs(motion(found)).max() > AT_REST * max(abs(found).max(), AT_REST):
                    found = scipy.optimize.least_squares(motion, found, **settings).x
                if abs(motion(found)).max() <= AT_REST * max(abs(found).max(), AT_REST):
                    return found
        raise ModelError(
            f"true_plant has no operating point that could be found: no state is at rest under the "
            f"inputs {self._u}. If its states are the model's, give them the same labels and put "
            "them in the model's operating_point"
        )

    def _linearised(self, states: Labels, model: Plant) -> Plant:
        (x, y, u), back = self._order, self._back
        found = control.linearize(self._sys, self._x[back[0]], self._u[back[2]] if len(u) else 0)
        parts = [
            found.A[np.ix_(x, x)],
            found.B[np.ix_(x, u)],
            found.C[np.ix_(y, x)],
            found.D[np.ix_(y, u)],
        ]
        A, B, C, D = (self._checked(part, 0) for part in parts)
        A, B, _ = (A, B, None) if self._sys.dt else sampled(A, B, 0 * A, self._dt)
        sys = state_space(
            [A, B, C, D], model.dt, "plant", model.input_labels, model.output_labels, states
        )
        return Plant(sys, 0, model.sensor_noise)

    def _dynamics(self, t: float, x: Array, u: Array) -> Array:
        return np.ravel(self._sys.dynamics(t, x[self._back[0]], u[self._back[2]]))[self._order[0]]

    def _output(self, t: float, x: Array, u: Array) -> Array:
        return np.ravel(self._sys.output(t, x[self._back[0]], u[self._back[2]]))[self._order[1]]

    def _step(self, t: float, x: Array, u: Array) -> Array:
        if self._sys.dt:
            return self._dynamics(t, x, u)
        ends, info = scipy.integrate.odeint(
            lambda x, t: self._checked(self._dynamics(t, x, u), t),
            x,
            [t, t + self._dt],
            rtol=RELATIVE_ERROR,
            atol=RELATIVE_ERROR * 1e-3 * (abs(x).max() or 1.0),
            mxstep=20_000,
            full_output=True,
        )
        if "successful" not in info["message"]:
            raise SolverError(f"true_plant could not be integrated at t={t:g}: {info['message']}")
        return ends[-1]

    def _checked(self, values: Array, t: float) -> Array:
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ModelError(
                f"true_plant returned NaN, inf or a complex number at t={t:g}: it has left the "
                "region where its equations hold, or the loop is unstable"
            )
        return values

    def _each(self, function: Callable[..., Array], index: int, x: Array, u: Array) -> Array:
        t, pairs = index * self._dt, zip(x.T + self._x, u.T + self._u, strict=True)
        return self._checked(np.array([function(t, *pair) for pair in pairs]), t)

    def following(self, index: int, x: Array, u: Array) -> Array:
        """The next states, for deviations with a column for each trial."""
        return (self._each(self._step, index, x, u) - self._x).T

    def outputs(self, index: int, x: Array, u: Array) -> Array:
        """The outputs, in the same way."""
        return (self._each(self._output, index, x, u) - self._y).T


class NonlinearProcess(Process):
    """Steps the loop with the system's own states and outputs."""

    def __init__(self, loop: Loop, system: NonlinearPlant, model: Plant) -> None:
        super().__init__(loop, system.linear, model)
        self._system = system

    @property
    def is_direct(self) -> bool:
        return True

    def _now(self, values: Values, trials: int) -> tuple[Array, Array]:
        return self.state(values, trials), self.loop.signals["applied"](values, trials)

    def sensor_noise(self, values: Values, noise: Array, index: int) -> Array:
        values["measured"] = self._system.outputs(index, *self._now(values, noise.shape[1]))
        return noise + values["measured"] - self.loop.signals["output"](values, noise.shape[1])

    def following(self, values: Values, noise: Array, index: int) -> Values:
        x, u = self._now(values, noise.shape[1])
        if "residual" in self.loop.signals["command"].blocks and not np.array_equal(
            self._system.outputs(index, x, u), values["measured"]
        ):
            raise ModelError(
                "true_plant is in an algebraic loop, as its output depends at once on its input "
                "and the controller has a direct term; delay one of them by a sample"
            )
        state = self.loop.plant.coordinates.into(self._system.following(index, x, u) + noise)
        return super().following(values, noise, index) | {"state": state}

    def outputs(self, states: Array, inputs: Array) -> Array:
        pairs = enumerate(zip(states, inputs, strict=True))
        return np.array([self._system.outputs(index, *pair) for index, pair in pairs])

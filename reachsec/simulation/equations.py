"""The equations of a python-control system, as the simulation calls them.

They are the user's code, so every call is checked. One that fails raises a `ModelError`, which
gives the time and has the user's exception, if there was one, as its cause.
"""

import functools
from collections.abc import Callable
from math import isfinite
from typing import Any

import control
import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.base.time_unit import moment
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.models.systems import as_system
from reachsec.models.true_plant import check_sample_time, signal_order
from reachsec.numerics.sampling import discretise

FLOAT = np.dtype(float)


class Equations(Immutable):
    """A system's update and output functions, for one trial and in the model's order of signals.

    Attributes
    ----------
    is_linear : bool
        Whether it was given as a linear system, and so acts on deviations.
    is_continuous : bool
        Whether `update` gives a derivative. A linear system is sampled, so its update never does.
    state_labels : tuple of str
        The names of its states.
    """

    def __init__(self, sys: control.InputOutputSystem, model: Plant) -> None:
        self.is_linear = isinstance(sys, control.LTI)
        if self.is_linear:
            sys = as_system(sys, "true_plant").as_state_space()
        if not isinstance(sys, control.NonlinearIOSystem) or not sys.nstates:
            raise ModelError(
                "true_plant must be one Plant, or a python-control system with states, got "
                f"{sys!r:.60}"
            )

        # Indexing by an order goes from the system's signals to the model's, and its inverse back.
        self._state_order, self._output_order, input_order = signal_order(
            model, sys.state_labels, sys.output_labels, sys.input_labels, "true_plant"
        )
        self._inverse_state_order = np.argsort(self._state_order)
        self._inverse_input_order = np.argsort(input_order)
        self.state_labels = tuple(sys.state_labels[index] for index in self._state_order)

        _check_time_base(sys, model)
        self._dt = model.dt
        self._sys = _sampled(sys, model.dt) if self.is_linear else sys
        self.is_continuous = not self._sys.dt

    def update(self, t: float, x: Array, u: Array) -> Array:
        """Return the next state of a discrete system, or the derivative of a continuous one's."""
        return self._call(self._sys.dynamics, "update", self._state_order, t, x, u)

    def output(self, t: float, x: Array, u: Array) -> Array:
        """Return the outputs."""
        return self._call(self._sys.output, "output", self._output_order, t, x, u)

    def _call(
        self, function: Callable[..., Array], name: str, order: Array, t: float, x: Array, u: Array
    ) -> Array:
        """Return the checked result of one of the two functions, in the model's `order`."""
        try:
            result = function(t, x[self._inverse_state_order], u[self._inverse_input_order])
        except Exception as cause:
            raise self._failure(name, f"raised {cause!r:.200}", t, x, LEFT_ITS_REGION) from cause
        # This is called thousands of times, and for a few entries NumPy's own test is far slower.
        if result.dtype == FLOAT and len(result) == len(order) and isfinite(sum(result.tolist())):
            return result[order]

        if result.dtype.kind == "c":
            raise self._failure(name, "returned a complex number", t, x, LEFT_ITS_REGION)
        if result.shape != order.shape or result.dtype.kind not in "fiub":
            remedy = f"it must return a flat array of real numbers, of length {len(order)}"
            raise self._failure(name, f"returned {result.tolist()!r:.60}", t, x, remedy)
        if not np.isfinite(result).all():
            raise self._failure(name, "returned NaN or inf", t, x, LEFT_ITS_REGION)
        return result[order].astype(float)

    def _failure(self, name: str, event: str, t: float, x: Array, remedy: str) -> ModelError:
        state = ", ".join(map("{} = {:.9g}".format, self.state_labels, x.tolist()))
        return ModelError(
            f"true_plant's {name} function {event} at {moment(t, self._dt)}, where "
            f"{state:.200}; {remedy}"
        )


LEFT_ITS_REGION = (
    "if it has left the region where its equations hold, extend them or limit the inputs, and "
    "check that the loop is stable"
)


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


def _sampled(sys: control.StateSpace, dt: float | bool) -> control.NonlinearIOSystem:
    """Return a linear system in discrete time. A continuous one is sampled exactly."""
    F = sys.A
    G = sys.B
    if not sys.dt:
        F, G, _ = discretise(sys.A, sys.B, np.zeros_like(sys.A), dt)
    return control.NonlinearIOSystem(
        functools.partial(_weighted_sum, F, G),
        functools.partial(_weighted_sum, sys.C, sys.D),
        states=sys.nstates,
        inputs=sys.ninputs,
        outputs=sys.noutputs,
        dt=dt,
    )


def _weighted_sum(on_x: Array, on_u: Array, t: float, x: Array, u: Array, params: Any) -> Array:
    return on_x @ x + on_u @ u

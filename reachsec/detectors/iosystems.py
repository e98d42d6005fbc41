"""A detector as a python-control system."""

import control
import numpy as np

from reachsec.base.labels import derived, numbered, unique
from reachsec.base.types import Array
from reachsec.detectors.evaluation import Stepper
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.systems import state_space
from reachsec.models.whitening import Whitening


def normalised(observer: LuenbergerObserver, whitening: Whitening) -> control.StateSpace:
    """The observer from (u, ȳ) to ζ."""
    plant, sys = observer.plant, observer.sys
    C, D = (whitening.inverse @ rows[plant.nstates :] for rows in (sys.C, sys.D))
    outputs = derived("zeta", plant.axes.outputs.labels)
    return state_space(
        [sys.A, sys.B, C, D], plant.dt, "detector", sys.input_labels, outputs, sys.state_labels
    )


def alarming(linear: control.StateSpace, detector: Stepper) -> control.NonlinearIOSystem:
    """A system that gives ζ, followed by the detector's test."""
    n, rest = linear.nstates, detector.start(1)

    def advance(x: Array, u: Array) -> tuple[Array, Array, Array]:
        zeta = linear.C @ x[:n] + linear.D @ u
        return detector.step(rest + x[n:].reshape(rest.shape), zeta[:, None])

    return control.nlsys(
        lambda t, x, u, params: np.r_[
            linear.A @ x[:n] + linear.B @ u, (advance(x, u)[0] - rest).ravel()
        ],
        lambda t, x, u, params: np.concatenate(advance(x, u)[1:]),
        inputs=linear.input_labels,
        outputs=["statistic", "alarm"],
        states=list(unique([*linear.state_labels, *numbered("memory", rest.size)])),
        dt=linear.dt,
        name="detector",
    )

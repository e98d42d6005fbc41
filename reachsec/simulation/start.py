"""Where a simulation begins."""

import numpy as np

from reachsec.detectors.base import Detector
from reachsec.errors import ModelError
from reachsec.models.loop import ClosedLoop
from reachsec.numerics.matrices import psd_factor
from reachsec.simulation.attack import Script
from reachsec.simulation.batch import Start


def at_rest(detector: Detector, loop: ClosedLoop) -> Start:
    """x = x̂ = 0."""
    return Start(np.zeros(loop.size), np.zeros((loop.size, 0)), detector.start(1))


def running(detector: Detector, loop: ClosedLoop) -> Start:
    """The attack-free steady state. Where there is none, the plant's initial covariance."""
    observer, rest = detector.observer, at_rest(detector, loop)
    if loop.unsettled is None:
        return rest._replace(factor=loop.running_start)
    spread = observer.plant.initial_covariance
    state = None if spread is None else loop.model.coordinates.into(psd_factor(spread))
    if loop.law is not None and loop.law.is_closed:
        if state is None:
            return rest._replace(factor=loop.running_start)
        left, right = loop.unsettled
        return rest._replace(
            factor=np.hstack([loop.running_start, right @ left[:, : len(state)] @ state])
        )
    error = psd_factor(observer.realised_covariance)
    if state is None:
        return rest._replace(factor=np.vstack([0 * error, error]))
    return rest._replace(factor=np.block([[state, -error], [0 * state, error]]))


def scripted(detector: Detector, loop: ClosedLoop, script: Script) -> Start:
    """The start that goes with a worst case."""
    mean, factor, memory = at_rest(detector, loop)
    n, into = len(loop.L), loop.model.coordinates.into
    if len(script.state) != n:
        raise ModelError(f"the worst case is for a plant with {len(script.state)} states, not {n}")
    mean[:n], mean[loop.e] = into(script.estimate), into(script.state - script.estimate)
    if script.controller_state.any():
        if loop.law is None or len(script.controller_state) != loop.size - 2 * n:
            raise ModelError(
                "the worst case starts its own controller's states, which this controller lacks; "
                "leave out controller=, or use against_random_noise()"
            )
        mean[n : loop.w.stop] = loop.law.own.into(script.controller_state)
    for zeta in script.prelude.T:
        memory = detector.step(memory, zeta[:, None])[0]
    return Start(mean, factor, memory)

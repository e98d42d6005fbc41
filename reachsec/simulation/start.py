"""Where a simulation begins."""

import numpy as np

from reachsec.detectors.detector import Detector
from reachsec.errors import ModelError
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.numerics.linear_map import unstacked
from reachsec.numerics.matrices import psd_factor
from reachsec.sets.inputs import norms
from reachsec.simulation.attack import Script
from reachsec.simulation.experiment import Start


def at_rest(detector: Detector, loop: Loop) -> Start:
    """x = x̂ = 0."""
    return Start(np.zeros(loop.size), np.zeros((loop.size, 0)), detector.start(1))


def running(detector: Detector, loop: Loop, plant: Plant) -> Start:
    """The attack-free steady state. Where there is none, the plant's initial covariance."""
    observer, rest = detector.observer, at_rest(detector, loop)
    if loop.drifting is None:
        return rest._replace(factor=loop.running_start)
    spread = plant.initial_covariance
    state = None if spread is None else loop.plant.coordinates.into(psd_factor(spread))
    error = psd_factor(observer.realised_covariance)
    if loop.apart or (loop.law is not None and loop.law.is_closed):
        if state is None:
            return rest._replace(factor=loop.running_start)
        left, right = loop.drifting
        moved = loop.held(
            state, np.zeros((len(error), state.shape[1])) if loop.apart else state, {}
        )
        return rest._replace(factor=np.hstack([loop.running_start, right @ left @ moved]))
    if state is None:
        return rest._replace(factor=loop.held(error, 0 * error, {}))
    return rest._replace(factor=loop.held(np.c_[state, 0 * error], np.c_[state, -error], {}))


def scripted(
    detector: Detector, loop: Loop, script: Script, own_states: bool = True, own_alarms: bool = True
) -> Start:
    """The start that goes with a worst case. What it does not know is as likely as can be."""
    _, factor, memory = at_rest(detector, loop)
    n, into = len(loop.L), loop.model.coordinates.into
    if len(script.estimate) != n:
        raise ModelError(
            f"the worst case is for a plant with {len(script.estimate)} states, not {n}"
        )
    known = {"estimate": into(script.estimate)}
    if own_states:
        known["state"] = loop.plant.coordinates.into(script.state)
    assert loop.law is not None
    known["controller"] = np.zeros(len(loop.law.A))
    if script.controller_state.any():
        if len(script.controller_state) != len(loop.law.states.right):
            raise ModelError(
                "the worst case starts its own controller's states, which this controller lacks; "
                "leave out controller=, or use against_random_noise()"
            )
        known["controller"] = loop.law.states.left @ script.controller_state
    if own_alarms:
        known |= {f"estimate {i}": into(copy) for i, copy in enumerate(script.copies)}
    if unknown := {"state", *(f"estimate {i}" for i in range(len(loop.copies)))} - set(known):
        start = unstacked(loop.running_start, loop.layout)
        spread = {
            x: loop.signals[x](start, loop.running_start.shape[1]) for x in [*known, *unknown]
        }
        rows = np.vstack([spread[name] for name in known])
        units = np.maximum(norms(rows), np.finfo(float).tiny)
        likely = np.linalg.lstsq(
            rows / units[:, None], np.concatenate([*known.values()]) / units, rcond=1e-7
        )[0]
        known |= {name: spread[name] @ likely for name in unknown}
    for zeta in script.prelude.T:
        memory = detector.step(memory, zeta[:, None])[0]
    return Start(loop.held(known.pop("state"), known.pop("estimate"), known), factor, memory)

"""Where a simulation begins: at rest, on the running plant, or where a worst case says."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.errors import ModelError
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Loop, alarm_estimate
from reachsec.models.plant import Plant
from reachsec.models.stepping import run_record
from reachsec.numerics.linear_map import unstacked
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import norms
from reachsec.simulation.noise import START_STREAM, Batch
from reachsec.simulation.script import Script


class Start(NamedTuple):
    """The loop's first states, which are ``mean + factor @ g`` for standard normal g.

    Attributes
    ----------
    mean, factor : ndarray
        They are (loop.size,) and (loop.size, any). A mean that differs from trial to trial is
        (loop.size, trials).
    detector_state : ndarray
        The detector's memory, for one trial.
    """

    mean: Array
    factor: Array
    detector_state: Array

    def first_states(self, batch: Batch) -> Array:
        """Return the loop's first states in each trial of a batch, as (loop.size, trials)."""
        rank = self.factor.shape[1]
        draws = batch.rng(START_STREAM).standard_normal((rank, batch.trials))
        mean = self.mean[:, None] if self.mean.ndim == 1 else self.mean[:, batch.span]
        return mean + self.factor @ draws


def at_rest(detector: Detector, loop: Loop) -> Start:
    """Return the start with x = x̂ = 0, and with the controller and the detector at rest."""
    return Start(np.zeros(loop.size), np.zeros((loop.size, 0)), detector.start(1))


def running(detector: Detector, loop: Loop, plant: Plant) -> Start:
    """Return the steady state under the noise alone, with the detector at rest.

    Modes that have no steady state start from the `plant`'s initial covariance, or else from zero.
    """
    return at_rest(detector, loop)._replace(factor=_running_factor(detector, loop, plant))


def _running_factor(detector: Detector, loop: Loop, plant: Plant) -> Array:
    """Return the factor of the running start's covariance, as (loop.size, any)."""
    if loop.drifting_modes is None:
        return loop.running_start
    state_factor = None
    if plant.initial_covariance is not None:
        state_factor = loop.plant.coordinates.into(psd_factor(plant.initial_covariance))

    has_controller = loop.law is not None and loop.law.is_closed
    if not (has_controller or loop.holds_plant_state):
        # Only the error has a steady state. The whole of x starts afresh, independent of it.
        error_factor = psd_factor(detector.observer.realised_covariance)
        no_factor = np.zeros_like(error_factor)
        if state_factor is None:
            return loop.stack(state=error_factor, estimate=no_factor)
        state = np.hstack([state_factor, no_factor])
        estimate = np.hstack([state_factor, -error_factor])
        return loop.stack(state, estimate)

    if state_factor is None:
        return loop.running_start
    # The modes that settle start in their steady state, and the others get their part of x.
    if loop.holds_plant_state:
        estimate = np.zeros((len(loop.L), state_factor.shape[1]))
    else:
        estimate = state_factor
    left, right = loop.drifting_modes
    return np.hstack([loop.running_start, right @ left @ loop.stack(state_factor, estimate)])


# A past is played through the clips for at most this many samples, one after another.
LONGEST_CLIPPED_PAST = 5000


def states_after(loop: Loop, past: Mapping[str, Array], ranges: Array) -> Array:
    """Return the stacked states, as (loop.size,), that some ports leave without noise or an attack.

    `past` holds the record of each of those ports, as (entry, time), and the loop is at rest before
    it. Commands are clipped to the `ranges`, as (inputs, 2). A mode that never settles stays at the
    operating point.
    """
    if not any(record.any() for record in past.values()):
        return np.zeros(loop.size)
    ports = [port for port in loop.bounded_inputs if port.name in past]
    loop = loop.changed(bounded_inputs=ports)
    has_controller = loop.law is not None and loop.law.is_closed
    if has_controller and np.isfinite(ranges).any():
        return _states_after_clips(loop, past, ranges)

    sizes = {name: len(record) for name, record in past.items()}
    steps = [step.substituted({"residual": loop.residual}) for step in loop.next_states.values()]
    A, entry = loop.settling_part(np.vstack([step.derivative(sizes) for step in steps]))
    pushes = entry @ np.vstack(list(past.values()))
    return linear_scan(A, pushes.T, np.zeros(loop.size))[-1]


def _states_after_clips(loop: Loop, past: Mapping[str, Array], ranges: Array) -> Array:
    records = {}
    for name, record in past.items():
        # One more sample makes the last state of the run the one that follows the past.
        records[name] = np.pad(record[:, -LONGEST_CLIPPED_PAST:], [(0, 0), (0, 1)])
    count = max(record.shape[1] for record in records.values())
    records["process_noise"] = np.zeros((len(loop.plant.F), count))
    records["sensor_noise"] = np.zeros((len(loop.plant.C), count))
    residual = loop.residual.without("injection")
    run = run_record(loop, np.zeros(loop.size), records, residual, ranges)
    _, states = loop.settling_part(np.concatenate([run[name][:, -1] for name in loop.layout]))
    return states


def scripted(
    detector: Detector,
    loop: Loop,
    script: Script,
    has_same_states: bool = True,
    has_same_alarms: bool = True,
    past: Mapping[str, Array] | None = None,
) -> Start:
    """Return the start that a script gives.

    The loop's plant may have other states than the script's, or the loop may have other alarms.
    What the script then cannot give is set to its most likely value, given the rest and the
    `past` of this loop's ports, which is as for `states_after`.
    """
    if len(script.estimate) != len(loop.L):
        raise ModelError(
            f"the worst case is for a plant with {len(script.estimate)} states, not {len(loop.L)}"
        )
    assert loop.law is not None
    to_model = loop.model.coordinates.into
    alarm_estimates = [alarm_estimate(index) for index in range(len(loop.alarm_observers))]

    values = {"estimate": to_model(script.estimate)}
    if has_same_states:
        values["state"] = loop.plant.coordinates.into(script.state)
    values["controller"] = _controller_state(loop.law, script)
    if has_same_alarms:
        values.update(zip(alarm_estimates, map(to_model, script.alarm_estimates), strict=False))
    missing = [name for name in ["state", *alarm_estimates] if name not in values]
    if missing:
        ranges = detector.observer.plant.signals.ranges
        values |= _most_likely(loop, missing, values, states_after(loop, past or {}, ranges))
    mean = loop.stack(
        values["state"],
        values["estimate"],
        values["controller"],
        [values[name] for name in alarm_estimates],
    )

    detector_state = detector.start(1)
    for zeta in script.prelude.T:
        detector_state, _, _ = detector.step(detector_state, zeta[:, None])
    return Start(mean, np.zeros((loop.size, 0)), detector_state)


def _controller_state(law: ControlLaw, script: Script) -> Array:
    """Return a script's first controller state, in the coordinates of a control law."""
    if not script.controller_state.any():
        return np.zeros(len(law.A))
    if len(script.controller_state) != len(law.states.right):
        raise ModelError(
            "the worst case starts its own controller's states, which this controller lacks; "
            "leave out controller=, or use against_random_noise()"
        )
    return law.states.left @ script.controller_state


def _most_likely(
    loop: Loop, wanted: list[str], known: dict[str, Array], centre: Array
) -> dict[str, Array]:
    """Return the mean of some of the loop's signals in the running start, given some others.

    The noise spreads that start around the stacked states `centre`.
    """
    start = unstacked(loop.running_start, loop.layout)
    rank = loop.running_start.shape[1]
    known_factor = np.vstack([loop.signals[name](start, rank) for name in known])
    known_centre = np.vstack([loop.signals[name].over(loop.layout) for name in known]) @ centre
    known_values = np.concatenate(list(known.values())) - known_centre

    # The shortest g that gives the known values is the likeliest. Each value is measured in its
    # own standard deviations, so that the units do not decide what counts as negligible.
    deviations = np.maximum(norms(known_factor), np.finfo(float).tiny)
    scaled_factor = known_factor / deviations[:, None]
    likeliest, *_ = np.linalg.lstsq(scaled_factor, known_values / deviations, rcond=1e-7)
    states = centre + loop.running_start @ likeliest
    return {name: loop.signals[name].over(loop.layout) @ states for name in wanted}

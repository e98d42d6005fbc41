"""A detector or a limit alarm as a python-control system, which is what `alarm_sys` returns.

Such a system has two parts. A linear one turns the inputs into the signals that are tested, and
holds the observer if there is one. A *test* then judges those signals, and may have a memory.

An input is *lost* if it is NaN, infinite, or too large to compute with. That sample alarms, and the
observer predicts through it, so that the value does no lasting harm. A meter outside its range
alarms too, as no verdict covers it, and the observer gets the nearer end of the range.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import control
import numpy as np

from reachsec.base import checks
from reachsec.base.labels import numbered, unique
from reachsec.base.types import Array
from reachsec.models.plant import Plant
from reachsec.models.signals import with_rounding


class Judgement(NamedTuple):
    """What a test makes of one sample. Its next memory is a vector, which is zero at rest."""

    memory: Array
    statistic: float
    is_alarm: bool


def alarm_system(
    linear: control.StateSpace,
    plant: Plant | None,
    judge: Callable[[Array, Array], Judgement],
    memory_size: int,
    name: str,
) -> control.NonlinearIOSystem:
    """Return a linear system in series with a test, with the outputs "statistic" and "alarm".

    If the linear system is an observer, `plant` is its plant. Its state is then the estimate, and
    its inputs are (u, ȳ) as deviations, where u holds the commands and the meters. `judge` takes
    the test's memory and the linear system's outputs. The states of the result are the linear
    system's, and then that memory.
    """
    n = linear.nstates
    # The commands are clipped to their ranges, as the plant's are, and the readings have none.
    ranges = np.tile([-np.inf, np.inf], (linear.ninputs, 1))
    meters = np.zeros(0, dtype=int)
    if plant is not None:
        signals = plant.signals
        known_ranges = signals.ranges[signals.is_known]
        ranges[: len(known_ranges)] = known_ranges
        meters = np.flatnonzero(signals.is_measured[signals.is_known])
        ranges[meters] = with_rounding(signals.disturbance_ranges[signals.is_measured])
    lows, highs = ranges.T.copy()

    def usable(estimate: Array, given: Array) -> tuple[Array, bool]:
        """Return the inputs that the linear system gets, and whether any of them is at fault."""
        clipped = np.minimum(np.maximum(given, lows), highs)
        is_meter_outside = bool(meters.size and (clipped[meters] != given[meters]).any())
        # This runs at every sample, and for a few entries NumPy's own test is far slower.
        if sum(map(abs, given.tolist())) <= checks.LARGEST:
            return clipped, is_meter_outside
        is_lost = ~(abs(given) <= checks.LARGEST)
        inputs = np.where(is_lost, 0.0, clipped)
        if plant is not None:
            inputs = _with_predicted_readings(plant, estimate, inputs, is_lost)
        return inputs, is_meter_outside or bool(is_lost.any())

    def next_state(t: float, x: Array, u: Array, params: object) -> Array:
        estimate = x[:n]
        inputs, _ = usable(estimate, u)
        next_estimate = linear.A @ estimate + linear.B @ inputs
        if not memory_size:
            return next_estimate
        memory = judge(x[n:], linear.C @ estimate + linear.D @ inputs).memory
        if not math.isfinite(sum(memory.tolist())):
            memory = x[n:]
        return np.concatenate([next_estimate, memory])

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        estimate = x[:n]
        inputs, has_faulty_input = usable(estimate, u)
        _, statistic, is_alarm = judge(x[n:], linear.C @ estimate + linear.D @ inputs)
        if has_faulty_input or not statistic <= checks.LARGEST:
            # An infinite statistic would turn every signal of an interconnection into NaN.
            return np.array([checks.LARGEST, 1.0])
        return np.array([statistic, float(is_alarm)])

    state_labels = list(unique([*linear.state_labels, *numbered("memory", memory_size)]))
    return control.nlsys(
        next_state if state_labels else None,
        output,
        inputs=linear.input_labels,
        outputs=["statistic", "alarm"],
        states=state_labels if state_labels else None,
        dt=linear.dt,
        name=name,
    )


def _with_predicted_readings(plant: Plant, estimate: Array, inputs: Array, is_lost: Array) -> Array:
    """Return the (u, ȳ) that an observer reads, given those values with zero for the lost ones.

    A lost command or meter stays at the operating point. A lost reading is replaced by its
    prediction, so that it corrects nothing. So is one that a lost input enters directly.
    """
    D = plant.D[:, plant.signals.is_known]
    known_inputs, readings = np.split(inputs, [D.shape[1]])
    is_input_lost, is_reading_lost = np.split(is_lost, [D.shape[1]])
    is_unusable = is_reading_lost | D[:, is_input_lost].any(axis=1)
    predicted = plant.C @ estimate + D @ known_inputs
    return np.concatenate([known_inputs, np.where(is_unusable, predicted, readings)])

"""A detector or a limit alarm as a python-control system, which is what `alarm_sys` returns.

Such a system has two parts. A linear one turns the inputs into the signals that are tested, and
holds the observer if there is one. A *test* then judges those signals, and may have a memory.

An input is *lost* if it is NaN, infinite, or too large to compute with. That sample alarms, and the
observer predicts through it, so that the value does no lasting harm.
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
    its inputs are (u, ȳ) as deviations. `judge` takes the test's memory and the linear system's
    outputs. The states of the result are the linear system's, and then that memory.
    """
    n = linear.nstates
    # The commands are clipped to their ranges, as the plant's are, and the readings have none.
    lows = np.full(linear.ninputs, -np.inf)
    highs = np.full(linear.ninputs, np.inf)
    if plant is not None:
        lows[: plant.ninputs], highs[: plant.ninputs] = plant.signals.ranges.T

    def usable(estimate: Array, given: Array) -> tuple[Array, bool]:
        """Return the inputs that the linear system gets, and whether any of them was lost."""
        clipped = np.minimum(np.maximum(given, lows), highs)
        # This runs at every sample, and for a few entries NumPy's own test is far slower.
        if sum(map(abs, given.tolist())) <= checks.LARGEST:
            return clipped, False
        is_lost = ~(abs(given) <= checks.LARGEST)
        inputs = np.where(is_lost, 0.0, clipped)
        if plant is not None:
            inputs = _with_predicted_readings(plant, estimate, inputs, is_lost)
        return inputs, bool(is_lost.any())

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
        inputs, is_any_lost = usable(estimate, u)
        _, statistic, is_alarm = judge(x[n:], linear.C @ estimate + linear.D @ inputs)
        if is_any_lost or not statistic <= checks.LARGEST:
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

    A lost command stays at the operating point. A lost reading is replaced by its prediction, so
    that it corrects nothing. So is one that a lost command enters directly.
    """
    commands, readings = np.split(inputs, [plant.ninputs])
    is_command_lost, is_reading_lost = np.split(is_lost, [plant.ninputs])
    is_unusable = is_reading_lost | plant.D[:, is_command_lost].any(axis=1)
    predicted = plant.C @ estimate + plant.D @ commands
    return np.concatenate([commands, np.where(is_unusable, predicted, readings)])

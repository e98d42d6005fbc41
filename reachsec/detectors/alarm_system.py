"""A detector or a limit alarm as a python-control system, which is what `alarm_sys` returns.

Such a system has two parts. A linear one turns the inputs into the signals that are tested, and
holds the observer if there is one. A *test* then judges those signals, and may have a memory.

An input is *lost* if it is NaN, infinite, or too large to compute with. That sample alarms, and the
observer predicts through it, so that the value does no lasting harm.
"""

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

    def step(state: Array, given_inputs: Array) -> tuple[Array, Judgement]:
        estimate, memory = np.split(state, [n])
        is_lost = ~(abs(given_inputs) <= checks.LARGEST)
        inputs = np.where(is_lost, 0.0, given_inputs)
        if plant is not None:
            inputs = _observer_inputs(plant, estimate, inputs, is_lost)

        with np.errstate(over="ignore", invalid="ignore"):
            judgement = judge(memory, linear.C @ estimate + linear.D @ inputs)
        if not np.isfinite(judgement.memory).all():
            judgement = judgement._replace(memory=memory)
        if is_lost.any() or not judgement.statistic <= checks.LARGEST:
            # An infinite statistic would turn every signal of an interconnection into NaN.
            judgement = Judgement(judgement.memory, checks.LARGEST, is_alarm=True)
        return linear.A @ estimate + linear.B @ inputs, judgement

    def next_state(t: float, x: Array, u: Array, params: object) -> Array:
        next_estimate, judgement = step(x, u)
        return np.concatenate([next_estimate, judgement.memory])

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        _, judgement = step(x, u)
        return np.array([judgement.statistic, judgement.is_alarm], dtype=float)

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


def _observer_inputs(plant: Plant, estimate: Array, inputs: Array, is_lost: Array) -> Array:
    """Return the (u, ȳ) that an observer reads, given those values with zero for the lost ones.

    The commands are clipped to their ranges, as the plant's are, and a lost one stays at the
    operating point. A lost reading is replaced by its prediction, so that it corrects nothing. So
    is one that a lost command enters directly.
    """
    commands, readings = np.split(inputs, [plant.ninputs])
    is_command_lost, is_reading_lost = np.split(is_lost, [plant.ninputs])
    lows, highs = plant.signals.ranges.T
    clipped = commands.clip(lows, highs)

    is_unusable = is_reading_lost | plant.D[:, is_command_lost].any(axis=1)
    predicted = plant.C @ estimate + plant.D @ clipped
    return np.concatenate([clipped, np.where(is_unusable, predicted, readings)])

import functools

import control as ct
import numpy as np

from reachsec import ChiSquaredDetector, ZeroAlarmAttack, simulate
from tests.benchmarks.common import peak_megabytes, seconds
from tests.reference import plants

STEPS = 1000
TRIALS = 10_000


def python_control_per_sample(detector):
    """The noisy plant and the detector, wired and run by python-control."""
    noisy = ct.ss(
        plants.F,
        np.c_[plants.G, np.eye(2), [0, 0]],
        plants.C,
        [0, 0, 0, 1],
        True,
        inputs=["u[0]", "v1", "v2", "eta"],
    )
    inputs = ["u[0]", "v1", "v2", "eta"]
    loop = ct.interconnect(
        [noisy, detector.alarm_sys], inplist=inputs, outlist=["statistic", "alarm"]
    )
    noise = np.random.default_rng(0).normal(size=(4, STEPS))
    return seconds(lambda: ct.input_output_response(loop, np.arange(STEPS), noise))[0] / STEPS


def simulation():
    yield "10,000 trials", "time", "/ drawing the variates", "python-control / this", "peak memory"
    detector = ChiSquaredDetector(plants.paper_observer(), 0.01)
    drawing, _ = seconds(lambda: np.random.default_rng(0).standard_normal(3 * STEPS * TRIALS).size)
    per_sample = python_control_per_sample(detector)
    for name, attack, steps, record in (
        ("1,000 steps", None, STEPS, True),
        ("1,000 steps, zero-alarm attack", ZeroAlarmAttack(1), STEPS, True),
        ("1,000 steps, `record=False`", None, STEPS, False),
        ("10,000 steps, `record=False`", None, 10 * STEPS, False),
    ):
        run = functools.partial(
            simulate, detector, attack, steps=steps, trials=TRIALS, record=record
        )
        spent, _ = seconds(lambda run=run: run().alarm_rate)
        ratios = spent / (drawing * steps / STEPS), per_sample * steps * TRIALS / spent
        memory = f"{peak_megabytes(run):.1f} MB"
        yield name, f"{spent:.2f} s", f"{ratios[0]:.1f}", f"{ratios[1]:.0f}", memory

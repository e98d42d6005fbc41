"""Loops with loads and set points, for the designs of alarms, sensors and ranges.

A `LoadedLoop` can also be run in plain NumPy, with an alarm's observer beside it.
"""

from typing import NamedTuple

import control as ct
import numpy as np

import reachsec as rs
from tests.reference import plants
from tests.reference.real_loops import PI


def loaded_oven(load=None, metered=False, F=0.97, G=0.06, E=0.03, **options):
    """Return the oven at 40% heat and 180 °C, with a load in a range if one is given."""
    inputs = ["heat"] if load is None else ["heat", "load"]
    gains = np.array([[G, E]])[:, : len(inputs)]
    system = ct.ss(F, gains, 1, 0, 2, inputs=inputs, outputs="temperature")
    operating_point = {"heat": 40, "temperature": 180}
    if load is not None:
        options["measured_disturbances" if metered else "disturbances"] = {"load": load}
        operating_point["load"] = 0
    return rs.Plant(system, 0.002, 0.04, operating_point=operating_point, **options)


def analysis_of(plant, controller=PI, **options):
    """Return the analysis under Kalman's gain and a chi-squared detector at 1e-3."""
    detector = plants.kalman_detector(plant, 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=controller, **options)


# The oven's PI, which also takes half of the metered load off the heat.
PI_WITH_FEEDFORWARD = rs.Controller(
    ct.ss(1, [[-1, 0]], 0.1, [[-2.1, -0.5]], 2, inputs=["temperature", "load"], outputs="heat")
)


def loaded_tank(outflow, **options):
    """Return a tank without a leak, whose outflow is within a range."""
    system = ct.ss(1, [[0.01, -0.01]], 1, 0, 1, inputs=["pump", "outflow"], outputs="level")
    return rs.Plant(system, 1e-3, 0.01, disturbances={"outflow": outflow}, **options)


TANK_PI = rs.Controller.output_feedback(ct.tf([10, -9.8], [1, -1], 1))

STATES = ["s0", "s1"]
INPUTS = ["valve", "leak", "feed"]
SENSORS = ["gauge0", "gauge1"]


class LoadedLoop(NamedTuple):
    """A plant with a valve, an unmeasured leak and a metered feed, under a static law.

    The law's inputs are the estimate, the feed's meter and the set point "target". `ranges` has a
    row for the leak, the feed and the target. The matrices are in the units of the signals, and the
    operating point is zero.
    """

    F: np.ndarray
    G: np.ndarray
    C: np.ndarray
    D: np.ndarray
    process_spreads: np.ndarray
    sensor_spreads: np.ndarray
    law: np.ndarray
    ranges: np.ndarray

    def plant(self, **options):
        """Return the plant."""
        labels = {"states": STATES, "inputs": INPUTS, "outputs": SENSORS}
        return rs.Plant(
            ct.ss(self.F, self.G, self.C, self.D, 1, **labels),
            self.process_spreads**2,
            self.sensor_spreads**2,
            disturbances={"leak": tuple(self.ranges[0])},
            measured_disturbances={"feed": tuple(self.ranges[1])},
            **options,
        )

    @property
    def controller(self):
        """The law, as a controller."""
        inputs = ["xhat_s0", "xhat_s1", "feed", "target"]
        system = ct.ss([], [], [], self.law[None], 1, inputs=inputs, outputs="valve")
        return rs.Controller(system, references="target")

    def analysis(self, plant=None, **options):
        """Return the analysis, in which the target moves."""
        options.setdefault("set_points", {"target": tuple(self.ranges[2])})
        return analysis_of(plant or self.plant(), self.controller, **options)

    def watched_response(self, design, label, real=None, steps=400):
        """Return the response of a designed alarm's signal to a pulse in each input.

        The inputs are the leak, the feed, the target, and then each noise in standard deviations.
        The result is (inputs, steps). `real` is the loop whose plant runs, if it is another.
        """
        real = real or self
        detectors_gain = design.analysis.observer.gain
        trusted = design.alarm.observer
        reads_meter = "feed" in (trusted.plant.measured_disturbances or ())
        x = np.zeros((2, 7))
        estimate = np.zeros((2, 7))
        trusted_estimate = np.zeros((2, 7))
        response = []
        for step in range(steps):
            pulse = np.eye(7) * (step == 0)
            leak, feed, target = pulse[:3]
            valve = self.law @ np.vstack([estimate, feed, target])
            applied = np.vstack([valve, leak, feed])
            metered = np.vstack([valve, 0 * leak, feed])
            known = np.vstack([valve, 0 * leak, reads_meter * feed])
            readings = real.C @ x + real.D @ applied + real.sensor_spreads[:, None] * pulse[5:]
            predicted = self.C @ trusted_estimate + self.D @ known
            watched = np.vstack([trusted_estimate, predicted])
            response.append(watched[(STATES + SENSORS).index(label)])

            residual = readings - self.C @ estimate - self.D @ metered
            x = real.F @ x + real.G @ applied + real.process_spreads[:, None] * pulse[3:5]
            estimate = self.F @ estimate + self.G @ metered + detectors_gain @ residual
            correction = trusted.gain @ (readings - predicted)
            trusted_estimate = self.F @ trusted_estimate + self.G @ known + correction
        return np.transpose(response)


def drawn_loaded_loop(seed, unit_powers=4):
    """Return a random `LoadedLoop`. Each signal's unit is within 10 ** ±`unit_powers`."""
    rng = np.random.default_rng(seed)
    F = np.diag(rng.uniform(0.4, 0.9, 2)) + np.triu(rng.normal(0, 0.2, (2, 2)), 1)
    G = rng.normal(size=(2, 3))
    C = np.eye(2) + rng.normal(0, 0.3, (2, 2))
    D = np.column_stack([np.zeros(2), rng.normal(0, 0.3, (2, 2))])
    K, _, _ = ct.dlqr(F, G[:, :1], np.eye(2), 3)
    law = np.append(-K, rng.normal(size=2))
    ranges = rng.uniform(0.05, 0.5, (3, 2)) * [-1, 1]
    process_spreads = rng.uniform(0.05, 0.2, 2)
    sensor_spreads = rng.uniform(0.1, 0.5, 2)

    x, u, y = (10.0 ** rng.integers(-unit_powers, unit_powers + 1, size) for size in (2, 3, 2))
    return LoadedLoop(
        F=x[:, None] * F / x,
        G=x[:, None] * G / u,
        C=y[:, None] * C / x,
        D=y[:, None] * D / u,
        process_spreads=x * process_spreads,
        sensor_spreads=y * sensor_spreads,
        law=u[0] * law / [*x, u[2], 1],
        ranges=ranges * np.array([u[1], u[2], 1])[:, None],
    )


def bang_bang(response, ranges, sign):
    """Return the inputs, as (inputs, steps), that take a signal furthest at the last sample.

    `response` holds its response to a pulse in each input, and `sign` is 1 for up and -1 for down.
    """
    low, high = np.transpose(ranges)
    return np.where(sign * response[:, ::-1] > 0, high[:, None], low[:, None])

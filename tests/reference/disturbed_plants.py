"""Plants with disturbances and meters, and direct sums for what these add to the error."""

import control as ct
import numpy as np

import reachsec as rs
from tests.reference import plants

# The inputs are a command, two unmeasured loads and a measured one. The ranges are uneven.
RANGES = {"load": (-0.4, 1.0), "leak": (-0.5, 0.2), "feed": (-1.0, 0.3)}


def disturbed_plant(seed, n=3, m=2, units=(1.0, 1.0, 1.0), size=1.0, radius=0.85, **options):
    """Return a plant with direct terms, on which each disturbance is multiplied by its unit."""
    base = plants.random_plant(seed, n, m, radius)
    rng = np.random.default_rng([seed, 1])
    scales = np.r_[1.0, size / np.array(units)]
    G = rng.normal(size=(n, 4)) * scales
    D = rng.normal(size=(m, 4)) * scales * [0, 0.3, 0.3, 0.3]
    ranges = {
        label: (low * unit, high * unit)
        for (label, (low, high)), unit in zip(RANGES.items(), units, strict=True)
    }
    return rs.Plant(
        ct.ss(base.F, G, base.C, D, 1, inputs=["u", *RANGES]),
        base.process_noise,
        base.sensor_noise,
        measured_disturbances={"feed": ranges.pop("feed")},
        disturbances=ranges,
        **options,
    )


def servo(plant):
    """Return an integrator that holds the first reading, with feedforward from the meter."""
    steady_gains = plant.C @ np.linalg.solve(np.eye(plant.nstates) - plant.F, plant.G) + plant.D
    by_command, _, _, by_feed = steady_gains[0]
    gain = 0.03 / by_command
    system = ct.ss(
        1,
        [[-1, 0, 1]],
        gain,
        [[0, -0.5 * by_feed / by_command, gain]],
        1,
        inputs=["y[0]", "feed", "aim"],
        outputs="u",
    )
    return rs.Controller(system, references=["aim"])


def drained_tank(unit=1.0, **options):
    """Return a level that an unmeasured outflow lowers, which is multiplied by its unit."""
    system = ct.ss(1, [[0.01, -0.01 / unit]], 1, 0, 1, inputs=["pump", "outflow"], outputs="level")
    return rs.Plant(system, 1e-3, 0.01, disturbances={"outflow": (-unit, 2 * unit)}, **options)


TANK_PI = rs.Controller.output_feedback(ct.tf([10, -9.8], [1, -1], 1))


def interval_support(A, column, interval, row, steps):
    """Return the most of ``row @ x`` after some steps of x⁺ = A x + column d, from rest."""
    total = 0.0
    for _ in range(steps):
        total += max(row @ column * end for end in interval)
        column = A @ column
    return total

"""Logs from a plain simulation that shares no code with the package, and real logs in halves."""

import control as ct
import numpy as np
import pandas as pd

import reachsec as rs
from tests.reference import physical_loop, plants

# The operating point of `board`.
POINT = {"Q1": 50, "Q2": 40, "T1": 55, "T2": 45}


def board(process_noise=(0.02, 0.01, 0.005), sensor_noise=(0.04, 0.09), point=POINT):
    """Return a made-up board with three states, two heaters and two thermometers."""
    F = [[0.9, 0.05, 0], [0.02, 0.8, 0.1], [0, 0.1, 0.6]]
    G = [[0.1, 0], [0, 0.05], [0.02, 0.1]]
    C = [[1, 0, 0.2], [0, 1, 0]]
    D = [[0.01, 0], [0, 0]]
    sys = ct.ss(F, G, C, D, 0.5, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    return rs.Plant(sys, process_noise, sensor_noise, operating_point=point)


def logged(plant, rows, seed=0, start=0.0):
    """Return a log of a `board` under binary steps, with every state at `start` at first."""
    rng = np.random.default_rng(seed)
    n = plant.nstates
    steps = rng.choice([-5.0, 5.0], (2, rows // 20 + 1))
    u = np.repeat(steps, 20, axis=1)[:, :rows]
    noise = physical_loop.joint_noise(plant) @ rng.standard_normal((n + 2, rows))
    pushes = (plant.G @ u + noise[:n]).T
    states = np.empty((rows, n))
    x = np.full(n, start)
    for k in range(rows):
        states[k] = x
        x = plant.F @ x + pushes[k]
    y = plant.C @ states.T + plant.D @ u + noise[n:]
    values = np.vstack([u, y]).T + list(POINT.values())
    return pd.DataFrame(values, np.arange(rows) * 0.5, list(POINT))


def lag(process_noise=0.002, dt=1):
    """Return a first-order lag with a steady gain of 2."""
    return rs.Plant.from_matrices(0.97, 0.06, 1, process_noise, 0.03, dt=dt)


def lag_reach(plant_or_detector):
    """Return the package's reach of the output under the lag's PI."""
    detector = plant_or_detector
    if isinstance(plant_or_detector, rs.Plant):
        detector = plants.kalman_detector(plant_or_detector)
    pi = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], detector.observer.plant.dt))
    return physical_loop.reach(rs.HiddenAttackAnalysis(detector, controller=pi), "y[0]")


def run(plant, rows, seed=0, hold=50, size=5.0, feedback=None):
    """Return a log of any plant without a direct term, under binary steps that last `hold` rows.

    The steps go to the inputs, or are the set points of the static gain `feedback`.
    """
    rng = np.random.default_rng(seed)
    m, n = plant.C.shape
    stepped_signals = plant.ninputs if feedback is None else m
    levels = rng.choice([-size, size], (rows // hold + 1, stepped_signals))
    steps = np.repeat(levels, hold, axis=0)[:rows]
    noise = rng.standard_normal((rows, n + m)) @ physical_loop.joint_noise(plant)
    table = np.empty((rows, plant.ninputs + m))
    x = np.zeros(n)
    for k in range(rows):
        y = plant.C @ x + noise[k, n:]
        u = steps[k] if feedback is None else feedback @ (steps[k] - y)
        table[k] = np.concatenate([u, y])
        x = plant.F @ x + plant.G @ u + noise[k, :n]
    time = np.arange(rows) * float(plant.dt)
    return pd.DataFrame(table, time, plant.input_labels + plant.output_labels)


def halves(name):
    """Return the first and the second half of a log of the real heater board."""
    log = pd.read_csv(plants.LOGS / f"{name}.csv", index_col="t")
    middle = len(log) // 2
    return log.iloc[:middle], log.iloc[middle:]


def heater_reach(detector):
    """Return the package's reach of T1 on the real board, with a PI on each heater."""
    pi = ct.ss(ct.tf([5 + 5 / 150, -5], [1, -1], 1))
    controller = rs.Controller.output_feedback(ct.append(pi, pi))
    return physical_loop.reach(rs.HiddenAttackAnalysis(detector, controller=controller), "T1")

"""Logs from a plain simulation that shares no code with the package."""

import control as ct
import numpy as np
import pandas as pd

import reachsec as rs
from tests.reference import physical_loop, plants
from tests.reference.physical_loop import reach

POINT = {"Q1": 50, "Q2": 40, "T1": 55, "T2": 45}


def board(process_noise=(0.02, 0.01, 0.005), sensor_noise=(0.04, 0.09), point=POINT):
    F = [[0.9, 0.05, 0], [0.02, 0.8, 0.1], [0, 0.1, 0.6]]
    G, C, D = [[0.1, 0], [0, 0.05], [0.02, 0.1]], [[1, 0, 0.2], [0, 1, 0]], [[0.01, 0], [0, 0]]
    sys = ct.ss(F, G, C, D, 0.5, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    return rs.Plant(sys, process_noise, sensor_noise, operating_point=point)


def logged(plant, rows, seed=0, start=0.0):
    rng, n = np.random.default_rng(seed), plant.nstates
    u = np.repeat(rng.choice([-5.0, 5.0], (2, rows // 20 + 1)), 20, axis=1)[:, :rows]
    noise = physical_loop.joint_noise(plant) @ rng.standard_normal((n + 2, rows))
    x, states, pushes = np.full(n, start), np.empty((rows, n)), (plant.G @ u + noise[:n]).T
    for k in range(rows):
        states[k], x = x, plant.F @ x + pushes[k]
    values = np.vstack([u, plant.C @ states.T + plant.D @ u + noise[n:]]).T
    return pd.DataFrame(values + list(POINT.values()), np.arange(rows) * 0.5, list(POINT))


def lag(process_noise=0.002, dt=1):
    return rs.Plant.from_matrices(0.97, 0.06, 1, process_noise, 0.03, dt=dt)


def lag_reach(plant_or_detector):
    """The reach under the lag's PI."""
    detector = plant_or_detector
    if isinstance(detector, rs.Plant):
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(detector), 0.01)
    pi = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], detector.observer.plant.dt))
    return reach(rs.HiddenAttackAnalysis(detector, controller=pi), "y[0]")


def run(plant, rows, seed=0, hold=50, size=5.0, feedback=None):
    """A log under binary steps, which go to the inputs or are the set points of a static gain."""
    rng, (m, n), k = np.random.default_rng(seed), plant.C.shape, plant.ninputs
    steps = rng.choice([-size, size], (rows // hold + 1, k if feedback is None else m))
    steps = np.repeat(steps, hold, axis=0)[:rows]
    noise = rng.standard_normal((rows, n + m)) @ physical_loop.joint_noise(plant)
    x, table = np.zeros(n), np.empty((rows, k + m))
    for t in range(rows):
        y = plant.C @ x + noise[t, n:]
        u = steps[t] if feedback is None else feedback @ (steps[t] - y)
        table[t], x = np.r_[u, y], plant.F @ x + plant.G @ u + noise[t, :n]
    time = np.arange(rows) * float(plant.dt)
    return pd.DataFrame(table, time, plant.input_labels + plant.output_labels)


def halves(name):
    log = pd.read_csv(plants.LOGS / f"{name}.csv", index_col="t")
    return log.iloc[: len(log) // 2], log.iloc[len(log) // 2 :]


def heater_reach(detector):
    pi = ct.tf([5 + 5 / 150, -5], [1, -1], 1)
    controller = rs.Controller.output_feedback(ct.append(ct.ss(pi), ct.ss(pi)))
    return reach(rs.HiddenAttackAnalysis(detector, controller=controller), "T1")

"""Logs from a plain simulation that shares no code with the package."""

import control as ct
import numpy as np
import pandas as pd

import reachsec as rs
from tests import physical

POINT = {"Q1": 50, "Q2": 40, "T1": 55, "T2": 45}


def board(process_noise=(0.02, 0.01, 0.005), sensor_noise=(0.04, 0.09), point=POINT):
    F = [[0.9, 0.05, 0], [0.02, 0.8, 0.1], [0, 0.1, 0.6]]
    G, C, D = [[0.1, 0], [0, 0.05], [0.02, 0.1]], [[1, 0, 0.2], [0, 1, 0]], [[0.01, 0], [0, 0]]
    sys = ct.ss(F, G, C, D, 0.5, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    return rs.Plant(sys, process_noise, sensor_noise, operating_point=point)


def logged(plant, rows, seed=0, start=0.0):
    rng, n = np.random.default_rng(seed), plant.nstates
    u = np.repeat(rng.choice([-5.0, 5.0], (2, rows // 20 + 1)), 20, axis=1)[:, :rows]
    noise = physical.joint_noise(plant) @ rng.standard_normal((n + 2, rows))
    x, states, pushes = np.full(n, start), np.empty((rows, n)), (plant.G @ u + noise[:n]).T
    for k in range(rows):
        states[k], x = x, plant.F @ x + pushes[k]
    values = np.vstack([u, plant.C @ states.T + plant.D @ u + noise[n:]]).T
    return pd.DataFrame(values + list(POINT.values()), np.arange(rows) * 0.5, list(POINT))

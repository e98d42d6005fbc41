"""Runs of a first-order lag, stepped by SciPy or by hand, for tests of what is done with logs."""

import control as ct
import numpy as np
import pandas as pd
import scipy.signal

import reachsec as rs

POINT = {"u": 50.0, "y": 80.0}


def lag(pole=0.95, process_noise=0.002, sensor_noise=0.01, unit=1.0, dt=1, gain=2.0):
    """Return the lag with a steady `gain`, whose reading is multiplied by `unit`."""
    system = ct.ss(pole, gain * (1 - pole), unit, 0, dt, inputs="u", outputs="y")
    point = {"u": POINT["u"], "y": unit * POINT["y"]}
    return rs.Plant(system, process_noise, sensor_noise * unit**2, operating_point=point)


def open_run(seed, rows=300, start=0.0, pole=0.95, noise=1.0, unit=1.0):
    """Return a run under random steps. `noise` multiplies both noises, and may vary by row."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-5.0, 5.0], rows // 25 + 1), 25)[:rows]
    pushes = 2 * (1 - pole) * u + noise * np.sqrt(0.002) * rng.normal(size=rows)
    x = scipy.signal.lfilter([0, 1], [1, -pole], pushes) + start * pole ** np.arange(rows)
    y = x + noise * 0.1 * rng.normal(size=rows)
    return pd.DataFrame({"u": POINT["u"] + u, "y": unit * (POINT["y"] + y)})


def controlled_run(seed, rows=600, start=0.0):
    """Return a run under proportional control, with a set point that steps by a degree."""
    rng = np.random.default_rng(seed)
    set_points = np.repeat(rng.uniform(-1, 1, rows // 20 + 1), 20)[:rows]
    x = start
    table = []
    for set_point in set_points:
        y = x + 0.1 * rng.normal()
        u = 3 * (set_point - y)
        table.append((POINT["u"] + u, POINT["y"] + y))
        x = 0.95 * x + 0.1 * u + np.sqrt(0.002) * rng.normal()
    return pd.DataFrame(table, columns=["u", "y"])

"""Logs of a lag with a steady gain of 2, for the tests of the screens, and a way to screen them."""

import warnings

import control as ct
import numpy as np
import pandas as pd
import scipy.signal
from hypothesis import strategies as st

import reachsec as rs
from reachsec.logs.reading import read_log
from reachsec.logs.screening import screen_log

# A change of units, as a factor and an offset.
UNITS = st.tuples(st.sampled_from([1e-6, -0.01, 1.0, 1.8, 1e5]), st.sampled_from([0, -80, 32, 1e3]))


def in_units(values, units):
    factor, offset = units
    return factor * (values + offset)


def lag_plant(pole=0.95, gain=2.0):
    """Return the plant behind `lag_log`."""
    sys = ct.ss(pole, gain * (1 - pole), 1, 0, 1, inputs="u", outputs="y")
    return rs.Plant(sys, 0.002, 0.01, operating_point={"u": 50, "y": 80})


def binary_steps(rows, seed=0, hold=25):
    """Return an input that takes a random sign of 5 about 50 every `hold` rows."""
    signs = np.random.default_rng(seed).choice([-5.0, 5.0], rows // hold + 1)
    return 50 + np.repeat(signs, hold)[:rows]


def lag_log(u, seed=0, pole=0.95, delay=1, start=0.0, noise=0.1):
    """Return the log of a lag that rests at (50, 80), and whose input shows `delay` rows later."""
    rng = np.random.default_rng([seed, 1])
    rows = len(u)
    felt = np.r_[np.zeros(delay), u - 50][:rows]
    pushes = 2 * (1 - pole) * felt + 0.45 * noise * rng.normal(size=rows)
    x = scipy.signal.lfilter([1], [1, -pole], pushes) + start * pole ** np.arange(rows)
    return pd.DataFrame({"u": u, "y": 80 + x + noise * rng.normal(size=rows)})


def closed_loop_log(rows, seed=0, start=0.0, step=5.0, pole=0.95, gain=1.0):
    """Return the log of the lag under a PI, whose set point takes a random sign every 50 rows."""
    rng = np.random.default_rng([seed, 2])
    set_points = (binary_steps(rows, seed, hold=50) - 50) * step / 5
    table = np.empty((rows, 2))
    x = start
    integral = 0.0
    for row, set_point in enumerate(set_points):
        y = x + 0.1 * rng.normal()
        integral += gain * (1 - pole) * (set_point - y)
        u = gain * (set_point - y) + integral
        table[row] = 50 + u, 80 + y
        x = pole * x + 2 * (1 - pole) * u + 0.045 * rng.normal()
    return pd.DataFrame(table, columns=["u", "y"])


def roughly_screened(log, inputs=("u",), outputs=("y",)):
    """Return a table, or a list of them, as the screen leaves it before there is a model."""
    return screen_log(read_log(log, inputs, outputs, None), None, cut_at_jumps=True)


def rows_left_out(values):
    """Return the rows in which any column is NaN."""
    return np.flatnonzero(np.isnan(values).any(axis=1)).tolist()


def with_warnings(call, *args, **kwargs):
    """Return the result of a call, and the text of each warning that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **kwargs)
    return result, [str(warning.message) for warning in caught]

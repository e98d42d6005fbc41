"""A small log of a lag, and what reading any form of it comes to: a result, messages, or both."""

import warnings
from typing import NamedTuple

import control as ct
import numpy as np
import pandas as pd

import reachsec as rs

ROWS = 120
# The log passes midnight, and its first day is one that cannot be taken for a month.
DATES = pd.date_range("2026-03-14 23:59", periods=ROWS, freq="s")
SECONDS = np.arange(ROWS, dtype=float)


def lag_detector(dt=1, output="y", state="x"):
    """Return a chi-squared detector on a lag that rests at u = 50 and y = 80."""
    sys = ct.ss(0.95, 0.1, 1, 0, dt, inputs="u", outputs=output, states=state)
    plant = rs.Plant(sys, 0.002, 0.01, operating_point={"u": 50, output: 80})
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)


def lag_log(rows=ROWS):
    """Return a log of that lag under steps, with plain row numbers and no time."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-5.0, 5.0], rows // 10 + 1), 10)[:rows]
    y = np.empty(rows)
    x = 0.0
    for k in range(rows):
        y[k] = x + 0.1 * rng.normal()
        x = 0.95 * x + 0.1 * u[k] + np.sqrt(0.002) * rng.normal()
    return pd.DataFrame({"u": 50 + u, "y": 80 + y})


class Outcome(NamedTuple):
    """The statistic, which is None after an error, and the text of every warning and error."""

    statistic: np.ndarray | None
    messages: str

    def equals(self, statistic):
        return (
            self.statistic is not None
            and self.statistic.shape == statistic.shape
            and np.allclose(self.statistic, statistic, equal_nan=True)
        )


def outcome(detector, log):
    """Return what comes of monitoring a log. An error or a warning that is not ours escapes."""
    statistic = None
    errors = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", UserWarning)
        try:
            statistic = detector.monitor(log).statistic
        except rs.ModelError as error:
            errors.append(error)
    messages = [warning.message for warning in caught] + errors
    return Outcome(statistic, "\n".join(map(str, messages)))

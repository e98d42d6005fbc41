"""Generated plants under the tests that an engineer runs: steps, waves, noise and cold starts.

The logs come from a plain simulation, and `trial` compares what `identify` makes of one with the
truth.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.signal

import reachsec as rs

KINDS = "steps", "one step", "square wave", "sines", "binary", "gaussian", "cold start"


def excitation(kind, rows, slowest, rng):
    """Return one input as a deviation, for a plant whose longest time constant is `slowest`."""
    time = np.arange(rows)
    if kind == "one step":
        return np.where(time < rng.uniform(0.1, 0.85) * rows, 0.0, 2.0)
    if kind == "square wave":
        half_period = np.clip(round(slowest * 10 ** rng.uniform(-0.7, 1)), 3, rows // 3)
        return np.where(time // half_period % 2, 1.0, -1.0)
    if kind == "sines":
        count = rng.integers(1, 5)
        periods = slowest * 10 ** rng.uniform(-0.3, 1.5, count) + 3
        phases = rng.uniform(0, 2 * np.pi, count)
        return np.sin(2 * np.pi * time[:, None] / periods + phases).sum(axis=1)
    if kind == "gaussian":
        pole = rng.choice([0, 0.8, 0.97])
        return scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows))
    longest_hold = slowest * (3 if kind == "steps" else 1)
    hold = min(int(rng.uniform(0.2, 1) * longest_hold) + 1, rows // 8)
    count = rows // hold + 1
    levels = rng.uniform(-2, 2, count) if kind == "steps" else rng.choice([-1.0, 1.0], count)
    return np.repeat(levels, hold)[:rows]


class PlantTest(NamedTuple):
    """A log, the true steady gains as (m, k), and a true equilibrium as (k + m,)."""

    log: pd.DataFrame
    gains: np.ndarray
    levels: np.ndarray


def plant_test(kind, seed):
    """Return a test of a plant with up to three lags, and at times dead time or a direct term."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = rng.integers(1, 4)
    k = 1 + (rng.random() < 0.3)
    m = 1 + (n > 1 and rng.random() < 0.4)
    slowest = 10 ** rng.uniform(0.2, 1.9)
    rows = int(rng.choice([400, 1000, 3000]))
    poles = np.exp(-1 / (slowest * np.r_[1, rng.uniform(0.05, 0.6, n - 1)]))

    # The lags stand in a chain, with a steady gain of 1 from each to the next.
    F = np.diag(poles) + np.diag(1 - poles[1:], -1)
    G = (1 - poles)[:, None] * rng.uniform(0.5, 2, (n, k))
    G[1:] *= rng.random((n - 1, k)) < 0.5
    C = np.eye(n)[::-1][:m]
    D = rng.uniform(0.2, 0.6, (m, k)) * (rng.random() < 0.12)
    delay = 0 if D.any() or rng.random() < 0.7 else int(rng.integers(2, 16))

    u = np.column_stack([excitation(kind, rows, slowest, rng) for _ in range(k)])
    felt = np.vstack([np.repeat(u[:1], delay, axis=0), u])[:rows]
    drift = 10 ** rng.uniform(-2.3, -1) * np.sqrt(1 - poles**2)
    pushes = felt @ G.T + drift * rng.normal(size=(rows, n))
    states = np.empty((rows, n))
    x = np.full(n, -10.0 if kind == "cold start" else 0.0)
    for row in range(rows):
        states[row] = x
        x = F @ x + pushes[row]
    y = states @ C.T + u @ D.T + 10 ** rng.uniform(-2.3, -1) * rng.normal(size=(rows, m))

    levels = rng.uniform(-50, 50, k + m)
    labels = [f"u{i}" for i in range(k)] + [f"y{i}" for i in range(m)]
    log = pd.DataFrame(np.hstack([u, y]) + levels, columns=labels)
    return PlantTest(log, C @ np.linalg.solve(np.eye(n) - F, G) + D, levels)


class Outcome(NamedTuple):
    """How far a model is from the truth, and whether `identify` said that the log leaves it open.

    The gain's error is a share of the sensor's largest gain, and the equilibrium's is one of the
    reading's standard deviation in the log.
    """

    plant: rs.Plant
    gain_error: float
    rest_error: float
    warnings: list

    @property
    def is_in_doubt(self):
        return any(re.search("does not show|explains little", text) for text in self.warnings)


def trial(test):
    """Identify a model from a `PlantTest`, and return its `Outcome`."""
    m, k = test.gains.shape
    labels = list(test.log.columns)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plant = rs.Plant.identify(test.log, labels[:k], labels[k:])

    gains = np.reshape(plant.sys.dcgain(), (m, k))
    gain_errors = abs(gains - test.gains) / abs(test.gains).max(axis=1, keepdims=True)
    offsets = np.array([plant.operating_point[label] for label in labels]) - test.levels
    rest_errors = abs(offsets[k:] - test.gains @ offsets[:k]) / test.log[labels[k:]].std()
    messages = [str(warning.message) for warning in caught]
    return Outcome(plant, gain_errors.max(), rest_errors.max(), messages)


AWKWARD_INPUTS = "steps", "ramp", "pulse", "sine", "alternating", "white", "last row"
AWKWARD_PLANTS = "lag", "static", "delay", "integrator", "oscillator", "unrelated", "runaway"


def awkward_call(seed):
    """Return the arguments of `identify` for a log that may be degenerate in several ways."""
    rng = np.random.default_rng(seed)
    k = int(rng.integers(0, 3))
    m = int(rng.integers(1, 3))
    inputs = [f"u{i}" for i in range(k)]
    outputs = [f"y{i}" for i in range(m)]
    run_count = rng.choice([1, 1, 1, 2, 6])
    lengths = rng.choice([3, 12, 60, 150, 400], run_count, p=[0.05, 0.1, 0.2, 0.3, 0.35])
    run_seed = rng.integers(1 << 30)
    runs = [
        pd.DataFrame(_awkward_run(rows, k, m, run_seed, rng), columns=inputs + outputs)
        for rows in lengths
    ]
    units = 10.0 ** rng.choice([0, 0, -8, 8], k + m)
    runs = [(run + rng.choice([0, 0, 100])) * units for run in runs]

    options = {"order": rng.choice([None, None, 1, 2, 4])}
    options["direct_term"] = rng.choice([None, None, None, True, False])
    if rng.random() < 0.3:
        given = rng.permutation(inputs + outputs)[: rng.integers(1, k + m + 1)]
        options["operating_point"] = {
            str(label): runs[0][label].fillna(0).iloc[0] for label in given
        }
    return (runs if run_count > 1 else runs[0], inputs or None, outputs), options


def _awkward_run(rows, k, m, run_seed, rng):
    """Return the inputs and readings of one run. All runs with one `run_seed` are of one kind."""
    kinds = np.random.default_rng(run_seed)
    time = np.arange(rows)
    shapes = {
        "steps": np.repeat(rng.normal(size=rows), 15)[:rows],
        "ramp": time / rows,
        "pulse": 1.0 * (time == rows // 2),
        "sine": np.sin(time / 7),
        "alternating": (-1.0) ** time,
        "white": rng.normal(size=rows),
        "last row": 1.0 * (time == rows - 1),
    }
    u = np.array([shapes[kinds.choice(AWKWARD_INPUTS)] for _ in range(k)]).reshape(k, rows)
    filters = {
        "lag": ([0, 0.2], [1, -0.9]),
        "static": ([2], [1]),
        "delay": ([0] * 9 + [1], [1]),
        "integrator": ([0, 0.1], [1, -1]),
        "oscillator": ([0, 0.1], [1, -1.9, 1]),
        "unrelated": ([0], [1]),
        "runaway": ([0, 0.1], [1, -1.03]),
    }
    readings = []
    for _ in range(m):
        push = kinds.normal(size=k) @ u + kinds.choice([0, 0.1]) * rng.normal(size=rows)
        y = scipy.signal.lfilter(*filters[kinds.choice(AWKWARD_PLANTS)], push)
        y += kinds.choice([0, 1e-9, 0.05]) * rng.normal(size=rows)
        readings.append(y.round(kinds.choice([15, 15, 0])))
    table = np.vstack([u, readings]).T
    table[rng.random(table.shape) < kinds.choice([0, 0, 0.03, 0.3])] = np.nan
    return table

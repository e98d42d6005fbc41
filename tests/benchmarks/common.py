import time
import tracemalloc

import numpy as np
import scipy.linalg

from tests.reference import plants

# States, inputs, sensors and 1 - spectral radius of the published plants, for their stand-ins.
SIZES = {
    "power_plant20": (20, 6, 6, 7e-3),
    "jet_engine": (30, 3, 5, 9e-3),
    "building": (48, 1, 1, 5e-3),
    "pde": (84, 1, 1, 0.16),
    "cd_player": (120, 2, 2, 2.4e-5),
    "heat": (200, 1, 1, 2e-2),
    "iss": (270, 3, 3, 1.6e-4),
    "beam": (348, 1, 1, 1e-3),
    "fom": (1006, 1, 1, 1e-3),
}


def seconds(work, repeats=3):
    """The best of some runs, and the last result."""
    best = np.inf
    for _ in range(repeats):
        time.sleep(0.2)  # lets the other library's BLAS threads go to sleep
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def generated(n, inputs=2, sensors=2, gap=1e-2):
    """A dense plant of oscillators whose decay rates run evenly in log from `gap` to 1."""
    rng = np.random.default_rng(n)
    rates = np.geomspace(gap, 1, n // 2)
    angles = rng.uniform(0, np.pi, n // 2)
    blocks = [scipy.linalg.expm([[-r, w], [-w, -r]]) for r, w in zip(rates, angles, strict=True)]
    T = np.eye(n) + 0.5 * rng.normal(size=(n, n)) / np.sqrt(n)
    A = T @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(T)
    return plants.with_standard_noise(
        A, rng.normal(size=(n, inputs)), rng.normal(size=(sensors, n))
    )


def detector(name):
    if plants.PUBLISHED.is_dir():
        return plants.published_detector(name)
    return generated(*SIZES[name])


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6

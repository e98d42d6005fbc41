"""Random loops as an engineer states them: labelled, about an operating point, in mixed units."""

from typing import NamedTuple

import control as ct
import numpy as np

import reachsec as rs


class LabelledLoop(NamedTuple):
    """A plant under the state feedback ``u = -K x̂``.

    `matrices` are F, G, C and D, and `options` are the plant's other arguments. `sizes` holds each
    signal's usual deviation from the operating point, by label.
    """

    matrices: tuple
    options: dict
    K: np.ndarray
    sizes: dict

    def plant(self, input_gain=1.0, noise_gain=1.0):
        """Return the plant, or one whose inputs and process noise are stronger by some factors."""
        F, G, C, D = self.matrices
        labels = {
            "states": [f"s{i}" for i in range(len(F))],
            "inputs": [f"valve{i}" for i in range(G.shape[1])],
            "outputs": [f"gauge{i}" for i in range(len(C))],
        }
        process_noise = noise_gain**2 * self.options["process_noise"]
        options = self.options | {"process_noise": process_noise}
        return rs.Plant(ct.ss(F, input_gain * G, C, D, 2, **labels), **options)

    def levels(self, label, width):
        """Return uneven absolute levels for a signal, about `width` usual deviations out."""
        level = self.options["operating_point"][label]
        return level - 1.3 * width * self.sizes[label], level + width * self.sizes[label]


def drawn_loop(seed, sensors=2, drifts=False, direct=False, ranges=False, unit_powers=6):
    """Return a random `LabelledLoop` with two inputs and up to three states.

    A plant that `drifts` has an integrator. One with `direct` terms has one more sensor, the last,
    which reads nothing but the first input. Each signal's unit is within 10 ** ±`unit_powers`.
    """
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    poles = rng.uniform(0.3, 0.95, n)
    if drifts:
        poles[0] = 1
    F = np.diag(poles) + np.triu(rng.normal(0, 0.2, (n, n)), 1)
    G = rng.normal(size=(n, 2))
    C = rng.normal(size=(sensors, n))
    C[0, 0] = 1
    # Some sensors do not see the first state, and some are far noisier than others.
    C[1:, 0] *= rng.random(sensors - 1) < (0.5 if n > 1 else 1)
    D = np.zeros((sensors, 2))
    if direct:
        C = np.vstack([C, np.zeros(n)])
        D = np.vstack([rng.normal(0, 0.5, (sensors, 2)), [0.5, 0]])
    process_noise = 10 ** rng.uniform(-2, -1, n)
    sensor_noise = 10 ** rng.uniform(-2, 0.5, len(C))
    K, _, _ = ct.dlqr(F, G, np.eye(n), 10 ** rng.uniform(-0.5, 2) * np.eye(2))

    # Without an attack the estimate is driven by the white innovation, through Kalman's gain.
    L, P, _ = ct.dlqe(F, np.eye(n), C, np.diag(process_noise), np.diag(sensor_noise))
    innovation = L @ np.linalg.cholesky(C @ P @ C.T + np.diag(sensor_noise))
    of_estimate = ct.dlyap(F - G @ K, innovation @ innovation.T)
    state_sizes = np.sqrt(np.diag(of_estimate))
    input_sizes = np.sqrt(np.diag(K @ of_estimate @ K.T))
    output_sizes = np.sqrt(np.diag((C - D @ K) @ of_estimate @ (C - D @ K).T))

    x, u, y = (10.0 ** rng.integers(-unit_powers, unit_powers + 1, k) for k in (n, 2, len(C)))
    sizes = {}
    for prefix, values in ("s", x * state_sizes), ("valve", u * input_sizes):
        sizes |= {f"{prefix}{i}": size for i, size in enumerate(values)}
    sizes |= {f"gauge{i}": size for i, size in enumerate(y * output_sizes)}
    options = {
        "process_noise": process_noise * x**2,
        "sensor_noise": sensor_noise * y**2,
        "operating_point": {label: size * rng.uniform(-50, 50) for label, size in sizes.items()},
    }
    matrices = (x[:, None] * F / x, x[:, None] * G / u, y[:, None] * C / x, y[:, None] * D / u)
    loop = LabelledLoop(matrices, options, u[:, None] * K / x, sizes)
    if ranges:
        low, _ = loop.levels("valve1", 1.5)
        options["input_range"] = {"valve0": loop.levels("valve0", 1.5), "valve1": (low, None)}
    return loop

"""Plants and detectors for tests and benchmarks: the paper's, generated ones and published ones.

The pinned results of earlier releases are computed with this module, so it must import on each.
"""

import functools
import json
import os
from pathlib import Path

import control as ct
import numpy as np
import scipy.linalg

import reachsec as rs

# The example of Murguia and Ruths, whose sensor noise has a variance of 1.
F = np.array([[0.84, 0.23], [-0.47, 0.12]])
G = np.array([[0.07], [0.23]])
C = np.array([[1.0, 0.0]])
R1 = np.array([[0.45, -0.11], [-0.11, 0.45]])
L = np.array([[1.16], [-0.69]])


def paper_observer(units=(1.0, 1.0)):
    """Return the paper's observer, with each state multiplied by its entry of `units`."""
    scales = np.array(units)[:, None]
    plant = rs.Plant.from_matrices(
        F * scales / scales.T, G * scales, C / scales.T, R1 * scales * scales.T, 1
    )
    return rs.LuenbergerObserver(plant, L * scales)


def kalman_detector(plant, rate=0.01):
    """Return the chi-squared detector on a plant's Kalman filter."""
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), rate)


def detector_from_matrices(*matrices, **options):
    """Return `kalman_detector` for the arguments of `Plant.from_matrices`."""
    return kalman_detector(rs.Plant.from_matrices(*matrices, **options))


def covariance_analysis(detector, **options):
    """Return an analysis in which bounded noise has the shape of its covariance."""
    return rs.HiddenAttackAnalysis(detector, noise_set="covariance", **options)


# The kinds of detector in release 0.1.0, and all of those that are built in.
DETECTORS = ["chi_squared", "cusum", "windowed", "mewma"]
BUILT_IN = [*DETECTORS, "sensor_cusum"]


def new_detector(kind, observer, rate=0.02):
    """Return a newly tuned detector of a kind. Any other kind gives the chi-squared detector."""
    if kind == "cusum":
        return rs.CusumDetector(observer, rate, bias=1.4 * observer.plant.noutputs)
    if kind == "sensor_cusum":
        return rs.SensorCusumDetector(observer, rate, bias=1.1)
    if kind == "windowed":
        return rs.WindowedChiSquaredDetector(observer, rate, window=5)
    if kind == "mewma":
        return rs.MewmaDetector(observer, rate, smoothing=0.3)
    return rs.ChiSquaredDetector(observer, rate)


def _fingerprint(observer):
    """Return a key that is equal for equal observers. Early releases lack some attributes."""
    plant = observer.plant
    key = [observer.gain.tobytes()]
    for name in "F", "G", "C", "D", "process_noise", "sensor_noise", "cross_covariance":
        key.append(np.asarray(getattr(plant, name, 0.0)).tobytes())
    for name in "state_labels", "input_labels", "output_labels", "dt":
        key.append(repr(getattr(plant, name)))
    for name in "input_range", "operating_point":
        key.append(repr(getattr(plant, name, None)))
    return tuple(key)


_TUNED = {}


def make_detector(kind, observer, rate=0.02):
    """Return a detector of a kind. Tuning is slow and seeded, so tests of one observer share it."""
    if kind not in ("cusum", "sensor_cusum", "mewma"):
        return new_detector(kind, observer, rate)
    key = kind, rate, _fingerprint(observer)
    if key not in _TUNED:
        _TUNED[key] = new_detector(kind, observer, rate)
    return _TUNED[key]


class EachSensor(rs.Detector):
    """A user's detector, which alarms when any |r| / σ is above the threshold."""

    def update(self, state, zeta):
        return state, abs(self.whitening.scores @ zeta).max(0)

    def energy_budget(self, window):
        inverse = np.linalg.inv(self.whitening.scores)
        return window * self.threshold**2 * abs(inverse.T @ inverse).sum()

    def quiet_support(self, gains):
        score_gains = np.linalg.solve(self.whitening.scores.T, gains)
        corners = self.threshold * np.sign(score_gains)
        return (score_gains * corners).sum(), np.linalg.solve(self.whitening.scores, corners)


def lqr_gain(plant):
    """Return the LQR gain for unit weights on the states and the inputs."""
    K, _, _ = ct.dlqr(plant.F, plant.G, np.eye(plant.nstates), np.eye(plant.ninputs))
    return K


def output_lqr(plant):
    """Return the LQR gain for a weight of 10 on the outputs and of 1 on the inputs."""
    K, _, _ = ct.dlqr(plant.F, plant.G, 10 * (plant.C.T @ plant.C), np.eye(plant.ninputs))
    return K


def cart():
    """Return the detector of a double integrator whose position is measured."""
    A = [[0, 1], [0, 0]]
    sys = ct.ss(A, [[0], [1]], [[1, 0]], 0, states=["position", "speed"], inputs="force")
    return kalman_detector(rs.Plant.from_continuous(sys, 0.05, [0, 0.01], 0.01))


def lag_under_pi(**options):
    """Return a first-order lag's detector, and the PI that it runs under."""
    detector = detector_from_matrices(0.9, 0.1, 1, 1e-4, 0.01, dt=0.1, **options)
    return detector, ct.tf([2.2, -2], [1, -1], 0.1)


def in_far_units(unit):
    """Return a detector whose first reading is divided by `unit`, and its second multiplied."""
    A = [[0.9, 0.05], [0.05, 0.9]]
    H = np.diag([1 / unit, unit])
    process_noise = [[0.01, 0.008], [0.008, 0.01]]
    return detector_from_matrices(A, 0.1 * np.eye(2), H, process_noise, 0.01 * H**2)


def random_plant(seed, n, m, radius=0.85):
    """Return a plant with n states, m sensors, two inputs and a given spectral radius."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    process_factor = rng.normal(size=(n, n))
    sensor_factor = rng.normal(size=(m, m))
    B = rng.normal(size=(n, 2))
    H = rng.normal(size=(m, n))
    A = A * radius / abs(np.linalg.eigvals(A)).max()
    process_noise = process_factor @ process_factor.T / n + 0.05 * np.eye(n)
    sensor_noise = sensor_factor @ sensor_factor.T / m + 0.2 * np.eye(m)
    return rs.Plant.from_matrices(A, B, H, process_noise, sensor_noise)


def random_detector(seed, n, m, radius=0.85, kind="chi_squared"):
    """Return a detector of a kind on the Kalman filter of a `random_plant`."""
    observer = rs.LuenbergerObserver.kalman(random_plant(seed, n, m, radius))
    return make_detector(kind, observer, 0.05)


def coupled_plant(seed, n, m, radius=0.85):
    """Return a `random_plant` with a direct term, whose process and sensor noise are correlated."""
    base = random_plant(seed, n, m, radius)
    rng = np.random.default_rng(seed + 1)
    factor = rng.normal(size=(n + m, n + m + 2))
    R = factor @ factor.T / (n + m)
    sys = ct.ss(base.F, base.G, base.C, 0.3 * rng.normal(size=(m, 2)), 0.5)
    return rs.Plant(sys, R[:n, :n], R[n:, n:], cross_covariance=R[:n, n:])


def awkward_observer(seed, n, m, structure, rank, scaled):
    """Return the observer of an ill-conditioned plant, its noise's factor and its states' scales.

    The plant is a Jordan block, unless `structure` is "delay", "triangular" or "rotated". Its
    process noise has at most the given rank. If `scaled`, its states' sizes span twelve decades.
    """
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.2, 0.9) * np.eye(n) + np.eye(n, k=1)
    if structure == "delay":
        A = np.eye(n, k=1)
    elif structure == "triangular":
        A = np.triu(3 * rng.normal(size=(n, n)), 1) + np.diag(rng.uniform(-0.95, 0.95, n))
    elif structure == "rotated":
        rotation, _ = np.linalg.qr(rng.normal(size=(n, n)))
        A = rotation @ A @ rotation.T
    scales = 10 ** rng.uniform(-6, 6, (n, 1)) if scaled else np.ones((n, 1))
    A = A * scales / scales.T
    H = rng.normal(size=(m, n)) / scales.T
    noise_factor = rng.normal(size=(n, min(rank, n))) * scales
    with_full_noise = rs.Plant.from_matrices(A, None, H, scales**2, 1)
    gain = rs.LuenbergerObserver.kalman(with_full_noise).gain
    plant = rs.Plant.from_matrices(A, None, H, noise_factor @ noise_factor.T, 1)
    return rs.LuenbergerObserver(plant, gain), noise_factor, scales


def with_standard_noise(A, B, H):
    """Return the detector of a plant that comes without noise.

    Noise enters through the inputs, with 1% more on every state. Each sensor's noise has 1% of the
    variance of its output.
    """
    n = len(A)
    process_noise = B @ B.T + 0.01 * np.sum(B**2) / n * np.eye(n)
    state_covariance = process_noise
    if abs(np.linalg.eigvals(A)).max() < 1 - 1e-12:
        state_covariance = scipy.linalg.solve_discrete_lyapunov(A, process_noise, "bilinear")
    sensor_noise = 0.01 * np.diag(H @ state_covariance @ H.T)
    return kalman_detector(rs.Plant.from_matrices(A, B, H, process_noise, sensor_noise), 0.05)


# The published plants and the real logs are not distributed, so their tests may be skipped.
PUBLISHED = Path(os.environ.get("REACHSEC_PLANTS", Path(__file__).parents[3] / "shared" / "plants"))
LOGS = PUBLISHED.with_name("logs")


@functools.lru_cache(maxsize=2)
def published_detector(name):
    """Return the detector of a published plant, sampled if need be, with standard noise."""
    with np.load(PUBLISHED / f"{name}.npz") as data:
        A = data["A"].astype(float)
        B = data["B"].astype(float)
        H = data["C"].astype(float)
        if data["dt"] == 0:
            sampled = ct.c2d(ct.ss(A, B, H, 0), float(data["ts"]))
            A = sampled.A
            B = sampled.B
    return with_standard_noise(A, B, H)


def reference(name):
    """Return the values that were computed elsewhere for a published plant, if there are any."""
    return json.loads((PUBLISHED / "reference.json").read_text()).get(name, {})


def logged_model(name):
    """Return the matrices, by name, of the model that comes with a log of the heater board."""
    model = json.loads((LOGS / f"{name}.json").read_text())
    return {key: np.array(matrix) for key, matrix in model.items()}


def logged_observer(name, **noise):
    """Return the observer of a log of the heater board, with its own gain and operating point.

    `noise` replaces the model's covariances, unless the model is in innovations form.
    """
    model = logged_model(name)
    matrices = [model[key] for key in "FGCD"]
    sys = ct.ss(*matrices, 1, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    point = dict(zip(["Q1", "Q2", "T1", "T2"], [*model["u0"], *model["y0"]], strict=True))
    if "innovation_covariance" in model:
        plant = rs.Plant.from_innovations(
            sys, model["L"], model["innovation_covariance"], operating_point=point
        )
    else:
        if not noise:
            noise = {"process_noise": model["R1"], "sensor_noise": model["R2"]}
        plant = rs.Plant(sys, **noise, operating_point=point)
    return rs.LuenbergerObserver(plant, model["L"])

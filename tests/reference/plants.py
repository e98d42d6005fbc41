"""Plants for tests and benchmarks: the paper's, generated ones and published ones."""

import functools
import json
import os
from pathlib import Path

import control as ct
import numpy as np
import scipy.linalg

import reachsec as rs
from reachsec import (
    ChiSquaredDetector,
    CusumDetector,
    Detector,
    LuenbergerObserver,
    MewmaDetector,
    Plant,
    WindowedChiSquaredDetector,
)

F = np.array([[0.84, 0.23], [-0.47, 0.12]])
G = np.array([[0.07], [0.23]])
C = np.array([[1.0, 0.0]])
R1 = np.array([[0.45, -0.11], [-0.11, 0.45]])
L = np.array([[1.16], [-0.69]])
PUBLISHED = Path(os.environ.get("REACHSEC_PLANTS", Path(__file__).parents[3] / "shared" / "plants"))
DETECTORS = ["chi_squared", "cusum", "windowed", "mewma"]
BUILT_IN = [*DETECTORS, "sensor_cusum"]
LOGS = PUBLISHED.with_name("logs")


def paper_observer(units=(1.0, 1.0)):
    s = np.array(units)[:, None]
    plant = Plant.from_matrices(F * s / s.T, G * s, C / s.T, R1 * s * s.T, 1)
    return LuenbergerObserver(plant, L * s)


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


def new_detector(kind, observer, rate=0.02):
    if kind == "cusum":
        return CusumDetector(observer, rate, bias=1.4 * observer.plant.noutputs)
    if kind == "sensor_cusum":
        return rs.SensorCusumDetector(observer, rate, bias=1.1)
    if kind == "windowed":
        return WindowedChiSquaredDetector(observer, rate, window=5)
    if kind == "mewma":
        return MewmaDetector(observer, rate, smoothing=0.3)
    return ChiSquaredDetector(observer, rate)


def random_plant(seed, n, m, radius=0.85):
    """A generic plant with two inputs, correlated noise and a given spectral radius."""
    rng = np.random.default_rng(seed)
    A, noise, sensor = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(m, m))
    return Plant.from_matrices(
        A * radius / abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=(n, 2)),
        rng.normal(size=(m, n)),
        noise @ noise.T / n + 0.05 * np.eye(n),
        sensor @ sensor.T / m + 0.2 * np.eye(m),
    )


def random_detector(seed, n, m, radius=0.85, kind="chi_squared"):
    return make_detector(kind, LuenbergerObserver.kalman(random_plant(seed, n, m, radius)), 0.05)


def awkward_observer(seed, n, m, structure, rank, scaled):
    """A Jordan, delay or triangular plant with noise of low rank, and its state units."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.2, 0.9) * np.eye(n) + np.eye(n, k=1)
    if structure == "delay":
        A = np.eye(n, k=1)
    elif structure == "triangular":
        A = np.triu(3 * rng.normal(size=(n, n)), 1) + np.diag(rng.uniform(-0.95, 0.95, n))
    elif structure == "rotated":
        U = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = U @ A @ U.T
    s = 10 ** rng.uniform(-6, 6, (n, 1)) if scaled else np.ones((n, 1))
    A, H = A * s / s.T, rng.normal(size=(m, n)) / s.T
    B = rng.normal(size=(n, min(rank, n))) * s
    gain = LuenbergerObserver.kalman(Plant.from_matrices(A, None, H, s**2, 1)).gain
    return LuenbergerObserver(Plant.from_matrices(A, None, H, B @ B.T, 1), gain), B, s


def lqr_gain(plant):
    return ct.dlqr(plant.F, plant.G, np.eye(plant.nstates), np.eye(plant.ninputs))[0]


def with_standard_noise(A, B, H):
    """Noise through the inputs plus 1% everywhere, and sensors with 1% of the output variance."""
    n = len(A)
    process = B @ B.T + 0.01 * np.sum(B**2) / n * np.eye(n)
    stable = abs(np.linalg.eigvals(A)).max() < 1 - 1e-12
    spread = scipy.linalg.solve_discrete_lyapunov(A, process, "bilinear") if stable else process
    plant = Plant.from_matrices(A, B, H, process, 0.01 * np.diag(H @ spread @ H.T))
    return ChiSquaredDetector(LuenbergerObserver.kalman(plant), 0.05)


@functools.lru_cache(maxsize=2)
def published_detector(name):
    with np.load(PUBLISHED / f"{name}.npz") as data:
        A, B, H = (data[key].astype(float) for key in "ABC")
        if data["dt"] == 0:
            sampled = ct.c2d(ct.ss(A, B, H, 0), float(data["ts"]))
            A, B = sampled.A, sampled.B
    return with_standard_noise(A, B, H)


def reference(name):
    return json.loads((PUBLISHED / "reference.json").read_text()).get(name, {})


def logged_model(name):
    return {key: np.array(x) for key, x in json.loads((LOGS / f"{name}.json").read_text()).items()}


def logged_observer(name, **noise):
    """The heater board of a log, with its own gain and operating point."""
    model = logged_model(name)
    sys = ct.ss(*(model[x] for x in "FGCD"), 1, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    point = dict(zip(["Q1", "Q2", "T1", "T2"], [*model["u0"], *model["y0"]], strict=True))
    if "innovation_covariance" in model:
        plant = Plant.from_innovations(
            sys, model["L"], model["innovation_covariance"], operating_point=point
        )
    else:
        noise = noise or {"process_noise": model["R1"], "sensor_noise": model["R2"]}
        plant = Plant(sys, **noise, operating_point=point)
    return LuenbergerObserver(plant, model["L"])


def coupled_plant(seed, n, m, radius=0.85):
    """A generic plant with D ≠ 0, whose process and sensor noise are correlated."""
    base, rng = random_plant(seed, n, m, radius), np.random.default_rng(seed + 1)
    factor = rng.normal(size=(n + m, n + m + 2))
    R = factor @ factor.T / (n + m)
    sys = ct.ss(base.F, base.G, base.C, 0.3 * rng.normal(size=(m, 2)), 0.5)
    return Plant(sys, R[:n, :n], R[n:, n:], cross_covariance=R[:n, n:])


def cart():
    sys = ct.ss(
        [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["position", "speed"], inputs="force"
    )
    return ChiSquaredDetector(
        LuenbergerObserver.kalman(Plant.from_continuous(sys, 0.05, [0, 0.01], 0.01)), 0.01
    )


def lag_under_pi(**options):
    """A first-order lag's detector, and the PI that it runs under."""
    plant = Plant.from_matrices(0.9, 0.1, 1, 1e-4, 0.01, dt=0.1, **options)
    return ChiSquaredDetector(LuenbergerObserver.kalman(plant), 0.01), ct.tf(
        [2.2, -2], [1, -1], 0.1
    )


def output_lqr(plant):
    return ct.dlqr(plant.F, plant.G, 10 * (plant.C.T @ plant.C), np.eye(plant.ninputs))[0]


class EachSensor(Detector):
    """Alarms when any |r| / σ is above the threshold."""

    def update(self, state, zeta):
        return state, abs(self.whitening.scores @ zeta).max(0)

    def energy_budget(self, window):
        inverse = np.linalg.inv(self.whitening.scores)
        return window * self.threshold**2 * abs(inverse.T @ inverse).sum()

    def quiet_support(self, gains):
        own = np.linalg.solve(self.whitening.scores.T, gains)
        corners = self.threshold * np.sign(own)
        return (own * corners).sum(), np.linalg.solve(self.whitening.scores, corners)


def detector_from_matrices(*matrices, **options):
    return rs.ChiSquaredDetector(
        rs.LuenbergerObserver.kalman(rs.Plant.from_matrices(*matrices, **options)), 0.01
    )


def in_far_units(unit):
    C = np.diag([1 / unit, unit])
    return detector_from_matrices(
        [[0.9, 0.05], [0.05, 0.9]], 0.1 * np.eye(2), C, [[0.01, 0.008], [0.008, 0.01]], 0.01 * C**2
    )


def kalman_detector(plant):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)


def covariance_analysis(detector, **options):
    return rs.HiddenAttackAnalysis(detector, noise_set="covariance", **options)

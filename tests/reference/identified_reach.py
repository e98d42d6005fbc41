"""The reach on plants that were identified from generated logs, beside that on the true plants."""

from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg
import scipy.stats

import reachsec as rs
from tests.reference import generated_logs, physical_loop

RISK = 1e-6
# The range of the poles of each kind of plant.
POLES = {"fast": (0.05, 0.4), "slow": (0.85, 0.98)}
# The controller's static gain, as a multiple of the inverse of the plant's steady gain.
LOOP_GAINS = {"weak": 0.05, "strong": 3.0}


class Ratios(NamedTuple):
    """An identified plant's reach over the true one, without and with the sensors' own noise."""

    by_default: float
    with_sensor_noise: float


def true_plant(speed, seed):
    """Return a plant of up to three states, whose real motion is 0.3 to 10 times its sensors'."""
    rng = np.random.default_rng([seed, list(POLES).index(speed)])
    n = 1 + seed % 3
    m = 2 if seed % 6 == 5 else 1
    T = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    F = T @ np.diag(rng.uniform(*POLES[speed], n)) @ np.linalg.inv(T)
    gains = [0]
    while not 1 < gains[-1] <= gains[0] < 5:
        G = rng.normal(size=(n, m)) * (1 - np.mean(POLES[speed]))
        C = rng.normal(size=(m, n))
        gains = scipy.linalg.svdvals(C @ np.linalg.solve(np.eye(n) - F, G))
    unit_variance = C[0] @ scipy.linalg.solve_discrete_lyapunov(F, np.eye(n)) @ C[0]
    motion = 0.1 * 10 ** rng.uniform(-0.5, 1)
    return rs.Plant.from_matrices(F, G, C, motion**2 / unit_variance, 0.01, dt=1)


def static_gain(true, strength):
    """Return the K of u = -K y, which is lowered until the loop is well within stability."""
    K = LOOP_GAINS[strength] * np.linalg.inv(np.atleast_2d(true.sys.dcgain()))
    while abs(np.linalg.eigvals(true.F - 1.3 * true.G @ K @ true.C)).max() > 0.99:
        K /= 1.3
    return K


def reach_by_sums(true, K, detector, steps=2000):
    """Return the reach of the first true output under u = -K y, from the impulse response.

    The forged residuals drive the model's estimate, and the true plant follows the commands.
    """
    model = detector.observer.plant
    forged = physical_loop.root(detector.residual_covariance * detector.threshold)
    # The reading is C x̂ + D u + r, so u = -gain (C x̂ + r).
    gain = np.linalg.solve(np.eye(len(K)) + K @ model.D, K)
    estimate = (detector.observer.gain - model.G @ gain) @ forged
    state = -true.G @ gain @ forged
    attack = 0.0
    for _ in range(steps):
        attack += np.linalg.norm(true.C[0] @ state)
        command = -gain @ model.C @ estimate
        state = true.F @ state + true.G @ command
        estimate = model.F @ estimate + model.G @ command
    spread = scipy.linalg.solve_discrete_lyapunov(true.F, true.process_noise)
    return attack + scipy.stats.norm.isf(RISK) * np.sqrt(true.C[0] @ spread @ true.C[0])


def ratio(true, K, identified):
    """Return the package's reach on an identified plant, over what its detector really allows."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(identified), 0.01)
    controller = rs.Controller.output_feedback(ct.ss([], [], [], K, 1))
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller)
    (reach,) = analysis.safety({"y[0]": (None, 1e6)}, risk=RISK).reaches
    deviation = reach - identified.operating_point["y[0]"]
    return deviation / reach_by_sums(true, K, detector)


def ratios(speed, seed, rows=4000):
    """Return the `Ratios` of one generated plant, by the strength of its control."""
    true = true_plant(speed, seed)
    log = generated_logs.run(true, rows, seed, hold=5 if speed == "fast" else 40)
    signals = true.input_labels, true.output_labels
    by_default = rs.Plant.identify(log, *signals)
    with_noise = rs.Plant.identify(log, *signals, sensor_noise=true.sensor_noise)
    by_strength = {}
    for strength in LOOP_GAINS:
        K = static_gain(true, strength)
        by_strength[strength] = Ratios(ratio(true, K, by_default), ratio(true, K, with_noise))
    return by_strength

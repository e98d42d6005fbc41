"""Verdicts and reaches do not depend on the units of the signals."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import reachsec as rs
from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.threats.limits import as_limits
from tests.reference import plants
from tests.reference.plants import detector_from_matrices, in_far_units

RISK = 1e-6
seeds = st.integers(0, 10**6)
exponents = st.integers(-6, 6)


@given(
    seeds,
    st.lists(exponents, min_size=7, max_size=7),
    st.sampled_from(["load", "integrator", "none"]),
    st.sampled_from([None, [0]]),
)
def test_no_answer_depends_on_units(seed, powers, kind, attacked):
    rng = np.random.default_rng(seed)
    F = scipy.linalg.block_diag(
        plants.random_plant(seed, 2, 1, 0.8).F, 0.5 if kind == "none" else 1
    )
    G = np.r_[rng.normal(size=2), 0][:, None]
    load = rng.uniform(0.3, 3)
    C = np.c_[rng.normal(size=(2, 2)), [0, 0]]
    K = np.c_[ct.dlqr(F[:2, :2], G[:2], np.eye(2), 1)[0], load]
    F[:2, 2] = G[:2, 0] * load
    if kind == "integrator":
        G[2] = 0.5
        C[:, 2] = [1, 0.7]
        K = ct.dlqr(F, G, np.eye(3), 1)[0]

    def report(x, y, u):
        noises = 0.01 * x[:, 0] ** 2, 0.1 * y[:, 0] ** 2
        detector = detector_from_matrices(F * x / x.T, G * x / u, C * y / x.T, *noises)
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=K * u / x.T, attacked_sensors=attacked
        )
        return analysis.safety({"x[0]": (None, 0.3 * x[0, 0])}, risk=RISK)

    units = 10.0 ** np.array(powers)[:, None] * rng.uniform(1, 2, (7, 1))
    plain = report(np.ones((3, 1)), np.ones((2, 1)), 1)
    scaled = report(units[:3], units[3:5], units[5, 0])
    assert scaled.reaches[0] / units[0, 0] == pytest.approx(
        plain.reaches[0], rel=1e-2 if attacked else 1e-5
    )
    assert np.isfinite(plain.reaches[0]) == (kind == "none" or attacked is not None)
    assert scaled.verdict == plain.verdict == "shown unsafe"
    assert not scaled.attacks[0].response.alarms.any()


def test_sensors_in_far_units_keep_the_attack_silent_and_the_gradient_right():
    analysis = rs.HiddenAttackAnalysis(in_far_units(1e6), controller=np.eye(2), horizon=20)
    report = analysis.safety({"x[1]": (None, 1)}, risk=RISK)
    assert report.attained[0] <= report.reaches[0]
    assert report.attained[0] == pytest.approx(3.122585, rel=1e-5)
    assert not report.attacks[0].response.alarms.any()
    slopes = []
    for unit in 1, 1e9:
        detector = in_far_units(unit)
        study = rs.HiddenAttackAnalysis(detector, controller=np.eye(2), horizon=20)._study(
            None, "state", RISK
        )
        objective = RoomObjective(study, as_limits({"x[1]": (None, 1)}, study))
        slopes.append(objective(detector.observer.gain).gradient / [1 / unit, unit])
    np.testing.assert_allclose(*slopes, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:without any attack")
def test_a_protected_sensor_and_clips_in_far_units_give_the_reach_of_plain_ones():
    F = [[0.15, 0.93, -0.16], [0.29, 0.58, 0.76], [-0.98, 0.52, -0.02]]
    G = np.array([[-0.23, -0.99], [-1.46, 0.06], [0.77, -0.24]])
    C = np.array([[0.74, -0.4, -1], [-1.52, -0.82, 1.45]])
    D = np.array([[-0.11, -0.91], [0, -0.19]])
    K = np.array([[-0.21, -0.2, -0.3], [-0.04, -0.35, 0.14]])
    y = np.array([[1e-6], [0.1]])
    u = 1e6
    plant = rs.Plant(
        ct.ss(F, G / u, y * C, y * D / u, 1),
        [0.14, 0.14, 0.11],
        [0.48, 0.22] * y[:, 0] ** 2,
        input_range={0: (-0.68 * u, 0.52 * u), 1: (0, 0.58 * u)},
    )
    detector = rs.CusumDetector(rs.LuenbergerObserver.kalman(plant), threshold=9, bias=3)
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=u * K, attacked_sensors=[1], attacked_actuators={0: 0.42 * u}
    )
    report = analysis.safety({"y[1]": (-1, None)}, risk=1e-4)
    assert report.reaches[0] / 0.1 == pytest.approx(-42.609, abs=5e-4)


@given(seeds, st.lists(exponents, min_size=5, max_size=5))
def test_a_state_that_no_noise_reaches_has_no_kalman_gain_in_any_units(seed, powers):
    noisy = plants.random_plant(seed, 2, 2)
    P = scipy.linalg.solve_discrete_are(
        noisy.F.T, noisy.C.T, noisy.process_noise, noisy.sensor_noise
    )
    residual_covariance = noisy.C @ P @ noisy.C.T + noisy.sensor_noise
    expected = noisy.F @ P @ noisy.C.T @ np.linalg.inv(residual_covariance)

    # The third state moves the others and is read, as a heater's lag may be.
    F = np.block([[noisy.F, np.ones((2, 1))], [0, 0, 0.7]])
    C = np.c_[noisy.C, [1, -1]]
    x, y = np.split(1.3 * 10.0 ** np.array(powers)[:, None], [3])
    process_noise = x * np.pad(noisy.process_noise, (0, 1)) * x.T
    plant = rs.Plant.from_matrices(
        x * F / x.T, None, y * C / x.T, process_noise, y * noisy.sensor_noise * y.T
    )
    gain = rs.LuenbergerObserver.kalman(plant).gain * y.T / x
    np.testing.assert_allclose(gain[:2], expected, atol=1e-9)
    assert not gain[2].any()

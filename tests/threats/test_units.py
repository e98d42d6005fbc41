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

"""Integrators and unstable modes: which signals stay bounded, and when the others cross."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.controllers import reach_under
from tests.reference.plants import covariance_analysis, detector_from_matrices


def offset_free(K=(2, 3)):
    F = [[0.9, 0.3], [0, 1]]
    C = [[1, 0], [1, 0]]
    return detector_from_matrices(F, [0.1, 0], C, [0.01, 0.001 / 2.25], 0.1), K, "x[0]"


def test_rounding_is_no_coupling():
    assert reach_under(*offset_free(), attacked_sensors=[0]) == pytest.approx(1.68559, rel=3e-3)


def test_a_coupling_that_is_too_close_to_call_stays_sound_and_says_so():
    with pytest.warns(UserWarning, match="too close to call"):
        assert reach_under(*offset_free((2, 3 + 1e-8)), attacked_sensors=[0]) == np.inf
    assert reach_under(*offset_free((2, 3.01)), attacked_sensors=[0]) == np.inf


RISK = 1e-6


def test_a_cart():
    detector = plants.cart()
    K = plants.lqr_gain(detector.observer.plant)
    analysis = covariance_analysis(detector, controller=K, horizon=100)
    reach = analysis.envelope("position", risk=RISK).reach
    assert_allclose(reach[[0, 20, 100]], [0.634281, 1.061871, 19.51618], rtol=1e-5)
    assert analysis.reachable_set(0.99, of="state").support("position") == pytest.approx(
        32.75178, rel=1e-5
    )
    report = covariance_analysis(detector, controller=K).safety(
        {"position": (-1, 1), "force": (None, 1e3)}, risk=RISK
    )
    assert report.verdicts == ("shown unsafe", "shown unsafe", "safe")
    assert report.reaches[:2].tolist() == [-np.inf, np.inf]
    assert_allclose(report.times, [0.95, 0.95, np.inf])
    assert report.attacks[0].response.states[0, 0, -1] < -1
    assert not report.attacks[0].response.alarms.any()


@pytest.mark.usefixtures("_logs")
def test_the_heater_boards():
    def board(name):
        detector = rs.ChiSquaredDetector(plants.logged_observer(name), 0.01)
        return covariance_analysis(detector, controller=plants.logged_model(name)["K"])

    reach = board("offset_free").envelope("T1", risk=RISK, steps=600).reach
    assert_allclose(reach[[0, 60, 300, 600]], [0.810775, 4.981916, 32.75511, 66.24672], rtol=1e-5)
    report = board("offset_free").safety({"T1": (None, 64.736)}, risk=RISK)
    assert (report.verdict, report.times[0], report.reaches[0]) == ("shown unsafe", 105, np.inf)
    assert report.attack_free == pytest.approx(54.736 + 0.810775)
    assert board("lqg").safety({"T1": (None, 60)}, risk=RISK).reaches - 40 == pytest.approx(
        15.71062, rel=1e-5
    )


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.filterwarnings("ignore:.*too close to call")
def test_a_signal_that_does_not_see_the_unstable_mode_is_bounded(rotated):
    U = scipy.linalg.expm([[0, 0.6 * rotated], [-0.6 * rotated, 0]])
    both = rs.Plant.from_matrices(U @ np.diag([0.5, 1.5]) @ U.T, None, U.T, 1, 1)
    alone = rs.Plant.from_matrices(0.5, None, 1, 1, 1)
    reaches = [
        rs.HiddenAttackAnalysis(
            rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), threshold=9), horizon=horizon
        )
        .safety((row, [9]), risk=1e-4, of="error")
        .reaches[0]
        for plant, row, horizon in (
            (alone, [1], None),
            (both, U[:, 0], None),
            (both, U[:, 0], 400),
            (both, U[:, 0] + 1e-7 * U[:, 1], None),
        )
    ]
    assert reaches == pytest.approx([reaches[0]] * 3 + [np.inf], rel=1e-6)

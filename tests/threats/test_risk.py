"""Reaches that Gaussian noise passes with at most a given probability."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.controllers import coupled_loop
from tests.reference.plants import covariance_analysis

RISK = 1e-6


def test_the_papers_example(detector):
    analysis = covariance_analysis(detector)
    reach = analysis.envelope(0, risk=RISK, of="error").reach
    assert_allclose(reach[:2], [7.100976, 11.51471], rtol=1e-5)
    assert analysis.safety({0: (None, 99)}, risk=RISK, of="error").reaches == pytest.approx(
        20.83963, rel=1e-5
    )
    alone = rs.HiddenAttackAnalysis(detector, noise_set="none")
    assert alone.reachable_set().support([1, 0]) == pytest.approx(16.03839, rel=1e-5)
    assert not alone.worst_case([1, 0]).process_noise.any()


def crossing_share(analysis, attack, controller, reach, steps, trials):
    run = rs.simulate(
        analysis.detector, attack, steps=steps + 1, trials=trials, seed=0, controller=controller
    )
    return np.mean((run.outputs[0, :, -1] > reach) & ~run.alarms.any(1))


def test_the_worst_attack_attains_the_risk():
    detector, controller, _ = coupled_loop("reading integral", 5)
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, horizon=8)
    reach = analysis.envelope("y[0]", risk=0.01).reach[-1]
    worst = analysis.worst_case("y[0]", risk=0.01, of="state", steps=8)
    share = crossing_share(analysis, worst.against_random_noise(), controller, reach, 8, 200_000)
    assert share == pytest.approx(0.01, abs=3.5 * np.sqrt(0.01 / 200_000))


@pytest.mark.parametrize("sensors", [None, []])
@pytest.mark.parametrize("kind", plants.BUILT_IN)
def test_no_attack_crosses_more_often(kind, sensors):
    plain, controller, _ = coupled_loop("current", 5)
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(plain.observer.plant))
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=controller, horizon=6, attacked_sensors=sensors
    )
    reach = analysis.envelope("y[0]", risk=0.01).reach[-1]
    worst = analysis.worst_case("y[0]", risk=0.01, of="state", steps=6)
    share = crossing_share(analysis, worst.against_random_noise(), controller, reach, 6, 30_000)
    assert share < 0.01 + 3.5 * np.sqrt(0.01 / 30_000)
    # The same count passes the risk for a reach that is too small, so the check above can fail.
    small = (0.85 if sensors is None else 0.4) * reach
    assert (
        crossing_share(analysis, worst.against_random_noise(), controller, small, 6, 30_000) > 0.012
    )

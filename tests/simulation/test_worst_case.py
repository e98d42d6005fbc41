"""Worst cases, replayed in the simulator."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis, simulate
from tests.reference import brute_force, plants


def controllers(plant):
    K = plants.lqr_gain(plant)
    lag = ct.ss(0.1 * np.eye(len(K)), -0.2 * K, np.eye(len(K)), -0.7 * K, True)
    return {"none": None, "gain": K, "static": ct.ss([], [], [], -K), "dynamic": lag}


@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("kind", ["chi_squared", "mewma"])
@pytest.mark.parametrize("control", ["none", "gain", "dynamic"])
def test_a_replayed_worst_case_reaches_the_support_without_an_alarm(of, kind, control):
    detector = plants.random_detector(1, 4, 2, kind=kind)
    d = np.array([1, -2, 0.5, 0])
    controller = controllers(detector.observer.plant)[control]
    analysis = HiddenAttackAnalysis(detector, controller=controller)
    worst = analysis.worst_case(d, of=of)
    support = analysis.reachable_set(of=of).support(d)
    records = worst.process_noise, worst.sensor_noise, worst.attack
    states, errors, residuals = brute_force.replay(detector.observer, *records, controller)
    assert not detector.evaluate(residuals).alarms.any()
    assert (worst.process_noise**2).sum(0).max() <= analysis.levels().noise
    assert d @ (errors if of == "error" else states)[:, -1] == pytest.approx(worst.reach)
    assert 0.999 * support <= worst.reach <= support
    assert_allclose(worst.response.states[:, 0], states, atol=1e-9)
    assert simulate(detector, worst, steps=worst.steps + 30).alarm_rate == 0
    alone = worst.against_random_noise()
    assert simulate(detector, alone, steps=worst.steps, trials=9, seed=0).alarm_rate == 0


def test_a_worst_case_of_a_given_length_is_a_partial_sum(analysis):
    attack, noise = brute_force.error_factors(analysis)
    first_two = sum(
        np.linalg.norm(M @ B, axis=1)[0] for M in (np.eye(2), plants.F) for B in (attack, noise)
    )
    worst = analysis.worst_case("x[0]", steps=2)
    assert (worst.attack.shape, worst.reach) == ((1, 3), pytest.approx(first_two, rel=1e-5))


def test_a_worst_case_stays_quiet_when_the_readings_dwarf_the_residual():
    detector = ChiSquaredDetector(plants.paper_observer((1e-5, 1e5)), 0.01)
    assert not HiddenAttackAnalysis(detector).worst_case([1, 0]).response.alarms.any()

"""Bound and attack meet, for protected sensors, detectors with memory and actuators.

The values that are written out come from a cone program on the physical loop, solved elsewhere.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import physical_loop, plants
from tests.reference.plants import covariance_analysis


def check_against_the_cone_program(detector, d, steps, attacked, actuators, risk, K=None):
    held = {0: actuators} if actuators else None
    options = {"attacked_sensors": attacked, "attacked_actuators": held, "noise_set": "covariance"}
    analysis = rs.HiddenAttackAnalysis(detector, controller=K, horizon=steps, **options)
    loop = physical_loop.wired(detector.observer, K)
    pumps = actuators * np.eye(analysis.plant.ninputs)[0]
    reach = analysis.envelope(d, risk=risk).reach
    worst = analysis.worst_case(d, risk=risk, of="state", steps=steps)
    for sample in 1, steps // 3, steps:
        truth = physical_loop.solved(
            physical_loop.cone_program(
                detector, loop, "x", d, sample, attacked, pumps, risk, analysis.levels()
            )
        )
        assert reach[sample] >= truth * (1 - 1e-5)
    assert 0.99 * truth <= worst.reach <= reach[-1] <= 1.01 * truth
    assert d @ worst.response.states[:, 0, -1] == pytest.approx(worst.reach, rel=1e-6)
    assert not worst.response.alarms.any()


@pytest.mark.parametrize("kind", plants.BUILT_IN)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 4),
    radius=st.sampled_from([0.7, 0.95, 1.05]),
    attacked=st.sampled_from([[0], [1], [], None]),
    actuators=st.sampled_from([0.0, 2.0]),
    risk=st.sampled_from([None, 1e-5]),
)
def test_bound_and_attack_meet_at_the_cone_programs_value(
    kind, seed, n, radius, attacked, actuators, risk
):
    plant = plants.coupled_plant(seed, n, 2, radius)
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(plant), 0.05)
    d = np.random.default_rng(seed).normal(size=n)
    check_against_the_cone_program(
        detector, d, 30, attacked, actuators, risk, plants.lqr_gain(plant)
    )


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("name", "attacked"),
    [("satellite", [1]), pytest.param("b767_flutter", [0], marks=pytest.mark.slow)],
)
def test_unstable_published_plants(name, attacked):
    detector = plants.published_detector(name)
    analysis = rs.HiddenAttackAnalysis(detector, attacked_sensors=attacked, noise_set="covariance")
    row = analysis.plant.C[0] / np.linalg.norm(analysis.plant.C[0])
    report = analysis.safety((row, [1e-9]), of="error")
    (worst,) = report.attacks
    (bound,) = report.reaches
    assert 0.99 * bound <= worst.reach <= bound <= analysis.ellipsoid().support(row)
    assert not worst.response.alarms.any()
    assert row @ worst.response.errors[:, 0, -1] == pytest.approx(worst.reach, rel=1e-6)
    loop = physical_loop.wired(detector.observer, plants.lqr_gain(analysis.plant))
    truth = physical_loop.solved(
        physical_loop.cone_program(detector, loop, "e", row, 12, attacked, levels=analysis.levels())
    )
    assert 1 - 1e-4 <= analysis.envelope(row, steps=12, of="error").reach[-1] / truth <= 1.01


@pytest.mark.parametrize("risk", [None, 1e-6])
@pytest.mark.parametrize("kind", plants.BUILT_IN)
def test_only_a_limit_near_the_reach_is_left_open(kind, risk):
    detector = plants.random_detector(6, 3, 2, kind=kind)
    analysis = rs.HiddenAttackAnalysis(
        detector, attacked_sensors=[1], controller=plants.lqr_gain(detector.observer.plant)
    )
    reach = analysis.safety({0: (None, 1)}, risk=risk).reaches[0]
    report = analysis.safety(
        {0: (-0.989 * reach, 1.0001 * reach), "x[0]": (None, 0.8 * reach)}, risk=risk
    )
    assert report.verdicts == ("shown unsafe", "safe", "shown unsafe")
    assert (
        analysis.worst_case("x[0]", of="state", risk=risk, steps=int(report.times[2]) + 1).reach
        > 0.795 * reach
    )


def test_a_tight_outline_holds_the_attacks_closely(observer):
    analysis = rs.HiddenAttackAnalysis(rs.CusumDetector(observer, bias=1.46, threshold=10))
    outline = analysis.reachable_set().boundary()
    D = np.random.default_rng(0).normal(size=(2, 8))
    attained = [analysis.worst_case(d).reach for d in D.T]
    assert ((D.T @ outline).max(1) >= attained).all()
    assert_allclose((D.T @ outline).max(1), attained, rtol=0.01)


def test_a_subclass_with_the_hook_is_tight():
    detector = plants.EachSensor(plants.random_detector(0, 3, 2).observer, threshold=3)
    rs.check_detector(detector)
    for attacked in None, [0]:
        check_against_the_cone_program(
            detector, np.ones(3), 30, attacked, 0, 1e-4, plants.lqr_gain(detector.observer.plant)
        )


RISK = 1e-6


def assert_tight(analysis, row, truth, of="error", **question):
    report = analysis.safety((row, [1e9]), of=of, **question)
    assert truth * (1 - 1e-4) <= report.reaches[0] <= 1.01 * truth
    assert 0.99 * truth <= report.attained[0] <= report.reaches[0]


@pytest.mark.parametrize(
    ("kind", "settings", "at_p", "at_risk"),
    [
        (rs.CusumDetector, {"bias": 1.46, "threshold": 10}, 17.4181, 17.2047),
        (rs.WindowedChiSquaredDetector, {"window": 8, "threshold": 25}, 19.6489, 19.4355),
    ],
)
def test_detectors_with_memory(observer, kind, settings, at_p, at_risk):
    analysis = covariance_analysis(kind(observer, **settings))
    assert_tight(analysis, [1, 0], at_p, p=0.9)
    assert_tight(analysis, [1, 0], at_risk, risk=RISK)


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("name", "attacked", "at_p", "at_risk"),
    [
        ("l1011_aircraft", [0], 17.037, 9.0737),
        ("distillation8", [0, 1], 0.025710, 0.017197),
        ("quadtank_nonminphase", [0], 19.792, 9.2077),
        ("ammonia_reactor", [0], 1.0424, None),
        ("jet_engine", [0], 11.872, 6.8076),
        ("power_plant20", [0, 1], 49.287, 21.895),
    ],
)
def test_protected_sensors_on_published_plants(name, attacked, at_p, at_risk):
    analysis = covariance_analysis(plants.published_detector(name), attacked_sensors=attacked)
    row = analysis.plant.C[0] / np.linalg.norm(analysis.plant.C[0])
    assert_tight(analysis, row, at_p, p=0.95)
    if at_risk:
        assert_tight(analysis, row, at_risk, risk=RISK)


@pytest.mark.usefixtures("_published")
def test_tests_on_each_sensor_of_the_tanks():
    observer = plants.published_detector("quadtank_nonminphase").observer
    cusum = rs.SensorCusumDetector(observer, bias=1.2, threshold=4)
    for detector, attacked, truth in (
        (cusum, None, 14.8653),
        (cusum, [0], 7.7319),
        (plants.EachSensor(observer, threshold=3), None, 26.7371),
    ):
        analysis = covariance_analysis(detector, attacked_sensors=attacked, horizon=400)
        assert_tight(analysis, [1, 0, 0, 0], truth, risk=RISK)


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("sensors", "pumps", "truth"),
    [([], 0, 1.1042), (None, 0, 8.3009), ([], 2, 2.5031), ([], 20, 2.5050), (None, 2, 16.2245)],
)
def test_the_tanks_pumps(sensors, pumps, truth):
    detector = plants.published_detector("quadtank_nonminphase")
    plant = detector.observer.plant
    held = {"u[0]": pumps, "u[1]": pumps}
    options = {"attacked_sensors": sensors, "attacked_actuators": held, "horizon": 400}
    analysis = covariance_analysis(detector, controller=plants.output_lqr(plant), **options)
    assert_tight(analysis, plant.C[0], truth, of="state", risk=RISK)

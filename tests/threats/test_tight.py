"""Bounds and attacks for protected sensors, detectors with memory and actuators."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests import physical, plants


def check_against_the_cone_program(detector, d, steps, attacked, actuators, risk, K=None):
    held = {0: actuators} if actuators else None
    options = {"attacked_sensors": attacked, "attacked_actuators": held, "noise_set": "covariance"}
    analysis = rs.HiddenAttackAnalysis(detector, controller=K, horizon=steps, **options)
    loop = physical.wired(detector.observer, K)
    pumps = actuators * np.eye(analysis.plant.ninputs)[0]
    reach = analysis.envelope(d, risk=risk).reach
    worst = analysis.worst_case(d, risk=risk, of="state", steps=steps)
    for sample in 1, steps // 3, steps:
        truth = physical.solved(
            physical.cone_program(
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
    (worst,), (bound,) = report.attacks, report.reaches
    assert 0.99 * bound <= worst.reach <= bound <= analysis.ellipsoid().support(row)
    assert not worst.response.alarms.any()
    assert row @ worst.response.errors[:, 0, -1] == pytest.approx(worst.reach, rel=1e-6)
    loop = physical.wired(detector.observer, plants.lqr_gain(analysis.plant))
    truth = physical.solved(
        physical.cone_program(detector, loop, "e", row, 12, attacked, levels=analysis.levels())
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


@pytest.mark.parametrize("method", ["lmi", "paper"])
def test_the_riccati_ellipsoid_is_finite_whatever_the_gain(method):
    # The observer leans on the attacked sensor alone, and the protected one sees the unstable mode.
    plant = rs.Plant.from_matrices([[1.1, 0.2], [0, 0.5]], None, [[1, 0], [1, 1]], 1, 1)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, [[1, 0], [0, 0]]), 0.05)
    analysis = rs.HiddenAttackAnalysis(detector, attacked_sensors=[0])
    bound = analysis.ellipsoid(method=method)
    assert bound.contains(analysis.reachable_set().boundary()).all()
    assert analysis.ellipsoid(method=method, solver="cvxopt").mean_radius == pytest.approx(
        bound.mean_radius, rel=1e-4
    )
    assert all(
        analysis.ellipsoid(method=method, b=b).mean_radius >= bound.mean_radius * (1 - 1e-6)
        for b in (0.1, 0.4, 0.9)
    )
    run = rs.simulate(
        detector,
        rs.ZeroAlarmAttack(1 * np.eye(2)[0], attacked_sensors=[0]),
        steps=8,
        trials=5000,
        seed=0,
        from_rest=True,
    )
    assert (
        np.mean(~analysis.confidence_region(0.9).contains(run.errors[..., -1]) & ~run.alarms.any(1))
        <= 0.1
    )
    assert np.isfinite(rs.HiddenAttackAnalysis(detector).rank_sensors().mean_radii).all()


def test_a_tight_outline_holds_the_attacks_closely(observer):
    analysis = rs.HiddenAttackAnalysis(rs.CusumDetector(observer, bias=1.46, threshold=10))
    outline, D = analysis.reachable_set().boundary(), np.random.default_rng(0).normal(size=(2, 8))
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


class TooSmall(plants.EachSensor):
    def quiet_support(self, gains):
        return tuple(0.98 * part for part in super().quiet_support(gains))


class TooLarge(plants.EachSensor):
    def quiet_support(self, gains):
        return tuple(1.02 * part for part in super().quiet_support(gains))


class Loose(plants.EachSensor):
    def quiet_support(self, gains):
        bound, zeta = super().quiet_support(gains)
        return 1.2 * bound, zeta


class InnerBall(plants.EachSensor):
    def quiet_support(self, gains):
        zeta = self.threshold * gains / np.linalg.norm(gains, axis=0).clip(1e-300)
        return (gains * zeta).sum(), zeta


class NoSavings(rs.SensorCusumDetector):
    def quiet_support(self, gains):
        own = np.linalg.solve(self.whitening.scores.T, gains)
        return self.bias * abs(own).sum(), np.linalg.solve(
            self.whitening.scores, self.bias * np.sign(own)
        )


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (TooSmall, "too small"),
        (TooLarge, "raises an alarm"),
        (Loose, "falls short"),
        (InnerBall, "too small"),
        (NoSavings, "too small"),
    ],
)
def test_a_wrong_hook_does_not_pass(kind, message):
    options = {"bias": 1.0} if kind is NoSavings else {}
    with pytest.raises(rs.ModelError, match=f"quiet support.*{message}"):
        rs.check_detector(kind(plants.random_detector(0, 3, 2).observer, threshold=2, **options))


def test_the_sensor_cusum_keeps_the_contract():
    detector = plants.random_detector(0, 3, 2, kind="sensor_cusum")
    rs.check_detector(detector)
    sigma = np.sqrt(detector.residual_covariance.diagonal())
    response = detector.evaluate(
        np.outer(sigma, [0, 1, 1]) * [[0], [-1.1 - 0.6 * detector.threshold]]
    )
    assert response.alarms.tolist() == [False, False, True]

"""Attacks on some of the sensors, while the others are protected."""

import numpy as np
import picos
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import (
    ChiSquaredDetector,
    HiddenAttackAnalysis,
    LuenbergerObserver,
    Plant,
    UnboundedSetError,
    ZeroAlarmAttack,
    simulate,
)
from tests.reference import brute_force, plants

seeds = st.integers(0, 10**6)


@settings(max_examples=12)
@given(seeds, st.integers(2, 5), st.integers(2, 3))
def test_subsets_hold_their_attacks_and_never_exceed_all_sensors(seed, n, m):
    detector = plants.random_detector(seed, n, m)
    rng = np.random.default_rng(seed)
    D = rng.normal(size=(n, 4))
    whole = HiddenAttackAnalysis(detector)
    named = HiddenAttackAnalysis(detector, attacked_sensors=[f"y[{i}]" for i in range(m)][::-1])
    assert named.ellipsoid().volume == whole.ellipsoid().volume
    for sensors in [], [0], list(range(1, m)):
        part = HiddenAttackAnalysis(detector, attacked_sensors=sensors)
        reach = part.reachable_set().support(D)
        assert not part.reachable_set().exact
        assert (reach <= whole.reachable_set().support(D)).all()
        assert part.ellipsoid().volume <= whole.ellipsoid().volume
        noise = [0.5 * x for x in brute_force.bounded_noise(part, "ball", rng, 50, 60)]
        attack = ZeroAlarmAttack(attacked_sensors=sensors)
        run = simulate(detector, attack, steps=60, trials=50, seed=0, noise=noise, from_rest=True)
        assert (D.T @ brute_force.before_any_alarm(run) <= reach[:, None]).all()


def test_a_subset_is_within_the_dynamics_that_ignore_the_protected_residual():
    detector = plants.random_detector(4, 3, 3)
    analysis = HiddenAttackAnalysis(detector, attacked_sensors=[1])
    plant = analysis.plant
    L = detector.observer.gain
    levels = analysis.levels()
    pick = np.eye(3)[:, [1]]
    precision = np.linalg.inv(detector.residual_covariance)
    rest = np.eye(3) - pick @ pick.T @ precision / precision[1, 1]
    attack = L @ pick * (levels.attack / precision[1, 1]) ** 0.5
    factors = [attack, np.eye(3) * levels.noise**0.5, L @ rest * levels.sensor_noise**0.5]
    expected = brute_force.brute_support(plant.F - L @ rest @ plant.C, factors, np.eye(3))
    whole = HiddenAttackAnalysis(detector).reachable_set().support(np.eye(3))
    assert (expected < whole).any()
    supports = analysis.reachable_set().support(np.eye(3))
    assert (supports <= np.minimum(expected, whole) * (1 + 1e-6)).all()
    assert_allclose([analysis.worst_case(d).reach for d in np.eye(3)], supports, rtol=0.01)


def test_a_subsets_worst_case_is_the_optimum_of_its_cone_program():
    analysis = HiddenAttackAnalysis(plants.random_detector(4, 2, 2), attacked_sensors=[0])
    plant = analysis.plant
    levels = analysis.levels()
    steps = 8
    root = np.linalg.cholesky(analysis.detector.residual_covariance)
    F, B, R, C = map(
        picos.Constant, (plant.F, analysis.observer.gain @ root, root[1:], plant.C[1:])
    )
    problem = picos.Problem()
    e = picos.Constant([0.0, 0.0])
    for k in range(steps + 1):
        zeta = picos.RealVariable(f"zeta{k}", 2)
        v = picos.RealVariable(f"v{k}", 2)
        problem.add_constraint(abs(zeta) <= levels.attack**0.5)
        problem.add_constraint(abs(v) <= levels.noise**0.5)
        problem.add_constraint(abs(R * zeta - C * e) <= levels.sensor_noise**0.5)
        problem.set_objective("max", e[0])
        e = F * e - B * zeta + v
    problem.solve(solver="cvxopt")
    worst = analysis.worst_case([1, 0], steps=steps)
    assert 0.995 * problem.value <= worst.reach <= problem.value
    assert not worst.attack[1].any()
    assert not worst.response.alarms.any()
    assert (worst.sensor_noise**2).sum(0).max() <= levels.sensor_noise
    assert (worst.process_noise**2).sum(0).max() <= levels.noise


def test_no_attacked_sensor_gives_the_noise_that_raises_no_alarm(detector):
    analysis = HiddenAttackAnalysis(detector, attacked_sensors=[])
    levels = analysis.levels()
    factors = [np.eye(2) * levels.noise**0.5, plants.L * levels.sensor_noise**0.5]
    expected = brute_force.brute_support(plants.F - plants.L @ plants.C, factors, np.eye(2))
    assert (analysis.reachable_set().support(np.eye(2)) < expected).all()
    assert_allclose(
        analysis.safety((np.eye(2), [99, 99]), of="error").attack_free, expected, rtol=1e-6
    )


def test_ranking_finds_the_sensor_that_bounds_an_unstable_plant():
    plant = Plant.from_matrices(np.diag([0.5, 1.1]), None, np.eye(2), 1, 1)
    detector = ChiSquaredDetector(LuenbergerObserver.kalman(plant), 0.05)
    ranking = HiddenAttackAnalysis(detector).rank_sensors()
    bounded = HiddenAttackAnalysis(detector, attacked_sensors="y[0]").ellipsoid()
    assert (ranking.sensors, ranking.baseline) == (("y[1]", "y[0]"), np.inf)
    assert ranking.mean_radii.tolist() == [pytest.approx(bounded.mean_radius), np.inf]
    assert ranking.reductions.tolist() == [1, 0]
    with pytest.raises(UnboundedSetError, match=r"eigenvalue 1\.1"):
        HiddenAttackAnalysis(detector, attacked_sensors="y[1]").ellipsoid()


def test_mo_and_sinopolis_vehicle():
    F = np.array([[1.0, 0], [1, 1]])
    observer = rs.LuenbergerObserver.kalman(rs.Plant.from_matrices(F, None, np.eye(2), 1, 1))
    detector = rs.ChiSquaredDetector(observer, threshold=1)
    analysis = rs.HiddenAttackAnalysis(detector, noise_set="none", attacked_sensors=[0])
    # Without noise, the next predicted error is F times the filtered one.
    assert_allclose(analysis.reachable_set().support(np.linalg.inv(F).T), [1.516, 0.553], rtol=3e-3)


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

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import loaded_loops, plants
from tests.reference.disturbed_plants import (
    RANGES,
    TANK_PI,
    disturbed_plant,
    drained_tank,
    interval_support,
    servo,
)

METHODS = ["paper", "lmi", "minkowski"]
DIRECTIONS = np.hstack([np.eye(3), -np.eye(3)])
FAR_UNITS = (1e6, 1e-5, 1e3)


def analysis_of(plant, **options):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), threshold=12)
    return plants.covariance_analysis(detector, **options)


def error_support(analysis, row, steps):
    """Return the direct sum for the error, in the plant's first units, with the meter forged."""
    plant = disturbed_plant(0)
    total = 0.0
    for column, interval in zip(plant.G.T[1:], RANGES.values(), strict=True):
        total += interval_support(plant.F, column, interval, row, steps)
    total += interval_support(plant.F, -plant.G[:, 3], RANGES["feed"], row, steps)
    attack = analysis.observer.gain @ analysis.detector.whitening.root * np.sqrt(12)
    noise = np.linalg.cholesky(plant.process_noise) * np.sqrt(analysis.levels(0.9).noise)
    for lag in range(steps):
        adjoint = row @ np.linalg.matrix_power(plant.F, lag)
        total += np.linalg.norm(adjoint @ attack) + np.linalg.norm(adjoint @ noise)
    return total


@pytest.mark.parametrize("horizon", [5, None])
def test_the_sets_of_the_error_hold_the_direct_sums(horizon):
    analysis = analysis_of(disturbed_plant(0, units=FAR_UNITS, size=1), horizon=horizon)
    expected = [error_support(analysis, row, horizon or 150) for row in DIRECTIONS.T]
    assert_allclose(analysis.reachable_set(0.9).support(DIRECTIONS), expected, rtol=1e-6)

    problem = analysis.ellipsoid_problem(0.9, b=0.9)
    problem.solve(solver="cvxopt")
    ellipsoids = [analysis.ellipsoid(0.9, method=method) for method in METHODS]
    for ellipsoid in [*ellipsoids, problem.ellipsoid()]:
        assert (ellipsoid.support(DIRECTIONS) >= expected).all()


def test_an_output_has_its_direct_terms_or_is_refused():
    plant = disturbed_plant(0)
    analysis = analysis_of(plant, horizon=5)
    direct_terms = [*zip(plant.D[0, 1:], RANGES.values(), strict=True)]
    direct_terms.append((-plant.D[0, 3], RANGES["feed"]))
    at_once = sum(max(gain * end for end in interval) for gain, interval in direct_terms)
    expected = error_support(analysis, plant.C[0], 5) + at_once
    assert analysis.reachable_set(0.9).support("y[0]") == pytest.approx(expected, rel=1e-6)
    for bound in (
        analysis.ellipsoid(),
        analysis.ellipsoid(of="state"),
        analysis.confidence_region(0.9),
    ):
        with pytest.raises(rs.ModelError, match="depends on a disturbance"):
            bound.support("y[0]")


@pytest.mark.parametrize("sensors", [None, ["y[1]", "feed"]])
def test_the_ellipsoids_of_the_state_hold_a_worst_case_in_any_units(sensors):
    radii = []
    for units in (1, 1, 1), FAR_UNITS:
        plant = disturbed_plant(1, units=units, size=3)
        analysis = analysis_of(
            plant,
            controller=servo(plant),
            set_points={"aim": (-90, 30)},
            attacked_sensors=sensors,
            horizon=6,
        )
        ellipsoids = [analysis.ellipsoid(0.9, method=method, of="state") for method in METHODS]
        radii.append([ellipsoid.mean_radius for ellipsoid in ellipsoids])
    assert_allclose(*radii, rtol=1e-6)
    for direction in DIRECTIONS.T[[0, 3]]:
        reach = analysis.worst_case(direction, 0.9, of="state").reach
        for ellipsoid in ellipsoids:
            assert ellipsoid.support(direction) >= reach


@pytest.mark.parametrize("of", ["error", "state"])
def test_the_ellipsoids_hold_a_simulated_attack_under_load(of):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(drained_tank(), 0.02), threshold=4)
    loop = {"controller": TANK_PI, "set_points": {"level": (-1, 0.5)}, "horizon": 100}
    run = rs.simulate(
        detector,
        rs.ZeroAlarmAttack([1]),
        steps=101,
        trials=200,
        seed=0,
        controller=TANK_PI,
        from_rest=True,
        disturbances={"outflow": 2},
        set_points={"level": -1},
    )
    signal = run.errors if of == "error" else run.states
    analysis = rs.HiddenAttackAnalysis(detector, **loop)
    region = analysis.confidence_region(0.9, of=of)
    assert region.contains(signal[..., -1]).mean() >= 0.9

    # The mean run has no noise, and it comes near the bound that has none.
    mean_run = signal.mean(axis=1)
    noiseless = rs.HiddenAttackAnalysis(detector, noise_set="none", **loop)
    extent = noiseless.ellipsoid(method="minkowski", of=of).support([-1])
    assert -mean_run.min() == pytest.approx(extent, rel=0.05)


def test_an_unknown_controller_needs_ranges_for_a_set_of_the_state():
    unknown = {"controller": rs.Controller.unknown(), "horizon": 10, "noise_set": "none"}

    def analysis_within(input_range):
        observer = rs.LuenbergerObserver.kalman(drained_tank(input_range=input_range))
        return rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.01), **unknown)

    bounded = analysis_within({"pump": (-9, 5)})
    lowest = 10 * 0.01 * (9 + 2)
    assert bounded.reachable_set(of="state").support([-1]) == pytest.approx(lowest)
    assert bounded.ellipsoid(of="state").support([-1]) == pytest.approx(lowest, rel=1e-3)
    for ask in analysis_within(None).ellipsoid, analysis_within(None).reachable_set:
        with pytest.raises(rs.UnboundedSetError, match="the controller is unknown"):
            ask(of="state")


def test_a_confidence_region_holds_the_disturbances():
    analysis = analysis_of(disturbed_plant(0, size=1e3), horizon=5)
    from_disturbances = analysis.reachable_set(0.01).support(DIRECTIONS)
    assert (analysis.confidence_region(0.9).support(DIRECTIONS) >= from_disturbances).all()


@pytest.mark.parametrize("method", METHODS)
def test_what_cannot_move_the_error_does_not_enlarge_its_ellipsoid(method):
    system = ([[0.9, 0.1], [0, 0.8]], [[1, 0], [0, 1]], [[1, 0.5]], 0.01, 0.04)
    bare = rs.Plant.from_matrices(*system)
    metered = rs.Plant.from_matrices(*system, measured_disturbances={"u[1]": (-50, 80)})
    options = {
        "controller": rs.Controller.output_feedback(ct.tf(0.1, 1, True)),
        "set_points": {"y[0]": (-40, 10)},
    }
    expected = analysis_of(bare).ellipsoid(method=method)
    ellipsoid = analysis_of(metered, attacked_sensors=[0], **options).ellipsoid(method=method)
    assert_allclose(ellipsoid.shape_matrix, expected.shape_matrix)


def test_an_attack_that_may_alarm_has_the_moments_of_the_worst_load():
    analysis = loaded_loops.analysis_of(loaded_loops.loaded_oven((-1, 3)))
    run = rs.simulate(analysis.detector, steps=50, trials=4000, seed=0, disturbances={"load": 3})
    mean_energy = run.statistic.mean()
    assert mean_energy > 4
    assert analysis.levels(1 - 1e-4).attack == pytest.approx(mean_energy / 1e-4, rel=0.02)
    centred = rs.HiddenAttackAnalysis(analysis.detector, attack_mean=0)
    assert centred.levels(1 - 1e-4).attack == pytest.approx(1e4)

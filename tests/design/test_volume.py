import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import (
    ChiSquaredDetector,
    HiddenAttackAnalysis,
    InfeasibleError,
    LuenbergerObserver,
    SolverError,
    simulate,
)
from reachsec.design.gain import interior_point, newton
from reachsec.design.gain.barrier import Barrier
from reachsec.design.gain.volume import VolumeObjective
from tests.reference import brute_force, plants


def tight_gamma(plant, share=0.5):
    """A limit between the least feasible one and that of L = 0."""
    least = LuenbergerObserver.hinf(plant).hinf_norm
    return least + share * (brute_force.noise_norm(plant, np.zeros(plant.C.T.shape)) - least)


def best_by_slsqp(analysis, design, p=None, **options):
    """The least mean radius that a general optimiser finds from the design, within its gamma."""
    plant = analysis.plant
    shape = design.gain.shape
    iterates = []
    z = np.exp(1j * np.linspace(0, np.pi, 400))[:, None, None]

    def value(x):
        if abs(np.linalg.eigvals(plant.F - x.reshape(shape) @ plant.C)).max() > 0.999:
            return 99.0
        detector = analysis.detector.with_observer(LuenbergerObserver(plant, x.reshape(shape)))
        return np.log(HiddenAttackAnalysis(detector, **options).ellipsoid(p).mean_radius)

    def slack(x):
        L = x.reshape(shape)
        Phi = plant.C @ np.linalg.inv(z * np.eye(len(L)) - plant.F + L @ plant.C)
        response = np.concatenate([np.eye(shape[1]) - Phi @ L, Phi], axis=2)
        return 1 - np.linalg.svd(response, compute_uv=False).ravel() / design.gamma

    start = design.gain.ravel()
    limit = {"type": "ineq", "fun": slack}
    settings = {"maxiter": 12, "eps": 1e-6, "ftol": 1e-9}
    scipy.optimize.minimize(
        value, start, constraints=limit, callback=iterates.append, options=settings
    )
    return np.exp(min(value(x) for x in [start, *iterates] if slack(x).min() > -1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "n", "m", "p"),
    [
        (0, 1, 1, None),
        (1, 2, 2, 0.99),
        (2, 3, 3, None),
        (3, 5, 2, None),
        (4, 8, 1, 0.99),
        pytest.param(5, 8, 3, None, marks=pytest.mark.slow),
    ],
)
def test_a_refined_design_is_a_local_optimum(seed, n, m, p):
    analysis = HiddenAttackAnalysis(plants.random_detector(seed, n, m))
    gamma = tight_gamma(analysis.plant, 0.3)
    design = analysis.redesign_gain(gamma, p)
    assert brute_force.noise_norm(analysis.plant, design.gain) <= gamma
    assert design.ellipsoid.mean_radius <= best_by_slsqp(analysis, design, p) * (1 + 2e-4)
    Sigma = brute_force.residual_covariance(analysis.plant, design.gain)
    assert_allclose(design.analysis.detector.residual_covariance, Sigma)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.85, 1.1])
def test_redesign_with_a_protected_sensor(radius):
    options = {"attacked_sensors": [0]}
    analysis = HiddenAttackAnalysis(plants.random_detector(1, 3, 2, radius), **options)
    design = analysis.redesign_gain(1.1 * analysis.observer.hinf_norm)
    assert brute_force.noise_norm(analysis.plant, design.gain) <= design.gamma
    assert design.ellipsoid.mean_radius < analysis.ellipsoid().mean_radius
    assert design.ellipsoid.mean_radius <= best_by_slsqp(analysis, design, **options) * (1 + 2e-4)


@pytest.mark.parametrize("kind", plants.DETECTORS)
@pytest.mark.parametrize(
    ("sensors", "method", "horizon"),
    [(None, "lmi", None), (None, "lmi", 11), ([1], "lmi", None), ([0, 2], "paper", None)],
)
def test_the_gradient_matches_finite_differences(kind, sensors, method, horizon):
    detector = plants.random_detector(2, 3, 3, kind=kind)
    study = HiddenAttackAnalysis(detector, attacked_sensors=sensors, horizon=horizon)._study(None)
    sets = study.step_sets if method == "paper" else study.sets
    window = 5 if 5 in sets.attack.budgets else 1
    objective = VolumeObjective(study, window, method == "paper")
    L = 0.8 * detector.observer.gain
    step = 1e-5 * np.random.default_rng(0).normal(size=(3, 3))
    change = (objective(L + step).value - objective(L - step).value) / 2
    assert np.vdot(objective(L).gradient, step) == pytest.approx(change, rel=1e-4)


def test_the_barriers_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    least = LuenbergerObserver.hinf(plants.random_plant(0, 3, 2))
    barrier = Barrier(least, 1.5 * least.hinf_norm)
    L = 0.9 * least.gain
    step = 1e-6 * rng.normal(size=(3, 2))
    derivatives = barrier.derivatives(L)
    change = (barrier.value(L + step) - barrier.value(L - step)) / 2
    assert np.vdot(derivatives.gradient, step) == pytest.approx(change, rel=1e-5)

    bend = (barrier.derivatives(L + step).gradient - barrier.derivatives(L - step).gradient) / 2
    assert_allclose(
        derivatives.convex_times(step) - derivatives.concave_times(step), bend, rtol=1e-4
    )

    column = rng.normal(size=3)
    sensor_weights = rng.normal(size=2)
    product = derivatives.convex_times(np.outer(column, sensor_weights))
    assert_allclose(derivatives.convex_block(sensor_weights) @ column, product @ sensor_weights)


def test_a_large_gain_comes_within_a_thousandth_of_the_fully_solved_one(monkeypatch):
    def radius():
        observer = LuenbergerObserver.kalman(plants.random_plant(3, 18, 6))
        analysis = HiddenAttackAnalysis(plants.make_detector("chi_squared", observer))
        design = analysis.redesign_gain(1.02 * observer.hinf_norm)
        assert brute_force.noise_norm(observer.plant, design.gain) <= design.gamma
        assert design.gain.any()
        return design.ellipsoid.mean_radius

    quick = radius()
    monkeypatch.setattr(newton, "ENTRIES_FOR_DENSE_HESSIAN", 1000)
    monkeypatch.setattr(interior_point, "ENTRIES_OF_SMALL_GAIN", 1000)
    assert 1 < quick / radius() < 1.001


@pytest.mark.slow
@pytest.mark.parametrize("kind", plants.DETECTORS[1:])
def test_the_detector_is_retuned_to_the_same_rate(observer, kind):
    analysis = HiddenAttackAnalysis(plants.make_detector(kind, observer))
    design = analysis.redesign_gain(2.5)
    assert design.ellipsoid.volume < analysis.ellipsoid().volume
    run = simulate(design.analysis.detector, steps=2000, trials=1000, seed=0, record=False)
    assert run.alarm_rate == pytest.approx(0.02, rel=0.04)


@pytest.mark.parametrize("refine", [True, False])
def test_never_worse_than_a_current_gain_that_keeps_gamma(analysis, refine):
    best = analysis.redesign_gain(2.5)
    assert best.analysis.redesign_gain(2.5, refine=refine).ellipsoid.volume <= best.ellipsoid.volume


def test_gamma_at_and_below_the_least(analysis):
    for call in (
        lambda: analysis.redesign_gain(1.5),
        lambda: analysis.tradeoff([2, 1.5]),
        lambda: analysis.redesign_problem(1.5, b=0.6),
    ):
        with pytest.raises(InfeasibleError, match=r"least feasible gamma is 1\.5638"):
            call()
    least = LuenbergerObserver.hinf(analysis.plant)
    assert_allclose(analysis.redesign_gain(least.hinf_norm).gain, least.gain)


def test_a_loose_gamma_warns_of_a_deaf_observer(analysis):
    with pytest.warns(UserWarning, match="ignores its sensors") as caught:
        design = analysis.redesign_gain(3.8)
    assert caught[0].filename == __file__
    assert not design.gain.any()


def test_the_users_problem_gives_a_checked_gain(analysis):
    problem = analysis.redesign_problem(1.86, b=0.5)
    problem.solve(solver="cvxopt")
    assert_allclose(problem.gain(), np.linalg.solve(problem.P.np2d, problem.M.np2d))
    assert brute_force.noise_norm(analysis.plant, problem.gain()) <= 1.86
    problem.variables["M_scaled"].value *= 0.1
    with pytest.raises(SolverError, match="does not keep gamma"):
        problem.gain()


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_loudness_of_the_noise_does_not_move_the_design(plant, scale):
    noise = plant.process_noise * scale**2, scale**2
    loud = LuenbergerObserver(type(plant)(plant.sys, *noise), plants.L)
    analysis = HiddenAttackAnalysis(ChiSquaredDetector(loud, 0.01))
    assert_allclose(analysis.redesign_gain(1.86).gain.ravel(), [0.3539, -0.2321], atol=2e-4)
    area = analysis.redesign_gain(1.86, refine=False).ellipsoid.volume / scale**2
    assert 187.6 < area < 197.1


def test_tradeoff_keeps_the_order_given_and_falls_with_gamma(analysis):
    curve = analysis.tradeoff([2.5, 1.6, 1.86])
    assert_allclose(curve.volumes, [146.9, 216.3, 187.6], rtol=5e-4)
    assert (len(curve), curve[1].gamma) == (3, 1.6)
    assert curve.to_pandas()["gamma"].tolist() == [2.5, 1.6, 1.86]


def test_an_infeasible_sdp_is_infeasible(analysis):
    problem = analysis.redesign_problem(2.5, b=0.5)
    problem.add_constraint(problem.P[0, 1] == 0)
    problem.add_constraint(problem.M[1] == 0)
    problem.solve()
    with pytest.raises(rs.InfeasibleError):
        problem.gain()


def test_a_redesign_compares_like_with_like(analysis):
    measured = rs.ChiSquaredDetector(analysis.observer, 0.01, residual_covariance=0.01)
    with pytest.warns(UserWarning, match="323 times.*model's Σ"):
        design = rs.HiddenAttackAnalysis(measured).redesign_gain(3.5)
    expected = analysis.redesign_gain(3.5)
    assert (design.previous.volume, design.ellipsoid.volume) == pytest.approx(
        (expected.previous.volume, expected.ellipsoid.volume)
    )


def test_the_search_stops_before_a_flattening_ellipsoid_overflows_its_curvature():
    # No noise reaches the second state, so the ellipsoid is as thin there as the gain is small.
    plant = rs.Plant.from_matrices([[0.9, 1], [0, 0.7]], None, [1, 0], [1, 0], 1)
    analysis = plants.covariance_analysis(plants.kalman_detector(plant), horizon=1)
    objective = VolumeObjective(analysis._study(None), window=1, merged=False)
    thin, thinner, flat = (objective(np.array([[0.5], [size]])) for size in (1e-20, 1e-40, 1e-100))
    assert thin.value - thinner.value == pytest.approx(np.log(1e20) / 2)
    assert flat is None

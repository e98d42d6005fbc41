import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxopt.solvers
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
    InfeasibleError,
    LuenbergerObserver,
    ModelError,
    Plant,
    SolverError,
    UnboundedSetError,
)
from tests.reference import brute_force, plants

METHODS = ["paper", "lmi", "minkowski"]
ROUTES = [{"method": m} for m in METHODS] + [{"method": m, "solver": "cvxopt"} for m in METHODS[:2]]
sizes = st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 3)


def analyse(F, C, R1, R2, gain, **options):
    observer = LuenbergerObserver(Plant.from_matrices(F, None, C, R1, R2), gain)
    return HiddenAttackAnalysis(ChiSquaredDetector(observer, 0.05), **options)


@given(*sizes, st.sampled_from([0.3, 0.9, 0.99]), st.sampled_from([None, 0.99]))
def test_the_routes_agree_and_the_methods_are_ordered(seed, n, m, radius, p):
    analysis = HiddenAttackAnalysis(plants.random_detector(seed, n, m, radius))
    paper, lmi, minkowski, *by_sdp = (analysis.ellipsoid(p, **r).mean_radius for r in ROUTES)
    assert_allclose(by_sdp, [paper, lmi], rtol=1e-4)
    assert minkowski <= lmi <= paper * (1 + 1e-7)
    shapes = [B @ B.T for B in brute_force.error_factors(analysis, p=p)]
    assert lmi == pytest.approx(brute_force.lmi_mean_radius(analysis.plant.F, shapes), rel=1e-5)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.integers(1, 3),
    st.sampled_from(["jordan", "rotated", "delay", "triangular"]),
    st.integers(0, 5),
    st.booleans(),
    st.sampled_from(["ball", "covariance"]),
)
def test_every_bound_holds_the_set_on_awkward_plants(seed, n, m, structure, rank, scaled, noise):
    observer, B, units = plants.awkward_observer(seed, n, m, structure, rank, scaled)
    analysis = HiddenAttackAnalysis(ChiSquaredDetector(observer, 0.05), noise_set=noise)
    D = np.c_[observer.plant.C.T, np.random.default_rng(seed).normal(size=(n, 200)) / units]
    factors = brute_force.error_factors(analysis, B if noise == "covariance" else None)
    exact = brute_force.brute_support(observer.plant.F, factors, D)
    reachable = analysis.reachable_set()
    assert (reachable.support(D) >= exact * (1 - 1e-12)).all()
    assert_allclose(reachable.support(D), exact, rtol=1e-6)
    for route in ROUTES[:4]:
        assert (analysis.ellipsoid(**route).support(D) >= exact * (1 - 1e-12)).all()


@pytest.mark.parametrize("units", [(1e6, 1e6), (1e-6, 1e-6), (1e-6, 1e6), (1e6, 1e-3)])
def test_other_units_give_the_same_set(units):
    plain, scaled = (
        HiddenAttackAnalysis(ChiSquaredDetector(observer, 0.01), noise_set="covariance")
        for observer in (plants.paper_observer(), plants.paper_observer(units))
    )
    s = np.array(units)
    for route in ROUTES:
        shape = scaled.ellipsoid(**route).shape_matrix / np.outer(s, s)
        assert_allclose(shape, plain.ellipsoid(**route).shape_matrix, rtol=1e-4)
    reach = scaled.reachable_set().support(np.eye(2)) / s
    assert_allclose(reach, plain.reachable_set().support(np.eye(2)), rtol=1e-6)
    extent = scaled.reachable_set().boundary().max(1) / s
    assert_allclose(extent, reach, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        (0.5, 1, 1, 1, 0.2),
        (np.zeros((2, 2)), [1, 0], 1, 1, [0.3, 0.1]),
        (np.eye(3, k=1), [1, 0, 0], 1, 1, [0.1, 0.1, 0]),
        ([[0.5, 10], [0, 0.5]], [1, 0], 1, 1, [0.5, 0.01]),
        (plants.F, plants.C, 0, 1, plants.L),
        (plants.F, plants.C, plants.R1, 0, plants.L),
        (plants.F, plants.C, plants.R1, 1, [0, 0]),
        (plants.F, plants.C, plants.R1 * 1e8, 1e8, plants.L),
    ],
    ids=["one state", "F=0", "delay", "non-normal", "R1=0", "R2=0", "L=0", "loud"],
)
def test_special_plants(model):
    analysis = analyse(*model)
    D = np.random.default_rng(0).normal(size=(analysis.plant.nstates, 50))
    exact = brute_force.brute_support(analysis.plant.F, brute_force.error_factors(analysis), D)
    assert_allclose(analysis.reachable_set().support(D), exact, rtol=1e-6)
    for route in ROUTES:
        assert (analysis.ellipsoid(**route).support(D) >= exact).all()
    by_sdp = analysis.ellipsoid(solver="cvxopt").mean_radius
    assert by_sdp == pytest.approx(analysis.ellipsoid().mean_radius, rel=1e-4)


@pytest.mark.parametrize("route", [ROUTES[1], ROUTES[2], ROUTES[4]])
def test_flat_sets_stay_flat_and_tight(route):
    for direction in np.array([1.0, 0]), np.array([0.6, 0.8]):
        analysis = analyse(0.5 * np.eye(2), direction, 0, 1, 0.2 * direction)
        bound = analysis.ellipsoid(**route)
        reach = analysis.reachable_set().support(direction)
        assert bound.semi_axes[0] == pytest.approx(reach, rel=3e-3)
        assert bound.semi_axes[1] < 1e-6 * reach
        assert bound.contains(0.999 * reach * direction)
        outline = analysis.reachable_set().boundary()
        assert np.linalg.norm(outline, axis=0).max() == pytest.approx(reach, rel=1e-3)
    point = analyse(0.5, 1, 0, 1, 0)
    assert point.ellipsoid(**route).volume == point.reachable_set().support(1) == 0


@pytest.mark.parametrize("pole", [0, 0.5, -0.99])
@pytest.mark.parametrize("kind", plants.DETECTORS)
def test_methods_stay_ordered_around_the_set_where_they_are_tight(pole, kind):
    observer = LuenbergerObserver(Plant.from_matrices(pole, None, 1, 1, 1), pole / 2 + 0.1)
    analysis = HiddenAttackAnalysis(plants.make_detector(kind, observer))
    paper, lmi, minkowski = (analysis.ellipsoid(method=m).mean_radius for m in METHODS)
    assert analysis.reachable_set().support(1) <= minkowski <= lmi <= paper


def test_small_noise_counts_beside_a_variance_that_is_rounding():
    R1 = [[1e12, 1e-4, 0], [1e-4, 1e-21, 0], [0, 0, 1e-12]]
    analysis = analyse(0.5 * np.eye(3), [1e-6, 0, 0], R1, 1, [0, 0, 0], noise_set="covariance")
    expected = 2e-6 * np.sqrt(7.814728)  # the sum of 0.5^k, at chi-squared with 3 degrees
    assert analysis.reachable_set().support([0, 0, 1]) == pytest.approx(expected, rel=1e-6)


def test_a_threshold_so_high_that_p_rounds_to_one(observer):
    analysis = HiddenAttackAnalysis(ChiSquaredDetector(observer, threshold=80))
    assert (analysis.levels().case, analysis.levels().attack) == (1, 80)
    assert 558 < analysis.ellipsoid().volume < np.inf


def test_no_other_b_is_better_by_either_route(analysis):
    for b in 0.4, 0.5, 0.7, 0.99:
        exact, by_sdp = (analysis.ellipsoid(b=b, solver=s) for s in (None, "cvxopt"))
        assert exact.b == by_sdp.b == b
        assert analysis.ellipsoid().volume < exact.volume == pytest.approx(by_sdp.volume, rel=1e-5)


def test_the_paper_method_satisfies_theorem_1_as_printed(analysis):
    bound = analysis.ellipsoid(method="paper")
    levels = analysis.levels()
    P = bound.P
    b = bound.b
    step = np.c_[plants.F, -plants.L * analysis.observer.residual_covariance**0.5, np.eye(2)]
    supply = np.diag([0, 0, *[(1 - b) / (levels.attack + levels.noise)] * 3])
    supply[:2, :2] = b * P
    assert 0 <= np.linalg.eigvalsh(supply - step.T @ P @ step)[0] < 1e-7


def test_users_can_constrain_the_problem(analysis):
    problem = analysis.ellipsoid_problem(b=0.9)
    free = analysis.ellipsoid(b=0.9)
    with pytest.raises(SolverError, match="solve"):
        problem.ellipsoid()
    problem.solve(solver="cvxopt")
    assert_allclose(problem.P.np2d, free.P, rtol=1e-3)
    problem.add_constraint(problem.P[0, 1] == 0)
    problem.solve(solver="cvxopt")
    upright = problem.ellipsoid()
    assert upright.shape_matrix[0, 1] == pytest.approx(0, abs=1e-2)
    assert upright.volume > free.volume
    assert upright.contains(analysis.reachable_set().boundary()).all()
    problem.add_constraint(problem.P[0, 0] >= 1)
    with pytest.raises(InfeasibleError):
        problem.solve()
    with pytest.raises(SolverError):
        problem.ellipsoid()  # not the answer from before


def test_constraints_that_leave_only_an_endless_ellipsoid(analysis):
    problem = analysis.ellipsoid_problem(b=0.6)
    problem.add_constraint(problem.P[0, 1] == 0)  # but F[0, 0]² is above 0.6
    problem.solve()
    with pytest.raises(InfeasibleError, match="larger b"):
        problem.ellipsoid()


@pytest.mark.parametrize(("lie", "repaired"), [(1.002, True), (1.13, False), (-1, False)])
def test_a_solvers_wrong_answer_is_repaired_or_refused(analysis, monkeypatch, lie, repaired):
    honest = picos.Problem.solve

    def solve(problem, **options):
        solution = honest(problem, **options)
        problem.variables["P_scaled"].value *= lie
        return solution

    monkeypatch.setattr(picos.Problem, "solve", solve)
    if repaired:
        excess = (
            analysis.ellipsoid(solver="cvxopt").shape_matrix - analysis.ellipsoid().shape_matrix
        )
        assert np.linalg.eigvalsh(excess)[0] > 0
    else:
        with pytest.raises(SolverError, match="solver=None"):
            analysis.ellipsoid(solver="cvxopt")


@pytest.mark.parametrize("failure", [ArithmeticError, ValueError])
def test_a_solvers_exception_becomes_ours(analysis, monkeypatch, failure):
    def solve(problem, **options):
        raise failure("singular KKT matrix")

    monkeypatch.setattr(picos.Problem, "solve", solve)
    with pytest.raises(SolverError, match="singular KKT"):
        analysis.ellipsoid(solver="cvxopt")
    assert analysis.redesign_gain(1.86).ellipsoid.volume == pytest.approx(187.6, rel=1e-3)


def test_results_are_cached_and_survive_pickling(analysis):
    assert analysis.ellipsoid(0.9) is analysis.ellipsoid(0.9)
    assert analysis.reachable_set() is analysis.reachable_set()
    assert analysis.redesign_gain(2) is analysis.redesign_gain(2)
    by_sdp = analysis.ellipsoid(solver="cvxopt")
    twin = pickle.loads(pickle.dumps(analysis))
    assert twin.ellipsoid(solver="cvxopt").volume == by_sdp.volume
    assert not twin.ellipsoid(0.9).shape_matrix.flags.writeable


def test_threads_share_an_analysis(detector):
    def work(analysis, index):
        if index % 6 == 5:
            return analysis.redesign_gain(1.7 + index / 50).ellipsoid.volume
        return analysis.ellipsoid(0.9 + index // 12 / 100, **ROUTES[index % 6]).volume

    shared = HiddenAttackAnalysis(detector)
    alone = HiddenAttackAnalysis(detector)
    with ThreadPoolExecutor(6) as executor:
        together = list(executor.map(lambda index: work(shared, index), range(24)))
    assert_allclose(together, [work(alone, index) for index in range(24)], rtol=1e-9)


@pytest.mark.slow
def test_ranking_and_tradeoff_run_on_a_process_pool():
    analysis = HiddenAttackAnalysis(plants.random_detector(0, 3, 2))
    gammas = analysis.observer.hinf_norm * np.array([1.05, 1.0])
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        ranking = analysis.rank_sensors(executor=executor)
        curve = analysis.tradeoff(gammas, executor=executor)
    assert_allclose(ranking.mean_radii, analysis.rank_sensors().mean_radii)
    assert_allclose(curve.volumes, analysis.tradeoff(gammas).volumes, rtol=1e-6)


@pytest.mark.parametrize("pole", [1.0, 1.2])
@pytest.mark.filterwarnings("ignore:the analysis has no controller")
def test_an_unstable_plant_has_no_bound(pole):
    analysis = analyse(np.diag([pole, 0.5]), [1, 1], 1, 1, [0.8, 0])
    assert analysis.levels().noise > 0
    for call in (
        analysis.ellipsoid,
        analysis.reachable_set,
        lambda: analysis.worst_case([1, 0]),
        lambda: analysis.confidence_region(0.9),
        lambda: analysis.safety({0: (-1, 1)}),
        lambda: analysis.redesign_gain(10),
        lambda: analysis.ellipsoid_problem(b=0.9),
        lambda: analysis.redesign_problem(10, b=0.9),
    ):
        with pytest.raises(UnboundedSetError, match=f"eigenvalue {pole:g} "):
            call()


def test_a_nearly_marginal_plant_has_an_ellipsoid_but_no_quick_support():
    analysis = analyse(1 - 1e-9, 1, 1, 1, 0.5)
    reach = sum(B.item() for B in brute_force.error_factors(analysis)) / 1e-9
    assert reach * (1 - 1e-6) <= analysis.ellipsoid().mean_radius <= 1.01 * reach
    with pytest.raises(SolverError, match="limit of 100,000,000.*ellipsoid"):
        analysis.reachable_set().support(1)
    with pytest.raises(ModelError, match="fewer steps"):
        analysis.worst_case(1)


def test_large_sdps_are_refused_at_once():
    analysis = HiddenAttackAnalysis(plants.random_detector(0, 31, 1))
    for call in (
        lambda: analysis.ellipsoid(solver="cvxopt"),
        lambda: analysis.ellipsoid_problem(b=0.9),
        lambda: analysis.redesign_problem(99, b=0.9),
        lambda: analysis.redesign_gain(99, refine=False),
    ):
        with pytest.raises(ModelError, match=r"limit of 30; .*(solver=None|refine=True)"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.ellipsoid(99), "p must be a share between 0 and 1.*0.99"),
        (lambda a: a.levels(1), "unbounded"),
        (lambda a: a.reachable_set(0), "share"),
        (lambda a: a.confidence_region(None), "p must be"),
        (lambda a: a.confidence_region(0.9, attack="any"), "'zero_alarm', 'moments'"),
        (lambda a: a.ellipsoid(method="exact"), "'paper', 'lmi', 'minkowski'"),
        (lambda a: a.ellipsoid(solver="best"), "solver must be one of.*'cvxopt'"),
        (lambda a: a.ellipsoid(of="x"), "'error', 'state'"),
        (lambda a: a.ellipsoid(b=0.1), r"\(0\.3926\d*, 1\)"),
        (lambda a: a.ellipsoid(b=1, solver="cvxopt"), r"\(0\.3926\d*, 1\)"),
        (lambda a: a.ellipsoid(method="minkowski", solver="cvxopt"), "belong to the methods"),
        (lambda a: a.ellipsoid_problem(b=0.6, method="minkowski"), "'paper', 'lmi'"),
        (lambda a: a.redesign_problem(2, b=0.1), r"\(0\.3926\d*, 1\)"),
        (lambda a: a.redesign_gain(np.nan), "gamma.*NaN"),
        (lambda a: a.redesign_gain(2, solver="best"), "'cvxopt'"),
        (lambda a: a.tradeoff([]), "gammas"),
        (lambda a: a.worst_case([0, 0]), "not be zero"),
        (lambda a: a.worst_case([1, 0, 0]), "direction must have shape"),
        (lambda a: a.worst_case([1, 0], steps=10**12), "limit"),
        (lambda a: a.reachable_set().support(np.ones((5, 2))), "transpose"),
        (lambda a: HiddenAttackAnalysis(a.observer), "instance of Detector"),
        (lambda a: HiddenAttackAnalysis(a.detector, noise_set="box"), "'ball', 'covariance'"),
        (lambda a: HiddenAttackAnalysis(a.detector, attack_mean=[1, 2]), "attack_mean"),
        (lambda a: HiddenAttackAnalysis(a.detector, attack_covariance=-1), "attack_covariance"),
        (lambda a: HiddenAttackAnalysis(a.detector, attacked_sensors=[1]), "from 0 to 0"),
        (lambda a: HiddenAttackAnalysis(a.detector, attacked_sensors=[True]), "unknown"),
    ],
)
def test_bad_input(analysis, call, message):
    with pytest.raises(ModelError, match=message):
        call(analysis)


def test_picos_settings_copies_and_options(analysis, monkeypatch):
    monkeypatch.setattr(picos.settings, "RETURN_SOLUTION", False)
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 3)
    before = dict(cvxopt.solvers.options)
    problem = analysis.ellipsoid_problem(b=0.9)
    problem.options.rel_ipm_opt_tol = 1e-9
    problem.solve()
    free = problem.ellipsoid().volume
    for twin in problem.copy(), problem.clone():
        twin.add_constraint(twin.P[0, 1] == 0)
        twin.solve()
        assert twin.ellipsoid().volume > free == problem.ellipsoid().volume
    assert cvxopt.solvers.options == before
    tried = []
    monkeypatch.setattr(
        picos.Problem, "solve", lambda self, **options: tried.append(options) or 1 / 0
    )
    with pytest.raises(rs.SolverError):
        problem.solve()
    assert ("abs_ipm_opt_tol" in tried[1], "rel_ipm_opt_tol" in tried[1]) == (True, False)

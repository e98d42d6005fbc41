"""The example of Murguia and Ruths, against values computed independently."""

import numpy as np
import picos
import pytest
from numpy.testing import assert_allclose

from reachsec import (
    ChiSquaredDetector,
    CusumDetector,
    HiddenAttackAnalysis,
    InfeasibleError,
    LuenbergerObserver,
    Plant,
)
from tests.reference import brute_force
from tests.reference.plants import C, F, G, L

AREAS = [
    (0.01, 0.99, 580.887, 558.198, 509.939, 23.72261, 18.39381),
    (0.05, 0.95, 349.381, 339.032, 309.951, 18.33239, 14.22315),
    (0.10, 0.90, 254.269, 248.472, 227.309, 15.58698, 12.09932),
    (0.20, 0.80, 163.699, 161.537, 147.956, 12.42472, 9.65311),
    (0.05, 0.96, 1484.250, 1016.631, 928.066, 37.49567, 28.80702),
    (0.05, 0.98, 2847.394, 1732.219, 1587.435, 51.07742, 39.16709),
]


def at_rate(observer, rate, **options):
    return HiddenAttackAnalysis(ChiSquaredDetector(observer, rate), **options)


@pytest.mark.parametrize(
    ("rate", "exact", "printed"),
    [(0.01, 4.304488, 4.14), (0.05, 2.738145, 2.69), (0.1, 2.082896, 2.07), (0.2, 1.44044, 1.44)],
)
def test_noise_levels(observer, rate, exact, printed):
    assert at_rate(observer, rate).levels().noise == pytest.approx(exact, abs=1e-6)
    diagonal = LuenbergerObserver(Plant.from_matrices(F, G, C, 0.45, 1), L)
    assert at_rate(diagonal, rate).levels().noise == pytest.approx(printed, abs=0.01)


@pytest.mark.parametrize(("p", "epsilon"), [(0.96, 21.16), (0.98, 46.16)])
def test_case_2_levels(observer, p, epsilon):
    analysis = at_rate(observer, 0.05)
    levels = analysis.levels(p)
    assert levels.case == 2
    assert levels.attack - analysis.detector.threshold == pytest.approx(epsilon, abs=0.005)


def test_case_2_with_the_users_moments(observer):
    loud = at_rate(observer, 0.05, attack_mean=2, attack_covariance=3)
    assert loud.levels(0.98).attack == pytest.approx((3 + 4) / 0.02)
    faint = at_rate(observer, 0.05, attack_covariance=0.01)
    assert faint.levels(0.96).attack == loud.levels(0.95).attack == faint.detector.threshold


def test_p_at_the_edge_of_case_1_despite_rounding(observer):
    assert 0.93 > 1 - 0.07
    analysis = at_rate(observer, 0.07)
    assert (analysis.levels(0.93).case, analysis.levels(0.930001).case) == (1, 2)


@pytest.mark.parametrize(("rate", "p", "paper", "lmi", "minkowski", "h1", "h2"), AREAS)
def test_areas_and_reaches(observer, rate, p, paper, lmi, minkowski, h1, h2):
    analysis = at_rate(observer, rate)
    for solver in None, "cvxopt":
        for method, area in ("paper", paper), ("lmi", lmi):
            ellipsoid = analysis.ellipsoid(p, method=method, solver=solver)
            assert ellipsoid.volume == pytest.approx(area, rel=1e-5)
    assert analysis.ellipsoid(p, method="minkowski").volume == pytest.approx(minkowski, rel=1e-4)
    assert_allclose(analysis.reachable_set(p).support(np.eye(2)), [h1, h2], rtol=1e-6)


def test_the_best_b_and_the_sets_own_area(analysis):
    assert analysis.ellipsoid(method="paper").b == pytest.approx(0.6033, abs=1e-4)
    x, y = outline = analysis.reachable_set().boundary()
    assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(414.5, abs=0.1)
    assert analysis.ellipsoid(method="minkowski").contains(outline).all()


@pytest.mark.parametrize(
    ("gamma", "from_sdp", "best", "gain"),
    [
        (1.6, 216.7, 216.3, [0.4689, -0.3138]),
        (1.86, 197.1, 187.6, [0.3539, -0.2321]),
        (2.5, 168.8, 146.9, [0.1741, -0.1083]),
    ],
)
def test_redesigns(analysis, gamma, from_sdp, best, gain):
    design = analysis.redesign_gain(gamma)
    assert design.ellipsoid.volume == pytest.approx(best, rel=5e-4)
    assert_allclose(design.gain.ravel(), gain, atol=2e-4)
    assert brute_force.noise_norm(analysis.plant, design.gain) <= design.hinf_norm <= gamma
    corollary = analysis.redesign_gain(gamma, method="paper", refine=False)
    assert corollary.analysis.ellipsoid().volume == pytest.approx(from_sdp, rel=5e-3)
    assert best <= analysis.redesign_gain(gamma, refine=False).ellipsoid.volume <= from_sdp


@pytest.mark.parametrize("gamma", [1.86, 100])
@pytest.mark.parametrize("b", [0.4, 0.6, 0.9])
def test_corollary_2_as_printed_is_infeasible(analysis, gamma, b):
    problem = analysis.redesign_problem(gamma, b=b, method="paper")
    assert isinstance(problem, picos.Problem)
    problem.solve()
    assert problem.tau.value < 0.01
    problem.add_constraint(problem.tau == 1)
    with pytest.raises(InfeasibleError):
        problem.solve()
    # Its second LMI forces |C e| <= 1 on the ellipsoid, which one step of noise already breaks.
    assert analysis.levels().noise > 1


def test_the_cusum_example(observer):
    analysis = HiddenAttackAnalysis(CusumDetector(observer, bias=1.46, threshold=10))
    (noise,) = brute_force.brute_support(F, brute_force.error_factors(analysis)[1:], np.eye(2, 1))
    assert analysis.reachable_set().support([1, 0]) - noise == pytest.approx(12.40, abs=0.01)
    assert analysis.worst_case([1, 0], steps=60).reach - noise == pytest.approx(12.40, abs=0.01)
    assert analysis.ellipsoid().window > 1
    assert "outer bound" in repr(analysis.reachable_set())

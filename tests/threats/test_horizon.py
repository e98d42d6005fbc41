"""Attacks that last a limited number of samples."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.fresh_interpreter import run_python
from tests.reference import physical_loop, plants


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_the_longest_horizon_is_answered_or_refused_within_3_gb():
    run_python("""
        import resource
        import numpy as np, pytest
        import reachsec as rs

        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
        def report(F, horizon):
            plant = rs.Plant.from_matrices(F, None, np.eye(2), 0.01, 0.01)
            detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
            analysis = rs.HiddenAttackAnalysis(detector, attacked_sensors=[0], horizon=horizon)
            return analysis.safety({0: (None, 1)}, risk=1e-6, of="error")

        longest, short = (report([[0.9, 0.05], [0.05, 0.9]], x) for x in (10**7, 300))
        assert longest.reaches == pytest.approx(short.reaches, rel=0.01)
        assert longest.verdict == "shown unsafe"
        with pytest.raises(rs.ModelError, match="samples in a search"):
            report(np.eye(2), 10**7)
    """)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.6, 1.0, 1.2])
@pytest.mark.parametrize("of", ["error", "state"])
def test_every_method_has_a_horizon(radius, of):
    detector = plants.random_detector(3, 3, 2, radius)
    steps = 14
    plant = detector.observer.plant
    D = np.random.default_rng(0).normal(size=(3, 12))
    K = plants.lqr_gain(plant)
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=K, horizon=steps, noise_set="covariance"
    )
    loop = physical_loop.wired(detector.observer, K)
    signal = "e" if of == "error" else "x"
    expected = [physical_loop.summed(loop, plant, 0.05, signal, d, steps, p=0.95)[-1] for d in D.T]
    assert_allclose(analysis.reachable_set(of=of).support(D), expected, rtol=1e-7)
    assert analysis.reachable_set(of=of).exact
    routes = {"method": "paper"}, {}, {"solver": "cvxopt"}, {"method": "minkowski"}
    bounds = [analysis.ellipsoid(of=of, **route) for route in routes]
    assert all((bound.support(D) >= expected).all() for bound in bounds)
    paper, lmi, by_sdp, minkowski = (bound.mean_radius for bound in bounds)
    assert minkowski <= lmi <= paper
    assert by_sdp == pytest.approx(lmi, rel=1e-4)
    assert all(analysis.ellipsoid(of=of, b=bounds[1].b * x).mean_radius > lmi for x in (0.9, 1.1))
    attack = analysis.worst_case(D[:, 0], of=of).against_random_noise()
    run = rs.simulate(
        detector, attack, steps=steps + 1, trials=4000, seed=0, controller=K, from_rest=True
    )
    assert (
        analysis.confidence_region(0.9, of=of)
        .contains((run.errors if of == "error" else run.states)[..., -1])
        .mean()
        >= 0.9
    )
    for refine in True, False:
        design = analysis.redesign_gain(1.01 * detector.observer.hinf_norm, refine=refine)
        assert design.ellipsoid.volume <= design.previous.volume


def test_a_long_horizon_is_the_endless_bound(analysis):
    long = rs.HiddenAttackAnalysis(analysis.detector, horizon=500)
    for method in "paper", "lmi", "minkowski":
        assert long.ellipsoid(method=method).volume == pytest.approx(
            analysis.ellipsoid(method=method).volume, rel=1e-3
        )

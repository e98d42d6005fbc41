"""The set code on its own, with no attack in sight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reachsec import SolverError
from reachsec.base.alignment import Axis
from reachsec.numerics.lyapunov import Doubling
from reachsec.sets.directions import Directions
from reachsec.sets.ellipsoids import minkowski
from reachsec.sets.ellipsoids.gradient import volume_gradient
from reachsec.sets.ellipsoids.horizon import outer_ellipsoid
from reachsec.sets.ellipsoids.invariant import LyapunovEquations, invariant_shape
from reachsec.sets.ellipsoids.outer import Bounds
from reachsec.sets.ellipsoids.weights import log_det, search_weights
from reachsec.sets.inputs import Input
from reachsec.sets.modal import ModalBasis
from reachsec.sets.support.reach import LeastBound
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from tests.reference import brute_force, plants


def system_of(A, inputs, *output, **options):
    """Return the driven system whose inputs are named "a" and "b"."""
    return DrivenSystem(A, dict(zip("ab", inputs, strict=False)), *output, **options)


def support(system, D):
    return np.array([reach.peak.bound for reach in reaches(system, D, None)])


def bounds(system):
    return Bounds([system], Directions(Axis(("",) * len(system.A)), {}), "")


def driven(seed=0, n=4, radius=0.9, budgets=None, output=None):
    plant = plants.random_plant(seed, n, 1, radius)
    inputs = [Input(plant.G, budgets or {1: 2.0}), Input(np.eye(n), {1: 0.3})]
    return system_of(plant.F, inputs, output)


@pytest.mark.parametrize("method", ["lmi", "minkowski"])
def test_a_scalar_system_is_bounded_exactly(method):
    system = system_of(np.array([[0.9]]), [Input(np.eye(1), {1: level}) for level in (4, 9)])
    radius = bounds(system).ellipsoid(method, None, None).mean_radius
    assert 50 <= radius <= 50 * (1 + 1e-6)


@pytest.mark.parametrize("iterations", [1, 2])
@pytest.mark.parametrize("tail", [0.9, 0.1])
def test_minkowski_is_sound_wherever_it_stops(monkeypatch, iterations, tail):
    monkeypatch.setattr(minkowski, "MAX_ITERATIONS", iterations)
    monkeypatch.setattr(minkowski, "TAIL", tail)
    monkeypatch.setattr(minkowski, "BLOCKS_PER_DOUBLING", (1,))
    system = driven()
    minkowski_sum = minkowski.MinkowskiSum(system.contraction, 1, [0, 1])
    shape = system.contraction.output_shape(minkowski_sum.outer_ellipsoid()[0])
    D = np.random.default_rng(0).normal(size=(4, 100))
    factors = [ball.factor * ball.radius for ball in system.inputs.values()]
    ellipsoid_supports = np.sqrt((D * (shape @ D)).sum(0))
    assert (ellipsoid_supports >= brute_force.brute_support(system.A, factors, D)).all()


def test_support_with_slow_modes_among_many_fast_ones():
    rng = np.random.default_rng(1)
    U = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    A = U @ np.diag(np.r_[0.998, -0.99, 0.95, rng.uniform(-0.6, 0.6, 27)]) @ U.T
    B = rng.normal(size=(30, 2))
    D = rng.normal(size=(30, 12))
    computed = support(system_of(A, [Input(B, {1: 1.0})]), D)
    expected = brute_force.brute_support(A, [B], D)
    assert (computed >= expected).all()
    assert_allclose(computed, expected, rtol=1e-6)


@pytest.mark.parametrize("window", [3, 50])
def test_a_window_is_that_many_steps_taken_at_once(window):
    system = driven(budgets={1: 2.0, window: 2.0})
    A = system.A
    B = system.inputs["a"].factor
    D = np.eye(4)
    block = np.hstack([np.linalg.matrix_power(A, j) @ B for j in range(window)]) * 2**0.5
    expected = brute_force.brute_support(np.linalg.matrix_power(A, window), [block], D)
    expected += brute_force.brute_support(A, [np.eye(4) * 0.3**0.5], D)
    assert_allclose([reach.rough for reach in reaches(system, D, None)], expected, rtol=1e-6)


def test_a_long_delay_chain_gets_the_best_rate():
    A = np.eye(40, k=1)
    B = np.eye(40)
    system = system_of(A, [Input(B[:, -1:], {1: 1.0}), Input(B, {1: 0.01})])
    computed = bounds(system).ellipsoid("lmi", None, None).mean_radius
    shapes = [np.outer(B[-1], B[-1]), 0.01 * B]
    assert computed == pytest.approx(brute_force.lmi_mean_radius(A, shapes), rel=1e-4)


@pytest.mark.parametrize("leak", [1e-8, 1e-17, 1e-100])
def test_a_delay_chain_that_its_input_barely_enters(leak):
    system = system_of(np.eye(5, k=1), [Input(np.array([[1], *[[leak]] * 4]), {1: 1.0})])
    bound = bounds(system).ellipsoid("lmi", None, None)
    assert 1 + 4 * leak <= bound.support(np.eye(5)[0]) < 10


def test_a_relaxation_too_slow_to_sum_leaves_the_bound_to_the_constraint():
    inputs = [Input(np.ones((1, 1)), {1: 1.0}), Input(np.zeros((1, 1)), {1: 1.0})]
    # The second input equals the state, so that stays within 1.
    system = system_of(np.array([[1 - 1e-9]]), inputs, constraints={"c": np.array([[1.0, 0, -1]])})
    assert support(system, np.eye(1)) == pytest.approx(1, rel=0.005)


def scalar_reach(pole):
    """Return the reach of ``x⁺ = pole x + u`` for |u| ≤ 1, which is 1 / (1 - pole)."""
    system = system_of(np.array([[pole]]), [Input(np.eye(1), {1: 1.0})])
    (reach,) = reaches(system, np.eye(1), None)
    return reach


def test_the_least_bound_passes_over_a_reach_that_fails():
    def ceiling(reach):
        return reach.ceiling

    too_slow_to_sum = scalar_reach(1 - 1e-9)
    only_failing = LeastBound((too_slow_to_sum,), constant=7.0)
    with pytest.raises(SolverError):
        only_failing.least(ceiling)
    assert only_failing.least_or_constant(ceiling) == 7
    assert LeastBound((too_slow_to_sum,)).least_or_constant(ceiling) == np.inf

    with_others = only_failing.including([scalar_reach(0.75), scalar_reach(0.5)], np.inf)
    assert 2 <= with_others.least(ceiling) <= 2 * (1 + 1e-6)


def test_a_wrong_lyapunov_solution_is_not_returned(monkeypatch):
    contraction = driven().contraction
    weights = search_weights(contraction, 1)
    right = invariant_shape(LyapunovEquations(contraction, 1), weights)
    monkeypatch.setattr(ModalBasis, "solve", lambda self, W, log_b, stride: 0.5 * W)
    assert_allclose(invariant_shape(LyapunovEquations(contraction, 1), weights), right, rtol=1e-7)
    monkeypatch.setattr(Doubling, "solve", lambda self, W, log_b: 0.5 * W)
    with pytest.raises(SolverError, match="could not be verified"):
        invariant_shape(LyapunovEquations(contraction, 1), weights)


@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.parametrize("output", [None, np.eye(2, 4)])
def test_the_gradient_matches_finite_differences(window, output):
    system = driven(budgets={1: 2.0, 4: 3.0}, output=output)
    rng = np.random.default_rng(0)
    d_A = rng.normal(size=(4, 4))
    d_B = rng.normal(size=(4, 2))

    def value(step):
        attack, noise = system.inputs.values()
        attack = attack._replace(factor=attack.factor + step * d_B)
        moved = system_of(system.A + step * d_A, [attack, noise], output)
        return log_det(
            moved.contraction, search_weights(moved.contraction, window, tolerance=1e-15)
        )

    gradient = volume_gradient(
        system, "a", search_weights(system.contraction, window, tolerance=1e-15)
    )
    slope = np.vdot(gradient.A, d_A) + np.vdot(gradient.factor, d_B)
    assert slope == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-4)


def test_terms_that_overflow_both_ways_are_refused_without_a_warning():
    with pytest.raises(SolverError, match="overflows"):
        outer_ellipsoid([np.array([[np.inf, -np.inf], [-np.inf, np.inf]])])

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reachsec import SolverError
from reachsec.numerics.hinf import FrequencyResponse
from reachsec.numerics.lyapunov import Doubling, solve_lyapunov
from reachsec.numerics.matrices import psd_factor, square_root
from tests.reference import brute_force, plants

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 8), st.floats(0.1, 0.999))
def test_lyapunov_agrees_with_scipy_in_any_units(seed, n, radius):
    plant = plants.random_plant(seed, n, 1, radius)
    A = plant.F
    W = plant.process_noise
    s = 10 ** np.random.default_rng(seed).uniform(-6, 6, (n, 1))
    X = solve_lyapunov(A * s / s.T, W * s * s.T) / s / s.T
    assert_allclose(X, scipy.linalg.solve_discrete_lyapunov(A, W), rtol=1e-7, atol=1e-8 * X.max())


def test_lyapunov_survives_a_rotated_jordan_block():
    J = 0.95 * np.eye(6) + np.eye(6, k=1)
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    powers = [np.linalg.matrix_power(J, k) for k in range(2000)]
    expected = U @ sum(M @ M.T for M in powers) @ U.T
    assert_allclose(solve_lyapunov(U @ J @ U.T, np.eye(6)), expected, rtol=1e-5)


def test_lyapunov_refuses_an_unstable_matrix():
    with pytest.raises(SolverError, match="instability"):
        solve_lyapunov(np.array([[1.1]]), np.eye(1))


def test_doubling_holds_where_the_power_underflows_and_the_weight_overflows():
    b = 0.25 * (1 + 1e-6)
    X = Doubling(np.array([[0.5]])).solve(np.eye(1), np.log(b))
    assert X.item() == pytest.approx(1 / (1 - 0.25 / b), rel=1e-8)


@pytest.mark.parametrize(
    ("A", "B", "D", "norm"),
    [(0.5, [1, 2], [0, 0], 20**0.5), (-0.5, [1, 2], [0, 0], 20**0.5), (0, [1, 0], [1, 0], 2)],
)
def test_hinf_norm_of_systems_that_are_not_square(A, B, D, norm):
    system = (np.array(M, dtype=float, ndmin=2) for M in (A, B, 1, D))
    assert FrequencyResponse(*system).norm() == pytest.approx(norm, rel=1e-8)


@given(seeds, st.integers(1, 8), st.integers(1, 3), st.sampled_from([0.5, 0.95, 0.9995]))
def test_hinf_norm_agrees_with_a_sweep_and_is_never_below_it(seed, n, m, radius):
    plant = plants.random_plant(seed, n, m, radius)
    system = plant.F, plant.G, plant.C, np.random.default_rng(seed).normal(size=(m, 2))
    swept = brute_force.swept_norm(*system)
    assert swept <= FrequencyResponse(*system).norm() <= swept * (1 + 1e-6)


@given(seeds, st.integers(1, 6), st.integers(0, 6))
def test_factors_keep_rank_and_small_entries(seed, n, rank):
    rng = np.random.default_rng(seed)
    s = 10 ** rng.uniform(-6, 6, (n, 1))
    B = rng.normal(size=(n, min(rank, n)))
    factor = psd_factor(B @ B.T * s * s.T) / s
    assert factor.shape == B.shape
    assert_allclose(factor @ factor.T, B @ B.T, atol=1e-12)
    root, inverse = square_root((B @ B.T + np.eye(n)) * s * s.T)
    assert_allclose(root @ root.T / s / s.T, B @ B.T + np.eye(n), atol=1e-10)
    assert_allclose(inverse @ root, np.eye(n), atol=1e-10)


@given(seeds, st.integers(2, 6))
def test_one_variance_that_is_rounding_does_not_hide_the_small_real_ones(seed, n):
    rng = np.random.default_rng(seed)
    s = np.r_[1e6, 10 ** rng.uniform(-6, 6, n - 1)][:, None]
    B = rng.normal(size=(n, rng.integers(1, n + 1))) * s
    X = np.pad(B @ B.T, (0, 1))
    X[0, n] = X[n, 0] = 1e-17 * X[0, 0]
    X[n, n] = 1e-36 * X[0, 0]
    order = rng.permutation(n + 1)
    factor = psd_factor(X[np.ix_(order, order)])[np.argsort(order)][:n] / s
    assert_allclose(factor @ factor.T, B @ B.T / s / s.T, atol=1e-4)

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from reachsec.detectors.cusum_run_length import Energy, cusum_run_length
from reachsec.detectors.mewma import mewma_run_length
from reachsec.numerics.quadratic_form import chi_squared_tail, exceedance, level_exceeded


@pytest.mark.parametrize(("x", "below"), [(1, 0.0542138), (7, 0.4935618), (20, 0.8760409)])
def test_imhofs_quadratic_form(x, below):
    assert 1 - exceedance(np.array([6.0, 3, 1]), x) == pytest.approx(below, abs=1e-7)


@pytest.mark.parametrize("rank", [1, 2, 7, 1000])
@pytest.mark.parametrize("share", [1e-200, 1e-12, 0.05, 0.5, 0.999999])
def test_equal_weights_give_the_chi_squared_quantile_rounded_up(rank, share):
    expected = 3e-9 * scipy.stats.chi2.isf(share, rank)
    level = level_exceeded(np.r_[np.full(rank, 3e-9), 0, -1e-30], share)
    assert expected <= level <= expected * (1 + 1e-8)


@given(st.floats(-12, -0.1), st.floats(1e-9, 0.99))
def test_weights_of_any_spread_match_two_exponentials(log_ratio, share):
    a = 1.0
    b = 10**log_ratio
    x = level_exceeded(np.array([a, a, b, b]), share)
    tail = (a * np.exp(-x / (2 * a)) - b * np.exp(-x / (2 * b))) / (a - b)
    assert tail == pytest.approx(share, rel=1e-7)


def test_no_weights_give_level_zero():
    assert level_exceeded(np.zeros(3), 0.05) == 0


def test_knoths_cusum_run_length():
    assert cusum_run_length(Energy(1, 0), 1.46, 10) == pytest.approx(260.7369, rel=1e-4)


def test_a_cusum_without_drift_follows_the_diffusion_limit():
    # With variance 2 a step, the run length is (threshold + a constant overshoot)² / 2.
    short, long = (np.sqrt(2 * cusum_run_length(Energy(1, 0), 1.0, level)) for level in (50, 300))
    assert long - 300 == pytest.approx(short - 50, abs=0.1)


@pytest.mark.parametrize("threshold", [4, 60])
def test_mewma_without_smoothing_is_chi_squared(threshold):
    expected = 1 / scipy.stats.chi2.sf(threshold, 3)
    assert mewma_run_length(3, 1.0, threshold) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("degrees", [1, 2, 300])
@pytest.mark.parametrize("noncentrality", [50, 1.1e4, 1e8])
def test_the_noncentral_tail_agrees_with_the_contour(degrees, noncentrality):
    levels = degrees + (np.sqrt(noncentrality) + np.array([-3, 0, 2, 5, 12])) ** 2
    means = np.full(degrees, np.sqrt(noncentrality / degrees))
    expected = [exceedance(np.ones(degrees), level, means) for level in levels]
    tails = chi_squared_tail(degrees, noncentrality, levels)
    assert tails == pytest.approx(expected, rel=1e-8, abs=0)

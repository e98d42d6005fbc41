"""The design of input ranges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.real_loops import RISK, oven_analysis, unstable_oven_analysis


def test_the_platoons_ranges():
    F = [
        [1, 0, -0.5, 0.5, 0],
        [0, 1, 0, -0.5, 0.5],
        [0.2, 0, 0.6, 0.3, 0],
        [-0.2, 0.2, 0.3, 0.3, 0.3],
        [0, -0.2, 0, 0.3, 0.6],
    ]

    def analysis(ranges=None):
        plant = rs.Plant.from_matrices(
            F, 0.5 * np.eye(5, 3, -2), np.eye(5), 0, 1, dt=0.5, input_range=ranges
        )
        return rs.HiddenAttackAnalysis(
            rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, np.zeros((5, 5))), 0.01)
        )

    limits = {"x[0]": (-1, None), "x[1]": (-1, None)}
    ranges = analysis().design_ranges(limits, risk=RISK)
    assert_allclose([*ranges.values()], np.outer([0.1957, 0.3906, 0.1957], [-1, 1]), rtol=1e-3)
    with pytest.warns(UserWarning, match="no controller"):
        assert (analysis(ranges).safety(limits, risk=RISK).response_times == np.inf).all()


def test_designed_ranges_are_safe_and_no_wider_ones_are():
    limits = {"y[0]": (None, 4.5)}
    (low, high) = oven_analysis().design_ranges(limits, risk=RISK)["u[0]"]
    assert -low == high == pytest.approx((4.5 - 0.874436) / 2, rel=1e-5)
    assert oven_analysis((low, high)).safety(limits, risk=RISK).safe
    assert oven_analysis((low, 1.02 * high)).safety(limits, risk=RISK).verdict == "shown unsafe"
    with pytest.warns(UserWarning, match="would be clipped"):
        oven_analysis().design_ranges({"y[0]": (None, 2)}, risk=RISK)


NARROW = {"y[0]": (None, 0.8)}


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda: oven_analysis().design_ranges(NARROW, risk=RISK),
            rs.InfeasibleError,
            "noise alone",
        ),
        (
            lambda: unstable_oven_analysis().design_ranges(NARROW, risk=RISK),
            rs.UnboundedSetError,
            "horizon",
        ),
    ],
)
def test_errors_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()

"""Requests that are too large for memory."""

import sys

import pytest

from tests.fresh_interpreter import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_size_limits_refuse_before_they_allocate():
    run_python("""
        import resource
        import numpy as np, pytest, scipy.sparse
        import reachsec as rs

        plant = rs.Plant.from_matrices(0.5, None, 1, 1, 1)
        observer = rs.LuenbergerObserver.kalman(plant)
        detector = rs.ChiSquaredDetector(observer, 0.05)
        analysis = rs.HiddenAttackAnalysis(detector)
        analysis.worst_case(1)
        with open("/proc/self/statm") as status:
            used = int(status.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
        huge = np.broadcast_to(np.float32(0), (50_000, 50_000))
        for call in (
            lambda: rs.Plant.from_matrices(scipy.sparse.eye(50_000), None, 1, 1, 1),
            lambda: rs.Plant.from_matrices(huge, None, 1, 1, 1),
            lambda: rs.Plant.from_matrices(0.5, None, huge[:, 0], 1, 1),
            lambda: rs.Ellipsoid(huge),
            lambda: rs.Ellipsoid(huge[0]),
            lambda: rs.WindowedChiSquaredDetector(observer, 0.05, window=10**9),
            lambda: rs.simulate(detector, steps=10**5, trials=10**4),
            lambda: analysis.worst_case(1, steps=10**9),
        ):
            with pytest.raises(rs.ModelError, match="past the limit"):
                call()
        assert rs.simulate(detector, steps=5, trials=10**6, record=False).alarm_rate > 0
    """)

"""The reach as a function of the false alarm rate."""

import control as ct
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants

RISK = 1e-6


def test_impact_curves_share_axes():
    detector, pi = plants.lag_under_pi()
    controller = rs.Controller.output_feedback(pi)
    rates = [1e-2, 1e-5]
    plots = []
    for kind in "chi_squared", "cusum":
        tuned = [plants.make_detector(kind, detector.observer, rate) for rate in rates]
        analyses = [rs.HiddenAttackAnalysis(at_rate, controller=controller) for at_rate in tuned]
        curve = analyses[0].impact_curve("y[0]", rates, risk=RISK)
        assert_allclose(
            curve.reaches,
            [at_rate.safety({"y[0]": (None, 9)}, risk=RISK).reaches[0] for at_rate in analyses],
        )
        plots.append(curve.plot())
    assert_allclose(curve.times, [10, 1e4])
    assert isinstance(plots[0], ct.ControlPlot)
    assert plots[0].axes[0, 0] is plots[1].axes[0, 0]

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reachsec import CusumDetector, HiddenAttackAnalysis, ModelError
from tests import oracles, plants

H1, H2 = 23.72261, 18.39381


def test_margins_are_in_the_users_units(analysis):
    report = analysis.safety({"x[0]": (-30, 25), 1: (None, 20), "y[0]": (-np.inf, 40)}, of="error")
    assert report.safe
    assert report
    assert report.labels == ("x[0] >= -30", "x[0] <= 25", "x[1] <= 20", "y[0] <= 40")
    assert_allclose(report.margins, [30 - H1, 25 - H1, 20 - H2, 40 - H1], atol=1e-4)
    assert_allclose(report.reaches, [-H1, H1, H2, H1], atol=1e-4)
    polytope = analysis.safety(([[100, 0], [0, -1]], [2500, 20]), of="error")
    assert_allclose(polytope.margins, [100 * (25 - H1), 20 - H2], atol=1e-2)


@pytest.mark.parametrize("share", [0.5, 0.99999])
def test_a_crossed_limit_comes_with_the_attack_that_crosses_it(detector, share):
    K = plants.lqr_gain(detector.observer.plant)
    analysis = HiddenAttackAnalysis(detector, controller=K)
    low = -share * analysis.reachable_set(of="state").support("x[1]")
    report = analysis.safety({"x[1]": (low, 99)})
    assert not report.safe
    assert not report
    assert (report.verdicts, report.attacks[1]) == (("shown unsafe", "safe"), None)
    worst = report.attacks[0]
    records = worst.process_noise, worst.sensor_noise, worst.attack
    states, _, residuals = oracles.replay(detector.observer, *records, K)
    assert states[1, -1] < low
    assert not detector.evaluate(residuals).alarms.any()
    assert "shown unsafe" in str(report)


class Overstated(CusumDetector):
    def energy_budget(self, window):
        return 1.3 * super().energy_budget(window)


def test_an_outer_bound_tells_not_proven_from_unsafe(observer):
    analysis = HiddenAttackAnalysis(Overstated(observer, bias=1.46, threshold=10))
    bound, attained = analysis.reachable_set().support([1, 0]), analysis.worst_case([1, 0]).reach
    limits = [1.01 * bound, (bound + attained) / 2, 0.99 * attained]
    report = analysis.safety(([[1, 0]] * 3, limits), of="error")
    assert report.verdicts == ("safe", "not proven safe", "shown unsafe")
    assert report.to_pandas()["verdict"].tolist() == list(report.verdicts)
    unsure = analysis.safety(([1, 0], limits[1]), of="error")
    assert (unsure.safe, unsure.verdict) == (False, "not proven safe")


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"level": (0, 1)}, r"'level' is unknown.*'x\[0\]', 'x\[1\]', 'y\[0\]'"),
        ({2: (0, 1)}, "from 0 to 1"),
        ({0: 5}, r"pair \(low, high\)"),
        ({0: (2, 1)}, "low <= high"),
        ({0: (np.nan, 1)}, "NaN"),
        ({0: (None, None)}, "at least one finite"),
        ({}, "at least one"),
        (5, r"\(H, h\)"),
        ((np.eye(3), np.ones(3)), r"H of limits must have shape \(limits, 2\)"),
        ((np.eye(2), np.ones(3)), r"h of limits must have shape \(2,\)"),
        (([[0, 0]], [1]), "zero row"),
    ],
)
def test_bad_limits(analysis, limits, message):
    with pytest.raises(ModelError, match=message):
        analysis.safety(limits)

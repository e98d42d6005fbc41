"""A load that drives a mode which never settles has no steady past, and a result says so."""

import control as ct
import numpy as np
import pytest

import reachsec as rs

RISK = 1e-6
DRIFTS = "can move level without end"


def analysis(load_on_level, gains=(1.0, 0.0), inflow_on_level=0.0):
    """Return a loop with a stable flow and a level that integrates."""
    G = [[0.1, 0.1], [inflow_on_level, load_on_level]]
    labels = {"inputs": ["inflow", "load"], "outputs": ["flow", "level"]}
    sys = ct.ss(np.diag([0.9, 1.0]), G, np.eye(2), 0, 1, **labels)
    plant = rs.Plant(sys, 1e-6 * np.eye(2), 1e-4 * np.eye(2), disturbances={"load": (-1, 1)})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, 0.3 * np.eye(2)), 1e-3)
    controller = rs.Controller.state_feedback([gains])
    return rs.HiddenAttackAnalysis(detector, controller=controller, horizon=50)


@pytest.mark.parametrize(("limit", "verdict"), [(1, "not proven safe"), (0.2, "shown unsafe")])
def test_a_level_that_a_load_drives_away_has_no_bound(limit, verdict):
    with pytest.warns(UserWarning, match=DRIFTS):
        report = analysis(0.01).safety({"level": (None, limit)}, risk=RISK)
    assert report.verdict == verdict
    assert report.reaches[0] == np.inf
    assert report.attack_free[0] == np.inf
    assert report.times[0] == 0
    assert "inf" in repr(report)


@pytest.mark.filterwarnings("ignore:the loop does not bound")
def test_a_method_that_needs_a_bound_names_the_drift():
    with pytest.raises(rs.UnboundedSetError, match=DRIFTS):
        analysis(0.01).design_ranges({"level": (None, 1)}, risk=RISK)
    with pytest.raises(rs.UnboundedSetError, match=DRIFTS):
        analysis(0.01).envelope("level", risk=RISK)


def test_from_rest_the_level_has_its_bound():
    (reach,) = analysis(0.01).safety({"level": (None, 1)}, p=0.9).reaches
    assert 50 * 0.01 < reach < 1


def test_no_warning_comes_for_a_signal_that_no_load_drives_away():
    assert analysis(0.01).safety({"flow": (None, 100)}, risk=RISK).safe
    assert analysis(0.0).safety({"level": (None, 1)}, risk=RISK).safe
    held = analysis(0.01, gains=(0.0, 1.0), inflow_on_level=0.1)
    assert held.safety({"level": (None, 100)}, risk=RISK).safe

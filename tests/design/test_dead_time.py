import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.delayed_loops import SPRING, analysis_of, delayed_oven, oven_pi

RISK = 1e-6
GAMMA = 2.4


def spring_analysis(seconds):
    plant = rs.Plant.from_continuous(SPRING, 0.05, [0, 0.01], 1e-4, dead_time=seconds)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    K, _, _ = ct.dlqr(plant.sys, plant.C.T @ plant.C, 1)
    return rs.HiddenAttackAnalysis(detector, controller=K)


def test_the_design_for_volume_is_that_without_dead_time():
    prompt = spring_analysis(0).redesign_gain(GAMMA)
    design = spring_analysis(0.52).redesign_gain(GAMMA)
    assert not design.gain[2:].any()
    assert design.ellipsoid.labels == ("position", "speed")
    assert_allclose(design.previous.volume, prompt.previous.volume, rtol=1e-6)
    assert_allclose(design.ellipsoid.volume, prompt.ellipsoid.volume, rtol=1e-3)


def test_the_design_for_limits_improves_on_the_design_for_volume():
    analysis = spring_analysis(0.15)
    limits = {"position": (None, 0.3)}
    of_least_volume = analysis.redesign_gain(GAMMA).analysis.safety(limits, risk=RISK)
    design = analysis.redesign_gain(GAMMA, limits=limits, risk=RISK)
    assert not design.gain[2:].any()
    assert design.hinf_norm <= GAMMA
    assert design.report.reaches[0] < 0.999 * of_least_volume.reaches[0]


def test_the_papers_sdp_says_why_it_has_no_answer():
    with pytest.raises(rs.ModelError, match="a dead time's states have no error"):
        spring_analysis(0.1).redesign_gain(GAMMA, refine=False)


def test_an_alarm_leaves_the_margin_that_it_does_without_dead_time():
    def level(seconds):
        plant = delayed_oven(seconds, disturbances={"room": (19.8, 20.2)})
        design = analysis_of(plant, oven_pi(20)).design_alarm({"air": (None, 185)}, risk=RISK)
        assert design.report.verdicts == ("safe",)
        return design.to_pandas()["level"].to_numpy()

    assert np.allclose(level(19), level(0), rtol=0, atol=0.01)

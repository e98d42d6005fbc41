import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec.threats import witness
from tests.reference.delayed_loops import (
    OVEN,
    analysis_of,
    delayed_oven,
    oven_pi,
    summed_reaches,
)

RISK = 1e-6
HOT = {"temperature": (None, 183)}


@settings(max_examples=8)
@given(seconds=st.floats(0.1, 30), true_seconds=st.none() | st.floats(0, 30))
def test_the_reach_is_that_of_direct_sums(seconds, true_seconds):
    true_plant = None if true_seconds is None else delayed_oven(true_seconds)
    law = oven_pi(30)
    analysis = analysis_of(delayed_oven(seconds), law, true_plant=true_plant, horizon=60)
    expected = summed_reaches(analysis.detector, law, 60, RISK, true_plant).max()
    (reach,) = analysis.safety(HOT, risk=RISK).reaches - 180
    assert expected * (1 - 1e-9) <= reach <= expected * (1 + 1e-4)


@pytest.mark.parametrize("samples", [100, pytest.param(300, marks=pytest.mark.slow)])
def test_a_long_dead_time_gets_its_verdict_and_its_attack(samples):
    seconds = 2 * samples - 0.5
    law = oven_pi(seconds)
    analysis = analysis_of(delayed_oven(seconds), law)
    expected = summed_reaches(analysis.detector, law, 30 * samples, RISK)
    report = analysis.safety(HOT, risk=RISK)
    assert report.verdicts == ("shown unsafe",)
    assert_allclose(report.reaches - 180, expected.max(), rtol=1e-4)

    attack = analysis.worst_case("temperature", of="state", risk=RISK, steps=4 * samples)
    assert not attack.response.alarms.any()
    assert_allclose(attack.response.outputs[0, 0, -1], expected[4 * samples], rtol=1e-4)


@pytest.mark.parametrize("kind", ["disturbances", "measured_disturbances"])
def test_a_late_load_reaches_as_far_as_a_prompt_one(kind):
    # A load may move in any way, so a shift by whole samples gives it nothing new.
    def reach(room_seconds):
        dead_time = {"heat": 7, "room": room_seconds}
        plant = rs.Plant.from_continuous(
            OVEN, 2, 1e-3, 0.04, dead_time=dead_time, **{kind: {"room": (-1, 3)}}
        )
        return analysis_of(plant, oven_pi(7)).safety({"air": (-9, 9)}, risk=RISK).reaches

    assert_allclose(reach(10), reach(0), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:without any attack")
def test_a_command_is_clipped_before_it_is_delayed():
    plant = delayed_oven(9, input_range={"heat": (38, 41)}, disturbances={"room": (19.5, 20.5)})
    analysis = analysis_of(plant, oven_pi(9), horizon=60)
    (reach,) = analysis.safety(HOT, risk=RISK).reaches - 180
    response = analysis.worst_case("temperature", of="state", risk=RISK).response
    assert not response.alarms.any()
    assert 0.8 * reach <= response.outputs.max() <= reach

    clipped = response.inputs[0, 0]
    assert clipped.max() == pytest.approx(1)
    assert_allclose(response.states[3, 0, 3:], clipped[:-3], atol=1e-9)


def test_no_noise_enters_the_added_states_through_the_ball():
    bound = analysis_of(delayed_oven(9), oven_pi(9)).ellipsoid()
    prompt_bound = analysis_of(delayed_oven(0), oven_pi(9)).ellipsoid()
    assert_allclose(bound.shape_matrix, np.pad(prompt_bound.shape_matrix, (0, 5)), rtol=1e-6)


def test_state_feedback_is_designed_on_the_whole_plant():
    plant = delayed_oven(19, disturbances={"room": (19, 21)})
    K, _, _ = ct.dlqr(plant.F, plant.G[:, :1], plant.C.T @ plant.C, 0.1)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=K, horizon=80)
    (reach,) = analysis.safety(HOT, risk=RISK).reaches - 180
    response = analysis.worst_case("temperature", of="state", risk=RISK).response
    assert not response.alarms.any()
    assert 0.99 * reach <= response.outputs.max() <= reach
    assert analysis.ellipsoid(of="state").support("air") > 0.5 * reach


def test_a_true_plant_with_another_dead_time_has_the_models_operating_point():
    def oven(seconds, **options):
        lag = ct.tf(2, [60, 1], inputs="heat", outputs="temperature")
        return rs.Plant.from_continuous(lag, 2, 1, 0.04, dead_time=seconds, **options)

    model = oven(4, operating_point={"heat": 40, "temperature": 180, "x[0]": 5400})
    analysis = analysis_of(model, oven_pi(8), true_plant=oven(8))
    limits = {"heat[k-4]": (30, 50), "x[0]": (5000, 6000)}
    assert set(analysis.safety(limits, risk=RISK).verdicts) == {"safe"}
    with pytest.raises(rs.ModelError, match="the true plant's states are not the model's"):
        analysis.ellipsoid()


def test_a_verdict_does_not_refine_an_attack_that_already_crosses(monkeypatch):
    refined = []
    refine = witness._refined_for_clips

    def recorded(*arguments):
        refined.append(arguments)
        return refine(*arguments)

    monkeypatch.setattr(witness, "_refined_for_clips", recorded)
    plant = delayed_oven(9, input_range={"heat": (37.5, 42)})
    report = analysis_of(plant, oven_pi(9), horizon=60).safety(HOT, risk=RISK)
    assert report.verdicts == ("shown unsafe",)
    assert not refined
    assert report.attacks[0].reach > 3
    assert refined

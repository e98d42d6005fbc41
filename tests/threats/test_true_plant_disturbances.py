"""True plants inherit the model's disturbances, and may have their own."""

import control
import numpy as np
import pandas as pd
import pytest

import reachsec as rs

pytestmark = pytest.mark.filterwarnings("ignore:without any attack")

GAINS = {"heat": 0.06, "load": 0.03, "wind": -0.02}
PI = rs.Controller.output_feedback(
    control.ss(control.tf([2.1, -2], [1, -1], 2), inputs="T", outputs="heat")
)
LOAD = {"load": (-1, 3)}
WIND = {"wind": (-2, 0.5)}
HORIZON = 12


def oven(*inputs, **options):
    G = [[GAINS[label] for label in inputs]]
    D = [[0.1 if label == "wind" else 0 for label in inputs]]
    sys = control.ss(0.97, G, 1, D, 2, inputs=list(inputs), outputs="T", states="core")
    return rs.Plant(sys, 0.002, 0.04, **options)


def analysis(model, true_plant=None, controller=PI, **options):
    # The threshold is given, so that it does not depend on what the model declares.
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), threshold=12)
    return rs.HiddenAttackAnalysis(
        detector, controller=controller, true_plant=true_plant, horizon=HORIZON, **options
    )


def reach(study, signal="T", **options):
    """The lowest and the highest of a signal at the horizon."""
    envelope = study.envelope(signal, risk=1e-6, **options)
    return [-envelope.below[-1], envelope.above[-1]]


@pytest.mark.parametrize("kind", ["disturbances", "measured_disturbances"])
def test_a_true_plant_inherits_the_disturbances(kind):
    model = oven("heat", "load", **{kind: LOAD})
    expected = reach(analysis(model))
    assert reach(analysis(model, oven("load", "heat"))) == pytest.approx(expected)
    assert reach(analysis(model, oven("load", "heat", **{kind: LOAD}))) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [oven("heat"), oven("heat", "wind"), oven("heat", "wind", disturbances={"wind": (0, 0.1)})],
    ids=["a further input", "an input that nothing drives", "another range"],
)
@pytest.mark.parametrize("signal", ["T", [1.0]])
def test_its_own_disturbance_acts_as_one_of_the_model_would(model, signal):
    true_plant = oven("wind", "heat", disturbances=WIND)
    for of in ("state", "error"):
        expected = reach(analysis(true_plant), signal, of=of)
        assert reach(analysis(model, true_plant), signal, of=of) == pytest.approx(expected)


def test_several_true_plants_may_have_different_ones():
    windy = oven("wind", "heat", disturbances=WIND)
    loaded = oven("heat", "load", "wind", disturbances={**LOAD, "wind": (0, 0.1)})
    plants = [oven("heat"), windy, loaded]
    lows, highs = np.transpose([reach(analysis(plant)) for plant in plants])
    for ordered in (plants, plants[::-1]):
        several = analysis(oven("heat"), ordered)
        assert reach(several) == pytest.approx([lows.min(), highs.max()])
        for limits in ({"T": (None, 1.0)}, ([[1.0]], [1.0])):
            assert several.safety(limits, risk=1e-6).verdict == "shown unsafe"


@pytest.mark.parametrize("inputs", [("heat", "wind"), ("wind", "heat")])
def test_tables_match_the_inputs_by_their_labels(inputs):
    def from_tables(*labels, **options):
        G = pd.DataFrame([[GAINS[label] for label in labels]], columns=list(labels))
        return rs.Plant.from_matrices(0.97, G, 1, 0.002, 0.04, dt=2, **options)

    true_plant = from_tables(*inputs, disturbances=WIND)
    expected = reach(analysis(true_plant, controller=[[2.0]]), 0)
    assert reach(analysis(from_tables("heat"), true_plant, [[2.0]]), 0) == pytest.approx(expected)


def test_default_labels_need_the_models_inputs_first():
    model = rs.Plant.from_matrices(0.9, 1, 1, 1, 1)
    last = rs.Plant.from_matrices(0.9, [[1, 2]], 1, 1, 1, disturbances={1: (-1, 2)})
    expected = reach(analysis(last, controller=[[0.5]]), 0)
    assert reach(analysis(model, last, [[0.5]]), 0) == pytest.approx(expected)
    first = rs.Plant.from_matrices(0.9, [[2, 1]], 1, 1, 1, disturbances={0: (-1, 2)})
    with pytest.raises(rs.ModelError, match="the model's inputs must come first"):
        analysis(model, first, [[0.5]])


def test_ranges_are_absolute_or_refused_if_they_could_be_either():
    point = {"heat": 40, "load": 2, "T": 180, "core": 180}
    model = oven("heat", "load", operating_point=point, disturbances={"load": (0, 3)})

    def with_load(interval, **options):
        return analysis(model, oven("heat", "load", disturbances={"load": interval}, **options))

    assert reach(with_load((0, 3))) == pytest.approx(reach(analysis(model)))
    expected = reach(analysis(oven("heat", "load", disturbances=LOAD)))
    assert reach(with_load((1, 5), operating_point={"load": 2})) == pytest.approx(expected)
    with pytest.raises(rs.ModelError, match="could be absolute or a deviation"):
        with_load((-1, 3))


def test_it_may_take_an_input_with_a_range_for_a_load():
    heat = {"heat": (-3, 3)}
    true_plant = oven("heat", "wind", input_range=heat, disturbances=WIND)
    model = oven("heat", "wind", input_range={**heat, "wind": (-0.1, 0.1)})
    expected = reach(analysis(true_plant))
    assert reach(analysis(model, true_plant)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("of_model", "of_true_plant", "cause"),
    [
        ({}, {"measured_disturbances": LOAD}, "has a meter on 'load', but the model has none"),
        ({"disturbances": LOAD}, {"measured_disturbances": LOAD}, "but the model has none"),
        ({"measured_disturbances": LOAD}, {"disturbances": LOAD}, "has no meter on 'load'"),
        (
            {"measured_disturbances": LOAD},
            {"measured_disturbances": {"load": (-1, 4)}},
            "also the range of its meter",
        ),
        ({"disturbances": LOAD}, {"input_range": LOAD}, "is a disturbance of the model"),
        ({}, {"disturbances": {"heat": (-1, 1)}}, "the controller drives that input"),
    ],
)
def test_contradictions_are_refused(of_model, of_true_plant, cause):
    with pytest.raises(rs.ModelError, match=cause):
        analysis(oven("heat", "load", **of_model), oven("heat", "load", **of_true_plant))


def test_a_further_input_must_be_an_unmeasured_disturbance():
    with pytest.raises(rs.ModelError, match="also has 'load', which nothing would drive"):
        analysis(oven("heat"), oven("heat", "load"))
    with pytest.raises(rs.ModelError, match="has a meter on 'load'"):
        analysis(oven("heat"), oven("heat", "load", measured_disturbances=LOAD))


def test_an_attacker_cannot_drive_its_disturbance():
    plants = [oven("heat", "load"), oven("heat", "load", disturbances=LOAD)]
    with pytest.raises(rs.ModelError, match=r"true_plant\[1\] .* attacked_actuators drives"):
        analysis(plants[0], plants, attacked_actuators={"load": 1})

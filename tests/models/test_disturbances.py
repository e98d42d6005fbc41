"""Declaring a plant's disturbances, and the warnings about those that were not declared."""

import copy
import pickle

import control
import numpy as np
import pandas as pd
import pytest

import reachsec as rs

OVEN = control.ss(0.97, [[0.06, 0.03]], 1, 0, 2, inputs=["heat", "room"], outputs="T")
POINT = {"heat": 40, "room": 20, "T": 180}
ROOM = {"room": (19, 22)}
PI = rs.Controller.output_feedback(control.tf([2.1, -2], [1, -1], 2, inputs="T", outputs="heat"))
KINDS = ["disturbances", "measured_disturbances"]


def oven(**ranges):
    return rs.Plant(OVEN, 0.002, 0.04, operating_point=POINT, **ranges)


def analysis(plant, **options):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    return rs.HiddenAttackAnalysis(detector, horizon=3, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("ranges", "cause"),
    [
        ({"room": (None, 21)}, "is open"),
        ({"room": (19, np.inf)}, "is open"),
        ({"room": (21, 19)}, "low <= high"),
        ({"room": (np.nan, 21)}, "NaN"),
        ({"room": (-1, 1)}, "excludes the operating point, 20"),
        ({"room": 1}, "a pair"),
        ({"rom": (19, 21)}, "'rom' is unknown"),
        ({"T": (179, 181)}, "'T' is unknown"),
        ({"room": (19, 21), 1: (19, 21)}, "twice"),
        (["room"], "must be {input"),
    ],
)
def test_a_bad_range_is_refused_with_its_cause(kind, ranges, cause):
    with pytest.raises(rs.ModelError, match=f"^{kind}.*{cause}"):
        oven(**{kind: ranges})


@pytest.mark.parametrize(
    "ranges",
    [
        {"disturbances": ROOM, "measured_disturbances": ROOM},
        {"input_range": ROOM, "measured_disturbances": {1: (19, 22)}},
        {"input_range": {"room": (None, None)}, "disturbances": ROOM},
    ],
)
def test_an_input_has_one_role(ranges):
    first, second = ranges
    with pytest.raises(rs.ModelError, match=f"'room' is named twice, in {first} and in {second}"):
        oven(**ranges)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [0, 1])
def test_a_disturbance_has_no_actuator(kind, limit):
    with pytest.raises(rs.ModelError, match="'room' is a disturbance, and has no actuator"):
        analysis(oven(**{kind: ROOM}), attacked_actuators={"room": limit})


def test_nothing_watches_or_forges_a_disturbance_without_a_meter():
    plant = oven(disturbances=ROOM)
    with pytest.raises(rs.ModelError, match="'room' has no meter"):
        analysis(plant, attacked_sensors="room")
    with pytest.raises(rs.ModelError, match="'room' has no meter"):
        analysis(plant, alarms=rs.LimitAlarm(ROOM))
    with pytest.raises(rs.ModelError, match="'room' has no meter"):
        rs.LimitAlarm(ROOM, rs.LuenbergerObserver(plant, 0))


@pytest.mark.parametrize("kind", KINDS)
def test_every_constructor_and_copy_keeps_the_ranges(kind):
    ranges = {kind: {"room": (-1, 2)}}
    G = pd.DataFrame(OVEN.B, columns=["heat", "room"])
    plants = {
        rs.Plant(OVEN, 0.002, 0.04, **ranges): "room",
        rs.Plant.from_innovations(OVEN, 0.2, 0.05, **ranges): "room",
        rs.Plant.from_matrices(0.97, G, 1, 0.002, 0.04, **ranges): "u[1]",
    }
    for plant, label in plants.items():
        for kept in (plant, copy.deepcopy(plant), pickle.loads(pickle.dumps(plant))):
            assert getattr(kept, kind) == {label: (-1, 2)}
            assert f" {kind}=[{label!r}]" in repr(kept)
        getattr(plant, kind).clear()
        assert getattr(plant, kind)


def test_a_plant_whose_inputs_are_all_disturbances():
    plant = oven(disturbances={"heat": (39, 41)}, measured_disturbances=ROOM)
    with pytest.warns(UserWarning, match="no controller"):
        envelope = analysis(plant).envelope("T", risk=0.5 - 1e-12)
    # Each steady gain is G / (1 - F), and at this risk the noise adds nothing.
    assert envelope.above[0] == pytest.approx(2 + 2, rel=1e-5)
    assert envelope.below[0] == pytest.approx(2 + 1, rel=1e-5)
    with pytest.raises(rs.ModelError, match="no input to drive"):
        analysis(plant, controller=PI)


@pytest.mark.parametrize(
    ("controller", "labels"),
    [(PI, "'room'"), ([[0.5], [0.0]], "'room'"), (None, "'heat', 'room'")],
)
def test_a_range_that_nothing_drives_gets_a_warning(controller, labels):
    plant = oven(input_range={"heat": (0, 100), "room": (None, 22)})
    with pytest.warns(UserWarning, match=f"range to {labels}, which .* disturbances") as caught:
        made = analysis(plant, controller=controller)
    assert [warning.filename for warning in caught] == [__file__]
    # Any further warning would be an error here.
    made.envelope("T", of="error")
    made.impact_curve("heat", [1e-2], risk=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"controller": [[0.5], [1e-9]]},
        {"controller": rs.Controller.unknown()},
        {"controller": PI, "attacked_actuators": {"room": 0.5}},
        {"controller": PI, "true_plant": oven(disturbances={"room": (19.9, 20.1)})},
    ],
)
def test_a_range_that_something_drives_gets_none(options):
    analysis(oven(input_range={"heat": (0, 100)} | ROOM), **options)


@pytest.mark.parametrize(
    ("kind", "options"), [(rs.ChiSquaredDetector, {}), (rs.MewmaDetector, {"smoothing": 0.2})]
)
def test_a_load_that_the_model_lacks_warns_of_the_false_alarms_that_it_causes(kind, options):
    observer = rs.LuenbergerObserver.kalman(oven())
    detector = kind(observer, 1e-2, **options)
    loaded = oven(disturbances={"room": (17, 21)})
    with pytest.warns(UserWarning, match="worst ends .* give the model the same") as caught:
        rs.HiddenAttackAnalysis(detector, controller=PI, true_plant=loaded)
    stated = float(str(caught[0].message).split("about ")[1].split(",")[0])
    run = rs.simulate(
        detector,
        steps=1000,
        trials=20,
        controller=PI,
        true_plant=loaded,
        disturbances={"room": 17},
        seed=0,
    )
    assert stated == pytest.approx(run.alarm_rate, rel=0.15)

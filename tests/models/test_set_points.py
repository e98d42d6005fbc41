"""What a controller may read and drive on a plant with disturbances, and its set points."""

import pickle

import control
import numpy as np
import pandas as pd
import pytest

import reachsec as rs

INPUTS = ["load", "heat", "feed"]
F = [[0.8, 0.1], [0.0, 0.5]]
G = [[0.03, 0.2, -0.1], [0.1, 0.3, 0.05]]
C = [[1.0, 0.0], [0.0, 1.0]]
SYS = control.ss(F, G, C, 0, 1, inputs=INPUTS, outputs=["T", "P"], states=["a", "b"])
FEED = (-0.5, 2.0)
K = [[0.5, 0.2]]


def plant(load=(0, 0), feed=(0, 0), **options):
    """With the default ranges, nothing but the set points moves."""
    ranges = {"disturbances": {"load": load}, "measured_disturbances": {"feed": feed}}
    return rs.Plant(SYS, 1e-4, 1e-3, **ranges, **options)


def analysis(controller, set_points=None, model=None):
    observer = rs.LuenbergerObserver.kalman(model or plant())
    detector = rs.ChiSquaredDetector(observer, threshold=12)
    return rs.HiddenAttackAnalysis(
        detector, controller=controller, set_points=set_points, attacked_sensors=["T"], horizon=3
    )


def system(A, B, C, D, inputs, outputs="heat"):
    return control.ss(A, B, C, D, 1, inputs=inputs, outputs=outputs)


def gain(D, inputs, outputs="heat"):
    return system([], [], [], D, inputs, outputs)


def swing(controller, set_points=None, model=None):
    """How far the set points and disturbances take T down and up, beyond the noise."""
    moving = analysis(controller, set_points, model).envelope("T", risk=1e-3)
    noise = analysis(controller).envelope("T", risk=1e-3).attack_free[0]
    return np.array([noise - moving.attack_free_below[0], moving.attack_free_above[0] - noise])


def swing_in_control(blocks, ranges):
    """The same from the impulse responses of python-control's own interconnection."""
    loop = control.interconnect(
        [SYS, *blocks], inplist=list(ranges), outlist=["T"], check_unused=False
    )
    response = control.impulse_response(loop, np.arange(300), squeeze=False)
    pulses = np.asarray(response.outputs)[0]
    at_both_ends = pulses[:, :, None] * np.array(list(ranges.values()))[:, None]
    return pytest.approx([at_both_ends.min(axis=2).sum(), at_both_ends.max(axis=2).sum()], rel=1e-4)


PI = system(1, 1, 0.1, 0.8, "T")
ON_ERROR = [system(1, 1, 0.1, 0.8, "e"), gain([[1, -1]], ["w", "T"], "e")]


@pytest.mark.parametrize(("law", "sign"), [(PI, -1), (system(1, 1, -0.1, -0.8, "T"), 1)])
def test_output_feedback_acts_on_the_reading_less_its_set_point(law, sign):
    controller = rs.Controller.output_feedback(law, sign=sign)
    assert swing(controller, {"T": (-1, 3)}) == swing_in_control(ON_ERROR, {"w": (-1, 3)})


def test_the_set_point_of_a_reading_is_absolute():
    model = plant(operating_point={"T": 180, "load": 0, "feed": 0})
    controller = rs.Controller.output_feedback(PI)
    assert swing(controller, {"T": (179, 183)}, model) == swing_in_control(ON_ERROR, {"w": (-1, 3)})
    with pytest.raises(rs.ModelError, match="excludes the operating point, 180"):
        analysis(controller, {"T": (-1, 3)}, model)


def test_integral_action_sums_the_reading_less_its_set_point():
    controller = rs.Controller.state_feedback([[0.5, 0.2, 0.1]], integral_action="T")
    # Without noise the estimate is the state, which the sensors read.
    law = system(1, [[1, 0, -1]], -0.1, [[-0.5, -0.2, 0]], ["T", "P", "w"])
    assert swing(controller, {"T": (-1, 3)}) == swing_in_control([law], {"w": (-1, 3)})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_prefilter_and_feedforward_are_kept(unit):
    A = [[1, 1], [0, 0.7]]
    B = np.array([[-1, 0, 0], [0, 0.3, 0]])
    in_units = system(A, B / [1, unit, 1], [[0.1, 0.8]], [[-0.8, 0, 0.4]], ["T", "w", "feed"])
    controller = rs.Controller(in_units, references="w")
    # The prefilter's output is the set point of the PI.
    law = system(A, B, [[0.1, 0.8]], [[-0.8, 0, 0.4]], ["T", "w", "feed"])
    expected = swing_in_control([law], {"w": (-1, 3), "feed": FEED})
    assert swing(controller, {"w": (-unit, 3 * unit)}, plant(feed=FEED)) == expected


def test_a_stem_gives_its_range_to_each_reference():
    law = gain([[0.5, -0.2, -0.5]], ["xd[0]", "xd[1]", "T"])
    controller = rs.Controller(law, references="xd")
    expected = swing_in_control([law], {"xd[0]": (-1, 3), "xd[1]": (-1, 3)})
    assert swing(controller, {"xd": (-1, 3)}) == expected
    assert swing(controller, {"xd[1]": (-1, 3)}) == swing_in_control([law], {"xd[1]": (-1, 3)})
    with pytest.raises(rs.ModelError, match=r"'xd\[1\]' is named twice"):
        analysis(controller, {"xd": (-1, 3), "xd[1]": (-1, 1)})


def test_set_points_go_by_aliases_and_tags():
    expected = swing(rs.Controller.output_feedback([[0.5, 0]]), {"T": (-1, 3)})
    tagged = rs.Controller(gain([[0.5, -0.5]], ["TIC__SP", "T"]), references="TIC.SP")
    assert swing(tagged, {"TIC.SP": (-1, 3)}) == pytest.approx(expected)

    sensors = pd.DataFrame(C, index=["T", "P"])
    ranges = {"disturbances": {0: (0, 0)}, "measured_disturbances": {2: (0, 0)}}
    model = rs.Plant.from_matrices(F, G, sensors, 1e-4, 1e-3, dt=1, **ranges)
    controller = rs.Controller.output_feedback([[0.5, 0]])
    assert swing(controller, {"T": (-1, 3)}, model) == pytest.approx(expected)
    with pytest.raises(rs.ModelError, match="named twice"):
        analysis(controller, {"T": (-1, 3), "y[0]": (-1, 3)}, model)


def test_an_analysis_with_set_points_pickles():
    original = analysis(rs.Controller.output_feedback(PI), {"T": (-1, 3)})
    copy = pickle.loads(pickle.dumps(original))
    assert copy.envelope("T").above == pytest.approx(original.envelope("T").above)


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.2])
def test_a_filter_that_never_settles_is_named(pole):
    def through_filter(label):
        return system(pole, [[0, 1]], 0.1, [[-0.5, 0]], ["T", label])

    controller = rs.Controller(through_filter("w"), references="w")
    analysis(controller)
    with pytest.raises(rs.ModelError, match="passes the set point 'w' through a filter"):
        analysis(controller, {"w": (-1, 1)})
    with pytest.raises(rs.ModelError, match="passes the meter of 'feed' through a filter"):
        analysis(rs.Controller(through_filter("feed")))


def test_separate_integrators_of_the_set_point_and_the_reading_are_one():
    law = system(np.eye(2), np.eye(2), [[0.1, -0.1]], [[0.8, -0.8]], ["w", "T"])
    expected = swing_in_control(ON_ERROR, {"w": (-1, 3)})
    assert swing(rs.Controller(law, references="w"), {"w": (-1, 3)}) == expected


@pytest.mark.parametrize(
    ("controller", "key", "advice"),
    [
        (None, "T", "pass controller="),
        (rs.Controller.unknown(), "T", "cover any set point"),
        (K, "T", "integral_action="),
        (gain([[-0.5, -0.2]], ["xhat_a", "xhat_b"]), "T", "a bare system"),
        (rs.Controller.state_feedback([[0.5, 0, 0.1]], integral_action=[[1, 0]]), "T", "H x̂"),
        (rs.Controller.state_feedback([[0.5, 0, 0.1]], integral_action="T"), "P", "only 'T'"),
        (rs.Controller.output_feedback(PI), "P", "only 'T'; .* each reading that it reads"),
        (rs.Controller.output_feedback(PI), 0, "only 'T'"),
        (rs.Controller(gain(-0.5, "T")), "T", "references="),
    ],
)
def test_a_set_point_that_the_controller_lacks(controller, key, advice):
    with pytest.raises(rs.ModelError, match=f"has no set point {key!r}.*{advice}"):
        analysis(controller, {key: (-1, 1)})


@pytest.mark.parametrize(
    ("interval", "cause"),
    [
        ((None, 1), "is open"),
        ((-1, np.inf), "is open"),
        ((1, -1), "low"),
        ((1, 2), "excludes the operating point"),
        (1, "low, high"),
    ],
)
def test_a_bad_range_of_a_set_point(interval, cause):
    by_reference = rs.Controller(gain([[0.5, -0.5]], ["w", "T"]), references="w")
    for key, controller in {"T": rs.Controller.output_feedback(PI), "w": by_reference}.items():
        with pytest.raises(rs.ModelError, match=rf"set_points\['{key}'\].*{cause}"):
            analysis(controller, {key: interval})


def test_a_gain_has_rows_for_the_commands_alone():
    model = plant(feed=FEED)
    expected = swing_in_control([gain([[-0.5, -0.2]], ["T", "P"])], {"feed": FEED})
    labelled = pd.DataFrame([[0.2, 0.5]], index=["heat"], columns=["b", "a"])
    for controller in (K, labelled, rs.Controller.output_feedback(K)):
        assert swing(controller, model=model) == expected


@pytest.mark.parametrize(
    "controller",
    [
        np.ones((3, 2)),
        pd.DataFrame(np.ones((3, 2)), index=INPUTS),
        pd.DataFrame(K, index=["load"]),
        rs.Controller.output_feedback(np.ones((3, 2))),
        rs.Controller.output_feedback(gain(0.5, "T", "load")),
        rs.Controller.output_feedback(gain(0.5, "T", "Feed")),
        rs.Controller.output_feedback(gain(np.ones((3, 1)), "T", 3)),
        rs.Controller(gain([[1], [1]], "T", ["heat", "feed"])),
        gain(K, ["xhat_a", "xhat_b"], "load"),
        gain(np.ones((3, 2)), ["xhat_a", "xhat_b"], 3),
    ],
)
def test_a_controller_cannot_drive_a_disturbance(controller):
    with pytest.raises(rs.ModelError, match="cannot drive a disturbance"):
        analysis(controller)


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        (rs.Controller(gain(K, ["T", "load"])), "has no meter"),
        (rs.Controller.output_feedback(gain(K, ["T", "load"])), "has no meter"),
        (rs.Controller.output_feedback(gain(K, ["other", "feed"])), "for feedforward"),
        (rs.Controller.output_feedback(pd.DataFrame(K, columns=["T", "feed"])), "for feedforward"),
        (gain(K, ["other", "feed"]), "for feedforward"),
    ],
)
def test_only_a_labelled_system_reads_a_disturbance_and_only_by_its_meter(controller, cause):
    with pytest.raises(rs.ModelError, match=cause):
        analysis(controller)


def test_default_labels_name_no_meter_and_no_disturbance():
    ranges = {"disturbances": {0: (0, 0)}, "measured_disturbances": {2: FEED}}
    sensors = pd.DataFrame(C, index=["T", "P"])
    model = rs.Plant.from_matrices(F, G, sensors, 1e-4, 1e-3, dt=1, **ranges)
    by_position = rs.Controller.output_feedback(gain(K, 2, 1))
    expected = swing_in_control([gain([[-0.5, -0.2]], ["T", "P"])], {"feed": FEED})
    assert swing(by_position, model=model) == expected
    with pytest.raises(rs.ModelError, match=r"'u\[0\]' is unknown"):
        analysis(rs.Controller(gain(np.ones((1, 3)), 3, 1)), model=model)
    with pytest.raises(rs.ModelError, match=r"may drive only 'u\[1\]'"):
        analysis(gain(K, ["xhat[0]", "xhat[1]"], "u[0]"), model=model)


def test_a_stem_gives_its_values_to_each_reference_in_a_simulation():
    controller = rs.Controller(gain([[0.5, -0.2, -0.5]], ["xd[0]", "xd[1]", "T"]), references="xd")
    detector = analysis(None).detector
    run = rs.simulate(detector, steps=2, controller=controller, set_points={"xd": [1, 2]})
    assert list(run.set_points) == ["xd[0]", "xd[1]"]
    assert np.ravel(run.set_points["xd[1]"]).tolist() == [1, 2]

"""Labels with dots, as a historian's tags have, against the same plant under plain labels."""

import functools
import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.plants import kalman_detector

PLAIN = ("heat", "fan", "inner", "outer")
# The two readings would have one name if a dot became a single underscore.
TAGS = ("TIC101.OP", "FIC.7.OP", "TIC101.PV", "TIC101_PV")
F = np.diag([0.8, 0.6])
G = np.array([[0.4, -0.1], [0.1, 0.3]])
GAIN = np.array([[0.9, 0.2], [0.0, 0.4]])


def log_of(labels):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-2.0, 2.0], (2, 30)), 10, axis=1)
    y = ct.forced_response(ct.ss(F, G, np.eye(2), 0, 1), inputs=u).outputs
    y = y + 0.05 * rng.normal(size=y.shape)
    return pd.DataFrame(np.vstack([u, y]).T + np.array([40, 10, 180, 60]), columns=labels)


@functools.cache
def identified(labels):
    return rs.Plant.identify(
        log_of(labels),
        labels[:2],
        labels[2:],
        order=2,
        dt=1,
        operating_point=dict(zip(labels, [40, 10, 180, 60], strict=True)),
        input_range={labels[0]: (0, 100)},
    )


def reach(plant, controller, **options):
    analysis = rs.HiddenAttackAnalysis(
        kalman_detector(plant), controller=controller, horizon=5, **options
    )
    return analysis.safety({plant.output_labels[0]: (None, 999)}, risk=1e-3).reaches[0]


def results(labels):
    heat, fan, inner, outer = labels
    log = log_of(labels)
    plant = pickle.loads(pickle.dumps(identified(labels).fit_noise(log)))
    assert (*plant.input_labels, *plant.output_labels) == labels
    assert plant.input_range == {heat: (0, 100)}
    assert plant.operating_point[inner] == 180

    detector = kalman_detector(plant)
    gain = pd.DataFrame(GAIN, [heat, fan], [inner, outer]).iloc[::-1, ::-1]
    controller = rs.Controller.output_feedback(gain)
    analysis = rs.HiddenAttackAnalysis(
        detector,
        controller=controller,
        horizon=5,
        attacked_sensors=[inner],
        attacked_actuators={fan: 0.1},
        alarms=rs.LimitAlarm({heat: (10, 70)}),
        true_plant=plant,
    )
    limits = {inner: (None, 181)}
    report = analysis.safety(limits, risk=1e-3)
    assert report.labels == (f"{inner} <= 181",)
    envelope = analysis.envelope(inner, risk=1e-3)
    assert envelope.plot(limits=limits).axes[0, 0].get_ylabel() == inner
    ranges = analysis.design_ranges(limits, risk=1e-3)
    run = rs.simulate(detector, steps=5, seed=0, controller=controller)
    table = pickle.loads(pickle.dumps(run)).to_pandas()
    return np.r_[
        report.reaches,
        envelope.reach,
        ranges[heat],
        table[f"r_{inner}"],
        detector.monitor(log).statistic.ravel(),
    ]


def test_tags_give_the_results_of_plain_labels():
    assert_allclose(results(TAGS), results(PLAIN))


def test_the_systems_of_a_plant_with_tags_interconnect():
    plant = identified(TAGS)
    detector = kalman_detector(plant)
    sys = plant.sys
    assert sys.input_labels == ["TIC101__OP", "FIC__7__OP"]
    assert sys.output_labels == ["TIC101__PV", "TIC101_PV"]
    residuals = ["r_TIC101__PV", "r_TIC101_PV"]
    assert detector.observer.error_sys.output_labels[2:] == residuals
    assert detector.alarm_sys.input_labels == sys.input_labels + sys.output_labels

    joined = ct.interconnect(
        [sys, detector.observer.sys], inputs=sys.input_labels, outputs=residuals, check_unused=False
    )
    assert_allclose(joined.dcgain(), 0, atol=1e-9)


def test_a_controller_is_matched_to_tags_by_label():
    plant = identified(TAGS)
    expected = reach(plant, rs.Controller.output_feedback(GAIN))
    names = {"inputs": plant.sys.output_labels[::-1], "outputs": plant.sys.input_labels[::-1]}
    reversed_law = ct.ss([], [], [], -GAIN[::-1, ::-1], **names)
    assert reach(plant, rs.Controller(reversed_law)) == pytest.approx(expected)
    assert reach(plant, rs.Controller.output_feedback(reversed_law, sign=1)) == pytest.approx(
        expected
    )

    names["outputs"] = ["FIC_7_OP", "TIC101_OP"]
    misspelt = rs.Controller.output_feedback(ct.ss([], [], [], GAIN, **names))
    with pytest.raises(rs.ModelError, match="needs exactly 'TIC101__OP'"):
        reach(plant, misspelt)


def test_anti_windup_and_integral_action_name_tags():
    reaches = []
    for labels in PLAIN, TAGS:
        plant = identified(labels)
        heat = plant.sys.input_labels[0]
        inner = plant.sys.output_labels[0]
        unwinding = ct.ss(0.8, [[0.1, 0.2]], 1, [[-1, 0]], 1, inputs=[inner, heat], outputs=heat)
        summing = rs.Controller.state_feedback([[0, 0, 0.1], [0, 0, 0]], integral_action=labels[2])
        reaches.append([reach(plant, rs.Controller(unwinding)), reach(plant, summing)])
    assert_allclose(*reaches)


def test_a_true_plant_is_matched_to_tags_by_label():
    plant = identified(TAGS)
    controller = rs.Controller.output_feedback(GAIN)
    sys = ct.ss(
        plant.F,
        plant.G[:, ::-1],
        plant.C[::-1],
        0,
        1,
        inputs=plant.sys.input_labels[::-1],
        outputs=plant.sys.output_labels[::-1],
        states=plant.state_labels,
    )
    true = rs.Plant(
        sys,
        plant.process_noise,
        pd.DataFrame(plant.sensor_noise, TAGS[2:], TAGS[2:]),
        cross_covariance=plant.cross_covariance[:, ::-1],
        operating_point=plant.operating_point,
        input_range=plant.input_range,
    )
    # A plant that is built by hand has no output noise, so it is compared with one in order.
    in_order = rs.Plant(
        plant.sys,
        plant.process_noise,
        plant.sensor_noise,
        cross_covariance=plant.cross_covariance,
        operating_point=plant.operating_point,
    )
    expected = reach(plant, controller, true_plant=in_order)
    assert reach(plant, controller, true_plant=true) == pytest.approx(expected)

    options = {"steps": 5, "seed": 0, "controller": controller, "from_rest": True}
    detector = kalman_detector(plant)
    on_system = rs.simulate(detector, true_plant=sys, **options)
    assert_allclose(on_system.outputs, rs.simulate(detector, **options).outputs, atol=1e-12)


def test_a_response_of_python_control_is_a_log_of_tags():
    log = log_of(TAGS)
    values = log.to_numpy().T
    response = ct.TimeResponseData(
        np.arange(300.0),
        values[:1:-1],
        inputs=values[1::-1],
        output_labels=["TIC101_PV", "TIC101__PV"],
        input_labels=["FIC__7__OP", "TIC101__OP"],
    )
    observer = rs.LuenbergerObserver.kalman(identified(TAGS))
    assert_allclose(observer.residuals(response), observer.residuals(log))
    alarm = rs.LimitAlarm({"TIC101.PV": (None, 181)})
    assert_allclose(alarm.monitor(response).statistic.ravel(), log["TIC101.PV"] - 181)


@pytest.mark.parametrize("labels", [PLAIN, TAGS])
def test_the_labels_of_tables_wire_a_controller(labels):
    states = ["oven.a", "oven.b"]
    plant = rs.Plant.from_matrices(
        pd.DataFrame(F, states, states),
        pd.DataFrame(G, states, labels[:2]),
        pd.DataFrame(np.eye(2), labels[2:], states),
        0.01,
        0.01,
        operating_point=dict(zip(labels, [40, 10, 180, 60], strict=True)),
    )
    expected = reach(plant, rs.Controller.output_feedback([[0.9, 0], [0, 0]]))
    names = [label.replace(".", "__") for label in labels]
    law = ct.ss([], [], [], -0.9, inputs=names[2], outputs=names[0])
    assert reach(plant, rs.Controller(law)) == pytest.approx(expected)
    assert reach(plant, rs.Controller.output_feedback(law, sign=1)) == pytest.approx(expected)

    K = [[0, 0, 0.1], [0, 0, 0]]
    by_table = rs.Controller.state_feedback(K, integral_action=labels[2])
    by_default = rs.Controller.state_feedback(K, integral_action="y[0]")
    assert reach(plant, by_table) == reach(plant, by_default)


def test_two_tags_with_one_name_in_python_control_are_refused():
    labels = ("heat", "a.b", "a__b", "outer")
    with pytest.raises(rs.ModelError, match=r"'a\.b' and 'a__b'.*rename"):
        identified(labels)

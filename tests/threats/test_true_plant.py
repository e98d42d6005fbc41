import re

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.real_loops import (
    PI,
    RISK,
    lagging_oven,
    oven,
    oven_analysis,
)

TRUE = {
    "gain": (oven(G=0.072), [4.336811, 6.567232, 6.813449]),
    "pole": (oven(0.96, 0.08), [4.217271, 5.654034, 5.708391]),
    "lag": (lagging_oven(), [3.612852, 5.604940, 5.823613]),
}


@pytest.mark.parametrize("name", TRUE)
def test_the_ovens_reach_on_a_true_plant(name):
    true, expected = TRUE[name]
    for horizon, value in zip((30, 100, None), expected, strict=True):
        report = oven_analysis(horizon=horizon, true_plant=true).safety(
            {"y[0]": (None, 1)}, risk=RISK
        )
        assert report.reaches[0] == pytest.approx(value, rel=1e-6)
        run = report.attacks[0].response
        assert run.outputs[0, 0, -1] == pytest.approx(value, rel=3e-4)
        assert not run.alarms.any()


def test_several_give_the_worst_and_say_which():
    analysis = oven_analysis(horizon=100, true_plant=[x for x, _ in TRUE.values()][::-1])
    report = analysis.safety({"y[0]": (-6, 7)}, risk=RISK)
    assert_allclose(report.reaches, [-6.567232, 6.567232], rtol=1e-6)
    assert (report.true_plants, report.verdicts) == ((2, 2), ("shown unsafe", "safe"))
    assert report.to_pandas()["true_plant"].tolist() == [2, 2]
    assert_allclose(
        analysis.envelope("y[0]", risk=RISK).reach[[30, 100]], [4.336811, 6.567232], rtol=1e-3
    )
    assert analysis.worst_case("y[0]", of="state", risk=RISK).reach == pytest.approx(
        6.567232, rel=1e-5
    )
    assert analysis.impact_curve("y[0]", [1e-3], risk=RISK).reaches[0] == report.reaches[1]
    assert analysis.choose_sensors({"y[0]": (None, 6)}, risk=RISK).sensors == ("y[0]",)
    with pytest.raises(rs.ModelError, match="one true plant"):
        analysis.ellipsoid(of="state")


def test_a_redesign_reports_on_the_real_loop():
    analysis = oven_analysis((-3, 3), horizon=60, true_plant=oven(G=0.072))
    limits = {"y[0]": (None, 4)}
    design = analysis.redesign_gain(1.3 * analysis.observer.hinf_norm, limits=limits, risk=RISK)
    fresh = rs.HiddenAttackAnalysis(
        design.analysis.detector, controller=PI, horizon=60, true_plant=oven(G=0.072)
    )
    assert (
        design.report.reaches
        == fresh.safety(limits, risk=RISK).reaches
        < design.previous_report.reaches
    )
    assert design.previous_report.reaches == analysis.safety(limits, risk=RISK).reaches
    with pytest.warns(UserWarning, match="for the model, and leave out true_plant"):
        analysis.redesign_gain(1.3 * analysis.observer.hinf_norm)


@given(st.integers(0, 10**6))
@settings(max_examples=6)
def test_the_model_in_any_order_is_no_other_plant(seed):
    model = plants.coupled_plant(seed, 3, 2)
    x, y, u = (np.random.default_rng(seed).permutation(n) for n in (3, 2, 2))
    labels = {
        name: [getattr(model, f"{name[:-1]}_labels")[i] for i in order]
        for name, order in (("states", x), ("outputs", y), ("inputs", u))
    }
    sys = ct.ss(
        model.F[x][:, x], model.G[x][:, u], model.C[y][:, x], model.D[y][:, u], 0.5, **labels
    )
    noise = model.process_noise[x][:, x], model.sensor_noise[y][:, y]
    true = rs.Plant(sys, *noise, cross_covariance=model.cross_covariance[x][:, y])
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), 0.01)
    options = {
        "controller": plants.lqr_gain(model),
        "horizon": 15,
        "attacked_sensors": [1],
        "attacked_actuators": {0: 0.3},
    }
    for of in "state", "error":
        first, second = (
            rs.HiddenAttackAnalysis(detector, true_plant=x, **options).safety(
                {"y[1]": (None, 0)}, risk=1e-3, of=of
            )
            for x in (None, true)
        )
        assert second.reaches == pytest.approx(first.reaches, rel=5e-3)
        assert second.attained == pytest.approx(first.reaches, rel=1e-2)


def test_an_error_without_a_meaning_is_refused():
    analysis = oven_analysis(true_plant=lagging_oven())
    run = rs.simulate(analysis.detector, steps=5, true_plant=lagging_oven())
    for call in analysis.ellipsoid, lambda: run.errors, lambda: run.rms_errors:
        with pytest.raises(rs.ModelError, match="no meaning"):
            call()
    assert run.plot().axes[0, 0].get_ylabel() == "state"
    assert run.to_pandas().shape == (5, 8)


@pytest.mark.parametrize("kind", ["chi_squared", "mewma"])
def test_a_plant_on_which_the_detector_cannot_run_is_named(kind):
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(oven()))
    noisy = rs.Plant.from_matrices(0.97, 0.06, 1, 0.05, 0.04, dt=2)
    measured = rs.simulate(
        detector, steps=2000, trials=50, seed=0, true_plant=noisy, controller=PI
    ).alarm_rate
    with pytest.warns(UserWarning, match=r"would alarm on true_plant\[1\] at a rate") as caught:
        rs.HiddenAttackAnalysis(detector, controller=PI, true_plant=[oven(G=0.07), noisy])
    assert float(re.search(r"about ([\d.]+),", str(caught[0].message))[1]) == pytest.approx(
        measured, rel=0.15
    )


@pytest.mark.parametrize(
    ("true", "message"),
    [
        (oven(G=-0.06), "not stabilised"),
        ([oven(), oven(G=2)], r"true_plant\[1\] is not stabilised"),
        (rs.Plant.from_matrices(0.97, 0.06, 1, 1, 1, dt=1), "dt=1"),
        (rs.Plant(ct.ss(0.97, 0.06, 1, 0, 2, inputs="heat"), 1, 1), "input labels.*'heat'"),
        (oven(input_range={0: (-1, 1)}), "input_range"),
        (oven(operating_point={"u[0]": 3}), "operating point 3"),
        (oven().sys, "instance of Plant"),
        ([], "empty"),
    ],
)
def test_errors_name_their_cause(true, message):
    with pytest.raises(rs.ModelError, match=message):
        oven_analysis(true_plant=true)


WALL_F = np.array([[0.97, 0], [0.1, 0.9]])


def walled_oven(states=("x[0]", "wall"), gain=0.06, **options):
    """Return the oven with a wall that follows its temperature."""
    sys = ct.ss(WALL_F, [[gain], [0]], [1, 0], 0, 2, states=list(states))
    return rs.Plant(sys, [0.002, 0], 0.04, **options)


def wall_at(level, gain=0.06):
    return walled_oven(gain=gain, operating_point={"wall": level})


def test_a_true_plant_gives_the_operating_value_of_its_own_state():
    def report(true, high):
        analysis = oven_analysis(horizon=40, true_plant=true)
        return analysis.safety({"wall": (None, high), "x[0]": (None, 9)}, risk=RISK)

    deviations = report(walled_oven(), 3)
    absolute = report(wall_at(150), 153)
    assert_allclose(absolute.reaches, deviations.reaches + np.array([150, 0]))
    assert absolute.verdicts == ("shown unsafe", "safe")

    endless = oven_analysis(true_plant=wall_at(150))
    assert endless.safety({"wall": (None, 153)}, risk=RISK).reaches == pytest.approx(155.72, 1e-4)


def test_a_missing_operating_value_of_a_true_plant_is_never_zero():
    limits = {"wall": (None, 153)}
    with pytest.raises(rs.ModelError, match=r"true_plant\[1\] has no value for the state 'wall'"):
        oven_analysis(true_plant=[wall_at(150), walled_oven()]).safety(limits)

    unnamed = walled_oven(["x[0]", "x[1]"], operating_point={"x[1]": 150})
    with pytest.raises(rs.ModelError, match=r"true_plant has no value for the state 'x\[0\]'"):
        oven_analysis(true_plant=unnamed).safety({"x[0]": (None, 153)})

    detector = plants.kalman_detector(oven(operating_point={"x[0]": 180}))
    analysis = rs.HiddenAttackAnalysis(detector, controller=PI, horizon=5, true_plant=walled_oven())
    assert 180 < analysis.safety({"x[0]": (None, 190)}, risk=RISK).reaches < 190
    with pytest.raises(rs.ModelError, match="true_plant has no value for the state 'wall'"):
        analysis.safety(limits)


def test_a_true_sensor_with_another_gain_may_keep_the_label_of_its_state():
    def reach(output):
        def build(C, **options):
            sys = ct.ss(0.97, 0.06, C, 0, 2, states="T", outputs=output)
            return rs.Plant(sys, 0.002, 0.04, **options)

        model = build(1, operating_point={"T": 180, output: 180, "u[0]": 40})
        analysis = rs.HiddenAttackAnalysis(
            plants.kalman_detector(model), controller=PI, horizon=5, true_plant=build(1.1)
        )
        return analysis.safety(([[1]], [190]), risk=RISK).reaches, analysis

    shared_reach, analysis = reach("T")
    assert shared_reach == reach("gauge")[0]
    with pytest.raises(rs.ModelError, match="'T' is ambiguous"):
        analysis.safety({"T": (None, 190)})


def from_tables(F, G, C, order, **options):
    """Return the plant of some labelled tables, with every axis forwards or backwards."""
    F, G, C = (table.iloc[::order, ::order] for table in (F, G, C))
    return rs.Plant.from_matrices(F, G, C, 0.002, 0.04, dt=2, **options)


def test_a_true_plant_is_matched_by_the_labels_of_its_tables():
    states = ["oven", "wall"]
    tables = (
        pd.DataFrame(WALL_F, states, states),
        pd.DataFrame([[0.06, 0], [0.01, 0.02]], states, ["heat", "fan"]),
        pd.DataFrame([[1, 0], [0, 2]], ["inner", "outer"], states),
    )
    options = {"operating_point": {"wall": 150, "heat": 40}, "input_range": {"heat": (0, 100)}}
    detector = plants.kalman_detector(from_tables(*tables, 1, **options))
    reaches = []
    for true in None, from_tables(*tables, -1, **options):
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=np.diag([2, 0.1]), horizon=5, true_plant=true
        )
        reaches.append(analysis.safety({"wall": (None, 160)}, risk=RISK).reaches)
    assert_allclose(*reaches, rtol=1e-6)


def test_the_own_states_of_several_plants_are_matched_by_their_tables():
    states = ["oven", "wall"]
    tables = (
        pd.DataFrame(WALL_F, states, states),
        pd.DataFrame([0.06, 0], states),
        pd.DataFrame([[1, 0]], columns=states),
    )
    forwards, backwards = (
        from_tables(*tables, order, operating_point={"oven": 180, "wall": 150}) for order in (1, -1)
    )
    reaches = []
    for true in forwards, [forwards, backwards]:
        analysis = oven_analysis(horizon=5, true_plant=true)
        reaches.append(analysis.safety({"wall": (None, 160)}, risk=RISK).reaches)
    assert_allclose(*reaches)


def test_each_true_plant_has_its_own_operating_value_in_a_report():
    lively = wall_at(150, gain=0.072)
    hot = wall_at(152, gain=0.05)
    limits = ([[0, 1], [0, -1]], [155, -140])
    alone = [
        oven_analysis(horizon=40, true_plant=true).safety(limits, risk=RISK)
        for true in (lively, hot)
    ]
    both = oven_analysis(horizon=40, true_plant=[lively, hot]).safety(limits, risk=RISK)
    assert both.verdicts == ("shown unsafe", "safe")
    for name in "reaches", "attained", "attack_free":
        assert_allclose(getattr(both, name), np.max([getattr(r, name) for r in alone], axis=0))


def test_the_plot_of_an_envelope_holds_the_signal_on_every_true_plant():
    def edges(true):
        envelope = oven_analysis(horizon=40, true_plant=true).envelope("wall", risk=RISK)
        upper, lower = envelope.plot().lines[0, 0]
        return upper.get_ydata(), -lower.get_ydata()

    lively = wall_at(150, gain=0.072)
    hot = wall_at(152, gain=0.05)
    assert_allclose(edges([lively, hot]), np.maximum(edges(lively), edges(hot)))

"""An alarm means the same in the analysis, in `simulate`, in `monitor` and in `alarm_sys`."""

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from tests.reference import plants
from tests.reference.labelled_loops import drawn_loop
from tests.reference.real_loops import PI, RISK, on_a_copy, oven, oven_analysis

SEEDS = st.integers(0, 10**6)


def detector_of(kind, observer):
    """Return a detector that alarms now and then, and needs no tuning."""
    if kind == "cusum":
        return rs.CusumDetector(observer, threshold=4, bias=4)
    if kind == "sensor_cusum":
        return rs.SensorCusumDetector(observer, threshold=2, bias=1)
    if kind == "windowed":
        return rs.WindowedChiSquaredDetector(observer, threshold=16, window=3)
    if kind == "mewma":
        return rs.MewmaDetector(observer, threshold=7, smoothing=0.3)
    return rs.ChiSquaredDetector(observer, threshold=7)


def signals_of(run, loop):
    """Return a run's commands before they are clipped, and its readings, as deviations."""
    commands = -loop.K @ (run.states - run.errors)[:, 0]
    readings = (run.outputs + run.sensor_noise + run.attacks)[:, 0]
    return np.vstack([commands, readings])


def log_of(plant, deviations):
    labels = plant.input_labels + plant.output_labels
    point = plant.operating_point
    return {label: point[label] + row for label, row in zip(labels, deviations, strict=True)}


def stepped(system, inputs):
    """Return the outputs and the states of a system from rest, each as (signal, time)."""
    state = np.zeros(system.nstates)
    outputs = []
    states = []
    for sample in np.transpose(inputs):
        outputs.append(system.output(0, state, sample))
        if system.nstates:
            state = system.dynamics(0, state, sample)
        states.append(state)
    return np.transpose(outputs), np.transpose(states)


def alarms_by_each_route(alarm, run, loop):
    """Return a limit alarm's response to a run, after checking it against the other two routes."""
    plant = loop.plant()
    deviations = signals_of(run, loop)
    log = log_of(plant, deviations)
    inputs = deviations
    if alarm.observer is None:
        # Such an alarm has no plant, and so is given the command as it was clipped.
        log["valve0"] = log["valve0"].clip(*plant.input_range["valve0"])
        inputs = [log[label] for label in alarm.limits]
    (statistic, is_on), _ = stepped(alarm.alarm_sys, inputs)
    response = alarm.monitor(log)
    assert_array_equal(response.alarms, run.limit_alarms[0, 0])
    assert_array_equal(response.alarms, is_on)
    (label,) = alarm.limits
    assert_allclose(response.statistic, statistic, atol=1e-9 * loop.sizes[label])
    return response


WATCHED = ["reading", "command", "state", "output", "direct term"]


def alarm_on(watched, loop, observer):
    """Return an alarm on one signal of a kind, at levels that the loop often passes."""
    plant = observer.plant
    if watched in ("reading", "command"):
        label = "gauge0" if watched == "reading" else "valve0"
        return rs.LimitAlarm({label: loop.levels(label, 0.7)})
    label = {"state": "s0", "output": "gauge0", "direct term": "gauge2"}[watched]
    gain = observer.gain * [0.5, 0, 0]
    assume(abs(np.linalg.eigvals(plant.F - gain @ plant.C)).max() < 0.99)
    return rs.LimitAlarm({label: loop.levels(label, 0.3)}, rs.LuenbergerObserver(plant, gain))


def snug_around(log, alarm, loop):
    """Return an alarm on the same signal, with levels just beyond its extremes in a log."""
    ((label, (low, high)),) = alarm.limits.items()
    level = loop.options["operating_point"][label]
    slack = 1e-3 * loop.sizes[label]
    clipped = log | {"valve0": log["valve0"].clip(*loop.options["input_range"]["valve0"])}
    above = rs.LimitAlarm({label: (None, high)}, alarm.observer).monitor(clipped).statistic.max()
    below = rs.LimitAlarm({label: (low, None)}, alarm.observer).monitor(clipped).statistic.max()
    levels = min(low - below, level) - slack, max(high + above, level) + slack
    return rs.LimitAlarm({label: levels}, alarm.observer)


@pytest.mark.filterwarnings("ignore:without any attack, the command")
@pytest.mark.parametrize("watched", WATCHED)
@given(SEEDS)
@settings(max_examples=3)
def test_a_limit_alarm_is_the_same_by_every_route(watched, seed):
    loop = drawn_loop(seed, direct=True, ranges=True)
    observer = rs.LuenbergerObserver.kalman(loop.plant())
    detector = rs.ChiSquaredDetector(observer, 1e-4)
    alarm = alarm_on(watched, loop, observer)

    options = {"controller": loop.K, "alarms": alarm}
    run = rs.simulate(detector, steps=200, seed=seed, from_rest=True, **options)
    clipped_off = abs(signals_of(run, loop)[0] - run.inputs[0, 0])
    assume(clipped_off.max() > 0.01 * loop.sizes["valve0"])
    assume(0 < alarms_by_each_route(alarm, run, loop).alarms.sum() < 200)

    def analysis_with(alarms):
        return rs.HiddenAttackAnalysis(
            detector, controller=loop.K, noise_set="none", horizon=8, alarms=alarms
        )

    # The attack that the analysis finds under the alarm does not raise it.
    careful = analysis_with(alarm).worst_case("s0", of="state")
    assert not alarms_by_each_route(alarm, careful.response, loop).alarms.any()

    # The analysis allows an attack that only just keeps an alarm silent.
    bold = analysis_with(()).worst_case("s0", of="state")
    snug = snug_around(log_of(observer.plant, signals_of(bold.response, loop)), alarm, loop)
    replay = rs.simulate(detector, bold, steps=bold.steps + 1, alarms=snug)
    assert not alarms_by_each_route(snug, replay, loop).alarms.any()
    assert analysis_with(snug).envelope("s0").above[bold.steps] >= bold.reach


@pytest.mark.parametrize("kind", plants.BUILT_IN)
@given(SEEDS)
@settings(max_examples=3)
def test_a_detector_is_the_same_by_every_route(kind, seed):
    loop = drawn_loop(seed, direct=True, ranges=True)
    plant = loop.plant()
    detector = detector_of(kind, rs.LuenbergerObserver.kalman(plant))
    run = rs.simulate(detector, steps=300, seed=seed, controller=loop.K, from_rest=True)
    deviations = signals_of(run, loop)
    (statistic, is_on), _ = stepped(detector.alarm_sys, deviations)
    assume(0 < is_on.sum() < 300)
    assert_array_equal(is_on, run.alarms[0])
    assert_allclose(statistic, run.statistic[0], atol=1e-8)
    # A log may start anywhere, so `monitor` forgives its first rows.
    response = detector.monitor(log_of(plant, deviations))
    assert_array_equal(response.alarms[150:], run.alarms[0, 150:])

    analysis = rs.HiddenAttackAnalysis(detector, controller=loop.K, noise_set="none", horizon=8)
    attack = analysis.worst_case("s0", p=0.5)
    (statistic, is_on), _ = stepped(detector.alarm_sys, signals_of(attack.response, loop))
    assert not is_on.any()
    assert statistic.max() == pytest.approx(detector.threshold, rel=0.01)


def test_an_alarm_on_a_direct_term_is_one_on_the_input():
    sys = ct.ss(0.97, 0.06, [[1], [0]], [[0], [0.05]], 2, inputs="heat", outputs=["T", "power"])
    point = {"heat": 40, "T": 180, "power": 2}
    plant = rs.Plant(sys, 0.002, [0.04, 0.01], operating_point=point, input_range={0: (38, 100)})
    pi = rs.Controller.output_feedback(ct.tf([[[2.1, -2], [0]]], [[[1, -1], [1]]], 2))
    on_power = rs.LimitAlarm({"power": (None, 2.5)}, rs.LuenbergerObserver(plant, [0, 0]))
    for alarm in on_power, rs.LimitAlarm({"heat": (None, 50)}):
        analysis = rs.HiddenAttackAnalysis(
            plants.kalman_detector(plant, 1e-3), controller=pi, horizon=40, alarms=alarm
        )
        report = analysis.safety({"T": (None, 184)}, risk=RISK)
        assert report.reaches[0] == pytest.approx(184.84, abs=0.005)
        assert report.verdict == "shown unsafe"


def test_the_error_of_a_direct_term_is_what_the_actuator_adds():
    sys = ct.ss(0.97, 0.06, [[1], [0]], [[0], [0.05]], 2, outputs=["T", "power"])
    detector = plants.kalman_detector(rs.Plant(sys, 0.002, [0.04, 0.01]), 1e-3)
    for added in 0, 2:
        analysis = rs.HiddenAttackAnalysis(detector, attacked_actuators={0: added})
        report = analysis.safety({"power": (None, 1)}, of="error", risk=RISK)
        assert report.reaches[0] == pytest.approx(0.05 * added)


@pytest.mark.parametrize(("model_range", "copy_range"), [((-40, 2), None), (None, (-40, 2))])
def test_an_observer_with_other_ranges_is_refused(model_range, copy_range):
    alarm = on_a_copy(-5, 5, input_range=copy_range and {0: copy_range})
    with pytest.raises(rs.ModelError, match="another plant.*input_range"):
        oven_analysis(model_range, alarms=alarm)
    with pytest.raises(rs.ModelError, match="another plant.*input_range"):
        rs.simulate(oven_analysis(model_range).detector, steps=5, controller=PI, alarms=alarm)


def test_a_command_that_is_clipped_at_a_level_is_no_alarm():
    sys = ct.ss(0.5, 1, [[1], [0]], [[0], [0.1]], 1, inputs="heat", outputs=["T", "power"])
    plant = rs.Plant(sys, 1, 1, input_range={"heat": (-3, 3)})
    alarm = rs.LimitAlarm({"power": (-0.3, 0.3)}, rs.LuenbergerObserver(plant, [0, 0]))
    assert not alarm.monitor({"heat": [0, 9, -9, 3]}).alarms.any()
    assert alarm.alarm_sys.output(0, [0], [9, 0, 0])[1] == 0


def test_a_historians_tag_has_a_system():
    system = rs.LimitAlarm({"TIC101.PV": (170, 185), "TIC101.OP": (None, 90)}).alarm_sys
    assert system.input_labels == ["TIC101__PV", "TIC101__OP"]
    response = ct.input_output_response(system, [0, 1], [[180, 186], [40, 40]])
    assert_allclose(response.outputs, [[-5, 1], [0, 1]])


def watchers():
    observer = rs.LuenbergerObserver.kalman(oven())
    yield from (plants.new_detector(kind, observer, 0.02) for kind in ("chi_squared", "windowed"))
    yield from (detector_of(kind, observer) for kind in ("cusum", "sensor_cusum", "mewma"))
    yield on_a_copy(-1, 1)
    yield rs.LimitAlarm({"y[0]": (-1, 1)}, observer)
    yield rs.LimitAlarm({"u[0]": (-9, None), "y[0]": (None, 1)})


@pytest.mark.parametrize("lost", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize("signal", [0, 1])
def test_a_lost_value_alarms_once_and_does_no_lasting_harm(lost, signal):
    inputs = np.zeros((2, 40))
    inputs[:, 20:] = [[5], [3]]
    spoiled = inputs.copy()
    spoiled[signal, 5] = lost
    for watcher in watchers():
        (_, expected), _ = stepped(watcher.alarm_sys, inputs)
        outputs, states = stepped(watcher.alarm_sys, spoiled)
        assert expected.any()
        expected[5] = 1
        assert_array_equal(outputs[1], expected)
        assert np.isfinite(outputs).all()
        assert np.isfinite(states).all()


def test_a_lost_reading_corrects_nothing():
    system = rs.LimitAlarm({"y[0]": (-9, 9)}, rs.LuenbergerObserver(oven(), 0.5)).alarm_sys
    assert system.dynamics(0, [2.0], [1.0, np.nan]) == pytest.approx(0.97 * 2 + 0.06)

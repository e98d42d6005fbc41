"""Logs and deployed systems read the commands and the meters, and no unmeasured disturbance."""

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs

OVEN = control.ss(0.97, [[0.03, 0.06, 0.02]], 1, 0, 2, inputs=["room", "heat", "feed"], outputs="T")
POINT = {"room": 20, "heat": 40, "feed": 5, "T": 180}
RANGES = {"disturbances": {"room": (17, 23)}, "measured_disturbances": {"feed": (4, 6)}}


def oven(sensor_noise=0.04, **ranges):
    return rs.Plant(OVEN, 0.002, sensor_noise, operating_point=POINT, **(ranges or RANGES))


def oven_log(room, count=3000):
    """A log without the room, whose deviation is a number or is held for 200 samples each."""
    rng = np.random.default_rng(1)
    heat = np.repeat(rng.choice([-3, 3], count // 50), 50)
    feed = np.repeat(rng.choice([-1, 1], count // 20), 20)
    load = np.resize(np.repeat(room, 200), count) + np.sqrt(0.002) / 0.03 * rng.normal(size=count)
    response = control.forced_response(OVEN, U=[load, heat, feed], X0=np.ravel(room)[0])
    readings = np.asarray(response.outputs)[0] + 0.2 * rng.normal(size=count)
    return pd.DataFrame({"heat": 40.0 + heat, "feed": 5.0 + feed, "T": 180 + readings})


def outputs_of(system, columns):
    inputs = [np.asarray(columns[label]) for label in system.input_labels]
    times = system.dt * np.arange(len(inputs[0]))
    return np.asarray(control.input_output_response(system, times, inputs, squeeze=False).outputs)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_logs_and_systems_follow_the_observers_equations(seed):
    rng = np.random.default_rng(seed)
    labels = [str(label) for label in rng.permutation(["load", "heat", "feed"])]
    units = dict(zip(labels, 10.0 ** rng.integers(-5, 6, 3), strict=True))
    G, D = rng.normal(size=(2, 2, 3)) / list(units.values())
    sys = control.ss([[0.7, 0.2], [0, 0.5]], G, np.eye(2), D, 1, inputs=labels, outputs=["T", "P"])
    levels = {label: 7 * unit for label, unit in units.items()} | {"T": 180, "P": 3}
    plant = rs.Plant(
        sys,
        1,
        1,
        operating_point=levels,
        input_range={"heat": (6.99 * units["heat"], 7.02 * units["heat"])},
        disturbances={"load": (6.9 * units["load"], 7.2 * units["load"])},
        measured_disturbances={"feed": (6 * units["feed"], 9 * units["feed"])},
    )
    observer = rs.LuenbergerObserver.kalman(plant)
    detector = rs.ChiSquaredDetector(observer, threshold=4)
    alarm = rs.LimitAlarm({"T": (179, 181)}, observer)

    # The observer's equations, written out, on a log that also has the load.
    deviations = {
        "load": units["load"] * rng.uniform(-0.1, 0.2, 30),
        "heat": units["heat"] * rng.uniform(-0.03, 0.03, 30),
        "feed": units["feed"] * rng.choice([-1, 2], 30),
    }
    got = deviations | {"heat": deviations["heat"].clip(*units["heat"] * np.array([-0.01, 0.02]))}
    readings = np.asarray(control.forced_response(sys, U=[got[label] for label in labels]).outputs)
    known = np.array([got[label] * (label != "load") for label in labels])
    estimate = np.zeros(2)
    residuals = np.zeros((2, 30))
    for k in range(30):
        residuals[:, k] = readings[:, k] - estimate - D @ known[:, k]
        estimate = sys.A @ estimate + G @ known[:, k] + observer.gain @ residuals[:, k]
    statistic = np.sum(residuals * np.linalg.solve(observer.residual_covariance, residuals), axis=0)
    excess = abs(readings[0] - residuals[0]) - 1

    deviations |= {"T": readings[0], "P": readings[1]}
    with_load = {label: levels[label] + values for label, values in deviations.items()}
    for log in (with_load, pd.DataFrame(with_load).drop(columns="load")):
        assert observer.residuals(log) == pytest.approx(residuals, abs=1e-8)
        assert detector.monitor(log).statistic == pytest.approx(statistic, abs=1e-8)
        assert alarm.monitor(log).statistic == pytest.approx(excess, abs=1e-8)
    del deviations["load"]
    assert outputs_of(detector.alarm_sys, deviations)[0] == pytest.approx(statistic, abs=1e-8)
    assert outputs_of(alarm.alarm_sys, deviations)[0] == pytest.approx(excess, abs=1e-8)
    clipped = deviations | {"heat": got["heat"]}
    assert outputs_of(observer.sys, clipped)[2:] == pytest.approx(residuals, abs=1e-8)

    # The load reaches the error's system as noise does.
    column = labels.index("load")
    as_noise = np.outer(np.r_[D[:, column], G[:, column], 0, 0], got["load"])
    errors = np.asarray(control.forced_response(observer.error_sys, U=as_noise).outputs)
    assert errors[2:] == pytest.approx(residuals, abs=1e-8)


@pytest.mark.parametrize(("shown", "rings"), [(1, False), (1.01, True), (-1e9, True)])
def test_a_meter_outside_its_range_rings_and_does_no_lasting_harm(shown, rings):
    observer = rs.LuenbergerObserver.kalman(oven())
    columns = {"heat": np.zeros(4), "feed": [0, shown, 0, 0], "T": np.zeros(4)}
    for alarm in (
        rs.ChiSquaredDetector(observer, 1e-3),
        rs.LimitAlarm({"T": (179, 181)}, observer),
    ):
        assert outputs_of(alarm.alarm_sys, columns)[1].tolist() == [0, rings, 0, 0]


def test_a_lost_meter_rings_and_is_predicted_through():
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(oven()), 1e-3)
    lost = [0, np.nan, np.nan]
    assert detector.alarm_sys.output(0, [1.0], lost)[1] == 1
    assert detector.alarm_sys.dynamics(0, [1.0], lost) == pytest.approx([0.97])


def test_a_log_names_the_rows_in_which_a_meter_leaves_its_range():
    log = oven_log(0, 200)
    log.loc[70:72, "feed"] = 6.5
    observer = rs.LuenbergerObserver.kalman(oven())
    with pytest.warns(UserWarning, match="'feed' is outside its range of 4 to 6 in 3 .*: 70 to 72"):
        observer.residuals(log)
    with pytest.raises(rs.ModelError, match="no column 'feed'"):
        observer.residuals(log.drop(columns="feed"))


def test_an_alarm_that_ignores_a_meter_needs_no_column_for_it():
    log = oven_log(0, 200)
    blind = oven(disturbances={"room": (17, 23), "feed": (4, 6)})
    alarm = rs.LimitAlarm({"T": (None, 181)}, rs.LuenbergerObserver(blind, 0))
    copy = control.forced_response(OVEN[0, 1], U=log["heat"].to_numpy() - 40).outputs
    assert alarm.monitor(log[["heat"]]).statistic == pytest.approx(np.asarray(copy) - 1)
    assert alarm.alarm_sys.input_labels == ["heat", "T"]


def test_a_plant_whose_inputs_are_all_unmeasured_needs_only_its_readings():
    plant = oven(disturbances={"room": (17, 23), "heat": (37, 43), "feed": (4, 6)})
    log = oven_log(0, 200)[["T"]]
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    assert not detector.monitor(log).alarms.any()
    assert detector.alarm_sys.input_labels == ["T"]
    copy = rs.LimitAlarm({"T": (None, 181)}, rs.LuenbergerObserver(plant, 0))
    assert copy.monitor(log).statistic == pytest.approx(np.full(200, -1))


def test_calibration_takes_the_load_as_the_log_has_it():
    log = oven_log([3, -3])
    observer = rs.LuenbergerObserver.kalman(oven())
    for alarm in (rs.ChiSquaredDetector(observer, 0.1), rs.LimitAlarm({"T": (179, 181)}, observer)):
        calibrated = alarm.calibrate(log, 0.02)
        assert calibrated.monitor(log).alarms.mean() == pytest.approx(0.02, abs=0.002)
        assert calibrated.observer.plant.disturbances == RANGES["disturbances"]


@pytest.mark.parametrize(
    ("room", "difference"), [(3, "an offset"), ([3, -3], "more noise than the model")]
)
def test_a_diagnosis_allows_for_the_range_and_no_more(room, difference):
    log = oven_log(room)
    (advice,) = rs.LuenbergerObserver.kalman(oven()).diagnose(log).advice
    assert advice.startswith(difference)
    assert advice.endswith("the range of 'room' allows for that")
    narrow = oven(**RANGES | {"disturbances": {"room": (19.5, 20.5)}})
    with pytest.warns(UserWarning, match="far beyond the model.*what 'room' can cause"):
        (advice,) = rs.LuenbergerObserver.kalman(narrow).diagnose(log).advice
    assert advice.startswith(difference)
    assert "check the range of 'room'" in advice


@pytest.mark.parametrize("is_absolute", [True, False])
def test_readings_are_far_only_beyond_what_the_range_explains(is_absolute):
    log = oven_log(30, 1000) - (0 if is_absolute else pd.Series(POINT).drop("room"))

    def observer(low, high):
        if is_absolute:
            return rs.LuenbergerObserver.kalman(oven(disturbances={"room": (20 + low, 20 + high)}))
        plant = rs.Plant(OVEN, 0.002, 0.04, disturbances={"room": (low, high)})
        return rs.LuenbergerObserver.kalman(plant)

    observer(-1, 30).residuals(log)
    with pytest.warns(UserWarning, match="far from the model.*check the range of 'room'"):
        observer(-30, 1).residuals(log)


def test_fitted_noise_keeps_the_disturbances():
    fitted = oven(sensor_noise=0.01).fit_noise(oven_log(0))
    assert fitted.sensor_noise[0, 0] == pytest.approx(0.04, rel=0.1)
    assert fitted.disturbances == RANGES["disturbances"]
    assert fitted.measured_disturbances == RANGES["measured_disturbances"]


def test_a_meter_is_identified_as_an_input_that_no_controller_drives():
    log = oven_log(0).rename(columns={"feed": "FT1.PV"})

    def identified(meter_range):
        meters = {"FT1.PV": meter_range}
        return rs.Plant.identify(log, ["FT1.PV", "heat"], "T", 1, measured_disturbances=meters)

    plant = identified((4, 6))
    assert plant.measured_disturbances == {"FT1.PV": (4, 6)}
    assert (plant.C @ plant.G)[0] == pytest.approx([0.02, 0.06], rel=0.2)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    rs.HiddenAttackAnalysis(detector, controller=[[0.0]], attacked_sensors="FT1.PV")
    with pytest.warns(UserWarning, match="'FT1.PV' is outside its range"):
        identified((4, 5.5))
    with pytest.raises(rs.ModelError, match="the column's mean in the log"):
        identified((-1, 1))

"""Limit alarms in simulation and on logs."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.generated_logs import halves
from tests.reference.real_loops import PI, on_a_copy, oven, oven_analysis


def test_simulate_monitor_and_the_system_agree():
    point = {"u[0]": 40, "y[0]": 180, "x[0]": 180}
    plant = oven(operating_point=point)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-9)
    alarms = [
        rs.LimitAlarm({"u[0]": (39.2, None), "y[0]": (179.5, 180.4)}),
        rs.LimitAlarm({"y[0]": (179.8, 180.1)}, rs.LuenbergerObserver(plant, 0)),
        rs.LimitAlarm({0: (None, 180.1)}, rs.LuenbergerObserver(plant, 0.4)),
    ]
    run = rs.simulate(detector, steps=600, seed=0, controller=PI, alarms=alarms, from_rest=True)
    assert (run.alarms == run.limit_alarms.any(0)).all()
    u = run.inputs[0, 0]
    y = (run.outputs + run.sensor_noise)[0, 0]
    for alarm, on in zip(alarms, run.limit_alarms[:, 0], strict=True):
        assert 10 < on.sum() < 400
        assert (alarm.monitor({"u[0]": u + 40, "y[0]": y + 180}).alarms == on).all()
        signals = [u, y] if alarm.observer else [u + 40, y + 180]
        assert (ct.input_output_response(alarm.alarm_sys, run.time, signals).outputs[1] == on).all()
    assert_allclose(run.limit_alarms[0, 0], (u < -0.8) | (y < -0.5) | (y > 0.4))


def test_a_copy_of_a_plant_without_inputs_stays_at_rest():
    copy = rs.LuenbergerObserver(rs.Plant.from_matrices(0.9, None, 1, 1, 1), 0)
    response = rs.LimitAlarm({"x[0]": (-1, 2)}, copy).monitor({"y[0]": np.arange(5.0)})
    assert_allclose(response.statistic, np.full(5, -1))


def test_a_slow_sensor_is_tested_where_it_has_a_value_and_needs_no_warning():
    readings = np.full(1000, np.nan)
    readings[::5] = np.random.default_rng(0).normal(size=200)
    response = rs.LimitAlarm({"y": (-1, 1)}).monitor({"y": readings})
    assert (response.alarms == (abs(readings) > 1)).all()
    assert response.unjudged == 800


def test_the_plot_names_each_signal_and_draws_its_levels():
    alarm = rs.LimitAlarm({"flow": (None, 9), "cost $": (-1, 2)})
    response = alarm.monitor({"flow": [1, 2, 3], "cost $": [0, 5, 0]})
    cost_axes, flow_axes, last_axes = response.plot().axes.flat
    assert [cost_axes.get_ylabel(), flow_axes.get_ylabel()] == ["cost $", "flow"]
    drawn = [list(line.get_ydata()) for line in cost_axes.lines]
    assert drawn == [[0, 5, 0], [-1, -1], [2, 2]]
    assert last_axes.get_ylabel() == "worst signal beyond its level"

    _, own_axes = plt.subplots()
    on_a_copy(-1, 1).monitor({"u[0]": [0, 30, 0]}).plot(ax=own_axes)
    assert own_axes.get_ylabel() == "y[0] beyond its level"


@pytest.mark.parametrize("observed", [False, True])
def test_calibration_keeps_open_sides_and_its_rate(observed):
    def log(seed):
        run = rs.simulate(oven_analysis().detector, steps=6000, seed=seed, controller=PI)
        return {"u[0]": run.inputs[0, 0].copy(), "y[0]": run.outputs[0, 0]}

    alarm = on_a_copy(None, 9) if observed else rs.LimitAlarm({"u[0]": (-9, 9), "y[0]": (None, 9)})
    first = log(0)
    first["u[0]"][100:110] = np.nan
    calibrated = alarm.calibrate(first, 0.1)
    assert calibrated.limits["y[0]"][0] is None
    assert calibrated.monitor(first).alarm_rate == pytest.approx(0.1, abs=1e-3)
    assert calibrated.monitor(log(1)).alarm_rate == pytest.approx(0.1, rel=0.5)
    first["u[0]"][50] = -9999
    with pytest.warns(UserWarning, match="glitches.*: 50"):
        assert_allclose(
            alarm.calibrate(first, 0.1).limits["y[0]"][1], calibrated.limits["y[0]"][1], rtol=0.01
        )


@pytest.mark.usefixtures("_logs")
def test_levels_from_a_real_log_keep_near_their_rate():
    plant = plants.logged_observer("lqg").plant
    alarm = rs.LimitAlarm(
        {"T1": (0, 80)}, rs.LuenbergerObserver(plant, np.zeros((plant.nstates, 2)))
    )
    first, second = halves("lqg")
    with pytest.warns(UserWarning, match="far beyond the model"):
        alarms = alarm.calibrate(first, 0.05).monitor(second).alarms
    batches = [batch.mean() for batch in np.array_split(alarms, 10)]
    assert abs(np.mean(batches) - 0.05) < 2 * np.sqrt(2) * scipy.stats.sem(batches) < 0.15

"""A list of logs, which are separate runs of one plant."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from reachsec.detectors.evaluation import run_separately
from reachsec.logs.gaps import record_of
from reachsec.logs.reading import read_log
from tests.reference import plants
from tests.reference.lag_runs import controlled_run, lag, open_run

KALMAN = rs.LuenbergerObserver.kalman(lag())
COPY = rs.LuenbergerObserver(lag(), 0)
CUSUM = rs.CusumDetector(KALMAN, threshold=5, bias=1.1)
COLD_RUNS = [open_run(seed, start=-40) for seed in range(5)]
RUN = open_run(0, 60)


def read(runs, dt=None):
    return read_log(runs, ("u",), ("y",), dt)


def timed(period, seed=0):
    return open_run(seed, 60).assign(t=period * np.arange(60))


def test_cold_runs_give_the_model_and_its_noise():
    assert ct.dcgain(rs.Plant.identify(COLD_RUNS, "u", "y").sys) == pytest.approx(2, rel=0.02)
    fitted = lag(sensor_noise=0.1).fit_noise(tuple(COLD_RUNS))
    assert fitted.sensor_noise[0, 0] == pytest.approx(0.01, rel=0.2)
    assert fitted.process_noise[0, 0] == pytest.approx(0.002, rel=0.3)
    diagnosis = KALMAN.diagnose(COLD_RUNS)
    assert diagnosis.advice == ("agrees with the model",)
    assert diagnosis.simulation_fit[0] > 0.97


def test_runs_may_differ_in_form():
    plain = [open_run(seed, 50 + seed) for seed in range(4)]
    forms = [
        plain[0][["y", "u"]].set_index(pd.date_range("2026-03-02", periods=50, freq="2s")),
        plain[1].assign(time=100 + 2.0 * np.arange(51))[::-1],
        {label: plain[2][label].tolist() for label in "uy"},
        ct.TimeResponseData(
            2.0 * np.arange(53),
            plain[3]["y"].to_numpy(),
            inputs=plain[3]["u"].to_numpy(),
            input_labels=["u"],
            output_labels=["y"],
        ),
    ]
    log = read(forms)
    assert log.dt == 2
    assert log.joins == read(plain).joins
    assert_array_equal(log.readings, read(plain).readings)
    assert_array_equal(log.inputs, read(plain).inputs)
    assert log.row_name(int(np.argmax(log.run_numbers == 1))) == "row 50 of run 1"
    assert read(plain[0]).row_name(12) == "row 12"


def test_a_list_of_python_control_responses_is_a_list_of_runs():
    system = lag().sys
    responses = ct.step_response([system, system], 30)
    assert read(responses).joins == (31,)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ([], "empty list"),
        (RUN.to_dict("records"), "run 0 is .*holds rows"),
        (RUN.to_numpy().tolist(), "run 0 is .*holds rows"),
        ([RUN, "second.csv"], "run 1 is 'second.csv'.*read that first"),
        ([RUN, [RUN]], "run 1 is"),
        (RUN.groupby("u"), r"\[run for _, run in groups\]"),
        (list(RUN.groupby("u")), r"\[run for _, run in groups\]"),
        (iter([RUN]), r"list\(log\)"),
        ({"monday": RUN, "tuesday": RUN}, r"list\(log.values\(\)\)"),
        ([RUN, RUN[["u"]]], "^run 1 of the log has no column 'y'"),
        ([RUN, RUN[:0]], "^run 1 of the log needs columns"),
        ([RUN, RUN, RUN.assign(u=np.nan)], "^run 2 of the log: the column 'u' has no value"),
        (
            [timed(2), timed(1), timed(1, 1)],
            "^run 0 of the log is sampled every 2, but run . every 1",
        ),
        (pd.concat([timed(1), timed(1, 1)]), "starts again in row 60.*pass a list"),
        (pd.concat([timed(1), timed(1.003, 1)[1:]]), "starts again in row 60.*pass a list"),
    ],
)
def test_what_is_no_list_of_runs_is_refused_with_its_cause(log, message):
    with pytest.raises(rs.ModelError, match=message):
        read(log)


def test_runs_must_share_their_rate_whatever_the_plant_says_of_it():
    with pytest.raises(rs.ModelError, match="run 1 of the log is sampled every 3"):
        read([timed(2), timed(3), timed(2)], dt=True)
    with (
        pytest.warns(UserWarning, match="^run 0 of the log is sampled every 2"),
        pytest.raises(rs.ModelError, match="run 0 .* every 2, but run 1 every 1"),
    ):
        read([timed(2), timed(1)], dt=1.0)


def test_a_warning_names_its_run_and_no_later_one_does():
    swapped = timed(1).iloc[np.r_[0:10, 11, 10, 12:60]]
    with pytest.warns(UserWarning, match="^run 1 of the log: .*out of order"):
        read([timed(1), swapped])
    with pytest.warns(UserWarning, match="^log: .*out of order"):
        read(swapped)


def test_a_run_of_one_row_or_without_readings_changes_little():
    runs = [*COLD_RUNS, RUN[:1], RUN.assign(y=np.nan)]
    assert KALMAN.diagnose(runs).advice == ("agrees with the model",)
    expected = CUSUM.calibrate(COLD_RUNS, 0.02).threshold
    assert CUSUM.calibrate(runs, 0.02).threshold == pytest.approx(expected, rel=0.02)


def test_a_missing_input_is_guessed_from_its_own_run():
    low = {"u": [1.0, 1.0, 1.0, np.nan], "y": [0.0] * 4}
    high = {"u": [np.nan, 9.0, 9.0], "y": [0.0] * 3}
    assert_array_equal(record_of(read([low, high])).inputs.ravel(), [1, 1, 1, 1, 9, 9, 9])


@pytest.mark.parametrize(
    "call", [KALMAN.residuals, CUSUM.monitor, rs.LimitAlarm({"y": (0, 99)}).monitor]
)
def test_what_follows_one_run_refuses_a_list(call):
    with pytest.raises(rs.ModelError, match="call it for each run"):
        call(COLD_RUNS)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 400), min_size=2, max_size=6), st.sampled_from([0.5, 1.1]))
def test_a_detector_starts_afresh_in_each_run(lengths, bias):
    detector = rs.CusumDetector(KALMAN, threshold=90, bias=bias)
    zeta = np.random.default_rng(sum(lengths)).normal(size=(1, sum(lengths)))
    joins = np.cumsum(lengths[:-1])
    root = detector.whitening.root
    apart = [detector.evaluate(root @ run).statistic for run in np.hsplit(zeta, joins)]
    assert_allclose(run_separately(detector, zeta, joins).statistic[0], np.hstack(apart), atol=1e-9)


def test_calibration_gives_its_rate_over_the_runs_in_any_order():
    runs = [open_run(seed, 15 + seed % 3, start=-40) for seed in range(50)]
    calibrated = CUSUM.calibrate(runs, 0.02)
    alarms = np.hstack([calibrated.monitor(run).alarms for run in runs])
    assert alarms.sum() == round(0.02 * len(alarms))
    assert calibrated.residual_covariance == pytest.approx(KALMAN.residual_covariance, rel=0.15)
    assert CUSUM.calibrate(runs[::-1], 0.02).threshold == calibrated.threshold


@pytest.mark.filterwarnings("ignore:log. .y. has glitches")  # the first rows rise very fast
@pytest.mark.parametrize("observer", [COPY, KALMAN], ids=["copy", "Kalman"])
def test_a_cold_start_does_not_widen_an_alarm(observer):
    alarm = rs.LimitAlarm({"y": (70, 90)}, observer)
    warm = alarm.calibrate([controlled_run(seed) for seed in range(4)], 0.01)
    cold = alarm.calibrate([controlled_run(seed, start=-40) for seed in range(4)], 0.01)
    assert cold.limits["y"][1] - 80 == pytest.approx(warm.limits["y"][1] - 80, rel=0.1)


def test_a_start_up_that_cannot_be_left_out_is_named():
    short_runs = [controlled_run(seed, 60, start=-40) for seed in range(4)]
    with pytest.warns(UserWarning, match="has not settled in 240 of 240 rows"):
        rs.LimitAlarm({"y": (70, 90)}, COPY).calibrate(short_runs, 0.05)
    with pytest.warns(UserWarning, match="row 0 of run ., 'y' begins far"):
        rs.LimitAlarm({"y": (70, 90)}).calibrate(COLD_RUNS, 0.05)


def test_a_copy_starts_at_the_operating_point_in_each_run():
    commands = [run[["u"]][:40] for run in COLD_RUNS]
    calibrated = rs.LimitAlarm({"y": (70, 90)}, COPY).calibrate(commands, 0.1)
    alarms = np.hstack([calibrated.monitor(run).alarms for run in commands])
    assert alarms.mean() == pytest.approx(0.1, abs=0.011)


def test_the_plot_has_the_runs_in_the_order_of_the_list():
    runs = [open_run(1, 60, -40), open_run(2, 90, 30)]
    axes = KALMAN.diagnose(runs).plot().axes.flat[0]
    assert_allclose(axes.get_lines()[0].get_ydata(), np.r_[runs[0]["y"], np.nan, runs[1]["y"]])
    assert [text.get_text() for text in axes.texts] == ["run 0", "1"]
    plt.close(axes.figure)


@pytest.mark.usefixtures("_logs")
def test_the_runs_of_a_real_board_share_a_sample_time():
    table = pd.read_csv(plants.LOGS / "board_runs.csv")
    with pytest.raises(rs.ModelError, match="starts again in rows 900, 1801.*groupby"):
        read_log(table, ("Q1",), ("T1",), None)
    log = read_log([run for _, run in table.groupby("run")], ("Q1",), ("T1",), None)
    assert log.dt == 1
    assert len(log.runs) == 12

"""Identification from the tests that engineers run: steps, waves, cold starts and closed loops."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plant_tests, plants
from tests.reference.lag_logs import binary_steps, lag_log, with_warnings
from tests.reference.margin_splits import SIGNALS

TIME = np.arange(4000)
SINES = 50 + 2 * np.sin(np.outer(TIME, [0.02, 0.11, 0.37])).sum(axis=1)


def identified(log, **options):
    return rs.Plant.identify(log, "u", "y", **options)


def rest_error(plant):
    """Return how far the operating point is from an equilibrium of the lag."""
    point = plant.operating_point
    return point["y"] - 80 - 2 * (point["u"] - 50)


def square_wave(half_period, rows=4000):
    return 50 + 5 * np.where(TIME[:rows] // half_period % 2, 1, -1)


def reach_above_rest(plant):
    """Return the reach of y under a PI, as a deviation."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    pi = rs.Controller.output_feedback(scipy.signal.dlti([1.05, -1], [1, -1], dt=plant.dt))
    report = rs.HiddenAttackAnalysis(detector, controller=pi).safety({"y": (None, 1e9)}, risk=1e-6)
    return report.reaches[0] - plant.operating_point["y"]


# Inputs and starts


@pytest.mark.parametrize(
    "inputs",
    [square_wave(30), SINES],
    ids=["square wave", "three sines"],
)
def test_a_periodic_input_gives_the_gain(inputs):
    plant = identified(lag_log(inputs))
    assert plant.nstates == 1
    assert plant.sys.dcgain() == pytest.approx(2, rel=0.02)


@given(st.integers(0, 10**6), st.integers(-6, 6), st.integers(-6, 6))
@settings(max_examples=4)
def test_the_operating_point_of_one_step_is_an_equilibrium(seed, input_power, output_power):
    units = {"u": 10.0**input_power, "y": 10.0**output_power}
    log = lag_log(np.repeat([50, 60], [40, 160]), seed)
    point = identified(log * pd.Series(units)).operating_point
    assert point["u"] / units["u"] == pytest.approx(58)
    assert point["y"] / units["y"] == pytest.approx(96, abs=0.3)


def test_a_step_in_the_last_rows_is_not_held_out():
    plant = identified(lag_log(np.repeat([50, 60], [800, 150])))
    assert plant.nstates == 1
    assert plant.sys.dcgain() == pytest.approx(2, rel=0.03)


def test_a_cold_start_moves_neither_the_point_nor_the_reach():
    plant = identified(lag_log(binary_steps(500), start=-60))
    assert abs(rest_error(plant)) < 0.15
    assert reach_above_rest(plant) == pytest.approx(3.64, rel=0.15)


@pytest.mark.parametrize(
    ("inputs", "delay"),
    [(binary_steps(8000), 120), (square_wave(60, 1500), 10)],
    ids=["beyond the autoregression", "under a square wave"],
)
def test_dead_time_is_found(inputs, delay):
    plant = identified(lag_log(inputs, delay=delay + 1))
    assert plant.nstates == delay + 1
    assert plant.sys.dcgain() == pytest.approx(2, rel=0.02)


def test_inputs_that_differ_by_rounding_are_refused():
    log = lag_log(50 + np.repeat(np.random.default_rng(0).normal(0, 3, 80), 25))
    log = log.assign(u=log["u"].round(2), half=(log["u"] / 2).round(2))
    with pytest.raises(rs.ModelError, match="'u', 'half' always move together"):
        rs.Plant.identify(log, ["u", "half"], "y")


def test_a_range_that_clips_every_row_is_named():
    with pytest.raises(rs.ModelError, match="'u' never comes within its input_range"):
        identified(lag_log(binary_steps(500)), input_range={"u": (0, 1)})


# What a log does not show


def test_a_quick_wave_does_not_show_a_slow_mode():
    inputs = square_wave(4, 2000)
    log = lag_log(inputs)
    log["y"] += scipy.signal.lfilter([0, 1], [1, -0.5], inputs - 50)
    with pytest.warns(UserWarning, match="does not show the steady gain from 'u' to 'y'"):
        identified(log)


def test_the_quoted_error_of_a_gain_is_its_spread_over_logs():
    gains = []
    errors = []
    for seed in range(20):
        inputs = 50 + (binary_steps(400, seed) - 50) / 15
        with pytest.warns(UserWarning, match="does not show the steady gain") as caught:
            gains.append(identified(lag_log(inputs, seed), order=1).sys.dcgain())
        errors.append(float(str(caught[0].message).split("± ")[1].split(")")[0]))
    assert np.median(errors) == pytest.approx(np.std(gains), rel=0.4)


@pytest.mark.parametrize("is_excited", [True, False])
def test_a_resonance_that_the_inputs_hardly_reach_is_named(is_excited):
    inputs = binary_steps(1500, hold=10) if is_excited else np.repeat([50.0, 51.0], 750)
    rng = np.random.default_rng(0)
    pushes = 0.18 * (inputs - 50) + rng.normal(0, 0.02, 1500)
    readings = scipy.signal.lfilter([0, 1], [1, -1.854, 0.942], pushes) + rng.normal(0, 0.1, 1500)
    _, messages = with_warnings(identified, {"u": inputs, "y": readings})
    assert any("rings, with a period of 2" in message for message in messages) != is_excited


def test_an_integrator_rests_at_the_input_that_holds_it():
    inputs = binary_steps(1500) + 1
    noise = np.random.default_rng(0).normal(0, 0.1, 1500)
    log = {"u": inputs, "y": 20 + 0.01 * np.cumsum(np.r_[0, inputs[:-1] - 50]) + noise}
    with pytest.warns(UserWarning, match="does not show.*The model integrates"):
        point = identified(log).operating_point
    assert point["u"] == pytest.approx(50, abs=0.05)
    assert point["y"] == pytest.approx(log["y"].mean(), abs=0.1)


def test_a_drifting_load_does_not_take_over_the_gain():
    gains = []
    for seed in range(3, 8):
        log = lag_log(50 + (binary_steps(3000, seed, hold=10) - 50) / 3, seed)
        log["y"] += np.cumsum(np.random.default_rng([seed, 2]).normal(0, 0.1, 3000))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plant = identified(log, order=2)
        assert all("does not show" in str(warning.message) for warning in caught)
        gains.append(plant.sys.dcgain())
    assert_allclose(gains, 2, rtol=0.15)


# The user's operating point


@pytest.mark.parametrize("point", [{"u": 47}, {"y": 90}, {"u": 50, "y": 80}])
def test_the_open_levels_follow_from_the_given_ones(point):
    plant = identified(lag_log(binary_steps(1000)), operating_point=point)
    assert plant.operating_point.items() >= point.items()
    assert abs(rest_error(plant)) < 0.15


def test_a_given_point_that_is_no_equilibrium_is_named_and_does_not_bend_the_model():
    with pytest.warns(
        UserWarning, match=r"does not rest at the operating_point.*'y' at (80|79\.9)"
    ):
        plant = identified(lag_log(binary_steps(1000)), operating_point={"u": 50, "y": 95})
    assert plant.nstates == 1
    assert plant.sys.dcgain() == pytest.approx(2, rel=0.02)


# Separate runs


def cold_runs(offsets):
    runs = [lag_log(binary_steps(300, seed), seed, start=-40) for seed in range(len(offsets))]
    return [run.assign(y=run["y"] + offset) for run, offset in zip(runs, offsets, strict=True)]


def test_runs_that_rest_apart_share_one_model_about_their_mean():
    with pytest.warns(UserWarning, match=r"rest at different levels.* (4\.[89]|5|5\.[12]) in 'y'"):
        plant = identified(cold_runs([0, 3, -2, 1, 3]))
    assert plant.nstates == 1
    assert plant.sys.dcgain() == pytest.approx(2, rel=0.02)
    assert rest_error(plant) == pytest.approx(1, abs=0.15)


def test_runs_that_each_hold_one_input_show_the_gain_together():
    runs = [lag_log(np.full(200, level), level, start=-40) for level in (40, 50, 65)]
    assert identified(runs).sys.dcgain() == pytest.approx(2, rel=0.02)


# Direct terms and feedback


def with_direct_term(inputs, D=0.5):
    log = lag_log(inputs)
    return log.assign(y=log["y"] + D * (log["u"] - 50))


@pytest.mark.parametrize(
    ("inputs", "D"),
    [
        (binary_steps(1500, hold=1), 0.5),
        (binary_steps(1500), 0.5),
        (binary_steps(1500), -0.5),
        (SINES[:1500], 0.5),
    ],
    ids=["white", "steps", "steps that spike", "sines"],
)
def test_a_direct_term_is_not_taken_for_feedback(inputs, D):
    plant = identified(with_direct_term(inputs, D))
    assert plant.D.item() == pytest.approx(D, abs=0.03)
    assert plant.sys.dcgain() == pytest.approx(2 + D, rel=0.05)


def test_an_input_with_a_range_gets_no_direct_term_that_would_stop_its_verdict():
    log = with_direct_term(binary_steps(1500), 0.08)
    with pytest.warns(UserWarning, match="a sample late.*direct_term=True"):
        plant = identified(log, input_range={"u": (0, 100)})
    assert plant.sys.dcgain() == pytest.approx(2.08, rel=0.02)
    assert reach_above_rest(plant) < 10
    with pytest.raises(rs.ModelError, match="algebraic loop.*direct_term=False"):
        reach_above_rest(identified(log, input_range={"u": (0, 100)}, direct_term=True))


@pytest.mark.parametrize("size", [0.4, 4])
def test_a_link_that_may_run_either_way_is_left_to_the_user(size):
    noise = np.random.default_rng(1).normal(0, size, 2000)
    log = with_direct_term(50 + scipy.signal.lfilter([1], [1, -0.95], noise))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((UserWarning, rs.ModelError), match="direct_term=True"):
            identified(log)
    plant = identified(log, direct_term=True)
    assert plant.D.item() == pytest.approx(0.5, abs=0.03)
    assert plant.sys.dcgain() == pytest.approx(2.5, rel=0.05)


def test_a_direct_term_can_be_ruled_out_but_not_by_text():
    log = with_direct_term(binary_steps(500))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert not identified(log, order=1, direct_term=False).D.any()
    with pytest.raises(rs.ModelError, match="direct_term"):
        identified(log, direct_term="no")


@pytest.mark.parametrize("controller", ["gain", "relay"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_controller_is_not_taken_for_a_direct_term(controller):
    rng = np.random.default_rng(0)
    dither = (binary_steps(3000, hold=100) - 50) / 2
    rows = []
    x = 0.0
    u = 3.0
    for push in dither:
        y = x + 0.4 * rng.normal()
        if controller == "gain":
            u = push - 8 * y
        elif abs(y) > 1:
            u = -3 * np.sign(y)
        rows.append((u, y))
        x = 0.97 * x + 0.06 * u + 0.15 * rng.normal()
    plant = identified(pd.DataFrame(rows, columns=["u", "y"]))
    assert not plant.D.any()
    assert plant.G.item() * plant.C.item() == pytest.approx(0.06, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_gentle_controller_is_not_taken_for_a_periodic_input():
    # The command is so smooth beside its one step that its own past predicts it.
    assert not identified(closed_loop_log_of_one_step()).D.any()


def closed_loop_log_of_one_step():
    rng = np.random.default_rng(0)
    rows = []
    x = 0.0
    integral = 0.0
    for set_point in np.repeat([0.0, 20.0], [500, 1000]):
        y = x + 0.1 * rng.normal()
        integral += 0.003 * (set_point - y)
        u = integral + 0.02 * (set_point - y)
        rows.append((u, y))
        x = 0.95 * x + 0.1 * u + 0.045 * rng.normal()
    return pd.DataFrame(rows, columns=["u", "y"])


# Generated plants


def has_distinct_inputs(log):
    return "u1" not in log or abs(log["u0"].corr(log["u1"])) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("kind", plant_tests.KINDS)
def test_the_gain_and_the_equilibrium_are_right_or_said_to_be_in_doubt(kind):
    # Most square waves are too quick to show the gain, so it takes more of them for a median.
    seeds = range(20, 40 if kind == "square wave" else 30)
    tests = [plant_tests.plant_test(kind, seed) for seed in seeds]
    outcomes = [plant_tests.trial(test) for test in tests if has_distinct_inputs(test.log)]
    trusted = [outcome for outcome in outcomes if not outcome.is_in_doubt]
    # The warning comes at a standard error of 5%, so these allow for about three of those.
    assert max(outcome.gain_error for outcome in trusted) < 0.15
    assert max(outcome.rest_error for outcome in trusted) < 0.3
    assert np.median([outcome.gain_error for outcome in trusted]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 109, 163, 165, 168, 449])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_degenerate_log_gives_a_model_or_our_error(seed):
    arguments, options = plant_tests.awkward_call(seed)
    try:
        plant = rs.Plant.identify(*arguments, **options)
    except rs.ReachsecError as error:
        refusal = str(error)
    else:
        assert np.isfinite(list(plant.operating_point.values())).all()
        assert np.isfinite(rs.LuenbergerObserver.kalman(plant).residual_covariance).all()
        return
    assert "log" in refusal


# Real logs


def real_log(name):
    return pd.read_csv(plants.LOGS / f"{name}.csv")


@pytest.mark.slow
@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("step", [1, -1], ids=["first half", "second half"])
def test_a_real_direct_term_gives_a_model_of_the_other_half(step):
    log = real_log("glass_furnace")
    fitted, other = [log.iloc[:623], log.iloc[623:]][::step]
    plant = rs.Plant.identify(fitted, *SIGNALS["glass_furnace"])
    assert plant.D.any(axis=0).all()
    # A least-squares ARX model averages 0.5.
    assert rs.LuenbergerObserver.kalman(plant).diagnose(other).simulation_fit.mean() > 0.44


@pytest.mark.slow
@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_eleven_real_runs_predict_the_twelfth():
    *runs, last_run = [run for _, run in real_log("board_runs").groupby("run")]
    plant = rs.Plant.identify(runs, "Q1", ["T1", "T2"])
    observer = rs.LuenbergerObserver.kalman(plant)
    assert (observer.diagnose(last_run).simulation_fit > [0.7, 0.45]).all()
    # The thermometers move in steps of 0.32 °C.
    assert np.nanstd(observer.residuals(last_run), axis=1).max() < 0.16
    # Half of the heat lifts the board from the room's temperature, at which each run begins.
    rises = [run[["T1", "T2"]].iloc[-300:].mean() - run[["T1", "T2"]].iloc[0] for run in runs]
    assert_allclose(np.ravel(plant.sys.dcgain()), np.mean(rises, axis=0) / 50, rtol=0.15)


@pytest.mark.usefixtures("_logs")
def test_a_real_loop_in_service_gives_a_stable_model_that_opens_the_right_way():
    with pytest.warns(UserWarning, match="log") as caught:
        plant = rs.Plant.identify(real_log("flow_loop"), "FV_211", "FT_211")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "lasting jump" in messages
    assert "drift slowly" in messages
    assert plant.dt == 60
    assert abs(plant.sys.poles()).max() < 1
    # A valve at 34.5% passes a flow of 81, which is 2.3 for each percent.
    assert 1 < plant.sys.dcgain() < 3.5
    assert plant.operating_point["FT_211"] == pytest.approx(81, abs=1)


@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore:the log does not show")
def test_a_real_drift_is_not_taken_for_a_long_dead_time():
    plant = rs.Plant.identify(real_log("industrial_dryer")[:450], *SIGNALS["industrial_dryer"])
    assert plant.nstates <= 12

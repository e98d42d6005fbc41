"""The advice and the warnings for a log that is beyond its model, or changes along its length."""

import warnings

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.logs.beyond_model import independent_count
from tests.reference import plants
from tests.reference.lag_runs import POINT, lag, open_run

kalman = rs.LuenbergerObserver.kalman
ROWS = 2000
LOG = open_run(1, ROWS)
DRIFT = 1.5 * np.sin(2 * np.pi * np.arange(ROWS) / ROWS)
DRIFTING = LOG.assign(y=LOG["y"] + DRIFT)


def calls(plant):
    """Return each call that compares a log with a plant, by name."""
    copy = rs.LuenbergerObserver(plant, 0)
    level = plant.operating_point["y"]
    alarm = rs.LimitAlarm({"y": (level / 2, 2 * level)}, copy)
    return {
        "diagnose": kalman(plant).diagnose,
        "detector": rs.ChiSquaredDetector(kalman(plant), 0.05).calibrate,
        "alarm": lambda log: alarm.calibrate(log, 0.05),
    }


def advice(plant, log):
    with pytest.warns(UserWarning, match="far (beyond|from) the model"):
        return kalman(plant).diagnose(log).advice[0]


@pytest.mark.parametrize("call", ["diagnose", "detector", "alarm"])
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(-6, 6))
def test_a_drift_that_the_observer_follows_is_named_in_any_unit(call, exponent):
    unit = 10**exponent
    compare = calls(lag(unit=unit))[call]
    compare(LOG.assign(y=unit * LOG["y"]))
    # The noise moves the reading by 0.175, and the drift by 1.06.
    with pytest.warns(UserWarning, match=r"simulation misses 'y' by (6|5\.9).*fit_disturbances"):
        compare(LOG.assign(y=unit * DRIFTING["y"]))


@pytest.mark.parametrize("call", ["diagnose", "detector", "alarm"])
def test_a_range_that_covers_the_drift_silences_it(call):
    system = ct.ss(0.95, [[0.1, 0]], 1, [[0, 1]], 1, inputs=["u", "d"], outputs="y")

    def ranged(low, high):
        point = POINT | {"d": 0}
        return rs.Plant(system, 0.002, 0.01, operating_point=point, disturbances={"d": (low, high)})

    log = LOG.assign(y=LOG["y"] + 4 + DRIFT)
    calls(ranged(0, 5.5))[call](log)
    with pytest.warns(UserWarning, match="far (beyond|from) the model.*'d'"):
        calls(ranged(-5.5, 1))[call](log)


def test_a_brief_excursion_is_not_lost_in_a_long_log():
    log = open_run(2, 8000)
    log.loc[4000:4199, "y"] += 1.6 * np.hanning(200)
    assert "misses more than its noise allows" in advice(lag(), log)


def test_an_unstable_model_is_judged_by_its_residual():
    integrator = rs.Plant.from_matrices(1, 0.1, 1, 0.002, 0.01, dt=1)
    rng = np.random.default_rng(0)
    log = {"u[0]": np.zeros(500), "y[0]": 0.5 * rng.normal(size=500)}
    with pytest.warns(UserWarning, match="its observer misses") as caught:
        kalman(integrator).diagnose(log)
    assert "fit_disturbances" not in str(caught[0].message)


def test_advice_for_a_drift_blames_neither_the_operating_point_nor_the_noise():
    identified = rs.Plant.identify(open_run(0, ROWS), "u", "y")
    offset = LOG.assign(y=LOG["y"] + 3)
    nonlinear = LOG.assign(y=LOG["y"] + 0.002 * (LOG["y"] - 80) ** 3)
    cases = [
        (lag(), DRIFTING),
        (identified, DRIFTING),
        (identified, offset),
        (identified, nonlinear),
    ]
    for plant, log in cases:
        text = advice(plant, log)
        assert text.startswith("the model misses more than its noise allows")
        assert "fit_disturbances" in text
        for blame in "operating_point", "fit_noise", "identify":
            assert blame not in text


@pytest.mark.parametrize(
    ("plant", "log", "remedy"),
    [
        (lag(gain=1.0), LOG, "Plant.identify"),
        (lag(), LOG.assign(y=LOG["y"] + 3), "operating_point"),
        (lag(), open_run(1, ROWS, noise=4), "fit_noise"),
    ],
)
def test_a_plain_fault_of_a_written_model_is_named_first(plant, log, remedy):
    text = advice(plant, log)
    assert text.index(remedy) < text.index("fit_disturbances")


@pytest.mark.parametrize("observer", [kalman(lag()), rs.LuenbergerObserver(lag(), 0.05), None])
def test_noise_that_grows_along_the_log_is_named(observer):
    noise = np.where(np.arange(ROWS) < 1400, 0.7, 1.6)
    log = open_run(3, ROWS, noise=noise)
    if observer is None:
        log = pd.DataFrame({"y": noise * np.random.default_rng(0).normal(size=ROWS)})
        watcher = rs.LimitAlarm({"y": (-1, 1)})
    else:
        watcher = rs.ChiSquaredDetector(observer, 0.05)
    with pytest.warns(UserWarning, match="changes along its length.*row 1400 to row 1999"):
        watcher.calibrate(log, 0.05)


def test_noise_that_grows_gradually_is_named():
    log = open_run(0, 8000, noise=np.linspace(0.5, 1.5, 8000))
    with pytest.warns(UserWarning, match="changes along its length"):
        rs.ChiSquaredDetector(kalman(lag()), 0.05).calibrate(log)


def test_one_noisy_run_is_named():
    runs = [open_run(seed, 400, noise=2 if seed == 3 else 1) for seed in range(5)]
    with pytest.warns(UserWarning, match="changes along its length.* 3"):
        rs.ChiSquaredDetector(kalman(lag()), 0.05).calibrate(runs)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.95, 0.999]), st.booleans())
def test_a_healthy_log_gets_no_warning(seed, pole, has_gaps):
    log = open_run(seed, 800, pole=pole)
    if has_gaps:
        log = log.drop(range(300, 380))[np.random.default_rng(seed).random(720) > 0.05]
    sluggish = rs.LuenbergerObserver(lag(pole), 0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rs.CusumDetector(sluggish, threshold=5, bias=1.3).calibrate(log, 0.03)
        for compare in calls(lag(pole)).values():
            compare(log)


@pytest.mark.parametrize("lags", [20, 300])
def test_the_count_of_independent_values_is_that_of_the_covariance_matrix(lags):
    rows = np.arange(300)
    covariance = 0.8 ** abs(rows[:, None] - rows)
    exact = covariance.trace() ** 2 / np.square(covariance).sum()
    count = independent_count(covariance[0, :lags], rows)
    # A memory that is cut short is taken not to fade, which leaves fewer.
    assert count == pytest.approx(exact) if lags == 300 else exact / 2 < count < exact


@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore:log. .* is stuck", "ignore:the log does not show")
@pytest.mark.parametrize(
    ("name", "inputs", "outputs"),
    [
        ("gas_furnace", ["gas"], ["CO2"]),
        ("industrial_dryer", ["fuel", "fan", "feed"], ["dry_bulb", "wet_bulb", "moisture"]),
    ],
)
def test_a_real_plant_that_changes_is_not_promised_its_rate(name, inputs, outputs):
    table = pd.read_csv(plants.LOGS / f"{name}.csv")
    quarter = len(table) // 4
    plant = rs.Plant.identify(table[: 2 * quarter], inputs, outputs)
    with pytest.warns(UserWarning, match="far beyond the model.*may not hold"):
        rs.ChiSquaredDetector(kalman(plant), 0.1).calibrate(table[2 * quarter : 3 * quarter])
    text = advice(plant, table[2 * quarter :])
    assert "misses more than its noise allows" in text
    assert "fit_disturbances" in text


def test_an_input_that_was_lost_is_no_miss_of_the_model():
    log = LOG.copy()
    lost = (np.arange(ROWS) % 500 > 300) & (np.arange(ROWS) % 500 < 420)
    log.loc[lost, "u"] = np.nan
    kalman(lag()).diagnose(log)
    assert "misses more" in advice(lag(), log.assign(y=DRIFTING["y"]))

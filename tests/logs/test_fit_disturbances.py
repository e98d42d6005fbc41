"""The margin for what a model misses: its size on logs with known misses, and its use."""

import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import generated_logs, margin_splits

RISK = 1e-6
NOISE = 0.01


def lag(pole=0.95, **options):
    """Return a lag with a steady gain of 2, whose one state has the label of its sensor."""
    sys = ct.ss(pole, 2 * abs(1 - pole) or 0.01, 1, 0, 1, inputs="u", outputs="y", states="y")
    options.setdefault("operating_point", {"u": 50, "y": 80})
    return rs.Plant(sys, 1e-8, NOISE**2, **options)


def lag_log(plant, rows=1000, start=0.0, miss=0.0, seed=0):
    """Return a log of a `lag` from some start, with a miss added to its readings."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-5.0, 5.0], rows // 20), 20)
    pole = plant.F.item()
    gain = plant.G.item()
    y = scipy.signal.lfilter([0, gain], [1, -pole], u) + start * pole ** np.arange(rows)
    return pd.DataFrame({"u": 50 + u, "y": 80 + y + miss + NOISE * rng.normal(size=rows)})


def size_of(plant, log):
    low, high = plant.fit_disturbances(log, safety_factor=1).disturbances["miss_y"]
    assert low == -high
    return high


def test_the_range_is_the_largest_miss_times_the_factor():
    miss = np.interp(np.arange(1000), [500, 600, 700], [0, -2, 0])
    log = lag_log(lag(), miss=miss)
    assert size_of(lag(), log) == pytest.approx(2, abs=0.3)
    wider = lag().fit_disturbances(log, safety_factor=3)
    assert wider.disturbances["miss_y"][1] == pytest.approx(3 * size_of(lag(), log))
    assert wider.has_margin
    assert not lag().has_margin


def test_a_cold_start_is_no_miss():
    assert size_of(lag(), lag_log(lag(), start=-60)) < 5 * NOISE


def test_each_run_has_its_own_start_and_the_worst_run_counts():
    runs = [
        lag_log(lag(), 300, start, miss, seed)
        for seed, (start, miss) in enumerate([(-40, 0.2), (30, -1), (0, 0.5)])
    ]
    assert size_of(lag(), runs) == pytest.approx(1, abs=5 * NOISE)
    with pytest.warns(UserWarning, match="too short to show a miss in 1 of 901 rows"):
        assert size_of(lag(), [*runs, runs[0].iloc[:1]]) == pytest.approx(1, abs=5 * NOISE)
    with pytest.raises(rs.ModelError, match="at most 15 usable readings of 'y' in one run"):
        size_of(lag(), [run.iloc[:15] for run in runs])


@pytest.mark.parametrize("start", [0, -60])
def test_a_slow_model_does_not_take_an_offset_for_its_start(start):
    slow = lag(0.999)
    assert size_of(slow, lag_log(slow, start=start, miss=1)) == pytest.approx(1, abs=5 * NOISE)


def test_a_log_that_is_too_short_to_tell_keeps_the_offset_and_warns():
    slow = lag(0.9999)
    with pytest.warns(UserWarning, match="short beside the slowest response of 'y'"):
        assert size_of(slow, lag_log(slow, miss=1)) == pytest.approx(1, abs=5 * NOISE)


@pytest.mark.filterwarnings("ignore:.*make a lasting jump")
def test_a_lasting_jump_counts_and_a_glitch_does_not():
    log = lag_log(lag(), miss=3.0 * (np.arange(1000) >= 900))
    log.loc[410, "y"] = 0
    with pytest.warns(UserWarning, match="glitches in 1 of 1000 rows: 410"):
        assert size_of(lag(), log) == pytest.approx(3, abs=0.05)


def test_the_few_rows_that_set_a_margin_are_named():
    plant = lag()
    bump = np.zeros(1000)
    bump[500:540] = 5 * np.hanning(40)
    with pytest.warns(UserWarning, match=r"far further from the model .* rows: 50\d to 53\d"):
        fitted = plant.fit_disturbances(lag_log(plant, miss=bump))
    assert fitted.disturbances["miss_y"][1] == pytest.approx(7.5, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*has glitches")
def test_a_poor_guess_at_an_input_is_no_miss():
    log = lag_log(lag(), miss=0.1)
    log.loc[395:450, "u"] = np.nan
    assert size_of(lag(), log) == pytest.approx(0.1, abs=0.1)
    fast = lag(0.3)
    log = lag_log(fast, miss=0.1)
    kept = np.random.default_rng(1).random(1000) > 0.05
    assert size_of(fast, log[kept]) == pytest.approx(0.1, abs=0.1)


def test_a_command_beyond_its_range_is_clipped():
    plant = lag(input_range={"u": (45, 55)})
    log = lag_log(plant)
    log["u"] = 50 + 3 * (log["u"] - 50)
    assert size_of(plant, log) < 5 * NOISE


def test_an_integrator_starts_at_the_readings_and_warns():
    tank = lag(1.0)
    log = lag_log(tank, start=30, miss=np.linspace(0, 2, 1000))
    with pytest.warns(UserWarning, match="never settles.*for 1000 samples"):
        assert size_of(tank, log) == pytest.approx(2, abs=0.05)


def test_an_unstable_model_is_refused():
    with pytest.raises(rs.ModelError, match="unstable, with the eigenvalue 1.02"):
        lag(1.02).fit_disturbances(lag_log(lag()))


def test_absolute_readings_without_an_operating_point_get_a_warning():
    log = lag_log(lag()) + pd.Series({"u": -50, "y": 500})
    with pytest.warns(UserWarning, match="pass the plant an operating_point"):
        lag(operating_point=None).fit_disturbances(log)


@pytest.mark.parametrize("factor", [0.9, -1, np.nan, np.inf, "2", None, [1, 2]])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(rs.ModelError, match="safety_factor"):
        lag().fit_disturbances(lag_log(lag()), safety_factor=factor)


def test_too_few_readings_are_refused():
    with pytest.raises(rs.ModelError, match="sizing a margin takes 22"):
        lag().fit_disturbances(lag_log(lag(), rows=20))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(-6, 6), min_size=5, max_size=5))
def test_the_margin_does_not_depend_on_the_units(exponents):
    state_units, units = np.split(10.0 ** np.array(exponents), [3])
    board = generated_logs.board()
    log = generated_logs.logged(board, 300, start=20.0) + np.array([0, 0, 0.5, -1])
    T = np.diag(state_units)
    sys = ct.ss(
        T @ board.F / state_units,
        T @ board.G,
        units[:, None] * board.C / state_units,
        units[:, None] * board.D,
        0.5,
        inputs=board.input_labels,
        outputs=board.output_labels,
    )
    scales = pd.Series([1, 1, *units], log.columns)
    point = dict(pd.Series(board.operating_point) * scales)
    noise = T @ board.process_noise @ T, board.sensor_noise * np.outer(units, units)
    scaled = rs.Plant(sys, *noise, operating_point=point).fit_disturbances(log * scales)
    sizes = np.array([*scaled.disturbances.values()]) / units[:, None]
    assert_allclose(sizes, [*board.fit_disturbances(log).disturbances.values()], rtol=1e-6)


def test_a_second_call_replaces_the_margin():
    first = lag().fit_disturbances(lag_log(lag(), miss=3))
    log = lag_log(lag(), miss=1)
    second = pickle.loads(pickle.dumps(first)).fit_disturbances(log)
    assert second.input_labels == ["u", "miss_y"]
    assert second.disturbances == lag().fit_disturbances(log).disturbances


class Oven(rs.Plant):
    """A user's own kind of plant."""


OVEN_POINT = {"TIC.OP": 40, "room": 20, "feed": 5, "TIC.PV": 180, "miss_TIC.PV": 30}


def test_all_else_about_a_plant_is_kept():
    states = ["core", "wall"]
    F = pd.DataFrame([[0.8, 0.1], [0.1, 0.7]], states, states)
    G = pd.DataFrame([[0.2, 0, 0.1], [0, 0.1, 0]], states, ["TIC.OP", "room", "feed"])
    C = pd.DataFrame(np.eye(2), ["TIC.PV", "miss_TIC.PV"], states)
    plant = Oven.from_matrices(
        F,
        G,
        C,
        1e-6,
        1e-4,
        dt=1,
        operating_point=OVEN_POINT,
        input_range={"TIC.OP": (0, 100)},
        disturbances={"room": (15, 25)},
        measured_disturbances={"feed": (0, 10)},
    )
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3, 300)) * [[1], [0], [1]]
    readings = ct.forced_response(plant.sys, U=inputs).outputs + np.array([[1], [-2]])
    log = pd.DataFrame(np.vstack([inputs, readings]).T, columns=[*OVEN_POINT])
    fitted = plant.fit_disturbances(log + pd.Series(OVEN_POINT), safety_factor=1)

    assert type(fitted) is Oven
    assert fitted.input_labels[3:] == ["_miss_TIC.PV", "miss_miss_TIC.PV"]
    assert_allclose([*fitted.disturbances.values()], [(15, 25), (-1, 1), (-2, 2)])
    assert fitted.measured_disturbances == plant.measured_disturbances
    assert fitted.input_range == plant.input_range
    assert_allclose(fitted.sys.D, np.eye(2, 5, k=3))
    assert_allclose(fitted.sys.B, np.pad(G, [(0, 0), (0, 2)]))

    gain = pd.DataFrame([[0.5, 0.1]], ["TIC.OP"], states)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(fitted), 0.01)
    reaches = [
        rs.HiddenAttackAnalysis(detector, controller=gain, true_plant=true, horizon=10)
        .safety({"TIC.PV": (None, 300)}, risk=RISK)
        .reaches
        for true in (None, plant, fitted)
    ]
    assert_allclose(reaches[1:], reaches[:1] * 2, rtol=1e-4)


def detector_on(plant):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), threshold=9)


@pytest.fixture(scope="module")
def with_margin():
    return lag().fit_disturbances(lag_log(lag(), miss=0.02))


def test_a_verdict_is_that_of_a_disturbance_given_by_hand(with_margin):
    sys = ct.ss(0.95, [[0.1, 0]], 1, [[0, 1]], 1, inputs=["u", "miss_y"], outputs="y")
    point = with_margin.operating_point
    by_hand = rs.Plant(
        sys, 1e-8, NOISE**2, operating_point=point, disturbances=with_margin.disturbances
    )
    ours, theirs, without = [
        rs.HiddenAttackAnalysis(detector_on(plant), controller=0.5).safety(
            {"y": (70, 90)}, risk=RISK
        )
        for plant in (with_margin, by_hand, lag())
    ]
    assert_allclose(ours.reaches, theirs.reaches)
    assert ours.reaches[1] > without.reaches[1] + with_margin.disturbances["miss_y"][1] / 2


def test_an_ellipsoid_gives_an_output_with_its_margin(with_margin):
    ellipsoid = rs.HiddenAttackAnalysis(detector_on(with_margin)).ellipsoid()
    size = with_margin.disturbances["miss_y"][1]
    assert ellipsoid.support("y") == pytest.approx(ellipsoid.support([1]) + size)


def test_an_alarm_keeps_the_margin_and_the_noise_from_the_limit(with_margin):
    noise = scipy.stats.norm.isf(RISK) * np.sqrt(1e-8 / (1 - 0.95**2))
    size = with_margin.disturbances["miss_y"][1]
    assert margin_splits.alarm_margins(with_margin) == pytest.approx(size + noise, abs=2e-3)


@pytest.mark.filterwarnings("ignore:without any attack")
def test_a_true_plant_may_have_a_margin_that_the_model_lacks(with_margin):
    analysis = rs.HiddenAttackAnalysis(detector_on(lag()), controller=0.5, true_plant=with_margin)
    worst = analysis.worst_case("y", of="state", risk=RISK, steps=20)
    assert worst.disturbances["miss_y"][-1] == pytest.approx(
        with_margin.disturbances["miss_y"][1], rel=1e-4
    )


@pytest.mark.parametrize("kind", ["model", "plant", "linear", "nonlinear", "own system"])
def test_a_simulated_miss_adds_to_the_output_of_any_true_plant(kind):
    sys = ct.ss(-0.1, 0.2, 1, 0, inputs="u", outputs="y", states="x")
    point = {"u": 0, "x": 0, "y": 0}
    plant = rs.Plant.from_continuous(sys, 1, 1e-4, 1e-4, dead_time=1.5, operating_point=point)
    log = generated_logs.run(plant, 300) + np.array([0, 1])
    fitted = plant.fit_disturbances(log, safety_factor=1)
    assert fitted.dead_time == {"u": 1.5}
    assert fitted.disturbances["miss_y"][1] == pytest.approx(1, abs=0.1)

    equations = ct.nlsys(
        lambda t, x, u, _: 0.2 * u - 0.1 * x, None, inputs="u", outputs="y", states="x"
    )
    true = {"plant": plant, "linear": sys, "nonlinear": equations, "own system": fitted.sys}
    options = {"controller": rs.Controller.output_feedback(0.5), "steps": 8, "seed": 1}
    options |= {"disturbances": {"miss_y": 0.5}, "from_rest": True}
    detector = detector_on(fitted)
    response = rs.simulate(detector, true_plant=true.get(kind), **options)
    assert_allclose(response.outputs[0], response.states[0] + 0.5)
    assert_allclose(response.outputs, rs.simulate(detector, **options).outputs, atol=1e-6)


@pytest.fixture(scope="module")
def identified():
    true = generated_logs.lag()
    log = generated_logs.run(true, 3000).rename(columns={"u[0]": "u", "y[0]": "y"})
    plant = rs.Plant.identify(log.iloc[:1000], "u", "y", 1, operating_point={"u": 0, "y": 0})
    return plant, plant.fit_disturbances(log.iloc[1000:]), log


def test_detectors_are_calibrated_and_run_on_a_plant_with_a_margin(identified):
    plant, fitted, log = identified
    assert fitted.is_identified
    assert_allclose(fitted.output_noise, plant.output_noise)
    assert fitted.fit_noise(log).disturbances == fitted.disturbances
    alarms = [
        rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(each), 0.01).calibrate(log).monitor(log)
        for each in (plant, fitted)
    ]
    assert (alarms[0].alarms == alarms[1].alarms).all()


LIMITS = {"y": (None, 40)}
RESULTS = {
    "safety": lambda analysis: analysis.safety(LIMITS, risk=RISK),
    "envelope": lambda analysis: analysis.envelope("y", steps=3),
    "impact": lambda analysis: analysis.impact_curve("y", [0.01], risk=RISK),
    "ranking": lambda analysis: analysis.rank_sensors(),
    "sensors": lambda analysis: analysis.choose_sensors(LIMITS, risk=RISK),
    "alarm": lambda analysis: analysis.design_alarm(LIMITS, risk=RISK, false_alarm_rate=1e-3),
    "ranges": lambda analysis: analysis.design_ranges(LIMITS, risk=RISK),
    "gain": lambda analysis: analysis.redesign_gain(10),
    "gain for limits": lambda analysis: analysis.redesign_gain(10, limits=LIMITS, risk=RISK),
    "tradeoff": lambda analysis: analysis.tradeoff([10]),
    "ellipsoid": lambda analysis: analysis.ellipsoid(),
    "set": lambda analysis: analysis.reachable_set(),
    "region": lambda analysis: analysis.confidence_region(0.99),
}


@pytest.mark.filterwarnings("ignore:gamma=10 admits")
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_says_what_its_model_leaves_out(identified, name):
    sentences = ["fit_disturbances", "estimate from a log, and no proof"]
    for plant, sentence in zip(identified[:2], sentences, strict=True):
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
        controller = rs.Controller.output_feedback(0.2)
        result = RESULTS[name](rs.HiddenAttackAnalysis(detector, controller=controller))
        texts = [str(result), repr(pickle.loads(pickle.dumps(result)))]
        if hasattr(result, "guarantee"):
            texts.append(result.guarantee)
        if hasattr(result, "_repr_html_"):
            texts.append(result._repr_html_())
        for text in texts:
            words = " ".join(text.replace("#", "").split())
            assert [each for each in sentences if each in words] == [sentence]


@pytest.mark.filterwarnings("ignore:without any attack")
def test_the_note_is_about_the_plant_that_runs(identified):
    plant = identified[0]
    by_hand = rs.Plant(plant.sys, 0.002, 0.03)
    for model, true, is_noted in (
        (by_hand, None, False),
        (plant, by_hand, False),
        (by_hand, plant, True),
    ):
        analysis = rs.HiddenAttackAnalysis(detector_on(model), controller=0.01, true_plant=true)
        assert ("fit_disturbances" in str(analysis.safety(LIMITS, risk=RISK))) == is_noted


@pytest.mark.slow
@pytest.mark.usefixtures("_logs")
def test_the_margin_holds_on_real_logs():
    splits = margin_splits.all_splits()
    assert sum(split.holds for split in splits) >= 10
    assert np.median([split.ratio for split in splits]) <= 3

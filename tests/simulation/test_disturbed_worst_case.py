"""Worst cases that bring disturbances, set points, forged meters and commands."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.loaded_loop import LoadedLoop, loaded_oven
from tests.reference.real_loops import PI, RISK

TO_THE_TOP = {"direction": "T", "of": "state", "risk": RISK}
# At this risk the noise has no share in a worst case.
NO_NOISE = 0.5 - 1e-9


def oven_detector(**options):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(loaded_oven(**options)), 1e-3)


@pytest.fixture(scope="module")
def detector():
    return oven_detector(measured=True)


@pytest.fixture(scope="module")
def analysis(detector):
    return rs.HiddenAttackAnalysis(detector, controller=PI, set_points={"T": (175, 182)})


@pytest.fixture(scope="module")
def worst(analysis):
    return analysis.worst_case(**TO_THE_TOP, steps=12)


def assert_within(values, ranges):
    for label, signal in values.items():
        low, high = ranges[label]
        assert np.all(abs(signal - (low + high) / 2) <= (1 + 1e-9) * (high - low) / 2)


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([0, 3, 6]), st.booleans(), st.booleans())
def test_its_records_take_a_loop_written_by_hand_to_the_reach(seed, powers, feedforward, draught):
    loop = LoadedLoop(seed, powers, feedforward=feedforward, draught=draught)
    loop.detector = rs.ChiSquaredDetector(loop.observer, threshold=500)
    worst = loop.analysis().worst_case("a", of="state", risk=RISK, steps=6)
    assert_within(worst.disturbances | worst.meters, loop.disturbances)
    assert_within(worst.past["disturbances"], loop.disturbances)
    assert_within(worst.set_points | worst.past["set_points"], loop.set_points)

    # The controller's own states are those of `output_feedback`'s system, which reads the error
    # with the other sign.
    integrators = worst.initial_controller_state * (1 if feedforward else -1)
    first = worst.initial_state, worst.initial_estimate, integrators
    records = worst.process_noise, worst.sensor_noise, worst.attack, worst.meters["feed"]
    hand = loop.by_hand(worst.disturbances, worst.set_points, *records, first)
    assert hand["states"][0, -1] == pytest.approx(worst.reach, rel=1e-7)
    assert not loop.detector.evaluate(hand["residuals"]).alarms.any()
    assert worst.response.states[0, 0, -1] == pytest.approx(worst.reach, rel=1e-7)
    assert not worst.response.alarms.any()


@pytest.mark.filterwarnings("ignore:without any attack, the command")
@pytest.mark.parametrize("clips", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_past_leads_to_the_start(clips):
    loop = LoadedLoop(3, 3, feedforward=True, clips=clips)
    worst = loop.analysis(horizon=4).worst_case("a", of="state", risk=NO_NOISE, steps=4)
    # One more sample gives the state that follows the past.
    past = [
        {label: np.append(values, values[-1]) for label, values in worst.past[name].items()}
        for name in ("disturbances", "set_points")
    ]
    hand = loop.by_hand(*past)
    assert abs(worst.initial_state / loop.state_units[:, 0]).max() > 0.1
    assert_allclose(hand["states"][:, -1], worst.initial_state, rtol=1e-4)
    assert_allclose(hand["integrators"][:, -1], worst.initial_controller_state, rtol=1e-4)


@pytest.mark.parametrize("start", [0, 7, 700])
def test_against_random_noise_it_falls_short_by_just_the_noise(detector, analysis, worst, start):
    without_noise = analysis.worst_case("T", of="state", risk=NO_NOISE, steps=12)
    options = {"steps": start + 13, "trials": 200, "seed": 0, "controller": PI}
    run = rs.simulate(detector, worst.against_random_noise(start), **options)
    assert run.attack_alarm_rate == 0
    assert run.states[0, :, -1].mean() == pytest.approx(without_noise.reach, abs=0.04)
    played = np.r_[np.full(start, 180), worst.past["set_points"]["T"], worst.set_points["T"]]
    assert_allclose(run.set_points["T"][0], played[-run.steps :])
    assert_allclose(run.meters["load"][0, start:], worst.meters["load"])
    assert_allclose(run.meters["load"][:, :start], run.disturbances["load"][:, :start])


def test_a_bound_at_a_probability_has_no_past(detector):
    worst = rs.HiddenAttackAnalysis(detector, controller=PI).worst_case("T", of="state", steps=5)
    assert worst.past == {}
    run = rs.simulate(detector, worst.against_random_noise(4), steps=12, controller=PI)
    assert_allclose(run.disturbances["load"][0], [*[10] * 4, *worst.disturbances["load"], 10, 10])


def test_it_pickles_and_tabulates_in_the_units_of_the_ranges(worst):
    table = pickle.loads(pickle.dumps(worst)).to_pandas()
    assert_allclose(table["disturbance_load"][:-1], 13, rtol=1e-5)
    assert_allclose(table["meter_load"], worst.meters["load"])
    assert_allclose(table["set_point_T"][:-1], 182, rtol=1e-5)


def test_its_own_values_may_be_passed_again(detector, worst):
    values = {"disturbances": worst.disturbances, "set_points": worst.set_points}
    run = rs.simulate(detector, worst, steps=13, **values)
    assert run.states[0, 0, -1] == pytest.approx(worst.reach)


def test_other_values_take_the_place_of_its_own_with_a_warning(detector, worst):
    with pytest.warns(UserWarning, match="disturbances= takes the place of"):
        run = rs.simulate(detector, worst, steps=13, disturbances={"load": 9})
    assert_allclose(run.disturbances["load"], 9)
    assert_allclose(run.set_points["T"][0], worst.set_points["T"])
    assert_allclose(run.residuals, worst.response.residuals, atol=1e-12)
    assert run.states[0, 0, -1] < worst.reach - 1


@pytest.mark.parametrize("state", ["x", "other"])
def test_it_replays_on_a_python_control_system(detector, analysis, state):
    worst = analysis.worst_case("T", of="state", risk=NO_NOISE, steps=12)
    names = {"inputs": ["load", "heat"], "outputs": "T", "states": state}
    system = ct.ss(0.97, [[0.03, 0.06]], 1, 0, 2, **names)
    noise = worst.process_noise, worst.sensor_noise
    run = rs.simulate(detector, worst, steps=13, true_plant=system, noise=noise)
    assert not run.alarms.any()
    assert run.outputs[0, 0, -1] == pytest.approx(worst.reach, rel=1e-6)


def test_a_further_alarm_starts_where_the_past_has_left_its_observer():
    detector = oven_detector()
    copy = rs.LuenbergerObserver(detector.observer.plant, 0)
    without_noise = rs.HiddenAttackAnalysis(detector, controller=PI).worst_case(
        "T", of="state", risk=NO_NOISE, steps=3
    )
    # The copy misses just what the load has added to the oven.
    loads = without_noise.past["disturbances"]["load"][::-1] - 10
    missed = 0.03 * loads @ 0.97 ** np.arange(len(loads))
    first = without_noise.initial_state.item() - missed
    for margin, is_on in (0.01, False), (-0.01, True):
        width = abs(first) + margin
        alarm = rs.LimitAlarm({"T": (180 - width, 180 + width)}, copy)
        run = rs.simulate(detector, without_noise, steps=1, alarms=alarm)
        assert run.limit_alarms.item() == is_on


def test_what_it_brings_must_fit_the_loop(detector, worst):
    with pytest.raises(rs.ModelError, match="brings the set points 'T', which need a controller"):
        rs.simulate(detector, worst.against_random_noise(), steps=5)
    loop = LoadedLoop(0, draught=True)
    loop.detector = rs.ChiSquaredDetector(loop.observer, threshold=500)
    attack = loop.analysis().worst_case("a", of="state", steps=3).against_random_noise()
    with pytest.raises(rs.ModelError, match=r"disturbances 'draught'.*pass the true_plant"):
        loop.simulate(attack, steps=5, true_plant=None)


def test_an_unknown_controller_brings_its_commands():
    detector = oven_detector(input_range={"heat": (0, 100)})
    copy = rs.LuenbergerObserver(detector.observer.plant, 0)
    alarm = rs.LimitAlarm({"T": (177, 183)}, copy)
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.unknown(), alarms=alarm)
    worst = analysis.worst_case(**TO_THE_TOP, steps=20)
    replay = worst.response
    assert replay.states[0, 0, -1] == pytest.approx(worst.reach)
    assert not replay.alarms.any()
    assert_allclose(replay.inputs[0, 0] + 40, worst.commands["heat"])
    assert_allclose(worst.to_pandas()["command_heat"], worst.commands["heat"])

    for start in 0, 30:
        attack = worst.against_random_noise(start)
        run = rs.simulate(detector, attack, steps=start + 21, trials=50, seed=0, alarms=alarm)
        assert worst.reach - 1 < run.states[0, :, -1].mean() < worst.reach
    with pytest.warns(UserWarning, match="takes the place of the commands"):
        under_a_pi = rs.simulate(detector, worst, steps=21, controller=PI)
    assert under_a_pi.commands == {}
    assert_allclose(under_a_pi.residuals, replay.residuals, atol=1e-12)

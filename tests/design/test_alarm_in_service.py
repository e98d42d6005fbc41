"""The design of a limit alarm for a plant with disturbances, set points, or any controller."""

import re

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from tests.reference.loaded_loops import (
    PI_WITH_FEEDFORWARD,
    TANK_PI,
    analysis_of,
    bang_bang,
    drawn_loaded_loop,
    loaded_oven,
    loaded_tank,
)
from tests.reference.real_loops import PI, RISK

HOT = {"temperature": (None, 185)}
MOVING = {"set_points": {"temperature": (175, 182)}}
METER_PROTECTED = {"attacked_sensors": ["temperature"]}
WITH_FEEDFORWARD = {**METER_PROTECTED, "controller": PI_WITH_FEEDFORWARD}
UNKNOWN = rs.Controller.unknown()


@pytest.mark.parametrize(
    ("load", "metered", "options", "low", "high", "reach"),
    [
        (None, False, {}, -0.891550, 0.891550, 1.765986),
        ((-1, 1), False, {}, -1.891550, 1.891550, 3.765986),
        ((-1, 3), False, {}, -3.891550, 1.891550, 5.765986),
        ((-3, 3), True, METER_PROTECTED, -1.777237, 1.777237, 2.651673),
        ((-3, 3), True, WITH_FEEDFORWARD, -0.891550, 0.891550, 1.765986),
        ((-3, 3), True, {}, -3.891550, 3.891550, 7.765986),
        (None, False, MOVING, -6.225866, 3.225866, 4.100301),
        ((-1, 1), False, MOVING, -7.225866, 4.225866, 6.100301),
    ],
)
def test_the_ovens_narrowest_levels_and_their_reach(load, metered, options, low, high, reach):
    analysis = analysis_of(loaded_oven(load, metered), **options)
    design = analysis.design_alarm({"temperature": (None, 188)}, risk=RISK, false_alarm_rate=1e-6)
    assert_allclose(np.subtract(design.alarm.limits["temperature"], 180), [low, high], atol=1e-4)
    assert design.report.reaches[0] - 180 == pytest.approx(reach, abs=1e-4)
    assert 0.999e-6 < design.false_alarm_rate <= 1e-6


@pytest.mark.parametrize(
    ("attacked", "columns"),
    [
        (None, {"heat"}),
        (["temperature"], {"heat", "load"}),
        (["load"], {"heat", "temperature"}),
    ],
)
def test_the_trusted_estimate_reads_what_is_protected_and_nothing_else(attacked, columns):
    analysis = analysis_of(loaded_oven((-1, 1), metered=True), UNKNOWN, attacked_sensors=attacked)
    alarm = analysis.design_alarm(HOT, risk=RISK).alarm
    rng = np.random.default_rng(0)
    levels = {"heat": 40, "load": 0, "temperature": 180}
    log = {label: level + rng.uniform(-0.5, 0.5, 50) for label, level in levels.items()}
    statistic = alarm.monitor(log).statistic

    for label in log:
        forged = alarm.monitor(log | {label: log[label] + 0.4}).statistic
        assert np.array_equal(forged, statistic) == (label not in columns)
    assert_array_equal(alarm.monitor({label: log[label] for label in columns}).statistic, statistic)


def swings_and_spread(response, ranges):
    """Return how far down and up a signal's mean goes, and its spread, from its pulse responses."""
    pushes = response[:3, :, None] * ranges[:, None]
    swings = np.array([-pushes.min(axis=2).sum(), pushes.max(axis=2).sum()])
    return swings, np.linalg.norm(response[3:])


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    label=st.sampled_from(["s0", "gauge0"]),
    attacked=st.sampled_from([None, ["gauge0", "gauge1"], ["gauge0", "feed"]]),
    has_true_plant=st.booleans(),
)
def test_the_levels_are_the_plain_loops_swing_plus_its_quantile(
    seed, label, attacked, has_true_plant
):
    loop = drawn_loaded_loop(seed)
    real_loops = [loop]
    if has_true_plant:
        real_loops.append(loop._replace(G=loop.G * [1.1, 0.8, 1.2]))
    true_plants = [real.plant() for real in real_loops] if has_true_plant else None
    analysis = loop.analysis(attacked_sensors=attacked, true_plant=true_plants, horizon=10)
    design = analysis.design_alarm({label: (None, 1e9)}, risk=RISK, false_alarm_rate=1e-4)

    distances = []
    for real in real_loops:
        swings, spread = swings_and_spread(loop.watched_response(design, label, real), loop.ranges)
        distances.append(swings + scipy.stats.norm.isf(0.5e-4) * spread)
    assert_allclose(design.alarm.limits[label], np.max(distances, axis=0) * [-1, 1], rtol=1e-5)
    assert design.false_alarm_rate <= 1e-4
    assert not design.alarm.observer.gain[:, 0].any()
    if attacked is None or "feed" in attacked:
        assert design.alarm.observer.plant.measured_disturbances is None


@pytest.mark.parametrize(("seed", "attacked"), [(1, None), (2, ["gauge0"])])
def test_the_stated_rate_is_the_simulated_one_under_the_worst_loads(seed, attacked):
    loop = drawn_loaded_loop(seed)
    analysis = loop.analysis(attacked_sensors=attacked, horizon=10)
    design = analysis.design_alarm({"gauge0": (None, 1e9)}, risk=RISK, false_alarm_rate=0.1)
    response = loop.watched_response(design, "gauge0", steps=60)

    simulated_rate = 0.0
    for sign in (1, -1):
        leak, feed, target = bang_bang(response[:3], loop.ranges, sign)
        run = rs.simulate(
            analysis.detector,
            steps=60,
            trials=2500,
            seed=seed,
            controller=loop.controller,
            alarms=design.alarm,
            disturbances={"leak": leak, "feed": feed},
            set_points={"target": target},
        )
        simulated_rate += run.limit_alarms[..., -1].mean()
    assert simulated_rate == pytest.approx(design.false_alarm_rate, rel=0.2)


def test_a_protected_sensor_tracks_a_load_that_a_copy_would_miss():
    def reach_with(attacked):
        analysis = analysis_of(loaded_oven((-5, 5)), UNKNOWN, attacked_sensors=attacked)
        design = analysis.design_alarm({"temperature": (None, 190)}, risk=RISK)
        return 190 - design.alarm.limits["temperature"][1]

    # A copy misses by the load's steady 5 degrees.
    assert reach_with(None) == pytest.approx(5.874436, abs=1e-4)
    assert reach_with([]) < 1.1


def rings_under_square_waves(design, levels):
    """Return whether some levels ring on a design's estimate while the oven's set point jumps."""
    stays = np.array([[10], [30], [100], [300]])
    waves = np.where(np.arange(700) // stays % 2, 170, 190)
    run = rs.simulate(
        design.analysis.detector,
        steps=700,
        trials=len(stays),
        noise=(np.zeros((1, 700)), np.zeros((1, 700))),
        from_rest=True,
        controller=PI,
        alarms=rs.LimitAlarm(levels, design.alarm.observer),
        set_points={"temperature": waves},
    )
    return run.limit_alarms.any()


@pytest.mark.slow
def test_the_levels_allow_for_windup_and_no_rate_is_promised_then():
    def design_for(heat):
        plant = loaded_oven(input_range={"heat": heat})
        analysis = analysis_of(plant, set_points={"temperature": (170, 190)}, horizon=5)
        return analysis.design_alarm({"temperature": (None, 200)}, risk=RISK, false_alarm_rate=1e-6)

    unclipped = design_for((-30, 130))
    assert unclipped.false_alarm_rate == pytest.approx(1e-6, rel=1e-3)
    with pytest.warns(UserWarning, match="'heat' (clip|would be clipped)") as caught:
        design = design_for((30, 130))
    assert any("no proven false alarm rate" in str(warning.message) for warning in caught)
    assert design.false_alarm_rate is None
    assert "as the loop clips in service" in str(design)
    assert not rings_under_square_waves(design, design.alarm.limits)
    assert rings_under_square_waves(design, unclipped.alarm.limits)


@pytest.mark.filterwarnings("ignore:without any attack, the command")
def test_no_level_has_a_rate_if_a_load_makes_the_clipped_loop_run_away():
    plant = loaded_oven((-10, 10), F=1.05, input_range={"heat": (38, 42)})
    analysis = analysis_of(plant, attacked_sensors=[], horizon=2)
    with pytest.raises(rs.InfeasibleError, match="runs away.*widen the input_range"):
        analysis.design_alarm(HOT, risk=RISK, false_alarm_rate=1e-6)


def test_the_designs_analysis_keeps_the_loads_and_the_set_points():
    plant = loaded_oven((-1, 1))
    limits = {"temperature": (170, 187)}
    design = analysis_of(plant, **MOVING).design_alarm(limits, risk=RISK)
    assert design.report.safe
    assert design.analysis.plant.disturbances == {"load": (-1, 1)}

    typed = analysis_of(plant, alarms=design.alarm, **MOVING)
    assert typed.safety(limits, risk=RISK).safe
    heat = {"heat": (None, 41)}
    reach = design.analysis.safety(heat, risk=1e-3).reaches[0]
    assert reach == pytest.approx(typed.safety(heat, risk=1e-3).reaches[0])
    assert reach > 1 + analysis_of(plant, alarms=design.alarm).safety(heat, risk=1e-3).reaches[0]


@pytest.mark.parametrize(
    ("plant", "options", "words"),
    [
        (loaded_oven((-1, 5)), {}, "'load' in (-1, 5) takes 6, and the noise 0.874436"),
        (loaded_oven((-3, 3), True), {}, "for 'load', narrow its range, or protect its meter"),
        (
            loaded_oven((-1, 1)),
            MOVING,
            "the set point 'temperature' in (175, 182) takes 2.33432, the disturbance 'load' in "
            "(-1, 1) takes 2,",
        ),
        (loaded_oven((-4, 1)), {"true_plant": loaded_oven((-4, 1), G=0.061)}, "(-4, 1) takes 4.9"),
        (loaded_oven((-1, 5)), {"controller": UNKNOWN}, "'load' in (-1, 5) takes 5, and the noise"),
        (
            loaded_oven((-1, 1)),
            {"controller": UNKNOWN, "true_plant": loaded_oven((-1, 1), F=0.96)},
            "close both sides of every input_range",
        ),
    ],
)
def test_with_no_room_the_error_says_which_range_takes_it(plant, options, words):
    with pytest.raises(rs.InfeasibleError, match=re.escape(words)):
        analysis_of(plant, **options).design_alarm(HOT, risk=RISK)


def test_levels_just_beyond_the_swing_get_a_warning_that_names_the_range():
    with pytest.warns(UserWarning, match=r"ring in 25% .* 'load' in \(-1, 3\) takes 4,"):
        design = analysis_of(loaded_oven((-1, 3))).design_alarm(HOT, risk=RISK)
    # The level is at 185 - 3.874436, the swing at 181, and the spread is 0.891550 / 4.8916.
    assert design.false_alarm_rate == pytest.approx(scipy.stats.norm.sf(0.68892), rel=1e-3)


@pytest.mark.parametrize("input_range", [None, {"heat": (0, 100)}])
def test_an_unknown_controller_gets_levels_and_no_rate(input_range):
    analysis = analysis_of(loaded_oven((-1, 1), input_range=input_range), UNKNOWN)
    design = analysis.design_alarm(HOT, risk=RISK)
    assert design.alarm.limits == {"temperature": (None, pytest.approx(183.125564, abs=1e-5))}
    assert design.analysis.safety(HOT, risk=RISK).safe
    assert design.false_alarm_rate is None
    assert "as the controller is unknown" in str(design)
    with pytest.raises(rs.ModelError, match="needs the real controller.*calibrate"):
        analysis.design_alarm(HOT, risk=RISK, false_alarm_rate=1e-6)


@pytest.mark.parametrize("attacked", [None, []])
def test_a_tanks_alarm_for_any_controller_holds_for_its_pi(attacked):
    plant = loaded_tank((-2, 2))
    limits = {"level": (None, 6)}
    options = {"horizon": 60, "attacked_sensors": attacked}
    design = analysis_of(plant, UNKNOWN, **options).design_alarm(limits, risk=RISK)
    assert design.report.safe
    assert (
        analysis_of(plant, TANK_PI, alarms=design.alarm, **options).safety(limits, risk=RISK).safe
    )

"""The design of input ranges for a plant with disturbances, set points, or any controller."""

import re
import warnings

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference.loaded_loops import (
    TANK_PI,
    analysis_of,
    drawn_loaded_loop,
    loaded_oven,
    loaded_tank,
)
from tests.reference.real_loops import PI, RISK

UNKNOWN = rs.Controller.unknown()
# With the heat held, the noise takes the oven this far. The steady gains are 2 and 1.
NOISE = 0.874436


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize(("controller", "horizon"), [(PI, None), (UNKNOWN, None), (UNKNOWN, 5)])
def test_the_load_keeps_its_range_and_the_heat_gets_the_rest(metered, controller, horizon):
    limits = {"temperature": (None, 195)}
    options = {"controller": controller, "horizon": horizon}
    ranges = analysis_of(loaded_oven((-1, 3), metered), **options).design_ranges(limits, risk=RISK)
    half_width = (15 - 3 - NOISE) / 2
    assert ranges == {"heat": pytest.approx((40 - half_width, 40 + half_width), abs=1e-4)}
    plant = loaded_oven((-1, 3), metered, input_range=ranges)
    assert analysis_of(plant, **options).safety(limits, risk=RISK).safe


def test_an_uneven_load_gets_the_uneven_commands_that_it_needs():
    limits = {"temperature": (None, 200)}
    ranges = analysis_of(loaded_oven((-1, 12))).design_ranges(limits, risk=RISK)
    low, high = ranges["heat"]
    assert high == pytest.approx(40 + (20 - 12 - NOISE) / 2, abs=1e-4)
    # The greatest load needs 6 less of heat, which an even range would not give.
    analysis = analysis_of(loaded_oven((-1, 12), input_range=ranges))
    run = rs.simulate(
        analysis.detector, steps=300, trials=50, seed=0, controller=PI, disturbances={"load": 12}
    )
    assert np.mean(40 + run.inputs[0] <= low) < 1e-3
    assert analysis.safety(limits, risk=RISK).safe


def test_ranges_that_must_clip_in_service_hold_for_ever_and_get_a_warning():
    limits = {"temperature": (None, 185)}
    analysis = analysis_of(loaded_oven(), set_points={"temperature": (175, 182)}, horizon=10)
    with pytest.warns(UserWarning, match="set points can move it by -13.8 to \\+12.3"):
        ranges = analysis.design_ranges(limits, risk=RISK)
    assert ranges["heat"][1] == pytest.approx(40 + (5 - NOISE) / 2, abs=1e-4)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    horizon=st.sampled_from([None, 3, 20]),
    room=st.sampled_from([1.5, 4]),
)
def test_designed_ranges_are_safe_and_wider_ones_are_not(seed, horizon, room):
    loop = drawn_loaded_loop(seed)
    unattacked = loop.analysis(attacked_sensors=[], horizon=1)
    held = analysis_of(loop.plant(input_range={"valve": (0, 1e-30)}), UNKNOWN)
    far = {"gauge0": (None, 1e9)}
    reaches = [analysis.safety(far, risk=RISK).reaches[0] for analysis in (unattacked, held)]
    limits = {"gauge0": (None, room * max(reaches))}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "without any attack, the command")
        ranges = loop.analysis(horizon=horizon).design_ranges(limits, risk=RISK)
        assert list(ranges) == ["valve"]
        analysis = loop.analysis(loop.plant(input_range=ranges), horizon=horizon)
        assert analysis.safety(limits, risk=RISK).safe
    wider = {"valve": tuple(1.02 * np.array(ranges["valve"]))}
    assert not analysis_of(loop.plant(input_range=wider), UNKNOWN).safety(limits, risk=RISK).safe


def test_a_tank_gets_ranges_for_its_horizon_if_they_leave_the_loop_unclipped():
    limits = {"level": (None, 8)}
    ranges = analysis_of(loaded_tank((-2, 2)), TANK_PI, horizon=60).design_ranges(limits, risk=RISK)
    plant = loaded_tank((-2, 2), input_range=ranges)
    assert analysis_of(plant, TANK_PI, horizon=60).safety(limits, risk=RISK).safe
    assert ranges["pump"][1] > 8


@pytest.mark.parametrize(
    ("plant", "options", "kind", "words"),
    [
        (loaded_oven((-1, 12)), {}, rs.InfeasibleError, "'load' in (-1, 12) takes 12, and the"),
        (
            loaded_oven(),
            {"set_points": {"temperature": (175, 186)}},
            rs.InfeasibleError,
            "the set point 'temperature' in (175, 186) takes 6.1",
        ),
        (
            loaded_tank((-2, 2)),
            {"controller": TANK_PI, "horizon": 60},
            rs.InfeasibleError,
            "Wider ones do not keep level <= 6: of the room of 6, the disturbance 'outflow'",
        ),
        (
            loaded_tank((-2, 2), input_range={"pump": (-1, 1)}),
            {"controller": TANK_PI, "horizon": 60},
            rs.InfeasibleError,
            "widen the input_range that the plant has",
        ),
        (
            loaded_tank((-2, 2)),
            {"controller": UNKNOWN, "horizon": 60},
            rs.UnboundedSetError,
            "no horizon helps",
        ),
    ],
)
def test_errors_name_what_takes_the_room(plant, options, kind, words):
    (label,) = plant.output_labels
    limit = {"temperature": 186, "level": 6}[label]
    with pytest.raises(kind, match=re.escape(words)):
        analysis_of(plant, **options).design_ranges({label: (None, limit)}, risk=RISK)


def test_ranges_for_any_controller_are_shown_safe_under_an_attacked_actuator():
    limits = {"temperature": (None, 185)}
    options = {"controller": UNKNOWN, "attacked_actuators": {"heat": 0.5}}
    ranges = analysis_of(loaded_oven((-1, 1)), **options).design_ranges(limits, risk=RISK)
    plant = loaded_oven((-1, 1), input_range=ranges)
    assert analysis_of(plant, **options).safety(limits, risk=RISK).safe


def test_one_input_spares_what_another_needs_for_the_load():
    system = ct.ss(0.97, [[0.06, 0.06, 0.03]], 1, 0, 2, inputs=["heat", "boost", "load"])
    plant = rs.Plant(system, 0.002, 0.04, disturbances={"load": (-4, 4)})
    pi = rs.Controller(ct.ss(1, -1, 0.1, -2.1, 2, inputs="y[0]", outputs="heat"))
    ranges = analysis_of(plant, pi).design_ranges({"y[0]": (-14, 14)}, risk=RISK)
    # Equal shares would give each 2.28, and the load alone takes the heat to 2.19.
    assert ranges["heat"][1] > 3.5
    assert ranges["heat"][1] + ranges["boost"][1] == pytest.approx((14 - 4 - NOISE) / 2, rel=1e-4)
    assert ranges["boost"][1] > 0.3

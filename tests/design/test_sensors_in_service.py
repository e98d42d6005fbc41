"""The choice and the ranking of sensors and meters, for a plant with disturbances."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference.loaded_loops import analysis_of, drawn_loaded_loop, loaded_oven
from tests.reference.real_loops import RISK

READINGS = ["gauge0", "gauge1", "feed"]
WARM = {"temperature": (None, 188)}


@pytest.mark.parametrize(
    "costs",
    [{"load": 1, "temperature": 5}, [5, 1], pd.Series({"load": 1, "temperature": 5})],
    ids=["dict", "list", "series"],
)
def test_a_cheap_meter_is_chosen(costs):
    analysis = analysis_of(loaded_oven((-3, 3), metered=True))
    choice = analysis.choose_sensors(WARM, risk=RISK, costs=costs)
    assert choice.sensors == ("load",)
    assert choice.cost == 1
    assert choice.proved_cheapest
    assert choice.report.reaches[0] == pytest.approx(186.709300, abs=1e-4)


@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), costs=st.permutations([1, 2, 4]))
def test_the_choice_is_the_cheapest_of_all_sets(seed, costs):
    loop = drawn_loaded_loop(seed)
    reaches = {}
    for is_protected in itertools.product([False, True], repeat=3):
        attacked = list(itertools.compress(READINGS, np.logical_not(is_protected)))
        analysis = loop.analysis(attacked_sensors=attacked, horizon=8)
        reaches[is_protected] = analysis.safety({"s0": (None, 1e9)}, risk=RISK).reaches[0]
    limit = (min(reaches.values()) + max(reaches.values())) / 2
    least_cost = min(np.dot(costs, mask) for mask, reach in reaches.items() if reach <= limit)

    analysis = loop.analysis(horizon=8)
    choice = analysis.choose_sensors({"s0": (None, limit)}, risk=RISK, costs=costs)
    assert choice.cost == least_cost
    assert choice.analysis.detector is analysis.detector
    chosen = tuple(label in choice.sensors for label in READINGS)
    reach = choice.analysis.safety({"s0": (None, 1e9)}, risk=RISK).reaches[0]
    assert reach == pytest.approx(reaches[chosen], rel=1e-6)


def test_meters_are_ranked_as_if_each_were_protected_by_hand():
    loop = drawn_loaded_loop(0, unit_powers=0)
    ranking = loop.analysis().rank_sensors()
    assert sorted(ranking.sensors) == sorted(READINGS)
    attacked = ["gauge0", "gauge1"]
    volume = loop.analysis(attacked_sensors=attacked).ellipsoid().volume
    radius = ranking.mean_radii[ranking.sensors.index("feed")]
    assert radius == pytest.approx(np.sqrt(volume / np.pi))
    assert radius < ranking.baseline


@pytest.mark.parametrize(
    ("options", "costs", "words"),
    [
        (
            {"set_points": {"temperature": (175, 187)}},
            None,
            "the set point 'temperature' in (175, 187) takes 7.57",
        ),
        ({}, [np.inf, np.inf], "the attacked meter 'load' in (-3, 3) takes 3,"),
        ({"controller": rs.Controller.unknown()}, None, "design_alarm or design_ranges"),
    ],
)
def test_if_no_choice_is_safe_the_error_says_why(options, costs, words):
    analysis = analysis_of(loaded_oven((-3, 3), metered=True), **options)
    with pytest.raises(rs.InfeasibleError, match=re.escape(words)):
        analysis.choose_sensors(WARM, risk=RISK, costs=costs)


def test_an_attacked_meter_needs_a_cost():
    analysis = analysis_of(loaded_oven((-3, 3), metered=True))
    with pytest.raises(rs.ModelError, match="no entry for the attacked sensors 'load'"):
        analysis.choose_sensors(WARM, risk=RISK, costs={"temperature": 1})

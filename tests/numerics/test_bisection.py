"""The bisection, against crossings that are known."""

import math

import numpy as np
import pytest

from reachsec.numerics.bisection import bisect


def test_one_bracket_closes_on_the_crossing():
    bracket = bisect(lambda point: point**2 > 2, 1.0, 3.0, 1e-12)
    assert bracket.low <= math.sqrt(2) <= bracket.high
    assert bracket.high - bracket.low <= 1e-12
    assert np.shape(bracket.low) == ()


@pytest.mark.parametrize("points_per_round", [1, 2, 7])
@pytest.mark.parametrize("shape", [(), (1,), (5,), (2, 3)])
def test_brackets_side_by_side_each_find_their_own_crossing(shape, points_per_round):
    rng = np.random.default_rng(0)
    low = rng.uniform(-5, 5, shape)
    crossings = low + rng.uniform(0, 2, shape)

    def is_beyond(points):
        if points_per_round == 1:
            assert points.shape == shape
            return points > crossings
        assert points.shape == (*shape, points_per_round)
        return points > crossings[..., None]

    bracket = bisect(is_beyond, low, 2.0, 1e-9, points_per_round)
    assert np.all(bracket.low <= crossings)
    assert np.all(crossings <= bracket.high)
    assert np.all(bracket.high - bracket.low <= 1e-9)


@pytest.mark.parametrize(("points_per_round", "rounds"), [(1, 12), (3, 6), (15, 3)])
def test_more_points_take_fewer_rounds(points_per_round, rounds):
    calls = []

    def is_beyond(points):
        calls.append(points)
        return points > 0.3

    bisect(is_beyond, 0.0, 1.0, 2.0**-12, points_per_round)
    assert len(calls) == rounds


@pytest.mark.parametrize("points_per_round", [1, 3])
def test_a_constant_answer_leads_to_an_end_that_is_never_tried(points_per_round):
    def is_inside(points):
        assert np.all((points > 2) & (points < 3))
        return points > 2

    always_yes = bisect(is_inside, 2.0, 1.0, 1e-6, points_per_round)
    always_no = bisect(lambda points: ~is_inside(points), 2.0, 1.0, 1e-6, points_per_round)
    assert always_yes.low == 2
    assert always_no.high == 3


def test_a_no_after_the_first_yes_of_a_round_is_ignored():
    def is_beyond(points):
        return ((points > 0.2) & (points < 0.4)) | (points > 0.9)

    bracket = bisect(is_beyond, 0.0, 1.0, 1e-9, points_per_round=7)
    assert bracket.low == pytest.approx(0.2)


def test_a_bracket_that_is_narrow_enough_is_returned_untried():
    assert bisect(pytest.fail, 1.0, 0.5, 0.5) == (1.0, 1.5)


def test_the_given_ends_are_left_alone():
    low = np.zeros(3)
    bisect(lambda points: points > 0.5, low, 1.0, 1e-3)
    assert not low.any()

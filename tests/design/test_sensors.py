"""The choice of the cheapest sensors to protect."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import reachsec as rs
from reachsec.design import sensors
from tests.reference import plants
from tests.reference.plants import detector_from_matrices


@pytest.mark.parametrize("dear", [1e12, 1e30, np.inf])
def test_a_large_cost_hides_no_small_one(dear):
    detector = detector_from_matrices(
        0.9 * np.eye(2), np.eye(2), [[1, 1], [1, 0], [0, 1], [1, 1]], 0.01, 0.01
    )
    analysis = rs.HiddenAttackAnalysis(detector, controller=0.5 * np.eye(2), horizon=30)
    choice = analysis.choose_sensors(([1, 1], [1.2]), risk=1e-3, costs=[100, 1, 1, dear])
    assert (choice.cost, choice.proved_cheapest) == (2, True)
    with pytest.raises(rs.InfeasibleError, match="finite cost"):
        analysis.choose_sensors(([1, 1], [1.2]), risk=1e-3, costs=[np.inf] * 4)


# Each of these draws the costs of some sensors from a random generator.
COSTS = {
    "equal": lambda rng, count: np.ones(count),
    "whole or free": lambda rng, count: rng.integers(0, 4, count).astype(float),
    "tenths": lambda rng, count: rng.integers(1, 6, count) / 10,
    "alike": lambda rng, count: rng.uniform(1, 4, count),
    "nearly equal": lambda rng, count: 1 + 1e-15 * rng.integers(0, 9, count),
    "uneven": lambda rng, count: 10.0 ** rng.integers(-9, 20, count) * rng.integers(0, 3, count),
    "far apart": lambda rng, count: rng.choice([1e-80, 1, 1e80], count) * rng.uniform(1, 2, count),
}


def all_subsets(count):
    for size in range(count + 1):
        for subset in itertools.combinations(range(count), size):
            yield frozenset(subset)


@pytest.mark.parametrize("kind", COSTS)
@given(seed=st.integers(0, 10**6), unit_exponent=st.integers(-12, 12))
def test_the_cheapest_set_is_that_of_brute_force(kind, seed, unit_exponent):
    rng = np.random.default_rng(seed)
    count = 8
    costs = COSTS[kind](rng, count) * 10.0**unit_exponent
    requirements = []
    for _ in range(rng.integers(0, 12)):
        members = rng.choice(count, rng.integers(2, 5))
        requirements.append(frozenset(members.tolist()))

    def meets_requirements(subset):
        return all(subset & requirement for requirement in requirements)

    def exact_cost_and_size(subset):
        return sum(Fraction(costs[sensor]) for sensor in subset), len(subset)

    best = min(filter(meets_requirements, all_subsets(count)), key=exact_cost_and_size)
    chosen = sensors._cheapest_hitting_set(requirements, costs)
    assert meets_requirements(chosen)
    assert exact_cost_and_size(chosen) == exact_cost_and_size(best)


def test_a_solver_that_stops_early_is_an_error(monkeypatch):
    stopped = scipy.optimize.OptimizeResult(status=1, message="Time limit reached", x=np.ones(2))
    monkeypatch.setattr(scipy.optimize, "milp", lambda *arguments, **options: stopped)
    with pytest.raises(rs.SolverError, match="Time limit reached"):
        sensors._cheapest_hitting_set([frozenset({0, 1})], np.ones(2))


def test_an_unbounded_set_is_no_attack():
    detector = detector_from_matrices(np.diag([0.5, 1]), np.eye(2), np.eye(2), 0.01, 0.01)
    analysis = rs.HiddenAttackAnalysis(detector, controller=0.2 * np.eye(2))
    choice = analysis.choose_sensors({0: (-5, 5)}, 0.99)
    assert (choice.sensors, choice.report.reaches[1]) == ((), pytest.approx(0.674, abs=1e-3))


def many_sensors(m, seed=0):
    rng = np.random.default_rng(seed)
    plant = rs.Plant.from_matrices(
        np.diag([0.95, 0.9, 0.85, 0.8]),
        np.eye(4),
        rng.normal(size=(m, 4)) * (rng.random((m, 4)) < 0.5) + 0.05,
        0.01,
        rng.uniform(0.1, 0.5, m),
    )
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)

    def protecting(sensors):
        return rs.HiddenAttackAnalysis(
            detector,
            controller=0.5 * np.eye(4),
            attacked_sensors=set(range(m)) - set(sensors),
            horizon=12,
        )

    def limits(share):
        worst, best = (
            protecting(x).safety((np.eye(4), [9] * 4), risk=1e-3).reaches for x in ([], range(m))
        )
        return np.eye(4), best + share * (worst - best)

    return protecting, limits


@pytest.mark.parametrize(("m", "seed"), [(5, 1), pytest.param(8, 0, marks=pytest.mark.slow)])
def test_the_choice_of_sensors_equals_brute_force(m, seed):
    protecting, limits = many_sensors(m, seed)
    costs = np.random.default_rng(seed).uniform(1, 4, m)
    limits = limits(0.45)
    subsets = (list(x) for size in range(m + 1) for x in itertools.combinations(range(m), size))
    best = next(
        x
        for x in sorted(subsets, key=lambda x: costs[x].sum())
        if protecting(x).safety(limits, risk=1e-3)
    )
    by_label = {f"y[{i}]": costs[i] for i in reversed(range(m))}
    with ThreadPoolExecutor(2) as pool:
        choice = protecting([]).choose_sensors(limits, risk=1e-3, costs=by_label, executor=pool)
    assert choice.sensors == tuple(f"y[{i}]" for i in best)
    assert (choice.cost, choice.report.safe) == (pytest.approx(costs[best].sum()), True)
    assert choice.analysis.safety(limits, risk=1e-3)


@pytest.mark.slow
def test_twenty_sensors_take_few_analyses():
    protecting, limits = many_sensors(20)
    choice = protecting([]).choose_sensors(limits(0.5), risk=1e-3)
    assert 3 <= len(choice.sensors) <= 5
    assert choice.analysed < 400


RISK = 1e-6


def under_lqr(detector, **options):
    return rs.HiddenAttackAnalysis(
        detector, controller=plants.output_lqr(detector.observer.plant), **options
    )


def test_a_hopeless_choice_names_its_cause(detector):
    with pytest.raises(rs.InfeasibleError, match="noise alone"):
        under_lqr(detector).choose_sensors({0: (-1, 1)}, risk=RISK)
    with pytest.raises(rs.InfeasibleError, match="actuator"):
        under_lqr(detector, attacked_actuators={0: 50}).choose_sensors({1: (-9, 9)}, risk=RISK)
    choice = under_lqr(detector).choose_sensors({0: (-99, 99)}, risk=RISK)
    assert (choice.sensors, choice.cost, choice.proved_cheapest) == ((), 0, True)

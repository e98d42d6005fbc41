"""Arguments are matched by their labels, in any order."""

import functools

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.controllers import reach_under
from tests.reference.plants import detector_from_matrices, kalman_detector


def test_the_labels_of_tables_name_the_operating_point_and_the_limits():
    F = pd.DataFrame([[0.9, 0.1], [0, 0.8]], ["a", "b"], ["a", "b"])
    G = pd.DataFrame({"pump": [0, 1]}, ["a", "b"])
    C = pd.DataFrame([[1, 0]], ["gauge"], ["a", "b"])
    point = {"a": 3, "pump": 1, "gauge": 3}
    detector = detector_from_matrices(
        F, G, C, 0.01, 0.01, operating_point=point, input_range={"pump": (-9, None)}
    )
    assert detector.observer.plant.operating_point == {"x[0]": 3, "u[0]": 1, "y[0]": 3}
    assert reach_under(detector, [0.1, 0.2], "a") == reach_under(detector, [0.1, 0.2], "x[0]")
    assert not detector.monitor({"pump": np.ones(9), "gauge": np.full(9, 3)}).alarms.any()


def test_a_series_of_variances_is_matched_by_label():
    sys = ct.ss([[0.9, 0.05], [0.05, 0.9]], np.eye(2), np.eye(2), 0, 1, outputs=["g1", "g2"])
    plant = rs.Plant(sys, 1e-4, pd.Series({"g2": 0.01, "g1": 1}))
    analysis = rs.HiddenAttackAnalysis(
        rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, 0.3 * np.eye(2)), 0.01)
    )
    assert analysis.safety({0: (None, 10)}, of="error").reaches[0] == pytest.approx(
        13.503, abs=1e-3
    )
    for wrong in {"g1": 1, "g3": 1}, {"g1": 1}, {"G1": 1, "G2": 2}, {"x[0]": 1, "x[1]": 2}:
        with pytest.raises(rs.ModelError, match="sensor_noise has the labels"):
            rs.Plant(sys, 1, pd.Series(wrong))
    assert rs.Plant(sys, 1, pd.Series({"b": 1, "a": 2})).sensor_noise.tolist() == [[1, 0], [0, 2]]


STATES = ["h1", "h2", "tank.h3"]
SENSORS = ["g1", "g2", "g3"]
INPUTS = ["p1", "p2"]


@functools.cache
def labelled_results(seed):
    """Results from arguments that all carry labels, in an order that the seed picks."""
    rng = np.random.default_rng(0)
    order = np.random.default_rng(seed)

    def table(values, rows, columns=None):
        if columns is None:
            return pd.Series(values, rows).iloc[order.permutation(len(rows))]
        frame = pd.DataFrame(values, rows, columns).iloc[order.permutation(len(rows))]
        return (
            frame.iloc[:, order.permutation(len(columns))] if isinstance(columns[0], str) else frame
        )

    base = plants.coupled_plant(4, 3, 3, 0.7)
    time = list(range(6))
    sys = ct.ss(base.F, base.G, base.C, 0, 1, states=STATES, outputs=SENSORS, inputs=INPUTS)
    noise = table(base.process_noise, STATES, STATES), table(base.sensor_noise, SENSORS, SENSORS)
    plant = rs.Plant(
        sys,
        *noise,
        table([1, 2, 3], STATES),
        cross_covariance=table(base.cross_covariance, STATES, SENSORS),
    )
    gain = table(rs.LuenbergerObserver.kalman(plant).gain, STATES, SENSORS)
    observer = rs.LuenbergerObserver(plant, gain.T if seed % 2 else gain)
    detector = rs.ChiSquaredDetector(
        observer, 0.05, residual_covariance=table(observer.residual_covariance, SENSORS, SENSORS)
    )
    K = plants.lqr_gain(plant)
    estimates = np.array(observer.sys.output_labels[:3])
    turn = order.permutation(3)
    swap = order.permutation(2)
    controllers = (
        table(K, INPUTS, STATES),
        ct.ss(
            [],
            [],
            [],
            -K[np.ix_(swap, turn)],
            inputs=estimates[turn].tolist(),
            outputs=np.array(INPUTS)[swap].tolist(),
        ),
        rs.Controller.output_feedback(table(0.02 * rng.normal(size=(2, 3)), INPUTS, SENSORS)),
        rs.Controller.state_feedback(
            table(K, INPUTS, STATES), filter_gain=table(rng.normal(size=(3, 3)), STATES, SENSORS)
        ),
    )
    results = [
        plant.initial_covariance,
        detector.evaluate(table(rng.normal(size=(3, 6)), SENSORS, time)).statistic,
    ]
    for controller in controllers:
        options = {
            "attack_mean": table([0, 1, 2], SENSORS),
            "attacked_actuators": table([1, 2], INPUTS),
        }
        analysis = rs.HiddenAttackAnalysis(detector, controller=controller, horizon=6, **options)
        results.append(analysis.envelope(table([1, 2, 3], STATES), risk=0.01).reach)
    d = table([1, -2, 3], STATES)
    rows = table(rng.normal(size=(2, 3)), ["a", "b"], STATES)
    bound = analysis.ellipsoid(0.99)
    results += [bound.support(d), analysis.reachable_set().support(d), analysis.worst_case(d).reach]
    results += [np.sort(analysis.safety((rows, table([50, 90], ["a", "b"]))).margins)]
    results += [
        bound.contains(table(30 * rng.normal(size=(3, 6)), STATES, time)),
    ]
    results += [rs.Ellipsoid(noise[0], d, labels=STATES).support([1, 2, 3])]
    given = (
        table(rng.normal(size=(3, 6)), STATES, time),
        table(rng.normal(size=(3, 6)), SENSORS, time),
    )
    for attack in (
        rs.BiasAttack(table([1, 2, 3], SENSORS)),
        rs.ZeroAlarmAttack(table([1, 2, 3], SENSORS)),
    ):
        results.append(rs.simulate(detector, attack, steps=6, noise=given, from_rest=True).errors)
    F = pd.DataFrame(base.F, STATES, STATES).iloc[:, order.permutation(3)]
    loose = rs.Plant.from_matrices(F, None, table(base.C, SENSORS, STATES).sort_index(), *noise)
    return np.concatenate(
        [np.ravel(x) for x in (*results, rs.LuenbergerObserver.kalman(loose).gain)]
    )


@given(st.integers(1, 10**6))
def test_permuting_labels_changes_no_result(seed):
    assert_allclose(labelled_results(seed), labelled_results(0), rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:the analysis has no controller")
def test_a_label_for_two_different_signals_is_refused():
    def analysis(gain):
        return rs.HiddenAttackAnalysis(
            kalman_detector(
                rs.Plant(
                    ct.ss(
                        plants.F, plants.G, [gain, 0], 0, 1, states=["level", "b"], outputs="level"
                    ),
                    1,
                    1,
                )
            )
        )

    for call in (
        lambda a: a.safety({"level": (None, 99)}),
        lambda a: a.worst_case("level"),
        lambda a: a.ellipsoid().support("level"),
        lambda a: a.reachable_set().support("level"),
    ):
        assert call(analysis(1))
        with pytest.raises(rs.ModelError, match="'level' is ambiguous"):
            call(analysis(10))


def test_an_outputs_label_is_a_direction_everywhere(analysis):
    assert analysis.reachable_set().support("y[0]") == pytest.approx(23.72261)
    assert analysis.worst_case("y[0]").reach == analysis.worst_case([1, 0]).reach
    assert analysis.ellipsoid().support("y[0]") == analysis.ellipsoid().support([1, 0])

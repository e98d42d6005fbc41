"""Inputs that gave a wrong answer, a crash or a side effect in release 0.1.0."""

import functools
import sys
import threading
import warnings
from concurrent.futures import Future

import control as ct
import cvxopt.solvers
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import picos
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec.base import workers
from tests import plants

STATES, SENSORS, INPUTS = ["h1", "h2", "tank.h3"], ["g1", "g2", "g3"], ["p1", "p2"]


def chi_squared(plant):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)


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


@functools.cache
def labelled_results(seed):
    """Results from arguments that all carry labels, in an order that the seed picks."""
    rng, order = np.random.default_rng(0), np.random.default_rng(seed)

    def table(values, rows, columns=None):
        if columns is None:
            return pd.Series(values, rows).iloc[order.permutation(len(rows))]
        frame = pd.DataFrame(values, rows, columns).iloc[order.permutation(len(rows))]
        return (
            frame.iloc[:, order.permutation(len(columns))] if isinstance(columns[0], str) else frame
        )

    base, time = plants.coupled_plant(4, 3, 3, 0.7), list(range(6))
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
    K, estimates = plants.lqr_gain(plant), np.array(observer.sys.output_labels[:3])
    turn, swap = order.permutation(3), order.permutation(2)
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
    found = [
        plant.initial_covariance,
        detector.evaluate(table(rng.normal(size=(3, 6)), SENSORS, time)).statistic,
    ]
    for controller in controllers:
        options = {
            "attack_mean": table([0, 1, 2], SENSORS),
            "attacked_actuators": table([1, 2], INPUTS),
        }
        analysis = rs.HiddenAttackAnalysis(detector, controller=controller, horizon=6, **options)
        found.append(analysis.envelope(table([1, 2, 3], STATES), risk=0.01).reach)
    d, rows = table([1, -2, 3], STATES), table(rng.normal(size=(2, 3)), ["a", "b"], STATES)
    bound = analysis.ellipsoid(0.99)
    found += [bound.support(d), analysis.reachable_set().support(d), analysis.worst_case(d).reach]
    found += [np.sort(analysis.safety((rows, table([50, 90], ["a", "b"]))).margins)]
    found += [
        bound.contains(table(30 * rng.normal(size=(3, 6)), STATES, time)),
    ]
    found += [rs.Ellipsoid(noise[0], d, labels=STATES).support([1, 2, 3])]
    given = (
        table(rng.normal(size=(3, 6)), STATES, time),
        table(rng.normal(size=(3, 6)), SENSORS, time),
    )
    for attack in (
        rs.BiasAttack(table([1, 2, 3], SENSORS)),
        rs.ZeroAlarmAttack(table([1, 2, 3], SENSORS)),
    ):
        found.append(rs.simulate(detector, attack, steps=6, noise=given, from_rest=True).errors)
    F = pd.DataFrame(base.F, STATES, STATES).iloc[:, order.permutation(3)]
    loose = rs.Plant.from_matrices(F, None, table(base.C, SENSORS, STATES).sort_index(), *noise)
    return np.concatenate([np.ravel(x) for x in (*found, rs.LuenbergerObserver.kalman(loose).gain)])


@given(st.integers(1, 10**6))
def test_permuting_labels_changes_no_result(seed):
    assert_allclose(labelled_results(seed), labelled_results(0), rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:the analysis has no controller")
def test_a_label_for_two_different_signals_is_refused():
    def analysis(gain):
        return rs.HiddenAttackAnalysis(
            chi_squared(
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


def test_a_bare_system_that_could_read_the_sensors_warns():
    detector, pi = plants.lag_under_pi()
    with pytest.warns(UserWarning, match="Controller.output_feedback"):
        analysis = rs.HiddenAttackAnalysis(detector, controller=-pi, noise_set="covariance")
    assert analysis.reachable_set(of="state").support("y[0]") == pytest.approx(0.359, abs=1e-3)


def test_python_controls_settings_change_nothing(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", None)
    plant = rs.Plant.from_matrices([[0.5, 1], [0, 0]], [1, 0], [1, 0], 0.45, 1)
    assert rs.HiddenAttackAnalysis(chi_squared(plant)).reachable_set().support(
        "y[0]"
    ) == pytest.approx(8.446, abs=1e-3)
    assert plant.sys.nstates == 2


def test_a_transfer_function_has_one_realisation():
    plant = rs.Plant.from_continuous(ct.tf(400, [1, 4, 400]), 0.01, 1, 1)
    assert rs.HiddenAttackAnalysis(chi_squared(plant)).reachable_set().support(
        "y[0]"
    ) == pytest.approx(12046, abs=1)


def test_place_refuses_to_keep_a_hidden_pole():
    slow = rs.Plant.from_continuous(ct.ss(np.diag([-1, -2]), [1, 1], [1, 0], 0), 0.001, 1, 1)
    chain = rs.Plant.from_matrices(
        np.diag([0, 0, 0, 0, 0, 0, 0.9]) + np.diag([1, 1, 1, 1, 1, 0], 1), None, np.eye(7)[0], 1, 1
    )
    for plant, poles in (slow, np.exp([-0.005, -0.0055])), (chain, np.zeros(7)):
        with pytest.raises(rs.ModelError, match="cannot be placed"):
            rs.LuenbergerObserver.place(plant, poles)


def test_an_infeasible_sdp_is_infeasible(analysis):
    problem = analysis.redesign_problem(2.5, b=0.5)
    problem.add_constraint(problem.P[0, 1] == 0)
    problem.add_constraint(problem.M[1] == 0)
    problem.solve()
    with pytest.raises(rs.InfeasibleError):
        problem.gain()


def test_a_redesign_compares_like_with_like(analysis):
    measured = rs.ChiSquaredDetector(analysis.observer, 0.01, residual_covariance=0.01)
    with pytest.warns(UserWarning, match="323 times.*model's Σ"):
        design = rs.HiddenAttackAnalysis(measured).redesign_gain(3.5)
    expected = analysis.redesign_gain(3.5)
    assert (design.previous.volume, design.ellipsoid.volume) == pytest.approx(
        (expected.previous.volume, expected.ellipsoid.volume)
    )


@pytest.mark.parametrize(
    ("numerators", "denominators", "states"),
    [
        ([[[1]], [[1]]], [[[1, -0.5]], [[1, -0.8]]], 2),
        ([[[1], [2]]], [[[1, -1.5, 0.5], [1, -1.8, 0.8]]], 3),
        ([[[1], [2]], [[3], [6]]], [[[1, -1.2]] * 2] * 2, 1),
    ],
)
def test_transfer_matrices_need_no_slycot(numerators, denominators, states):
    sys = ct.tf(numerators, denominators, 1)
    plant = chi_squared(rs.Plant(sys, 1, 1)).observer.plant
    assert plant.nstates == states
    assert_allclose(plant.sys(0.3 + 2j), sys(0.3 + 2j), rtol=1e-10)


def test_scipys_systems():
    discrete = scipy.signal.dlti([1], [1, -0.5], dt=0.1)
    for one in discrete, discrete.to_ss(), discrete.to_zpk():
        assert (rs.Plant(one, 1, 1).F.item(), rs.Plant(one, 1, 1).dt) == (0.5, 0.1)
    assert rs.Plant.from_continuous(
        scipy.signal.lti([1], [1, 2]), 0.5, 1, 1
    ).F.item() == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (rs.CusumDetector, "bias"),
        (rs.WindowedChiSquaredDetector, "window"),
        (rs.MewmaDetector, "smoothing"),
    ],
)
def test_every_detector_takes_a_measured_covariance(observer, kind, setting):
    detector = kind(observer, threshold=5, residual_covariance=4, **{setting: 1})
    assert detector.evaluate([6]).statistic[0] == pytest.approx(8 if setting == "bias" else 9)


def test_an_outputs_label_is_a_direction_everywhere(analysis):
    assert analysis.reachable_set().support("y[0]") == pytest.approx(23.72261)
    assert analysis.worst_case("y[0]").reach == analysis.worst_case([1, 0]).reach
    assert analysis.ellipsoid().support("y[0]") == analysis.ellipsoid().support([1, 0])


def test_no_stderr_means_no_bar_and_an_error_cancels_the_queue(detector, monkeypatch):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert rs.simulate(detector, steps=99, trials=5000, record=False).steps == 99
    futures = []

    class FirstOnly:
        def submit(self, function, job):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_result(function(job))
            return futures[-1]

    monkeypatch.setattr(workers.Progress, "advance", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as held:
        rs.simulate(detector, steps=2, trials=10_000, executor=FirstOnly())
    assert (bool(held), [future.cancelled() for future in futures]) == (
        True,
        [False, True, True, True],
    )


def test_the_tuning_bar_ends_full_and_counts_samples(observer, monkeypatch, capsys):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    rs.CusumDetector(observer, 0.003, bias=2)
    last = [line for line in capsys.readouterr().err.split("\r") if line.strip()][-1]
    assert ("100%" in last, "sample" in last) == (True, True)


def test_plots_take_aliases_and_leave_the_users_artists_alone(analysis):
    _, ax = plt.subplots()
    ax.errorbar([0], [0], [1], label=r"$\alpha$")
    ax.bar([1], [1], label="bars")
    plot = rs.simulate(analysis.detector, steps=5, seed=0).plot_cloud(
        ax=ax, c="r", ms=2, ls="-", label="$ours$"
    )
    assert [(x.get_text(), x.get_parse_math()) for x in plot.legend.get_texts()] == [
        (r"$\alpha$", True),
        ("bars", True),
        ("$ours$", False),
    ]
    assert ax.set_xlabel(r"$\beta$").get_parse_math()
    ax.legend([plt.Line2D([], [])], ["proxy"], title="mine")
    plot = analysis.ellipsoid().plot(ax=ax, label="bound")
    assert (ax.get_xlabel(), plot.legend.get_title().get_text()) == (r"$\beta$", "mine")
    assert {"proxy", "bars", "$ours$", "bound"} < {x.get_text() for x in plot.legend.get_texts()}


def test_picos_settings_copies_and_options(analysis, monkeypatch):
    monkeypatch.setattr(picos.settings, "RETURN_SOLUTION", False)
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 3)
    before = dict(cvxopt.solvers.options)
    problem = analysis.ellipsoid_problem(b=0.9)
    problem.options.rel_ipm_opt_tol = 1e-9
    problem.solve()
    free = problem.ellipsoid().volume
    for twin in problem.copy(), problem.clone():
        twin.add_constraint(twin.P[0, 1] == 0)
        twin.solve()
        assert twin.ellipsoid().volume > free == problem.ellipsoid().volume
    assert cvxopt.solvers.options == before
    tried = []
    monkeypatch.setattr(
        picos.Problem, "solve", lambda self, **options: tried.append(options) or 1 / 0
    )
    with pytest.raises(rs.SolverError):
        problem.solve()
    assert ("abs_ipm_opt_tol" in tried[1], "rel_ipm_opt_tol" in tried[1]) == (True, False)


def test_no_warning_filter_is_ever_touched(analysis):
    filters, seen, done = warnings.filters, set(), threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add((warnings.filters is filters, len(warnings.filters)))

    analysis.ellipsoid(0.9, solver="cvxopt")
    watcher = threading.Thread(target=watch)
    watcher.start()
    analysis.ellipsoid(solver="cvxopt")
    rs.LuenbergerObserver.place(plants.random_plant(0, 6, 2), np.linspace(0.1, 0.6, 6))
    done.set()
    watcher.join()
    assert seen == {(True, len(filters))}

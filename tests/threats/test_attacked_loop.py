"""The attacked loop under any controller, against the loop that python-control wires."""

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import HiddenAttackAnalysis
from tests.reference import brute_force, physical_loop, plants
from tests.reference.controllers import KINDS, coupled_loop
from tests.reference.plants import covariance_analysis


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 4), m=st.integers(1, 2))
def test_every_reach_is_that_of_the_wired_loop(kind, seed, n, m):
    detector, controller, loop = coupled_loop(kind, seed, n, m)
    slowest = abs(np.linalg.eigvals(loop.A)).max()
    plant = detector.observer.plant
    if slowest > 1:
        with pytest.raises(rs.ModelError, match="leaves the loop unstable"):
            rs.HiddenAttackAnalysis(detector, controller=controller)
    assume(slowest < 0.99)
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, noise_set="covariance")
    for label, signal, weights in (
        ("x[1]", "x", np.eye(n)[1]),
        ("y[0]", "true", np.eye(m)[0]),
        ("u[1]", "got", np.eye(2)[1]),
    ):
        for question in {"risk": 1e-5}, {"p": 0.9}:
            expected = physical_loop.summed(
                loop, plant, 0.01, signal, weights, int(14 / (1 - max(slowest, 0.9))), **question
            )
            assert_allclose(
                analysis.envelope(label, steps=30, **question).reach,
                expected[:31],
                rtol=1e-5,
                atol=1e-10,
            )
            report = analysis.safety({label: (None, 0.8 * expected.max())}, **question)
            assert report.reaches[0] == pytest.approx(expected.max(), rel=1e-5)
            assert report.times[0] == 0.5 * np.argmax(expected > report.limits[0])
            assert report.verdict == "shown unsafe"


@pytest.mark.parametrize("kind", KINDS)
def test_simulation_and_worst_cases_replay_in_python_control(kind):
    detector, controller, loop = coupled_loop(kind, 5)
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=controller, horizon=20, attacked_actuators={"u[0]": 0.5}
    )
    worst = analysis.worst_case("y[1]", of="state", risk=1e-3, steps=20)
    attacks = (
        rs.ReplayAttack(5, attacked_actuators={1: 1.0}),
        rs.ZeroAlarmAttack(attacked_sensors=[0]),
    )
    runs = [
        rs.simulate(detector, attack, steps=21, seed=0, controller=controller, from_rest=True)
        for attack in attacks
    ]
    if kind != "pid":  # whose states are realised in another way
        runs.append(worst.response)
    for run in runs:
        records = {
            "v": run.process_noise,
            "eta": run.sensor_noise,
            "delta": run.attacks,
            "a": run.actuator_attacks,
        }
        first = np.r_[worst.initial_state, worst.initial_estimate, worst.initial_controller_state]
        for signal, ours in (
            ("x", run.states),
            ("r", run.residuals),
            ("got", run.inputs),
            ("true", run.outputs),
        ):
            sys = ct.ss(
                loop.A,
                np.hstack([loop.B[x] for x in records]),
                loop.C[signal],
                np.hstack([loop.D[signal][x] for x in records]),
                True,
            )
            theirs = ct.forced_response(
                sys,
                U=np.vstack([x[:, 0] for x in records.values()]),
                X0=first * (run is worst.response) if kind != "pid" else 0,
            )
            assert_allclose(ours[:, 0], theirs.outputs, atol=1e-9)
    assert worst.response.outputs[1, 0, -1] == pytest.approx(worst.reach)
    assert worst.reach == pytest.approx(analysis.envelope("y[1]", risk=1e-3).reach[-1], rel=1e-5)
    assert not worst.response.alarms.any()


def system(inputs, outputs="u[0]", gain=1.0):
    return ct.ss([], [], [], [[gain] * len(inputs)], 0.1, inputs=inputs, outputs=outputs)


def with_direct_term(controller):
    plant = rs.Plant(ct.ss(0.5, 1, 1, 2, 0.1), 1, 1)
    return rs.HiddenAttackAnalysis(
        rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01), controller=controller
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: with_direct_term(rs.Controller(system(["level"]))),
            "'level' is unknown; name it in references",
        ),
        (lambda: with_direct_term(rs.Controller(system(["y[0]"], "valve"))), "'valve' is unknown"),
        (lambda: rs.Controller(system(["y[0]"]), references="set"), "'set' is unknown"),
        (
            lambda: with_direct_term(rs.Controller(system(["y[0]"]), references="y[0]")),
            "used twice",
        ),
        (lambda: with_direct_term(rs.Controller.output_feedback(-0.5)), "singular algebraic loop"),
        (
            lambda: with_direct_term(rs.Controller.output_feedback(ct.tf(-1, [1, -1], 0.1))),
            "unstable, with the eigenvalue",
        ),
        (
            lambda: with_direct_term(rs.Controller.output_feedback(ct.ss(1.2, 1, 0, 0, 0.1))),
            r"unstable, with the eigenvalue 1\.2",
        ),
        (
            lambda: with_direct_term(rs.Controller.output_feedback(ct.tf(1, [1, 0]))),
            "must be discrete",
        ),
        (
            lambda: rs.Plant.from_matrices(0.5, 1, 1, 1e-8, 1e8, cross_covariance=1.1),
            "joint covariance.*indefinite",
        ),
        (
            lambda: with_direct_term(None).safety({0: (-1, 1)}, 0.9, risk=0.01),
            "p or risk, not both",
        ),
        (lambda: with_direct_term(None).safety({0: (-1, 1)}, risk=0.99), "below 0.5.*pass 0.01"),
        (
            lambda: rs.HiddenAttackAnalysis(plants.cart(), noise_set="none").envelope(0, risk=0.01),
            'noise_set="none"',
        ),
        (
            lambda: rs.HiddenAttackAnalysis(plants.cart(), horizon=5).worst_case([1, 0], steps=6),
            "past the attack's length",
        ),
        (lambda: rs.HiddenAttackAnalysis(plants.cart()).ellipsoid(), "horizon=.*risk="),
        (
            lambda: rs.HiddenAttackAnalysis(
                plants.random_detector(0, 2, 1, 1.5), horizon=5000
            ).ellipsoid(),
            "overflows.*shorter horizon",
        ),
        (
            lambda: rs.HiddenAttackAnalysis(
                plants.random_detector(0, 2, 1, 1.5), horizon=5000
            ).envelope(0, of="error"),
            "overflows.*shorter horizon",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the analysis has no controller")
def test_errors_name_their_cause(call, message):
    with pytest.raises(rs.ReachsecError, match=message):
        call()


RISK = 1e-6


def test_a_lag_under_a_pi_on_its_reading():
    detector, pi = plants.lag_under_pi()
    analysis = covariance_analysis(detector, controller=rs.Controller.output_feedback(pi))
    limits = {"y[0]": (None, 0.5), "u[0]": (None, 1)}
    assert_allclose(analysis.safety(limits, 0.99).reaches, [0.621860, 0.796700], rtol=1e-5)
    report = analysis.safety(limits, risk=RISK)
    assert_allclose(report.reaches, [0.473328, 0.796700], rtol=1e-5)
    assert_allclose(report.attained, report.reaches, rtol=3e-4)
    assert (report.safe, report.times.tolist()) == (True, [np.inf] * 2)
    reach = analysis.envelope("y[0]", risk=RISK).reach
    assert_allclose(reach[[0, 10]], [0.177882, 0.389221], rtol=1e-5)
    assert reach[-1] == pytest.approx(0.473328, rel=3e-4)


def controllers(plant):
    K = plants.lqr_gain(plant)
    lag = ct.ss(0.1 * np.eye(len(K)), -0.2 * K, np.eye(len(K)), -0.7 * K, True)
    return {"none": None, "gain": K, "static": ct.ss([], [], [], -K), "dynamic": lag}


@pytest.mark.parametrize("kind", ["none", "gain", "static", "dynamic"])
@pytest.mark.parametrize(("seed", "n", "m"), [(0, 2, 1), (1, 4, 2)])
def test_state_support_is_that_of_the_wired_loop(kind, seed, n, m):
    detector = plants.random_detector(seed, n, m)
    controller = controllers(detector.observer.plant)[kind]
    analysis = HiddenAttackAnalysis(detector, controller=controller)
    loop = brute_force.attacked_loop(detector.observer, controller)
    levels = analysis.levels()
    # The attacker picks δ so that the last m outputs, the residual, are what it wants.
    B = loop.B[:, -m:]
    attack = B @ np.linalg.cholesky(detector.residual_covariance) * levels.attack**0.5
    D = np.random.default_rng(0).normal(size=(n, 20))
    factors = [attack, loop.B[:, :n] * levels.noise**0.5]
    expected = brute_force.brute_support(loop.A - B @ loop.C[-m:], factors, loop.C[:n].T @ D)
    assert_allclose(analysis.reachable_set(of="state").support(D), expected, rtol=1e-6)
    for route in {"method": "paper"}, {}, {"method": "minkowski"}, {"solver": "cvxopt"}:
        assert (analysis.ellipsoid(of="state", **route).support(D) >= expected).all()
    by_sdp = analysis.ellipsoid(of="state", solver="cvxopt").mean_radius
    assert by_sdp == pytest.approx(analysis.ellipsoid(of="state").mean_radius, rel=1e-4)

"""Any controller, in time and at a risk, against the loop that python-control wires."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests import oracles, physical, plants
from tests.physical import names

KINDS = ["static", "pid", "matrix integral", "reading integral", "current", "by label"]


def controller_pair(kind, plant, rng):
    """A `Controller`, and the same law as a system from labelled signals to u."""
    (m, n), F, G, C, dt = plant.C.shape, plant.F, plant.G, plant.C, plant.dt
    xhat, r, y, u = names("xhat", n), names("r", m), names("y", m), names("u", 2)
    K, M = plants.lqr_gain(plant), 0.2 * rng.normal(size=(n, m))
    steady = np.linalg.pinv(C @ np.linalg.solve(np.eye(n) - F, G) + plant.D)

    def system(A, B, H, D, inputs):
        return ct.ss(A, B, H, D, dt, inputs=inputs, outputs=u)

    if kind == "static":
        return rs.Controller.output_feedback(0.1 * steady, sign=1), system(
            [], [], [], 0.1 * steady, y
        )
    if kind == "pid":
        z = ct.tf([1, 0], 1, dt)
        pid = 0.05 + 0.02 / (z - 1) + 0.02 * (z - 1) / (z - 0.3)
        matrix = ct.tf(
            [[gain * pid.num[0][0] for gain in row] for row in steady],
            [[pid.den[0][0]] * m] * 2,
            dt,
        )
        A, B, H, D = (np.kron(np.eye(m), part) for part in ct.ssdata(pid))
        return rs.Controller.output_feedback(matrix), system(A, B, -steady @ H, -steady @ D, y)
    if kind == "matrix integral":
        K = ct.dlqr(F, G, np.eye(n + 1), np.eye(2), integral_action=C[:1])[0]
        return rs.Controller.state_feedback(K, integral_action=C[:1]), system(
            1, C[:1], -K[:, n:], -K[:, :n], xhat
        )
    if kind == "reading integral":
        A, B = np.block([[F, np.zeros((n, 1))], [C[-1], 1]]), np.vstack([G, plant.D[-1]])
        K = ct.dlqr(A, B, np.eye(n + 1), np.eye(2))[0]
        law = system(1, np.eye(1, n + 1, n), -K[:, n:], np.c_[-K[:, :n], [0, 0]], [*xhat, y[-1]])
        return rs.Controller.state_feedback(K, integral_action=y[-1], filter_gain=0 * M), law
    if kind == "current":
        return rs.Controller.state_feedback(K, filter_gain=M), system(
            [], [], [], -K @ np.c_[np.eye(n), M], xhat + r
        )
    labels, order = np.array(xhat + r + y), rng.permutation(n + 2 * m)
    B, D = 0.05 * rng.normal(size=(1, n + 2 * m)), np.c_[-K, 0.05 * rng.normal(size=(2, 2 * m))]
    inputs = [*labels[order].tolist(), "set[0]"]
    shuffled = ct.ss(
        0.5,
        np.c_[B[:, order], 1],
        [[1], [-1]],
        np.c_[D[::-1, order], [1, 1]],
        dt,
        inputs=inputs,
        outputs=u[::-1],
    )
    return rs.Controller(shuffled, references="set"), system(
        0.5, B, [[-1], [1]], D, labels.tolist()
    )


def coupled_loop(kind, seed, n=3, m=2):
    plant, rng = plants.coupled_plant(seed, n, m, 0.7), np.random.default_rng(seed)
    observer = rs.LuenbergerObserver(plant, 0.9 * rs.LuenbergerObserver.kalman(plant).gain)
    controller, law = controller_pair(kind, plant, rng)
    return rs.ChiSquaredDetector(observer, 0.01), controller, physical.wired(observer, law)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 4), m=st.integers(1, 2))
def test_every_reach_is_that_of_the_wired_loop(kind, seed, n, m):
    detector, controller, loop = coupled_loop(kind, seed, n, m)
    slowest, plant = abs(np.linalg.eigvals(loop.A)).max(), detector.observer.plant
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
            expected = physical.summed(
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


def test_python_controls_own_state_feedback(observer):
    plant = observer.plant
    K = ct.dlqr(plants.F, plants.G, np.eye(3), 1, integral_action=plants.C)[0]
    estimator = observer.sys[:2, :]
    sys, _ = ct.create_statefbk_iosystem(
        plant.sys, K, estimator=estimator, integral_action=plants.C
    )
    controllers = (
        rs.Controller(sys, references=["xd", "ud"]),
        rs.Controller.state_feedback(K, integral_action=plants.C),
    )
    one, other = (
        rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.01), controller=x).ellipsoid(
            of="state"
        )
        for x in controllers
    )
    assert_allclose(one.shape_matrix, other.shape_matrix, rtol=1e-6)


def crossing_share(analysis, attack, controller, reach, steps, trials):
    run = rs.simulate(
        analysis.detector, attack, steps=steps + 1, trials=trials, seed=0, controller=controller
    )
    return np.mean((run.outputs[0, :, -1] > reach) & ~run.alarms.any(1))


def test_the_worst_attack_attains_the_risk():
    detector, controller, _ = coupled_loop("reading integral", 5)
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, horizon=8)
    reach = analysis.envelope("y[0]", risk=0.01).reach[-1]
    worst = analysis.worst_case("y[0]", risk=0.01, of="state", steps=8)
    share = crossing_share(analysis, worst.against_random_noise(), controller, reach, 8, 200_000)
    assert share == pytest.approx(0.01, abs=3.5 * np.sqrt(0.01 / 200_000))


@pytest.mark.parametrize("sensors", [None, []])
@pytest.mark.parametrize("kind", plants.BUILT_IN)
def test_no_attack_crosses_more_often(kind, sensors):
    plain, controller, _ = coupled_loop("current", 5)
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(plain.observer.plant))
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=controller, horizon=6, attacked_sensors=sensors
    )
    reach = analysis.envelope("y[0]", risk=0.01).reach[-1]
    worst = analysis.worst_case("y[0]", risk=0.01, of="state", steps=6)
    share = crossing_share(analysis, worst.against_random_noise(), controller, reach, 6, 30_000)
    assert share < 0.01 + 3.5 * np.sqrt(0.01 / 30_000)
    # The same count passes the risk for a reach that is too small, so the check above can fail.
    small = (0.85 if sensors is None else 0.4) * reach
    assert (
        crossing_share(analysis, worst.against_random_noise(), controller, small, 6, 30_000) > 0.012
    )


@pytest.mark.parametrize("radius", [0.6, 1.0, 1.2])
@pytest.mark.parametrize("of", ["error", "state"])
def test_every_method_has_a_horizon(radius, of):
    detector, steps = plants.random_detector(3, 3, 2, radius), 14
    plant, D = detector.observer.plant, np.random.default_rng(0).normal(size=(3, 12))
    K = plants.lqr_gain(plant)
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=K, horizon=steps, noise_set="covariance"
    )
    loop, signal = physical.wired(detector.observer, K), "e" if of == "error" else "x"
    expected = [physical.summed(loop, plant, 0.05, signal, d, steps, p=0.95)[-1] for d in D.T]
    assert_allclose(analysis.reachable_set(of=of).support(D), expected, rtol=1e-7)
    assert analysis.reachable_set(of=of).exact
    routes = {"method": "paper"}, {}, {"solver": "cvxopt"}, {"method": "minkowski"}
    bounds = [analysis.ellipsoid(of=of, **route) for route in routes]
    assert all((bound.support(D) >= expected).all() for bound in bounds)
    paper, lmi, by_sdp, minkowski = (bound.mean_radius for bound in bounds)
    assert minkowski <= lmi <= paper
    assert by_sdp == pytest.approx(lmi, rel=1e-4)
    assert all(analysis.ellipsoid(of=of, b=bounds[1].b * x).mean_radius > lmi for x in (0.9, 1.1))
    attack = analysis.worst_case(D[:, 0], of=of).against_random_noise()
    run = rs.simulate(
        detector, attack, steps=steps + 1, trials=4000, seed=0, controller=K, from_rest=True
    )
    assert (
        analysis.confidence_region(0.9, of=of)
        .contains((run.errors if of == "error" else run.states)[..., -1])
        .mean()
        >= 0.9
    )
    for refine in True, False:
        design = analysis.redesign_gain(1.01 * detector.observer.hinf_norm, refine=refine)
        assert design.ellipsoid.volume <= design.previous.volume


def test_a_long_horizon_is_the_endless_bound(analysis):
    long = rs.HiddenAttackAnalysis(analysis.detector, horizon=500)
    for method in "paper", "lmi", "minkowski":
        assert long.ellipsoid(method=method).volume == pytest.approx(
            analysis.ellipsoid(method=method).volume, rel=1e-3
        )


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.filterwarnings("ignore:.*too close to call")
def test_a_signal_that_does_not_see_the_unstable_mode_is_bounded(rotated):
    U = scipy.linalg.expm([[0, 0.6 * rotated], [-0.6 * rotated, 0]])
    both = rs.Plant.from_matrices(U @ np.diag([0.5, 1.5]) @ U.T, None, U.T, 1, 1)
    alone = rs.Plant.from_matrices(0.5, None, 1, 1, 1)
    reaches = [
        rs.HiddenAttackAnalysis(
            rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), threshold=9), horizon=horizon
        )
        .safety((row, [9]), risk=1e-4, of="error")
        .reaches[0]
        for plant, row, horizon in (
            (alone, [1], None),
            (both, U[:, 0], None),
            (both, U[:, 0], 400),
            (both, U[:, 0] + 1e-7 * U[:, 1], None),
        )
    ]
    assert reaches == pytest.approx([reaches[0]] * 3 + [np.inf], rel=1e-6)


def test_the_operating_point_makes_reports_absolute():
    detector, pi = plants.lag_under_pi(operating_point={"y[0]": 50, "u[0]": 20})
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.output_feedback(pi))
    report = analysis.safety({"y[0]": (49.6, 51), "u[0]": (0, None)}, risk=1e-6)
    assert_allclose(report.reaches, [50 - 0.473328, 50.473328, 20 - 0.7967], atol=1e-5)
    assert_allclose(report.attack_free[:2], [50 - 0.177882, 50.177882], atol=1e-5)
    assert report.verdicts == ("shown unsafe", "safe", "safe")
    (line, *_) = analysis.envelope("y[0]", risk=1e-6).plot(limits={"y[0]": (49.6, 51)}).lines[0, 0]
    assert line.get_ydata()[0] == pytest.approx(50.177882)
    with pytest.raises(rs.ModelError, match=r"no value for the state 'x\[0\]'"):
        analysis.safety({"x[0]": (0, 1)})
    with pytest.warns(UserWarning, match="already excludes the operating point, 50"):
        assert analysis.safety({"y[0]": (-1, 1)}, risk=1e-6).times[1] == 0


@pytest.mark.filterwarnings("ignore:alias `return_y`")
def test_an_operating_point_from_python_control():
    sys = ct.nlsys(
        lambda t, x, u, params: u - x**2,
        lambda t, x, u, params: 2 * x,
        inputs="q",
        outputs="y",
        states="h",
    )
    point = ct.find_eqpt(sys, [1.0], [9.0], return_y=True)
    plant = rs.Plant.from_continuous(
        ct.linearize(sys, [3.0], [9.0], copy_names=True), 0.1, 1, 1, operating_point=point
    )
    assert plant.operating_point == pytest.approx({"h": 3, "q": 9, "y": 6})


def test_correlated_noise_reaches_the_gain_and_the_tuning():
    plant = plants.coupled_plant(1, 3, 2)
    P = scipy.linalg.solve_discrete_are(
        plant.F.T, plant.C.T, plant.process_noise, plant.sensor_noise, s=plant.cross_covariance
    )
    kalman = rs.LuenbergerObserver.kalman(plant)
    covariance = plant.C @ P @ plant.C.T + plant.sensor_noise
    assert_allclose(
        kalman.gain @ covariance, plant.F @ P @ plant.C.T + plant.cross_covariance, atol=1e-9
    )
    again = rs.LuenbergerObserver.kalman(
        rs.Plant.from_innovations(plant.sys, kalman.gain, covariance)
    )
    assert_allclose(again.gain, kalman.gain, atol=1e-9)
    detector = plants.make_detector("cusum", rs.LuenbergerObserver(plant, 0.5 * kalman.gain), 0.05)
    assert rs.simulate(
        detector, steps=2000, trials=500, seed=0, record=False
    ).alarm_rate == pytest.approx(0.05, rel=0.04)
    design = rs.HiddenAttackAnalysis(detector).redesign_gain(1.1 * kalman.hinf_norm)
    assert oracles.noise_norm(plant, design.gain) <= design.gamma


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

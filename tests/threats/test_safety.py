"""Verdicts on limits, with their margins and the attacks that cross them."""

import functools
import json

import control as ct
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import CusumDetector, HiddenAttackAnalysis, ModelError
from tests.reference import brute_force, plants
from tests.reference.plants import detector_from_matrices

H1 = 23.72261
H2 = 18.39381


def test_margins_are_in_the_users_units(analysis):
    report = analysis.safety({"x[0]": (-30, 25), 1: (None, 20), "y[0]": (-np.inf, 40)}, of="error")
    assert report.safe
    assert report
    assert report.labels == ("x[0] >= -30", "x[0] <= 25", "x[1] <= 20", "y[0] <= 40")
    assert_allclose(report.margins, [30 - H1, 25 - H1, 20 - H2, 40 - H1], atol=1e-4)
    assert_allclose(report.reaches, [-H1, H1, H2, H1], atol=1e-4)
    polytope = analysis.safety(([[100, 0], [0, -1]], [2500, 20]), of="error")
    assert_allclose(polytope.margins, [100 * (25 - H1), 20 - H2], atol=1e-2)


@pytest.mark.parametrize("share", [0.5, 0.99999])
def test_a_crossed_limit_comes_with_the_attack_that_crosses_it(detector, share):
    K = plants.lqr_gain(detector.observer.plant)
    analysis = HiddenAttackAnalysis(detector, controller=K)
    low = -share * analysis.reachable_set(of="state").support("x[1]")
    report = analysis.safety({"x[1]": (low, 99)})
    assert not report.safe
    assert not report
    assert (report.verdicts, report.attacks[1]) == (("shown unsafe", "safe"), None)
    worst = report.attacks[0]
    records = worst.process_noise, worst.sensor_noise, worst.attack
    states, _, residuals = brute_force.replay(detector.observer, *records, K)
    assert states[1, -1] < low
    assert not detector.evaluate(residuals).alarms.any()
    assert "shown unsafe" in str(report)


class Overstated(CusumDetector):
    def energy_budget(self, window):
        return 1.3 * super().energy_budget(window)


def test_an_outer_bound_tells_not_proven_from_unsafe(observer):
    analysis = HiddenAttackAnalysis(Overstated(observer, bias=1.46, threshold=10))
    bound = analysis.reachable_set().support([1, 0])
    attained = analysis.worst_case([1, 0]).reach
    limits = [1.01 * bound, (bound + attained) / 2, 0.99 * attained]
    report = analysis.safety(([[1, 0]] * 3, limits), of="error")
    assert report.verdicts == ("safe", "not proven safe", "shown unsafe")
    assert report.to_pandas()["verdict"].tolist() == list(report.verdicts)
    unsure = analysis.safety(([1, 0], limits[1]), of="error")
    assert (unsure.safe, unsure.verdict) == (False, "not proven safe")


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"level": (0, 1)}, r"'level' is unknown.*'x\[0\]', 'x\[1\]', 'y\[0\]'"),
        ({2: (0, 1)}, "from 0 to 1"),
        ({0: 5}, r"pair \(low, high\)"),
        ({0: (2, 1)}, "low <= high"),
        ({0: (np.nan, 1)}, "NaN"),
        ({0: (None, None)}, "at least one finite"),
        ({}, "at least one"),
        (5, r"\(H, h\)"),
        ((np.eye(3), np.ones(3)), r"H of limits must have shape \(limits, 2\)"),
        ((np.eye(2), np.ones(3)), r"h of limits must have shape \(2,\)"),
        (([[0, 0]], [1]), "zero row"),
    ],
)
def test_bad_limits(analysis, limits, message):
    with pytest.raises(ModelError, match=message):
        analysis.safety(limits)


LAG = detector_from_matrices(0.97, 0.06, 1, 0.002, 0.03, dt=1)
RISK = 1e-6


def test_a_verdict_without_a_controller_says_that_it_is_empty():
    analysis = rs.HiddenAttackAnalysis(LAG)
    for ask in (
        functools.partial(analysis.safety, {"y[0]": (None, 2)}),
        functools.partial(analysis.envelope, 0),
    ):
        with pytest.warns(UserWarning, match="no controller"):
            ask(risk=RISK)


seeds = st.integers(0, 10**6)
exponents = st.integers(-6, 6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*plants.BUILT_IN, "subclass"])
@settings(max_examples=3)
@given(seeds)
def test_a_reach_never_falls_as_the_attacker_gains(kind, seed):
    observer = rs.LuenbergerObserver.kalman(plants.coupled_plant(seed, 2, 2))
    make = {
        "chi_squared": rs.ChiSquaredDetector,
        "cusum": functools.partial(rs.CusumDetector, bias=3),
        "sensor_cusum": functools.partial(rs.SensorCusumDetector, bias=1.1),
        "windowed": functools.partial(rs.WindowedChiSquaredDetector, window=4),
        "mewma": functools.partial(rs.MewmaDetector, smoothing=0.3),
    }.get(kind, plants.EachSensor)
    K = plants.lqr_gain(observer.plant)
    options = {"attacked_sensors": [], "horizon": 5}
    before = None
    for threshold, change in (
        (2, {}),
        (2, {"attacked_sensors": [1]}),
        (3, {}),
        (3, {"horizon": 9}),
        (3, {"attacked_actuators": {0: 0.3}}),
        (3, {"attacked_sensors": None}),
    ):
        options |= change
        analysis = rs.HiddenAttackAnalysis(
            make(observer, threshold=threshold), controller=K, **options
        )
        report = analysis.safety({"x[0]": (None, 1e-9)}, risk=1e-3)
        if before is not None:  # each bound is only within the search's gap of the truth
            assert report.reaches[0] >= max(before.attained[0], 0.99 * before.reaches[0])
        before = report


def tuned_pid(plant, sensor):
    """A filtered PID on one sensor that makes the slowest pole as fast as a short search can."""
    C = plant.C[[sensor]]
    size = abs(
        plant.C[sensor]
        @ np.hstack([np.linalg.matrix_power(plant.F, k) @ plant.G[:, :1] for k in range(40)])
    ).sum()

    def pid(x):
        return (
            np.diag([1, 0.5]),
            np.ones((2, 1)),
            np.array([[x[1] ** 3, -0.5 * x[2]]]) / size,
            np.array([[x[0] + x[2]]]) / size,
        )

    def slowness(x):
        A, B, H, D = pid(x)
        closed = np.block([[plant.F - plant.G[:, :1] @ D @ C, -plant.G[:, :1] @ H], [B @ C, A]])
        return np.sum(np.maximum(abs(np.linalg.eigvals(closed)) - 0.98, 0) ** 4)

    optimum = scipy.optimize.differential_evolution(
        slowness, [(-9, 9), (-1, 1), (-99, 99)], seed=0, maxiter=25, popsize=8
    )
    return ct.ss(*pid(optimum.x), plant.dt, inputs=f"y[{sensor}]", outputs="u[0]")


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("name", "dt"),
    [
        *(("F16", 0.05), ("aircraft_pitch", 0.05), ("boeing747", 0.1), ("heat", 1)),
        *(("lane_keeping", 0.02), ("motor_speed", 0.02), ("platoon", 0.02), ("quadrotor", 0.02)),
        *(("quadruple_tank", 1), ("rlc_circuit", 0.02)),
    ],
)
def test_every_cpsim_plant_gets_a_verdict(name, dt):
    model = json.loads((plants.PUBLISHED / "cpsim.json").read_text())[name]
    plant = rs.Plant.from_continuous(ct.ss(*(model[x] for x in "ABC"), 0), dt, 1e-4, 1e-4)
    sensor = int(np.argmax(abs(plant.C @ plant.F @ plant.G[:, 0])))
    try:
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    except rs.ModelError as refusal:
        blind = np.vstack([plant.F - np.eye(plant.nstates), plant.C])
        assert "not detectable" in str(refusal)  # noqa: PT017
        assert np.linalg.matrix_rank(blind) < plant.nstates
        return
    controller = (
        plants.lqr_gain(plant)
        if model["controller"] == "LQR"
        else rs.Controller.output_feedback(tuned_pid(plant, sensor))
    )
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller)
    label = f"y[{sensor}]"
    limit = 1.5 * analysis.envelope(label, risk=RISK, steps=0).reach[0]
    report = analysis.safety({label: (None, limit)}, risk=RISK)
    assert report.verdict != "not proven safe"
    if not report.safe:
        replay = report.attacks[0].response
        assert (replay.outputs[sensor, 0, -1] > limit, replay.alarms.any()) == (True, False)

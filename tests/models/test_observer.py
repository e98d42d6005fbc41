import control as ct
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import InfeasibleError, LuenbergerObserver, ModelError, Plant
from tests.reference import brute_force, plants
from tests.reference.plants import R1, C, F, G, L

sizes = st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3)
HIDDEN = Plant.from_matrices(np.diag([0.5, 0.7]), None, [1, 0], 1, 1)
UNDETECTABLE = Plant.from_matrices(np.diag([0.5, 1.2]), None, [1, 0], 1, 1)


def test_the_papers_gains(plant, observer):
    assert observer.residual_covariance.item() == pytest.approx(3.231633, abs=1e-6)
    for gain, norm in (L, 3.448412), ([0.1272, -0.0160], 2.640306), ([0, 0], 3.7887):
        assert LuenbergerObserver(plant, gain).hinf_norm == pytest.approx(norm, rel=2e-5)
    kalman = LuenbergerObserver.kalman(plant)
    assert_allclose(kalman.gain.ravel(), [0.3150, -0.2138], atol=5e-5)
    assert kalman.residual_covariance.item() == pytest.approx(1.713332, abs=1e-6)
    assert kalman.hinf_norm == pytest.approx(1.977257, abs=1e-6)


@given(*sizes, st.sampled_from([0.8, 1.3]))
def test_kalman_is_python_controls_predictor(seed, n, m, radius):
    plant = plants.random_plant(seed, n, m, radius)
    gain, P, _ = ct.dlqe(plant.F, np.eye(n), plant.C, plant.process_noise, plant.sensor_noise)
    observer = LuenbergerObserver.kalman(plant)
    assert_allclose(observer.gain, gain, rtol=1e-6, atol=1e-9)
    assert_allclose(observer.error_covariance, P, rtol=1e-6, atol=1e-9)


def test_kalman_with_singular_noise():
    exact = LuenbergerObserver.kalman(Plant.from_matrices(0.5, None, 1, 2, 0))
    assert (exact.gain.item(), exact.residual_covariance.item()) == pytest.approx((0.5, 2))
    noiseless = LuenbergerObserver.kalman(Plant.from_matrices(2, None, 1, 0, 1))
    assert noiseless.gain.item() == pytest.approx(1.5)  # reflects the pole to 1/2


@given(*sizes)
def test_no_nearby_gain_beats_the_least_gamma(seed, n, m):
    plant = plants.random_plant(seed, n, m)
    rng = np.random.default_rng(seed)
    best = LuenbergerObserver.hinf(plant)
    assert best.hinf_norm == pytest.approx(brute_force.noise_norm(plant, best.gain, 100), rel=1e-6)
    for _ in range(5):
        near = LuenbergerObserver(plant, best.gain + 1e-3 * rng.normal(size=(n, m)))
        assert near.hinf_norm >= best.hinf_norm * (1 - 1e-8)


def test_the_least_gamma_is_named_and_then_accepted(plant):
    with pytest.raises(InfeasibleError, match=r"1\.5638") as refusal:
        LuenbergerObserver.hinf(plant, 1.5)
    least = float(str(refusal.value).split()[-1])
    assert LuenbergerObserver.hinf(plant, least).hinf_norm <= least


@given(*sizes, st.sampled_from(["deadbeat", "spread", "pairs"]))
def test_poles_are_placed(seed, n, m, kind):
    plant = plants.random_plant(seed, n, m)
    poles = {
        "deadbeat": np.zeros(n),
        "spread": np.linspace(-0.5, 0.6, n),
        "pairs": [0.3 + 0.2j, 0.3 - 0.2j] * (n // 2) + [0.1] * (n % 2),
    }[kind]
    closed = plant.F - LuenbergerObserver.place(plant, poles).gain @ plant.C
    assert_allclose(np.poly(closed), np.poly(poles), atol=1e-6)


def test_an_unobservable_mode_may_stay_where_it_is():
    gain = LuenbergerObserver.place(HIDDEN, [0.1, 0.7]).gain
    assert_allclose(np.sort(np.linalg.eigvals(HIDDEN.F - gain @ HIDDEN.C)), [0.1, 0.7])


@pytest.mark.parametrize("dt", [True, 1, 0.05])
def test_sys_interconnects_with_the_users_plant(dt):
    sys = ct.ss(F, G, C, 0.4, dt, states=["a", "b"], inputs="pump", outputs="level")
    observer = LuenbergerObserver(Plant(sys, R1, 1), L)
    loop = ct.interconnect(
        [sys, observer.sys], inplist="pump", outlist=["r_level", "xhat_a", "xhat_b"]
    )
    time = np.arange(30) * float(dt)
    pump = np.random.default_rng(0).normal(size=30)
    residual = ct.forced_response(loop, time, pump, [1, 2, 0, 0]).outputs[0]
    assert_allclose(
        residual, ct.initial_response(observer.error_sys, time, [1, 2]).outputs[2], atol=1e-12
    )


def test_error_sys_matches_the_wired_loop(observer):
    eta, v1, v2, delta = inputs = np.random.default_rng(0).normal(size=(4, 40))
    _, errors, residuals = brute_force.replay(observer, np.array([v1, v2]), eta, delta)
    outputs = ct.forced_response(observer.error_sys, np.arange(40), inputs).outputs
    assert_allclose(outputs, np.vstack([errors, residuals]), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plant: LuenbergerObserver(plant, L.T), r"gain must have shape \(2, 1\).*transpose"),
        (lambda plant: LuenbergerObserver(plant, [np.nan, 0]), "gain.*NaN"),
        (lambda plant: LuenbergerObserver(plant, [3, 0]), "unstable.*eigenvalue -2.1"),
        (lambda plant: LuenbergerObserver(plant.sys, L), "instance of Plant"),
        (lambda plant: LuenbergerObserver.place(plant, [0.1]), r"poles.*\(2,\)"),
        (lambda plant: LuenbergerObserver.place(plant, [-2, 0]), "eigenvalue -2"),
        (lambda plant: LuenbergerObserver.place(plant, [0.1j, 0]), "conjugate"),
        (lambda plant: LuenbergerObserver.hinf(plant, -1), "gamma must be positive"),
        (lambda _: LuenbergerObserver.place(HIDDEN, [0.1, 0.2]), "0.7 of F is not observable"),
        (lambda _: LuenbergerObserver(UNDETECTABLE, [1, 1]), "not detectable.*1.2"),
        (lambda _: LuenbergerObserver.kalman(UNDETECTABLE), "not detectable.*1.2"),
        (lambda _: LuenbergerObserver.hinf(UNDETECTABLE), "not detectable.*1.2"),
        (lambda _: LuenbergerObserver.kalman(Plant.from_matrices(1, None, 1, 0, 1)), "add noise"),
    ],
)
def test_bad_input(plant, call, message):
    with pytest.raises(ModelError, match=message):
        call(plant)


def test_place_refuses_to_keep_a_hidden_pole():
    slow = rs.Plant.from_continuous(ct.ss(np.diag([-1, -2]), [1, 1], [1, 0], 0), 0.001, 1, 1)
    chain = rs.Plant.from_matrices(
        np.diag([0, 0, 0, 0, 0, 0, 0.9]) + np.diag([1, 1, 1, 1, 1, 0], 1), None, np.eye(7)[0], 1, 1
    )
    for plant, poles in (slow, np.exp([-0.005, -0.0055])), (chain, np.zeros(7)):
        with pytest.raises(rs.ModelError, match="cannot be placed"):
            rs.LuenbergerObserver.place(plant, poles)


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
    assert brute_force.noise_norm(plant, design.gain) <= design.gamma


def test_a_gain_of_zero_is_a_copy_of_a_model_of_any_size(plant):
    assert rs.LuenbergerObserver(plant, 0).gain.tolist() == [[0], [0]]
    with pytest.raises(rs.ModelError, match="gain"):
        rs.LuenbergerObserver(plant, 0.1)

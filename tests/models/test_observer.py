import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reachsec import InfeasibleError, LuenbergerObserver, ModelError, Plant
from tests import oracles, plants
from tests.plants import R1, C, F, G, L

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
    plant, rng = plants.random_plant(seed, n, m), np.random.default_rng(seed)
    best = LuenbergerObserver.hinf(plant)
    assert best.hinf_norm == pytest.approx(oracles.noise_norm(plant, best.gain, 100), rel=1e-6)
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
    time, pump = np.arange(30) * float(dt), np.random.default_rng(0).normal(size=30)
    residual = ct.forced_response(loop, time, pump, [1, 2, 0, 0]).outputs[0]
    assert_allclose(
        residual, ct.initial_response(observer.error_sys, time, [1, 2]).outputs[2], atol=1e-12
    )


def test_error_sys_matches_the_wired_loop(observer):
    eta, v1, v2, delta = inputs = np.random.default_rng(0).normal(size=(4, 40))
    _, errors, residuals = oracles.replay(observer, np.array([v1, v2]), eta, delta)
    found = ct.forced_response(observer.error_sys, np.arange(40), inputs).outputs
    assert_allclose(found, np.vstack([errors, residuals]), atol=1e-12)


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

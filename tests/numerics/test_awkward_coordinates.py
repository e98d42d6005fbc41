"""Transfer functions, Padé delays and fast sampling, against extended precision."""

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.numerics.quadratic_form import level_exceeded
from tests.reference import high_precision
from tests.reference.high_precision import exact

pytestmark = pytest.mark.filterwarnings("ignore:Badly conditioned filter")


def along_the_output(observer, **options):
    analysis = rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.01), **options)
    return analysis, analysis.reachable_set().support("y[0]")


@pytest.mark.parametrize(("order", "reach"), [(6, 68.503), (7, 70.344), (8, 72.069), (10, 75.248)])
def test_a_pade_delay_is_sampled_with_all_its_digits(order, reach):
    sys = ct.ss(
        *scipy.signal.tf2ss(
            *(x[0][0] for x in ct.tfdata(ct.tf(1, [1, 1]) * ct.tf(*ct.pade(1e-3, order))))
        )
    )
    plant = rs.Plant.from_continuous(sys, 0.01, sys.B @ sys.B.T, 1e-4)
    assert along_the_output(rs.LuenbergerObserver.kalman(plant), noise_set="covariance")[
        1
    ] == pytest.approx(reach, abs=1e-3)


def test_a_companion_form_at_fast_sampling():
    plant = rs.Plant(ct.c2d(ct.tf(1, [1, 4, 6, 4, 1]), 0.001), [1, 0, 0, 0], 0.01)
    observer = rs.LuenbergerObserver.place(plant, np.exp(-0.001 * np.linspace(1.5, 3, 4)))
    analysis, reach = along_the_output(observer, noise_set="covariance")
    F, C, L = map(exact, (plant.F, plant.C, observer.gain))
    variance = high_precision.residual_variance(F, C, L, exact(plant.process_noise), 0.01)
    truth = high_precision.reach(
        F, C, L, variance, exact(np.eye(4, 1) * analysis.levels().noise ** 0.5)
    )
    assert observer.residual_covariance.item() == pytest.approx(float(variance), rel=1e-9)
    assert truth <= reach <= truth * (1 + 1e-6)
    assert analysis.reachable_set().exact
    assert analysis.ellipsoid().support("y[0]") >= truth
    worst = analysis.worst_case("y[0]")
    assert (worst.reach > 0.99 * truth, worst.response.alarms.any()) == (True, False)


@pytest.mark.parametrize(
    ("continuous", "dt", "noise"),
    [
        (ct.tf(*scipy.signal.butter(8, 1, analog=True)), 0.1, np.eye(8)[0]),
        (ct.tf(1, [1, 5, 10, 10, 5, 1]), 0.01, 1),
    ],
)
def test_the_kalman_gain_of_a_companion_form(continuous, dt, noise):
    plant = rs.Plant(ct.c2d(continuous, dt), noise, 0.01)
    observer = rs.LuenbergerObserver.kalman(plant)
    F, C, R1 = map(exact, (plant.F, plant.C, plant.process_noise))
    L = high_precision.kalman_gain(F, C, R1, 0.01)
    assert observer.gain == pytest.approx(L.astype(float), rel=1e-7)
    assert observer.residual_covariance.item() == pytest.approx(
        float(high_precision.residual_variance(F, C, L, R1, 0.01)), rel=1e-8
    )
    assert rs.LuenbergerObserver.hinf(plant).hinf_norm <= observer.hinf_norm * (1 + 1e-6)


def awkward_case(seed, discrete):
    """The ratio of our reach to the true one, or None if the call is refused."""
    rng = np.random.default_rng(seed)
    order = rng.integers(1, 11)
    delay = rng.integers(0, order) * (rng.random() < 0.5)
    rates = np.r_[1, 10 ** rng.uniform(0, rng.choice([0.3, 2, 4]), order - delay - 1)]
    sys = ct.tf(np.prod(rates), np.poly(-rates))
    dt = 10 ** rng.uniform(-4, 0)
    sys = sys * ct.tf(*ct.pade(10 ** rng.uniform(-3, 0), int(delay))) if delay else sys
    first = np.eye(order)[0]
    den = sys.den[0][0] / sys.den[0][0][0]
    try:
        if discrete:
            plant = rs.Plant(ct.c2d(sys, dt), first, 0.01)
        else:
            plant = rs.Plant.from_continuous(sys, dt, first, 1e-4)
        observer = rs.LuenbergerObserver.kalman(plant)
        analysis, reach = along_the_output(observer)
    except rs.ReachsecError:
        return None
    F, R1 = map(exact, (plant.F, plant.process_noise))
    if not discrete:
        F, R1 = high_precision.sampled(
            np.vstack([-den[1:], np.eye(order)[:-1]]), np.diag(first), dt
        )
    C = exact(plant.C)
    R2 = plant.sensor_noise.item()
    # The bound is for the gain that the observer holds, which is Kalman's but for rounding.
    L = exact(observer.gain)
    best = high_precision.kalman_gain(F, C, R1, R2)
    variances = (float(high_precision.residual_variance(F, C, gain, R1, R2)) for gain in (L, best))
    assert next(variances) == pytest.approx(next(variances), rel=1e-8)
    ball = exact(np.eye(order) * analysis.levels().noise ** 0.5)
    return reach / high_precision.reach(
        F, C, L, high_precision.residual_variance(F, C, L, R1, R2), ball
    )


@pytest.mark.parametrize("discrete", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_reach_is_right_or_refused(discrete):
    ratios = []

    @settings(max_examples=15)
    @given(st.integers(0, 10**6))
    def collect(seed):
        ratios.append(awkward_case(seed, discrete))
        assert ratios[-1] is None or 1 <= ratios[-1] <= 1 + 1e-4

    collect()
    assert ratios.count(None) < (0.7 if discrete else 0.1) * len(ratios)


@pytest.mark.parametrize("share", [0.9, 0.51, 0.49, 0.2, 1e-3])
@pytest.mark.parametrize("small", [1e-2, 1e-4])
def test_a_quantile_is_rounded_up(small, share):
    x = level_exceeded(np.array([1, small]), share)
    with mp.workdps(20):
        inside = mp.quad(
            lambda z: 2 * mp.npdf(z) * mp.erf(mp.sqrt(abs(x - small * z * z) / 2)),
            mp.linspace(0, min(mp.sqrt(x / small), 12), 5),
        )
    assert share * (1 - 1e-7) <= 1 - inside <= share

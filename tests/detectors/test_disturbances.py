"""The false alarm rate holds at the worst steady disturbance."""

import functools
import re

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference import steady_loads
from tests.reference.steady_loads import alarm_rates, corners, loaded_observer, oven

kalman = rs.LuenbergerObserver.kalman
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


class OneSided(rs.Detector):
    """Alarms when the last sensor reads too far to one side."""

    def __init__(self, observer, false_alarm_rate=None, *, sign, **options):
        super().__init__(observer, false_alarm_rate, **options)
        self.sign = sign

    def update(self, state, zeta):
        return state, self.sign * self.whitening.scores[-1] @ zeta

    def energy_budget(self, window):
        return window * 1e6  # Tuning does not use it, and nothing here is bounded.

    def exact_alarm_rate(self, threshold):
        return scipy.stats.norm.sf(threshold)  # This holds only without an offset.


class OneSidedCusum(OneSided):
    restarts = True

    def initial_state(self):
        return 0.0

    def update(self, state, zeta):
        _, score = super().update(state, zeta)
        total = np.maximum(state + score - 1, 0)
        return total, total


class SimulatedCusum(rs.CusumDetector):
    def exact_alarm_rate(self, threshold):
        return None


KINDS = {
    "chi_squared": rs.ChiSquaredDetector,
    "windowed": functools.partial(rs.WindowedChiSquaredDetector, window=6),
    "cusum": functools.partial(rs.CusumDetector, bias=4),
    "mewma": functools.partial(rs.MewmaDetector, smoothing=0.2),
    "sensor_cusum": functools.partial(rs.SensorCusumDetector, bias=1.5),
    "up": functools.partial(OneSidedCusum, sign=1),
    "down": functools.partial(OneSidedCusum, sign=-1),
}
BUILT_IN = list(KINDS)[:5]


def oven_with_offset(size):
    """The oven's observer, under a load that leaves an offset of -size to 0.3 size deviations."""
    observer = kalman(oven((-1, 1)))
    residual = steady_loads.settled_residuals(observer, np.ones((1, 1)))
    load = size / np.sqrt(steady_loads.squared_lengths(observer, residual)[0])
    return kalman(oven((-load, 0.3 * load)))


def tank(ranges):
    G = [[0.01, -0.01]]
    return rs.Plant.from_matrices(1, G, 1, 1e-3, 0.01, dt=1, disturbances={"u[1]": ranges})


@pytest.mark.parametrize(
    ("plant", "threshold"),
    [
        (oven(), 10.82757),
        (oven((-1, 1)), 14.11171),
        (oven((-1, 3)), 25.85542),
        (oven((-3, 1)), 25.85542),
        (oven(measured_disturbances={"u[1]": (-3, 3)}), 10.82757),
        (tank((-2, 2)), 13.87302),
    ],
)
def test_reference_thresholds(plant, threshold):
    detector = rs.ChiSquaredDetector(kalman(plant), 1e-3)
    assert detector.threshold == pytest.approx(threshold, rel=1e-6)


LOOPS = {
    "oven": lambda: kalman(oven((-1, 3))),
    "white": lambda: loaded_observer(0, 2, 2, size=0.8),
    "coloured": lambda: loaded_observer(1, 2, 3, size=1.2, is_white=False),
    "large": lambda: loaded_observer(2, 2, 2, size=30, is_white=False),
}


@pytest.mark.parametrize(
    ("loop", "kind"),
    [
        *(("white", kind) for kind in KINDS),
        ("coloured", "windowed"),
        ("oven", "sensor_cusum"),
        ("large", "cusum"),
        *(slow("coloured", kind) for kind in ("cusum", "mewma", "sensor_cusum", "up", "down")),
        *(slow("large", kind) for kind in ("windowed", "mewma", "sensor_cusum", "down")),
    ],
)
def test_the_plant_alarms_at_the_rate_at_its_worst_corner(loop, kind):
    observer = LOOPS[loop]()
    detector = KINDS[kind](observer, 0.03)
    rates = alarm_rates(detector, corners(observer.plant), steps=600, trials=200, warm_up=200)
    assert rates.max() == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "threshold"),
    [
        ("chi_squared", 9),
        ("windowed", 30),
        ("cusum", 8),
        ("up", 2),
        slow("mewma", 12),
        slow("sensor_cusum", 2),
        slow("down", 2),
    ],
)
def test_a_given_threshold_stays_and_its_rate_is_the_worst(kind, threshold):
    observer = LOOPS["white"]()
    detector = KINDS[kind](observer, threshold=threshold)
    rates = alarm_rates(detector, corners(observer.plant), steps=600, trials=200, warm_up=200)
    assert detector.false_alarm_rate == pytest.approx(rates.max(), rel=0.1)
    assert detector.threshold == threshold


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_threshold_that_the_load_alone_passes_always_alarms(kind):
    detector = KINDS[kind](oven_with_offset(100), threshold=10)
    assert detector.false_alarm_rate == pytest.approx(1)


def test_a_threshold_from_a_log_stays():
    rng = np.random.default_rng(0)
    log = {"u[0]": np.zeros(3000), "u[1]": np.zeros(3000), "y[0]": rng.normal(0, 0.2, 3000)}
    plain = rs.ChiSquaredDetector(kalman(oven()), 0.01).calibrate(log)
    loaded = rs.ChiSquaredDetector(kalman(oven((-1, 3))), 0.01).calibrate(log)
    assert loaded.threshold == pytest.approx(plain.threshold)
    assert loaded.false_alarm_rate == 0.01


@pytest.mark.parametrize(("size", "smoothing"), [(0.6, 0.2), slow(10, 0.2), slow(2, 0.01)])
def test_a_rare_rate_of_mewma(size, smoothing):
    detector = rs.MewmaDetector(oven_with_offset(size), 1e-6, smoothing=smoothing)
    assert steady_loads.scalar_mewma_rate(detector, size) == pytest.approx(1e-6, rel=0.1)


@pytest.mark.parametrize("size", [0.6, slow(1.38)])
def test_a_rare_rate_of_a_sensors_cusum(size):
    detector = KINDS["sensor_cusum"](oven_with_offset(size), 1e-6)
    assert steady_loads.scalar_sensor_cusum_rate(detector, size) == pytest.approx(1e-6, rel=0.04)


@pytest.mark.slow
def test_splitting_agrees_with_the_run_length_equation():
    observer = LOOPS["white"]()
    threshold = SimulatedCusum(observer, 1e-6, bias=5).threshold
    exact = rs.CusumDetector(observer, threshold=threshold, bias=5)
    assert exact.false_alarm_rate == pytest.approx(1e-6, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "size"),
    [(SimulatedCusum, 3), slow(SimulatedCusum, 1000), slow(rs.CusumDetector, 1000)],
)
def test_a_cusum_that_keeps_climbing_alarms_like_a_timer(kind, size):
    observer = oven_with_offset(size)
    rise = 1 + size**2 - 4
    assert kind(observer, 1e-6, bias=4).threshold == pytest.approx(rise * 1e6, rel=0.01)
    given_threshold = kind(observer, threshold=rise * 1e5, bias=4)
    assert given_threshold.false_alarm_rate == pytest.approx(1e-5, rel=0.01)


@pytest.mark.parametrize("size", [0.5, 30, 1e4])
def test_a_rare_rate_of_a_window(size):
    # The sum over a window of 6 is the squared length of a vector with a mean of √6 size.
    detector = KINDS["windowed"](oven_with_offset(size), 1e-6)
    if size < 100:
        expected = np.sqrt(scipy.stats.ncx2.isf(1e-6, 6, 6 * size**2))
    else:
        expected = np.sqrt(6) * size + scipy.stats.norm.isf(1e-6)
    assert np.sqrt(detector.threshold) == pytest.approx(expected, abs=1e-3)


def test_a_statistic_that_never_settles_is_refused_with_its_cause():
    with pytest.raises(rs.SolverError, match=r"still climbing.* 2 standard deviations.*'u\[1\]'"):
        rs.MewmaDetector(oven_with_offset(2), 1e-6, smoothing=1e-4)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), sensors=st.integers(1, 8), log_units=st.integers(-6, 6))
def test_the_search_finds_the_longest_offset_of_all_corners(seed, sensors, log_units):
    observer = loaded_observer(seed, sensors, 13, size=2, units=10.0**log_units)
    residuals = steady_loads.settled_residuals(observer, corners(observer.plant))
    noncentrality = steady_loads.squared_lengths(observer, residuals).max()
    expected = scipy.stats.ncx2.isf(1e-3, sensors, noncentrality)
    assert rs.ChiSquaredDetector(observer, 1e-3).threshold == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("count", "sign"), [(10, -1), slow(30, 1), slow(100, -1)])
def test_a_subclass_finds_its_own_worst_among_many_disturbances(count, sign):
    observer = loaded_observer(3, 3, count, size=1)
    gains = steady_loads.settled_residuals(observer, np.eye(count))[:, -1]
    ranges = np.array(list(observer.plant.disturbances.values()))
    furthest = (sign * gains[:, None] * ranges).max(axis=1).sum()
    offset = furthest / np.sqrt(observer.residual_covariance[-1, -1])
    detector = OneSided(observer, 0.01, sign=sign)
    assert scipy.stats.norm.sf(detector.threshold - offset) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("kind", BUILT_IN[:4])
def test_a_measured_disturbance_changes_nothing(kind):
    metered = kalman(oven(measured_disturbances={"u[1]": (-3, 3)}))
    assert KINDS[kind](metered, 0.01).threshold == KINDS[kind](kalman(oven()), 0.01).threshold


@pytest.mark.parametrize("kind", ["chi_squared", slow("cusum"), slow("mewma")])
def test_the_checker_measures_the_rate_at_the_worst_disturbance(kind):
    rs.check_detector(KINDS[kind](LOOPS["oven"](), 0.02))


def test_a_hidden_attack_alarms_at_the_false_alarm_rate():
    detector = rs.ChiSquaredDetector(LOOPS["oven"](), 0.02)
    run = rs.simulate(detector, rs.HiddenAttack(), steps=300, trials=200, seed=0)
    assert run.alarm_rate == pytest.approx(0.02, rel=0.1)


def test_a_true_plant_is_judged_on_the_side_that_the_detector_watches():
    true_plant = oven((-3, 2))
    detector = OneSided(kalman(oven((-3, 0))), threshold=2.5, sign=1)
    expected = OneSided(kalman(true_plant), threshold=2.5, sign=1).false_alarm_rate
    with pytest.warns(UserWarning, match="would alarm on true_plant") as caught:
        rs.HiddenAttackAnalysis(detector, true_plant=true_plant)
    stated = float(re.search(r"about ([\d.]+),", str(caught[0].message))[1])
    assert stated == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("kind", BUILT_IN[:3])
def test_a_true_plant_with_the_models_disturbances_gets_no_warning(kind):
    plant = oven((-1, 3))
    rs.HiddenAttackAnalysis(KINDS[kind](kalman(plant), 0.01), true_plant=plant)

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from reachsec import (
    ChiSquaredDetector,
    CusumDetector,
    LuenbergerObserver,
    MewmaDetector,
    ModelError,
    Plant,
    WindowedChiSquaredDetector,
    check_detector,
    simulate,
)
from tests.reference import plants

every_kind = pytest.mark.parametrize("kind", plants.DETECTORS)


def white(sensors=1):
    """An observer whose residual is its unit sensor noise."""
    plant = Plant.from_matrices(0, None, np.ones((sensors, 1)), 0, 1)
    return LuenbergerObserver(plant, np.zeros((1, sensors)))


@pytest.mark.parametrize(("rate", "alpha"), [(0.01, 6.63), (0.05, 3.84), (0.1, 2.70), (0.2, 1.64)])
def test_the_papers_thresholds(observer, rate, alpha):
    assert ChiSquaredDetector(observer, rate).threshold == pytest.approx(alpha, abs=0.006)


def test_chi_squared_alarms_on_the_normalised_residual(observer):
    for detector in (
        ChiSquaredDetector(white(), 0.05),
        ChiSquaredDetector(observer, 0.05, residual_covariance=1),
    ):
        response = detector.evaluate([2, 1.9, -2, 0])
        assert response.alarms.tolist() == [True, False, True, False]
        assert response.alarm_rate == 0.5
        assert_allclose(response.statistic, [4, 3.61, 4, 0])


def test_a_high_threshold_has_a_tiny_positive_rate(observer):
    rate = ChiSquaredDetector(observer, threshold=80).false_alarm_rate
    assert rate == pytest.approx(3.744097e-19, rel=1e-6, abs=0)


def test_repr_shows_the_rate_and_the_threshold(detector):
    assert repr(detector) == "<ChiSquaredDetector: false_alarm_rate=0.01, threshold=6.6349>"


def test_statistics_worked_by_hand():
    cusum = CusumDetector(white(), bias=1, threshold=5).evaluate([2, 0, 2, 2, 2, 0])
    assert_allclose(cusum.statistic, [3, 2, 5, 8, 3, 2])
    windowed = WindowedChiSquaredDetector(white(), window=2, threshold=5).evaluate([1, 3, 0, 2])
    assert_allclose(windowed.statistic, [1, 10, 9, 4])
    mewma = MewmaDetector(white(), smoothing=0.5, threshold=5).evaluate([2, 2, 2])
    assert_allclose(mewma.statistic, [3, 6.75, 3])


def test_published_values_for_a_white_residual(plant):
    cusum = CusumDetector(LuenbergerObserver.kalman(plant), bias=1.46, threshold=10)
    assert 1 / cusum.false_alarm_rate == pytest.approx(260.7369, rel=1e-4)
    assert CusumDetector(white(), 1 / 260.7369, bias=1.46).threshold == pytest.approx(10, rel=1e-4)
    mewma = MewmaDetector(white(4), 1 / 500, smoothing=0.25)
    assert mewma.threshold == pytest.approx(16.38, abs=0.005)


def test_a_coloured_residual_changes_the_run_length(observer):
    cusum = CusumDetector(observer, bias=1.46, threshold=10)
    assert not cusum.residual_is_white
    assert cusum.autocovariance(2).ravel() == pytest.approx([1, -0.65], abs=0.005)
    assert 1 / cusum.false_alarm_rate == pytest.approx(103, rel=0.025)


@every_kind
@pytest.mark.parametrize("gain", ["paper", "kalman", "two sensors"])
def test_the_measured_rate_is_the_requested_one(observer, kind, gain):
    if gain == "kalman":
        observer = LuenbergerObserver.kalman(observer.plant)
    elif gain == "two sensors":
        observer = LuenbergerObserver.place(plants.random_plant(3, 3, 2), [-0.6, 0.2, 0.7])
    detector = plants.make_detector(kind, observer, 0.01)
    run = simulate(detector, steps=2000, trials=2000, seed=5, record=False)
    assert run.alarm_rate == pytest.approx(0.01, rel=0.035)


@every_kind
def test_retuning_is_repeatable_and_keeps_the_rate(observer, kind):
    first = plants.make_detector(kind, LuenbergerObserver.kalman(observer.plant))
    moved = pickle.loads(pickle.dumps(first)).with_observer(observer)
    assert (type(moved), moved.observer, moved.false_alarm_rate) == (type(first), observer, 0.02)
    assert moved.threshold == plants.make_detector(kind, observer).threshold
    assert_array_equal(moved.residual_covariance, observer.residual_covariance)


@every_kind
def test_the_built_in_detectors_keep_the_contract(kind):
    assert check_detector(plants.random_detector(1, 3, 2, kind=kind)) is None


@every_kind
def test_alarm_sys_runs_beside_a_nonlinear_plant(observer, kind):
    detector = plants.make_detector(kind, observer, 0.05)
    saturating = ct.nlsys(
        lambda t, x, u, params: plants.F @ x + 40 * plants.G @ np.tanh(u),
        lambda t, x, u, params: x[:1],
        inputs=1,
        outputs=1,
        states=2,
        dt=True,
    )
    outputs = ["y[0]", "statistic", "alarm"]
    loop = ct.interconnect([saturating, detector.alarm_sys], inplist="u[0]", outlist=outputs)
    time = np.arange(60)
    u = 3 * np.sin(time / 3) * (time > 20)
    y, statistic, alarm = ct.input_output_response(loop, time, u).outputs
    residuals = ct.forced_response(observer.sys, time, [u, y]).outputs[2]
    expected = detector.evaluate(residuals)
    assert 0 < expected.alarm_rate < 1
    assert_allclose(statistic, expected.statistic, atol=1e-9)
    assert_array_equal(alarm, expected.alarms)
    zeta = ct.forced_response(detector.sys, time, [u, y]).outputs
    assert_allclose(zeta.ravel(), residuals / 3.231633**0.5, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: ChiSquaredDetector(o), "exactly one"),
        (lambda o: ChiSquaredDetector(o, 0.1, threshold=3), "exactly one"),
        (lambda o: ChiSquaredDetector(o, 5), "share between 0 and 1.*0.05"),
        (lambda o: ChiSquaredDetector(o, threshold=-1), "threshold must be positive"),
        (lambda o: ChiSquaredDetector(o.plant, 0.1), "LuenbergerObserver"),
        (lambda o: ChiSquaredDetector(o, 0.1, residual_covariance=0), "singular.*eigenvalue 0"),
        (lambda o: ChiSquaredDetector(o, 0.1).evaluate(np.ones((9, 1))), r"\(1, time\).*transpose"),
        (lambda o: ChiSquaredDetector(o, 0.1).evaluate([1, np.nan]), "residuals.*NaN"),
        (lambda o: ChiSquaredDetector(o, 0.1).evaluate([]), "at least one sample"),
        (lambda o: ChiSquaredDetector(o, 0.1).energy_budget(0), "window"),
        (lambda o: CusumDetector(o, 0.1, bias=0), "bias must be positive"),
        (lambda o: CusumDetector(white(), 0.3, bias=3.8415), "cannot be reached.*below 0.05"),
        (lambda o: CusumDetector(o, 0.3, bias=3.8415), r"cannot be reached.*below 0\.0[45]"),
        (lambda o: CusumDetector(o, 1e-9, bias=2), "from 1e-08 up"),
        (lambda o: WindowedChiSquaredDetector(o, 0.1, window=2.5), "whole number"),
        (lambda o: WindowedChiSquaredDetector(o, 0.1, window=10**9), "limit of 4,096"),
        (lambda o: MewmaDetector(o, 0.1, smoothing=1.5), "smoothing must be from 0.0001 to 1"),
    ],
)
def test_bad_input(observer, call, message):
    with pytest.raises(ModelError, match=message):
        call(observer)


def test_a_singular_residual_covariance_is_refused():
    twins = Plant.from_matrices(0.5, None, [1, 1], 1, 0)
    with pytest.raises(ModelError, match=r"singular.*sensor_noise"):
        ChiSquaredDetector(LuenbergerObserver(twins, [0.1, 0.1]), 0.05)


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


def test_the_sensor_cusum_keeps_the_contract():
    detector = plants.random_detector(0, 3, 2, kind="sensor_cusum")
    rs.check_detector(detector)
    sigma = np.sqrt(detector.residual_covariance.diagonal())
    response = detector.evaluate(
        np.outer(sigma, [0, 1, 1]) * [[0], [-1.1 - 0.6 * detector.threshold]]
    )
    assert response.alarms.tolist() == [False, False, True]

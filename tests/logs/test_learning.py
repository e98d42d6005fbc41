import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import reachsec as rs
from tests import plants
from tests.logs.generated import board, halves, logged

WRONG = rs.LuenbergerObserver.kalman(board(1e-3, 1.0))


@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore:.*has glitches")
@pytest.mark.parametrize("rate", [0.01, 0.05])
@pytest.mark.parametrize("name", ["offset_free", "prbs", "lqg"])
def test_calibration_holds_on_the_other_half_of_a_real_log(name, rate):
    observer = plants.logged_observer(name, process_noise=5, sensor_noise=1)
    first, second = halves(name)
    for detector in (
        rs.ChiSquaredDetector(observer, rate),
        rs.CusumDetector(observer, bias=3, threshold=1),
    ):
        assert rate / 1.5 < detector.calibrate(first, rate).monitor(second).alarm_rate < 1.5 * rate


@pytest.mark.usefixtures("_logs")
def test_fitted_noise_mends_the_models_own_threshold():
    observer = plants.logged_observer("lqg", process_noise=5, sensor_noise=1)
    first, second = halves("lqg")
    assert "less noise" in observer.diagnose(first).advice[0]
    plant = observer.plant.fit_noise(first)
    for fitted in rs.LuenbergerObserver(plant, observer.gain), rs.LuenbergerObserver.kalman(plant):
        for rate in 0.01, 0.05:
            assert (
                rate / 1.5
                < rs.ChiSquaredDetector(fitted, rate).monitor(second).alarm_rate
                < 1.5 * rate
            )


@pytest.mark.parametrize("guess", [(1e-6, 10.0), (5.0, 1e-4), "innovations"])
def test_fit_noise_recovers_the_residual_covariance(guess):
    true = board(
        [[0.02, 0.01, 0], [0.01, 0.03, -0.01], [0, -0.01, 0.05]], [[0.04, 0.02], [0.02, 0.09]]
    )
    log = logged(true, 20_000, start=20.0)
    log.iloc[500:520, 2] = np.nan
    if guess == "innovations":
        wrong = rs.Plant.from_innovations(
            true.sys, 0.1 * true.C.T, 1.0, operating_point=true.operating_point
        )
    else:
        wrong = board(*guess)
    fitted, best = wrong.fit_noise(log), rs.LuenbergerObserver.kalman(true)
    assert fitted.operating_point == true.operating_point
    assert_allclose(
        rs.LuenbergerObserver.kalman(fitted).residual_covariance,
        best.residual_covariance,
        rtol=0.05,
        atol=0.002,
    )
    assert_allclose(rs.LuenbergerObserver.kalman(fitted).gain, best.gain, atol=0.06)


def test_diagnosis_names_each_fault():
    observer, log = rs.LuenbergerObserver.kalman(board()), logged(board(), 4000)
    assert observer.diagnose(log).advice == ("agrees with the model",) * 2
    glitches = 1.6 * (np.arange(4000) % 50 == 7)
    found = observer.diagnose(log.assign(T1=log["T1"] + 0.7, T2=log["T2"] + glitches))
    assert "operating_point" in found.advice[0]
    assert "heavy tails" in found.advice[1]
    wrong, r = WRONG.diagnose(log), WRONG.residuals(log)
    assert "fit_noise" in wrong.advice[0]
    assert_allclose(wrong.kurtosis, scipy.stats.kurtosis(r, axis=1))
    assert_allclose(wrong.variance_ratio, r.var(1) / WRONG.residual_covariance.diagonal())
    assert wrong.autocorrelation[0] == pytest.approx(
        np.corrcoef(r[0, 1:], r[0, :-1])[0, 1], abs=2e-3
    )


@pytest.mark.parametrize("kind", [*plants.BUILT_IN, "subclass"])
def test_every_detector_calibrates(kind):
    detector = (
        plants.EachSensor(WRONG, threshold=3)
        if kind == "subclass"
        else plants.make_detector(kind, WRONG)
    )
    log = logged(board(), 12_000)
    calibrated = detector.calibrate(log, 0.03)
    assert calibrated.false_alarm_rate == 0.03
    assert calibrated.monitor(log).alarm_rate == pytest.approx(0.03, rel=0.02)
    assert calibrated.monitor(logged(board(), 12_000, seed=1)).alarm_rate == pytest.approx(
        0.03, rel=0.3
    )
    analysis = rs.HiddenAttackAnalysis(calibrated)
    assert (analysis.levels(0.97).case, analysis.levels(0.975).case) == (1, 2)


def test_confidence_covers_as_it_says():
    detector = rs.WindowedChiSquaredDetector(WRONG, 0.03, window=6)
    log, kept = logged(board(), 40 * 3000), []
    residuals = WRONG.residuals(log)
    for first in range(0, len(log), 3000):
        calibrated = detector.calibrate(log.iloc[first : first + 3000], confidence=0.9)
        kept.append(calibrated.evaluate(residuals).alarm_rate)
    assert np.mean(np.array(kept) <= 0.03) >= 0.9 - 2 * np.sqrt(0.09 / 40)
    assert np.median(kept) > 0.01


def test_a_short_log_says_how_long_it_must_be():
    detector, log = rs.ChiSquaredDetector(WRONG, 1e-3), logged(board(), 700)
    with pytest.raises(rs.ModelError, match="has 700 .* at least 5000"):
        detector.calibrate(log)
    with pytest.raises(rs.ModelError, match="takes 106"):
        board().fit_noise(log.iloc[:50])


def test_a_calibration_is_never_dropped_in_silence():
    calibrated = rs.ChiSquaredDetector(WRONG, 0.05).calibrate(logged(board(), 2000))
    with pytest.warns(UserWarning, match="calibrated.*alarms at another rate"):
        assert rs.simulate(calibrated, steps=50, trials=20, seed=0).alarm_rate > 0.3
    with pytest.warns(UserWarning, match="calibrated.*another observer"):
        calibrated.with_observer(WRONG)
    with pytest.warns(UserWarning, match="calibrated.*model's Σ"):
        design = rs.HiddenAttackAnalysis(calibrated).redesign_gain(WRONG.hinf_norm / 1.5)
    assert design.analysis.detector.threshold == pytest.approx(scipy.stats.chi2.isf(0.05, 2))

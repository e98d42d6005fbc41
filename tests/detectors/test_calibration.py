"""Thresholds that are calibrated on a log."""

import numpy as np
import pytest
import scipy.stats

import reachsec as rs
from tests.reference import plants
from tests.reference.generated_logs import board, halves, logged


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


WRONG = rs.LuenbergerObserver.kalman(board(1e-3, 1.0))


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


@pytest.mark.slow
def test_confidence_covers_as_it_says():
    detector = rs.WindowedChiSquaredDetector(WRONG, 0.03, window=6)
    log = logged(board(), 40 * 3000)
    kept = []
    residuals = WRONG.residuals(log)
    for first in range(0, len(log), 3000):
        calibrated = detector.calibrate(log.iloc[first : first + 3000], confidence=0.9)
        kept.append(calibrated.evaluate(residuals).alarm_rate)
    assert np.mean(np.array(kept) <= 0.03) >= 0.9 - 2 * np.sqrt(0.09 / 40)
    assert np.median(kept) > 0.01


def test_a_short_log_says_how_long_it_must_be():
    detector = rs.ChiSquaredDetector(WRONG, 1e-3)
    log = logged(board(), 700)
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

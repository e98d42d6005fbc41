import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import reachsec as rs
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.likelihood import Likelihood
from reachsec.logs.noise_fit import kalman_filter
from tests.reference import physical_loop, plants
from tests.reference.generated_logs import board, lag, lag_reach, logged, run


def holed(seed, plant, rows, share):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(rows, 2))
    y = 3 * rng.normal(size=(rows, plant.noutputs))
    y[rng.random(y.shape) < share * (np.arange(rows) % 400 < 200)[:, None]] = np.nan
    return Record(u, None, y, [slice(0, rows)], slice(None))


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3), st.sampled_from([0, 0.1, 0.8]))
@settings(max_examples=12)
def test_the_likelihood_is_that_of_statsmodels(seed, n, m, share):
    plant = plants.coupled_plant(seed, n, m, 1.02 if seed % 3 == 0 and share < 0.5 else 0.9)
    record = holed(seed, plant, 700, share)
    factor = physical_loop.joint_noise(plant)
    ours = Likelihood(kalman_filter(plant.realisation, factor, 1e-14), record, from_rest=True)
    # It takes no correlated noise, so the sensors' noise becomes a state.
    theirs = KalmanFilter(m, n + m, tolerance=0)
    theirs.bind(record.readings - record.inputs @ plant.D.T)
    S = plant.cross_covariance
    R2 = plant.sensor_noise
    fed = S @ np.linalg.inv(R2)
    theirs["design"] = np.c_[plant.C, np.eye(m)]
    theirs["selection"] = np.eye(n + m)
    theirs["transition"] = np.block([[plant.F, fed], [np.zeros((m, n + m))]])
    theirs["state_cov"] = scipy.linalg.block_diag(plant.process_noise - fed @ S.T, R2)
    theirs["state_intercept"] = np.r_[plant.G @ record.inputs.T, np.zeros((m, 700))]
    P = scipy.linalg.solve_discrete_are(plant.F.T, plant.C.T, plant.process_noise, R2, s=S)
    theirs.initialize_known(np.zeros(n + m), scipy.linalg.block_diag(P, R2))
    constant = np.isfinite(record.readings).sum() * np.log(2 * np.pi)
    assert -(ours.deviance + constant) / 2 == pytest.approx(theirs.loglike(), rel=1e-8)


@pytest.mark.parametrize("share", [0, 0.3])
def test_the_gradient_is_that_of_differences(share):
    plant = plants.coupled_plant(3, 3, 2)
    rng = np.random.default_rng(0)
    own = kalman_filter(plant.realisation, physical_loop.joint_noise(plant))
    record = holed(0, plant, 500, share)
    record = record._replace(variances=(rng.random((500, 2)) < share / 3) * 0.5)

    def at(F, G, C):
        return Likelihood(Filter(F, G, C, 0 * own.D, own.L, own.covariance, 1e-14), record)

    parts = own.F, own.G, own.C
    for index, slope in enumerate(at(*parts).slopes()[:3]):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (
            at(*(x + sign * step if i == index else x for i, x in enumerate(parts))).deviance
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(slope, step), rel=1e-4)


def test_a_slow_sensor_does_not_bias_the_noise():
    log = run(lag(), 10_000, size=0.0)
    log.loc[np.arange(10_000) % 10 > 0, "y[0]"] = np.nan
    for guess in 1e-4, 0.1:
        fitted = lag(guess).fit_noise(log)
        assert fitted.process_noise.item() == pytest.approx(0.002, rel=0.25)
        assert lag_reach(fitted) == pytest.approx(lag_reach(lag()), rel=0.15)


@pytest.mark.parametrize("hold", [7, 50])
def test_dropped_rows_do_not_bias_the_noise(hold):
    log = run(lag(), 6000, hold=hold)
    fitted = lag().fit_noise(log[np.random.default_rng(1).random(6000) > 0.2])
    assert fitted.process_noise.item() == pytest.approx(0.002, rel=0.25)
    assert lag_reach(fitted) == pytest.approx(lag_reach(lag()), rel=0.1)


@pytest.mark.parametrize("kind", [*plants.BUILT_IN, "subclass"])
def test_a_row_with_some_readings_is_tested_at_the_same_rate(kind):
    observer = rs.LuenbergerObserver.kalman(board())
    log = logged(board(), 30_000)
    detector = (
        plants.EachSensor(observer, 0.02)
        if kind == "subclass"
        else plants.make_detector(kind, observer)
    )
    log.iloc[:15_000, 2] = np.nan
    log.iloc[15_000::2, 3] = np.nan
    assert detector.monitor(log).alarm_rate == pytest.approx(0.02, rel=0.25)
    log.iloc[200:600, 3] += 50 * 0.35
    assert detector.monitor(log).alarms[200:600].sum() > 390


def test_precise_sensors_raise_no_alarm_at_the_start():
    plant = rs.Plant.from_matrices(0.9, None, [[1], [1]], 1, 1e-5)
    y = 30 * 0.9 ** np.arange(300)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    assert not detector.monitor({"y[0]": y, "y[1]": y}).alarms.any()


def test_glitches_are_left_out_of_fits_and_alarm_in_use():
    clean = run(lag(), 10_000)
    log = clean.copy()
    rows = [500, 2000, 2001, 7000, 9999]
    log.iloc[rows, 1] = -9999
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag()), 0.01)
    words = "'y.0.' has glitches in 5 of 10000 rows: 500, 2000 to 2001, 7000, 9999"
    with pytest.warns(UserWarning, match=words):
        calibrated = detector.calibrate(log)
    assert_allclose(calibrated.residual_covariance, detector.residual_covariance, rtol=0.04)
    assert calibrated.monitor(log).alarms[rows].all()
    with pytest.warns(UserWarning, match=words):
        fitted = lag().fit_noise(log)
    assert lag_reach(fitted) == pytest.approx(lag_reach(lag().fit_noise(clean)), rel=0.01)


@pytest.mark.parametrize("export", ["interpolated", "held", "rounded", "stuck"])
def test_a_historians_export_is_named(export):
    log = run(lag(), 10_000)
    kept = log["y[0]"].where(np.arange(10_000) % 20 == 0)
    log["y[0]"] = {
        "interpolated": kept.interpolate(),
        "held": kept.ffill(),
        "rounded": kept.interpolate().round(3),
        "stuck": log["y[0]"].mask((log.index > 3000) & (log.index < 3400)).ffill(),
    }[export]
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag()), 0.05)
    with pytest.warns(UserWarning, match="stuck, held or interpolated"):
        calibrated = detector.calibrate(log)
    assert calibrated.monitor(run(lag(), 10_000, seed=1)).alarm_rate < 0.09
    with pytest.warns(UserWarning, match="stuck, held or interpolated"):
        detector.monitor(log)


@pytest.mark.parametrize("quantum", [0.05, 0.3, 1.0])
@pytest.mark.parametrize("size", [0.0, 5.0])
def test_a_coarse_quantiser_is_no_fault(quantum, size):
    log = run(lag(), 10_000, size=size)
    log["y[0]"] = (log["y[0]"] / quantum).round() * quantum
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag()), 0.02)
    assert detector.calibrate(log).monitor(log).alarm_rate == pytest.approx(0.02, rel=0.1)

"""Noise covariances that are fitted to a log."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.generated_logs import board, halves, logged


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
    fitted = wrong.fit_noise(log)
    best = rs.LuenbergerObserver.kalman(true)
    assert fitted.operating_point == true.operating_point
    assert_allclose(
        rs.LuenbergerObserver.kalman(fitted).residual_covariance,
        best.residual_covariance,
        rtol=0.05,
        atol=0.002,
    )
    assert_allclose(rs.LuenbergerObserver.kalman(fitted).gain, best.gain, atol=0.06)

"""The diagnosis of an observer's residuals on a log."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.generated_logs import board, logged

WRONG = rs.LuenbergerObserver.kalman(board(1e-3, 1.0))


def test_diagnosis_names_each_fault():
    observer = rs.LuenbergerObserver.kalman(board())
    log = logged(board(), 4000)
    assert observer.diagnose(log).advice == ("agrees with the model",) * 2
    glitches = 1.6 * (np.arange(4000) % 50 == 7)
    with pytest.warns(UserWarning, match="far beyond the model.*'T1'"):
        diagnosis = observer.diagnose(log.assign(T1=log["T1"] + 0.7, T2=log["T2"] + glitches))
    assert "operating_point" in diagnosis.advice[0]
    assert "heavy tails" in diagnosis.advice[1]
    wrong = WRONG.diagnose(log)
    r = WRONG.residuals(log)
    assert "fit_noise" in wrong.advice[0]
    assert_allclose(wrong.kurtosis, scipy.stats.kurtosis(r, axis=1))
    assert_allclose(wrong.variance_ratio, r.var(1) / WRONG.residual_covariance.diagonal())
    assert wrong.autocorrelation[0] == pytest.approx(
        np.corrcoef(r[0, 1:], r[0, :-1])[0, 1], abs=2e-3
    )

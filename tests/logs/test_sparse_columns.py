"""Columns that are stored only when they change, and inputs that are mostly missing."""

import numpy as np
import pytest

import reachsec as rs
from tests.reference.generated_logs import lag, run

OBSERVER = rs.LuenbergerObserver.kalman(lag())
DETECTOR = rs.ChiSquaredDetector(OBSERVER, 0.05)
ON_A_COPY = rs.LimitAlarm({"y[0]": (-5, 5)}, rs.LuenbergerObserver(lag(), 0))
ON_THE_INPUT = rs.LimitAlarm({"u[0]": (-4, 4)})
LOG = run(lag(), 1000, hold=25)

CALLS = {
    "monitor": DETECTOR.monitor,
    "calibrate": DETECTOR.calibrate,
    "residuals": OBSERVER.residuals,
    "diagnose": OBSERVER.diagnose,
    "fit_noise": lag().fit_noise,
    "identify": lambda log: rs.Plant.identify(log, "u[0]", "y[0]", order=1),
    "monitor a copy": ON_A_COPY.monitor,
    "calibrate a copy": lambda log: ON_A_COPY.calibrate(log, 0.05),
    "monitor the input": ON_THE_INPUT.monitor,
    "calibrate the input": lambda log: ON_THE_INPUT.calibrate(log, 0.5),
}


def on_change(column, deadband=0.0):
    """Return a column as a historian stores it, with NaN until it leaves the deadband."""
    stored = column.to_numpy(copy=True)
    last = np.inf
    for row, value in enumerate(stored):
        if abs(value - last) > deadband:
            last = value
        else:
            stored[row] = np.nan
    return stored


@pytest.mark.parametrize("call", CALLS)
def test_every_call_says_to_fill_an_input_forward(call):
    log = LOG.assign(**{"u[0]": on_change(LOG["u[0]"])}).iloc[:200]
    # Warnings are errors in these tests, so this is the first thing that the call says.
    with pytest.raises(UserWarning, match="'u.0.'.* 200 rows.*fill it forward"):
        CALLS[call](log)


def test_an_input_that_changes_in_most_rows_is_recognised_too():
    levels = np.random.default_rng(0).integers(4, size=1000)
    log = LOG.assign(**{"u[0]": 1e-6 * levels})
    with pytest.warns(UserWarning, match="'u.0.'.*fill it forward"):
        DETECTOR.monitor(log.assign(**{"u[0]": on_change(log["u[0]"])}))


def test_an_input_that_is_stored_on_change_in_part_of_the_log_is_named():
    u = np.repeat(np.arange(100) % 3, 10).astype(float)
    u[700:] = on_change(LOG.assign(u=u)["u"])[700:]
    with pytest.warns(UserWarning, match="'u.0.'.*from row 700.*fill it forward"):
        DETECTOR.monitor(LOG.assign(**{"u[0]": u}))


def test_a_slowly_logged_input_is_named():
    log = LOG.assign(**{"u[0]": LOG["u[0]"].where(np.arange(1000) % 5 == 0)})
    with pytest.warns(UserWarning, match="'u.0.' has no value in 800 of 1000 rows"):
        DETECTOR.monitor(log)


@pytest.mark.parametrize("quantised", [False, True])
@pytest.mark.parametrize("step", [0.2, 1.0])
def test_a_reading_that_is_stored_on_change_is_named(quantised, step):
    y = LOG["y[0]"]
    stored = on_change((y / step).round() * step) if quantised else on_change(y, step)
    with pytest.warns(UserWarning, match="'y.0.'.*only when it changes.*fill it forward"):
        DETECTOR.monitor(LOG.assign(**{"y[0]": stored}))


@pytest.mark.parametrize("signal", ["steps", "sine", "triangle", "noise"])
def test_values_that_are_lost_at_random_get_no_warning(signal):
    rng = np.random.default_rng(0)
    phase = np.arange(1000) / 20
    values = {
        "steps": LOG["u[0]"].to_numpy(),
        "sine": np.sin(2 * np.pi * phase),
        "triangle": abs(phase % 2 - 1),
        "noise": rng.normal(size=1000),
    }[signal]
    response = ON_THE_INPUT.monitor({"u[0]": np.where(rng.random(1000) < 0.25, np.nan, values)})
    assert response.unjudged == np.isnan(response.statistic).sum()

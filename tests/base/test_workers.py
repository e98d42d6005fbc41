"""Progress bars, and queues of jobs."""

import io
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import reachsec as rs
from reachsec.base import workers
from tests.reference.plants import in_far_units

RISK = 1e-6


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def watch(monkeypatch, kind=Terminal, quiet_seconds=0):
    """Put a new stream in the place of standard error, and return it."""
    stream = kind()
    monkeypatch.setattr(workers, "QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys, "stderr", stream)
    return stream


@pytest.mark.parametrize(
    ("kind", "quiet_seconds", "is_shown"),
    [(Terminal, 0, True), (Notebook, 0, True), (io.StringIO, 0, False), (Terminal, np.inf, False)],
)
def test_a_bar_shows_on_long_runs_that_someone_watches(
    detector, monkeypatch, kind, quiet_seconds, is_shown
):
    shown = watch(monkeypatch, kind, quiet_seconds)
    rs.simulate(detector, steps=5)
    assert "simulating" in shown.getvalue() if is_shown else not shown.getvalue()


@pytest.mark.parametrize("has_executor", [False, True])
def test_a_bar_shows_while_one_nonlinear_trial_runs(monkeypatch, has_executor):
    shown = watch(monkeypatch)
    monkeypatch.setattr(workers, "RENEWAL_SECONDS", 0.001)
    seen = []

    def update(t, x, u, params):
        deadline = time.monotonic() + 5
        while t == 1 and not shown.getvalue() and time.monotonic() < deadline:
            time.sleep(0.001)
        seen.append(shown.getvalue())
        return 0.5 * x

    plant = rs.Plant.from_matrices(0.5, 1, 1, 1, 1, dt=1, operating_point={"x[0]": 0, "u[0]": 0})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    system = ct.nlsys(update, states=1, inputs=1, outputs=["y[0]"], dt=1)
    with ThreadPoolExecutor(1) as pool:
        rs.simulate(detector, steps=3, true_plant=system, executor=pool if has_executor else None)
    assert "simulating" in seen[-1]


def test_the_choice_of_sensors_shows_a_count_without_a_total(monkeypatch):
    shown = watch(monkeypatch)
    analysis = rs.HiddenAttackAnalysis(in_far_units(1), controller=np.eye(2), horizon=5)
    analysis.choose_sensors({0: (-9, 9)}, risk=RISK)
    assert "choosing sensors: 1set" in shown.getvalue()
    assert "%" not in shown.getvalue()


def test_no_stderr_means_no_bar_and_an_error_cancels_the_queue(detector, monkeypatch):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert rs.simulate(detector, steps=99, trials=5000, record=False).steps == 99
    futures = []

    class FirstOnly:
        def submit(self, function, job):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_result(function(job))
            return futures[-1]

    monkeypatch.setattr(workers.Progress, "advance", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as held:
        rs.simulate(detector, steps=2, trials=10_000, executor=FirstOnly())
    assert (bool(held), [future.cancelled() for future in futures]) == (
        True,
        [False, True, True, True],
    )


def test_the_tuning_bar_ends_full_and_counts_samples(observer, monkeypatch):
    shown = watch(monkeypatch)
    rs.CusumDetector(observer, 0.003, bias=2)
    last = [line for line in shown.getvalue().split("\r") if line.strip()][-1]
    assert ("100%" in last, "sample" in last) == (True, True)

"""Progress bars, and queues of jobs."""

import io
import sys
from concurrent.futures import Future

import numpy as np
import pytest

import reachsec as rs
from reachsec.base import workers
from tests.reference.plants import in_far_units

RISK = 1e-6


def test_the_choice_of_sensors_shows_a_count_without_a_total(monkeypatch):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    shown = io.StringIO()
    monkeypatch.setattr(sys, "stderr", shown)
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


def test_the_tuning_bar_ends_full_and_counts_samples(observer, monkeypatch, capsys):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    rs.CusumDetector(observer, 0.003, bias=2)
    last = [line for line in capsys.readouterr().err.split("\r") if line.strip()][-1]
    assert ("100%" in last, "sample" in last) == (True, True)

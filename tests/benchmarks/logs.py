import functools

import control as ct
import numpy as np

import reachsec as rs
from tests import plants
from tests.benchmarks.common import peak_megabytes, seconds


def tuning():
    rates = 1e-6, 1e-8
    yield "coloured residual", "1e-2", *(f"{rate:g} / that" for rate in rates), "error at 1e-8"
    for kind in "cusum", "mewma", "sensor_cusum":
        tuned = functools.partial(plants.new_detector, kind, plants.paper_observer())
        unit, _ = seconds(functools.partial(tuned, 1e-2))
        found = [seconds(functools.partial(tuned, rate), 1) for rate in rates]
        yield (
            kind,
            f"{unit:.2f} s",
            *(f"{spent / unit:.1f}" for spent, _ in found),
            f"{found[-1][1].rate_error:.1%}",
        )


def monitoring():
    yield "detector", "a million rows", "python-control / this", "ten million rows"
    observer = rs.LuenbergerObserver.kalman(plants.paper_observer().plant)
    rng = np.random.default_rng(0)
    for kind in "chi_squared", "cusum", "windowed":
        detector = plants.make_detector(kind, observer)
        run = functools.partial(
            ct.input_output_response,
            detector.alarm_sys,
            np.arange(5000),
            rng.normal(size=(2, 5000)),
        )
        theirs, cells = seconds(run, 1)[0] * 200, []
        for rows in 10**6, 10**7:
            work = functools.partial(
                detector.monitor,
                dict(zip(["u[0]", "y[0]"], rng.normal(size=(2, rows)), strict=True)),
            )
            cells.append((seconds(work, 2)[0], peak_megabytes(work)))
        short, long = (f"{spent:.2f} s, {memory:.0f} MB" for spent, memory in cells)
        yield kind, short, f"{theirs / cells[0][0]:.0f}", long

import functools

import control as ct
import numpy as np

import reachsec as rs
from tests.benchmarks.common import peak_megabytes, seconds
from tests.reference import plants


def tuning():
    rates = 1e-6, 1e-8
    yield "coloured residual", "1e-2", *(f"{rate:g} / that" for rate in rates), "error at 1e-8"
    for kind in "cusum", "mewma", "sensor_cusum":
        tuned = functools.partial(plants.new_detector, kind, plants.paper_observer())
        unit, _ = seconds(functools.partial(tuned, 1e-2))
        timings = [seconds(functools.partial(tuned, rate), 1) for rate in rates]
        yield (
            kind,
            f"{unit:.2f} s",
            *(f"{spent / unit:.1f}" for spent, _ in timings),
            f"{timings[-1][1].rate_error:.1%}",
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
        theirs = seconds(run, 1)[0] * 200
        cells = []
        for rows in 10**6, 10**7:
            work = functools.partial(
                detector.monitor,
                dict(zip(["u[0]", "y[0]"], rng.normal(size=(2, rows)), strict=True)),
            )
            cells.append((seconds(work, 2)[0], peak_megabytes(work)))
        short, long = (f"{spent:.2f} s, {memory:.0f} MB" for spent, memory in cells)
        yield kind, short, f"{theirs / cells[0][0]:.0f}", long


def gaps():
    yield "100,000 rows, 4 states", "time", "/ the clean log"
    watched = plants.random_detector(0, 4, 2)
    rng = np.random.default_rng(0)
    clean = dict(zip(["u[0]", "u[1]", "y[0]", "y[1]"], rng.normal(size=(4, 100_000)), strict=True))
    unit, _ = seconds(functools.partial(watched.monitor, clean), 7)
    for name, lost in (
        ("clean", np.zeros(100_000, dtype=bool)),
        ("10% of one sensor missing", rng.random(100_000) < 0.1),
        ("one sensor read on every fifth row", np.arange(100_000) % 5 > 0),
    ):
        log = clean | {"y[0]": np.where(lost, np.nan, clean["y[0]"])}
        spent, _ = seconds(functools.partial(watched.monitor, log), 5)
        yield name, f"{spent:.3f} s", f"{spent / unit:.1f}"

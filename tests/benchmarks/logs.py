import functools

import control as ct
import numpy as np

import reachsec as rs
from tests.benchmarks.common import peak_megabytes, seconds
from tests.reference import plants
from tests.reference.generated_logs import board, halves, heater_reach, logged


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


def by_nfoursid(log, order):
    from nfoursid.nfoursid import NFourSID

    point = log[["Q1", "Q2", "T1", "T2"]].mean()
    fit = NFourSID(log[point.index] - point, ["T1", "T2"], ["Q1", "Q2"], num_block_rows=20)
    fit.subspace_identification()
    model, R = fit.system_identification(rank=order)
    sys = ct.ss(model.a, model.b, model.c, model.d, 1, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    return rs.Plant(
        sys, R[2:, 2:], R[:2, :2], cross_covariance=R[2:, :2], operating_point=dict(point)
    )


def identification():
    yield "offset_free", "time", "one-step errors, °C", "simulation fit", "reach of T1, °C"
    if not plants.LOGS.is_dir():
        return
    first, second = halves("offset_free")
    ours = functools.partial(rs.Plant.identify, first, ["Q1", "Q2"], ["T1", "T2"])
    for name, work in (
        ("nfoursid, order 4, 20 block rows", functools.partial(by_nfoursid, first, 4)),
        ("`identify`, order 4", functools.partial(ours, 4)),
        ("`identify`, order chosen", ours),
    ):
        spent, plant = seconds(work)
        observer = rs.LuenbergerObserver.kalman(plant)
        errors = np.sqrt(np.mean(observer.residuals(second) ** 2, 1))
        yield (
            name + f" ({plant.nstates})" * (work is ours),
            f"{spent:.2f} s",
            ", ".join(f"{x:.3f}" for x in errors),
            ", ".join(f"{x:.0%}" for x in observer.diagnose(second).simulation_fit),
            f"{heater_reach(rs.ChiSquaredDetector(observer, 0.01).calibrate(first)):.1f}",
        )


def long_logs():
    yield "`identify`, order 3", "time", "peak memory"
    for rows in 10_000, 30_000, 100_000:
        log = logged(board(), rows)
        work = functools.partial(rs.Plant.identify, log, ["Q1", "Q2"], ["T1", "T2"], 3)
        yield f"{rows:,} rows", f"{seconds(work, 2)[0]:.2f} s", f"{peak_megabytes(work):.0f} MB"

"""How quick `identify` is, how near its models come to the truth, and how their margins hold."""

import functools
import warnings

import control as ct
import numpy as np

import reachsec as rs
from tests.benchmarks.common import peak_megabytes, seconds
from tests.reference import identified_reach, margin_splits, plant_tests, plants
from tests.reference.generated_logs import board, halves, heater_reach, logged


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


def beside_nfoursid():
    yield "offset_free", "time", "one-step errors, °C", "simulation fit", "reach of T1, °C"
    if not plants.LOGS.is_dir():
        return
    warnings.simplefilter("ignore", UserWarning)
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
    """Yield the time and the memory of `identify`, and their growth over ten times the rows."""
    yield "`identify`", "rows", "time", "growth", "peak memory", "growth"
    for name, order in ("order 3", 3), ("order chosen", None):
        shorter = None
        for rows in 3000, 30_000, 300_000:
            log = logged(board(), rows)
            work = functools.partial(rs.Plant.identify, log, ["Q1", "Q2"], ["T1", "T2"], order)
            costs = np.array([seconds(work, 3)[0], peak_megabytes(work)])
            growths = ["", ""] if shorter is None else [f"{x:.1f}" for x in costs / shorter]
            yield (
                name,
                f"{rows:,}",
                f"{costs[0]:.2f} s",
                growths[0],
                f"{costs[1]:.0f} MB",
                growths[1],
            )
            shorter = costs


def accuracy(log_count=60):
    """Yield the errors of the steady gain and the equilibrium, under each kind of test."""
    yield "test", "refused", "in doubt", "gain's error, median", "largest", "equilibrium's, largest"
    for kind in plant_tests.KINDS:
        outcomes = []
        for seed in range(1000, 1000 + log_count):
            try:
                outcomes.append(plant_tests.trial(plant_tests.plant_test(kind, seed)))
            except rs.ReachsecError:
                continue
        trusted = [outcome for outcome in outcomes if not outcome.is_in_doubt]
        gain_errors = [outcome.gain_error for outcome in trusted]
        yield (
            kind,
            log_count - len(outcomes),
            len(outcomes) - len(trusted),
            f"{np.median(gain_errors):.1%}",
            f"{max(gain_errors):.1%}",
            f"{max(outcome.rest_error for outcome in trusted):.2f}",
        )


def reaches(plant_count=72):
    """Yield the least, the median and the largest ratio of an identified reach to the true one."""
    yield "plant", "control", "by default", "with `sensor_noise`"
    for speed in identified_reach.POLES:
        by_plant = [identified_reach.ratios(speed, seed) for seed in range(plant_count)]
        for strength in identified_reach.LOOP_GAINS:
            ratios = np.array([by_strength[strength] for by_strength in by_plant])
            figures = np.quantile(ratios, [0, 0.5, 1], axis=0).T
            yield speed, strength, *(", ".join(f"{x:.3f}" for x in row) for row in figures)


def margins():
    """Yield the designed alarm's margin over the largest later miss, on each real split."""
    yield "log", "from its start", "from its end"
    if not plants.LOGS.is_dir():
        return
    ratios = []
    for name in margin_splits.SIGNALS:
        pair = [margin_splits.split_of(name, is_from_end).ratio for is_from_end in (False, True)]
        ratios += pair
        yield name, *(f"{ratio:.2f}" for ratio in pair)
    held_count = sum(ratio >= 1 for ratio in ratios)
    yield "all", f"{held_count} of {len(ratios)} hold", f"median {np.median(ratios):.2f}"

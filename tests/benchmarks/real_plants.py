import contextlib
import functools
import time
import warnings

import numpy as np

import reachsec as rs
from tests.benchmarks.common import detector, seconds
from tests.reference import physical_loop, plants
from tests.reference.real_loops import HOT, RISK, drawn_case, heater, oven_analysis


def ranges():
    yield "the heater's printed report", "linear", "with ranges", "/ linear"
    for horizon in 180, 360, 720, 1440:
        linear, clipped = (
            seconds(lambda x=x, n=horizon: repr(heater(n, x).safety(HOT, risk=RISK)))[0]
            for x in (False, True)
        )
        yield f"{horizon} samples", f"{linear:.3f} s", f"{clipped:.2f} s", f"{clipped / linear:.0f}"


def printed(watched, limits, **options):
    return repr(rs.HiddenAttackAnalysis(watched, **options).safety(limits, risk=RISK))


def true_plants():
    yield "plant", "states", "on the model", "on a true plant / that"
    for name in "oven", "power_plant20", "building", "heat":
        watched = oven_analysis().detector if name == "oven" else detector(name)
        plant = watched.observer.plant
        true = rs.Plant.from_matrices(
            plant.F, 1.1 * plant.G, plant.C, plant.process_noise, plant.sensor_noise, dt=plant.dt
        )
        work = functools.partial(
            printed, watched, {"y[0]": (None, 1e-3)}, controller=plants.lqr_gain(plant)
        )
        unit, real = (seconds(functools.partial(work, true_plant=x))[0] for x in (None, true))
        yield name, plant.nstates, f"{unit:.3f} s", f"{real / unit:.1f}"


def gaps():
    yield (
        "60 loops each, 40 samples",
        "median gap",
        "worst gap",
        "median, to the truth at 3 samples",
    )
    for features in "ranges", "ranges unstable", "ranges true protected actuator":
        measured_gaps = []
        short = []
        for seed in range(60):
            case = drawn_case(seed, features)
            report = case.analysis(40).safety({"y[0]": (None, 0)}, risk=1e-3)
            measured_gaps.append(report.reaches[0] / report.attained[0] - 1)
            if seed < 15:
                bound = case.analysis(3).envelope("y[0]", risk=1e-3).above[-1]
                short.append(bound / max(case.patterns(3, 1, 1e-3)) - 1)
        yield (
            features,
            f"{np.median(measured_gaps):.1%}",
            f"{max(measured_gaps):.0%}",
            f"{np.median(short):.1%}",
        )


def alarm_designs():
    yield "plant", "states", "verdict", "`design_alarm` / that", "reach / reach with the alarm"
    for name in "oven", "power_plant20", "jet_engine", "building", "heat", "iss":
        observer = (oven_analysis().detector if name == "oven" else detector(name)).observer
        watched = rs.ChiSquaredDetector(observer, 1e-6)
        K = plants.lqr_gain(observer.plant)
        analysis = functools.partial(rs.HiddenAttackAnalysis, watched, controller=K)
        narrow = analysis().design_alarm({"y[0]": (None, 1e30)}, risk=RISK, false_alarm_rate=1e-6)
        before = narrow.previous_report.reaches[0]
        after = narrow.report.reaches[0]
        limits = {"y[0]": (None, (before + after) / 2)}
        unit, _ = seconds(functools.partial(printed, watched, limits, controller=K), 2)
        spent, _ = seconds(lambda a=analysis, x=limits: repr(a().design_alarm(x, risk=RISK)), 2)
        yield (
            name,
            observer.plant.nstates,
            f"{unit:.3f} s",
            f"{spent / unit:.1f}",
            f"{before / after:.1f}",
        )


def alarms():
    yield "power_plant20, 200 samples", "time", "Clarabel / this", "bound / Clarabel's"
    watched = detector("power_plant20")
    plant = watched.observer.plant
    K = plants.lqr_gain(watched.observer.plant)
    analysis = functools.partial(rs.HiddenAttackAnalysis, watched, controller=K, horizon=200)
    free = analysis().safety({"u[0]": (None, 1e30), "y[0]": (None, 1e30)}, risk=RISK).reaches
    bands = {"u[0]": (-0.3 * free[0], 0.5 * free[0]), "y[0]": (-0.2 * free[1], 0.1 * free[1])}
    spent, report = seconds(
        lambda: analysis(alarms=rs.LimitAlarm(bands)).safety({"y[0]": (None, 1e30)}, risk=RISK)
    )
    problem = physical_loop.cone_program(
        watched,
        physical_loop.wired(watched.observer, K),
        "true",
        np.eye(plant.noutputs)[0],
        200,
        risk=RISK,
        bands={"got": bands["u[0]"], "y": bands["y[0]"]},
    )
    truth = physical_loop.solved(problem)
    yield (
        "an input and a reading",
        f"{spent:.2f} s",
        f"{problem.solver_stats.solve_time / spent:.0f}",
        f"{report.reaches[0] / truth:.4f}",
    )


FEATURES = "ranges", "true", "alarms", "protected", "actuator"


def small_loop(seed):
    """An analysis with some of every feature, and a limit that it crosses."""
    rng = np.random.default_rng(seed)
    features = " ".join(x for x in FEATURES if rng.random() < 0.3)
    kind = rng.choice([*plants.BUILT_IN, *["chi_squared"] * 3])
    horizon = rng.choice([None, 100])
    if seed % 10 == 0:  # an offset-free loop with a protected sensor
        base = plants.random_plant(seed, 2, 2)
        F = np.block([[base.F, base.G[:, :1]], [np.eye(1, 3, 2)]])
        C = np.c_[base.C, [0, 0]]
        plant = rs.Plant.from_matrices(F, np.r_[base.G, [[0, 0]]], C, [0.1, 0.1, 1e-3], 0.2)
        options = {"controller": np.c_[plants.lqr_gain(base), [1, 0]], "attacked_sensors": [0]}
    elif seed % 10 == 1:  # actuators alone, with slow poles
        plant = plants.random_plant(seed, 3 + seed % 3, 2, 0.998)
        options = {
            "controller": 0.1 * plants.lqr_gain(plant),
            "attacked_sensors": [],
            "attacked_actuators": {0: 1},
        }
    elif seed % 10 == 2:  # every sensor
        plant = plants.random_plant(seed, 3 + seed % 3, 2 + seed % 4 // 2, 0.97)
        options = {"controller": plants.lqr_gain(plant)}
    else:
        return functools.partial(drawn_case(seed, features, kind).analysis, horizon)
    watched = plants.make_detector(kind, rs.LuenbergerObserver.kalman(plant))
    return functools.partial(rs.HiddenAttackAnalysis, watched, **options)


CALLS = {
    "safety": lambda a, limits: repr(a.safety(limits, risk=RISK)),
    "envelope": lambda a, limits: a.envelope("y[0]", risk=RISK, steps=100),
    "worst_case": lambda a, limits: a.worst_case("y[0]", risk=RISK, of="state", steps=100),
    "ellipsoid": lambda a, limits: a.ellipsoid(),
    "design_alarm": lambda a, limits: repr(a.design_alarm(limits, risk=RISK)),
    "design_ranges": lambda a, limits: a.design_ranges(limits, risk=RISK),
    "choose_sensors": lambda a, limits: a.choose_sensors(limits, risk=RISK),
    "redesign_gain": lambda a, limits: a.redesign_gain(1.2 * a.observer.hinf_norm),
    "redesign_gain(limits=)": lambda a, limits: a.redesign_gain(
        1.2 * a.observer.hinf_norm, limits=limits, risk=RISK
    ),
}


def timed_calls(seed):
    make = small_loop(seed)
    limits = {
        "y[0]": (None, 0.8 * min(make().safety({"y[0]": (None, 1e30)}, risk=RISK).reaches[0], 1e3))
    }
    for name, call in CALLS.items():
        start = time.perf_counter()
        with contextlib.suppress(rs.InfeasibleError, rs.UnboundedSetError):
            call(make(), limits)
            yield name, time.perf_counter() - start


def small_loops():
    yield "200 small loops", "answered", "median", "slowest", "/ median"
    times = {name: [] for name in CALLS}
    with warnings.catch_warnings(action="ignore"):
        for seed in range(200):
            for name, spent in timed_calls(seed):
                times[name].append(spent)
    for name, some in times.items():
        middle = np.median(some)
        yield (
            f"`{name}`",
            len(some),
            f"{middle:.3f} s",
            f"{max(some):.2f} s",
            f"{max(some) / middle:.0f}",
        )

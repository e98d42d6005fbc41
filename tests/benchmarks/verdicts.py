import functools

import numpy as np

import reachsec as rs
from tests.benchmarks.bounds import timed
from tests.benchmarks.common import detector, peak_megabytes, seconds
from tests.reference import physical_loop, plants

RISK = 1e-6


def safety():
    yield "plant", "states", "state ellipsoid", "all safe", "half unsafe, with their attacks"
    for name in "heat", "iss", "beam":
        watched = detector(name)
        plant = watched.observer.plant
        K = plants.lqr_gain(plant)
        H = np.random.default_rng(0).normal(size=(10, plant.nstates))

        def judged(h, watched=watched, K=K, H=H):
            report = rs.HiddenAttackAnalysis(watched, controller=K).safety((H, h), risk=RISK)
            return report.verdicts and report

        unit, _ = timed(watched, "state", controller=K, repeats=2)
        safe, report = seconds(functools.partial(judged, np.full(10, 1e30)), 2)
        unsafe, _ = seconds(functools.partial(judged, report.reaches * np.tile([0.5, 2], 5)), 1)
        yield name, plant.nstates, f"{unit:.2f} s", f"{safe / unit:.1f}", f"{unsafe / unit:.1f}"


def envelopes():
    lengths = 1000, 10_000, 100_000
    yield "envelope", *(f"{steps:,} samples" for steps in lengths)
    for name, watched in ("a cart", plants.cart()), ("building", detector("building")):
        K = plants.lqr_gain(watched.observer.plant)

        def work(steps, watched=watched, K=K):
            envelope = rs.HiddenAttackAnalysis(watched, controller=K).envelope(
                0, risk=RISK, steps=steps
            )
            return envelope.attack_free

        jobs = [functools.partial(work, steps) for steps in lengths]
        yield name, *(f"{seconds(job)[0]:.3f} s, {peak_megabytes(job):.1f} MB" for job in jobs)


def with_second_sensor(name):
    plant = detector(name).observer.plant
    row = np.eye(plant.nstates)[plant.nstates // 3] * np.linalg.norm(plant.C)
    return plants.with_standard_noise(plant.F, plant.G, np.vstack([plant.C, row]))


def tight():
    yield (
        "plant",
        "states",
        "200 samples",
        "Clarabel / this",
        "bound / Clarabel's",
        "no horizon",
        "attack / bound",
    )
    for name in "power_plant20", "jet_engine", "building", "pde", "heat":
        watched = (
            detector(name) if name in ("power_plant20", "jet_engine") else with_second_sensor(name)
        )
        plant = watched.observer.plant
        row = plant.C[0] / np.linalg.norm(plant.C[0])

        def analysis(horizon, watched=watched):
            return rs.HiddenAttackAnalysis(
                watched, attacked_sensors=[0], horizon=horizon, noise_set="covariance"
            )

        spent, bound = seconds(lambda row=row: analysis(200).reachable_set().support(row), 2)
        cells = "", ""
        if plant.nstates < 50:
            problem = physical_loop.error_program(watched, row, 200, [0], analysis(200).levels())
            truth = physical_loop.solved(problem)
            cells = f"{problem.solver_stats.solve_time / spent:.0f}", f"{bound / truth:.4f}"
        endless, report = seconds(
            lambda row=row: analysis(None).safety((row, [1e30]), of="error"), 1
        )
        yield (
            name,
            plant.nstates,
            f"{spent:.2f} s",
            *cells,
            f"{endless:.2f} s",
            f"{report.attained[0] / report.reaches[0]:.4f}",
        )


def tight_memory():
    lengths = 500, 2000, 8000
    yield "power_plant20", *(f"{steps:,} samples" for steps in lengths)
    watched = detector("power_plant20")
    analyses = (rs.HiddenAttackAnalysis(watched, attacked_sensors=[0], horizon=x) for x in lengths)
    yield (
        "peak memory",
        *(
            f"{peak_megabytes(lambda a=a: a.reachable_set().support('y[0]')):.0f} MB"
            for a in analyses
        ),
    )

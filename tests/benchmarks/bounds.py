import functools
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.linalg

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis, LuenbergerObserver, Plant
from tests.benchmarks.common import detector, generated, seconds
from tests.reference import plants


def fresh(watched, work, **options):
    """One piece of work from a new analysis, so that nothing is cached."""
    analysis = HiddenAttackAnalysis(watched, **options)
    if work == "support":
        directions = np.random.default_rng(0).normal(size=(analysis.plant.nstates, 10))
        return analysis.reachable_set().support(directions)
    return analysis.ellipsoid(of="state") if work == "state" else analysis.ellipsoid(method=work)


def timed(watched, work, repeats=None, **options):
    repeats = repeats or (2 if watched.observer.plant.nstates > 500 else 5)
    return seconds(functools.partial(fresh, watched, work, **options), repeats)


def defective(n):
    """Every eigenvalue twice in a Jordan block, so that no eigenvector basis exists."""
    plant = generated(n // 2).observer.plant
    A = np.block([[plant.F, 0.01 * np.eye(n // 2)], [0 * plant.F, plant.F]])
    return plants.with_standard_noise(A, np.vstack([plant.G] * 2), np.hstack([plant.C] * 2))


def large_plants():
    yield (
        *("plant", "states", "default bound", "/ Lyapunov solve", "minkowski / default"),
        *("support / default", "lmi radius / minkowski radius"),
    )
    named = {
        name: functools.partial(detector, name)
        for name in ("cd_player", "heat", "iss", "beam", "fom")
    }
    named |= {"dense": lambda: generated(500), "defective": lambda: defective(400)}
    for name, build in named.items():
        watched = build()
        plant = watched.observer.plant
        solve = functools.partial(
            scipy.linalg.solve_discrete_lyapunov, plant.F, plant.process_noise
        )
        unit, _ = seconds(solve, 3 if plant.nstates > 500 else 15)
        (default, lmi), (summed, minkowski), (support, _) = (
            timed(watched, work) for work in ("lmi", "minkowski", "support")
        )
        ratios = default / unit, summed / default, support / default
        tighter = lmi.mean_radius / minkowski.mean_radius
        yield name, plant.nstates, f"{default:.3f} s", *(f"{r:.1f}" for r in (*ratios, tighter))


def state_bounds():
    yield "plant", "states", "state bound", "/ error bound"
    for name in "building", "heat":
        watched = detector(name)
        plant = watched.observer.plant
        state, _ = timed(watched, "state", controller=plants.lqr_gain(plant))
        yield name, plant.nstates, f"{state:.3f} s", f"{state / timed(watched, 'lmi')[0]:.1f}"


def scaling():
    sizes = 100, 300, 1000
    yield "work", *(f"{n} states" for n in sizes), "power of n"
    watched = [generated(n) for n in sizes]
    for work in "paper", "lmi", "minkowski", "support":
        times = [timed(sized_detector, work)[0] for sized_detector in watched]
        yield work, *(f"{t:.3f} s" for t in times), f"{np.log10(times[-1] / times[0]):.1f}"


def peak_megabytes(model, gain, work):
    fresh(ChiSquaredDetector(LuenbergerObserver(Plant.from_matrices(*model), gain), 0.05), work)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def memory():
    yield "work at 1006 states", "peak memory of the whole process"
    observer = detector("fom").observer
    plant = observer.plant
    model = plant.F, plant.G, plant.C, plant.process_noise, plant.sensor_noise
    for work in "paper", "lmi", "minkowski", "support":
        # A child of the fork server does not inherit this process's high-water mark.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as child:
            yield (
                work,
                f"{child.submit(peak_megabytes, model, observer.gain, work).result():.0f} MB",
            )

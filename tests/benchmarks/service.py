import functools

import control as ct
import numpy as np

import reachsec as rs
from tests.benchmarks.common import detector, generated, seconds
from tests.reference import plants

RISK = 1e-6
LOAD_COUNT = 10


def with_loads(plant):
    """The plant with unmeasured loads that enter in random directions, each in an uneven range.

    Each is about a hundredth of the size of the noise.
    """
    rng = np.random.default_rng(0)
    entries = rng.normal(size=(plant.nstates, LOAD_COUNT))
    entries *= 0.01 * np.sqrt(np.diag(plant.process_noise))[:, None]
    loads = [f"load {index}" for index in range(LOAD_COUNT)]
    B = np.hstack([plant.G, entries])
    system = ct.ss(plant.F, B, plant.C, 0, plant.dt, inputs=[*plant.input_labels, *loads])
    ranges = dict.fromkeys(loads, (-0.5, 1.0))
    return rs.Plant(system, plant.process_noise, plant.sensor_noise, disturbances=ranges)


def verdict(watched, K, limits, horizon):
    analysis = rs.HiddenAttackAnalysis(watched, controller=K, horizon=horizon)
    report = analysis.safety(limits, risk=RISK)
    return report.verdict and report


def disturbances():
    yield "plant", "states", "horizon", "safe", "with ten loads", "unsafe", "with ten loads"
    detectors = {"generated": generated(20), "power_plant20": detector("power_plant20")}
    detectors |= {"generated, large": generated(200), "heat": detector("heat")}
    for name, watched in detectors.items():
        plant = watched.observer.plant
        K = plants.lqr_gain(plant)
        at_rest = plants.kalman_detector(plant, 1e-3)
        in_service = plants.kalman_detector(with_loads(plant), 1e-3)
        repeats = 7 if plant.nstates < 100 else 2
        for horizon in None, 300:
            safe_times = []
            unsafe_times = []
            for watched in at_rest, in_service:
                judged = functools.partial(verdict, watched, K, horizon=horizon)
                spent, report = seconds(functools.partial(judged, {0: (None, 1e30)}), repeats)
                safe_times.append(spent)
                crossed = {0: (None, 0.9 * report.reaches[0])}
                spent, report = seconds(functools.partial(judged, crossed), repeats)
                assert report.verdict == "shown unsafe"
                unsafe_times.append(spent)
            cells = []
            for without, loaded in safe_times, unsafe_times:
                cells += [f"{without:.3f} s", f"{loaded / without:.2f}"]
            yield name, plant.nstates, horizon or "none", *cells

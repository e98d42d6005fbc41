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


def safety(watched, K, limit, **options):
    analysis = rs.HiddenAttackAnalysis(watched, controller=K, **options)
    return analysis.safety({0: (None, limit)}, risk=RISK)


def costs(watched, K, horizon, repeats):
    """The seconds for a safe verdict, an unsafe one, a printed one, and one under protection."""
    judged = functools.partial(safety, watched, K, horizon=horizon)
    crossed_limit = 0.9 * judged(1e30).reaches[0]
    assert judged(crossed_limit).verdict == "shown unsafe"
    jobs = [
        lambda: judged(1e30).verdict,
        lambda: judged(crossed_limit).verdict,
        lambda: repr(judged(1e30)),
        lambda: judged(1e30, attacked_sensors=[0]).verdict,
    ]
    return np.array([seconds(job, repeats)[0] for job in jobs])


def disturbances():
    kinds = "safe", "unsafe", "printed, with its breakdown", "a protected sensor"
    yield "ten loads / none", "horizon", "safe, with none", *kinds
    plants_by_name = {
        "dense, 20 states": generated(20).observer.plant,
        "power_plant20": detector("power_plant20").observer.plant,
        "dense, 200 states": generated(200).observer.plant,
    }
    for name, plant in plants_by_name.items():
        K = plants.lqr_gain(plant)
        repeats = 5 if plant.nstates < 100 else 2
        for horizon in None, 300:
            at_rest = costs(plants.kalman_detector(plant, 1e-3), K, horizon, repeats)
            in_service = costs(plants.kalman_detector(with_loads(plant), 1e-3), K, horizon, repeats)
            ratios = [f"{ratio:.1f}" for ratio in in_service / at_rest]
            yield name, horizon or "none", f"{at_rest[0]:.3f} s", *ratios

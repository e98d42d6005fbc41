"""Calls that release 0.2.0 has too. `regressions` runs this file in that tree and in this one."""

import sys
import warnings

import numpy as np

import reachsec as rs
from tests.benchmarks.common import detector, generated, seconds
from tests.reference import plants

RISK = 1e-6


def closed(watched, **options):
    return rs.HiddenAttackAnalysis(
        watched, controller=plants.lqr_gain(watched.observer.plant), **options
    )


def verdict(watched, **options):
    K = plants.lqr_gain(watched.observer.plant)

    def work():
        analysis = rs.HiddenAttackAnalysis(watched, controller=K, **options)
        report = analysis.safety({"y[0]": (None, 1e-3)}, risk=RISK)
        return report.verdicts and report.reaches[0]

    return work


def ellipsoid(watched):
    return lambda: rs.HiddenAttackAnalysis(watched).ellipsoid().mean_radius


def simulation(attack):
    watched = rs.ChiSquaredDetector(plants.paper_observer(), 0.01)
    return lambda: rs.simulate(watched, attack, steps=500, trials=10_000, seed=0).rms_errors[0]


def monitor():
    watched, rng = plants.random_detector(0, 4, 2), np.random.default_rng(0)
    log = dict(zip(["u[0]", "u[1]", "y[0]", "y[1]"], rng.normal(size=(4, 100_000)), strict=True))
    return lambda: watched.monitor(log).statistic[-1]


def for_limits():
    watched = plants.random_detector(1, 6, 3)
    analysis = closed(watched, attacked_sensors=[0, 1])
    limits, gamma = {"y[0]": (-50, 50), "x[2]": (-30, 30)}, 1.3 * watched.observer.hinf_norm
    return lambda: analysis.redesign_gain(gamma, limits=limits, risk=RISK).report.ratios.max()


def redesign(states, sensors):
    watched = generated(states, sensors=sensors)
    gamma = 1.2 * watched.observer.hinf_norm
    return lambda: rs.HiddenAttackAnalysis(watched).redesign_gain(gamma).ellipsoid.mean_radius


CALLS = {
    "safety, 4 states": lambda: verdict(plants.random_detector(0, 4, 2), horizon=200),
    "safety, a protected sensor": lambda: verdict(detector("power_plant20"), attacked_sensors=[0]),
    "safety, iss": lambda: verdict(detector("iss")),
    "ellipsoid, 20 states": lambda: ellipsoid(detector("power_plant20")),
    "ellipsoid, iss": lambda: ellipsoid(detector("iss")),
    "simulation": lambda: simulation(None),
    "simulation, attacked": lambda: simulation(rs.ZeroAlarmAttack(1)),
    "monitor": monitor,
}
DESIGNS = {
    "for limits, a protected sensor": for_limits,
    "50 states, 30 sensors": lambda: redesign(50, 30),
    "80 states, 50 sensors": lambda: redesign(80, 50),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name = sys.argv[1]
    print(*seconds((CALLS | DESIGNS)[name](), 7 if name in CALLS else 1))

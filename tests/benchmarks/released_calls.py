"""The calls that `regressions` times, which use only the public interface of release 0.3.0.

Each function prepares a call and returns it. The call returns one number, by which the results of
two packages are compared. It builds its own analysis, as an analysis keeps what it has computed.

As a script, this prints where the package is. It then reads the names of calls, one to a line, and
answers each with the seconds that the call took and its number.
"""

import contextlib
import sys
import warnings
from pathlib import Path

import numpy as np

import reachsec as rs
from tests.benchmarks.common import detector, generated, seconds
from tests.reference import generated_logs, plants, real_loops

RISK = 1e-6


def safety(make_analysis, limits):
    """Prepare a verdict, with the replay of each attack that crosses a limit."""

    def call():
        report = make_analysis().safety(limits, risk=RISK)
        for verdict, attack in zip(report.verdicts, report.attacks, strict=True):
            if verdict == "shown unsafe":
                assert not attack.response.alarms.any()
        return report.reaches[0]

    return call


def under_lqr(watching, **options):
    """Return a function that builds a new analysis of a detector's plant under LQR."""
    K = plants.lqr_gain(watching.observer.plant)
    return lambda: rs.HiddenAttackAnalysis(watching, controller=K, **options)


def safety_under_lqr(watching, **options):
    """Prepare a verdict on a limit so tight that it takes an attack."""
    return safety(under_lqr(watching, **options), {"y[0]": (None, 1e-3)})


def safety_with_ranges():
    """Prepare a verdict on the heater board, whose heaters saturate."""
    return safety(real_loops.heater, real_loops.HOT)


def safety_with_an_alarm():
    """Prepare a verdict with an alarm on a reading and an input, at a third of their reaches."""
    watching = detector("power_plant20")
    unalarmed = under_lqr(watching, horizon=200)()
    levels = {}
    for label in "u[0]", "y[0]":
        reach = unalarmed.safety({label: (None, 1e30)}, risk=RISK).reaches[0]
        levels[label] = (-reach / 3, reach / 3)
    return safety_under_lqr(watching, horizon=200, alarms=rs.LimitAlarm(levels))


def ellipsoid(watching):
    """Prepare the ellipsoid on the estimation error."""
    return lambda: rs.HiddenAttackAnalysis(watching).ellipsoid().mean_radius


def redesign_for_volume(watching):
    """Prepare a redesign of the gain for the least ellipsoid."""
    gamma = 1.2 * watching.observer.hinf_norm
    return lambda: rs.HiddenAttackAnalysis(watching).redesign_gain(gamma).ellipsoid.mean_radius


def redesign_for_limits(**options):
    """Prepare a redesign of the gain for two limits, on 6 states and 3 sensors."""
    watching = plants.random_detector(1, 6, 3)
    make_analysis = under_lqr(watching, **options)
    limits = {"y[0]": (-50, 50), "x[2]": (-30, 30)}
    gamma = 1.3 * watching.observer.hinf_norm

    def call():
        design = make_analysis().redesign_gain(gamma, limits=limits, risk=RISK)
        return design.report.ratios.max()

    return call


def identify():
    """Prepare the identification of the board from 5000 rows, with its order left open."""
    log = generated_logs.logged(generated_logs.board(), 5000)

    def call():
        model = rs.Plant.identify(log, ["Q1", "Q2"], ["T1", "T2"])
        return model.sys.dcgain()[0, 0]

    return call


def identify_lag(rows, order=None):
    """Prepare the identification of a single lag, where the fixed costs show most."""
    log = generated_logs.run(generated_logs.lag(), rows)

    def call():
        return rs.Plant.identify(log, "u[0]", "y[0]", order).sys.dcgain()

    return call


def monitor():
    """Prepare a detector's run over a log of 100,000 rows."""
    watching = plants.random_detector(0, 4, 2)
    columns = np.random.default_rng(0).normal(size=(4, 100_000))
    log = dict(zip(["u[0]", "u[1]", "y[0]", "y[1]"], columns, strict=True))
    return lambda: watching.monitor(log).statistic[-1]


def design_alarm():
    """Prepare the design of the alarm that makes the oven safe, whose heater saturates."""

    def call():
        analysis = real_loops.oven_analysis((-40, 2), horizon=100)
        design = analysis.design_alarm({"y[0]": (-3, 3)}, risk=RISK)
        assert design.report.safe
        return design.alarm.limits["y[0]"][1]

    return call


def choose_sensors():
    """Prepare a choice among 6 sensors, for a limit that needs some of them protected."""
    watching = plants.random_detector(2, 6, 6)
    make_analysis = under_lqr(watching, horizon=50)
    unprotected = make_analysis().safety({"y[0]": (None, 1e30)}, risk=RISK)
    limit = 0.75 * unprotected.attack_free[0] + 0.25 * unprotected.reaches[0]

    def call():
        choice = make_analysis().choose_sensors({"y[0]": (None, limit)}, risk=RISK)
        return choice.report.reaches[0]

    return call


def simulation(watching, attack=None, **options):
    """Prepare a seeded simulation."""
    return lambda: rs.simulate(watching, attack, seed=0, **options).rms_errors[0]


def paper_simulation(attack=None, **options):
    """Prepare a simulation of the paper's example."""
    return simulation(rs.ChiSquaredDetector(plants.paper_observer(), 0.01), attack, **options)


def clipped_simulation():
    """Prepare a simulation of the oven, with its sensor and its saturating heater attacked."""
    watching = real_loops.oven_analysis((-3, 2)).detector
    attack = rs.ZeroAlarmAttack(1, attacked_actuators={0: 0.5})
    return simulation(watching, attack, steps=500, trials=5000, controller=real_loops.PI)


CALLS = {
    "safety, 4 states": lambda: safety_under_lqr(plants.random_detector(0, 4, 2), horizon=200),
    "safety, a protected sensor": lambda: safety_under_lqr(
        detector("power_plant20"), attacked_sensors=[0]
    ),
    # This limit is safe, as the replay of an endless attack on iss takes 47,000 samples.
    "safety, iss": lambda: safety(under_lqr(detector("iss")), {"y[0]": (None, 1e30)}),
    "safety, iss, 10,000 samples": lambda: safety_under_lqr(detector("iss"), horizon=10_000),
    "safety, input ranges": safety_with_ranges,
    "safety, a limit alarm": safety_with_an_alarm,
    "safety, an attacked actuator": lambda: safety_under_lqr(
        detector("power_plant20"), attacked_actuators={0: 1.0}
    ),
    "ellipsoid, 20 states": lambda: ellipsoid(detector("power_plant20")),
    "ellipsoid, iss": lambda: ellipsoid(detector("iss")),
    "redesign for volume, 6 states": lambda: redesign_for_volume(plants.random_detector(1, 6, 3)),
    "redesign for volume, 20 states": lambda: redesign_for_volume(detector("power_plant20")),
    "redesign for limits": redesign_for_limits,
    "identify": identify,
    "identify, one lag": lambda: identify_lag(4000),
    "identify, one lag, 500 rows, order given": lambda: identify_lag(500, 1),
    "monitor": monitor,
    "design_alarm": design_alarm,
    "choose_sensors": choose_sensors,
    "simulate, many trials": lambda: paper_simulation(steps=500, trials=10_000),
    "simulate, many trials, attacked": lambda: paper_simulation(
        rs.ZeroAlarmAttack(1), steps=500, trials=10_000
    ),
    "simulate, one long trial": lambda: paper_simulation(steps=20_000),
    "simulate, actuators and ranges": clipped_simulation,
}
DESIGNS = {
    "for limits, a protected sensor": lambda: redesign_for_limits(attacked_sensors=[0, 1]),
    "50 states, 30 sensors": lambda: redesign_for_volume(generated(50, sensors=30)),
    "80 states, 50 sensors": lambda: redesign_for_volume(generated(80, sensors=50)),
}


def main():
    """Time each call that is named on the standard input. Its preparation is not timed."""
    warnings.simplefilter("ignore")
    print(Path(rs.__file__).resolve().parent, flush=True)
    preparations = CALLS | DESIGNS
    prepared = {}
    for line in sys.stdin:
        name = line.strip()
        if name not in prepared:
            prepared[name] = preparations[name]()
        with contextlib.redirect_stderr(None):  # Progress bars would break up the table.
            spent, result = seconds(prepared[name], repeats=1)
        print(spent, float(result), flush=True)


if __name__ == "__main__":
    main()

"""What the releases promised: their signatures, and the results of one program for each release.

Results come in three groups. Those under "same" stay as they are, those under "close" come from a
search and may move within its gap, and those under "at most" are bounds that may shrink.

As a script, this prints the JSON that pins the release on which it runs. Given the version of an
earlier release, it prints only the bounds of that release's program:

    python -m tests.releases 0.3.0 tests.project.released         # release_0.3.0.json
    python -m tests.releases 0.3.0 tests.project.released 0.1.0   # release_0.1.0_on_0.3.0.json
"""

import inspect
import json
import sys

import control as ct
import numpy as np
import scipy.signal

import reachsec as rs
from tests.reference import plants

if rs.__version__ != "0.1.0":  # That release has no `Controller`, which this module needs.
    from tests.reference import real_loops

# Only an analysis or a simulation builds these, so their constructors are not public.
RESULT_CLASSES = {
    "AlarmDesign",
    "AttackStep",
    "EllipsoidalBound",
    "Envelope",
    "GainDesign",
    "ImpactCurve",
    "ReachableSet",
    "ResidualDiagnosis",
    "SafetyReport",
    "SensorChoice",
    "SensorRanking",
    "SimulationResponse",
    "Tradeoff",
    "WorstCase",
}

# The end of the description of a parameter that has no default.
NO_DEFAULT = " -"


def parameters(function):
    """Return a description of each parameter of a function: its name, kind and default."""
    descriptions = []
    for parameter in inspect.signature(function).parameters.values():
        ending = NO_DEFAULT if parameter.default is parameter.empty else f" {parameter.default}"
        descriptions.append(f"{parameter.name} {parameter.kind.name}{ending}")
    return descriptions


def signatures():
    """Return the parameters of every public function and member, and the bases of every error."""
    described = {}
    for name in rs.__all__:
        public = getattr(rs, name)
        if not inspect.isclass(public):
            described[name] = parameters(public)
        elif issubclass(public, Exception):
            described[name] = [base.__name__ for base in public.__bases__]
        else:
            described[name] = [] if name in RESULT_CLASSES else parameters(public)
            for member, value in inspect.getmembers(public):
                if not member.startswith("_"):
                    described[f"{name}.{member}"] = parameters(value) if callable(value) else []
    return described


def first_results():
    """Return the results of release 0.1.0: gains, thresholds, sets and simulations."""
    same = {}
    at_most = {}
    plant = plants.random_plant(7, 3, 2, 0.8)
    K = plants.lqr_gain(plant)
    observer = rs.LuenbergerObserver.place(plant, [-0.3, 0.2, 0.5])
    controller = ct.ss(0.1 * np.eye(2), -0.2 * K, np.eye(2), -0.7 * K, True)
    same["gains"] = [observer.gain, rs.LuenbergerObserver.kalman(plant).gain]
    same["norm"] = observer.hinf_norm
    for kind in plants.DETECTORS:
        detector = plants.make_detector(kind, observer, 0.05)
        same[f"{kind} threshold"] = detector.threshold
        _add_sets(same, at_most, kind, detector, controller)
        _add_simulations(same, kind, detector, controller)

    analysis = rs.HiddenAttackAnalysis(plants.make_detector("chi_squared", observer), controller=K)
    report = analysis.safety({"x[0]": (-5, 500), "y[1]": (None, 3)})
    same["margins"] = report.margins
    attacks = {"worst": analysis.worst_case("x[1]"), "crossing": report.attacks[0]}
    for name, worst in attacks.items():
        same[name] = [worst.steps, worst.reach, *worst.attack[:, -2]]

    unstable = rs.Plant.from_matrices(np.diag([0.5, 1.1]), None, [1, 1], 1, 1, [2, 3])
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(unstable), 0.05)
    same["unstable run"] = rs.simulate(detector, steps=5, seed=2).states
    return {"same": rounded(same), "at most": rounded(at_most)}


def _add_sets(same, at_most, kind, detector, controller):
    """Add the mean radii of the ellipsoids, and the support of the reachable set."""
    directions = np.array([[1, 0, 1.0], [0, 1, -2], [0.5, 0, 1]])
    for sensors in None, [0]:
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=controller, attacked_sensors=sensors
        )
        for of in "error", "state":
            radii = [
                analysis.ellipsoid(p, method=method, of=of).mean_radius
                for method in ("paper", "lmi", "minkowski")
                for p in (None, 0.99)
            ]
            radii.append(analysis.confidence_region(0.9, of=of).mean_radius)
            group = same if sensors is None else at_most
            group[f"{kind} {sensors} {of} radii"] = radii

            is_exact = sensors is None and kind in ("chi_squared", "mewma")
            group = same if is_exact else at_most
            reachable = analysis.reachable_set(of=of)
            group[f"{kind} {sensors} {of} reach"] = reachable.support(directions)


def _add_simulations(same, kind, detector, controller):
    """Add some samples and the summaries of a seeded simulation of each attack."""
    attacks = {
        "quiet": None,
        "zero alarm": rs.ZeroAlarmAttack(start=3, attacked_sensors=[1]),
        "hidden": rs.HiddenAttack(),
        "replay": rs.ReplayAttack(5),
    }
    for name, attack in attacks.items():
        run = rs.simulate(detector, attack, steps=12, trials=2600, seed=1, controller=controller)
        samples = [run.states[:, -1, -1], run.attacks[:, 0, -1], run.process_noise[:, 5, 5]]
        same[f"{kind} {name} run"] = np.concatenate([*samples, run.rms_errors, [run.alarm_rate]])


def second_results():
    """Return the results of release 0.2.0: any controller, horizons, risks and logs."""
    same = {}
    close = {}
    _add_verdicts(same, close)

    detector, pi = plants.lag_under_pi()
    controller = rs.Controller.output_feedback(pi)
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller)
    limits = {"y[0]": (None, 0.4)}
    same["envelope"] = analysis.envelope("y[0]", risk=1e-6, steps=6).reach
    same["times"] = analysis.safety(limits, risk=1e-6).times
    same["impact"] = analysis.impact_curve("y[0]", [0.1, 1e-4], risk=1e-6).reaches
    worst = analysis.worst_case("y[0]", of="state", risk=1e-6, steps=4)
    starts = [worst.initial_state, worst.initial_estimate, worst.initial_controller_state]
    same["worst case"] = np.concatenate([*starts, worst.attack[0], worst.process_noise[0]])

    run = rs.simulate(detector, steps=900, seed=3, controller=controller, from_rest=True)
    log = {"u[0]": run.inputs[0, 0], "y[0]": run.outputs[0, 0] + run.sensor_noise[0, 0]}
    same["log"] = [log["u[0]"][-1], log["y[0]"][-1], detector.monitor(log).statistic[-1]]
    same["calibration"] = detector.calibrate(log, 0.05).threshold

    design = analysis.redesign_gain(1.1 * detector.observer.hinf_norm, limits=limits, risk=1e-6)
    close["design"] = design.report.reaches
    return {"same": rounded(same), "at most": {}, "close": rounded(close)}


def _add_verdicts(same, close):
    """Add the reaches at a risk, for every built-in detector against three attackers."""
    plant = plants.coupled_plant(4, 3, 2)
    observer = rs.LuenbergerObserver.kalman(plant)
    controller = rs.Controller.state_feedback(plants.lqr_gain(plant), filter_gain=0.05 * plant.C.T)
    limits = {"x[0]": (None, 3), "y[1]": (-400, None), "u[0]": (None, 2)}
    attackers = {
        "endless": {},
        "actuator": {"horizon": 15, "attacked_actuators": {1: 0.5}},
        "protected": {"horizon": 15, "attacked_sensors": [1]},
    }
    for kind in plants.BUILT_IN:
        detector = plants.make_detector(kind, observer, 0.05)
        for name, options in attackers.items():
            analysis = rs.HiddenAttackAnalysis(detector, controller=controller, **options)
            report = analysis.safety(limits, risk=1e-4)
            is_exact = kind == "chi_squared" and name != "protected"
            group = same if is_exact else close
            group[f"{kind} {name}"] = np.r_[report.reaches, report.attained, report.attack_free]


def third_results():
    """Return the results of release 0.3.0: ranges, true plants, limit alarms and identification."""
    same = {}
    close = {}
    _add_oven_verdicts(same, close)
    _add_oven_designs(same, close)
    _add_oven_simulation(same)
    _add_identification(same, close)
    return {"same": rounded(same), "at most": {}, "close": rounded(close)}


def _add_oven_verdicts(same, close):
    limits = {"y[0]": (-4, 3), "u[0]": (None, 30)}
    loops = {
        "even range": {"ends": (-2, 2), "horizon": 40},
        "uneven range": {"ends": (-40, 2), "horizon": 40},
        "endless range": {"ends": (-2, 2)},
        "range and actuator": {"ends": (-3, 2), "horizon": 30, "attacked_actuators": {0: 0.5}},
        "alarm on a copy": {"horizon": 40, "alarms": real_loops.on_a_copy(-1, 1.5)},
        "alarm on a reading": {"horizon": 40, "alarms": rs.LimitAlarm({"y[0]": (-1, 1)})},
        "true plants": {"true_plant": [real_loops.oven(G=0.05), real_loops.lagging_oven()]},
    }
    for name, options in loops.items():
        report = real_loops.oven_analysis(**options).safety(limits, risk=real_loops.RISK)
        group = same if name == "true plants" else close
        group[f"{name} reaches"] = report.reaches
        close[f"{name} attained"] = report.attained
        same[f"{name} attack free"] = report.attack_free
        same[f"{name} times"] = report.times


def _add_oven_designs(same, close):
    risk = real_loops.RISK
    analysis = real_loops.oven_analysis((-40, 6), horizon=60)
    limits = {"y[0]": (None, 3)}
    widest = analysis.design_alarm(limits, risk=risk)
    close["widest alarm"] = [widest.alarm.limits["y[0]"][1], *widest.report.reaches]
    narrowest = analysis.design_alarm(limits, risk=risk, false_alarm_rate=1e-4)
    same["narrowest alarm"] = [*narrowest.alarm.limits["y[0]"], narrowest.false_alarm_rate]
    same["response time"] = narrowest.report.response_times
    same["designed ranges"] = analysis.design_ranges({"y[0]": (None, 5)}, risk=risk)["u[0]"]
    close["ranged envelope"] = analysis.envelope("y[0]", risk=risk, steps=8).reach
    close["ranged ellipsoid"] = analysis.ellipsoid(of="state").mean_radius


def _add_oven_simulation(same):
    run = rs.simulate(
        real_loops.oven_analysis((-3, 2)).detector,
        rs.ZeroAlarmAttack(1, start=5, attacked_actuators={0: 0.5}),
        steps=60,
        trials=3,
        seed=4,
        controller=real_loops.PI,
        true_plant=real_loops.lagging_oven(),
        alarms=real_loops.on_a_copy(-1, 1, input_range={"u[0]": (-3, 2)}),
    )
    for signal in "states", "inputs", "outputs", "attacks", "actuator_attacks":
        same[f"real run {signal}"] = getattr(run, signal)[..., ::20]
    same["real run alarms"] = run.limit_alarms.sum(axis=-1)


def _add_identification(same, close):
    log = logged_lag()
    model = rs.Plant.identify(log, "u", "y")
    observer = rs.LuenbergerObserver.kalman(model)
    same["identified order"] = model.nstates
    close["identified gain"] = ct.dcgain(model.sys)
    close["identified innovation"] = observer.residual_covariance
    close["identified threshold"] = rs.ChiSquaredDetector(observer, 0.05).calibrate(log).threshold
    alarm = rs.LimitAlarm({"y": (-1, 1)}).calibrate(log, 0.05)
    same["calibrated alarm"] = alarm.limits["y"]


def logged_lag():
    """Return a log of a first-order lag under random steps, in which some readings were lost."""
    rng = np.random.default_rng(5)
    inputs = np.repeat(rng.choice([-1.0, 1.0], 60), 25)
    pushes = 0.1 * inputs + 0.04 * rng.standard_normal(len(inputs))
    readings = scipy.signal.lfilter([0, 1], [1, -0.95], pushes)
    readings += 0.1 * rng.standard_normal(len(inputs))
    readings[200:210] = np.nan
    return {"u": inputs, "y": readings}


RESULTS_OF = {"0.1.0": first_results, "0.2.0": second_results, "0.3.0": third_results}


def rounded(results):
    """Return each result as a flat list of numbers with nine digits."""
    return {
        name: [float(f"{number:.9g}") for number in np.ravel(result)]
        for name, result in results.items()
    }


def as_json(groups):
    """Return the groups as JSON with one line for each entry, so that a change is easy to read."""
    blocks = []
    for group, entries in groups.items():
        lines = [f' "{name}": {json.dumps(value)}' for name, value in entries.items()]
        blocks.append(f'"{group}": {{\n' + ",\n".join(lines) + "\n}")
    return "{" + ",\n".join(blocks) + "}"


def main(earlier_version=None):
    if earlier_version is None:
        groups = {"signatures": signatures(), **RESULTS_OF[rs.__version__]()}
    else:
        groups = {"at most": RESULTS_OF[earlier_version]()["at most"]}
    print(as_json(groups))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""What the releases promised. Run as a script on a release, it prints that release's JSON."""

import inspect
import json

import control as ct
import numpy as np
import scipy.signal

import reachsec as rs
from tests.reference import plants

# Only an analysis or a simulation builds these, so their constructors are not public.
RESULTS = {
    *("AttackStep", "EllipsoidalBound", "GainDesign", "ReachableSet", "SafetyReport"),
    *("SensorRanking", "SimulationResponse", "Tradeoff", "WorstCase"),
    *("Envelope", "ImpactCurve", "ResidualDiagnosis", "SensorChoice"),
    "AlarmDesign",
}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {'-' if p.default is p.empty else p.default}" for p in found]


def signatures():
    found = {}
    for name in rs.__all__:
        thing = getattr(rs, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = [base.__name__ for base in thing.__bases__]
            continue
        found[name] = [] if name in RESULTS else parameters(thing)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                found[f"{name}.{member}"] = parameters(value) if callable(value) else []
    return found


def first_results():
    """Results that stay as they are, and under "at most", bounds that may only shrink."""
    same, at_most, D = {}, {}, np.array([[1, 0, 1.0], [0, 1, -2], [0.5, 0, 1]])
    plant = plants.random_plant(7, 3, 2, 0.8)
    K, observer = plants.lqr_gain(plant), rs.LuenbergerObserver.place(plant, [-0.3, 0.2, 0.5])
    lag = ct.ss(0.1 * np.eye(2), -0.2 * K, np.eye(2), -0.7 * K, True)
    same["gains"] = [observer.gain, rs.LuenbergerObserver.kalman(plant).gain]
    same["norm"] = observer.hinf_norm
    for kind in plants.DETECTORS:
        detector = plants.make_detector(kind, observer, 0.05)
        same[f"{kind} threshold"] = detector.threshold
        for sensors in None, [0]:
            analysis = rs.HiddenAttackAnalysis(detector, controller=lag, attacked_sensors=sensors)
            for of in "error", "state":
                radii = [
                    analysis.ellipsoid(p, method=method, of=of).mean_radius
                    for method in ("paper", "lmi", "minkowski")
                    for p in (None, 0.99)
                ]
                radii.append(analysis.confidence_region(0.9, of=of).mean_radius)
                (at_most if sensors else same)[f"{kind} {sensors} {of} radii"] = radii
                reachable = analysis.reachable_set(of=of)
                exact = sensors is None and kind in ("chi_squared", "mewma")
                (same if exact else at_most)[f"{kind} {sensors} {of} reach"] = reachable.support(D)
        for name, attack in (
            ("quiet", None),
            ("zero alarm", rs.ZeroAlarmAttack(start=3, attacked_sensors=[1])),
            ("hidden", rs.HiddenAttack()),
            ("replay", rs.ReplayAttack(5)),
        ):
            run = rs.simulate(detector, attack, steps=12, trials=2600, seed=1, controller=lag)
            last = run.states[:, -1, -1], run.attacks[:, 0, -1], run.process_noise[:, 5, 5]
            same[f"{kind} {name} run"] = np.concatenate([*last, run.rms_errors, [run.alarm_rate]])

    analysis = rs.HiddenAttackAnalysis(plants.make_detector("", observer), controller=K)
    report = analysis.safety({"x[0]": (-5, 500), "y[1]": (None, 3)})
    same["margins"] = report.margins
    for name, worst in ("worst", analysis.worst_case("x[1]")), ("crossing", report.attacks[0]):
        same[name] = [worst.steps, worst.reach, *worst.attack[:, -2]]
    unstable = rs.Plant.from_matrices(np.diag([0.5, 1.1]), None, [1, 1], 1, 1, [2, 3])
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(unstable), 0.05)
    same["unstable run"] = rs.simulate(detector, steps=5, seed=2).states
    return rounded(same, at_most)


def second_results():
    """The same for loops, time, risk and logs. Searched results are "close"."""
    same, close, plant = {}, {}, plants.coupled_plant(4, 3, 2)
    observer, K = rs.LuenbergerObserver.kalman(plant), plants.lqr_gain(plant)
    controller = rs.Controller.state_feedback(K, filter_gain=0.05 * plant.C.T)
    limits = {"x[0]": (None, 3), "y[1]": (-400, None), "u[0]": (None, 2)}
    for kind in plants.BUILT_IN:
        detector = plants.make_detector(kind, observer, 0.05)
        for name, options in {
            "endless": {},
            "actuator": {"horizon": 15, "attacked_actuators": {1: 0.5}},
            "protected": {"horizon": 15, "attacked_sensors": [1]},
        }.items():
            analysis = rs.HiddenAttackAnalysis(detector, controller=controller, **options)
            report = analysis.safety(limits, risk=1e-4)
            part = same if kind == "chi_squared" and name != "protected" else close
            part[f"{kind} {name}"] = np.r_[report.reaches, report.attained, report.attack_free]
    detector, pi = plants.lag_under_pi()
    pi = rs.Controller.output_feedback(pi)
    analysis = rs.HiddenAttackAnalysis(detector, controller=pi)
    same["envelope"] = analysis.envelope("y[0]", risk=1e-6, steps=6).reach
    same["times"] = analysis.safety({"y[0]": (None, 0.4)}, risk=1e-6).times
    same["impact"] = analysis.impact_curve("y[0]", [0.1, 1e-4], risk=1e-6).reaches
    worst = analysis.worst_case("y[0]", of="state", risk=1e-6, steps=4)
    starts = worst.initial_state, worst.initial_estimate, worst.initial_controller_state
    same["worst case"] = np.concatenate([*starts, worst.attack[0], worst.process_noise[0]])
    run = rs.simulate(detector, steps=900, seed=3, controller=pi, from_rest=True)
    log = {"u[0]": run.inputs[0, 0], "y[0]": run.outputs[0, 0] + run.sensor_noise[0, 0]}
    same["log"] = [x[-1] for x in (*log.values(), detector.monitor(log).statistic)]
    same["calibration"] = detector.calibrate(log, 0.05).threshold
    close["design"] = analysis.redesign_gain(
        1.1 * detector.observer.hinf_norm, limits={"y[0]": (None, 0.4)}, risk=1e-6
    ).report.reaches
    return rounded(same, {}, close)


def third_results():
    """The same for ranges, true plants, limit alarms, their designs, and identified models."""
    from tests.reference import real_loops  # Release 0.1.0 cannot import it.

    same = {}
    close = {}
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

    ranged = real_loops.oven_analysis((-40, 6), horizon=60)
    hot = {"y[0]": (None, 3)}
    widest = ranged.design_alarm(hot, risk=real_loops.RISK)
    close["widest alarm"] = [widest.alarm.limits["y[0]"][1], *widest.report.reaches]
    narrowest = ranged.design_alarm(hot, risk=real_loops.RISK, false_alarm_rate=1e-4)
    same["narrowest alarm"] = [*narrowest.alarm.limits["y[0]"], narrowest.false_alarm_rate]
    same["response time"] = narrowest.report.response_times
    same["designed ranges"] = ranged.design_ranges({"y[0]": (None, 5)}, risk=real_loops.RISK)[
        "u[0]"
    ]
    close["ranged envelope"] = ranged.envelope("y[0]", risk=real_loops.RISK, steps=8).reach
    close["ranged ellipsoid"] = ranged.ellipsoid(of="state").mean_radius

    detector = real_loops.oven_analysis((-3, 2)).detector
    run = rs.simulate(
        detector,
        rs.ZeroAlarmAttack(1, start=5, attacked_actuators={0: 0.5}),
        steps=60,
        trials=3,
        seed=4,
        controller=real_loops.PI,
        true_plant=real_loops.lagging_oven(),
        alarms=real_loops.on_a_copy(-1, 1),
    )
    for signal in "states", "inputs", "outputs", "attacks", "actuator_attacks":
        same[f"real run {signal}"] = getattr(run, signal)[..., ::20]
    same["real run alarms"] = run.limit_alarms.sum(axis=-1)

    log = logged_lag()
    model = rs.Plant.identify(log, "u", "y")
    observer = rs.LuenbergerObserver.kalman(model)
    same["identified order"] = model.nstates
    close["identified gain"] = ct.dcgain(model.sys)
    close["identified innovation"] = observer.residual_covariance
    close["identified threshold"] = rs.ChiSquaredDetector(observer, 0.05).calibrate(log).threshold
    alarm = rs.LimitAlarm({"y": (-1, 1)}).calibrate(log, 0.05)
    same["calibrated alarm"] = alarm.limits["y"]
    return rounded(same, {}, close)


def logged_lag():
    """A log of a first-order lag under random steps, in which some readings were lost."""
    rng = np.random.default_rng(5)
    inputs = np.repeat(rng.choice([-1.0, 1.0], 60), 25)
    pushes = 0.1 * inputs + 0.04 * rng.standard_normal(len(inputs))
    readings = scipy.signal.lfilter([0, 1], [1, -0.95], pushes)
    readings += 0.1 * rng.standard_normal(len(inputs))
    readings[200:210] = np.nan
    return {"u": inputs, "y": readings}


RESULTS_OF = {"0.1.0": first_results, "0.2.0": second_results, "0.3.0": third_results}


def rounded(*parts):
    return {
        group: {name: [float(f"{x:.9g}") for x in np.ravel(found)] for name, found in part.items()}
        for group, part in zip(("same", "at most", "close"), parts, strict=False)
    }


if __name__ == "__main__":
    groups = {"signatures": signatures(), **RESULTS_OF[rs.__version__]()}
    blocks = (
        f'"{group}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for group, part in groups.items()
    )
    print("{" + ",\n".join(blocks) + "}")

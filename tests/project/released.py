"""What release 0.1.0 promised. Run as a script on that release, it prints `released.json`."""

import inspect
import json

import control as ct
import numpy as np

import reachsec as rs
from tests import plants

# Only an analysis or a simulation builds these, so their constructors are not public.
RESULTS = {
    *("AttackStep", "EllipsoidalBound", "GainDesign", "ReachableSet", "SafetyReport"),
    *("SensorRanking", "SimulationResponse", "Tradeoff", "WorstCase"),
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


def results():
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
    return {
        group: {name: [float(f"{x:.9g}") for x in np.ravel(found)] for name, found in part.items()}
        for group, part in (("same", same), ("at most", at_most))
    }


if __name__ == "__main__":
    groups = {"signatures": signatures(), **results()}
    blocks = (
        f'"{group}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for group, part in groups.items()
    )
    print("{" + ",\n".join(blocks) + "}")

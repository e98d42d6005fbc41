"""From a solution to the script of an attack, and its replay through the whole loop."""

import itertools
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.detectors import alarm_free
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import unstacked
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.sets.inputs import Input
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.reweighting import Solution
from reachsec.sets.system import GAUSSIAN, DrivenSystem, trajectory
from reachsec.simulation import start
from reachsec.simulation.attack import Script, Setting
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.attacked_loop import ATTACK
from reachsec.threats.study import Study

# Inputs stay this far inside their sets, so that no replay alarms through rounding.
INSIDE = 1 - 1e-6
REPLAY_ROUNDING = 1000 * EPS
# An attack is refused if rounding in its replay could take up this share of the threshold.
LARGEST_BLUR = 0.5
MOST_REPLAYS = 20


class Replay(NamedTuple):
    """A script as it ran: the signal at its end, the factor that silences it, and its commands."""

    script: Script
    reach: float
    scale: float
    commands: Array


def scripted(study: Study, system: DrivenSystem, solution: Solution, sign: float) -> Script:
    """The records and the start that give a system's solution, times `sign`."""
    threat, dynamics, count = study.threat, study.error_dynamics, len(solution.inputs)
    quiet_set, loop = study.sets.attack, threat.loop
    assert quiet_set is not None
    inputs = {name: sign * solution.inputs[::-1, span] for name, span in system.columns.items()}
    starts = [sign * start for start in solution.starts]
    remembered = slice(len(system.memory))
    if system.constraint is None and study.case == 1:
        gains = sign * solution.gains[::-1, system.columns[ATTACK]]
        inputs[ATTACK], starts[remembered] = _quiet_attack(
            study, system.inputs[ATTACK], inputs[ATTACK], gains, starts[remembered]
        )
    own = stabilised(dynamics.system)
    if own.gaussian and system.gaussian:  # a bound may keep some of the risk back
        inputs[GAUSSIAN] *= own.gaussian.radius / system.gaussian.radius
    values = dynamics.named(trajectory(own, np.hstack([inputs[x] for x in own.columns]), starts))
    zeta = quiet_set.zeta(values[ATTACK], starts[remembered])
    ports = {name: port(values, count) for name, port in dynamics.ports.items()}
    injection = ports["residual"] - dynamics.loop.signals["honest"](values | ports, count)
    first = np.zeros((loop.size, 1))
    if own.gaussian:
        first = own.gaussian.radius * loop.running_start @ starts[-1][:, None]
    begun = {
        name: signal(unstacked(first, loop.layout), 1) for name, signal in loop.signals.items()
    }
    out = loop.model.coordinates.out
    script = Script(
        injection * threat.attacked[:, None],
        ports["push"],
        dynamics.given_noise(values, count),
        ports["sensor_noise"],
        loop.plant.coordinates.out(begun["state"][:, 0]),
        out(begun["estimate"][:, 0]),
        threat.law.states.right @ begun["controller"][:, 0],
        quiet_set.prelude(starts[remembered]).T,
        zeta,
        np.array([out(begun[f"estimate {i}"][:, 0]) for i in range(len(loop.copies))]),
    )
    if not all(np.isfinite(part).all() for part in script):
        raise np.linalg.LinAlgError("the attack overflows")
    return script.times(
        INSIDE - (_blur(study, values, begun["estimate"]) if study.case == 1 else 0.0)
    )


def _quiet_attack(
    study: Study, attack: Input, inputs: Array, gains: Array, units: list[Array]
) -> tuple[Array, list[Array]]:
    """The attack's inputs and memory, scaled by themselves until the detector misses them."""
    quiet_set, candidates = study.sets.attack, [inputs]
    assert quiet_set is not None
    if attack.oracle is None and not attack.is_memoryless:  # the budgets may allow too much
        candidates.append(attack.steady(gains))
    zeta = [np.c_[quiet_set.prelude(units).T, quiet_set.zeta(one.T, units)] for one in candidates]
    scales = alarm_free.largest_quiet_scale(study.threat.detector, np.stack(zeta, axis=1) * INSIDE)
    best = int(np.argmax(scales * [np.vdot(one, gains) for one in candidates]))
    return scales[best] * INSIDE * candidates[best], [scales[best] * INSIDE * x for x in units]


def _blur(study: Study, values: dict[str, Array], estimate: Array) -> float:
    """The share of the threshold that rounding can take when the attack is replayed.

    A replay gets ζ as a difference of readings, which may be far larger than it. In awkward
    coordinates, the rounding of the states themselves also shows in the residual.
    """
    loop, whitener = study.threat.error_loop, study.threat.detector.whitening.inverse
    model = loop.model
    sizes = abs(values["estimate" if loop.apart else "error"]).max(1) + abs(estimate[:, 0])
    readings = abs(model.C) @ sizes
    if loop.apart:
        readings += abs(loop.plant.C) @ abs(values["state"]).max(1)
    blur = REPLAY_ROUNDING * np.linalg.norm(abs(whitener) @ readings)
    if not model.coordinates.are_given:
        seen, inverse = whitener @ model.C, model.coordinates.inverse
        gramian = solve_lyapunov((model.F - loop.L @ model.C).T, seen.T @ seen)
        spreads = np.sqrt(abs((inverse * (gramian @ inverse)).sum(0)))
        blur += REPLAY_ROUNDING / 30 * spreads @ abs(model.coordinates.T) @ sizes
    blur /= np.sqrt(study.attack_level)
    if not blur < LARGEST_BLUR:
        raise SolverError(
            "the attack cannot be replayed without alarms in double precision, as the readings "
            "grow too far beyond the residual; pass fewer steps"
        )
    return float(blur)


def silent_replay(study: Study, aim: Row, script: Script) -> Replay:
    """The script, scaled back until its replay raises no alarm of any kind."""
    for attempt in range(MOST_REPLAYS):
        found = _replayed(study, aim, script)
        if found.scale == 1:
            return found
        script = script.times(found.scale * max(0.5, 1 - (1 - INSIDE) * 3**attempt))
    raise SolverError("no attack was found that raises no alarm when it is replayed")


def _replayed(study: Study, aim: Row, script: Script) -> Replay:
    threat, count = study.threat, script.attack.shape[1]
    loop, detector = threat.loop if study.is_whole else threat.error_loop, threat.detector
    first = loop.states_in(threat.loop) @ start.scripted(detector, threat.loop, script).mean
    ranges = threat.ranges if study.is_whole and np.isfinite(threat.ranges).any() else None
    ports = {
        "injection": script.attack,
        "push": script.actuator_attack,
        "process_noise": loop.plant.coordinates.into(script.process_noise),
        "sensor_noise": script.sensor_noise,
    }
    if ranges is not None:  # clipping may change what the attacker must inject
        wanted = {"wanted": detector.whitening.root @ script.zeta}
        forged = loop.run(first, ports | wanted, ranges, threat.attacked)
        ports |= {name: forged[name] for name in ("injection", "push")}
        script = script._replace(attack=ports["injection"], actuator_attack=ports["push"])
    values = loop.run(first, ports) if ranges is None else forged
    zeta = detector.whitening.inverse @ values["residual"]
    last = {name: record[:, -1:] for name, record in values.items()}
    reach = loop.of_row(aim.state[None], aim.input[None], study.question.of)(last, 1).item()
    if not (np.isfinite(zeta).all() and np.isfinite(reach)):
        raise np.linalg.LinAlgError("the attack overflows")
    if study.case == 1:
        scale = alarm_free.largest_quiet_scale(detector, np.c_[script.prelude, zeta][:, None])[0]
    else:
        scale = min(1.0, np.sqrt(study.attack_level / np.square(zeta).sum(0).max()))
    for band in itertools.chain(*threat.watch.bands):
        signal = band.signal.substituted(loop.signals)(values, count)
        scale = min(scale, 1 / max(1.0, signal.max() / band.high, signal.min() / band.low))
    commands = loop.signals["command"](values, count)
    return Replay(script._replace(zeta=zeta), reach, float(scale), commands)


def as_worst_case(study: Study, aim: Row, found: Replay, at_rest: Script) -> WorstCase:
    """The public form of a replay. `at_rest` is the attack for a detector without a prelude."""
    threat = study.threat
    setting = Setting(threat.law, threat.plant if threat.true_plants else None, threat.alarms)
    holds, forged = (threat.attacked, threat.actuators), (at_rest.zeta, at_rest.actuator_attack)
    return WorstCase(
        threat.detector, setting, *holds, aim, study.question.of, found.reach, found.script, forged
    )

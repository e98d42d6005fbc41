"""From the solution of a search to an attack that really raises no alarm.

A solution holds inputs of a linear system that encloses the loop. Two steps make it real.

1. It is written as a `Script`: what is added to the readings, the bounded inputs, the noise and
   the start, all in the user's terms.
2. The script is played through the loop itself, with its clips, and through the real detector and
   the limit alarms. If any of them alarms, the script is scaled back and played again.

The reach of a worst case is what that last replay gave, so it is attained and not just bounded.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.detectors import alarm_free
from reachsec.errors import SolverError
from reachsec.models.bounded_inputs import FREE_COMMANDS
from reachsec.models.loop import Loop, alarm_estimate
from reachsec.models.signals import Row
from reachsec.models.stepping import run_record
from reachsec.numerics.linear_map import unstacked
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.sets.inputs import Input
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.reweighting import Solution
from reachsec.sets.system import GAUSSIAN, DrivenSystem, trajectory
from reachsec.simulation import start
from reachsec.simulation.script import Script
from reachsec.threats.attacked_loop import ATTACK
from reachsec.threats.start import records_of, state_after
from reachsec.threats.study import Study

# Inputs stay this far inside their sets, so that no replay alarms through rounding.
INSIDE = 1 - 1e-6


class Replay(NamedTuple):
    """A script as it ran.

    Attributes
    ----------
    script : Script
        The script, with the injection and the bounded inputs that the clips left.
    reach : float
        The signal at its last sample.
    silent_scale : float
        The factor on the script that would keep every alarm silent. It is 1 if none was raised.
    commands : ndarray
        The commands before clipping, as (inputs, time).
    """

    script: Script
    reach: float
    silent_scale: float
    commands: Array


MOST_REPLAYS = 20


def silent_replay(
    study: Study, aim: Row, system: DrivenSystem, solution: Solution, sign: float
) -> Replay:
    """Return the replay of `sign` times a system's solution, scaled back until nothing alarms.

    Its reach is that of the signal `aim`. It raises `numpy.linalg.LinAlgError` if the attack
    overflows, and `SolverError` if no scale is silent.
    """
    script = _as_script(study, system, solution, sign)
    for attempt in range(MOST_REPLAYS):
        replay = _play(study, aim, script)
        if replay.silent_scale == 1:
            return replay
        # With clipping the loop does not scale with the script, so each try leaves more margin.
        margin = (1 - INSIDE) * 3**attempt
        script = script.times(replay.silent_scale * max(0.5, 1 - margin))
    raise SolverError("no attack was found that raises no alarm when it is replayed")


def _as_script(study: Study, system: DrivenSystem, solution: Solution, sign: float) -> Script:
    """Return the records and the start that give `sign` times a system's solution."""
    threat = study.threat
    quiet_set = study.sets.attack
    assert quiet_set is not None
    inputs, starts = _planned_inputs(study, system, solution, sign)
    memory_starts = starts[: len(system.memory)]

    # The injection depends on the error alone, which stays small even if the state does not.
    dynamics = study.error_dynamics
    error_system = stabilised(dynamics.system)
    first_states = np.zeros((threat.loop.size, 1))
    if error_system.gaussian is not None:
        radius = error_system.gaussian.radius
        first_states = radius * threat.loop.running_start @ starts[-1][:, None]
        if system.gaussian is not None:
            # A bound may keep some of the risk back, and so have a larger radius than the question.
            inputs[GAUSSIAN] *= radius / system.gaussian.radius
    history = sign * solution.history
    past = {}
    if history.size:
        past = records_of(threat, history)
        first_states = first_states + state_after(threat, history)[:, None]
    # A search leaves out an unknown controller's open command if that cannot move the signal.
    for name in error_system.inputs.keys() - inputs.keys():
        if name.startswith(FREE_COMMANDS):
            inputs[name] = np.zeros((len(solution.inputs), 1))
    stacked_inputs = np.hstack([inputs[name] for name in error_system.columns])
    values = dynamics.named(trajectory(error_system, stacked_inputs, starts, history))

    count = len(stacked_inputs)
    ports = {name: port(values, count) for name, port in dynamics.ports.items()}
    injection = ports["residual"] - dynamics.loop.signals["honest"](values | ports, count)

    loop = threat.loop
    first_values = unstacked(first_states, loop.layout)

    def at_start(name: str) -> Array:
        return loop.signals[name](first_values, 1)[:, 0]

    to_user = loop.model.coordinates.out
    alarm_estimates = [alarm_estimate(index) for index in range(len(loop.alarm_observers))]
    script = Script(
        injection=injection * threat.attacked[:, None],
        bounded_inputs={name: ports[name] for name in loop.bounded_ports},
        process_noise=dynamics.given_noise(values, count),
        sensor_noise=ports["sensor_noise"],
        output_noise=ports["output_noise"],
        zeta=quiet_set.zeta(values[ATTACK], memory_starts),
        state=loop.plant.coordinates.out(at_start("state")),
        estimate=to_user(at_start("estimate")),
        controller_state=threat.law.states.right @ at_start("controller"),
        alarm_estimates=np.array([to_user(at_start(name)) for name in alarm_estimates]),
        prelude=quiet_set.prelude(memory_starts).T,
        past=past,
    )
    if not script.is_finite:
        raise np.linalg.LinAlgError("the attack overflows")
    if study.case == 2:
        return script.times(INSIDE)
    return script.times(INSIDE - _rounding_share(study, values, at_start("estimate")))


def _planned_inputs(
    study: Study, system: DrivenSystem, solution: Solution, sign: float
) -> tuple[dict[str, Array], list[Array]]:
    """Return each input of a solution by name, as (time, entry), and the unit vector of each start.

    The starts are those of the detector's memory, and then the Gaussian one if there is one.
    """
    # A solution's rows go back in time.
    inputs = {name: sign * solution.inputs[::-1, span] for name, span in system.columns.items()}
    starts = [sign * unit_vector for unit_vector in solution.starts]
    # If no constraint ties the attack to the other inputs, it can be scaled back by itself.
    if system.constraint is None and study.case == 1:
        gains = sign * solution.gains[::-1, system.columns[ATTACK]]
        memory = slice(len(system.memory))
        inputs[ATTACK], starts[memory] = _alarm_free_attack(
            study, system.inputs[ATTACK], inputs[ATTACK], gains, starts[memory]
        )
    return inputs, starts


def _alarm_free_attack(
    study: Study, attack: Input, planned: Array, gains: Array, memory_starts: list[Array]
) -> tuple[Array, list[Array]]:
    """Return the attack's inputs and its memory's starts, scaled until the detector misses them.

    `planned` holds the inputs, and `gains` what a unit of each adds. Both are (time, entry).
    """
    quiet_set = study.sets.attack
    assert quiet_set is not None
    candidates = [planned]
    # Budgets on energy may allow more than the detector does, and a steady attack then loses less.
    if attack.oracle is None and not attack.is_memoryless:
        candidates.append(attack.steady(gains))

    prelude = quiet_set.prelude(memory_starts).T
    runs = []
    for candidate in candidates:
        runs.append(np.hstack([prelude, quiet_set.zeta(candidate.T, memory_starts)]))
    scales = alarm_free.largest_quiet_scale(study.threat.detector, np.stack(runs, axis=1) * INSIDE)

    unscaled_reaches = [np.vdot(candidate, gains) for candidate in candidates]
    best = int(np.argmax(scales * unscaled_reaches))
    scale = scales[best] * INSIDE
    return scale * candidates[best], [scale * unit_vector for unit_vector in memory_starts]


# The relative error that a replay is taken to make in a reading.
REPLAY_ROUNDING = 1000 * EPS
# An attack is refused if rounding in its replay could take up this share of the threshold.
LARGEST_ROUNDING_SHARE = 0.5


def _rounding_share(study: Study, values: dict[str, Array], first_estimate: Array) -> float:
    """Return the share of the largest alarm-free |ζ| that rounding can take up in a replay.

    A replay gets ζ as a difference of readings, which may be far larger than it. `values` holds the
    states of the error's loop over the attack, each as (signal, time).
    """
    loop = study.threat.error_loop
    model = loop.model
    whitener = study.threat.detector.whitening.inverse

    moving_state = "estimate" if loop.holds_plant_state else "error"
    state_sizes = abs(values[moving_state]).max(axis=1) + abs(first_estimate)
    reading_sizes = abs(model.C) @ state_sizes
    if loop.holds_plant_state:
        reading_sizes += abs(loop.plant.C) @ abs(values["state"]).max(axis=1)
    zeta_error = REPLAY_ROUNDING * np.linalg.norm(abs(whitener) @ reading_sizes)

    # In awkward coordinates, the rounding of the user's own states shows in the residual too.
    if not model.coordinates.are_given:
        zeta_rows = whitener @ model.C
        gramian = solve_lyapunov((model.F - loop.L @ model.C).T, zeta_rows.T @ zeta_rows)
        from_user = model.coordinates.inverse
        energy_per_state = (from_user * (gramian @ from_user)).sum(axis=0)
        sensitivities = np.sqrt(abs(energy_per_state))
        zeta_error += REPLAY_ROUNDING / 30 * sensitivities @ abs(model.coordinates.T) @ state_sizes

    share = zeta_error / np.sqrt(study.attack_level)
    if not share < LARGEST_ROUNDING_SHARE:
        raise SolverError(
            "the attack cannot be replayed without alarms in double precision, as the readings "
            "grow too far beyond the residual; pass fewer steps"
        )
    return float(share)


def _play(study: Study, aim: Row, script: Script) -> Replay:
    """Play a script through as much of the real loop as the question needs."""
    threat = study.threat
    count = script.sample_count
    loop = threat.loop if study.needs_whole_loop else threat.error_loop
    history = _history(study, loop, script)

    zeta = threat.detector.whitening.inverse @ history["residual"]
    last_sample = {name: record[:, -1:] for name, record in history.items()}
    signal = loop.plant_signal([aim], study.question.of)
    reach = signal(last_sample, 1).item()
    if not (np.isfinite(zeta).all() and np.isfinite(reach)):
        raise np.linalg.LinAlgError("the attack overflows")

    scale = _scale_for_detector(study, script.prelude, zeta)
    for band in threat.alarm_bands:
        watched = band.signal.substituted(loop.signals)(history, count)
        overshoot = max(1.0, watched.max() / band.high, watched.min() / band.low)
        scale = min(scale, 1 / overshoot)

    as_played = script._replace(
        injection=history["injection"],
        bounded_inputs={name: history[name] for name in script.bounded_inputs},
        zeta=zeta,
    )
    return Replay(as_played, reach, float(scale), loop.signals["command"](history, count))


def _history(study: Study, loop: Loop, script: Script) -> dict[str, Array]:
    """Return the loop's states, its ports and the ``injection`` over a script, by name."""
    threat = study.threat
    whole_start = start.scripted(threat.detector, threat.loop, script).mean
    first = loop.states_from(threat.loop) @ whole_start
    records = {
        "process_noise": loop.plant.coordinates.into(script.process_noise),
        "sensor_noise": script.sensor_noise,
        "output_noise": script.output_noise,
        **script.bounded_inputs,
    }
    if not (study.needs_whole_loop and threat.ranged.any()):
        records["injection"] = script.injection
        return run_record(loop, first, records, loop.residual)

    # Clipping may change what the attacker must inject, so it shows the planned residual instead.
    records["wanted"] = threat.detector.whitening.root @ script.zeta
    history = run_record(loop, first, records, loop.forged_residual(threat.attacked), threat.ranges)
    injection = history["residual"] - loop.signals["honest"](history, script.sample_count)
    history["injection"] = injection * threat.attacked[:, None]
    return history


def _scale_for_detector(study: Study, prelude: Array, zeta: Array) -> float:
    """Return the factor, at most 1, that puts ζ in its set. Both arrays are (sensors, time)."""
    if study.case == 2:
        largest_energy = np.square(zeta).sum(axis=0).max()
        return min(1.0, np.sqrt(study.attack_level / largest_energy))
    one_trial = np.hstack([prelude, zeta])[:, None]
    return alarm_free.largest_quiet_scale(study.threat.detector, one_trial)[0]

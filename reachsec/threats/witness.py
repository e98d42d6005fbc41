"""A real attack that reaches far: the lower bound that goes with each upper one."""

from typing import NamedTuple

import numpy as np

from reachsec.base import limits
from reachsec.base.types import EPS, Array
from reachsec.detectors.quiet import largest_quiet_scale, useful_budgets
from reachsec.errors import ModelError, SolverError
from reachsec.sets import planning
from reachsec.sets.support import horizon
from reachsec.sets.system import DrivenSystem, Input, verified
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.dynamics import AttackedLoop, InputSets
from reachsec.threats.study import Study

# By default the attack is long enough to come this close to the support.
SHORTFALL = 2e-4
# Inputs stay this far inside their sets, so that no replay alarms through rounding.
INSIDE = 1 - 1e-6
REPLAY_ROUNDING = 1000 * EPS
# An attack up to this long is planned against the budget of every window, with none skipped.
DENSE_STEPS = 300


class _Motion(NamedTuple):
    """What some inputs do on their own, each as (signal, sample). Motions add and scale."""

    residuals: Array
    errors: Array
    process_noise: Array
    sensor_noise: Array
    reach: Array


def longest_attack(study: Study) -> int:
    """The most steps whose working arrays stay within the limit on recorded values."""
    n, m = study.plant.nstates, study.plant.noutputs
    per_step = 8 * (n + m) + 100 + 4 * n * int(np.sum(~study.threat.attacked))
    return limits.RECORDED_VALUES // per_step


def default_steps(study: Study, direction: Array, shortfall: float) -> int:
    """Steps enough to come within `shortfall` of the support, or one more than is allowed."""
    systems, most = study.support_systems, longest_attack(study)
    return min(verified(lambda s: horizon(s.frame, direction, shortfall, most), systems))


def worst_case(study: Study, direction: Array, steps: int | None) -> WorstCase:
    """The best of some candidate attacks, each scaled until the real detector misses it."""
    if not direction.any():
        raise ModelError("direction must not be zero")
    if steps is None:
        steps = default_steps(study, direction, SHORTFALL)
    limits.within(steps, longest_attack(study), "steps of a worst case", "pass fewer steps")
    sets = study.sets
    if len(sets.attack.budgets) > 1 and steps < DENSE_STEPS:
        budgets = useful_budgets(study.threat.detector, steps + 1)
        sets = sets._replace(attack=sets.attack._replace(budgets=budgets))
    loop = study.attacked_loop(sets, np.ones_like(study.threat.attacked))
    plan = _with_every_sensor if study.threat.attacked.all() else _with_protected_sensors
    try:
        with np.errstate(all="ignore"):
            hidden_noise, *candidates = motions = plan(study, sets, loop, direction, steps)
        if not all(np.isfinite(part).all() for motion in motions for part in motion):
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise SolverError(f"the attack overflows within steps={steps}; pass fewer steps") from None

    C, whitener = study.plant.C, study.threat.detector.whitening.inverse
    scales = np.full(len(candidates), INSIDE)
    if study.case == 1:
        zeta = np.stack([whitener @ one.residuals for one in candidates], axis=1) * INSIDE
        # A replay gets ζ as a difference of readings, which may be far larger than it.
        readings = abs(whitener) @ abs(C) @ sum(abs(one.errors).max(1) for one in motions)
        blur = REPLAY_ROUNDING * np.linalg.norm(readings) / np.sqrt(study.attack_level)
        scales *= largest_quiet_scale(study.threat.detector, zeta) * max(0.0, INSIDE - blur)
    best = np.argmax(scales * [one.reach for one in candidates])
    residuals, errors, v, eta, reach = (
        INSIDE * quiet + scales[best] * attack
        for quiet, attack in zip(hidden_noise, candidates[best], strict=True)
    )
    injection = (residuals - C @ errors - eta) * study.threat.attacked[:, None]
    records = whitener @ residuals, injection, v, eta
    return WorstCase(
        study.threat.detector,
        study.threat.law,
        study.threat.attacked,
        direction,
        study.question.of,
        float(reach),
        records,
    )


def _with_every_sensor(
    study: Study, sets: InputSets, loop: AttackedLoop, direction: Array, steps: int
) -> list[_Motion]:
    """The best noise, which the attacker hides from the detector, and candidate attacks."""
    system = loop.system
    gains = planning.gains(system, direction, steps)
    parts = [(i, u) for i in (1, 0) for u in planning.along(gains[i], system.inputs[i].budgets)]
    pushes = np.stack([u.T @ system.inputs[i].factor.T for i, u in parts], axis=1)
    motions = []
    for (i, u), z in zip(
        parts, planning.free_states(system, pushes).transpose(1, 2, 0), strict=True
    ):
        residuals = loop.residual_of_state @ z + loop.residual_of_inputs[i] @ u
        errors = loop.error @ z
        v = sets.process.factor @ u if i else np.zeros_like(errors)
        motions.append(_Motion(residuals, errors, v, 0 * residuals, np.sum(gains[i] * u)))
    return motions


def _with_protected_sensors(
    study: Study, sets: InputSets, loop: AttackedLoop, direction: Array, steps: int
) -> list[_Motion]:
    """No free noise, and one motion in which each protected residual is truly C e + η."""
    honest = np.eye(len(study.threat.attacked))[~study.threat.attacked]
    sensor = Input(np.zeros((len(loop.system.A), sets.sensor.factor.shape[1])), sets.sensor.budgets)
    system = DrivenSystem(loop.system.A, [*loop.system.inputs, sensor], loop.system.output)
    coupling = planning.Coupling(
        honest @ (loop.residual_of_state - study.plant.C @ loop.error),
        [honest @ part for part in (*loop.residual_of_inputs, -sets.sensor.factor)],
    )
    (u, v, eta), z = planning.coupled(system, coupling, direction, steps)
    last = z[:, -1] if system.output is None else system.output @ z[:, -1]
    motion = _Motion(
        loop.residual_of_state @ z + loop.residual_of_inputs[0] @ u,
        loop.error @ z,
        sets.process.factor @ v,
        sets.sensor.factor @ eta,
        direction @ last,
    )
    return [_Motion(*map(np.zeros_like, motion)), motion]

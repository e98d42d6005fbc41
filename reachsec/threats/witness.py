"""A real attack that reaches far: the lower bound that goes with each upper one."""

from typing import NamedTuple

import numpy as np

from reachsec.base import limits
from reachsec.base.types import EPS, Array
from reachsec.detectors import quiet
from reachsec.errors import SolverError, UnboundedSetError
from reachsec.models.signals import Row
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.recursion import Recursion
from reachsec.sets.planning import Plan, plan
from reachsec.sets.reach import GAP, SHORTFALL, Reach
from reachsec.sets.riccati import stabilised
from reachsec.simulation.attack import Script
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.study import Study

# Inputs stay this far inside their sets, so that no replay alarms through rounding.
INSIDE = 1 - 1e-6
REPLAY_ROUNDING = 1000 * EPS
# An attack is refused if rounding in its replay could take up this share of the threshold.
LARGEST_BLUR = 0.5
# An attack up to this long is planned against the budget of every window, with none skipped.
DENSE_STEPS = 300


class _Motion(NamedTuple):
    """What some inputs do on their own, with a row for each sample. Motions add and scale.

    `start` is the first (w, e), and `prelude` the ζ that the detector saw before it.
    """

    zeta: Array
    errors: Array
    process_noise: Array
    sensor_noise: Array
    actuator_attack: Array
    start: Array
    prelude: Array
    reach: Array

    def times(self, factor: float) -> "_Motion":
        return _Motion(*(factor * part for part in self))

    def plus(self, other: "_Motion") -> "_Motion":
        return _Motion(*map(np.add, self, other))


def longest_attack(study: Study) -> int:
    """The most steps whose working arrays stay within the limit on recorded values."""
    n, m = study.plant.nstates, study.plant.noutputs
    per_step = 8 * (n + m) + 100 + 4 * n * int(np.sum(~study.threat.attacked))
    return limits.RECORDED_VALUES // per_step


def default_steps(study: Study, reach: Reach, shortfall: float = SHORTFALL) -> int:
    """Steps enough to come within `shortfall` of a bounded reach, or one more than is allowed."""
    is_series = reach.settles and reach.is_sum and not reach.system.starts
    if is_series or reach.peak.sample is None:
        return reach.length(shortfall, longest_attack(study))
    return reach.peak.sample


def furthest(study: Study, row: Row, steps: int | None) -> WorstCase:
    """The worst case of a given length, or of the best."""
    limits.within(steps or 0, longest_attack(study), "steps of a worst case", "pass fewer steps")
    if steps is None and not study.question.is_risk and row.state.any():
        study.require_bounded()
    (reach,) = study.reaches([row], steps)
    if reach.horizon is None and not reach.settles:
        raise UnboundedSetError(
            "a longer attack always reaches further, as the signal sees "
            f"{reach.system.instability}; pass steps=, or give the analysis a horizon="
        )
    return worst_case(study, row, reach, default_steps(study, reach) if steps is None else steps)


def worst_case(study: Study, row: Row, reach: Reach, steps: int, sign: float = 1.0) -> WorstCase:
    """The attack that takes `sign` times a signal furthest, as the real detector allows it."""
    limits.within(steps, longest_attack(study), "steps of a worst case", "pass fewer steps")
    with np.errstate(all="ignore"):
        try:
            at_rest = best = _quiet_motion(study, row, _plan_from_rest(study, reach, steps), sign)
            # A running detector's memory can leave more room than it has at rest.
            if reach.system.memory and reach.plan(steps).value > (1 + GAP / 2) * at_rest.reach:
                running = _quiet_motion(study, row, reach.plan(steps), sign)
                best = max(at_rest, running, key=lambda motion: float(motion.reach))
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None
    threat, loop, coordinates = study.threat, study.threat.loop, study.plant.realisation.coordinates
    script = Script(
        _injection(study, best).T,
        best.actuator_attack.T,
        best.process_noise.T,
        best.sensor_noise.T,
        coordinates.out(loop.state(best.start)),
        coordinates.out(best.start[: study.plant.nstates]),
        threat.law.own.out(best.start[loop.w][study.plant.nstates :]),
        best.prelude.T,
    )
    aim = row if sign > 0 else row.negated()
    holds = threat.law, threat.attacked, threat.actuators
    forged = at_rest.zeta.T, at_rest.actuator_attack.T
    return WorstCase(
        threat.detector, *holds, aim, study.question.of, float(best.reach), script, forged
    )


def _plan_from_rest(study: Study, reach: Reach, steps: int) -> Plan:
    system = reach.system
    attack, *others = system.inputs
    if attack.oracle is None and len(attack.budgets) > 2 and steps < DENSE_STEPS:
        budgets = quiet.useful_budgets(study.threat.detector, steps + 1)
        system = system._with(inputs=(attack._replace(budgets=budgets), *others))
    if not system.memory:
        return (
            reach.plan(steps) if system is reach.system else plan(system, reach.functional, steps)
        )
    found = plan(system._with(memory=()), reach.functional, steps)
    return found._replace(starts=[np.zeros(f.shape[1]) for f in system.memory] + found.starts)


def _quiet_motion(study: Study, row: Row, found: Plan, sign: float) -> _Motion:
    """The best of a plan's candidates, each scaled until the detector misses it."""
    system, detector = study.error_dynamics.system, study.threat.detector
    inputs, starts = sign * found.inputs, [sign * start for start in found.starts]
    if system.constraint is None:  # the attacker hides the noise, so only the attack is scaled
        span, attack, gains = system.columns[0], system.inputs[0], sign * found.gains
        own, remembered = np.zeros_like(inputs), len(system.memory)
        own[:, span] = inputs[:, span]
        own_starts = [start * (index < remembered) for index, start in enumerate(starts)]
        rest = list(map(np.subtract, starts, own_starts))
        hidden = _motion(study, row, inputs - own, rest, sign).times(INSIDE)
        candidates = [_motion(study, row, own, own_starts, sign)]
        if attack.oracle is None and not attack.is_ball:  # the budgets may allow too much
            own[:, span] = attack.steady(gains[:, span])
            candidates.append(_motion(study, row, own, own_starts, sign))
    else:
        candidates = [_replayed(study, row, _motion(study, row, inputs, starts, sign), sign)]
        hidden = candidates[0].times(0.0)
    scales = np.full(len(candidates), INSIDE)
    if study.case == 1:
        zeta = np.stack([np.vstack([one.prelude, one.zeta]).T for one in candidates], axis=1)
        scales *= quiet.largest_quiet_scale(detector, zeta * INSIDE)
        scales *= INSIDE - _blur(study, [hidden, *candidates])
    best = int(np.argmax(scales * [one.reach for one in candidates]))
    return hidden.plus(candidates[best].times(scales[best]))


def _motion(study: Study, row: Row, by_lag: Array, starts: list[Array], sign: float) -> _Motion:
    dynamics, loop = study.error_dynamics, study.threat.loop
    system, inputs = stabilised(dynamics.system), by_lag[::-1]
    first = sum(map(np.matmul, system.starts, starts), np.zeros(len(system.A)))
    states = system.dynamics.forward.run(first, len(inputs) - 1, inputs @ system.B.T)

    def signal(functionals: Array) -> Array:
        return states @ functionals[:, : len(first)].T + inputs @ functionals[:, len(first) :].T

    start, quiet_set = np.zeros(loop.size), study.sets.attack
    if system.gaussian:
        start = system.gaussian.radius * loop.running_start @ starts[-1]
    assert quiet_set is not None
    motion = _Motion(
        signal(dynamics.zeta),
        states[:, dynamics.loop.e],
        dynamics.process_noise(inputs),
        signal(dynamics.sensor_noise),
        signal(dynamics.actuator_attack),
        start,
        quiet_set.prelude(starts[: len(system.memory)]),
        np.zeros(()),
    )
    if not all(np.isfinite(part).all() for part in motion):
        raise np.linalg.LinAlgError("the motion overflows")
    residuals = motion.zeta @ study.threat.detector.whitening.root
    return motion._replace(reach=sign * _arrival(study, row, motion, residuals))


def _arrival(study: Study, row: Row, motion: _Motion, residuals: Array) -> Array:
    """The signal at the last sample."""
    loop, s = study.loop, motion.errors[-1]
    if loop.law is not None:
        pushes = residuals @ loop.B[loop.w].T
        s = np.r_[loop.law.recursion.run(motion.start[loop.w], len(pushes) - 1, pushes)[-1], s]
    u = loop.Ks @ s + loop.Kr @ residuals[-1] + motion.actuator_attack[-1]
    return loop.model.coordinates.rows(row.state[None])[0] @ loop.state(s) + row.input @ u


def _injection(study: Study, motion: _Motion) -> Array:
    model, threat = study.plant.realisation, study.threat
    honest = motion.errors @ model.C.T + motion.sensor_noise + motion.actuator_attack @ model.D.T
    return (motion.zeta @ threat.detector.whitening.root - honest) * threat.attacked


def _replayed(study: Study, row: Row, motion: _Motion, sign: float) -> _Motion:
    """What the injection really does, since a plan keeps its constraint only to rounding."""
    model = study.plant.realisation
    loop = study.threat.error_loop
    whitening = study.threat.detector.whitening
    added = motion.sensor_noise + motion.actuator_attack @ model.D.T + _injection(study, motion)
    pushes = model.coordinates.into(motion.process_noise.T).T + motion.actuator_attack @ model.G.T
    errors = Recursion(loop.attack_free).run(
        motion.errors[0], len(added) - 1, pushes + added @ loop.B.T
    )
    residuals = errors @ model.C.T + added
    motion = motion._replace(zeta=residuals @ whitening.inverse.T, errors=errors)
    motion = motion._replace(reach=sign * _arrival(study, row, motion, residuals))
    largest = np.square(motion.zeta).sum(1).max()
    return motion.times(min(1.0, np.sqrt(study.attack_level / largest)))


def _blur(study: Study, motions: list[_Motion]) -> float:
    """The share of the threshold that rounding can take when the attack is replayed.

    A replay gets ζ as a difference of readings, which may be far larger than it. In awkward
    coordinates, the rounding of the states themselves also shows in the residual.
    """
    model, whitener = study.plant.realisation, study.threat.detector.whitening.inverse
    sizes = sum(abs(one.errors).max(0) + abs(one.start[: len(model.F)]) for one in motions)
    blur = REPLAY_ROUNDING * np.linalg.norm(abs(whitener) @ abs(model.C) @ sizes)
    if not model.coordinates.are_given:
        seen, inverse = whitener @ model.C, model.coordinates.inverse
        gramian = solve_lyapunov(study.threat.error_loop.attack_free.T, seen.T @ seen)
        spreads = np.sqrt(abs((inverse * (gramian @ inverse)).sum(0)))
        blur += REPLAY_ROUNDING / 30 * spreads @ abs(model.coordinates.T) @ sizes
    blur /= np.sqrt(study.attack_level)
    if not blur < LARGEST_BLUR:
        raise SolverError(
            "the attack cannot be replayed without alarms in double precision, as the readings "
            "grow too far beyond the residual; pass fewer steps"
        )
    return float(blur)

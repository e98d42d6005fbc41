"""A real attack that reaches far: the lower bound that goes with each upper one."""

import contextlib
from collections.abc import Callable

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import replaced
from reachsec.detectors import alarm_free
from reachsec.errors import SolverError, UnboundedSetError
from reachsec.models.signals import Row
from reachsec.sets.inputs import Input, Polytope
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.support.searched import PEAK_GAP
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.attacked_loop import ATTACK, clip_name
from reachsec.threats.replay import Replay, as_worst_case, scripted, silent_replay
from reachsec.threats.saturation.hull import corners
from reachsec.threats.study import Study

# An attack up to this long is planned against the budget of every window, with none skipped.
DENSE_STEPS = 300
# Past this many steps, an attack is cut to the length in which its reach settles.
LONG_ATTACK = 100_000
# A clipped attack is searched again within these shares of its commands, until it is near enough.
WIDTHS, NEAR_ENOUGH = (0.5, 0.25, 0.1, 0.1), 0.99


def longest_attack(study: Study, reach: Reach | None = None) -> int:
    """The most steps whose working arrays stay within the limit on recorded values."""
    n, m = study.plant.nstates, study.plant.noutputs
    per_step = 8 * (n + m) + 100 + 4 * n * int(np.sum(~study.threat.attacked))
    return int(min(sizes.RECORDED_VALUES // per_step, reach.longest if reach else np.inf))


def default_steps(study: Study, reach: Reach, shortfall: float = SHORTFALL) -> int:
    """Steps enough to come within `shortfall` of a bounded reach, or one more than is allowed."""
    is_series = reach.settles and reach.is_exact and not reach.system.starts
    if is_series or reach.peak.sample is None:
        return reach.length(shortfall, longest_attack(study))
    if reach.peak.sample > LONG_ATTACK and not reach.system.instability:  # the rest adds nothing
        return min(reach.peak.sample, reach.settling(shortfall, reach.peak.sample))
    return reach.peak.sample


def furthest(study: Study, row: Row, steps: int | None) -> WorstCase:
    """The worst case of a given length, or of the best, on the true plant that gives the most."""
    if len(study.variants) > 1:
        found = (furthest(one, one.translated(row), steps) for one in study.variants)
        return max(found, key=lambda one: one.reach)
    sizes.within(steps or 0, longest_attack(study), "steps of a worst case", "pass fewer steps")
    (reach,) = study.reaches([row], steps)
    if reach.horizon is None and not reach.settles:
        if not study.question.is_risk and row.state.any():
            study.require_bounded()
        raise UnboundedSetError(
            f"a longer attack may always take the signal further, as {reach.obstacle}; "
            "pass steps=, or give the analysis a horizon="
        )
    return worst_case(study, row, reach, default_steps(study, reach) if steps is None else steps)


def worst_case(study: Study, aim: Row, reach: Reach, steps: int, sign: float = 1.0) -> WorstCase:
    """The attack that takes a signal furthest. The reach is that of `sign` times it."""
    sizes.within(steps, longest_attack(study), "steps of a worst case", "pass fewer steps")
    reach = reach.up_to(steps)

    def played(solution: Solution) -> Replay:
        return silent_replay(study, aim, scripted(study, reach.system, solution, sign))

    with np.errstate(all="ignore"):
        try:
            at_rest = best = played(_solution_from_rest(study, reach, steps))
            # A running detector's memory can leave more room than it has at rest.
            if (
                reach.system.memory
                and reach.solution(steps).value > (1 + PEAK_GAP / 2) * best.reach
            ):
                best = max(best, played(reach.solution(steps)), key=lambda one: one.reach)
            if clips := [
                j for j in range(len(best.commands)) if clip_name(j) in reach.system.inputs
            ]:
                refined = _past_the_hull(study, reach, clips, steps, best, played, sign)
                at_rest, best = at_rest if reach.system.memory else refined, refined
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None
    return as_worst_case(study, aim, best, at_rest.script)


def _past_the_hull(
    study: Study,
    reach: Reach,
    clips: list[int],
    steps: int,
    best: Replay,
    played: Callable[[Solution], Replay],
    sign: float,
) -> Replay:
    """A hull allows more than its clip does, so search again in hulls around the real commands."""
    system, ranges = reach.system, study.threat.ranges[clips]
    goal = (
        min(reach.solution(steps).bound, reach.rough_curve(steps)[-1], reach.ceiling) * NEAR_ENOUGH
    )
    reaches = np.where(np.isfinite(ranges), abs(ranges), 0.0).max(1)
    for share in WIDTHS:
        if best.reach >= goal:
            break
        commands = sign * best.commands[clips].T
        width = share * np.maximum(abs(commands).max(0), np.finfo(float).tiny ** 0.25)
        width = np.minimum(
            width, np.maximum(abs(commands), np.maximum(reaches, width / 10)) * share * 2
        )
        found = corners(np.stack([commands - width, commands + width], -1), ranges)
        hulls = {
            name: Input.within(system.inputs[name].factor, Polytope(found[:, i]))
            for i, name in enumerate(map(clip_name, clips))
        }
        with contextlib.suppress(SolverError):
            solution = maximiser(system.with_inputs(hulls), reach.functional, steps)
            best = max(best, played(solution), key=lambda one: one.reach)
    return best


def _solution_from_rest(study: Study, reach: Reach, steps: int) -> Solution:
    system = reach.system
    attack = system.inputs[ATTACK]
    if attack.oracle is None and len(attack.budgets) > 2 and steps < DENSE_STEPS:
        budgets = alarm_free.useful_budgets(study.threat.detector, steps + 1)
        system = system.with_inputs({ATTACK: attack._replace(budgets=budgets)})
    if system.memory:
        found = maximiser(replaced(system, memory=()), reach.functional, steps)
        return found._replace(starts=[np.zeros(f.shape[1]) for f in system.memory] + found.starts)
    return (
        reach.solution(steps)
        if system is reach.system
        else maximiser(system, reach.functional, steps)
    )

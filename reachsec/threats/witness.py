"""The search for a real attack that reaches far: the lower bound that goes with each upper one.

The search behind a bound also gives inputs that attain it, or nearly. They are inputs of a linear
system that may allow more than the real loop does. So `replay.py` plays them through the real loop
and detector, and scales them back until no alarm is raised. This file chooses how long the attack
is, which inputs are tried, and which replay is kept.
"""

import contextlib
import math

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import replaced
from reachsec.detectors import alarm_free
from reachsec.errors import SolverError, UnboundedSetError
from reachsec.models.signals import Row
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.support.searched import PEAK_GAP
from reachsec.simulation.script import Setting
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.attacked_loop import ATTACK, clip_name
from reachsec.threats.replay import Replay, silent_replay
from reachsec.threats.saturation.hull import narrowed_around, without_clips
from reachsec.threats.study import Study


def longest_attack(study: Study, reach: Reach | None = None) -> int:
    """Return the most steps of an attack that fit in memory, and that the `reach` can plan."""
    n = study.plant.nstates
    m = study.plant.noutputs
    protected_count = int(np.count_nonzero(~study.threat.attacked))
    # This counts the working arrays of the search and the replay, generously.
    values_per_step = 8 * (n + m) + 100 + 4 * n * protected_count
    fitting_steps = sizes.RECORDED_VALUES // values_per_step
    if reach is None:
        return fitting_steps
    return int(min(fitting_steps, reach.longest))


# Past this many steps, an attack is cut to the length in which its reach settles.
LONG_ATTACK = 100_000


def default_steps(study: Study, reach: Reach, shortfall: float = SHORTFALL) -> int:
    """Return enough steps to come within the share `shortfall` of a finite reach.

    If more are needed than `longest_attack` allows, the result is one more than that.
    """
    grows_steadily = reach.settles and reach.is_exact and not reach.system.starts
    if grows_steadily or reach.peak.sample is None:
        return reach.length(shortfall, longest_attack(study))
    peak_sample = reach.peak.sample
    if peak_sample > LONG_ATTACK and not reach.system.instability:
        return min(peak_sample, reach.settling(shortfall, peak_sample))
    return peak_sample


def furthest_attack(study: Study, row: Row, steps: int | None) -> WorstCase:
    """Return the attack that takes a signal furthest, on the true plant where that is most.

    It has the given number of steps, or if that is None, the best number.
    """
    if len(study.variants) > 1:
        attacks = (
            furthest_attack(variant, variant.translated(row), steps) for variant in study.variants
        )
        return max(attacks, key=lambda attack: attack.reach)
    if steps is not None:
        _check_length(study, steps)
    (reach,) = study.reaches([row], steps)
    if reach.horizon is None and not reach.settles:
        if not study.question.is_risk and row.state.any():
            study.require_bounded()
        raise UnboundedSetError(
            f"a longer attack may always take the signal further, as {reach.obstacle}; "
            "pass steps=, or give the analysis a horizon="
        )
    reach = reach.for_attacks(math.inf)
    if steps is None:
        steps = default_steps(study, reach)
    return worst_case(study, row, reach, steps)


def _check_length(study: Study, steps: int) -> None:
    sizes.within(steps, longest_attack(study), "steps of a worst case", "pass fewer steps")


def worst_case(
    study: Study, aim: Row, reach: Reach, steps: int, sign: float = 1.0, refine: bool = True
) -> WorstCase:
    """Return the attack of so many steps that takes the signal `aim` furthest upwards.

    `reach` is the reach of `sign` times that signal. In a symmetric loop both sides of a signal
    share one reach, and the attack for the other side is the negative of its solution. Without
    `refine`, an attack on a loop that clips is found much sooner, but may go less far.
    """
    _check_length(study, steps)
    reach = reach.up_to(steps)
    with np.errstate(all="ignore"):
        try:
            best, from_rest = _best_replays(study, aim, reach, steps, sign)
            if refine:
                best = _refined_for_clips(study, aim, reach, sign, best)
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None

    threat = study.threat
    setting = Setting(threat.law, threat.plant if threat.true_plants else None, threat.alarms)
    return WorstCase(
        threat.detector,
        setting,
        attacked=threat.attacked,
        bounded_inputs=threat.bounded_inputs,
        aim=aim,
        of=study.question.of,
        reach=best.reach,
        script=best.script,
        script_from_rest=(from_rest if reach.system.memory else best).script,
    )


def _best_replays(
    study: Study, aim: Row, reach: Reach, steps: int, sign: float
) -> tuple[Replay, Replay]:
    """Return the best attack that is found, and the best against a detector that starts at rest."""
    system = reach.system
    from_rest = silent_replay(study, aim, system, _solution_from_rest(study, reach, steps), sign)
    if not system.memory:
        return from_rest, from_rest

    # A running detector's memory can leave more room than it has at rest.
    best = from_rest
    solution = reach.solution(steps)
    if solution.value > (1 + PEAK_GAP / 2) * from_rest.reach:
        primed = silent_replay(study, aim, system, solution, sign)
        if primed.reach > best.reach:
            best = primed
    return best, from_rest


# An attack shorter than this is planned against the budget of every window, with none skipped.
DENSE_STEPS = 300


def _solution_from_rest(study: Study, reach: Reach, steps: int) -> Solution:
    """Return the inputs that reach furthest if the detector's memory starts at rest."""
    system = reach.system
    attack = system.inputs[ATTACK]
    has_many_windows = attack.oracle is None and len(attack.budgets) > 2
    if has_many_windows and steps < DENSE_STEPS:
        budgets = alarm_free.useful_budgets(study.threat.detector, steps + 1)
        system = system.with_inputs({ATTACK: attack._replace(budgets=budgets)})

    if system.memory:
        solution = maximiser(replaced(system, memory=()), reach.functional, steps)
        empty_memory = [np.zeros(factor.shape[1]) for factor in system.memory]
        return solution._replace(starts=empty_memory + solution.starts)
    if system is reach.system:
        return reach.solution(steps)
    return maximiser(system, reach.functional, steps)


# The hulls of each further search have these widths, as shares of the commands.
HULL_WIDTHS = (0.5, 0.25, 0.1, 0.1)
# The searches stop when the attack reaches this share of the bound.
NEAR_ENOUGH = 0.99


def _refined_for_clips(study: Study, aim: Row, reach: Reach, sign: float, best: Replay) -> Replay:
    """Return the best replay after searching again in narrow hulls around its real commands.

    The hulls behind a bound allow more than the clips do, so an attack that was planned in them
    falls short on the real loop. For a loop without clips, the result is `best` itself.
    """
    system = reach.system
    input_count, sample_count = best.commands.shape
    inputs = [index for index in range(input_count) if clip_name(index) in system.inputs]
    if not inputs:
        return best
    steps = sample_count - 1
    ranges = study.threat.ranges[inputs]
    bound = min(reach.solution(steps).bound, reach.rough_curve(steps)[-1], reach.ceiling)

    for width in HULL_WIDTHS:
        if best.reach >= bound * NEAR_ENOUGH:
            break
        commands = sign * best.commands[inputs].T
        narrowed = narrowed_around(system, inputs, ranges, commands, width)
        try:
            solution = maximiser(narrowed, reach.functional, steps)
            replay = silent_replay(study, aim, system, solution, sign)
        except SolverError:
            continue
        if replay.reach > best.reach:
            best = replay

    # Those searches only improve on where they start, which can be a poor use of the hulls' slack.
    if best.reach < bound * NEAR_ENOUGH:
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            solution = maximiser(without_clips(system, inputs), reach.functional, steps)
            replay = silent_replay(study, aim, system, solution, sign)
            if replay.reach > best.reach:
                best = replay
    return best

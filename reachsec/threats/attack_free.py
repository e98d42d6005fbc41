"""How far a signal goes without an attack, which reports and envelopes show beside its reach.

Such a run has the noise, the disturbances and the set points. It starts as an attacked one does,
and is judged at the same probability. The figure comes from one of two loops:

- The linear loop, if no command is clipped. For a risk it also stands for a loop that seldom clips,
  as it does for the start of every attack, unless one clip could lose an unstable plant.
- Otherwise, the linear systems that enclose the loop with its clips. A clipped controller holds the
  plant less well, so the linear loop's figure would be too small.

The first figure counts runs that alarm too, so it may be beyond the attacked reach. The second may
be loose. But a run that raises no alarm is also a hidden attack, which does nothing, so that figure
is lowered to the attacked reach. Neither takes an input out of its range.
"""

from collections.abc import Sequence

import numpy as np

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.service import swings
from reachsec.models.signals import Row
from reachsec.sets.support.reach import Reach
from reachsec.sets.support.searched import reaches
from reachsec.threats.attacked_loop import AttackedLoop, InputSets
from reachsec.threats.saturation.bounds import Saturation, most_of_inputs
from reachsec.threats.saturation.clipping import TOLERATED_CLIPPING, clipping_chances
from reachsec.threats.study import Study


def attack_free_reach(
    study: Study, rows: Sequence[Row], attacked: Array, steps: int | None = None
) -> Array:
    """Return how far each signal goes upwards without an attack, in a study of one plant.

    The result is the highest reach within the horizon, as (signals,). With `steps`, it is the reach
    at each of the samples 0 to `steps`, as (signals, steps + 1). `attacked` holds the reaches under
    attack, in the same shape. The result is NaN where it rests on an unknown controller.
    """
    last_sample = study.threat.horizon if steps is None else steps

    def figures(row_reaches: Sequence[Reach]) -> Array:
        if steps is None:
            return np.array([reach.peak.bound for reach in row_reaches])
        return np.array([reach.curve(steps) for reach in row_reaches])

    if study.threat.law.is_unknown and study.loop_without_bands.law is not None:
        return np.full(attacked.shape, np.nan)

    saturation = _saturation(study)
    try:
        if saturation is not None and study.unknown_start is not None:
            # The loop has been clipped for ever, so the figure for all time holds at every sample.
            peaks = np.array([reach.peak.bound for reach in saturation.reaches(rows, None)])
            return np.minimum(peaks if steps is None else peaks[:, None], attacked)
        if saturation is not None and saturation.may_clip(last_sample):
            return np.minimum(figures(saturation.reaches(rows, last_sample)), attacked)
    except SolverError:
        return attacked

    dynamics = _linear_loop(study)
    if study.question.is_risk and not _may_drift(study):
        # The loop starts in its steady state, and stays in it.
        spreads = _steady_spreads(dynamics, rows) + _highest_swings(study, rows)
        linear = spreads if steps is None else np.tile(spreads[:, None], steps + 1)
    else:
        system = dynamics.seen_through(dynamics.of_rows(rows))
        linear = figures(reaches(system, np.eye(len(rows)), last_sample))
    linear[[study.starts_anywhere(row) for row in rows]] = np.inf
    range_bounds = np.array([most_of_inputs(row, study.threat.applied_ranges) for row in rows])
    return np.minimum(linear, range_bounds if steps is None else range_bounds[:, None])


@cached
def _linear_loop(study: Study, /) -> AttackedLoop:
    loop = study.loop_without_bands.before_attack()
    return study.attacked_loop(InputSets(attack=None, noise=study.noise), loop)


@cached
def _saturation(study: Study, /) -> Saturation | None:
    """Return the attack-free loop with its clips, or None if the linear loop stands for it."""
    if study.saturation is None or (study.question.is_risk and _seldom_clips(study)):
        return None
    unattacked = Study(study.threat.before_attack, study.question)
    if not (unattacked.needs_whole_loop and unattacked.threat.clipped.any()):
        return None
    sets = InputSets(attack=None, noise=unattacked.noise)
    return Saturation(unattacked.threat, unattacked.loop, sets, study.question.of)


# Clips may be this many times as likely as the risk. Past a clip the tail of a slow state is
# exponential and not Gaussian, and that then moves its figure by at most about 3%.
CLIPS_PER_RISK = 30.0
# A mode is unstable if it passes the unit circle by more than rounding can take an integrator's.
UNSTABLE_RADIUS = 1 + 1e-6


def _seldom_clips(study: Study) -> bool:
    """Return whether Gaussian noise seldom clips a command, and the plant survives that."""
    threat = study.threat
    tolerated = min(TOLERATED_CLIPPING, CLIPS_PER_RISK * study.question.tail)
    is_seldom = (clipping_chances(threat, threat.ranges) <= tolerated).all()
    return bool(is_seldom and abs(np.linalg.eigvals(study.plant.F)).max() < UNSTABLE_RADIUS)


def _may_drift(study: Study) -> bool:
    return study.needs_whole_loop and study.threat.loop.drifting_modes is not None


def _steady_spreads(dynamics: AttackedLoop, rows: Sequence[Row]) -> Array:
    """Return each signal's standard deviation at the start times the radius, as (signals,)."""
    gaussian = dynamics.system.gaussian
    assert gaussian is not None
    functionals = dynamics.functionals(dynamics.of_rows(rows))
    on_states, on_inputs = np.hsplit(functionals, [len(gaussian.start)])
    on_noise = on_inputs[:, dynamics.system.noise_columns]
    factor = np.hstack([on_states @ gaussian.start, on_noise])
    return gaussian.radius * np.linalg.norm(factor, axis=1)


def _highest_swings(study: Study, rows: Sequence[Row]) -> Array:
    """Return how high the disturbances and set points take each signal, as (signals,)."""
    if not study.threat.is_in_service:
        return np.zeros(len(rows))
    loop = study.threat.loop.before_attack()
    return swings(loop, loop.plant_signal(rows, study.question.of))[:, 1]

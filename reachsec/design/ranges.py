"""Design of the widest input ranges within which no input at all crosses a limit.

Let each commanded input take any value within ±wⱼ of its operating point. The plant is linear, so
the reach towards limit i is a *base*, which the noise and the disturbances give, plus Σⱼ gᵢⱼ wⱼ.
There gᵢⱼ is the reach of input j alone at a half-width of 1. A limit's *room* is its distance from
the operating point. The box of greatest volume solves

    maximise Πⱼ wⱼ   subject to   Σⱼ uᵢⱼ wⱼ ≤ 1,   with uᵢⱼ = gᵢⱼ / (roomᵢ - baseᵢ).

Here u is called the *usage*. This is the proportionally fair allocation of each limit's room.
Kafash, Giraldo, Murguia, Cárdenas and Ruths (arXiv:1710.02576) pose the problem.

A plant in service needs some commands for its loads and set points. If that box would clip them,
the design starts from the *needed* ranges, which may be uneven, and w is what each side gains.

Such a plant may also be far from its operating point when an attack begins, and so be nearest to a
limit before the end. The box is then shrunk until it is safe at every sample. A horizon counts only
if the attack starts from the linear loop: not if the box clips that loop in service, nor under an
unknown controller.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.special

from reachsec.base import checks
from reachsec.base.tables import with_note
from reachsec.base.types import Array
from reachsec.design.causes import blamable_entries, blame
from reachsec.errors import InfeasibleError, ModelError, UnboundedSetError
from reachsec.models.signals import INPUT
from reachsec.numerics.bisection import bisect
from reachsec.sets.inputs import norms
from reachsec.sets.support.reach import Reach
from reachsec.threats.attacked_loop import BoundedNoise, GaussianNoise
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.limits import Limit
from reachsec.threats.probability import probable_set
from reachsec.threats.saturation.bounds import plant_alone, reaches_within_ranges
from reachsec.threats.saturation.clipping import (
    TOLERATED_CLIPPING,
    clipping_chances,
    command_swings,
    warn_if_often_clipped,
)
from reachsec.threats.start import describe_drift
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat

# The ranges are narrowed by this share, so that a later verdict on them is safe despite rounding.
ROUNDING_MARGIN = 1e-6


def widest_ranges(
    study: Study, limits: Sequence[Limit]
) -> dict[str, tuple[float | None, float | None]]:
    """Return the (low, high) of each commanded input by its label, for the box of greatest volume.

    The ranges keep the limits on every true plant, and lie within any that the plant has already.
    They are absolute if the plant has an operating point. A side that needs no bound is None.
    """
    threat = study.threat
    model = threat.model
    commanded = np.flatnonzero(~model.signals.is_disturbance)
    if not commanded.size:
        but = "all of its inputs are disturbances" if model.ninputs else "this one has none"
        raise ModelError(f"design_ranges needs a plant with inputs, but {but}")

    for on_plant, limit in _on_each_plant(study, limits):
        if on_plant.starts_anywhere(limit.row):
            raise UnboundedSetError(f"no ranges keep {limit.label}, as {describe_drift(limit.row)}")

    if threat.law.is_unknown:
        ranges = _greatest_box(study.under(horizon=None), limits)
    else:
        ranges = _greatest_box(study, limits)
        if _clips_in_service(threat, ranges):
            ranges = _in_place_of_clipping_box(study, limits, ranges)

    for variant in threat.variants:
        warn_if_often_clipped(variant, ranges)
    operating_values = model.signals.levels(INPUT, "design_ranges", commanded)
    by_label = {
        model.input_labels[index]: checks.open_ended(*(value + ranges[index]))
        for index, value in zip(commanded, operating_values, strict=True)
    }
    note = note_on_model(threat)
    if not note:
        return by_label
    noted = _NotedRanges(by_label)
    noted.note = note
    return noted


class _NotedRanges(dict[str, tuple[float | None, float | None]]):
    """Ranges that print a note below them, as a comment, so that they can still be pasted."""

    note = ""

    def __repr__(self) -> str:
        return with_note(super().__repr__(), self.note, indent="# ")


def _in_place_of_clipping_box(study: Study, limits: Sequence[Limit], box: Array) -> Array:
    """Return safe ranges that leave the loop in service unclipped, or else ones that hold for ever.

    One input may be able to spare what another needs, and one side what the other needs.
    """
    threat = study.threat
    is_moved = np.any([command_swings(variant).any(axis=1) for variant in threat.variants], axis=0)
    needed = _needed_ranges(threat, is_moved)
    shortfall = None
    if not _clips_in_service(threat, needed):
        shortfall = _limit_without_room(study, limits, needed)
        if shortfall is None:
            return _greatest_box(study, limits, needed)

    if threat.horizon is None:
        return box
    try:
        return _greatest_box(study.under(horizon=None), limits)
    except (InfeasibleError, UnboundedSetError):
        raise _clipped_before_attack(shortfall, is_moved) from None


def _clips_in_service(threat: Threat, ranges: Array) -> bool:
    """Return whether a command that service moves would be clipped often enough for a warning."""
    if not threat.is_in_service:
        return False
    for variant in threat.variants:
        is_moved = command_swings(variant).any(axis=1)
        if (clipping_chances(variant, ranges)[is_moved] > TOLERATED_CLIPPING).any():
            return True
    return False


def _needed_ranges(threat: Threat, is_moved: Array) -> Array:
    """Return the ranges within which the commands in a mask seldom clip, as (inputs, 2).

    The other inputs get (0, 0). All lie strictly within any ranges that the plant has.
    """
    # Each side gets a little less than half of the tolerated chance.
    quantile = -scipy.special.ndtri(0.49 * TOLERATED_CLIPPING)
    distances = np.zeros_like(threat.ranges)
    for variant in threat.variants:
        loop = variant.loop
        spreads = norms(loop.covariance_factor(loop.signals["command"]))
        on_this_plant = abs(command_swings(variant)) + quantile * spreads[:, None]
        distances = np.maximum(distances, on_this_plant)
    distances[~is_moved] = 0.0
    distances = np.minimum(
        distances * (1 + ROUNDING_MARGIN), abs(threat.ranges) * (1 - ROUNDING_MARGIN)
    )
    return distances * np.array([-1, 1])


def _limit_without_room(
    study: Study, limits: Sequence[Limit], ranges: Array
) -> tuple[Study, Limit] | None:
    """Return a limit that some ranges do not keep, with the study of its plant, or None."""
    for variant, limit in _on_each_plant(study, limits):
        if _peak(variant, limit, ranges) >= limit.room:
            return variant, limit
    return None


def _clipped_before_attack(
    shortfall: tuple[Study, Limit] | None, is_moved: Array
) -> InfeasibleError:
    """Return the error for safe ranges that clip in service, and cannot hold for ever."""
    message = (
        "no ranges make the limits safe: those that keep them within the horizon would clip the "
        "loop in service, and the plant may then be past a limit before any attack"
    )
    if shortfall is None:
        return InfeasibleError(f"{message}; widen the input_range that the plant has")
    study, limit = shortfall

    def reach_under_needed_ranges(held_study: Study) -> float:
        return _peak(held_study, limit, _needed_ranges(held_study.threat, is_moved))

    cause = blame(study, reach_under_needed_ranges, limit.room, "the noise with its commands")
    if cause is None:
        cause = "the commands that the noise calls for leave no room; widen the limit"
    return InfeasibleError(f"{message}. Wider ones do not keep {limit.label}: {cause}")


def _on_each_plant(study: Study, limits: Sequence[Limit]) -> list[tuple[Study, Limit]]:
    return [(variant, limit.on(variant)) for variant in study.variants for limit in limits]


def _greatest_box(study: Study, limits: Sequence[Limit], least: Array | None = None) -> Array:
    """Return the safe ranges of greatest volume for a study's horizon, as (inputs, 2) deviations.

    Given the `least` ranges, which must be safe, it is what they gain that has the greatest volume.
    """
    threat = study.threat
    existing = threat.ranges
    if least is None:
        least = np.zeros_like(existing)
    cases = _on_each_plant(study, limits)
    usages = [_usage(variant, limit, least) for variant, limit in cases]

    # No half-width need go beyond a range that the plant has. These rows let it go a hair further,
    # so that after the margin is taken off, the clip gives back exactly that range.
    existing_usage = np.diag((1 - 2 * ROUNDING_MARGIN) / abs(existing - least).max(axis=1))
    half_widths = _greatest_product(np.vstack([*usages, existing_usage]))
    half_widths *= 1 - ROUNDING_MARGIN
    ranges = np.clip(least + _symmetric_ranges(half_widths), existing[:, :1], existing[:, 1:])

    if threat.is_in_service:
        for (variant, limit), usage in zip(cases, usages, strict=True):
            is_involved = usage > 0
            ranges[is_involved] = _shrunk_until_safe(variant, limit, least, ranges, is_involved)
    return ranges


# Ranges that have to shrink end within this share of the widest that are safe.
SHRINK_PRECISION = 1e-4


def _shrunk_until_safe(
    study: Study, limit: Limit, least: Array, ranges: Array, is_involved: Array
) -> Array:
    """Return the ranges in a mask, shrunk towards the `least` until a limit holds at every sample.

    The other inputs do not move the limit's signal, and may have no bound.
    """
    gains = np.where(is_involved[:, None], ranges - least, 0.0)

    def is_unsafe(share: float) -> bool:
        return _peak(study, limit, least + share * gains) > limit.room

    if not is_unsafe(1.0):
        return np.asarray(ranges[is_involved])
    bracket = bisect(is_unsafe, 0.0, width=1.0, precision=SHRINK_PRECISION)
    shrunk = least + float(bracket.low) * (1 - ROUNDING_MARGIN) * gains
    if not shrunk[is_involved].any(axis=1).all():
        raise _no_room(study, limit)
    return np.asarray(shrunk[is_involved])


def _symmetric_ranges(half_widths: Array) -> Array:
    """Return the (inputs, 2) array of each input's low and high, as deviations."""
    return np.outer(half_widths, [-1, 1])


def _usage(study: Study, limit: Limit, least: Array) -> Array:
    """Return one limit's row of the usage, which has an entry for each input."""
    threat = study.threat
    base = _base(study, limit, least)
    if threat.is_in_service:
        threat = threat.holding(blamable_entries(threat))
    # The set "none" is the point zero, whatever the probability.
    no_noise = BoundedNoise(
        probable_set(study.plant.process_noise, "none", 0.5),
        probable_set(study.plant.sensor_noise, "none", 0.5),
        probable_set(study.plant.output_noise, "none", 0.5),
    )
    units = np.eye(threat.model.ninputs)
    unit_reaches = np.zeros(len(units))
    for index in np.flatnonzero(~threat.model.signals.is_disturbance):
        reach = _reach(threat, limit, no_noise, _symmetric_ranges(units[index]))
        unit_reaches[index] = reach.peak.bound
    spare_room = limit.room - base
    if study.threat.is_in_service or threat.law.is_unknown:
        # A verdict also sums what came before the attack, to within a share of the whole reach.
        spare_room -= min(ROUNDING_MARGIN * limit.room, spare_room / 2)
    return unit_reaches / spare_room


def _base(study: Study, limit: Limit, least: Array) -> float:
    """Return the reach within the `least` ranges, when an attack on them has gone furthest."""
    threat = study.threat
    reach = _reach(threat, limit, _noise(study), least)
    if reach.peak.bound >= limit.room:
        raise _no_room(study, limit)
    if not threat.is_in_service:
        return reach.peak.bound
    if threat.horizon is not None:
        return min(reach.peak.bound, float(reach.curve(threat.horizon)[-1]))
    return min(reach.peak.bound, _reach(threat, limit, _without_past(study), least).peak.bound)


def _no_room(study: Study, limit: Limit) -> InfeasibleError:
    """Return the error for a limit that is crossed even if the inputs are held still."""
    still = np.zeros_like(study.threat.ranges)
    reach_in = functools.partial(_peak, limit=limit, ranges=still)
    cause = blame(study, reach_in, limit.room)
    start = f"no ranges make {limit.label} safe: with the inputs held still,"
    if cause is not None:
        return InfeasibleError(f"{start} it still deviates by {reach_in(study):.6g}: {cause}")
    noise_only = study.under(held=frozenset(blamable_entries(study.threat)))
    return InfeasibleError(
        f"{start} the noise alone reaches {reach_in(noise_only):.6g}, and there is "
        f"{limit.room:.6g} to the limit"
    )


def _noise(study: Study) -> BoundedNoise | GaussianNoise:
    """Return the noise and the start of a verdict on the plant with the new ranges.

    An unknown controller's past lies within those, so an endless attack covers it.
    """
    return _without_past(study) if study.threat.law.is_unknown else study.noise


def _without_past(study: Study) -> GaussianNoise:
    assert isinstance(study.noise, GaussianNoise)
    return study.noise._replace(past=None)


def _peak(study: Study, limit: Limit, ranges: Array) -> float:
    """Return the bound on a limit's signal that a verdict has from some ranges alone."""
    return _reach(study.threat, limit, _noise(study), ranges).peak.bound


def _reach(
    threat: Threat, limit: Limit, noise: BoundedNoise | GaussianNoise, ranges: Array
) -> Reach:
    """Return the reach towards a limit when each input is driven at will within a finite range."""
    driven_plant = plant_alone(threat, noise, ranges)
    (reach,) = reaches_within_ranges(driven_plant, limit.outward_row, threat.horizon)
    if reach.peak.bound == np.inf:
        remedy = "give the analysis a horizon="
        if threat.law.is_unknown:
            remedy = (
                "no horizon helps, as an unknown controller may have driven the plant for any time "
                "before the attack, so use design_alarm"
            )
        raise UnboundedSetError(
            f"no ranges keep {limit.label} for all time, as {reach.obstacle}; {remedy}"
        )
    return reach


# The iteration ends when the tightest constraint is this close to holding with equality.
CONSTRAINT_TOLERANCE = 1e-7
# It converges slowly but each round is cheap. If it is cut off, the result is still feasible.
MAX_ROUNDS = 20_000


def _greatest_product(usage: Array) -> Array:
    """Return the w of greatest product with ``usage @ w ≤ 1``, for usage of (constraints, inputs).

    At the optimum w = 1 / (λ @ usage), for Lagrange multipliers λ. Each round multiplies each λ by
    the left side of its constraint, which raises it if the constraint is broken and lowers it if
    there is slack. An input that no constraint involves gets the half-width inf.
    """
    half_widths = np.full(usage.shape[1], np.inf)
    is_constrained = usage.any(axis=0)
    if not is_constrained.any():
        return half_widths

    usage = usage[:, is_constrained]
    multipliers = np.ones(len(usage))
    for _ in range(MAX_ROUNDS):
        w = 1 / (multipliers @ usage)
        used = usage @ w
        multipliers *= used
        if abs(used.max() - 1) < CONSTRAINT_TOLERANCE:
            break
    half_widths[is_constrained] = w / used.max()
    return half_widths

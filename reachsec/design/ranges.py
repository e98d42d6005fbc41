"""Design of the widest input ranges within which no input at all crosses a limit.

Let each input take any value within ±wⱼ of its operating point. The plant is linear, so the reach
towards limit i is that of the noise plus Σⱼ gᵢⱼ wⱼ, where gᵢⱼ is the reach of input j alone at a
half-width of 1. A limit's *room* is its distance from the operating point. The box of greatest
volume solves

    maximise Πⱼ wⱼ   subject to   Σⱼ uᵢⱼ wⱼ ≤ 1,   with uᵢⱼ = gᵢⱼ / (roomᵢ - reach of the noise).

Here u is called the *usage*. This is the proportionally fair allocation of each limit's room.
Kafash, Giraldo, Murguia, Cárdenas and Ruths (arXiv:1710.02576) pose the problem.
"""

from collections.abc import Sequence

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.errors import InfeasibleError, ModelError, UnboundedSetError
from reachsec.models.signals import INPUT
from reachsec.threats.attacked_loop import BoundedNoise, GaussianNoise
from reachsec.threats.limits import Limit
from reachsec.threats.probability import probable_set
from reachsec.threats.saturation.bounds import (
    plant_alone,
    reaches_within_ranges,
)
from reachsec.threats.saturation.clipping import warn_if_often_clipped
from reachsec.threats.study import Study

# The ranges are narrowed by this share, so that a later verdict on them is safe despite rounding.
ROUNDING_MARGIN = 1e-6


def widest_ranges(
    study: Study, limits: Sequence[Limit]
) -> dict[str, tuple[float | None, float | None]]:
    """Return the (low, high) of each input by its label, for the box of greatest volume.

    The ranges keep the limits on every true plant, and lie within any that the plant has already.
    They are absolute if the plant has an operating point. A side that needs no bound is None.
    """
    model = study.threat.model
    if not model.ninputs:
        raise ModelError("design_ranges needs a plant with inputs, but this one has none")
    usages = [_usage(variant, limit.on(variant)) for variant in study.variants for limit in limits]

    # No half-width need go beyond a range that the plant has. These rows let it go a hair further,
    # so that after the margin is taken off, the clip gives back exactly that range.
    existing = study.threat.ranges
    existing_usage = np.diag((1 - 2 * ROUNDING_MARGIN) / abs(existing).max(axis=1))
    half_widths = _greatest_product(np.vstack([*usages, existing_usage]))
    half_widths *= 1 - ROUNDING_MARGIN
    ranges = np.clip(_symmetric_ranges(half_widths), existing[:, :1], existing[:, 1:])

    for threat in study.threat.variants:
        warn_if_often_clipped(threat, ranges)
    operating_point = model.signals.levels(INPUT, "design_ranges")
    return {
        label: checks.open_ended(level + low, level + high)
        for label, level, (low, high) in zip(
            model.input_labels, operating_point, ranges, strict=True
        )
    }


def _symmetric_ranges(half_widths: Array) -> Array:
    """Return the (inputs, 2) array of each input's low and high, as deviations."""
    return np.outer(half_widths, [-1, 1])


def _usage(study: Study, limit: Limit) -> Array:
    """Return one limit's row of the usage, which has an entry for each input."""
    ninputs = study.threat.model.ninputs
    noise_reach = _reach(study, limit, study.noise, np.zeros(ninputs))
    if noise_reach >= limit.room:
        raise InfeasibleError(
            f"no ranges make {limit.label} safe: with the inputs held still, the noise alone "
            f"reaches {noise_reach:.6g}, and there is {limit.room:.6g} to the limit"
        )
    # The set "none" is the point zero, whatever the probability.
    no_noise = BoundedNoise(
        probable_set(study.plant.process_noise, "none", 0.5),
        probable_set(study.plant.sensor_noise, "none", 0.5),
    )
    unit_reaches = [_reach(study, limit, no_noise, unit) for unit in np.eye(ninputs)]
    return np.array(unit_reaches) / (limit.room - noise_reach)


def _reach(
    study: Study, limit: Limit, noise: BoundedNoise | GaussianNoise, half_widths: Array
) -> float:
    """Return the reach of a limit's signal when each input is driven at will within its range."""
    threat = study.threat
    driven_plant = plant_alone(threat, noise, _symmetric_ranges(half_widths))
    (reach,) = reaches_within_ranges(driven_plant, limit.row, threat.horizon)
    if reach.peak.bound == np.inf:
        raise UnboundedSetError(
            f"no ranges keep {limit.label} for all time, as {reach.obstacle}; give the "
            "analysis a horizon="
        )
    return reach.peak.bound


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

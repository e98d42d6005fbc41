"""The box of inputs of greatest volume in which no input at all crosses a limit.

Each reach is linear in the half-widths, so this is the proportionally fair allocation of each
limit's room. Kafash, Giraldo, Murguia, Cárdenas and Ruths (arXiv:1710.02576) pose the problem.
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
from reachsec.threats.saturation.bounds import by_ranges, plant_alone, warn_if_often_clipped
from reachsec.threats.study import Study

INWARDS = 1e-6
SETTLED, MOST_ROUNDS = 1e-7, 20_000


def widest_ranges(
    study: Study, limits: Sequence[Limit]
) -> dict[str, tuple[float | None, float | None]]:
    """The ranges by label, about the operating point and within those that the plant has."""
    model, given = study.threat.model, study.threat.ranges
    if not model.ninputs:
        raise ModelError("design_ranges needs a plant with inputs, but this one has none")
    loads = [_load(one, limit.on(one)) for one in study.variants for limit in limits]
    widths = _fairest(np.vstack([*loads, np.diag((1 - 2 * INWARDS) / abs(given).max(1))])) * (
        1 - INWARDS
    )
    ranges = np.clip(np.outer(widths, [-1, 1]), given[:, :1], given[:, 1:])
    for one in study.threat.variants:
        warn_if_often_clipped(one, ranges)
    levels = model.signals.levels(INPUT, "design_ranges")
    return {
        label: checks.open_ended(*(level + ends))
        for label, level, ends in zip(model.input_labels, levels, ranges, strict=True)
    }


def _load(study: Study, limit: Limit) -> Array:
    """The share of the room that noise leaves, which a unit of each half-width takes."""
    threat, k = study.threat, study.threat.model.ninputs
    none = BoundedNoise(
        *(
            probable_set(R, "none", 0.5)
            for R in (study.plant.process_noise, study.plant.sensor_noise)
        )
    )

    def reach(noise: BoundedNoise | GaussianNoise, widths: Array) -> float:
        alone = plant_alone(threat, noise, np.outer(widths, [-1, 1]))
        (found,) = by_ranges(alone, limit.row, threat.horizon)
        if found.peak.bound == np.inf:
            raise UnboundedSetError(
                f"no ranges keep {limit.label} for all time, as {found.obstacle}; give the "
                "analysis a horizon="
            )
        return found.peak.bound

    if (noise := reach(study.noise, np.zeros(k))) >= limit.room:
        raise InfeasibleError(
            f"no ranges make {limit.label} safe: with the inputs held still, the noise alone "
            f"reaches {noise:.6g}, and there is {limit.room:.6g} to the limit"
        )
    return np.array([reach(none, unit) for unit in np.eye(k)]) / (limit.room - noise)


def _fairest(loads: Array) -> Array:
    """The x of greatest product with ``loads @ x ≤ 1``, by scaling each row's multiplier."""
    seen, found = loads.any(0), np.full(loads.shape[1], np.inf)
    loads, multipliers = loads[:, seen], np.ones(len(loads))
    if seen.any():
        for _ in range(MOST_ROUNDS):
            x = 1 / (multipliers @ loads)
            multipliers *= (used := loads @ x)
            if abs(used.max() - 1) < SETTLED:
                break
        found[seen] = x / used.max()
    return found

"""The limits that a user puts on the plant's signals, checked and brought into one form.

A user gives either an interval for each of some signals, as ``{label: (low, high)}``, or a polytope
``H x ≤ h``, as ``(H, h)``. Each finite end of an interval, and each row of H, becomes one one-sided
`Limit`. Limits are absolute if the plant has an operating point, while bounds are computed for
deviations from it. So a limit also holds its signal's operating value, which is called its *level*.
The distance from the level to the limit is the limit's *room*.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment
from reachsec.base.alignment import Axis
from reachsec.base.checks import as_interval
from reachsec.base.labels import numbered
from reachsec.base.types import Interval, Labels, Signal
from reachsec.errors import ModelError, warn
from reachsec.models.signals import STATE, Row
from reachsec.threats.study import Study

LimitsLike: TypeAlias = Mapping[Any, Interval] | tuple[ArrayLike, ArrayLike]


class Limit(NamedTuple):
    """A limit on one side of one signal: ``sign * (level + deviation) ≤ sign * value``.

    Attributes
    ----------
    label
        The limit in words, such as ``"h1 <= 2"``.
    row
        The signal's deviation, as weights on the plant's state and input.
    sign
        1 for an upper limit, and -1 for a lower one.
    value
        The limit itself, as the user gave it.
    level
        The signal's value at the operating point. It is 0 for a plant without one, and for a limit
        on an estimation error.
    """

    label: str
    row: Row
    sign: float
    value: float
    level: float

    @property
    def room(self) -> float:
        """How far the signal may deviate towards the limit. It is negative if it starts beyond."""
        return self.sign * (self.value - self.level)

    @property
    def outward_row(self) -> Row:
        """The signal's deviation, with the sign that makes it grow towards the limit."""
        return self.row if self.sign > 0 else self.row.negated()

    def on(self, study: Study) -> "Limit":
        """Return the same limit on the plant of another study, such as one of the true plants.

        The signal is looked up again, as a true plant may have other states and operating values.
        The model only stands in for a true plant, so there the limit keeps its room.
        """
        row = study.translated(self.row)
        level = self.level
        if study.threat.true_plants and study.question.of == "state":
            level = study.plant.signals.level_of(row, "limits")
        return self._replace(row=row, level=level)


def as_limits(limits: LimitsLike, study: Study, by_sensors: bool = True) -> tuple[Limit, ...]:
    """Check a user's limits, and return one `Limit` for each finite side, on the study's plant.

    The two limits of a signal hold the same `Row` object, which lets them share one bound.

    It warns of a limit that excludes the operating point. If the attack comes `by_sensors`, it also
    warns of a loop without a controller, in which the sensors have no way to move the plant.
    """
    if isinstance(limits, Mapping):
        one_sided = []
        for signal, interval in limits.items():
            one_sided += _limits_of_interval(signal, interval, study)
    elif isinstance(limits, tuple | list) and len(limits) == 2:
        H, h = limits
        one_sided = _limits_of_polytope(H, h, study)
    else:
        raise ModelError(
            f"limits must be {{label: (low, high)}} or (H, h) for H x <= h, got {limits!r:.60}"
        )

    if not one_sided:
        raise ModelError("limits must hold at least one finite limit")
    for limit in one_sided:
        if not (limit.row.state.any() or limit.row.input.any() or limit.row.noise.any()):
            raise ModelError(f"limits: {limit.label} has a zero row, so it limits no state")

    _warn_if_operating_point_is_excluded(one_sided, study)
    if by_sensors:
        study.warn_if_uncontrolled([limit.row for limit in one_sided])
    return tuple(one_sided)


def _limits_of_interval(signal: Signal, interval: Interval, study: Study) -> list[Limit]:
    """Return the lower and the upper limit of one signal, leaving out a side that is open."""
    row = study.row(signal, "limits")
    low, high = as_interval(interval, f"limits[{signal!r}]")
    level = 0.0
    if study.question.of == "state":
        level = study.plant.signals.level(signal, "limits")

    limits = []
    if np.isfinite(low):
        limits.append(Limit(f"{row.label} >= {low:g}", row, sign=-1.0, value=low, level=level))
    if np.isfinite(high):
        limits.append(Limit(f"{row.label} <= {high:g}", row, sign=1.0, value=high, level=level))
    return limits


def _limits_of_polytope(given_H: Any, given_h: Any, study: Study) -> list[Limit]:
    """Return an upper limit for each row of ``H x ≤ h``."""
    states = study.plant.axes.states
    H = alignment.matrix(given_H, "H of limits", "limits", states)
    faces = Axis(_face_labels(given_H, len(H), states))
    h = alignment.vector(given_h, "h of limits", faces)

    levels = np.zeros(len(H))
    if study.question.of == "state":
        # Only the states that H weighs need to have an operating value.
        is_weighed = H.any(axis=0)
        levels = H[:, is_weighed] @ study.plant.signals.levels(STATE, "limits", is_weighed)

    limits = []
    for index, weights in enumerate(H):
        label = f"H[{index}] x <= {h[index]:g}"
        row = study.combination(weights)
        limits.append(Limit(label, row, sign=1.0, value=h[index], level=levels[index]))
    return limits


def _face_labels(given_H: Any, count: int, states: Axis) -> Labels:
    """Return the labels of the rows of H, by which a labelled h is put in order.

    If H is a pandas table, they are those of its axis that does not name the states.
    """
    for labels in getattr(given_H, "axes", ()):
        if len(labels) == count and not states.knows(labels[0]):
            return tuple(labels)
    return numbered("H", count)


def _warn_if_operating_point_is_excluded(limits: Sequence[Limit], study: Study) -> None:
    """Warn of the first limit with no room, which suggests a mix-up of absolute and deviation."""
    violated = [limit for limit in limits if limit.room < 0]
    if not violated:
        return
    if study.question.of == "error":
        advice = "limits on an error are deviations"
    elif study.plant.signals.has_operating_point:
        advice = "limits are absolute, as the plant has an operating_point"
    else:
        advice = "if it was meant as absolute, give the plant an operating_point"
    limit = violated[0]
    warn(f"the limit {limit.label} already excludes the operating point, {limit.level:g}: {advice}")

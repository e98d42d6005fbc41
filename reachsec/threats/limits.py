"""The limits that a user puts on the plant's signals."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment
from reachsec.base.alignment import Axis
from reachsec.base.checks import as_interval
from reachsec.base.labels import numbered
from reachsec.base.types import Interval, Signal
from reachsec.errors import ModelError, warn
from reachsec.models.signals import STATE, Row
from reachsec.threats.study import Study

LimitsLike: TypeAlias = Mapping[Any, Interval] | tuple[ArrayLike, ArrayLike]


class Limit(NamedTuple):
    """``sign * signal ≤ sign * value``, where the signal is `level` plus the row."""

    label: str
    row: Row
    sign: float
    value: float
    level: float

    @property
    def room(self) -> float:
        """How far the signal may deviate towards the limit."""
        return self.sign * (self.value - self.level)

    def on(self, study: Study) -> "Limit":
        """The same limit, on another of the threat's plants."""
        is_absolute = self.row.label and study.question.of == "state"
        level = study.plant.signals.level(self.row.label, "limits") if is_absolute else self.level
        return self._replace(row=study.translated(self.row), level=level)


def as_limits(limits: LimitsLike, study: Study, by_sensors: bool = True) -> tuple[Limit, ...]:
    """One `Limit` for each finite side. Both sides of a signal share their row.

    If the attack is `by_sensors`, it warns of a loop that gives them no way to the plant.
    """
    if isinstance(limits, Mapping):
        found = [one for signal, pair in limits.items() for one in _sides(signal, pair, study)]
    elif isinstance(limits, tuple | list) and len(limits) == 2:
        found = _polytope(*limits, study)
    else:
        raise ModelError(
            f"limits must be {{label: (low, high)}} or (H, h) for H x <= h, got {limits!r:.60}"
        )
    if not found:
        raise ModelError("limits must hold at least one finite limit")
    for limit in found:
        if not (limit.row.state.any() or limit.row.input.any()):
            raise ModelError(f"limits: {limit.label} has a zero row, so it limits no state")
    if broken := next((limit for limit in found if limit.room < 0), None):
        if study.question.of == "error":
            advice = "limits on an error are deviations"
        elif study.plant.signals.has_operating_point:
            advice = "limits are absolute, as the plant has an operating_point"
        else:
            advice = "if it was meant as absolute, give the plant an operating_point"
        where = f"the operating point, {broken.level:g}"
        warn(f"the limit {broken.label} already excludes {where}: {advice}")
    study.warn_if_uncontrolled([limit.row for limit in found] if by_sensors else [])
    return tuple(found)


def _sides(signal: Signal, pair: Interval, study: Study) -> list[Limit]:
    row, ends = study.row(signal, "limits"), as_interval(pair, f"limits[{signal!r}]")
    level = study.plant.signals.level(signal, "limits") if study.question.of == "state" else 0.0
    return [
        Limit(f"{row.label} {relation} {end:g}", row, sign, end, level)
        for relation, sign, end in zip((">=", "<="), (-1.0, 1.0), ends, strict=True)
        if np.isfinite(end)
    ]


def _polytope(rows: Any, bounds: Any, study: Study) -> list[Limit]:
    signals, states = study.plant.signals, study.plant.axes.states
    H = alignment.matrix(rows, "H of limits", "limits", states)
    names = [x for x in getattr(rows, "axes", ()) if len(x) == len(H) and not states.knows(x[0])]
    labels = tuple(names[0]) if names else numbered("H", len(H))
    h = alignment.vector(bounds, "h of limits", Axis(labels))
    levels, used = np.zeros(len(H)), H.any(0)
    if study.question.of == "state":
        levels = H[:, used] @ signals.levels(STATE, "limits", used)
    return [
        Limit(f"H[{i}] x <= {h[i]:g}", study.combination(H[i]), 1.0, h[i], levels[i])
        for i in range(len(H))
    ]

"""How much of a reach comes from the attack, the disturbances, the set points and the noise.

The causes are taken away one after another, and the signal is bounded again each time. What a cause
adds is what the reach loses with it, and what is left at the end is the attack's. Where every input
is free the reach is a sum over them, and the parts are its terms. Protected sensors, alarms and
clips tie the inputs together, so that the order matters a little.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.errors import SolverError
from reachsec.models.bounded_inputs import Junction, all_entries
from reachsec.models.signals import Row
from reachsec.threats.study import Study

# The causes, in the order in which a table shows them.
CAUSES = ("attack", "disturbances", "set_points", "noise")


def parts_of_reaches(study: Study, rows: Sequence[Row], bounds: Array) -> Array:
    """Return the part of each signal's bound that each of the `CAUSES` adds, as (causes, signals).

    The study is of one plant. Beside an infinite part, the later ones are NaN.
    """
    without_set_points = _without(study, Junction.SET_POINT)
    without_loads = _without(without_set_points, Junction.DISTURBANCE)

    remaining = [bounds]
    previous = study
    for reduced in (without_set_points, without_loads):
        is_same = reduced is previous
        remaining.append(remaining[-1] if is_same else _lowered(remaining[-1], reduced, rows))
        previous = reduced
    of_attack = np.zeros(len(rows))
    if without_loads.threat.attacked.any() or without_loads.threat.bounded_inputs:
        of_attack = _lowered(remaining[-1], _without_noise(without_loads), rows)
    remaining.append(of_attack)

    with np.errstate(invalid="ignore"):
        set_points, disturbances, noise = -np.diff(remaining, axis=0) + 0.0  # This drops a -0.
    return np.array([of_attack, disturbances, set_points, noise])


def _without(study: Study, junction: Junction) -> Study:
    """Return the study in which nothing joins at a junction. If nothing did, it is this one."""
    threat = study.threat
    entries = all_entries(port for port in threat.bounded_inputs if port.junction is junction)
    if not entries:
        return study
    return Study(threat.holding(entries), study.question)


def _without_noise(study: Study) -> Study:
    if study.question.is_risk:
        # Gaussian noise adds nothing to the median, which is the reach at a risk of one half.
        return Study(study.threat, study.question._replace(tail=0.5))
    return study.under(noise_set="none")


def _lowered(bounds: Array, reduced: Study, rows: Sequence[Row]) -> Array:
    """Return the bounds of a study with fewer causes. Those of the larger one hold for it too."""
    with warnings.catch_warnings():
        # The report has given these warnings for the whole loop already.
        warnings.simplefilter("ignore")
        try:
            return np.minimum(bounds, [reach.peak.bound for reach in reduced.reaches(rows)])
        except SolverError:
            return np.full(len(rows), np.nan)


@dataclass(eq=False, repr=False)
class BreakdownTable(Table):
    """The parts of the reach towards each of some limits, by cause, as a report shows them."""

    labels: Labels
    parts: dict[str, Array]

    def _title(self) -> str:
        return "What each cause adds to the reach, from the operating point"

    def _columns(self) -> dict[str, Any]:
        return {"limit": self.labels, **self.parts}

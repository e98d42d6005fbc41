"""Margins to the limits that an engineer cares about."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot

from reachsec.base import checks
from reachsec.base.labels import index_of
from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.plotting import charts
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import witness
from reachsec.threats.study import Study

VERDICTS = SAFE, NOT_PROVEN, UNSAFE = "safe", "not proven safe", "shown unsafe"


@dataclass(eq=False, repr=False)
class SafetyReport(Table):
    """The result of `HiddenAttackAnalysis.safety`, with one entry for each limit.

    Attributes
    ----------
    labels : tuple of str
        The limits in words, such as ``"h1 <= 2"``.
    limits, reaches : ndarray
        Each limit, and a bound on how far its signal goes towards it.
    margins : ndarray
        The room left, in the limit's units. It is negative where the bound crosses the limit.
    verdicts : tuple of str
        ``"safe"``; ``"shown unsafe"`` if an attack crosses the limit; or ``"not proven safe"``
        if the bound crosses it and the best attack found does not.
    attacks : tuple of WorstCase or None
        The attack that crosses each limit that is shown unsafe, and None for the others.
    guarantee : str
        What "safe" means.
    """

    labels: Labels
    limits: Array
    reaches: Array
    margins: Array
    verdicts: tuple[str, ...]
    attacks: tuple[WorstCase | None, ...]
    guarantee: str

    @property
    def verdict(self) -> str:
        """The worst of the verdicts."""
        return max(self.verdicts, key=VERDICTS.index)

    @property
    def safe(self) -> bool:
        """Whether every limit is proved to hold."""
        return self.verdict == SAFE

    def __bool__(self) -> bool:
        return self.safe

    def plot(self, ax: Any = None) -> ControlPlot:
        """Draw each reach as a bar against its limit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        return charts.margins(self.labels, self.reaches, self.limits, self.verdicts, VERDICTS, ax)

    def _title(self) -> str:
        return f"Verdict: {self.verdict}, for attacks and noise that stay in their sets"

    def _columns(self) -> dict[str, Any]:
        values = self.labels, self.reaches, self.margins, self.verdicts
        return dict(zip(("limit", "reach", "margin", "verdict"), values, strict=True))


def safety(study: Study, limits: Any) -> SafetyReport:
    """Judge each limit by the support function, and look for an attack on each that fails."""
    labels, H, h, signs = _as_limits(limits, study.plant)
    reachable = study.reachable_set
    reaches = reachable.support(H.T)
    verdicts, attacks = [], []
    for row, limit, reach in zip(H, h, reaches, strict=True):
        verdict, attack = SAFE, None
        if reach > limit:
            # The nearer the limit is to the reach, the longer the attack must be to cross it.
            shortfall = np.clip((reach - limit) / (reach + abs(limit)) / 2, 1e-8, witness.SHORTFALL)
            steps = witness.default_steps(study, row, shortfall)
            found = witness.worst_case(study, row, min(steps, witness.longest_attack(study)))
            verdict, attack = (UNSAFE, found) if found.reach > limit else (NOT_PROVEN, None)
        verdicts.append(verdict)
        attacks.append(attack)
    return SafetyReport(
        tuple(labels),
        signs * h,
        signs * reaches,
        h - reaches,
        tuple(verdicts),
        tuple(attacks),
        reachable.guarantee,
    )


def _as_limits(limits: Any, plant: Plant) -> tuple[list[str], Array, Array, Array]:
    """Labels, H and h for H x ≤ h, and -1 for each row that the user gave as a lower limit."""
    if isinstance(limits, Mapping):
        rows = [row for signal, pair in limits.items() for row in _interval(signal, pair, plant)]
    elif isinstance(limits, tuple | list) and len(limits) == 2:
        H = checks.as_matrix(limits[0], "H of limits", "limits", plant.nstates)
        h = checks.as_vector(limits[1], "h of limits", len(H))
        rows = [(f"H[{i}] x <= {h[i]:g}", H[i], h[i], 1.0) for i in range(len(H))]
    else:
        raise ModelError(
            f"limits must be {{label: (low, high)}} or (H, h) for H x <= h, got {limits!r:.60}"
        )
    if not rows:
        raise ModelError("limits must hold at least one finite limit")
    for label, row, _, _ in rows:
        if not row.any():
            raise ModelError(f"limits: {label} has a zero row, so it limits no state")
    labels, *columns = zip(*rows, strict=True)
    H, h, signs = map(np.array, columns)
    return list(labels), H, h, signs


def _interval(signal: Any, pair: Any, plant: Plant) -> list[tuple[str, Array, float, float]]:
    """The rows for ``low <= signal <= high``, where the signal is a state or a true output."""
    states, outputs = tuple(plant.state_labels), tuple(plant.output_labels)
    names = states + outputs if isinstance(signal, str) else states
    index = index_of(signal, names, "limits")
    name, output = names[index], index - plant.nstates
    if output >= 0 and plant.D[output].any():
        raise ModelError(f"limits: the output {name!r} depends on u; limit C x by (H, h) instead")
    row = plant.C[output] if output >= 0 else np.eye(1, plant.nstates, index)[0]
    if isinstance(pair, Mapping | set) or len(ends := checks.as_items(pair)) != 2:
        raise ModelError(f"limits[{signal!r}] must be a pair (low, high), got {pair!r:.60}")
    low, high = (
        free
        if end is None or (np.isscalar(end) and end == free)
        else checks.as_number(end, f"limits[{signal!r}]")
        for end, free in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ModelError(f"limits[{signal!r}] must have low <= high, got ({low:g}, {high:g})")
    rows = [(f"{name} >= {low:g}", -row, -low, -1.0), (f"{name} <= {high:g}", row, high, 1.0)]
    return [one for one in rows if one[2] < np.inf]

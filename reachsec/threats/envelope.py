"""The reach of one signal over the time since an attack began."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import sizes
from reachsec.base.checks import as_interval
from reachsec.base.immutable import cached
from reachsec.base.tables import Table
from reachsec.base.types import Array, Interval
from reachsec.detectors.response import time_label
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.plant import sample_times
from reachsec.models.signals import STATE, Row
from reachsec.plotting import series
from reachsec.sets.support.reach import SHORTFALL
from reachsec.threats.study import Study


class Envelope(Table):
    """The result of `HiddenAttackAnalysis.envelope`. Its arrays are sizes of deviations.

    Attributes
    ----------
    signal : str
        The signal's label.
    time : ndarray
        The time of each sample since the attack began.
    reach : ndarray
        A bound on the signal at each of them, to either side, and on every true plant.
    above, below : ndarray
        The same for each side. They differ under uneven ranges or alarms.
    guarantee : str
        What that bound promises.
    """

    _MOST_ROWS = 12

    def __init__(self, study: Study, row: Row, steps: int | None) -> None:
        sizes.within(steps or 0, sizes.HORIZON, "steps of an envelope", "pass fewer steps")
        sides = [one.both_sides(one.translated(row), steps) for one in study.variants]
        if steps is None and (steps := study.threat.horizon) is None:
            for reach in (one for pair in sides for one in pair if not one.settles):
                raise UnboundedSetError(
                    f"the reach of {row.label or 'this signal'} never settles, as "
                    f"{reach.obstacle}; pass steps=, or give the analysis a horizon="
                )
            steps = max(one.length(SHORTFALL, sizes.HORIZON) for pair in sides for one in pair)
            sizes.within(steps, sizes.HORIZON, "steps for the reach to settle", "pass steps=")
        self._study, self._row, self.signal = study, row, row.label or "signal"
        curves = np.max([[one.curve(steps) for one in pair] for pair in sides], axis=0)
        self.above, self.below, self.reach = curves[0], curves[-1], curves.max(0)
        self.time = sample_times(study.plant, steps + 1)
        self.guarantee = study.guarantee

    @property
    @cached
    def attack_free(self) -> Array:
        """The linear loop's reach with no attack. Unlike `reach`, it counts runs that alarm."""
        steps, variants = len(self.time) - 1, self._study.variants
        return np.max([x.attack_free([x.translated(self._row)], steps)[0] for x in variants], 0)

    def plot(
        self, ax: Axes | None = None, *, limits: Interval | Mapping[Any, Interval] | None = None
    ) -> ControlPlot:
        """Draw the band that an attack can reach around the attack-free one.

        The values are absolute if the plant's operating point has one for this signal.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        limits : pair or dict, optional
            This signal's ``(low, high)``, or the limits given to `safety`, which hold that pair.
        """
        if isinstance(limits, Mapping):
            named = {self._study.row(key, "limits").label: pair for key, pair in limits.items()}
            if self.signal not in named:
                raise ModelError(f"limits has no entry for {self.signal!r}")
            limits = named[self.signal]
        ends = () if limits is None else as_interval(limits, "limits")
        try:
            level, name = self._level(), self.signal
        except ModelError:
            if ends:
                raise
            level, name = 0.0, f"deviation of {self.signal}"
        if self._study.question.of == "error":
            name = f"error in {self.signal}"
        times = f"{time_label(self._study.plant.dt)} since the attack began"
        finite = [end for end in ends if np.isfinite(end)]
        return series.envelope(
            self.time, level, (self.above, self.below), self.attack_free, finite, times, name, ax
        )

    def _level(self) -> float:
        signals, row = self._study.plant.signals, self._row
        if self._study.question.of == "error":
            return 0.0
        if row.label:
            return signals.level(row.label, "limits")
        return float(row.state[row.state != 0] @ signals.levels(STATE, "limits", row.state != 0))

    def _title(self) -> str:
        question = self._study.question
        basis = (
            f"a risk of {question.tail:g}" if question.is_risk else f"p = {1 - question.tail:.10g}"
        )
        what = f"the error in {self.signal}" if question.of == "error" else self.signal
        return f"How far {what} can deviate, at {basis}"

    def _columns(self) -> dict[str, Any]:
        sides = (
            {} if self._study.threat.is_symmetric else {"above": self.above, "below": self.below}
        )
        return {"time": self.time, "reach": self.reach, **sides, "attack_free": self.attack_free}

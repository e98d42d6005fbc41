"""The envelope of one signal: how far it can deviate at each sample since an attack began.

The `Study` bounds the signal upwards and downwards, on each true plant. The envelope takes the
largest of these bounds at each sample. By default it covers the attack's horizon, or if there is
none, enough samples for the bounds to settle.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import sizes
from reachsec.base.checks import as_interval
from reachsec.base.immutable import cached
from reachsec.base.tables import Table
from reachsec.base.time_unit import time_label
from reachsec.base.types import Array, Interval
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.plant import sample_times
from reachsec.models.signals import Row
from reachsec.plotting import series
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.threats.attack_free import attack_free_reach
from reachsec.threats.guarantees import note_on_model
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
        if steps is not None:
            sizes.within(steps, sizes.HORIZON, "steps of an envelope", "pass fewer steps")

        # Each plant has an upward reach, and then a downward one unless all loops are symmetric.
        reaches_by_plant = [
            variant.reaches(study.sides(variant.translated(row)), steps)
            for variant in study.variants
        ]
        if steps is None:
            steps = study.threat.horizon
        if steps is None:
            steps = _steps_to_settle(reaches_by_plant, row)

        curves_by_plant = []
        for reaches in reaches_by_plant:
            curves_by_plant.append([reach.curve(steps) for reach in reaches])
        curves = np.max(curves_by_plant, axis=0)  # (one or two sides, samples)

        self._study = study
        self._row = row
        self._curves_by_plant: Array = np.array(curves_by_plant)
        self.signal = row.label or "signal"
        self.above = curves[0]
        self.below = curves[-1]
        self.reach = curves.max(axis=0)
        self.time = sample_times(study.plant, steps + 1)
        self.guarantee = study.guarantee

    @property
    @cached
    def attack_free(self) -> Array:
        """How far the signal goes to either side without an attack.

        It is the linear loop's figure, which unlike `reach` counts runs that alarm. If a command is
        often clipped, it is a bound on the runs of the clipped loop that raise no alarm. It is NaN
        if the controller is unknown.
        """
        return self._attack_free_by_plant.max(axis=(0, 1))

    @property
    @cached
    def attack_free_above(self) -> Array:
        """The same upwards."""
        return self._attack_free_by_plant[:, 0].max(axis=0)

    @property
    @cached
    def attack_free_below(self) -> Array:
        """The same downwards."""
        return self._attack_free_by_plant[:, -1].max(axis=0)

    @property
    @cached
    def _attack_free_by_plant(self) -> Array:
        """The attack-free reach, as (plants, one or two sides, samples)."""
        steps = len(self.time) - 1
        curves_by_plant = []
        for variant, attacked in zip(self._study.variants, self._curves_by_plant, strict=True):
            rows = self._study.sides(variant.translated(self._row))
            curves_by_plant.append(attack_free_reach(variant, rows, attacked, steps))
        return np.array(curves_by_plant)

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
        interval = self._interval_in(limits) if isinstance(limits, Mapping) else limits
        finite_limits = []
        if interval is not None:
            finite_limits = [end for end in as_interval(interval, "limits") if np.isfinite(end)]

        levels = np.zeros(len(self._curves_by_plant))
        if self._study.question.of == "error":
            y_label = f"error in {self.signal}"
        else:
            try:
                levels = self._operating_values()
                y_label = self.signal
            except ModelError:
                # Limits are absolute, so they cannot be drawn beside deviations.
                if interval is not None:
                    raise
                y_label = f"deviation of {self.signal}"

        # True plants may rest at different values. The bands must hold the signal on all of them.
        level = (levels.min() + levels.max()) / 2
        band = _band_around(self._curves_by_plant, levels - level)
        attack_free_band = _band_around(self._attack_free_by_plant, levels - level)
        return series.envelope(
            self.time,
            level,
            band,
            attack_free_band,
            finite_limits,
            self._study.plant.dt,
            y_label,
            ax,
        )

    def _interval_in(self, limits: Mapping[Any, Interval]) -> Interval:
        """Return this signal's (low, high) from limits that are keyed by label or by index."""
        by_label = {}
        for signal, interval in limits.items():
            label = self._study.row(signal, "limits").label
            by_label[label] = interval
        if self.signal not in by_label:
            raise ModelError(f"limits has no entry for {self.signal!r}")
        return by_label[self.signal]

    def _operating_values(self) -> Array:
        """Return the signal's operating value on each plant, or else raise ModelError."""
        plants = [variant.plant for variant in self._study.variants]
        return np.array([plant.signals.level_of(self._row, "limits") for plant in plants])

    def _title(self) -> str:
        question = self._study.question
        subject = f"the error in {self.signal}" if question.of == "error" else self.signal
        if question.is_risk:
            return f"How far {subject} can deviate, at a risk of {question.tail:g}"
        return f"How far {subject} can deviate, at p = {1 - question.tail:.10g}"

    def _headings(self) -> dict[str, str]:
        return {"time": time_label(self._study.plant.dt)}

    def _note(self) -> str:
        return note_on_model(self._study.threat)

    def _columns(self) -> dict[str, Any]:
        columns = {"time": self.time, "reach": self.reach}
        if not self._study.threat.is_symmetric:
            columns["above"] = self.above
            columns["below"] = self.below
        columns["attack_free"] = self.attack_free
        if not self._study.threat.is_symmetric:
            columns["attack_free_above"] = self.attack_free_above
            columns["attack_free_below"] = self.attack_free_below
        return columns


def _steps_to_settle(reaches_by_plant: Sequence[Sequence[Reach]], row: Row) -> int:
    """Return the samples after which every reach of an endless attack is close to its limit."""
    all_reaches = [reach for reaches in reaches_by_plant for reach in reaches]
    for reach in all_reaches:
        if not reach.settles:
            raise UnboundedSetError(
                f"the reach of {row.label or 'this signal'} never settles, as "
                f"{reach.obstacle}; pass steps=, or give the analysis a horizon="
            )
    steps = max(reach.length(SHORTFALL, sizes.HORIZON) for reach in all_reaches)
    sizes.within(steps, sizes.HORIZON, "steps for the reach to settle", "pass steps=")
    return steps


def _band_around(curves_by_plant: Array, offsets: Array) -> tuple[Array, Array]:
    """Return how far above and below one level the curves of all plants go, each as (samples,).

    The curves are (plants, sides, samples), and `offsets` holds each plant's operating value less
    that level.
    """
    above = curves_by_plant[:, 0] + offsets[:, None]
    below = curves_by_plant[:, -1] - offsets[:, None]
    return above.max(axis=0), below.max(axis=0)

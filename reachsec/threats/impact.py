"""The impact curve: how far a hidden attack can take a signal, against the false alarm rate.

Fewer false alarms need a higher threshold, and a higher threshold hides a larger attack. The curve
shows that price. For each rate, the detector is tuned to it, and the signal's reach is bounded
again: to either side, and on every true plant.
"""

import functools
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.time_unit import time_label
from reachsec.base.workers import job_results
from reachsec.detectors.detector import at_rate, describe_mismatch
from reachsec.errors import UnboundedSetError, warn
from reachsec.models.signals import Row
from reachsec.plotting import charts
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.study import Study


class ImpactCurve(Table):
    """The result of `HiddenAttackAnalysis.impact_curve`, with one entry for each rate.

    Attributes
    ----------
    false_alarm_rates, thresholds : ndarray
        The rates that were asked for, and the detector's threshold at each.
    times : ndarray
        The mean time between false alarms: the sample time over the rate.
    reaches : ndarray
        A bound on how far the signal can deviate.
    """

    def __init__(
        self, study: Study, row: Row, rates: list[float], executor: Executor | None
    ) -> None:
        detector = study.threat.detector
        model_mismatch = describe_mismatch(detector)
        if model_mismatch:
            warn(
                f"{model_mismatch}. The curve keeps its Σ, but takes each threshold from the model"
            )
        point_at = functools.partial(_point_at, study, row)
        points = job_results(point_at, rates, executor, "tuning and bounding")

        self.thresholds = np.array([point.threshold for point in points])
        self.reaches = np.array([point.reach for point in points])
        self.false_alarm_rates = np.array(rates)
        self.times = float(study.plant.dt) / self.false_alarm_rates
        self._signal = row.label or "the signal"
        self._risk = study.question.tail
        self._note_on_model = note_on_model(study.threat)
        self._dt = study.plant.dt
        self._detector_name = type(detector).__name__

    def plot(
        self, ax: Axes | None = None, *, label: str | None = None, **style: Any
    ) -> ControlPlot:
        """Draw the reach against the mean time between false alarms. Lower is better.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show such a curve for this signal.
        label : str, optional
            The legend entry; the detector's class by default.
        **style
            Properties of the line, such as ``color``.
        """
        if label is None:
            label = self._detector_name
        x_label = time_label(self._dt, "mean time between false alarms")
        y_label = f"reach of {self._signal}"
        return charts.impact(self.times, self.reaches, x_label, y_label, ax, label, style)

    def _title(self) -> str:
        return (
            f"The reach of {self._signal} past a {self._detector_name}, at a risk of {self._risk:g}"
        )

    def _headings(self) -> dict[str, str]:
        return {"time_between_alarms": time_label(self._dt, "time_between_alarms")}

    def _note(self) -> str:
        return self._note_on_model

    def _columns(self) -> dict[str, Any]:
        return {
            "false_alarm_rate": self.false_alarm_rates,
            "time_between_alarms": self.times,
            "threshold": self.thresholds,
            "reach": self.reaches,
        }


class _Point(NamedTuple):
    """The detector's threshold at one false alarm rate, and the bound on the signal there."""

    threshold: float
    reach: float


def _point_at(study: Study, row: Row, false_alarm_rate: float) -> _Point:
    """Tune the detector to a false alarm rate, and bound the signal under that detector."""
    detector = at_rate(study.threat.detector, false_alarm_rate)
    retuned = study.under(detector=detector)

    reaches = []
    for variant in retuned.variants:
        reaches += variant.both_sides(variant.translated(row))
    furthest = max(reaches, key=lambda reach: reach.peak.bound)

    if furthest.peak.bound == np.inf:
        # No horizon helps a loop that may be anywhere when the attack begins.
        has_start = all(variant.unknown_start is None for variant in retuned.variants)
        remedy = "; give the analysis a horizon=" if has_start else ""
        raise UnboundedSetError(f"the signal's reach is infinite, as {furthest.obstacle}{remedy}")
    return _Point(detector.threshold, furthest.peak.bound)

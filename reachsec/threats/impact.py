"""What a lower false alarm rate costs."""

import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.workers import collect
from reachsec.detectors.detector import at_rate, mismatch
from reachsec.errors import UnboundedSetError, warn
from reachsec.models.signals import Row
from reachsec.plotting import charts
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
        if mismatch(detector):
            warn(
                f"{mismatch(detector)}. The curve keeps its Σ, but takes each threshold from the "
                "model"
            )
        found = collect(
            functools.partial(_impact, study, row), rates, executor, "tuning and bounding"
        )
        self.thresholds, self.reaches = np.transpose(found)
        self.false_alarm_rates = np.array(rates)
        self.times = float(study.plant.dt) / self.false_alarm_rates
        self._signal = row.label or "the signal"
        self._risk = study.question.tail
        self._dt = study.plant.dt
        self._detector = type(detector).__name__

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
        names = (
            f"mean {'samples' if self._dt is True else 'time'} between false alarms",
            f"reach of {self._signal}",
        )
        return charts.impact(
            self.times, self.reaches, *names, ax, self._detector if label is None else label, style
        )

    def _title(self) -> str:
        return f"The reach of {self._signal} past a {self._detector}, at a risk of {self._risk:g}"

    def _columns(self) -> dict[str, Any]:
        return {
            "false_alarm_rate": self.false_alarm_rates,
            "time_between_alarms": self.times,
            "threshold": self.thresholds,
            "reach": self.reaches,
        }


def _impact(study: Study, row: Row, rate: float) -> tuple[float, float]:
    detector = at_rate(study.threat.detector, rate)
    variants = study.under(detector=detector).variants
    found = (reach for one in variants for reach in one.both_sides(one.translated(row)))
    if (reach := max(found, key=lambda one: one.peak.bound)).peak.bound == np.inf:
        raise UnboundedSetError(
            f"the signal's reach is infinite, as {reach.obstacle}; give the analysis a horizon="
        )
    return detector.threshold, reach.peak.bound

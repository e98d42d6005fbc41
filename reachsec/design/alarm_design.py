"""The limit alarm that was designed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array
from reachsec.design.gain_design import Analysis
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.plotting import charts
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport


@dataclass(eq=False, repr=False)
class AlarmDesign(Table, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.design_alarm`.

    Loads and set points move the estimate too, so check the levels with ``alarm.monitor(log)``.

    Attributes
    ----------
    alarm : LimitAlarm or None
        The alarm, with its observer. It is None if every limit is safe without one.
    false_alarm_rate : float or None
        The share of attack-free samples at which it is on in the model's linear loop, summed over
        its signals. It is None if there is no such rate, as when a disturbance drifts.
    analysis : HiddenAttackAnalysis
        The analysis with this alarm.
    report, previous_report : SafetyReport
        The verdict with the alarm, and without it.
    """

    alarm: LimitAlarm | None
    false_alarm_rate: float | None
    analysis: Analysis
    report: SafetyReport
    previous_report: SafetyReport
    _limits: Sequence[Limit]

    @property
    def _levels(self) -> Array:
        """The level that guards each limit, or NaN."""
        own = self.alarm.limits if self.alarm else {}
        found = [own.get(x.row.label, (None, None))[int(x.sign > 0)] for x in self._limits]
        return np.array(found, dtype=float)

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the reach towards each limit before and after, with the alarm's level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        pairs = zip(self._levels, self._limits, strict=True)
        marks = np.array([x.sign * (level - x.level) / (x.room or np.nan) for level, x in pairs])
        before, after = self.previous_report.ratios, self.report.ratios
        return charts.before_and_after(
            self.report.labels, before, after, "with the alarm", ax, marks
        )

    def _title(self) -> str:
        if self.alarm is None:
            return "Safe as it is: no alarm is needed"
        rate = "no false alarm rate, as the estimate drifts"
        if self.false_alarm_rate is not None:
            rate = f"a false alarm rate of {self.false_alarm_rate:.3g}"
        return (
            f"With an alarm on the trusted estimate: {self.report.verdict}. The model gives {rate}"
        )

    def _columns(self) -> dict[str, Any]:
        return {
            "limit": self.report.labels,
            "level": self._levels,
            "previous_reach": self.previous_report.reaches,
            "reach": self.report.reaches,
            "verdict": self.report.verdicts,
        }

"""The response of a detector or a limit alarm: its statistic and its alarms at each sample.

The functions after the class prepare a response for plots and tables. A simulation's response uses
them too, for the detector's part of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import checks
from reachsec.base.immutable import Immutable
from reachsec.base.tables import data_frame
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.time_stamps import drawable_stamps
from reachsec.plotting import series


@dataclass(eq=False, repr=False)
class DetectorResponse(Immutable):
    """The result of `Detector.evaluate` and `Detector.monitor`.

    Attributes
    ----------
    time : ndarray or pandas.Index
        The time of each sample. A log's dates and durations stay as pandas holds them.
    statistic, alarms : ndarray
        As (time,), or as (trial, time) if the residuals had trials.
    threshold : float
        A sample alarms when its statistic is above this.
    dt : float or True
        The plant's sample time.
    """

    time: Array
    statistic: Array
    alarms: Array
    threshold: float
    dt: float | bool

    @property
    def alarm_rate(self) -> float:
        """The share of samples that alarm, among those that were judged."""
        was_judged = self.alarms | ~np.isnan(self.statistic)
        judged_count = np.count_nonzero(was_judged)
        if judged_count == 0:
            return np.nan
        return float(self.alarms.sum() / judged_count)

    def plot(self, trial: int = 0, ax: Axes | None = None) -> ControlPlot:
        """Draw the statistic with its threshold and alarms.

        Parameters
        ----------
        trial : int
            Which trial to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        time, axis_label = drawable_stamps(self.time, self.dt)
        return series.history(time, axis_label, [], statistic_of(self, trial), ax)

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each trial and sample."""
        return data_frame(columns_of(self))

    def __repr__(self) -> str:
        return f"<DetectorResponse: {self.alarms.sum()} alarms in {self.alarms.size} samples>"


def time_label(dt: float | bool) -> str:
    """Return the name of a time axis, which counts samples if the sample time is not known."""
    return "sample" if dt is True else "time"


def statistic_of(response: DetectorResponse, trial: int) -> series.Statistic:
    """Return one trial's statistic and alarms, each as (time,), and the threshold, for a plot."""
    statistic = np.atleast_2d(response.statistic)
    alarms = np.atleast_2d(response.alarms)
    index = checks.as_count(trial, "trial", 0)
    if index >= len(statistic):
        raise ModelError(f"trial must be from 0 to {len(statistic) - 1}, got {index}")
    return series.Statistic(statistic[index], response.threshold, alarms[index])


def columns_of(response: DetectorResponse) -> list[tuple[str, Array]]:
    """Return the names and values of a table's columns, with a row for each trial and sample."""
    trials, steps = np.atleast_2d(response.alarms).shape
    # A single trial keeps its time stamps as they are, since they may be a pandas index.
    time = response.time if trials == 1 else np.tile(response.time, trials)
    columns = [("time", time)]
    if response.alarms.ndim == 2:
        columns.append(("trial", np.repeat(np.arange(trials), steps)))
    columns.append(("statistic", response.statistic.ravel()))
    columns.append(("alarm", response.alarms.ravel()))
    return columns

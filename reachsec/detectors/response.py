"""What a detector made of a record of residuals."""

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
from reachsec.logs.time_stamps import drawable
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
        judged = np.count_nonzero(self.alarms | ~np.isnan(self.statistic))
        return float(self.alarms.sum() / judged) if judged else np.nan

    def plot(self, trial: int = 0, ax: Axes | None = None) -> ControlPlot:
        """Draw the statistic with its threshold and alarms.

        Parameters
        ----------
        trial : int
            Which trial to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        time, name = drawable(self.time, self.dt)
        return series.history(time, name, [], statistic_of(self, trial), ax)

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each trial and sample."""
        return data_frame(columns_of(self))

    def __repr__(self) -> str:
        return f"<DetectorResponse: {self.alarms.sum()} alarms in {self.alarms.size} samples>"


def time_label(dt: float | bool) -> str:
    """The name of a time axis."""
    return "sample" if dt is True else "time"


def statistic_of(response: DetectorResponse, trial: int) -> series.Statistic:
    """One trial, ready to draw."""
    values, alarms = np.atleast_2d(response.statistic, response.alarms)
    index = checks.as_count(trial, "trial", 0)
    if index >= len(values):
        raise ModelError(f"trial must be from 0 to {len(values) - 1}, got {index}")
    return series.Statistic(values[index], response.threshold, alarms[index])


def columns_of(response: DetectorResponse) -> list[tuple[str, Array]]:
    """Table columns with a row for each trial and sample."""
    trials, steps = np.atleast_2d(response.alarms).shape
    columns = [("time", response.time if trials == 1 else np.tile(response.time, trials))]
    if response.alarms.ndim == 2:
        columns.append(("trial", np.repeat(np.arange(trials), steps)))
    return [*columns, ("statistic", response.statistic.ravel()), ("alarm", response.alarms.ravel())]

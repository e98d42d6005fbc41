"""The response of a detector or a limit alarm: its statistic and its alarms at each sample.

The functions after the class prepare a response for plots and tables. A simulation's response uses
them too, for the detector's part of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base import checks
from reachsec.base.immutable import Immutable, locked
from reachsec.base.tables import data_frame
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.reading import Log
from reachsec.logs.time_stamps import drawable_stamps
from reachsec.plotting import series


class Gaps(NamedTuple):
    """What a log's gaps did to each of its rows. Every array is as (rows,).

    Attributes
    ----------
    skipped
        How many samples the log skips just before the row.
    is_partial
        Whether the row lacks any of the signals that are tested.
    is_unsure
        Whether the observer knew too little of the state to show an attack.
    """

    skipped: Array
    is_partial: Array
    is_unsure: Array


def gaps_of(log: Log, tested: Array, is_unsure: Array) -> Gaps:
    """Return a log's gaps, from the signals that are `tested`, as (rows, signals), with NaN."""
    skipped = np.zeros(len(log.samples), dtype=int)
    if log.samples[-1] >= len(log.samples):
        skipped[1:] = np.diff(log.samples) - 1
    is_missing = np.isnan(tested)
    is_partial = np.zeros(len(tested), dtype=bool)
    if is_missing.any():
        is_partial[:] = is_missing.any(axis=1)
    return Gaps(skipped, is_partial, is_unsure)


@dataclass(eq=False, repr=False)
class DetectorResponse(Immutable):
    """The result of `Detector.evaluate`, `Detector.monitor` and `LimitAlarm.monitor`.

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
    _gaps: Gaps | None = None

    @property
    def judged(self) -> Array:
        """Whether each row was judged, in the shape of `alarms`.

        A row is not judged if it has no reading, or if the observer is unsure of the state, as it
        is after a gap, a missing input, or a start away from the operating point. An attack that
        begins there may be taken for the plant's state, and so go unseen in later rows too. Such
        a row may still alarm, and a limit alarm's estimate then rests on a guess.
        """
        if self._gaps is None:
            return locked(self._was_tested)
        return locked(self._was_tested & ~self._gaps.is_unsure)

    @property
    def skipped(self) -> Array:
        """How many samples the log skips just before each row, in the shape of `alarms`."""
        if self._gaps is None:
            return np.broadcast_to(0, self.alarms.shape)
        return locked(self._gaps.skipped)

    @property
    def partial(self) -> Array:
        """Whether each row was judged on only some of its signals, in the shape of `alarms`."""
        if self._gaps is None:
            return np.broadcast_to(False, self.alarms.shape)
        return locked(self.judged & self._gaps.is_partial)

    @property
    def unjudged(self) -> int:
        """The number of samples that were not judged: rows of the log, and those that it skips."""
        return int(np.count_nonzero(~self.judged) + self.skipped.sum())

    @property
    def _was_tested(self) -> Array:
        return self.alarms | ~np.isnan(self.statistic)

    @property
    def alarm_rate(self) -> float:
        """The share of samples that alarm, among those that have a statistic."""
        tested_count = np.count_nonzero(self._was_tested)
        if tested_count == 0:
            return np.nan
        return float(self.alarms.sum() / tested_count)

    def plot(self, trial: int = 0, ax: Axes | None = None) -> ControlPlot:
        """Draw the statistic with its threshold and alarms, and shade what was not judged.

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
        """Return a `pandas.DataFrame` with a row for each trial and sample.

        That of a log also has the columns `judged`, `partial` and `skipped`.
        """
        columns = columns_of(self)
        if self._gaps is not None:
            columns.append(("judged", self.judged))
            columns.append(("partial", self.partial))
            columns.append(("skipped", self.skipped))
        return data_frame(columns)

    def __repr__(self) -> str:
        parts = [f"{self.alarms.sum()} alarms in {self.alarms.size} samples"]
        counts = {
            "skipped by the log": self.skipped.sum(),
            "with nothing to test": np.count_nonzero(~self._was_tested),
            "with the observer unsure": np.count_nonzero(self._was_tested & ~self.judged),
        }
        causes = [f"{count} {cause}" for cause, count in counts.items() if count]
        if causes:
            parts.append(f"{self.unjudged} not judged ({', '.join(causes)})")
        if self.partial.any():
            parts.append(f"{self.partial.sum()} judged on only some of their signals")
        return f"<DetectorResponse: {'; '.join(parts)}>"


# Only this many of a limit alarm's signals get a panel, so that the figure fits on a page.
MOST_SIGNAL_PANELS = 4


@dataclass(eq=False, repr=False)
class LimitAlarmResponse(DetectorResponse):
    """The response of a limit alarm, which also keeps each watched signal for its plot."""

    _signals: tuple[series.Panel, ...] = ()

    def plot(self, trial: int = 0, ax: Axes | Sequence[Axes] | None = None) -> ControlPlot:
        """Draw each signal with its levels, above how far the worst of them is beyond its level.

        Parameters
        ----------
        trial : int
            Which trial to draw. A log has only one.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each panel, or a single one for the last panel alone. By default they go in a
            new figure.
        """
        subject = self._signals[0].name if len(self._signals) == 1 else "worst signal"
        statistic = statistic_of(self, trial)._replace(name=f"{subject} beyond its level")
        panels = () if isinstance(ax, Axes) else self._signals[:MOST_SIGNAL_PANELS]
        time, axis_label = drawable_stamps(self.time, self.dt)
        return series.history(time, axis_label, panels, statistic, ax)


def statistic_of(response: DetectorResponse, trial: int) -> series.Statistic:
    """Return one trial's statistic and alarms, each as (time,), and the threshold, for a plot."""
    statistic = np.atleast_2d(response.statistic)
    alarms = np.atleast_2d(response.alarms)
    index = checks.as_count(trial, "trial", 0)
    if index >= len(statistic):
        raise ModelError(f"trial must be from 0 to {len(statistic) - 1}, got {index}")
    judged = np.atleast_2d(response.judged)[index]
    skipped = np.atleast_2d(response.skipped)[index]
    return series.Statistic(statistic[index], response.threshold, alarms[index], judged, skipped)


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

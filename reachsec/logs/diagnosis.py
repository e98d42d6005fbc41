"""How a log's residuals differ from what the model expects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.model_fit import explained_by_inputs, simulated
from reachsec.logs.noise_fit import require_readings
from reachsec.logs.reading import Log
from reachsec.logs.time_stamps import drawable
from reachsec.plotting import series

LAGS = 20
FEWEST_SAMPLES = 50
# A finding must be this many standard errors from the model, and large enough to matter: a bias
# in standard deviations, a log variance ratio, a correlation, and an excess kurtosis.
SIGNIFICANT = 4.0
BIAS, VARIANCE, CORRELATION, KURTOSIS = 0.2, 0.1, 0.1, 1.0
# The model is at fault if inputs explain this share of the residual, or any with a fit below this.
EXPLAINED, POOR_FIT = 0.05, 0.5
DRAWN_ROWS = 100_000


class ResidualDiagnosis(Table):
    """The result of `LuenbergerObserver.diagnose`, with one entry for each sensor.

    Attributes
    ----------
    sensors : tuple of str
        The sensors' labels.
    bias : ndarray
        The residual's mean, in the sensor's units.
    variance_ratio : ndarray
        Its variance over the model's.
    autocorrelation : ndarray
        Its correlation from one sample to the next.
    kurtosis : ndarray
        Its excess kurtosis, which is 0 for Gaussian noise and large for glitches.
    simulation_fit : ndarray
        ``1 - |y - ŷ| / |y - mean y|``, with ŷ from the inputs alone and the best start. It is low
        for a right model too if noise, and not the inputs, moves the reading.
    advice : tuple of str
        What is off, and what to do about it.
    """

    def __init__(self, model: Filter, log: Log, levels: Array, expected: Array) -> None:
        """`levels` are the readings' operating point, and `expected` is as (sensor, lag)."""
        require_readings(log, FEWEST_SAMPLES, "a diagnosis")
        record = model.record(log)
        sensors, residuals = log.sensors, model.residuals(record)
        counts, shown = (
            (~np.isnan(residuals)).sum(0),
            slice(None, None, 1 + len(log.rows) // DRAWN_ROWS),
        )
        response, self.simulation_fit = simulated(model, record)
        self._explained = explained_by_inputs(residuals, record.inputs)
        self._time, self._time_label = drawable(log.stamps[shown], log.dt)
        self._overlay = (np.array([log.readings, response[record.rows]]) + levels)[:, shown].T
        self.sensors, self.bias = sensors, np.nanmean(residuals, 0)
        centred = residuals - self.bias
        variance = np.maximum(np.nanmean(centred**2, 0), np.finfo(float).tiny ** 0.4)
        self.variance_ratio = variance / expected[:, 0]
        self.kurtosis = np.nanmean(centred**4, 0) / variance**2 - 3
        known, filled = ~np.isnan(centred), np.nan_to_num(centred)
        measured = [np.ones(len(sensors))]
        for lag in range(1, LAGS + 1):
            one, two = filled[lag:] * known[:-lag], filled[:-lag] * known[lag:]
            sizes = np.linalg.norm(one, axis=0) * np.linalg.norm(two, axis=0)
            measured.append((one * two).sum(0) / np.where(sizes > 0, sizes, np.nan))
        self._measured = np.array(measured).T
        self._expected = expected / expected[:, :1]
        self.autocorrelation = self._measured[:, 1]
        self._scores = (residuals / np.sqrt(expected[:, 0])).T[
            :, :: 1 + len(residuals) // DRAWN_ROWS
        ]
        self.advice = tuple(self._advice(i, variance[i], counts[i]) for i in range(len(sensors)))

    def _advice(self, i: int, variance: float, count: int) -> str:
        fit = self.simulation_fit[i]
        if self._explained[i] > (0 if fit < POOR_FIT else EXPLAINED):
            return (
                "the model is at fault, as the inputs explain the residual, and its simulation "
                f"fit is {fit:.0%}: use Plant.identify"
            )
        # Correlated samples count as fewer.
        error = SIGNIFICANT * np.sqrt(max(2 * np.nansum(abs(self._measured[i])) - 1, 1) / count)
        bias, ratio = self.bias[i] / np.sqrt(variance), self.variance_ratio[i]
        faults, remedies = [], []
        if abs(bias) > max(BIAS, error):
            faults.append(f"an offset of {bias:.2g} standard deviations")
            remedies.append("check the operating_point")
        if abs(np.log(ratio)) > max(VARIANCE, np.sqrt(2) * error):
            faults.append("more noise than the model" if ratio > 1 else "less noise than the model")
        if np.nanmax(abs(self._measured[i] - self._expected[i])) > max(CORRELATION, error):
            faults.append("correlation that the model lacks")
        if len(faults) > len(remedies):
            remedies.append("use fit_noise")
        if self.kurtosis[i] > max(KURTOSIS, np.sqrt(24) * error):
            faults.append("heavy tails")
            remedies.append("look for glitches")
        if not faults:
            return "agrees with the model"
        return f"{', '.join(faults)}: {', '.join(remedies)}, then calibrate the detector"

    def plot(self, ax: Sequence[Axes] | None = None) -> ControlPlot:
        """Draw the model's response over the log, above each residual's tail and autocorrelation.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            Where to draw: one for each of the first four sensors, and two more. A pair gets those
            last two alone. A new figure by default.
        """
        return series.diagnosis(
            self.sensors,
            self._time,
            self._time_label,
            self._overlay,
            self._scores,
            self._measured,
            self._expected,
            ax,
        )

    def _title(self) -> str:
        return "The log's residuals against the model"

    def _columns(self) -> dict[str, Any]:
        names = "bias", "variance_ratio", "autocorrelation", "kurtosis", "simulation_fit", "advice"
        return {"sensor": self.sensors} | {name: getattr(self, name) for name in names}

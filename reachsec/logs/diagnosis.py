"""How a log's residuals differ from what the model expects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.plotting import series

LAGS = 20
FEWEST_SAMPLES = 50
# A finding must be this many standard errors from the model, and large enough to matter: a bias
# in standard deviations, a log variance ratio, a correlation, and an excess kurtosis.
SIGNIFICANT = 4.0
BIAS, VARIANCE, CORRELATION, KURTOSIS = 0.2, 0.1, 0.1, 1.0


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
    advice : tuple of str
        What is off, and what to do about it.
    """

    def __init__(
        self, sensors: Labels, residuals: Array, intervals: Array, expected: Array
    ) -> None:
        """`expected` is the model's autocovariance, as (sensor, lag)."""
        counts = (~np.isnan(residuals)).sum(0)
        if counts.min() < FEWEST_SAMPLES:
            raise ModelError(
                f"log has {counts.min()} samples, but a diagnosis takes {FEWEST_SAMPLES}"
            )
        self.sensors, self.bias = sensors, np.nanmean(residuals, 0)
        centred = residuals - self.bias
        variance = np.maximum(np.nanmean(centred**2, 0), np.finfo(float).tiny ** 0.4)
        self.variance_ratio = variance / expected[:, 0]
        self.kurtosis = np.nanmean(centred**4, 0) / variance**2 - 3
        samples, measured = np.cumsum(intervals) - intervals, [variance]
        for lag in range(1, LAGS + 1):
            products = (centred[lag:] * centred[:-lag])[samples[lag:] - samples[:-lag] == lag]
            measured.append(np.nansum(products, 0) / np.maximum((~np.isnan(products)).sum(0), 1))
        self._measured = (np.array(measured) / variance).T
        self._expected = expected / expected[:, :1]
        self.autocorrelation = self._measured[:, 1]
        self._scores = (residuals / np.sqrt(expected[:, 0])).T[:, :: 1 + len(residuals) // 100_000]
        self.advice = tuple(self._advice(i, variance[i], counts[i]) for i in range(len(sensors)))

    def _advice(self, i: int, variance: float, count: int) -> str:
        # Correlated samples count as fewer.
        error = SIGNIFICANT * np.sqrt(max(2 * abs(self._measured[i]).sum() - 1, 1) / count)
        bias, ratio = self.bias[i] / np.sqrt(variance), self.variance_ratio[i]
        faults, remedies = [], []
        if abs(bias) > max(BIAS, error):
            faults.append(f"an offset of {bias:.2g} standard deviations")
            remedies.append("check the operating_point")
        if abs(np.log(ratio)) > max(VARIANCE, np.sqrt(2) * error):
            faults.append("more noise than the model" if ratio > 1 else "less noise than the model")
        if abs(self._measured[i] - self._expected[i]).max() > max(CORRELATION, error):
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
        """Draw each residual's tail and its autocorrelation, beside the model's.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        return series.diagnosis(self.sensors, self._scores, self._measured, self._expected, ax)

    def _title(self) -> str:
        return "The log's residuals against the model"

    def _columns(self) -> dict[str, Any]:
        names = "bias", "variance_ratio", "autocorrelation", "kurtosis", "advice"
        return {"sensor": self.sensors} | {name: getattr(self, name) for name in names}

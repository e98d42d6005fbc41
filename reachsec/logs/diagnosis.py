"""How a log's residuals differ from what the model expects, and what to do about it.

Each sensor is judged by itself. If the past inputs explain its residual, the dynamics are wrong,
and nothing else is worth saying. Otherwise the residual's mean, variance, autocorrelation and
kurtosis are compared with the model's. A difference is reported only if it is both statistically
significant and large enough to matter, since a long log makes any difference significant. One
that the plant's unmeasured disturbances can cause within their ranges is put down to those.

A simulation of the model may also miss by more than the noise and those ranges allow. For a model
that was written by hand, a wrong gain, operating point or noise is the likelier cause, and is named
first, unless the miss *drifts* more slowly than any of those could make it. An identified model had
all three fitted, so it needs a margin.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.labels import listing
from reachsec.base.tables import Table
from reachsec.base.types import Array
from reachsec.logs.beyond_model import Comparison
from reachsec.logs.model_fit import explained_by_inputs, simulate_record
from reachsec.logs.reading import Log
from reachsec.logs.time_stamps import drawable_stamps
from reachsec.plotting import series

# The residual's autocorrelation is compared with the model's up to this lag.
LAGS = 20


def _autocorrelations(centred: Array, runs: list[slice]) -> Array:
    """Return the autocorrelation of each column of `centred`, as (m, LAGS + 1).

    Each lag uses only the pairs of samples that are both there and in the same one of the `runs`.
    It is NaN if there are none.
    """
    joins = np.array([run.start for run in runs[1:]], dtype=int)
    centred = np.insert(centred, np.repeat(joins, LAGS), np.nan, axis=0)
    is_known = ~np.isnan(centred)
    filled = np.nan_to_num(centred)
    by_lag = [np.ones(centred.shape[1])]
    for lag in range(1, LAGS + 1):
        later = np.where(is_known[:-lag], filled[lag:], 0.0)
        earlier = np.where(is_known[lag:], filled[:-lag], 0.0)
        norms = np.linalg.norm(later, axis=0) * np.linalg.norm(earlier, axis=0)
        norms = np.where(norms > 0, norms, np.nan)
        by_lag.append((later * earlier).sum(axis=0) / norms)
    return np.array(by_lag).T


# A plot keeps at most this many rows, spread evenly over the log.
DRAWN_ROWS = 100_000


def _drawn_rows(row_count: int) -> slice:
    return slice(None, None, 1 + row_count // DRAWN_ROWS)


def _trace(time: Any, samples: Array, values: Array) -> series.Trace:
    """Return a signal for a plot. `time`, `samples` and `values` have an entry for each row."""
    known_rows = np.flatnonzero(~np.isnan(values))
    thinning = _drawn_rows(len(known_rows))
    rows = known_rows[thinning]
    follows_gap = np.zeros(len(rows), dtype=bool)
    follows_gap[1:] = np.diff(samples[rows]) > thinning.step
    return series.Trace(time[rows], values[rows], follows_gap)


def _in_order_of_list(log: Log) -> tuple[Array | slice, Array]:
    """Return the rows with their runs in the user's order, and the sample at which to draw each.

    The runs are laid end to end, with a gap between them that breaks their lines.
    """
    if log.run_numbers is None:
        return slice(None), log.samples
    order = np.argsort(log.run_numbers, kind="stable")
    steps = np.diff(log.samples[order])
    is_join = np.diff(log.run_numbers[order]) > 0
    steps[is_join] = 1 + _drawn_rows(len(order)).step
    return order, np.r_[0, np.cumsum(steps)]


# A miss is an offset if its median is this many times its spread about that.
OFFSET_SPREADS = 2.0
# Noise that passes through a plant is forgotten within this many of its longest time constants.
TIME_CONSTANTS = 3
# A miss drifts if, that much later, it has kept this share of its variance.
DRIFTING_SHARE = 0.3


def _drifts(misses: Array, F: Array) -> bool:
    """Return whether a sensor's misses, as (rows,), are no offset, nor a stable F's noise."""
    known = misses[~np.isnan(misses)]
    if not known.size:
        return False
    # For a Gaussian these quantiles are one standard deviation apart.
    low, median, high = np.quantile(known, [0.16, 0.5, 0.84])
    if abs(median) > OFFSET_SPREADS * (high - low) / 2:
        return False
    radius = abs(np.linalg.eigvals(F)).max()
    lag = len(F) + int(TIME_CONSTANTS / (1 - radius))
    changes = misses[lag:] - misses[:-lag]
    changes = changes[~np.isnan(changes)]
    if not changes.size:
        return False
    return bool(np.mean(changes**2) / 2 < (1 - DRIFTING_SHARE) * known.var())


# The model is at fault if the inputs explain more than this share of the residual's surprise.
TOLERATED_EXPLAINED_SHARE = 0.05
# With a simulation fit below this, any share that is significant is too much.
POOR_SIMULATION_FIT = 0.5


def _is_model_at_fault(explained_share: float, simulation_fit: float) -> bool:
    if simulation_fit < POOR_SIMULATION_FIT:
        return explained_share > 0
    return explained_share > TOLERATED_EXPLAINED_SHARE


# A diagnosis needs this many readings of each sensor.
FEWEST_SAMPLES = 50
# A finding must be this many standard errors from the model.
STANDARD_ERRORS = 4.0
# A bias matters from this many standard deviations of the residual.
TOLERATED_BIAS = 0.2
# A wrong variance matters once the log of its ratio to the model's is this far from zero.
TOLERATED_LOG_VARIANCE_RATIO = 0.1
# An autocorrelation matters once it is this far from the model's, at any lag.
TOLERATED_CORRELATION = 0.1
# Heavy tails matter from this excess kurtosis.
TOLERATED_KURTOSIS = 1.0
# A simulation's miss matters from this size, in standard deviations of what the noise gives it.
TOLERATED_MISS = 1.3

# This is the remedy for an identified model that a margin cannot mend.
REFIT = "fit it to more of what the plant does, this log included"


class _Finding(NamedTuple):
    """A difference from the model, what mends it, and whether the disturbances can cause it."""

    difference: str
    remedy: str
    is_within_ranges: bool = False


class ResidualDiagnosis(Table):
    """The result of `LuenbergerObserver.diagnose`, with one entry for each sensor.

    Attributes
    ----------
    sensors : tuple of str
        The sensors' labels.
    bias : ndarray
        The residual's mean, in the sensor's units.
    variance_ratio : ndarray
        The residual's variance, divided by the variance that the model expects.
    autocorrelation : ndarray
        The residual's correlation from one sample to the next.
    kurtosis : ndarray
        The residual's excess kurtosis, which is 0 for Gaussian noise and large for glitches.
    simulation_fit : ndarray
        ``1 - |y - ŷ| / |y - mean y|``, with ŷ from the inputs alone and the best start. It is low
        for a right model too if noise, and not the inputs, moves the reading.
    advice : tuple of str
        What is off, and what to do about it.
    """

    def __init__(self, comparison: Comparison, levels: Array) -> None:
        """Diagnose a log from its `comparison` with a model.

        `levels` is the readings' operating point, as (m,).
        """
        log = comparison.log
        record = comparison.record
        model = comparison.expected.model
        unlogged = comparison.expected.unlogged
        expected = comparison.expected.residuals[:, : LAGS + 1]
        residuals = model.residuals(record).values
        simulation = simulate_record(model, record)
        self.sensors = log.sensors
        self.simulation_fit = simulation.fits
        self._explained_shares = explained_by_inputs(residuals, record.inputs)

        self.bias = np.nanmean(residuals, axis=0)
        centred = residuals - self.bias
        # The floor keeps even the square of a variance above zero.
        variances = np.maximum(np.nanmean(centred**2, axis=0), np.finfo(float).tiny ** 0.4)
        expected_variances = expected[:, 0]
        self.variance_ratio = variances / expected_variances
        self.kurtosis = np.nanmean(centred**4, axis=0) / variances**2 - 3
        self._measured_correlations = _autocorrelations(centred, record.runs)
        self._expected_correlations = expected / expected_variances[:, None]
        self.autocorrelation = self._measured_correlations[:, 1]

        self._unlogged_labels = unlogged.labels
        self._unexplained_bias = unlogged.unexplained(self.bias, model.F, model.C, model.L)
        unlogged_variances = unlogged.largest_variances(model.F, model.C, model.L)
        self._unlogged_shares = unlogged_variances / expected_variances

        self._is_identified = comparison.expected.is_identified
        self._has_margin = comparison.expected.has_margin
        self._is_stable = comparison.misses is not None
        if comparison.misses is None:
            self._miss_sizes = np.zeros(len(self.sensors))
            self._is_drifting = [False] * len(self.sensors)
        else:
            self._miss_sizes = comparison.misses.sizes()
            self._is_drifting = [_drifts(misses, model.F) for misses in comparison.misses.values.T]

        counts = np.count_nonzero(~np.isnan(residuals), axis=0)
        self.advice = tuple(
            self._advice(sensor, variances[sensor], counts[sensor])
            for sensor in range(len(self.sensors))
        )

        # The rest is kept for the plot.
        time, time_label = drawable_stamps(log.stamps, log.dt)
        order, samples = _in_order_of_list(log)
        run_starts: list[float] = []
        if log.run_numbers is not None and np.ptp(log.run_numbers):
            time = samples * float(log.dt)
            time_label += ", with the runs end to end"
            run_starts = time[np.diff(log.run_numbers[order], prepend=-1) > 0].tolist()
        self._time_label = time_label
        self._run_starts = run_starts
        simulated = simulation.readings[record.rows] + levels
        simulated[np.isnan(log.inputs).any(axis=1)] = np.nan
        self._overlays = [
            (_trace(time, samples, logged[order]), _trace(time, samples, modelled[order]))
            for logged, modelled in zip((log.readings + levels).T, simulated.T, strict=True)
        ]
        drawn_residuals = residuals[_drawn_rows(len(residuals))]
        self._standardised_residuals = (drawn_residuals / np.sqrt(expected_variances)).T

    def _advice(self, sensor: int, variance: float, count: int) -> str:
        """Return the advice for a sensor, from its residual's variance and number of values."""
        fit = self.simulation_fit[sensor]
        is_at_fault = _is_model_at_fault(self._explained_shares[sensor], fit)
        if is_at_fault:
            by_residual = self._advice_on_dynamics(fit)
            has_likelier_cause = True
        else:
            findings = self._findings(sensor, variance, count)
            by_residual = self._advice_on_findings(findings)
            has_fault = not all(finding.is_within_ranges for finding in findings)
            has_likelier_cause = has_fault and not self._is_drifting[sensor]
        size = self._miss_sizes[sensor]
        if size <= TOLERATED_MISS:
            return by_residual

        allowance = "its noise allows"
        if self._unlogged_labels:
            allowance += f" beside the range of {listing(self._unlogged_labels)}"
        miss = f"the model misses more than {allowance}"
        if has_likelier_cause and not self._is_identified:
            return f"{by_residual}; if even then {miss}, use fit_disturbances"
        return (
            f"{miss}, by {size:.3g} times that noise, and its simulation fit is {fit:.0%}: use "
            "fit_disturbances, then calibrate the detector"
        )

    def _advice_on_dynamics(self, fit: float) -> str:
        """Return the advice for a sensor whose residual the inputs explain."""
        fault = (
            "the model is at fault, as the inputs explain the residual, and its simulation fit is "
            f"{fit:.0%}"
        )
        if not self._is_identified:
            disturbances = listing(self._unlogged_labels)
            proviso = f", unless the inputs move with {disturbances}" if disturbances else ""
            return f"{fault}: use Plant.identify{proviso}"
        if not self._is_stable:
            return f"{fault}: {REFIT}"
        if self._has_margin:
            return f"{fault}: its margin covers that, so calibrate the detector"
        return f"{fault}: {REFIT}, or cover what it misses with fit_disturbances"

    def _findings(self, sensor: int, variance: float, count: int) -> list[_Finding]:
        """Return how a sensor's residual differs from what the model expects."""
        # This is what chance allows the mean, in standard deviations. Correlated samples count as
        # fewer. It allows √2 times as much for a log variance, and √24 times for a kurtosis.
        correlation_time = 2 * np.nansum(abs(self._measured_correlations[sensor])) - 1
        chance_error = STANDARD_ERRORS * np.sqrt(max(correlation_time, 1) / count)

        findings = [
            *self._offset_findings(sensor, np.sqrt(variance), chance_error),
            *self._noise_findings(sensor, chance_error),
        ]
        if self.kurtosis[sensor] > max(TOLERATED_KURTOSIS, np.sqrt(24) * chance_error):
            findings.append(_Finding("heavy tails", "look for glitches"))
        return findings

    def _advice_on_findings(self, findings: list[_Finding]) -> str:
        if not findings:
            return "agrees with the model"

        disturbances = listing(self._unlogged_labels)
        faults = [finding for finding in findings if not finding.is_within_ranges]
        if not faults:
            differences = ", ".join(finding.difference for finding in findings)
            return f"{differences}: the range of {disturbances} allows for that"
        differences = ", ".join(fault.difference for fault in faults)
        remedies = list(dict.fromkeys(fault.remedy for fault in faults))
        if disturbances:
            remedies.append(f"check the range of {disturbances}")
        return f"{differences}: {', '.join(remedies)}, then calibrate the detector"

    def _offset_findings(
        self, sensor: int, standard_deviation: float, chance_error: float
    ) -> list[_Finding]:
        """Return the offset of a sensor's residual, if it has one that matters."""
        tolerated = max(TOLERATED_BIAS, chance_error)
        bias = self.bias[sensor] / standard_deviation
        if abs(bias) <= tolerated:
            return []
        is_within_ranges = abs(self._unexplained_bias[sensor]) <= tolerated * standard_deviation
        difference = f"an offset of {bias:.2g} standard deviations"
        remedy = "check the operating_point"
        if self._is_identified and self._is_stable and not is_within_ranges:
            difference = f"the model misses more than its noise allows, by {difference}"
            remedy = "use fit_disturbances"
        elif self._is_identified:
            remedy = REFIT
        return [_Finding(difference, remedy, is_within_ranges)]

    def _noise_findings(self, sensor: int, chance_error: float) -> list[_Finding]:
        """Return the differences in a sensor's residual that fitting the noise would mend."""
        findings = []
        remedy = "use fit_noise"
        share = self._unlogged_shares[sensor]
        ratio = self.variance_ratio[sensor]
        tolerated = max(TOLERATED_LOG_VARIANCE_RATIO, np.sqrt(2) * chance_error)
        if np.log(ratio) > tolerated:
            is_within_ranges = np.log(ratio / (1 + share)) <= tolerated
            findings.append(_Finding("more noise than the model", remedy, is_within_ranges))
        elif np.log(ratio) < -tolerated:
            findings.append(_Finding("less noise than the model", remedy))

        differences = self._measured_correlations[sensor] - self._expected_correlations[sensor]
        excess = np.nanmax(abs(differences)) - max(TOLERATED_CORRELATION, chance_error)
        if excess > 0:
            # A signal that makes up a part of the variance moves a correlation by at most twice it.
            is_within_ranges = excess <= 2 * share / (1 + share)
            findings.append(_Finding("correlation that the model lacks", remedy, is_within_ranges))
        return findings

    def plot(self, ax: Sequence[Axes] | None = None) -> ControlPlot:
        """Draw the model's response over the log, above each residual's tail and autocorrelation.

        Several runs are drawn end to end in the order of their list, each under its number.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            Where to draw: one for each of the first four sensors, and two more for the tails and
            the autocorrelations. If only two are given, just those last two plots are drawn. A new
            figure by default.
        """
        return series.diagnosis(
            self.sensors,
            self._time_label,
            self._overlays,
            self._run_starts,
            self._standardised_residuals,
            self._measured_correlations,
            self._expected_correlations,
            ax,
        )

    def _title(self) -> str:
        return "The log's residuals against the model"

    def _columns(self) -> dict[str, Any]:
        return {
            "sensor": self.sensors,
            "bias": self.bias,
            "variance_ratio": self.variance_ratio,
            "autocorrelation": self.autocorrelation,
            "kurtosis": self.kurtosis,
            "simulation_fit": self.simulation_fit,
            "advice": self.advice,
        }

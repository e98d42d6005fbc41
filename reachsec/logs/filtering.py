"""The Kalman filter that runs over a log, exact for any pattern of gaps.

An observer with gain L, whose residual ε has covariance Σ, is the steady Kalman filter of its own
*innovation form*

    x⁺ = F x + G u + L ε,    y = C x + D u + ε.

While no value is missing, that filter knows this x exactly. After a gap, or from an unknown start,
its estimate carries an extra error, of covariance P. The prediction error then has the covariance
Σ + C P C', and the time-varying Kalman gain removes P as fast as the readings allow. Once P is
gone, the gain is L again. See Durbin and Koopman, Time Series Analysis by State Space Methods,
section 4.10.

The time-varying filter costs much more than the steady one. So each run of a `Record` is cut into
*spans*, which are either steady or time-varying, and short enough to be held in memory. Where
they are cut depends on later gaps, but it changes the result by no more than rounding does.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.patterns import gap_patterns
from reachsec.logs.reading import Log
from reachsec.logs.start import UNKNOWN_STATE, StartTest
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.scan import Gains, linear_scan, riccati_scan


class Span(NamedTuple):
    """Some consecutive samples of a record, with their gains, or None where the gain is L."""

    rows: slice
    gains: Gains | None


class Predictions(NamedTuple):
    """The estimates over a span, as (samples, n), and the prediction errors, as (samples, m).

    `gives_up_start` says that the span is the first for which the run's start counts as unknown.
    """

    span: Span
    estimates: Array
    errors: Array
    gives_up_start: bool = False


class Residuals(NamedTuple):
    """A record's residuals, as (samples, m), and where the filter was unsure, as (samples,).

    It is unsure where it would put a large residual down to what it does not know of the state.
    """

    values: Array
    is_unsure: Array


# The filter is unsure where a prediction error has this many times its steady variance. An attack
# must then be twice as large to be seen.
UNSURE_VARIANCE_RATIO = 4.0
# A filter follows P until it is this small, so that the moment at which it stops leaves no trace.
SETTLED = 1e-10
# A fit runs many filters, and its likelihoods are close enough if they stop here.
SETTLED_IN_A_FIT = 1e-6


class Filter(Immutable):
    """The filter for ``x⁺ = F x + G u + L ε`` and ``y = C x + D u + ε``.

    It also serves as the container of a model in this form. Where a method takes `outputs`, those
    are the readings less D u, as (samples, m), from `outputs_of`.

    Parameters
    ----------
    F, G, C, D : ndarray
        The plant, as (n, n), (n, k), (m, n) and (m, k).
    L : ndarray
        The steady gain, as (n, m). F - L C must be stable.
    covariance : ndarray
        The covariance Σ of ε, as (m, m). It must be definite.
    settled : float
        P counts as gone when it would add less than this to the squared length of the whitened
        residual, summed over all samples to come.

    Attributes
    ----------
    A : ndarray
        The steady predictor's matrix F - L C.
    whitener : ndarray
        The inverse of the Cholesky factor of Σ, which gives ε unit covariance.
    """

    def __init__(
        self,
        F: Array,
        G: Array,
        C: Array,
        D: Array,
        L: Array,
        covariance: Array,
        settled: float = SETTLED,
    ) -> None:
        self.F = F
        self.G = G
        self.C = C
        self.D = D
        self.L = L
        self.covariance = covariance
        self.A = F - L @ C
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._settled = settled

    @property
    @cached
    def predictor_radius(self) -> float:
        """The spectral radius of A, by which an error of the estimate shrinks at each sample."""
        return _spectral_radius(self.A)

    @property
    @cached
    def gramian(self) -> Array:
        """The information that all samples to come hold on the state, as (n, n).

        It is the observability Gramian W = A' W A + C' Σ⁻¹ C.
        """
        whitened_C = self.whitener @ self.C
        return solve_lyapunov(self.A.T, whitened_C.T @ whitened_C)

    @property
    @cached
    def _start_test(self) -> StartTest:
        return StartTest(self.A, self.whitener @ self.C, self.gramian, self.predictor_radius)

    def record(self, log: Log, hindsight: bool = True) -> Record:
        """Return the record of a log, cut at the gaps that are too long for this plant.

        `hindsight` is as for `record_of`.
        """
        has_lost_rows = log.samples[-1] >= len(log.samples)
        if has_lost_rows or np.isnan(log.readings).any():
            return record_of(log, _spectral_radius(self.F), hindsight)
        return record_of(log, hindsight=hindsight)

    def outputs_of(self, record: Record) -> Array:
        """Return y - D u, as (samples, m), with NaN also where D passes on a guessed input."""
        if not self.D.any():
            return record.readings
        outputs = record.readings - record.inputs @ self.D.T
        if record.variances is None:
            return outputs
        is_guessed = (record.variances > 0) @ (self.D.T != 0)
        return np.where(is_guessed, np.nan, outputs)

    def residuals(self, record: Record) -> Residuals:
        """Return the residuals, with NaN where a reading is missing, and where they show little.

        They are the prediction errors. Where P enlarges those, they are scaled back to the
        covariance Σ, so that a detector keeps its false alarm rate after a gap.
        """
        residuals = np.full(record.readings.shape, np.nan)
        is_unsure = np.zeros(len(residuals), dtype=bool)
        for span, _, errors, gives_up_start in self.predictions(record):
            if span.gains is not None:
                is_read = ~np.isnan(errors)
                variance_ratios = self.error_variances(span) / self.covariance.diagonal()
                is_vague = variance_ratios > UNSURE_VARIANCE_RATIO
                is_unsure[span.rows] = (is_read & is_vague).any(axis=1)
                white_errors = self.whitened(span, errors)
                for is_known, rows in gap_patterns(is_read):
                    root = np.linalg.cholesky(self.covariance[np.ix_(is_known, is_known)])
                    errors[np.ix_(rows, is_known)] = white_errors[rows][:, is_known] @ root.T
            is_unsure[span.rows.start] |= gives_up_start
            residuals[span.rows] = errors
        return Residuals(residuals, is_unsure)

    def error_variances(self, span: Span) -> Array:
        """Return the prediction errors' variances, as (samples, m), or as (m,) if it is steady."""
        if span.gains is None:
            return self.covariance.diagonal()
        # This is the diagonal of C P C', which rounding may take below zero.
        added_variances = np.einsum("kij,ij->ki", self.C @ span.gains.P[:-1], self.C)
        return self.covariance.diagonal() + abs(added_variances)

    def predictions(self, record: Record) -> Iterator[Predictions]:
        """Filter a record, and yield the predictions over each span in order of time.

        A run without any reading is passed over.
        """
        outputs = self.outputs_of(record)
        for run in record.runs:
            if not _is_unread(outputs[run]):
                yield from self._predictions_of_run(record, outputs, run)

    def _predictions_of_run(
        self, record: Record, outputs: Array, run: slice
    ) -> Iterator[Predictions]:
        """Yield the predictions over one run, from a start at the operating point.

        If the readings deny that start at some sample, the predictions from there on are those
        from an unknown start. The earlier ones stay as they were made.
        """
        n = len(self.F)
        test = self._start_test
        tested = slice(run.start, min(run.stop, run.start + test.sample_count))
        zero = np.zeros(n)
        estimates = self.estimates(Span(tested, None), record.inputs, outputs, zero)[:-1]
        denial = test.first_denial((outputs[tested] - estimates @ self.C.T) @ self.whitener.T)

        trusted = run if denial is None else slice(run.start, run.start + denial)
        estimate = zero
        for span in self.spans(record, outputs, trusted, np.zeros((n, n))):
            predictions, estimate = self._predict(span, record, outputs, estimate)
            yield predictions
        if denial is None:
            return

        # The filter with the unknown start first catches up on the samples that have gone by.
        P = test.unknown_start(outputs[run], self.whitener, denial)
        estimate = zero
        for span in self.spans(record, outputs, trusted, P):
            _, estimate = self._predict(span, record, outputs, estimate)
            P = np.zeros((n, n)) if span.gains is None else span.gains.P[-1]
        for span in self.spans(record, outputs, slice(trusted.stop, run.stop), P):
            predictions, estimate = self._predict(span, record, outputs, estimate)
            yield predictions._replace(gives_up_start=span.rows.start == trusted.stop)

    def _predict(
        self, span: Span, record: Record, outputs: Array, first: Array
    ) -> tuple[Predictions, Array]:
        """Return the predictions over a span from a `first` estimate, and the estimate after it."""
        estimates = self.estimates(span, record.inputs, outputs, first)
        errors = outputs[span.rows] - estimates[:-1] @ self.C.T
        return Predictions(span, estimates[:-1], errors), estimates[-1]

    def estimates(self, span: Span, inputs: Array, outputs: Array, first: Array) -> Array:
        """Return the estimate at each sample of a span and after it, as (span's samples + 1, n).

        The estimate starts at `first`, and steps as x⁺ = (F - K C) x + G u + K (y - D u) with the
        span's gain K. `inputs` and `outputs` cover the whole record.
        """
        pushes = inputs[span.rows] @ self.G.T
        outputs = outputs[span.rows]
        if span.gains is None:
            pushes += outputs @ self.L.T
            return linear_scan(self.A, pushes, first)
        pushes += np.einsum("kij,kj->ki", span.gains.K, nan_as_zero(outputs))
        return linear_scan(self.predictor_matrices(span.gains), pushes, first)

    def predictor_matrices(self, gains: Gains) -> Array:
        """Return F - K C at each sample of a time-varying span, as (samples, n, n)."""
        m, n = self.C.shape
        # One product of all the gains, stacked, is quicker than a product for each sample.
        stacked_gains = gains.K.reshape(-1, m)
        return self.F - (stacked_gains @ self.C).reshape(-1, n, n)

    def whitened(self, span: Span, errors: Array) -> Array:
        """Return a span's `errors`, as (samples, m), with unit covariance and 0 for NaN."""
        if span.gains is None:
            return errors @ self.whitener.T
        return np.einsum("kij,kj->ki", span.gains.whitener, nan_as_zero(errors))

    def spans(self, record: Record, outputs: Array, run: slice, P: Array) -> Iterator[Span]:
        """Cut one run of a record into spans, and yield each with its gains.

        `P`, as (n, n), is the covariance of the estimate's error at the start of the run. The gains
        depend on which values are missing, and not on those that are there.
        """
        n = len(P)
        is_missing = np.isnan(outputs[run])
        gaps = _gap_samples(record, is_missing, run)
        start = run.start
        # This doubles whenever P outlasts a span with no new gap, so that such spans are few.
        wait_factor = 1.0
        while start < run.stop:
            gaps_ahead = gaps[np.searchsorted(gaps, start) :]
            next_gap = gaps_ahead[0]
            if self._is_settled(P) and next_gap > start:
                stop = min(next_gap, start + _longest_steady_span(n))
                yield Span(slice(start, stop), None)
                P = np.zeros((n, n))
                wait_factor = 1.0
            else:
                # Go on to the first long stretch without gaps, and into it until P should be gone.
                wait = int(wait_factor * self._settling_samples())
                last_gap = _last_gap_of_cluster(start, gaps_ahead, wait, n)
                stop = min(last_gap + 1 + wait, start + longest_varying_span(n), run.stop)
                rows = slice(start, stop)
                is_known = ~is_missing[start - run.start : stop - run.start]
                gains = self._varying_gains(record, rows, is_known, P)
                yield Span(rows, gains)
                P = gains.P[-1]
                wait_factor = 2 * wait_factor if last_gap == start else 1.0
            start = stop

    def _is_settled(self, P: Array) -> bool:
        """Return whether trace(P W), which is all that P will yet add, is negligible."""
        if not P.any():
            return True
        # Each step of the Riccati recursion adds L Σ L' and takes it off again, so P falls no
        # further than a few times the rounding of that.
        noise_sizes = abs(self.L) @ np.sqrt(self.covariance.diagonal())
        rounding = 100 * EPS * noise_sizes @ abs(self.gramian) @ noise_sizes
        return bool(np.vdot(P, self.gramian) < max(self._settled, rounding))

    def _settling_samples(self) -> float:
        """Return about how many samples it takes P to fall from 1 to a tenth of `settled`.

        P shrinks by the square of the predictor's radius at each sample. Even a deadbeat predictor
        needs n samples, so those are added.
        """
        radius = np.clip(self.predictor_radius, 0.1, 1 - 1e-7)
        return len(self.F) + np.log(self._settled / 10) / (2 * np.log(radius))

    def _varying_gains(self, record: Record, rows: slice, is_known: Array, P: Array) -> Gains:
        """Return the Kalman gains over some `rows` of a record, by the Riccati recursion from P."""
        # The innovation enters (y, x⁺) through this matrix.
        noise_input = np.vstack([np.eye(len(self.C)), self.L])
        input_variances = None
        if record.variances is not None:
            input_variances = self._finite_variances(record.variances[rows])
        gains = None
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            noise_covariance = noise_input @ self.covariance @ noise_input.T
            dynamics = np.vstack([self.C, self.F])
            gains = riccati_scan(dynamics, noise_covariance, is_known, P, self.G, input_variances)
        if gains is None or not np.isfinite(gains.P[-1]).all():
            raise SolverError(
                "the estimate is lost in a gap of the log, as the readings that are left do not "
                "see an unstable mode; split the log there"
            )
        return gains

    def _finite_variances(self, variances: Array) -> Array:
        """Replace each infinite variance of an input by one that makes the state unknown."""
        effects = np.einsum("ik,ik->k", self.G, self.gramian @ self.G)
        largest_variances = UNKNOWN_STATE / np.where(effects > 0, effects, np.inf)
        return np.where(np.isinf(variances), largest_variances, variances)


def nan_as_zero(values: Array) -> Array:
    """Return a copy with 0 for each NaN. Unlike `np.nan_to_num`, this keeps an infinity."""
    return np.where(np.isnan(values), 0, values)


def _spectral_radius(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _is_unread(outputs: Array) -> bool:
    """Return whether a run has sensors, but no reading of any."""
    if outputs.shape[1] == 0:
        return False
    # The first row nearly always settles it, and saves a pass over the whole run.
    return bool(np.isnan(outputs[0]).all() and np.isnan(outputs).all())


def _gap_samples(record: Record, is_missing: Array, run: slice) -> Array:
    """Return the samples of a run that lack a reading or an input, in order, and then its stop."""
    gaps = np.flatnonzero(is_missing) // is_missing.shape[1]
    if record.variances is not None:
        has_guessed_input = record.variances[run].any(axis=1)
        gaps = np.union1d(gaps, np.flatnonzero(has_guessed_input))
    return np.append(run.start + gaps, run.stop)


# A change to the steady filter pays for itself if it saves this many entries of covariances.
ENTRIES_WORTH_A_SWITCH = 30_000


def _last_gap_of_cluster(start: int, gaps_ahead: Array, wait: int, n: int) -> int:
    """Return the first gap after which the steady filter is worth changing to.

    The stretch that follows it must be long enough to `wait` for P to go, and to pay for the change
    besides. The sample `start` counts as a gap. Without such a stretch, this is the run's stop.
    """
    gaps = np.r_[start, gaps_ahead]
    precedes_long_stretch = np.diff(gaps) > wait + ENTRIES_WORTH_A_SWITCH / n**2
    return gaps[_first_true(precedes_long_stretch)]


def _first_true(flags: Array) -> int:
    """Return the index of the first true flag, or the number of flags if none is true."""
    return int(np.argmax(np.append(flags, True)))


# A steady span holds about this many entries of estimates at once.
STEADY_ENTRIES = 400_000


def _longest_steady_span(n: int) -> int:
    return max(1024, STEADY_ENTRIES // n)


# A time-varying span holds about this many entries of (n, n) matrices at once.
VARYING_ENTRIES = 1_000_000


def longest_varying_span(n: int) -> int:
    """Return the most samples for which to hold an (n, n) matrix each."""
    return max(64, VARYING_ENTRIES // n**2)

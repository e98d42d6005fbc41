"""The one filter for logs: Kalman's, exact for any pattern of gaps.

An observer is the steady Kalman filter of its own innovation form. After a gap its estimate carries
an extra error, of covariance P, and the time-varying filter removes that as fast as the readings
allow. Once P is gone, the gain is L again. See Durbin and Koopman, Time Series Analysis by State
Space Methods, section 4.10.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.logs.gaps import Record, patterns, recorded
from reachsec.logs.reading import Log
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import correlation
from reachsec.numerics.scan import Gains, linear_scan, riccati_scan

# An unknown estimate may add this many times what the first residuals show, within these limits.
UNKNOWN, LEAST_UNKNOWN, MOST_UNKNOWN = 1e3, 1e4, 1e11
# The log starts at the operating point unless its first residuals deny that at this level.
START_LEVEL = 0.01
# States that are held at once, and entries of their covariances.
STEADY_ENTRIES, VARYING_ENTRIES = 400_000, 1_000_000
# A change to the steady filter pays for itself over this many entries of covariances.
WORTH_A_SWITCH = 30_000


class Span(NamedTuple):
    """Some samples, with their gains, which are None if the filter is steady."""

    rows: slice
    gains: Gains | None


class Filter(Immutable):
    """The filter for ``x⁺ = F x + G u + L ε`` and ``y = C x + D u + ε``, with ε's `covariance`.

    P counts as gone when it would add less than `settled` to |ζ|², over all samples to come.
    """

    def __init__(
        self,
        F: Array,
        G: Array,
        C: Array,
        D: Array,
        L: Array,
        covariance: Array,
        settled: float = 1e-3,
    ) -> None:
        self.F, self.G, self.C, self.D, self.L, self.covariance = F, G, C, D, L, covariance
        self.A, self.whitener = F - L @ C, np.linalg.inv(np.linalg.cholesky(covariance))
        self._settled = settled

    @property
    @cached
    def decay(self) -> float:
        """The spectral radius of the steady predictor."""
        return float(abs(np.linalg.eigvals(self.A)).max())

    @property
    @cached
    def gramian(self) -> Array:
        """The information that all samples to come hold on the state."""
        seen = self.whitener @ self.C
        return solve_lyapunov(self.A.T, seen.T @ seen)

    def readings(self, record: Record) -> Array:
        """The readings less D u, without those that a missing input enters."""
        if not self.D.any():
            return record.readings
        seen = record.readings - record.inputs @ self.D.T
        return (
            seen
            if record.variances is None
            else np.where(record.variances @ abs(self.D.T) > 0, np.nan, seen)
        )

    def spans(self, record: Record, seen: Array, run: slice, P: Array) -> Iterator[Span]:
        """The gains over one run of a record, which owe nothing to the values in it."""
        n, missing = len(P), np.isnan(seen[run])
        upsets = np.flatnonzero(missing) // seen.shape[1]
        if record.variances is not None:
            upsets = np.union1d(upsets, np.flatnonzero(record.variances[run].any(1)))
        upsets, k, patience = np.append(run.start + upsets, run.stop), run.start, 1.0
        while k < run.stop:
            ahead = upsets[np.searchsorted(upsets, k) :]
            size = np.vdot(P, self.gramian) if P.any() else 0.0
            if size < self._settled and ahead[0] > k:
                stop = min(ahead[0], k + max(1024, STEADY_ENTRIES // n))
                yield Span(slice(k, stop), None)
                P, k, patience = 0 * P, stop, 1.0
                continue
            # Go on to the first long stretch without gaps, and into it until P should be gone.
            wait = int(
                patience
                * (
                    n
                    + np.log(self._settled / 10) / (2 * np.log(np.clip(self.decay, 0.1, 1 - 1e-7)))
                )
            )
            marks = np.r_[k, ahead]
            last = marks[np.argmax(np.r_[np.diff(marks) > wait + WORTH_A_SWITCH / n**2, True])]
            stop = min(last + 1 + wait, k + max(64, VARYING_ENTRIES // n**2), run.stop)
            gains = self._gains(
                record, ~missing[k - run.start : stop - run.start], slice(k, stop), P
            )
            yield Span(slice(k, stop), gains)
            P, k, patience = gains.P[-1], stop, 2 * patience if last == k else 1.0

    def _gains(self, record: Record, known: Array, rows: slice, P: Array) -> Gains:
        entry = np.vstack([np.eye(len(self.C)), self.L])
        variances = None if record.variances is None else record.variances[rows]
        with np.errstate(all="ignore"):
            gains = riccati_scan(
                np.vstack([self.C, self.F]),
                entry @ self.covariance @ entry.T,
                known,
                P,
                self.G,
                variances,
            )
        if not np.isfinite(gains.P[-1]).all():
            raise SolverError(
                "the estimate is lost in a gap of the log, as the readings that are left do not "
                "see an unstable mode; split the log there"
            )
        return gains

    def closed(self, gains: Gains) -> Array:
        """F - K C at each step."""
        return self.F - (gains.K.reshape(-1, len(self.C)) @ self.C).reshape(-1, *self.F.shape)

    def estimates(self, span: Span, inputs: Array, seen: Array, first: Array) -> Array:
        """The estimate at each sample of a span, and after it."""
        (rows, gains), pushes = span, inputs[span.rows] @ self.G.T
        if gains is None:
            return linear_scan(self.A, pushes + seen[rows] @ self.L.T, first)
        pushes += np.einsum("kij,kj->ki", gains.K, np.where(np.isnan(seen[rows]), 0, seen[rows]))
        return linear_scan(self.closed(gains), pushes, first)

    def whitened(self, span: Span, errors: Array) -> Array:
        """A span's prediction errors with unit covariance, and 0 for those that are missing."""
        if span.gains is None:
            return errors @ self.whitener.T
        return np.einsum("kij,kj->ki", span.gains.whitener, np.where(np.isnan(errors), 0, errors))

    def run(self, record: Record, from_rest: bool = False) -> Iterator[tuple[Span, Array, Array]]:
        """Each span with its estimates and prediction errors, as they come in time.

        Unless it is to be `from_rest`, a run that does not start at the operating point starts
        from an unknown state.
        """
        seen = self.readings(record)
        for run in record.runs:
            if (
                len(self.C)
                and np.isnan(seen[run.start]).all()
                and np.isnan(seen[run]).all()
                and not from_rest
            ):
                continue
            estimate = np.zeros(len(self.F))
            P = 0 * self.F if from_rest else self._first_covariance(record.inputs[run], seen[run])
            for span in self.spans(record, seen, run, P):
                estimates = self.estimates(span, record.inputs, seen, estimate)
                estimate = estimates[-1]
                yield span, estimates[:-1], seen[span.rows] - estimates[:-1] @ self.C.T

    def _first_covariance(self, inputs: Array, seen: Array) -> Array:
        """Zero if an error in the first estimate would explain no more than chance does."""
        n, zero = len(self.F), np.zeros(len(self.F))
        head = seen[: max(1024, min(STEADY_ENTRIES // n, int(20 / (1 - self.decay))))]
        scale, K = correlation(self.gramian)
        scale = np.where(scale > 0, scale, np.inf)
        spread = np.linalg.inv(K + 1e-6 * np.eye(n)) / scale / scale[:, None]
        clean = int(np.argmax(np.r_[np.isnan(head).any(1), True]))
        if clean >= min(100, 2 * n):
            estimates = self.estimates(Span(slice(clean), None), inputs, seen, zero)[:-1]
            pushes = (
                (seen[:clean] - estimates @ self.C.T) @ self.whitener.T @ self.whitener @ self.C
            )
            score = linear_scan(self.A.T, pushes[::-1], zero)[-1]
            if score @ spread @ score < scipy.special.chdtri(n, START_LEVEL):
                return 0 * spread
        first = (
            np.nan_to_num(seen[np.argmin(np.isnan(seen).all(1)) :][: 2 * n + 2]) @ self.whitener.T
        )
        return spread * np.clip(UNKNOWN * np.square(first).sum(), LEAST_UNKNOWN, MOST_UNKNOWN)

    def residuals(self, record: Record) -> Array:
        """The prediction errors, scaled back to the covariance where P adds to them."""
        found = np.full(record.readings.shape, np.nan)
        for span, _, errors in self.run(record):
            if span.gains is not None:
                white = self.whitened(span, errors)
                for known, rows in patterns(~np.isnan(errors)):
                    root = np.linalg.cholesky(self.covariance[np.ix_(known, known)])
                    errors[np.ix_(rows, known)] = white[rows][:, known] @ root.T
            found[span.rows] = errors
        return found

    def record(self, log: Log) -> Record:
        """The record of a log, for this plant."""
        has_gaps = log.samples[-1] >= len(log.samples) or np.isnan(log.readings).any()
        return recorded(log, abs(np.linalg.eigvals(self.F)).max() if has_gaps else 1.0)


def fixed_gain_estimates(F: Array, G: Array, C: Array, D: Array, L: Array, record: Record) -> Array:
    """The estimates of an observer that starts at rest and keeps its gain, which may be zero."""
    seen, n = record.readings - record.inputs @ D.T, len(F)
    pushes = record.inputs @ G.T + np.nan_to_num(seen) @ L.T
    found = np.empty((len(seen), n))
    for run in record.runs:
        estimate = np.zeros(n)
        for first in range(run.start, run.stop, length := max(64, VARYING_ENTRIES // n**2)):
            rows = slice(first, min(first + length, run.stop))
            missing = np.isnan(seen[rows])
            closed = F - (L * ~missing[:, None]) @ C if missing.any() else F - L @ C
            states = linear_scan(closed, pushes[rows], estimate)
            found[rows], estimate = states[:-1], states[-1]
    return found

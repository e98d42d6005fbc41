"""The observer's residual over a log, through its start and its gaps.

While the estimate carries an extra error of covariance Δ, the observer is the Kalman filter of its
own innovation form, which removes that error as fast as the readings allow. Its residual is then
scaled back to Σ, so that a detector sees nothing unusual. Once Δ is gone, the gain is L again.
"""

import numpy as np
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.base.warning import warn
from reachsec.logs.reading import Log
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import correlation, is_stable
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.recursion import Recursion

# Δ is gone when it will add less than this to |ζ|², over all samples to come.
SETTLED = 1e-3
# An unknown estimate may add this much.
UNKNOWN = 1e11
# The log starts at the operating point unless its first residuals deny that at this level.
START_LEVEL = 0.01
# After a longer gap the estimate counts as unknown.
LONGEST_GAP = 2000
CHUNK_ENTRIES = 400_000
# Readings are far from the model if an offset is this many times their own spread.
RESIDUAL_OFFSET, READING_OFFSET, FEWEST_SAMPLES = 2.0, 6.0, 100


class ResidualFilter:
    """Runs an observer over logs. The gain L is in the plant's realisation."""

    def __init__(self, model: Realisation, L: Array, covariance: Array) -> None:
        self._model, self._L, self._covariance = model, L, covariance
        self._A, self._precision = model.F - L @ model.C, np.linalg.inv(covariance)
        self._steady = Recursion(self._A)
        self._gramian = solve_lyapunov(self._A.T, model.C.T @ self._precision @ model.C)
        scale, K = correlation(self._gramian)
        scale = np.where(scale > 0, scale, np.inf)
        self._spread = np.linalg.inv(K + 1e-6 * np.eye(len(K))) / scale / scale[:, None]

    def run(self, log: Log) -> Array:
        """The residuals, with time down the rows and NaN where a reading is missing."""
        model, count = self._model, len(log.readings)
        seen = log.readings - log.inputs @ model.D.T
        upsets = np.append(np.flatnonzero(np.isnan(seen).any(1) | (log.intervals > 1)), count)
        length = max(1024, CHUNK_ENTRIES // len(self._A))
        first = min(upsets[0], length)
        estimate = np.zeros(len(self._A))
        extra = (
            self._spread * UNKNOWN * (not self._starts_at_rest(log.inputs[:first], seen[:first]))
        )
        inputs = (
            np.atleast_2d(np.cov(log.inputs.T, bias=True))
            if log.intervals.max() > 1 and model.G.size
            else None
        )
        residuals, k = np.empty_like(seen), 0
        while k < count:
            end = min(upsets[np.searchsorted(upsets, k)], k + length)
            if end > k and np.vdot(extra, self._gramian) < SETTLED:
                residuals[k:end], estimate = self._settled(estimate, log.inputs[k:end], seen[k:end])
                extra, k = 0 * extra, end
                continue
            residuals[k], estimate, extra = self._unsettled(estimate, extra, log.inputs[k], seen[k])
            if log.intervals[k] > 1:
                estimate, extra = self._across(
                    estimate, extra, log.inputs[k : k + 2], log.intervals[k], inputs
                )
            k += 1
        return residuals

    def _settled(self, estimate: Array, inputs: Array, seen: Array) -> tuple[Array, Array]:
        estimates = self._steady.run(
            estimate, len(seen), inputs @ self._model.G.T + seen @ self._L.T
        )
        return seen - estimates[:-1] @ self._model.C.T, estimates[-1]

    def _starts_at_rest(self, inputs: Array, seen: Array) -> bool:
        """Whether an error in the first estimate would explain no more than chance does."""
        if len(seen) < min(FEWEST_SAMPLES, 2 * len(self._A)):
            return False
        zero = np.zeros(len(self._A))
        pushes = (self._settled(zero, inputs, seen)[0] @ self._precision @ self._model.C)[::-1]
        score = Recursion(self._A.T).run(zero, len(seen), pushes)[-1]
        return bool(score @ self._spread @ score < scipy.special.chdtri(len(zero), START_LEVEL))

    def _unsettled(
        self, estimate: Array, extra: Array, u: Array, seen: Array
    ) -> tuple[Array, Array, Array]:
        F, C, L, covariance = self._model.F, self._model.C, self._L, self._covariance
        residual, gain = seen - C @ estimate, np.zeros_like(L)
        known = ~np.isnan(residual)
        block, estimate = np.ix_(known, known), F @ estimate + self._model.G @ u
        if known.any():
            cross = extra @ C.T
            total = (covariance + C @ cross)[block]
            gain[:, known] = np.linalg.solve(total, (L @ covariance + F @ cross)[:, known].T).T
            estimate += gain[:, known] @ residual[known]
            white = np.linalg.solve(np.linalg.cholesky(total), residual[known])
            residual[known] = np.linalg.cholesky(covariance[block]) @ white
        closed = F - gain @ C
        return (
            residual,
            estimate,
            closed @ extra @ closed.T + (L - gain) @ covariance @ (L - gain).T,
        )

    def _across(
        self, estimate: Array, extra: Array, ends: Array, interval: int, inputs: Array | None
    ) -> tuple[Array, Array]:
        """Predict over rows that were dropped, whose inputs are known only by their spread."""
        F, G = self._model.F, self._model.G
        added = self._L @ self._covariance @ self._L.T
        if inputs is not None:  # the input's error may keep its sign throughout
            added = added + 2 * interval * G @ inputs @ G.T
        with np.errstate(all="ignore"):
            for share in np.arange(1, min(interval, LONGEST_GAP)) / interval:
                estimate = F @ estimate + G @ (ends[0] + share * (ends[1] - ends[0]))
                extra = F @ extra @ F.T + added
            if interval > LONGEST_GAP or not np.vdot(extra, self._gramian) < UNKNOWN:
                return np.zeros_like(estimate), UNKNOWN * self._spread
        return estimate, extra


def warn_if_far(
    model: Realisation, log: Log, residuals: Array, sensors: Labels, placed: bool
) -> None:
    """Warn of readings that sit far from the model."""
    if len(residuals) < FEWEST_SAMPLES:
        return
    some = slice(None, None, 1 + len(residuals) // 20_000)
    if np.isnan(residuals[some]).all(0).any():
        some = slice(None)
    low, middle, high = np.nanquantile(residuals[some], [0.16, 0.5, 0.84], axis=0)
    far = abs(middle) > RESIDUAL_OFFSET * (high - low) / 2
    if not placed:  # an observer with a high gain follows even a large offset
        offset = np.nanmean(log.readings[some], 0)
        if is_stable(model.F):
            gain = model.C @ np.linalg.solve(np.eye(len(model.F)) - model.F, model.G) + model.D
            offset -= gain @ log.inputs[some].mean(0)
        far |= abs(offset) > READING_OFFSET * np.nanstd(log.readings[some], 0)
    if far.any():
        advice = (
            "check its operating_point"
            if placed
            else "if they are absolute, pass the plant an operating_point"
        )
        warn(
            f"the readings of {listing(np.array(sensors)[far].tolist())} are far from the model; "
            f"{advice}"
        )

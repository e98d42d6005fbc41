"""Running a limit alarm's observer over a log, and telling where gaps leave its estimate in doubt.

Unlike a `Filter`, this observer keeps its gain through gaps. It needs no covariance, and its gain
may be zero. So it cannot make up for an input that was guessed, and feels the error for as long as
it remembers anything.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.filtering import longest_varying_span
from reachsec.logs.gaps import Record
from reachsec.logs.tables import empty_rows
from reachsec.numerics.matrices import orbit
from reachsec.numerics.scan import linear_scan

# An estimate is in doubt while guesses may have moved it by this share of the way to its level.
DOUBTFUL_SHARE = 0.1
# An input's largest effect is sought over this many samples, and one more for each state.
EFFECT_SAMPLES = 1000


class FixedGainObserver(NamedTuple):
    """The observer ``x⁺ = F x + G u + L (y - C x - D u)``, and the signals ``H x + J u`` from it.

    A missing reading corrects nothing. Each run of a record starts at zero.
    """

    F: Array
    G: Array
    C: Array
    D: Array
    L: Array
    H: Array
    J: Array

    def signals(self, record: Record) -> Array:
        """Return the signals, as (samples, signals), with NaN where J passes on a guessed input."""
        outputs = record.readings - record.inputs @ self.D.T
        pushes = record.inputs @ self.G.T + np.nan_to_num(outputs) @ self.L.T
        signals = record.inputs @ self.J.T
        for run in record.runs:
            estimate = np.zeros(len(self.F))
            for rows, gains in self._chunks(record, run):
                estimates = linear_scan(self.F - gains @ self.C, pushes[rows], estimate)
                signals[rows] += estimates[:-1] @ self.H.T
                estimate = estimates[-1]
        if record.variances is not None:
            signals[(record.variances > 0) @ (self.J.T != 0)] = np.nan
        return signals

    def is_unsure(self, record: Record, margins: Array) -> Array:
        """Return whether the signals are in doubt at each sample, as (samples,).

        They are at a sample that lacks an input or all of its readings, and for as long as the
        observer remembers a guessed input or a pause. `margins` holds each signal's distance from
        the operating point to its nearer level.
        """
        is_unsure = np.zeros(len(record.inputs), dtype=bool)
        if self.L.size:
            is_unsure |= empty_rows(record.readings)
        if record.variances is not None:
            is_unsure |= record.variances.any(axis=1)
        if record.variances is not None or len(record.runs) > 1:
            with np.errstate(over="ignore", invalid="ignore"):
                doubts = self._doubts(record, self.H / margins[:, None])
            is_unsure |= ~(doubts <= DOUBTFUL_SHARE**2).all(axis=1)  # an overflow is in doubt too
        return is_unsure

    def _doubts(self, record: Record, scaled_H: Array) -> Array:
        """Return the variance that gaps add to each signal, as (samples, signals), in margins².

        What is wholly unknown, which is the state after a pause or an input of infinite variance,
        is taken to move the signals by a whole margin.
        """
        n = len(self.F)
        variances = self._finite_variances(record, scaled_H)
        off_by_a_margin = np.linalg.pinv(scaled_H)
        doubts = np.empty((len(record.inputs), len(scaled_H)))
        for run in record.runs:
            P = off_by_a_margin @ off_by_a_margin.T if run.start else np.zeros((n, n))
            for rows, gains in self._chunks(record, run):
                B = self.G - gains @ self.D
                pushes = (B * variances[rows, None]) @ B.swapaxes(-1, -2)
                covariances = linear_scan(self.F - gains @ self.C, pushes, P, both_sides=True)
                doubts[rows] = np.einsum("kij,ij->ki", scaled_H @ covariances[:-1], scaled_H)
                P = covariances[-1]
        return doubts

    def _finite_variances(self, record: Record, scaled_H: Array) -> Array:
        """Return the inputs' variances, with one that is worth a margin for each infinite one."""
        if record.variances is None:
            return np.zeros(record.inputs.shape)
        A = self.F - self.L @ self.C
        states = orbit(A, self.G - self.L @ self.D, EFFECT_SAMPLES + len(A))
        effects = abs(np.tensordot(scaled_H, states, 1)).max(axis=(0, 1))
        largest_variances = 1 / np.where(effects > 0, effects, np.inf) ** 2
        return np.where(np.isinf(record.variances), largest_variances, record.variances)

    def _chunks(self, record: Record, run: slice) -> Iterator[tuple[slice, Array]]:
        """Cut a run into chunks that fit in memory, and yield each with its gains.

        Those are L with zeros for each sample's missing readings, or just L if none is missing.
        """
        length = longest_varying_span(len(self.F))
        for start in range(run.start, run.stop, length):
            rows = slice(start, min(start + length, run.stop))
            is_missing = np.isnan(record.readings[rows])
            yield rows, np.where(is_missing[:, None], 0.0, self.L) if is_missing.any() else self.L

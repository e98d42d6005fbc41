"""The exact Gaussian likelihood of a record, and its gradient by the disturbance smoother.

See Koopman and Shephard, Biometrika 79, 1992.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.types import Array
from reachsec.logs.filtering import Filter, Span
from reachsec.logs.gaps import Record
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import correlation
from reachsec.numerics.scan import linear_scan


class Slopes(NamedTuple):
    """Derivatives of the deviance in F, G and C, and in the covariances of (v, η) and the start."""

    F: Array
    G: Array
    C: Array
    noise: Array
    start: Array


class Likelihood:
    """A filter over a record. Each run starts from the state that suits it best, or `from_rest`.

    Attributes
    ----------
    terms : ndarray
        What each sample adds to the deviance, which is -2 log likelihood less a constant.
    estimates, errors, white : ndarray
        The estimates, and the prediction errors raw and whitened, which are 0 where missing.
    """

    def __init__(self, model: Filter, record: Record, from_rest: bool = False) -> None:
        self._model, self._record, self._seen = model, record, model.readings(record)
        (count, m), n = self._seen.shape, len(model.F)
        self.estimates, self.terms = np.zeros((count, n)), np.zeros(count)
        self.errors, self.white = np.zeros((2, count, m))
        self._runs, stored = [], 0
        for run in record.runs:
            spans = []
            for span in model.spans(record, self._seen, run, np.zeros((n, n))):
                spans.append(span)
                stored += 0 if span.gains is None else span.gains.P.size
                sizes.within(
                    stored,
                    sizes.FITTED_VALUES,
                    "states² times the rows near gaps",
                    "fit on fewer rows",
                )
            self._runs.append((spans, informations := self._informations(spans)))
            self._forward(spans, np.zeros(n))
            if not from_rest:
                scale, K = correlation(informations[0][0])
                scale = np.where(scale > 0, scale, np.inf)
                score = self._costates(spans)[0][0]
                self._forward(spans, np.linalg.solve(K + 1e-9 * np.eye(n), score / scale) / scale)
        self.deviance = float(self.terms.sum())

    def _forward(self, spans: list[Span], estimate: Array) -> None:
        model = self._model
        for span in spans:
            rows, whitener = span.rows, self._gains(span)[1]
            estimates = model.estimates(span, self._record.inputs, self._seen, estimate)
            self.estimates[rows], estimate = estimates[:-1], estimates[-1]
            errors = self._seen[rows] - estimates[:-1] @ model.C.T
            self.errors[rows] = (
                errors if span.gains is None else np.where(np.isnan(errors), 0, errors)
            )
            white = self.white[rows] = model.whitened(span, errors)
            pivots = whitener.diagonal(0, -2, -1)
            self.terms[rows] = np.einsum("ki,ki->k", white, white) - 2 * np.log(
                pivots + (pivots == 0)
            ).sum(-1)

    def _gains(self, span: Span) -> tuple[Array, Array]:
        return (self._model.L, self._model.whitener) if span.gains is None else span.gains[1:]

    def _weighted(self, span: Span) -> Array:
        """The prediction errors times their inverse covariance."""
        white = self.white[span.rows]
        return (
            white @ self._model.whitener
            if span.gains is None
            else np.einsum("kij,ki->kj", span.gains.whitener, white)
        )

    def _costates(self, spans: list[Span]) -> list[Array]:
        """For each span, the score of the state at each sample and after it."""
        model, found, last = self._model, [], np.zeros(len(self._model.F))
        for span in reversed(spans):
            pushes = (self._weighted(span) @ model.C)[::-1]
            if span.gains is None:
                scores = linear_scan(model.A.T, pushes, last)
            else:
                closed = model.closed(span.gains).swapaxes(1, 2)[::-1]
                scores = linear_scan(closed, pushes, last)
            found.append(scores[::-1])
            last = scores[-1]
        return found[::-1]

    def _informations(self, spans: list[Span]) -> list[Array]:
        """The same for the score's covariance. A steady span has the first, and the rest's sum."""
        model, found, last = self._model, [], 0 * self._model.F
        for span in reversed(spans):
            if span.gains is None:
                count, excess = span.rows.stop - span.rows.start, last - model.gramian
                power = np.linalg.matrix_power(model.A, count)
                total = count * model.gramian + finite_gramian(model.A.T, excess, count)
                found.append(np.array([model.gramian + power.T @ excess @ power, total]))
            else:
                seen, closed = (
                    span.gains.whitener @ model.C,
                    model.closed(span.gains).swapaxes(1, 2),
                )
                found.append(
                    linear_scan(closed[::-1], (seen.swapaxes(1, 2) @ seen)[::-1], last, True)[::-1]
                )
            last = found[-1][0]
        return found[::-1]

    def slopes(self) -> Slopes:
        """The gradient."""
        model, record, (m, n) = self._model, self._record, self._model.C.shape
        dynamics, G, noise, start = (
            np.zeros((n + m, n)),
            0 * model.G,
            np.zeros((n + m,) * 2),
            0 * model.F,
        )
        for spans, informations in self._runs:
            start += informations[0][0]
            for span, scores, N in zip(spans, self._costates(spans), informations, strict=True):
                (K, whitener), later, N = self._gains(span), scores[1:], N[1:]
                fed = later @ K if span.gains is None else np.einsum("kij,ki->kj", K, later)
                both, smoothed = (
                    np.hstack([later, self._weighted(span) - fed]),
                    self.estimates[span.rows],
                )
                precision = (
                    whitener.swapaxes(-1, -2) @ whitener * (len(later) if span.gains is None else 1)
                )
                NK = N @ K
                spread = np.block(
                    [[N, -NK], [-NK.swapaxes(1, 2), precision + K.swapaxes(-1, -2) @ NK]]
                )
                if span.gains is not None:
                    P = span.gains.P[:-1]
                    smoothed = smoothed + np.einsum("kij,kj->ki", P, scores[:-1])
                    dynamics -= np.tensordot(
                        spread @ np.vstack([model.F, model.C]), P, ((0, 2), (0, 1))
                    )
                    if record.variances is not None:
                        weights = record.variances[span.rows]
                        G += later.T @ (later @ model.G * weights) - np.einsum(
                            "kij,kj->ij", N @ model.G, weights
                        )
                dynamics += both.T @ smoothed
                G += later.T @ record.inputs[span.rows]
                noise += spread.sum(0) - both.T @ both
        return Slopes(-2 * dynamics[:n], -2 * G, -2 * dynamics[n:], noise, start)

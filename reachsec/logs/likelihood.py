"""The exact Gaussian likelihood of a record under a model, and its gradient.

The fits minimise the *deviance*, which is -2 log likelihood less a constant. A Kalman filter gives
it for any pattern of gaps. With the prediction error eₖ over the readings that sample k has, and
its covariance Σₖ, that sample adds

    log det Σₖ + eₖ' Σₖ⁻¹ eₖ.

The gradient takes one pass backwards, by the disturbance smoother. With Aₖ = F - Kₖ C, it computes

    rₖ = C' Σₖ⁻¹ eₖ + Aₖ' rₖ₊₁,    Nₖ = C' Σₖ⁻¹ C + Aₖ' Nₖ₊₁ Aₖ,

from zero at the end of each run. The *score* rₖ is the gradient of the log likelihood in the
estimate at sample k, and the *information* Nₖ is the covariance of that score. See Koopman and
Shephard, Biometrika 79, 1992.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.types import Array
from reachsec.logs.filtering import Filter, Span, nan_as_zero
from reachsec.logs.gaps import Record
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import correlation
from reachsec.numerics.scan import linear_scan


class Slopes(NamedTuple):
    """The derivatives of the deviance, for ``x⁺ = F x + G u + v`` and ``y = C x + D u + η``.

    Attributes
    ----------
    F, G, C, D
        The derivatives in those matrices, with their shapes.
    noise
        The derivative in the joint covariance of (v, η), as (n + m, n + m).
    start
        The derivative in the covariance of each run's first state, as (n, n). It holds only at the
        best start, where the score is zero.
    """

    F: Array
    G: Array
    C: Array
    D: Array
    noise: Array
    start: Array


class _Run(NamedTuple):
    """The spans of one run, and for each of them the N that `_informations` returns."""

    spans: list[Span]
    informations: list[Array]

    @property
    def first_information(self) -> Array:
        """N at the first sample of the run, as (n, n)."""
        return self.informations[0][0]


@dataclass
class _GradientSums:
    """The sums over the spans from which the `Slopes` follow.

    `dynamics` and `inputs` are derivatives of the log likelihood, in F stacked on C and in G
    stacked on D. `noise` is a derivative of the deviance.
    """

    dynamics: Array
    inputs: Array
    noise: Array


# This is added to the unit diagonal of the information on a first state, so that a direction which
# the sensors hardly see stays finite.
START_REGULARISER = 1e-9


class Likelihood:
    """The result of running a filter over a record.

    Each run starts from the state that makes it most likely, or from zero if `from_rest` is true.

    Attributes
    ----------
    deviance : float
        -2 log likelihood, less a constant.
    terms : ndarray
        What each sample adds to the deviance, as (samples,).
    estimates : ndarray
        The state that is predicted for each sample, as (samples, n).
    errors, white_errors : ndarray
        The prediction errors, raw and with unit covariance, as (samples, m). They are 0 where a
        reading is missing.
    """

    def __init__(self, model: Filter, record: Record, from_rest: bool = False) -> None:
        self._model = model
        self._record = record
        self._outputs = model.outputs_of(record)
        sample_count, m = self._outputs.shape
        n = len(model.F)
        self.terms = np.zeros(sample_count)
        self.estimates = np.zeros((sample_count, n))
        self.errors = np.zeros((sample_count, m))
        self.white_errors = np.zeros((sample_count, m))

        self._runs: list[_Run] = []
        self._stored_entries = 0
        for samples in record.runs:
            spans = self._stored_spans(samples)
            run = _Run(spans, self._informations(spans))
            self._runs.append(run)
            self._filter_forwards(spans, np.zeros(n))
            if not from_rest:
                self._filter_forwards(spans, self._best_start(run))
        self.deviance = float(self.terms.sum())

    def _stored_spans(self, samples: slice) -> list[Span]:
        """Return the spans of a run, or refuse a record whose gains would not fit in memory."""
        known_start = np.zeros(self._model.F.shape)
        spans = []
        for span in self._model.spans(self._record, self._outputs, samples, known_start):
            spans.append(span)
            if span.gains is not None:
                self._stored_entries += span.gains.P.size
            sizes.within(
                self._stored_entries,
                sizes.FITTED_VALUES,
                "states² times the rows near gaps",
                "fit on fewer rows",
            )
        return spans

    def _filter_forwards(self, spans: list[Span], estimate: Array) -> None:
        """Filter one run from a first `estimate`, and fill in its part of the attributes."""
        model = self._model
        for span in spans:
            rows = span.rows
            estimates = model.estimates(span, self._record.inputs, self._outputs, estimate)
            self.estimates[rows] = estimates[:-1]
            estimate = estimates[-1]

            errors = self._outputs[rows] - estimates[:-1] @ model.C.T
            white_errors = model.whitened(span, errors)
            self.white_errors[rows] = white_errors
            if span.gains is None:
                self.errors[rows] = errors
                pivots = model.whitener.diagonal()
            else:
                self.errors[rows] = nan_as_zero(errors)
                pivots = span.gains.whitener.diagonal(axis1=1, axis2=2)
                pivots = np.where(pivots == 0, 1, pivots)  # a missing reading adds nothing

            # The whitener is triangular, so its diagonal gives the determinant of Σₖ.
            log_determinants = -2 * np.log(pivots).sum(axis=-1)
            self.terms[rows] = np.einsum("ki,ki->k", white_errors, white_errors) + log_determinants

    def _best_start(self, run: _Run) -> Array:
        """Return the most likely first state of a run that has just been filtered from zero.

        The deviance is quadratic in that state, so its minimum is at N₀⁻¹ r₀.
        """
        scale, unit_information = correlation(run.first_information)
        scale = np.where(scale > 0, scale, np.inf)  # a state that no sensor sees starts at zero
        scores_of_first_span = self._scores(run.spans)[0]
        first_score = scores_of_first_span[0]
        regularised = unit_information + START_REGULARISER * np.eye(len(scale))
        return np.linalg.solve(regularised, first_score / scale) / scale

    def _weighted_errors(self, span: Span) -> Array:
        """Return Σₖ⁻¹ eₖ over a span, as (samples, m)."""
        white_errors = self.white_errors[span.rows]
        if span.gains is None:
            return white_errors @ self._model.whitener
        return np.einsum("kij,ki->kj", span.gains.whitener, white_errors)

    def _backward_matrices(self, span: Span) -> Array:
        """Return Aₖ' from the last sample of a span to its first, or the one A' if it is steady."""
        if span.gains is None:
            return self._model.A.T
        return self._model.predictor_matrices(span.gains).swapaxes(1, 2)[::-1]

    def _scores(self, spans: list[Span]) -> list[Array]:
        """Return, for each span of a run, r at each sample and after it, as (samples + 1, n)."""
        scores_by_span = []
        next_score = np.zeros(len(self._model.F))
        for span in reversed(spans):
            pushes = self._weighted_errors(span) @ self._model.C
            scores = linear_scan(self._backward_matrices(span), pushes[::-1], next_score)[::-1]
            scores_by_span.append(scores)
            next_score = scores[0]
        return scores_by_span[::-1]

    def _informations(self, spans: list[Span]) -> list[Array]:
        """Return, for each span of a run, N at each sample and after it, as (samples + 1, n, n).

        A steady span gets only two matrices: its first N, and the sum of all the others. The
        gradient needs no more, since the gain that multiplies them is constant.
        """
        informations_by_span = []
        next_information = np.zeros(self._model.F.shape)
        for span in reversed(spans):
            if span.gains is None:
                informations = self._steady_informations(span, next_information)
            else:
                whitened_C = span.gains.whitener @ self._model.C
                pushes = whitened_C.swapaxes(1, 2) @ whitened_C
                informations = linear_scan(
                    self._backward_matrices(span), pushes[::-1], next_information, both_sides=True
                )[::-1]
            informations_by_span.append(informations)
            next_information = informations[0]
        return informations_by_span[::-1]

    def _steady_informations(self, span: Span, next_information: Array) -> Array:
        """Return the first N of a steady span and the sum of the others, as (2, n, n).

        With the filter's Gramian W, the N that comes j samples before the end of the span is
        W + (A')ʲ (`next_information` - W) Aʲ.
        """
        model = self._model
        sample_count = span.rows.stop - span.rows.start
        excess = next_information - model.gramian
        power = np.linalg.matrix_power(model.A, sample_count)
        first = model.gramian + power.T @ excess @ power
        later_sum = sample_count * model.gramian + finite_gramian(model.A.T, excess, sample_count)
        return np.array([first, later_sum])

    def slopes(self) -> Slopes:
        """Return the gradient of the deviance in the model's matrices and covariances."""
        m, n = self._model.C.shape
        sums = _GradientSums(
            dynamics=np.zeros((n + m, n)),
            inputs=np.zeros((n + m, self._model.G.shape[1])),
            noise=np.zeros((n + m, n + m)),
        )
        start = np.zeros((n, n))
        for run in self._runs:
            start += run.first_information
            by_span = zip(run.spans, self._scores(run.spans), run.informations, strict=True)
            for span, scores, informations in by_span:
                self._add_span(sums, span, scores, informations[1:])
        return Slopes(
            F=-2 * sums.dynamics[:n],
            G=-2 * sums.inputs[:n],
            C=-2 * sums.dynamics[n:],
            D=-2 * sums.inputs[n:],
            noise=sums.noise,
            start=start,
        )

    def _add_span(self, sums: _GradientSums, span: Span, scores: Array, next_N: Array) -> None:
        """Add one span's part of the gradient to the `sums`. `next_N` holds Nₖ₊₁.

        A change of a matrix acts like noise that is proportional to the state or the input. So its
        derivative is the noise's score times that signal, as expected given the whole record.
        """
        model = self._model
        next_scores = scores[1:]
        noise_scores = self._noise_scores(span, next_scores)
        noise_information = self._noise_information(span, next_N)

        # While the filter is steady it knows the state, and there is nothing to smooth.
        smoothed_states = self.estimates[span.rows]
        if span.gains is not None:
            P = span.gains.P[:-1]
            smoothed_states = smoothed_states + np.einsum("kij,kj->ki", P, scores[:-1])
            # The smoothed state is still uncertain, and its error is correlated with the noise.
            dynamics = np.vstack([model.F, model.C])
            sums.dynamics -= np.tensordot(noise_information @ dynamics, P, axes=((0, 2), (0, 1)))
            if self._record.variances is not None:
                # The error of a guessed input is process noise, whose covariance depends on G too.
                variances = self._record.variances[span.rows]
                observed = next_scores.T @ (next_scores @ model.G * variances)
                expected = np.einsum("kij,kj->ij", next_N @ model.G, variances)
                sums.inputs[: len(model.F)] += observed - expected

        sums.dynamics += noise_scores.T @ smoothed_states
        sums.inputs += noise_scores.T @ self._record.inputs[span.rows]
        sums.noise += noise_information.sum(axis=0) - noise_scores.T @ noise_scores

    def _noise_scores(self, span: Span, next_scores: Array) -> Array:
        """Return the scores (rₖ₊₁, Σₖ⁻¹ eₖ - Kₖ' rₖ₊₁) of (v, η) in a span, as (samples, n + m)."""
        if span.gains is None:
            through_gain = next_scores @ self._model.L
        else:
            through_gain = np.einsum("kij,ki->kj", span.gains.K, next_scores)
        return np.hstack([next_scores, self._weighted_errors(span) - through_gain])

    def _noise_information(self, span: Span, next_N: Array) -> Array:
        """Return the covariance of each of the `_noise_scores`, as (samples, n + m, n + m).

        For a steady span, the first axis has one entry, which is the sum over the samples.
        """
        if span.gains is None:
            K = self._model.L
            whitener = self._model.whitener
            precision = whitener.T @ whitener * (span.rows.stop - span.rows.start)
        else:
            K = span.gains.K
            whitener = span.gains.whitener
            precision = whitener.swapaxes(1, 2) @ whitener
        NK = next_N @ K
        sensor_block = precision + K.swapaxes(-1, -2) @ NK
        return np.block([[next_N, -NK], [-NK.swapaxes(1, 2), sensor_block]])

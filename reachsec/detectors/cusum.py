"""The cumulative sum (CUSUM) detectors: one on |ζ|², and one on each sensor by itself.

A CUSUM takes an *increment* z ≥ 0 at each sample, keeps ``S = max(0, S + z - bias)``, and alarms
when S is above the threshold. The increments that raise no alarm are exactly those whose sum over
any ℓ samples in a row is at most ``ℓ bias + threshold``.

After the two classes come `_support_of_roots` and `_support_of_increments`. They give the *support*
of the alarm-free set: the most that a weighted sum can be without an alarm. Their bounds come from
multipliers on the increments, so they hold whatever rounding does to the search for the best
increments. The false alarm rate on a white residual is in `cusum_run_length`.
"""

import itertools
import math
from collections import deque
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.cusum_run_length import Energy, Magnitude, cusum_run_length
from reachsec.detectors.detector import Detector
from reachsec.models.observer import LuenbergerObserver
from reachsec.sets.inputs import norms, unit_rows


class CusumDetector(Detector):
    """Alarms when ``S = max(0, S + |ζ|² - bias)`` is above the threshold, and then restarts.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    bias : float
        What each sample may add for free. Choose it above the number of sensors, which is the
        attack-free mean of ``|ζ|²``. A steady disturbance raises that mean by the squared length
        of its offset. Below the mean, S climbs without end, and the threshold must be very high.
    """

    restarts = True
    quiet_symmetry = "norm"
    _formula_counts_offset = True

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        bias: float,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            observer, false_alarm_rate, threshold=threshold, residual_covariance=residual_covariance
        )
        self.bias = checks.as_positive(bias, "bias")
        self.threshold  # noqa: B018 - a rate that cannot be reached is refused now

    def initial_state(self) -> float:
        return 0.0

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        energy = (zeta**2).sum(axis=0)
        total = np.maximum(state + energy - self.bias, 0)
        return total, total

    def energy_budget(self, window: int) -> float:
        return checks.as_count(window, "window") * self.bias + self.threshold

    def exact_alarm_rate(self, threshold: float) -> float | None:
        if not self.residual_is_white:
            return None
        increment = Energy(self.observer.plant.noutputs, self._noncentrality)
        return 1 / cusum_run_length(increment, self.bias, threshold)

    def quiet_support(self, gains: Array) -> tuple[Array, Array]:
        # The test sees only |ζ|², so the best ζ points along the gains at each sample.
        gains_by_sample = gains.T
        bounds, energies = _support_of_roots(norms(gains_by_sample), self.bias, self.threshold)
        directions = unit_rows(gains_by_sample).T
        return bounds, directions * np.sqrt(energies)


class SensorCusumDetector(Detector):
    """Keeps ``Sᵢ = max(0, Sᵢ + |rᵢ| / σᵢ - bias)`` for each sensor i.

    It alarms when any of them is above the threshold, and then all restart.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    bias : float
        What each sample may add for free. Choose it above 0.8, which is the attack-free mean of
        ``|rᵢ| / σᵢ``, and above the largest offset that a steady disturbance gives that ratio.
    """

    restarts = True
    quiet_symmetry = "sensors"
    _formula_counts_offset = True

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        bias: float,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            observer, false_alarm_rate, threshold=threshold, residual_covariance=residual_covariance
        )
        self.bias = checks.as_positive(bias, "bias")
        self.threshold  # noqa: B018 - a rate that cannot be reached is refused now

    def initial_state(self) -> Array:
        return np.zeros(self.observer.plant.noutputs)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        scores = self.whitening.scores @ zeta  # each sensor's rᵢ / σᵢ
        totals = np.maximum(state + abs(scores) - self.bias, 0)
        return totals, totals.max(axis=0)

    def energy_budget(self, window: int) -> float:
        # One sensor's sum of squared scores is at most its largest score times their sum.
        largest_score = self.bias + self.threshold
        sum_of_scores = checks.as_count(window, "window") * self.bias + self.threshold
        return self._energy_per_squared_score * largest_score * sum_of_scores

    def exact_alarm_rate(self, threshold: float) -> float | None:
        # An offset can leave so little of the bias that a simulation would be slow to settle.
        if self._offsets is None or self.observer.plant.noutputs > 1 or not self.residual_is_white:
            return None
        increment = Magnitude(math.sqrt(self._noncentrality))
        return 1 / cusum_run_length(increment, self.bias, threshold)

    @property
    @cached
    def _energy_per_squared_score(self) -> float:
        """A number c for which |ζ|² is at most c times a weighted mean of the squared scores."""
        # With ζ = T s for the scores s, |ζ|² is s' T' T s, which is bounded in two ways.
        T = np.linalg.inv(self.whitening.scores)
        by_entries = abs(T.T @ T).sum()
        by_norm = len(T) * np.linalg.norm(T, 2) ** 2
        return float(min(by_entries, by_norm))

    def quiet_support(self, gains: Array) -> tuple[Array, Array]:
        # In terms of the scores, each sensor is a problem of its own.
        to_scores = self.whitening.scores
        score_gains = np.linalg.solve(to_scores.T, gains)
        supports = [
            _support_of_increments(abs(sensor_gains), self.bias, self.threshold)
            for sensor_gains in score_gains
        ]
        bounds = np.sum([support.bounds for support in supports], axis=0)
        scores = np.copysign([support.increments for support in supports], score_gains)
        return bounds, np.linalg.solve(to_scores, scores)


class _Support(NamedTuple):
    """How far a CUSUM lets a sum go that has the weights w ≥ 0. Both arrays are (time,).

    ``bounds[k]`` bounds the sum from sample k to the end, whatever S was before it. `increments`
    are the best z for the whole sum, from S = 0.
    """

    bounds: Array
    increments: Array


# Squared weights are rounded up to whole multiples of this share of the largest. Sums of whole
# numbers are exact, whereas a difference of floating sums would lose the small weights.
RESOLUTION = 2.0**-80


def _support_of_roots(weights: Array, bias: float, threshold: float) -> _Support:
    """Return the most of ``sum(w * sqrt(z))`` without an alarm, and the z that attains it.

    The best z is c w², with a slope c that is constant until S meets 0 or the threshold. So the
    running sum of z, drawn against that of w², is a string pulled taut between those two walls.
    """
    largest = weights.max()
    if largest == 0:
        return _Support(weights, weights)
    squares = np.floor((weights / largest) ** 2 / RESOLUTION) + 1
    whole_squares = map(int, squares.tolist())
    corners = _taut_string(list(itertools.accumulate(whole_squares)), bias, threshold)
    slopes = np.empty(len(weights))
    for (start, x0, y0), (stop, x1, y1) in itertools.pairwise(corners):
        slopes[start:stop] = max(y1 - y0, RESOLUTION * bias) / (x1 - x0)

    # For any multipliers μ > 0, Cauchy and Schwarz give sum(w √z)² ≤ sum(μ z) sum(w² / μ), and
    # μ = 1 / √c makes that tight. Each rise in μ opens a window of samples, so sum(μ z) is at most
    # the bias times the sum of μ, plus the threshold times the sum of its rises. Time runs
    # backwards here, so that running sums give the bound from each sample to the end.
    multipliers = slopes[::-1] ** -0.5
    rises = np.diff(multipliers, prepend=0).clip(0)
    increment_sums = bias * np.cumsum(multipliers) + threshold * np.cumsum(rises)
    weight_sums = np.cumsum(squares[::-1] / multipliers) * RESOLUTION
    bounds = largest * np.sqrt(increment_sums * weight_sums)
    return _Support(bounds[::-1], slopes * squares)


# A point is (k, x, y): after k samples, the sum of w² is x and the sum of z is y. It is a plain
# tuple because the loop below makes two for each sample.
_Point: TypeAlias = tuple[int, int, float]


def _taut_string(positions: list[int], bias: float, threshold: float) -> list[_Point]:
    """Return the corners of the shortest path from the origin to the end of the upper wall.

    After k samples, x is ``positions[k - 1]``, and y must lie from ``k bias`` (the lower wall) to
    ``k bias + threshold`` (the upper wall). This is the funnel algorithm. The *funnel* is the two
    shortest paths, or *chains*, from the last certain corner to the newest point of each wall.
    """
    corners = [(0, 0, 0.0)]
    upper_chain = deque(corners)
    lower_chain = deque(corners)
    for k, x in enumerate(positions, start=1):
        _extend_funnel(upper_chain, lower_chain, corners, (k, x, k * bias + threshold), 1)
        _extend_funnel(lower_chain, upper_chain, corners, (k, x, k * bias), -1)
    return corners + list(upper_chain)[1:]


def _extend_funnel(
    chain: deque[_Point], opposite: deque[_Point], corners: list[_Point], point: _Point, side: int
) -> None:
    """Add a point of one wall to that wall's chain. `side` is 1 for the upper wall, or else -1."""
    _, x, y = point
    # Drop the last points of the chain, until the path to the new point bends around one.
    while len(chain) > 1:
        _, x0, y0 = chain[-2]
        _, x1, y1 = chain[-1]
        left_turn = (y - y1) * (x1 - x0) - (y1 - y0) * (x - x1)
        if side * left_turn > 0:
            chain.append(point)
            return
        chain.pop()

    # None is left. If the straight path crosses the opposite chain, it must wrap around that
    # chain's first points, which thereby become certain corners.
    while len(opposite) > 1:
        _, x0, y0 = opposite[0]
        _, x1, y1 = opposite[1]
        if x1 == x:
            break
        left_turn = (y - y1) * (x1 - x0) - (y1 - y0) * (x - x1)
        if side * left_turn >= 0:
            break
        opposite.popleft()
        corners.append(opposite[0])
    chain[0] = opposite[0]
    chain.append(point)


def _support_of_increments(weights: Array, bias: float, threshold: float) -> _Support:
    """Return the most of ``sum(w * z)`` without an alarm, and the z that attains it.

    Each sample brings an *allowance* of one bias, which can be saved for threshold / bias samples.
    So it is best spent on the largest weight within that span. A start from S = 0 counts as that
    many earlier samples that have all saved theirs. If threshold / bias is not a whole number, the
    answers for the two nearest whole numbers are mixed.
    """
    count = len(weights)
    # Time runs backwards here, so that running sums give the bound from each sample to the end.
    weights_by_lag = weights[::-1]
    order = np.argsort(weights_by_lag, kind="stable")
    ranks = np.empty(count, dtype=np.int64)
    ranks[order] = np.arange(count)
    lag_of_largest = order[-1]

    whole, fraction = divmod(threshold / bias, 1)
    bounds = np.zeros(count)
    increments = np.zeros(count)
    for saved_samples, share in [(int(whole), 1 - fraction), (int(whole) + 1, fraction)]:
        allowance = share * bias
        # Savings from further back than the record is long can all go to its largest weight.
        wait = min(saved_samples, count)
        spare_allowances = saved_samples - wait
        best_lags = order[_running_maximum(ranks, wait)]
        increments += allowance * np.bincount(best_lags, minlength=count)
        increments[lag_of_largest] += allowance * spare_allowances

        # What was saved before a sample can reach no weight that its own allowance cannot. That
        # gives a bound from each sample, and the one for the whole record is made exact.
        best_weights = weights_by_lag[best_lags[:count]]
        sums = np.cumsum(best_weights) + saved_samples * best_weights
        sums[-1] = weights_by_lag[best_lags].sum() + spare_allowances * weights.max()
        bounds += allowance * sums
    bounds = np.minimum(bounds, bounds[-1])
    return _Support(bounds[::-1], increments[::-1])


def _running_maximum(ranks: Array, wait: int) -> Array:
    """Return the largest of ``ranks[i - wait : i + 1]`` for each i up to `wait` past their end."""
    padded = np.pad(ranks, (0, wait))
    return scipy.ndimage.maximum_filter1d(padded, wait + 1, mode="constant", origin=wait // 2)

"""The offsets that steady disturbances without a meter give the residual.

Such a disturbance d enters the plant through the columns E of G and H of D, and the observer does
not know of it. Without noise, the error and the residual settle at

    e = (I - F + L C)⁻¹ (E - L H) d,    r = C e + H d.

No controller affects them. A measured disturbance leaves no offset, as the observer reads it.

The offset is linear in d, so its length is largest at a *corner* of the ranges, where each
disturbance is at one of its ends. A corner is held as a mask of those that are at the high end.
"""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant

# A search starts from this many corners. They are all there are for up to ten disturbances.
STARTS = 1024


class SteadyOffsets(Immutable):
    """The offsets ``gains @ d`` of the normalised residual ζ, for all d within some ranges.

    Attributes
    ----------
    gains : ndarray
        The offset for one unit of each disturbance, as (sensors, disturbances).
    ranges : ndarray
        The low and the high of each disturbance as deviations, of shape (disturbances, 2).
    """

    def __init__(self, gains: Array, ranges: Array) -> None:
        self.gains = gains
        self.ranges = ranges

    def values_at(self, corners: Array) -> Array:
        """Return the disturbances at some corners. Both are (..., disturbances)."""
        return np.where(corners, self.ranges[:, 1], self.ranges[:, 0])

    def at(self, corners: Array) -> Array:
        """Return the offsets, as (..., sensors), at corners of the shape (..., disturbances)."""
        return self.values_at(corners) @ self.gains.T

    def corners_along(self, directions: Array) -> Array:
        """Return the corner whose offset goes furthest along each row of (count, sensors)."""
        return directions @ self.gains > 0

    def spread_corners(self, count: int) -> Array:
        """Return every corner, or `count` that face seeded directions if there are more."""
        sensors, disturbances = self.gains.shape
        if 2**disturbances <= count:
            bits = np.arange(2**disturbances)[:, None] >> np.arange(disturbances)
            return bits % 2 == 1
        directions = np.random.default_rng(0).standard_normal((count, sensors))
        return self.corners_along(directions)

    @property
    @cached
    def long_corners(self) -> Array:
        """Corners in falling order of their offsets' lengths, as (count, disturbances).

        To prove which is the longest can take exponential time. So with many disturbances these
        are the ends of climbs, which move one disturbance at a time to its other end.
        """
        corners = self.spread_corners(STARTS)
        if len(corners) < 2 ** len(self.ranges):
            corners = self._climbed(corners)
            _, distinct = np.unique(np.packbits(corners, axis=1), axis=0, return_index=True)
            corners = corners[distinct]
        squared_lengths = (self.at(corners) ** 2).sum(axis=1)
        return corners[np.argsort(-squared_lengths, kind="stable")]

    @property
    def farthest_corner(self) -> Array:
        """The corner with the longest offset, as (disturbances,)."""
        return self.long_corners[0]

    @property
    def farthest(self) -> Array:
        """The longest offset, as (sensors,)."""
        return self.at(self.farthest_corner)

    def _climbed(self, starts: Array) -> Array:
        """Return, for each start, a corner whose offset no single disturbance can lengthen."""
        spans = self.gains * np.ptp(self.ranges, axis=1)
        squared_spans = (spans**2).sum(axis=0)
        least_rise = 1e-12 * squared_spans.sum()  # Rounding must not keep the climb going.
        corners = starts.copy()
        climbing = np.arange(len(corners))
        while climbing.size:
            present = corners[climbing]
            slopes = 2 * self.at(present) @ spans
            rises = squared_spans + np.where(present, -slopes, slopes)
            can_rise = rises.max(axis=1) > least_rise
            climbing = climbing[can_rise]
            corners[climbing, rises[can_rise].argmax(axis=1)] ^= True
        return corners


def offset_gains(plant: Plant, L: Array) -> Array:
    """Return the steady residual r for one unit of each unmeasured disturbance.

    L is a stabilising gain in the coordinates of the plant's realisation. The result is
    (sensors, unmeasured disturbances), in the order of the plant's inputs.
    """
    model = plant.realisation
    E = model.G[:, plant.signals.is_unmeasured]
    H = model.D[:, plant.signals.is_unmeasured]
    settling = np.eye(len(model.F)) - model.F + L @ model.C
    return model.C @ np.linalg.solve(settling, E - L @ H) + H


# An offset below this many standard deviations moves no false alarm rate by as much as a percent.
# What rounding leaves of an offset that the observer removes is far smaller.
NEGLIGIBLE_OFFSET = 1e-4


def steady_offsets(observer: LuenbergerObserver, whitener: Array) -> SteadyOffsets | None:
    """Return the offsets of ``ζ = whitener @ r``, or None if there are none that matter."""
    signals = observer.plant.signals
    if not signals.is_unmeasured.any():
        return None
    gains = whitener @ offset_gains(observer.plant, observer.realised_gain)
    ranges = signals.disturbance_ranges[signals.is_unmeasured]
    length_bound = np.linalg.norm(gains, axis=0) @ abs(ranges).max(axis=1)
    if length_bound < NEGLIGIBLE_OFFSET:
        return None
    return SteadyOffsets(gains, ranges)


def describe_offsets(offsets: SteadyOffsets, plant: Plant) -> str:
    """Return a sentence for an error, which names the disturbances behind most of the offset."""
    labels = np.array(plant.axes.inputs.labels)[plant.signals.is_unmeasured]
    lengths = np.linalg.norm(offsets.gains, axis=0) * abs(offsets.ranges).max(axis=1)
    longest_first = np.argsort(-lengths, kind="stable")
    causes = labels[longest_first[lengths[longest_first] >= lengths.max() / 2]]
    return (
        "Steady disturbances give the residual an offset of up to "
        f"{np.linalg.norm(offsets.farthest):.3g} standard deviations, most of all "
        f"{listing(causes.tolist())}; narrow that range, give the disturbance a meter, or use a "
        "ChiSquaredDetector, which takes any offset"
    )

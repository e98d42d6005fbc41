"""What inputs that are not in a log, but that stay within known ranges, can do to its residuals.

These are a plant's disturbances that have no meter. They add E d to the next state and H d to the
readings. Under an observer with the gain L, they then add r to the residual, where

    e⁺ = (F - L C) e + (E - L H) d,    r = C e + H d.

A model is not wrong for missing that much, so warnings and advice about a log allow for it.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array, Labels
from reachsec.numerics.matrices import orbit

# The response to a pulse is summed over this many samples, and one more for each state.
PULSE_SAMPLES = 2000


class UnloggedInputs(NamedTuple):
    """Some inputs that a log lacks. There may be none.

    Attributes
    ----------
    labels
        Their names.
    E, H
        How they enter the state and the readings, as (n, inputs) and (m, inputs).
    ranges
        The low and the high of each, as (inputs, 2), in deviations.
    """

    labels: Labels
    E: Array
    H: Array
    ranges: Array

    def unexplained(self, means: Array, F: Array, C: Array, L: Array) -> Array:
        """Return how far each residual's mean is beyond all that steady inputs give, as (m,).

        F - L C must be stable. With L = 0 the residual is what a simulation misses.
        """
        if not self.labels:
            return means
        lowest, highest = self._ranges_through(self._steady_gains(F, C, L)[:, None]).T
        return means - np.clip(means, lowest, highest)

    def response_ranges(self, F: Array, C: Array, L: Array) -> Array:
        """Return the least and the most that the inputs can add to each residual, as (m, 2)."""
        if not self.labels:
            return np.zeros((len(C), 2))
        errors = orbit(F - L @ C, self.E - L @ self.H, PULSE_SAMPLES + len(F))
        pulses = np.einsum("in,nkj->ikj", C, errors)  # (m, samples, inputs)
        # What a slow plant does later is taken to keep its sign, so it counts as one more pulse.
        later = self._steady_gains(F, C, L) - self.H - pulses.sum(axis=1)
        return self._ranges_through(np.hstack([self.H[:, None], pulses, later[:, None]]))

    def largest_variances(self, F: Array, C: Array, L: Array) -> Array:
        """Return the square of half the span over which the inputs can move each residual, as (m,).

        No motion within that span has a larger variance.
        """
        return (np.ptp(self.response_ranges(F, C, L), axis=1) / 2) ** 2

    def _steady_gains(self, F: Array, C: Array, L: Array) -> Array:
        settling = np.eye(len(F)) - F + L @ C
        return C @ np.linalg.solve(settling, self.E - L @ self.H) + self.H

    def _ranges_through(self, gains: Array) -> Array:
        """Return the range of each sum of inputs, with `gains` as (m, samples, inputs)."""
        at_both_ends = gains[..., None] * self.ranges
        lowest = at_both_ends.min(axis=3).sum(axis=(1, 2))
        highest = at_both_ends.max(axis=3).sum(axis=(1, 2))
        return np.column_stack([lowest, highest])

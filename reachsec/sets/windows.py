"""The most of sum(w |u|) when the energy of u has a budget over sliding windows.

Every window has a multiplier, which rises while the window is over its budget. Any multipliers give
an upper bound, by Cauchy and Schwarz, and the spending that they imply gives a lower one.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
import scipy.ndimage

from reachsec.base.types import EPS, Array

# Weights are raised to this share of their mean, so that sums of multipliers keep their digits.
LEAST_WEIGHT = 1e-5
# A multiplier that has fallen this far below its sample's total can still come back in time.
LEAST_MULTIPLIER = 1e-7
# A lone window would settle at once with the power 0.5. More sorts out rival windows sooner.
RESPONSE = 0.75
# Rounds of updates: as many as this many window sums allow, within these counts.
WORK, FEWEST_ROUNDS, MOST_ROUNDS = 20_000_000, 20, 1000
ROUNDS_BETWEEN_CHECKS = 20
SETTLED = 1 + 3e-4


class WindowMultipliers:
    """The multipliers of one input's windows, by length and by the row at which they begin."""

    def __init__(self, budgets: Mapping[int, float], weights: Array) -> None:
        count = len(weights)
        # Of the windows that hold every row, only the one with the least budget matters.
        tightest = {min(window, count): b for window, b in sorted(budgets.items(), reverse=True)}
        self._windows = np.array(list(tightest))[:, None]
        self._budgets = np.array(list(tightest.values()))[:, None]
        rows, offsets = np.arange(count), np.arange(len(tightest))[:, None] * (count + 1)
        self._first = np.maximum(rows + 1 - self._windows, 0) + offsets
        self._last = np.minimum(rows + self._windows, count)
        self._reweigh(weights)
        self._values = self._weights / np.sqrt(self._budgets * self._windows) / len(tightest)

    def _reweigh(self, weights: Array) -> None:
        self._true, self._unit = weights, weights.mean()
        self._weights = np.maximum(weights / self._unit, LEAST_WEIGHT)

    def _per_row(self) -> Array:
        """The multiplier of a unit of energy in each row, rounded down."""
        sums = np.zeros((len(self._values), len(self._weights) + 1))
        np.cumsum(self._values, axis=1, out=sums[:, 1:])
        covering = sums[:, 1:] * (1 - 2 * EPS * self._windows) - sums.take(self._first)
        return np.maximum(covering, self._values).sum(0)

    def _usage(self, energy: Array) -> Array:
        spent = np.concatenate([[0], np.cumsum(energy)])
        return np.maximum(spent[self._last] - spent[:-1], energy) / self._budgets

    def improved(self, rounds: int, weights: Array | None = None) -> Self:
        """Move the multipliers some rounds, after changing the weights if new ones are given."""
        if weights is not None:
            before = self._weights
            self._reweigh(weights)
            self._values *= self._weights / before
        for _ in range(rounds):
            multipliers = self._per_row()
            self._values *= self._usage((self._weights / multipliers) ** 2) ** RESPONSE
            np.maximum(
                self._values, LEAST_MULTIPLIER * multipliers / self._windows, out=self._values
            )
        return self

    def settled(self) -> Self:
        """Move the multipliers until the two bounds meet."""
        rounds = int(np.clip(WORK // self._values.size, FEWEST_ROUNDS, MOST_ROUNDS))
        for _ in range(rounds // ROUNDS_BETWEEN_CHECKS):
            self.improved(ROUNDS_BETWEEN_CHECKS)
            if self.bounds()[-1] <= SETTLED * (self._true @ self.lengths()):
                break
        return self

    def bounds(self) -> Array:
        """An upper bound for the first row, the first two, and so on."""
        weighted = np.cumsum((self._true / self._unit) ** 2 / self._per_row())
        return self._unit * np.sqrt(weighted * np.cumsum((self._values * self._budgets).sum(0)))

    def lengths(self) -> Array:
        """|u| in each row, within every budget."""
        energy = (self._weights / self._per_row()) ** 2
        covering = [
            scipy.ndimage.maximum_filter1d(used, window, mode="constant", origin=(window - 1) // 2)
            for used, window in zip(self._usage(energy), self._windows.ravel(), strict=True)
        ]
        return np.sqrt(energy / np.max(covering, axis=0))

"""The support of an input whose energy has a budget over every sliding window.

The input u has a row for each sample, and so do its gains g. Each row of u is best pointed along
its gain, so only the *lengths* a = |u| are left to choose, for the *weights* w = |g|:

    maximise Σ w a,  subject to  Σ a² ≤ budget  over each window of each given length.

The method is Lagrangian. Every window has a multiplier λ ≥ 0, and the *price* π of a row is the sum
of the multipliers of the windows that cover it. For any multipliers, Cauchy and Schwarz give

    Σ w a ≤ sqrt(Σ w² / π) sqrt(Σ π a²) ≤ sqrt(Σ w² / π) sqrt(Σ λ budget),

which is an upper bound. The lengths a = w / π, scaled to fit the budgets, give a lower one. Each
round raises the multiplier of a window that those lengths overspend, and lowers the others, which
brings the two bounds together.
"""

from collections.abc import Mapping

import numpy as np
import scipy.ndimage

from reachsec.base.types import EPS, Array


class WindowMultipliers:
    """The multipliers of one input's windows, which improve in place.

    They are held as (window length, first row of the window). A window is cut off at the last row.

    Parameters
    ----------
    budgets
        For each window length, the most energy that a window of that length may hold.
    weights
        The length of the gain in each row, as (row,). They must not all be zero.
    """

    def __init__(self, budgets: Mapping[int, float], weights: Array) -> None:
        row_count = len(weights)
        # Of the windows that hold every row, only the shortest matters: it has the least budget.
        distinct_budgets = {}
        for window, budget in sorted(budgets.items(), reverse=True):
            distinct_budgets[min(window, row_count)] = budget
        self._windows = np.array(list(distinct_budgets))[:, None]
        self._budgets = np.array(list(distinct_budgets.values()))[:, None]

        # Sums over windows are differences of running sums, which are read at these places. The
        # first is an index into a flattened array of the shape (window length, row_count + 1).
        rows = np.arange(row_count)
        flat_offsets = np.arange(len(distinct_budgets))[:, None] * (row_count + 1)
        self._first_covering = np.maximum(rows + 1 - self._windows, 0) + flat_offsets
        self._window_ends = np.minimum(rows + self._windows, row_count)

        # Each window length starts with an equal share of what it would need by itself.
        self._set_weights(weights)
        lone_multipliers = self._relative_weights / np.sqrt(self._budgets * self._windows)
        self._multipliers = lone_multipliers / len(distinct_budgets)

    # Weights are raised to this share of their mean, so that sums of multipliers keep their digits.
    LEAST_WEIGHT = 1e-5

    def _set_weights(self, weights: Array) -> None:
        """Keep the true weights for the bounds, and relative ones for moving the multipliers."""
        self._weights = weights
        self._mean_weight = weights.mean()
        self._relative_weights = np.maximum(weights / self._mean_weight, self.LEAST_WEIGHT)

    def change_weights(self, weights: Array) -> None:
        """Take new weights, as (row,), and scale each multiplier by the change in its first row."""
        previous_weights = self._relative_weights
        self._set_weights(weights)
        self._multipliers *= self._relative_weights / previous_weights

    def _prices(self) -> Array:
        """Return the price of each row, rounded down, since a lower price gives a higher bound."""
        running_sums = np.zeros((len(self._multipliers), len(self._weights) + 1))
        np.cumsum(self._multipliers, axis=1, out=running_sums[:, 1:])
        rounded_down = 1 - 2 * EPS * self._windows
        covering = running_sums[:, 1:] * rounded_down - running_sums.take(self._first_covering)
        # Where the difference has cancelled, the window that starts at the row still covers it.
        return np.maximum(covering, self._multipliers).sum(0)

    def _shares_spent(self, energies: Array) -> Array:
        """Return the share of its budget that each window spends, for the energy of each row."""
        running_sums = np.concatenate([[0], np.cumsum(energies)])
        spent = running_sums[self._window_ends] - running_sums[:-1]
        return np.maximum(spent, energies) / self._budgets

    # A multiplier is multiplied by its window's share spent, to this power. A lone window would
    # settle at once with the power 0.5. More sorts out rival windows sooner.
    UPDATE_POWER = 0.75
    # A multiplier stays above this share of its row's price, so that it can come back in time.
    LEAST_MULTIPLIER = 1e-7

    def improve(self, rounds: int) -> None:
        """Move the multipliers towards the best ones, for a number of rounds."""
        for _ in range(rounds):
            prices = self._prices()
            energies = (self._relative_weights / prices) ** 2
            self._multipliers *= self._shares_spent(energies) ** self.UPDATE_POWER
            floors = self.LEAST_MULTIPLIER * prices / self._windows
            np.maximum(self._multipliers, floors, out=self._multipliers)

    # The number of rounds is as many as this many window sums allow, within these counts.
    WINDOW_SUMS = 20_000_000
    FEWEST_ROUNDS = 20
    MOST_ROUNDS = 1000
    # The bounds cost more than a round does, so they are compared only this often.
    ROUNDS_BETWEEN_CHECKS = 20
    # The bounds have met when the upper is within this factor of the lower.
    CONVERGED_RATIO = 1 + 3e-4

    def converge(self) -> None:
        """Move the multipliers until the two bounds meet, or the work allowed is done."""
        affordable_rounds = self.WINDOW_SUMS // self._multipliers.size
        rounds = int(np.clip(affordable_rounds, self.FEWEST_ROUNDS, self.MOST_ROUNDS))
        for _ in range(rounds // self.ROUNDS_BETWEEN_CHECKS):
            self.improve(self.ROUNDS_BETWEEN_CHECKS)
            upper_bound = self.bounds()[-1]
            lower_bound = self._weights @ self.lengths()
            if upper_bound <= self.CONVERGED_RATIO * lower_bound:
                break

    def bounds(self) -> Array:
        """Return upper bounds on Σ w a over the first row, the first two, and so on, as (row,)."""
        weight_sums = np.cumsum((self._weights / self._mean_weight) ** 2 / self._prices())
        budget_sums = np.cumsum((self._multipliers * self._budgets).sum(0))
        return self._mean_weight * np.sqrt(weight_sums * budget_sums)

    def lengths(self) -> Array:
        """Return the length of u in each row, as (row,). They keep every budget.

        The energy of each row is divided by the largest share spent of any window that covers it.
        """
        energies = (self._relative_weights / self._prices()) ** 2
        largest_shares = []
        for shares, window in zip(self._shares_spent(energies), self._windows[:, 0], strict=True):
            # This origin makes the filter look back, over the windows that start at earlier rows.
            origin = (window - 1) // 2
            largest = scipy.ndimage.maximum_filter1d(shares, window, mode="constant", origin=origin)
            largest_shares.append(largest)
        return np.sqrt(energies / np.max(largest_shares, axis=0))

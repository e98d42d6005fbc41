"""Inputs that reach as far as their budgets allow, found by putting prices on the budgets.

Every window of every input has a price, which rises while the window is over its budget.
At fixed prices the best inputs solve a least-squares problem.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.types import EPS, Array
from reachsec.numerics.matrices import symmetric
from reachsec.sets.system import DrivenSystem

# Prices stay within this factor of the highest, which keeps the least squares well posed.
LEAST_PRICE = 1e-9
# Rounds of pricing: as many as this much work allows, within these counts.
WORK, FEWEST_ROUNDS, MOST_ROUNDS = 10_000_000, 6, 500
# The work of one step of the constrained sweep, as a number of window sums.
STEP_WORK, STEP_WORK_PER_CUBED_STATE = 150, 2e-4
# Pricing ends when no window is over its budget by more than this factor.
SETTLED = 1.002


class Coupling(NamedTuple):
    """The constraint ``state @ z + sum of inputs[i] @ u[i] = 0`` at every sample."""

    state: Array
    inputs: list[Array]


class _Prices:
    """The prices of one input's windows, by length and by the sample at which they end."""

    def __init__(self, budgets: Mapping[int, float], count: int) -> None:
        self._windows = np.minimum(list(budgets), count)[:, None]
        self._budgets = np.array(list(budgets.values()))[:, None]
        self._samples = np.arange(count)
        self.values = np.ones(count) / self._windows / len(budgets)

    def variances(self) -> Array:
        """How freely each sample spends: the inverse of the price of a unit of its energy."""
        if not self._budgets.any():
            return np.zeros(len(self._samples))
        prices = self.values * self._windows / self._budgets
        sums = np.cumsum(np.pad(prices, [(0, 0), (1, 0)]), axis=1)
        ends = np.minimum(self._samples + self._windows, len(self._samples))
        return 1 / np.maximum(np.take_along_axis(sums, ends, 1) - sums[:, :-1], prices).sum(0)

    def update(self, energy: Array) -> Array:
        """Move the prices, and return the share of its budget that each window spent."""
        spent = np.cumsum(np.r_[0, energy])
        within = spent[1:] - spent[np.maximum(self._samples + 1 - self._windows, 0)]
        usage = np.maximum(within, energy) / np.maximum(self._budgets, np.finfo(float).tiny)
        self.values = self.values * np.sqrt(usage)
        return usage

    def worst_usage(self, usage: Array) -> Array:
        """For each sample, the largest usage among the windows that cover it."""
        covering = [
            scipy.ndimage.maximum_filter1d(used, window, mode="constant", origin=-(window // 2))
            for used, window in zip(usage, self._windows.ravel(), strict=True)
        ]
        return np.max(covering, axis=0)


def gains(system: DrivenSystem, direction: Array, steps: int) -> list[Array]:
    """For each input, what one unit at each sample adds to the reach, as (entry, sample)."""
    adjoint, z = np.zeros((steps + 1, len(system.A))), _end(system, direction)
    for k in reversed(range(steps)):
        adjoint[k], z = z, z @ system.A
    return [(adjoint @ one.factor).T for one in system.inputs]


def along(gain: Array, budgets: Mapping[int, float]) -> list[Array]:
    """Candidates for one free input: steady along its gain, and the best within its windows."""
    unit = gain / np.maximum(abs(gain).max(0, initial=0.0), np.finfo(float).tiny)
    unit /= np.maximum(np.linalg.norm(unit, axis=0), EPS)
    shapes = [unit * np.sqrt(min(budget / window for window, budget in budgets.items()))]
    if len(budgets) > 1 and gain.any():
        worth = (gain * unit).sum(0)
        worth, prices = np.maximum(worth / worth.max(), LEAST_PRICE), _Prices(budgets, len(worth))
        for _ in range(_rounds(prices.values.size)):
            energy = (worth * prices.variances()) ** 2
            usage = prices.update(energy)
            prices.values = np.maximum(prices.values, LEAST_PRICE**2 * prices.values.max())
        shapes.append(unit * np.sqrt(energy / prices.worst_usage(usage)))
    return shapes


def coupled(
    system: DrivenSystem, coupling: Coupling, direction: Array, steps: int
) -> tuple[list[Array], Array]:
    """Inputs within their budgets that keep the coupling, and the states that they cause."""
    prices = [_Prices(one.budgets, steps + 1) for one in system.inputs]
    widths = [one.factor.shape[1] for one in system.inputs]
    B, D = np.hstack([one.factor for one in system.inputs]), np.hstack(coupling.inputs)
    end, size = _end(system, direction), len(system.A)
    best = 0.0, np.zeros((sum(widths), steps + 1)), np.zeros((steps + 1, size, len(D)))
    work = (steps + 1) * (STEP_WORK + STEP_WORK_PER_CUBED_STATE * size**3)
    for _ in range(_rounds(work + sum(price.values.size for price in prices))):
        variances = np.repeat([price.variances() for price in prices], widths, axis=0).T
        u, corrections = _least_squares(system.A, B, coupling.state, D, variances, end)
        parts = np.vsplit(u, np.cumsum(widths)[:-1])
        usage = max(p.update((x**2).sum(0)).max() for p, x in zip(prices, parts, strict=True))
        if not 0 < usage < np.inf:
            break
        reach = np.sum(u.T**2 / np.maximum(variances, np.finfo(float).tiny)) / np.sqrt(usage)
        if reach > best[0]:
            best = reach, u / np.sqrt(usage), corrections
        if 1 / SETTLED < usage < SETTLED:
            break
        floor = LEAST_PRICE * max(price.values.max() for price in prices)
        for price in prices:
            price.values = np.maximum(price.values, floor)
    _, u, corrections = best
    states, z = np.empty((steps + 1, size)), np.zeros(size)
    for k, (pushed, broken) in enumerate(zip(u.T @ B.T, u.T @ D.T, strict=True)):
        # The correction multiplies what is zero but for rounding, which it keeps from growing.
        states[k], z = z, system.A @ z + pushed - corrections[k] @ (coupling.state @ z + broken)
    return np.vsplit(u, np.cumsum(widths)[:-1]), states.T


def free_states(system: DrivenSystem, pushes: Array) -> Array:
    """The states for pushes B u, both as (sample, trial, state)."""
    states, z = np.empty_like(pushes), np.zeros_like(pushes[0])
    for k, pushed in enumerate(pushes):
        states[k], z = z, z @ system.A.T + pushed
    return states


def _least_squares(
    A: Array, B: Array, H: Array, D: Array, variances: Array, end: Array
) -> tuple[Array, Array]:
    """The u that maximises end' z - sum(u² / variances) / 2 with H z + D u = 0 throughout.

    It is the covariance of u with the last end' z, given the constraint as a measurement: a
    Kalman filter and its disturbance smoother. Also returns the filter's gains.
    """
    count, n = len(variances), len(A)
    AH, BD = np.vstack([A, H]), np.vstack([B, D])
    P, K = np.zeros((n, n)), np.empty((count, n, len(H)))
    for k, variance in enumerate(variances):
        joint = AH @ P @ AH.T + (BD * variance) @ BD.T
        if k == count - 1:
            joint[:n, n:] = P @ H.T  # the last state is wanted, not the one after it
        K[k] = np.linalg.solve(joint[n:, n:], joint[:n, n:].T).T
        P = symmetric(joint[:n, :n] - K[k] @ joint[:n, n:].T)
    u, last = np.empty_like(variances), -end @ K[-1]
    u[-1], adjoint = last @ D, end + last @ H
    for k in reversed(range(count - 1)):
        both = np.concatenate([adjoint, -adjoint @ K[k]])
        u[k], adjoint = both @ BD, both @ AH
    return (u * variances).T, K


def _end(system: DrivenSystem, direction: Array) -> Array:
    return direction if system.output is None else direction @ system.output


def _rounds(work: float) -> int:
    return int(np.clip(WORK // work, FEWEST_ROUNDS, MOST_ROUNDS))

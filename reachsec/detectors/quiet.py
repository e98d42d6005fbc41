"""What a detector lets through: by its own declaration, and by trying it."""

from typing import NamedTuple

import control
import numpy as np

from reachsec.base import checks, limits
from reachsec.base.types import Array
from reachsec.detectors.base import Detector, run
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.systems import as_state_space, matrices_of

# Every useful window up to this length is tried, and then lengths this factor apart.
DENSE_WINDOWS, WINDOW_SPACING = 12, 1.25
# A window must cut the energy per sample by more than rounding to be worth trying.
WORTHWHILE = 1 - 1e-9
SCALE_PRECISION = 1e-7
# Values of ζ that one round of the search for a scale may hold.
SEARCH_ENTRIES = 4_000_000


class QuietSet(NamedTuple):
    """The ζ that a filter (A, B, C, D) puts out, for inputs within `budgets` by window."""

    filter: list[Array]
    budgets: dict[int, float]
    exact: bool


def unfiltered(sensors: int, budgets: dict[int, float], exact: bool) -> QuietSet:
    """The set in which the budgets bound ζ itself."""
    empty = np.zeros((0, sensors))
    return QuietSet([np.zeros((0, 0)), empty, empty.T, np.eye(sensors)], budgets, exact)


def quiet_set(detector: Detector) -> QuietSet:
    """A set that holds every alarm-free ζ, as tight as the detector declares it."""
    sensors, declared = detector.observer.plant.noutputs, detector.quiet_filter()
    if declared is None:
        return unfiltered(sensors, useful_budgets(detector), exact=False)
    name = "quiet_filter()"
    if isinstance(declared, control.InputOutputSystem):
        A, B, C, D = matrices_of(as_state_space(declared, name), name)
    else:
        A, B, C, D = np.zeros((0, 0)), np.zeros(0), np.zeros(0), declared
    D = checks.as_matrix(D, name, sensors, "inputs")
    matrices = [A, B.reshape(len(A), D.shape[1]), C.reshape(sensors, len(A)), D]
    return QuietSet(matrices, {1: detector.threshold}, exact=True)


def declared_budget(detector: Detector, window: int) -> float:
    """The detector's energy budget, which may be infinite."""
    budget = detector.energy_budget(window)
    try:
        if float(budget) > 0:
            return float(budget)
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"{type(detector).__name__}.energy_budget({window}) must be a positive number, "
        f"got {budget!r:.60}"
    )


def step_budget(detector: Detector) -> float:
    """The most that |ζ|² can be in one sample without an alarm."""
    budget = declared_budget(detector, 1)
    if budget == np.inf:
        raise UnboundedSetError(
            f"{type(detector).__name__}.energy_budget(1) is infinite, so an attack that raises "
            "no alarm can be of any size"
        )
    return budget


def useful_budgets(detector: Detector, dense: int = DENSE_WINDOWS) -> dict[int, float]:
    """The budgets of the windows that allow less energy per sample than any shorter one."""
    budgets = [step_budget(detector)]
    budgets += [declared_budget(detector, window) for window in range(2, limits.WINDOW + 1)]
    useful, rate, last = {1: budgets[0]}, budgets[0], 1
    for window, budget in enumerate(budgets, start=1):
        longest_for_its_budget = window == len(budgets) or budgets[window] > budget
        spaced = window <= dense or window >= last * WINDOW_SPACING
        if longest_for_its_budget and spaced and budget / window < WORTHWHILE * rate:
            useful[window], rate, last = budget, budget / window, window
    return useful


def largest_quiet_scale(detector: Detector, zeta: Array) -> Array:
    """For each trial of ζ, a scale of at most 1 at which it raises no alarm, nearly the largest.

    ζ is (sensor, trial, time). The scale is 0 if no quiet one was found.
    """
    m, _, steps = zeta.shape
    scales = np.ones(zeta.shape[1])
    alarming = np.flatnonzero(run(detector, zeta)[1].any(1))
    if alarming.size:
        ways = int(
            np.clip(SEARCH_ENTRIES // (m * len(alarming) * steps), 1, max(1, 64 // len(alarming)))
        )
        low, width = np.zeros(len(alarming)), 1.0
        while width > SCALE_PRECISION:
            width /= ways + 1
            tried = low[:, None] + width * np.arange(1, ways + 1)
            scaled = (zeta[:, alarming, None] * tried[..., None]).reshape(m, -1, steps)
            quiet = ~run(detector, scaled)[1].any(1).reshape(tried.shape)
            low = np.maximum(low, (tried * np.logical_and.accumulate(quiet, axis=1)).max(1))
        scales[alarming] = low
    return scales


def largest_quiet_step(
    detector: Detector, state: Array, base: Array, push: Array, bits: int
) -> Array:
    """For each trial, the largest share of `push` that can join `base` now without an alarm."""
    shares = np.ones(push.shape[1])
    alarming = np.flatnonzero(detector.step(state.copy(), base + push)[2])
    if alarming.size:
        state, base, push, low = (
            state[..., alarming],
            base[:, alarming],
            push[:, alarming],
            0.0 * alarming,
        )
        for bit in range(1, bits + 1):
            tried = low + 0.5**bit
            low = np.where(detector.step(state.copy(), base + tried * push)[2], low, tried)
        shares[alarming] = low
    return shares

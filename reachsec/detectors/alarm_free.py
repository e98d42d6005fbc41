"""What a detector lets through: by its own declaration, and by trying it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import control
import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.types import EPS, Array
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.systems import as_system
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import Oracle

# Every useful window up to this length is tried, and then lengths this factor apart.
DENSE_WINDOWS, WINDOW_SPACING = 12, 1.25
# A window must cut the energy per sample by more than rounding to be worth trying.
WORTHWHILE = 1 - 1e-9
SCALE_PRECISION = 1e-7
# Values of ζ that one round of the search for a scale may hold.
SEARCH_ENTRIES = 4_000_000
# A filter must have forgotten an input to this share within this many samples, for its memory in
# a running detector to be bounded. The share is left to the outward rounding.
FORGOTTEN, LONGEST_MEMORY = EPS, 200


class QuietSet(NamedTuple):
    """The ζ that a filter (A, B, C, D) puts out, for inputs within `budgets` and the `oracle`.

    `memory` holds, for each earlier sample, a factor of what its input can have left in the state
    of a filter that was already running. That is all of it only if the filter `forgets`.
    """

    filter: list[Array]
    budgets: dict[int, float]
    exact: bool
    oracle: Oracle | None = None
    memory: tuple[Array, ...] = ()
    forgets: bool = True

    @property
    def is_isotropic(self) -> bool:
        """Whether turning every ζ alike is sure to leave the set as it is."""
        if self.oracle is not None and not (
            self.oracle.is_symmetric and self.oracle.bases[0] is None
        ):
            return False
        identity = np.eye(len(self.filter[3]))
        return all(not M.size or np.array_equal(M, M[0, 0] * identity) for M in self.filter)

    def zeta(self, inputs: Array, units: Sequence[Array]) -> Array:
        """ζ for some inputs, both as (entry, time), after a `prelude` for the same unit vectors."""
        A, B, C, D = self.filter
        if not A.size:
            return D @ inputs
        first = sum(map(np.matmul, self.memory, units), np.zeros(len(A)))
        return C @ linear_scan(A, inputs.T[:-1] @ B.T, first).T + D @ inputs

    def prelude(self, units: Sequence[Array]) -> Array:
        """The earlier ζ, as rows, that leave the memory's factors times these unit vectors."""
        A, B, C, D = self.filter
        state, zeta = np.zeros(len(A)), np.zeros((len(units), len(C)))
        for k, unit in enumerate(reversed(units)):
            u = np.sqrt(self.budgets[1]) * unit
            state, zeta[k] = A @ state + B @ u, C @ state + D @ u
        return zeta


def unfiltered(sensors: int, budgets: dict[int, float], exact: bool) -> QuietSet:
    """The set in which the budgets bound ζ itself."""
    empty = np.zeros((0, sensors))
    return QuietSet([np.zeros((0, 0)), empty, empty.T, np.eye(sensors)], budgets, exact)


def quiet_set(detector: Detector) -> QuietSet:
    """A set that holds every alarm-free ζ, as tight as the detector declares it."""
    sensors, declared = detector.observer.plant.noutputs, detector.quiet_filter()
    if declared is None:
        found = unfiltered(sensors, useful_budgets(detector), exact=False)
        return found._replace(oracle=declared_oracle(detector))
    name = "quiet_filter()"
    if isinstance(declared, control.InputOutputSystem):
        A, B, C, D = as_system(declared, name).matrices
    else:
        A, B, C, D = np.zeros((0, 0)), np.zeros(0), np.zeros(0), declared
    D = checks.as_matrix(D, name, sensors, "inputs")
    matrices = [A, B.reshape(len(A), D.shape[1]), C.reshape(sensors, len(A)), D]
    memory, left = list[Array](), matrices[1] * np.sqrt(detector.threshold)
    negligible = FORGOTTEN * abs(left).max(initial=0.0)
    while (remains := abs(left).max(initial=0.0) > negligible) and len(memory) < LONGEST_MEMORY:
        memory, left = [*memory, left], A @ left
    return QuietSet(matrices, {1: detector.threshold}, True, None, tuple(memory), not remains)


def declared_oracle(detector: Detector) -> Oracle | None:
    """The detector's `quiet_support`, if it has one."""
    sensors = detector.observer.plant.noutputs
    if detector.quiet_support(np.ones((sensors, 1))) is None:
        return None
    by_sensor = np.linalg.inv(detector.whitening.scores)
    declared: dict[str | None, tuple[Array | None, ...]] = {
        "norm": (None,),
        "sensors": (by_sensor,),
    }
    symmetry = detector.quiet_symmetry
    return Oracle(
        functools.partial(_checked_support, detector),
        functools.partial(_quiet_scale, detector),
        declared.get(symmetry, (by_sensor, None, np.eye(sensors))[: 1 if sensors == 1 else 3]),
        symmetry in declared,
    )


def _quiet_scale(detector: Detector, by_lag: Array) -> float:
    return float(largest_quiet_scale(detector, by_lag[::-1].T[:, None])[0])


def _checked_support(detector: Detector, by_lag: Array) -> tuple[Array, Array]:
    """`Detector.quiet_support`, with rows by lag."""
    name, size = f"{type(detector).__name__}.quiet_support()", abs(by_lag).max()
    if not size:
        return np.zeros(len(by_lag)), by_lag
    gains = by_lag[::-1].T / size
    answer = detector.quiet_support(gains.copy())
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise ModelError(f"{name} must return (bound, zeta), got {answer!r:.60}")
    bound, zeta = (checks.as_array(part, name) for part in answer)
    if bound.shape not in ((), gains.shape[1:]) or zeta.shape != gains.shape:
        raise ModelError(
            f"{name} must return a bound and a ζ of the gains' shape {gains.shape}, got the "
            f"shapes {bound.shape} and {zeta.shape}"
        )
    if np.vdot(gains, zeta) > bound.flat[0] + 1e-6 * np.vdot(abs(gains), abs(zeta)):
        raise ModelError(f"{name} returns a ζ that goes beyond its own bound")
    return size * (np.flip(bound) if bound.ndim else bound), zeta.T[::-1]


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
    budgets += [declared_budget(detector, window) for window in range(2, sizes.WINDOW + 1)]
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
        state = state[..., alarming]
        base = base[:, alarming]
        push = push[:, alarming]
        low = 0.0 * alarming
        for bit in range(1, bits + 1):
            tried = low + 0.5**bit
            low = np.where(detector.step(state.copy(), base + tried * push)[2], low, tried)
        shares[alarming] = low
    return shares

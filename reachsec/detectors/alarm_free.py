"""The sequences of the normalised residual ζ that a detector lets through without an alarm.

An attacker who holds the sensors can make ζ anything, and stays hidden as long as the detector
does not alarm. Such a sequence is called *alarm-free*, or *quiet*. Every bound on an attack needs
the set of these sequences, in a form that the bounds can work with. This file gives it in two ways.

**From what the detector declares.** `quiet_set` returns a `QuietSet`, which holds every alarm-free
sequence. A detector can declare three things:

- `energy_budget`, which every detector has. The *energy* of some samples is their sum of |ζ|², and
  the *budget* of a window bounds the energy of that many samples in a row.
- `quiet_support`, the most that a weighted sum of ζ can be without an alarm. It is handed on as an
  `Oracle`, which cuts the budgets' set down to the true one.
- `quiet_filter`, a linear system whose outputs are exactly the alarm-free ζ when each sample of its
  input u keeps |u|² ≤ threshold. In the `QuietSet` it replaces the other two.

**By trying the detector.** A sequence from the budgets may still alarm, and so may one on the edge
of the set, after rounding. `largest_quiet_scale` and `largest_quiet_step` run the real detector,
and find by bisection how far an attack must shrink to pass. They assume that a quiet ζ stays quiet
when it is scaled down. If it does not, their answer is still quiet, but may not be the largest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import control
import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.types import EPS, Array
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run_detector
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.systems import as_system
from reachsec.numerics.bisection import bisect
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import Oracle


class QuietSet(NamedTuple):
    """A set that holds every alarm-free ζ, described as the outputs of a linear filter.

    The filter is ``x⁺ = A x + B u`` and ``ζ = C x + D u``. Its input u may be any sequence that
    keeps the `budgets` and lies in the `oracle`'s set. For a detector that declares no filter, it
    has no states and D = I, so that u is ζ itself.

    Take the MEWMA detector as an example. It alarms when a moving average g of ζ leaves a ball.
    Which ζ is quiet depends on the past, but which g is quiet does not. So u is g, suitably scaled,
    the state x is the last u, and the filter works out the ζ that moves the average from x to u.

    **Memory.** If the detector is at rest when the attack starts, at sample 0, then x(0) = 0. But
    if it was already running, x(0) is whatever the earlier quiet inputs left behind:

        x(0) = B u(-1) + A B u(-2) + A² B u(-3) + ...

    Each of those inputs is ``√threshold v`` for some v in the unit ball. So

        x(0) = memory[0] v₀ + memory[1] v₁ + ...,  where  memory[j] = √threshold Aʲ B,

    and a bound covers every running detector by letting each vⱼ range over the unit ball.

    **Prelude.** A worst case picks particular vⱼ. To replay it, the real detector must first be
    brought into the matching state. The *prelude* is the ζ before sample 0 that does this: the
    filter's output from rest for the inputs ..., u(-2), u(-1). It raises no alarm itself.

    Attributes
    ----------
    filter
        The matrices [A, B, C, D]. D is (sensor, input).
    budgets
        For each of some window lengths, the most energy that u may have in so many samples in a
        row. The window 1 is always among them, and is the only one for a declared filter.
    exact
        Whether every sequence in the set is known to be alarm-free too. Only a filter promises
        that: budgets and an oracle bound the set from outside.
    oracle
        The detector's `quiet_support`, if it has that and no filter.
    memory
        The matrices above, each as (state, input), for as long as they are not negligible. It is
        empty for a filter without states.
    forgets
        Whether those matrices did become negligible. If not, `memory` was cut short, and does not
        cover every state of a running detector.
    """

    filter: list[Array]
    budgets: dict[int, float]
    exact: bool
    oracle: Oracle | None = None
    memory: tuple[Array, ...] = ()
    forgets: bool = True

    @property
    def is_isotropic(self) -> bool:
        """Whether rotating every sample of ζ alike is sure to leave the set as it is."""
        if self.oracle is not None:
            depends_only_on_lengths = self.oracle.is_symmetric and self.oracle.bases[0] is None
            if not depends_only_on_lengths:
                return False
        # The budgets bound only lengths, so it is enough that the filter treats all entries alike.
        _, _, _, D = self.filter
        identity = np.eye(len(D))
        return all(np.array_equal(M, M[0, 0] * identity) for M in self.filter if M.size)

    def zeta(self, inputs: Array, past_inputs: Sequence[Array]) -> Array:
        """Return ζ from sample 0 on, as (sensor, time), for the inputs u as (input, time).

        `past_inputs` are the vectors v₀, v₁, ... that set the filter's first state through
        `memory`. The latest comes first, and each has a length of at most 1.
        """
        A, B, C, D = self.filter
        if not A.size:
            return D @ inputs
        first_state = np.zeros(len(A))
        for factor, past_input in zip(self.memory, past_inputs, strict=False):
            first_state += factor @ past_input
        states = linear_scan(A, inputs.T[:-1] @ B.T, first_state)
        return C @ states.T + D @ inputs

    def prelude(self, past_inputs: Sequence[Array]) -> Array:
        """Return the ζ before sample 0 that takes the detector from rest to its running state.

        `past_inputs` are as for `zeta`. The result has one row for each, as (time, sensor), and
        the earliest comes first.
        """
        A, B, C, D = self.filter
        if len(past_inputs) == 0:
            return np.zeros((0, len(D)))
        radius = np.sqrt(self.budgets[1])
        inputs = radius * np.array(past_inputs[::-1])
        states = linear_scan(A, inputs[:-1] @ B.T, np.zeros(len(A)))
        return states @ C.T + inputs @ D.T


def quiet_set(detector: Detector) -> QuietSet:
    """Return a set that holds every alarm-free ζ, and is as tight as the detector declares it."""
    sensors = detector.observer.plant.noutputs
    declared_filter = detector.quiet_filter()
    if declared_filter is None:
        budget_set = unfiltered(sensors, useful_budgets(detector), exact=False)
        return budget_set._replace(oracle=declared_oracle(detector))

    A, B, C, D = _filter_matrices(declared_filter, sensors)
    memory, forgets = _filter_memory(A, B * np.sqrt(detector.threshold))
    budgets = {1: detector.threshold}
    return QuietSet([A, B, C, D], budgets, exact=True, memory=memory, forgets=forgets)


def unfiltered(sensors: int, budgets: dict[int, float], exact: bool) -> QuietSet:
    """Return the set in which the budgets bound ζ itself. See `QuietSet` for the arguments."""
    A = np.zeros((0, 0))
    B = np.zeros((0, sensors))
    C = np.zeros((sensors, 0))
    D = np.eye(sensors)
    return QuietSet([A, B, C, D], budgets, exact)


def _filter_matrices(declared: control.StateSpace | Array, sensors: int) -> list[Array]:
    """Check the result of `quiet_filter`, a system or a plain matrix, and return [A, B, C, D]."""
    name = "quiet_filter()"
    if isinstance(declared, control.InputOutputSystem):
        A, B, C, D = as_system(declared, name).matrices
    else:
        A = np.zeros((0, 0))
        B = np.zeros(0)
        C = np.zeros(0)
        D = declared
    D = checks.as_matrix(D, name, sensors, "inputs")
    # Without states, B and C are empty, but they still need shapes that fit.
    n = len(A)
    return [A, B.reshape(n, D.shape[1]), C.reshape(sensors, n), D]


# Each sample of memory adds an input to every bound, so no more than this many are kept.
LONGEST_MEMORY = 200


def _filter_memory(A: Array, first_factor: Array) -> tuple[tuple[Array, ...], bool]:
    """Return the `memory` of a `QuietSet`, ``Aʲ first_factor``, and whether the filter forgets."""
    # What is left below this size is covered by the outward rounding of the bounds.
    negligible = EPS * abs(first_factor).max(initial=0.0)
    memory: list[Array] = []
    factor = first_factor
    while abs(factor).max(initial=0.0) > negligible:
        if len(memory) == LONGEST_MEMORY:
            return tuple(memory), False
        memory.append(factor)
        factor = A @ factor
    return tuple(memory), True


def declared_budget(detector: Detector, window: int) -> float:
    """Return the detector's `energy_budget` for a window, checked. It may be infinite."""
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
    """Return the most that |ζ|² can be in one sample without an alarm, which must be finite."""
    budget = declared_budget(detector, 1)
    if budget == np.inf:
        raise UnboundedSetError(
            f"{type(detector).__name__}.energy_budget(1) is infinite, so an attack that raises "
            "no alarm can be of any size"
        )
    return budget


# Each window that is kept makes the bounds slower. Up to this length, every useful one is kept.
DENSE_WINDOWS = 12

# Longer windows differ little from their neighbours, so they are kept at least this factor apart.
WINDOW_SPACING = 1.25


def useful_budgets(detector: Detector, dense: int = DENSE_WINDOWS) -> dict[int, float]:
    """Return the energy budgets that are worth imposing, by the length of their window.

    A window is useful if it allows less energy per sample than every shorter one that was kept,
    and the next longer window has a larger budget. Beyond the length `dense`, only some of the
    useful windows are kept. Leaving one out only enlarges the set, so bounds stay valid.
    """
    budgets = {1: step_budget(detector)}
    for window in range(2, sizes.WINDOW + 1):
        budgets[window] = declared_budget(detector, window)

    useful = {1: budgets[1]}
    last_window = 1
    energy_per_sample = budgets[1]
    for window, budget in budgets.items():
        is_spaced = window <= dense or window >= last_window * WINDOW_SPACING
        if not is_spaced:
            continue
        is_longest_with_its_budget = window == sizes.WINDOW or budgets[window + 1] > budget
        is_tighter = budget / window < (1 - 1e-9) * energy_per_sample  # by more than rounding
        if is_longest_with_its_budget and is_tighter:
            useful[window] = budget
            last_window = window
            energy_per_sample = budget / window
    return useful


def declared_oracle(detector: Detector) -> Oracle | None:
    """Return the detector's `quiet_support` as an `Oracle`, or None if it has none.

    The two order their arrays differently. A detector takes (sensor, time). An oracle takes
    (lag, sensor), where the lag counts backwards from the last sample.
    """
    sensors = detector.observer.plant.noutputs
    if detector.quiet_support(np.ones((sensors, 1))) is None:
        return None
    return Oracle(
        functools.partial(_checked_support, detector),
        functools.partial(_quiet_scale_by_lag, detector),
        _channel_bases(detector),
        is_symmetric=detector.quiet_symmetry in ("norm", "sensors"),
    )


def _channel_bases(detector: Detector) -> tuple[Array | None, ...]:
    """Return the ways in which a search may cut ζ into channels, each with a length of its own.

    The search, in `reachsec.sets.support.reweighting`, assumes that only those lengths decide
    whether ζ is quiet. None stands for one channel that holds all of ζ. A matrix T gives a channel
    to each entry of T⁻¹ ζ. A declared symmetry says which way fits the test, and without one all
    are tried.
    """
    sensors = detector.observer.plant.noutputs
    by_sensor = np.linalg.inv(detector.whitening.scores)  # a channel for each rᵢ / σᵢ
    if detector.quiet_symmetry == "norm":
        return (None,)
    if detector.quiet_symmetry == "sensors" or sensors == 1:
        return (by_sensor,)
    return (by_sensor, None, np.eye(sensors))


def _checked_support(detector: Detector, gains_by_lag: Array) -> tuple[Array, Array]:
    """Call `Detector.quiet_support` for gains as (lag, sensor), and check what it returns.

    The bound is one number, or has an entry j for the lags 0 to j. ζ is returned by lag too.
    """
    largest_gain = abs(gains_by_lag).max()
    if largest_gain == 0:
        return np.zeros(len(gains_by_lag)), gains_by_lag
    # The detector gets gains of a size near 1, so that it need not guard against underflow.
    gains = gains_by_lag[::-1].T / largest_gain
    answer = detector.quiet_support(gains.copy())

    name = f"{type(detector).__name__}.quiet_support()"
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise ModelError(f"{name} must return (bound, zeta), got {answer!r:.60}")
    raw_bound, raw_zeta = answer
    bound = checks.as_array(raw_bound, name)
    zeta = checks.as_array(raw_zeta, name)
    if bound.shape not in ((), gains.shape[1:]) or zeta.shape != gains.shape:
        raise ModelError(
            f"{name} must return a bound and a ζ of the gains' shape {gains.shape}, got the "
            f"shapes {bound.shape} and {zeta.shape}"
        )
    rounding = 1e-6 * np.vdot(abs(gains), abs(zeta))
    if np.vdot(gains, zeta) > bound.flat[0] + rounding:
        raise ModelError(f"{name} returns a ζ that goes beyond its own bound")

    bound_by_lag = np.flip(bound) if bound.ndim else bound
    return largest_gain * bound_by_lag, zeta.T[::-1]


def _quiet_scale_by_lag(detector: Detector, zeta_by_lag: Array) -> float:
    """Return the `largest_quiet_scale` of one sequence, which is given as (lag, sensor)."""
    zeta = zeta_by_lag[::-1].T
    (scale,) = largest_quiet_scale(detector, zeta[:, None])
    return float(scale)


# A detector runs about this many trials nearly as fast as one, so a search tries so many at once.
SEARCH_TRIALS = 64

# But one round of the search holds no more than this many values of ζ, which limits its memory.
SEARCH_ENTRIES = 4_000_000


def largest_quiet_scale(detector: Detector, zeta: Array) -> Array:
    """Return, for each trial of ζ, the largest factor up to 1 with which it raises no alarm.

    ζ is given as (sensor, trial, time), and the detector starts at rest. The result is (trial,).
    Each factor is rounded down by at most 1e-7, and is 0 if no quiet one was found.
    """
    sensors, trials, steps = zeta.shape
    scales = np.ones(trials)
    alarming = np.flatnonzero(run_detector(detector, zeta).alarms.any(axis=1))
    if not alarming.size:
        return scales

    def raises_alarm(tried_scales: Array) -> Array:
        # Each scale of each alarming trial runs as a trial of its own.
        factors = tried_scales.reshape(len(alarming), -1, 1)
        scaled = (zeta[:, alarming, None] * factors).reshape(sensors, -1, steps)
        has_alarm = run_detector(detector, scaled).alarms.any(axis=1)
        return np.reshape(has_alarm, tried_scales.shape)

    points_for_speed = SEARCH_TRIALS // len(alarming)
    points_for_memory = SEARCH_ENTRIES // (sensors * len(alarming) * steps)
    points = max(1, min(points_for_speed, points_for_memory))
    zeros = np.zeros(len(alarming))
    bracket = bisect(raises_alarm, zeros, width=1.0, precision=1e-7, points_per_round=points)
    scales[alarming] = bracket.low
    return scales


def largest_quiet_step(
    detector: Detector, state: Array, base: Array, push: Array, bits: int
) -> Array:
    """Return, for each trial, the largest share of `push` that the next sample can take quietly.

    That sample is ``ζ = base + share * push``, with `base` and `push` as (sensor, trial), and
    `state` is the detector's state before it. The result is (trial,). Each share is from 0 to 1,
    is rounded down to so many binary places (`bits`), and is 0 if no quiet one was found.
    """
    shares = np.ones(push.shape[1])
    # The detector gets copies of the state, in case its `update` writes to them.
    _, _, alarms = detector.step(state.copy(), base + push)
    alarming = np.flatnonzero(alarms)
    if not alarming.size:
        return shares

    state = state[..., alarming]
    base = base[:, alarming]
    push = push[:, alarming]

    def raises_alarm(tried_shares: Array) -> Array:
        _, _, alarms = detector.step(state.copy(), base + tried_shares * push)
        return alarms

    bracket = bisect(raises_alarm, np.zeros(len(alarming)), width=1.0, precision=0.5**bits)
    shares[alarming] = bracket.low
    return shares

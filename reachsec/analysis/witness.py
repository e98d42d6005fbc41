"""A real attack that reaches far: the lower bound that goes with each upper one."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy.ndimage

from reachsec.analysis.dynamics import AttackedLoop
from reachsec.analysis.threat import Threat
from reachsec.base import limits
from reachsec.base.types import EPS, Array
from reachsec.detectors.base import roots_of
from reachsec.detectors.quiet import loudest_scale, useful_budgets
from reachsec.errors import ModelError, SolverError
from reachsec.sets.support import horizon
from reachsec.simulation.worst_case import WorstCase

# By default the attack is long enough to come this close to the support.
SHORTFALL = 2e-4
# Inputs stay this far inside their sets, so that no replay alarms through rounding.
INSIDE = 1 - 1e-6
REPLAY_ROUNDING = 1000 * EPS
# Unstable dynamics may grow by this much along the default horizon.
LARGEST_GROWTH = 1e6
# Window sums that the allocation of energy may compute in all.
ALLOCATION_WORK = 10_000_000
# An attack up to this long is planned against the budget of every window, with none skipped.
DENSE_STEPS = 300
# With protected sensors, full strength may give the attack away. These blends are tried.
ATTACK_BLENDS = (1.0, 0.85, 0.7, 0.5, 0.25, 0.0)
PROCESS_BLENDS = (1.0, 0.5, 0.0)
SENSOR_BLENDS = (1.0, 0.5, 0.0, -1.0)


def longest_attack(threat: Threat) -> int:
    """The most steps whose working arrays stay within the limit on recorded values."""
    plant = threat.plant
    blends = 0 if threat.attacked.all() else 200 * plant.noutputs
    return limits.RECORDED_VALUES // (8 * (plant.nstates + plant.noutputs) + 100 + blends)


def default_steps(threat: Threat, miss: float, of: str, direction: Array, shortfall: float) -> int:
    """Steps enough to come within `shortfall` of the support, or one more than is allowed."""
    sets, most = threat.input_sets(miss), longest_attack(threat)
    steps = max(horizon(s.frame, direction, shortfall, most) for s in threat.systems(sets, of))
    growth = threat.attacked_loop(sets, of, threat.attacked).system.least_b
    if growth > 1:
        steps = min(steps, 1 + int(2 * np.log(LARGEST_GROWTH) / np.log(growth)))
    return steps


def worst_case(
    threat: Threat, miss: float, of: str, direction: Array, steps: int | None
) -> WorstCase:
    """The best of some candidate attacks, each scaled until the real detector misses it."""
    if not direction.any():
        raise ModelError("direction must not be zero")
    if steps is None:
        steps = default_steps(threat, miss, of, direction, SHORTFALL)
    limits.within(steps, longest_attack(threat), "steps of a worst case", "pass fewer steps")
    sets, plant = threat.input_sets(miss), threat.plant
    loop = threat.attacked_loop(sets, of, threat.attacked)
    budgets = sets.attack.budgets
    if len(budgets) > 1 and steps < DENSE_STEPS:
        budgets = useful_budgets(threat.detector, steps + 1)
    with np.errstate(all="ignore"):
        gains = _gains(loop, direction, steps)
        parts = [(0, u) for u in _attack_shapes(gains[0], budgets)]
        shapes = len(parts)
        for index, gain in enumerate(gains[1:], start=1):
            parts.append((index, _unit(gain) * np.sqrt(loop.system.inputs[index].budgets[1])))
        reaches = np.array([np.vdot(gains[index], u) for index, u in parts])
        residuals, errors = _responses(loop, parts)
    if not (np.isfinite(reaches).all() and np.isfinite(errors).all()):
        raise SolverError(f"the attack overflows within steps={steps}; pass fewer")

    whitener = roots_of(threat.detector)[1]
    zeta, measured = np.tensordot(whitener, residuals, 1), np.tensordot(plant.C, errors, 1)
    blends = _blends(shapes, threat.attacked.all()) * INSIDE
    if threat.case(miss) == 1:
        heard = zeta.any((0, 2))  # a part that never shows in the residual keeps its strength
        scales = loudest_scale(threat.detector, blends @ zeta)
        # A replay gets ζ as a difference of readings, which may be far larger than it.
        readings = np.linalg.norm(abs(whitener) @ abs(plant.C) @ abs(errors).max(2).sum(1))
        blur = REPLAY_ROUNDING * readings / np.sqrt(threat.attack_level(miss))
        blends[:, heard] *= scales[:, None] * max(0, INSIDE - blur)
    blend = blends[np.argmax(blends @ reaches)]

    v = sets.process.factor @ parts[shapes][1] * blend[shapes]
    eta = np.zeros_like(residuals[:, 0])
    if not threat.attacked.all():
        eta = sets.sensor.factor @ parts[-1][1] * blend[-1]
    injection = (blend @ (residuals - measured) - eta) * threat.attacked[:, None]
    records = blend @ zeta, injection, v, eta
    reach = float(blend @ reaches)
    return WorstCase(threat.detector, threat.loop, threat.attacked, direction, of, reach, records)


def _gains(loop: AttackedLoop, direction: Array, steps: int) -> list[Array]:
    """For each input, what one unit at each sample adds to the reach, as (entry, sample)."""
    system = loop.system
    adjoint = np.zeros((steps + 1, len(system.A)))
    z = direction if system.output is None else direction @ system.output
    for k in reversed(range(steps)):
        adjoint[k], z = z, z @ system.A
    return [(adjoint @ one.factor).T for one in system.inputs]


def _responses(loop: AttackedLoop, parts: list[tuple[int, Array]]) -> tuple[Array, Array]:
    """The residual and error that each part causes alone, as (signal, part, sample)."""
    system = loop.system
    states = np.stack([u.T @ system.inputs[index].factor.T for index, u in parts], axis=1)
    state = np.zeros_like(states[0])
    for k, pushed in enumerate(states):
        states[k], state = state, state @ system.A.T + pushed
    direct = np.stack([loop.residual_of_inputs[index] @ u for index, u in parts], axis=1)
    return (states @ loop.residual_of_state.T).T + direct, (states @ loop.error.T).T


def _unit(columns: Array) -> Array:
    """Each column at length 1, or 0 if it is zero."""
    columns = columns / np.maximum(abs(columns).max(0, initial=0.0), np.finfo(float).tiny)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), EPS)


def _attack_shapes(gain: Array, budgets: Mapping[int, float]) -> list[Array]:
    """Candidate attacks along the gain: the best one within the budgets, and a steady one."""
    steady = np.sqrt(min(budget / window for window, budget in budgets.items()))
    shapes = [steady * _unit(gain)]
    if len(budgets) > 1 and gain.any():
        shapes.append(np.sqrt(_allocation(np.linalg.norm(gain, axis=0), budgets)) * _unit(gain))
    return shapes


def _allocation(gain: Array, budgets: Mapping[int, float]) -> Array:
    """Energies that nearly maximise sum(gain * sqrt(energy)) with every window in its budget.

    Each window has a price that rises while it is over budget, and each sample buys energy
    at the sum of the prices of the windows that cover it.
    """
    count = len(gain)
    gain = np.maximum(gain / gain.max(), 1e-9)
    windows = np.minimum(list(budgets), count)[:, None]
    allowed, samples = np.array(list(budgets.values()))[:, None], np.arange(count)
    prices = gain / np.sqrt(allowed * windows) / len(windows)  # of the window that ends here
    for _ in range(int(np.clip(ALLOCATION_WORK // prices.size, 5, 600))):
        sums = np.cumsum(np.pad(prices, [(0, 0), (1, 0)]), axis=1)
        covering = np.take_along_axis(sums, np.minimum(samples + windows, count), 1) - sums[:, :-1]
        energy = (gain / np.maximum(covering, prices).sum(0)) ** 2
        spent = np.cumsum(np.r_[0, energy])
        usage = (spent[1:] - spent[np.maximum(samples + 1 - windows, 0)]) / allowed
        prices = np.maximum(prices * np.sqrt(usage), 1e-100)
    worst = [
        scipy.ndimage.maximum_filter1d(used, window, mode="constant", origin=-(window // 2))
        for used, window in zip(usage, windows.ravel(), strict=True)
    ]
    return energy / np.max(worst, axis=0)


def _blends(shapes: int, all_attacked: np.bool_) -> Array:
    """The strength of each part (attack shapes, v, and η if it matters) in each candidate."""
    if all_attacked:
        return np.c_[np.eye(shapes), np.ones(shapes)]
    grid = itertools.product(np.eye(shapes), ATTACK_BLENDS, PROCESS_BLENDS, SENSOR_BLENDS)
    return np.array([[*(a * shape), v, eta] for shape, a, v, eta in grid])

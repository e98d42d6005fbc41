"""Bounds over all time, for a stable system and any functionals."""

from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import once
from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import Doubling
from reachsec.sets.contraction import Contraction
from reachsec.sets.inputs import norms
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.infinite_sum import SUM_TOLERANCE, drift_along, partial_sums
from reachsec.sets.system import GAUSSIAN, DrivenSystem

DIRECTIONS_AT_ONCE = 512
PROBES = 8
# Rounding in a Gramian of a contraction, per state and relative to its entries, is below this.
GRAMIAN_ROUNDING = 16 * EPS


class Stages(NamedTuple):
    """Bounds on one functional: ``bounds[i]`` holds from the previous end to ``ends[i]``.

    The last end is inf, and the last bound is nearly the functional's limit.
    """

    ends: Array
    bounds: Array


def stages(
    system: DrivenSystem,
    functionals: Array,
    bounded: Array | float = 0.0,
    variance: Array | float = 0.0,
) -> list[Stages]:
    """Bound each row for all time, after adding a `bounded` part and a Gaussian `variance`."""
    n, count = len(system.A), len(functionals)
    direct = functionals[:, n:]
    for one, span in system.blocks:
        if one.polytope is None:
            bounded = bounded + np.sqrt(one.budgets[1]) * norms(direct[:, span])
        else:
            bounded = bounded + one.polytope.supports(direct[:, span])
    bounded = bounded + np.zeros(count)
    variance = variance + norms(direct[:, system.columns.get(GAUSSIAN, slice(0))]) ** 2
    found = []
    for batch in np.array_split(np.arange(count), 1 + count // DIRECTIONS_AT_ONCE):
        ends, bounds = _staged(system, functionals[batch, :n], bounded[batch], variance[batch])
        found += [Stages(ends, column * (1 + SUM_TOLERANCE / 100)) for column in bounds.T]
    return found


def _staged(
    system: DrivenSystem, rows: Array, bounded: Array, variance: Array
) -> tuple[Array, Array]:
    contraction, radius = system.contraction, system.gaussian.radius if system.gaussian else 0.0
    if not contraction.size or not rows.size:
        return np.array([np.inf]), (bounded + radius * np.sqrt(variance))[None]
    rows = rows[:, contraction.live]
    units = np.maximum(abs(rows).max(1), np.finfo(float).tiny)
    rows = rows / units[:, None]
    Z = (rows @ contraction.basis).T
    allowance = drift_along(contraction, Z) + EPS * abs(rows) @ norms(contraction.basis)
    steady, excess, memory = once(system, "steady", lambda: _steady(system, contraction))
    own = np.zeros(len(rows))
    if steady is not None:
        own = abs((Z * (steady @ Z)).sum(0))
        own += GRAMIAN_ROUNDING * contraction.size * (np.sqrt(abs(steady.diagonal())) @ abs(Z)) ** 2
    ends, totals, rests = partial_sums(
        contraction, Z, [*system.inputs.values()], radius * np.sqrt(own)
    )
    # The first state still counts through what is left of the direction when a stage begins.
    spread = np.sqrt(variance + units**2 * (own + excess * rests**2))
    return ends, bounded + units * (totals + allowance + memory * rests) + radius * spread


def _steady(system: DrivenSystem, contraction: Contraction) -> tuple[Array | None, float, float]:
    """The noise's steady covariance, how far the start's exceeds it, and the memory's size."""
    first = len(system.factors)
    memory = sum(
        float(np.linalg.norm(f, 2)) for f in contraction.factors[first : first + len(system.memory)]
    )
    if not system.gaussian or not system.gaussian.radius:
        return None, 0.0, memory
    noise, start = contraction.factors[first - 1], contraction.factors[-1] / system.gaussian.radius
    steady = Doubling(contraction.A).solve(noise @ noise.T)
    return steady, max(0.0, np.linalg.eigvalsh(start @ start.T - steady)[-1]), memory


def rounding_shares(system: DrivenSystem, functionals: list[Array], horizon: int | None) -> Array:
    """The allowance for rounding as a share of the bound, along functionals and some outputs."""
    outputs = len(system.A) if system.output is None else len(system.output)
    probes = np.eye(outputs)[:, np.unique(np.linspace(0, outputs - 1, PROBES).astype(int))]
    rows = np.vstack([system.functionals(probes), *functionals[:PROBES]])
    if horizon is not None:
        swept = [dual_bound(system, row, horizon) for row in rows]
        parts = np.array([[found.rounding[-1], found.bounds[-1]] for found in swept]).T
    else:
        contraction = system.contraction
        Z = (rows[:, : len(system.A)][:, contraction.live] @ contraction.basis).T
        bounds = [found.bounds[-1] for found in stages(system, rows)]
        parts = np.array(
            [drift_along(contraction, Z) if contraction.size else np.zeros(len(rows)), bounds]
        )
    return parts[0] / np.maximum(parts[1], np.finfo(float).tiny)

"""Bounds over all time, for a stable system and any functionals."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import Doubling
from reachsec.sets.frame import Frame
from reachsec.sets.inputs import norms
from reachsec.sets.support import TOLERANCE, rounding, series
from reachsec.sets.sweep import sweep
from reachsec.sets.system import DrivenSystem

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
    direct = [norms(functionals[:, n:][:, span]) for span in system.columns]
    blocks = zip(system.radii, direct[: len(system.inputs)], strict=False)
    bounded = bounded + sum((radius * length for radius, length in blocks), np.zeros(count))
    variance = variance + (direct[-1] ** 2 if system.gaussian else np.zeros(count))
    found = []
    for batch in np.array_split(np.arange(count), 1 + count // DIRECTIONS_AT_ONCE):
        ends, bounds = _staged(system, functionals[batch, :n], bounded[batch], variance[batch])
        found += [Stages(ends, column * (1 + TOLERANCE / 100)) for column in bounds.T]
    return found


def _staged(
    system: DrivenSystem, rows: Array, bounded: Array, variance: Array
) -> tuple[Array, Array]:
    frame, radius = system.frame, system.gaussian.radius if system.gaussian else 0.0
    if not frame.size or not rows.size:
        return np.array([np.inf]), (bounded + radius * np.sqrt(variance))[None]
    rows = rows[:, frame.live]
    units = np.maximum(abs(rows).max(1), np.finfo(float).tiny)
    rows = rows / units[:, None]
    Z = (rows @ frame.basis).T
    allowance = rounding(frame, Z) + EPS * abs(rows) @ norms(frame.basis)
    steady, excess, memory = system._once("steady", lambda: _steady(system, frame))
    own = np.zeros(len(rows))
    if steady is not None:
        own = abs((Z * (steady @ Z)).sum(0))
        own += GRAMIAN_ROUNDING * frame.size * (np.sqrt(abs(steady.diagonal())) @ abs(Z)) ** 2
    ends, totals, rests = series(frame, Z, len(system.inputs), radius * np.sqrt(own))
    # The first state still counts through what is left of the direction when a stage begins.
    spread = np.sqrt(variance + units**2 * (own + excess * rests**2))
    return ends, bounded + units * (totals + allowance + memory * rests) + radius * spread


def _steady(system: DrivenSystem, frame: Frame) -> tuple[Array | None, float, float]:
    """The noise's steady covariance, how far the start's exceeds it, and the memory's size."""
    first = len(system.factors)
    memory = sum(
        float(np.linalg.norm(f, 2)) for f in frame.factors[first : first + len(system.memory)]
    )
    if not system.gaussian or not system.gaussian.radius:
        return None, 0.0, memory
    noise, start = frame.factors[first - 1], frame.factors[-1] / system.gaussian.radius
    steady = Doubling(frame.A).solve(noise @ noise.T)
    return steady, max(0.0, np.linalg.eigvalsh(start @ start.T - steady)[-1]), memory


def rounding_shares(system: DrivenSystem, functionals: list[Array], horizon: int | None) -> Array:
    """The allowance for rounding as a share of the bound, along functionals and some outputs."""
    outputs = len(system.A) if system.output is None else len(system.output)
    probes = np.eye(outputs)[:, np.unique(np.linspace(0, outputs - 1, PROBES).astype(int))]
    rows = np.vstack([system.functionals(probes), *functionals[:PROBES]])
    if horizon is not None:
        swept = [sweep(system, row, horizon) for row in rows]
        parts = np.array([[found.rounding[-1], found.bounds[-1]] for found in swept]).T
    else:
        frame = system.frame
        Z = (rows[:, : len(system.A)][:, frame.live] @ frame.basis).T
        bounds = [found.bounds[-1] for found in stages(system, rows)]
        parts = np.array([rounding(frame, Z) if frame.size else np.zeros(len(rows)), bounds])
    return parts[0] / np.maximum(parts[1], np.finfo(float).tiny)

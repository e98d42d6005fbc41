"""Output injection: constant multipliers, which treat a constraint as a measurement.

See Kailath, Linear Systems, 1980.
"""

from collections.abc import Sequence

import numpy as np

from reachsec.base.immutable import once
from reachsec.base.types import Array
from reachsec.numerics.matrices import balance
from reachsec.numerics.modes import without_hidden
from reachsec.numerics.riccati import NoiseFactors, kalman_gain
from reachsec.sets.system import DrivenSystem

# Every mode gets this much noise, in balanced units, so that a stabilising gain exists.
EXCITATION = 1e-3


def stabilised(system: DrivenSystem) -> DrivenSystem:
    """The same system, written so that every mode that its constraints hold back is stable."""
    return once(system, "stabilised", lambda: _stabilised(system))


def _stabilised(system: DrivenSystem) -> DrivenSystem:
    # A signal that is only kept within a set is a poor measurement, so it is the last resort.
    equalities = [name for name in system.constraints if name not in system.inputs]
    bands = [
        name
        for name, one in system.inputs.items()
        if name in system.constraints and one.polytope and one.polytope.is_steady
    ]
    found = system
    if equalities:
        found = system.with_output_injection(stabilising_gain(system, names=equalities))
    if bands and found.instability:
        held = system.with_output_injection(stabilising_gain(system, names=equalities + bands))
        return found if held.instability else held
    return found


def stabilising_gain(
    system: DrivenSystem, b: float = 1.0, names: Sequence[str] | None = None
) -> Array:
    """K that moves every mode that some constraints, or all, see within the radius sqrt(b)."""
    assert system.constraint is not None
    n, used = len(system.A), system.rows_of(system.constraints if names is None else names)
    (H, D), A, B = np.hsplit(system.constraint[used], [n]), system.A, system.B * system.scales
    A, H, back = A / np.sqrt(b), H / np.sqrt(b), np.eye(n)
    if (seen := without_hidden(A.T, H.T)) is not None:
        back = seen.left.T
        A, B, H = seen.right.T @ A @ back, seen.right.T @ B, H @ back
    D, K = D * system.scales, None
    if len(A):
        _, even, _, units = balance(A, B, H / np.linalg.norm(D, axis=1)[:, None])
        spare = np.diag(EXCITATION * units * (abs(even).max() or 1.0))
        K = kalman_gain(A, H, NoiseFactors(np.hstack([B, spare]), np.pad(D, [(0, 0), (0, len(A))])))
    if K is None:
        return next(iter(system.injection_gains), np.zeros((n, len(used))))
    return back @ K @ np.eye(len(used))[used]

"""Output injection: rewrite a constrained system so that its dynamics are stable.

A constraint ``H x + D u = 0`` holds at every sample, so any constant multiple K of it may be taken
from the step ``x⁺ = A x + B u`` without changing a trajectory:

    x⁺ = (A - K H) x + (B - K D) u.

That is how an observer uses a measurement, and a Kalman gain K makes A - K H stable in every mode
that the constraint sees. A bound for all time needs stable dynamics, so it uses this form. Every K
is valid, so a poor one can loosen a bound but cannot make it wrong.

See Kailath, Linear Systems, 1980.
"""

from collections.abc import Sequence

import numpy as np

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.numerics.matrices import balance
from reachsec.numerics.modes import without_hidden
from reachsec.numerics.riccati import NoiseFactors, kalman_gain
from reachsec.sets.system import DrivenSystem


@cached
def stabilised(system: DrivenSystem) -> DrivenSystem:
    """Return the same system, written so that every mode that its constraints hold back is stable.

    The states, the inputs and the trajectories stay as they are. If no constraint is used, the
    result is the very object that was passed.
    """
    equalities = [name for name in system.constraints if name not in system.inputs]
    injected = system
    if equalities:
        K = stabilising_gain(system, names=equalities)
        injected = system.with_output_injection(K)

    # A signal that is only kept within a set is a poor measurement, so it is the last resort.
    bands = _steady_bands(system)
    if bands and injected.instability:
        K = stabilising_gain(system, names=equalities + bands)
        injected_with_bands = system.with_output_injection(K)
        if not injected_with_bands.instability:
            return injected_with_bands
    return injected


def _steady_bands(system: DrivenSystem) -> list[str]:
    """Return the names of the constraints that keep a signal in a fixed, bounded polytope."""
    names = []
    for name, bounded_input in system.inputs.items():
        polytope = bounded_input.polytope
        if name in system.constraints and polytope is not None and polytope.is_steady:
            names.append(name)
    return names


def stabilising_gain(
    system: DrivenSystem, b: float = 1.0, names: Sequence[str] | None = None
) -> Array:
    """Return a gain K for which the modes of A - K H that H sees lie within the radius sqrt(b).

    H holds the constraints with the given `names`, or all of them. K has the shape (state, row of
    ``system.constraint``), with zeros for the rows that are not used. If no Kalman gain is found,
    the result is the system's first `injection_gains`, or zero if it has none.
    """
    assert system.constraint is not None
    n = len(system.A)
    is_used = system.rows_of(system.constraints if names is None else names)
    H, D = np.hsplit(system.constraint[is_used], [n])

    # A gain that stabilises A / sqrt(b) gives the radius sqrt(b). Each input counts as white noise
    # whose deviation is its radius.
    A = system.A / np.sqrt(b)
    H = H / np.sqrt(b)
    B = system.B * system.scales
    D = D * system.scales

    # The Riccati equation has no solution while an unstable mode is hidden from H.
    to_full_state = np.eye(n)
    detectable = without_hidden(A.T, H.T)
    if detectable is not None:
        to_full_state = detectable.left.T
        A = detectable.right.T @ A @ to_full_state
        B = detectable.right.T @ B
        H = H @ to_full_state

    K = _excited_kalman_gain(A, B, H, D) if len(A) else None
    if K is not None:
        used_rows = np.eye(len(is_used))[is_used]
        return to_full_state @ K @ used_rows
    if system.injection_gains:
        return system.injection_gains[0]
    return np.zeros((n, len(is_used)))


# Every mode gets this much noise, in balanced units, so that a stabilising gain exists.
EXCITATION = 1e-3


def _excited_kalman_gain(A: Array, B: Array, H: Array, D: Array) -> Array | None:
    """Return the Kalman gain for unit white u and a little more noise on each state, or None."""
    measurement_deviations = np.linalg.norm(D, axis=1)
    _, balanced_B, _, state_units = balance(A, B, H / measurement_deviations[:, None])
    input_size = abs(balanced_B).max()
    if input_size == 0:
        input_size = 1.0
    excitation = np.diag(EXCITATION * state_units * input_size)
    process_noise = np.hstack([B, excitation])
    measurement_noise = np.pad(D, [(0, 0), (0, len(A))])
    return kalman_gain(A, H, NoiseFactors(process_noise, measurement_noise))

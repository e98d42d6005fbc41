"""Pole placement for an observer, which accepts repeated poles and verifies its answer.

The task is to find a gain L, as (n, m), for which F - L C has given eigenvalues, where F is (n, n)
and C is (m, n). That is the transpose of the problem of state feedback, which is to find a K for
which A - B K has them, with A = F', B = C' and K = L'.

SciPy's robust method is tried first. It refuses a pole that is repeated more often than there are
sensors, as those of a deadbeat observer are, and it is slow on a large system. Deflation then
places the poles one at a time. Either may be far off without saying so, and so each is checked.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from reachsec.base.types import Array
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import balance

# In balanced units, a larger gain comes from dividing by a rounding error.
LARGEST_GAIN = 1e11


def place_poles(F: Array, C: Array, poles: Array) -> Array | None:
    """Return a gain L, as (n, m), for which F - L C has these poles, or None if none is found.

    The poles, as (n,), are inside the unit circle, and the complex ones come in conjugate pairs.
    """
    balanced = _balanced(F, C)
    for method in (_place_robustly, _place_by_deflation):
        K = method(balanced.F.T, balanced.C.T, poles)
        if K is None:
            continue
        L = K.T
        if abs(L).max() < LARGEST_GAIN and has_poles(balanced.F - L @ balanced.C, poles):
            return balanced.state_units[:, None] * L / balanced.sensor_units
    return None


# A placed pole is expected to be off by this share of its distance from the unit circle.
POLE_ERROR = 1e-6

# It is accepted if it is off by no more than this many times what is expected.
POLE_SLACK = 10

# Poles that are closer together than this share of that distance count as one repeated pole.
REPEAT_DISTANCE = 1e-3


def has_poles(A: Array, poles: Array) -> bool:
    """Return whether the poles, as (n,), are the eigenvalues of A as nearly as rounding allows.

    Rounding scatters a pole that is repeated k times by the k-th root of a single pole's error,
    but it leaves their mean alone. So each pole gets that wider tolerance, and the mean does not.
    """
    eigenvalues = np.linalg.eigvals(Coordinates(A).A)
    margins = 1 - abs(poles)
    are_repeats = abs(poles - poles[:, None]) <= REPEAT_DISTANCE * margins[:, None]
    multiplicities = are_repeats.sum(axis=1)

    expected_errors = margins * POLE_ERROR ** (1 / multiplicities)
    relative_errors = abs(poles[:, None] - eigenvalues) / expected_errors[:, None]
    pole_indices, matches = scipy.optimize.linear_sum_assignment(relative_errors)
    is_each_close = relative_errors[pole_indices, matches].max() <= POLE_SLACK

    errors_of_means = abs(are_repeats @ (eigenvalues[matches] - poles)) / multiplicities
    are_means_close = (errors_of_means <= POLE_SLACK * POLE_ERROR * margins).all()
    return bool(is_each_close and are_means_close)


def least_observable(F: Array, C: Array, eigenvalues: Array) -> tuple[complex, float]:
    """Return the one of these eigenvalues of F whose mode C sees least, and how well C sees it.

    The measure is that of Hautus's test: the least singular value of [λI - F; C], in balanced
    units. It is zero for a mode that is unobservable.
    """
    balanced = _balanced(F, C)
    measures = []
    for eigenvalue in eigenvalues:
        hautus_matrix = np.vstack([eigenvalue * np.eye(len(F)) - balanced.F, balanced.C])
        measures.append(scipy.linalg.svdvals(hautus_matrix)[-1])
    return complex(eigenvalues[np.argmin(measures)]), float(min(measures))


class _BalancedPair(NamedTuple):
    """F and C in units that even out their entries, and those units, as (n,) and (m,)."""

    F: Array
    C: Array
    state_units: Array
    sensor_units: Array


def _balanced(F: Array, C: Array) -> _BalancedPair:
    """Balance the states, and then give each row of C that is not zero the length 1."""
    no_inputs = np.zeros((len(F), 0))
    F, _, C, state_units = balance(F, no_inputs, C)
    sensor_units = np.linalg.norm(C, axis=1)
    sensor_units[sensor_units == 0] = 1
    return _BalancedPair(F, C / sensor_units[:, None], state_units, sensor_units)


# SciPy's robust method takes minutes on a system with more states than this.
ROBUST_STATES = 30

# It is stopped after this many rounds.
ROBUST_ROUNDS = 30

# It is stopped sooner if a round improves the robustness by less than this share.
ROBUST_IMPROVEMENT = 1e-3

# Stopping sooner means starting again for each count of rounds, which is quick up to this size.
RESTARTED_STATES = 10


def _place_robustly(A: Array, B: Array, poles: Array) -> Array | None:
    """Return the K that makes the poles of A - B K least sensitive, if SciPy can find it."""
    if len(A) > ROBUST_STATES:
        return None
    # SciPy warns if it stops short of its `rtol`, unless that is 0. So the test to stop is ours.
    fewest_rounds = 1 if len(A) <= RESTARTED_STATES else ROBUST_ROUNDS
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        for rounds in range(fewest_rounds, ROBUST_ROUNDS + 1):
            placement = scipy.signal.place_poles(A, B, poles, rtol=0, maxiter=rounds)
            # The improvement is NaN if there was nothing to optimise, which also ends the loop.
            is_improving = placement.rtol >= ROBUST_IMPROVEMENT
            if not is_improving:
                break
        return placement.gain_matrix
    return None


def _place_by_deflation(A: Array, B: Array, poles: Array) -> Array:
    """Return a K for which A - B K has these poles, by placing one pole or complex pair at a time.

    Each step fixes K on the eigenvectors of its pole, and goes on in their orthogonal complement.
    """
    rng = np.random.default_rng(0)
    K = np.zeros(B.T.shape)
    # A and B shrink to the space that is left, and this is its basis in the original states.
    basis = np.eye(len(A))
    for pole in poles[poles.imag >= 0]:
        eigenvectors, inputs = _eigenvectors_and_inputs(A, B, pole, rng)
        placed_count = eigenvectors.shape[1]
        Q, R = np.linalg.qr(eigenvectors, mode="complete")
        placed_basis = basis @ Q[:, :placed_count]
        K += inputs @ np.linalg.pinv(R[:placed_count]) @ placed_basis.T

        complement = Q[:, placed_count:]
        A = complement.T @ A @ complement
        B = complement.T @ B
        basis = basis @ complement
    return K


def _eigenvectors_and_inputs(
    A: Array, B: Array, pole: complex, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return real X and U such that A - B K has this pole, on the span of X, whenever K X = U.

    They have one column for a real pole, and two for a complex one, which brings its conjugate.
    """
    n = len(A)
    is_complex = pole.imag != 0
    # If (A - pole I) x = B u and K x = u, then x is an eigenvector of A - B K for this pole.
    shift = pole if is_complex else pole.real
    solutions = scipy.linalg.null_space(np.hstack([A - shift * np.eye(n), -B]), rcond=1e-12)

    # Projecting (a random direction, 0) favours a solution with a small u, and so a small gain.
    direction = rng.standard_normal(n)
    if is_complex:
        direction = direction + 1j * rng.standard_normal(n)
    solution = solutions @ solutions[:n].conj().T @ direction

    real_columns = np.column_stack([solution.real, solution.imag] if is_complex else [solution])
    return real_columns[:n], real_columns[n:]

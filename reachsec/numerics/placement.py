"""Observer pole placement that accepts repeated poles and verifies its answer."""

import contextlib

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from reachsec.base.types import Array
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import balance

# A pole is placed if it is off by this share of its distance from the unit circle. Rounding
# scatters one that is repeated k times by the k-th root of that, but leaves their mean alone.
PLACED = 1e-6
# Poles that are closer than this share of that distance count as repeats.
REPEAT = 1e-3
SLACK = 10
# SciPy's robust method takes minutes on larger systems.
ROBUST_STATES = 30
# It stops at this relative gain in robustness, or after these rounds. Only on a small system
# is it quick to start again for each count of rounds.
ROBUST_ENOUGH, ROBUST_ROUNDS, FEW_STATES = 1e-3, 30, 10
# In balanced units, a larger gain is a division by rounding error.
LARGEST_GAIN = 1e11


def place_poles(F: Array, C: Array, poles: Array) -> Array | None:
    """A gain L for which F - LC has these poles, or None if none is found."""
    A, C, scale, sensor_scale = _balanced(F, C)
    for method in (_by_scipy, _by_deflation):
        K = method(A.T, C.T, poles)
        if K is not None and abs(K).max() < LARGEST_GAIN and has_poles(A - K.T @ C, poles):
            return scale[:, None] * K.T / sensor_scale
    return None


def has_poles(A: Array, poles: Array) -> bool:
    """Whether these are the eigenvalues of A, as nearly as rounding allows."""
    room = 1 - abs(poles)
    repeats = abs(poles - poles[:, None]) <= REPEAT * room[:, None]
    counts, found = repeats.sum(1), np.linalg.eigvals(Coordinates(A).A)
    miss = abs(poles[:, None] - found) / (room * PLACED ** (1 / counts))[:, None]
    rows, matched = scipy.optimize.linear_sum_assignment(miss)
    drift = abs(repeats @ (found[matched] - poles)) / counts
    return bool(miss[rows, matched].max() <= SLACK and (drift <= SLACK * PLACED * room).all())


def least_observable(F: Array, C: Array, eigenvalues: Array) -> tuple[complex, float]:
    """The one of these eigenvalues of F that C sees least, and its Hautus singular value."""
    A, C, _, _ = _balanced(F, C)
    seen = [
        scipy.linalg.svdvals(np.vstack([value * np.eye(len(A)) - A, C]))[-1]
        for value in eigenvalues
    ]
    return complex(eigenvalues[np.argmin(seen)]), float(min(seen))


def _balanced(F: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """F and C in even units, with rows of length 1 in C, and the state and sensor units."""
    A, _, C, scale = balance(F, np.zeros((len(F), 0)), C)
    sensor_scale = np.linalg.norm(C, axis=1)
    sensor_scale[sensor_scale == 0] = 1
    return A, C / sensor_scale[:, None], scale, sensor_scale


def _by_scipy(A: Array, B: Array, poles: Array) -> Array | None:
    """The most robust placement, where SciPy can give one."""
    if len(A) > ROBUST_STATES:
        return None
    # SciPy warns if it stops short of `rtol`, unless that is 0. So the loop is ours.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        for rounds in range(1 if len(A) <= FEW_STATES else ROBUST_ROUNDS, ROBUST_ROUNDS + 1):
            found = scipy.signal.place_poles(A, B, poles, rtol=0, maxiter=rounds)
            if not found.rtol >= ROBUST_ENOUGH:
                break
        return found.gain_matrix
    return None


def _by_deflation(A: Array, B: Array, poles: Array) -> Array:
    """Make one pole at a time an eigenvalue of A - BK, and go on in the space that is left."""
    generic = np.random.default_rng(0)
    K, basis = np.zeros(B.T.shape), np.eye(len(A))
    for pole in poles[poles.imag >= 0]:
        size = len(A)
        shift = pole if pole.imag else pole.real
        null = scipy.linalg.null_space(np.hstack([A - shift * np.eye(size), -B]), rcond=1e-12)
        # Weigh towards pairs (x, Kx) with a small gain, in no special direction.
        mix = generic.standard_normal(size)
        if pole.imag:
            mix = mix + 1j * generic.standard_normal(size)
        pair = null @ null[:size].conj().T @ mix
        pairs = np.column_stack([pair.real, pair.imag] if pole.imag else [pair])
        Q, R = np.linalg.qr(pairs[:size], mode="complete")
        done = pairs.shape[1]
        K += pairs[size:] @ np.linalg.pinv(R[:done]) @ (basis @ Q[:, :done]).T
        rest = Q[:, done:]
        A, B, basis = rest.T @ A @ rest, rest.T @ B, basis @ rest
    return K

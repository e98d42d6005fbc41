"""The modes that never settle: where they lie, and whether anything drives or sees them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import STABILITY_MARGIN, balance

# In balanced units, a coupling below this is the rounding of one that is zero.
HIDDEN = 1e-11
# Two responses are the same to these shares, from this angle up. The first is for a mode on the
# unit circle, near which rounding alone moves the response.
SAME_RESPONSE, SLOWEST_CHECKED = (1e-5, 1e-8), 1e-4
# Rounding scatters an eigenvalue that is repeated k times by the k-th root of the first number.
# No more scatter than the second is put down to it.
SCATTER, WIDEST_SCATTER = 1e4 * EPS, 1e-3


class Subspace(NamedTuple):
    """Bases with ``left @ right = I``, so that ``left @ A @ right`` is a part of A."""

    left: Array
    right: Array


def never_settles(eigenvalues: Array) -> Array:
    """Whether each eigenvalue is on or outside the unit circle, or only rounding moved it in."""
    moduli = abs(eigenvalues)
    found = moduli >= 1 - STABILITY_MARGIN
    counts = np.arange(1, len(moduli) + 1)
    for value in eigenvalues[found & (moduli < 1 + WIDEST_SCATTER)]:
        nearest = np.argsort(abs(eigenvalues - value))
        close = abs(eigenvalues[nearest] - value) <= np.minimum(
            SCATTER ** (1 / counts), WIDEST_SCATTER
        )
        centred = abs(np.cumsum(eigenvalues[nearest]) / counts) >= 1 - STABILITY_MARGIN
        found[nearest[: counts[close & centred].max(initial=0)]] = True
    return found


def split(A: Array) -> tuple[Subspace, Subspace]:
    """The invariant subspaces of the modes that never settle, and of those that do."""
    T, U = scipy.linalg.schur(A)
    values = T.diagonal().astype(complex)
    pairs = np.flatnonzero(T.diagonal(-1))
    values[pairs] += 1j * np.sqrt(abs(T[pairs, pairs + 1] * T[pairs + 1, pairs]))
    values[pairs + 1] = values[pairs].conj()
    T, U, _, _, count, _, _, failed = scipy.linalg.lapack.dtrsen(
        never_settles(values), T, U, job="N"
    )
    if failed:
        raise SolverError("the modes that settle are too close to those that do not to tell apart")
    X = np.zeros((count, len(A) - count))
    if X.size:
        blocks = T[:count, :count], T[count:, count:], T[:count, count:]
        X, scale, _ = scipy.linalg.lapack.dtrsyl(*blocks, isgn=-1)
        X /= scale
    first, rest = U[:, :count], U[:, count:]
    return Subspace(first.T + X @ rest.T, first), Subspace(rest.T, rest - first @ X)


def without_hidden(
    A: Array, B: Array, C: Array | None = None, hidden: float = HIDDEN
) -> Subspace | None:
    """What is left without the unsettled modes that B does not drive or C does not see.

    It is None if there are no such modes. A C of None sees everything.
    """
    if not A.size:
        return None
    sensed = np.zeros((0, len(A))) if C is None else C
    scale = np.ones(len(A))
    for _ in range(2):  # inputs and outputs have units of their own
        A, B, sensed, step = balance(A, _unit_columns(B), _unit_columns(sensed.T).T)
        scale *= step
    moving, settling = split(A)
    if not (count := len(moving.left)):
        return None
    part = moving.left @ A @ moving.right
    drive = moving.left @ _unit_columns(B) / np.linalg.norm(moving.left, 2)
    kept = _spanned(part, drive, hidden)
    if C is not None:
        sight = (moving.right @ kept).T @ _unit_columns(sensed.T)
        kept = kept @ _spanned(kept.T @ part.T @ kept, sight, hidden)
    if kept.shape[1] == count:
        return None
    left = np.vstack([settling.left, kept.T @ moving.left])
    right = np.hstack([settling.right, moving.right @ kept])
    return Subspace(left / scale, right * scale[:, None])


def minimal_part(A: Array, B: Array, C: Array) -> Subspace:
    """What B drives and C sees, by Kalman's decomposition. It is everything if nothing is hidden.

    Modes are dropped only if the frequency response then stays the same.
    """
    kept = Subspace(np.eye(len(A)), np.eye(len(A)))
    if not A.size:
        return kept
    z = np.exp(1j * np.geomspace(SLOWEST_CHECKED, 3, 30))[:, None, None]

    def part(onto: Subspace) -> tuple[Array, Array, Array]:
        return onto.left @ A @ onto.right, onto.left @ B, C @ onto.right

    def response(A: Array, B: Array, C: Array) -> Array:
        return C @ np.linalg.solve(z * np.eye(len(A)) - A, B + 0 * z)

    for reduction, tolerance in zip((without_hidden, _staircase), SAME_RESPONSE, strict=True):
        if len(kept.left) and (step := reduction(*part(kept))) is not None:
            less = Subspace(step.left @ kept.left, kept.right @ step.right)
            before, after = response(*part(kept)), response(*part(less))
            if (abs(before - after) <= tolerance * abs(before) + EPS * abs(C) @ abs(B)).all():
                kept = less
    return kept


def _staircase(A: Array, B: Array, C: Array) -> Subspace | None:
    """What is left without any mode that B does not drive or C does not see, if there is one."""
    A, B, C, scale = balance(A, _unit_columns(B), _unit_columns(C.T).T)
    basis = _spanned(A, _unit_columns(B), HIDDEN)
    basis = basis @ _spanned(basis.T @ A.T @ basis, basis.T @ _unit_columns(C.T), HIDDEN)
    return Subspace(basis.T / scale, basis * scale[:, None]) if basis.shape[1] < len(A) else None


def reduced_eigenvalues(A: Array, B: Array, C: Array | None = None) -> Array:
    """The eigenvalues of A, less the unsettled ones that B does not drive or C does not see."""
    kept = without_hidden(A, B, C)
    return np.linalg.eigvals(A if kept is None else kept.left @ A @ kept.right)


def _unit_columns(B: Array) -> Array:
    return B / np.maximum(abs(B).max(0, initial=0.0), np.finfo(float).tiny)


def _spanned(A: Array, B: Array, hidden: float) -> Array:
    """An orthonormal basis of B, A B, A² B and so on, where B's entries are of size 1 or less."""
    basis, block, size = np.zeros((len(A), 0)), B, 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        vectors, lengths, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, lengths > hidden * size][:, : len(A) - basis.shape[1]]
        basis, block, size = np.hstack([basis, new]), A @ new, float(np.linalg.norm(A, 2))
    return basis

"""State coordinates in which the powers of a matrix lose no digits to cancellation.

Floating point does not care about the units of the states, but it does care about their
directions. In a companion form at fast sampling, the powers of the matrix have huge entries that
nearly cancel, and everything that is computed from them loses digits. In the Schur basis, where
the matrix is triangular but for 2-by-2 blocks, they do not.

`Coordinates` finds such a basis T, with ``x = T z``. Here x is the state in the *given*
coordinates, and z is the state in the *new* ones. For most matrices no change is needed, and T is
the identity. The change itself cancels as badly as the powers do, so it is made in extended
precision.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.numerics.extended_precision import ExtendedMatrix, multiply, solve_orthogonal
from reachsec.numerics.matrices import balancing_scale


class _Change(NamedTuple):
    """One change of basis, ``diag(scale) @ rotation``. The scales are powers of two."""

    scale: Array
    rotation: Array


# The Schur basis of such a matrix is itself inaccurate, so the change may have to be repeated.
MAX_CHANGES = 6


class Coordinates(Immutable):
    """The change of coordinates ``x = T z`` that suits a matrix A, as (n, n).

    T is kept as a chain of scalings and rotations. `columns`, `rows` and `restored` apply that
    chain in extended precision, and are for the matrices of a model. `into` and `out` multiply by
    a rounded T, which is much faster, and are for states.

    Attributes
    ----------
    A : ndarray
        The matrix in the new coordinates, T⁻¹ A T, as (n, n).
    """

    def __init__(self, A: Array) -> None:
        changes = []
        current = ExtendedMatrix.of(A)
        for _ in range(MAX_CHANGES):
            blocks = _cancelling_blocks(current.high)
            if not blocks:
                break
            scale, rotation = _schur_change(current.high, blocks)
            changes.append(_Change(scale, rotation))
            scaled = current.scaled(scale / scale[:, None])
            times_rotation = multiply(rotation.T, scaled.T).T
            current = solve_orthogonal(rotation, times_rotation)
        self._changes = tuple(changes)
        self.A = current.high

    @property
    def are_given(self) -> bool:
        """Whether the new coordinates are the given ones, so that T is the identity."""
        return not self._changes

    def columns(self, X: Array) -> Array:
        """Return T⁻¹ X, correctly rounded: an input matrix, as (n, k), in the new coordinates."""
        result = ExtendedMatrix.of(X)
        for scale, rotation in self._changes:
            result = solve_orthogonal(rotation, result.scaled(1 / scale[:, None]))
        return result.high

    def rows(self, H: Array) -> Array:
        """Return H T, correctly rounded: an output matrix, as (k, n), in the new coordinates."""
        transposed = ExtendedMatrix.of(H.T)
        for scale, rotation in self._changes:
            transposed = multiply(rotation.T, transposed.scaled(scale[:, None]))
        return transposed.high.T

    def restored(self, Z: Array) -> Array:
        """Return T Z, correctly rounded: an input matrix, as (n, k), in the given coordinates."""
        result = ExtendedMatrix.of(Z)
        for scale, rotation in reversed(self._changes):
            result = multiply(rotation, result).scaled(scale[:, None])
        return result.high

    @property
    @cached
    def T(self) -> Array:
        """The matrix T, as (n, n), whose columns are the new basis in the given coordinates."""
        return self.restored(np.eye(len(self.A)))

    @property
    @cached
    def inverse(self) -> Array:
        """The matrix T⁻¹, as (n, n)."""
        return self.columns(np.eye(len(self.A)))

    def into(self, x: Array) -> Array:
        """Return given states, as (n,) or (n, k), in the new coordinates.

        The result is as accurate as the last digits of x allow. It is x itself if T is the
        identity.
        """
        return x if self.are_given else self.inverse @ x

    def out(self, z: Array) -> Array:
        """Return new states, as (n,) or (n, k), in the given coordinates. This undoes `into`."""
        return z if self.are_given else self.T @ z


def _schur_change(A: Array, blocks: list[Array]) -> _Change:
    """Return the change that balances each block of states, and turns it to its Schur basis."""
    scale = np.ones(len(A))
    rotation = np.eye(len(A))
    for block in blocks:
        entries = np.ix_(block, block)
        part = A[entries]
        couplings = part - np.diag(part.diagonal())
        block_scale = balancing_scale(couplings)
        _, schur_vectors = scipy.linalg.schur(part * block_scale / block_scale[:, None])
        scale[block] = block_scale
        rotation[entries] = schur_vectors
    return _Change(scale, rotation)


# Matrix equations lose about the square of the cancellation, so this much costs four digits.
HARMLESS_CANCELLATION = 100.0


def _cancelling_blocks(A: Array) -> list[Array]:
    """Return the indices of each group of states that feed back on each other, if it cancels."""
    group_count, group_of_state = scipy.sparse.csgraph.connected_components(
        A != 0, connection="strong"
    )
    blocks = []
    for group in range(group_count):
        block = np.flatnonzero(group_of_state == group)
        if len(block) > 1 and _cancellation(A[np.ix_(block, block)]) > HARMLESS_CANCELLATION:
            blocks.append(block)
    return blocks


# The powers of a matrix are followed through this many squarings at most.
MAX_SQUARINGS = 24

# A power that is smaller than this has died out, and those after it are not looked at.
DIED_OUT = 1e-3


def _cancellation(A: Array) -> float:
    """Return how far the entries of the powers of A exceed what its eigenvalues explain.

    A is first scaled to have no eigenvalue outside the unit circle. The size of a power M is the
    largest √|Mᵢⱼ Mⱼᵢ|, which does not depend on the units of the states.
    """
    with np.errstate(all="ignore"):
        spectral_radius = abs(np.linalg.eigvals(A)).max(initial=0.0)
        power = A / max(1.0, spectral_radius)
        largest_size = 0.0
        for _ in range(MAX_SQUARINGS):
            size = float(np.sqrt(abs(power * power.T).max(initial=0.0)))
            if not np.isfinite(size):
                return np.inf
            largest_size = max(largest_size, size)
            if size <= DIED_OUT:
                break
            power = power @ power
    return largest_size

"""Coordinates in which the powers of a matrix lose no digits to cancellation.

Floating point is blind to the units of the states, but not to their directions. In a companion
form at fast sampling, the powers of F have huge entries that nearly cancel. In its Schur basis
they do not. The change of basis itself cancels as badly, so it is done in extended precision.
"""

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.numerics import extended_precision
from reachsec.numerics.extended_precision import Pair

# Matrix equations lose about the square of the cancellation, so this much costs four digits.
HARMLESS = 100.0
# Powers are followed up to 2^this, or until they have died out.
SQUARINGS = 24
DIED_OUT = 1e-3
PASSES = 6


class Coordinates(Immutable):
    """The change ``x = T z``, as a chain of scalings by powers of two and of rotations.

    Attributes
    ----------
    A : ndarray
        The matrix in the new coordinates.
    """

    def __init__(self, A: Array) -> None:
        steps: list[tuple[Array, Array]] = []
        current = Pair.of(A)
        while len(steps) < PASSES and (blocks := _cancelling_blocks(current.high)):
            scale, U = np.ones(len(A)), np.eye(len(A))
            for block in blocks:
                part = current.high[np.ix_(block, block)]
                coupling = part - np.diag(part.diagonal())
                own = scale[block] = scipy.linalg.lapack.dgebal(coupling, scale=1, permute=0)[3]
                U[np.ix_(block, block)] = scipy.linalg.schur(part * own / own[:, None])[1]
            steps.append((scale, U))
            current = extended_precision.times(U.T, current.scaled(scale / scale[:, None]).T).T
            current = extended_precision.unrotated(U, current)
        self._steps, self.A = tuple(steps), current.high

    @property
    def are_given(self) -> bool:
        """Whether T is the identity."""
        return not self._steps

    def columns(self, X: Array) -> Array:
        """T⁻¹ X, correctly rounded."""
        pair = Pair.of(X)
        for scale, U in self._steps:
            pair = extended_precision.unrotated(U, pair.scaled(1 / scale[:, None]))
        return pair.high

    def rows(self, H: Array) -> Array:
        """H T, correctly rounded."""
        pair = Pair.of(H.T)
        for scale, U in self._steps:
            pair = extended_precision.times(U.T, pair.scaled(scale[:, None]))
        return pair.high.T

    def restored(self, Z: Array) -> Array:
        """T Z, correctly rounded."""
        pair = Pair.of(Z)
        for scale, U in reversed(self._steps):
            pair = extended_precision.times(U, pair).scaled(scale[:, None])
        return pair.high

    @property
    @cached
    def T(self) -> Array:
        """The basis."""
        return self.restored(np.eye(len(self.A)))

    @property
    @cached
    def inverse(self) -> Array:
        """T⁻¹."""
        return self.columns(np.eye(len(self.A)))

    def into(self, x: Array) -> Array:
        """States in the new coordinates, as accurate as their own last digits allow."""
        return x if self.are_given else self.inverse @ x

    def out(self, z: Array) -> Array:
        """States in the given coordinates."""
        return z if self.are_given else self.T @ z


def cancellation(A: Array) -> float:
    """How far entries of the powers of A exceed what its eigenvalues explain, in any units."""
    with np.errstate(all="ignore"):
        power, worst = A / max(1.0, abs(np.linalg.eigvals(A)).max(initial=0.0)), 0.0
        for _ in range(SQUARINGS):
            size = float(np.sqrt(abs(power * power.T).max(initial=0.0)))
            worst = max(worst, size) if np.isfinite(size) else np.inf
            if not DIED_OUT < size < np.inf:
                break
            power = power @ power
    return worst


def _cancelling_blocks(A: Array) -> list[Array]:
    """The groups of states that feed back on each other, and whose powers cancel."""
    count, group = scipy.sparse.csgraph.connected_components(A != 0, connection="strong")
    blocks = (np.flatnonzero(group == index) for index in range(count))
    return [b for b in blocks if len(b) > 1 and cancellation(A[np.ix_(b, b)]) > HARMLESS]

"""The eigenvector basis of a contraction, in which one factorisation serves every decay rate.

It makes things fast, and nothing rests on it: what it gives is verified in the contraction.
"""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import Modal
from reachsec.numerics.matrices import symmetric

# The basis is used only if it gives the volume to this accuracy.
MODAL_ERROR = 1e-6


class ModalBasis(Immutable):
    """Modal coordinates ``into @ z``. It raises LinAlgError where they are unfit."""

    def __init__(self, A: Array, modes: tuple[Array, Array], basis: Array, gap: float) -> None:
        self._eigenvalues, vectors = modes
        units = np.linalg.norm(basis, axis=1, keepdims=True)
        V = vectors / units
        self._V, self._basis = V / np.linalg.norm(V, axis=0), basis / units
        inverse = np.linalg.inv(self._V)
        miss = times(A * units.T / units, self._V) - self._V * self._eigenvalues
        if not (np.linalg.norm(miss) + EPS) * np.linalg.norm(inverse) / len(A) < MODAL_ERROR * gap:
            raise np.linalg.LinAlgError("the eigenvectors are nearly dependent")
        self.into = times(self._basis.T, inverse.T).T

    @property
    @cached
    def out(self) -> Array:
        """The inverse of `into`."""
        return times(np.linalg.inv(self._basis), self._V)

    @property
    @cached
    def log_det(self) -> float:
        """What a log determinant in these coordinates lacks of that in the contraction."""
        return -2 * float(np.linalg.slogdet(self.into)[1])

    def seen_by(self, view: Array) -> Array:
        """``view @ out``, without the rounding of `out` on a flat set."""
        return times(np.linalg.solve(self._basis.T, view.T).T, self._V)

    @property
    def is_accurate(self) -> bool:
        """Whether a shape keeps its digits on the way here from the contraction and back."""
        spread = np.linalg.norm(self.into, axis=1) @ np.linalg.norm(self.out, axis=0)
        return bool(EPS * spread**2 < MODAL_ERROR)

    def solve(self, W: Array, log_b: float = 0.0, *, stride: int = 1) -> Array:
        """X = A^stride X A^stride' / b + W, with W and X in the contraction."""
        X = Modal(self._eigenvalues, stride).solve(self.into @ times(W, self.into.conj().T), log_b)
        half = np.ascontiguousarray(self.out @ X)
        return symmetric(half.view(float) @ np.ascontiguousarray(self.out).view(float).T)


def times(real: Array, other: Array) -> Array:
    """A real matrix times a complex one, in half the work of a complex product."""
    other = np.ascontiguousarray(other)
    return (real @ other.view(float)).view(other.dtype)

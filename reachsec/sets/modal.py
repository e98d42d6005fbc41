"""The eigenvector basis of a stable system, in which Lyapunov equations are cheap to solve.

The search for an ellipsoid solves ``X = A X A' / b + W`` for many decay rates b. In the basis of
A's eigenvectors, the *modal* coordinates, A is the diagonal matrix of its eigenvalues λ, and

    X[i, j] = W[i, j] / (1 - λ[i] conj(λ[j]) / b).

One eigendecomposition thus serves every b. This path is here for speed alone: it makes ellipsoids
1.3 to 5 times faster than repeated squaring of A does. No guarantee rests on it, since whatever it
gives is verified afterwards in the coordinates z of `reachsec.sets.contraction`. If A is defective,
or nearly so, there is no usable basis, and the callers fall back on squaring.
"""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import Modal
from reachsec.numerics.matrices import symmetric

# The basis is used only if it gives the volume to this relative accuracy.
MODAL_ERROR = 1e-6


class ModalBasis(Immutable):
    """The change from a contraction's coordinates z to modal coordinates, and back.

    Parameters
    ----------
    A : ndarray, shape (n, n)
        The dynamics in the system's own coordinates x.
    modes : pair of ndarray
        The eigenvalues of A, with shape (n,), and its eigenvectors, as the columns of a matrix.
    basis : ndarray, shape (n, n)
        The contraction's basis, for which ``x = basis @ z``.
    gap : float
        One minus the squared spectral radius. A Lyapunov equation magnifies errors by its inverse.

    Attributes
    ----------
    to_modal : ndarray, shape (n, n)
        The modal coordinates are ``to_modal @ z``. They are complex if the eigenvalues are.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the eigenvectors are too nearly dependent to serve as a basis.
    """

    def __init__(self, A: Array, modes: tuple[Array, Array], basis: Array, gap: float) -> None:
        eigenvalues, eigenvectors = modes
        self._eigenvalues = eigenvalues

        # Each state is measured against its extent in the contraction's unit ball, so that the
        # test below does not depend on the user's units.
        units = np.linalg.norm(basis, axis=1, keepdims=True)
        V = eigenvectors / units
        self._V = V / np.linalg.norm(V, axis=0)
        self._basis = basis / units

        V_inverse = np.linalg.inv(self._V)
        residual = real_times_complex(A * units.T / units, self._V) - self._V * self._eigenvalues
        error = (np.linalg.norm(residual) + EPS) * np.linalg.norm(V_inverse) / len(A)
        if not error < MODAL_ERROR * gap:
            raise np.linalg.LinAlgError("the eigenvectors are nearly dependent")
        self.to_modal = real_times_complex(self._basis.T, V_inverse.T).T

    @property
    @cached
    def from_modal(self) -> Array:
        """The inverse of `to_modal`, with shape (n, n)."""
        return real_times_complex(np.linalg.inv(self._basis), self._V)

    @property
    @cached
    def log_det_offset(self) -> float:
        """What must be added to the log determinant of a modal shape to give that in z."""
        _, log_det = np.linalg.slogdet(self.to_modal)
        return -2 * float(log_det)

    def modal_rows(self, rows: Array) -> Array:
        """Return rows that act on z, with shape (k, n), as rows that act on modal coordinates.

        This is ``rows @ from_modal``, but without the rounding that `from_modal` has on a flat set.
        """
        rows_on_states = np.linalg.solve(self._basis.T, rows.T).T
        return real_times_complex(rows_on_states, self._V)

    @property
    def is_accurate(self) -> bool:
        """Whether a shape keeps its digits on the way from z to modal coordinates and back."""
        row_lengths = np.linalg.norm(self.to_modal, axis=1)
        column_lengths = np.linalg.norm(self.from_modal, axis=0)
        condition = row_lengths @ column_lengths
        return bool(EPS * condition**2 < MODAL_ERROR)

    def solve(self, W: Array, log_b: float = 0.0, *, stride: int = 1) -> Array:
        """Return the solution X of ``X = A^stride X A^stride' / exp(log_b) + W``.

        Both W and X are real, have shape (n, n), and are in the coordinates z.
        """
        modal_load = self.to_modal @ real_times_complex(W, self.to_modal.conj().T)
        modal_solution = Modal(self._eigenvalues, stride).solve(modal_load, log_b)
        del modal_load  # a large complex matrix, which need not outlive the products below

        # X is left @ right^H, and is real. With real and imaginary parts viewed side by side, a
        # real product gives just the real part, in half the work.
        left = np.ascontiguousarray(self.from_modal @ modal_solution)
        right = np.ascontiguousarray(self.from_modal)
        return symmetric(left.view(float) @ right.view(float).T)


def real_times_complex(real: Array, matrix: Array) -> Array:
    """Return ``real @ matrix``, in half the work of a complex product. `matrix` may be real too."""
    matrix = np.ascontiguousarray(matrix)
    # This view has the real and the imaginary part of each column as two real columns.
    product = real @ matrix.view(float)
    return product.view(matrix.dtype)

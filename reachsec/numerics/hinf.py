"""Frequency responses and the H-infinity norm of a stable discrete system, without slycot."""

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import balance

# The norm is returned this much above the highest gain found.
NORM_TOLERANCE = 1e-9
MAX_LEVELS = 60
# Complex numbers held at once while sweeping frequencies.
SWEEP_ENTRIES = 2_000_000
ROWS_PER_BLOCK = 32


class FrequencyResponse:
    """G(z) = C (zI - A)⁻¹ B + D on the unit circle, from one Schur form."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self._A, self._B, self._C, _ = balance(A, B, C)
        self._D = D
        self._T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(self._A))
        self._CU, self._UB = self._C @ U, U.conj().T @ self._B
        self.poles = np.diag(self._T)

    def __call__(self, angles: Array) -> Array:
        """G at each angle, as (angle, output, input)."""
        (m, n), T = self._CU.shape, self._T
        z = np.repeat(np.exp(1j * angles), m)
        rows = np.tile(self._CU.T, len(angles))
        # Substitution in X (zI - T) = CU for all angles at once, in blocks for BLAS.
        for first in range(0, n, ROWS_PER_BLOCK):
            block = slice(first, min(first + ROWS_PER_BLOCK, n))
            rows[block] += T[:first, block].T @ rows[:first]
            for i in range(block.start, block.stop):
                rows[i] = (rows[i] + T[first:i, i] @ rows[first:i]) / (z - T[i, i])
        return (rows.T @ self._UB).reshape(len(angles), m, -1) + self._D

    def gains(self, angles: Array) -> Array:
        """The largest singular value at each angle."""
        pieces = 1 + len(angles) * self._CU.size // SWEEP_ENTRIES
        responses = map(self, np.array_split(angles, min(pieces, len(angles))))
        squares = [np.linalg.eigvalsh(G @ G.conj().swapaxes(1, 2))[:, -1] for G in responses]
        return np.sqrt(np.concatenate(squares))

    def level_angles(self, level: float) -> Array:
        """Sorted angles in [0, pi] among which are all those where a singular value is `level`.

        They come from the Hamiltonian matrix of the bilinear transform. Every eigenvalue is
        used: a spare angle costs little, and no threshold can then drop a real crossing.
        """
        # The transform sends one end of the half circle to infinity: let it be the lower one.
        at_zero, at_pi = self.gains(np.array([0, np.pi]))
        sign = 1.0 if at_pi <= at_zero else -1.0
        n, m = len(self._A), len(self._C)
        B, C = sign * self._B / np.sqrt(level), self._C / np.sqrt(level)
        inverse = np.linalg.inv(np.eye(n) + sign * self._A)
        A, D = np.eye(n) - 2 * inverse, self._D / level - C @ inverse @ B
        B, C = np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse
        R = np.linalg.inv(np.eye(m) - D @ D.T)
        A = A + B @ D.T @ R @ C
        hamiltonian = np.block([[A, B @ B.T + B @ D.T @ R @ D @ B.T], [-C.T @ R @ C, -A.T]])
        angles = 2 * np.arctan(abs(np.linalg.eigvals(hamiltonian).imag))
        return np.unique(np.r_[0, np.pi, angles if sign > 0 else np.pi - angles])

    def lower_bound(self) -> float:
        """The highest gain at the angles of the poles, and at a few others."""
        angles = np.r_[np.linspace(0, np.pi, 17), abs(np.angle(self.poles))]
        return float(self.gains(np.unique(angles)).max())

    def is_within(self, level: float) -> bool:
        """Whether the gain stays at or below a level at every frequency."""
        if self.lower_bound() > level:
            return False
        edges = self.level_angles(level)
        return bool(self.gains((edges[1:] + edges[:-1]) / 2).max() <= level)

    def norm(self) -> float:
        """The peak gain, rounded up, by the level-set method of Bruinsma and Steinbuch."""
        highest = self.lower_bound()
        for _ in range(MAX_LEVELS):
            level = float(highest * (1 + NORM_TOLERANCE))
            edges = self.level_angles(level)
            highest = self.gains((edges[1:] + edges[:-1]) / 2).max()
            if highest <= level:
                return level
        raise SolverError("the H-infinity norm did not converge; rescale the states")

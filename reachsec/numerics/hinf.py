"""The frequency response and the H-infinity norm of a stable system in discrete time.

The response is G(z) = C (zI - A)⁻¹ B + D at z = exp(iθ), where the *angle* θ is the frequency in
radians per sample, from 0 to π. The *gain* at an angle is the largest singular value of G, and the
H-infinity norm is the highest gain at any angle.

A sweep can miss a narrow peak, so the norm comes from the level-set method of Bruinsma and
Steinbuch. The eigenvalues of a Hamiltonian matrix give every angle at which the gain crosses a
level. Between two neighbouring crossings, the gain is wholly above the level or wholly below it,
so one evaluation in the middle tells which.

python-control's routines will not do. `control.linfnorm` needs slycot. Without slycot,
`control.norm` (as of 0.10.2) refuses poles at 0, and is wrong or fails for a discrete system that
is not square, as an observer's response to its noise is not.
"""

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import balance


class FrequencyResponse:
    """The response G(z) = C (zI - A)⁻¹ B + D of a stable system, on the unit circle.

    One Schur form A = U T Uᴴ serves all angles, each of which then costs only a triangular solve.

    Parameters
    ----------
    A, B, C, D : ndarray
        The system, as (n, n), (n, inputs), (outputs, n) and (outputs, inputs).

    Attributes
    ----------
    poles : ndarray
        The eigenvalues of A, as (n,).
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self._A, self._B, self._C, _ = balance(A, B, C)
        self._D = D
        real_schur_form, real_schur_vectors = scipy.linalg.schur(self._A)
        self._T, U = scipy.linalg.rsf2csf(real_schur_form, real_schur_vectors)
        self._schur_B = U.conj().T @ self._B
        self._schur_C = self._C @ U
        self.poles = np.diag(self._T)

    # The triangular solve takes this many states at a time, so that BLAS does most of the work.
    _STATES_PER_BLOCK = 32

    def __call__(self, angles: Array) -> Array:
        """Return the complex response at some angles, as (angles, outputs, inputs)."""
        T = self._T
        output_count, n = self._schur_C.shape

        # Forward substitution solves (zI - T)' X = (C U)'. X has a column for each angle and
        # output, and holds the right-hand side at first.
        z = np.repeat(np.exp(1j * angles), output_count)
        X = np.tile(self._schur_C.T, len(angles))
        for start in range(0, n, self._STATES_PER_BLOCK):
            stop = min(start + self._STATES_PER_BLOCK, n)
            X[start:stop] += T[:start, start:stop].T @ X[:start]
            for i in range(start, stop):
                X[i] = (X[i] + T[start:i, i] @ X[start:i]) / (z - T[i, i])
        return (X.T @ self._schur_B).reshape(len(angles), output_count, -1) + self._D

    # A sweep over angles is cut into pieces that hold about this many complex numbers at once.
    _SWEEP_ENTRIES = 2_000_000

    def gains(self, angles: Array) -> Array:
        """Return the largest singular value of the response at each angle, as (angles,)."""
        piece_count = 1 + len(angles) * self._schur_C.size // self._SWEEP_ENTRIES
        squared_gains = []
        for piece in np.array_split(angles, min(piece_count, len(angles))):
            G = self(piece)
            squared_singular_values = np.linalg.eigvalsh(G @ G.conj().swapaxes(1, 2))
            squared_gains.append(squared_singular_values[:, -1])
        return np.sqrt(np.concatenate(squared_gains))

    def level_angles(self, level: float) -> Array:
        """Return sorted angles, from 0 to π, that include all where a singular value is `level`.

        The crossings are the imaginary eigenvalues of a Hamiltonian matrix. But every eigenvalue
        is used: a spare angle costs little, and no threshold can then drop a real crossing.
        """
        # The bilinear transform sends the angle π to infinity, where the gain must be below the
        # level. If the gain is lower at 0, then G(-z) is used, which swaps the two ends.
        gain_at_zero, gain_at_pi = self.gains(np.array([0, np.pi]))
        sign = 1.0 if gain_at_pi <= gain_at_zero else -1.0

        eigenvalues = np.linalg.eigvals(self._hamiltonian(level, sign))
        angles = 2 * np.arctan(abs(eigenvalues.imag))
        if sign < 0:
            angles = np.pi - angles
        return np.unique(np.r_[0, np.pi, angles])

    def _hamiltonian(self, level: float, sign: float) -> Array:
        """Return the Hamiltonian matrix of G(sign z) / level, as (2n, 2n).

        It has the eigenvalue i tan(θ / 2) if that response has the singular value 1 at the angle θ.
        """
        n = len(self._A)
        scaled_B = sign * self._B / np.sqrt(level)
        scaled_C = self._C / np.sqrt(level)

        # The bilinear transform z = (1 + s) / (1 - s) gives a system in continuous time.
        inverse = np.linalg.inv(np.eye(n) + sign * self._A)
        A = np.eye(n) - 2 * inverse
        B = np.sqrt(2) * inverse @ scaled_B
        C = np.sqrt(2) * scaled_C @ inverse
        D = self._D / level - scaled_C @ inverse @ scaled_B

        R = np.linalg.inv(np.eye(len(C)) - D @ D.T)
        feedback = B @ D.T @ R
        A = A + feedback @ C
        return np.block([[A, B @ B.T + feedback @ D @ B.T], [-C.T @ R @ C, -A.T]])

    def lower_bound(self) -> float:
        """Return a cheap lower bound on the norm, from a coarse grid and the poles' angles."""
        grid = np.linspace(0, np.pi, 17)
        pole_angles = abs(np.angle(self.poles))
        angles = np.unique(np.r_[grid, pole_angles])
        return float(self.gains(angles).max())

    def is_within(self, level: float) -> bool:
        """Return whether the gain is at most `level` at every angle. This is faster than `norm`."""
        if self.lower_bound() > level:
            return False
        return self._highest_gain_between_crossings(level) <= level

    # The norm is returned this much, relatively, above the highest gain that was found.
    _NORM_TOLERANCE = 1e-9

    # The method converges quadratically, so only a failure takes this many levels.
    _MAX_LEVELS = 60

    def norm(self) -> float:
        """Return the H-infinity norm, rounded up. Raise a `SolverError` if it is not found."""
        highest_gain = self.lower_bound()
        for _ in range(self._MAX_LEVELS):
            level = highest_gain * (1 + self._NORM_TOLERANCE)
            highest_gain = self._highest_gain_between_crossings(level)
            if highest_gain <= level:
                return level
        raise SolverError("the H-infinity norm did not converge; rescale the states")

    def _highest_gain_between_crossings(self, level: float) -> float:
        """Return a gain that is above the level if, and only if, the norm is."""
        crossings = self.level_angles(level)
        midpoints = (crossings[1:] + crossings[:-1]) / 2
        return float(self.gains(midpoints).max())

"""The H-infinity limit as a smooth barrier over a grid of frequencies.

Take the response N from the noise to the residual at a reference gain L₀, and Φ, its columns
for v. At any other gain the response is (I + Φ (L - L₀))⁻¹ N. So the limit says

    T T* ⪰ I / γ²,    T = (N N*)^(-1/2) (I + Φ (L - L₀)),

and T is affine in L. The barrier -log det(T T* - I / γ²) stays smooth where two peaks or two
singular values meet, which the norm does not.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver, noise_response

# Grid steps are this share of the distance to the nearest pole of Φ, and at most the second.
STEP_SHARE, LONGEST_STEP = 0.3, np.pi / 48
MAX_FREQUENCIES = 4000
# Where the limit is broken, the grid gains these points, in widths of the broken band.
REFINEMENT = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])


class Derivatives:
    """The barrier's `gradient` at one gain, and its Hessian, which is `convex` less `concave`."""

    def __init__(self, Phi: Array, T: Array) -> None:
        scaled = np.linalg.inv(_slack_root(T))
        self._T, self._Phi = scaled @ T, np.ascontiguousarray(np.moveaxis(scaled @ Phi, 2, 0))
        self._adjoint = np.ascontiguousarray(_adjoint(self._T))
        # Only real parts are needed, and these are real products of the pairs (real, imaginary).
        self._pairs = self._Phi.view(float).reshape(len(self._Phi), -1)
        self.gradient = -self._pulled_back(self._T)

    def _pulled_back(self, slopes: Array) -> Array:
        """Slopes in T, at every frequency, as one in the gain."""
        rows = np.ascontiguousarray(np.moveaxis(slopes, -1, -3)).view(float)
        found = rows.reshape(-1, self._pairs.shape[1]) @ self._pairs.T
        return 2 * found.reshape(*rows.shape[:-2], -1).swapaxes(-1, -2)

    def convex(self, steps: Array) -> Array:
        """The convex part times a step, or times each of a stack."""
        rows = steps.swapaxes(-1, -2)
        moved = (rows.reshape(-1, len(self._pairs)) @ self._pairs).view(complex)
        moved = np.moveaxis(moved.reshape(*rows.shape[:-1], *self._T.shape[:2]), -3, -1)
        half = np.ascontiguousarray(moved) @ self._adjoint
        return self._pulled_back((half + _adjoint(half)) @ self._T)

    def concave(self, step: Array) -> Array:
        """The concave part times a step."""
        return 2 * self._pairs @ (self._pairs.T @ step)

    def block(self, mix: Array) -> Array:
        """The convex part as a matrix, for steps that are a column times the row `mix`."""
        mixed = self._T @ mix
        sizes = np.repeat(np.linalg.norm(mixed, axis=1), 2 * len(mix))
        weighted, along = self._pairs * sizes, np.einsum("nki,ki->nk", self._Phi, mixed.conj())
        real, imaginary = (np.ascontiguousarray(part) for part in (along.real, along.imag))
        return 2 * (weighted @ weighted.T + real @ real.T - imaginary @ imaginary.T)


class Barrier:
    """The barrier for one gamma, with a grid that grows where the true response breaks it."""

    def __init__(self, reference: LuenbergerObserver, gamma: float) -> None:
        self._model, self._reference = reference.plant.realisation, reference.realised_gain
        self._gamma = gamma
        self._response = noise_response(self._model, self._reference)
        n, m = reference.gain.shape
        self._T, self._Phi = np.zeros((0, m, m), complex), np.zeros((0, m, n), complex)
        self._add(_grid(self._response.poles))

    @property
    def size(self) -> int:
        """The number of singular values that the barrier holds back."""
        return self._T.shape[0] * self._T.shape[1]

    def _add(self, angles: Array) -> None:
        N = self._response(angles)
        root = _adjoint(np.linalg.qr(_adjoint(N))[1]) / self._gamma
        whitener = np.linalg.inv(root)
        by_state = N[:, :, N.shape[1] :]
        if not self._model.coordinates.are_given:
            by_state = by_state @ self._model.coordinates.T
        self._T = np.concatenate([self._T, whitener])
        self._Phi = np.concatenate([self._Phi, whitener @ by_state])

    def _at(self, L: Array) -> Array:
        """γ T at every frequency."""
        return self._T + np.tensordot(self._Phi, L - self._reference, 1)

    def value(self, L: Array) -> float:
        """The barrier, which is infinite where the limit is broken on the grid."""
        try:
            return float(-2 * np.log(_slack_root(self._at(L)).diagonal(0, 1, 2).real).sum())
        except np.linalg.LinAlgError:
            return np.inf

    def derivatives(self, L: Array) -> Derivatives:
        """The derivatives at a gain that keeps the limit on the grid."""
        return Derivatives(self._Phi, self._at(L))

    def holds(self, L: Array, gamma: float) -> bool:
        """Whether a stable gain keeps `gamma` at every frequency. If not, the grid grows."""
        response = noise_response(self._model, L)
        edges = response.level_angles(gamma)
        gains = response.gains((edges[1:] + edges[:-1]) / 2)
        broken = gains > gamma
        # Most edges are no crossings, so a broken band comes in pieces.
        for first, last in np.flatnonzero(np.diff(np.r_[0, broken, 0])).reshape(-1, 2):
            peak = first + gains[first:last].argmax()
            angles = edges[peak : peak + 2].mean() + (edges[last] - edges[first]) * REFINEMENT
            self._add(np.unique(np.clip(angles, 0, np.pi)))
        return not broken.any()


def _slack_root(T: Array) -> Array:
    """Cholesky's factor of T T* - I. It raises LinAlgError where the limit is broken."""
    return np.linalg.cholesky(T @ _adjoint(T) - np.eye(T.shape[1]))


def _adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(-1, -2)


def _grid(poles: Array) -> Array:
    """Angles from 0 to pi that crowd near the poles."""
    share = STEP_SHARE
    while True:
        angles = [0.0]
        while angles[-1] < np.pi:
            distance = abs(np.exp(1j * angles[-1]) - poles).min()
            angles.append(angles[-1] + min(share * distance, LONGEST_STEP))
        if len(angles) <= MAX_FREQUENCIES or share > 1:
            return np.minimum(angles, np.pi)
        share *= 2

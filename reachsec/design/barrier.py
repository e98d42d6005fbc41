"""The H-infinity limit as a smooth barrier over a grid of frequencies.

Take the response N from the noise to the residual at a reference gain L₀, and Φ, its columns
for v. At any other gain the response is (I + Φ (L - L₀))⁻¹ N. So the limit says

    T T* ⪰ I / γ²,    T = (N N*)^(-1/2) (I + Φ (L - L₀)),

and T is affine in L. The barrier -log det(T T* - I / γ²) stays smooth where two peaks or two
singular values meet, which the norm does not.
"""

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.models.observer import LuenbergerObserver, noise_response

# Grid steps are this share of the distance to the nearest pole of Φ, and at most the second.
STEP_SHARE, LONGEST_STEP = 0.3, np.pi / 48
MAX_FREQUENCIES = 4000
# Where the limit is broken, the grid gains these points, in widths of the broken band.
REFINEMENT = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])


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
        slack = np.linalg.svd(self._at(L), compute_uv=False) ** 2 - 1
        return float(-np.log(slack).sum()) if slack.min() > 0 else np.inf

    def derivatives(self, L: Array) -> tuple[Array, Array, Array]:
        """The gradient, and H and V such that the Hessian is H - kron(V, I), with H convex."""
        (n, m), T = L.shape, self._at(L)
        vectors, values, _ = np.linalg.svd(T)
        slack = np.maximum(values**2 - 1, EPS)
        scaled = _adjoint(vectors) / np.sqrt(slack)[:, :, None]
        Phi, T = scaled @ self._Phi, scaled @ T
        U, W = _adjoint(Phi) @ T, _adjoint(T) @ T
        real, imaginary = (np.ascontiguousarray(x.reshape(len(U), n * m)) for x in (U.real, U.imag))
        H = (
            (real.T @ real - imaginary.T @ imaginary)
            .reshape(n, m, n, m)
            .transpose(0, 3, 2, 1)
            .copy()
        )
        # Only real parts are needed, and these are real products of the pairs (real, imaginary).
        columns = np.ascontiguousarray(np.moveaxis(Phi, 2, 0))
        pairs = columns.view(float).reshape(n, -1)
        for i in range(m):
            for j in range(i + 1):
                block = pairs @ (columns * W[:, j, i, None]).view(float).reshape(n, -1).T
                H[:, i, :, j] += block
                if j < i:
                    H[:, j, :, i] += block.T
        H *= 2
        return -2 * U.real.sum(0), H.reshape(n * m, n * m), 2 * (pairs @ pairs.T)

    def holds(self, L: Array, gamma: float) -> bool:
        """Whether a stable gain keeps `gamma` at every frequency. If not, the grid grows."""
        response = noise_response(self._model, L)
        edges = response.level_angles(gamma)
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        broken = response.gains(middles) > gamma
        if broken.any():
            angles = (middles[broken, None] + widths[broken, None] * REFINEMENT).ravel()
            self._add(np.unique(np.clip(angles, 0, np.pi)))
        return not broken.any()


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

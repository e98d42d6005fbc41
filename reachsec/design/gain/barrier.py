"""The H-infinity limit on an observer, as a smooth barrier over a grid of frequencies.

The limit says that at every frequency, no singular value of the response from the noise (η, v) to
the residual is above γ. A *barrier* is a function of the gain L that is finite while the limit is
kept, and grows without bound towards its edge. An optimiser adds it to its objective.

Let N be that response at a fixed reference gain L₀, and let Φ be its columns for the process noise
v. At any other gain the response is (I + Φ (L - L₀))⁻¹ N. So, with * for the conjugate transpose,
the limit says

    T T* ⪰ I,    T = γ (N N*)^(-1/2) (I + Φ (L - L₀)) = T₀ + Ψ (L - L₀),

and T is affine in L. The barrier is the sum of -log det(T T* - I) over a grid of frequencies. It
stays smooth where two peaks or two singular values meet, which the norm itself does not.

A peak may hide between two points of the grid. `Barrier.verify` looks for one with an exact test,
and adds points around any that it finds.

There are n states, m sensors and k frequencies. A frequency is an angle from 0 to π, in radians per
sample. Gains and steps in the gain are (n, m), in the coordinates of the plant's realisation.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver, noise_response

# Where the limit is broken, the grid gains points at these offsets from the peak, in widths of the
# broken band. Some lie outside the band, since the peak moves as the gain does.
OFFSETS_FROM_PEAK = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])


class Barrier:
    """The barrier for the limit `gamma`, on a grid that grows where the limit is found broken.

    `reference` is a stable observer of the plant, whose gain serves as L₀.
    """

    def __init__(self, reference: LuenbergerObserver, gamma: float) -> None:
        self._model = reference.plant.realisation
        self._gamma = gamma
        self._reference_gain = reference.realised_gain
        self._reference_response = noise_response(self._model, self._reference_gain)
        # These are T₀, as (k, m, m), and Ψ, as (k, m, n).
        n, m = reference.gain.shape
        self._T0 = np.zeros((0, m, m), complex)
        self._Psi = np.zeros((0, m, n), complex)
        self._add_frequencies(_first_grid(self._reference_response.poles))

    @property
    def size(self) -> int:
        """The number of singular values that the barrier holds back, which is k m."""
        frequency_count, m, _ = self._T0.shape
        return frequency_count * m

    def value(self, L: Array) -> float:
        """Return the barrier at a gain of shape (n, m). It is inf if the grid shows a breach."""
        try:
            root = _slack_root(self._T_at(L))
        except np.linalg.LinAlgError:
            return np.inf
        diagonals = root.diagonal(axis1=1, axis2=2).real
        return float(-2 * np.log(diagonals).sum())

    def derivatives(self, L: Array) -> "BarrierDerivatives":
        """Return the derivatives at a gain of shape (n, m), where the barrier must be finite."""
        return BarrierDerivatives(self._Psi, self._T_at(L))

    def verify(self, L: Array, gamma: float) -> bool:
        """Return whether a stable gain of shape (n, m) keeps `gamma` at every frequency.

        If it does not, the grid grows around each peak that is too high. That changes the barrier's
        value and size. `gamma` should be above the barrier's own, so that a fine grid is enough.
        """
        response = noise_response(self._model, L)
        # No singular value crosses gamma between two edges, so each interval's middle decides it.
        edges = response.level_angles(gamma)
        heights = response.gains((edges[1:] + edges[:-1]) / 2)
        is_broken = heights > gamma
        # Most edges are no crossings, so one broken band is a run of several intervals.
        for start, stop in _runs(is_broken):
            highest = start + heights[start:stop].argmax()
            peak_angle = edges[highest : highest + 2].mean()
            band_width = edges[stop] - edges[start]
            angles = np.clip(peak_angle + band_width * OFFSETS_FROM_PEAK, 0, np.pi)
            self._add_frequencies(np.unique(angles))
        return not is_broken.any()

    def _add_frequencies(self, angles: Array) -> None:
        N = self._reference_response(angles)
        # Any square root of N N* will do. One from the QR factors of N* avoids that product.
        _, triangle = np.linalg.qr(_conjugate_transpose(N))
        T0 = np.linalg.inv(_conjugate_transpose(triangle) / self._gamma)
        m = N.shape[1]
        Phi = N[:, :, m:]
        if not self._model.coordinates.are_given:
            # The noise v is in the user's coordinates, but the gain is in the realisation's.
            Phi = Phi @ self._model.coordinates.T
        self._T0 = np.concatenate([self._T0, T0])
        self._Psi = np.concatenate([self._Psi, T0 @ Phi])

    def _T_at(self, L: Array) -> Array:
        """Return T at every frequency of the grid, as (k, m, m)."""
        return self._T0 + np.tensordot(self._Psi, L - self._reference_gain, 1)


def _slack_root(T: Array) -> Array:
    """Return Cholesky's factor of each T T* - I, or raise LinAlgError if the limit is broken."""
    return np.linalg.cholesky(T @ _conjugate_transpose(T) - np.eye(T.shape[1]))


def _conjugate_transpose(stack: Array) -> Array:
    return stack.conj().swapaxes(-1, -2)


def _runs(mask: Array) -> Array:
    """Return the start and the stop of each run of true entries, as (runs, 2)."""
    padded = np.r_[False, mask, False]
    changes = np.flatnonzero(padded[1:] != padded[:-1])
    return changes.reshape(-1, 2)


# A response changes over about the distance to its nearest pole, so the spacing is a share of that.
SPACING_SHARE = 0.3
# Far from the reference's poles the grid stays this fine, since other gains have other poles.
WIDEST_SPACING = np.pi / 48
# Every step of the optimiser costs in proportion to the grid, so a longer one is made coarser.
MAX_FREQUENCIES = 4000


def _first_grid(poles: Array) -> Array:
    """Return angles from 0 to π that crowd near the poles."""
    share = SPACING_SHARE
    angles = _spaced_angles(poles, share)
    while len(angles) > MAX_FREQUENCIES and share <= 1:
        share *= 2
        angles = _spaced_angles(poles, share)
    return angles


def _spaced_angles(poles: Array, share: float) -> Array:
    """Return angles from 0 to π, in steps of this share of the distance to the nearest pole."""
    angles = [0.0]
    while angles[-1] < np.pi:
        distance = abs(np.exp(1j * angles[-1]) - poles).min()
        angles.append(angles[-1] + min(share * distance, WIDEST_SPACING))
    return np.minimum(angles, np.pi)


class BarrierDerivatives:
    """The barrier's gradient at one gain, and the products of its Hessian with a step.

    Factor T T* - I = R R*, and let U = R⁻¹ T and V = R⁻¹ Ψ. The Hessian is a convex part minus a
    concave part, both semidefinite. For a step X, and with sums over the frequencies,

        gradient      = -2 Re Σ V* U,
        convex part   =  2 Re Σ V* (V X U* + U X' V*) U,
        concave part  =  2 Re Σ V* V X.

    Attributes
    ----------
    gradient
        The gradient in the gain, as (n, m).
    """

    def __init__(self, Psi: Array, T: Array) -> None:
        inverse_root = np.linalg.inv(_slack_root(T))
        self._U = inverse_root @ T
        self._U_star = np.ascontiguousarray(_conjugate_transpose(self._U))
        # V is stored as (n, k, m), so that a sum over the frequencies is one matrix product.
        self._V = np.ascontiguousarray(np.moveaxis(inverse_root @ Psi, 2, 0))
        # Re(a* b) is the dot product of the pairs (real part, imaginary part), which takes half the
        # work of a complex product. This is V in such pairs, as (n, 2 k m).
        self._V_pairs = self._V.view(float).reshape(len(self._V), -1)
        self.gradient = -self._sum_over_frequencies(self._U)

    def convex_times(self, steps: Array) -> Array:
        """Return the Hessian's convex part times a step of (n, m), or a stack of (..., n, m)."""
        VXU = self._V_times(steps) @ self._U_star
        return self._sum_over_frequencies((VXU + _conjugate_transpose(VXU)) @ self._U)

    def concave_times(self, step: Array) -> Array:
        """Return the Hessian's concave part times a step, both of shape (n, m)."""
        return 2 * self._V_pairs @ (self._V_pairs.T @ step)

    def convex_block(self, sensor_weights: Array) -> Array:
        """Return the convex part as an (n, n) matrix, for steps along one combination of sensors.

        For the weights w, of shape (m,), these are the steps X = x w'. The result B has
        ``B @ x == convex_times(X) @ w``.
        """
        u = self._U @ sensor_weights
        # The first term is Re Σ |u|² V* V. Each frequency has 2 m columns among the pairs.
        lengths = np.repeat(np.linalg.norm(u, axis=1), 2 * len(sensor_weights))
        weighted_V = self._V_pairs * lengths
        # The second is Re Σ z z', where z = V' conj(u). It has no conjugate, hence the minus.
        z = np.einsum("nki,ki->nk", self._V, u.conj())
        z_real = np.ascontiguousarray(z.real)
        z_imag = np.ascontiguousarray(z.imag)
        return 2 * (weighted_V @ weighted_V.T + z_real @ z_real.T - z_imag @ z_imag.T)

    def _V_times(self, steps: Array) -> Array:
        """Return V X at every frequency, as (..., k, m, m), for steps X of (..., n, m)."""
        n, frequency_count, m = self._V.shape
        step_columns = steps.swapaxes(-1, -2)
        products = (step_columns.reshape(-1, n) @ self._V_pairs).view(complex)
        by_column = products.reshape(*step_columns.shape[:-1], frequency_count, m)
        return np.ascontiguousarray(np.moveaxis(by_column, -3, -1))

    def _sum_over_frequencies(self, Y: Array) -> Array:
        """Return 2 Re Σ V* Y, as (..., n, m), for Y of (..., k, m, m)."""
        n, pair_count = self._V_pairs.shape
        column_pairs = np.ascontiguousarray(np.moveaxis(Y, -1, -3)).view(float)
        sums = column_pairs.reshape(-1, pair_count) @ self._V_pairs.T
        by_column = sums.reshape(*column_pairs.shape[:-2], n)
        return 2 * by_column.swapaxes(-1, -2)

"""The loop of plant, observer and controller. Its equations stand here and nowhere else.

With w for x̂ and the controller's states, e = x - x̂, and attacks δ on the sensors and a on the
actuators:

    w⁺ = A w + B r + (L r, 0),    e⁺ = F e - L r + v + G a,
    u = Kw w + Kr r,              r = C e + η + D a + δ.

Everything is in the coordinates of the plant's `Realisation`.
"""

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.models.control_law import ControlLaw
from reachsec.models.realisation import Realisation
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import balance, is_stable, product, psd_factor
from reachsec.numerics.modes import Subspace, split


class ClosedLoop(Immutable):
    """``s⁺ = A s + B r + (0, v + G a)`` for s = (w, e). With no `law`, s is the error alone.

    Attributes
    ----------
    w, e : slice
        Where the two parts stand in s. The estimate is the start of w.
    residual : ndarray
        The rows that take s to C e.
    Ks, Kr : ndarray
        The gains in ``u = Ks s + Kr r``.
    """

    def __init__(self, model: Realisation, L: Array, law: ControlLaw | None) -> None:
        self.model, self.L, self.law = model, L, law
        (n, m), inputs = L.shape, model.G.shape[1]
        self._own = np.zeros((0, 0)) if law is None else law.A
        first = len(self._own)
        self.w, self.e, self.size = slice(0, first), slice(first, first + n), first + n
        self.residual = np.pad(model.C, [(0, 0), (first, 0)])
        if law is None:
            self.B, self.Ks, self.Kr = -L, np.zeros((inputs, n)), np.zeros((inputs, m))
        else:
            self.B = np.vstack([law.B[:n] + L, law.B[n:], -L])
            self.Ks, self.Kr = np.pad(law.Kw, [(0, 0), (0, n)]), law.Kr

    def state(self, s: Array) -> Array:
        """x = x̂ + e, or without a law the error, for s along the first axis."""
        error = s[self.e]
        return error if self.law is None else s[: len(error)] + error

    def input(self, s: Array, r: Array) -> Array:
        """The controller's u."""
        return self.Ks[:, self.w] @ s[self.w] + self.Kr @ r

    def reading(self, s: Array, r: Array) -> Array:
        """ȳ, the reading that the observer and the controller get."""
        return self.model.C @ s[: len(self.L)] + self.model.D @ self.input(s, r) + r

    @cached
    def A(self) -> Array:
        """The dynamics while the residual is an input, as it is under attack."""
        return scipy.linalg.block_diag(self._own, self.model.F)

    @property
    def attack_free(self) -> Array:
        """The dynamics without an attack, where r = C e + η."""
        return self.A + self.B @ self.residual

    @property
    def noise_entry(self) -> Array:
        """How the plant's independent sources of noise enter `attack_free`."""
        entry = self.B @ self.model.noise.sensor
        entry[self.e] += self.model.noise.process
        return entry

    def advance(self, s: Array, r: Array, push: Array) -> Array:
        """The next s, for trials as columns and push = v + G a. An overflow in w stays out of e."""
        following = product(self.B, r)
        following[self.w] += self._own @ s[self.w]
        following[self.e] += self.model.F @ s[self.e]
        following[self.e] += push
        return following

    @cached
    def unsettled(self) -> Subspace | None:
        """The modes that never settle without an attack, or None if there are none."""
        if not self._own.size or is_stable(self._own):
            return None
        A, _, _, scale = balance(self.attack_free, self.noise_entry, np.eye(self.size))
        left, right = split(A)[0]
        return Subspace(left / scale, right * scale[:, None])

    @property
    def _settling(self) -> tuple[Array, Array]:
        """`attack_free` and `noise_entry`, without the modes that never settle."""
        A, entry = self.attack_free, self.noise_entry
        if self.unsettled is None:
            return A, entry
        left, right = self.unsettled
        return A - right @ (left @ A), entry - right @ (left @ entry)

    @cached
    def running_start(self) -> Array:
        """A factor of the steady attack-free covariance of s. Unsettled modes are at zero."""
        A, entry = self._settling
        return psd_factor(solve_lyapunov(A, entry @ entry.T))

    def of_correction(self, gradient: Array) -> Array:
        """A gradient in B as one in L: the estimate gains L r, and the error loses it."""
        return gradient[: len(self.L)] * (self.law is not None) - gradient[self.e]

    def start_gradient(self, gradient: Array) -> Array:
        """A semidefinite gradient in the running start's covariance, as one in L."""
        (A, entry), start = self._settling, self.running_start
        if self.unsettled is not None:
            gradient = gradient - self.unsettled.left.T @ (self.unsettled.right.T @ gradient)
            gradient = gradient - gradient @ self.unsettled.right @ self.unsettled.left
        moved = A @ (start @ (self.residual @ start).T) + entry @ self.model.noise.sensor.T
        return self.of_correction(2 * solve_lyapunov(A.T, gradient) @ moved)

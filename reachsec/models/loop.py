"""The loop of plant, observer and controller. Its equations stand here and nowhere else.

The reading is ȳ = C x̂ + D u + r, so whatever a controller reads, it is driven by the residual:

    w⁺ = A w + (L r, 0),    u = K w,    e⁺ = F e - L r + v,    r = C e + η + δ,

where w holds x̂ and the controller's states, e = x - x̂, and δ is the attack.
"""

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.models.controller import ControlLaw
from reachsec.models.plant import Plant
from reachsec.numerics.matrices import product


class ClosedLoop(Immutable):
    """``s⁺ = A s + B r + error' v`` for s = (w, e). With no `law`, s is the error alone.

    Attributes
    ----------
    estimate, error, state, residual
        The rows that take s to x̂, e, x and C e.
    correction
        Where L r enters.
    """

    def __init__(self, plant: Plant, L: Array, law: ControlLaw | None) -> None:
        self.plant, self.law = plant, law
        self._own = np.zeros((0, 0)) if law is None else law.A
        n, self.split = plant.nstates, len(self._own)
        self.error = np.eye(n, self.split + n, self.split)
        self.estimate = np.eye(n, self.split + n) * (law is not None)
        self.state, self.correction = self.estimate + self.error, (self.estimate - self.error).T
        self.B, self.residual = self.correction @ L, plant.C @ self.error

    @cached
    def A(self) -> Array:
        """The dynamics while the residual is an input, as it is under attack."""
        return scipy.linalg.block_diag(self._own, self.plant.F)

    @property
    def attack_free(self) -> Array:
        """The dynamics without an attack, where r = C e + η."""
        return self.A + self.B @ self.residual

    def advance(self, s: Array, r: Array, v: Array) -> Array:
        """The next s, for trials as columns. An overflow in w stays out of e."""
        following, split = product(self.B, r), self.split
        following[:split] += self._own @ s[:split]
        following[split:] += self.plant.F @ s[split:]
        following[split:] += v
        return following

"""The attacked loop as a system with bounded inputs.

The attacker sets the part Π r of the residual, and the protected sensors fix the rest:

    r = Π Σ^(1/2) ζ + (I - Π)(C e + η),    e⁺ = F e - L r + v,    x̂⁺ = F x̂ + G u + L r.

The state is (w, e, f): the estimate and controller if the plant's state is wanted, the error,
and the states of the filter whose output is ζ. The inputs are that filter's, v and η.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.detectors.quiet import QuietSet
from reachsec.models.loop import ClosedLoop
from reachsec.models.plant import Plant
from reachsec.models.sensors import protected_part, protected_precision
from reachsec.numerics.matrices import symmetric
from reachsec.sets.gradient import Gradient
from reachsec.sets.system import DrivenSystem, Input


class InputSets(NamedTuple):
    """Where ζ, v and η lie."""

    attack: QuietSet
    process: Input
    sensor: Input


class AttackedLoop:
    """A loop with some sensors attacked. `root` is Σ^(1/2)."""

    def __init__(self, loop: ClosedLoop, root: Array, attacked: Array, sets: InputSets) -> None:
        plant = self._plant = loop.plant
        self._root, self._attacked, self._sets = root, attacked, sets
        self._L = -loop.B[loop.split :]
        Af, Bf, Cf, Df = sets.attack.filter
        size = len(loop.A) + len(Af)
        self.error, self._entry, state, correction = (
            np.pad(rows, [(0, 0), (0, len(Af))])
            for rows in (loop.error, loop.correction.T, loop.state, loop.B.T)
        )
        self._entry, correction = self._entry.T, correction.T
        self._filtered = np.hstack([np.zeros((len(Cf), size - len(Af))), Cf])

        self._protected = protected_part(root @ root.T, attacked)
        forged = root - self._protected @ root
        self.residual_of_state = forged @ self._filtered + self._protected @ plant.C @ self.error
        self.residual_of_inputs = [forged @ Df, np.zeros((len(root), sets.process.factor.shape[1]))]
        direct = [np.eye(size, len(Af), len(Af) - size) @ Bf, self.error.T @ sets.process.factor]
        budgets = [sets.attack.budgets, sets.process.budgets]
        if not attacked.all():
            self.residual_of_inputs.append(self._protected @ sets.sensor.factor)
            direct.append(np.zeros((size, sets.sensor.factor.shape[1])))
            budgets.append(sets.sensor.budgets)

        A = scipy.linalg.block_diag(loop.A, Af) + correction @ self.residual_of_state
        parts = zip(direct, self.residual_of_inputs, budgets, strict=True)
        inputs = [Input(B + correction @ R, budget) for B, R, budget in parts]
        self.system = DrivenSystem(A, inputs, None if size == plant.nstates else state)

    def pulled_back(self, gradient: Gradient) -> tuple[Array, Array, Array]:
        """A gradient in the system, as gradients in L and in Σ, and a curvature in L Σ^(1/2)."""
        d_A = self._entry.T @ gradient.A
        d_factors = [self._entry.T @ d_factor for d_factor in gradient.factors]
        d_L = d_A @ self.residual_of_state.T
        for d_factor, R in zip(d_factors, self.residual_of_inputs, strict=True):
            d_L += d_factor @ R.T

        root, Df = self._root, self._sets.attack.filter[3]
        d_forged = self._L.T @ (d_A @ self._filtered.T + d_factors[0] @ Df.T)
        own = np.eye(len(root)) - self._protected
        # The root's derivative solves root X + X root = dΣ.
        U, values, _ = np.linalg.svd(root)
        d_covariance = U @ (U.T @ own.T @ d_forged @ U / (values + values[:, None])) @ U.T
        if not self._attacked.all():
            d_protected = d_A @ self.error.T @ self._plant.C.T
            d_protected += d_factors[2] @ self._sets.sensor.factor.T
            d_protected = self._L.T @ d_protected - d_forged @ root.T
            d_covariance += own.T @ d_protected @ protected_precision(root @ root.T, self._attacked)
        curvature = self._entry.T @ gradient.curvatures[0] @ self._entry
        return d_L, symmetric(d_covariance), curvature * np.sum(Df**2) / len(Df)


def open_loop_state(plant: Plant, process: Input) -> DrivenSystem:
    """With u = 0 no attack reaches the plant, and its state is driven by the noise alone."""
    no_attack = Input(np.zeros((plant.nstates, 1)), {1: 0.0})
    return DrivenSystem(plant.F, [no_attack, process])

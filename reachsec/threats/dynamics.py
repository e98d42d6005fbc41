"""The attacked loop as a driven system.

The attacker makes the residual r = Σ^(1/2) ζ whatever the detector lets through, and a protected
sensor adds the constraint that its own entry of r is truly C e + η + D a. The state is the loop's,
and then that of the filter whose output is ζ. The inputs are that filter's, the noise, and each
attacked actuator.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.detectors.quiet import QuietSet
from reachsec.models.loop import ClosedLoop
from reachsec.models.sensors import protected_part
from reachsec.models.signals import Row
from reachsec.sets.gradient import Gradient
from reachsec.sets.inputs import Input
from reachsec.sets.system import DrivenSystem, Gaussian


class BoundedNoise(NamedTuple):
    """The sets in which v and η lie, in the user's coordinates."""

    process: Input
    sensor: Input


class GaussianNoise(NamedTuple):
    """The plant's own noise, out to `radius` deviations, and a factor of the first (w, e)."""

    radius: float
    start: Array


class InputSets(NamedTuple):
    """Where ζ, the noise and the attack on each actuator lie. No `attack` means honest sensors."""

    attack: QuietSet | None
    noise: BoundedNoise | GaussianNoise
    actuators: Array


class AttackedLoop(Immutable):
    """A loop with some sensors attacked. `root` is Σ^(1/2).

    Attributes
    ----------
    system : DrivenSystem
        Its output is the plant's state, or the error if the loop has no law.
    zeta, residual, sensor_noise, actuator_attack : ndarray
        These signals, as functionals of the system.
    """

    def __init__(self, loop: ClosedLoop, root: Array, attacked: Array, sets: InputSets) -> None:
        self.loop, self._root, self.attacked, self._sets = loop, root, attacked, sets
        model, attack, noise = loop.model, sets.attack, sets.noise
        m, held = len(root), np.flatnonzero(sets.actuators)
        Af, Bf, Cf, Df = attack.filter if attack else [np.zeros((i, 0)) for i in (0, 0, m, m)]
        size = self._size = loop.size + len(Af)

        # Each input in turn: what it adds to e, to η and to a, and its budgets.
        inputs = [self._input(Df.shape[1], attack.budgets if attack else {1: 0.0})]
        if isinstance(noise, BoundedNoise):
            factor = model.coordinates.into(noise.process.factor)
            inputs.append(self._input(factor.shape[1], noise.process.budgets, push=factor))
            if not (attack and attacked.all()):
                factor = noise.sensor.factor
                inputs.append(self._input(factor.shape[1], noise.sensor.budgets, sensor=factor))
        for index in held:
            push, unit = model.G[:, [index]], np.eye(len(sets.actuators))[:, [index]]
            inputs.append(self._input(1, {1: sets.actuators[index] ** 2}, push, actuator=unit))
        if isinstance(noise, GaussianNoise):
            inputs.append(self._input(model.noise.process.shape[1], {}, *model.noise))
        budgets, pushes, sensors, actuators = zip(*inputs, strict=True)
        self.sensor_noise, self.actuator_attack = (
            np.pad(np.hstack(blocks), [(0, 0), (size, 0)]) for blocks in (sensors, actuators)
        )
        honest = self.sensor_noise + model.D @ self.actuator_attack
        honest[:, : loop.size] += loop.residual
        after = honest.shape[1] - size - Df.shape[1]
        self.zeta = np.pad(np.hstack([Cf, Df]), [(0, 0), (loop.size, after)])
        self.residual = root @ self.zeta if attack else honest

        entry = np.pad(loop.B, [(0, len(Af)), (0, 0)])
        step = entry @ self.residual
        step[:, :size] += scipy.linalg.block_diag(loop.A, Af)
        step[loop.size :, size : size + Df.shape[1]] += Bf
        step[loop.e, size:] += np.hstack(pushes)
        step = self._columns(self._rows(step))
        edges = size + np.cumsum([0, *(push.shape[1] for push in pushes[:-1])])
        A, *factors = np.hsplit(step, edges)
        gaussian, memory = None, []
        if isinstance(noise, GaussianNoise):
            start = np.pad(noise.start[len(noise.start) - loop.size :], [(0, len(Af)), (0, 0)])
            gaussian = Gaussian(factors.pop(), self._rows(start), noise.radius)
            memory = [
                np.pad(f, [(loop.size, 0), (0, 0)]) for f in (attack.memory if attack else ())
            ]
        blocks = list(map(Input, factors, budgets))
        blocks[0] = blocks[0]._replace(oracle=attack.oracle if attack else None)
        constraint, corrections = None, []
        if attack and not attacked.all():
            constraint = self._columns(self.residual - honest)[~attacked]
            # With this K, the protected residuals fix the part of r that they are correlated with.
            known = protected_part(root @ root.T, attacked)[:, ~attacked]
            corrections = [self._rows(entry) @ known]
        output = None
        if size > len(model.F) or not model.coordinates.are_given:
            output = self._columns(model.coordinates.out(loop.state(np.eye(loop.size, size))))
        self.system = DrivenSystem(
            np.ascontiguousarray(A),
            blocks,
            output,
            gaussian=gaussian,
            memory=memory,
            constraint=constraint,
            corrections=corrections,
        )

    def _input(
        self,
        width: int,
        budgets: object,
        push: Array | None = None,
        sensor: Array | None = None,
        actuator: Array | None = None,
    ) -> tuple[object, ...]:
        sizes = len(self.loop.model.F), len(self._root), len(self._sets.actuators)
        blocks = zip((push, sensor, actuator), sizes, strict=True)
        return budgets, *(np.zeros((rows, width)) if x is None else x for x, rows in blocks)

    @property
    def _is_open(self) -> bool:
        """With u = 0 the system holds x in place of x̂, so that no attack is seen to reach it."""
        return self.loop.law is not None and not self.loop.law.is_closed

    def _rows(self, M: Array) -> Array:
        if self._is_open:
            M = M.copy()
            M[self.loop.w] += M[self.loop.e]
        return M

    def _columns(self, M: Array) -> Array:
        if self._is_open:
            M = M.copy()
            M[:, self.loop.e] -= M[:, self.loop.w]
        return M

    def functionals(self, rows: Sequence[Row]) -> Array:
        """Signals as functionals. Of the input, an error sees only what the attacker added."""
        loop = self.loop
        states = np.array([row.state for row in rows])
        inputs = np.array([row.input for row in rows])
        found = inputs @ (loop.Kr @ self.residual + self.actuator_attack)
        found[:, : loop.size] += inputs @ loop.Ks
        found[:, : loop.size] += loop.model.coordinates.rows(states) @ loop.state(np.eye(loop.size))
        return self._columns(found)

    def process_noise(self, inputs: Array) -> Array:
        """v in the user's coordinates, for rows of the system's inputs."""
        noise, columns = self._sets.noise, self.system.columns
        if isinstance(noise, BoundedNoise):
            return inputs[:, columns[1]] @ noise.process.factor.T
        return inputs[:, columns[-1]] @ self.loop.model.given_noise.process.T

    def entry(self, K: Array | None) -> Array:
        """How the residual enters the next state of the system, as corrected by K."""
        entry = self._rows(np.pad(self.loop.B, [(0, self._size - self.loop.size), (0, 0)]))
        if K is not None:
            entry[:, ~self.attacked] -= K
        return entry

    def on_loop(self, rows: Array) -> Array:
        """Rows on the system's state as rows on the loop's."""
        rows = rows[..., : self.loop.size].copy()
        if self._is_open:
            rows[..., self.loop.e] += rows[..., self.loop.w]
        return rows

    def of_correction(self, rows: Array) -> Array:
        """What rows on the system's state make of the estimate's correction L r."""
        return self.loop.of_correction(self.on_loop(rows).T).T

    def pulled_back(self, gradient: Gradient, K: Array | None) -> tuple[Array, Array, Array]:
        """A gradient in the error's system, corrected by K, as gradients in L and in Σ^(1/2).

        Both act only through the map from ζ to the next state, in which the third is a curvature.
        """
        attack, size, e = self._sets.attack, self._size, self.loop.e
        assert attack is not None
        width = attack.filter[3].shape[1]
        d_map = np.hstack([gradient.A, gradient.factor[:, :width]]) @ self.zeta[:, : size + width].T
        spread = np.sum(attack.filter[3] ** 2) / len(self._root)
        return -d_map[e] @ self._root.T, self.entry(K).T @ d_map, gradient.curvature[e, e] * spread

"""The attacked loop as a driven system: each port of the loop gets named inputs.

The attacker makes the residual r = Σ^(1/2) ζ whatever the detector lets through. A protected sensor
adds the constraint that its own entry of r is honest, and a limit alarm that a signal equals an
input in an interval. A clip is an input in the convex hull of its graph. The state is the loop's,
and then that of the filter whose output is ζ.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.detectors.alarm_free import QuietSet
from reachsec.models.channels import protected_part
from reachsec.models.loop import Band, Loop
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import LinearMap, unstacked
from reachsec.sets.ellipsoids.gradient import Gradient
from reachsec.sets.inputs import Input, Oracle, Polytope
from reachsec.sets.system import GAUSSIAN, DrivenSystem, Gaussian

ATTACK, PROTECTED = "attack", "protected sensors"


class BoundedNoise(NamedTuple):
    """The sets in which v and η lie, in the user's coordinates."""

    process: Input
    sensor: Input


class GaussianNoise(NamedTuple):
    """The plant's own noise, out to `radius` deviations, and a factor of the whole loop's start."""

    radius: float
    start: Array


class InputSets(NamedTuple):
    """Where the inputs lie. No `attack` means honest sensors.

    Attributes
    ----------
    actuators
        The most that the attacker can add to each input.
    bands
        The signals that stay within an interval.
    clips
        By input, a polygon that holds its command and its excess, or an interval for the excess.
    pushes
        By input, an interval in which it is driven at will.
    """

    attack: QuietSet | None
    noise: BoundedNoise | GaussianNoise
    actuators: Array
    bands: Sequence[Band] = ()
    clips: Mapping[int, Polytope] = {}
    pushes: Mapping[int, Polytope] = {}


def clip_name(index: int) -> str:
    """The name of the input and of the constraint that stand for one clip."""
    return f"clip {index}"


class AttackedLoop(Immutable):
    """A loop with some sensors attacked. `root` is Σ^(1/2).

    The loop may be a part or another form of the `whole`, to which a Gaussian start refers.

    Attributes
    ----------
    ports : dict of LinearMap
        The loop's ports, as functions of the inputs and states.
    zeta, given_noise : LinearMap
        The same for ζ, and for v in the user's coordinates.
    """

    def __init__(
        self, loop: Loop, whole: Loop, root: Array, attacked: Array, sets: InputSets, of: str
    ) -> None:
        self.loop, self._whole, self._root, self.attacked = loop, whole, root, attacked
        self.sets, self._of = sets, of
        attack, m, k = sets.attack, len(root), len(sets.actuators)
        A, B, C, D = attack.filter if attack else [np.zeros((i, 0)) for i in (0, 0, m, m)]
        self._states = loop.layout | {"filter": len(A)}
        self._inputs: dict[str, Input] = {}
        memory = LinearMap.variable("filter", len(A))
        forged = self._added(
            ATTACK,
            D.shape[1],
            attack.budgets if attack else {1: 0.0},
            attack.oracle if attack else None,
        )
        self.zeta, self._filter_step = C @ memory + D @ forged, A @ memory + B @ forged
        ports, unit = self._noise(), np.eye(k)
        push = excess = LinearMap(k, {})
        for i in np.flatnonzero(sets.actuators):
            push += unit[:, [i]] @ self._added(f"actuator {i}", 1, {1: sets.actuators[i] ** 2})
        for j, interval in sets.pushes.items():
            push += unit[:, [j]] @ self._within(f"input {j}", interval)
        self._ties = {}
        for j, polytope in sets.clips.items():
            clip = self._within(clip_name(j), polytope)
            excess += np.outer(unit[j], np.eye(clip.rows)[-1]) @ clip
            if clip.rows == 2:
                self._ties[clip_name(j)] = unit[[j]] @ loop.signals["command"] - np.eye(1, 2) @ clip
        for band in sets.bands:
            within = self._within(band.name, Polytope.interval(band.low, band.high))
            self._ties[band.name] = band.signal.substituted(loop.signals) - within
        ports |= {"push": push, "excess": excess}
        residual = root @ self.zeta if attack else loop.residual.substituted(ports)
        self.ports = ports | {"residual": residual}
        self._layout = self._states | {
            name: one.factor.shape[1] for name, one in self._inputs.items()
        }
        if isinstance(sets.noise, GaussianNoise):
            self._layout[GAUSSIAN] = loop.plant.noise.process.shape[1]

    def _added(
        self, name: str, width: int, budgets: Mapping[int, float], oracle: Oracle | None = None
    ) -> LinearMap:
        self._inputs[name] = Input(np.zeros((0, width)), budgets, oracle)
        return LinearMap.variable(name, width)

    def _within(self, name: str, polytope: Polytope) -> LinearMap:
        width = polytope.corners.shape[2]
        self._inputs[name] = Input.within(np.zeros((0, width)), polytope)
        return LinearMap.variable(name, width)

    def _noise(self) -> dict[str, LinearMap]:
        noise, plant = self.sets.noise, self.loop.plant
        if isinstance(noise, GaussianNoise):
            sources = LinearMap.variable(GAUSSIAN, plant.noise.process.shape[1])
            self.given_noise = plant.given_noise.process @ sources
            return {
                "process_noise": plant.noise.process @ sources,
                "sensor_noise": plant.noise.sensor @ sources,
            }
        process, sensor = noise
        v = self._added("process noise", process.factor.shape[1], process.budgets)
        eta = LinearMap(len(self._root), {})
        if not (self.sets.attack and self.attacked.all()):  # else the attacker cancels it
            eta = sensor.factor @ self._added(
                "sensor noise", sensor.factor.shape[1], sensor.budgets
            )
        self.given_noise = process.factor @ v
        return {"process_noise": plant.coordinates.into(process.factor) @ v, "sensor_noise": eta}

    def functionals(self, signal: LinearMap) -> Array:
        """A function of the loop's states and ports, as functionals of the system."""
        return signal.substituted(self.ports).over(self._layout)

    def of_rows(self, rows: Sequence[Row]) -> LinearMap:
        """Some of the plant's signals, or their errors, as a function of the states and ports."""
        states, inputs = np.array([x.state for x in rows]), np.array([x.input for x in rows])
        return self.loop.of_row(states, inputs, self._of)

    def seen_through(self, signal: LinearMap) -> DrivenSystem:
        """The system whose outputs are a function of the loop's states and ports."""
        return self.system.seen_through(self.functionals(signal))

    def named(self, stacked: Array) -> dict[str, Array]:
        """The system's states and inputs by name, for rows of the stacked (x, u)."""
        return unstacked(stacked.T, self._layout)

    @property
    @cached
    def system(self) -> DrivenSystem:
        """The driven system. Its output is the plant's state, or the error."""
        loop, attack, noise = self.loop, self.sets.attack, self.sets.noise
        steps, ties = self._steps(), {name: self.functionals(x) for name, x in self._ties.items()}
        gains = []
        if attack and not self.attacked.all():
            forged = self.ports["residual"] - loop.signals["honest"]
            ties = {PROTECTED: self.functionals(forged)[~self.attacked]} | ties
            # With this K, the protected residuals fix the part of r that they are correlated with.
            known = protected_part(self._root @ self._root.T, self.attacked)[:, ~self.attacked]
            gains = [np.pad(self.entry(None) @ known, [(0, 0), (0, len(ties) - 1)])]
        matrix = np.vstack([self.functionals(step) for step in steps])
        blocks = {name: M.T for name, M in self.named(matrix).items()}
        gaussian, memory, extra = None, [], self._states["filter"]
        if isinstance(noise, GaussianNoise):
            start = (
                noise.start if loop is self._whole else loop.states_in(self._whole) @ noise.start
            )
            gaussian = Gaussian(blocks[GAUSSIAN], np.pad(start, [(0, extra), (0, 0)]), noise.radius)
            memory = [
                np.pad(f, [(loop.size, 0), (0, 0)]) for f in (attack.memory if attack else ())
            ]
        coordinates = (loop.model if self._of == "error" else loop.plant).coordinates
        output = None
        if len(matrix) > loop.signals[self._of].rows or not coordinates.are_given:
            output = coordinates.out(loop.signals[self._of].over(self._states))
        return DrivenSystem(
            np.ascontiguousarray(matrix[:, : len(matrix)]),
            {name: one._replace(factor=blocks[name]) for name, one in self._inputs.items()},
            output,
            gaussian=gaussian,
            memory=memory,
            constraints=ties,
            injection_gains=gains,
        )

    def _steps(self) -> list[LinearMap]:
        """Each state's next value. A further observer is seen to owe nothing to honest sensors."""
        steps, held = dict(self.loop.steps), np.diag(self.attacked * 1.0)
        if self.sets.attack and self.loop.copies:
            read = held @ LinearMap.variable("residual", len(held))
            read += (np.eye(len(held)) - held) @ self.loop.signals["honest"]
            for name in list(steps)[-len(self.loop.copies) :]:
                steps[name] = steps[name].substituted({"residual": read})
        return [*steps.values(), self._filter_step]

    def entry(self, K: Array | None) -> Array:
        """How the residual enters the next state, once K has injected the protected sensors."""
        entry = np.vstack([step.over({"residual": len(self._root)}) for step in self._steps()])
        if K is not None:
            entry[:, ~self.attacked] -= K
        return entry

    def pulled_back(self, gradient: Gradient, K: Array | None) -> tuple[Array, Array, Array]:
        """A gradient in the error's system, injected by K, as gradients in L and in Σ^(1/2).

        Both act only through the map from ζ to the next state, in which the third is a curvature.
        """
        attack, e = self.sets.attack, slice(self.loop.size)
        assert attack is not None
        _, _, C, D = attack.filter
        d_map = gradient.A[:, self.loop.size :] @ C.T + gradient.factor[:, : D.shape[1]] @ D.T
        spread = np.sum(D**2) / len(self._root)
        return -d_map[e] @ self._root.T, self.entry(K).T @ d_map, gradient.curvature[e, e] * spread

"""The loop of plant, observers and controller. Its equations stand here and nowhere else.

It is cut where something other than a linear block comes in. These *ports* are the ``residual``,
which an attacker forges; the ``excess`` that clipping adds to the command; the ``push`` on the
actuators; and the ``process_noise`` and ``sensor_noise``. Everything is in the coordinates of a
plant's `Realisation`.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.control_law import ControlLaw
from reachsec.numerics.linear_map import CANCELLED, LinearMap, unstacked
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import balance, is_stable, psd_factor
from reachsec.numerics.modes import Subspace, split, without_hidden
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.scan import linear_scan


class Loop(Immutable):
    """Each signal, and each state's next value, as a function of the states and the ports.

    Parameters
    ----------
    model, L : Realisation, ndarray
        What the observer takes the plant to be, and its gain.
    law : ControlLaw or None
        None leaves out all but the error, or if `apart` all but the plant's state.
    true : Realisation, optional
        The plant that runs, if it is not the model.
    copies : sequence of ndarray
        The gains of further observers, which have the ``estimate 0`` and so on.
    apart : bool
        Whether to hold the plant's state and the estimates, and not their differences. Those keep
        their digits and owe nothing to the controller, but need the plant to be the model.

    Attributes
    ----------
    layout : dict
        The name and size of each state, in the order in which they are stacked.
    signals, steps : dict of LinearMap
        ``honest`` is the residual that the sensors give when nothing is injected.
    """

    def __init__(
        self,
        model: Realisation,
        L: Array,
        law: ControlLaw | None,
        *,
        true: Realisation | None = None,
        copies: Sequence[Array] = (),
        apart: bool = False,
        tolerance: float = CANCELLED,
    ) -> None:
        self.model, self.L, self.law, self.true, self.copies = model, L, law, true, tuple(copies)
        self.apart = apart = apart or true is not None
        self.plant = plant = true or model
        (n, m), k, own = L.shape, model.G.shape[1], 0 if law is None else len(law.A)
        named = functools.partial(LinearMap.variable, tolerance=tolerance)

        estimate, controller = named("estimate", n), named("controller", own)
        state = named("state", len(plant.F)) if apart else estimate + named("error", n)
        residual, command = named("residual", m), named("command", k)
        clipped = command + named("excess", k)
        applied = clipped + named("push", k)
        output = plant.C @ state + plant.D @ applied
        following = plant.F @ state + plant.G @ applied + named("process_noise", len(plant.F))
        predicted = model.C @ estimate + model.D @ clipped
        reading = predicted + residual
        signals = {
            "estimate": estimate,
            "controller": controller,
            "state": state,
            "error": _in_model(state, plant, model) - estimate,
            "command": command,
            "clipped": clipped,
            "applied": applied,
            "output": output,
            "reading": reading,
            "honest": output + named("sensor_noise", m) - predicted,
        }

        def corrected(own: LinearMap, gain: Array) -> LinearMap:
            innovation = reading - model.C @ own - model.D @ clipped
            return model.F @ own + model.G @ clipped + gain @ innovation

        steps, decided = {"estimate": corrected(estimate, L)}, LinearMap(k, {})
        if law is not None:
            steps["controller"] = law.A @ controller + law.B.substituted(signals)
            decided = _solved(law.C @ controller + law.D.substituted(signals))
        steps |= {"state": following} if apart else {"error": following - steps["estimate"]}
        for index, gain in enumerate(copies):
            name, error = f"estimate {index}", f"error {index}"
            copy = signals[name] = named(name, n) if apart else state - named(error, n)
            signals[error] = signals["error"] + estimate - copy
            steps |= (
                {name: corrected(copy, gain)}
                if apart
                else {error: following - corrected(copy, gain)}
            )
        if law is None:
            del steps["estimate"]
        self.signals, self.steps = (
            {name: one.substituted({"command": decided}) for name, one in some.items()}
            for some in (signals, steps)
        )
        self.layout = {name: step.rows for name, step in self.steps.items()}
        self.size = sum(self.layout.values())

    def changed(self, **changes: Any) -> "Loop":
        """The loop with other arguments."""
        names = "model", "L", "law", "true", "copies", "apart"
        return Loop(**{name: getattr(self, name) for name in names} | changes)

    def of_row(self, row: Array, weights: Array, of: str) -> LinearMap:
        """Weights on the plant's state and on the input that it gets, or on their errors."""
        if of == "error":
            unknown = self.signals["applied"] - self.signals["clipped"]
            return self.model.coordinates.rows(row) @ self.signals["error"] + weights @ unknown
        state = self.plant.coordinates.rows(row) @ self.signals["state"]
        return state + weights @ self.signals["applied"]

    def held(self, state: Array, estimate: Array, others: Mapping[str, Array]) -> Array:
        """The stacked states. Unless `others` says otherwise, a further estimate is right."""
        values = {"state": state, "estimate": estimate, **others}
        if not self.apart:
            values["error"] = state - estimate
        for index in range(len(self.copies)):
            copy = values.setdefault(f"estimate {index}", estimate if self.apart else state)
            values[f"error {index}"] = copy if self.apart else state - copy
        shape = estimate.shape[1:]
        return np.concatenate(
            [values.get(x, np.zeros((n, *shape))) for x, n in self.layout.items()]
        )

    def states_in(self, whole: "Loop") -> Array:
        """The matrix that takes the states of a fuller form of this loop to its own."""
        return np.vstack([whole.signals[name].over(whole.layout) for name in self.layout])

    def matrix(self, layout: Mapping[str, int], ports: Mapping[str, LinearMap]) -> Array:
        """The next states, as a matrix on some variables that the ports are functions of."""
        return np.vstack([step.substituted(ports).over(layout) for step in self.steps.values()])

    @property
    @cached
    def residual(self) -> LinearMap:
        """The residual that results when an ``injection`` is added to the readings."""
        honest = self.signals["honest"]
        return _solved(honest + LinearMap.variable("injection", honest.rows), "residual")

    @property
    @cached
    def attack_free(self) -> Array:
        """The dynamics when the residual is what the sensors give."""
        return self.matrix(self.layout, {"residual": self.residual})

    def run(
        self,
        first: Array,
        ports: Mapping[str, Array],
        ranges: Array | None = None,
        forged: Array | None = None,
    ) -> dict[str, Array]:
        """The states and ports over a record of the noise, the push and the ``injection``.

        With `ranges` it clips. The sensors that are `forged` show the residual ``wanted`` instead.
        """
        count, residual, dynamics = ports["injection"].shape[1], self.residual, self.attack_free
        if forged is not None:
            held, honest = np.diag(forged * 1.0), self.signals["honest"]
            shown = held @ LinearMap.variable("wanted", len(held)) + np.diag(~forged * 1.0) @ honest
            residual = _solved(shown, "residual")
            dynamics = self.matrix(self.layout, {"residual": residual})
        steps = [step.substituted({"residual": residual}) for step in self.steps.values()]
        if ranges is not None:
            command = self.signals["command"].substituted({"residual": residual})
            ports = dict(ports) | self._clipping(first, ports, steps, command, ranges)
        else:
            pushes = np.vstack([step(ports, count) for step in steps])
            ports = unstacked(linear_scan(dynamics, pushes.T[:-1], first).T, self.layout) | dict(
                ports
            )
        values = dict(ports) | {"residual": residual(ports, count)}
        if forged is not None:
            added = values["residual"] - self.signals["honest"](values, count)
            values["injection"] = added * forged[:, None]
        return values

    def _clipping(
        self,
        first: Array,
        ports: Mapping[str, Array],
        steps: list[LinearMap],
        command: LinearMap,
        ranges: Array,
    ) -> dict[str, Array]:
        """The states, the excess and the push that is left, a sample at a time."""
        k, count, n = *ports["push"].shape, self.size
        layout, known = self.layout | {"excess": k, "push": k}, {**ports, "push": 0 * ports["push"]}
        A = np.vstack([step.over(layout) for step in steps])
        rows, (low, high) = command.over(layout), ranges.T
        outside, offsets = (
            np.vstack([step(known, count) for step in steps]).T,
            command(known, count).T,
        )
        record, is_pushed = np.zeros((count + 1, n + 2 * k)), ports["push"].any()
        record[0, :n], record[:-1, n + k :] = first, ports["push"].T
        for now, following, offset, added in zip(
            record, record[1:], offsets, outside, strict=False
        ):
            push = now[n + k :] if is_pushed else None
            now[n : n + k], push = clip(rows @ now + offset, push, low, high)
            if push is not None:
                now[n + k :] = push
            following[:n] = A @ now + added
        return unstacked(record[:-1].T, layout)

    @property
    @cached
    def _noise_entry(self) -> Array:
        """How the plant's independent sources of noise enter `attack_free`."""
        process, sensor = self.plant.noise
        sources = LinearMap.variable("sources", process.shape[1])
        noise = {"process_noise": process @ sources, "sensor_noise": sensor @ sources}
        ports = noise | {"residual": self.residual.substituted(noise)}
        return self.matrix({"sources": sources.rows}, ports)

    @property
    @cached
    def drifting(self) -> Subspace | None:
        """The modes that never settle without an attack, or None if there are none."""
        unknown = np.repeat([name != "error" for name in self.layout], [*self.layout.values()])
        if is_stable(self.attack_free[np.ix_(unknown, unknown)]):  # the error always settles
            return None
        A, _, _, scale = balance(self.attack_free, self._noise_entry, np.eye(self.size))
        left, right = split(A)[0]
        return Subspace(left / scale, right * scale[:, None])

    @property
    def _settling(self) -> tuple[Array, Array]:
        """`attack_free` and the noise's entry, without the modes that never settle."""
        A, entry = self.attack_free, self._noise_entry
        if self.drifting is None:
            return A, entry
        left, right = self.drifting
        return A - right @ (left @ A), entry - right @ (left @ entry)

    def spread(self, signal: LinearMap) -> Array:
        """A factor of a signal's covariance in the running start, without an attack."""
        signal = signal.substituted(self.signals).substituted({"residual": self.residual})
        direct = signal.over({"sensor_noise": len(self.plant.C)}) @ self.plant.noise.sensor
        return np.hstack([signal.over(self.layout) @ self.running_start, direct])

    def sees_drift(self, signal: LinearMap) -> bool:
        """Whether noise makes a signal drift without an attack."""
        if self.drifting is None:
            return False
        signal = signal.substituted(self.signals).substituted({"residual": self.residual})
        A, rows = self.attack_free, signal.over(self.layout)
        kept = without_hidden(A, self._noise_entry, rows)
        return kept is None or not is_stable(kept.left @ A @ kept.right)

    @property
    @cached
    def running_start(self) -> Array:
        """A factor of the states' steady attack-free covariance. Drifting modes are at zero."""
        A, entry = self._settling
        return psd_factor(solve_lyapunov(A, entry @ entry.T))

    def of_correction(self, gradient: Array) -> Array:
        """A gradient in the next states as one in L r, which x̂ gains and the error loses."""
        parts = unstacked(gradient, self.layout)
        return np.subtract(parts.get("estimate", 0.0), parts.get("error", 0.0))

    def start_gradient(self, gradient: Array) -> Array:
        """A semidefinite gradient in the running start's covariance, as one in L."""
        (A, entry), start = self._settling, self.running_start
        if self.drifting is not None:
            gradient = gradient - self.drifting.left.T @ (self.drifting.right.T @ gradient)
            gradient = gradient - gradient @ self.drifting.right @ self.drifting.left
        seen = self.residual.over(self.layout) @ start
        moved = A @ (start @ seen.T) + entry @ self.model.noise.sensor.T
        return self.of_correction(2 * solve_lyapunov(A.T, gradient) @ moved)


def clip(command: Array, push: Array | None, low: Array, high: Array) -> tuple[Array, Array | None]:
    """The excess that takes a command into its range, and as much of a push as stays there."""
    clipped = np.minimum(np.maximum(command, low), high)
    return clipped - command, None if push is None else push.clip(low - clipped, high - clipped)


class Band(NamedTuple):
    """One number that stays within an interval, as a function of the loop's named signals."""

    name: str
    signal: LinearMap
    low: float
    high: float


def _in_model(state: LinearMap, plant: Realisation, model: Realisation) -> LinearMap:
    """The plant's state in the model's coordinates. It is zero if their sizes differ."""
    if state.rows != len(model.F):
        return LinearMap(len(model.F), {})
    if plant is model or (plant.coordinates.are_given and model.coordinates.are_given):
        return state
    return model.coordinates.columns(plant.coordinates.T) @ state


def _solved(signal: LinearMap, name: str = "command") -> LinearMap:
    try:
        return signal.solved_for(name)
    except np.linalg.LinAlgError:
        raise ModelError(
            "controller and plant form a singular algebraic loop: the controller's direct term "
            "times the plant's D has the eigenvalue 1, so u has no solution; change that gain, "
            "or delay the reading by a sample"
        ) from None

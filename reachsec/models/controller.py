"""Controllers, as the user describes them."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.immutable import Immutable
from reachsec.base.labels import derived, indices_of, listing, numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, System, SystemLike, agree, as_system

ControllerLike: TypeAlias = "Controller | ArrayLike | SystemLike | None"


class Wiring(NamedTuple):
    """A controller as a system from everything that it may read, to the command.

    That is x̂, r, ȳ and the clipped command. The states of a transfer function are `realised`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    realised: bool = False

    @classmethod
    def of(cls, system: System, reads: Array, drives: Array, dt: float | bool) -> "Wiring":
        """A system whose inputs are picked by `reads`, and whose outputs enter by `drives`."""
        if system.states and not agree(system.dt, dt):
            raise ModelError(
                f"controller must be discrete with the plant's dt={dt}, got dt={system.dt}; "
                + ("sample it with control.c2d" if system.dt == 0 else "design it for that rate")
            )
        A, B, C, D = system.matrices
        return cls(A, B @ reads, drives @ C, drives @ D @ reads, system.is_realised)


class Controller(Immutable):
    """A discrete linear controller, wired to the plant and observer by label.

    It acts on deviations from the operating point, and goes wherever ``controller=`` does.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        Its inputs are named after the plant's outputs, for the readings, or after the outputs of
        ``observer.sys``, for the estimate (``xhat_speed`` or ``xhat[0]``) and the residual
        (``r_encoder`` or ``r[0]``). An input that is named after one of the plant's inputs reads
        the clipped command, as anti-windup does. Its outputs are named after the plant's inputs;
        any that it leaves out stay at the operating point.
    references : str or sequence of str
        The inputs of `sys` that stay at the operating point, such as set points. ``"xd"``
        stands for all of ``xd[0]``, ``xd[1]`` and so on.
    """

    def __init__(self, sys: SystemLike, *, references: str | Sequence[str] = ()) -> None:
        system = as_system(sys, "controller")
        held: list[str] = []
        for name in checks.as_items(references):
            found = [x for x in system.inputs if name in (x, x.partition("[")[0])]
            if not found:
                raise ModelError(
                    f"references: {name!r} is unknown; the controller's inputs are "
                    f"{listing(system.inputs)}"
                )
            held += found
        if len(set(held)) < len(held):
            raise ModelError(f"references names a signal twice: {references!r}")
        self._form: _Form = _ByLabel(system, tuple(held))

    @classmethod
    def output_feedback(cls, sys: "SystemLike | ArrayLike", *, sign: int = -1) -> Self:
        """Build ``u = sign * sys(ȳ)`` on the readings ȳ, as in `control.feedback`.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction or array_like
            A discrete system, such as a PID, or a static gain of shape (inputs, sensors).
            Signals go by position unless they carry the plant's labels.
        sign : {-1, 1}
            The sign of the feedback.
        """
        if checks.as_number(sign, "sign") not in (-1, 1):
            raise ModelError(f"sign must be -1 or 1, got {sign!r}")
        read = as_system if isinstance(sys, SYSTEMS) else alignment.snapshot
        return cls._of(_OnReadings(read(sys, "controller"), int(sign)))

    @classmethod
    def state_feedback(
        cls,
        K: ArrayLike,
        *,
        integral_action: ArrayLike | str | Sequence[str] | None = None,
        filter_gain: ArrayLike | None = None,
    ) -> Self:
        """Build ``u = -K x̂``, or with integral action ``u = -K (x̂, z)``.

        Parameters
        ----------
        K : array_like
            The gain, as `control.dlqr` returns it, with a last column for each integrator.
        integral_action : array_like, str or sequence of str, optional
            The matrix H given to `control.dlqr`, for ``z⁺ = z + H x̂``; or the labels of the
            readings to sum, for ``z⁺ = z + ȳ``.
        filter_gain : array_like, optional
            M, of shape (states, sensors), to use the current estimate ``x̂ + M r`` for x̂.
        """
        if isinstance(K, tuple) and [np.ndim(part) for part in K] == [2, 2, 1]:
            raise ModelError("controller must be the gain alone: K, _, _ = control.dlqr(...)")
        summed: Labelled | Array | Labels = ()
        if integral_action is not None:
            items = checks.as_items(integral_action)
            tabular = hasattr(integral_action, "keys")
            by_label = not tabular and all(isinstance(item, str) for item in items)
            summed = items if by_label else alignment.snapshot(integral_action, "integral_action")
        M = None if filter_gain is None else alignment.snapshot(filter_gain, "filter_gain")
        return cls._of(_OnEstimate(alignment.snapshot(K, "controller"), summed, M))

    @classmethod
    def _of(cls, form: "_Form") -> Self:
        controller = object.__new__(cls)
        controller._form = form
        return controller

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._form}>"


def as_controller(controller: ControllerLike) -> Controller:
    """The `Controller` that a gain or a bare system stands for."""
    if isinstance(controller, Controller):
        return controller
    if isinstance(controller, SYSTEMS):
        return Controller._of(_Bare(as_system(controller, "controller")))
    return Controller.state_feedback(controller)  # type: ignore[arg-type]


def wire(controller: Controller, plant: Plant) -> Wiring:
    """Connect a controller to a plant."""
    if not plant.ninputs:
        raise ModelError("controller needs a plant with inputs, but this one has none")
    return controller._form.wire(plant)


class _ByLabel(NamedTuple):
    system: System
    references: Labels

    def wire(self, plant: Plant) -> Wiring:
        states, sensors, inputs = (axis.labels for axis in plant.axes)
        residuals = derived("r", sensors)
        sources = np.array([*derived("xhat", states), *residuals, *sensors, *inputs], dtype=object)
        reads = np.zeros((len(self.system.inputs), len(sources)))
        # python-control's default labels say nothing of what a system reads.
        is_unnamed = self.system.inputs == numbered("u", len(self.system.inputs))
        for row, label in zip(reads, self.system.inputs, strict=True):
            matches = sources == label
            if matches[: -len(inputs)].any() or label in self.references or is_unnamed:
                matches[-len(inputs) :] = False
            if label in self.references:
                # python-control calls its references r[0], which is also a residual's name.
                if matches.any() and label not in residuals:
                    raise ModelError(
                        f"controller: the label {label!r} is used twice, for a reference and "
                        "for a signal of the loop; rename the reference"
                    )
            elif matches.sum() == 1:
                row[:] = matches
            elif matches.any():
                raise ModelError(
                    f"controller: the label {label!r} is used twice, by the plant and by the "
                    "observer; rename the plant's signal"
                )
            else:
                raise ModelError(
                    f"controller: the input {label!r} is unknown; name it in references if it "
                    f"stays at the operating point, or use one of {listing(sources[::-1].tolist())}"
                )
        first, *others = self.system.inputs or ("",)
        if (
            first == "r[0]"
            and first in residuals
            and not self.references
            and set(others) - {*residuals}
        ):
            warn(
                "controller: the input 'r[0]' is wired to the observer's residual, but "
                "python-control "
                'gives that name to a set point; if it is one, pass references="r", and if not, '
                "list it after the controller's other inputs"
            )
        outputs = self.system.outputs
        if outputs != numbered("y", len(outputs)):
            indices_of(outputs, plant.axes.inputs.labels, "the controller's outputs")
        return Wiring.of(self.system, reads, _drives(outputs, plant), plant.dt)

    def __str__(self) -> str:
        return f"from {listing(self.system.inputs)} to {listing(self.system.outputs)}"


class _OnReadings(NamedTuple):
    law: System | Labelled | Array
    sign: int

    def wire(self, plant: Plant) -> Wiring:
        states, sensors, inputs = plant.axes
        readings = _sources(plant)[2]
        if not isinstance(self.law, System):
            gain = alignment.matrix(self.law, "controller", inputs, sensors)
            return _static(self.sign * gain @ readings)
        axis = Axis(sensors.labels, (), derived("xhat", states.labels) + states.labels)
        reads = _selection(self.law.inputs, "u", axis, "inputs") @ readings
        return Wiring.of(self.law, reads, self.sign * _drives(self.law.outputs, plant), plant.dt)

    def __str__(self) -> str:
        states = len(self.law.states) if isinstance(self.law, System) else 0
        return f"output feedback, nstates={states}, sign={self.sign}"


class _OnEstimate(NamedTuple):
    gain: Labelled | Array
    summed: Labelled | Array | Labels
    filter_gain: Labelled | Array | None

    def wire(self, plant: Plant) -> Wiring:
        states, sensors, inputs = plant.axes
        estimate, residual, readings, _ = _sources(plant)
        if self.filter_gain is not None:
            M = alignment.matrix(self.filter_gain, "filter_gain", states, sensors)
            estimate = estimate + M @ residual
        if isinstance(self.summed, Labelled | np.ndarray):
            B = alignment.matrix(self.summed, "integral_action", "integrators", states) @ estimate
            names = self.summed.labels[0] if isinstance(self.summed, Labelled) else ()
        else:
            B = readings[indices_of(self.summed, sensors.labels, "integral_action")]
            names = self.summed
        columns = _with_integrators(states, names, len(B), self.gain)
        K = alignment.matrix(self.gain, "controller", inputs, columns)
        n = plant.nstates
        return Wiring(np.eye(len(B)), B, -K[:, n:], -K[:, :n] @ estimate)

    def __str__(self) -> str:
        extras = {
            ", integral action": not isinstance(self.summed, tuple) or self.summed,
            ", current estimate": self.filter_gain is not None,
        }
        return "state feedback" + "".join(words for words, used in extras.items() if used)


class _Bare(NamedTuple):
    """A system that was passed without a `Controller`. It reads the estimate."""

    system: System

    def wire(self, plant: Plant) -> Wiring:
        (states, sensors, _), inputs = plant.axes, self.system.inputs
        advice = "for one on the readings, pass Controller.output_feedback(sys) or Controller(sys)"
        if (len(inputs), len(self.system.outputs)) != (plant.nstates, plant.ninputs):
            raise ModelError(
                f"controller must read x̂ and give u, so it needs {plant.nstates} inputs and "
                f"{plant.ninputs} outputs; got {len(inputs)} and {len(self.system.outputs)}; "
                f"{advice}"
            )
        reads = _selection(inputs, "u", states._replace(foreign=()), "inputs") @ _sources(plant)[0]
        named = set(inputs) == set(derived("xhat", states.labels))
        if not named and (len(inputs) == plant.noutputs or any(map(sensors.knows, inputs))):
            warn(
                "controller is a bare system, so it reads the estimate x̂, though it could as "
                f"well read the sensors; {advice}, and to keep x̂, name its inputs "
                f"{listing(derived('xhat', states.labels))}"
            )
        return Wiring.of(self.system, reads, _drives(self.system.outputs, plant), plant.dt)


_Form: TypeAlias = _ByLabel | _OnReadings | _OnEstimate | _Bare


def _sources(plant: Plant) -> list[Array]:
    """The rows that pick x̂, r, ȳ and the clipped command from all that a controller may read."""
    n, m = plant.nstates, plant.noutputs
    return np.vsplit(np.eye(n + 2 * m + plant.ninputs), [n, n + m, n + 2 * m])


def _static(D: Array) -> Wiring:
    return Wiring(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def _drives(outputs: Labels, plant: Plant) -> Array:
    return _selection(outputs, "y", plant.axes.inputs._replace(foreign=()), "outputs").T


def _selection(found: Labels, default: str, axis: Axis, side: str) -> Array:
    """The rows that pick a controller's inputs or outputs from the signals along an axis."""
    identity, name = np.eye(len(axis.labels)), f"controller's {side}"
    if set(found) <= set(axis.labels):
        return identity[[axis.labels.index(label) for label in found]]
    order = None if found == numbered(default, len(found)) else axis.order(found, name)
    if len(found) != len(identity):
        raise ModelError(
            f"controller needs {len(identity)} {side}, for {listing(axis.labels)}, got "
            f"{len(found)}; to connect only some, give its signals those labels"
        )
    return identity if order is None else identity[np.argsort(order)]


def _with_integrators(states: Axis, names: Sequence[object], count: int, K: object) -> Axis:
    """The columns of a gain: the states, and then the integrators, under the names in use."""
    if not count:
        return states
    columns = K.labels[-1] if isinstance(K, Labelled) else ()
    rest = tuple(label for label in columns if not states.knows(label))
    if len(rest) != count or any(label in names for label in rest):
        rest = tuple(names) if len(names) == count else numbered("z", count)
    first, *others = (labels + rest for labels in (states.labels, *states.spellings))
    return Axis(first, tuple(others), states.foreign)  # type: ignore[arg-type]

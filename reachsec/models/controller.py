"""Controllers as the user describes them, and how each is connected to a plant.

A controller may read four signals of the loop, which are called its *sources*: the estimate x̂, the
residual r, the readings ȳ and the clipped command. Its output is the command to the plant's inputs.

A `Controller` is built before the plant is known, so it only keeps the user's description, in one
of several *forms*. Given a plant, the form works out its `Wiring`: one linear system from all of
the sources, stacked, to all of the plant's inputs. Nothing outside this file sees the forms.

To add a kind of controller, write one more subclass of `_Form`, and a class method of `Controller`
that checks the user's arguments and returns ``cls(form)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.immutable import Immutable
from reachsec.base.labels import control_label, derived_labels, indices_of, listing, numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, System, SystemLike, as_system, sample_times_agree
from reachsec.numerics.linear_map import unstacked

ControllerLike: TypeAlias = "Controller | ArrayLike | SystemLike | None"


class Controller(Immutable):
    """A discrete linear controller, wired to the plant and observer by label.

    It acts on deviations from the operating point, and goes wherever ``controller=`` does. The
    class methods call the constructor, so that of a subclass should pass `sys` on as it gets it.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        Its inputs are named after the plant's outputs, for the readings, or after the outputs of
        ``observer.sys``, for the estimate (``xhat_speed`` or ``xhat[0]``) and the residual
        (``r_encoder`` or ``r[0]``). An input that is named after one of the plant's inputs reads
        the clipped command, as anti-windup does. Its outputs are named after the plant's inputs;
        any that it leaves out stay at the operating point. A dot in a label is written as two
        underscores, as in ``plant.sys``.
    references : str or sequence of str
        The inputs of `sys` that stay at the operating point, such as set points. ``"xd"``
        stands for all of ``xd[0]``, ``xd[1]`` and so on.
    """

    def __init__(self, sys: SystemLike, *, references: str | Sequence[str] = ()) -> None:
        if isinstance(sys, _Form):
            # The class methods below pass the form that they have made in place of a system.
            self._form = sys
        else:
            system = as_system(sys, "controller")
            self._form = _LabelledSystem(system, _reference_labels(references, system))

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
        if isinstance(sys, SYSTEMS):
            return cls(_OutputFeedback(as_system(sys, "controller"), int(sign)))
        return cls(_OutputFeedback(alignment.snapshot(sys, "controller"), int(sign)))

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
        # control.dlqr returns the gain, the Riccati solution and the poles.
        if isinstance(K, tuple) and [np.ndim(part) for part in K] == [2, 2, 1]:
            raise ModelError("controller must be the gain alone: K, _, _ = control.dlqr(...)")

        H = None
        summed_readings: Labels = ()
        if integral_action is not None:
            items = checks.as_items(integral_action)
            # The items of a table are its labels, but it stands for the matrix that it holds.
            is_table = hasattr(integral_action, "keys")
            if not is_table and all(isinstance(item, str) for item in items):
                summed_readings = items
            else:
                H = alignment.snapshot(integral_action, "integral_action")

        M = None if filter_gain is None else alignment.snapshot(filter_gain, "filter_gain")
        gain = alignment.snapshot(K, "controller")
        return cls(_StateFeedback(gain, H, summed_readings, M))

    @classmethod
    def unknown(cls) -> Self:
        """Stand for any controller at all, such as an MPC, a PLC's logic or an operator.

        The commands are then any sequence that stays within the plant's ``input_range`` and raises
        no limit alarm, before the attack too. A verdict holds for every controller, and
        `HiddenAttackAnalysis.design_alarm` can make it safe. A method that needs the real
        controller says so.
        """
        return cls(_Unknown())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._form.describe()}>"


def is_unknown(controller: ControllerLike) -> bool:
    """Return whether a user's controller is `Controller.unknown`."""
    return isinstance(controller, Controller) and isinstance(controller._form, _Unknown)


def as_controller(controller: ControllerLike) -> Controller:
    """Return a user's controller, bare system or gain K as a `Controller`."""
    if isinstance(controller, Controller):
        return controller
    if isinstance(controller, SYSTEMS):
        return Controller(_BareSystem(as_system(controller, "controller")))
    return Controller.state_feedback(controller)  # type: ignore[arg-type]


# The connection to a plant


def source_sizes(plant: Plant) -> dict[str, int]:
    """Return the name and size of each signal that a controller may read, in their stacked order.

    The names are those that the loop gives to these signals.
    """
    return {
        "estimate": plant.nstates,
        "residual": plant.noutputs,
        "reading": plant.noutputs,
        "clipped": plant.ninputs,
    }


def _source_selectors(plant: Plant) -> dict[str, Array]:
    """Return, for each source, the rows of the identity that pick it from the stacked sources."""
    sizes = source_sizes(plant)
    return unstacked(np.eye(sum(sizes.values())), sizes)


class SetPoint(NamedTuple):
    """A set point that a controller has, and how it enters.

    Attributes
    ----------
    B, D : ndarray
        What a unit of it adds to the controller's next state, and to the command, as vectors.
    reading : int or None
        The index of the reading that follows it, whose operating value it shares. It is None for a
        reference, which is given as a deviation.
    """

    B: Array
    D: Array
    reading: int | None


class Wiring(NamedTuple):
    """A controller on one plant: ``x_c⁺ = A x_c + B s`` and ``command = C x_c + D s``.

    The vector s stacks the sources, as `source_sizes` lists them, in the user's coordinates. The
    command has an entry for each of the plant's inputs. `is_realised` says that the controller was
    given as a transfer function, so that its states are not the user's choice. `set_points` holds
    each set point that may be moved, by label.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    is_realised: bool = False
    set_points: Mapping[str, SetPoint] = {}

    @classmethod
    def of(cls, system: System, reads: Array, drives: Array, dt: float | bool) -> "Wiring":
        """Return the wiring of a user's system, which must run at the plant's sample time `dt`.

        `reads` takes the sources to the system's inputs, as (system's inputs, sources). `drives`
        takes the system's outputs to the command, as (plant's inputs, system's outputs).
        """
        if system.states and not sample_times_agree(system.dt, dt):
            advice = "sample it with control.c2d" if system.dt == 0 else "design it for that rate"
            raise ModelError(
                f"controller must be discrete with the plant's dt={dt}, got dt={system.dt}; "
                f"{advice}"
            )
        A, B, C, D = system.matrices
        return cls(A, B @ reads, drives @ C, drives @ D @ reads, system.is_realised)

    @classmethod
    def static(cls, D: Array) -> "Wiring":
        """Return the wiring with no states, for a gain D of shape (plant's inputs, sources)."""
        ninputs, nsources = D.shape
        return cls(np.zeros((0, 0)), np.zeros((0, nsources)), np.zeros((ninputs, 0)), D)


def wire(controller: Controller, plant: Plant) -> Wiring:
    """Return a controller's connection to a plant, or raise ModelError if the two do not fit."""
    if not plant.ninputs:
        raise ModelError("controller needs a plant with inputs, but this one has none")
    if plant.signals.is_disturbance.all():
        raise ModelError("controller has no input to drive, as all of the plant's are disturbances")
    return controller._form.wire(plant)


def _to_commands(plant: Plant) -> Array:
    """Return the matrix that puts the commanded inputs among all, as (inputs, commanded)."""
    return np.eye(plant.ninputs)[:, ~plant.signals.is_disturbance]


def _following(wiring: Wiring, plant: Plant) -> Wiring:
    """Return a wiring in which each reading that it reads is the reading less a set point."""
    readings = _source_selectors(plant)["reading"]
    set_points = {}
    for index, label in enumerate(plant.output_labels):
        set_point = SetPoint(-wiring.B @ readings[index], -wiring.D @ readings[index], index)
        if set_point.B.any() or set_point.D.any():
            set_points[label] = set_point
    return wiring._replace(set_points=set_points)


# The forms


class _Form(ABC):
    """One way to describe a controller. Each subclass holds the user's checked arguments."""

    @abstractmethod
    def wire(self, plant: Plant) -> Wiring:
        """Return the connection to a plant, or raise ModelError if the two do not fit."""

    @abstractmethod
    def describe(self) -> str:
        """Return a few words for the controller's ``repr``."""


@dataclass(frozen=True, eq=False)
class _LabelledSystem(_Form):
    """``Controller(sys)``: a system whose labels say what it reads and what it drives.

    Its inputs that are `references` read no source. They are its set points.
    """

    system: System
    references: Labels

    def wire(self, plant: Plant) -> Wiring:
        sources = _source_labels(plant)
        reads = self._input_connections(sources, plant)
        self._warn_if_set_point_reads_residual(sources["residual"])

        outputs = self.system.outputs
        if outputs != numbered("y", len(outputs)):
            # Outputs that have been named must be named after the plant's inputs.
            driven = [plant.axes.inputs.resolve_alias(label) for label in outputs]
            indices_of(driven, sources["clipped"], "the controller's outputs")
        drives = _output_connections(outputs, plant)
        _, B, _, D = self.system.matrices
        set_points = {}
        for label in self.references:
            column = self.system.inputs.index(label)
            set_points[label] = SetPoint(B[:, column], drives @ D[:, column], reading=None)
        return Wiring.of(self.system, reads, drives, plant.dt)._replace(set_points=set_points)

    def _input_connections(self, sources: dict[str, Labels], plant: Plant) -> Array:
        """Return the matrix that takes the stacked sources to the system's inputs."""
        inputs = self.system.inputs
        stacked = [label for labels in sources.values() for label in labels]
        measurements = sources["estimate"] + sources["residual"] + sources["reading"]
        # python-control's default labels u[0], u[1] and so on say nothing of what a system reads,
        # though they may equal those of the plant's inputs.
        has_default_labels = inputs == numbered("u", len(inputs))
        commands = () if has_default_labels else sources["clipped"]

        reads = np.zeros((len(inputs), len(stacked)))
        for row, given_label in enumerate(inputs):
            label = given_label if given_label in stacked else _signal_of_alias(given_label, plant)
            if given_label in self.references:
                # python-control calls its references r[0], so a residual's name is allowed.
                if given_label in measurements and label not in sources["residual"]:
                    raise ModelError(
                        f"controller: the label {label!r} is used twice, for a reference and "
                        "for a signal of the loop; rename the reference"
                    )
            elif measurements.count(label) > 1:
                raise ModelError(
                    f"controller: the label {label!r} is used twice, by the plant and by the "
                    "observer; rename the plant's signal"
                )
            elif label in measurements or label in commands:
                # The commands are stacked last, so a measurement with the same label wins.
                reads[row, stacked.index(label)] = 1
            else:
                raise ModelError(
                    f"controller: the input {label!r} is unknown; name it in references if it "
                    f"stays at the operating point, or use one of {listing(stacked[::-1])}"
                )
        return reads

    def _warn_if_set_point_reads_residual(self, residuals: Labels) -> None:
        """Warn of a first input ``r[0]`` that looks like python-control's name for a set point."""
        inputs = self.system.inputs
        if self.references or not inputs:
            return
        starts_with_residual = inputs[0] == "r[0]" and "r[0]" in residuals
        reads_only_residuals = set(inputs) <= set(residuals)
        if starts_with_residual and not reads_only_residuals:
            warn(
                "controller: the input 'r[0]' is wired to the observer's residual, but "
                "python-control gives that name to a set point; if it is one, pass "
                'references="r", and if not, list it after the controller\'s other inputs'
            )

    def describe(self) -> str:
        return f"from {listing(self.system.inputs)} to {listing(self.system.outputs)}"


def _reference_labels(references: Any, system: System) -> Labels:
    """Check a user's `references`, and return the labels of the inputs that they name."""
    labels: list[str] = []
    for name in checks.as_items(references):
        named_inputs = []
        for label in system.inputs:
            stem, _, _ = label.partition("[")
            if name in (label, stem):
                named_inputs.append(label)
        if not named_inputs:
            raise ModelError(
                f"references: {name!r} is unknown; the controller's inputs are "
                f"{listing(system.inputs)}"
            )
        labels += named_inputs
    if len(set(labels)) < len(labels):
        raise ModelError(f"references names a signal twice: {references!r}")
    return tuple(labels)


def _source_labels(plant: Plant) -> dict[str, Labels]:
    """Return the names in python-control of each source, in the order of `source_sizes`."""
    sources = {
        "estimate": derived_labels("xhat", plant.axes.states.labels),
        "residual": derived_labels("r", plant.axes.outputs.labels),
        "reading": plant.axes.outputs.labels,
        "clipped": plant.axes.inputs.labels,
    }
    return {source: tuple(map(control_label, labels)) for source, labels in sources.items()}


def _signal_of_alias(label: str, plant: Plant) -> str:
    """Return the label of the reading, or else of the input, that a table's label stands for."""
    for axis in (plant.axes.outputs, plant.axes.inputs):
        if axis.aliases and axis.resolve_alias(label) in axis.labels:
            return str(axis.resolve_alias(label))
    return label


@dataclass(frozen=True, eq=False)
class _OutputFeedback(_Form):
    """`Controller.output_feedback`: ``u = sign * law(ȳ)``, for a system or a static gain."""

    law: System | Labelled | Array
    sign: int

    def wire(self, plant: Plant) -> Wiring:
        sensors = plant.axes.outputs
        readings = _source_selectors(plant)["reading"]
        if not isinstance(self.law, System):
            gain = _gain_on(self.law, plant, sensors)
            return _following(Wiring.static(self.sign * gain @ readings), plant)

        # A system whose inputs are named after states was not meant for the readings.
        state_labels = plant.axes.states.labels
        readable = Axis(
            sensors.labels,
            spellings=(sensors.aliases,),
            foreign=derived_labels("xhat", state_labels) + state_labels + plant.axes.states.aliases,
            aliases=sensors.aliases,
        )
        reads = _selection(self.law.inputs, "u", readable, "inputs") @ readings
        drives = self.sign * _output_connections(self.law.outputs, plant)
        return _following(Wiring.of(self.law, reads, drives, plant.dt), plant)

    def describe(self) -> str:
        nstates = len(self.law.states) if isinstance(self.law, System) else 0
        return f"output feedback, nstates={nstates}, sign={self.sign}"


@dataclass(frozen=True, eq=False)
class _StateFeedback(_Form):
    """`Controller.state_feedback`: ``u = -K (x̂, z)``, where z holds any integrators.

    Attributes
    ----------
    gain
        K, of shape (inputs, states + integrators).
    integral_matrix, summed_readings
        H for ``z⁺ = z + H x̂``, or else the labels of the readings for ``z⁺ = z + ȳ``. With None
        and no labels there are no integrators.
    filter_gain
        M, of shape (states, sensors), if ``x̂ + M r`` is to be used for x̂.
    """

    gain: Labelled | Array
    integral_matrix: Labelled | Array | None
    summed_readings: Labels
    filter_gain: Labelled | Array | None

    def wire(self, plant: Plant) -> Wiring:
        states = plant.axes.states
        sensors = plant.axes.outputs
        sources = _source_selectors(plant)

        estimate = sources["estimate"]
        if self.filter_gain is not None:
            M = alignment.matrix(self.filter_gain, "filter_gain", states, sensors)
            estimate = estimate + M @ sources["residual"]

        if self.integral_matrix is None:
            readings = [sensors.resolve_alias(label) for label in self.summed_readings]
            summed = indices_of(readings, sensors.labels, "integral_action")
            integrands = sources["reading"][summed]
        else:
            H = alignment.matrix(self.integral_matrix, "integral_action", "integrators", states)
            integrands = H @ estimate
        nintegrators = len(integrands)

        columns = self._columns_of_gain(states, nintegrators)
        K = _gain_on(self.gain, plant, columns)
        on_estimate = K[:, : plant.nstates]
        on_integrators = K[:, plant.nstates :]
        wiring = Wiring(np.eye(nintegrators), integrands, -on_integrators, -on_estimate @ estimate)
        return _following(wiring, plant)

    def _columns_of_gain(self, states: Axis, nintegrators: int) -> Axis:
        """Return the axis of K's columns: the states, in any spelling, and then the integrators."""
        if nintegrators == 0:
            return states
        integrators = self._integrator_labels(states, nintegrators)
        spellings = tuple(spelling + integrators for spelling in states.spellings)
        return Axis(states.labels + integrators, spellings, states.foreign)

    def _integrator_labels(self, states: Axis, nintegrators: int) -> tuple[Any, ...]:
        """Return the labels by which the integrators are found among the columns of K."""
        action_labels: tuple[Any, ...] = self.summed_readings
        if isinstance(self.integral_matrix, Labelled):
            action_labels = self.integral_matrix.labels[0]
        column_labels = self.gain.labels[-1] if isinstance(self.gain, Labelled) else ()
        extra_columns = tuple(label for label in column_labels if not states.knows(label))

        # If K has labels of its own for the integrators, they go in the order in which it has them.
        names_the_action = any(label in action_labels for label in extra_columns)
        if len(extra_columns) == nintegrators and not names_the_action:
            return extra_columns
        if len(action_labels) == nintegrators:
            return action_labels
        return numbered("z", nintegrators)

    def describe(self) -> str:
        words = "state feedback"
        if self.integral_matrix is not None or self.summed_readings:
            words += ", integral action"
        if self.filter_gain is not None:
            words += ", current estimate"
        return words


@dataclass(frozen=True, eq=False)
class _BareSystem(_Form):
    """A system that was passed without a `Controller`. It reads all of x̂, and gives all of u."""

    system: System

    def wire(self, plant: Plant) -> Wiring:
        inputs = self.system.inputs
        outputs = self.system.outputs
        advice = "for one on the readings, pass Controller.output_feedback(sys) or Controller(sys)"
        command_count = len(plant.signals.commanded_inputs.labels)
        if len(inputs) != plant.nstates or len(outputs) != command_count:
            raise ModelError(
                f"controller must read x̂ and give u, so it needs {plant.nstates} inputs and "
                f"{command_count} outputs; got {len(inputs)} and {len(outputs)}; {advice}"
            )
        states = plant.axes.states._replace(foreign=())
        reads = _selection(inputs, "u", states, "inputs") @ _source_selectors(plant)["estimate"]

        estimate_labels = derived_labels("xhat", states.labels)
        names_a_sensor = any(plant.axes.outputs.knows(label) for label in inputs)
        fits_the_sensors = len(inputs) == plant.noutputs or names_a_sensor
        if fits_the_sensors and set(inputs) != set(estimate_labels):
            warn(
                "controller is a bare system, so it reads the estimate x̂, though it could as "
                f"well read the sensors; {advice}, and to keep x̂, name its inputs "
                f"{listing(estimate_labels)}"
            )
        return Wiring.of(self.system, reads, _output_connections(outputs, plant), plant.dt)

    def describe(self) -> str:
        return f"a system on the estimate, nstates={len(self.system.states)}"


class _Unknown(_Form):
    """`Controller.unknown`. It has no law, as its commands are a bounded input of the loop."""

    def wire(self, plant: Plant) -> Wiring:
        source_count = sum(source_sizes(plant).values())
        return Wiring.static(np.zeros((plant.ninputs, source_count)))

    def describe(self) -> str:
        return "unknown"


# Matching a system's labels with the plant's


def _gain_on(gain: Labelled | Array, plant: Plant, columns: Axis) -> Array:
    """Check a gain with a row for each commanded input, and return it with one for each input."""
    rows = plant.signals.commanded_inputs
    return _to_commands(plant) @ alignment.matrix(gain, "controller", rows, columns)


def _output_connections(outputs: Labels, plant: Plant) -> Array:
    """Return the matrix that takes a system's outputs to the plant's inputs that they drive."""
    plant_inputs = plant.signals.commanded_inputs._replace(foreign=())
    return _to_commands(plant) @ _selection(outputs, "y", plant_inputs, "outputs").T


def _selection(labels: Labels, default_prefix: str, axis: Axis, side: str) -> Array:
    """Return the rows of the identity that pick a system's inputs or outputs from a plant's axis.

    A system that uses the axis's labels may connect to only some of its signals. Any other must
    connect to all of them: by another spelling of their labels, or else by position.
    `default_prefix` is that of python-control's default labels on this `side` of the system.
    """
    identity = np.eye(len(axis.labels))
    resolved = [axis.resolve_alias(label) for label in labels]
    if set(resolved) <= set(axis.labels):
        return identity[indices_of(resolved, axis.labels, f"controller's {side}")]

    # The messages below must ask for names that python-control accepts.
    axis = axis._replace(labels=tuple(map(control_label, axis.labels)))
    order = None
    if labels != numbered(default_prefix, len(labels)):
        order = axis.order(labels, f"controller's {side}")
    if len(labels) != len(axis.labels):
        raise ModelError(
            f"controller needs {len(axis.labels)} {side}, for {listing(axis.labels)}, got "
            f"{len(labels)}; to connect only some, give its signals those labels"
        )
    if order is None:
        return identity
    return identity[np.argsort(order)]

"""The forms in which a user may describe a controller, and how each is connected to a plant.

Each form holds the checked arguments of one way to build a `Controller`. It turns them into a
`Wiring` once the plant is known, and refuses what does not fit that plant.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from reachsec.base import alignment
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.labels import control_label, derived_labels, indices_of, listing, numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.models.plant import Plant
from reachsec.models.systems import System
from reachsec.models.wiring import (
    SetPoint,
    Wiring,
    following_readings,
    gain_on,
    output_connections,
    reads_unmeasured,
    refuse_driving_outputs,
    refuse_reading_disturbances,
    selection,
    source_selectors,
)


class Form(ABC):
    """One way to describe a controller. Each subclass holds the user's checked arguments."""

    @abstractmethod
    def wire(self, plant: Plant) -> Wiring:
        """Return the connection to a plant, or raise ModelError if the two do not fit."""

    @abstractmethod
    def describe(self) -> str:
        """Return a few words for the controller's ``repr``."""


@dataclass(frozen=True, eq=False)
class LabelledSystem(Form):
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
        refuse_driving_outputs(outputs, plant)
        if outputs != numbered("y", len(outputs)):
            # Outputs that have been named must be named after the plant's inputs.
            driven = [plant.axes.inputs.resolve_alias(label) for label in outputs]
            indices_of(driven, sources["clipped"], "the controller's outputs")
        drives = output_connections(outputs, plant)
        wiring = Wiring.of(self.system, reads, drives, plant.dt)
        advice = (
            "those of Controller(sys) are the inputs of sys that references= names, so give it one "
            "for this, or use Controller.output_feedback if it acts on the reading less a set point"
        )
        return wiring._replace(set_points=self._set_points(drives), set_point_advice=advice)

    def _set_points(self, drives: Array) -> dict[str, SetPoint]:
        """Return each reference as a set point. `drives` is as for `Wiring.of`."""
        _, B, _, D = self.system.matrices
        set_points = {}
        for label in self.references:
            column = self.system.inputs.index(label)
            set_points[label] = SetPoint(B[:, column], drives @ D[:, column], reading=None)
        return set_points

    def _input_connections(self, sources: dict[str, Labels], plant: Plant) -> Array:
        """Return the matrix that takes the stacked sources to the system's inputs."""
        inputs = self.system.inputs
        stacked = [label for labels in sources.values() for label in labels]
        measurements = sources["estimate"] + sources["residual"] + sources["reading"]
        # python-control's default labels u[0], u[1] and so on say nothing of what a system reads,
        # though they may equal those of the plant's inputs.
        has_default_labels = inputs == numbered("u", len(inputs))
        known_inputs = tuple(itertools.compress(sources["clipped"], plant.signals.is_known))
        meters = tuple(itertools.compress(sources["clipped"], plant.signals.is_measured))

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
            elif label in measurements and label in meters:
                raise ModelError(
                    f"controller: the label {label!r} is used twice, for a meter and for another "
                    "signal of the loop; rename one of the plant's signals"
                )
            elif label in measurements or (label in known_inputs and not has_default_labels):
                # The commands are stacked last, so a measurement with the same label wins.
                reads[row, stacked.index(label)] = 1
            elif label in sources["clipped"] and not has_default_labels:
                raise reads_unmeasured(given_label)
            else:
                readable = measurements if has_default_labels else measurements + known_inputs
                raise ModelError(
                    f"controller: the input {label!r} is unknown; name it in references if it "
                    f"is a set point, or use one of {listing(readable[::-1])}"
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
class OutputFeedback(Form):
    """`Controller.output_feedback`: ``u = sign * law(ȳ)``, for a system or a static gain."""

    law: System | Labelled | Array
    sign: int

    def wire(self, plant: Plant) -> Wiring:
        sensors = plant.axes.outputs
        readings = source_selectors(plant)["reading"]
        advice = "output feedback has one for each reading that it reads, under that label"
        if not isinstance(self.law, System):
            gain = gain_on(self.law, plant, sensors)
            return following_readings(Wiring.static(self.sign * gain @ readings), plant, advice)

        # A system whose inputs are named after states was not meant for the readings.
        state_labels = plant.axes.states.labels
        readable = Axis(
            sensors.labels,
            spellings=(sensors.aliases,),
            foreign=derived_labels("xhat", state_labels) + state_labels + plant.axes.states.aliases,
            aliases=sensors.aliases,
        )
        refuse_reading_disturbances(self.law.inputs, readable, plant)
        reads = selection(self.law.inputs, "u", readable, "inputs") @ readings
        drives = self.sign * output_connections(self.law.outputs, plant)
        return following_readings(Wiring.of(self.law, reads, drives, plant.dt), plant, advice)

    def describe(self) -> str:
        nstates = len(self.law.states) if isinstance(self.law, System) else 0
        return f"output feedback, nstates={nstates}, sign={self.sign}"


@dataclass(frozen=True, eq=False)
class StateFeedback(Form):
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
        sources = source_selectors(plant)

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
        K = gain_on(self.gain, plant, columns)
        on_estimate = K[:, : plant.nstates]
        on_integrators = K[:, plant.nstates :]
        wiring = Wiring(np.eye(nintegrators), integrands, -on_integrators, -on_estimate @ estimate)
        return following_readings(wiring, plant, self._set_point_advice())

    def _set_point_advice(self) -> str:
        """Return what a user can do who names a set point that this controller lacks."""
        if self.integral_matrix is not None:
            return (
                "an integrator of H x̂ follows no reading, so give integral_action the labels of "
                "readings, or pass Controller(sys, references=)"
            )
        return (
            "state feedback has one for each reading that it sums, so name this in "
            "Controller.state_feedback(K, integral_action=), or pass Controller(sys, references=)"
        )

    def _columns_of_gain(self, states: Axis, nintegrators: int) -> Axis:
        """Return the axis of K's columns: the states, in any spelling, and then the integrators."""
        if nintegrators == 0:
            return states
        integrators = self._integrator_labels(states, nintegrators)
        spellings = tuple(spelling + integrators for spelling in states.spellings)
        return Axis(states.labels + integrators, spellings, states.foreign, note=states.note)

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
class BareSystem(Form):
    """A system that was passed without a `Controller`. It reads all of x̂, and gives all of u."""

    system: System

    def wire(self, plant: Plant) -> Wiring:
        inputs = self.system.inputs
        outputs = self.system.outputs
        advice = "for one on the readings, pass Controller.output_feedback(sys) or Controller(sys)"
        states = plant.axes.states._replace(foreign=())
        refuse_reading_disturbances(inputs, states, plant)
        refuse_driving_outputs(outputs, plant)
        command_count = len(plant.signals.commanded_inputs.labels)
        if len(inputs) != plant.nstates or len(outputs) != command_count:
            raise ModelError(
                f"controller must read x̂ and give u, so it needs {plant.nstates} inputs and "
                f"{command_count} outputs; got {len(inputs)} and {len(outputs)}; {advice}"
            )
        reads = selection(inputs, "u", states, "inputs") @ source_selectors(plant)["estimate"]

        estimate_labels = derived_labels("xhat", states.labels)
        names_a_sensor = any(plant.axes.outputs.knows(label) for label in inputs)
        fits_the_sensors = len(inputs) == plant.noutputs or names_a_sensor
        if fits_the_sensors and set(inputs) != set(estimate_labels):
            warn(
                "controller is a bare system, so it reads the estimate x̂, though it could as "
                f"well read the sensors; {advice}, and to keep x̂, name its inputs "
                f"{listing(estimate_labels)}"
            )
        wiring = Wiring.of(self.system, reads, output_connections(outputs, plant), plant.dt)
        return wiring._replace(
            set_point_advice="a bare system reads only x̂, so pass Controller.output_feedback(sys) "
            "or Controller(sys, references=)"
        )

    def describe(self) -> str:
        return f"a system on the estimate, nstates={len(self.system.states)}"


class Unknown(Form):
    """`Controller.unknown`. It has no law, as its commands are a bounded input of the loop."""

    def wire(self, plant: Plant) -> Wiring:
        advice = "the commands of Controller.unknown() cover any set point, so leave set_points out"
        return Wiring.idle(plant, advice)

    def describe(self) -> str:
        return "unknown"

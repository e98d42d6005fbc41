"""The plant's signals: their labels, their values at the operating point, and the inputs' ranges.

A signal is of one of three *kinds*: a state x, a true output C x + D u + w, or an input u. Its
kind and its position within that kind say where everything about it is held:

- `Axes` holds the labels of each kind, by which labelled arguments are put in the plant's order.
- `Signals` holds the operating values of each kind, which are called *levels*, and the ranges of
  the inputs. It also turns a label into a `Row`, the signal as weights on x, u and the output
  noise w.

The model acts on deviations from the levels. A user's limits, ranges and logs are absolute if the
plant has an operating point. If it has none, every level is 0.

Many functions here take a `name`. That is the user's argument which an error message should blame.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.immutable import Immutable
from reachsec.base.labels import STATE_PREFIXES, derived_labels, index_of, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.equilibrium import as_equilibrium
from reachsec.models.given_ranges import given_ranges
from reachsec.models.systems import System

OperatingPointLike: TypeAlias = Mapping[str, float] | Sequence[Any]

# The kinds of signal. Each is also the word that error messages use for it.
STATE = "state"
OUTPUT = "output"
INPUT = "input"

# The signals that have one entry for each state or each sensor, such as the estimate ``xhat_speed``
# of the state ``speed``. An argument that carries their labels is matched by label as well.
DERIVED_PREFIXES = {
    STATE: STATE_PREFIXES,
    OUTPUT: ("r", "zeta", "eta", "delta"),
    INPUT: (),
}


class Axes(NamedTuple):
    """The labels of a plant's states, outputs and inputs, with their other spellings."""

    states: Axis
    outputs: Axis
    inputs: Axis

    @classmethod
    def of(cls, system: System, aliases: Mapping[str, Labels] | None = None) -> "Axes":
        """Return the axes of a plant's system.

        `aliases` holds, by kind, the labels of the pandas tables that the plant was built from.
        They work wherever the system's labels do. A kind that has none is empty or left out.
        """
        if aliases is None:
            aliases = {}
        labels = {STATE: system.states, OUTPUT: system.outputs, INPUT: system.inputs}

        # An argument that carries the labels of the wrong kind is refused, not taken by position.
        all_labels: Labels = ()
        for group in (*labels.values(), *aliases.values()):
            all_labels += group

        def axis_of(kind: str) -> Axis:
            kind_aliases = aliases.get(kind, ())
            spellings = [kind_aliases] if kind_aliases else []
            spellings += [derived_labels(prefix, labels[kind]) for prefix in DERIVED_PREFIXES[kind]]
            return Axis(labels[kind], tuple(spellings), all_labels, kind_aliases)

        return cls(states=axis_of(STATE), outputs=axis_of(OUTPUT), inputs=axis_of(INPUT))

    def by_kind(self) -> dict[str, Axis]:
        """Return each axis under the kind of its signals."""
        return {STATE: self.states, OUTPUT: self.outputs, INPUT: self.inputs}


class Row(NamedTuple):
    """A signal's deviation, as ``state @ x + input @ u + noise @ w``.

    Here u is the input that the plant gets, and w is its output noise. `state` has the shape
    (states,), in the user's coordinates, `input` has the shape (inputs,), and `noise` (outputs,).
    The label is empty for a weighted sum of states.
    """

    label: str
    state: Array
    input: Array
    noise: Array

    def negated(self) -> "Row":
        """Return the signal with the other sign."""
        return Row(self.label, -self.state, -self.input, -self.noise)


class Levels(NamedTuple):
    """Operating values that are checked already, in the plant's order, with NaN for none."""

    states: Array
    outputs: Array
    inputs: Array


class _Place(NamedTuple):
    """Where a signal is held: its kind, and its position among the signals of that kind."""

    kind: str
    position: int


class Signals(Immutable):
    """The states, true outputs and inputs of a plant, by label.

    C and D are the plant's matrices. `operating_point`, `input_range` and both kinds of disturbance
    are the user's arguments to `Plant`, which are checked here. The first may also be `Levels`.
    `owner` is what a message calls the plant.

    Attributes
    ----------
    axes : Axes
        The labels.
    has_operating_point : bool
        Whether an operating point was given. It need not have a value for every signal.
    ranges : ndarray
        The low and the high of each input as deviations, of shape (inputs, 2). An open side is
        infinite, and so are both sides of a disturbance, which is never clipped.
    is_measured, is_unmeasured : ndarray
        Whether each input is a disturbance with a meter, and one without, as (inputs,).
    disturbance_ranges : ndarray
        The low and the high of each disturbance as deviations, of shape (inputs, 2). They are 0 for
        the other inputs.
    is_margin : ndarray
        Whether each input is a disturbance that stands for what the model misses, as (inputs,).
    has_output_noise : ndarray
        Whether the output noise moves each output, as (outputs,).
    """

    def __init__(
        self,
        axes: Axes,
        C: Array,
        D: Array,
        operating_point: Any = None,
        input_range: Any = None,
        owner: str = "the plant",
        *,
        disturbances: Any = None,
        measured_disturbances: Any = None,
    ) -> None:
        self.axes = axes
        self.owner = owner
        self._C = C
        self._D = D
        self.is_margin = np.zeros(D.shape[1], dtype=bool)
        self.has_output_noise = np.zeros(len(C), dtype=bool)

        # The levels are held by kind, with NaN for a signal that was given no value.
        self.has_operating_point = operating_point is not None
        self._levels = {
            kind: np.full(len(axis.labels), np.nan) for kind, axis in axes.by_kind().items()
        }
        if is_keyed(operating_point):
            self._set_levels_by_label(operating_point)
        elif isinstance(operating_point, Levels):
            for levels, values in zip(self._levels.values(), operating_point, strict=True):
                levels[:] = values
            self._share_levels_between_namesakes()
        elif operating_point is not None:
            self._set_levels_from_equilibrium(operating_point)
            self._share_levels_between_namesakes()

        given = given_ranges(axes.inputs, input_range, disturbances, measured_disturbances)
        self.is_unmeasured = given.is_unmeasured
        self.is_measured = given.is_measured
        self._absolute_ranges = given.clips
        self._absolute_disturbances = given.disturbances
        self.ranges = self._ranges_as_deviations()
        self.disturbance_ranges = self._disturbances_as_deviations()

    # Labels

    def row(self, signal: Any, name: str) -> Row:
        """Return the signal that has a label, or the state that has an index.

        A label that a sensor shares with the state that it reads means the output, which may move
        further than the model's state does.
        """
        if isinstance(signal, str):
            for place in self._places_of_label(signal, name):
                if place.kind == OUTPUT:
                    return self._row_at(place)
        return self._row_at(self._place(signal, name))

    def is_input(self, row: Row) -> bool:
        """Return whether a signal is an input. An output that has only a direct term is not."""
        return row.label in self.axes.inputs.labels

    def combination(self, weights: Array, label: str) -> Row:
        """Return the sum of the states with these weights, of shape (states,), as a signal."""
        noutputs, ninputs = self._D.shape
        return Row(label, weights, np.zeros(ninputs), np.zeros(noutputs))

    def _place(self, signal: Any, name: str) -> _Place:
        """Return the place of the signal that has a label, or of the state that has an index."""
        if isinstance(signal, str):
            return self._places_of_label(signal, name)[0]
        return _Place(STATE, index_of(signal, self.axes.states.labels, name))

    def _places_of_label(self, label: Any, name: str) -> list[_Place]:
        """Return every place that has a label or alias.

        Two kinds may share a label only if it is one signal, as when a sensor reads a state.
        """
        places = []
        for kind, axis in self.axes.by_kind().items():
            plant_label = axis.resolve_alias(label)
            if plant_label in axis.labels:
                places.append(_Place(kind, axis.labels.index(plant_label)))
        if not places:
            known = listing([known for axis in self.axes for known in axis.labels])
            raise ModelError(f"{name}: {label!r} is unknown; use one of the labels {known}")

        first, *namesakes = places
        if not all(self._is_same_signal(first, namesake) for namesake in namesakes):
            kinds = " and ".join(f"the {place.kind}" for place in places)
            raise ModelError(
                f"{name}: the label {label!r} is ambiguous, as it names {kinds}, which differ; "
                "rename one of them"
            )
        return places

    def _is_same_signal(self, first: _Place, second: _Place) -> bool:
        first_row = self._row_at(first)
        second_row = self._row_at(second)
        has_same_states = np.array_equal(first_row.state, second_row.state)
        # A sensor still reads its state if a margin is added to it.
        differs = (first_row.input != second_row.input) & ~self.is_margin
        return has_same_states and not differs.any()

    def _row_at(self, place: _Place) -> Row:
        label = self.axes.by_kind()[place.kind].labels[place.position]
        noise_weights = np.zeros(len(self._C))
        if place.kind == OUTPUT:
            noise_weights[place.position] = self.has_output_noise[place.position]
            return Row(label, self._C[place.position], self._D[place.position], noise_weights)
        state_weights = np.zeros(self._C.shape[1])
        input_weights = np.zeros(self._D.shape[1])
        if place.kind == STATE:
            state_weights[place.position] = 1
        else:
            input_weights[place.position] = 1
        return Row(label, state_weights, input_weights, noise_weights)

    # Operating values

    def level(self, signal: Any, name: str) -> float:
        """Return the operating value of the signal that has a label, or of a state by index."""
        place = self._place(signal, name)
        (level,) = self.levels(place.kind, name, [place.position])
        namesakes = self._places_of_label(signal, name)[1:] if isinstance(signal, str) else []
        for namesake in namesakes:
            # A sensor may read a state with an offset, as in other units of temperature.
            (other_level,) = self.levels(namesake.kind, name, [namesake.position])
            if not are_same_level(level, other_level):
                raise ModelError(
                    f"{name}: the label {signal!r} is ambiguous, as its operating value is "
                    f"{level:g} for the {place.kind} and {other_level:g} for the {namesake.kind}; "
                    "rename one of them"
                )
        return float(level)

    def level_of(self, row: Row, name: str) -> float:
        """Return the operating value of a signal, which may be a weighted sum of states."""
        if row.label:
            return self.level(row.label, name)
        is_weighed = row.state != 0
        return float(row.state[is_weighed] @ self.levels(STATE, name, is_weighed))

    @property
    def given_levels(self) -> Levels:
        """The operating values of every signal, with NaN for one that was given none."""
        return Levels(*(levels.copy() for levels in self._levels.values()))

    def levels(self, kind: str, name: str, needed: Any = slice(None)) -> Array:
        """Return the operating values of the signals of one kind, as a vector.

        `needed` picks some of them, as an index or a mask does. They are 0 for a plant without an
        operating point. A ModelError is raised if it has one that lacks a value that is needed.
        """
        values = self._levels[kind][needed]
        if not self.has_operating_point:
            return np.zeros_like(values)
        is_missing = np.isnan(values)
        if is_missing.any():
            labels = np.array(self.axes.by_kind()[kind].labels, dtype=object)
            missing = labels[needed][is_missing].tolist()
            raise ModelError(
                f"{name}: values are absolute, as there is an operating point, but {self.owner} "
                f"has no value for the {kind} {listing(missing)}; add it to its operating_point"
            )
        return values

    @property
    def operating_point(self) -> dict[str, float] | None:
        """The operating values that were given, by label, or None without an operating point."""
        if not self.has_operating_point:
            return None
        point = {}
        for kind, axis in self.axes.by_kind().items():
            for label, level in zip(axis.labels, self._levels[kind], strict=True):
                if not np.isnan(level):
                    point[label] = float(level)
        return point

    def _set_levels_by_label(self, operating_point: Any) -> None:
        """Take the levels from ``{label: value}``."""
        for label, value in operating_point.items():
            places = self._places_of_label(label, "operating_point")
            level = checks.as_number(value, f"operating_point[{label!r}]")
            for place in places:
                if not np.isnan(self._levels[place.kind][place.position]):
                    raise ModelError(
                        f"operating_point: the signal {label!r} is named twice; keep one value"
                    )
                self._levels[place.kind][place.position] = level

    def _set_levels_from_equilibrium(self, point: Any) -> None:
        """Take the levels from a `control.OperatingPoint`, or from the tuple that it unpacks to."""
        equilibrium = as_equilibrium(point)
        vectors = {
            STATE: equilibrium.states,
            INPUT: equilibrium.inputs,
            OUTPUT: equilibrium.outputs,
        }
        for kind, values in vectors.items():
            if values is not None:
                axis = self.axes.by_kind()[kind]
                name = f"operating_point's {kind}s"
                self._levels[kind][:] = alignment.vector(values, name, axis)

    def _share_levels_between_namesakes(self) -> None:
        """Give a signal without a level the one that it has under its label as another kind."""
        places_by_label: dict[str, list[_Place]] = {}
        for kind, axis in self.axes.by_kind().items():
            for position, label in enumerate(axis.labels):
                places_by_label.setdefault(label, []).append(_Place(kind, position))

        for places in places_by_label.values():
            for place, namesake in itertools.permutations(places, 2):
                levels = self._levels[place.kind]
                if np.isnan(levels[place.position]) and self._is_same_signal(place, namesake):
                    levels[place.position] = self._levels[namesake.kind][namesake.position]

    # Ranges of the inputs

    @property
    def ranged(self) -> Array:
        """Whether each input has a range, on one side at least."""
        return np.asarray(np.isfinite(self.ranges).any(axis=1))

    @property
    def input_range(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The ranges as they were given, by label, or None if no input has one."""
        ranges = {}
        for label, (low, high) in zip(self.axes.inputs.labels, self._absolute_ranges, strict=True):
            if np.isfinite(low) or np.isfinite(high):
                ranges[label] = checks.open_ended(low, high)
        return ranges if ranges else None

    def _ranges_as_deviations(self) -> Array:
        """Return each range less its input's level, and refuse one that excludes that level."""
        ranges = self._absolute_ranges.copy()
        has_range = np.isfinite(ranges).any(axis=1)
        for index in np.flatnonzero(has_range).tolist():
            name = f"input_range[{self.axes.inputs.labels[index]!r}]"
            ranges[index] = self.as_deviations(ranges[index], INPUT, index, name)
        return ranges

    def as_deviations(self, ends: Array, kind: str, position: int, name: str) -> Array:
        """Return the ends of a signal's range less its level, which the range must hold."""
        (level,) = self.levels(kind, name, [position])
        low, high = ends
        if not low <= level <= high:
            advice = "" if self.has_operating_point else "; give the plant an operating_point"
            raise ModelError(f"{name} excludes the operating point, {level:g}{advice}")
        return ends - level

    # Disturbances

    @property
    def is_disturbance(self) -> Array:
        """Whether each input is a disturbance, measured or not. No controller drives those."""
        return np.asarray(self.is_measured | self.is_unmeasured)

    @property
    def is_known(self) -> Array:
        """Whether each input is a command or has a meter, so that an observer reads it."""
        return np.asarray(~self.is_unmeasured)

    @property
    def commanded_inputs(self) -> Axis:
        """The axis of the inputs that a controller may drive: all but the disturbances."""
        return self.some_inputs(~self.is_disturbance)

    @property
    def known_inputs(self) -> Axis:
        """The axis of the inputs that an observer reads: the commands and the meters."""
        return self.some_inputs(self.is_known)

    def some_inputs(self, selected: Array) -> Axis:
        """Return the axis of the inputs in a mask, which is (inputs,)."""
        inputs = self.axes.inputs

        def kept(labels: Labels) -> Labels:
            return tuple(itertools.compress(labels, selected))

        spellings = tuple(kept(spelling) for spelling in inputs.spellings)
        return Axis(kept(inputs.labels), spellings, inputs.foreign, kept(inputs.aliases))

    def given_disturbances(self, selected: Array) -> dict[str, tuple[float, float]] | None:
        """Return the ranges of the disturbances in a mask as they were given, or None for none."""
        ranges = {}
        for index in np.flatnonzero(selected):
            low, high = self._absolute_disturbances[index]
            ranges[self.axes.inputs.labels[index]] = (float(low), float(high))
        return ranges if ranges else None

    def _disturbances_as_deviations(self) -> Array:
        ranges = np.zeros_like(self.ranges)
        for index in np.flatnonzero(self.is_disturbance).tolist():
            argument = "measured_disturbances" if self.is_measured[index] else "disturbances"
            name = f"{argument}[{self.axes.inputs.shown_labels[index]!r}]"
            ends = self._absolute_disturbances[index]
            ranges[index] = self.as_deviations(ends, INPUT, index, name)
        return ranges


def is_keyed(values: Any) -> bool:
    """Return whether an argument holds its values by key, as a dict or a pandas Series does."""
    return isinstance(values, Mapping) or hasattr(values, "iloc")


# Two operating values that were worked out in different ways may differ by this share.
LEVEL_ROUNDING = 1e-9


def are_same_level(first: float, second: float) -> bool:
    """Return whether two operating values are equal but for rounding."""
    return math.isclose(first, second, rel_tol=LEVEL_ROUNDING)


def with_rounding(ranges: Array) -> Array:
    """Return ranges, as (..., 2), widened so that a value right at an end is not beyond it."""
    allowances = LEVEL_ROUNDING * np.ptp(ranges, axis=-1, keepdims=True)
    return ranges + allowances * np.array([-1, 1])

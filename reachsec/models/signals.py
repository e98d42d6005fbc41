"""The plant's signals: what each label names, and its value at the operating point."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.immutable import Immutable
from reachsec.base.labels import derived, index_of, indices_of, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.systems import System

OperatingPointLike: TypeAlias = Mapping[str, float] | Sequence[Any]
KINDS = STATE, OUTPUT, INPUT = "state", "output", "input"


class Axes(NamedTuple):
    """The axes of states, sensors and inputs, with the labels of the signals derived from them."""

    states: Axis
    outputs: Axis
    inputs: Axis

    @classmethod
    def of(cls, system: System, aliases: Sequence[Labels] = ((), (), ())) -> "Axes":
        """The axes of a plant. `aliases` holds one more spelling, or none, for each."""
        own = system.states, system.outputs, system.inputs
        prefixes = ("xhat", "e", "v"), ("r", "zeta", "eta", "delta"), ()
        everything = sum((*own, *aliases), ())
        return cls(
            *(
                Axis(
                    labels,
                    (*[alias] * bool(alias), *(derived(x, labels) for x in some)),
                    everything,
                    alias,
                )
                for labels, some, alias in zip(own, prefixes, aliases, strict=True)
            )
        )


class Row(NamedTuple):
    """A signal, as ``state @ x + input @ u``, where u is the input that the plant gets."""

    label: str
    state: Array
    input: Array

    def negated(self) -> "Row":
        """The signal with the other sign."""
        return Row(self.label, -self.state, -self.input)


def given_ranges(input_range: Any, inputs: Axis) -> Array:
    """The low and the high of each input, which are infinite where they are open."""
    ends = np.tile([-np.inf, np.inf], (len(inputs.labels), 1))
    if input_range is None:
        return ends
    if not isinstance(input_range, Mapping):
        raise ModelError(f"input_range must be {{input: (low, high)}}, got {input_range!r:.60}")
    places = indices_of([*map(inputs.own, input_range)], inputs.labels, "input_range")
    for index, (key, pair) in zip(places, input_range.items(), strict=True):
        low, high = ends[index] = checks.as_interval(pair, f"input_range[{key!r}]")
        if low == high:
            raise ModelError(f"input_range[{key!r}] is empty: its low and high are both {low:g}")
    return ends


class Signals(Immutable):
    """The states, true outputs and inputs of a plant, by label.

    `ranges` holds the least and the most of each input, as deviations.
    """

    def __init__(
        self, axes: Axes, C: Array, D: Array, operating_point: Any = None, input_range: Any = None
    ) -> None:
        self.axes, self._C, self._D = axes, C, D
        self.has_operating_point = operating_point is not None
        self._levels = [np.full(len(axis.labels), np.nan) for axis in axes]
        if isinstance(operating_point, Mapping) or hasattr(operating_point, "iloc"):
            for label, value in operating_point.items():
                for kind, index in self._places(label, "operating_point", by_index=False):
                    self._levels[kind][index] = checks.as_number(
                        value, f"operating_point[{label!r}]"
                    )
        elif operating_point is not None:
            self._take_equilibrium(operating_point)
        self._given_ranges = given_ranges(input_range, axes.inputs)
        ranges = self._given_ranges.copy()
        for index in np.flatnonzero(np.isfinite(ranges).any(1)).tolist():
            name = f"input_range[{axes.inputs.labels[index]!r}]"
            (level,) = self.levels(INPUT, name, [index])
            if not ranges[index, 0] <= level <= ranges[index, 1]:
                advice = "" if self.has_operating_point else "; give the plant an operating_point"
                raise ModelError(f"{name} excludes the operating point, {level:g}{advice}")
            ranges[index] -= level
        self.ranges = ranges

    @property
    def ranged(self) -> Array:
        """Whether each input has a range."""
        return np.count_nonzero(np.isfinite(self.ranges), 1) > 0

    @property
    def input_range(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The ranges as they were given, by label."""
        pairs = zip(self.axes.inputs.labels, self._given_ranges, strict=True)
        return {x: checks.open_ended(*ends) for x, ends in pairs if np.isfinite(ends).any()} or None

    def _take_equilibrium(self, found: Any) -> None:
        if all(hasattr(found, part) for part in ("states", "inputs", "outputs")):
            if not getattr(getattr(found, "result", None), "success", True):
                raise ModelError("operating_point comes from a search that did not converge")
            found = found.states, found.inputs, found.outputs
        if not isinstance(found, tuple) or len(found) not in (2, 3) or np.ndim(found[0]) != 1:
            raise ModelError(
                "operating_point must be {label: value}, or the point that "
                f"control.find_operating_point found, got {found!r:.60}"
            )
        for kind, values in zip((0, 2, 1), found, strict=False):
            if values is not None:
                name = f"operating_point's {KINDS[kind]}s"
                self._levels[kind] = alignment.vector(values, name, self.axes[kind])

    def _places(self, signal: Any, name: str, by_index: bool = True) -> list[tuple[int, int]]:
        """The kinds and positions that a label names, all of which are the same signal."""
        if by_index and not isinstance(signal, str):
            return [(0, index_of(signal, self.axes.states.labels, name))]
        places = [
            (kind, axis.labels.index(axis.own(signal)))
            for kind, axis in enumerate(self.axes)
            if axis.own(signal) in axis.labels
        ]
        if not places:
            known = listing(sum((axis.labels for axis in self.axes), ()))
            raise ModelError(f"{name}: {signal!r} is unknown; use one of the labels {known}")
        first, *others = (np.concatenate(self._row(*place)[1:]) for place in places)
        if any((other != first).any() for other in others):
            kinds = " and ".join(f"the {KINDS[kind]}" for kind, _ in places)
            raise ModelError(
                f"{name}: the label {signal!r} is ambiguous, as it names {kinds}, which differ; "
                "rename one of them"
            )
        return places

    def _row(self, kind: int, index: int) -> Row:
        label = self.axes[kind].labels[index]
        if KINDS[kind] == OUTPUT:
            return Row(label, self._C[index], self._D[index])
        state, entry = np.zeros(self._C.shape[1]), np.zeros(self._D.shape[1])
        (state if KINDS[kind] == STATE else entry)[index] = 1
        return Row(label, state, entry)

    def row(self, signal: Any, name: str) -> Row:
        """The signal with a label, or the state with an index."""
        return self._row(*self._places(signal, name)[0])

    def combination(self, weights: Array, label: str) -> Row:
        """A weighted sum of the states."""
        return Row(label, weights, np.zeros(self._D.shape[1]))

    def level(self, signal: Any, name: str) -> float:
        """One signal's value at the operating point, which is 0 for a plant without one."""
        kind, index = self._places(signal, name)[0]
        return float(self.levels(KINDS[kind], name, [index])[0])

    def levels(self, kind: str, name: str, needed: Any = slice(None)) -> Array:
        """The operating values of the states, outputs or inputs, or of those `needed`."""
        values, labels = self._levels[KINDS.index(kind)], self.axes[KINDS.index(kind)].labels
        if not self.has_operating_point:
            return np.zeros_like(values)[needed]
        if missing := np.array(labels, dtype=object)[needed][np.isnan(values[needed])].tolist():
            raise ModelError(
                f"{name}: values are absolute, as the plant has an operating point, but that has "
                f"no value for the {kind} {listing(missing)}; add it to operating_point"
            )
        return values[needed]

    @property
    def operating_point(self) -> dict[str, float] | None:
        """The values that were given, by label."""
        if not self.has_operating_point:
            return None
        return {
            label: float(value)
            for axis, values in zip(self.axes, self._levels, strict=True)
            for label, value in zip(axis.labels, values, strict=True)
            if not np.isnan(value)
        }

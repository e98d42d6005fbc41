"""The one rule for arguments whose rows or columns carry labels.

An axis is matched by label if its labels are the plant's, taken by position if none of them is,
and refused otherwise.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.labels import index_of, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError


class Axis(NamedTuple):
    """The labels along an axis, other spellings of them, and labels that belong elsewhere.

    `aliases` is the spelling of the tables that the plant was built from.
    """

    labels: Labels
    spellings: tuple[Labels, ...] = ()
    foreign: Labels = ()
    aliases: Labels = ()

    def own(self, label: Any) -> Any:
        """The label that an alias stands for, or else the same."""
        is_alias = isinstance(label, str) and label in self.aliases
        return self.labels[self.aliases.index(label)] if is_alias else label

    def knows(self, label: Hashable) -> bool:
        """Whether a label names an entry of this axis."""
        return any(label in spelling for spelling in (self.labels, *self.spellings))

    def order(self, found: Sequence[Hashable], name: str) -> list[int] | None:
        """Where each entry stands among the labels found, or None to go by position."""
        for spelling in self.labels, *self.spellings:
            if len(found) == len(spelling) and set(found) == set(spelling):
                places = {label: place for place, label in enumerate(found)}
                return [places[label] for label in spelling]
        known = {plain(x) for some in (self.labels, self.foreign, *self.spellings) for x in some}
        if any(isinstance(label, str) and plain(label) in known for label in found):
            raise ModelError(
                f"{name} has the labels {listing(found)}, but needs exactly {listing(self.labels)} "
                "in any order; without labels it is taken by position"
            )
        return None


class Labelled(NamedTuple):
    """A copy of a Series, DataFrame or mapping, with the labels of its first one or two axes."""

    values: Array
    labels: tuple[tuple[Hashable, ...], ...]
    is_ordered: bool = True


def plain(label: str) -> str:
    """A label without the differences in case and spaces that a typing slip makes."""
    return "".join(label.split()).casefold()


def labelled(value: Any, name: str) -> Labelled | None:
    """The numbers and labels of an argument, or None if it has no labels."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, Mapping):
        return Labelled(checks.as_array(list(value.values()), name), (tuple(value),), False)
    if hasattr(value, "iloc"):
        values = checks.as_array(value, name)
        single = np.asarray(value).dtype == np.float32  # which earns a covariance more tolerance
        return Labelled(
            values.astype(np.float32) if single else values, tuple(map(tuple, value.axes))
        )
    return None


def own_labels(table: Any, axis: int, usual: Labels) -> Labels:
    """The words along one axis of a pandas table, if none of them is among the usual labels."""
    found = tuple(table.axes[axis]) if hasattr(table, "iloc") else ()
    words = all(isinstance(label, str) for label in found) and len(set(found)) == len(found)
    return found if words and not set(found) & set(usual) else ()


def snapshot(value: Any, name: str) -> Labelled | Array:
    """A checked copy of an argument that is to be aligned once the plant is known."""
    return labelled(value, name) or checks.as_array(value, name)


def aligned(value: Any, name: str, *axes: Axis | None) -> Any:
    """The argument with its labelled axes in the plant's order. None stands for a free axis."""
    given = labelled(value, name)
    if given is None:
        _refuse_misordered_signal(value, name, axes[0])
        return value
    values, found = given.values, given.labels
    attempts: list[tuple[Array, tuple[tuple[Hashable, ...], ...], list[Axis | None]]]
    if len(found) == 1:
        places = axes if values.ndim == 1 else axes[:1]
        attempts = [(values, found, [axis]) for axis in places if axis is not None]
    else:
        pair = [*axes, None][:2]
        attempts = [(values, found, pair), (values.T, found[::-1], pair)]
    refusal = None
    for array, labels, targets in attempts:
        try:
            orders = [axis and axis.order(x, name) for axis, x in zip(targets, labels, strict=True)]
        except ModelError as failure:
            refusal = refusal or failure
            continue
        if any(orders):
            if array.shape == array.shape[:1] * 2 and targets == targets[:1] * 2:
                orders = [orders[0] or orders[1], orders[1] or orders[0]]
            for dimension, order in enumerate(orders):
                array = array if order is None else array.take(order, dimension)
            return array
    if refusal or not given.is_ordered:
        wanted = listing(next(axis for axis in axes if axis).labels)
        raise refusal or ModelError(f"{name} has the keys {listing(found[0])}, but needs {wanted}")
    return values


def matrix(value: Any, name: str, rows: Axis | str, columns: Axis | str) -> Array:
    """`checks.as_matrix` by label. A word stands for a free axis of any size."""
    axes = [axis if isinstance(axis, Axis) else None for axis in (rows, columns)]
    sizes = (len(axis.labels) if isinstance(axis, Axis) else axis for axis in (rows, columns))
    return checks.as_matrix(aligned(value, name, *axes), name, *sizes)


def vector(value: Any, name: str, axis: Axis) -> Array:
    """`checks.as_vector` by label."""
    return checks.as_vector(aligned(value, name, axis), name, len(axis.labels))


def columns(value: Any, name: str, axis: Axis) -> tuple[Array, bool]:
    """Points or directions as columns, and whether just one was given. A label is its axis."""
    if isinstance(value, str):
        return np.eye(len(axis.labels), 1, -index_of(value, axis.labels, name)), True
    array = checks.as_array(aligned(value, name, axis, None), name)
    found = checks.as_matrix(array, name, len(axis.labels), "any")
    return found, array.ndim < 2 and found.shape[1] == 1


def covariance(value: Any, name: str, axis: Axis) -> Array:
    """`checks.as_covariance` by label."""
    return checks.as_covariance(aligned(value, name, axis, axis), name, len(axis.labels))


def _refuse_misordered_signal(value: Any, name: str, axis: Axis | None) -> None:
    """python-control's signals keep their labels when they are indexed, so those may be stale."""
    found = getattr(value, "signal_labels", None)
    if axis and found and sorted(found) in map(sorted, (axis.labels, *axis.spellings)):
        order = axis.order(found, name) or []
        if order != sorted(order):
            raise ModelError(
                f"{name} is a python-control signal labelled {listing(found)}, which is not the "
                "plant's order; pass {label: values}, or numpy.asarray of it to go by position"
            )

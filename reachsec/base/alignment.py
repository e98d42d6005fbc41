"""Putting the rows and columns of a labelled argument into the plant's order.

A user may give a vector or a matrix as a dict, a Series or a DataFrame, with its entries in any
order. Taking those by position could silently swap two states. So one rule holds for each axis of
every such argument:

- If its labels are exactly the plant's, in any order, it is matched by label.
- If none of its labels is known to the plant, it is taken by position.
- Otherwise it is refused, as a label is probably missing or mistyped.

An `Axis` says which labels are expected, and `aligned` applies the rule. `matrix`, `vector`,
`columns` and `covariance` apply it and then check the numbers. Everywhere, `name` is the name of
the user's argument, for the message of the `ModelError` that refuses it.
"""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.labels import DOT_IN_CONTROL, control_label, index_of, listing, spelled_as
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError


class Axis(NamedTuple):
    """The labels that are expected along one axis of an argument, such as the plant's states.

    Attributes
    ----------
    labels : tuple of str
        The label of each entry, in the plant's order.
    spellings : tuple of tuple of str
        Other full sets of labels for the same entries, in the same order. For example, the states
        may also go by the labels of their estimates.
    foreign : tuple of str
        Labels that the plant uses elsewhere. An axis that carries one is refused, where it would
        otherwise be taken by position.
    aliases : tuple of str
        The spelling of the tables that the plant was built from, if they had one.
    note : str
        What a refusal adds, if the axis has entries that the user may not expect.
    """

    labels: Labels
    spellings: tuple[Labels, ...] = ()
    foreign: Labels = ()
    aliases: Labels = ()
    note: str = ""

    @property
    def shown_labels(self) -> Labels:
        """The labels by which the user knows the entries: the aliases, if there are any."""
        return self.aliases if self.aliases else self.labels

    def resolve_alias(self, label: Any) -> Any:
        """Return the label that an alias, or a name in python-control, stands for.

        Anything else is returned as it is.
        """
        label = spelled_as(label, self.labels + self.aliases)
        if isinstance(label, str) and label in self.aliases:
            return self.labels[self.aliases.index(label)]
        return label

    def knows(self, label: Hashable) -> bool:
        """Return whether a label names an entry of this axis, in any of its spellings."""
        all_spellings = (self.labels, *self.spellings)
        return any(spelled_as(label, spelling) in spelling for spelling in all_spellings)

    def order(self, given_labels: Sequence[Hashable], name: str) -> list[int] | None:
        """Return the position among the given labels of each entry of this axis.

        Indexing the user's values with the result puts them in the plant's order. The result is
        None if no given label is known, so that the values go by position. Labels that match only
        in part are refused.
        """
        all_spellings = (self.labels, *self.spellings)
        for spelling in all_spellings:
            if len(given_labels) != len(spelling):
                continue
            respelled = [spelled_as(label, spelling) for label in given_labels]
            if set(respelled) == set(spelling):
                positions = {label: position for position, label in enumerate(respelled)}
                return [positions[label] for label in spelling]

        known = {
            normalised_label(label) for labels in (*all_spellings, self.foreign) for label in labels
        }
        if any(
            isinstance(label, str) and normalised_label(label) in known for label in given_labels
        ):
            raise ModelError(
                f"{name} has the labels {listing(given_labels)}, but needs exactly "
                f"{listing(self.labels)} in any order; without labels it is taken by position"
            )
        return None


def normalised_label(label: str) -> str:
    """Return a label in a form that a typing slip still matches.

    That is in lower case, without spaces, and with an underscore for a dot however it is written.
    """
    without_dots = control_label(label).replace(DOT_IN_CONTROL, "_")
    return "".join(without_dots.split()).casefold()


def own_labels(table: Any, axis: int, usual: Labels) -> Labels:
    """Return the names that a user chose for the rows (axis 0) or columns (axis 1) of a table.

    The result is empty unless the table is a pandas object, and its labels are distinct strings of
    which none is among the `usual` labels.
    """
    if not checks.is_pandas(table):
        return ()
    labels = tuple(table.axes[axis])
    if not all(isinstance(label, str) for label in labels):
        return ()
    are_distinct = len(set(labels)) == len(labels)
    are_new = set(labels).isdisjoint(usual)
    return labels if are_distinct and are_new else ()


class Labelled(NamedTuple):
    """A copy of the numbers and labels of a Series, a DataFrame or a mapping.

    Attributes
    ----------
    values : ndarray
        The numbers, in the user's order.
    labels : tuple of tuple
        The labels along the first axis of the values and, for a DataFrame, along the second.
    is_ordered : bool
        Whether the values may be taken by position. Those of a mapping may not.
    """

    values: Array
    labels: tuple[tuple[Hashable, ...], ...]
    is_ordered: bool = True


def labelled(value: Any, name: str) -> Labelled | None:
    """Return the checked numbers and the labels of an argument, or None if it has no labels."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, Mapping):
        values = checks.as_array(list(value.values()), name)
        keys = tuple(value)
        return Labelled(values, (keys,), is_ordered=False)
    if checks.is_pandas(value):
        values = checks.as_array(value, name)
        # A covariance in single precision is checked with more tolerance, so the type is kept.
        if np.asarray(value).dtype == np.float32:
            values = values.astype(np.float32)
        return Labelled(values, tuple(map(tuple, value.axes)))
    return None


def snapshot(value: Any, name: str) -> Labelled | Array:
    """Return a checked copy of an argument, which can be aligned later, once the plant is known."""
    given = labelled(value, name)
    return checks.as_array(value, name) if given is None else given


def aligned(value: Any, name: str, *axes: Axis | None) -> Any:
    """Return an argument with each of its labelled axes in the plant's order.

    `axes` holds what is expected along the rows and then along the columns, with None for an axis
    that may have any labels. A DataFrame is transposed if its labels match only that way round. A
    value without labels is returned as it is. The shape of the result is not checked here.
    """
    given = labelled(value, name)
    if given is None:
        _refuse_misordered_signal(value, name, axes[0])
        return value

    refusals = []
    for orientation in _orientations(given, axes):
        try:
            reordered = _reordered(orientation, name)
        except ModelError as refusal:
            refusals.append(refusal)
            continue
        if reordered is not None:
            return reordered

    if refusals:
        raise refusals[0]
    if not given.is_ordered:
        expected = next(axis for axis in axes if axis is not None)
        raise ModelError(
            f"{name} has the keys {listing(given.labels[0])}, but needs {listing(expected.labels)}"
        )
    return given.values


class _Orientation(NamedTuple):
    """One way to read an argument: its values, with the labels and the `Axis` of each dimension."""

    values: Array
    labels: tuple[tuple[Hashable, ...], ...]
    axes: list[Axis | None]


def _orientations(given: Labelled, axes: Sequence[Axis | None]) -> list[_Orientation]:
    """Return the ways in which the argument could lie along the axes, with the likeliest first."""
    if len(given.labels) == 1:
        # A labelled vector may be a row or a column. The keys of a mapping of vectors name rows.
        possible_axes = axes if given.values.ndim == 1 else axes[:1]
        return [
            _Orientation(given.values, given.labels, [axis])
            for axis in possible_axes
            if axis is not None
        ]
    row_axis = axes[0]
    column_axis = axes[1] if len(axes) > 1 else None
    return [
        _Orientation(given.values, given.labels, [row_axis, column_axis]),
        _Orientation(given.values.T, given.labels[::-1], [row_axis, column_axis]),
    ]


def _reordered(orientation: _Orientation, name: str) -> Array | None:
    """Return the values in the plant's order, or None if no dimension is matched by label."""
    values, labels, axes = orientation
    orders = [
        None if axis is None else axis.order(given_labels, name)
        for axis, given_labels in zip(axes, labels, strict=True)
    ]
    if not any(orders):
        return None

    # If a square matrix, such as a covariance, is labelled on one side, the other side follows.
    has_one_axis_twice = len(axes) == 2 and axes[0] == axes[1]
    if has_one_axis_twice and values.shape == (len(values), len(values)):
        if orders[0] is None:
            orders[0] = orders[1]
        elif orders[1] is None:
            orders[1] = orders[0]

    for dimension, order in enumerate(orders):
        if order is not None:
            values = values.take(order, dimension)
    return values


def _refuse_misordered_signal(value: Any, name: str, axis: Axis | None) -> None:
    """Refuse a signal of python-control that has the plant's labels in another order.

    Such a signal keeps all its labels when it is indexed. They may therefore be stale, and it is
    not safe to reorder by them.
    """
    signal_labels = getattr(value, "signal_labels", None)
    if axis is None or not signal_labels:
        return
    all_spellings = (axis.labels, *axis.spellings)
    sorted_spellings = [sorted(map(control_label, spelling)) for spelling in all_spellings]
    if sorted(map(control_label, signal_labels)) not in sorted_spellings:
        return
    order = axis.order(signal_labels, name)
    if order is not None and order != sorted(order):
        raise ModelError(
            f"{name} is a python-control signal labelled {listing(signal_labels)}, which is not "
            "the plant's order; pass {label: values}, or numpy.asarray of it to go by position"
        )


def matrix(value: Any, name: str, rows: Axis | str, columns: Axis | str) -> Array:
    """Return a checked matrix, with its rows and columns in the order of these axes.

    A word in place of an axis allows any size and any labels, and stands for it in the message.
    """
    row_axis = rows if isinstance(rows, Axis) else None
    column_axis = columns if isinstance(columns, Axis) else None
    with _noted(row_axis, column_axis):
        values = aligned(value, name, row_axis, column_axis)
        return checks.as_matrix(values, name, _size_or_word(rows), _size_or_word(columns))


@contextlib.contextmanager
def _noted(*axes: Axis | None) -> Iterator[None]:
    """Add the note of one of these axes, if any has one, to a refusal."""
    try:
        yield
    except ModelError as refusal:
        for axis in axes:
            if axis is not None and axis.note:
                raise ModelError(f"{refusal}. {axis.note}") from None
        raise


def _size_or_word(axis: Axis | str) -> int | str:
    return len(axis.labels) if isinstance(axis, Axis) else axis


def vector(value: Any, name: str, axis: Axis) -> Array:
    """Return a checked vector, as (n,), in the order of an axis with n labels."""
    with _noted(axis):
        return checks.as_vector(aligned(value, name, axis), name, len(axis.labels))


def columns(value: Any, name: str, axis: Axis) -> tuple[Array, bool]:
    """Return points or directions as the columns of a matrix, and whether just one was given.

    The matrix is (n, count), in the order of an axis with n labels. A label stands for the unit
    vector along that entry. The flag is true for a label or a flat vector, and not for a matrix of
    one column, so that a caller can answer with a number or with an array.
    """
    n = len(axis.labels)
    if isinstance(value, str):
        unit_vector = np.zeros((n, 1))
        unit_vector[index_of(value, axis.labels, name)] = 1
        return unit_vector, True
    array = checks.as_array(aligned(value, name, axis, None), name)
    as_columns = checks.as_matrix(array, name, n, "any")
    is_single = array.ndim < 2 and as_columns.shape[1] == 1
    return as_columns, is_single


def covariance(value: Any, name: str, axis: Axis) -> Array:
    """Return a checked covariance, as (n, n), in the order of an axis with n labels."""
    return checks.as_covariance(aligned(value, name, axis, axis), name, len(axis.labels))

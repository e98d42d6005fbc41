"""The labels of signals: making them, and finding the entry that a user means by one.

A label is the name of one entry of a vector, such as ``"x[0]"`` or ``"level"``. Wherever a user
may give an index, a label works too. Where a function takes a `name`, that is the name of the
user's argument, for the message of the `ModelError` that refuses it.

A label may hold a dot, as a historian's tag ``"TIC101.PV"`` does. python-control allows none in an
input or output, so there it is written ``"TIC101__PV"``. Either form finds the other.
"""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

from reachsec.base import checks
from reachsec.base.types import Labels
from reachsec.errors import ModelError


def numbered(prefix: str, count: int) -> Labels:
    """Return python-control's default labels: ``prefix[0]``, ``prefix[1]`` and so on."""
    return tuple(f"{prefix}[{i}]" for i in range(count))


# A single underscore would give "a.b" the name of "a_b". The mark depends on no other label, so a
# signal has the same name in every system.
DOT_IN_CONTROL = "__"


def control_label(label: str) -> str:
    """Return the name that an input or output with this label has in python-control."""
    return label.replace(".", DOT_IN_CONTROL)


def require_distinct_in_control(labels: Iterable[str]) -> None:
    """Refuse two different labels that would have one name in python-control."""
    label_by_name: dict[str, str] = {}
    for label in labels:
        name = control_label(label)
        namesake = label_by_name.setdefault(name, label)
        if namesake != label:
            raise ModelError(
                f"the labels {namesake!r} and {label!r} would both be {name!r} in python-control, "
                "which allows no dot; rename one of them"
            )


def spelled_as(label: Any, labels: Labels) -> Any:
    """Return the one of the labels that differs from `label` at most in how its dots are written.

    If there is none, `label` is returned as it is.
    """
    has_dot = isinstance(label, str) and DOT_IN_CONTROL in control_label(label)
    if not has_dot or label in labels:
        return label
    name = control_label(label)
    for known in labels:
        if isinstance(known, str) and control_label(known) == name:
            return known
    return label


# The prefixes of the signals that have one entry for each state: x̂, the error and the noise.
STATE_PREFIXES = ("xhat", "e", "v")


def derived_labels(prefix: str, labels: Labels) -> Labels:
    """Return the labels of a new signal that has one entry for each of these labels.

    With the prefix ``"e"``, the default label ``x[0]`` gives ``e[0]``, and ``h1`` gives ``e_h1``.
    A dot in the label of a state becomes an underscore, and any other is kept.
    """
    are_defaults = all(label in (f"x[{i}]", f"y[{i}]", f"u[{i}]") for i, label in enumerate(labels))
    if are_defaults:
        return numbered(prefix, len(labels))
    if prefix in STATE_PREFIXES:
        labels = tuple(label.replace(".", "_") for label in labels)
    return unique(f"{prefix}_{label}" for label in labels)


def unique(labels: Iterable[str]) -> Labels:
    """Return the labels with ``_2``, ``_3`` and so on after repeats, so that none hides another."""
    unique_labels = []
    taken = set()
    for label in labels:
        candidate = label
        occurrence = 1
        while candidate in taken:
            occurrence += 1
            candidate = f"{label}_{occurrence}"
        taken.add(candidate)
        unique_labels.append(candidate)
    return tuple(unique_labels)


def index_of(signal: Any, labels: Labels, name: str) -> int:
    """Return the position among the labels of one signal, which is given by label or by index.

    A negative index counts from the end. The result is never negative.
    """
    signal = spelled_as(signal, labels)
    if isinstance(signal, str) and signal in labels:
        return labels.index(signal)
    is_index = isinstance(signal, Integral) and not isinstance(signal, bool)
    if is_index and -len(labels) <= signal < len(labels):
        return int(signal) % len(labels)
    raise ModelError(
        f"{name}: {signal!r} is unknown; use an index from 0 to {len(labels) - 1}, "
        f"or one of the labels {listing(labels)}"
    )


def indices_of(signals: Any, labels: Labels, name: str, count: int | None = None) -> list[int]:
    """Return the positions among the labels of one signal, or of several different ones.

    If a `count` is given, there must be exactly that many signals.
    """
    indices = [index_of(signal, labels, name) for signal in checks.as_items(signals)]
    if len(set(indices)) < len(indices):
        raise ModelError(f"{name} names a signal twice: {signals!r}")
    if count is not None and len(indices) != count:
        raise ModelError(f"{name} must name {count} signals, got {signals!r}")
    return indices


def plane_of(dims: Any, labels: Labels) -> list[int]:
    """Return the positions of the two coordinates that a plot's `dims` argument names.

    The default is the first two. If there is only one label, there is only one position.
    """
    count = min(2, len(labels))
    if dims is None:
        return list(range(count))
    return indices_of(dims, labels, "dims", count)


# A plant may have thousands of labels, which would bury the rest of a message.
LABELS_IN_A_MESSAGE = 12


def listing(labels: Sequence[Hashable]) -> str:
    """Return the labels in quotes and with commas, for a message. A long list is cut short."""
    text = ", ".join(map(repr, labels[:LABELS_IN_A_MESSAGE]))
    if len(labels) > LABELS_IN_A_MESSAGE:
        text += ", ..."
    return text

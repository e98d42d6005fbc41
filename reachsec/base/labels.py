"""Signal labels: a label works wherever an index does."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError

LABELS_IN_A_MESSAGE = 12


def numbered(prefix: str, count: int) -> Labels:
    """python-control's default labels."""
    return tuple(f"{prefix}[{i}]" for i in range(count))


def derived(prefix: str, labels: Labels) -> Labels:
    """Labels for a signal with one entry for each label: x[0] gives e[0], and h1 gives e_h1."""
    if all(re.fullmatch(rf"[xy]\[{i}\]", label) for i, label in enumerate(labels)):
        return numbered(prefix, len(labels))
    return tuple(f"{prefix}_{label}" for label in labels)


def unique(labels: Iterable[str]) -> Labels:
    """The labels with repeats numbered, so that none hides another."""
    seen: dict[str, None] = {}
    for label in labels:
        candidate, copy = label, 1
        while candidate in seen:
            copy += 1
            candidate = f"{label}_{copy}"
        seen[candidate] = None
    return tuple(seen)


def index_of(signal: Any, labels: Labels, name: str) -> int:
    """The position of one signal, given by index or label."""
    if isinstance(signal, str) and signal in labels:
        return labels.index(signal)
    whole = isinstance(signal, Integral) and not isinstance(signal, bool)
    if whole and -len(labels) <= signal < len(labels):
        return int(signal) % len(labels)
    shown = ", ".join(map(repr, labels[:LABELS_IN_A_MESSAGE]))
    more = ", ..." if len(labels) > LABELS_IN_A_MESSAGE else ""
    raise ModelError(
        f"{name}: {signal!r} is unknown; use an index from 0 to {len(labels) - 1}, "
        f"or one of the labels {shown}{more}"
    )


def indices_of(signals: Any, labels: Labels, name: str, count: int | None = None) -> list[int]:
    """The positions of one signal or of several different ones."""
    indices = [index_of(signal, labels, name) for signal in checks.as_items(signals)]
    if len(set(indices)) < len(indices):
        raise ModelError(f"{name} names a signal twice: {signals!r}")
    if count is not None and len(indices) != count:
        raise ModelError(f"{name} must name {count} signals, got {signals!r}")
    return indices


def plane_of(dims: Any, labels: Labels) -> list[int]:
    """The coordinates to draw: the first two by default, or the only one."""
    count = min(2, len(labels))
    return list(range(count)) if dims is None else indices_of(dims, labels, "dims", count)


def as_columns(value: Any, name: str, labels: Labels) -> tuple[Array, bool]:
    """Points or directions as columns, and whether just one was given. A label is its axis."""
    if isinstance(value, str):
        return np.eye(len(labels), 1, -index_of(value, labels, name)), True
    array = checks.as_array(value, name)
    columns = checks.as_matrix(array, name, len(labels), "any")
    return columns, array.ndim < 2 and columns.shape[1] == 1

"""Signal labels: a label works wherever an index does."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

from reachsec.base import checks
from reachsec.base.types import Labels
from reachsec.errors import ModelError

LABELS_IN_A_MESSAGE = 12


def numbered(prefix: str, count: int) -> Labels:
    """python-control's default labels."""
    return tuple(f"{prefix}[{i}]" for i in range(count))


def derived(prefix: str, labels: Labels) -> Labels:
    """Labels for a signal with one entry for each label: x[0] gives e[0], and h1 gives e_h1."""
    if all(label in (f"x[{i}]", f"y[{i}]", f"u[{i}]") for i, label in enumerate(labels)):
        return numbered(prefix, len(labels))
    # python-control allows a dot in the label of a state, but not in that of an input or output.
    return unique(f"{prefix}_{label}".replace(".", "_") for label in labels)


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
    raise ModelError(
        f"{name}: {signal!r} is unknown; use an index from 0 to {len(labels) - 1}, "
        f"or one of the labels {listing(labels)}"
    )


def listing(labels: Sequence[Hashable]) -> str:
    """The first labels, for a message."""
    shown = ", ".join(map(repr, labels[:LABELS_IN_A_MESSAGE]))
    return shown + ", ..." * (len(labels) > LABELS_IN_A_MESSAGE)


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

"""What a user may pass as a direction of a set."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from reachsec.base import alignment
from reachsec.base.alignment import Axis
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError


class Directions(NamedTuple):
    """A set's coordinates, and the rows that other labels name, or the reason why one cannot be."""

    axis: Axis
    named: Mapping[str, Array | str]

    def row(self, d: Any) -> Array | None:
        """The row that a label names, or None if `d` is no such label."""
        if (
            not isinstance(d, str)
            or not self.named
            or (d in self.axis.labels and d not in self.named)
        ):
            return None
        found = self.named.get(d)
        if found is None:
            known = listing([*self.axis.labels, *self.named])
            raise ModelError(f"d: {d!r} is unknown; use a vector, or one of the labels {known}")
        if isinstance(found, str):
            raise ModelError(found)
        return found

    def columns(self, d: Any) -> tuple[Array, bool]:
        """Directions as columns, and whether just one was given."""
        row = self.row(d)
        return alignment.columns(d, "d", self.axis) if row is None else (row[:, None], True)

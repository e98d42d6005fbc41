"""The directions along which a user may ask for a set's support.

A direction is a vector in the set's coordinates, several vectors as columns, or a label. A label
names one of the coordinates, or another signal, such as an output or an input of the plant.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from reachsec.base import alignment
from reachsec.base.alignment import Axis
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError


class Directions(NamedTuple):
    """The labels that a set knows, with which it turns a user's argument `d` into numbers.

    Attributes
    ----------
    axis
        The labels of the set's own coordinates.
    named
        For the label of each other signal, the row of weights that gives that signal. If the set
        cannot bound the signal, it holds the message that says why instead.
    beyond
        For the label of a signal that its row does not give in full, the most that the rest adds.
    """

    axis: Axis
    named: Mapping[str, Array | str]
    beyond: Mapping[str, float] = {}

    def row(self, d: Any) -> Array | None:
        """Return the row of the signal that `d` names, or None if `d` is to be read by `axis`.

        It raises ModelError for an unknown label, and for a signal that the set cannot bound.
        """
        if not isinstance(d, str) or not self.named:
            return None
        if d in self.named:
            row_or_refusal = self.named[d]
            if isinstance(row_or_refusal, str):
                raise ModelError(row_or_refusal)
            return row_or_refusal
        if d in self.axis.labels:
            return None
        known = listing([*self.axis.labels, *self.named])
        raise ModelError(f"d: {d!r} is unknown; use a vector, or one of the labels {known}")

    def columns(self, d: Any) -> tuple[Array, bool]:
        """Return the directions, as (coordinate, direction), and whether just one was given."""
        row = self.row(d)
        if row is None:
            return alignment.columns(d, "d", self.axis)
        return row[:, None], True

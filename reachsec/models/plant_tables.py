"""The matrices of `Plant.from_matrices`, which may be pandas tables with labels of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.labels import numbered
from reachsec.base.types import Labels
from reachsec.errors import ModelError
from reachsec.models.equilibrium import as_equilibrium
from reachsec.models.signals import INPUT, OUTPUT, STATE, Axes, Signals, is_keyed
from reachsec.models.systems import System, as_sample_time

# The axes of a pandas table. A Series has only one, which is then both.
ROWS = 0
COLUMNS = -1


def system_of_tables(F: Any, G: Any, C: Any, dt: Any) -> tuple[System, Axes]:
    """Check the matrices of `Plant.from_matrices`, and return them as a system with its axes.

    The system has the default labels. If the matrices are pandas tables, their labels put them in
    one order, and become the aliases of the axes.
    """
    n = checks.square_size(F, "F")
    state_aliases = _state_aliases(F, G, C, n)
    states = Axis(numbered("x", n), (state_aliases,))

    # A first reading, with only the states in order, gives the numbers of inputs and outputs.
    A = alignment.matrix(F, "F", states, states)
    B = np.zeros((n, 0)) if G is None else alignment.matrix(G, "G", states, "inputs")
    H = alignment.matrix(C, "C", "outputs", states)
    if not H.size:
        raise ModelError("F and C must have at least one state and one output")
    output_labels = numbered("y", len(H))
    input_labels = numbered("u", B.shape[1])

    # A second reading puts those in order too. A table may have been given transposed.
    output_aliases = _aliases_beside_states(C, (ROWS, COLUMNS), output_labels, states)
    input_aliases = _aliases_beside_states(G, (COLUMNS, ROWS), input_labels, states)
    H = alignment.matrix(C, "C", Axis(output_labels, (output_aliases,)), states)
    if G is not None:
        B = alignment.matrix(G, "G", states, Axis(input_labels, (input_aliases,)))

    D = np.zeros((len(output_labels), len(input_labels)))
    system = System.unlabelled([A, B, H, D], as_sample_time(dt), "plant")
    aliases = {STATE: state_aliases, OUTPUT: output_aliases, INPUT: input_aliases}
    return system, Axes.of(system, aliases)


def without_aliases(operating_point: Any, signals: Signals) -> Any:
    """Return the operating point from which some signals were built, without its tables' labels."""
    if operating_point is None or is_keyed(operating_point):
        return signals.operating_point
    levels = signals.given_levels._asdict()
    vectors = {part: values for part, values in levels.items() if not np.isnan(values).any()}
    return as_equilibrium(operating_point)._replace(**vectors)


def _state_aliases(F: Any, G: Any, C: Any, n: int) -> Labels:
    """Return the first labels that any of the tables has for the n states, or none."""
    default_labels = numbered("x", n)
    for table, side in ((F, ROWS), (F, COLUMNS), (G, ROWS), (C, COLUMNS)):
        labels = alignment.own_labels(table, side, default_labels)
        if len(labels) == n:
            return labels
    return ()


def _aliases_beside_states(
    table: Any, sides: Sequence[int], default_labels: Labels, states: Axis
) -> Labels:
    """Return the labels on the first of the sides of G or C that is not the states', or none."""
    for side in sides:
        labels = alignment.own_labels(table, side, default_labels)
        are_states = all(states.knows(label) for label in labels)
        if len(labels) == len(default_labels) and not are_states:
            return labels
    return ()

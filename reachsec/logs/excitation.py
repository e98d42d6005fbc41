"""Whether a log's inputs moved enough, and for a reason of their own, to show what they do.

Identification would return a model from any log, so three kinds are refused beforehand: those in
which an input never moves, in which inputs only move together, and in which only feedback moves an
input.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn
from reachsec.logs.feedback import links_of
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log

# Each refusal goes on from these words to say where the excitation belongs.
REMEDY = "log a test in which steps or a random binary signal are added to"


class DirectTerms(NamedTuple):
    """Which inputs act within the sample, and which others a fit may find to, both as (k,)."""

    is_known: Array
    is_possible: Array


def require_excitation(log: Log, record: Record, direct_term: bool | None) -> DirectTerms:
    """Refuse a log whose inputs never move, move together, or are moved by feedback alone.

    Otherwise return which inputs act on the readings within the sample. `direct_term` says that all
    do or that none does, or is None if the log is to decide.
    """
    k = log.inputs.shape[1]
    none = np.zeros(k, dtype=bool)
    if k == 0:
        return DirectTerms(none, none)
    _require_moving_inputs(log, record)
    _require_independent_inputs(log, record)
    if direct_term:
        return DirectTerms(~none, none)

    links = links_of(log, record)
    if links.is_feedback_alone.any():
        raise ModelError(
            f"log: feedback alone moves {_input_listing(log, links.is_feedback_alone)}, as the "
            "readings explain all that it does, so a model would be that of the controller and not "
            f"of the plant; {REMEDY} the set points, or to the inputs. If no controller ran, the "
            "plant has a direct term, so pass direct_term=True"
        )
    if direct_term is not None:
        return DirectTerms(none, none)
    if links.is_unclear.any():
        warn(
            f"log: the readings move with {_input_listing(log, links.is_unclear)} within one "
            "sample, and the model takes that for a controller's work. Pass direct_term=False if "
            "it is. If no controller ran, the gains are wrong, so pass direct_term=True"
        )
    if links.is_taken_late.any():
        warn(
            f"log: the readings jump with {_input_listing(log, links.is_taken_late)} within one "
            "sample, but the model takes that a sample late, so that an input_range can be "
            "analysed under any controller. Pass direct_term=True to fit the jump, or False to "
            "keep this"
        )
    return DirectTerms(links.is_direct, links.is_unlinked)


def _input_listing(log: Log, is_named: Array) -> str:
    """Return the labels of the inputs that are flagged, for a message."""
    return listing([log.labels[index] for index in np.flatnonzero(is_named)])


def _require_moving_inputs(log: Log, record: Record) -> None:
    is_constant = np.ptp(record.inputs, axis=0) == 0
    is_clipped = is_constant & (np.nanmax(log.inputs, axis=0) > np.nanmin(log.inputs, axis=0))
    if is_clipped.any():
        raise ModelError(
            f"log: the input {_input_listing(log, is_clipped)} never comes within its input_range, "
            "so the plant would have felt none of its moves; give the range in the log's units"
        )
    if is_constant.any():
        raise ModelError(
            f"log: the input {_input_listing(log, is_constant)} never moves, so the log cannot "
            f"show what it does; {REMEDY} it, or leave it out of inputs"
        )


# Inputs move together if a combination of them has less than this share of their variance. What
# little tells them apart is then more likely rounding, or the noise of a meter, than a real move.
LEAST_INDEPENDENT_SHARE = 1e-3


def _require_independent_inputs(log: Log, record: Record) -> None:
    is_logged = ~np.isnan(log.inputs).any(axis=1)
    inputs = record.inputs[record.rows][is_logged]
    if len(inputs) < 2 or not np.ptp(inputs, axis=0).all():
        inputs = record.inputs
    variances, combinations = np.linalg.eigh(np.atleast_2d(np.corrcoef(inputs.T)))
    if variances[0] < LEAST_INDEPENDENT_SHARE:
        takes_part = abs(combinations[:, 0]) > 0.05
        raise ModelError(
            f"log: the inputs {_input_listing(log, takes_part)} always move together, so the log "
            f"cannot tell what each does; {REMEDY} each by itself, or leave one out of inputs"
        )

"""The offsets of a fit, which free it from the belief that a log's mean is an equilibrium.

An offset is the gain of one more input, which is always 1 and comes after the real ones. Separate
runs may each have their own, as when the room was warmer on one day. Each run then has an input
that is 1 in it and 0 in the others.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record


def offset_stretches(record: Record) -> list[slice]:
    """Return the samples over which each offset of a record holds."""
    return record.runs if record.runs_differ else [slice(0, len(record.inputs))]


def with_offsets(record: Record) -> Record:
    """Return the record with an input for each of its offsets."""
    stretches = offset_stretches(record)
    added = [(0, 0), (0, len(stretches))]
    inputs = np.pad(record.inputs, added)
    for column, samples in enumerate(stretches, start=record.inputs.shape[1]):
        inputs[samples, column] = 1
    variances = None if record.variances is None else np.pad(record.variances, added)
    return record._replace(inputs=inputs, variances=variances)


def with_mean_offset(model: Filter, input_count: int, offset_count: int = 1) -> Filter:
    """Return a model with `offset_count` offsets, each the mean of those that it has now."""
    own_count = model.G.shape[1] - input_count
    means = np.full((own_count, offset_count), 1 / own_count)

    def changed(gains: Array) -> Array:
        return np.hstack([gains[:, :input_count], gains[:, input_count:] @ means])

    G = changed(model.G)
    D = changed(model.D)
    return Filter(model.F, G, model.C, D, model.L, model.covariance, SETTLED_IN_A_FIT)


def for_record(model: Filter, record: Record) -> Filter:
    """Return a model with as many offsets as a record has, as a start for a fit to it."""
    input_count = record.inputs.shape[1]
    offset_count = len(offset_stretches(record))
    if model.G.shape[1] == input_count + offset_count:
        return model
    return with_mean_offset(model, input_count, offset_count)


def without_offsets(model: Filter, input_count: int) -> Filter:
    """Return the model of the deviations from any levels at which it rests."""
    G = model.G[:, :input_count]
    D = model.D[:, :input_count]
    return Filter(model.F, G, model.C, D, model.L, model.covariance)

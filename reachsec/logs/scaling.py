"""The change to signals with a mean of 0 and a spread of 1, in which a model is identified."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array, Labels
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import record_of
from reachsec.logs.reading import Log


class Scaling(NamedTuple):
    """The label, the mean and the standard deviation of each input and reading, as (k + m,)."""

    labels: Labels
    means: Array
    units: Array

    @classmethod
    def of(cls, log: Log) -> "Scaling":
        """Return the scaling of a log."""
        record = record_of(log)  # its inputs are clipped, as the plant got them
        signals = np.hstack([record.inputs[record.rows], log.readings])
        units = np.nanstd(signals, axis=0)
        units[units == 0] = 1
        return cls(log.labels, np.nanmean(signals, axis=0), units)

    def scale_log(self, log: Log) -> Log:
        """Return a log, with its inputs' ranges, in the scaled signals."""
        input_units, reading_units = np.split(self.units, [log.inputs.shape[1]])
        deviations = shifted(log, self.means)
        return deviations._replace(
            inputs=deviations.inputs / input_units,
            readings=deviations.readings / reading_units,
            ranges=None if deviations.ranges is None else deviations.ranges / input_units[:, None],
        )

    def scale_levels(self, levels: Array) -> Array:
        """Return values of the inputs and readings, as (k + m,), in the scaled signals."""
        return (levels - self.means) / self.units

    def unscale_levels(self, levels: Array) -> Array:
        """Return values of the scaled signals, as (k + m,), in the user's units."""
        return self.means + levels * self.units

    def unscale_model(self, model: Filter) -> Filter:
        """Return a model of the scaled signals, which has no offset, in the user's units."""
        input_units, reading_units = np.split(self.units, [model.G.shape[1]])
        G = model.G / input_units
        C = reading_units[:, None] * model.C
        D = reading_units[:, None] * model.D / input_units
        L = model.L / reading_units
        covariance = model.covariance * np.outer(reading_units, reading_units)
        return Filter(model.F, G, C, D, L, covariance)


def shifted(log: Log, levels: Array) -> Log:
    """Return a log, with its inputs' ranges, as deviations from `levels`, which is as (k + m,)."""
    if log.ranges is not None:
        log = log._replace(ranges=log.ranges - levels[: len(log.ranges), None])
    return log.about(levels)

"""Keeping the inputs out of a slow drift that they do not cause.

A load that is not in the log makes the readings drift, and the model gets a slow mode for that. A
fit also lets the inputs drive that mode a little, by chance. The mode adds their push up for so
long that it swamps the steady gain, and may even turn its sign. So an input keeps its part in a
slow mode only if the log shows that it has one.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.logs.prediction_error import Fit, evaluate_model


class DriftFreeFit(NamedTuple):
    """A fit, and which of its inputs were taken out of a slow mode, as (k,)."""

    fit: Fit
    is_taken_out: Array


# A mode may be a drift if the log lasts for fewer than this many of its time constants,
DRIFT_TIME_CONSTANTS = 50.0
# and if some other mode, which can carry the inputs' effect, is at least this many times as quick.
QUICKER_MODE = 10.0


def without_driven_drift(fit: Fit, record: Record, is_doubtful: Array) -> DriftFreeFit:
    """Return a fit in which no input drives a slow mode unless that pays for its parameter.

    Only the inputs that are flagged in `is_doubtful`, as (k,), are tried. The record's other inputs
    are its offsets, which stay as they are.
    """
    sample_count = len(record.inputs)
    is_taken_out = np.zeros(len(is_doubtful), dtype=bool)
    for radius, projector in _slow_modes(fit.model.F, sample_count):
        # This is Schwarz's charge, by which the order was chosen too.
        charge = np.log(sample_count) * np.trace(projector)
        is_out_of_mode = np.zeros(len(is_doubtful), dtype=bool)
        for index in np.flatnonzero(is_doubtful):
            G = fit.model.G.copy()
            G[:, index] -= projector @ G[:, index]
            trial = _changed_fit(fit.model, fit.model.F, G, record)
            if trial is not None and trial.deviance < fit.deviance + charge:
                fit = trial
                is_out_of_mode[index] = True
        is_taken_out |= is_out_of_mode

        # No controller can hold a mode that nothing drives. If the log allows it, such a mode is
        # made to die out within about the log's length.
        stable_radius = 1 - 1 / sample_count
        if is_out_of_mode.any() and is_out_of_mode.all() and radius > stable_radius:
            F = fit.model.F + (stable_radius / radius - 1) * fit.model.F @ projector
            trial = _changed_fit(fit.model, F, fit.model.G, record)
            if trial is not None and trial.deviance < fit.deviance + charge:
                fit = trial
    return DriftFreeFit(fit, is_taken_out)


def _changed_fit(model: Filter, F: Array, G: Array, record: Record) -> Fit | None:
    changed = Filter(F, G, model.C, model.D, model.L, model.covariance, SETTLED_IN_A_FIT)
    return evaluate_model(changed, record)


def _slow_modes(F: Array, sample_count: int) -> list[tuple[float, Array]]:
    """Return the radius of each slow mode of F, or pair of them, and the projector onto it."""
    poles, vectors = np.linalg.eig(F)
    rates = abs(1 - poles)
    highest_rate = min(DRIFT_TIME_CONSTANTS / sample_count, rates.max() / QUICKER_MODE)
    left_vectors = np.linalg.pinv(vectors)
    modes = []
    for mode in np.argsort(rates):
        if rates[mode] < highest_rate and poles[mode].imag >= 0:
            projector = np.outer(vectors[:, mode], left_vectors[mode]).real
            if poles[mode].imag:
                projector = 2 * projector
            modes.append((abs(poles[mode]), projector))
    return modes

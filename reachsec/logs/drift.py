"""Keeping the inputs out of a slow drift that they do not cause.

A load that is not in the log makes the readings drift, and the model gets a slow mode for that. A
fit also lets the inputs drive that mode a little, by chance. The mode adds their push up for so
long that it swamps the steady gain, and may even turn its sign. So an input keeps its part in a
slow mode only if the log shows that it has one.
"""

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.logs.prediction_error import FINAL_TOLERANCE, Fit, evaluate_model, refine

# A mode may be a drift if the log lasts for fewer than this many of its time constants,
DRIFT_TIME_CONSTANTS = 50.0
# and if some other mode, which can carry the inputs' effect, is at least this many times as quick.
QUICKER_MODE = 10.0
# It is none if merely taking the inputs out of it costs this much deviance for each sample.
HOPELESS_LOSS = 0.2
# The fit without the inputs' part in a drift takes at most this many steps.
MOST_STEPS = 12


def without_driven_drift(
    fit: Fit, record: Record, is_doubtful: Array, progress: Progress
) -> Fit | None:
    """Return a fit in which some inputs drive no slow mode, or None if the log shows that they do.

    The inputs are those that are flagged in `is_doubtful`, as (k,). The record's other inputs, such
    as its offsets, stay free. As many slow modes as the log allows are taken for a drift.
    """
    if not is_doubtful.any():
        return None
    sample_count = len(record.inputs)
    rates = np.unique(abs(1 - np.linalg.eigvals(fit.model.F)))
    highest_rate = min(DRIFT_TIME_CONSTANTS / sample_count, rates[-1] / QUICKER_MODE)
    inputs = np.flatnonzero(is_doubtful)
    for index in np.flatnonzero(rates < highest_rate)[::-1]:
        model, is_held = _undriven(fit.model, rates[index : index + 2].mean(), inputs)
        trial = evaluate_model(model, record)
        if trial is None or trial.deviance > fit.deviance + HOPELESS_LOSS * sample_count:
            continue
        trial = refine(trial, record, FINAL_TOLERANCE, progress, MOST_STEPS, is_held)
        # This is Schwarz's charge, by which the order was chosen too.
        drift_count = int(is_held.any(axis=1).sum())
        tolerated = fit.deviance + np.log(sample_count) * drift_count * len(inputs)
        if trial.deviance < tolerated:
            fading = evaluate_model(_fading(trial.model, drift_count, sample_count), record)
            return fading if fading is not None and fading.deviance < tolerated else trial
    return None


def _undriven(model: Filter, rate: float, inputs: Array) -> tuple[Filter, Array]:
    """Return a model whose modes that are slower than a `rate` some inputs do not drive.

    Those modes are its last states. The mask, as (n, n + k + m), marks the entries of [F G L] that
    must stay zero for that to hold.
    """
    F, basis, quick_count = scipy.linalg.schur(
        model.F, sort=lambda real, imaginary: abs(1 - complex(real, imaginary)) > rate
    )
    # This takes the slow states out of the quick ones, so that the quick response stays as it is.
    coupling = scipy.linalg.solve_sylvester(
        F[:quick_count, :quick_count],
        -F[quick_count:, quick_count:],
        -F[:quick_count, quick_count:],
    )
    basis[:, quick_count:] += basis[:, :quick_count] @ coupling
    FGL = np.linalg.solve(basis, np.hstack([model.F @ basis, model.G, model.L]))

    n, k = model.G.shape
    is_held = np.zeros(FGL.shape, dtype=bool)
    is_held[quick_count:, :quick_count] = True
    is_held[quick_count:, n + inputs] = True
    F, G, L = np.hsplit(np.where(is_held, 0.0, FGL), [n, n + k])
    return Filter(F, G, model.C @ basis, model.D, L, model.covariance, SETTLED_IN_A_FIT), is_held


def _fading(model: Filter, drift_count: int, sample_count: int) -> Filter:
    """Return the model with a drift, in its last states, that dies out within about a log's length.

    No controller could hold a mode that nothing drives and that never dies out.
    """
    F = model.F.copy()
    drift = F[-drift_count:, -drift_count:]
    radius = abs(np.linalg.eigvals(drift)).max()
    drift *= min(1, (1 - 1 / sample_count) / radius)
    return Filter(F, model.G, model.C, model.D, model.L, model.covariance, SETTLED_IN_A_FIT)

"""Finding a model from a log, and its operating point.

The model is the innovation form x⁺ = F x + G u + L ε, y = C x + D u + ε that makes the log most
likely. `identify_model` takes these steps:

1. It leaves out whatever may be a glitch, and scales each signal to unit spread (`scaling`).
2. It refuses a log that cannot show a model, and finds the inputs that act within the sample
   (`excitation` and `feedback`).
3. It chooses the order and the `dead_times` (`order_search`). Each fit starts from a `subspace`
   model, which `prediction_error` improves.
4. It screens the log again with the chosen model, and fits closely to all of it (`_final_fit`).
5. It finds the `steady_gains`, keeps the inputs out of a mere `drift`, and turns the fit's
   `offsets` into an `operating_point`.
6. It warns of whatever the log leaves in doubt (`model_doubts`).
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import ModelError, SolverError
from reachsec.logs import model_doubts
from reachsec.logs.dead_times import with_delay_states, with_delayed_inputs
from reachsec.logs.excitation import require_excitation
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.offsets import for_record, with_mean_offset, with_offsets, without_offsets
from reachsec.logs.operating_point import levels_at_rest, resting_model
from reachsec.logs.order_search import Candidate, OrderSearch, samples_needed, subspace_starts
from reachsec.logs.prediction_error import FINAL_TOLERANCE, Fit, evaluate_model, refine
from reachsec.logs.reading import Log
from reachsec.logs.scaling import Scaling, shifted
from reachsec.logs.screening import require_readings, screen_log
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.logs.subspace import Autoregression, runs_differ


def identify_model(
    log: Log, order: int | None, point: Array, direct_term: bool | None
) -> tuple[Filter, Array]:
    """Return the innovation form that explains a log best, and its operating point.

    Parameters
    ----------
    log : Log
        The log, in the user's units and not as deviations.
    order : int or None
        The number of states, with those for dead time, or None to choose it.
    point : ndarray
        The operating point of the inputs and then the readings, as (k + m,), with NaN for each
        level that the user left open.
    direct_term : bool or None
        Whether to fit D, or None to fit the columns of it that the log shows.

    Returns
    -------
    model : Filter
        The model of the deviations from the operating point, in the user's units.
    levels : ndarray
        The operating point, with the open levels filled in so that the model rests, as (k + m,).
    """
    try:
        # A degenerate log makes some trial models overflow. None is kept unless its fit is finite.
        with np.errstate(all="ignore"), Progress(None, "identifying", "step") as progress:
            return _identify(log, order, point, direct_term, progress)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            "no model could be fitted, as some of the log's signals follow from the others to the "
            "last digit; leave out a column that is computed from others, or try another order"
        ) from error


def _identify(
    log: Log, order: int | None, point: Array, direct_term: bool | None, progress: Progress
) -> tuple[Filter, Array]:
    warn_if_sparse(log)
    _require_enough_readings(log, order)
    rough_log = screen_log(log, None, cut_at_jumps=True)
    _require_enough_readings(rough_log, order)
    scaling = Scaling.of(rough_log)
    rough_log = scaling.scale_log(rough_log)
    record = record_of(rough_log)
    _require_distinct_readings(record)
    is_direct, may_be_direct = require_excitation(rough_log, record, direct_term)

    record = record._replace(runs_differ=runs_differ(record, is_direct))
    search = OrderSearch(record, is_direct, order, progress)
    chosen = search.best(may_be_direct)
    is_direct = np.asarray(chosen.model.D[:, : len(is_direct)].any(axis=0))

    # With a model to tell glitches from fast moves, the other suspects can be put back.
    screened_log = _screened(scaling.scale_log(log), chosen)
    record = with_delayed_inputs(record_of(screened_log), chosen.delays)
    record = record._replace(runs_differ=runs_differ(record, is_direct))
    fit = _final_fit(chosen.model, record, is_direct, progress, start_afresh_too=order is None)

    resting = resting_model(fit, record, scaling.scale_levels(point), progress)
    model_doubts.warn_of_model(resting, record, scaling, search.dead_times.inputs_act)
    model = with_delay_states(resting.model, chosen.delays)
    levels = np.where(np.isnan(point), scaling.unscale_levels(resting.levels), point)
    return scaling.unscale_model(model), levels


def _require_enough_readings(log: Log, order: int | None) -> None:
    if order is None:
        require_readings(log, samples_needed(1, log), "a model")
    else:
        require_readings(log, samples_needed(order, log), f"a model of order {order}")


def _require_distinct_readings(record: Record) -> None:
    """Refuse readings of which one is a combination of the others, as Σ would be singular."""
    correlations = np.corrcoef(np.nan_to_num(record.readings).T)
    eigenvalues = np.linalg.eigvalsh(np.atleast_2d(correlations))
    if eigenvalues[0] < 1e-12:
        raise ModelError("log has a reading that repeats another; leave one of them out of outputs")


def _screened(log: Log, chosen: Candidate) -> Log:
    """Return a scaled log without what the chosen model shows to be no measurements."""
    all_open = np.full(len(log.labels), np.nan)
    k = log.inputs.shape[1]
    levels = levels_at_rest(with_mean_offset(chosen.model, k), all_open, readings_are_shown=False)
    model = with_delay_states(without_offsets(chosen.model, k), chosen.delays)
    screened = screen_log(shifted(log, levels), model, cut_at_jumps=True)
    return shifted(screened, -levels)


def _final_fit(
    chosen: Filter, record: Record, is_direct: Array, progress: Progress, start_afresh_too: bool
) -> Fit:
    """Return the chosen model, fitted closely to the whole record.

    A candidate that was fitted without the last rows may be near the wrong minimum. So with
    `start_afresh_too`, a subspace model of all rows is refined as well, and the better one wins.
    """
    starts = [for_record(chosen, record)]
    if start_afresh_too:
        order = len(chosen.F)
        autoregression = Autoregression(record, is_direct, fewest_lags=order + 1)
        starts += subspace_starts(autoregression, order)[:1]

    record = with_offsets(record)
    fits = []
    for start in starts:
        fit = evaluate_model(start, record)
        if fit is not None:
            fits.append(refine(fit, record, FINAL_TOLERANCE, progress))
    if not fits:
        raise SolverError("the model that was chosen cannot follow this log; try another order")
    return min(fits, key=lambda fit: fit.deviance)

"""Finding a model from a log: its dead times, its order, and whether it deserves trust.

The model is the innovation form x⁺ = F x + G u + L ε, y = C x + ε that makes the log most likely.
Fits are compared by their *deviance*, which is -2 log likelihood. `identify_model` takes these
steps, and each rule has one function:

1. It leaves out whatever may be a glitch, and scales each signal to unit spread (`_scaling_of`).
2. It refuses a log that cannot show a model (`_require_enough_readings`, `require_excitation` and
   `_require_distinct_readings`).
3. It finds each input's dead time from a long autoregression. Models are tried both with and
   without that dead time (`_delay_choices`).
4. It fits *candidates* roughly, and takes the one of least cost. That is `_choose_order`, or
   `_choose_for_given_order` if the user gave the order. Each fit starts from a subspace model
   (`_subspace_starts`), which the prediction-error method improves (`_rough_fit`).
5. It screens the log again with the chosen model, and fits closely to all of it (`_final_fit`).
6. It warns of a model that is unstable or explains little (`_warn_if_unstable` and
   `_explains_little`).

Dead time is fitted by delaying the inputs in the record, which takes no parameters. Only afterwards
does the model get a state for each sample of delay.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import ModelError, SolverError, warn
from reachsec.logs.excitation import require_excitation
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.model_fit import simulate_record
from reachsec.logs.prediction_error import MOST_STEPS, Fit, evaluate_model, refine
from reachsec.logs.reading import Log
from reachsec.logs.screening import require_readings, screen_log
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.logs.subspace import Autoregression
from reachsec.logs.tables import empty_rows
from reachsec.numerics.matrices import describe_eigenvalue, dominant_eigenvalue


class Candidate(NamedTuple):
    """A model of the record with its inputs delayed, and a cost to compare it by.

    The `model` has no states for the `delays`, which are in samples, as (k,). The `cost` is a
    deviance plus a charge for the parameters.
    """

    model: Filter
    delays: Array
    cost: float


def identify_model(log: Log, order: int | None, point: Array) -> tuple[Filter, Array]:
    """Return the innovation form that explains a log best, and its operating point.

    Parameters
    ----------
    log : Log
        The log, in the user's units and not as deviations.
    order : int or None
        The number of states, with those for dead time, or None to choose it.
    point : ndarray
        The operating point of the inputs and then the readings, as (k + m,). NaN stands for the
        signal's mean.

    Returns
    -------
    model : Filter
        The model of the deviations from the operating point, in the user's units.
    levels : ndarray
        The operating point with the means filled in, as (k + m,).
    """
    warn_if_sparse(log)
    _require_enough_readings(log, order)
    rough_log = screen_log(log, None)
    _require_enough_readings(rough_log, order)
    scaling = _scaling_of(rough_log, point)
    rough_log = scaling.scale_log(rough_log)
    require_excitation(rough_log)
    record = record_of(rough_log)
    _require_distinct_readings(record)

    with Progress(None, "identifying", "step") as progress:
        lowest_order = 1 if order is None else order
        autoregression = Autoregression(record, fewest_lags=lowest_order + 1)
        delays, inputs_act = autoregression.dead_times()
        if order is None:
            chosen = _choose_order(record, delays, progress)
        else:
            chosen = _choose_for_given_order(record, autoregression, delays, order, progress)

        # With a model to tell glitches from fast moves, the other suspects can be put back.
        rough_model = _with_delay_states(chosen.model, chosen.delays)
        record = record_of(screen_log(scaling.scale_log(log), rough_model))
        model = _final_fit(chosen, record, progress, start_afresh_too=order is None)

    _warn_if_unstable(model, record)
    if _explains_little(model, record, inputs_act):
        warn(
            "the model explains little of the log, so a verdict on it means little; check the "
            "columns, or log a test that moves the readings well beyond their noise"
        )
    return scaling.unscale_model(model), scaling.levels


# A model of any order needs this many readings of each sensor.
FEWEST_SAMPLES = 50
# It also needs this many for each of its parameters, counted for one more state than it has.
SAMPLES_PER_PARAMETER = 5


def _samples_needed(order: int, log: Log | Record) -> int:
    return max(FEWEST_SAMPLES, SAMPLES_PER_PARAMETER * _parameter_count(order + 1, log))


def _parameter_count(order: int, log: Log | Record) -> int:
    """Return n (k + 2 m), the entries of F, G, L and C less n² for the free coordinates."""
    return order * (log.inputs.shape[1] + 2 * log.readings.shape[1])


def _require_enough_readings(log: Log, order: int | None) -> None:
    if order is None:
        require_readings(log, _samples_needed(1, log), "a model")
    else:
        require_readings(log, _samples_needed(order, log), f"a model of order {order}")


def _require_distinct_readings(record: Record) -> None:
    """Refuse readings of which one is a combination of the others, as Σ would be singular."""
    correlations = np.corrcoef(np.nan_to_num(record.readings).T)
    eigenvalues = np.linalg.eigvalsh(np.atleast_2d(correlations))
    if eigenvalues[0] < 1e-12:
        raise ModelError("log has a reading that repeats another; leave one of them out of outputs")


class _Scaling(NamedTuple):
    """The change to signals of unit spread about the operating point, in which all fits are made.

    `levels` is that point, as (k + m,). The units are standard deviations, as (k,) and (m,).
    """

    levels: Array
    input_units: Array
    reading_units: Array

    def scale_log(self, log: Log) -> Log:
        """Return a log, with its inputs' ranges, as scaled deviations."""
        ranges = log.ranges
        if ranges is not None:
            input_levels = self.levels[: len(self.input_units)]
            ranges = (ranges - input_levels[:, None]) / self.input_units[:, None]
        deviations = log.about(self.levels)
        return deviations._replace(
            inputs=deviations.inputs / self.input_units,
            readings=deviations.readings / self.reading_units,
            ranges=ranges,
        )

    def unscale_model(self, model: Filter) -> Filter:
        """Return a model of the scaled signals, whose D is zero, in the user's units."""
        G = model.G / self.input_units
        C = self.reading_units[:, None] * model.C
        L = model.L / self.reading_units
        covariance = model.covariance * np.outer(self.reading_units, self.reading_units)
        return Filter(model.F, G, C, model.D, L, covariance)


def _scaling_of(log: Log, point: Array) -> _Scaling:
    """Return the scaling of a log about a `point`, with the signal's mean where that is NaN."""
    record = record_of(log)  # its inputs are clipped, as the plant got them
    signals = np.hstack([record.inputs[record.rows], log.readings])
    levels = np.where(np.isnan(point), np.nanmean(signals, axis=0), point)
    units = np.nanstd(signals, axis=0)
    units[units == 0] = 1
    input_units, reading_units = np.split(units, [log.inputs.shape[1]])
    return _Scaling(levels, input_units, reading_units)


# Dead time is fitted apart from this many samples up, summed over the inputs. A single sample is
# left to an ordinary state.
SHORTEST_DEAD_TIME = 2


def _delay_choices(delays: Array) -> list[Array]:
    """Return the delays to try: first none, and then those that were found, if they are long."""
    choices = [np.zeros_like(delays)]
    if delays.sum() >= SHORTEST_DEAD_TIME:
        choices.append(delays)
    return choices


def _with_delayed_inputs(record: Record, delays: Array) -> Record:
    """Return the record with each input some samples later.

    Each run loses its first samples, since the inputs that act in them came before it began.
    """
    if not delays.any():
        return record
    samples = np.arange(len(record.inputs))
    source_samples = np.maximum(samples[:, None] - delays, 0)
    inputs = np.take_along_axis(record.inputs, source_samples, axis=0)
    variances = record.variances
    if variances is not None:
        variances = np.take_along_axis(variances, source_samples, axis=0)

    runs = []
    for run in record.runs:
        start = run.start + delays.max()
        if start < run.stop:
            runs.append(slice(start, run.stop))
    return record._replace(inputs=inputs, variances=variances, runs=runs)


def _with_delay_states(model: Filter, delays: Array) -> Filter:
    """Return a model of the delayed inputs as one of the inputs themselves.

    Each late input enters a chain of new states, and the last of those takes its place.
    """
    n = len(model.F)
    added_states = delays.sum()
    F = np.pad(model.F, (0, added_states))
    G = np.pad(model.G, [(0, added_states), (0, 0)])
    C = np.pad(model.C, [(0, 0), (0, added_states)])
    L = np.pad(model.L, [(0, added_states), (0, 0)])
    for index in np.flatnonzero(delays):
        first_state = n + delays[:index].sum()
        chain = first_state + np.arange(delays[index])
        G[:, index] = 0
        G[first_state, index] = 1
        F[chain[1:], chain[:-1]] = 1
        F[:n, chain[-1]] = model.G[:, index]
    return Filter(F, G, C, model.D, L, model.covariance)


def _subspace_starts(autoregression: Autoregression, order: int) -> list[Filter]:
    """Return up to three first models of an order, from ever more lags.

    They use the lags that Akaike's criterion prefers, three times as many, and all that there are,
    but more than `order` if the window allows it. A model that cannot be computed is left out.
    """
    best_lags = autoregression.best_lags
    lag_counts = set()
    for wanted_lags in (best_lags, 3 * best_lags, autoregression.lags):
        enough_lags = max(wanted_lags, order + 1)
        lag_counts.add(min(enough_lags, autoregression.lags))

    starts = []
    for lags in sorted(lag_counts):
        with contextlib.suppress(np.linalg.LinAlgError):
            model = autoregression.model(order, lags)
            if model is not None:
                starts.append(model)
    return starts


# While candidates are compared, a fit ends when its steps gain less than this in the deviance.
ROUGH_TOLERANCE = 1.0


def _rough_fit(
    starts: list[Filter], record: Record, progress: Progress, most_steps: int
) -> Fit | None:
    """Return the most likely of the `starts` after refining it, or None if none is usable."""
    fits = []
    for start in starts:
        fit = evaluate_model(start, record)
        if fit is not None:
            fits.append(fit)
    if not fits:
        return None
    best_start = min(fits, key=lambda fit: fit.deviance)
    return refine(best_start, record, ROUGH_TOLERANCE, progress, most_steps)


def _cheapest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def _choose_order(record: Record, delays: Array, progress: Progress) -> Candidate:
    """Return the best candidate of any order, with or without the dead time."""
    candidates = [_search_orders(record, choice, progress) for choice in _delay_choices(delays)]
    return _cheapest(candidates)


# This share of the rows with readings, at the end of the log, is kept out of the candidates' fits.
HELD_OUT_SHARE = 0.25
# No higher order than this is tried, not counting the states for dead time.
HIGHEST_CHOSEN_ORDER = 12
# The search ends when this many further states have not lowered the cost.
FUTILE_ORDERS = 2
# A candidate's fit takes at most this many steps. A superfluous state crawls on for long, and gains
# nothing on the held-out rows.
STEPS_PER_ORDER = 12


def _search_orders(record: Record, delays: Array, progress: Progress) -> Candidate:
    """Return the candidate with these delays whose order predicts the log best.

    The orders are tried from 1 upwards, and each is fitted without the last rows. Those are too few
    to decide alone, so the cost is the deviance of all rows plus Schwarz's charge, which is the log
    of the number of rows for each parameter and each sample of delay.
    """
    record = _with_delayed_inputs(record, delays)
    read_samples = np.flatnonzero(~empty_rows(record.readings))
    read_count = len(read_samples)
    first_held_out = read_samples[int((1 - HELD_OUT_SHARE) * read_count)]
    autoregression = Autoregression(record.head(first_held_out), fewest_lags=2)
    record = _about_equilibrium(record, autoregression)
    training_record = record.head(first_held_out)

    candidates: list[Candidate] = []
    highest_order = min(HIGHEST_CHOSEN_ORDER, autoregression.lags - 1)
    for order in range(1, highest_order + 1):
        if candidates:
            best_order = len(_cheapest(candidates).model.F)
            if order > best_order + FUTILE_ORDERS or _samples_needed(order, record) > read_count:
                break
        starts = _subspace_starts(autoregression, order)
        training_fit = _rough_fit(starts, training_record, progress, STEPS_PER_ORDER)
        if training_fit is None:
            continue
        whole_fit = evaluate_model(training_fit.model, record)
        if whole_fit is None:
            continue
        # The first samples are left out, as delays drop them and a free start can fit them.
        deviance = whole_fit.likelihood.terms[autoregression.lags :].sum()
        charge = np.log(read_count) * (_parameter_count(order, record) + delays.sum())
        candidates.append(Candidate(whole_fit.model, delays, deviance + charge))

    if not candidates:
        raise SolverError("no model has a stable predictor on this log; pass an order=")
    return _cheapest(candidates)


def _about_equilibrium(record: Record, autoregression: Autoregression) -> Record:
    """Return the record as deviations from the autoregression's equilibrium.

    The log's mean is not quite an equilibrium, and a spurious integrator would take up the rest.
    """
    m = record.readings.shape[1]
    reading_levels, input_levels = np.split(autoregression.equilibrium(), [m])
    return record._replace(
        inputs=record.inputs - input_levels, readings=record.readings - reading_levels
    )


# Dead time that the order cannot hold is worth a warning if it gains this much deviance per sample.
DEAD_TIME_GAIN = 0.05


def _choose_for_given_order(
    record: Record, autoregression: Autoregression, delays: Array, order: int, progress: Progress
) -> Candidate:
    """Return the best candidate of an order, and warn if that is too low for the dead time."""
    candidates = []
    for choice in _delay_choices(delays):
        if choice.sum() < order:
            candidates.append(_fit_given_order(record, autoregression, choice, order, progress))
    chosen = _cheapest(candidates)

    dead_time = int(delays.sum())
    if dead_time >= max(order, SHORTEST_DEAD_TIME):
        larger = _fit_given_order(record, autoregression, delays, order + dead_time, progress)
        if larger.cost < chosen.cost - DEAD_TIME_GAIN * len(record.inputs):
            warn(
                f"the inputs act {dead_time} samples late in all, and each of those takes a state, "
                f"so order={order} cannot hold the dead time; raise it, or leave it out"
            )
    return chosen


def _fit_given_order(
    record: Record, autoregression: Autoregression, delays: Array, order: int, progress: Progress
) -> Candidate:
    """Return the candidate with `order` states, of which the delays take their share.

    `autoregression` is that of the record without delays. The cost is the deviance after the first
    `order` samples plus Akaike's charge, which is 2 for each parameter.
    """
    fitted_order = order - delays.sum()
    if delays.any():
        record = _with_delayed_inputs(record, delays)
        autoregression = Autoregression(record, fewest_lags=fitted_order + 1)
    starts = _subspace_starts(autoregression, fitted_order)
    fit = _rough_fit(starts, record, progress, MOST_STEPS)
    if fit is None:
        raise SolverError(
            f"no model of order {order} has a stable predictor on this log; try another"
        )
    deviance = fit.likelihood.terms[order:].sum()
    return Candidate(fit.model, delays, deviance + 2 * _parameter_count(fitted_order, record))


# The fit of the model that is returned ends when its steps gain less than this in the deviance.
FINAL_TOLERANCE = 0.05


def _final_fit(
    chosen: Candidate, record: Record, progress: Progress, start_afresh_too: bool
) -> Filter:
    """Return the chosen model, fitted closely to the whole record, with states for its delays.

    A candidate that was fitted without the last rows may be near the wrong minimum. So with
    `start_afresh_too`, a subspace model of all rows is refined as well, and the better one wins.
    """
    record = _with_delayed_inputs(record, chosen.delays)
    starts = [chosen.model]
    if start_afresh_too:
        order = len(chosen.model.F)
        fresh_starts = _subspace_starts(Autoregression(record, fewest_lags=order + 1), order)
        starts += fresh_starts[:1]

    fits = []
    for start in starts:
        fit = evaluate_model(start, record)
        if fit is not None:
            fits.append(refine(fit, record, FINAL_TOLERANCE, progress))
    model = chosen.model
    if fits:
        model = min(fits, key=lambda fit: fit.deviance).model
    return _with_delay_states(model, chosen.delays)


# A model counts as unstable if its dominant mode would grow by this factor within the log.
UNSTABLE_GROWTH = 20.0


def _warn_if_unstable(model: Filter, record: Record) -> None:
    pole = dominant_eigenvalue(np.linalg.eigvals(model.F))
    log_growth = len(record.readings) * np.log(max(abs(pole), 1))
    if log_growth > np.log(UNSTABLE_GROWTH):
        warn(
            f"the model is unstable, with {describe_eigenvalue(pole)}, though the log is not. "
            "That is right only if feedback held an unstable plant; if not, try another order, or "
            "a richer test"
        )


# A model without inputs explains little if it predicts less than this share of each reading's
# standard deviation.
LEAST_PREDICTION_FIT = 0.05
# A model with inputs explains little if each sensor's simulation fit is below this.
LEAST_SIMULATION_FIT = 0.1
# The simulation fit is judged only if the log lasts for more than this many time constants.
TIME_CONSTANTS_TO_SIMULATE = 20.0


def _explains_little(model: Filter, record: Record, inputs_act: bool) -> bool:
    """Return whether a model of the scaled signals explains little of every reading."""
    has_inputs = model.G.size > 0
    if not has_inputs:
        # The scaled readings have a standard deviation of 1.
        prediction_fits = 1 - np.sqrt(model.covariance.diagonal())
        return bool(prediction_fits.max() < LEAST_PREDICTION_FIT)
    if not inputs_act:
        return True

    pole = dominant_eigenvalue(np.linalg.eigvals(model.F))
    time_constants = len(record.readings) * (1 - abs(pole))
    if time_constants > TIME_CONSTANTS_TO_SIMULATE:
        return bool(simulate_record(model, record).fits.max() < LEAST_SIMULATION_FIT)
    # Noise makes a slow plant drift, which no simulation can follow.
    return False

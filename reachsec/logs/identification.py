"""A model from a log: its dead times, its order, and whether it deserves trust."""

import contextlib
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import ModelError, SolverError, warn
from reachsec.logs.excitation import require_excitation
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record, recorded
from reachsec.logs.model_fit import simulated
from reachsec.logs.noise_fit import require_readings
from reachsec.logs.prediction_error import MOST_STEPS, Fit, evaluated, refined
from reachsec.logs.reading import Log, empty_rows
from reachsec.logs.screening import screened
from reachsec.logs.subspace import Autoregression
from reachsec.numerics.matrices import dominant, in_words

HELD_OUT = 0.25
# The search ends after this many states that gain nothing, or at this order.
FUTILE_ORDERS, HIGHEST_CHOSEN = 2, 12
# The gain in deviance at which refining stops: while choosing, and for the model that is returned.
ROUGH, FINE = 1.0, 0.05
# A superfluous state crawls on for long, and gains nothing on the held-out rows.
CHOOSING_STEPS = 12
SAMPLES_PER_PARAMETER = 5
# The gain in deviance per sample for which dead time is worth a warning.
MUCH_BETTER = 0.05
# A model explains little if its fit is below this. It is unstable if it grows this much in the log.
LITTLE, GROWTH = 0.1, 20.0


class Candidate(NamedTuple):
    """A model of the record with its inputs delayed, and a cost to compare it by."""

    model: Filter
    delays: Array
    cost: float


def identified(log: Log, order: int | None, point: Array) -> tuple[Filter, Array]:
    """The innovation form of a log, and its operating point, for which NaN stands for the mean."""
    k, m = log.inputs.shape[1], log.readings.shape[1]
    purpose = f"a model of order {order}" if order else "a model"
    require_readings(log, _samples_needed(order or 1, k, m), purpose)
    rough = screened(log, None)
    require_readings(rough, _samples_needed(order or 1, k, m), purpose)
    values = np.hstack([recorded(rough).inputs[recorded(rough).rows], rough.readings])
    levels, units = np.where(np.isnan(point), np.nanmean(values, 0), point), np.nanstd(values, 0)
    units[units == 0] = 1

    def scaled(one: Log) -> Log:
        ranges = None if one.ranges is None else (one.ranges - levels[:k, None]) / units[:k, None]
        one = one.about(levels)
        return one._replace(
            inputs=one.inputs / units[:k], readings=one.readings / units[k:], ranges=ranges
        )

    require_excitation(rough := scaled(rough))
    record = recorded(rough)
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(np.nan_to_num(record.readings).T)))[0] < 1e-12:
        raise ModelError("log has a reading that repeats another; leave one of them out of outputs")
    with Progress(None, "identifying", "step") as progress:
        regressed = Autoregression(record, (order or 1) + 1)
        delays, acts = regressed.dead_times()
        choices = [0 * delays, *[delays] * bool(delays.sum() > 1)]
        if order is None:
            found = [_best_order(record, one, progress) for one in choices]
        else:
            found = [
                _of_order(record, regressed, one, order, progress)
                for one in choices
                if one.sum() < order
            ]
            if (dead := int(delays.sum())) >= max(order, 2) and (
                _of_order(record, regressed, delays, order + dead, progress).cost
                < found[0].cost - MUCH_BETTER * len(record.inputs)
            ):
                warn(
                    f"the inputs act {dead} samples late in all, and each of those takes a state, "
                    f"so order={order} cannot hold the dead time; raise it, or leave it out"
                )
        best = min(found, key=lambda one: one.cost)
        record = recorded(screened(scaled(log), _with_delays(best.model, best.delays)))
        late = _delayed(record, best.delays)
        starts = [
            best.model,
            *(
                []
                if order
                else _starts(Autoregression(late, len(best.model.F) + 1), len(best.model.F))[:1]
            ),
        ]
        fits = [
            refined(fit, late, FINE, progress) for one in starts if (fit := evaluated(one, late))
        ]
        model = _with_delays(
            min(fits, key=lambda x: x.likelihood.deviance).model if fits else best.model,
            best.delays,
        )
    _warn_of_doubts(model, record, acts)
    inputs, sensors = units[:k], units[k:]
    covariance = model.covariance * np.outer(sensors, sensors)
    return Filter(
        model.F,
        model.G / inputs,
        sensors[:, None] * model.C,
        model.D,
        model.L / sensors,
        covariance,
    ), levels


def _samples_needed(order: int, inputs: int, sensors: int) -> int:
    return max(50, SAMPLES_PER_PARAMETER * (order + 1) * (inputs + 2 * sensors))


def _delayed(record: Record, delays: Array) -> Record:
    """The record with each input some samples later, less the first rows, which lack them."""
    if not delays.any():
        return record
    earlier = np.maximum(np.arange(len(record.inputs))[:, None] - delays, 0)
    inputs, variances = (x if x is None else np.take_along_axis(x, earlier, 0) for x in record[:2])
    runs = [slice(run.start + delays.max(), run.stop) for run in record.runs]
    assert inputs is not None
    return record._replace(
        inputs=inputs, variances=variances, runs=[x for x in runs if x.start < x.stop]
    )


def _with_delays(model: Filter, delays: Array) -> Filter:
    """The model with a chain of states for each input's dead time."""
    n, extra = len(model.F), delays.sum()
    F, G = np.pad(model.F, (0, extra)), np.pad(model.G, [(0, extra), (0, 0)])
    for index in np.flatnonzero(delays):
        chain = n + delays[:index].sum() + np.arange(delays[index])
        F[:n, chain[-1]], F[chain[1:], chain[:-1]] = model.G[:, index], 1
        G[:, index] = np.arange(len(G)) == chain[0]
    C, L = np.pad(model.C, [(0, 0), (0, extra)]), np.pad(model.L, [(0, extra), (0, 0)])
    return Filter(F, G, C, model.D, L, model.covariance)


def _starts(regressed: Autoregression, order: int) -> list[Filter]:
    found = []
    for lags in dict.fromkeys(
        min(max(x, order + 1), regressed.lags)
        for x in (regressed.best_lags, 3 * regressed.best_lags, regressed.lags)
    ):
        with contextlib.suppress(np.linalg.LinAlgError):
            found.append(regressed.model(order, lags))
    return [one for one in found if one is not None]


def _fitted(
    starts: list[Filter], record: Record, progress: Progress, steps: int = MOST_STEPS
) -> Fit | None:
    fits = [fit for one in starts if (fit := evaluated(one, record))]
    return (
        refined(min(fits, key=lambda x: x.likelihood.deviance), record, ROUGH, progress, steps)
        if fits
        else None
    )


def _of_order(
    record: Record, regressed: Autoregression, delays: Array, order: int, progress: Progress
) -> Candidate:
    """The model of an order, of which the dead times take their share."""
    late, own = _delayed(record, delays), order - delays.sum()
    regressed = Autoregression(late, own + 1) if delays.any() else regressed
    if (fit := _fitted(_starts(regressed, own), late, progress)) is None:
        raise SolverError(
            f"no model of order {order} has a stable predictor on this log; try another"
        )
    parameters = own * (late.inputs.shape[1] + 2 * late.readings.shape[1])
    return Candidate(fit.model, delays, fit.likelihood.terms[order:].sum() + 2 * parameters)


def _best_order(record: Record, delays: Array, progress: Progress) -> Candidate:
    """The model that predicts the log best, when it is fitted without the last rows.

    Those are too few to decide alone, so the others count too, less Schwarz's charge.
    """
    late, (k, m) = _delayed(record, delays), (record.inputs.shape[1], record.readings.shape[1])
    read = np.flatnonzero(~empty_rows(late.readings))
    split = read[int((1 - HELD_OUT) * len(read))]
    regressed, found = Autoregression(late.head(split), 2), list[Candidate]()
    # The log's mean is not quite an equilibrium, and a spurious integrator would take up the rest.
    y, u = np.split(regressed.equilibrium(), [m])
    late = late._replace(inputs=late.inputs - u, readings=late.readings - y)
    for order in range(1, min(HIGHEST_CHOSEN, regressed.lags - 1) + 1):
        if found and (
            _samples_needed(order, k, m) > len(read)
            or order > len(min(found, key=lambda x: x.cost).model.F) + FUTILE_ORDERS
        ):
            break
        fit = _fitted(_starts(regressed, order), late.head(split), progress, CHOOSING_STEPS)
        if whole := evaluated(fit and fit.model, late):
            charge = np.log(len(read)) * (order * (k + 2 * m) + delays.sum())
            cost = whole.likelihood.terms[regressed.lags :].sum() + charge
            found.append(Candidate(whole.model, delays, cost))
    if not found:
        raise SolverError("no model has a stable predictor on this log; pass an order=")
    return min(found, key=lambda one: one.cost)


def _warn_of_doubts(model: Filter, record: Record, inputs_act: bool) -> None:
    count, worst = len(record.readings), dominant(np.linalg.eigvals(model.F))
    if count * np.log(max(abs(worst), 1)) > np.log(GROWTH):
        warn(
            f"the model is unstable, with {in_words(worst)}, though the log is not. That is right "
            "only if feedback held an unstable plant; if not, try another order, or a richer test"
        )
    if not model.G.size:
        is_poor = (1 - np.sqrt(model.covariance.diagonal())).max() < LITTLE / 2
    elif count * (1 - abs(worst)) > GROWTH:
        is_poor = not inputs_act or simulated(model, record)[1].max() < LITTLE
    else:  # noise makes a slow plant drift, which no simulation can follow
        is_poor = not inputs_act
    if is_poor:
        warn(
            "the model explains little of the log, so a verdict on it means little; check the "
            "columns, or log a test that moves the readings well beyond their noise"
        )

"""Choosing a model's order and dead times, by fitting candidates roughly and comparing their cost.

Each fit starts from a subspace model, which the prediction-error method improves. Fits are compared
by their *deviance*, which is -2 log likelihood, plus a charge for their parameters. Every model
here has the record's `offsets`.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import SolverError, warn
from reachsec.logs.dead_times import DeadTimes, dead_times, with_delayed_inputs
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.offsets import for_record, with_offsets
from reachsec.logs.prediction_error import MOST_STEPS, Fit, evaluate_model, refine
from reachsec.logs.reading import Log
from reachsec.logs.subspace import Autoregression, with_idle_states
from reachsec.logs.tables import empty_rows


class Candidate(NamedTuple):
    """A model of the record with its inputs delayed, and a cost to compare it by.

    The `model` has no states for the `delays`, which are in samples, as (k,). The `cost` is a
    deviance plus a charge for the parameters.
    """

    model: Filter
    delays: Array
    cost: float


# A model of any order needs this many readings of each sensor.
FEWEST_SAMPLES = 50
# It also needs this many for each of its parameters, counted for one more state than it has.
SAMPLES_PER_PARAMETER = 5


def samples_needed(order: int, log: Log | Record) -> int:
    """Return how many readings of each sensor it takes to fit a model of an order."""
    return max(FEWEST_SAMPLES, SAMPLES_PER_PARAMETER * _parameter_count(order + 1, log))


def _parameter_count(order: int, log: Log | Record) -> int:
    """Return n (k + 2 m), the entries of F, G, L and C less n² for the free coordinates."""
    return order * (log.inputs.shape[1] + 2 * log.readings.shape[1])


def subspace_starts(autoregression: Autoregression, order: int) -> list[Filter]:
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


# A state that is added to a model starts with one of these poles.
NEW_POLES = (0.3, 0.8, 0.97)


def _grown_starts(model: Filter) -> list[Filter]:
    """Return first models that have one state more than a fitted one."""
    read_by_all = np.ones((len(model.C), 1))
    return [with_idle_states(model, pole, read_by_all) for pole in NEW_POLES]


def _is_better(fit: Fit | None, other: Fit) -> bool:
    return fit is not None and fit.deviance < other.deviance


def _cheapest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


# Dead time is fitted apart from this many samples up, summed over the inputs. A single sample is
# left to an ordinary state.
SHORTEST_DEAD_TIME = 2
# While candidates are compared, a fit ends when its steps gain less than this in the deviance,
ROUGH_TOLERANCE = 1.0
# or less than this for each sample. A long log would otherwise take more steps as well.
ROUGH_TOLERANCE_PER_SAMPLE = 1e-4
# No higher order than this is tried, not counting the states for dead time.
HIGHEST_CHOSEN_ORDER = 12
# The search ends when this many further states have lowered the cost by no more than this for each
# sample, which is half a percent of a single residual's spread.
FUTILE_ORDERS = 2
NEGLIGIBLE_GAIN = 0.01
# A candidate's fit takes at most this many steps. A superfluous state crawls on for long, and gains
# nothing on the held-out rows.
STEPS_PER_ORDER = 12
# Dead time that the order cannot hold is worth a warning if it gains this much deviance per sample.
DEAD_TIME_GAIN = 0.05


class OrderSearch:
    """The search for the structure that explains a scaled record best.

    `is_direct`, as (k,), marks the inputs that act within the sample. `order` is the number of
    states with those for dead time, or None to choose it.

    Attributes
    ----------
    dead_times : DeadTimes
        The delays that the record shows. Models are tried both with and without them.
    """

    dead_times: DeadTimes

    def __init__(
        self, record: Record, is_direct: Array, order: int | None, progress: Progress
    ) -> None:
        self._record = record
        self._is_direct = is_direct
        self._order = order
        self._progress = progress
        self._read_count = int(np.count_nonzero(~empty_rows(record.readings)))

        lowest_order = 1 if order is None else order
        self._autoregression = Autoregression(record, is_direct, fewest_lags=lowest_order + 1)
        self.dead_times = dead_times(record, self._autoregression, is_direct)

        # Delays drop a run's first samples, and a free start can fit the next few. So all
        # candidates are compared without those.
        delays = self.dead_times.delays
        self._longest_delays = np.where(self.dead_times.is_rough, _lengthened(delays), delays)
        free_samples = order or min(self._autoregression.lags, HIGHEST_CHOSEN_ORDER)
        skipped = self._longest_delays.max(initial=0) + free_samples
        self._is_compared = np.zeros(len(record.readings), dtype=bool)
        for run in record.runs:
            self._is_compared[run][min(skipped, (run.stop - run.start) // 2) :] = True

    def best(self, may_be_direct: Array) -> Candidate:
        """Return the candidate of least cost.

        No regression shows the direct term of a predictable input. So those that are flagged in
        `may_be_direct`, as (k,), are tried with one too.
        """
        order = self._order
        best = self._best_of_any_order() if order is None else self._best_of_order(order)
        is_tried = may_be_direct & self.dead_times.is_predictable
        if not is_tried.any():
            return best

        is_direct = self._is_direct | is_tried
        delays = np.where(is_tried, 0, best.delays)
        with contextlib.suppress(SolverError):
            if order is None:
                direct = self._search_orders(delays, is_direct, rival=best)
            else:
                direct = self._fit_order(order - int(delays.sum()), delays, is_direct)
            # A direct term can pass for a quick mode, so it is charged as a state is.
            charge = np.log(self._read_count) * _parameter_count(1, self._record)
            if direct.cost + charge < best.cost:
                return direct
        return best

    def _best_of_any_order(self) -> Candidate:
        """Return the best candidate of any order, with or without the dead time."""
        is_direct = self._is_direct
        delays = self.dead_times.delays
        prompt = self._search_orders(np.zeros_like(delays), is_direct)
        if delays.sum() < SHORTEST_DEAD_TIME:
            return prompt
        delayed = self._with_best_delays(self._search_orders(delays, is_direct, rival=prompt))
        candidates = [prompt, delayed]
        if delayed.cost < prompt.cost and (delayed.delays != delays).any():
            # The order may have made up for the delays' error.
            candidates.append(self._search_orders(delayed.delays, is_direct, rival=prompt))
        return _cheapest(candidates)

    def _candidate(self, fit: Fit, delays: Array) -> Candidate:
        """Return a fit to the whole record with its cost.

        The charge is Schwarz's, which is the log of the number of rows for each parameter. A delay
        that was tested lag by lag counts as one for each sample, and a rough one as a state does.
        """
        deviance = fit.likelihood.terms[self._is_compared].sum()
        is_rough = self.dead_times.is_rough
        charged_order = len(fit.model.F) + int(np.count_nonzero(delays[is_rough]))
        parameters = _parameter_count(charged_order, self._record) + delays[~is_rough].sum()
        return Candidate(fit.model, delays, deviance + np.log(self._read_count) * parameters)

    def _rough_fit(self, starts: list[Filter], record: Record, most_steps: int) -> Fit | None:
        """Return the most likely of the `starts` after refining it, or None if none is usable."""
        fits = []
        for start in starts:
            fit = evaluate_model(start, record)
            if fit is not None:
                fits.append(fit)
        if not fits:
            return None
        best_start = min(fits, key=lambda fit: fit.deviance)
        tolerance = max(ROUGH_TOLERANCE, ROUGH_TOLERANCE_PER_SAMPLE * self._read_count)
        return refine(best_start, record, tolerance, self._progress, most_steps)

    def _search_orders(
        self, delays: Array, is_direct: Array, rival: Candidate | None = None
    ) -> Candidate:
        """Return the candidate with these delays whose order predicts the log best.

        The orders are tried from 1 upwards, and each is fitted without the last rows. Those are too
        few to decide alone, so the cost is that of all rows. A `rival` is the best so far.
        """
        record = with_delayed_inputs(self._record, delays)
        training_record = _training_part(record)
        autoregression = Autoregression(training_record, is_direct, fewest_lags=2)
        record = with_offsets(record)
        training_record = with_offsets(training_record)

        candidates: list[Candidate] = []
        lower_fit = None
        for order in range(1, min(HIGHEST_CHOSEN_ORDER, autoregression.lags - 1) + 1):
            if candidates and not self._is_worth_trying(order, candidates, rival):
                break
            starts = subspace_starts(autoregression, order)
            training_fit = self._rough_fit(starts, training_record, STEPS_PER_ORDER)
            if lower_fit is not None and not _is_better(training_fit, lower_fit):
                # One more state cannot fit worse, so the subspace models were poor starts.
                starts = _grown_starts(lower_fit.model)
                training_fit = self._rough_fit(starts, training_record, STEPS_PER_ORDER)
            lower_fit = training_fit
            if training_fit is None:
                continue
            whole_fit = evaluate_model(training_fit.model, record)
            if whole_fit is not None:
                candidates.append(self._candidate(whole_fit, delays))

        if not candidates:
            raise SolverError("no model has a stable predictor on this log; pass an order=")
        return _cheapest(candidates)

    def _is_worth_trying(self, order: int, lower: list[Candidate], rival: Candidate | None) -> bool:
        """Return whether an order may still gain on the candidates of the `lower` ones."""
        if samples_needed(order, self._record) > self._read_count:
            return False
        least_cost = _cheapest(lower).cost
        # A dead time or a direct term is there to save states, so it must pay by the rival's order.
        if rival is not None and order > len(rival.model.F) + 1 and rival.cost < least_cost:
            return False
        near_cost = least_cost + NEGLIGIBLE_GAIN * self._read_count
        enough = min(len(candidate.model.F) for candidate in lower if candidate.cost <= near_cost)
        return order <= enough + FUTILE_ORDERS

    def _with_best_delays(self, candidate: Candidate) -> Candidate:
        """Return a candidate after moving each of its rough delays for as long as that pays."""
        best = candidate
        for index in np.flatnonzero(self.dead_times.is_rough):
            for step in (-1, 1):
                while 0 <= best.delays[index] + step <= self._longest_delays[index]:
                    delays = best.delays.copy()
                    delays[index] += step
                    moved = self._with_delays(best.model, delays)
                    if moved is None or moved.cost >= best.cost:
                        break
                    best = moved
        return best

    def _with_delays(self, model: Filter, delays: Array) -> Candidate | None:
        """Return the candidate that a model becomes under other delays, or None if it fails."""
        record = with_delayed_inputs(self._record, delays)
        training_record = with_offsets(_training_part(record))
        start = for_record(model, record)
        training_fit = self._rough_fit([start], training_record, STEPS_PER_ORDER)
        if training_fit is None:
            return None
        whole_fit = evaluate_model(training_fit.model, with_offsets(record))
        return None if whole_fit is None else self._candidate(whole_fit, delays)

    def _best_of_order(self, order: int) -> Candidate:
        """Return the best candidate of an order, and warn if that is too low for the dead time."""
        delays = self.dead_times.delays
        dead_time = int(delays.sum())
        chosen = self._fit_order(order, np.zeros_like(delays), self._is_direct)
        if dead_time < SHORTEST_DEAD_TIME:
            return chosen
        if dead_time < order:
            return _cheapest([chosen, self._fit_order(order - dead_time, delays, self._is_direct)])

        larger = self._fit_order(order, delays, self._is_direct)
        if larger.cost < chosen.cost - DEAD_TIME_GAIN * self._read_count:
            warn(
                f"the inputs act {dead_time} samples late in all, and each of those takes a state, "
                f"so order={order} cannot hold the dead time; raise it, or leave it out"
            )
        return chosen

    def _fit_order(self, order: int, delays: Array, is_direct: Array) -> Candidate:
        """Return the candidate with some delays, and with `order` states besides theirs."""
        record = with_delayed_inputs(self._record, delays)
        autoregression = self._autoregression
        if delays.any() or (is_direct != self._is_direct).any():
            autoregression = Autoregression(record, is_direct, fewest_lags=order + 1)
        starts = subspace_starts(autoregression, order)
        fit = self._rough_fit(starts, with_offsets(record), MOST_STEPS)
        if fit is None:
            raise SolverError(
                f"no model of order {self._order} has a stable predictor on this log; try another"
            )
        return self._candidate(fit, delays)


def _lengthened(delays: Array) -> Array:
    """Return the most that each delay from a scan may turn out to be."""
    return delays + 3 + delays // 10


# This share of the rows with readings, at the end of the log, is kept out of the candidates' fits,
HELD_OUT_SHARE = 0.25
# unless the rest has less than this share of the variance of some combination of the inputs.
LEAST_TRAINING_EXCITATION = 0.25


def _training_part(record: Record) -> Record:
    """Return the part of a record to which the candidates are fitted."""
    if record.runs_differ:
        return record  # a run that was held out would get no offset
    read_samples = np.flatnonzero(~empty_rows(record.readings))
    head = record.head(read_samples[int((1 - HELD_OUT_SHARE) * len(read_samples))])
    if record.inputs.shape[1] == 0:
        return head
    whole_covariance = np.atleast_2d(np.cov(record.inputs.T))
    head_covariance = np.atleast_2d(np.cov(head.inputs.T))
    surplus = head_covariance - LEAST_TRAINING_EXCITATION * whole_covariance
    return head if np.linalg.eigvalsh(surplus)[0] > 0 else record

"""Judging whether a plant felt a suspect stretch of an input.

If it did, the readings follow the input as it was logged. If it did not, they follow some input of
the usual kind. That *implied* input is estimated from the prediction errors, within the range of
the input's other values. A stretch is condemned only if the logged input should have shown clearly,
and the implied one explains what the logged one does not. So a log's only excitation always stays.

Errors are in units of their own deviation, and an *energy* is a sum of their squares.
"""

import enum
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.dead_times import LONGEST_DELAY
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.glitches import LONGEST_GLITCH, outlying_readings
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log
from reachsec.logs.rough_predictor import (
    RoughPredictor,
    bridged_readings,
    fitted_predictor,
    predictor_of_model,
)
from reachsec.logs.steps import robust_deviation


class Finding(enum.Enum):
    """What the readings say of a stretch of an input."""

    FELT = enum.auto()
    UNFELT = enum.auto()
    UNCLEAR = enum.auto()


class _UsualValues(NamedTuple):
    """The range, mean and variance of an input's values that are not on trial."""

    low: float
    high: float
    mean: float
    variance: float


class _Stretch(NamedTuple):
    """The `samples` in which a `column` of the inputs is on trial, in a `run` of the record.

    Its effect on the predictions falls in the `window`, and should have the `expected_energy`.
    """

    column: int
    samples: slice
    run: slice
    window: slice
    is_outside_range: bool
    expected_energy: float

    @property
    def aftermath(self) -> slice:
        """The samples in which an answer may come, if the dead time is unknown."""
        return slice(self.samples.start, min(self.samples.stop + LONGEST_DELAY, self.run.stop))


# A stretch should have shown clearly if its effect has this energy, which is seven deviations.
CLEAR_ENERGY = 50.0
# It was felt if the errors with the input as logged have less than this share of that energy.
FELT_SHARE = 0.3
# It was not felt if the implied input removes this share from them. The plant then felt less than
# a quarter of it.
UNFELT_SHARE = 0.6
# The implied input may leave this share of the energy of an input's usual swing unexplained,
SWING_ALLOWANCE = 0.25
# and this share of the energy of the stretch itself, since the predictor is rough.
EFFECT_ALLOWANCE = 0.005
# Both are this many times as large where a run starts or a reading is missing.
BLIND_ALLOWANCE = 4.0
# Each block of the implied input is given this much of the stretch's energy,
BLOCK_ENERGY = 15.0
# and there are at most this many blocks, as the cost grows with their cube.
MOST_BLOCKS = 300


class InputTrial:
    """The prediction errors of a log with its suspect inputs as logged, and with them bridged.

    Parameters
    ----------
    log : Log
        The log, with NaN for its frozen readings and their fill values.
    is_suspect : ndarray
        Which inputs are on trial, as (rows, k).
    model : Filter or None
        The plant in the log's units, or None to fit one to the rows that are not on trial.
    """

    def __init__(self, log: Log, is_suspect: Array, model: Filter | None) -> None:
        logged = record_of(log)
        self._runs = logged.runs
        self._samples = np.arange(len(logged.inputs))[logged.rows]
        self._logged = logged.inputs
        trusted_inputs = np.where(is_suspect, np.nan, log.inputs)
        self._bridged = record_of(log._replace(inputs=trusted_inputs)).inputs
        self._usual = []
        for u, is_trusted in zip(logged.inputs.T, ~np.isnan(trusted_inputs.T), strict=True):
            values = u[self._samples[is_trusted]]
            self._usual.append(
                _UsualValues(values.min(), values.max(), values.mean(), values.var())
            )

        is_on_trial = np.zeros(logged.inputs.shape, dtype=bool)
        is_on_trial[logged.rows] = is_suspect
        self._is_on_trial = is_on_trial
        is_glitch = np.zeros(logged.readings.shape, dtype=bool)
        is_glitch[logged.rows] = outlying_readings(log).is_suspect
        if model is None:
            known_inputs = np.where(is_on_trial, np.nan, self._bridged)
            predictor = fitted_predictor(known_inputs, _without(logged, is_glitch), self._runs)
        else:
            predictor = predictor_of_model(model)
        self._find_errors(predictor, logged, np.asarray(is_on_trial.any(axis=1)), is_glitch)

    def _find_errors(
        self, predictor: RoughPredictor, logged: Record, is_on_trial: Array, is_glitch: Array
    ) -> None:
        """Set the errors and the responses, in units of the errors away from the trial."""
        responses = [predictor.response(column) for column in range(len(self._usual))]
        memory = max(len(_trimmed(response)) for response in responses)
        # At the start of a run the predictor knows nothing of the past.
        is_start = np.zeros(len(is_on_trial), dtype=bool)
        is_start[[run.start for run in self._runs]] = True
        self._is_calm = ~_soon_after(is_on_trial | is_start, memory)

        may_be_real = is_start | _may_answer_a_pulse(is_on_trial, is_glitch, memory)
        is_glitch = is_glitch & ~may_be_real[:, None]
        self._is_blind: Array = is_start | (is_glitch | np.isnan(logged.readings)).any(axis=1)
        readings = _without(logged, is_glitch)

        bridged_errors = predictor.errors(self._bridged, readings, self._runs)
        logged_errors = predictor.errors(self._logged, readings, self._runs)
        raw_errors = logged_errors
        if (is_glitch.any(axis=1) & ~self._is_calm).any():
            raw_errors = predictor.errors(self._logged, bridged_readings(logged), self._runs)
        centres, deviations = _centres_and_deviations(bridged_errors, self._is_calm, readings)
        self._bridged_errors = (bridged_errors - centres) / deviations
        self._logged_errors = (logged_errors - centres) / deviations
        self._raw_errors = (raw_errors - centres) / deviations
        self._weights = predictor.weights / deviations[:, None]
        self._responses = [_trimmed(response / deviations) for response in responses]

    def finding(self, column: int, start: int, stop: int, is_absurd: bool) -> Finding:
        """Return whether the plant felt an input in the rows from `start` to `stop`.

        A value that `is_absurd` has the burden of proof: it stays only if the readings answer it.
        """
        stretch = self._stretch(column, slice(self._samples[start], self._samples[stop - 1] + 1))
        if is_absurd:
            errors = self._bridged_errors[stretch.aftermath]
            if _unexplained_energy(errors) < errors.size:
                return Finding.UNFELT
        if stretch.expected_energy < CLEAR_ENERGY:
            return Finding.UNCLEAR
        # A direct answer to a short pulse looks like a glitch, so the raw readings go first.
        largest_energy = FELT_SHARE * stretch.expected_energy
        if _excess_energy(self._raw_errors[stretch.window]) < largest_energy:
            return Finding.FELT
        # A wrong dead time would put the answer to a real stretch outside the window.
        later = slice(stretch.window.stop, stretch.aftermath.stop)
        if _unexplained_energy(self._bridged_errors[later][self._is_calm[later]]) > largest_energy:
            return Finding.UNCLEAR

        # The suspects of other inputs may be real or not, so both cases are tried.
        offsets = (self._logged[stretch.samples] - self._bridged[stretch.samples])[:, column]
        logged_effect = _effect(offsets, -self._weights[:, :, column], stretch.window)
        others_bridged = self._bridged_errors[stretch.window]
        others_as_logged = self._logged_errors[stretch.window] + logged_effect
        for errors in others_bridged, others_as_logged:
            if self._implied_input_explains(stretch, errors, logged_effect):
                return Finding.UNFELT
        return Finding.UNCLEAR

    def _stretch(self, column: int, samples: slice) -> _Stretch:
        """Return a stretch, with what its effect would be if the input had been as usual."""
        run = next(run for run in self._runs if samples.start < run.stop)
        samples = slice(samples.start, min(samples.stop, run.stop))
        response = self._responses[column]
        window = slice(samples.start, min(samples.stop + len(response) - 1, run.stop))
        usual = self._usual[column]
        u = self._logged[samples, column]
        unit_offsets = np.ones(len(u))
        unit_energy = np.sum(_effect(unit_offsets, response, window) ** 2)

        distance_outside = abs(u - u.clip(usual.low, usual.high)).min()
        distance = distance_outside
        if distance_outside <= np.sqrt(usual.variance):
            neighbours = self._logged[:, column].take(
                [samples.start - 1, samples.stop], mode="clip"
            )
            jumps = abs(neighbours - u[0])
            mean_jump = jumps.sum() / max(np.count_nonzero(jumps), 1)
            distance = min(mean_jump, np.sqrt((usual.mean - u[0]) ** 2 + usual.variance))
        if distance_outside == 0:
            # The real input may have crossed the logged one, which a slow plant shows less.
            unit_offsets[len(u) // 2 + 1 :] = -1
            unit_energy = min(unit_energy, np.sum(_effect(unit_offsets, response, window) ** 2))
        return _Stretch(
            column, samples, run, window, distance_outside > 0, distance**2 * unit_energy
        )

    def _implied_input_explains(
        self, stretch: _Stretch, errors: Array, logged_effect: Array
    ) -> bool:
        """Return whether an input of the usual kind explains the readings, and the logged one not.

        `errors` are those in the window with the stretch bridged, and `logged_effect` is what the
        logged input would add to the predictions.
        """
        logged_energy = np.sum((errors - logged_effect) ** 2)
        if stretch.is_outside_range and np.sum(errors**2) > logged_energy:
            return False  # the plant went most of the way, as one that saturates does

        # The real values of other inputs that are on trial in these samples are as unknown.
        columns = np.flatnonzero(self._is_on_trial[stretch.samples].all(axis=0))
        columns = np.union1d(columns, stretch.column)
        effects = [self._block_effects(stretch, int(column), len(columns)) for column in columns]
        remaining = self._after_implied_inputs(stretch, columns, effects, errors.ravel())

        # Each block would remove an energy of 1 from mere noise.
        block_count = sum(effect.shape[1] for effect in effects)
        explained_energy = logged_energy - np.sum(remaining**2) - block_count
        swing_energy = sum(
            self._usual[column].variance * np.sum(effect.sum(axis=1) ** 2)
            for column, effect in zip(columns, effects, strict=True)
        )
        allowance = SWING_ALLOWANCE * min(swing_energy, stretch.expected_energy)
        allowance += EFFECT_ALLOWANCE * max(stretch.expected_energy, explained_energy)
        if self._is_blind[stretch.samples].any():
            allowance *= BLIND_ALLOWANCE
        return bool(
            explained_energy > UNFELT_SHARE * stretch.expected_energy
            and _unexplained_energy(remaining) < allowance
        )

    def _after_implied_inputs(
        self, stretch: _Stretch, columns: Array, effects: list[Array], errors: Array
    ) -> Array:
        """Return the least that some `columns`, within their ranges, leave of the `errors`."""
        bounds = []
        for column, effect in zip(columns, effects, strict=True):
            usual = self._usual[column]
            bridge = self._bridged[stretch.samples, column]
            bounds += [(usual.low - bridge.max(), usual.high - bridge.min())] * effect.shape[1]
        lowest, highest = np.transpose(bounds)
        # In units of each range, a ridge of 1 keeps an offset that hardly shows within it.
        widths = highest - lowest
        scaled_effects = np.hstack(effects) * widths
        gram = scaled_effects.T @ scaled_effects + np.eye(len(widths))
        offsets = widths * np.linalg.lstsq(gram, scaled_effects.T @ errors, rcond=None)[0]
        return errors - np.hstack(effects) @ offsets.clip(lowest, highest)

    def _block_effects(self, stretch: _Stretch, column: int, column_count: int) -> Array:
        """Return the effect of a unit offset in each block of a stretch, as (errors, blocks).

        The implied input is constant over blocks, each of which is long enough to show clearly.
        """
        length = stretch.samples.stop - stretch.samples.start
        clear_count = int(min(stretch.expected_energy / BLOCK_ENERGY, length))
        count = max(min(clear_count, MOST_BLOCKS // column_count), 1)
        blocks = np.arange(length) * count // length
        response = self._responses[column]
        return np.column_stack(
            [_effect(blocks == block, response, stretch.window).ravel() for block in range(count)]
        )


def _without(record: Record, is_glitch: Array) -> Array:
    """Return the readings with the glitches and the gaps bridged."""
    return bridged_readings(record._replace(readings=np.where(is_glitch, np.nan, record.readings)))


def _may_answer_a_pulse(is_on_trial: Array, is_glitch: Array, memory: int) -> Array:
    """Return the samples in which a seeming glitch may be a fast plant's answer to a short pulse.

    Those are the samples soon after it, unless the glitch fills the very rows of the pulse.
    """
    may_answer = np.zeros(len(is_on_trial), dtype=bool)
    for start, stop in true_stretches(is_on_trial):
        is_lost_with_input = (
            is_glitch[start:stop].any(axis=1).all() and not is_glitch[stop : stop + 1].any()
        )
        if stop - start <= LONGEST_GLITCH and not is_lost_with_input:
            may_answer[start : stop + memory + LONGEST_GLITCH] = True
    return may_answer


def _effect(offsets: Array, response: Array, window: slice) -> Array:
    """Return what some `offsets` of an input add to the predictions in a window that they begin."""
    count = window.stop - window.start
    effect = np.zeros((count, response.shape[1]))
    for sensor, weights in enumerate(response.T):
        sums = np.convolve(offsets, weights[:count])[:count]
        effect[: len(sums), sensor] = sums
    return effect


def _trimmed(response: Array) -> Array:
    """Return a response, as (lags, m), without the tail that holds a thousandth of its energy."""
    energies = np.cumsum(np.sum(response**2, axis=1))
    return response[: 1 + np.searchsorted(energies, 0.999 * energies[-1])]


def _excess_energy(errors: Array) -> float:
    """Return the energy of some errors, less what noise gives on average."""
    return float(np.sum(errors**2) - errors.size)


def _unexplained_energy(errors: Array) -> float:
    """Return the energy of some errors, less the most that noise would give.

    That is four of its deviations, and a quarter more for noise that varies along the log.
    """
    return _excess_energy(errors) - errors.size / 4 - 4 * np.sqrt(2 * errors.size)


def _soon_after(flags: Array, count: int) -> Array:
    """Return the samples that are flagged, or come up to `count` samples after one that is."""
    flags_so_far = np.cumsum(flags)
    return flags_so_far > np.r_[np.zeros(count + 1), flags_so_far][: len(flags)]


# Errors that go together are judged by their sums over this many samples.
SUMMED_ERRORS = 8
# No predictor is trusted to more than this share of a reading's range, even without noise.
FINEST_ERROR = 1e-6
# The errors away from the suspects show what is usual only if there are more than this many.
FEWEST_CALM_SAMPLES = 100


def _centres_and_deviations(errors: Array, is_calm: Array, readings: Array) -> tuple[Array, Array]:
    """Return each sensor's usual error, and the deviation of white noise that would do as much."""
    calm_errors = errors[is_calm] if is_calm.sum() > FEWEST_CALM_SAMPLES else errors
    centres = np.median(calm_errors, axis=0)
    deviations = []
    for sensor_errors, y in zip((calm_errors - centres).T, readings.T, strict=True):
        sums = np.add.reduceat(sensor_errors, np.arange(0, len(sensor_errors), SUMMED_ERRORS))
        candidates = [robust_deviation(sensor_errors), robust_deviation(sums) / SUMMED_ERRORS**0.5]
        finite = [deviation for deviation in candidates if np.isfinite(deviation)]
        deviations.append(max([*finite, FINEST_ERROR * np.ptp(y)]) or np.inf)
    return centres, np.array(deviations)

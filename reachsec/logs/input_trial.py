"""Judging whether a plant felt a suspect stretch of an input.

If it did, the readings follow the input as it was logged. If it did not, they follow some input of
the usual kind. That *implied* input is estimated from the prediction errors, within the range of
the input's other values. A stretch is condemned only if the logged input should have shown clearly,
and the implied one explains what the logged one does not. So a log's only excitation always stays.

Errors are in units of their own deviation, and an *energy* is a sum of their squares.
"""

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import record_of
from reachsec.logs.glitches import outlying_readings
from reachsec.logs.reading import Log
from reachsec.logs.rough_predictor import (
    LONGEST_DELAY,
    bridged_readings,
    fitted_predictor,
    predictor_of_model,
)
from reachsec.logs.steps import robust_deviation

# A stretch should have shown clearly if its effect has this energy, which is seven deviations.
CLEAR_ENERGY = 50.0
# It was not felt if this share of that energy is in the errors, and goes with the implied input.
# The plant then felt less than a quarter of it.
UNFELT_SHARE = 0.6
# The implied input may leave this share of the energy of an input's usual swing unexplained,
SWING_ALLOWANCE = 0.25
# and this share of the energy of the stretch itself, since the predictor is rough.
EFFECT_ALLOWANCE = 0.005
# Both are this many times as large at the start of a run, where the plant's state is unknown.
START_ALLOWANCE = 4.0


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
        is_glitch = outlying_readings(log).is_suspect
        for run in log.runs:
            is_glitch[run.start] = False  # a fast plant may start anywhere
        bridged = record_of(
            log._replace(
                inputs=np.where(is_suspect, np.nan, log.inputs),
                readings=np.where(is_glitch, np.nan, log.readings),
            )
        )
        self._runs = logged.runs
        self._samples = np.arange(len(logged.inputs))[logged.rows]
        self._logged = logged.inputs
        self._bridged = bridged.inputs
        is_on_trial = np.zeros(logged.inputs.shape, dtype=bool)
        is_on_trial[logged.rows] = is_suspect
        trusted_inputs = np.where(is_on_trial, np.nan, bridged.inputs)
        is_trusted_row = ~is_suspect & ~np.isnan(log.inputs)
        self._usual_values = [
            u[is_trusted]
            for u, is_trusted in zip(logged.inputs[logged.rows].T, is_trusted_row.T, strict=True)
        ]
        self._ranges = [(u.min(), u.max(), u.mean(), u.var()) for u in self._usual_values]

        readings = bridged_readings(bridged)
        if model is None:
            predictor = fitted_predictor(trusted_inputs, readings, self._runs)
        else:
            predictor = predictor_of_model(model)
        bridged_errors = predictor.errors(bridged.inputs, readings, self._runs)
        # The predictor also errs at the start of a run, where it knows nothing of the past.
        is_disturbed: Array = is_on_trial.any(axis=1)
        is_disturbed[[run.start for run in self._runs]] = True
        responses = [predictor.response(column) for column in range(log.inputs.shape[1])]
        memory = max(len(_trimmed(response)) for response in responses)
        self._is_calm = ~_soon_after(is_disturbed, memory)
        centres, deviations = _centres_and_deviations(bridged_errors, self._is_calm, readings)
        raw_errors = predictor.errors(logged.inputs, bridged_readings(logged), self._runs)
        logged_errors = predictor.errors(logged.inputs, readings, self._runs)
        self._bridged_errors = (bridged_errors - centres) / deviations
        self._raw_errors = (raw_errors - centres) / deviations
        self._logged_errors = (logged_errors - centres) / deviations
        self._weights = predictor.weights / deviations[:, None]
        self._responses = [_trimmed(response / deviations) for response in responses]

    def is_unfelt(self, column: int, start: int, stop: int, is_absurd: bool) -> bool:
        """Return whether the plant did not feel an input in the rows from `start` to `stop`.

        A value that `is_absurd` has the burden of proof: it stays only if the readings answer it.
        """
        stretch = slice(self._samples[start], self._samples[stop - 1] + 1)
        run = next(run for run in self._runs if stretch.start < run.stop)
        stretch = slice(stretch.start, min(stretch.stop, run.stop))
        response = self._responses[column]
        window = slice(stretch.start, min(stretch.stop + len(response) - 1, run.stop))
        aftermath = slice(stretch.start, min(stretch.stop + LONGEST_DELAY, run.stop))

        unit_effect = _effect(np.ones(stretch.stop - stretch.start), response, window)
        expected_energy = self._distance(column, stretch) ** 2 * np.sum(unit_effect**2)
        if expected_energy < CLEAR_ENERGY:
            return is_absurd and not self._is_answered(aftermath)
        if is_absurd and not self._is_answered(aftermath):
            return True
        # A fast plant's answer to a short pulse looks like a glitch, so the raw readings go first.
        if _excess_energy(self._raw_errors[window]) < UNFELT_SHARE * expected_energy / 2:
            return False
        # A wrong dead time would put the answer to a real stretch outside the window.
        later_errors = self._bridged_errors[window.stop : aftermath.stop]
        later_errors = later_errors[self._is_calm[window.stop : aftermath.stop]]
        if _unexplained_energy(later_errors) > UNFELT_SHARE * expected_energy / 2:
            return False

        # The suspects of other inputs may be real or not, so both cases are tried.
        offsets = self._logged[stretch, column] - self._bridged[stretch, column]
        logged_effect = _effect(offsets, -self._weights[:, :, column], window)
        for errors in self._bridged_errors[window], self._logged_errors[window] + logged_effect:
            if self._implied_input_explains(
                column, stretch, window, errors, logged_effect, expected_energy
            ):
                return True
        return False

    def _distance(self, column: int, stretch: slice) -> float:
        """Return how far a stretch is from the input that the plant would otherwise have had."""
        low, high, mean, variance = self._ranges[column]
        logged = self._logged[stretch, column]
        distance_outside = abs(logged - logged.clip(low, high)).min()
        if distance_outside > np.sqrt(variance):
            return float(distance_outside)
        neighbours = self._logged[:, column].take([stretch.start - 1, stretch.stop], mode="clip")
        jumps = abs(neighbours - logged[0])
        mean_jump = jumps.sum() / max(np.count_nonzero(jumps), 1)
        return float(min(mean_jump, np.sqrt((mean - logged[0]) ** 2 + variance)))

    def _is_answered(self, aftermath: slice) -> bool:
        """Return whether the readings do something large and unexplained from a stretch on."""
        errors = self._bridged_errors[aftermath]
        return _unexplained_energy(errors) > ABSURD_ANSWER * errors.size

    def _implied_input_explains(
        self,
        column: int,
        stretch: slice,
        window: slice,
        errors: Array,
        logged_effect: Array,
        expected_energy: float,
    ) -> bool:
        """Return whether an input of the usual kind explains a `window`, and the logged one not.

        `errors` are those with the stretch bridged, and `logged_effect` is what the logged input
        would add to the predictions.
        """
        low, high, _, variance = self._ranges[column]
        bridge = self._bridged[stretch, column]
        logged = self._logged[stretch, column]
        logged_energy = np.sum((errors - logged_effect) ** 2)
        is_outside = not low <= logged[0] <= high
        if is_outside and np.sum(errors**2) > logged_energy:
            return False  # the plant went most of the way, as one that saturates does

        # The implied input is constant over blocks, each of which is long enough to show clearly.
        response = self._responses[column]
        block_count = int(np.clip(expected_energy / BLOCK_ENERGY, 1, min(len(bridge), MOST_BLOCKS)))
        blocks = np.arange(len(bridge)) * block_count // len(bridge)
        effects = np.column_stack(
            [_effect(blocks == block, response, window).ravel() for block in range(block_count)]
        )
        offsets = np.zeros(block_count)
        if variance > 0:
            gram = effects.T @ effects + np.eye(block_count) / (high - low) ** 2
            offsets = scipy.linalg.lstsq(gram, effects.T @ errors.ravel())[0]
            offsets = offsets.clip(low - bridge.max(), high - bridge.min())
        remaining = errors.ravel() - effects @ offsets

        explained_energy = logged_energy - np.sum(remaining**2) - block_count
        swing_energy = variance * np.sum(effects.sum(axis=1) ** 2)
        allowance = SWING_ALLOWANCE * min(swing_energy, expected_energy)
        allowance += EFFECT_ALLOWANCE * expected_energy
        if any(stretch.start == run.start for run in self._runs):
            allowance *= START_ALLOWANCE
        return bool(
            explained_energy > UNFELT_SHARE * expected_energy
            and _unexplained_energy(remaining) < allowance
        )


# A plant that got an absurd input answers with errors of at least this mean square.
ABSURD_ANSWER = 1.0
# Each block of the implied input is given this much of the stretch's energy,
BLOCK_ENERGY = 15.0
# and there are at most this many blocks, as the cost grows with their cube.
MOST_BLOCKS = 300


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

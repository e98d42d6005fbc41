"""Whether a log is beyond what a model's noise and the ranges of its disturbances allow.

A verdict holds only for a plant that stays within those. Two kinds of error can show that it does
not, and each sensor is judged by itself:

- The *residual* is the error of an observer's prediction. It shows what is quick.
- The *miss* is the error of a simulation from the inputs alone. It shows a slow drift, which an
  observer follows and so hides. Only a stable model has one.

An error's *excess* is how far it lies outside all that the disturbances can cause. Its *size* is
the root mean square of that, in standard deviations of the noise's part, so it is about 1 or less
under a right model. A slow noise gives a log few independent values, and a size counts only if
chance would not give it.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.model_fit import simulate_record
from reachsec.logs.reading import Log
from reachsec.logs.unlogged import UnloggedInputs
from reachsec.numerics.matrices import orbit

# The model's autocovariances are followed up to this lag. Any later ones are taken not to fall.
MEMORY_LAGS = 2048
# A large model's responses are cut off sooner, at this many entries, but not before this lag.
MOST_ENTRIES = 4_000_000
FEWEST_LAGS = 64


def memory_lags(n: int, m: int) -> int:
    """Return how many lags of its autocovariances to ask of a model of some size."""
    return min(MEMORY_LAGS, max(FEWEST_LAGS, MOST_ENTRIES // (m * max(n, m))))


class Expectation(NamedTuple):
    """What a model and its observer expect of a log.

    Attributes
    ----------
    model
        The observer's filter.
    residuals, misses
        The autocovariance that the noise gives each residual and each miss, as (m, lags).
        The latter is None if the model is not stable.
    unlogged
        The disturbances that have no meter.
    is_identified, has_margin
        Whether the model was fitted to a log, and whether a margin for its misses is among those
        disturbances.
    """

    model: Filter
    residuals: Array
    misses: Array | None
    unlogged: UnloggedInputs
    is_identified: bool
    has_margin: bool


class Errors(NamedTuple):
    """A log's residuals or misses, with what the model allows them.

    Attributes
    ----------
    values
        The errors, as (rows, m), with NaN for those that cannot be judged.
    autocovariances
        Those of the noise's part, as (m, lags).
    ranges
        The least and the most that the disturbances can add, as (m, 2).
    """

    values: Array
    autocovariances: Array
    ranges: Array

    def sizes(self) -> Array:
        """Return the size of each sensor's excess, as (m,), or 0 where chance could give it."""
        excesses = abs(outside(self.values, self.ranges))
        return np.array(list(map(_significant_size, excesses.T, self.autocovariances)))


def outside(values: Array, ranges: Array) -> Array:
    """Return how far values, as (rows, m), are above or below their ranges, as (m, 2)."""
    lowest, highest = ranges.T
    return values - np.clip(values, lowest, highest)


def independent_count(autocovariance: Array, known_rows: Array) -> float:
    """Return how many independent values would give a mean square as sure as that of some rows.

    This is Satterthwaite's number of degrees of freedom, for a Gaussian signal.
    """
    span = known_rows[-1] - known_rows[0] + 1
    squares = (autocovariance[1:span] / autocovariance[0]) ** 2
    correlated = squares @ (1 - np.arange(1, len(squares) + 1) / span)
    later_lags = span - 1 - len(squares)
    if later_lags:
        last_square = squares[len(squares) // 2 :].mean()
        correlated += last_square * later_lags**2 / (2 * span)
    return float(1 / (1 / len(known_rows) + 2 * correlated / span))


# A size counts if chance gives as much in at most this share of logs.
SIGNIFICANCE = 1e-5
# A brief excursion hardly moves a mean square, so this share of the rows is also judged by itself,
WORST_SHARE = 0.01
# if those are at least this many, which a few glitches are not.
FEWEST_WORST_ROWS = 10


def _significant_size(excess: Array, autocovariance: Array) -> float:
    """Return the size of one sensor's excess, which is as (rows,) and not negative, or else 0."""
    known_rows = np.flatnonzero(~np.isnan(excess))
    if not known_rows.size:
        return 0.0
    scores = excess[known_rows] / np.sqrt(autocovariance[0])
    count = independent_count(autocovariance, known_rows)
    size = np.sqrt(np.mean(scores**2))
    if size <= np.sqrt(scipy.special.chdtri(count, SIGNIFICANCE) / count):
        size = 0.0
    if WORST_SHARE * len(scores) >= FEWEST_WORST_ROWS:
        worst = np.quantile(scores, 1 - WORST_SHARE)
        # Those rows may be one excursion, so they count only beyond any that chance would give.
        if worst > -scipy.special.ndtri(SIGNIFICANCE * WORST_SHARE / 2):
            size = max(size, worst / -scipy.special.ndtri(WORST_SHARE / 2))
    return float(size)


def _errors(expected: Expectation, values: Array, autocovariances: Array, L: Array) -> Errors:
    model = expected.model
    ranges = expected.unlogged.response_ranges(model.F, model.C, L)
    return Errors(values, autocovariances, ranges)


# The start that leaves the least excess is sought in this many rounds at most.
START_ROUNDS = 6


def _simulation_errors(expected: Expectation, record: Record) -> Errors | None:
    """Return what a simulation misses in each row of a record's log, or None if it is not stable.

    Each run has the start that suits it best. A row is not judged while an input that was guessed
    may have moved the simulation by more than the noise does.
    """
    if expected.misses is None:
        return None
    model = expected.model
    no_gain = np.zeros_like(model.L)
    readings = record.readings
    if record.variances is not None:
        is_in_doubt = _guess_variances(model, record.variances) > expected.misses[:, 0]
        readings = np.where(is_in_doubt, np.nan, readings)
    errors = _errors(expected, readings, expected.misses, no_gain)

    # The start is fitted to the readings less the disturbances' part, and that part to the misses.
    disturbed = errors.ranges.mean(axis=1)
    for _ in range(START_ROUNDS):
        simulation = simulate_record(model, record._replace(readings=readings - disturbed))
        misses = readings - simulation.readings
        errors = errors._replace(values=misses[record.rows])
        if not (errors.ranges.any() and errors.sizes().any()):
            break
        disturbed = misses - outside(misses, errors.ranges)
    return errors


# A guessed input is forgotten within this many of the model's longest time constants.
GUESS_TIME_CONSTANTS = 10


def _guess_variances(model: Filter, variances: Array) -> Array:
    """Return the variance that guessed inputs add to a stable model's simulation, as (samples, m).

    `variances` are those of the guesses, as (samples, k). They pass through the squares of the
    model's response to a pulse.
    """
    n = len(model.F)
    radius = abs(np.linalg.eigvals(model.F)).max()
    memory = n + int(GUESS_TIME_CONSTANTS / (1 - radius))
    length = min(len(variances), memory, max(FEWEST_LAGS, MOST_ENTRIES // n))
    added = np.zeros((len(variances), len(model.C)))
    for column in np.flatnonzero(variances.any(axis=0)):
        states = orbit(model.F, model.G[:, [column]], length)[..., 0]
        pulse = np.column_stack([model.D[:, column], model.C @ states]).T
        added += scipy.signal.oaconvolve(variances[:, [column]], pulse**2, axes=0)[: len(added)]
    return added


# A log is far beyond the model from this size on.
FAR_SIZE = 2.0
# The residual of an identified model was measured, and not guessed, so for it this size is far.
FAR_IDENTIFIED_RESIDUAL = 1.5


class Comparison:
    """A log's errors beside what a model allows them.

    Parameters
    ----------
    expected : Expectation
        What the model expects.
    log : Log
        The log as deviations, screened for a fit.
    residuals : ndarray
        The observer's residuals on it, as (rows, m).

    Attributes
    ----------
    record : Record
        The log's record.
    misses : Errors or None
        What a simulation misses, if the model is stable.
    residuals : Errors or None
        The residuals, or the misses in their place if the observer has no gain. So it is, too, for
        a log with gaps and a model with disturbances: the filter's gain then varies, and what they
        can add to its residual is not known. It is None if there are no misses either.
    """

    def __init__(self, expected: Expectation, log: Log, residuals: Array) -> None:
        self.expected = expected
        self.log = log
        self.record = expected.model.record(log)
        self.misses = _simulation_errors(expected, self.record)
        self.residuals = self.misses
        has_gaps = self.record.variances is not None or np.isnan(self.record.readings).any()
        if expected.model.L.any() and not (has_gaps and expected.unlogged.labels):
            self.residuals = _errors(expected, residuals, expected.residuals, expected.model.L)

    def warn_if_beyond(self, consequence: str) -> bool:
        """Warn if the log is far beyond the model, and return whether it is.

        `consequence` is a clause that says what follows for the caller's result.
        """
        finding = self._finding("its simulation misses", self.misses, FAR_SIZE)
        if finding is None and self.residuals is not self.misses:
            far_size = FAR_IDENTIFIED_RESIDUAL if self.expected.is_identified else FAR_SIZE
            finding = self._finding("its observer misses", self.residuals, far_size)
        if finding is None:
            return False
        warn(f"log is far beyond the model: {finding}. So {consequence}; {_remedy(self.expected)}")
        return True

    def _finding(self, opening: str, errors: Errors | None, far_size: float) -> str | None:
        """Return a clause that names the sensors whose errors are over a size, if there are any."""
        if errors is None:
            return None
        sizes = errors.sizes()
        labels = [self.log.sensors[sensor] for sensor in np.flatnonzero(sizes > far_size)]
        if not labels:
            return None
        up_to = "up to " if len(labels) > 1 else ""
        finding = f"{opening} {listing(labels)} by {up_to}{sizes.max():.3g} times its noise"
        if self.expected.unlogged.labels:
            finding += f", besides what {listing(self.expected.unlogged.labels)} can cause"
        return finding


def _remedy(expected: Expectation) -> str:
    if expected.is_identified and expected.misses is None:
        return "fit the model to more of what the plant does, this log included"
    if expected.is_identified:
        return "give the plant a margin for what it misses, with fit_disturbances"
    if expected.misses is None:
        return "mend the model or its noise, as diagnose advises"
    return "mend the model or its noise as diagnose advises, or add a margin with fit_disturbances"

"""At which sample each row of a log stands.

A model steps from one *sample* to the next, dt apart. A real log has *rows*, whose stamps jitter,
and some rows are lost. A `Clock` holds the user's *stamps*, and the same times as plain numbers,
the *ticks*. `assign_samples` divides each *interval* between two rows by the *period* of the
samples, and rounds that to a whole number of samples:

- `typical_interval` measures the log's own period.
- `_checked_period` chooses between that and the model's dt, by the test `matches_period`.
- `_is_rounding_clear` decides whether the intervals may be rounded one by one.
- `_sample_steps_by_phase` places the rows on a common grid if they may not.
- `estimated_dt` gives the sample time if there is no model yet.

A log that is cut short has its rows at the same samples as the whole one, or one of the two gets a
message. The functions whose names start with `_warn` see to that.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.time_unit import time_label
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn


class Unit(enum.Enum):
    """What the ticks of a clock count."""

    SECONDS = "seconds, from dates or durations"
    UNKNOWN = "plain numbers with a time's name, which are likely to be seconds but need not be"
    ROW_NUMBERS = "integers in an index without a time's name, which count rows or seconds"
    INDEX_SECONDS = "other numbers in such an index, which are taken for seconds"


class Clock(NamedTuple):
    """The time of each row of a log.

    Attributes
    ----------
    stamps
        The times as the user knows them, as (rows,). Results and messages show these.
    ticks
        The same times as floats, as (rows,), with NaN for one that is missing.
    unit
        What the ticks count.
    source
        What a message calls the column or the index that they came from.
    """

    stamps: Any
    ticks: Array
    unit: Unit
    source: str

    def at(self, rows: Array | slice) -> "Clock":
        """Return the clock of some rows."""
        return self._replace(stamps=self.stamps[rows], ticks=self.ticks[rows])


def assign_samples(
    clock: Clock, rows: Array, dt: float | bool | None
) -> tuple[Array, float | bool]:
    """Return the sample at which each row stands, as (rows,), and the sample time.

    Parameters
    ----------
    clock : Clock
        The rows' times. Its ticks must rise strictly. The first row is sample 0.
    rows : ndarray
        Each row's number in the user's table, as (rows,), for messages.
    dt : float, True or None
        The model's sample time in seconds, which the log must match. With True, which is
        python-control's unspecified sample time, any steady rate will do. Both are returned as they
        are. With None the log's own sample time is returned, or True if it does not show one.
    """
    given_dt = True if dt is None else dt
    intervals = np.diff(clock.ticks)
    if not intervals.size:
        return np.zeros(1, dtype=np.int64), given_dt

    if clock.unit is Unit.ROW_NUMBERS and counts_in_ones(clock.ticks):
        # Row numbers that count in ones are the samples. Any others are treated as seconds.
        if dt is True or (dt is not None and matches_period(intervals[:RATE_INTERVALS] / dt)):
            _warn_of_a_slow_start(clock, rows, intervals)
        samples = clock.ticks - clock.ticks[0]
        return samples.astype(np.int64), given_dt

    period = _checked_period(clock, intervals, dt)
    sample_steps = np.rint(intervals / period)
    rounding_errors = abs(intervals / period - sample_steps)
    is_clear = _is_rounding_clear(sample_steps, rounding_errors)
    if not is_clear.all():
        rounded_steps = sample_steps
        sample_steps = _sample_steps_by_phase(clock, rows, period)
        _warn_of_a_doubtful_step(clock, rows, sample_steps, rounded_steps, is_clear)

    _warn_of_a_lone_end(clock, rows, sample_steps)
    if dt is True or (clock.unit is Unit.ROW_NUMBERS and dt is not None):
        _warn_of_too_few_rows(clock, intervals / period, period, dt)
        _warn_of_a_slow_start(clock, rows, sample_steps)
    if clock.unit is Unit.UNKNOWN:
        _warn_of_a_calendar_in_numbers(clock, intervals, period, dt)
    if dt is None:
        dt = estimated_dt(intervals, sample_steps, rounding_errors.max())
    samples = np.r_[0, np.cumsum(sample_steps.astype(np.int64))]
    return samples, dt


def counts_in_ones(ticks: Array) -> bool:
    """Return whether rising integers step by 1 more than half as often as by any other number.

    Row numbers do, however many rows are lost at random. Seconds that jitter about 2 do not.
    """
    stride = 1 + len(ticks) // MEASURED_INTERVALS
    intervals = ticks[1::stride] - ticks[:-1:stride]
    ones = np.count_nonzero(intervals == 1)
    if ones >= USUAL_QUANTILE * len(intervals):
        return True
    _, counts = np.unique(intervals, return_counts=True)
    return bool(2 * ones > counts.max())


def keeps_period(ticks: Array, dt: float | bool | None) -> bool:
    """Return whether ticks, in any order, are `dt` apart, or if that is no number, steady."""
    intervals = np.diff(np.unique(ticks[~np.isnan(ticks)]))
    if not intervals.size:
        return False
    if dt is not None and dt is not True:
        return matches_period(intervals / dt)
    # Any numbers are their own period apart on average, so they must also round clearly.
    ratios = intervals / typical_interval(intervals)
    is_clear = _is_rounding_clear(np.rint(ratios), abs(ratios - np.rint(ratios)))
    return matches_period(ratios) and bool(is_clear.all())


def keeps_one_rate(ticks: Array) -> bool:
    """Return whether ticks, in any order, are enough to show a rate, and keep it to their end."""
    intervals = np.diff(np.unique(ticks))
    if len(intervals) < RATE_INTERVALS:
        return False
    earlier, later = np.array_split(intervals, 2)
    return matches_period(earlier / typical_interval(later))


# The period is measured on at most this many intervals, spread evenly over the log.
MEASURED_INTERVALS = 10_000
# The usual interval is this quantile. It is below the median, as lost rows only lengthen intervals.
USUAL_QUANTILE = 0.35
# An interval that is within this share of the usual one is taken to span one sample.
USUAL_TOLERANCE = 0.75


def typical_interval(intervals: Array) -> float:
    """Return the log's period, which is the mean of the intervals near the usual one."""
    stride = 1 + len(intervals) // MEASURED_INTERVALS
    measured = intervals[::stride]
    usual = float(np.quantile(measured, USUAL_QUANTILE, method="lower"))
    is_near_usual = abs(measured - usual) < USUAL_TOLERANCE * usual
    return float(np.mean(measured[is_near_usual]))


def _checked_period(clock: Clock, intervals: Array, dt: float | bool | None) -> float:
    """Return the ticks from one sample to the next, or refuse a log that is at another rate.

    That is the model's `dt` if it has one, and otherwise the log's own period. A mismatch is only a
    warning if the ticks' unit is unknown, and the log's period is then used without a test.
    """
    if dt is not None and dt is not True and matches_period(intervals / dt):
        return dt
    log_period = typical_interval(intervals)
    if dt is None or dt is True:
        if matches_period(intervals / log_period):
            return log_period
        fault = f"log is not sampled at a steady rate, by {clock.source}; resample it"
    else:
        mismatch = f"log is sampled every {log_period:.4g}, but the plant has dt={dt}"
        if clock.unit is Unit.UNKNOWN:
            warn(f"{mismatch}; {clock.source} is taken to be in another unit")
            return log_period
        fault = (
            f"{mismatch}; check {clock.source}, and resample the log, or sample the model at the "
            "log's rate"
        )
    raise ModelError(fault + _if_only_labels(clock))


def _if_only_labels(clock: Clock) -> str:
    """Return the way out of an error for an index that was taken for the time without its name."""
    if clock.unit in (Unit.ROW_NUMBERS, Unit.INDEX_SECONDS):
        return ". If the index only labels the rows, use reset_index(drop=True)"
    return ""


# An interval of fewer periods than this is taken to span one sample.
LONGEST_SINGLE_STEP = 1.7
# At least this share of the intervals must span one sample, or the log is slower than the period.
LEAST_SINGLE_SHARE = 0.25
# The mean of those intervals may differ from the period by this share of it.
LARGEST_DRIFT = 0.02
# A stamp may be off its place by this share of the period.
LARGEST_JITTER = 0.38


def matches_period(ratios: Array) -> bool:
    """Return whether intervals, divided by a period, are often about 1, and then 1 on average."""
    single_steps = ratios[ratios < LONGEST_SINGLE_STEP]
    if len(single_steps) < LEAST_SINGLE_SHARE * len(ratios):
        return False
    # A late stamp lengthens one interval by as much as it shortens the next, so jitter cancels.
    tolerance = LARGEST_DRIFT + LARGEST_JITTER / np.sqrt(len(single_steps))
    return bool(abs(single_steps.mean() - 1) <= tolerance)


# An interval that is within this share of a period of a whole number needs no closer look.
CLEAR_ROUNDING = 0.25
# An interval of this many samples or more is a pause, after which logging may resume at any phase.
PAUSE = 3


def _is_rounding_clear(sample_steps: Array, rounding_errors: Array) -> Array:
    """Return whether each interval rounds clearly to one sample or more, or else is a pause."""
    is_near_whole = (rounding_errors <= CLEAR_ROUNDING) & (sample_steps >= 1)
    return is_near_whole | (sample_steps >= PAUSE)


# The phase of the samples is found afresh after an interval of more periods than this.
PHASE_RESTART = 9
# The phase at a row is the mean over this many rows around it.
PHASE_WINDOW = 101


def _sample_steps_by_phase(clock: Clock, rows: Array, period: float) -> Array:
    """Return the samples from each row to the next, on the grid that its neighbours agree on.

    An interval carries the jitter of two stamps, while a stamp's distance from the grid carries
    only its own. The grid's phase is a running circular mean: the angle of the mean of exp(2πi t),
    with t in periods. A row is refused if it is far from the grid, or not on a later sample than
    the row before it.
    """
    times = (clock.ticks - clock.ticks[0]) / period
    phases = np.empty(len(times))
    restarts = 1 + np.flatnonzero(np.diff(times) > PHASE_RESTART)
    for stretch in np.split(np.arange(len(times)), restarts):
        mean_phasor = scipy.ndimage.uniform_filter1d(
            np.exp(2j * np.pi * times[stretch]), PHASE_WINDOW, mode="constant"
        )
        phases[stretch] = np.angle(mean_phasor)
    on_grid = times - np.unwrap(phases) / (2 * np.pi)
    samples = np.rint(on_grid)
    jitter = abs(on_grid - samples)

    sample_steps = np.diff(samples)
    is_misplaced = jitter > LARGEST_JITTER
    is_misplaced[1:] |= sample_steps < 1
    if is_misplaced.any():
        row = np.argmax(is_misplaced)
        # Of two rows on one sample, either may be at fault.
        shares_a_sample = row > 0 and sample_steps[row - 1] < 1
        neighbour = f", next to row {rows[row - 1]}" if shares_a_sample else ""
        raise ModelError(
            f"log: the stamp in row {rows[row]} (at {clock.stamps[row]}) has no clear place among "
            f"samples that are {period:g} apart{neighbour}; resample the log, or drop that row"
            + _if_only_labels(clock)
        )
    return sample_steps


# Fewer rows than this may agree on a wrong grid, if their stamps jitter much.
LEAST_GRID_ROWS = 16


def _warn_of_a_doubtful_step(
    clock: Clock, rows: Array, sample_steps: Array, rounded_steps: Array, is_clear: Array
) -> None:
    """Warn if the common grid overrules an interval that a shorter log would have rounded.

    Those are the intervals before the first unclear one, and the pauses after which the phase is
    found afresh. Warn too if the log is so short that a longer one might show another grid.
    """
    if len(rows) < LEAST_GRID_ROWS:
        warn(
            f"log: the stamp in row {rows[1 + np.argmin(is_clear)]} is off its sample, and there "
            f"are too few rows to be sure of its place; round {clock.source} to the samples"
        )
        return
    is_rounded_when_cut = rounded_steps > PHASE_RESTART
    is_rounded_when_cut[: np.argmin(is_clear)] = True
    is_overruled = is_rounded_when_cut & (sample_steps != rounded_steps)
    if is_overruled.any():
        step = np.argmax(is_overruled)
        warn(
            f"log: by its stamp, row {rows[step + 1]} is {rounded_steps[step]:.0f} samples after "
            f"the one before it, but by the rows around it {sample_steps[step]:.0f}, which was "
            f"used; round {clock.source} to the samples to settle it"
        )


# A first or last row is in doubt if it is more samples than this from its only neighbour.
LONE_END = 30


def _warn_of_a_lone_end(clock: Clock, rows: Array, sample_steps: Array) -> None:
    """Name a first or last row that is far from the rest, as a wild stamp there breaks no order."""
    for end in (0, -1):
        if sample_steps[end] > LONE_END:
            warn(
                f"log: the stamp in row {rows[end]} of {clock.source}, {clock.stamps[end]}, is "
                f"{sample_steps[end]:.0f} samples from the nearest other, which is taken for a "
                "gap; if it is wrong correct it, and if the row holds totals drop it"
            )


# It takes this many intervals to tell a log's rate from that of a faster one that has lost rows.
RATE_INTERVALS = 6


# The longest gap is in doubt if the error of a measured period adds up to this much of a sample.
DOUBTFUL_DRIFT = 0.1


def _warn_of_too_few_rows(clock: Clock, ratios: Array, period: float, dt: float | bool) -> None:
    """Warn if a log must show its own rate, and is too short to, or too short to measure its gaps.

    `ratios` are the intervals divided by the period. A log that counts in ones is trusted.
    """
    is_too_short = len(ratios) < RATE_INTERVALS and period != 1
    is_single = ratios < LONGEST_SINGLE_STEP
    if dt is True and not is_single.all():
        # Jitter cancels within each run of single steps, so only that at the runs' ends is left.
        runs = 1 + np.count_nonzero(~is_single)
        period_error = ratios[is_single].std() * np.sqrt(runs) / np.count_nonzero(is_single)
        is_too_short |= period_error * ratios.max() > DOUBTFUL_DRIFT
    if is_too_short:
        way_out = "name it 'time'" if clock.unit is Unit.ROW_NUMBERS else "give the plant its dt"
        warn(
            f"log has too few rows to show how many were dropped, so one sample is taken to be "
            f"{period:.4g} in {clock.source}; {way_out}"
        )


def _warn_of_a_slow_start(clock: Clock, rows: Array, sample_steps: Array) -> None:
    """Warn if a log must show its own rate, and its first rows alone would show a slower one."""
    first_steps = sample_steps[:RATE_INTERVALS]
    if len(first_steps) == RATE_INTERVALS and first_steps.min() > 1:
        warn(
            f"log: by {clock.source}, rows {rows[0]} to {rows[RATE_INTERVALS]} are further apart "
            "than later ones, so rows are taken to be lost between them; if the rate changed, "
            "split the log"
        )


# A spreadsheet counts days from 1900. These are its numbers for the years 1982 to 2091.
SERIAL_DAYS = (30_000, 70_000)
# No such log is slower than hourly, in days.
SLOWEST_SERIAL_PERIOD = 1.01 / 24


def may_be_serial_day(number: float) -> bool:
    """Return whether a number could be a spreadsheet's for a date in a log."""
    earliest, latest = SERIAL_DAYS
    return earliest < number < latest


def _warn_of_a_calendar_in_numbers(
    clock: Clock, intervals: Array, period: float, dt: float | bool | None
) -> None:
    """Warn of plain numbers that are a spreadsheet's days, or a clock's digits, as 235959 is."""
    if dt is None and may_be_serial_day(clock.ticks[0]) and period < SLOWEST_SERIAL_PERIOD:
        warn(
            f"log: {clock.source} may hold a spreadsheet's serial dates, and the sample time of "
            f"{period:.4g} is then in days; give dt, or convert it to dates"
        )
    # From the end of one minute to the next, such digits skip the 40 numbers from 60 to 99.
    if period < 60 and (intervals == period + 40).any() and (clock.ticks % 100 < 60).all():
        warn(
            f"log: {clock.source} may hold a clock's digits, as 235959 does for 23:59:59, but its "
            "jumps were taken for lost rows; convert it, as with pandas.to_datetime and its format="
        )


def estimated_dt(intervals: Array, sample_steps: Array, largest_rounding_error: float) -> float:
    """Return the mean time per sample outside the pauses, rounded to three or seven digits.

    A sample time is usually a round number. So three digits are kept if the relative change that
    this makes is below a hundredth of the intervals' largest rounding error, which is in periods.
    """
    is_unbroken = sample_steps < PAUSE
    mean_period = intervals[is_unbroken].sum() / sample_steps[is_unbroken].sum()
    round_period = float(f"{mean_period:.3g}")
    if abs(round_period / mean_period - 1) < largest_rounding_error / 100:
        return round_period
    return float(f"{mean_period:.7g}")


def drawable_stamps(stamps: Any, dt: float | bool) -> tuple[Any, str]:
    """Return stamps, as (rows,), in a form that Matplotlib draws, and the label of their axis.

    Periods become dates, and durations become seconds. Plain numbers have the unit of `dt` if they
    rise by it, and otherwise one that only the log's author knows.
    """
    if hasattr(stamps, "to_timestamp"):
        return stamps.to_timestamp(), "time"
    if stamps.dtype.kind == "m":
        return np.asarray(stamps) / np.timedelta64(1, "s"), time_label(1.0)
    if stamps.dtype.kind not in "iuf":
        return stamps, "time"
    # Jitter leaves the usual step within a tenth of dt, and other units are further from it.
    is_in_unit_of_dt = len(stamps) < 2 or np.isclose(np.median(np.diff(stamps)), dt, 0.1, 0)
    return stamps, time_label(dt) if is_in_unit_of_dt else "time (as in the log)"

"""Finding the values in a log that are no measurements, so that they do not spoil a fit.

There are two kinds:

- A *glitch* is a value that is far out, for a few samples at most. `_outliers` finds suspects from
  the signal alone, by Hampel's filter. A fast move of the plant looks the same, so if there is a
  model, `confirmed_glitches` keeps only those that the model does not predict. A *sentinel*, such
  as -9999, is so far out that it is a glitch whatever the model says. An input may jump at will, so
  only its sentinels count.
- A *frozen* reading comes from a sensor that is stuck, or from a historian that held or
  interpolated it. `frozen_readings` looks for stretches that are flatter or straighter than the
  signal's noise would leave them. It allows for a coarse quantiser, which rests for long by nature.

A fit gets NaN in place of both kinds. A detector in use gets the log as it is, since it should
alarm on a glitch, and there is only a warning of frozen readings.
"""

import numpy as np

from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.logs.filtering import Filter
from reachsec.logs.frozen_readings import frozen_readings
from reachsec.logs.glitches import confirmed_glitches, outliers_of, outlying_readings
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log


def require_readings(log: Log, needed: int, purpose: str) -> None:
    """Refuse a log in which a sensor has fewer readings than are `needed`, or never varies.

    `purpose` names what they are needed for in the message, such as "a diagnosis".
    """
    for label, y in zip(log.sensors, log.readings.T, strict=True):
        count = np.count_nonzero(~np.isnan(y))
        if count < needed:
            raise ModelError(f"log has {count} samples of {label!r}, but {purpose} takes {needed}")
        if np.nanmin(y) == np.nanmax(y):
            raise ModelError(f"log: the reading {label!r} never varies, so it shows no noise")


def screen_log(log: Log, model: Filter | None, *, cut_at_jumps: bool = False) -> Log:
    """Return the log with NaN for its glitches and its frozen readings, ready for a fit.

    With a `model`, which must be in the log's units, a warning says which rows were left out.
    Without one, every suspect is left out and nothing is said. That serves to fit a first model,
    with which the log is then screened again.

    With `cut_at_jumps`, each lasting jump that the inputs do not explain is added to the `joins`.
    That suits a fit of the dynamics, but not a threshold or a margin, in which a jump must count.
    """
    is_frozen = frozen_readings(log)
    is_bad_input = np.zeros(log.inputs.shape, dtype=bool)
    for column, u in enumerate(log.inputs.T):
        is_bad_input[:, column] = outliers_of(u, log).is_sentinel
    cleaned = log._replace(
        inputs=np.where(is_bad_input, np.nan, log.inputs),
        readings=np.where(is_frozen, np.nan, log.readings),
    )

    outliers = outlying_readings(cleaned)
    if model is None:
        is_glitch = outliers.is_suspect
    else:
        is_glitch = confirmed_glitches(cleaned, model, outliers)
        _warn_of_frozen(log, is_frozen, "The fit leaves those out")
        _warn_of_glitches(log, np.hstack([is_bad_input, is_glitch]))
    return cleaned._replace(readings=np.where(is_glitch, np.nan, cleaned.readings))


def without_glitches(log: Log) -> Log:
    """Return the log with NaN for each suspect reading and each sentinel input, and warn of them.

    This is the screen for a fit that will never have a `Filter` to confirm the suspects.
    """
    input_flags = [outliers_of(u, log).is_sentinel for u in log.inputs.T]
    reading_flags = [outliers_of(y, log).is_suspect for y in log.readings.T]
    is_glitch = np.column_stack(input_flags + reading_flags)
    _warn_of_glitches(log, is_glitch)
    values = np.where(is_glitch, np.nan, np.hstack([log.inputs, log.readings]))
    inputs, readings = np.hsplit(values, [log.inputs.shape[1]])
    return log._replace(inputs=inputs, readings=readings)


def warn_if_frozen(log: Log) -> None:
    """Warn of a sensor that is stuck, held or interpolated, in a log that is used as it is."""
    is_frozen = frozen_readings(log, glance_first=True)
    _warn_of_frozen(log, is_frozen, "Use the raw readings, with NaN for those that are missing")


def _warn_of_frozen(log: Log, is_frozen: Array, remedy: str) -> None:
    warn_of_rows(log, log.sensors, is_frozen, "is stuck, held or interpolated", remedy)


def _warn_of_glitches(log: Log, is_glitch: Array) -> None:
    warn_of_rows(log, log.labels, is_glitch, "has glitches", "The fit leaves those out")


# A warning lists this many stretches of rows at most.
STRETCHES_IN_A_MESSAGE = 8


def warn_of_rows(log: Log, labels: Labels, flags: Array, fault: str, remedy: str) -> None:
    """Warn of each signal with `flags`, as (rows, labels), naming the rows of the user's table."""
    for label, is_faulty in zip(labels, flags.T, strict=True):
        if not is_faulty.any():
            continue
        stretches = np.vstack([run.start + true_stretches(is_faulty[run]) for run in log.runs])
        places = []
        for start, stop in stretches[:STRETCHES_IN_A_MESSAGE]:
            places.append(_stretch_name(log, start, stop))
        if len(stretches) > STRETCHES_IN_A_MESSAGE:
            places.append("...")
        warn(
            f"log: {label!r} {fault} in {is_faulty.sum()} of {len(is_faulty)} rows: "
            f"{', '.join(places)}. {remedy}"
        )


def _stretch_name(log: Log, start: int, stop: int) -> str:
    """Return what a list of rows calls some of one run: "12", "12 to 15" or "12 to 15 of run 3"."""
    # The newest row may come first in the user's table.
    first, last = sorted([start, stop - 1], key=lambda position: log.rows[position])
    last_name = log.row_name(last).removeprefix("row ")
    return last_name if first == last else f"{log.rows[first]} to {last_name}"

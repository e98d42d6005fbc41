"""Finding the values in a log that are no measurements, so that they do not spoil a fit.

The screens run in this order, since each fault would mislead the search for the later ones:

1. `fill_values` finds the readings for which a historian stored 0, -9999 or the like.
2. `frozen_readings` finds those of a sensor that is stuck, held or interpolated.
3. `fill_values` finds the stretches of an input that the plant never felt.
4. `jumps` finds where separate runs seem to have been joined.
5. `glitches` finds the readings that are far out for a few samples.

A fit gets NaN in place of the values. A detector in use gets the log as it is, since it should
alarm on a glitch, and there is only a warning of frozen readings.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.logs.fill_values import filled_readings, unfelt_inputs
from reachsec.logs.filtering import Filter
from reachsec.logs.frozen_readings import frozen_readings
from reachsec.logs.glitches import LONGEST_GLITCH, confirmed_glitches, outlying_readings
from reachsec.logs.jumps import jumps_across_gaps, sudden_jumps, with_joins_at
from reachsec.logs.patterns import stretches_in_runs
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
    """Return the log with NaN for the values that are no measurements, ready for a fit.

    With a `model`, which must be in the log's units, a warning says which rows were left out.
    Without one, every suspect reading is left out and nothing is said. That serves to fit a first
    model, with which the log is then screened again.

    With `cut_at_jumps`, each lasting jump that the inputs do not explain is added to the `joins`.
    That suits a fit of the dynamics, but not a threshold or a margin, in which a jump must count.
    """
    faults = _find_faults(log, model)
    if model is not None:
        _warn_of_faults(log, faults, cut_at_jumps)
    screened = _without(log, faults.is_unfelt, faults.is_bad_reading)
    return with_joins_at(screened, faults.is_jump) if cut_at_jumps else screened


def without_glitches(log: Log) -> Log:
    """Return the log with NaN for each suspect reading and each unfelt input, and warn of them.

    This is the screen for a fit that will never have a `Filter` to confirm the suspects.
    """
    faults = _find_faults(log, None)
    _warn_of_faults(log, faults, cut_at_jumps=False)
    return _without(log, faults.is_unfelt, faults.is_bad_reading)


class _Faults(NamedTuple):
    """What the screens found. The first is as (rows, k), and the others are as (rows, m)."""

    is_unfelt: Array
    is_filled: Array
    is_frozen: Array
    is_glitch: Array
    is_jump: Array

    @property
    def is_bad_reading(self) -> Array:
        """Which readings are left out, for whatever reason."""
        return self.is_filled | self.is_frozen | self.is_glitch


def _find_faults(log: Log, model: Filter | None) -> _Faults:
    """Run all screens over a log."""
    is_filled = filled_readings(log)
    log = _without(log, readings=is_filled)
    is_frozen = frozen_readings(log)
    log = _without(log, readings=is_frozen)

    is_unfelt = unfelt_inputs(log, is_filled, model)
    log = _without(log, inputs=is_unfelt)
    is_jump = sudden_jumps(log, model)
    if is_jump.any():
        # A jump may have hidden that the plant did not feel an input.
        log = with_joins_at(log, is_jump)
        is_unfelt |= unfelt_inputs(log, is_filled, model)
        log = _without(log, inputs=is_unfelt)

    outliers = outlying_readings(log)
    is_leap = jumps_across_gaps(_without(log, readings=outliers.is_suspect))
    if is_leap.any():
        is_jump |= is_leap
        log = with_joins_at(log, is_leap)
        outliers = outlying_readings(log)
    is_glitch = outliers.is_suspect if model is None else confirmed_glitches(log, model, outliers)
    return _Faults(is_unfelt, is_filled, is_frozen, is_glitch, is_jump)


def _without(log: Log, inputs: Array | None = None, readings: Array | None = None) -> Log:
    """Return the log with NaN for the `inputs` and the `readings` that are flagged."""
    if inputs is not None and inputs.any():
        log = log._replace(inputs=np.where(inputs, np.nan, log.inputs))
    if readings is not None and readings.any():
        log = log._replace(readings=np.where(readings, np.nan, log.readings))
    return log


def _warn_of_faults(log: Log, faults: _Faults, cut_at_jumps: bool) -> None:
    remedy = "The fit leaves those out"
    is_input_glitch = faults.is_unfelt.copy()
    for flags in is_input_glitch.T:
        flags &= np.diff(stretches_in_runs(flags, log.runs)).max(initial=0) <= LONGEST_GLITCH
    is_filled = np.hstack([faults.is_unfelt & ~is_input_glitch, faults.is_filled])
    is_glitch = np.hstack([is_input_glitch, faults.is_glitch])

    fault = "holds a value that the plant did not have, such as a historian's mark of bad quality,"
    warn_of_rows(log, log.labels, is_filled, fault, remedy)
    _warn_of_frozen(log, faults.is_frozen, remedy)
    warn_of_rows(log, log.labels, is_glitch, "has glitches", remedy)
    if faults.is_jump.any():
        _warn_of_jumps(log, faults.is_jump, cut_at_jumps)


# A warning lists this many jumps at most.
JUMPS_IN_A_MESSAGE = 20


def _warn_of_jumps(log: Log, is_jump: Array, is_cut: bool) -> None:
    """Warn once of all jumps, as (rows, m), and say what was made of them."""
    labels = [label for label, flags in zip(log.sensors, is_jump.T, strict=True) if flags.any()]
    rows = np.flatnonzero(is_jump.any(axis=1))
    places = [_stretch_name(log, row, row + 1) for row in rows[:JUMPS_IN_A_MESSAGE]]
    if len(rows) > JUMPS_IN_A_MESSAGE:
        places.append("...")
    finding = (
        f"log: the readings of {listing(labels)} make a lasting jump that the inputs do not "
        f"explain in {len(rows)} of {len(is_jump)} rows: {', '.join(places)}"
    )
    if is_cut:
        warn(
            f"{finding}. Those were taken for the starts of separate runs that were joined, which "
            "a list of logs says properly. If the plant really jumps like that, the fit leaves "
            "it out"
        )
    else:
        warn(
            f"{finding}. Those count as real motion. If they are the starts of separate runs that "
            "were joined, pass a list of logs instead"
        )


def warn_if_frozen(log: Log) -> None:
    """Warn of a sensor that is stuck, held or interpolated, in a log that is used as it is."""
    is_frozen = frozen_readings(log, glance_first=True)
    _warn_of_frozen(log, is_frozen, "Use the raw readings, with NaN for those that are missing")


def _warn_of_frozen(log: Log, is_frozen: Array, remedy: str) -> None:
    warn_of_rows(log, log.sensors, is_frozen, "is stuck, held or interpolated", remedy)


# A warning lists this many stretches of rows at most.
STRETCHES_IN_A_MESSAGE = 8


def warn_of_rows(log: Log, labels: Labels, flags: Array, fault: str, remedy: str) -> None:
    """Warn of each signal with `flags`, as (rows, labels), naming the rows of the user's table."""
    for label, is_faulty in zip(labels, flags.T, strict=True):
        if not is_faulty.any():
            continue
        stretches = stretches_in_runs(is_faulty, log.runs)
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

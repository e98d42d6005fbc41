"""The ranges that a user gives to a plant's inputs, checked and put in the order of those inputs.

Three arguments take ``{input: (low, high)}``, and each gives the input another role. A command is
clipped to its ``input_range``. One of the ``disturbances`` or ``measured_disturbances`` moves by
itself within its range. The values stay in the user's units here, and `Signals` takes the operating
point off them.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.alignment import Axis
from reachsec.base.labels import indices_of
from reachsec.base.types import Array
from reachsec.errors import ModelError


class GivenRanges(NamedTuple):
    """The ranges of a plant's inputs, in the user's units.

    Attributes
    ----------
    clips : ndarray
        The low and the high to which each input is clipped, as (inputs, 2). An open side is
        infinite, as are both sides of an input that has no ``input_range``.
    disturbances : ndarray
        The low and the high of each disturbance, as (inputs, 2), with NaN for the other inputs.
    is_measured, is_unmeasured : ndarray
        Whether each input is a disturbance with a meter, and one without, as (inputs,).
    """

    clips: Array
    disturbances: Array
    is_measured: Array
    is_unmeasured: Array


def given_ranges(
    inputs: Axis, input_range: Any, disturbances: Any, measured_disturbances: Any
) -> GivenRanges:
    """Check a user's three arguments, of which at most one may give a range to each input."""
    clips = _by_input(input_range, inputs, "input_range", _clip_range)
    is_clipped = ~np.isnan(clips[:, 0])
    clips = np.where(np.isnan(clips), [-np.inf, np.inf], clips)
    unmeasured = _by_input(disturbances, inputs, "disturbances", finite_range)
    measured = _by_input(measured_disturbances, inputs, "measured_disturbances", finite_range)
    is_unmeasured = ~np.isnan(unmeasured[:, 0])
    is_measured = ~np.isnan(measured[:, 0])

    roles = {
        "input_range": is_clipped,
        "disturbances": is_unmeasured,
        "measured_disturbances": is_measured,
    }
    for first, second in itertools.combinations(roles, 2):
        for index in np.flatnonzero(roles[first] & roles[second]):
            raise ModelError(
                f"the input {inputs.shown_labels[index]!r} is named twice, in {first} and in "
                f"{second}; keep it in one of them"
            )
    of_both_kinds = np.where(is_measured[:, None], measured, unmeasured)
    return GivenRanges(clips, of_both_kinds, is_measured, is_unmeasured)


def finite_range(interval: Any, name: str) -> Array:
    """Check the (low, high) within which a disturbance or a set point moves, and return it."""
    ends = np.array(checks.as_interval(interval, name))
    if not np.isfinite(ends).all():
        raise ModelError(
            f"{name} is open, but must be finite on both sides, as nothing would bound its effect; "
            "give the least and the most that it can be"
        )
    return ends


def _clip_range(interval: Any, name: str) -> Array:
    """Check the (low, high) to which a command is clipped, and return it."""
    low, high = checks.as_interval(interval, name)
    if low == high:
        raise ModelError(f"{name} is empty: its low and high are both {low:g}")
    return np.array([low, high])


def _by_input(given: Any, inputs: Axis, name: str, check: Callable[[Any, str], Array]) -> Array:
    """Return a user's ``{input: (low, high)}`` as (inputs, 2), with NaN for one that it omits."""
    ranges = np.full((len(inputs.labels), 2), np.nan)
    if given is None:
        return ranges
    if not isinstance(given, Mapping):
        raise ModelError(f"{name} must be {{input: (low, high)}}, got {given!r:.60}")

    keys = [inputs.resolve_alias(key) for key in given]
    indices = indices_of(keys, inputs.labels, name)
    for index, (key, interval) in zip(indices, given.items(), strict=True):
        ranges[index] = check(interval, f"{name}[{key!r}]")
    return ranges

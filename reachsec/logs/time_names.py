"""What the name of a column says about whether it is the time."""

import re

from reachsec.base.types import Labels
from reachsec.logs.tables import Column, loose_name

# A column with one of these names holds time, whatever its case and blanks.
TIME_NAMES = ("t", "time", "timestamp", "date")
# A name such as "Time (s)" or "time_ms" is not among them, but comes near.
NEAR_TIME_NAME = re.compile(r"(t|time|timestamp)[\s_/(\[]+(s|sec|seconds|ms|min|h)[)\]]?")


def has_time_name(column: Column) -> bool:
    """Return whether a column has one of the `TIME_NAMES`."""
    name = loose_name(column.name)
    return name is not None and name.replace(" ", "") in TIME_NAMES


def has_near_time_name(column: Column) -> bool:
    """Return whether a column's name is that of the time, followed by a unit."""
    return NEAR_TIME_NAME.fullmatch(loose_name(column.name) or "") is not None


def has_temperature_name(column: Column) -> bool:
    """Return whether a column is called T, which is a temperature as often as it is the time."""
    return loose_name(column.name) == "t" and "T" in column.name


def has_ambiguous_name(column: Column, absent_labels: Labels) -> bool:
    """Return whether a column has a time's name that may as well be a signal's.

    That is T, or a name that differs only in case or blanks from one of `absent_labels`. Those are
    the labels of the plant that no column bears.
    """
    if not has_time_name(column):
        return False
    return has_temperature_name(column) or loose_name(column.name) in map(loose_name, absent_labels)

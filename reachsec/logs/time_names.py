"""What the name of a column says about whether it is the time."""

import re

from reachsec.base.types import Labels
from reachsec.logs.tables import Column, loose_name

# A column with one of these names holds time, whatever its case and blanks.
TIME_NAMES = ("t", "time", "timestamp", "date")
# A name such as "Time (s)", "time_ms" or "DateTime" is not among them, but comes near. This is
# matched against its letters alone.
NEAR_TIME_NAME = re.compile(
    r"(date|elapsed|unix|epoch|sample)?(t|time|timestamp|stamp|elapsed|epoch|seconds)"
    r"(s|secs?|seconds|ms|us|ns|min|minutes|h|hours|utc)?"
)
# Ts, Th and Tmin would match too.
TEMPERATURE_WITH_SUBSCRIPT = re.compile(r"T[a-z]{1,3}")


def has_time_name(column: Column) -> bool:
    """Return whether a column has one of the `TIME_NAMES`."""
    name = loose_name(column.name)
    return name is not None and name.replace(" ", "") in TIME_NAMES


def has_near_time_name(column: Column) -> bool:
    """Return whether a column's name is another word for the time, or adds a unit to one."""
    if TEMPERATURE_WITH_SUBSCRIPT.fullmatch(str(column.name).strip()):
        return False
    letters = re.sub(r"[\W_]", "", loose_name(column.name) or "")
    return NEAR_TIME_NAME.fullmatch(letters) is not None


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

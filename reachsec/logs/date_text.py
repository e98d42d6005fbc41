"""Dates, times of day and durations that are written as text.

Text is read only where it can mean one thing. A general parser would guess whether 02/03 is in
February or in March, so here every known format is tried on a whole column, and those that fit must
agree.
"""

import contextlib
import datetime
import functools
import re

from reachsec.errors import ModelError

# A time of day such as 6:00, 06:00:01,5, 06:00:01:500, 6:00:01 PM or 06:00+01:00.
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+|:\d{3,})?))?"
    r"(?:\s*(?P<half_of_day>[AP])\.?M\b\.?)?"
    r"(?:\s*(?P<zone>Z|(?:UTC|GMT)?[+-][01]\d(?::?[0-5]\d)?|UTC|GMT))?",
    re.IGNORECASE,
)
# pandas and Python write a duration as 0 days 06:00:01 and as 1 day, 6:00:01.
DAYS_OF_A_DURATION = re.compile(r"(-?\d{1,5}) days?,? ?\+?")
# These give a date the usual separators, in turn.
RESPELLINGS = (
    # 20260302T060001 and 20260302 06:00:01
    (re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)[T _](?=\d\d:?\d\d)"), r"\1-\2-\3 "),
    # 2026-03-02 060001, 2026-03-02_06-00-01 and 02.03.2026 06.00.01
    (re.compile(r"^([-/.\d]{8,10})[T _](\d\d)([-.]?)(\d\d)\3(\d\d)"), r"\1 \2:\4:\5"),
    # 2026-03-02 0600
    (re.compile(r"^(\d{4}-\d\d-\d\d)[T _](\d\d)(\d\d)"), r"\1 \2:\3"),
    # 02Mar2026:06:00:01 and 02/Mar/2026:06:00:01
    (re.compile(r"^(\d\d?)/?([A-Za-z]{3})/?(\d{4}|\d\d)[: ]"), r"\1 \2 \3 "),
)

# The formats of a day, once `_day_fields` has put blanks between its fields.
DAY_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y"),
    *("%y %m %d", "%d %m %y", "%m %d %y"),
    *("%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y"),
    *("%Y %B %d", "%d %B %Y", "%B %d %Y"),
)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
# This is more likely to be a version, such as 1.2.10, than a day.
VERSION = re.compile(r"\d\.\d\d?\.\d\d?|\d\d\.\d\.\d\d?")


def is_date(text: str) -> bool:
    """Return whether text is a date in some format, with or without a time of day."""
    day, _ = _day_and_time(text)
    return bool(_possible_days(day)) and not VERSION.fullmatch(text)


def is_whole_day(text: str) -> bool:
    """Return whether a date has no time of day, or stands at midnight."""
    _, time = _day_and_time(text)
    return time is None or not _since_midnight(time)


def as_duration(text: str) -> datetime.timedelta | None:
    """Return a duration, or a time of day as the time since midnight, or None for other text."""
    days = DAYS_OF_A_DURATION.match(text)
    time = TIME_OF_DAY.fullmatch(text[days.end() :] if days else text)
    if time is None:
        return None
    duration = _since_midnight(time)
    if days:
        duration += datetime.timedelta(days=int(days[1]))
    zone = _zone(time)
    return duration - zone.utcoffset(None) if zone else duration


def as_dates(texts: dict[int, str], source: str) -> dict[int, datetime.datetime]:
    """Return the dates in a column's texts, by row. `source` names the column in messages."""
    with contextlib.suppress(ValueError):
        return {row: datetime.datetime.fromisoformat(text) for row, text in texts.items()}

    parts = {row: _day_and_time(text) for row, text in texts.items()}
    formats = set(DAY_FORMATS)
    for row, (day, _) in parts.items():
        formats &= _possible_days(day).keys()
        if not formats:
            raise ModelError(
                f"log: {source} holds {texts[row]!r} in row {row}, which is no date in the form of "
                "the others; drop that row if it holds totals or notes, or convert the column, as "
                "with pandas.to_datetime and its format="
            )

    dates = {}
    for row, (day, time) in parts.items():
        date, *other_dates = {_possible_days(day)[day_format] for day_format in formats}
        if other_dates:
            raise ModelError(
                f"log: {source} holds {texts[row]!r} in row {row}, in which the day and month (or "
                "the year) could be swapped; convert it, as with pandas.to_datetime and its format="
            )
        if time is not None:
            # A mark for "never" may be the end of the year 9999, past which no date exists.
            since_midnight = min(_since_midnight(time), datetime.datetime.max - date)
            date = date.replace(tzinfo=_zone(time)) + since_midnight
        dates[row] = date
    return dates


def _day_and_time(text: str) -> tuple[str, re.Match[str] | None]:
    """Return a date without its time of day, and that time, which is None if it has none."""
    for spelling, usual_spelling in RESPELLINGS:
        text = spelling.sub(usual_spelling, text)
    time = TIME_OF_DAY.search(text)
    if time is None:
        return text, None
    before = text[: time.start()].removesuffix("T")
    return before + text[time.end() :], time


@functools.lru_cache(maxsize=256)  # many rows in turn have the same day
def _possible_days(day: str) -> dict[str, datetime.datetime]:
    """Return the midnight at which a day starts, under each of the `DAY_FORMATS` that fits it."""
    fields = _day_fields(day)
    possible_days = {}
    if len(fields) == 3:
        for day_format in DAY_FORMATS:
            with contextlib.suppress(ValueError):
                possible_days[day_format] = datetime.datetime.strptime(" ".join(fields), day_format)
    return possible_days


def _day_fields(day: str) -> list[str]:
    """Return the year, month and day as they are written, without a weekday or separators."""
    return re.sub(r"[-/.,_年月日]", " ", WEEKDAY.sub("", day)).split()


def _since_midnight(time: re.Match[str]) -> datetime.timedelta:
    hours = float(time["hours"])
    if time["half_of_day"]:
        hours %= 12
        if time["half_of_day"].upper() == "P":
            hours += 12
    seconds = float((time["seconds"] or "0").replace(",", ".").replace(":", "."))
    return datetime.timedelta(hours=hours, minutes=int(time["minutes"]), seconds=seconds)


def _zone(time: re.Match[str]) -> datetime.timezone | None:
    if not time["zone"]:
        return None
    digits = re.sub(r"\D", "", time["zone"]).ljust(4, "0")
    offset = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return datetime.timezone(-offset if "-" in time["zone"] else offset)

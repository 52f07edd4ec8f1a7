"""Reading labels as times: dates, periods, numbers and text, with every reading that they allow."""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simest._utils.typing import Array

DAYS_PER_YEAR = 365.25
# Numbers in this range pass for years.
FIRST_YEAR = 1700
LAST_YEAR = 2199
# A year has at most this many weeks, the shortest period that labels commonly count within it.
MOST_PERIODS = 53
# Numbers below 100 may be years around a century's turn if they reach this near to both ends, and skip the middle.
_NEAR_THE_TURN = 10
_LEAP_YEAR = 2000
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for length in (3, 4, None)}
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_CLOCK = re.compile(r"(?<![\d:])([01]?\d|2[0-4]):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_TIME_WORDS = re.compile(
    r"t|tt|fy|yr|qtr|ym|yq|mo|mdate|qdate|(date|time|datetime|timestamp|period|wave|round|visit|age|year|quarter|month"
    r"|week|day|hour|minute)(s|ly)?"
)
_UNIT_WORDS = re.compile(r"i|[a-z]?id|ids|idcode|nr|entity|unit|person|individual|household|firm|country|subject")


@dataclass(frozen=True)
class Reading:
    """One way to read labels as times.

    Attributes
    ----------
    days : ndarray
        The time of each label. A plain count of periods is spaced like years, so that a skipped one shows as a gap.
    is_certain : bool
        False for labels that may be no times at all, such as row numbers. They never reorder anything.
    has_spacing : bool
        False where only the order of the labels is known.
    """

    days: Array
    is_certain: bool = True
    has_spacing: bool = True

    def take(self, rows: Array) -> Reading:
        """Return the reading of some labels."""
        return replace(self, days=self.days[rows])


@dataclass(frozen=True)
class Field:
    """One part of every label, such as the month."""

    values: Array
    is_month_name: bool = False

    def within(self, lowest: int, highest: int) -> bool:
        return bool(self.values.min() >= lowest and self.values.max() <= highest)


def names_time(name: Hashable) -> bool:
    """Tell whether the name of a column or an index says that it holds times."""
    return any(_TIME_WORDS.fullmatch(word) for word in _words(name))


def names_unit(name: Hashable) -> bool:
    """Tell whether the name of a column or an index says that it identifies people, firms or the like."""
    return any(_UNIT_WORDS.fullmatch(word) for word in _words(name)) and not names_time(name)


def _words(name: Hashable) -> list[str]:
    return re.findall(r"[a-z]+", name.lower()) if isinstance(name, str) else []


def has_time_type(labels: pd.Index) -> bool:
    """Tell whether the labels are dates, periods or time spans by their type, and so need no reading."""
    if isinstance(labels, pd.PeriodIndex) or labels.dtype.kind in "mM":
        return True
    times = (datetime.date, datetime.timedelta, pd.Period, np.datetime64)
    return labels.dtype == object and len(labels) > 0 and all(isinstance(label, times) for label in labels.dropna())


def readings(labels: pd.Index) -> list[Reading]:
    """Return every way to read one level of labels as times. A missing label is NaN in each."""
    if isinstance(labels, pd.DatetimeIndex):
        return [Reading(_elapsed_days(labels))]
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu":
        return _named(_number_readings(labels.to_numpy(dtype=float)), labels.name)
    codes, distinct = pd.factorize(labels)
    if len(distinct) == 0:
        return []
    if isinstance(distinct, pd.CategoricalIndex):
        found = _distinct_readings(pd.Index(distinct.tolist()))
        if distinct.ordered and not any(reading.is_certain for reading in found):
            found = [Reading(distinct.codes * DAYS_PER_YEAR)]
    else:
        found = _distinct_readings(distinct)
    found = [replace(reading, days=np.where(codes < 0, np.nan, reading.days[codes])) for reading in found]
    return _named(found, labels.name)


def _named(found: list[Reading], name: Hashable) -> list[Reading]:
    """Let a name settle whether numbers are times."""
    if names_unit(name):
        return [replace(reading, is_certain=False) for reading in found]
    # Every word must be one of time, since "days to maturity" count backwards.
    words = _words(name)
    if words and all(map(names_time, words)):
        return [replace(reading, is_certain=reading.is_certain or _is_count(reading)) for reading in found]
    return found


def _is_count(reading: Reading) -> bool:
    """Tell a running count from numbers that start again, as the months of each year do."""
    steps = np.diff(reading.days)
    starts_again = len(np.unique(reading.days)) < len(reading.days) and np.count_nonzero(steps > 0) > len(steps) / 2
    return reading.has_spacing and not starts_again


def as_stated(found: list[Reading]) -> list[Reading]:
    """Return the readings of labels that are known to be times."""
    return [replace(reading, is_certain=reading.is_certain or reading.has_spacing) for reading in found]


def _distinct_readings(labels: pd.Index) -> list[Reading]:
    if has_time_type(labels):
        return [Reading(_typed_days(labels))]
    if labels.dtype.kind in "iuf" or labels.inferred_type in ("integer", "floating", "mixed-integer-float"):
        return _number_readings(labels.to_numpy(dtype=float))
    if isinstance(labels, pd.IntervalIndex):
        return _distinct_readings(labels.left)
    return _text_readings([str(label).strip().lower() for label in labels])


def _typed_days(labels: pd.Index) -> Array:
    if not isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        labels = pd.Index(labels.tolist())
    if isinstance(labels, pd.PeriodIndex):
        labels = pd.DatetimeIndex(labels.asfreq("us", how="start").asi8.view("M8[us]"))
    if isinstance(labels, pd.TimedeltaIndex):
        return _elapsed_days(labels)
    return _elapsed_days(pd.to_datetime(labels, utc=True))


def _elapsed_days(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Array:
    # Unsigned, the difference of any two times fits: in nanoseconds, 292 years would overflow.
    ticks = times.asi8 - times.dropna().asi8.min(initial=np.iinfo(np.int64).max)
    return np.where(
        times.isna(), np.nan, ticks.view(np.uint64) / (np.timedelta64(1, "D") / np.timedelta64(1, times.unit))
    )


def _number_readings(numbers: Array) -> list[Reading]:
    """Read 1970, 1970.25, 1970.01, 19701, 197001 or 19700131 as dates, and other numbers as a count."""
    count = Reading(numbers * DAYS_PER_YEAR, is_certain=False)
    lowest = numbers.min()
    highest = numbers.max()

    def start_with_years(digits: int) -> bool:
        return bool(lowest >= FIRST_YEAR * 10**digits and highest < (LAST_YEAR + 1) * 10**digits)

    if start_with_years(0):
        hundredths = numbers * 100
        years = Reading(count.days)
        if np.allclose(hundredths, hundredths.round(), rtol=0):
            return [years, *_packed_readings(hundredths.round(), 100, periods=12)]
        return [years]
    if np.any(numbers % 1):
        return [count]
    if _turn_a_century(numbers):
        continued = np.where(numbers < 50, numbers + 100, numbers)
        return [count, Reading(continued * DAYS_PER_YEAR, is_certain=False)]
    if start_with_years(1):
        return _packed_readings(numbers, 10, periods=4) or [count]
    if start_with_years(2):
        return _packed_readings(numbers, 100, MOST_PERIODS) or [count]
    if start_with_years(4):
        return _calendar_readings(numbers // 10_000, numbers // 100 % 100, numbers % 100) or [count]
    return [count]


def _turn_a_century(numbers: Array) -> bool:
    """Tell whether numbers such as 98, 99, 0 and 1 may be the last digits of years."""
    reach_both_ends = 0 <= numbers.min() < _NEAR_THE_TURN and 100 - _NEAR_THE_TURN <= numbers.max() < 100
    return bool(reach_both_ends and not np.any(np.abs(numbers - 50) < _NEAR_THE_TURN))


def _into_next_year(found: list[Reading], year_length: float) -> list[Reading]:
    """For labels without a year, add the readings under which they run on past December."""
    continued = []
    for reading in found:
        days = np.where(reading.days < reading.days[0], reading.days + year_length, reading.days)
        if np.all(np.diff(days) > 0) and np.any(days != reading.days):
            continued.append(replace(reading, days=days))
    return found + continued


def _packed_readings(numbers: Array, base: int, periods: int) -> list[Reading]:
    """Read numbers whose last digits count up to `periods` parts of the year."""
    period = Field(numbers % base)
    if not period.within(1, periods):
        return []
    return [_year_and_period(numbers // base, period.values)]


def _year_and_period(years: Array, periods: Array) -> Reading:
    share_of_year = (periods - periods.min()) / (np.ptp(periods) + 1)
    return Reading((years + share_of_year) * DAYS_PER_YEAR)


def _calendar_readings(years: Array, months: Array, days: Array) -> list[Reading]:
    """Return the one reading of years, months and days, or none if they are not all dates."""
    if not Field(months).within(1, 12) or days.min() < 1:
        return []
    months = months.astype(int)
    # February may have its leap day in any year, since two digits do not tell the century.
    lengths = np.array([0, *(calendar.monthrange(_LEAP_YEAR, month)[1] for month in range(1, 13))])
    if np.any(days > lengths[months]):
        return []
    first_days = ((years.astype(int) - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")
    return [Reading(first_days.astype(float) + days - 1)]


def _text_readings(labels: list[str]) -> list[Reading]:
    if re.match(r"\d{4}-\d\d-\d\d", labels[0]):
        dates = pd.to_datetime([label.upper() for label in labels], format="ISO8601", utc=True, errors="coerce")
        if not dates.hasnans:
            return [Reading(_elapsed_days(dates))]
    found = []
    if all(re.fullmatch(r"-?\d+\.\d+|-\d+|\d+", label) for label in labels):
        found = _number_readings(np.array(labels, dtype=float))
        if not any("." in label for label in labels):
            return found
    fields = text_fields([_CLOCK.sub(" ", label) for label in labels])
    if fields is not None:
        time_of_day = np.array([_time_of_day(label) for label in labels])
        from_fields = field_readings(fields) if fields else [Reading(np.zeros(len(labels)), is_certain=False)]
        found += [replace(reading, days=reading.days + time_of_day) for reading in from_fields]
    return found or _years_in(labels)


def _time_of_day(label: str) -> float:
    """Return the share of the day that has passed at the time in a label."""
    match = _CLOCK.search(label)
    if match is None:
        return 0.0
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + (12 if match[4] == "pm" else 0)
    return (hours + int(match[2]) / 60 + float(match[3] or 0) / 3600) / 24


def text_fields(labels: Sequence[str]) -> list[Field] | None:
    """Split labels into their numbers and month names. Return None unless all have the same pattern."""
    patterns = set()
    rows = []
    for label in labels:
        pattern = []
        row = []
        for token in _TOKEN.findall(_FILLERS.sub(" ", label.lower())):
            if token.isdecimal():
                pattern.append("<number>")
                row.append(int(token))
            elif token in _MONTHS:
                pattern.append("<month>")
                row.append(_MONTHS[token])
            else:
                pattern.append(token)
        patterns.add(tuple(pattern))
        if len(patterns) > 1:
            return None
        rows.append(row)
    kinds = [kind for kind in patterns.pop() if kind in ("<number>", "<month>")]
    columns = np.array(rows, dtype=float).T
    return [Field(values, kind == "<month>") for values, kind in zip(columns, kinds, strict=True)]


def field_readings(fields: list[Field]) -> list[Reading]:
    """Read the fields in each order in which people write dates."""
    if len(fields) == 1:
        counts = _number_readings(fields[0].values)
        return _into_next_year(counts, 12 * DAYS_PER_YEAR) if fields[0].is_month_name else counts
    has_full_year = any(field.within(FIRST_YEAR, LAST_YEAR) for field in fields)
    found = []
    if len(fields) == 2:
        for year, period in (fields, fields[::-1]):
            if period.within(0, MOST_PERIODS):
                found += [_year_and_period(years, period.values) for years in _years(year, has_full_year)]
        for month, day in (fields, fields[::-1]):
            if not day.is_month_name:
                in_one_year = _calendar_readings(np.full(len(day.values), _LEAP_YEAR), month.values, day.values)
                found += _into_next_year(in_one_year, year_length=366)
    if len(fields) == 3:
        first, second, third = fields
        for year, month, day in ((first, second, third), (third, first, second), (third, second, first)):
            if not day.is_month_name:
                for years in _years(year, has_full_year):
                    found += _calendar_readings(years, month.values, day.values)
    return found


def _years(field: Field, has_full_year: bool) -> list[Array]:
    """Return the ways to read a field as years. Two digits are put into centuries so that the years lie close."""
    if has_full_year:
        return [field.values] if field.within(FIRST_YEAR, LAST_YEAR) else []
    if field.is_month_name or not field.within(0, 99):
        return []
    present = np.unique(field.values)
    gaps = np.diff(present, append=present[0] + 100)
    latest = present[np.argmax(gaps)]
    return [np.where(field.values > latest, 1900, 2000) + field.values]


def _years_in(labels: list[str]) -> list[Reading]:
    """Read only the years of labels such as "Spring 1990". They show a falling series, but cannot sort one."""
    matches = [re.search(r"(?<!\d)(1[7-9]|2[01])\d\d(?!\d)", label) for label in labels]
    years = [int(match[0]) for match in matches if match is not None]
    if len(years) < len(labels):
        return []
    is_complete = len(set(years)) == len(years)
    return [Reading(np.array(years) * DAYS_PER_YEAR, is_certain=is_complete, has_spacing=is_complete)]

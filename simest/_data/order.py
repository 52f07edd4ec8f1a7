"""The time order of rows, from their labels. Nothing is reordered on a guess."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simest._data.dates import (
    FIRST_YEAR,
    LAST_YEAR,
    Field,
    Reading,
    as_stated,
    field_readings,
    has_time_type,
    names_time,
    readings,
    text_fields,
)
from simest._utils.frames import is_default_index
from simest._utils.typing import Array
from simest._utils.validation import listing, warn
from simest.exceptions import DataWarning

# A step is a gap if it is this many times a short step, which months of unequal length never are ...
GAP_RATIO = 1.6
SHORT_STEP_QUANTILE = 0.1
# ... and longer than two weeks, which cover weekends and holidays.
SHORTEST_GAP_DAYS = 14
# If this share of the labels are dates, the others are stray rows such as a total.
DATED_SHARE = 0.9


@dataclass(frozen=True)
class Order:
    """The rows from oldest to newest within each group, and what there is to say about that."""

    rows: Array
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Timeline:
    """One reading of the labels, with the pairs of rows that follow each other in a group under it."""

    reading: Reading
    rows: Array
    earlier: Array
    later: Array
    # The change of time from each row to the next of its group, in the order that the rows were given.
    moves: Array

    @classmethod
    def of(cls, reading: Reading, groups: Array) -> _Timeline:
        rows = np.lexsort((reading.days, groups))
        same_group = groups[rows[1:]] == groups[rows[:-1]]
        # Rows whose group is missing belong to no unit.
        follows = np.flatnonzero(same_group & (groups[rows[1:]] >= 0))
        moves = np.diff(reading.days[np.argsort(groups, kind="stable")])[follows]
        return cls(reading, rows, rows[follows], rows[follows + 1], moves)

    @property
    def steps(self) -> Array:
        return self.reading.days[self.later] - self.reading.days[self.earlier]

    @property
    def repeats(self) -> bool:
        return bool(np.any(self.steps == 0))

    @property
    def rises(self) -> bool:
        return bool(np.all(self.moves >= 0))

    @property
    def falls(self) -> bool:
        return bool(np.all(self.moves <= 0))

    @property
    def unevenness(self) -> float:
        steps = self.steps
        return float(steps.max() / np.quantile(steps, SHORT_STEP_QUANTILE)) if len(steps) else 1.0


def warned(message: str) -> tuple[str]:
    """Warn about the data, and return the message as a note for the summary."""
    warn(message, DataWarning)
    return (message,)


def time_order(index: pd.Index, groups: Array | None) -> Array:
    """Return the rows from oldest to newest. Repeated dates are refused, and disorder and gaps are warned of."""
    return order_by_index(index, groups).rows


def order_by_index(index: pd.Index, groups: Array | None) -> Order:
    """Order rows by an index, which may or may not hold times."""
    as_given = Order(np.arange(len(index)))
    if is_default_index(index) or len(index) < 2:
        return as_given
    found = _index_readings(index, groups)
    if not found:
        _refuse_stray_labels(index)
        return as_given
    codes = np.zeros(len(index)) if groups is None else groups
    certain = [reading for reading in found if reading.is_certain]
    if not certain:
        return replace(as_given, notes=_doubts(found, codes, index))
    timeline = _choose(certain, codes, index, "The date index")
    notes = _gaps(timeline, index, "The date index")
    if timeline.rises:
        return replace(as_given, notes=notes)
    sorting = warned("The date index was not in order, so the rows were sorted from oldest to newest.")
    return Order(timeline.rows, sorting + notes)


def order_by_time(time: pd.Index, groups: Array | None, what: str = "time") -> Order:
    """Order rows by labels that the user declared as times: by the number of their group, and then by time."""
    codes = np.zeros(len(time)) if groups is None else groups
    found = _level_readings(_levels(time), stated=True) if time.nlevels > 1 else as_stated(readings(time.rename(None)))
    certain = [reading for reading in found if reading.is_certain]
    if not certain:
        raise ValueError(
            f"{what} holds labels such as {listing(time[:3])}, which cannot be read as times. Give numbers, an "
            "ordered Categorical, or dates from pandas.to_datetime(..., format=...)."
        )
    timeline = _choose(certain, codes, time, what)
    return Order(timeline.rows, _gaps(timeline, time, what))


def likely_order(index: pd.Index) -> Array | None:
    """Return the rows from oldest to newest where the labels suggest another order than theirs, and otherwise None.

    This is for callers who do not know that the rows are a series, so it neither warns nor refuses.
    """
    if is_default_index(index) or len(index) < 2:
        return None
    found = [reading for reading in _index_readings(index, None) if not np.isnan(reading.days).any()]
    timelines = [_Timeline.of(reading, np.zeros(len(index))) for reading in found]
    valid = [timeline for timeline in timelines if not timeline.repeats]
    if any(timeline.rises for timeline in valid):
        return None
    falling = [timeline for timeline in valid if timeline.falls]
    certain = [timeline for timeline in valid if timeline.reading.is_certain]
    candidates = falling or certain
    return candidates[0].rows if candidates else None


def is_calendar(index: pd.MultiIndex) -> bool:
    """Tell whether the levels together spell dates, as (year, quarter) and (date, hour) do."""
    return any(reading.is_certain for reading in _spelt_dates(_levels(index)))


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _index_readings(index: pd.Index, groups: Array | None) -> list[Reading]:
    if index.nlevels == 1 and groups is None:
        return readings(index)
    codes = np.zeros(len(index), dtype=int) if groups is None else groups
    # A level that is constant within each group names the unit, whatever it looks like.
    levels = [level for level in _levels(index) if _varies_within(level, codes)]
    if len(levels) > 1:
        return _level_readings(levels)
    if not levels:
        return []
    if groups is not None and index.nlevels > 1:
        return as_stated(readings(levels[0]))
    return readings(levels[0])


def _varies_within(level: pd.Index, groups: Array) -> bool:
    rows = np.argsort(groups, kind="stable")
    labels = pd.factorize(level)[0][rows]
    same_group = (np.diff(groups[rows]) == 0) & (groups[rows][1:] >= 0)
    return bool(np.any(same_group & (np.diff(labels) != 0)))


def _level_readings(levels: list[pd.Index], stated: bool = False) -> list[Reading]:
    """Read several levels: as one that tells all, as the parts of a date, or else as counts from major to minor."""
    dated = [level for level in levels if any(reading.is_certain for reading in readings(level))]
    for level in dated:
        if level.is_unique:
            return readings(level)
    spelt = _spelt_dates(levels, stated)
    if spelt:
        return spelt
    if dated and dated[0] is not levels[0]:
        return readings(dated[-1])
    return [replace(reading, is_certain=stated) for reading in _major_to_minor(levels)]


def _spelt_dates(levels: list[pd.Index], stated: bool = False) -> list[Reading]:
    """Read levels such as (year, month, day), (month, year) or (date, hour) as the parts of one date."""
    if not stated and any(level.name is not None and not _holds_time(level) for level in levels):
        return []
    is_named = stated or all(_holds_time(level) for level in levels)
    fields = [_field(level) for level in levels]
    parts = [field for field in fields if field is not None]
    if len(parts) == len(levels) and any(part.within(FIRST_YEAR, LAST_YEAR) for part in parts):
        found = field_readings(parts)
        if not (is_named or parts[0].is_month_name or parts[0].within(FIRST_YEAR, LAST_YEAR)):
            # Bare numbers before the years may be units, unless the rows run through them as through months.
            found = [reading for reading in found if len(np.unique(np.sign(np.diff(reading.days)))) == 1]
        if found:
            return found
    if is_named:
        return _major_to_minor(levels)
    return []


def _holds_time(level: pd.Index) -> bool:
    return names_time(level.name) or has_time_type(level)


def _field(level: pd.Index) -> Field | None:
    codes, distinct = pd.factorize(level)
    if codes.min() < 0:
        return None
    if distinct.dtype.kind in "iuf":
        return Field(distinct.to_numpy(dtype=float)[codes])
    fields = text_fields([str(label) for label in distinct])
    if fields is None or len(fields) != 1:
        return None
    return replace(fields[0], values=fields[0].values[codes])


def _major_to_minor(levels: list[pd.Index]) -> list[Reading]:
    """Rank the rows by the first level, then by the second, and so on."""
    keys = [readings(level) for level in levels]
    if not all(keys):
        return []
    ranks = np.unique(np.column_stack([key[0].days for key in keys]), axis=0, return_inverse=True)[1]
    return [Reading(ranks.reshape(-1).astype(float), has_spacing=False)]


def _choose(found: list[Reading], groups: Array, labels: pd.Index, what: str) -> _Timeline:
    """Return the reading under which the rows rise or else fall, or the order on which all readings agree."""
    missing = np.isnan(found[0].days)
    if missing.any():
        raise ValueError(f"{what} is missing in row {int(np.argmax(missing))}, so the order is unknown.")
    timelines = [_Timeline.of(reading, groups) for reading in found]
    valid = [timeline for timeline in timelines if not timeline.repeats]
    if not valid:
        first = timelines[0]
        raise ValueError(
            f"{what} repeats {labels[first.later[first.steps == 0][0]]}. A time series needs one row per date. "
            "For a panel, name the units with groups=."
        )
    candidates = [timeline for timeline in valid if timeline.rises]
    if not candidates:
        candidates = [timeline for timeline in valid if timeline.falls]
    if not candidates:
        candidates = valid
    if any(not np.array_equal(timeline.rows, candidates[0].rows) for timeline in candidates):
        raise ValueError(
            f"{what} is not in order, and labels such as {listing(labels[:3])} can be read as dates in more than one "
            "way: the day, the month or the year may come first. Convert them with pandas.to_datetime(..., format=...)."
        )
    return min(candidates, key=lambda timeline: timeline.unevenness)


def _gaps(timeline: _Timeline, labels: pd.Index, what: str) -> tuple[str, ...]:
    steps = timeline.steps
    if not timeline.reading.has_spacing or timeline.unevenness <= GAP_RATIO or steps.max() <= SHORTEST_GAP_DAYS:
        return ()
    widest = int(np.argmax(steps))
    return warned(
        f"{what} has a gap from {labels[timeline.earlier[widest]]} to {labels[timeline.later[widest]]}, which the "
        "model treats as one period, as it does any shorter gaps. If periods are absent, add them as rows with a NaN "
        'outcome and pass missing="mask".'
    )


def _doubts(found: list[Reading], groups: Array, index: pd.Index) -> tuple[str, ...]:
    """Warn of labels that would be out of order if they were times."""
    timelines = [_Timeline.of(reading, groups) for reading in found]
    if any(timeline.rises for timeline in timelines):
        return ()
    timeline = timelines[0]
    mostly_falls = np.count_nonzero(timeline.moves < 0) > np.count_nonzero(timeline.moves > 0)
    if timeline.repeats and timeline.reading.has_spacing and not mostly_falls:
        # Such numbers, as after pandas.concat or of the months of each year, are no running count.
        return ()
    first = int(np.argmax(timeline.later < timeline.earlier))
    finding = f"The index is not in rising order: {index[timeline.later[first]]} comes before "
    finding += f"{index[timeline.earlier[first]]}."
    remedy = "Give the periods with time=, or use sort_index(). If the order is right, use reset_index(drop=True)."
    if _is_scrambled_panel(timeline.reading.days, groups):
        raise ValueError(
            f"{finding} Each unit's rows seem scrambled, as sort_values on the units alone leaves them. {remedy}"
        )
    return warned(f"{finding} The rows were left as they are, and taken to run from oldest to newest. {remedy}")


def _is_scrambled_panel(labels: Array, groups: Array) -> bool:
    """Tell whether row numbers show a table that was sorted by unit or by wave, and now differs from unit to unit."""
    n_groups = len(np.unique(groups))
    if n_groups < 2 or len(np.unique(labels)) < len(labels):
        return False
    former = groups[np.argsort(labels)]
    neighbours = np.column_stack([former[:-1], former[1:]])[np.diff(former) != 0]
    was_sorted = len(np.unique(neighbours, axis=0)) <= n_groups
    by_unit = pd.Series(labels).groupby(groups)
    places = np.column_stack([by_unit.transform("size"), by_unit.cumcount(), by_unit.rank()])
    units_differ = len(np.unique(places, axis=0)) > len(np.unique(places[:, :2], axis=0))
    return was_sorted and units_differ


def _refuse_stray_labels(index: pd.Index) -> None:
    """Refuse a row such as a total, which would hide the dates of all the others."""
    if index.nlevels > 1:
        return
    shapes = pd.Series([str(label) for label in index]).str.contains(r"\d\d")
    dated = shapes.to_numpy(dtype=bool)
    if DATED_SHARE <= dated.mean() < 1 and any(reading.is_certain for reading in readings(index[dated])):
        raise ValueError(f"The index holds dates, but also {index[~dated][0]!r}. Drop the rows that are not periods.")

"""Panels: the units and periods of an index, and the columns of a wide table."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simest._data.dates import has_time_type, names_time, names_unit, readings, text_fields
from simest._data.order import is_calendar, order_by_time, warned
from simest._utils.frames import is_default_index
from simest._utils.typing import Array
from simest._utils.validation import listing

# Fewer rows than this may well count upwards by chance.
_SHORTEST_COUNT = 10
# Labels such as "lag2", "L2.y" and "t-2", whose numbers grow towards the past.
_COUNTS_BACK = re.compile(r"(?<![a-z])(lag|ago|before|l\d|t ?- ?\d)", re.IGNORECASE)
# What pandas and R call row numbers that have become a column.
_ROW_NUMBERS = ("index", "level_0", "rownames")


@dataclass(frozen=True)
class PanelIndex:
    """The two levels of an (entity, time) index."""

    units: pd.Index
    periods: pd.Index


def panel_index(index: pd.Index | None, required: bool) -> PanelIndex | None:
    """Split an (entity, time) index. Unless a panel is `required`, levels that spell dates are one series."""
    if index is None or index.nlevels != 2:
        return None
    first = index.get_level_values(0)
    second = index.get_level_values(1)
    if first.is_unique or first.nunique() == 1:
        return None
    if not required and (second.is_unique or is_calendar(index)):
        return None
    if _is_time(second) or names_unit(first.name):
        return PanelIndex(first, second)
    if names_unit(second.name):
        return PanelIndex(second, first)
    if not required and (_is_time(first) or _look_like_dates(first)) and second.dtype.kind in "iuf":
        # Numbers after a date may well count within it, as the slots of a day do.
        return None
    if _is_time(first):
        return PanelIndex(second, first)
    if _look_like_dates(first) and not _look_like_dates(second) and first.nunique() < second.nunique():
        raise ValueError(
            "The index may be (entity, time) or, since its first level looks like dates, (time, entity). "
            "Name the levels, or give groups= and time=."
        )
    if not required and not readings(second):
        return None
    return PanelIndex(first, second)


def _is_time(labels: pd.Index) -> bool:
    return has_time_type(labels) or names_time(labels.name)


def _look_like_dates(labels: pd.Index) -> bool:
    return labels.nlevels == 1 and any(reading.is_certain for reading in readings(labels))


def wide_panel(table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return a table with a row for each unit and its periods in order, and notes on what that took."""
    notes: tuple[str, ...] = ()
    if _has_periods_in_rows(table):
        table = table.T
        notes = warned("endog had its periods in the rows, so it was transposed to a row for each unit.")
    if is_default_index(table.columns) or any(_COUNTS_BACK.search(str(label)) for label in table.columns):
        return table, notes
    notes += _check_other_columns(table.columns)
    periods = _periods(table.columns)
    if not any(reading.has_spacing for reading in readings(periods)):
        return table, notes
    table, sorting = _sorted_columns(table, periods)
    return table, notes + sorting


def with_dated_columns_in_order(table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Sort columns whose labels are all dates, and leave any other table as it is."""
    columns = table.columns
    if len(columns) < 3 or not columns.is_unique or not _look_like_dates(columns):
        return table, ()
    if not has_time_type(columns) and text_fields([str(label) for label in columns]) is None:
        # Names such as "gdp1990" and "debt1985" are variables, and no periods.
        return table, ()
    if any(np.all(np.diff(reading.days) > 0) for reading in readings(columns)):
        return table, ()
    return _sorted_columns(table, columns)


def _periods(columns: pd.Index) -> pd.Index:
    """Return the level that tells the columns apart, as the years do after ``pivot``."""
    levels = [columns.get_level_values(level) for level in range(columns.nlevels)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) > 1 and not is_calendar(columns):
        raise ValueError(f"A wide panel has one column for each period, but endog has {listing(columns[:4])}, ...")
    return varying[0] if len(varying) == 1 else columns.to_flat_index()


def _sorted_columns(table: pd.DataFrame, periods: pd.Index) -> tuple[pd.DataFrame, tuple[str, ...]]:
    order = order_by_time(periods, None, "The row of column labels")
    if np.all(np.diff(order.rows) > 0):
        return table, order.notes
    sorting = warned("The columns of endog were not in time order, so they were sorted from oldest to newest.")
    return table.iloc[:, order.rows], sorting + order.notes


def _has_periods_in_rows(table: pd.DataFrame) -> bool:
    if _is_time(table.columns) or names_unit(table.index.name):
        return False
    if _is_time(table.index):
        return table.index.is_unique
    if _look_like_dates(table.index) and not _look_like_dates(table.columns) and len(table) < table.shape[1]:
        raise ValueError(
            f"A wide panel has a row for each unit, but the row labels {listing(table.index[:3])}, ... look like "
            "periods. If they are, pass endog.T. If they are units, say so with endog.rename_axis('id')."
        )
    return False


def _check_other_columns(columns: pd.Index) -> tuple[str, ...]:
    """Refuse columns that are no periods, such as an id among the years. Warn of one that may be, as "baseline" may."""
    is_numbered = np.array([any(char.isdigit() for char in str(label)) for label in columns])
    named = [label for label in columns[~is_numbered] if names_unit(label) or names_time(label)]
    named += [label for label in columns if label in _ROW_NUMBERS]
    unnumbered = list(columns[~is_numbered]) if is_numbered.sum() > 1 else []
    others = named
    if unnumbered and _look_like_dates(columns[is_numbered]):
        others = unnumbered
    if others and len(others) < len(columns):
        raise ValueError(
            f"Each column of a wide panel is a period, but endog also has {listing(others)}. Drop what is no period, "
            "or move it to the index. For a long panel, name the columns of units and periods with groups= and time=."
        )
    if unnumbered:
        return warned(
            f"Each column of a wide panel was taken as a period, also {listing(unnumbered)}. Drop what is none."
        )
    return ()


def refuse_id_column(values: Array) -> None:
    """Refuse a wide panel whose first or last column counts the rows."""
    if len(values) < _SHORTEST_COUNT:
        return
    is_whole = np.all(values % 1 == 0, axis=0)
    counts = is_whole & np.all(np.diff(values, axis=0) > 0, axis=0)
    if np.count_nonzero(counts) != 1 or not (counts[0] or counts[-1]):
        return
    position = int(np.argmax(counts))
    # Whole outcomes, such as incomes, also rise where the units were sorted by them, but in uneven steps.
    if not is_whole.all() or np.median(np.diff(values[:, position])) == np.diff(values[:, position]).min():
        raise ValueError(
            f"Column {position} of endog counts upwards like an id, but each column of a wide panel "
            "is a period. Drop it."
        )

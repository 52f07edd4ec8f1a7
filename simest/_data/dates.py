"""The time order of a series' rows, read from its index."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.exceptions import DataWarning

_YEAR = 365.25


def _calendar_numbers(values: Array) -> Array | None:
    """Read 1970, 1970.25, 197001 or 19700131 as days."""
    for divisor, form in ((1, None), (100, "%Y%m"), (10_000, "%Y%m%d")):
        if np.all((values >= 1700 * divisor) & (values < 2200 * divisor)):
            if form is None:
                return values * _YEAR
            dates = pd.to_datetime(values.astype(np.int64).astype(str), format=form, errors="coerce")
            return None if dates.hasnans else _days(dates)
    return None


def _text(index: pd.Index) -> Array | None:
    readings = []
    for dayfirst in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                readings.append(pd.to_datetime(index, dayfirst=dayfirst))
            except (ValueError, TypeError, OverflowError):
                continue
    # 01/02/2024 can be read two ways; the reading that is in order is the meant one.
    ordered = [d for d in readings if d.is_monotonic_increasing] or [d for d in readings if d.is_monotonic_decreasing]
    return _days((ordered or readings)[0]) if readings else None


def _year_and_period(years: Array, periods: Array) -> Array | None:
    days = _calendar_numbers(years) if years.max() < 2200 else None
    return None if days is None else days + (periods - periods.min()) / (np.ptp(periods) + 1) * _YEAR


def _days(index: pd.Index, grouped: bool = False) -> Array | None:
    """Return each row's time in days, if the index tells it."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        numbers = [level.to_numpy(dtype=float, na_value=np.nan) for level in levels if level.dtype.kind in "iuf"]
        days = _year_and_period(*numbers[-2:]) if len(numbers) > 1 and len(levels) > 1 + grouped else None
        days = next((d for d in (days, *map(_days, levels[::-1])) if d is not None), None)
        # A panel's last level counts its periods, of whatever length.
        return numbers[-1] * _YEAR if days is None and grouped and levels[-1].dtype.kind in "iuf" else days
    if index.dtype.kind in "iuf":
        return _calendar_numbers(index.to_numpy(dtype=float, na_value=np.nan))
    # Labels such as 1970M01, 1970:1 and 1970-Q1.
    parts = index.astype(str).str.extract(r"^(\d{4})\s?[-:/]?\s?[A-Za-z:](\d{1,2})$").astype(float).to_numpy()
    return _text(index) if np.isnan(parts).any() else _year_and_period(*parts.T)


def _refuse_stray_labels(index: pd.Index) -> None:
    """One row such as a total would hide the dates of all the others."""
    if isinstance(index, pd.MultiIndex) or index.dtype.kind != "O":
        return
    dated = np.asarray(index.astype(str).str.contains(r"\d{4}|\d+[-/.]\d+[-/.]\d+"), dtype=bool)
    if 0.9 <= dated.mean() < 1 and _days(index[dated]) is not None:
        raise ValueError(f"The index holds dates, but also {index[~dated][0]!r}. Drop the rows that are not periods.")


def time_order(index: pd.Index, groups: Array | None) -> Array:
    """Return the rows from oldest to newest. Repeated dates are refused, and gaps are warned of."""
    rows, days = np.arange(len(index)), _days(index, groups is not None)
    if days is None:
        _refuse_stray_labels(index)
    if days is None or len(days) < 2:
        return rows
    if np.isnan(days).any():
        raise ValueError(f"The date index is missing in row {int(np.argmax(np.isnan(days)))}, so the order is unknown.")
    codes = np.zeros(len(rows)) if groups is None else groups
    order = np.lexsort((days, codes))
    follows = np.flatnonzero(codes[order[1:]] == codes[order[:-1]])
    before, after = order[follows], order[follows + 1]
    steps = days[after] - days[before]
    if np.any(steps == 0):
        raise ValueError(f"The date index repeats {index[after[steps == 0][0]]}. A time series needs one row per date.")
    if np.any(after < before):
        warn("The date index was not in order, so the rows were sorted from oldest to newest.", DataWarning)
        rows = order
    # Two weeks cover weekends and holidays.
    if len(steps) and steps.max() > max(1.6 * np.quantile(steps, 0.1), 14):
        at = int(np.argmax(steps))
        warn(
            f"The date index has a gap from {index[before[at]]} to {index[after[at]]}, which the model treats as one "
            "period.",
            DataWarning,
        )
    return rows

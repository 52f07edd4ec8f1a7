"""Finding numbers such as -999, which stand for a missing value in many data files."""

from __future__ import annotations

import numpy as np

from simest._data.form import Form
from simest._data.order import warned
from simest._utils.typing import Array
from simest._utils.validation import place

# A code lies further from the other values than this many times their range.
DISTANCE_IN_RANGES = 2
# With fewer other values than this, their range says little.
FEWEST_OTHERS = 8


def _usual_codes() -> frozenset[float]:
    codes = {-9.0, -32768.0, -32767.0, 1e20, -1e20, 1e30, -1e30}
    for digits in range(2, 11):
        nines = 10**digits - 1
        for code in (nines, nines - 1, nines - 2, nines * 8 // 9, nines * 7 // 9, nines + 0.9, nines + 0.99):
            codes |= {float(code), -float(code)}
    # Stata and SPSS files often hold single precision.
    return frozenset(codes | {float(np.float32(code)) for code in codes if code % 1 or abs(code) > 1e19})


_CODES = _usual_codes()


def missing_code_notes(values: Array, name: str, form: Form) -> tuple[str, ...]:
    """Warn of the first code for missing values that lies far from the rest of its column."""
    columns = values.reshape(len(values), -1)
    for j, column in enumerate(columns.T):
        if float(np.fmin.reduce(column)) not in _CODES and float(np.fmax.reduce(column)) not in _CODES:
            continue
        rows = np.flatnonzero(_are_codes(column))
        if len(rows) == 0:
            continue
        position = (rows[0], j) if values.ndim == 2 else (rows[0],)
        more = f" There are {len(rows)} such values." if len(rows) > 1 else ""
        return warned(
            f"{name} holds {column[rows[0]]:.12g} in {place(position, form.index, form.columns)}, far from its "
            f"other values.{more} It was used as a number. If it is a code for a missing value, replace it with NaN."
        )
    return ()


def _are_codes(column: Array) -> Array:
    suspect = np.isin(column, list(_CODES))
    others = column[~suspect & np.isfinite(column)]
    if len(others) < FEWEST_OTHERS or np.ptp(others) == 0:
        return np.zeros(len(column), dtype=bool)
    margin = DISTANCE_IN_RANGES * np.ptp(others)
    is_far = (column < others.min() - margin) | (column > others.max() + margin)
    # Among incomes or prices, a negative code stands out by its sign alone.
    has_other_sign = (column < 0) & (others.min() >= 0)
    return suspect & (is_far | has_other_sign)

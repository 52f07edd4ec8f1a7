"""Checks of arguments and numbers, shared by every entry point."""

from __future__ import annotations

import difflib
import functools
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest.exceptions import SimestWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OPTION = (str, bool, np.bool_, type(None))
_ASSUMED_MEMORY = 16 * 2**30


def warn(message: str, category: type[SimestWarning]) -> None:
    """Give a warning that points at the user's line, however deep the call."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[Any]) -> str:
    """Quote names for a message."""
    return ", ".join(repr(str(name) if isinstance(name, str) else name) for name in names)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int. A whole float such as ``1e4`` passes."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(value: Any, name: str, above: float = -np.inf, below: float = np.inf) -> float:
    """Return `value` as a finite float strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = [f"above {above:g}"] * (above > -np.inf) + [f"below {below:g}"] * (below < np.inf)
        wanted = f"a number {' and '.join(limits)}" if limits else "a finite number"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, _OPTION) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_names(given: Iterable[Any], valid: Collection[Any], where: str) -> None:
    """Refuse unknown names, and list the valid ones."""
    for name in given:
        if name not in valid:
            close = difflib.get_close_matches(str(name), [str(v) for v in valid], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{where} names {name!r}, but the valid names are {listing(valid)}.{hint}")


@functools.cache
def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, arrays that need more than half of the machine's memory."""
    limit = _physical_memory() / 2
    if 8 * n_floats > limit:
        raise MemoryError(
            f"{what} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:,.1f} GiB, half of this machine's. {remedy}"
        )


def as_floats(data: Any, name: str) -> Array:
    """Return a float64 copy of `data`, with NaN for missing values. Text is refused, never parsed."""
    if isinstance(data, pd.DataFrame):
        if data.shape[1] == 0:
            raise ValueError(f"{name} has no columns. If it was read from a file, check the separator.")
        return np.column_stack([as_floats(column, f"{name} column {label!r}") for label, column in data.items()])
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        label = getattr(data, "name", None)
        if label is not None and " column " not in name:
            name = f"{name} column {label!r}"
        if data.dtype.kind in "biuf":
            return np.array(data.to_numpy(dtype=float, na_value=np.nan))
        return _objects_as_floats(np.asarray(data, dtype=object), name)
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(float))
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from None
    if values.dtype.kind in "biuf":
        return np.array(values, dtype=float, order="C")
    return _objects_as_floats(np.asarray(data, dtype=object), name)


def _objects_as_floats(values: Array, name: str) -> Array:
    missing = np.asarray(pd.isna(values))
    present = values[~missing]
    foreign = [v for v in present if isinstance(v, str | bytes | complex) or not hasattr(v, "__float__")]
    if foreign:
        # Show the value that made the reader give up on numbers, if there is one.
        unreadable = pd.to_numeric(pd.Series(foreign, dtype=object).astype(str), errors="coerce").isna()
        shown = foreign[int(np.argmax(unreadable))]
        kind = "text" if isinstance(shown, str | bytes) else f"values of type {type(shown).__name__}"
        raise ValueError(
            f"{name} holds {kind}, such as {shown!r}, where numbers are needed. Convert it first: see "
            "decimal= and na_values= of pandas.read_csv, pandas.to_numeric, or pandas.get_dummies for categories."
        )
    result = np.full(values.shape, np.nan)
    result[~missing] = present.astype(float)
    return result


def check_finite(
    values: Array, name: str, index: Any = None, columns: Any = None, remedy: str = "Remove or replace them."
) -> None:
    """Refuse NaN and infinity, with their count and first place."""
    bad = ~np.isfinite(values)
    if not np.count_nonzero(bad):
        return
    first = np.argwhere(np.atleast_1d(bad))[0]
    place = f"row {first[0]}"
    if index is not None and str(index[first[0]]) != str(first[0]):
        place += f" (index {index[first[0]]})"
    if len(first) > 1:
        place += f", column {columns[first[1]]!r}" if columns is not None else f", column {first[1]}"
    count = int(bad.sum())
    raise ValueError(
        f"{name} has {count} missing (NaN) or infinite value{'s' * (count > 1)}, the first in {place}. {remedy}"
    )

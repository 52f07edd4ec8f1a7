"""Checks of arguments and numbers, shared by every entry point."""

from __future__ import annotations

import contextlib
import datetime
import difflib
import numbers
import os
import sys
import textwrap
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.frames import as_pandas
from simest._utils.typing import Array
from simest.exceptions import SimestWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OPTION = (str, bool, np.bool_, type(None))
# NumPy's codes for booleans, signed and unsigned integers, and floats.
NUMERIC_KINDS = "biuf"
# The characters of an object's printout that a message quotes.
_SHOWN_LENGTH = 70
_recorded: ContextVar[list[str] | None] = ContextVar("recorded_warnings", default=None)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the text of the library's warnings. They are still given, whatever the user's filters."""
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str, category: type[SimestWarning]) -> None:
    """Give a warning that points at the user's line, however deep the call."""
    if (messages := _recorded.get()) is not None:
        messages.append(message)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object]) -> str:
    """Quote names for a message."""
    return ", ".join(repr(name.item() if isinstance(name, np.generic) else name) for name in names)


def check_count(value: object, name: str, minimum: int = 1) -> int:
    """Return `value` as an int. A whole float such as ``1e4`` passes."""
    is_number = not isinstance(value, bool)
    if (
        is_number
        and isinstance(value, numbers.Integral | float)
        and float(value).is_integer()
        and int(value) >= minimum
    ):
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_number(value: object, name: str, above: float = -np.inf, below: float = np.inf) -> float:
    """Return `value` as a finite float strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = []
        if above > -np.inf:
            limits.append(f"above {above:g}")
        if below < np.inf:
            limits.append(f"below {below:g}")
        wanted = f"a number {' and '.join(limits)}" if limits else "a finite number"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, _OPTION) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_names(given: Iterable[object], valid: Collection[object], where: str) -> None:
    """Refuse unknown names, and list the valid ones."""
    for name in given:
        if name not in valid:
            close = difflib.get_close_matches(str(name), [str(v) for v in valid], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{where} names {name!r}, but the valid names are {listing(valid)}.{hint}")


def as_floats(data: Any, name: str) -> Array:
    """Return a float64 copy of data of any library, with NaN for missing values. Text is refused, never parsed."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return _frame_as_floats(data, name)
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        label = getattr(data, "name", None)
        if label is not None and " column " not in name:
            name = f"{name} column {label!r}"
        if data.dtype.kind in NUMERIC_KINDS:
            return np.array(data.to_numpy(dtype=float, na_value=np.nan))
        return _objects_as_floats(np.asarray(data, dtype=object), name)
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(float))
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from None
    if values.dtype.kind in NUMERIC_KINDS:
        return np.array(values, dtype=float, order="C")
    if values.dtype.kind in "mM":
        # As objects, nanoseconds would pass for plain integers.
        raise ValueError(_not_a_number(name, values.flat[0]))
    if values.ndim == 0 and not (_is_number(data) or isinstance(data, str) or pd.isna(data) is True):
        kind = type(data).__name__
        raise ValueError(f"{name} must hold numbers, but it is an object of type {kind}, {_shown(data)}.{_hint(data)}")
    return _objects_as_floats(np.asarray(data, dtype=object), name)


def _frame_as_floats(frame: pd.DataFrame, name: str) -> Array:
    if frame.shape[1] == 0:
        raise ValueError(f"{name} has no columns. If it was read from a file, check the separator.")
    values = frame.to_numpy()
    if values.dtype.kind in NUMERIC_KINDS:
        return np.array(values, dtype=float, order="C")
    return np.column_stack([as_floats(column, f"{name} column {label!r}") for label, column in frame.items()])


def _is_number(value: object) -> bool:
    if isinstance(value, str | bytes | complex | np.datetime64 | np.timedelta64):
        return False
    return hasattr(value, "__float__") and np.ndim(value) == 0  # type: ignore[arg-type]


def _objects_as_floats(values: Array, name: str) -> Array:
    missing = np.asarray(pd.isna(values))
    present = values[~missing]
    foreign = [value for value in present if not _is_number(value)]
    if foreign:
        # Show the value that made the reader give up on numbers, if there is one.
        unreadable = pd.to_numeric(pd.Series([str(value) for value in foreign]), errors="coerce").isna()
        raise ValueError(_not_a_number(name, foreign[int(np.argmax(unreadable))]))
    result = np.full(values.shape, np.nan)
    result[~missing] = present.astype(float)
    return result


def _not_a_number(name: str, value: object) -> str:
    if isinstance(value, str | bytes):
        shown = str(value) if isinstance(value, str) else value
        return (
            f"{name} holds text, such as {shown!r}, where numbers are needed. Convert it first: see "
            "decimal= and na_values= of pandas.read_csv, or pandas.to_numeric. For categories in the data, use "
            '.astype("category") or pandas.get_dummies.'
        )
    kind = type(value).__name__
    return f"{name} holds values of type {kind}, such as {_shown(value)}, where numbers are needed.{_hint(value)}"


def _shown(value: object) -> str:
    return textwrap.shorten(repr(value), _SHOWN_LENGTH, placeholder=" ...")


def _hint(value: object) -> str:
    """Say how to get numbers from an object that is often passed in their place."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return " Dates belong in the index, or in time=."
    if isinstance(value, complex):
        return " Take the real and the imaginary part as two numbers."
    if hasattr(value, "params"):
        return " Of a fitted model, take the numbers that you mean, such as .params or .cov_params()."
    if hasattr(value, "toarray"):
        return " Make a sparse matrix dense with .toarray()."
    if callable(value):
        return " Call it, and pass its result."
    if isinstance(value, Iterable):
        return " Put its numbers into a list or an array."
    return ""


def place(
    position: Sequence[int], index: pd.Index | None = None, columns: Sequence[object] | pd.Index | None = None
) -> str:
    """Name an entry of the data by its row and column, with their labels where there are any."""
    row = position[0]
    text = f"row {row}"
    if index is not None and str(index[row]) != str(row):
        text += f" (index {index[row]})"
    if len(position) == 1:
        return text
    if columns is None:
        return f"{text}, column {position[1]}"
    return f"{text}, column {listing([columns[position[1]]])}"


def check_finite(
    values: Array,
    name: str,
    index: pd.Index | None = None,
    columns: Sequence[object] | pd.Index | None = None,
    remedy: str = "Remove or replace them.",
) -> None:
    """Refuse NaN and infinity, with their count and first place."""
    bad = ~np.isfinite(values)
    count = np.count_nonzero(bad)
    if not count:
        return
    first = place(np.argwhere(np.atleast_1d(bad))[0], index, columns)
    noun = "value" if count == 1 else "values"
    raise ValueError(f"{name} has {count} missing (NaN) or infinite {noun}, the first in {first}. {remedy}")

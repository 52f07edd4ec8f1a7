"""Points at which a user's function has no value."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection, Sized
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from simest._utils.typing import Array
from simest.exceptions import NoSolution

# The words with which `math` and SciPy refuse a value that is out of range, or a root that is not bracketed.
_OUT_OF_RANGE = (
    "math domain error",
    "expected a nonnegative input",
    "expected a positive input",
    "infs or NaNs",
    "Domain error in arguments",
    "must have different signs",
)
# NumPy's generators word their range errors in many ways. Only their complaints about shapes are bugs.
_SHAPE_WORDS = ("shape", "size", "dimension", "length")

_Result = TypeVar("_Result")
_reasons: ContextVar[list[str] | None] = ContextVar("reasons", default=None)


def undefined(error: Exception) -> bool:
    """Tell a model that has no value at some point from a bug in the code."""
    if isinstance(error, NoSolution | ArithmeticError | np.linalg.LinAlgError):
        return True
    if not isinstance(error, ValueError):
        return False
    text = str(error)
    if text.endswith((" < 0", " <= 0")) or any(words in text for words in _OUT_OF_RANGE):
        return True
    return _raised_by_generator(error) and not any(word in text for word in _SHAPE_WORDS)


def _raised_by_generator(error: Exception) -> bool:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(modules) and modules[-1].startswith("numpy.random")


def note_reason(error: Exception) -> None:
    """Pass the text of an error that becomes NaN on to `with_reason`."""
    reasons = _reasons.get()
    if reasons is not None:
        reasons.append(str(error))
    # A stored error would keep the solver's arrays alive.
    traceback.clear_frames(error.__traceback__)


def with_reason(function: Callable[..., _Result], *arguments: Any) -> tuple[_Result, str]:
    """Return a function's result, and the text of the first error that became NaN in it, or else an empty one."""
    reasons: list[str] = []
    token = _reasons.set(reasons)
    try:
        return function(*arguments), next(iter(reasons), "")
    finally:
        _reasons.reset(token)


def stack(function: Callable[[Any], Array], items: Collection[object], names: Sized, strict: bool = False) -> Array:
    """Apply `function` to each item, with NaN where it has no value unless `strict`."""
    values = np.full((len(items), len(names)), np.nan)
    for i, item in enumerate(items):
        try:
            values[i] = function(item)
        except Exception as error:
            if strict or not undefined(error):
                raise
            note_reason(error)
    return values

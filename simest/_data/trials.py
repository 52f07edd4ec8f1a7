"""Trying a user's function on data in a form or of a size that it may not take."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from simest._data.form import USUAL, Container, Form, Style
from simest._utils.task_warnings import caught_warnings
from simest._utils.typing import Array
from simest._utils.validation import recorded_warnings

Result = TypeVar("Result")

# What Python, NumPy and pandas raise for an argument of the wrong type, shape or labels.
_MISFITS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    pd.errors.IndexingError,
    pd.errors.InvalidIndexError,
)
# Libraries with classes of their own for such errors. They count only if the user has loaded them.
_FOREIGN_MISFITS = {"numba.core.errors": "NumbaError", "polars.exceptions": "PolarsError"}


def attempt(call: Callable[[], Result]) -> Result | None:
    """Return the result of a trial call, or None if the function does not take its arguments."""
    try:
        # The user never sees the trial data, so comments on them would only mislead.
        with caught_warnings(), recorded_warnings():
            return call()
    except _misfits():
        return None


def _misfits() -> tuple[type[Exception], ...]:
    foreign = [getattr(sys.modules[module], name) for module, name in _FOREIGN_MISFITS.items() if module in sys.modules]
    return (*_MISFITS, *foreign)


def find_style(call: Callable[[Style], Array], forms: Sequence[Form]) -> Style:
    """Return the style in which a user's function takes data of these forms.

    Floats are preferred, since their powers cannot overflow as those of integers silently do. If no style works,
    the usual one is returned, so that the next call raises the function's own error.
    """
    kinds = {kind for form in forms for _, kind in form.kinds}
    is_foreign = any(form.origin is not None for form in forms)
    if not kinds and not is_foreign:
        return USUAL
    for container in Container if is_foreign else [Container.USUAL]:
        style = _style_in(container, call, kinds)
        if style is not None:
            return style
    return USUAL


def _style_in(container: Container, call: Callable[[Style], Array], kinds: set[str]) -> Style | None:
    floats = Style(container, typed=False)
    typed = Style(container, typed=True)
    from_floats = attempt(lambda: call(floats))
    if from_floats is not None and "b" not in kinds:
        return floats
    from_typed = attempt(lambda: call(typed)) if kinds else None
    if from_typed is None:
        return None if from_floats is None else floats
    # As floats, a mask may still run, and select by label.
    if from_floats is None or from_floats.shape != from_typed.shape:
        return typed
    return floats if np.allclose(from_floats, from_typed, atol=0, equal_nan=True) else typed

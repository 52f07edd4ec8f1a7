"""Points at which a user's function has no value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from simest._utils.typing import Array


def undefined(error: Exception) -> bool:
    """Tell a model that has no value at some point from a bug in the code."""
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    # math.log, math.sqrt and NumPy's generators refuse values out of range with these words.
    signs = ("math domain error", "expected a nonnegative input", "expected a positive input", "infs or NaNs")
    text = str(error)
    return isinstance(error, ValueError) and (any(s in text for s in signs) or text.endswith((" < 0", " <= 0")))


def stack(function: Callable[[Any], Array], items: Any, names: Any, strict: bool = False) -> Array:
    """Apply `function` to each item, with NaN where it has no value unless `strict`."""
    values = np.full((len(items), len(names)), np.nan)
    for i, item in enumerate(items):
        try:
            values[i] = function(item)
        except Exception as error:
            if strict or not undefined(error):
                raise
    return values

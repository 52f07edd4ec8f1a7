"""The labels of statistics that a user's function returns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import as_floats, listing


def labelled(result: Any, what: str) -> tuple[Array, list[str] | None]:
    """Split what a user's function returned into numbers, and labels of the last axis if it has any."""
    if type(result) is np.ndarray and result.dtype == np.float64:
        return result, None
    if result is None:
        raise TypeError(f"{what} are None. The function needs a return statement.")
    labels: Any = None
    if isinstance(result, dict):
        labels, columns = list(result), [as_floats(column, what) for column in result.values()]
        if len({column.shape for column in columns}) > 1:
            raise ValueError(f"{what} differ in shape: {[column.shape for column in columns]}.")
        values = np.stack(columns, axis=-1)
    else:
        values = as_floats(result, what)
        if isinstance(result, pd.DataFrame | pd.Series):
            labels = result.columns if isinstance(result, pd.DataFrame) else result.index
    # Repeated labels, as pandas.concat gives to powers of one Series, cannot be matched by name.
    if labels is None or isinstance(labels, pd.RangeIndex) or len(set(labels)) < len(labels):
        return values, None
    return values, [str(label) for label in labels]


def aligned(result: Any, names: list[str]) -> Array:
    """Bring statistics, or columns of contributions, into the order of the observed `names`."""
    values, labels = labelled(result, "The simulated moments")
    values = np.atleast_1d(values)
    if labels is not None and labels != names:
        if sorted(labels) != sorted(names):
            raise ValueError(
                f"The moments' names differ: only the observed ones have [{listing(_less(names, labels))}], "
                f"and only the simulated ones have [{listing(_less(labels, names))}]."
            )
        values = values[..., [labels.index(name) for name in names]]
    if values.shape[-1] != len(names):
        raise ValueError(f"There are {len(names)} observed moments, but the simulated ones have shape {values.shape}.")
    return values


def _less(names: list[str], others: list[str]) -> list[str]:
    return [name for name in names if name not in others]

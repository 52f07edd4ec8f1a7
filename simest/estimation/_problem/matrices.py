"""Users' matrices over the moments: weights and covariances."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simest._utils.aliases import resolve
from simest._utils.frames import as_pandas
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, listing

# On the scale of correlations: what rounding may do to a matrix that was typed or read from a file.
_ASYMMETRY = 1e-6
_NEGATIVE_EIGENVALUE = -1e-8


def square_matrix(matrix: Any, names: list[str], what: str) -> Array:
    """Return a symmetric, positive semi-definite matrix in the moments' order."""
    matrix = as_pandas(matrix)
    values = np.atleast_2d(as_floats(matrix, what))
    shape = (len(names), len(names))
    if values.shape != shape:
        raise ValueError(f"{what} has shape {values.shape}, but {len(names)} moments need shape {shape}.")
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        values = values[_order_by_labels(matrix, names, what)]
    check_finite(values, what)
    scale = np.sqrt(np.abs(values.diagonal()))
    scale[scale == 0] = 1.0
    scaled = values / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
        raise ValueError(f"{what} is not symmetric.")
    if np.linalg.eigvalsh(scaled)[0] < _NEGATIVE_EIGENVALUE or not values.diagonal().any():
        raise ValueError(f"{what} is not positive semi-definite, or is zero.")
    return (values + values.T) / 2


def _order_by_labels(matrix: pd.DataFrame, names: list[str], what: str) -> tuple[Array, ...]:
    columns = [resolve(str(label), names) for label in matrix.columns]
    rows = columns
    if not isinstance(matrix.index, pd.RangeIndex):
        rows = [resolve(str(label), names) for label in matrix.index]
    if not sorted(rows) == sorted(columns) == sorted(names):
        raise ValueError(f"{what} is labelled {listing(columns)}, but the moments are {listing(names)}.")
    return np.ix_([rows.index(name) for name in names], [columns.index(name) for name in names])

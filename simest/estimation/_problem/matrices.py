"""Users' matrices over the moments: weights and covariances."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.aliases import resolve
from simest._utils.frames import as_pandas
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, check_names, listing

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


def weighting_matrix(weights: Any, names: list[str], is_dropped: Array) -> Array:
    """Read a matrix or its diagonal, over all moments or the matched ones. The dropped ones get zeros."""
    weights = pd.Series(weights) if isinstance(weights, Mapping) else as_pandas(weights)
    matched = [name for name, dropped in zip(names, is_dropped, strict=True) if not dropped]
    values = np.atleast_1d(as_floats(weights, "weights"))
    covered = matched if len(values) == len(matched) else names
    if values.ndim == 1:
        if isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex):
            covered = [resolve(str(label), names) for label in weights.index]
        weights = np.diag(_checked_diagonal(values, covered, names, matched))
    where = [names.index(name) for name in covered]
    matrix = np.zeros((len(names), len(names)))
    matrix[np.ix_(where, where)] = square_matrix(weights, covered, "weights")
    return matrix * np.outer(~is_dropped, ~is_dropped)


def _checked_diagonal(values: Array, labels: list[str], names: list[str], matched: list[str]) -> Array:
    if len(values) != len(labels):
        raise ValueError(f"weights has shape {values.shape}, but there are {len(labels)} moments.")
    check_names(labels, names, "weights")
    absent = [name for name in matched if labels.count(name) != 1]
    if absent:
        raise ValueError(f"weights needs one entry for each of {listing(absent)}. Leave a moment out with drop=.")
    if np.any(values < 0):
        raise ValueError(f"weights is negative for {listing(np.array(labels)[values < 0])}.")
    return values


def _order_by_labels(matrix: pd.DataFrame, names: list[str], what: str) -> tuple[Array, ...]:
    columns = [resolve(str(label), names) for label in matrix.columns]
    rows = columns
    if not isinstance(matrix.index, pd.RangeIndex):
        rows = [resolve(str(label), names) for label in matrix.index]
    if not sorted(rows) == sorted(columns) == sorted(names):
        raise ValueError(f"{what} is labelled {listing(columns)}, but the moments are {listing(names)}.")
    return np.ix_([rows.index(name) for name in names], [columns.index(name) for name in names])

"""Weight matrices, and the criterion that they define."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._utils.linalg import Whitening, whiten
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_finite, listing

NAMED = ("optimal", "diagonal", "identity", "iterated")


def square_matrix(matrix: Any, names: list[str], what: str) -> Array:
    """Return a symmetric, positive semi-definite matrix in the moments' order."""
    values, m = np.atleast_2d(as_floats(matrix, what)), len(names)
    if values.shape != (m, m):
        raise ValueError(f"{what} has shape {values.shape}, but {m} moments need shape {(m, m)}.")
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        columns = [str(label) for label in matrix.columns]
        rows = columns if isinstance(matrix.index, pd.RangeIndex) else [str(label) for label in matrix.index]
        if not sorted(rows) == sorted(columns) == sorted(names):
            raise ValueError(f"{what} is labelled {listing(columns)}, but the moments are {listing(names)}.")
        values = values[np.ix_([rows.index(name) for name in names], [columns.index(name) for name in names])]
    check_finite(values, what)
    scale = np.sqrt(np.abs(values.diagonal()))
    scaled = values / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise ValueError(f"{what} is not symmetric.")
    if np.linalg.eigvalsh(scaled)[0] < -1e-8 or not scale.any():
        raise ValueError(f"{what} is not positive semi-definite, or is zero.")
    return (values + values.T) / 2


def resolve_weights(weights: Any, names: list[str]) -> str | Array:
    """Return the name of a rule, or a root A of the user's matrix W = A'A."""
    if isinstance(weights, str) or weights is None:
        check_choice(weights, "weights", NAMED)
        return str(weights)
    matrix = square_matrix(weights, names, "weights")
    return whiten(matrix).matrix @ matrix


class Criterion(NamedTuple):
    """The squared length of ``root @ (observed - simulated)``.

    `metric` measures the moments that count in standard errors, whatever the weights. All tolerances and
    steps use it, which is why they do not depend on units.
    """

    observed: Array
    root: Array
    metric: Array
    whitening: Whitening

    @classmethod
    def of(cls, observed: Array, cov: Array, weights: str | Array, floor: Array, n_free: int) -> Criterion:
        whitening = whiten(cov, floor)
        metric = whitening.matrix
        if not isinstance(weights, str):
            root = weights
            if len(root) < len(observed):
                metric = whiten(root @ cov @ root.T).matrix @ root
        elif weights == "identity":
            root = np.eye(len(observed))
        else:
            root = np.diag(1 / whitening.sd) if weights == "diagonal" else metric
        # With as many moments as parameters all weights give one estimate, and these give it most accurately.
        return cls(observed, metric if len(root) == len(metric) == n_free else root, metric, whitening)

    def value(self, simulated: Array) -> float:
        residual = self.root.dot(self.observed - simulated)
        value = float(residual.dot(residual))
        return value if value == value else np.inf

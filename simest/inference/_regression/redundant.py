"""The redundant regressors that make the t ratio of an autoregressive coefficient a pivot (Kiviet 2012, 6.2.3)."""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array
from simest.inference._regression.ols import dot, residuals

# Columns of unit length that are this close to dependent repeat each other.
_RANK_TOLERANCE = 1e-11


def lagged_response(inputs: Array, value: float) -> Array:
    """Return, for each row u, a solution z of z[t + 1] = value × z[t] + u[t].

    Solutions differ by a multiple of value**t, which the basis holds. The one taken is the one that stays small:
    from zero forwards for a stable root, and backwards for an explosive one.
    """
    from scipy.signal import lfilter

    if abs(value) <= 1:
        return lfilter([0.0, 1.0], [1.0, -value], inputs)
    return lfilter([-1 / value], [1.0, -1 / value], inputs[..., ::-1])[..., ::-1]


def augmented_basis(exog: Array, value: float) -> Array:
    """Return an orthonormal basis of the regressors and the redundant ones, which often repeat them."""
    return _basis(np.column_stack([exog, _redundant(exog, value)]))


def added_regressors(exog: Array, names: list[str], value: float) -> list[str]:
    """Describe the redundant regressors that do not repeat others."""
    descriptions = ["a constant" if value == 1 else f"the powers of {value:.10g}"]
    descriptions += [_describe_response(column, name, value) for column, name in zip(exog.T, names, strict=True)]
    columns = exog
    added = []
    for column, description in zip(_redundant(exog, value).T, descriptions, strict=True):
        extended = np.column_stack([columns, column])
        if _basis(extended).shape[1] > columns.shape[1]:
            columns = extended
            added.append(description)
    return added


def t_ratio(lagged: Array, innovations: Array, basis: Array) -> Array:
    """Return the t ratio of each row of `lagged`, in a regression of `innovations` on it and on `basis`."""
    nobs, rank = basis.shape
    lagged = residuals(lagged, basis)
    resid = residuals(innovations, basis)
    squares = dot(lagged, lagged)
    slope = dot(lagged, resid) / squares
    resid -= slope[..., None] * lagged
    return slope * np.sqrt(squares * (nobs - rank - 1) / dot(resid, resid))


def _redundant(exog: Array, value: float) -> Array:
    """Return what the starting value, and then each regressor, contributes to the lagged outcome."""
    periods = np.arange(len(exog), dtype=float)
    with np.errstate(under="ignore"):
        powers = value**periods if abs(value) <= 1 else (1 / value) ** periods[::-1]
    return np.column_stack([powers, *(lagged_response(column, value) for column in exog.T)])


def _basis(columns: Array) -> Array:
    norms = np.linalg.norm(columns, axis=0)
    vectors, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return np.ascontiguousarray(vectors[:, singular > _RANK_TOLERANCE])


def _describe_response(column: Array, name: str, value: float) -> str:
    if value == 0:
        return f"the lag of {name!r}"
    if value != 1:
        return f"a geometric lag of {name!r}"
    if np.ptp(column) == 0:
        return "a linear trend"
    return f"the running sum of {name!r}"

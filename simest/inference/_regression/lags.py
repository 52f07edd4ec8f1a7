"""Regressors that are lags of the outcome: finding them, and regenerating them in a bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.exceptions import DataWarning

_LONGEST_LAG = 400
# Candidates are screened on the last rows, so that the search costs little beside the test.
_SCREENED_ROWS = 48
# The agreement of a column that passed through single precision.
_RTOL = 5e-7
# A lag agrees with the outcome to within this share of the regression's residuals.
_NOISE_SHARE = 0.01
# A column is a candidate if it equals a lag in this share of the screened rows, or has this correlation with it.
_EQUAL_SHARE = 0.5
_PROPORTIONAL = 1 - 1e-6
# Fewer distinct values could line up with a lag, or equal it in part, by chance.
_FEWEST_IN_LINE = 5
_FEWEST_IN_PART = 8


@dataclass(frozen=True)
class Lag:
    """A column that moves by `weight` times the outcome `order` periods back, or with `level` times its running sum."""

    column: int
    order: int
    level: bool
    weight: float

    def __str__(self) -> str:
        if self.level:
            return f"lag {self.order} of the level"
        return f"lag {self.order}"


def find_lags(endog: Array, exog: Array, names: list[str], noise: float) -> list[Lag]:
    """Return the columns of `exog` that repeat or cumulate earlier values of `endog`, in any units.

    `noise` is the size of the regression's residuals. A lag must agree far more closely than that.
    """
    nobs = len(endog)
    longest = min((nobs - 2) // 2, _LONGEST_LAG)
    if longest < 1:
        return []
    rows = min(nobs - longest, _SCREENED_ROWS)
    # Row l - 1 holds the last values of the outcome lagged l times.
    lagged = sliding_window_view(endog[nobs - rows - longest : -1], rows)[::-1]
    # Cell by cell, or the late values of an explosive series would let all its early ones agree with anything.
    sizes = np.abs(exog)
    sizes[1:] += np.abs(exog[:-1])
    tolerances = np.minimum(_RTOL * sizes, _NOISE_SHARE * noise)
    lags: dict[int, Lag] = {}
    broken: dict[int, str] = {}
    for level, columns in ((False, exog), (True, np.diff(exog, axis=0, prepend=0))):
        last = columns[-rows:].T
        equal = (np.abs(last[:, None, :] - lagged) <= tolerances[-rows:].T[:, None, :]).mean(axis=2) > _EQUAL_SHARE
        proportional = np.abs(_standardized(last) @ _standardized(lagged).T) > _PROPORTIONAL
        for column, position in np.argwhere(equal | proportional).tolist():
            order = position + 1
            past = endog[:-order]
            values = columns[order:, column]
            agrees = np.abs(values - past) <= tolerances[order:, column]
            distinct = len(np.unique(past[agrees]))
            is_copy = agrees.all() and distinct > 1
            weight = 1.0 if is_copy else _exact_slope(past, values, noise)
            if weight:
                lags.setdefault(column, Lag(column, order, level, weight))
            elif distinct >= _FEWEST_IN_PART:
                broken.setdefault(column, f"lag {order} of the outcome in {agrees.sum()} of {len(past)} rows")
    for column in sorted(broken.keys() - lags.keys()):
        warn(
            f"The regressor {names[column]!r} equals {broken[column]}, as in a panel or a series with gaps. It is "
            "treated as fixed, and if it is a lag the p-value is not reliable. Use one unbroken series.",
            DataWarning,
        )
    return list(lags.values())


def _standardized(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(norms > 0, norms, 1)


def _exact_slope(past: Array, values: Array, noise: float) -> float:
    """Return b if values = a + b × past, and otherwise 0."""
    if len(np.unique(past)) < _FEWEST_IN_LINE:
        return 0.0
    tolerance = min(_RTOL * np.abs(past).max(), _NOISE_SHARE * noise)
    past = past - past.mean()
    values = values - values.mean()
    slope = float(past @ values / (past @ past))
    return slope if np.abs(values - slope * past).max() <= abs(slope) * tolerance else 0.0


def regenerate(exog: Array, lags: list[Lag], params: Array, changes: Array) -> Array:
    """Return the regressors, (size, nobs, k), of data sets whose errors differ from the data's by `changes`.

    The model is linear, so new paths are the observed one plus the response to the changes. They thereby start
    from the observed initial values.
    """
    from scipy.signal import lfilter

    # A column's change is a lag polynomial in the change of the most integrated series: the level, if there is one.
    to_outcome = np.array([1.0, -1.0] if any(lag.level for lag in lags) else [1.0])
    recursion = np.zeros(max(lag.order for lag in lags) + 2)
    recursion[: len(to_outcome)] = to_outcome
    for lag in lags:
        weights = np.ones(1) if lag.level else to_outcome
        recursion[lag.order : lag.order + len(weights)] -= params[lag.column] * lag.weight * weights
    response = lfilter([1.0], recursion, changes, axis=1)
    outcome = lfilter(to_outcome, [1.0], response, axis=1) if len(to_outcome) > 1 else response
    regressors = np.repeat(exog[None], len(changes), axis=0)
    for lag in lags:
        source = response if lag.level else outcome
        regressors[:, lag.order :, lag.column] += lag.weight * source[:, : -lag.order]
    return regressors

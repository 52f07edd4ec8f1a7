"""The data of a statsmodels OLS fit, checked once, and the least-squares steps that the tests share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from simest._data.checks import check_full_rank
from simest._data.order import likely_order, time_order
from simest._utils.linalg import column_norms
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, listing, warn
from simest.exceptions import DataWarning
from simest.inference._regression.lags import Lag, find_lags

if TYPE_CHECKING:
    from statsmodels.base.data import ModelData
    from statsmodels.regression.linear_model import OLS, RegressionResults

# Residuals this much smaller than the outcome are rounding error.
PERFECT_FIT = 1e-13
# Residuals that exceed those of least squares by this factor are those of another fit.
_OTHER_FIT = 1.001
# A column of unit length repeats others if they leave this much of it.
_REDUNDANT = 1e-12


def residuals(rows: Array, basis: Array) -> Array:
    """Return each row less its projection on the orthonormal columns of `basis`."""
    fitted = (rows @ basis) @ basis.T
    return np.subtract(rows, fitted, out=fitted)


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows."""
    return np.einsum("...i,...i->...", left, right)


def cross_product_factor(rows: Array) -> Array:
    """Return a lower triangular L with LL' = X'X, for a matrix X or a stack of them, without forming X'X."""
    return np.asarray(np.linalg.qr(rows, mode="r")).swapaxes(-1, -2)


def check_imperfect(resid: Array, endog: Array) -> None:
    """Refuse a fit whose residuals are only rounding error."""
    if not np.abs(resid).max() > PERFECT_FIT * np.abs(endog).max():
        raise ValueError(
            "The regression fits perfectly, up to rounding, so its residuals say nothing about the errors. "
            "Check whether the outcome is constant, a function of the regressors, or too explosive for 16 digits."
        )


def check_fixed(lags: list[Lag], names: list[str], test: str) -> None:
    """Refuse lags of the outcome among the regressors of an exact test."""
    if lags:
        raise ValueError(
            f"{test} is exact only with fixed regressors, but {listing(names[lag.column] for lag in lags)} "
            "holds past values of the outcome. For restrictions in a dynamic regression use bootstrap_test, and "
            "for its serial correlation statsmodels' acorr_breusch_godfrey."
        )


@dataclass(frozen=True)
class Regression:
    """An OLS fit, with its `rows` put in time order, and an orthonormal `basis` of its regressors."""

    endog: Array
    exog: Array
    names: list[str]
    basis: Array
    resid: Array
    rows: Array
    # The coefficients of the columns that were kept are this matrix times all of the fit's.
    to_kept: Array | None = None

    @classmethod
    def of(cls, results: RegressionResults, *, time_series: bool = False) -> Regression:
        """Read statsmodels results. `time_series` says that the order of the rows matters to the statistic."""
        model = _ols_model(results)
        names = [str(name) for name in model.exog_names]
        endog = as_floats(model.endog, "endog")
        exog = as_floats(model.exog, "exog")
        check_finite(endog, "endog", model.data.row_labels, remedy='Fit the model with missing="drop".')
        nobs, k = exog.shape
        if nobs < k + 2:
            raise ValueError(f"The sample is too short: {k} regressors need at least {k + 2} rows, not {nobs}.")
        exog, names, to_kept = _without_redundant(exog, names)
        rows = _time_order(model.data, nobs) if time_series else _date_order(model.data.row_labels, endog, exog, names)
        endog = endog[rows]
        exog = exog[rows]
        basis = np.linalg.qr(exog)[0]
        resid = residuals(endog, basis)
        check_imperfect(resid, endog)
        if np.linalg.norm(results.resid) > _OTHER_FIT * np.linalg.norm(resid) + PERFECT_FIT * np.linalg.norm(endog):
            raise ValueError(
                "The results are not the least-squares fit of their model. Use the plain OLS(...).fit(), and "
                "rescale regressors whose sizes differ by many orders of magnitude."
            )
        return cls(endog, exog, names, basis, resid, rows, to_kept)

    @cached_property
    def lags(self) -> list[Lag]:
        """The regressors that are lags of the outcome."""
        return find_lags(self.endog, self.exog, self.names, self.resid.std())


def _without_redundant(exog: Array, names: list[str]) -> tuple[Array, list[str], Array | None]:
    """Leave out the columns that repeat others, which changes no residual."""
    norms = column_norms(exog)
    triangle, order = linalg.qr(exog / norms, mode="r", pivoting=True)
    kept = np.sort(order[np.abs(triangle.diagonal()) > _REDUNDANT])
    if len(kept) == len(names):
        check_full_rank(exog, names)
        return exog, names, None
    return exog[:, kept], [names[j] for j in kept], np.linalg.lstsq(exog[:, kept], exog, rcond=None)[0]


def _ols_model(results: object) -> OLS:
    from statsmodels.regression.linear_model import OLS, RegressionModel

    model = getattr(results, "model", None)
    if isinstance(model, OLS) and hasattr(results, "resid"):
        return model
    kind = type(results).__name__
    if isinstance(results, OLS):
        kind = "the model"
        remedy = "Call its fit() first."
    elif isinstance(model, RegressionModel) and not isinstance(model, OLS):
        kind = f"those of {type(model).__name__}"
        remedy = "If its weights or covariance are known, pass OLS(results.model.wendog, results.model.wexog).fit()."
    else:
        remedy = "For another model, simulate its null with pmc_test."
    raise TypeError(f"ols_results must be the results of statsmodels' OLS(...).fit(), not {kind}. {remedy}")


def _time_order(data: ModelData, nobs: int) -> Array:
    dropped = getattr(data, "missing_row_idx", [])
    if len(dropped):
        kept = np.setdiff1d(np.arange(nobs + len(dropped)), dropped)
        inside = kept[-1] - kept[0] + 1 - nobs
        if inside:
            warn(
                f"The fit dropped {inside} rows with missing values inside the series, and the statistic treats the "
                "rows around them as neighbours. The level holds, but the test loses power.",
                DataWarning,
            )
    if data.row_labels is None:
        return np.arange(nobs)
    return time_order(data.row_labels, None)


def _date_order(index: pd.Index | None, endog: Array, exog: Array, names: list[str]) -> Array:
    """Order dated rows without a warning: it changes no statistic, but lags can only be found in time order."""
    rows = None if index is None else likely_order(index)
    if rows is None:
        return np.arange(len(endog))
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return rows
    # Other labels may be no dates at all, so it takes a lag that appears in their order to confirm it.
    noise = residuals(endog, np.linalg.qr(exog)[0]).std()
    return rows if find_lags(endog[rows], exog[rows], names, noise) else np.arange(len(endog))

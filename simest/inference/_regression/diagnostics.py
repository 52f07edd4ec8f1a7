"""Exact tests on the residuals of a regression with fixed regressors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.inference._regression.error_law import ErrorLaw
from simest.inference._regression.ols import Regression, check_fixed, dot, residuals
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, batch_size

# Positive autocorrelation makes the statistic small.
_SIDES = {"positive": "less", "negative": "greater", "two-sided": "two-sided"}


def durbin_watson(
    ols_results: Any,
    *,
    alternative: str = "positive",
    reps: int = 9999,
    seed: Any = None,
    errors: Any = "normal",
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test for first-order autocorrelation in a regression's errors, exactly and with no inconclusive region.

    Parameters
    ----------
    ols_results : statsmodels OLS results
        A regression on fixed regressors. Lags of the outcome among them are refused.
    alternative : {"positive", "negative", "two-sided"}
        The sign of the autocorrelation.
    reps : int
        The number of draws.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    errors : "normal", frozen SciPy distribution or callable
        The distribution of the errors up to scale, such as ``scipy.stats.t(5)``, or a function
        ``errors(rng, shape)``. Its location matters only in a regression without an intercept.
    n_jobs, client, progress
        As in `pmc_test`.

    Returns
    -------
    HypothesisTest

    Notes
    -----
    The statistic is d = Σ(uₜ − uₜ₋₁)² / Σuₜ² of the residuals u. Under the null it depends on neither the
    coefficients nor the scale of the errors, so regressing simulated errors on the same regressors draws from
    its exact distribution (Kiviet 2012, section 6.2.1).

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> nile = sm.datasets.nile.load_pandas().data
    >>> fit = sm.OLS(nile["volume"], sm.add_constant(nile["year"])).fit()
    >>> test = durbin_watson(fit, reps=99, seed=1)
    >>> round(test.statistic, 3), test.pvalue
    (1.247, 0.01)
    """
    check_choice(alternative, "alternative", _SIDES)
    simulation, law = Simulation.of(reps, seed, n_jobs, client, progress), ErrorLaw.of(errors)
    return _residual_test(
        Regression.of(ols_results, time_series=True),
        _durbin_watson,
        law,
        simulation,
        _SIDES[alternative],
        name="Durbin-Watson test",
        null="the errors are not autocorrelated",
        alternative=f"{alternative} autocorrelation".replace("two-sided", "positive or negative"),
    )


def jarque_bera(
    ols_results: Any,
    *,
    reps: int = 9999,
    seed: Any = None,
    form: str = "standard",
    errors: Any = "normal",
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test exactly whether a regression's errors are normal, by the skewness and kurtosis of the residuals.

    Parameters
    ----------
    ols_results : statsmodels OLS results
        A regression on fixed regressors. Lags of the outcome among them are refused.
    reps : int
        The number of draws.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    form : {"standard", "kiviet"}
        The statistic that statsmodels prints, or Kiviet's with a correction for degrees of freedom.
    errors : "normal", frozen SciPy distribution or callable
        The distribution of the errors under the null, as in `durbin_watson`. The test rejects when the
        residuals are further from normal than this distribution explains.
    n_jobs, client, progress
        As in `pmc_test`.

    Returns
    -------
    HypothesisTest

    Notes
    -----
    The statistic is JB = m / 6 × (S² + (K − 3)² / 4), where S and K are the means of (u / s)³ and (u / s)⁴, and
    s² = Σu² / m. The standard form centres the residuals u and has m = n. Kiviet's (2012, equation 6.6) has
    m = n − k, for k regressors. Both are exact, but they can give quite different p-values.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> fit = sm.OLS(engel["foodexp"], sm.add_constant(engel["income"])).fit()
    >>> jarque_bera(fit, reps=99, seed=1).pvalue
    0.01
    """
    check_choice(form, "form", ("standard", "kiviet"))
    simulation, law = Simulation.of(reps, seed, n_jobs, client, progress), ErrorLaw.of(errors)
    regression = Regression.of(ols_results)
    nobs, k = regression.exog.shape

    def statistic(resid: Array) -> Array:
        if form == "kiviet":
            return _jarque_bera(resid, nobs - k)
        return _jarque_bera(resid - resid.mean(axis=-1, keepdims=True), nobs)

    name = "Jarque-Bera test" + " (Kiviet's form)" * (form == "kiviet")
    null = f"the errors are {law.label}"
    return _residual_test(regression, statistic, law, simulation, "greater", name=name, null=null)


def _residual_test(
    regression: Regression,
    statistic: Callable[[Array], Array],
    law: ErrorLaw,
    simulation: Simulation,
    side: str,
    **description: Any,
) -> HypothesisTest:
    """Run the exact test of any statistic of the residuals that does not depend on their scale."""
    check_fixed(regression.lags, regression.names, f"The {description['name']}")
    basis, nobs = regression.basis, len(regression.endog)
    law.check(nobs)
    return simulation.test(
        float(statistic(regression.resid / np.abs(regression.resid).max())),
        lambda rng, size: statistic(residuals(law.draw(rng, size, nobs), basis)),
        batch_size(nobs),
        side,
        note=f"Exact for fixed regressors and errors that are independent and {law.label}, with one variance.",
        **description,
    )


def _durbin_watson(resid: Array) -> Array:
    total = dot(resid, resid)
    ends = resid[..., 0] ** 2 + resid[..., -1] ** 2
    return 2 - (2 * dot(resid[..., 1:], resid[..., :-1]) + ends) / total


def _jarque_bera(resid: Array, df: int) -> Array:
    squares = resid * resid
    nobs, variance = resid.shape[-1], squares.sum(axis=-1) / df
    skewness = dot(squares, resid) / nobs / variance**1.5
    kurtosis = dot(squares, squares) / nobs / variance**2
    return df / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)

"""Exact tests on the residuals of a regression with fixed regressors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np

from simest._utils.typing import Array, Seed
from simest._utils.validation import check_choice
from simest.inference._regression.error_law import ErrorLaw, Errors
from simest.inference._regression.ols import Regression, check_fixed, dot, residuals
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, Wording, batch_size

if TYPE_CHECKING:
    from distributed import Client
    from statsmodels.regression.linear_model import RegressionResults

# Positive autocorrelation makes the statistic small.
_SIDES = {"positive": "less", "negative": "greater", "two-sided": "two-sided"}


def durbin_watson(
    ols_results: RegressionResults,
    *,
    alternative: Literal["positive", "negative", "two-sided"] = "positive",
    reps: int = 9999,
    seed: Seed = None,
    errors: Errors = "normal",
    n_jobs: int = 1,
    client: Client | None = None,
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

    Raises
    ------
    TypeError
        If the results are not those of OLS.
    ValueError
        If a regressor is a lag of the outcome, or the fit is perfect.

    Notes
    -----
    The statistic is d = Σ(uₜ − uₜ₋₁)² / Σuₜ² of the residuals u. Under the null it depends on neither the
    coefficients nor the scale of the errors, so regressing simulated errors on the same regressors draws from
    its exact distribution (Kiviet 2012, section 6.2.1).

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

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
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    law = ErrorLaw.of(errors)
    regression = Regression.of(ols_results, time_series=True)
    sign = alternative.replace("two-sided", "positive or negative")
    wording = Wording("Durbin-Watson test", "the errors are not autocorrelated", f"{sign} autocorrelation", _note(law))
    return _residual_test(regression, _durbin_watson, law, simulation, _SIDES[alternative], wording)


def jarque_bera(
    ols_results: RegressionResults,
    *,
    reps: int = 9999,
    seed: Seed = None,
    form: Literal["standard", "kiviet"] = "standard",
    errors: Errors = "normal",
    n_jobs: int = 1,
    client: Client | None = None,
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

    Raises
    ------
    TypeError
        If the results are not those of OLS.
    ValueError
        If a regressor is a lag of the outcome, or the fit is perfect.

    Notes
    -----
    The statistic is JB = m / 6 × (S² + (K − 3)² / 4), where S and K are the means of (u / s)³ and (u / s)⁴, and
    s² = Σu² / m. The standard form centres the residuals u and has m = n. Kiviet's (2012, equation 6.6) has
    m = n − k, for k regressors. Both are exact, but they can give quite different p-values.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> fit = sm.OLS(engel["foodexp"], sm.add_constant(engel["income"])).fit()
    >>> jarque_bera(fit, reps=99, seed=1).pvalue
    0.01
    """
    check_choice(form, "form", ("standard", "kiviet"))
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    law = ErrorLaw.of(errors)
    regression = Regression.of(ols_results)
    nobs, k = regression.exog.shape

    def statistic(resid: Array) -> Array:
        if form == "kiviet":
            return _jarque_bera(resid, nobs - k)
        return _jarque_bera(resid - resid.mean(axis=-1, keepdims=True), nobs)

    name = "Jarque-Bera test"
    if form == "kiviet":
        name += " (Kiviet's form)"
    wording = Wording(name, f"the errors are {law.label}", None, _note(law))
    return _residual_test(regression, statistic, law, simulation, "greater", wording)


def _note(law: ErrorLaw) -> str:
    return f"Exact for fixed regressors and errors that are {law.assumption}."


def _residual_test(
    regression: Regression,
    statistic: Callable[[Array], Array],
    law: ErrorLaw,
    simulation: Simulation,
    side: str,
    wording: Wording,
) -> HypothesisTest:
    """Run the exact test of any statistic of the residuals that does not depend on their scale."""
    check_fixed(regression.lags, regression.names, f"The {wording.name}")
    basis = regression.basis
    nobs = len(regression.endog)
    law.check(nobs)
    return simulation.test(
        float(statistic(regression.resid / np.abs(regression.resid).max())),
        lambda rng, size: statistic(residuals(law.draw(rng, size, nobs), basis)),
        batch_size(nobs),
        side,
        wording,
    )


def _durbin_watson(resid: Array) -> Array:
    total = dot(resid, resid)
    ends = resid[..., 0] ** 2 + resid[..., -1] ** 2
    return 2 - (2 * dot(resid[..., 1:], resid[..., :-1]) + ends) / total


def _jarque_bera(resid: Array, df: int) -> Array:
    squares = resid * resid
    nobs = resid.shape[-1]
    variance = squares.sum(axis=-1) / df
    skewness = dot(squares, resid) / nobs / variance**1.5
    kurtosis = dot(squares, squares) / nobs / variance**2
    return df / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)

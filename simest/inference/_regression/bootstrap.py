"""Bootstrap tests of restrictions in static and dynamic regressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_choice, listing
from simest.inference._regression.error_law import ErrorLaw
from simest.inference._regression.lags import regenerate
from simest.inference._regression.ols import PERFECT_FIT, Regression, dot
from simest.inference._regression.restrictions import Restrictions, read_restrictions
from simest.inference.pvalues import ALTERNATIVES
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, batch_size

_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3")
# A nonlinear search is slow enough for small batches to cost nothing, and they spread over workers.
_NONLINEAR_BATCH = 25


def bootstrap_test(
    ols_results: Any,
    null: Any,
    *,
    scheme: str | None = None,
    alternative: str = "two-sided",
    reps: int = 999,
    seed: Any = None,
    errors: Any = None,
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test restrictions on regression coefficients with a bootstrap that imposes them.

    Parameters
    ----------
    ols_results : statsmodels OLS results
        A regression whose errors are serially independent. Regressors that are lags of the outcome are found
        from their values and regenerated in each replication, as is the lagged level in a regression of a
        change. The result's note lists them. Other regressors stay fixed.
    null : dict, str, array, tuple or callable
        Linear restrictions as ``{"x1": 0.8}``, as ``"x1 + x2 = 1, x3 = 0"``, or as R or (R, q) for Rβ = q.
        Nonlinear ones as a function of the coefficients, laid out like ``ols_results.params``, that returns the
        values which are zero under the null.
    scheme : {"residual", "parametric", "wild"}, optional
        How errors are drawn: from the restricted residuals, from `errors`, or as each restricted residual with
        a random sign, which allows heteroskedasticity. The default is "wild" for a fit with an HC covariance
        and "residual" otherwise.
    alternative : {"two-sided", "less", "greater"}
        For a single restriction, the sign of its left side less its right side if the null is false.
    reps : int
        The number of replications.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    errors : "normal", frozen SciPy distribution or callable, optional
        The distribution of the parametric scheme, as in `durbin_watson`; normal by default. It is centred and
        scaled to the restricted residuals.
    n_jobs, client, progress
        As in `pmc_test`.

    Returns
    -------
    HypothesisTest

    Notes
    -----
    Let D be the minimum of (β − β̂)' V⁻¹ (β − β̂) over the β that satisfy the q restrictions. V is the fit's
    covariance, or HC1 where the wild scheme meets a fit that is not robust. The statistic is D / q, or the
    signed root of D for one restriction: the usual F and t if the restrictions are linear. With the classical V,
    D rises with the likelihood ratio. Unlike a Wald statistic, it does not depend on how a nonlinear
    restriction is written.

    Replications are drawn at the restricted least-squares estimate, from the observed starting values, with
    residuals scaled by √(n / (n − k + q)) in the residual scheme (Kiviet 2012, section 6.3.1). The two-sided
    p-value of one restriction is twice the smaller tail.

    Examples
    --------
    >>> import statsmodels.formula.api as smf, statsmodels.api as sm
    >>> nile = sm.datasets.nile.load_pandas().data
    >>> fit = smf.ols("volume ~ lag", nile.assign(lag=nile["volume"].shift())).fit()
    >>> test = bootstrap_test(fit, {"lag": 0.95}, alternative="less", reps=99, seed=1)
    >>> round(test.statistic, 2), test.pvalue
    (-5.09, 0.01)
    """
    check_choice(alternative, "alternative", ALTERNATIVES)
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    regression = Regression.of(ols_results)
    scheme, cov_type = _scheme_and_covariance(scheme, ols_results.cov_type, regression)
    if errors is not None and scheme != "parametric":
        raise ValueError(f'errors applies only to scheme="parametric", and the scheme is {scheme!r}.')
    law = ErrorLaw.of("normal" if errors is None else errors)
    labels = ols_results.params.index if hasattr(ols_results.params, "index") else None
    restrictions = read_restrictions(null, regression.names, labels)

    endog, exog, lags = regression.endog, regression.exog, regression.lags
    estimate, factor = _fit(endog[None], exog[None], "nonrobust")
    count = restrictions.count(estimate[0], factor[0])
    if count > 1 and alternative != "two-sided":
        raise ValueError(f"alternative={alternative!r} applies to a single restriction, and null has {count}.")
    with np.errstate(all="ignore"):
        restricted = estimate[0] + factor[0] @ restrictions.steps(estimate, factor, thorough=True)[0]
        observed = _statistic(endog[None], exog[None], restrictions, count, cov_type, thorough=True)[0]
    if not np.isfinite([*restricted, observed]).all():
        raise ValueError("No coefficients were found that satisfy null. Check that it has a solution and is smooth.")
    resid = endog - exog @ restricted
    draw_errors = _error_sampler(scheme, resid, exog.shape[1] - count, law)

    def draw(rng: np.random.Generator, size: int) -> Array:
        shocks = draw_errors(rng, size)
        with np.errstate(all="ignore"):
            regressors = regenerate(exog, lags, restricted, shocks - resid) if lags else exog[None]
            return _statistic(regressors @ restricted + shocks, regressors, restrictions, count, cov_type)

    batch = batch_size(exog.size if lags or cov_type != "nonrobust" else len(exog) + exog.shape[1] ** 2)
    exact = scheme == "parametric" and restrictions.linear and not lags and law.moments is not None
    return simulation.test(
        observed,
        draw,
        batch if restrictions.linear else min(batch, _NONLINEAR_BATCH),
        alternative if count == 1 else "greater",
        name=f"{scheme.capitalize()} bootstrap {'t' if count == 1 else 'F'} test",
        null=restrictions.label,
        alternative=alternative if count == 1 else None,
        note=_note(regression, scheme, cov_type, law, exact),
    )


def _scheme_and_covariance(scheme: str | None, cov_type: str, regression: Regression) -> tuple[str, str]:
    check_choice(scheme, "scheme", ("residual", "parametric", "wild", None))
    cov_type = cov_type if cov_type == "nonrobust" else cov_type.upper()
    if cov_type not in _COV_TYPES:
        raise ValueError(
            f"The fit has cov_type={cov_type!r}, but this bootstrap draws independent errors and takes only "
            f"{listing(_COV_TYPES)}. Model serial correlation with lags, and fit with one of these."
        )
    if cov_type in ("HC2", "HC3") and dot(regression.basis, regression.basis).max() > 1 - 1e-10:
        raise ValueError(f'{cov_type} is undefined, because a row is fitted exactly. Fit with cov_type="HC1".')
    scheme = scheme or ("residual" if cov_type == "nonrobust" else "wild")
    return scheme, "HC1" if (scheme, cov_type) == ("wild", "nonrobust") else cov_type


def _error_sampler(
    scheme: str, resid: Array, n_free: int, law: ErrorLaw
) -> Callable[[np.random.Generator, int], Array]:
    nobs = len(resid)
    if scheme == "wild":
        return lambda rng, size: resid * (2 * rng.integers(2, size=(size, nobs)) - 1)
    scaled = resid * math.sqrt(nobs / (nobs - n_free))
    if scheme == "residual":
        centred = scaled - scaled.mean()
        return lambda rng, size: centred[rng.integers(nobs, size=(size, nobs))]
    law.check(nobs)
    mean, deviation = law.location_and_scale(nobs)
    sigma = math.sqrt(scaled @ scaled / nobs)
    return lambda rng, size: (law.draw(rng, size, nobs) - mean) * (sigma / deviation)


def _fit(endog: Array, exog: Array, cov_type: str) -> tuple[Array, Array]:
    """Return the coefficients and a factor L of their covariance LL', for each row of `endog`.

    `exog` holds one matrix for each row, or one for all. A fit that is perfect up to rounding gives NaN.
    """
    nobs, k = exog.shape[1:]
    basis, triangle = np.linalg.qr(exog)
    # One singular matrix must not stop the whole batch.
    triangle[np.any(np.diagonal(triangle, axis1=1, axis2=2) == 0, axis=1)] = np.nan
    inverse = np.linalg.inv(triangle)
    coordinates = endog[:, None, :] @ basis
    resid = endog - (coordinates @ basis.swapaxes(1, 2))[:, 0]
    params = (coordinates @ inverse.swapaxes(1, 2))[:, 0]
    squares = dot(resid, resid)
    params[~(squares > PERFECT_FIT**2 * dot(endog, endog))] = np.nan
    if cov_type == "nonrobust":
        return params, inverse * np.sqrt(squares / (nobs - k))[:, None, None]
    if cov_type == "HC1":
        resid *= math.sqrt(nobs / (nobs - k))
    elif cov_type != "HC0":
        resid /= (1 - dot(basis, basis)) ** (0.5 if cov_type == "HC2" else 1.0)
    meat: Any = np.linalg.qr(basis * resid[..., None], mode="r")
    return params, inverse @ meat.swapaxes(1, 2)


def _statistic(
    endog: Array, exog: Array, restrictions: Restrictions, count: int, cov_type: str, thorough: bool = False
) -> Array:
    params, factors = _fit(endog, exog, cov_type)
    valid = np.isfinite(params).all(axis=1) & np.isfinite(factors).all(axis=(1, 2))
    statistics = np.full(len(endog), np.nan)
    if valid.any():
        params, factors = params[valid], factors[valid]
        steps = restrictions.steps(params, factors, thorough)
        distance = dot(steps, steps)
        signed = count == 1
        statistics[valid] = (
            restrictions.sides(params, factors, steps) * np.sqrt(distance) if signed else distance / count
        )
    return statistics


def _note(regression: Regression, scheme: str, cov_type: str, law: ErrorLaw, exact: bool) -> str:
    assumed = {
        "parametric": f"independent and {law.label}, with one variance",
        "residual": "independent, with one distribution",
        "wild": "independent, with any variances",
    }[scheme]
    sentences = [f"{'Exact' if exact else 'Valid in large samples'} for errors that are {assumed}."]
    if cov_type != "nonrobust":
        sentences.append(f"The statistic uses the {cov_type} covariance.")
    lags = [
        f"{regression.names[lag.column]!r} (lag {lag.order}{' of the level' * lag.level})" for lag in regression.lags
    ]
    sentences.append(f"Regenerated from the outcome: {', '.join(lags)}." if lags else "Every regressor is held fixed.")
    return " ".join(sentences)

"""Bootstrap tests of restrictions in static, dynamic and clustered regressions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from simest._utils.typing import Array, Seed
from simest._utils.validation import check_choice, listing, warn
from simest.exceptions import ReplicationWarning
from simest.inference._regression import schemes
from simest.inference._regression.clusters import ClusteredFit, Clusters, check_testable
from simest.inference._regression.error_law import ErrorLaw, Errors
from simest.inference._regression.lags import regenerate
from simest.inference._regression.ols import PERFECT_FIT, Regression, cross_product_factor, dot
from simest.inference._regression.restrictions import Null, Restrictions, on_kept_columns, read_restrictions
from simest.inference.pvalues import ALTERNATIVES
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, Wording, batch_size, ranked

if TYPE_CHECKING:
    from distributed import Client
    from statsmodels.regression.linear_model import RegressionResults

_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
# A nonlinear search is slow enough for small batches to cost nothing, and they spread over workers.
_NONLINEAR_BATCH = 25
# A row with this leverage is fitted exactly but for rounding.
_FULL_LEVERAGE = 1 - 1e-10
# With fewer clusters, random signs give no two-sided p-value below 2 / 2⁵ = 0.0625.
_FEWEST_FOR_SIGNS = 6


def bootstrap_test(
    ols_results: RegressionResults,
    null: Null,
    *,
    scheme: Literal["residual", "parametric", "wild"] | None = None,
    alternative: Literal["two-sided", "less", "greater"] = "two-sided",
    reps: int = 999,
    seed: Seed = None,
    errors: Errors | None = None,
    weights: Literal["rademacher", "webb"] | None = None,
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test restrictions on regression coefficients with a bootstrap that imposes them.

    Parameters
    ----------
    ols_results : statsmodels OLS results
        A regression whose errors are serially independent. Regressors that are lags of the outcome are found
        from their values and regenerated in each replication, as is the lagged level in a regression of a
        change. The result's note lists them. Other regressors stay fixed. A fit with
        ``cov_type="cluster"`` gets the wild cluster bootstrap, which allows any dependence within its clusters
        and holds every regressor fixed.
    null : dict, str, array, tuple or callable
        Linear restrictions as ``{"x1": 0.8}``, as ``"x1 + x2 = 1, x3 = 0"``, or as R or (R, q) for Rβ = q.
        Nonlinear ones as a function of the coefficients, laid out like ``ols_results.params``, that returns the
        values which are zero under the null.
    scheme : {"residual", "parametric", "wild"}, optional
        How errors are drawn: from the restricted residuals, from `errors`, or as each restricted residual with
        a random sign, which allows heteroskedasticity. The default is "wild" for a fit with an HC or cluster
        covariance, and "residual" otherwise.
    alternative : {"two-sided", "less", "greater"}
        For a single restriction, the sign of its left side less its right side if the null is false.
    reps : int
        The number of replications.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    errors : "normal", frozen SciPy distribution or callable, optional
        The distribution of the parametric scheme, as in `durbin_watson`; normal by default. It is centred and
        scaled to the restricted residuals.
    weights : {"rademacher", "webb"}, optional
        The multipliers of the wild scheme: random signs by default, or Webb's six values ±√½, ±1 and ±√(3/2), which
        give finer p-values with fewer than about 10 clusters.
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
        If the fit has a HAC or two-way cluster covariance, or `null` cannot be met or tested.

    Warns
    -----
    ReplicationWarning
        If there are too few clusters for random signs to reject at 5%.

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

    With clusters, each cluster's residuals share one multiplier, and the two-sided p-value ranks the size of t. If
    `reps` allows, every pattern of multipliers is used once, and the p-value has no simulation error. The test
    rejects too rarely if only one or two clusters are treated.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

    Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based improvements for inference with
    clustered errors. Review of Economics and Statistics 90.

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
    chosen, cov_type = _scheme_and_covariance(scheme, ols_results.cov_type, regression)
    if errors is not None and chosen != "parametric":
        raise ValueError(f'errors applies only to scheme="parametric", and the scheme is {chosen!r}.')
    check_choice(weights, "weights", (*schemes.WEIGHTS, None))
    if weights is not None and chosen != "wild":
        raise ValueError(f'weights applies only to scheme="wild", and the scheme is {chosen!r}.')
    labels = getattr(ols_results.params, "index", None)
    if regression.to_kept is not None:
        null = on_kept_columns(null, list(ols_results.model.exog_names), regression.to_kept)
    hypothesis = _Hypothesis.of(regression, null, labels, alternative)
    if cov_type == "cluster":
        return _cluster_test(hypothesis, Clusters.of(ols_results, regression), weights or "rademacher", simulation)
    law = ErrorLaw.of("normal" if errors is None else errors)
    return _row_test(hypothesis, chosen, cov_type, law, weights or "rademacher", simulation)


def _scheme_and_covariance(scheme: str | None, cov_type: str, regression: Regression) -> tuple[str, str]:
    check_choice(scheme, "scheme", ("residual", "parametric", "wild", None))
    known = {name.lower(): name for name in _COV_TYPES}
    if cov_type.lower() not in known:
        raise ValueError(
            f"The fit has cov_type={cov_type!r}, but this bootstrap draws independent errors or clusters and takes "
            f'only {listing(_COV_TYPES)}. Fit a panel with cov_type="cluster". In one series, model serial '
            "correlation with lags."
        )
    cov_type = known[cov_type.lower()]
    if cov_type in ("HC2", "HC3") and dot(regression.basis, regression.basis).max() > _FULL_LEVERAGE:
        raise ValueError(f'{cov_type} is undefined, because a row is fitted exactly. Fit with cov_type="HC1".')
    if scheme is None:
        scheme = "residual" if cov_type == "nonrobust" else "wild"
    if cov_type == "cluster" and scheme != "wild":
        raise ValueError(f'The fit has clusters, which scheme={scheme!r} would split. Use scheme="wild".')
    if scheme == "wild" and cov_type == "nonrobust":
        cov_type = "HC1"
    return scheme, cov_type


@dataclass(frozen=True)
class _Hypothesis:
    """Restrictions on a regression, its free and restricted estimates, and the classical covariance's `factor`."""

    regression: Regression
    restrictions: Restrictions
    alternative: str
    estimate: Array
    factor: Array
    restricted: Array

    @classmethod
    def of(cls, regression: Regression, null: Null, labels: pd.Index | None, alternative: str) -> _Hypothesis:
        estimates, factors = _fit(regression.endog[None], regression.exog[None], "nonrobust")
        restrictions = read_restrictions(null, regression.names, labels, estimates[0])
        restrictions.check(estimates[0], factors[0])
        if restrictions.count > 1 and alternative != "two-sided":
            raise ValueError(
                f"alternative={alternative!r} applies to a single restriction, and null has {restrictions.count}."
            )
        with np.errstate(all="ignore"):
            restricted = estimates[0] + factors[0] @ restrictions.steps(estimates, factors, thorough=True)[0]
        _check_solved(restricted)
        return cls(regression, restrictions, alternative, estimates[0], factors[0], restricted)

    @property
    def side(self) -> str:
        """The side on which the statistic rejects."""
        return self.alternative if self.restrictions.count == 1 else "greater"

    def wording(self, scheme: str, note: str) -> Wording:
        if self.restrictions.count == 1:
            return Wording(f"{scheme.capitalize()} bootstrap t test", self.restrictions.label, self.alternative, note)
        return Wording(f"{scheme.capitalize()} bootstrap F test", self.restrictions.label, None, note)

    def batch(self, floats_per_draw: int) -> int:
        if self.restrictions.linear:
            return batch_size(floats_per_draw)
        return min(batch_size(floats_per_draw), _NONLINEAR_BATCH)


def _check_solved(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError("No coefficients were found that satisfy null. Check that it has a solution and is smooth.")


def _observed(restrictions: Restrictions, params: Array, factors: Array) -> float:
    with np.errstate(all="ignore"):
        statistics = restrictions.statistics(params, factors, thorough=True)
    _check_solved(statistics)
    return float(statistics[0])


def _row_test(
    hypothesis: _Hypothesis, scheme: str, cov_type: str, law: ErrorLaw, weights: str, simulation: Simulation
) -> HypothesisTest:
    """Draw an error for each row, and regenerate the lags of the outcome."""
    regression = hypothesis.regression
    restrictions = hypothesis.restrictions
    restricted = hypothesis.restricted
    exog = regression.exog
    lags = regression.lags
    nobs, k = exog.shape
    observed = _observed(restrictions, *_fit(regression.endog[None], exog[None], cov_type))

    resid = regression.endog - exog @ restricted
    if scheme == "wild":
        draw_errors = schemes.wild(resid, schemes.WEIGHTS[weights])
        assumed = "independent, with any variances"
    elif scheme == "residual":
        draw_errors = schemes.resampled(resid, k - restrictions.count)
        assumed = "independent, with one distribution"
    else:
        draw_errors = schemes.parametric(resid, k - restrictions.count, law)
        assumed = law.assumption

    def draw(rng: np.random.Generator, size: int) -> Array:
        shocks = draw_errors(rng, size)
        with np.errstate(all="ignore"):
            regressors = regenerate(exog, lags, restricted, shocks - resid) if lags else exog[None]
            return restrictions.statistics(*_fit(regressors @ restricted + shocks, regressors, cov_type))

    is_exact = scheme == "parametric" and restrictions.linear and not lags and law.moments is not None
    wording = hypothesis.wording(scheme, _row_note(regression, assumed, cov_type, is_exact))
    copies_regressors = bool(lags) or cov_type != "nonrobust"
    batch = hypothesis.batch(nobs * k if copies_regressors else nobs + k**2)
    return simulation.test(observed, draw, batch, hypothesis.side, wording)


def _row_note(regression: Regression, assumed: str, cov_type: str, is_exact: bool) -> str:
    guarantee = "Exact" if is_exact else "Valid in large samples"
    sentences = [f"{guarantee} for errors that are {assumed}."]
    if cov_type != "nonrobust":
        sentences.append(f"The statistic uses the {cov_type} covariance.")
    if regression.lags:
        lags = ", ".join(f"{regression.names[lag.column]!r} ({lag})" for lag in regression.lags)
        sentences.append(f"Regenerated from the outcome: {lags}.")
    else:
        sentences.append("Every regressor is held fixed.")
    return " ".join(sentences)


def _cluster_test(hypothesis: _Hypothesis, clusters: Clusters, weights: str, simulation: Simulation) -> HypothesisTest:
    """Draw a multiplier for each cluster, or run through all their patterns."""
    combinations, restrictions = hypothesis.restrictions.reduced(len(hypothesis.estimate))
    fit = ClusteredFit.of(hypothesis.regression, clusters, hypothesis.restricted, combinations)
    estimates, factors = fit.observed()
    classical_slopes = hypothesis.restrictions.slopes(hypothesis.estimate, hypothesis.factor)
    check_testable(restrictions.slopes(estimates[0], factors[0]), classical_slopes, clusters.count)
    observed = _observed(restrictions, estimates, factors)
    if weights == "rademacher" and clusters.count < _FEWEST_FOR_SIGNS:
        warn(
            f"With {clusters.count} clusters, random signs give no two-sided p-value below "
            f'{2 / 2**clusters.count:g}. Use weights="webb".',
            ReplicationWarning,
        )

    def statistics(multipliers: Array) -> Array:
        with np.errstate(all="ignore"):
            return restrictions.statistics(*fit.refit(multipliers))

    values = schemes.WEIGHTS[weights]
    batch = hypothesis.batch(clusters.count * len(combinations) + combinations.size)
    # Multipliers are symmetric about zero, and so is t.
    side = hypothesis.side.replace("two-sided", "absolute")
    wording = hypothesis.wording(
        "wild cluster",
        f"Valid for independent clusters, if several of them inform the null. Each of the {clusters.count} clusters "
        f"gets one {weights.capitalize()} multiplier. Every regressor is held fixed.",
    )
    n_patterns = len(values) ** clusters.count
    if n_patterns > simulation.reps + 1:
        return simulation.test(
            observed,
            lambda rng, size: statistics(schemes.draw_multipliers(values, rng, size, clusters.count)),
            batch,
            side,
            wording,
        )
    # Pattern 0 is the data themselves, which the p-value counts in any case.
    batches = np.array_split(np.arange(1, n_patterns), math.ceil((n_patterns - 1) / batch))
    draws = np.concatenate([statistics(schemes.numbered_multipliers(values, part, clusters.count)) for part in batches])
    test = ranked(observed, draws, side, wording, f"all {n_patterns:,} patterns of multipliers")
    return replace(test, seed=simulation.seed)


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
    elif cov_type == "HC2":
        resid /= np.sqrt(1 - dot(basis, basis))
    elif cov_type == "HC3":
        resid /= 1 - dot(basis, basis)
    return params, inverse @ cross_product_factor(basis * resid[..., None])

"""Exact inference on the autoregressive coefficient of an ARX(1) model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._data.checks import check_full_rank, check_variation
from simest._data.prepare import prepare
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_number
from simest.inference._regression.error_law import ErrorLaw
from simest.inference._regression.lags import find_lags
from simest.inference._regression.ols import check_fixed, check_imperfect, dot, residuals
from simest.inference.confidence import ConfidenceSet, invert_test
from simest.inference.pvalues import ALTERNATIVES
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, batch_size

_RANK_TOLERANCE = 1e-11


def ar_coefficient(
    endog: Any,
    exog: Any = None,
    *,
    value: float = 1.0,
    alternative: str = "less",
    reps: int = 9999,
    seed: Any = None,
    errors: Any = "normal",
    missing: str = "raise",
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test γ = `value` exactly in yₜ = γ yₜ₋₁ + xₜ'β + σ εₜ, whether the root is stable, unit or explosive.

    Parameters
    ----------
    endog : array_like
        The series. Its first value is the starting value y₀.
    exog : array_like, optional
        Fixed regressors, with a row for each value of `endog`; the first row is not used. Include the constant
        yourself, and no lag of `endog`. With None the model has an intercept.
    value : float
        The coefficient under the null. The default tests for a unit root.
    alternative : {"less", "greater", "two-sided"}
        The side of `value` on which γ lies if the null is false.
    reps : int
        The number of draws.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    errors : "normal", frozen SciPy distribution or callable
        The distribution of ε, as in `durbin_watson`.
    missing : {"raise", "drop"}
        "drop" removes incomplete rows from the ends of the series.
    n_jobs, client, progress
        As in `pmc_test`.

    Returns
    -------
    HypothesisTest

    See Also
    --------
    ar_confidence_set : The values that this test does not reject.

    Notes
    -----
    The statistic is the t ratio of γ − γ₀ in a regression with redundant regressors: γ₀ᵗ, and
    Σₛ γ₀ˢ⁻¹ xₜ₋ₛ for each column of x. They absorb all that y₀ and β contribute to yₜ₋₁, so its null
    distribution is free of y₀, β and σ (Kiviet 2012, section 6.2.3). With an intercept and γ₀ = 1 it is the
    Dickey-Fuller statistic with a trend.

    The price of allowing any y₀ is that an explosive γ₀ is hard to tell from the stable 1 / γ₀.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> volume = sm.datasets.nile.load_pandas().data["volume"]
    >>> test = ar_coefficient(volume, value=1.0, reps=99, seed=1)
    >>> round(test.statistic, 2), test.pvalue
    (-6.61, 0.01)
    """
    check_choice(alternative, "alternative", ALTERNATIVES)
    value = check_number(value, "value")
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    return _Autoregression.of(endog, exog, errors, missing).test(value, alternative, simulation)


def ar_confidence_set(
    endog: Any,
    exog: Any = None,
    *,
    alpha: float = 0.05,
    bounds: tuple[float | None, float | None] = (None, None),
    grid: Any = None,
    reps: int = 1999,
    seed: Any = None,
    errors: Any = "normal",
    missing: str = "raise",
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> ConfidenceSet:
    """Return an exact confidence set for γ in yₜ = γ yₜ₋₁ + xₜ'β + σ εₜ.

    Parameters
    ----------
    endog, exog
        As in `ar_coefficient`.
    alpha : float
        One less the coverage.
    bounds : (float or None, float or None)
        Limits on γ that are known beforehand. ``(-1, 1)`` rules out explosive roots.
    grid : array_like, optional
        The values to try first, in place of the automatic ones.
    reps : int
        The number of draws for each value. Every value uses the same ones.
    seed, errors, missing, n_jobs, client, progress
        As in `ar_coefficient`.

    Returns
    -------
    ConfidenceSet

    Notes
    -----
    The set holds each γ₀ at which the two-sided `ar_coefficient` test has p > α. Without `bounds`, the set of a
    stable series often has an explosive piece too, around 1 / γ: from a special starting value, an explosive
    process looks just like the stable one.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> volume = sm.datasets.nile.load_pandas().data["volume"]
    >>> found = ar_confidence_set(volume, bounds=(-1, 1), reps=199, seed=1)
    >>> 0.5 in found, 0.9 in found
    (True, False)
    """
    alpha = check_number(alpha, "alpha", 0, 1)
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    if 2 / (simulation.reps + 1) > alpha:
        raise ValueError(
            f"With reps={simulation.reps} no value can be rejected at alpha={alpha:g}. "
            f"Use at least {math.ceil(2 / alpha) - 1}."
        )
    if np.asarray(bounds, dtype=object).shape != (2,):
        raise ValueError(f"bounds must be (lower, upper), with None for no limit, not {bounds!r}.")
    lower, upper = -math.inf if bounds[0] is None else bounds[0], math.inf if bounds[1] is None else bounds[1]
    model = _Autoregression.of(endog, exog, errors, missing)
    estimate, se = model.least_squares()
    nearby = estimate + se * np.arange(-3, 4)
    found = invert_test(
        lambda value: model.test(value, "two-sided", simulation).pvalue,
        estimate,
        se,
        alpha=alpha,
        bounds=(lower, upper),
        grid=grid,
        name="the autoregressive coefficient",
        note=model.guarantee,
        seed=simulation.seed,
        precision=1 / 100,
        extra=(1 / nearby[np.abs(nearby) > 1e-3]).tolist(),
    )
    if abs(estimate) < 1 and np.any(np.abs(found.intervals) > 1):
        mirror = (
            "The test can hardly tell a stable value from its explosive reciprocal; bounds=(-1, 1) rules those out."
        )
        return replace(found, note=f"{found.note} {mirror}")
    return found


@dataclass(frozen=True)
class _Autoregression:
    """The series, its lag and its regressors, from the second period on."""

    current: Array
    lagged: Array
    exog: Array
    law: ErrorLaw

    @classmethod
    def of(cls, endog: Any, exog: Any, errors: Any, missing: str) -> _Autoregression:
        law = ErrorLaw.of(errors)
        sample = prepare(endog, exog, dynamic=True, missing=missing)
        series = sample.series("The ARX(1) test")
        x, names = (np.ones((sample.nobs, 1)), ["const"]) if exog is None else (sample.regressors, sample.exog_names)
        check_variation(sample, minimum=x.shape[1] + 4)
        check_full_rank(x[1:], names)
        noise = residuals(series, np.linalg.qr(x)[0]).std()
        check_fixed(find_lags(series, x, names, noise), names, "The ARX(1) test, which adds the first lag itself,")
        law.check(sample.nobs - 1)
        series = series / np.abs(series).max()
        model = cls(series[1:], series[:-1], x[1:] / np.abs(x[1:]).max(axis=0), law)
        model.least_squares()
        return model

    @property
    def guarantee(self) -> str:
        return f"Exact for fixed regressors and errors that are independent and {self.law.label}, with one variance."

    def least_squares(self) -> tuple[float, float]:
        """Return the ordinary estimate and its standard error."""
        current, lagged = residuals(np.stack([self.current, self.lagged]), np.linalg.qr(self.exog)[0])
        check_imperfect(lagged, self.lagged)
        estimate = lagged @ current / (lagged @ lagged)
        resid = current - estimate * lagged
        check_imperfect(resid, self.current)
        return float(estimate), math.sqrt(resid @ resid / (len(resid) - self.exog.shape[1] - 1) / (lagged @ lagged))

    def test(self, value: float, alternative: str, simulation: Simulation) -> HypothesisTest:
        basis = _augmented_basis(self.exog, value)
        nobs, rank = basis.shape
        if nobs < rank + 2:
            raise ValueError(
                f"endog is too short: with the {rank} fixed and redundant regressors of the exact test it needs "
                f"at least {rank + 3} observations, not {nobs + 1}."
            )
        # Under the null this is σε plus a part that the basis absorbs, so data and draws go through one function.
        innovations = self.current - value * self.lagged
        check_imperfect(residuals(innovations, basis), innovations)
        blind_spot = f" It has little power against the stable value {1 / value:.4g}." if abs(value) > 1 else ""
        return simulation.test(
            float(_t_ratio(innovations, value, basis)),
            lambda rng, size: _t_ratio(self.law.draw(rng, size, nobs), value, basis),
            batch_size(nobs),
            alternative,
            name="Exact ARX(1) test",
            null=f"the autoregressive coefficient is {value:.10g}",
            alternative=alternative,
            note=self.guarantee + blind_spot,
        )


def _lagged_response(inputs: Array, value: float) -> Array:
    """Return, for each row u, a solution z of z[t + 1] = value × z[t] + u[t].

    Solutions differ by a multiple of value**t, which the basis holds. The one taken is the one that stays small:
    from zero forwards for a stable root, and backwards for an explosive one.
    """
    from scipy.signal import lfilter

    if abs(value) <= 1:
        return lfilter([0.0, 1.0], [1.0, -value], inputs)
    return lfilter([-1 / value], [1.0, -1 / value], inputs[..., ::-1])[..., ::-1]


def _augmented_basis(exog: Array, value: float) -> Array:
    """Return an orthonormal basis of the regressors and the redundant ones, which often repeat them."""
    periods = np.arange(len(exog), dtype=float)
    with np.errstate(under="ignore"):
        start = value**periods if abs(value) <= 1 else (1 / value) ** periods[::-1]
    columns = np.column_stack([exog, start, _lagged_response(exog.T, value).T])
    norms = np.linalg.norm(columns, axis=0)
    vectors, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return np.ascontiguousarray(vectors[:, singular > _RANK_TOLERANCE])


def _t_ratio(innovations: Array, value: float, basis: Array) -> Array:
    lagged, current = residuals(_lagged_response(innovations, value), basis), residuals(innovations, basis)
    squares = dot(lagged, lagged)
    slope = dot(lagged, current) / squares
    current -= slope[..., None] * lagged
    return slope * np.sqrt(squares * (basis.shape[0] - basis.shape[1] - 1) / dot(current, current))

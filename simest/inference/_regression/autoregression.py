"""Exact inference on the autoregressive coefficient of an ARX(1) model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from simest._data.checks import check_full_rank, check_variation
from simest._data.prepare import prepare
from simest._utils.typing import Array, Data, Seed
from simest._utils.validation import check_choice, check_number
from simest.inference._regression.error_law import ErrorLaw, Errors
from simest.inference._regression.lags import find_lags
from simest.inference._regression.ols import check_fixed, check_imperfect, residuals
from simest.inference._regression.redundant import added_regressors, augmented_basis, lagged_response, t_ratio
from simest.inference.confidence import ConfidenceSet, invert_test
from simest.inference.pvalues import ALTERNATIVES
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Simulation, Wording, batch_size

if TYPE_CHECKING:
    from distributed import Client

# The start, the lag's coefficient and two degrees of freedom each take an observation.
_FEWEST_BESIDE_REGRESSORS = 4
# A confidence set also tries the reciprocals of the values this many standard errors from the estimate, but for
# those next to zero.
_MIRRORED_STEPS = np.arange(-3, 4)
_NEXT_TO_ZERO = 1e-3
# The ends of a set are located to this share of a standard error.
_PRECISION = 0.01


def ar_coefficient(
    endog: Data,
    exog: Data | None = None,
    *,
    value: float = 1.0,
    alternative: Literal["less", "greater", "two-sided"] = "less",
    reps: int = 9999,
    seed: Seed = None,
    errors: Errors = "normal",
    missing: Literal["raise", "drop"] = "raise",
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test γ = `value` exactly in yₜ = γ yₜ₋₁ + xₜ'β + σ εₜ, whether the root is stable, unit or explosive.

    Parameters
    ----------
    endog : array_like
        The series. Its first value is the starting value y₀.
    exog : array_like, optional
        Fixed regressors, with a row for each value of `endog`; the first row is not used. Include the constant
        yourself, and no lag of `endog`. With None the model has an intercept, and with no columns it has none.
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
        Its note names the regressors that were added.

    Raises
    ------
    ValueError
        If the series is too short, or `exog` is collinear or holds a lag of `endog`.

    See Also
    --------
    dickey_fuller : The usual tests for a unit root.
    ar_confidence_set : The values that this test does not reject.

    Notes
    -----
    The statistic is the t ratio of γ − γ₀ in a regression with redundant regressors: γ₀ᵗ, and
    Σₛ γ₀ˢ⁻¹ xₜ₋ₛ for each column of x. They absorb all that y₀ and β contribute to yₜ₋₁, so its null
    distribution is free of y₀, β and σ (Kiviet 2012, section 6.2.3). With an intercept and γ₀ = 1 it is the
    Dickey-Fuller statistic with a trend.

    The price of allowing any y₀ is that an explosive γ₀ is hard to tell from the stable 1 / γ₀.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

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
    model = _Autoregression.of(endog, exog, errors, missing)
    test = model.test(value, alternative, simulation)
    return replace(test, note=f"{model.describe_regressors(value)} {test.note}")


def ar_confidence_set(
    endog: Data,
    exog: Data | None = None,
    *,
    alpha: float = 0.05,
    bounds: tuple[float | None, float | None] = (None, None),
    grid: ArrayLike | None = None,
    reps: int = 1999,
    seed: Seed = None,
    errors: Errors = "normal",
    missing: Literal["raise", "drop"] = "raise",
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> ConfidenceSet:
    """Return an exact confidence set for γ in yₜ = γ yₜ₋₁ + xₜ'β + σ εₜ.

    Parameters
    ----------
    endog, exog
        As in `ar_coefficient`.
    alpha : float
        1 − the coverage.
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

    Raises
    ------
    ValueError
        As `ar_coefficient` does, and if `reps` is too small to reject at `alpha`.

    Notes
    -----
    The set holds each γ₀ at which the two-sided `ar_coefficient` test has p > α. Without `bounds`, the set of a
    stable series often has an explosive piece too, around 1 / γ: from a special starting value, an explosive
    process looks just like the stable one.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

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
    lower = -math.inf if bounds[0] is None else bounds[0]
    upper = math.inf if bounds[1] is None else bounds[1]
    model = _Autoregression.of(endog, exog, errors, missing)
    estimate, se = model.least_squares()
    nearby = estimate + se * _MIRRORED_STEPS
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
        precision=_PRECISION,
        extra=(1 / nearby[np.abs(nearby) > _NEXT_TO_ZERO]).tolist(),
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
    names: list[str]
    law: ErrorLaw

    @classmethod
    def of(cls, endog: Data, exog: Data | None, errors: Errors, missing: str) -> _Autoregression:
        law = ErrorLaw.of(errors)
        has_no_columns = getattr(exog, "shape", ())[1:] == (0,)
        sample = prepare(endog, None if has_no_columns else exog, dynamic=True, missing=missing)
        series = sample.series("The ARX(1) test")
        if exog is None:
            x = np.ones((sample.nobs, 1))
            names = ["const"]
        else:
            x = sample.regressors
            names = sample.exog_names
        check_variation(sample, minimum=len(names) + _FEWEST_BESIDE_REGRESSORS)
        check_full_rank(x[1:], names)
        noise = residuals(series, np.linalg.qr(x)[0]).std()
        check_fixed(find_lags(series, x, names, noise), names, "The ARX(1) test, which adds the first lag itself,")
        law.check(sample.nobs - 1)
        series = series / np.abs(series).max()
        model = cls(series[1:], series[:-1], x[1:] / np.abs(x[1:]).max(axis=0), names, law)
        model.least_squares()
        return model

    @property
    def guarantee(self) -> str:
        return f"Exact for fixed regressors and errors that are {self.law.assumption}."

    def describe_regressors(self, value: float) -> str:
        added = added_regressors(self.exog, self.names, value)
        text = f"Regressors: {', '.join(['the lag', *map(repr, self.names)])}."
        if added:
            text += f" Added to make the test exact: {', '.join(added)}."
        return text

    def least_squares(self) -> tuple[float, float]:
        """Return the ordinary estimate and its standard error."""
        current, lagged = residuals(np.stack([self.current, self.lagged]), np.linalg.qr(self.exog)[0])
        check_imperfect(lagged, self.lagged)
        estimate = lagged @ current / (lagged @ lagged)
        resid = current - estimate * lagged
        check_imperfect(resid, self.current)
        return float(estimate), math.sqrt(resid @ resid / (len(resid) - self.exog.shape[1] - 1) / (lagged @ lagged))

    def test(self, value: float, alternative: str, simulation: Simulation) -> HypothesisTest:
        basis = augmented_basis(self.exog, value)
        nobs, rank = basis.shape
        if nobs < rank + 2:
            raise ValueError(
                f"endog is too short: with the {rank} fixed and redundant regressors of the exact test it needs "
                f"at least {rank + 3} observations, not {nobs + 1}."
            )
        # Under the null this is σε plus a part that the basis absorbs, so data and draws go through one function.
        innovations = self.current - value * self.lagged
        check_imperfect(residuals(innovations, basis), innovations)
        note = self.guarantee
        if abs(value) > 1:
            note += f" It has little power against the stable value {1 / value:.4g}."
        wording = Wording("Exact ARX(1) test", f"the autoregressive coefficient is {value:.10g}", alternative, note)

        def statistic(errors: Array) -> Array:
            return t_ratio(lagged_response(errors, value), errors, basis)

        return simulation.test(
            float(statistic(innovations)),
            lambda rng, size: statistic(self.law.draw(rng, size, nobs)),
            batch_size(nobs),
            alternative,
            wording,
        )

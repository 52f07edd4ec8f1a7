"""Response surfaces: regressions of Monte Carlo estimates on the design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simest._data.formula import callers_variables
from simest._utils.frames import as_pandas
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, check_names, check_number, listing
from simest.inference.result import HypothesisTest, Printout
from simest.montecarlo._report.table import MeasureTable

# The step, in standard errors, with which the left side of the formula is differentiated.
_STEP = 1e-3
# A combination of standardised figures with less variance than this repeats the others.
_REDUNDANT = 1e-10
# Below this p-value the printout says that the formula is only an approximation.
_PLAIN_MISFIT = 0.01


class ResponseSurface(Printout):
    """A fitted response surface, as `response_surface` returns it.

    Attributes
    ----------
    params, bse : Series
        The coefficients and their Monte Carlo standard errors, which take the formula as true.
    fittedvalues, resid : Series
        On the scale of the formula's left side.
    lack_of_fit : HypothesisTest
        Tests whether the residuals are larger than Monte Carlo error explains.
    """

    def __init__(self, formula: str, fit: Any, correlation: Array) -> None:
        self._formula = formula
        self._fit = fit
        self.params = fit.params
        self.fittedvalues = fit.fittedvalues
        self.resid = fit.resid
        design = fit.model.wexog
        solve = np.linalg.pinv(design)
        self._cov = pd.DataFrame(solve @ correlation @ solve.T, self.params.index, self.params.index)
        self.bse = pd.Series(np.sqrt(np.diag(self._cov).clip(0)), self.params.index)
        self.lack_of_fit = _lack_of_fit(design, np.asarray(fit.wresid), correlation)

    def cov_params(self) -> pd.DataFrame:
        """Return the Monte Carlo covariance of the coefficients."""
        return self._cov.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals for the coefficients, with confidence 1 - `alpha`."""
        half = -special.ndtri(check_number(alpha, "alpha", 0, 1) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def predict(self, design: pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> pd.Series:
        """Return the formula's left side at other levels, given as a DataFrame, a dict of lists or a list of dicts."""
        if isinstance(design, dict) and all(np.ndim(level) == 0 for level in design.values()):
            design = [design]
        levels = pd.DataFrame(as_pandas(design))
        terms: Any = getattr(self._fit.model.data, "model_spec", None)
        if hasattr(terms, "get_model_matrix"):
            # Where statsmodels reads formulas with formulaic, its predict forgets the user's functions.
            return pd.DataFrame(terms.get_model_matrix(levels, context=callers_variables())) @ self.params
        return self._fit.predict(levels)

    def __str__(self) -> str:
        table = pd.DataFrame({"coef": self.params, "se": self.bse}).to_string(float_format="{:.5g}".format)
        return f"Response surface {self._formula}, {len(self.resid)} figures\n{table}\n{self.lack_of_fit}"


def _lack_of_fit(design: Array, residuals: Array, correlation: Array) -> HypothesisTest:
    name = "Lack-of-fit test"
    null = "the formula is the true surface"
    basis = np.linalg.svd(design)[0][:, design.shape[1] :]
    variances, directions = np.linalg.eigh(basis.T @ correlation @ basis)
    # Common random numbers can make figures repeat one another. That costs degrees of freedom.
    df = int(np.sum(variances > _REDUNDANT))
    if df == 0:
        note = "The formula has as many terms as there are distinct figures. Add cells to test it."
        return HypothesisTest(name, np.nan, np.nan, null, note=note)
    statistic = float(np.sum((residuals @ basis @ directions) ** 2 / np.maximum(variances, _REDUNDANT)))
    pvalue = float(special.chdtrc(df, statistic))
    note = ""
    if pvalue < _PLAIN_MISFIT:
        note = "The formula is only an approximation, and the standard errors leave out its error."
    return HypothesisTest(name, statistic, pvalue, null, f"chi2({df})", df, note=note)


def _figures(table: Any) -> tuple[pd.DataFrame, Array]:
    """Return the data of the regression, and the covariance of its column ``value``."""
    table = as_pandas(table)
    if isinstance(table, MeasureTable):
        measures = set(table._names["measure"])
        if len(measures) > 1:
            raise ValueError(f"A surface fits one measure, and the table has {listing(sorted(measures))}.")
        if "value" in table._design:
            raise ValueError("The formula calls the measure 'value', and so is a factor named. Rename the factor.")
        data = table._names.join(table._values).assign(**table._design)
        se = table._values["se"].to_numpy()
    elif isinstance(table, pd.DataFrame):
        data = table.reset_index(drop=not any(table.index.names))
        check_names(["value", "se"], data.columns, "A response surface")
        se = as_floats(data["se"], "table")
    else:
        raise TypeError(f"table must come from results.measure or be a DataFrame, not {type(table).__name__}.")
    data = data.assign(value=as_floats(data["value"], "table"))
    check_finite(np.column_stack([data["value"], se]), "table", columns=["value", "se"])
    if (se <= 0).any():
        raise ValueError(f"Row {np.argmax(se <= 0)} has no positive standard error to weight it by. Leave it out.")
    if isinstance(table, MeasureTable):
        return data, table._covariance()
    return data, np.diag(se**2)


def response_surface(formula: str, table: MeasureTable | pd.DataFrame) -> ResponseSurface:
    """Fit a measure as a function of the design, weighting each cell by its Monte Carlo precision.

    Parameters
    ----------
    formula : str
        A statsmodels formula. Its left side is ``value`` or a function of it, such as ``np.log(value)``. Its right
        side can use the factors and ``output``.
    table : MeasureTable or DataFrame
        One measure from `StudyResults.measure`, or independent figures in the columns ``value`` and ``se``.

    Returns
    -------
    ResponseSurface

    Raises
    ------
    ValueError
        If the table has several measures, the formula is not finite in some cell, or its terms are collinear.

    Notes
    -----
    The fit is weighted least squares, with the standard errors carried to the left side by the delta method. For
    independent cells the sum of squared weighted residuals is χ² with cells − terms degrees of freedom. Under
    common random numbers, the test and the standard errors use the measured covariance between the cells.

    Examples
    --------
    The maximum-likelihood estimate of a unit variance has bias −1 / nobs.

    >>> from simest import montecarlo as mc
    >>> def experiment(rng, size, nobs):
    ...     return {"variance": rng.normal(size=(size, nobs)).var(axis=1)}
    >>> results = mc.Study(experiment, design={"nobs": [4, 8, 16, 32]}, batch=5000).run(reps=50_000, seed=1)
    >>> surface = mc.response_surface("value ~ 0 + I(1 / nobs)", results.measure("bias", true=1.0))
    >>> round(float(surface.params.iloc[0]), 1), surface.lack_of_fit.df
    (-1.0, 3)
    """
    from statsmodels.formula.api import wls

    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula must be text such as 'value ~ I(1 / nobs)', not {formula!r}.")
    data, covariance = _figures(table)
    se = np.sqrt(np.diag(covariance))
    sides = []
    for step in (_STEP, -_STEP):
        shifted = data.assign(value=data["value"] + step * se)
        with np.errstate(all="ignore"):
            # eval_env lets the formula see the caller's names.
            model = wls(formula, shifted, eval_env=2)
        if len(model.endog) != len(data) or not (np.isfinite(model.endog).all() and np.isfinite(model.exog).all()):
            raise ValueError(f"The formula {formula!r} is NaN or infinite in some cells. Change it, or drop them.")
        sides.append(model.endog)
    spread = (sides[0] - sides[1]) / (2 * _STEP)
    if spread.ndim != 1 or not spread.all():
        raise ValueError(f"The left side of {formula!r} must be a smooth function of 'value'.")
    model = wls(formula, data, weights=spread**-2.0, eval_env=2)
    norms = np.linalg.norm(model.wexog, axis=0)
    if not norms.all() or np.linalg.matrix_rank(model.wexog / norms) < len(norms):
        raise ValueError(
            f"The {len(data)} figures cannot tell the terms {listing(model.exog_names)} apart. Drop a term, or add "
            "levels to the design."
        )
    scale = np.sign(spread) / se
    return ResponseSurface(formula, model.fit(), covariance * np.outer(scale, scale))

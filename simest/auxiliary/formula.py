"""A regression that is written as a formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from simest._data.checks import check_full_rank
from simest._data.formula import callers_variables
from simest._data.sample import Sample
from simest._utils.linalg import group_sums
from simest._utils.typing import Array
from simest._utils.validation import check_finite, check_names, listing
from simest.auxiliary._terms import Columns, Terms, names_in
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.regression import is_binary

# As in linearmodels: "wage ~ age + [school ~ distance]".
_INSTRUMENTED = re.compile(r"\+?\s*\[([^\[\]~]+)~([^\[\]~]+)\]")
# Several fixed effects are swept out in turn, until the means are this share of the columns' size.
_SWEPT = 1e-11
_MOST_SWEEPS = 10_000
# They absorb a column if they leave this share of it.
_ABSORBED = 1e-8
# A column repeats others if they leave this share of its sum of squares.
_COLLINEAR = 1e-13


class _Fit(NamedTuple):
    """A regression on the rows that `are_used`. Each variable is a row, times the root of the `weights`."""

    are_used: Array
    weights: Array
    cells: list[Array]
    regressors: Array
    instruments: Array
    fitted_regressors: Array
    coefficients: Array
    residuals: Array


class Regression(Auxiliary):
    """The coefficients and the residual variance ``sigma2`` of a linear regression.

    Parameters
    ----------
    formula : str
        As in patsy, over the columns of `endog` and `exog`, such as ``"np.log(wage) ~ school + C(year)"``. A regressor
        may be an outcome of the model. ``"wage ~ age + [school ~ distance]"`` instruments schooling with distance, by
        two-stage least squares.
    absorb : str or list of str, optional
        Columns whose fixed effects are taken out, and not matched. ``"groups"`` stands for the estimator's groups.

    Notes
    -----
    A row in which a variable is NaN is left out of this regression only. Sampling weights give weighted least squares.
    The categories, and transforms such as ``center()``, are those of the observed data.

    ``sigma2`` is the mean squared residual. It is left out for an outcome of 0 and 1, whose mean determines it.
    Unlabelled columns are named ``y1``, ``y2``, ... and ``x1``, ``x2``, ...

    Examples
    --------
    >>> import numpy as np, pandas as pd, simest
    >>> x = pd.DataFrame({"school": np.arange(500) % 10})
    >>> model = simest.Model(lambda p, e, x: {"wage": p["b"] * x["school"] + e}, {"b": 0.0})
    >>> y = model.generate({"b": 0.1}, exog=x, seed=0)
    >>> auxiliary = {"pay": simest.auxiliary.Regression("wage ~ school")}
    >>> list(simest.IndirectInference(y, model, auxiliary, exog=x, seed=1).fit().moment_fit().index)
    ['pay[Intercept]', 'pay[school]', 'pay[sigma2]']
    """

    takes_weights = True
    takes_labels = True
    # The outcome, the exogenous regressors, the instrumented ones and their instruments.
    _terms: list[Terms]
    _has_variance = True

    def __init__(self, formula: str, *, absorb: str | Sequence[str] = ()) -> None:
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text, such as 'wage ~ school', not {type(formula).__name__}.")
        self.formula = formula
        self.absorb = [absorb] if isinstance(absorb, str) else list(absorb or ())
        self._sides = _split(formula)
        used = set().union(*map(names_in, self._sides))
        self._scope = {name: value for name, value in callers_variables().items() if name in used}

    def takes_holes(self, sample: Sample) -> bool:
        """Return True: a row counts if all its variables are seen."""
        return True

    def prepare(self, sample: Sample) -> Self:
        """Read the formula, and refuse a regression that the observed data do not determine."""
        columns = Columns(sample)
        check_names(self.absorb, list(columns), f"absorb of {self!r}")
        scope = {name: value for name, value in self._scope.items() if name not in columns}
        vectors = {name: value for name, value in scope.items() if isinstance(value, np.ndarray | pd.Series)}
        if own := [name for name, value in vectors.items() if value.shape == (sample.nobs,)]:
            raise ValueError(f"{self!r} uses {listing(own)}, which neither endog nor exog holds. Put it in one.")
        terms = [Terms.of(side, sample, scope) for side in self._sides]
        prepared = self.copy_with(_terms=terms, _scope=scope)
        names = [part.names for part in terms]
        if len(names[0]) != 1 and not (len(names[0]) == 2 and names[0][1].endswith("[True]")):
            raise ValueError(f"{self!r} needs one outcome of numbers, but has {listing(names[0])}.")
        names = [labels[rows] for labels, rows in zip(names, prepared._kept, strict=True)]
        if len(names[3]) < len(names[2]):
            raise ValueError(f"{self!r} has fewer instruments than instrumented regressors.")
        blocks = prepared._blocks(sample)
        for labels, block in zip(names, blocks, strict=True):
            values = np.where(np.isnan(block), 0.0, block).T
            check_finite(values, repr(self), sample.endog_form.index, labels, "Make them NaN to leave their rows out.")
        are_used, _, _, (_, exogenous, endogenous, excluded) = prepared._swept(sample)
        count = np.count_nonzero(are_used)
        if count <= len(exogenous) + len(excluded) + 1:
            raise ValueError(f"{self!r} has only {count} rows without NaN, which are too few.")
        swept = np.concatenate([exogenous, endogenous, excluded])
        if self.absorb and not swept.any(axis=1).all():
            absorbed = np.array(names[1] + names[2] + names[3])[~swept.any(axis=1)]
            raise ValueError(f"The fixed effects of {self!r} leave nothing of {listing(absorbed)}. Drop it.")
        try:
            check_full_rank(np.concatenate([exogenous, endogenous]).T, names[1] + names[2])
            check_full_rank(np.concatenate([exogenous, excluded]).T, names[1] + names[3])
        except ValueError:
            if unused := [name for part in terms[1:] for name in part.unused_categories(sample, are_used)]:
                raise ValueError(
                    f"{self!r} has no row without NaN in {listing(unused)}. Merge such a category with another, or "
                    "drop its rows."
                ) from None
            raise
        has_variance = not is_binary(blocks[0][0, are_used])
        notes = () if count == sample.nobs else (f"The regression uses {count:,} of {sample.nobs:,} rows.",)
        labels = names[1] + names[2] + ["sigma2"] * has_variance
        return prepared.copy_with(statistic_names=labels, notes=notes, _has_variance=has_variance)

    @property
    def _kept(self) -> list[slice]:
        """Which columns of each side count. Only the exogenous regressors have an intercept, unless it is absorbed."""
        has_intercept = [terms.names[:1] == ["Intercept"] for terms in self._terms]
        exogenous = slice(has_intercept[1] and bool(self.absorb), None)
        return [slice(-1, None), exogenous, slice(has_intercept[2], None), slice(has_intercept[3], None)]

    def _blocks(self, sample: Sample) -> list[Array]:
        return [terms(sample)[rows] for terms, rows in zip(self._terms, self._kept, strict=True)]

    def _swept(self, sample: Sample) -> tuple[Array, Array, list[Array], list[Array]]:
        """Return the rows that count, their weights and cells, and the weighted variables less the fixed effects."""
        blocks = self._blocks(sample)
        variables = np.concatenate(blocks)
        effects = [Columns(sample).numbers(name) for name in self.absorb]
        are_used = ~np.isnan(np.vstack([variables, *effects])).any(axis=0) & (sample.relative_weights > 0)
        variables = variables.compress(are_used, axis=1)
        weights = sample.relative_weights[are_used]
        cells = [pd.factorize(labels[are_used])[0] for labels in effects]
        if cells and are_used.any():
            variables = _within(variables, weights, cells)
        parts = np.split(variables * np.sqrt(weights), np.cumsum([len(block) for block in blocks[:-1]]))
        return are_used, weights, cells, parts

    def _fit(self, sample: Sample) -> _Fit:
        are_used, weights, cells, (outcome, exogenous, endogenous, excluded) = self._swept(sample)
        regressors = instruments = fitted = exogenous
        if len(endogenous):
            regressors = np.concatenate([exogenous, endogenous])
            instruments = np.concatenate([exogenous, excluded])
            fitted = np.concatenate([exogenous, _projected(endogenous, instruments)])
        coefficients = _solved(fitted, fitted @ outcome[0])
        residuals = outcome[0] - coefficients @ regressors
        return _Fit(are_used, weights, cells, regressors, instruments, fitted, coefficients, residuals)

    def statistics(self, sample: Sample) -> Array:
        """Return the coefficients and the residual variance."""
        fit = self._fit(sample)
        return np.append(fit.coefficients, [fit.residuals @ fit.residuals / fit.weights.sum()] * self._has_variance)

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions. They hold for instruments that the residuals are correlated with, too."""
        fit = self._fit(sample)
        residuals = fit.residuals
        equations = fit.fitted_regressors * residuals
        if fit.instruments is not fit.regressors:
            equations += (fit.regressors - fit.fitted_regressors) * _projected(residuals[None], fit.instruments)
        influences = _solved(fit.fitted_regressors, equations)
        if self._has_variance:
            squares = residuals**2 - fit.weights * (residuals @ residuals) / fit.weights.sum()
            of_variance = (squares - 2 * (fit.regressors @ residuals) @ influences) / fit.weights.sum()
            influences = np.vstack([influences, of_variance])
        rows = np.zeros((len(influences), sample.nobs))
        rows[:, fit.are_used] = sample.nobs * influences / np.sqrt(1 - _leverage_of_effects(fit, sample))
        return rows.T

    def __repr__(self) -> str:
        return f"Regression({self.formula!r})"


def _split(formula: str) -> list[str]:
    """Return a one-sided formula for the outcome, the exogenous regressors, the instrumented ones and instruments."""
    brackets = _INSTRUMENTED.findall(formula)
    outcome, tilde, regressors = _INSTRUMENTED.sub("", formula).partition("~")
    if not (tilde and outcome.strip()) or len(brackets) > 1:
        raise ValueError(f"Cannot read the formula {formula!r}. Write 'y ~ x', or with instruments 'y ~ x + [d ~ z]'.")
    endogenous, excluded = brackets[0] if brackets else ("0", "0")
    return [f"0 + {outcome}", regressors.strip().removeprefix("+") or "1", endogenous, excluded]


def _solved(regressors: Array, right: Array) -> Array:
    """Solve the normal equations. Collinear regressors, as of a category without rows, have no solution."""
    gram = regressors @ regressors.T
    scale = np.sqrt(gram.diagonal())
    scaled = gram / np.outer(scale, scale)
    if not np.linalg.cholesky(scaled).diagonal().min(initial=1) ** 2 > _COLLINEAR:
        raise np.linalg.LinAlgError("The regressors are collinear.")
    return (np.linalg.solve(scaled, (right.T / scale).T).T / scale).T


def _projected(variables: Array, instruments: Array) -> Array:
    return _solved(instruments, instruments @ variables.T).T @ instruments


def _within(variables: Array, weights: Array, cells: list[Array]) -> Array:
    """Take out the weighted means of each set of cells."""
    sizes = np.abs(variables).max(axis=1, keepdims=True)
    totals = [np.bincount(codes, weights) for codes in cells]
    for _ in range(_MOST_SWEEPS):
        for codes, total in zip(cells, totals, strict=True):
            means = group_sums(codes, variables * weights) / total
            variables = variables - means[:, codes]
        if len(cells) == 1 or not np.any(np.abs(means) > _SWEPT * sizes):
            break
    return variables * (np.abs(variables).max(axis=1, keepdims=True) > _ABSORBED * sizes)


def _leverage_of_effects(fit: _Fit, sample: Sample) -> Array:
    """Return how far fixed effects shrink each residual. Within a cluster, they shrink no sum."""
    leverage = np.zeros(len(fit.weights))
    for codes in fit.cells:
        if sample.groups is None or pd.Series(sample.groups[fit.are_used]).groupby(codes).nunique().max() > 1:
            leverage += fit.weights / np.bincount(codes, fit.weights)[codes]
    # A cell of one row has no residual, and one of two has the largest leverage that matters.
    return np.minimum(leverage, 1 / 2)

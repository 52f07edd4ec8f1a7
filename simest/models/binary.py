"""Binary-choice models."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from simest._data.sample import Sample
from simest._utils.typing import Array, Table
from simest.auxiliary.binary import Logit, check_binary, coefficient_names
from simest.draws.layout import Shocks, ShockSpecification
from simest.draws.shocks import Normal, Uniform
from simest.models.built_in import BuiltIn
from simest.models.parameters import parse_bounds

# A logit's coefficients are about this many times a probit's.
_LOGIT_PER_PROBIT = 1.7
# A group effect of variance v shrinks a logit's coefficients by sqrt(1 + 0.346 v) (Zeger, Liang and Albert 1988).
_ATTENUATION = 0.346
# The start value of the shrunk variance stays off zero, and well below the pole at 1 / 0.346.
_SEEN_VARIANCE = (0.05, 2.3)
# A coefficient that moves no index by this much is zero up to the logit's own precision.
_NO_EFFECT = 1e-7


class Binary(BuiltIn):
    """An outcome of 1 where an index in `exog`, plus noise, is positive."""

    is_smooth = False
    _uses_exog = True
    _random_effect = False
    _errors: ShockSpecification = Normal()
    _formula_estimator: ClassVar[Callable[..., Any]]

    def __init__(self) -> None:
        super().__init__({}, self._errors)

    @classmethod
    def from_formula(cls, formula: str, data: Table, **options: Any) -> Any:
        """Return the indirect-inference estimator of this model for a formula.

        Parameters
        ----------
        formula : str
            As in statsmodels, such as ``"resp ~ age + smoke"``.
        data : DataFrame
            The columns that the formula names.
        **options
            Arguments of `simest.IndirectInference`. `groups` may name a column or an index level.

        Returns
        -------
        IndirectInference
            The estimator, ready for ``fit()``.
        """
        return cls._formula_estimator(formula, data, cls(), **options)

    def for_design(self, sample: Sample) -> Self:
        if sample.exog is None:
            raise ValueError(f"{self!r} needs exog. For an intercept alone, pass a column of ones.")
        names = coefficient_names(sample, self._random_effect)
        if len(set(names)) < len(names):
            raise ValueError(f"The parameters of {self!r} need distinct names, not {names}. Rename the column.")
        bounds = {"sigma2": (0, None)} if self._random_effect else {}
        return self.copy_with(bounds=parse_bounds(bounds, names))

    def prepare(self, sample: Sample) -> Self:
        check_binary(sample, self, self._random_effect)
        return self.for_design(sample)

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Logit:
        return Logit(self._random_effect)

    def __repr__(self) -> str:
        return type(self).__name__


def set_formula_estimator(build: Callable[..., Any]) -> None:
    """Name the estimator that `Binary.from_formula` builds. Models cannot import it, since it depends on them."""
    Binary._formula_estimator = staticmethod(build)


class Probit(Binary):
    """A probit, whose parameters are the columns of `exog`. No constant is added.

    Notes
    -----
    The default auxiliary model is the score of a logit.

    Examples
    --------
    >>> import simest, statsmodels.api as sm
    >>> votes = sm.datasets.anes96.load_pandas().data
    >>> results = simest.models.Probit.from_formula("vote ~ selfLR", votes, seed=1).fit()
    >>> list(results.params.index)
    ['Intercept', 'selfLR']
    """

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        return _pooled_logit(sample) / _LOGIT_PER_PROBIT

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        return np.array([sample.regressors @ theta + shocks > 0 for theta in thetas], dtype=float)


class RandomEffectsLogit(Binary):
    """A logit with a normal effect for each group. The parameters are the columns of `exog`, and ``sigma2``.

    The estimator needs `groups`, which may be unbalanced. No constant is added.

    Notes
    -----
    The default auxiliary model is the score of `simest.auxiliary.Logit` with a random effect on a grid. That
    of Calzolari et al. (1999) is ``LinearProbability(random_effect=True)``.

    Examples
    --------
    >>> import numpy as np, pandas as pd, simest
    >>> model = simest.models.RandomEffectsLogit()
    >>> design = {"exog": pd.DataFrame({"const": np.ones(1000)}), "groups": np.repeat(np.arange(200), 5)}
    >>> y = model.generate({"const": 0.5, "sigma2": 1.0}, seed=0, **design)
    >>> list(simest.IndirectInference(y, model, seed=1, **design).fit().params.index)
    ['const', 'sigma2']
    """

    _random_effect = True
    _errors = {"effect": Normal(per="group"), "choice": Uniform()}  # noqa: RUF012

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Scale up a pooled logit by the variance that its residuals' correlation within groups implies."""
        assert sample.groups is not None
        pooled = _pooled_logit(sample)
        p = special.expit(sample.regressors @ pooled)
        covariance = _sum_over_pairs(sample.endog.ravel() - p, sample.groups)
        seen = np.clip(covariance / _sum_over_pairs(p * (1 - p), sample.groups), *_SEEN_VARIANCE)
        inflation = 1 / (1 - _ATTENUATION * seen)
        return np.append(pooled * np.sqrt(inflation), seen * inflation)

    def simulate_batch(self, thetas: Array, shocks: Shocks, sample: Sample) -> Array:
        thresholds = np.log(shocks["choice"] / (1 - shocks["choice"]))
        x = sample.regressors
        effect = shocks["effect"]
        return np.array([x @ theta[:-1] + np.sqrt(theta[-1]) * effect > thresholds for theta in thetas], dtype=float)

    def control_innovations(self, shocks: Shocks) -> Array:
        return np.column_stack([shocks["effect"], -special.ndtri(shocks["choice"])])


def _pooled_logit(sample: Sample) -> Array:
    """Return a logit's coefficients. Rounding error becomes zero, or the search would take it for their scale."""
    coefficients = Logit().prepare(sample).statistics(sample)
    effects = np.abs(sample.regressors * coefficients).max(axis=0)
    return np.where(effects < _NO_EFFECT, 0.0, coefficients)


def _sum_over_pairs(values: Array, groups: Array) -> float:
    """Sum the products of all pairs of different rows within a group."""
    return np.sum(np.bincount(groups, values) ** 2) - values @ values

"""The test of the over-identifying restrictions, and its reference distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from simest._utils.blending import blend, ramp
from simest._utils.linalg import svd
from simest._utils.typing import Array
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._worst_case import UNKNOWN_CORRELATIONS, WorstCase

# The allowance for a misfit grows from none to all between these p-values.
_REJECTION = (0.05, 0.005)
# Below this the factor would be mostly noise. Such a J is compared with replications, or not at all.
_LEAST_HOTELLING_FACTOR = 0.1
# With this many degrees of freedom in the covariance for each that is tested, F is as good as chi-squared.
_LARGE_DF_RATIO = 100
# The largest tenth of the replications gives the slope of the tail beyond them.
_TAIL_SHARE = 0.1


def hotelling_factor(df: int, covariance_df: float) -> float:
    """Return the factor that undoes how much too large the inverse of an estimated covariance is."""
    return max(1 - (df - 1) / covariance_df, _LEAST_HOTELLING_FACTOR)


class ObservedJ(NamedTuple):
    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class JTest:
    """J, with the `whitener` of the statistics' covariance and that covariance's degrees of freedom.

    `replicated` are the values of J in data simulated at the estimate, which have `replicated_share` in its law.
    """

    sandwich: Sandwich
    whitener: Array
    covariance_df: float
    worst_case: WorstCase = field(default_factory=WorstCase)
    replicated: Array | None = None
    replicated_share: float = 0.0

    @property
    def df(self) -> int:
        return len(self.whitener) - self.sandwich.rank

    def statistic(self, centre: Array | float = 0.0) -> float:
        """Return the efficient criterion after one efficient step, which has the same law under any weights.

        A bootstrap that keeps the model's misfit passes it as `centre`.
        """
        least = self.sandwich.made_stationary().linear_step(self.whitener, centre).criterion
        return hotelling_factor(self.df, self.covariance_df) * least

    @property
    def _denominator_df(self) -> float:
        denominator_df = self.covariance_df - self.df + 1
        return math.inf if denominator_df >= _LARGE_DF_RATIO * self.df else denominator_df

    @property
    def distribution(self) -> str:
        if self.worst_case:
            return UNKNOWN_CORRELATIONS
        formula = f"{self.df} F({self.df}, {self._denominator_df:.0f})"
        if math.isinf(self._denominator_df):
            formula = f"chi2({self.df})"
        if self.replicated is None:
            return formula
        measured = f"{len(self.replicated)} data sets simulated at the estimate"
        return measured if self.replicated_share == 1 else f"a blend of {formula} and {measured}"

    @cached_property
    def observed(self) -> ObservedJ:
        statistic = self.statistic() if self.df else 0.0
        return ObservedJ(statistic, self.pvalue(statistic))

    @property
    def rejection(self) -> float:
        """How clearly J rejects the model, from 0 to 1."""
        return ramp(self.observed.pvalue, _REJECTION) if self.df > 0 else 0.0

    def pvalue(self, statistic: float) -> float:
        """Return the p-value of a value of J, or NaN where there is no test."""
        if self.df < 1:
            return math.nan
        if self.worst_case:
            jacobian = self.whitener @ self.sandwich.point.jacobian @ self.sandwich.directions.identified
            tested = svd(jacobian.T)[2][self.sandwich.rank :] if self.sandwich.rank else np.eye(self.df)
            return self.worst_case.pvalue(statistic, tested @ self.whitener)
        by_formula = self._formula_pvalue(statistic)
        if self.replicated is None:
            return by_formula
        share = 1.0 if math.isnan(by_formula) else self.replicated_share
        return blend(by_formula, rank_pvalue(statistic, self.replicated), share)

    def _formula_pvalue(self, statistic: float) -> float:
        if math.isinf(self._denominator_df):
            return float(special.chdtrc(self.df, statistic))
        if self._denominator_df <= _LEAST_HOTELLING_FACTOR * self.covariance_df:
            return math.nan
        return float(special.fdtrc(self.df, self._denominator_df, statistic / self.df))


def rank_pvalue(statistic: float, replicated: Array) -> float:
    """Interpolate the rank of J among its replications. Beyond them, a Pareto tail (Hill 1975) errs upwards."""
    ordered = np.sort(replicated)
    pvalue = np.interp(statistic, ordered, np.arange(len(ordered), 0, -1), left=len(ordered) + 1) / (len(ordered) + 1)
    tail = ordered[-math.ceil(_TAIL_SHARE * len(replicated)) - 1 :]
    if statistic <= tail[-1] or not 0 < tail[0] < tail[-1]:
        return float(pvalue)
    return float(pvalue * (statistic / tail[-1]) ** (-1 / np.mean(np.log(tail[1:] / tail[0]))))

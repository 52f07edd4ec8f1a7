"""A measurement of the fit's bias, coverage and test size in the user's own design."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simest._utils.aliases import alias_index
from simest._utils.validation import check_count, listing
from simest.estimation._fit.critical_values import plain_sets
from simest.estimation._fit.small_samples.linear_replications import LinearReplications
from simest.estimation._refit.refitter import Refitter
from simest.estimation._report.reference import critical_values
from simest.estimation._store.evaluator import numerics
from simest.inference.result import Printout

_LEVEL = 0.05
_LEAST_REPS = 20
_ROUNDING = 1e-10
# A figure fails if it is worse than these by more than two of its Monte Carlo standard errors.
_LEAST_COVERAGE = 0.92
_LARGEST_J_SIZE = 0.08
_LARGEST_BIAS_RATIO = 0.35


@dataclass(frozen=True, repr=False, eq=False)
class Check(Printout):
    """How a fit's estimates, intervals and J behave in simulated data, as `Results.check` returns it.

    Attributes
    ----------
    bias : Series
        The mean error of each estimate. Linear steps show the bias that estimated weights cause, so it is zero under
        others. `Results.study` repeats the whole search, and shows the bias of a nonlinear model too.
    std : Series
        The standard deviation of each estimate.
    coverage : Series
        The share of the 95% intervals that hold the true value.
    j_size : float
        The share of the J tests that reject at 5%; NaN if there is no test.
    problems : list of str
        What failed, each with a remedy.
    reps, seed : int
        The data sets behind the figures, and the seed that repeats them.
    """

    bias: pd.Series
    std: pd.Series
    coverage: pd.Series
    j_size: float
    problems: list[str]
    reps: int
    seed: int

    @property
    def passed(self) -> bool:
        """Whether no figure is worse than is tolerable, beyond its Monte Carlo error."""
        return not self.problems

    def __str__(self) -> str:
        columns = {"bias": self.bias, "std. dev.": self.std, "95% coverage": self.coverage}
        formats = {"bias": "{:.3g}".format, "std. dev.": "{:.3g}".format, "95% coverage": "{:.1%}".format}
        lines = [f"Check on {self.reps} data sets simulated at the estimate: {'passed' if self.passed else 'FAILED'}"]
        lines.append(pd.DataFrame(columns).to_string(formatters=formats))
        if np.isfinite(self.j_size):
            lines.append(f"J rejects the true model in {self.j_size:.1%}, where 5% is right.")
        lines.append("The bias is that of the weights alone; study() also shows that of curvature.")
        lines.append(f"A share has a Monte Carlo standard error of about {_error_of_share(self.reps):.1%}.")
        return "\n".join(lines + [textwrap.fill(problem, 78) for problem in self.problems])


def _error_of_share(reps: int) -> float:
    return math.sqrt(_LEVEL * (1 - _LEVEL) / reps)


def check(base: Refitter, reps: int, seed: int) -> Check:
    """Replicate the fit by linear steps, and apply its own intervals and its own J test to each replication."""
    reps = check_count(reps, "reps", _LEAST_REPS)
    fit = base.fit
    final = fit.final
    if final.rank < len(final.point.x):
        raise ValueError("check needs a fit that identifies every free parameter. Hold the others with fixed=.")
    base.data("check")
    evaluator = base.confirmed().evaluator(seed)
    with numerics():
        noise = fit.noise
        if noise.method.uses_contributions:
            noise = noise.inherited_by(evaluator).at(evaluator, base.theta)
        replications = LinearReplications.run(evaluator, fit.weights, noise, fit.assessment.sandwich, base.theta, reps)
        if replications is None:
            raise ValueError("Too many of the data sets simulated at the estimate have NaN or infinite moments.")
        simulation = final.moment_cov.simulation
        outcomes = replications.outcomes(simulation, plain_sets(base.options, noise, fit.refusal))
        covs = outcomes.covs
        if fit.distributions.inflation is not None:
            covs = fit.distributions.inflation @ covs @ fit.distributions.inflation.T
        margins = critical_values(_LEVEL, fit.distributions.reference.dfs(np.eye(len(base.theta))))
        covers = np.abs(outcomes.errors) <= margins * np.sqrt(covs.diagonal(axis1=1, axis2=2))
    pvalues = np.array([fit.j_test.pvalue(statistic) for statistic in outcomes.j_statistics])
    j_size = float(np.mean(pvalues <= _LEVEL)) if np.isfinite(pvalues).all() else math.nan
    is_estimated = (final.cov.total.diagonal() > 0) & ~np.isin(base.names, list(base.options.fixed))
    errors = pd.DataFrame(outcomes.errors, columns=alias_index(base.names)).loc[:, is_estimated]
    coverage = pd.Series(covers.mean(axis=0), index=alias_index(base.names), name="coverage")[is_estimated]
    bias = errors.mean().where(errors.mean().abs() > _ROUNDING * errors.std(), 0.0)
    found = Check(bias.rename("bias"), errors.std().rename("std"), coverage, j_size, [], len(errors), seed)
    return replace(found, problems=_problems(base, found))


def _problems(base: Refitter, found: Check) -> list[str]:
    margin = 2 * _error_of_share(found.reps)
    problems = []
    biased = found.bias.abs() > (_LARGEST_BIAS_RATIO + 2 / math.sqrt(found.reps)) * found.std
    if biased.any():
        problems.append(
            f"The estimates of {listing(found.bias.index[biased])} are biased, because the weights come from the "
            'same data as the moments. Use weights="model", or fewer moments.'
        )
    too_short = found.coverage < _LEAST_COVERAGE - margin
    if too_short.any():
        problems.append(
            f"The intervals of {listing(found.coverage.index[too_short])} cover too rarely. Use pmc_conf_set, or "
            'cov_type="simulated" if you trust the model\'s variances.'
        )
    if found.j_size > _LARGEST_J_SIZE + margin:
        problems.append('J rejects too often. Use bootstrap(scheme="parametric").j_test(), or fewer moments.')
    if base.fit.final.at_bound() or not base.fit.converged:
        problems.append(
            "The estimate is on a bound or the search did not converge, which linear steps do not show. "
            "Use study() to repeat the whole search."
        )
    return problems

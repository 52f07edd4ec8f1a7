"""The distributions that t ratios and J are compared with: t and F by formula, or as replications measured them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest._utils.blending import blend, ramp
from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.adjustment import Adjusted
from simest.estimation._fit.fit import Assessment, Distributions
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.diagnostics import Diagnostics
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.small_samples.linear_replications import Outcomes
from simest.estimation._report.reference import Reference
from simest.estimation._store.evaluator import Evaluator


def formula_j_test(evaluator: Evaluator, noise: Noise, assessment: Assessment, final: Sandwich) -> JTest:
    worst_case = evaluator.problem.worst_case
    return JTest(final, noise.whiten(final.moment_cov.total).matrix, assessment.covariance_df, worst_case)


def choose_distributions(
    evaluator: Evaluator, options: Options, noise: Noise, assessment: Assessment, adjusted: Adjusted
) -> Distributions:
    """Return the reference distributions for the final estimate: t and F, blended with any measured ones."""
    final = adjusted.sandwich
    j_test = formula_j_test(evaluator, noise, assessment, final)
    df = _formula_df(evaluator, noise, assessment.diagnostics)
    if assessment.replications is None:
        return Distributions(j_test, Reference(df))
    doubt = assessment.diagnostics.doubt
    n_sets = _plain_sets(options, noise, adjusted.refusal)
    outcomes = assessment.replications.outcomes(final.moment_cov.simulation, n_sets)
    # A covariance that the user named stays as its formula has it; only the critical values follow the replications.
    inflation = _inflation(outcomes, doubt) if options.cov_type == "auto" else None
    covs = outcomes.covs if inflation is None else inflation @ outcomes.covs @ inflation.T
    df = 1 / blend(1 / df, 1 / (evaluator.problem.n_units - 1), doubt)
    covariance_df = blend(assessment.covariance_df, noise.data.df, doubt)
    j_test = replace(j_test, covariance_df=covariance_df, replicated=outcomes.j_statistics, replicated_share=doubt)
    return Distributions(j_test, Reference(df, outcomes.errors, covs, measured_share=doubt), inflation)


def _plain_sets(options: Options, noise: Noise, refusal: str) -> int | None:
    """Return the number of data sets behind the simulated mean, if it is a mean of plain replicas of the data."""
    if not noise.has_plain_draws:
        return None
    if refusal:
        return noise.n_sim
    return None if options.control_variate else noise.n_sim + options.refine


def _formula_df(evaluator: Evaluator, noise: Noise, diagnostics: Diagnostics) -> float:
    """Return the degrees of freedom of t: the effective number of independent groups or rows, less one."""
    if evaluator.problem.known_covariance is not None:
        return noise.data.effective_df
    if noise.method.name not in ("robust", "cluster", "bootstrap") or evaluator.data_problem.is_one_series:
        return math.inf
    problem = evaluator.data_problem
    if problem.sample.groups is None or noise.method.name == "robust":
        return problem.nobs - 1
    if math.isfinite(diagnostics.effective_units):
        return max(diagnostics.effective_units - 1, 1)
    # Without contributions the sizes must serve, as if the rows of a group were all alike.
    variances = np.bincount(problem.sample.groups).astype(float) ** 2
    return max(variances.sum() ** 2 / (variances @ variances) - 1, 1)


def _inflation(outcomes: Outcomes, share: float) -> Array | None:
    """Widen the directions in which the replications spread further than they report, and than chance explains."""
    reported = outcomes.covs.mean(axis=0)
    whitener = whiten(reported).matrix
    errors = outcomes.errors @ whitener.T
    ratios, directions = np.linalg.eigh(errors.T @ errors / len(errors))
    # Two standard errors beyond the edge of Marchenko and Pastur's law, which chance alone reaches.
    chance = (1 + (math.sqrt(len(whitener) - 1) + math.sqrt(2)) / math.sqrt(len(errors))) ** 2
    beyond_chance = np.array([ramp(ratio, (chance, chance**2)) for ratio in ratios])
    if not beyond_chance.any():
        return None
    stretch = share * beyond_chance * (np.sqrt(np.abs(ratios)) - 1)
    return np.eye(len(reported)) + reported @ whitener.T @ (directions * stretch) @ directions.T @ whitener

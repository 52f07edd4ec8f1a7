"""One replication of a Monte Carlo study of a fitted estimator."""

from __future__ import annotations

from typing import Any

import numpy as np

from simest._utils.aliases import resolve_keys
from simest.draws.seeding import new_seed
from simest.estimation._fit.pipeline import estimate
from simest.estimation._replication.redraws import with_redraws
from simest.estimation._replication.refitter import Refitter
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.models.parameters import check_within


def study_replication(base: Refitter, rng: np.random.Generator, **true: float) -> dict[str, Any]:
    """Simulate one data set at the estimates, or at other `true` values, and fit it as the observed one was."""
    # A study runs long after it was set up, so a check of the store would cost each replication what it saves.
    problem = base.data("study").with_own_solutions()
    true = resolve_keys(true, base.names, "design")
    check_within(true, problem.model.bounds, "design")
    theta = base.with_values(base.theta, true)
    if true and not np.allclose(base.space(theta).theta, theta):
        raise ValueError(f"The design's values {true} lie outside the parameter space or the fit's constraints.")
    fixed = base.options.fixed
    with numerics():
        drawn = problem.like(problem.fresh_sample(theta, rng), new_seed(rng))
        # Starting at the truth would flatter the search, so a built-in model takes its start from the data.
        start = drawn.start(fixed) if drawn.model.self_contained else base.theta
        space = base.recalibrated(base.space(base.with_values(start, fixed)), rng)
        evaluator = Evaluator(drawn)
        fit = with_redraws(evaluator, base.options, estimate(evaluator, base.options, space))
        j_pvalue = fit.j_test.observed.pvalue
        variances = fit.final.cov.total.diagonal()
        has_none = fit.final.unidentified(np.eye(len(theta))) | (variances <= 0)
        standard_errors = np.where(has_none, np.nan, np.sqrt(variances))
    columns = {"estimate": fit.final.theta, "se": standard_errors, "true": theta}
    outputs = {key: dict(zip(base.names, values.tolist(), strict=True)) for key, values in columns.items()}
    return outputs | {"j_pvalue": float(j_pvalue), "converged": float(fit.is_solution)}

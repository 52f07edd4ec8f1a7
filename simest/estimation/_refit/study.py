"""One replication of a Monte Carlo study of a fitted estimator."""

from __future__ import annotations

from typing import Any

import numpy as np

from simest._utils.aliases import resolve_keys
from simest.draws.seeding import new_seed
from simest.estimation._fit.recording import record_of
from simest.estimation._fit.warnings import Review
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.reported_fit import reported_fit
from simest.estimation._report.intervals import Intervals
from simest.estimation._report.reference import LEVEL
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.models.parameters import check_within


def study_replication(
    base: Refitter, with_intervals: bool, /, rng: np.random.Generator, **true: float
) -> dict[str, Any]:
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
        fit = reported_fit(Evaluator(drawn), base.options, space)
        record = record_of(Review(drawn, base.options, fit), base.title)
        intervals = Intervals(record)
        columns = {"estimate": record.params, "se": intervals.errors, "true": theta}
        if with_intervals:
            table = intervals.table(LEVEL)
            columns |= {end: table[end].to_numpy() for end in ("lower", "upper")}
    outputs = {key: dict(zip(base.names, values.tolist(), strict=True)) for key, values in columns.items()}
    return outputs | {"j_pvalue": float(record.j_pvalue), "converged": float(record.converged)}

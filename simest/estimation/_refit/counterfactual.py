"""A statistic under the estimates and under a change, with the uncertainty of the parameters and of the simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._data.regressors import with_other_exog
from simest._utils.linalg import quadratic_forms
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest._utils.validation import check_count, listing, warn
from simest.draws.seeding import Stream
from simest.estimation._fit.live_criterion import LiveCriterion
from simest.estimation._problem.data_problem import with_data
from simest.estimation._problem.problem import Problem
from simest.estimation._refit.outcomes import Outcomes, simulated_by
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import contrasts
from simest.estimation._report.function_intervals import PROBE, FunctionIntervals, Quantities
from simest.estimation._report.gradients import Neighbourhood
from simest.estimation._report.intervals import Intervals, with_margins
from simest.estimation._report.record import Record
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.exceptions import SimulationWarning
from simest.models.base import check_region
from simest.models.parameters import check_within, named_values
from simest.models.vectors import ByName

ROWS = ("baseline", "counterfactual", "difference")
# This many data sets leave the simulation about 3% of the variance of a mean, and measure that share well enough.
N_SETS = 30
# This many refits measure the share of them at which a counterfactual has no solution.
_N_TRIED = 64
# From here on Student's critical values are within 1% of the normal ones.
_LARGE_DF = 120


class Simulated(NamedTuple):
    """Means of simulated statistics, their variance from `n_sets` fresh data sets, and their gradients.

    `mean` gives them at any parameters, with the same draws.
    """

    values: Array
    noise: Array
    n_sets: int
    gradients: Array
    mean: Callable[[Array], Array]

    def quantities(self, variances: Array) -> Quantities:
        """Return the means as functions of the parameters, whose linear approximations have these variances."""
        no_formula = np.zeros(len(variances), dtype=bool)
        gradients = np.nan_to_num(self.gradients)
        return Quantities(self.mean, self.values, gradients, np.sqrt(variances), no_formula, np.sqrt(self.noise))


def each_set(problem: Problem, theta: Array, n_sets: int, strict: bool) -> Array:
    """Return the statistics of fresh data sets, whose draws are the same at every call."""
    lower, upper = np.transpose(list(problem.model.bounds.values()))
    region = problem.model.region
    if not (np.all((lower <= theta) & (theta <= upper)) and (region is None or np.all(region.margins(theta) >= 0))):
        return np.full((n_sets, len(problem.observed)), np.nan)
    batches = Evaluator(problem).batches(Stream.COUNTERFACTUAL, n_sets)
    return np.concatenate([problem.simulate(theta[None], problem.draw(b), strict).statistics[0] for b in batches])


def simulate_around(
    record: Record, statistics: Callable[[Array, int, bool], Array], n_sim: int, names: list[str]
) -> Simulated:
    """Average ``statistics(theta, n_sets, strict)`` at the estimates, and difference it around them."""
    sets = statistics(record.params, max(n_sim, N_SETS), True)
    failed = ~np.isfinite(sets).all(axis=0)
    if failed.any():
        raise ValueError(
            f"{listing(np.array(names)[failed])} are NaN or infinite in some simulated data sets. Make the simulator "
            "and the statistic finite for all shocks, as by pooling small cells."
        )
    is_exact = bool((sets == sets[0]).all())
    n_differenced = 1 if is_exact else min(n_sim, N_SETS)

    means = {record.params.tobytes(): sets.mean(axis=0)} if n_differenced == len(sets) else {}

    def mean(theta: Array) -> Array:
        if theta.tobytes() not in means:
            means[theta.tobytes()] = statistics(theta, n_differenced, False).mean(axis=0)
        return means[theta.tobytes()]

    gradients = Neighbourhood(record).wide_gradients(mean, mean(record.params), PROBE)
    if not (np.isfinite(gradients).all() or len(record.region_params)):
        warn(
            "The model has no value on either side of the estimates in some direction, so the standard errors are NaN. "
            "Hold an estimate that is on a bound with fixed=.",
            SimulationWarning,
        )
    # Subtracting one data set makes the variance of a constant exactly zero.
    noise = (sets - sets[0]).var(axis=0, ddof=1) / n_sim
    return Simulated(sets[:n_sim].mean(axis=0), noise, len(sets), gradients, mean)


@dataclass(frozen=True)
class _Scenarios:
    """The problems that simulate the statistic before and after the change, and the change in the parameters.

    `failures` collects the parameters at which only the change had no solution.
    """

    base: Refitter
    baseline: Problem
    changed: Problem
    params: Any
    failures: list[Array] = field(default_factory=list)

    def changes(self, theta: Array) -> dict[str, float]:
        vectors = self.baseline.model.vectors
        values = self.params
        if callable(values):
            values = ByName(values, self.base.names, vectors).raw(theta)
        return {} if values is None else named_values(values, "params", vectors, self.base.names)

    def check(self) -> None:
        model = self.baseline.model
        changes = self.changes(self.base.theta)
        check_within(changes, model.bounds, "params")
        check_region(model, self.base.with_values(self.base.theta, changes), "params")
        if any(self.changes(self.base.theta) != changes for _ in range(2)):
            raise ValueError("params gives other values at every call. Make it a function of the parameters alone.")

    def statistics(self, theta: Array, n_sets: int, strict: bool) -> Array:
        before = each_set(self.baseline, theta, n_sets, strict)
        after = np.full_like(before, np.nan)
        if np.isfinite(before).any():
            after = each_set(self.changed, self.base.with_values(theta, self.changes(theta)), n_sets, strict)
            if not np.isfinite(after).all():
                self.failures.append(theta)
        return np.stack([before, after, after - before], axis=2).reshape(n_sets, -1)


def counterfactual(
    base: Refitter,
    intervals: Intervals,
    statistic: Any,
    params: Any,
    exog: Any,
    n_sim: int | None,
    seed: int,
    alpha: float,
) -> pd.DataFrame:
    """Return the statistic before and after a change, and the difference, from the same draws."""
    record = intervals.record
    n_sim = N_SETS if n_sim is None else check_count(n_sim, "n_sim")
    with numerics():
        change = _Scenarios(base, base.problem, base.problem, params)
        change.check()
        base = base.confirmed(at=base.with_values(base.theta, change.changes(base.theta)))
        scenarios = _Scenarios(base, *_problems(base, statistic, exog, seed), params)
        _check_repeats(scenarios.baseline, base.theta)
        index = pd.MultiIndex.from_product([scenarios.baseline.moment_names, ROWS], names=["statistic", "scenario"])
        check_memory(n_sim * len(index), f"The statistics of n_sim={n_sim:,} data sets", "Ask for fewer.")
        simulated = simulate_around(record, scenarios.statistics, n_sim, [f"{name} ({row})" for name, row in index])
        from_params = _variances_by_slopes(record, simulated)
        found = along_region(intervals, base, simulated.quantities(from_params + simulated.noise))
        table = _table(found, simulated, found.variances(from_params), index, alpha)
        table.attrs["share_without_solution"] = _share_without_solution(found, scenarios)
        return table


def along_region(intervals: Intervals, base: Refitter, quantities: Quantities) -> FunctionIntervals:
    """Return the intervals of simulated quantities. Each solution that they need serves the matched moments too."""
    live = LiveCriterion(base.evaluator(), base.fit, intervals.record.fitted)
    return FunctionIntervals(intervals, quantities, live.points)


def _share_without_solution(found: FunctionIntervals, scenarios: _Scenarios) -> float:
    """Measure and report how much of the estimates' distribution the change leaves without a solution."""
    if not scenarios.failures or found.refits is None:
        return 0.0
    tried = np.array([scenarios.statistics(theta, 1, False)[0] for theta in found.refits.values[:_N_TRIED]])
    has_baseline, has_changed = np.isfinite(tried.reshape(len(tried), -1, len(ROWS))).all(axis=1).T[:2]
    share = float(np.mean(~has_changed[has_baseline])) if has_baseline.any() else 0.0
    if share:
        warn(
            f"After the change, the model has no solution or leaves its bounds for about {share:.0%} of the parameters "
            "that the data allow. The intervals carry on its trend there, so a part of them may be impossible.",
            SimulationWarning,
        )
    return share


def _problems(base: Refitter, statistic: Any, exog: Any, seed: int) -> tuple[Problem, Problem]:
    problem = replace(base.problem, seed=seed)
    if problem.known_covariance is not None:
        if exog is not None:
            raise ValueError(
                "exog does not apply to a fit from moments. Make the change a fixed parameter, in params=."
            )
        simulating = simulated_by(problem, statistic, base.theta)
        return simulating, simulating
    data = with_data(problem, "counterfactual")
    baseline = Outcomes.in_design(data, data.simulated_design.sample, base.theta).measuring(statistic, base.theta)
    if exog is None:
        return baseline, baseline
    other = replace(data, sample=with_other_exog(data.sample, exog)).simulated_design.sample
    return baseline, replace(baseline, sample=replace(baseline.sample, exog=other.exog))


def _check_repeats(problem: Problem, theta: Array) -> None:
    first, *others = (each_set(problem, theta, 1, strict=True) for _ in range(3))
    if not np.allclose(others, first, rtol=1e-9, atol=1e-12 * np.abs(first).max(), equal_nan=True):
        raise ValueError(
            "The statistic gave different results for the same draws, so baseline and counterfactual cannot share "
            "them. Leave all randomness to the simulator, which may return latent columns."
        )


def _variances_by_slopes(record: Record, simulated: Simulated) -> Array:
    is_known = np.isfinite(simulated.gradients.sum(axis=1))
    gradients = np.where(is_known[:, None], simulated.gradients, 0.0)
    is_known &= ~contrasts.open_functions(record, gradients)
    return np.where(is_known, np.maximum(record.variances(gradients), 0), np.nan)


def _table(
    found: FunctionIntervals, simulated: Simulated, from_params: Array, index: pd.Index, alpha: float
) -> pd.DataFrame:
    record = found.intervals.record
    gradients = found.quantities.gradients
    variances = from_params + simulated.noise
    # Each part of the variance is estimated with its own degrees of freedom (Satterthwaite 1946).
    dfs = variances**2 / (
        from_params**2 / record.reference.dfs(gradients) + simulated.noise**2 / (simulated.n_sets - 1)
    )
    dfs = np.where(dfs < _LARGE_DF, dfs, np.inf)
    table = contrasts.coefficient_table(simulated.values, np.sqrt(variances), index, alpha, dfs)
    table = with_margins(table, found.margins(simulated.noise), alpha, dfs)
    # The fit's own simulations keep their share of what the parameters add.
    shares = np.nan_to_num(np.maximum(quadratic_forms(gradients, record.cov_noise), 0) / record.variances(gradients))
    return table.assign(simulation_share=(simulated.noise + shares * from_params) / variances)

"""A statistic under the estimates and under a change, with the uncertainty of the parameters and of the simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._data.regressors import with_other_exog
from simest._utils.linalg import quadratic_forms
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest._utils.validation import check_count, listing, warn
from simest.draws.seeding import Stream
from simest.estimation._problem.data_problem import with_data
from simest.estimation._problem.problem import Problem
from simest.estimation._refit.outcomes import Outcomes, simulated_by
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import contrasts
from simest.estimation._report.gradients import Neighbourhood
from simest.estimation._report.record import Record
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.exceptions import SimulationWarning
from simest.models.base import check_region
from simest.models.parameters import check_within, named_values
from simest.models.vectors import ByName

ROWS = ("baseline", "counterfactual", "difference")
# This many data sets leave the simulation about 3% of the variance of a mean, and measure that share well enough.
N_SETS = 30
# In standard errors. This many data sets have small steps, so this can be narrow.
_WIDTH = 1.5
# From here on Student's critical values are within 1% of the normal ones.
_LARGE_DF = 120


class Simulated(NamedTuple):
    """Means of simulated statistics, their variance from `n_sets` fresh data sets, and their gradients."""

    values: Array
    noise: Array
    n_sets: int
    gradients: Array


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

    def mean(theta: Array) -> Array:
        return statistics(theta, n_differenced, False).mean(axis=0)

    centre = sets.mean(axis=0) if n_differenced == len(sets) else mean(record.params)
    gradients = Neighbourhood(record).wide_gradients(mean, centre, _WIDTH)
    if not np.isfinite(gradients).all():
        warn(
            "The model has no value on either side of the estimates in some direction, so the standard errors are NaN. "
            "Hold an estimate that is on a bound with fixed=.",
            SimulationWarning,
        )
    # Subtracting one data set makes the variance of a constant exactly zero.
    noise = (sets - sets[0]).var(axis=0, ddof=1) / n_sim
    return Simulated(sets[:n_sim].mean(axis=0), noise, len(sets), gradients)


@dataclass(frozen=True)
class _Scenarios:
    """The problems that simulate the statistic before and after the change, and the change in the parameters."""

    base: Refitter
    baseline: Problem
    changed: Problem
    params: Any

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
        return np.stack([before, after, after - before], axis=2).reshape(n_sets, -1)


def counterfactual(
    base: Refitter, record: Record, statistic: Any, params: Any, exog: Any, n_sim: int | None, seed: int, alpha: float
) -> pd.DataFrame:
    """Return the statistic before and after a change, and the difference, from the same draws."""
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
        return _table(record, simulated, index, alpha)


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


def _table(record: Record, simulated: Simulated, index: pd.Index, alpha: float) -> pd.DataFrame:
    is_known = np.isfinite(simulated.gradients.sum(axis=1))
    gradients = np.where(is_known[:, None], simulated.gradients, 0.0)
    is_known &= ~contrasts.open_functions(record, gradients)
    from_params = np.where(is_known, np.maximum(record.variances(gradients), 0), np.nan)
    variances = from_params + simulated.noise
    # Each part of the variance is estimated with its own degrees of freedom (Satterthwaite 1946).
    dfs = variances**2 / (
        from_params**2 / record.reference.dfs(gradients) + simulated.noise**2 / (simulated.n_sets - 1)
    )
    dfs = np.where(dfs < _LARGE_DF, dfs, np.inf)
    table = contrasts.coefficient_table(simulated.values, np.sqrt(variances), index, alpha, dfs)
    of_simulation = simulated.noise + np.maximum(quadratic_forms(gradients, record.cov_noise), 0)
    return table.assign(simulation_share=of_simulation / variances)

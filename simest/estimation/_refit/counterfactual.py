"""A statistic under the estimates and under a change, with the uncertainty of the parameters and of the simulation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._data.regressors import NewRows, with_other_exog
from simest._parallel.workers import Pool, Workers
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
from simest.estimation._report.reference import LARGE_DF
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.estimation._store.logged_results import LoggedResults
from simest.exceptions import SimulationWarning
from simest.models.base import check_region
from simest.models.parameters import check_within, named_values
from simest.models.vectors import ByName

ROWS = ("baseline", "counterfactual", "difference")
# This many data sets leave the simulation about 3% of the variance of a mean, and measure that share well enough.
N_SETS = 30
# This many refits measure the share of them at which a counterfactual has no solution.
_N_TRIED = 64


class Simulated(NamedTuple):
    """Means of the statistics of `n_sim` data sets, their variance as the fresh `sets` show it, and their gradients.

    `mean` gives them at any parameters, with the same draws.
    """

    values: Array
    noise: Array
    sets: Array
    n_sim: int
    gradients: Array
    mean: Callable[[Array], Array]
    labels: list[str]

    def quantities(self, variances: Array) -> Quantities:
        """Return the means as functions of the parameters, whose linear approximations have these variances."""
        no_formula = np.zeros(len(variances), dtype=bool)
        gradients = np.nan_to_num(self.gradients)
        errors, roughness = np.sqrt([variances, self.noise])
        return Quantities(self.mean, self.values, gradients, errors, no_formula, roughness, self.labels)


def each_set(problem: Problem, theta: Array, n_sets: int, strict: bool) -> Array:
    """Return the statistics of fresh data sets, whose draws are the same at every call."""
    return sets_at(Evaluator(problem), theta[None], n_sets, strict)[0]


def sets_at(evaluator: Evaluator, thetas: Array, n_sets: int, strict: bool) -> Array:
    """Return what `each_set` does at each of the `thetas`, with NaN outside the parameter space."""
    model = evaluator.problem.model
    lower, upper = np.transpose(list(model.bounds.values()))
    is_inside = np.all((lower <= thetas) & (thetas <= upper), axis=1)
    if model.region is not None:
        is_inside[is_inside] = [np.all(model.region.margins(theta) >= 0) for theta in thetas[is_inside]]
    values = np.full((len(thetas), n_sets, len(evaluator.problem.observed)), np.nan)
    if is_inside.any():
        values[is_inside] = evaluator.fresh_at(thetas[is_inside], Stream.COUNTERFACTUAL, n_sets, strict)
    return values


def _mean_at(statistics: Callable[[Array, int, bool], Array], n_sets: int, theta: Array) -> Array:
    return statistics(theta, n_sets, False).mean(axis=0)


class _Means:
    """The `function` of the parameters, which remembers its values, and keeps the finite ones in the fit's log."""

    def __init__(self, base: Refitter, function: Callable[[Array], Array], *identity: Array) -> None:
        self.known: dict[bytes, Array] = {}
        self._work = base.work
        self._function = function
        self._journal = None if base.log is None else LoggedResults(base.log, from_numbers=np.asarray)
        self._label = "" if self._journal is None else self._journal.label(*identity)

    def _is_known(self, theta: Array) -> bool:
        if theta.tobytes() in self.known:
            return True
        if self._journal is not None and (stored := self._journal.stored(self._journal.label(self._label, theta))):
            self.known[theta.tobytes()] = stored[0]
        return theta.tobytes() in self.known

    def _keep(self, theta: Array, values: Array) -> None:
        self.known[theta.tobytes()] = values
        self._work.bar.update(N_SETS)
        if self._journal is not None and np.isfinite(values).all():
            self._journal.add(self._journal.label(self._label, theta), {0: values})

    def prepare(self, thetas: list[Array], workers: Workers) -> None:
        """Compute values on workers. Failures are left to this process, which takes note of them."""
        thetas = [theta for theta in thetas if not self._is_known(theta)]
        with Pool(self._function, workers) as pool:
            for number, values in pool.as_completed(thetas):
                if np.isfinite(values).all():
                    self._keep(thetas[number], values)

    def __call__(self, theta: Array) -> Array:
        if not self._is_known(theta):
            self._keep(theta, self._function(theta))
        return self.known[theta.tobytes()]


def simulate_around(
    base: Refitter,
    record: Record,
    statistics: Callable[[Array, int, bool], Array],
    n_sim: int,
    names: list[str],
    workers: Workers | None = None,
) -> Simulated:
    """Average ``statistics(theta, n_sets, strict)`` at the estimates, and difference it around them.

    The `workers` share the points around the estimates.
    """
    sets = statistics(record.params, max(n_sim, N_SETS), True)
    failed = ~np.isfinite(sets).all(axis=0)
    if failed.any():
        raise ValueError(
            f"{listing(np.array(names)[failed])} are NaN or infinite in some simulated data sets. Make the simulator "
            "and the statistic finite for all shocks, as by pooling small cells."
        )
    is_exact = bool((sets == sets[0]).all())
    n_differenced = 1 if is_exact else min(n_sim, N_SETS)

    mean = _Means(base, functools.partial(_mean_at, statistics, n_differenced), sets, record.params)
    if n_differenced == len(sets):
        mean.known[record.params.tobytes()] = sets.mean(axis=0)
    if workers is not None and workers.parallel:
        moves = (PROBE * Neighbourhood(record).moves).T
        mean.prepare([*(record.params + moves), *(record.params - moves)], workers)
    gradients = Neighbourhood(record).wide_gradients(mean, mean(record.params), PROBE)
    if not (np.isfinite(gradients).all() or len(record.region_params)):
        warn(
            "The model has no value on either side of the estimates in some direction, so the standard errors are NaN. "
            "Hold an estimate that is on a bound with fixed=.",
            SimulationWarning,
        )
    # Subtracting one data set makes the variance of a constant exactly zero.
    noise = (sets - sets[0]).var(axis=0, ddof=1) / n_sim
    return Simulated(sets[:n_sim].mean(axis=0), noise, sets, n_sim, gradients, mean, names)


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

    def is_solved(self, theta: Array) -> tuple[bool, bool]:
        """Tell whether the model has a solution before the change, and after it."""
        before, after, _ = np.isfinite(self.statistics(theta, 1, False)).reshape(-1, len(ROWS)).T
        return bool(before.all()), bool(after.all())


def counterfactual(
    base: Refitter,
    intervals: Intervals,
    statistic: Any,
    params: Any,
    rows: NewRows,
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
        baseline = measuring(base, statistic, seed)
        scenarios = _Scenarios(base, baseline, _with_rows(base, baseline, statistic, rows), params)
        index = pd.MultiIndex.from_product([scenarios.baseline.moment_names, ROWS], names=["statistic", "scenario"])
        check_memory(n_sim * len(index), f"The statistics of n_sim={n_sim:,} data sets", "Ask for fewer.")
        labels = [f"{name} ({row})" for name, row in index]
        simulated = simulate_around(base, record, scenarios.statistics, n_sim, labels, base.work.workers)
        table, found = tabulate(intervals, base, simulated, index, alpha)
        add_share_without_solution(table, found, scenarios.is_solved if scenarios.failures else None)
        return table


def tabulate(
    intervals: Intervals, base: Refitter, simulated: Simulated, index: pd.Index, alpha: float
) -> tuple[pd.DataFrame, FunctionIntervals]:
    """Return the table of simulated quantities, and what their intervals came from."""
    from_params = _variances_by_slopes(intervals.record, simulated)
    found = along_region(intervals, base, simulated.quantities(from_params + simulated.noise))
    return _table(found, simulated, found.variances(from_params), index, alpha), found


def along_region(intervals: Intervals, base: Refitter, quantities: Quantities) -> FunctionIntervals:
    """Return the intervals of simulated quantities. Each solution that they need serves the matched moments too."""
    live = LiveCriterion(base.evaluator(), base.fit, intervals.record.fitted)
    return FunctionIntervals(intervals, quantities, live.points)


def add_share_without_solution(
    table: pd.DataFrame, found: FunctionIntervals, is_solved: Callable[[Array], tuple[bool, bool]] | None
) -> None:
    """Measure and report how much of the estimates' distribution a change leaves without a solution.

    `is_solved` tells that before and after the change. It is None if no failure has shown so far.
    """
    share = 0.0
    if is_solved is not None and found.refits is not None:
        before, after = np.transpose([is_solved(theta) for theta in found.refits.values[:_N_TRIED]])
        share = float(np.mean(~after[before])) if before.any() else 0.0
    table.attrs["share_without_solution"] = share
    if share:
        warn(
            f"After the change, the model has no solution or leaves its bounds for about {share:.0%} of the parameters "
            "that the data allow. The intervals are then only a rough guide, and a part of them may be impossible.",
            SimulationWarning,
        )


def measuring(base: Refitter, statistic: Any, seed: int) -> Problem:
    """Return the problem that simulates a statistic in the fit's own design."""
    problem = replace(base.problem, seed=seed, dropped=())
    if problem.known_covariance is not None:
        problem = simulated_by(problem, statistic, base.theta)
    else:
        data = with_data(problem, "counterfactual")
        problem = Outcomes.in_design(data, data.simulated_design.sample, base.theta).measuring(statistic, base.theta)
    _check_repeats(problem, base.theta)
    return problem


def _with_rows(base: Refitter, baseline: Problem, statistic: Any, rows: NewRows) -> Problem:
    """Return the problem with other regressors: for the same rows, which keep their draws, or for new ones."""
    if all(part is None for part in rows):
        return baseline
    if not isinstance(baseline, Outcomes):
        raise ValueError("exog does not apply to a fit from moments. Make the change a fixed parameter, in params=.")
    data = replace(base.data("counterfactual"), seed=baseline.seed, dropped=())
    sample, is_same = with_other_exog(data.sample, rows)
    if is_same:
        other = replace(data, sample=sample).simulated_design.sample
        return replace(baseline, sample=replace(baseline.sample, exog=other.exog))
    data = replace(data, model=data.model.for_design(sample))
    changed = Outcomes.in_design(data, sample, base.theta).measuring(statistic, base.theta)
    if changed.moment_names != baseline.moment_names:
        raise ValueError(f"The new rows have other statistics than the fit's: {listing(changed.moment_names)}.")
    return changed


def _check_repeats(problem: Problem, theta: Array) -> None:
    first, *others = (each_set(problem, theta, 1, strict=True) for _ in range(3))
    if not np.allclose(others, first, rtol=1e-5, atol=1e-12 * np.abs(first).max(), equal_nan=True):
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
        from_params**2 / record.reference.dfs(gradients) + simulated.noise**2 / (len(simulated.sets) - 1)
    )
    dfs = np.where(dfs < LARGE_DF, dfs, np.inf)
    table = contrasts.coefficient_table(simulated.values, np.sqrt(variances), index, alpha, dfs)
    table = with_margins(table, found.margins(simulated.noise), alpha, dfs)
    # The fit's own simulations keep their share of what the parameters add.
    shares = np.nan_to_num(np.maximum(quadratic_forms(gradients, record.cov_noise), 0) / record.variances(gradients))
    return table.assign(simulation_share=(simulated.noise + shares * from_params) / variances)

"""Checks that a user's simulator does what the search and the standard errors assume."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from simest._data.sample import Sample
from simest._utils.linalg import centred
from simest._utils.typing import Array
from simest._utils.validation import listing, warn
from simest.draws.seeding import Stream
from simest.estimation._covariance.contributions import unit_sums
from simest.estimation._covariance.influence_check import shuffled_ranks
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.problem import Batch, Problem, gap_in_errors, nearly_equal
from simest.estimation._store.evaluator import Evaluator
from simest.estimation._store.simulator import Request
from simest.exceptions import DataWarning, NoSolution
from simest.models.solving import is_vectorized

_UNSEEDED = (
    "Two simulations with the same parameters and the same shocks gave different results. The search needs fixed "
    "shocks, so all randomness must come from the simulator's second argument, never from np.random or an unseeded "
    'generator. To draw for itself, a simulator takes the generator that Model(..., shocks="rng") passes. '
    "With solve=, the simulator must not write into the solution. A solver that starts from its last solution needs "
    "a tighter tolerance, or belongs in solve=."
)
# This many data sets tell failures at the start values from failures by chance.
_N_TRIED = 20
# Units that interact are looked for in this many data sets, and if those raise a doubt at this level, in more.
_TEST_STAGES = ((30, 0.1), (300, 1e-5))
# A correlation counts if it is this many of its standard errors, which chance almost never gives.
_SIGNIFICANT = 4
# A row has changed if it moved by more than this share of the data's standard deviation.
_CHANGED = 1e-4


def checked_start(evaluator: Evaluator, theta: Array, errors: Array) -> Array:
    """Return the moments at the start values, if they exist and repeat to well within their standard `errors`."""
    problem = evaluator.problem
    log = evaluator.log
    logged = None if log is None else log.get(problem.seed, Request(evaluator.fixed, theta))
    was_logged = logged is not None and logged.failure is None
    try:
        values = evaluator.each(theta[None], strict=True)[0]
    except NoSolution as error:
        error.add_note(f"The model has no solution at the start values {_named(problem, theta)}. Choose others.")
        raise
    if not np.isfinite(values).all():
        raise ValueError(_not_finite(evaluator, theta, values))
    if problem.model.self_contained and not was_logged:
        return values.mean(axis=0)

    again = evaluator.repeat_first_set(theta)
    differs_from_log = was_logged and not nearly_equal(again, values[0])
    if log is not None and differs_from_log and nearly_equal(again, evaluator.repeat_first_set(theta)):
        raise log.of_another_simulator()
    if is_vectorized(problem.model):
        _check_stack(evaluator, theta, errors)
    if gap := gap_in_errors(again, values[0], errors):
        raise ValueError(f"{_UNSEEDED} The moments differed by {gap:.2g} standard errors.")
    return values.mean(axis=0)


def _check_stack(evaluator: Evaluator, theta: Array, errors: Array) -> None:
    """Refuse a vectorised simulator whose data sets depend on their neighbours in the stack."""
    problem = evaluator.problem.simulated_design
    shocks = problem.draw(Batch((Stream.PROBE,), 2))
    together = problem.simulate(theta[None], shocks).statistics[0]
    first, last, again = (
        problem.simulate(theta[None], problem.select(shocks, slice(j, j + 1))).statistics[0, 0] for j in (0, 1, 1)
    )
    evaluator.count(5)
    differs_in_stack = gap_in_errors(first, together[0], errors) or gap_in_errors(last, together[1], errors)
    if differs_in_stack and not gap_in_errors(again, last, errors):
        raise ValueError(
            "With vectorized=True, a data set comes out differently alone and in a stack. Axis 0 runs over data sets, "
            "so the simulator must sum, average and lag along axis 1. Mend that, or pass vectorized=False."
        )


def _not_finite(evaluator: Evaluator, theta: Array, values: Array) -> str:
    problem = evaluator.problem
    missing = listing(problem.moment_names[i] for i in np.flatnonzero(~np.isfinite(values).all(axis=0)))
    batches = [Batch((Stream.PROBE, 2, number), 1) for number in range(_N_TRIED)]
    n_failed = sum(not np.isfinite(evaluator.each(theta[None], batch)).all() for batch in batches)
    remedy = "Choose other start values."
    if n_failed < _N_TRIED:
        remedy = (
            f"That happens by chance, in {n_failed} of {_N_TRIED} further data sets, and the search needs them all. If "
            "the observed data are a case in which it did not, as of a population that survived, condition on that in "
            "the simulator: draw again until it holds. Otherwise use moments that always exist, or other start values."
        )
    return (
        f"At the start values {_named(problem, theta)}, the simulated data or the moments {missing} are NaN or "
        f"infinite. {remedy} {problem.nan_advice}"
    ).strip()


def _named(problem: Problem, theta: Array) -> dict[str, float]:
    return {name: float(f"{value:.6g}") for name, value in zip(problem.model.bounds, theta, strict=True)}


def holds_own_regressors(evaluator: Evaluator, theta: Array, assumes_independence: bool) -> bool:
    """Redraw half of the rows' shocks at the estimate, and see what changes.

    If other rows change, the rows are dependent, which is reported. If the redrawn rows keep a part of their values,
    the simulator holds regressors or a trend of its own, and the covariance must be conditional on them.
    """
    if not evaluator.problem.simulated_design.simulates_replicas:
        return False
    problem = evaluator.data_problem.simulated_design
    sample = problem.sample
    has_known_design = sample.exog is not None or sample.dynamic or problem.statistics.plug_in.self_contained
    if problem.model.self_contained and has_known_design:
        return False

    def simulate(shocks: Any) -> Array:
        evaluator.count(1)
        return problem.simulate_data(theta[None], shocks)[0, 0]

    own_shocks = evaluator.shocks(evaluator.part(1))
    other_shocks = problem.draw(Batch((Stream.PROBE,), 1))
    redrawn = np.ones(sample.nobs, dtype=bool)
    rows_have_own_shocks = not problem.layout.own_generator and sample.groups is None and not sample.dynamic
    if rows_have_own_shocks:
        redrawn = shuffled_ranks(sample.nobs) < sample.nobs // 2
        _copy_rows(own_shocks, other_shocks, problem.model.burn + np.flatnonzero(~redrawn))
    (before,) = evaluator.datasets(theta, evaluator.part(1))
    after = simulate(other_shocks)
    if np.array_equal(after, before, equal_nan=True) and np.nanmax(before) > np.nanmin(before):
        raise ValueError(
            "The simulated data do not change with the shocks, so the simulation noise cannot be known. Take the "
            'randomness from the second argument of the simulator, with shocks="rng" if it draws for itself. For a '
            "model without randomness, match simest.Targets.from_data(...) with SMM.from_moments."
        )
    if not sample.admits(after):
        return False
    # An outcome that is NaN counts as one more value.
    changes = np.nan_to_num(after) - np.nan_to_num(before)
    if rows_have_own_shocks:
        dependent = np.abs(changes).compress(~redrawn, axis=0).max() > _CHANGED * np.nanstd(before)
    else:
        dependent = not sample.dynamic and _neighbours_correlate(changes, sample)
        if assumes_independence and not (dependent or sample.is_series or problem.model.self_contained):
            dependent = _move_together(evaluator, theta)
    if not dependent:
        # Simulated rows of another number have no partners among the observed ones.
        return (
            evaluator.problem.simulates_replicas
            and sample.exog is None
            and _share_a_mean(problem, before, after, redrawn)
        )
    if not np.allclose(simulate(own_shocks), before, rtol=0, atol=_CHANGED * np.nanstd(before), equal_nan=True):
        # `before` may have come from a worker.
        evaluator.confirm(theta)
        raise ValueError(_UNSEEDED)
    _report_dependence(problem, assumes_independence)
    return False


def _move_together(evaluator: Evaluator, theta: Array) -> bool:
    """Tell whether the outcomes' means vary more over data sets than they would if the units were independent."""
    sample = evaluator.data_problem.sample
    centre = _observed_means(sample)
    for n_sets, level in _TEST_STAGES:
        datasets = (_level_and_spread(endog, centre) for endog in evaluator.fresh_datasets(theta, Stream.PROBE, n_sets))
        first = next(datasets)
        totals = [np.zeros(first.shape[1])]
        sums = squares = np.zeros((first.shape[1], sample.n_groups))
        for rows in datasets:
            changes = unit_sums((rows - first).T, sample.groups)
            totals.append(changes.sum(axis=1))
            sums = sums + changes
            squares = squares + changes**2
        variances = np.sum(squares - sums**2 / n_sets, axis=1) / (n_sets - 1)
        if sample.exog is None:
            # A simulator may order its rows by type, so that each varies less than one drawn at random.
            variances = np.maximum(variances, np.sum(unit_sums(centred(first), sample.groups) ** 2, axis=1))
        ratios = np.var(totals, axis=0, ddof=1) / variances
        pvalues = special.chdtrc(n_sets - 1, (n_sets - 1) * np.nan_to_num(ratios, posinf=0))
        if pvalues.min() * len(pvalues) > level:
            return False
    return True


def _copy_rows(source: Any, target: Any, rows: Array) -> None:
    if isinstance(target, dict):
        for name in target:
            _copy_rows(source[name], target[name], rows)
    else:
        target[0, rows] = source[0, rows]


def _correlations(one: Array, other: Array) -> Array:
    """Return the correlation of each column with its counterpart."""
    pairs = zip(centred(one.reshape(len(one), -1)), centred(other.reshape(len(other), -1)), strict=True)
    return np.nan_to_num([x @ y / np.sqrt((x @ x) * (y @ y)) for x, y in pairs])


def _shared_spread(one: Array, other: Array) -> Array:
    """Return by what factor rows with large values in both raise the variance of each column's correlation.

    Holes and weights give such rows, and so does chance where an outcome is mostly zero.
    """
    first, second = (centred(rows.reshape(len(rows), -1)) for rows in (one, other))
    return np.fmax(np.var(first * second, axis=1) / (first.var(axis=1) * second.var(axis=1)), 1)


def _observed_means(sample: Sample) -> Array:
    return np.nan_to_num(sample.endog).mean(axis=0).ravel()


def _level_and_spread(endog: Array, centre: Array) -> Array:
    """The spread is around a fixed `centre`, since a data set's own mean would make its rows move together."""
    columns = np.nan_to_num(endog).reshape(len(endog), -1)
    return np.column_stack([columns, np.abs(columns - centre)])


def _share_a_mean(problem: DataProblem, before: Array, after: Array, redrawn: Array) -> bool:
    """Tell whether two independent simulations are correlated row by row."""
    sample = problem.sample
    one = problem.contributions(before)
    if one is None:
        centre = _observed_means(sample)
        one = _level_and_spread(before, centre)
        other = _level_and_spread(after, centre)
    else:
        rows = problem.contributions(after)
        rows_are_known = sample.dynamic or len(one) in (sample.nobs, sample.n_groups)
        if rows is None or len(rows) != len(one) or not rows_are_known:
            return False
        other = rows
    if not redrawn.all():
        one = one.compress(redrawn, axis=0)
        other = other.compress(redrawn, axis=0)
    variance = _shared_spread(one, other) / min(len(one), sample.n_groups)
    if problem.is_one_series:
        # Persistent series are correlated by chance. Their difference shows the persistence without any trend.
        difference = one - other
        persistence = np.minimum(_correlations(difference[1:], difference[:-1]) ** 2, 0.999)
        variance *= (1 + persistence) / (1 - persistence)
    return bool(np.any(_correlations(one, other) > _SIGNIFICANT * np.sqrt(variance)))


def _neighbours_correlate(differences: Array, sample: Sample) -> bool:
    """Tell whether neighbouring rows that should be independent are correlated."""
    rows = np.arange(sample.nobs - 1)
    if sample.groups is not None:
        rows = np.flatnonzero(np.diff(sample.groups))
    if len(rows) < 3:
        return False
    pairs = differences[rows], differences[rows + 1]
    return bool(np.any(np.abs(_correlations(*pairs)) > _SIGNIFICANT * np.sqrt(_shared_spread(*pairs) / len(rows))))


def _report_dependence(problem: DataProblem, assumes_independence: bool) -> None:
    if not problem.scheme.independent_rows:
        raise ValueError(
            f"The simulated rows depend on each other, and {problem.scheme} points cannot run along the time axis "
            "of one path. A time series needs dynamic=True, or for QMCMD a simest.MarkovModel."
        )
    if not assumes_independence:
        return
    warn(
        "The simulated rows depend on each other, but the standard errors treat them as independent. For a time "
        "series pass Model(..., dynamic=True), and for clusters groups=. If units interact, use "
        'cov_type="simulated". If the simulator only standardises its shocks, the standard errors hold as they are.',
        DataWarning,
    )

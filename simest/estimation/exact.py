"""Monte Carlo tests of a fitted model's parameters, and the confidence sets that they give."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simest._parallel.replications import replicate
from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_count, check_names, check_number, listing, warn
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation.bootstrap import describe
from simest.estimation.evaluator import Evaluator, usable
from simest.estimation.pipeline import Warm
from simest.estimation.problem import DataProblem
from simest.estimation.replication import Refitter, numerics
from simest.exceptions import SimulationWarning
from simest.inference.confidence import ConfidenceSet, invert_test
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.result import HypothesisTest
from simest.models.base import check_region
from simest.models.parameters import check_within, named_values

EXACT = "Exact: the null fixes every parameter, so the level holds in any sample size if the model is right."
LOCAL = (
    "Local: the nuisance parameters are set to their estimates under the null, so the level holds only in large "
    "samples. Pass nuisance= for a test that is maximised over their values."
)
MAXIMISED = (
    "Maximised over {} values of the nuisance parameters: the test is exact, and may be conservative, if their true "
    "value is among them."
)


def checked_null(base: Refitter, null: Any) -> dict[str, float]:
    """Return a null's values. It may repeat what the fit held fixed, but not contradict it."""
    values = named_values(null, "null")
    check_within(values, base.problem.model.bounds, "null")
    clashes = [name for name, value in base.options.fixed.items() if values.get(name, value) != value]
    if clashes:
        raise ValueError(f"null gives other values to {listing(clashes)}, which the fit held fixed.")
    values = {name: value for name, value in values.items() if name not in base.options.fixed}
    if not values:
        raise ValueError("null must give a value to at least one estimated parameter.")
    return values


def _distance(problem: DataProblem, theta: Array, centre: Array, root: Array, rng: np.random.Generator) -> float:
    with numerics():
        return _length(root, problem.auxiliary._one(problem.fresh_sample(theta, rng)) - centre)


def _length(root: Array, gap: Array) -> float:
    if not np.isfinite(gap).all():
        raise ValueError("The simulated moments are NaN or infinite.")
    return float(np.sum((root @ gap) ** 2))


def _simple(base: Refitter, theta: Array, seed: int) -> tuple[float, Any]:
    """Return the observed distance from the statistics' mean under a complete null, and a task that draws one.

    The mean, the metric and the plug-in's own tuning come from separate simulations. The observed data set is
    thus treated just like the simulated ones, which makes the test exact.
    """
    observed, rng = base.data("pmc_test"), generator(seed, Stream.TEST)
    problem = observed.copy_with(seed=new_seed(rng))
    for _ in range(20):
        try:
            problem = observed.like(observed.fresh_sample(theta, rng), problem.seed)
            break
        except ValueError as error:
            failure = error
    else:
        raise ValueError(f"Data simulated under the null cannot be fitted: {failure}")
    problem = problem.copy_with(sample=observed.sample, model=observed.model)
    values = usable(
        Evaluator(problem).fresh(theta, Stream.COVARIANCE, max(100, 10 * len(problem.observed))), "the null"
    )
    centre = values.mean(axis=0)
    root = whiten(sample_covariance(values), 1e-13 * np.abs(centre)).matrix
    gap = problem.auxiliary._one(observed.sample) - centre
    return _length(root, gap) if np.isfinite(gap).all() else np.inf, functools.partial(
        _distance, problem, theta, centre, root
    )


def _refitted(restricted: Refitter, theta: Array, inherit: bool, rng: np.random.Generator) -> float:
    problem = restricted.data("pmc_test")
    with numerics():
        drawn = problem.like(problem.fresh_sample(theta, rng), new_seed(rng))
        warm = Warm(restricted.fit, inherit=inherit, exact=not inherit)
        return restricted.repeat(drawn, restricted.space(theta), warm).j_statistic()


def _nuisance_points(restricted: Refitter, nuisance: Any) -> list[Array]:
    space = restricted.fit.final.space
    free = [space.names[j] for j in space.free]
    if isinstance(nuisance, Mapping):
        grids = [np.atleast_1d(values).tolist() for values in nuisance.values()]
        nuisance = [dict(zip(nuisance, point, strict=True)) for point in itertools.product(*grids)]
    if not isinstance(nuisance, Sequence) or isinstance(nuisance, str) or not nuisance:
        raise ValueError("nuisance must map names to lists of values, or be a list of mappings, and not be empty.")
    points = [restricted.theta]
    for point in nuisance:
        values = named_values(point, "nuisance")
        check_names(values, free, "nuisance")
        check_within(values, space.model.bounds, "nuisance")
        if len(values) < len(free):
            raise ValueError(f"nuisance needs values for every free parameter that the null leaves: {listing(free)}.")
        points.append(space.expand(np.array([values[name] for name in free])))
        check_region(space.model, points[-1], "nuisance")
    return points


def pmc_test(base: Refitter, null: dict[str, float], nuisance: Any, reps: int, seed: int, **run: Any) -> HypothesisTest:
    """Compare the data's distance from the restricted model with that of data simulated from it."""
    reps = check_count(reps, "reps")
    base.data("pmc_test")
    held = base.holding(null)
    if not len(held.free):
        if nuisance is not None:
            raise ValueError("nuisance does not apply, because the null fixes every parameter.")
        with numerics():
            statistic, task = _simple(base, held.theta, seed)
        tasks, note = [task], EXACT
    else:
        restricted = base.restricted(null)
        points = [restricted.theta] if nuisance is None else _nuisance_points(restricted, nuisance)
        tasks = [functools.partial(_refitted, restricted, theta, nuisance is None) for theta in points]
        statistic, note = restricted.fit.j_statistic(), LOCAL if nuisance is None else MAXIMISED.format(len(points))
    tests = []
    for task in tasks:
        outcome = replicate(task, reps, seed=seed, key=(Stream.TEST, 1), **run)
        draws, n_failed = np.array(outcome.values), len(outcome.failures)
        finite = min(statistic, np.finfo(float).max)
        pvalue = monte_carlo_pvalue(finite, draws, n_failed=n_failed, rng=generator(seed, Stream.TEST, 2))
        tests.append(
            HypothesisTest(
                "Monte Carlo test",
                statistic,
                pvalue,
                null=describe(null),
                distribution=f"{reps} data sets simulated under the null",
                note=note,
                null_distribution=draws,
                n_failed=n_failed,
                seed=seed,
            )
        )
    return max(tests, key=lambda test: test.pvalue)


def confidence_set(
    base: Refitter, name: str, scale: float, alpha: float, reps: int, grid: Any, seed: int, nuisance: Any, **run: Any
) -> ConfidenceSet:
    """Invert `pmc_test` for one parameter."""
    centre = float(base.theta[base.fit.final.space.names.index(name)])
    if (check_count(reps, "reps") + 1) * check_number(alpha, "alpha", 0, 1) < 1:
        raise ValueError(
            f"With reps={reps} no p-value is as low as alpha={alpha:g}, so nothing is rejected. Raise reps."
        )
    first = pmc_test(base, {name: centre}, nuisance, reps, seed, **run)
    untestable = []

    def pvalue(value: float) -> float:
        try:
            return (
                first.pvalue if value == centre else pmc_test(base, {name: value}, nuisance, reps, seed, **run).pvalue
            )
        except ValueError:
            # The test ran at the estimate, so the cause is this value: the model has no finite data there.
            untestable.append(value)
            return 0.0

    bounds = base.problem.model.bounds[name]
    found = invert_test(
        pvalue, centre, scale, alpha=alpha, bounds=bounds, grid=grid, name=name, note=first.note, seed=seed
    )
    if untestable:
        shown = ", ".join(f"{value:.4g}" for value in sorted(untestable))
        warn(
            f"The model cannot be simulated or fitted at {name} = {shown}; the set leaves these out.", SimulationWarning
        )
    return found

"""Monte Carlo tests of a fitted model's parameters, and the confidence sets that they give."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simest._parallel.replications import replicate
from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_count, check_names, check_number, listing, warn
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._fit.fit import WarmStart
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._refit.refitter import Refitter, describe_null
from simest.estimation._store.evaluator import Evaluator, numerics, usable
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
# A plug-in may fail on a data set by chance, so this many are tried.
_ATTEMPTS = 20
# The null's mean and covariance come from this many simulations, or this many for each moment.
_SETS = 100
_SETS_PER_MOMENT = 10

_Task = Callable[[np.random.Generator], float]


def _distance(problem: DataProblem, theta: Array, centre: Array, root: Array, rng: np.random.Generator) -> float:
    with numerics():
        return _length(root, problem.statistics.of(problem.fresh_sample(theta, rng)) - centre)


def _length(root: Array, gap: Array) -> float:
    if not np.isfinite(gap).all():
        raise ValueError("The simulated moments are NaN or infinite.")
    return float(np.sum((root @ gap) ** 2))


def _tuned_under_null(observed: DataProblem, theta: Array, rng: np.random.Generator) -> DataProblem:
    """Return the problem with its plug-in tuned on simulated data in place of the observed ones."""
    seed = new_seed(rng)
    for _ in range(_ATTEMPTS):
        try:
            tuned = observed.like(observed.fresh_sample(theta, rng), seed)
        except ValueError as error:
            failure = error
        else:
            return replace(tuned, sample=observed.sample, model=observed.model)
    raise ValueError(f"Data simulated under the null cannot be fitted: {failure}")


def _complete_null(base: Refitter, theta: Array, seed: int) -> tuple[float, _Task]:
    """Return the observed distance from the statistics' mean under a complete null, and a task that draws one.

    The mean, the metric and the plug-in's own tuning come from separate simulations. The observed data set is
    thus treated just like the simulated ones, which makes the test exact.
    """
    problem = _tuned_under_null(base.data("pmc_test"), theta, generator(seed, Stream.TEST))
    n_sets = max(_SETS, _SETS_PER_MOMENT * len(problem.observed))
    values = usable(Evaluator(problem).fresh(theta, Stream.COVARIANCE, n_sets), "the null")
    centre = values.mean(axis=0)
    root = whiten(sample_covariance(values), 1e-13 * np.abs(centre)).matrix
    gap = problem.statistics.of(problem.sample) - centre
    distance = _length(root, gap) if np.isfinite(gap).all() else np.inf
    return distance, functools.partial(_distance, problem, theta, centre, root)


def _refitted(restricted: Refitter, theta: Array, inherit: bool, rng: np.random.Generator) -> float:
    problem = restricted.data("pmc_test")
    with numerics():
        drawn = problem.like(problem.fresh_sample(theta, rng), new_seed(rng))
        warm = WarmStart(restricted.fit, inherits=inherit, exact=not inherit)
        space = restricted.recalibrated(restricted.space(theta), rng)
        return restricted.repeat(drawn, space, warm).j_test.statistic()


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
        values = named_values(point, "nuisance", space.model.vectors, space.names)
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
    # Calibrated parameters are nuisance parameters too, so a null beside them is never complete.
    if not len(held.free) and base.options.calibrated is None:
        if nuisance is not None:
            raise ValueError("nuisance does not apply, because the null fixes every parameter.")
        with numerics():
            statistic, task = _complete_null(base, held.theta, seed)
        tasks = [task]
        note = EXACT
    else:
        restricted = base.restricted(null)
        points = [restricted.theta] if nuisance is None else _nuisance_points(restricted, nuisance)
        tasks = [functools.partial(_refitted, restricted, theta, nuisance is None) for theta in points]
        statistic = restricted.fit.j_test.statistic()
        note = LOCAL if nuisance is None else MAXIMISED.format(len(points))
    tests = []
    for task in tasks:
        outcome = replicate(task, reps, seed=seed, key=(Stream.TEST, 1), **run)
        draws = np.array(outcome.values)
        n_failed = len(outcome.failures)
        finite = min(statistic, np.finfo(float).max)
        pvalue = monte_carlo_pvalue(finite, draws, n_failed=n_failed, rng=generator(seed, Stream.TEST, 2))
        tests.append(
            HypothesisTest(
                "Monte Carlo test",
                statistic,
                pvalue,
                null=describe_null(null),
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
    centre = float(base.theta[base.names.index(name)])
    if (check_count(reps, "reps") + 1) * check_number(alpha, "alpha", 0, 1) < 1:
        raise ValueError(
            f"With reps={reps} no p-value is as low as alpha={alpha:g}, so nothing is rejected. Raise reps."
        )
    first = pmc_test(base, {name: centre}, nuisance, reps, seed, **run)
    untestable = []

    def pvalue(value: float) -> float:
        if value == centre:
            return first.pvalue
        try:
            return pmc_test(base, {name: value}, nuisance, reps, seed, **run).pvalue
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

"""Monte Carlo tests of a fitted model's parameters."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._parallel.replications import replicate
from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_names, listing
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.engine import CHECKED_QUANTILES, Engine, agreement
from simest.estimation._replication.refits import FullRefit, Refit
from simest.estimation._replication.refitter import Refitter, describe_null
from simest.estimation._replication.restricted import restricted, restricted_and_solved
from simest.estimation._replication.samplers import Parametric
from simest.estimation._store.evaluator import numerics, usable
from simest.estimation._store.logged_results import LoggedResults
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
WEIGHTED = (
    "Approximate: simulated outcomes are unrelated to the sampling weights. Each data set is measured by its own "
    "covariance, so the level holds in large samples."
)
_KEY = (Stream.TEST, 1)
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
    values = usable(base.work.evaluator(problem).fresh(theta, Stream.COVARIANCE, n_sets), "the null")
    centre = values.mean(axis=0)
    root = whiten(sample_covariance(values), np.where(problem.is_dropped, np.inf, 1e-13 * np.abs(centre))).matrix
    gap = problem.statistics.of(problem.sample) - centre
    distance = _length(root, gap) if np.isfinite(gap).all() else np.inf
    return distance, functools.partial(_distance, problem, theta, centre, root)


def _nuisance_points(under_null: Refitter, nuisance: Any) -> list[Array]:
    space = under_null.fit.final.space
    free = [space.names[j] for j in space.free]
    if isinstance(nuisance, Mapping):
        grids = [np.atleast_1d(values).tolist() for values in nuisance.values()]
        nuisance = [dict(zip(nuisance, point, strict=True)) for point in itertools.product(*grids)]
    if not isinstance(nuisance, Sequence) or isinstance(nuisance, str) or not nuisance:
        raise ValueError("nuisance must map names to lists of values, or be a list of mappings, and not be empty.")
    points = []
    for point in nuisance:
        values = named_values(point, "nuisance", space.model.vectors, space.names)
        check_names(values, free, "nuisance")
        check_within(values, space.model.bounds, "nuisance")
        if len(values) < len(free):
            raise ValueError(f"nuisance needs values for every free parameter that the null leaves: {listing(free)}.")
        points.append(space.expand(np.array([values[name] for name in free])))
        check_region(space.model, points[-1], "nuisance")
    return points


@dataclass(frozen=True)
class MonteCarloTest:
    """The test of a fit, for any null. A `model` emulates the fit's free parameters, and serves every null."""

    base: Refitter
    nuisance: Any
    reps: int
    seed: int
    emulate: bool
    run: dict[str, Any]
    model: EmulatedModel | None = None

    def __post_init__(self) -> None:
        check_choice(self.emulate, "emulate", (True, False))
        self.base.data("pmc_test")
        if self.base.problem.has_unequal_weights and self.base.fit.noise.method.name == "simulated":
            raise ValueError(
                "pmc_test simulates outcomes that are unrelated to the sampling weights, so it needs a fit whose "
                'covariance comes from the data. Fit with cov_type="bootstrap".'
            )

    def __call__(self, null: dict[str, float]) -> HypothesisTest:
        """Compare the data's distance from the restricted model with that of data simulated from it."""
        test, gaps = self.checked(null, CHECKED_QUANTILES)
        return replace(test, note=f"{test.note} {agreement(self.base.fit, gaps)}".strip())

    def checked(self, null: dict[str, float], quantiles: tuple[float, ...]) -> tuple[HypothesisTest, tuple[float, ...]]:
        """Return the test, and how far the emulated replications at these quantiles lie from live ones."""
        base = self.base
        held = base.holding(null)
        # Calibrated parameters are nuisance parameters too, so a null beside them is never complete.
        is_complete = not len(held.free) and base.options.calibrated is None
        if is_complete and self.nuisance is not None:
            raise ValueError("nuisance does not apply, because the null fixes every parameter.")
        if is_complete and not base.problem.has_unequal_weights:
            with base.running(**self.run) as at_work:
                statistic, task = _complete_null(at_work, held.theta, self.seed)
            journal = None if base.log is None else LoggedResults(base.log)
            outcome = replicate(task, self.reps, seed=self.seed, key=_KEY, journal=journal, **self.run)
            return self._test(null, statistic, outcome.values, len(outcome.failures), EXACT), ()
        with base.running(**self.run) as at_work:
            under_null, theta = restricted_and_solved(at_work, null, self.model)
        points = [theta] if self.nuisance is None else [theta, *_nuisance_points(under_null, self.nuisance)]
        statistic = under_null.fit.j_test.statistic()
        note = LOCAL if self.nuisance is None else MAXIMISED.format(len(points))
        if base.problem.has_unequal_weights:
            note = WEIGHTED
        outcomes = [
            self._engine(under_null, theta, is_complete).run(self.reps, quantiles, **self.run) for theta in points
        ]
        gaps = tuple(gap for outcome in outcomes for gap in outcome.gaps)
        if self.model is not None and quantiles:
            gaps += (abs(np.sqrt(restricted(base, null).fit.j_test.statistic()) - np.sqrt(statistic)),)
        tests = [
            self._test(null, statistic, [one.j_statistic for one in outcome.values], len(outcome.failures), note)
            for outcome in outcomes
        ]
        return max(tests, key=lambda test: test.pvalue), gaps

    def _engine(self, under_null: Refitter, theta: Array, is_complete: bool) -> Engine:
        model = None if self.model is None else self.model.at(theta)
        if self.emulate and model is None and not is_complete:
            model = EmulatedModel.around(under_null, self.seed, theta)
        is_local = self.nuisance is None and not under_null.problem.has_unequal_weights
        refit = (Refit if is_local else FullRefit)(under_null.fit, under_null.options, model)
        doubt = under_null.fit.assessment.diagnostics.doubt
        sampler = Parametric(base=under_null, space=under_null.space(theta), reestimated=doubt if is_local else 0.0)
        return Engine(sampler, refit, self.seed, _KEY)

    def _test(
        self, null: dict[str, float], statistic: float, draws: list[float], n_failed: int, note: str
    ) -> HypothesisTest:
        finite = min(statistic, np.finfo(float).max)
        rng = generator(self.seed, Stream.TEST, 2)
        return HypothesisTest(
            "Monte Carlo test",
            statistic,
            monte_carlo_pvalue(finite, np.array(draws), n_failed=n_failed, rng=rng),
            null=describe_null(null),
            distribution=f"{self.reps} data sets simulated under the null",
            note=note,
            null_distribution=np.array(draws),
            n_failed=n_failed,
            seed=self.seed,
        )

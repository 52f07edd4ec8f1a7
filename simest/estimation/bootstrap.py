"""The bootstrap of a fit, and bootstrap tests."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simest._runner import replicate
from simest._typing import Array
from simest._validation import check_choice, check_count
from simest.auxiliary.base import column_means
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation.covariance import Noise, natural_scheme
from simest.estimation.evaluator import Evaluator
from simest.estimation.pipeline import Fit, Warm
from simest.estimation.problem import Batch, DataProblem
from simest.estimation.replication import Refitter, numerics
from simest.estimation.space import Space
from simest.inference.bootstrap import BootstrapResults, jackknife_acceleration
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.resampling import IID, Cluster, Scheme, resolve_scheme
from simest.inference.result import HypothesisTest


def _rows(base: Refitter) -> Array | None:
    """Return the contributions, less their means given the regressors, where they are influence functions."""
    plan, problem = base.fit.plan, base.data("The bootstrap")
    if plan.reason:
        return None
    with numerics():
        noise = Noise(Evaluator(problem), base.options.cov_type, None, True, plan, True)
        noise.rows = noise.contributions(problem.sample.endog)
        return noise.residual_rows(base.theta) if noise.rows is not None and plan.conditional else noise.rows


@dataclass(frozen=True)
class World:
    """A population in which `space.theta` is true, and the estimator that is repeated on its samples."""

    base: Refitter
    space: Space
    scheme: Scheme | None
    rows: Array | None
    warm: Warm

    @classmethod
    def of(cls, base: Refitter, theta: Array, scheme: Any, reps: int, seed: int, steps: int | None) -> World:
        sample, rows = base.data("The bootstrap").sample, None
        steps = None if steps is None else check_count(steps, "steps")
        hidden = base.fit.plan.held.get("hidden", False)
        if isinstance(scheme, str):
            check_choice(scheme, "scheme", ("parametric", "iid", "cluster", "moving", "circular", "stationary"))
        chosen = (
            natural_scheme(sample) if scheme is None else None if scheme == "parametric" else resolve_scheme(scheme)
        )
        if isinstance(chosen, Cluster) and sample.groups is None:
            raise ValueError('scheme="cluster" needs a fit with groups=.')
        if sample.groups is not None and not isinstance(chosen, Cluster | None):
            raise ValueError(f'The fit has groups, which {chosen} would split. Use scheme="cluster" or "parametric".')
        if chosen is not None and (
            hidden or not isinstance(chosen, IID | Cluster) or (sample.dynamic and sample.groups is None)
        ):
            # Resampled contributions keep lags and hidden regressors intact, which resampled data do not.
            rows = _rows(base)
            if rows is not None and sample.groups is not None:
                rows = None
            if rows is None and (scheme is None or hidden):
                if scheme is not None:
                    raise ValueError('The simulator holds regressors of its own. Pass exog=, or scheme="parametric".')
                chosen = None
        if chosen is not None:
            chosen = chosen.tuned(sample.endog.reshape(sample.nobs, -1) if rows is None else rows)
        # The error of this mean shifts every replication, so it is kept well below their own spread.
        expected = base.expected(theta, seed, 10 if chosen is None else min(max(reps, 100), 400))
        centred = None if rows is None else rows - column_means(rows)
        return cls(base, base.space(theta), chosen, centred, Warm(base.fit, expected, steps))

    def __str__(self) -> str:
        return "parametric" if self.scheme is None else str(self.scheme)

    def problem(self, rng: np.random.Generator) -> DataProblem:
        """Draw a sample. Resampled statistics are recentred, so that the model fits their population exactly."""
        problem, expected = self.base.data("The bootstrap"), self.warm.expected
        sample = problem.sample
        if self.scheme is None:
            return problem.like(problem.fresh_sample(self.space.theta, rng), new_seed(rng))
        if self.rows is not None:
            rows = self.rows[self.scheme.draw(rng, len(self.rows), None)[0]]
            return problem.changed(
                seed=new_seed(rng), rows=rows, shift=expected - problem.observed + column_means(rows)
            )
        drawn = problem.like(sample.take(*self.scheme.draw(rng, sample.nobs, sample.groups)), new_seed(rng))
        return drawn.changed(shift=expected - problem.observed)

    def fit(self, rng: np.random.Generator) -> Fit:
        with numerics():
            return self.base.repeat(self.problem(rng), self.space, self.warm)

    def figures(self, rng: np.random.Generator) -> tuple[Array, Array, float]:
        """Return one replication's estimates, their covariance, and J."""
        fit = self.fit(rng)
        overidentified = len(fit.efficient.metric) > fit.final.rank
        return fit.final.theta, fit.final.cov, fit.j_statistic() if overidentified else np.nan

    def replay(self, seed: int, index: int) -> pd.Series:
        return pd.Series(self.fit(generator(seed, Stream.BOOTSTRAP, index)).final.theta, index=self.space.names)


def _acceleration(base: Refitter) -> Array:
    """Jackknife the estimator's linear approximation, which needs no search."""
    problem, rows = base.data("The bootstrap"), _rows(base)
    sample, scheme = problem.sample, natural_scheme(problem.sample)
    if rows is not None:
        groups = sample.groups if len(rows) == sample.nobs else None
        parts = (IID() if sample.groups is not None and groups is None else scheme.tuned(rows)).jackknife(
            len(rows), groups
        )
        centre = column_means(rows)
        changes = [-(rows[part] - centre).sum(axis=0) / (len(rows) - len(part)) for part in parts]
    else:
        with numerics():
            companion = next(Evaluator(problem).datasets(base.theta, Batch((Stream.CONDITIONAL,), 1)))
            changes = []
            for part in scheme.tuned(sample.endog.reshape(sample.nobs, -1)).jackknife(sample.nobs, sample.groups):
                keep = np.setdiff1d(np.arange(sample.nobs), part)
                rest = sample.take(keep)
                simulated = problem.auxiliary._one(rest.with_endog(companion[keep])) if sample.exog is not None else 0
                changes.append(problem.auxiliary._one(rest) - simulated)
    return jackknife_acceleration(np.array(changes) @ base.fit.final.sensitivity.T)


def _test(
    name: str, null: str, statistic: float, draws: Array, n_failed: int, world: World, seed: int, side: str = "greater"
) -> HypothesisTest:
    finite = draws[np.isfinite(draws)]
    n_failed += len(draws) - len(finite)
    return HypothesisTest(
        name,
        statistic,
        monte_carlo_pvalue(statistic, finite, side, n_failed=n_failed),
        null=null,
        distribution=f"{world} bootstrap, {len(finite) + n_failed} replications",
        note="The level holds in large samples.",
        null_distribution=finite,
        n_failed=n_failed,
        seed=seed,
    )


def bootstrap(
    base: Refitter, bse: Array, j_test: HypothesisTest, reps: int, scheme: Any, seed: int, steps: int | None, **run: Any
) -> BootstrapResults:
    """Repeat the estimator on resampled or simulated data."""
    reps = check_count(reps, "reps", 2)
    world = World.of(base, base.theta, scheme, reps, seed, steps)
    outcome = replicate(world.figures, reps, seed=seed, key=(Stream.BOOTSTRAP,), label="bootstrap replications", **run)
    thetas, covs, js = (np.array(column) for column in zip(*outcome.values, strict=True))
    if np.isfinite(j_test.pvalue):
        j_test = _test("Bootstrap J test", j_test.null, j_test.statistic, js, len(outcome.failures), world, seed)
    return BootstrapResults(
        pd.Series(base.theta, index=world.space.names),
        thetas,
        scheme=str(world),
        seed=seed,
        bse=bse,
        draws_bse=np.sqrt(np.abs(covs.diagonal(axis1=1, axis2=2))),
        acceleration=functools.partial(_acceleration, base),
        failures=outcome.failures,
        j_test=j_test,
        replay=functools.partial(world.replay, seed),
    )


def bootstrap_test(
    base: Refitter,
    null: Mapping[str, float],
    alternative: str,
    reps: int,
    scheme: Any,
    seed: int,
    steps: int | None,
    **run: Any,
) -> HypothesisTest:
    """Compare a Wald or t statistic with its replications in a population where the null holds."""
    check_choice(alternative, "alternative", ("two-sided", "greater", "less"))
    reps = check_count(reps, "reps")
    if alternative != "two-sided" and len(null) > 1:
        raise ValueError("A one-sided alternative applies to a null with one parameter.")
    tested, values = [base.fit.final.space.names.index(name) for name in null], np.array(list(null.values()))
    if base.fit.final.unidentified(np.eye(len(base.theta))[tested]).any():
        raise ValueError(
            "The null names a parameter that is not identified, so it has no Wald statistic. Use pmc_test."
        )

    def statistic(theta: Array, cov: Array) -> float:
        sd = np.sqrt(cov.diagonal()[tested])
        ratios = (theta[tested] - values) / sd
        if alternative != "two-sided" or not np.isfinite(ratios).all():
            return float(ratios.sum())
        return float(ratios @ np.linalg.pinv(cov[np.ix_(tested, tested)] / np.outer(sd, sd)) @ ratios)

    world = World.of(base, base.restricted(null).theta, "parametric" if scheme is None else scheme, reps, seed, steps)
    outcome = replicate(world.figures, reps, seed=seed, key=(Stream.TEST,), label="bootstrap replications", **run)
    with numerics():
        draws = np.array([statistic(theta, cov) for theta, cov, _ in outcome.values])
    name, side = ("Bootstrap Wald test", "greater") if alternative == "two-sided" else ("Bootstrap t test", alternative)
    observed = statistic(base.theta, base.fit.final.cov)
    test = _test(name, describe(null), observed, draws, len(outcome.failures), world, seed, side)
    return replace(test, alternative=alternative)


def describe(null: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in null.items())

"""The bootstrap of a fit, and bootstrap tests."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.replications import replicate
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count, warn
from simest.auxiliary.moments import Moments
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation.covariance import Noise
from simest.estimation.evaluator import Evaluator
from simest.estimation.pipeline import Fit, Warm
from simest.estimation.problem import DataProblem
from simest.estimation.replication import Refitter, numerics
from simest.estimation.resampler import TIED, DataResampler, Resampler, errors, natural_scheme
from simest.estimation.space import Space
from simest.exceptions import ConvergenceWarning
from simest.inference.bootstrap import BootstrapResults, jackknife_acceleration
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.resampling import IID, SCHEMES, Cluster, Scheme, resolve_scheme
from simest.inference.result import HypothesisTest


def _resampler(base: Refitter, scheme: Scheme) -> Resampler | None:
    plan = replace(base.fit.plan, held={})
    with numerics():
        noise = Noise(Evaluator(base.problem), base.options.cov_type, None, True, plan, True)
        return noise.resampling(scheme, base.theta if plan.conditional else None, True)


def _scheme(base: Refitter, scheme: Any) -> Scheme | None:
    """Return the resampling scheme, or None for the parametric bootstrap."""
    problem = base.data("The bootstrap")
    if isinstance(scheme, str):
        check_choice(scheme, "scheme", ("parametric", *SCHEMES))
    # Blocks cannot refit the estimate at which a score is taken, and without that large errors have no root.
    if scheme == "parametric" or (scheme is None and problem.score and problem.sample.dynamic):
        return None
    chosen = natural_scheme(problem, base.fit.plan.kind == "hac") if scheme is None else resolve_scheme(scheme)
    if isinstance(chosen, Cluster) and problem.sample.groups is None:
        raise ValueError('scheme="cluster" needs a fit with groups=.')
    if problem.sample.groups is not None and not isinstance(chosen, Cluster):
        raise ValueError(f'The fit has groups, which {chosen} would split. Use scheme="cluster" or "parametric".')
    return chosen


def _refits_data(base: Refitter, scheme: Scheme) -> bool:
    """Tell whether a plug-in can be refitted to resampled rows, with the simulator following the new design.

    Users' functions may hold regressors, labels or a sample size of their own. There, and for time series,
    only the statistics are resampled.
    """
    problem = base.data("The bootstrap")
    sample = problem.sample
    if isinstance(problem.auxiliary, Moments) or not isinstance(scheme, IID | Cluster) or sample.dynamic:
        return False
    return problem.model.self_contained or not (base.fit.plan.conditional or sample.groups is not None)


@dataclass(frozen=True)
class World:
    """A population in which `space.theta` is true, and the estimator that is repeated on its samples."""

    base: Refitter
    space: Space
    scheme: Scheme | None
    resampler: Resampler | None
    warm: Warm

    @classmethod
    def of(cls, base: Refitter, theta: Array, scheme: Any, reps: int, seed: int, steps: int | None) -> World:
        steps = None if steps is None else check_count(steps, "steps")
        chosen, resampler = _scheme(base, scheme), None
        if chosen is not None and not _refits_data(base, chosen):
            resampler = _resampler(base, chosen)
            joins = isinstance(resampler, DataResampler) and not isinstance(chosen, IID | Cluster)
            if scheme is None and (resampler is None or joins):
                resampler = None
            elif resampler is None:
                raise ValueError(f'{TIED} Pass what it needs as exog=, or use scheme="parametric".')
            elif joins:
                errors(resampler, base.problem.moment_names, generator(seed, Stream.PROBE), 40)
            chosen = None if resampler is None else resampler.scheme
        # The error of this mean shifts every replication, so it is kept well below their own spread.
        expected = base.expected(theta, seed, 10 if chosen is None else min(max(reps, 100), 400))
        return cls(base, base.space(theta), chosen, resampler, Warm(base.fit, expected, steps))

    def __str__(self) -> str:
        return "parametric" if self.scheme is None else str(self.scheme)

    def __reduce__(self) -> tuple[Any, ...]:
        # Bootstrap results keep their world for replays, and users' lambdas are beyond plain pickle.
        import cloudpickle

        return _revive, (cloudpickle.dumps(vars(self)),)

    def problem(self, rng: np.random.Generator) -> DataProblem:
        """Draw a sample. Resampled statistics are recentred, so that the model fits their population exactly."""
        problem = self.base.data("The bootstrap")
        sample, shift = problem.sample, self.warm.expected - problem.observed
        if self.scheme is None:
            return problem.like(problem.fresh_sample(self.space.theta, rng), new_seed(rng))
        if self.resampler is None:
            drawn = problem.like(sample.take(*self.scheme.draw(rng, sample.nobs, sample.groups)), new_seed(rng))
            return drawn.copy_with(shift=shift)
        error, rows = self.resampler.draw(rng)
        if not np.isfinite(error).all():
            raise ValueError("The resampled moments are NaN or infinite.")
        return problem.copy_with(seed=new_seed(rng), rows=rows, shift=shift + error)

    def fit(self, rng: np.random.Generator) -> Fit:
        with numerics():
            problem, original, warm = self.problem(rng), self.base.data("The bootstrap"), self.warm
            if problem.score and problem.sample is not original.sample and not warm.steps:
                # The score is now taken at the new data's estimate, which moves it by their mean score at the old one.
                # That only guides a search: as the first of a few steps it would narrow the spread in short samples.
                warm = replace(warm, expected=warm.expected - original.auxiliary._one(problem.sample))
            return self.base.repeat(problem, self.space, warm)

    def figures(self, rng: np.random.Generator) -> tuple[Array, Array, float, bool]:
        """Return one replication's estimates, their covariance, J, and whether its search converged."""
        fit = self.fit(rng)
        overidentified = len(fit.efficient.metric) > fit.final.rank
        return fit.final.theta, fit.final.cov, fit.j_statistic() if overidentified else np.nan, fit.converged

    def replay(self, seed: int, index: int) -> pd.Series:
        return pd.Series(self.fit(generator(seed, Stream.BOOTSTRAP, index)).final.theta, index=self.space.names)

    def acceleration(self) -> Array:
        """Jackknife the estimator's linear approximation, which needs no search."""
        resampler = self.resampler or _resampler(self.base, natural_scheme(self.base.data("The bootstrap")))
        if resampler is None:
            raise ValueError(f'{TIED} A BCa interval needs that; use method="percentile".')
        with numerics():
            return jackknife_acceleration(resampler.jackknife() @ self.base.fit.final.sensitivity.T)


def _revive(state: bytes) -> World:
    return World(**pickle.loads(state))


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
    thetas, covs, js, converged = (np.array(column) for column in zip(*outcome.values, strict=True))
    if converged.mean() < 0.95:
        warn(
            f"The search did not converge in {np.sum(~converged)} of {reps} bootstrap replications. They are kept, "
            "but the intervals may not hold. Use pmc_conf_set.",
            ConvergenceWarning,
        )
    if np.isfinite(j_test.pvalue):
        j_test = _test("Bootstrap J test", j_test.null, j_test.statistic, js, len(outcome.failures), world, seed)
    return BootstrapResults(
        pd.Series(base.theta, index=world.space.names),
        thetas,
        scheme=str(world),
        seed=seed,
        bse=bse,
        draws_bse=np.sqrt(np.abs(covs.diagonal(axis1=1, axis2=2))),
        acceleration=world.acceleration,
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
        draws = np.array([statistic(theta, cov) for theta, cov, *_ in outcome.values])
    name, side = ("Bootstrap Wald test", "greater") if alternative == "two-sided" else ("Bootstrap t test", alternative)
    observed = statistic(base.theta, base.fit.final.cov)
    test = _test(name, describe(null), observed, draws, len(outcome.failures), world, seed, side)
    return replace(test, alternative=alternative)


def describe(null: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in null.items())

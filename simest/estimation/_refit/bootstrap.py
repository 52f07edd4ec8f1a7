"""The bootstrap of a fit, and bootstrap tests."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.replications import replicate
from simest._utils.aliases import alias_index
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count, warn
from simest.draws.seeding import Stream
from simest.estimation._refit.population import Population
from simest.estimation._refit.refitter import Refitter, describe_null
from simest.estimation._store.evaluator import numerics
from simest.exceptions import ConvergenceWarning
from simest.inference.bootstrap import BootstrapResults
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.resampling import Scheme
from simest.inference.result import HypothesisTest

_LABEL = "bootstrap replications"
# More unconverged replications than this can move the ends of a 95% interval.
_MOST_UNCONVERGED_SHARE = 0.05


def bootstrap(
    base: Refitter,
    bse: Array,
    j_test: HypothesisTest,
    reps: int,
    scheme: str | Scheme | None,
    seed: int,
    steps: int | None,
    **run: Any,
) -> BootstrapResults:
    """Repeat the estimator on resampled or simulated data."""
    reps = check_count(reps, "reps", 2)
    population = Population.of(base, base.theta, scheme, reps, seed, steps, keep_misfit=True)
    outcome = replicate(population.replicate, reps, seed=seed, key=(Stream.BOOTSTRAP,), label=_LABEL, **run)
    replications = outcome.values
    n_unconverged = sum(not replication.converged for replication in replications)
    if n_unconverged > _MOST_UNCONVERGED_SHARE * len(replications):
        warn(
            f"The search did not converge in {n_unconverged} of {reps} bootstrap replications. They are kept, "
            "but the intervals may not hold. Use pmc_conf_set.",
            ConvergenceWarning,
        )
    if np.isfinite(j_test.pvalue):
        draws = np.array([replication.j_statistic for replication in replications])
        n_failed = len(outcome.failures)
        j_test = _test("Bootstrap J test", j_test.null, j_test.statistic, draws, n_failed, population, seed)
    return BootstrapResults(
        pd.Series(base.theta, index=alias_index(base.names)),
        np.array([replication.theta for replication in replications]),
        scheme=str(population),
        seed=seed,
        bse=bse,
        draws_bse=np.sqrt(np.abs([replication.cov.diagonal() for replication in replications])),
        acceleration=population.acceleration,
        failures=outcome.failures,
        j_test=j_test,
        replay=functools.partial(population.replay, seed),
    )


def bootstrap_test(
    base: Refitter,
    null: Mapping[str, float],
    alternative: str,
    reps: int,
    scheme: str | Scheme | None,
    seed: int,
    steps: int | None,
    **run: Any,
) -> HypothesisTest:
    """Compare a Wald or t statistic with its replications in a population where the null holds."""
    check_choice(alternative, "alternative", ("two-sided", "greater", "less"))
    reps = check_count(reps, "reps")
    is_two_sided = alternative == "two-sided"
    if not is_two_sided and len(null) > 1:
        raise ValueError("A one-sided alternative applies to a null with one parameter.")
    tested = [base.names.index(name) for name in null]
    if base.fit.final.unidentified(np.eye(len(base.theta))[tested]).any():
        raise ValueError(
            "The null names a parameter that is not identified, so it has no Wald statistic. Use pmc_test."
        )

    def statistic(theta: Array, cov: Array) -> float:
        sd = np.sqrt(cov.diagonal()[tested])
        ratios = (theta[tested] - list(null.values())) / sd
        if not is_two_sided or not np.isfinite(ratios).all():
            return float(ratios.sum())
        return float(ratios @ np.linalg.pinv(cov[np.ix_(tested, tested)] / np.outer(sd, sd)) @ ratios)

    if scheme is None and base.problem.known_covariance is None:
        scheme = "parametric"
    population = Population.of(base, base.restricted(null).theta, scheme, reps, seed, steps, keep_misfit=False)
    outcome = replicate(population.replicate, reps, seed=seed, key=(Stream.TEST,), label=_LABEL, **run)
    with numerics():
        draws = np.array([statistic(replication.theta, replication.cov) for replication in outcome.values])
    observed = statistic(base.theta, base.fit.final.cov.total)
    name = "Bootstrap Wald test" if is_two_sided else "Bootstrap t test"
    side = "greater" if is_two_sided else alternative
    test = _test(name, describe_null(null), observed, draws, len(outcome.failures), population, seed, side)
    return replace(test, alternative=alternative)


def _test(
    name: str,
    null: str,
    statistic: float,
    draws: Array,
    n_failed: int,
    population: Population,
    seed: int,
    side: str = "greater",
) -> HypothesisTest:
    finite = draws[np.isfinite(draws)]
    n_failed += len(draws) - len(finite)
    return HypothesisTest(
        name,
        statistic,
        monte_carlo_pvalue(statistic, finite, side, n_failed=n_failed),
        null=null,
        distribution=f"{population} bootstrap, {len(finite) + n_failed} replications",
        note="The level holds in large samples.",
        null_distribution=finite,
        n_failed=n_failed,
        seed=seed,
    )

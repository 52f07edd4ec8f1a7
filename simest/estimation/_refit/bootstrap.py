"""The bootstrap of a fit, and bootstrap tests."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.trials import attempt
from simest._utils.aliases import alias_index
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count, warn
from simest.draws.seeding import Stream
from simest.estimation._fit.fit import Estimated
from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.engine import Engine, Replications, agreement
from simest.estimation._replication.population import population, with_misfit
from simest.estimation._replication.refits import NewtonRefit, Refit, RobustRefit
from simest.estimation._replication.refitter import Refitter, describe_null
from simest.estimation._replication.restricted import restricted
from simest.estimation._replication.samplers import Parametric, Sampler
from simest.estimation._store.evaluator import numerics
from simest.exceptions import ConvergenceWarning, ReplicationWarning
from simest.inference.bootstrap import BootstrapResults
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.resampling import Scheme
from simest.inference.result import HypothesisTest

_LABEL = "bootstrap replications"
# More unconverged replications than this can move the ends of a 95% interval.
_MOST_UNCONVERGED_SHARE = 0.05
# A misfit matters if it changes a standard error by this factor.
_MISFIT_MATTERS = 1.25
# A live bootstrap that solves a user's model this often mentions the emulator.
_MANY_EVALUATIONS = 1000


def bootstrap(
    base: Refitter,
    bse: Array,
    j_test: HypothesisTest,
    reps: int,
    scheme: str | Scheme | None,
    seed: int,
    steps: int | None,
    emulate: bool,
    **run: Any,
) -> BootstrapResults:
    """Repeat the estimator on resampled or simulated data."""
    reps = check_count(reps, "reps", 2)
    refit = _refit(base, steps, emulate)
    sampler = population(base, base.theta, scheme, reps, seed)
    model = EmulatedModel.around(base, seed) if emulate else None
    if base.fit.misspecification is not None and steps is None and not isinstance(sampler, Parametric):
        sampler = with_misfit(sampler, seed)
        model = model and model.with_own_slopes()
        refit = RobustRefit(base.fit, base.options, guide=model or _guide(base, seed))
    else:
        _warn_if_spread_differs(base, sampler)
    engine = Engine(sampler, replace(refit, model=model), seed, (Stream.BOOTSTRAP,))
    outcome = engine.run(reps, label=_LABEL, hint=_hint(base, emulate), **run)
    replications = outcome.values
    n_unconverged = sum(not replication.converged for replication in replications)
    if n_unconverged > _MOST_UNCONVERGED_SHARE * len(replications):
        warn(
            f"The search did not converge in {n_unconverged} of {reps} bootstrap replications. They are kept, "
            "but the intervals may not hold. Use pmc_conf_set.",
            ConvergenceWarning,
        )
    note = _note(base, outcome, emulate)
    if np.isfinite(j_test.pvalue):
        draws = np.array([replication.j_statistic for replication in replications])
        j_test = _test("Bootstrap J test", j_test.null, j_test.statistic, draws, engine, outcome, note)
    return BootstrapResults(
        pd.Series(base.theta, index=alias_index(base.names)),
        np.array([replication.theta for replication in replications]),
        scheme=str(sampler),
        seed=seed,
        bse=bse,
        draws_bse=np.sqrt(np.abs([replication.cov.diagonal() for replication in replications])),
        acceleration=functools.partial(_acceleration, engine),
        failures=outcome.failures,
        j_test=j_test,
        replay=functools.partial(_replay, engine),
        note=note,
    )


def _refit(base: Refitter, steps: int | None, emulate: bool) -> Refit:
    check_choice(emulate, "emulate", (True, False))
    if steps is None:
        return Refit(base.fit, base.options)
    return NewtonRefit(base.fit, base.options, steps=check_count(steps, "steps"))


def _guide(base: Refitter, seed: int) -> EmulatedModel | None:
    """Return an emulator from whose minima the searches on rough moments set out."""
    if not base.fit.minima[0].nonsmooth:
        return None
    model = attempt(lambda: EmulatedModel.around(base, seed))
    return model and model.with_own_slopes()


def _acceleration(engine: Engine) -> Array:
    return engine.sampler.acceleration()


def _replay(engine: Engine, index: int) -> pd.Series:
    """Return the estimates of one replication again."""
    base = engine.sampler.base.confirmed()
    replication = replace(engine, sampler=replace(engine.sampler, base=base)).one(index)
    return pd.Series(replication.theta, index=alias_index(base.names))


def _hint(base: Refitter, emulate: bool) -> str:
    return "" if emulate or base.problem.model.self_contained else "emulate=True solves the model far less often"


def _note(base: Refitter, outcome: Replications, emulate: bool) -> str:
    n_evaluations = sum(replication.n_evaluations for replication in outcome.values)
    if n_evaluations >= _MANY_EVALUATIONS and (hint := _hint(base, emulate)):
        return f"The replications took {n_evaluations:,} evaluations; {hint}."
    return agreement(base.fit, outcome.gaps)


def _warn_if_spread_differs(base: Refitter, sampler: Sampler) -> None:
    """Warn of a bootstrap whose population lacks what the fit's own standard errors count."""
    fit = base.fit
    is_parametric = isinstance(sampler, Parametric)
    if is_parametric and base.problem.has_unequal_weights:
        warn(
            "The parametric bootstrap simulates outcomes that are unrelated to the sampling weights. If the weights "
            "depend on the outcomes, its spread is not that of the estimates. Use the default scheme.",
            ReplicationWarning,
        )
    if (fit.misspecification is not None or fit.noise.series_share) and _differs_from_textbook(fit, is_parametric):
        warn(
            "J rejects the model, or the data vary more than it does. This bootstrap describes a population that the "
            "model fits, so its spread is not that of the estimates. Use the fit's own standard errors, or a "
            "resampling scheme without steps=.",
            ReplicationWarning,
        )


def _differs_from_textbook(fit: Estimated, is_parametric: bool) -> bool:
    textbook = replace(fit.final, corrected_cov=None)
    if is_parametric and fit.noise.series_share:
        textbook = textbook.with_data_covariance(fit.noise.data.matrix)
    variances = textbook.inflated(fit.distributions.inflation).cov.total.diagonal()
    ratios = np.sqrt(fit.final.cov.total.diagonal()[variances > 0] / variances[variances > 0])
    return bool(np.any(np.abs(np.log(ratios)) > np.log(_MISFIT_MATTERS)))


def bootstrap_test(
    base: Refitter,
    null: Mapping[str, float],
    alternative: str,
    reps: int,
    scheme: str | Scheme | None,
    seed: int,
    steps: int | None,
    emulate: bool,
    **run: Any,
) -> HypothesisTest:
    """Compare a Wald or t statistic with its replications in a population where the null holds."""
    check_choice(alternative, "alternative", ("two-sided", "greater", "less"))
    reps = check_count(reps, "reps")
    refit = _refit(base, steps, emulate)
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
    theta = restricted(base, null).theta
    sampler = population(base, theta, scheme, reps, seed)
    if isinstance(sampler, Parametric) and base.problem.has_unequal_weights:
        # A statistic is a pivot only if each sample has its own covariance.
        sampler = replace(sampler, reestimated=1.0)
    model = EmulatedModel.around(base, seed, theta) if emulate else None
    engine = Engine(sampler, replace(refit, model=model), seed, (Stream.TEST,))
    outcome = engine.run(reps, label=_LABEL, hint=_hint(base, emulate), **run)
    with numerics():
        draws = np.array([statistic(replication.theta, replication.cov) for replication in outcome.values])
    observed = statistic(base.theta, base.fit.final.cov.total)
    name = "Bootstrap Wald test" if is_two_sided else "Bootstrap t test"
    side = "greater" if is_two_sided else alternative
    test = _test(name, describe_null(null), observed, draws, engine, outcome, _note(base, outcome, emulate), side)
    return replace(test, alternative=alternative)


def _test(
    name: str,
    null: str,
    statistic: float,
    draws: Array,
    engine: Engine,
    outcome: Replications,
    note: str,
    side: str = "greater",
) -> HypothesisTest:
    finite = draws[np.isfinite(draws)]
    n_failed = len(outcome.failures) + len(draws) - len(finite)
    return HypothesisTest(
        name,
        statistic,
        monte_carlo_pvalue(statistic, finite, side, n_failed=n_failed),
        null=null,
        distribution=f"{engine.sampler} bootstrap, {len(finite) + n_failed} replications",
        note=f"The level holds in large samples. {note}".strip(),
        null_distribution=finite,
        n_failed=n_failed,
        seed=engine.seed,
    )

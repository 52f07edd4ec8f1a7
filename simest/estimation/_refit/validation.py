"""Whether the fitted model predicts the moments of data that it has not seen.

The test asks for parameters that suit both the estimate, within its errors, and the new moments, within theirs. If
the moments are linear, that is Wald's test of the prediction errors. Unlike that, it survives their curvature, which
a large holdout sees across the errors of a small fit.

Fresh data sets take the place of the fit's own. Those also gave its slopes, and their variance is known only at the
estimate, so with skewed moments their noise is largest where it is reported as least.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from simest._utils.linalg import covariance_root, identified_directions, sample_covariance, svd, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._fit.small_samples.j_test import rank_pvalue
from simest.estimation._fit.small_samples.linear_replications import LinearReplications
from simest.estimation._fit.small_samples.samples import samples
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.problem import Batch, Problem, Simulated
from simest.estimation._refit import counterfactual
from simest.estimation._refit.holdout import noise_of_holdout
from simest.estimation._refit.untargeted import with_intervals
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import contrasts
from simest.estimation._report.diagnostics import fit_table
from simest.estimation._report.intervals import Intervals
from simest.estimation._report.record import Record
from simest.estimation._report.reference import wald_pvalue
from simest.estimation._search.minimum import Accuracy, Minimum, Objective, Point
from simest.estimation._search.searches import LocalSearch
from simest.estimation._store.evaluator import Evaluator, numerics, usable
from simest.estimation._worst_case import UNKNOWN_CORRELATIONS, WorstCase
from simest.inference.result import HypothesisTest

_NAME = "Test of the prediction of new data"
_NULL = "The model predicts every moment of the new data"
# The prediction averages this many data sets, or this many for each moment.
_SETS = 100
_SETS_PER_MOMENT = 10
# Each sample is replicated this many times, and each replication is paired with this many of the other's.
_REPLICATIONS = 199
_PAIRINGS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Validation(HypothesisTest):
    """A `HypothesisTest` of new data, as `Results.validate` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each moment of the new data, with the columns of `Results.moment_fit`.
    """

    table: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __str__(self) -> str:
        shown = self.table[["observed", "simulated", "difference", "t"]]
        return f"{super().__str__()}\n{shown.to_string(float_format='{:.4g}'.format)}"


class _Replicated(NamedTuple):
    """The errors of replications, and the covariance that each reports for its own."""

    errors: Array
    covs: Array

    @classmethod
    def normal(cls, cov: Array, count: int, rng: np.random.Generator) -> _Replicated:
        root = covariance_root(cov)
        return cls(rng.standard_normal((count, len(root))) @ root, np.broadcast_to(cov, (count, *cov.shape)))


class _Fresh(NamedTuple):
    """The fit's own moments from fresh data sets: their mean at the estimate, its covariance, and a `few` of them."""

    evaluator: Evaluator
    mean: Array
    noise: Array
    few: Array

    @classmethod
    def of(cls, base: Refitter, seed: int) -> _Fresh:
        evaluator = base.evaluator(seed)
        is_random = base.fit.unadjusted.moment_cov.simulation.any()
        counts = (max(_SETS, base.problem.n_sim), counterfactual.N_SETS) if is_random else (2, 1)
        sets, few = (evaluator.fresh(base.theta, Stream.VALIDATION, count) for count in counts)
        sets = usable(sets, "the validation")
        return cls(evaluator, sets.mean(axis=0), sample_covariance(sets - sets[0]) / len(sets), few)

    def at(self, theta: Array) -> Array:
        changes = self.evaluator.fresh(theta, Stream.VALIDATION, len(self.few)) - self.few
        return self.mean + changes[np.isfinite(self.few).all(axis=1)].mean(axis=0)


def validate(base: Refitter, intervals: Intervals, holdout: Problem, seed: int) -> Validation:
    """Compare the moments of the `holdout` with the model's at the estimate. The `base` must be confirmed."""
    record = intervals.record
    with numerics():
        names = holdout.moment_names
        statistics = functools.partial(counterfactual.each_set, holdout.simulated_design)
        n_sets = max(_SETS, _SETS_PER_MOMENT * len(names))
        simulated = counterfactual.simulate_around(base, record, statistics, n_sets, names, base.work.workers)
        of_model = sample_covariance(simulated.sets - simulated.sets[0])
        noise = noise_of_holdout(base, holdout)
        cov = _with_model_variances(noise.data.matrix, noise, of_model) + of_model / len(simulated.sets)
        table = _table(base, intervals, holdout, simulated, cov.diagonal())
        if not (base.fit.minima[0].converged and np.isfinite(simulated.gradients).all()):
            note = "There is no test: the search did not converge, or the model has no solution around the estimate."
            return Validation(_NAME, math.nan, math.nan, _NULL, note=note, table=table)
        rng = generator(seed, Stream.VALIDATION, 1)
        test = _Test(base, record, holdout, simulated, noise, cov, _Fresh.of(base, new_seed(rng)))
        statistic = test.statistic()
        pvalue, distribution, draws = test.reference(statistic, of_model, rng)
    note = ""
    if record.j_pvalue <= 0.05:
        note = "J rejects the model in the fit's own data, so new data like those are likely to reject it too."
    return Validation(_NAME, statistic, pvalue, _NULL, distribution, test.df, None, note, draws, seed=seed, table=table)


def _with_model_variances(cov: Array, noise: Noise, of_model: Array) -> Array:
    """A bin that is empty by chance has the model's variance. Published moments may really be exact."""
    is_empty = (cov.diagonal() <= noise.floor**2) & (noise.method.name != "published")
    return cov + np.diag(of_model.diagonal() * is_empty)


def _table(
    base: Refitter, intervals: Intervals, holdout: Problem, simulated: counterfactual.Simulated, variances: Array
) -> pd.DataFrame:
    record = intervals.record
    gradients = np.nan_to_num(simulated.gradients)
    remaining = variances + record.variances(gradients)
    remaining[contrasts.open_functions(record, gradients) | np.isnan(simulated.gradients).any(axis=1)] = np.nan
    table = fit_table(holdout.moment_names, holdout.observed, simulated.values, variances, remaining)
    return with_intervals(
        table, counterfactual.along_region(intervals, base, simulated.quantities(remaining)), variances
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Stacked(Problem):
    """Any function of the parameters, in the form that the search takes."""

    function: Callable[[Array], Array]

    description: ClassVar[str] = "the estimates and the new moments"

    def start(self, known: Mapping[str, float]) -> Array:
        raise NotImplementedError

    def draw(self, batch: Batch) -> Array:
        return np.zeros(batch.size)

    def simulate(self, thetas: Array, shocks: Any, strict: bool = False) -> Simulated:
        return Simulated(np.array([[self.function(theta)] for theta in thetas]))


@dataclass(frozen=True, eq=False)
class _Test:
    """The free estimates stacked on the new moments, whose own errors have the covariance `cov`."""

    base: Refitter
    record: Record
    holdout: Problem
    simulated: counterfactual.Simulated
    noise: Noise
    cov: Array
    fresh: _Fresh

    @functools.cached_property
    def _cov_of_estimates(self) -> Array:
        final = self.base.fit.final
        return replace(final.cov, simulation=final.sensitivity @ self.fresh.noise @ final.sensitivity.T).total

    @property
    def _free(self) -> Array:
        return self.base.fit.final.space.free

    @functools.cached_property
    def _loadings(self) -> Array:
        """What the errors of all parameters add to the stack, where calibrated values stay at their estimates."""
        of_free = np.eye(len(self.record.names))[self._free]
        gradients = self.simulated.gradients
        return np.vstack([of_free, gradients @ self.record.tangent @ of_free - gradients])

    def _stacked_cov(self, of_estimates: Array, of_moments: Array) -> Array:
        cov = self._loadings @ of_estimates @ self._loadings.T
        cov[..., len(self._free) :, len(self._free) :] += of_moments
        return cov

    @functools.cached_property
    def _whitening(self) -> Any:
        floor = np.r_[np.zeros(len(self._free)), self.noise.floor_if_matched]
        return whiten(self._stacked_cov(self._cov_of_estimates, self.cov), floor, self.noise.n_identities)

    @functools.cached_property
    def _jacobian(self) -> Array:
        record = self.record
        return np.vstack([record.sensitivity[self._free] @ record.jacobian, self.simulated.gradients @ record.tangent])

    @functools.cached_property
    def _tested(self) -> Array:
        """The combinations of the stack that no parameter moves."""
        whitened = self._whitening.matrix @ self._jacobian
        identified = identified_directions(whitened)[0]
        unmoved = svd((whitened @ identified).T)[2][identified.shape[1] :]
        return unmoved @ self._whitening.matrix

    @property
    def df(self) -> int:
        return len(self._tested)

    def statistic(self) -> float:
        """Return the least distance of the stack from the model's."""
        final = self.base.fit.final
        space = final.space
        level = self.simulated.values - self.simulated.mean(final.theta)

        def stack(theta: Array) -> Array:
            # The estimate that these parameters' moments would give is linear in the data's errors.
            estimate = final.sensitivity[space.free] @ (self.fresh.at(theta) - self.record.fitted)
            return np.r_[estimate, level + self.simulated.mean(theta)]

        observed = np.r_[np.zeros(len(space.free)), self.holdout.observed]
        whitener = self._whitening.matrix
        criterion = Criterion(observed, whitener, whitener, self._whitening, is_efficient=True)
        start = Point(final.point.x, stack(final.theta), self._jacobian)
        if not len(space.free):
            return criterion.value(start.moments)
        names = [str(row) for row in range(len(observed))]
        model, scheme = self.holdout.model, self.holdout.scheme
        problem = _Stacked(
            observed=observed, moment_names=names, function=stack, model=model, scheme=scheme, n_sim=1, seed=0
        )
        is_known = self.holdout.moment_names == self.record.moment_names
        start_at = Minimum(space, start, nonsmooth=self.base.fit.minima[0].nonsmooth, smoothness_is_known=is_known)
        found = LocalSearch(Accuracy.REPLICATION).minimize(Objective(Evaluator(problem), criterion), start_at)
        return min(criterion.value(found.point.moments), criterion.value(start.moments))

    def reference(self, statistic: float, of_model: Array, rng: np.random.Generator) -> tuple[float, str, Array | None]:
        """Return the p-value, the name of the statistic's law, and any replications of it."""
        if self.holdout.known_covariance is not None:
            return (*self._by_formula(statistic), None)
        estimates = self._of_estimates() or _Replicated.normal(self._cov_of_estimates, _REPLICATIONS, rng)
        moments = self._of_moments(of_model, rng) or _Replicated.normal(self.cov, _REPLICATIONS, rng)
        count = min(len(estimates.errors), len(moments.errors))
        draws = []
        for shift in range(_PAIRINGS):
            others = np.roll(np.arange(count), shift)
            errors = estimates.errors[:count] @ self._loadings.T
            errors[:, len(self._free) :] += moments.errors[others]
            covs = self._tested @ self._stacked_cov(estimates.covs[:count], moments.covs[others]) @ self._tested.T
            errors = errors @ self._tested.T
            draws.append(np.einsum("bi,bij,bj->b", errors, np.linalg.pinv(covs, hermitian=True), errors))
        replicated = np.concatenate(draws)
        return rank_pvalue(statistic, replicated), f"{count} replications of both samples", replicated

    def _by_formula(self, statistic: float) -> tuple[float, str]:
        record = self.record
        parts = ((record.worst_case, record.observed), (self.holdout.worst_case, self.holdout.observed))
        if worst_case := WorstCase.of(*(one.cov if one else np.zeros((len(values),) * 2) for one, values in parts)):
            loadings = np.hstack([self._tested @ self._loadings @ record.response, self._tested[:, len(self._free) :]])
            return worst_case.pvalue(statistic, loadings), UNKNOWN_CORRELATIONS
        denominator_df = max(min(record.reference_df, self.noise.data.df) - self.df + 1, 1)
        name = f"chi2({self.df})" if math.isinf(denominator_df) else f"Hotelling's T2 for {self.df} moments"
        return wald_pvalue(statistic, self.df, denominator_df), name

    def _of_estimates(self) -> _Replicated | None:
        """Repeat the fit, with its weights and standard errors, on data from the model."""
        fit = self.base.fit
        if not (_can_be_replicated(fit.noise) and fit.final.rank):
            return None
        noise = self.base.noise_with_rows()
        sandwich = fit.assessment.sandwich
        found = LinearReplications.run(
            self.fresh.evaluator, fit.weights, noise, sandwich, self.base.theta, _REPLICATIONS
        )
        if found is None:
            return None
        errors, covs, _ = found.outcomes(self.fresh.noise, None)
        inflation = fit.distributions.inflation
        return _Replicated(errors, covs if inflation is None else inflation @ covs @ inflation.T)

    def _of_moments(self, of_model: Array, rng: np.random.Generator) -> _Replicated | None:
        """Replicate the new sample, with the covariance that each replication would estimate."""
        evaluator = Evaluator(self.holdout)
        theta = self.base.theta
        if _can_be_replicated(self.noise):
            stacked = samples(evaluator, self.noise, theta, _REPLICATIONS, _with_covariance, self.base.log)
            found = [(one[: len(self.cov)], one[len(self.cov) :].reshape(self.cov.shape)) for one in stacked]
        elif self.noise.method.name == "simulated":
            all_values = evaluator.fresh(theta, Stream.REPLICATIONS, _REPLICATIONS)
            found = [(values, self.noise.data.matrix) for values in all_values if np.isfinite(values).all()]
        else:
            return None
        if len(found) < _REPLICATIONS / 2:
            return None
        errors = np.array([values for values, _ in found])
        covs = np.array([_with_model_variances(cov, self.noise, of_model) for _, cov in found])
        simulation = _Replicated.normal(of_model / len(self.simulated.sets), len(found), rng)
        return _Replicated(errors - errors.mean(axis=0) + simulation.errors, covs + simulation.covs)


def _with_covariance(statistics: Array, estimate: CovarianceEstimate) -> Array:
    return np.append(statistics, estimate.matrix)


def _can_be_replicated(noise: Noise) -> bool:
    """Tell whether a simulated sample's own covariance is cheap to estimate."""
    return noise.method.uses_contributions or noise.data.jackknife is not None

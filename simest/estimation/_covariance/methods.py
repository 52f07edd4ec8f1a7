"""The ways to estimate the covariance of the observed statistics, a class for each."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.contributions import Dependence, conditional_contributions
from simest.estimation._covariance.jackknife import Jackknife, given_regressors, rescaled
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._covariance.resampling import (
    TIED,
    DataResampler,
    Resampler,
    find_resampler,
    resampler_of_simulated,
)
from simest.estimation._covariance.thinning import covariance_of_thin_resamples, thinned_covariance
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.published import PublishedProblem, Source, joint_covariance, joint_influences
from simest.estimation._problem.statistics import MISMATCH_ERRORS
from simest.estimation._store.evaluator import Evaluator, usable
from simest.inference.resampling import Scheme

# By default a covariance takes this many replications, or this many for each moment if that is more.
_REPS = 400
_REPS_PER_MOMENT = 25
# A misfit raises that up to this number.
MOST_REPS = 10_000
# The scale for a first search takes this share of them, but at least this many.
_FIRST_REPS = 50
_FIRST_REPS_PER_MOMENT = 5
# A jackknife cuts the sample into at least this many parts.
_LEAST_PARTS = 100
# The covariance of m-out-of-n resamples of an order statistic has about this many times n / √m degrees of freedom.
_DF_OF_ORDER_STATISTICS = 0.5


def default_reps(problem: Problem) -> int:
    return max(_REPS, _REPS_PER_MOMENT * len(problem.observed))


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to estimate the covariance. A `conditional` one holds the regressors fixed.

    `note` says why the method was chosen, where the user would expect another. `noise_reps` limits the calls that
    measure the simulation noise, and `reps` fixes the replications of a covariance.
    """

    conditional: bool = False
    note: str = ""
    noise_reps: int | None = None
    reps: int | None = None

    # Whether it takes hundreds of replications, so that a fit measures it once and its own replications reuse it.
    is_expensive: ClassVar[bool] = False
    uses_contributions: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The method's name as a `cov_type`."""

    def needs_estimate(self, problem: Problem) -> bool:
        """Tell whether the covariance depends on the parameters."""
        return self.conditional

    @abstractmethod
    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        """Return the covariance from the data alone. Where an estimate is needed, it serves the first search."""

    def at(self, evaluator: Evaluator, theta: Array, first: CovarianceEstimate) -> CovarianceEstimate:
        """Return the covariance at an estimate. `first` is the one from the data alone."""
        return first

    def extended(self, evaluator: Evaluator, theta: Array, data: CovarianceEstimate, reps: int) -> CovarianceEstimate:
        """Return the estimate `data` from `reps` replications, if it took fewer and their number is left to us."""
        return data

    def of_simulated(
        self, evaluator: Evaluator, theta: Array, endog: Array, data: CovarianceEstimate
    ) -> CovarianceEstimate | None:
        """Return what the method finds in a data set simulated at `theta`, where it found `data` in the observed one.

        None stands for a data set that it cannot serve.
        """
        return None

    def dependence_in(self, evaluator: Evaluator) -> Dependence:
        """Return the dependence that any other sandwich of this fit allows for."""
        return Dependence.declared_by(evaluator.data_problem)


@dataclass(frozen=True, kw_only=True)
class KnownCovariance(Method):
    """The covariance that came with the moments."""

    name = "published"

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        problem = evaluator.problem
        assert isinstance(problem, PublishedProblem)
        return _of_sources(problem.sources)

    def extended(self, evaluator: Evaluator, theta: Array, data: CovarianceEstimate, reps: int) -> CovarianceEstimate:
        return _of_sources(tuple(s if s.bootstrap is None else s.bootstrap.extended(s, reps) for s in data.sources))


def _of_sources(sources: tuple[Source, ...]) -> CovarianceEstimate:
    influences = joint_influences(sources)
    return CovarianceEstimate(
        joint_covariance(sources),
        " + ".join(dict.fromkeys(source.description for source in sources)),
        effective_df=min(source.effective_df for source in sources),
        reps=min(source.reps for source in sources),
        influences=influences if influences.size else None,
        sources=sources,
    )


@dataclass(frozen=True, kw_only=True)
class SandwichCovariance(Method):
    """The covariance of the mean of the contributions. `top_up` is as in `conditional_contributions`."""

    dependence: Dependence
    top_up: bool

    uses_contributions: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.dependence.kind

    def needs_estimate(self, problem: Problem) -> bool:
        # A bootstrap resamples contributions that are conditional already.
        return self.conditional and not problem.is_resampled

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        problem = evaluator.data_problem
        assert problem.observed_contributions is not None
        return self.dependence.covariance(problem, problem.observed_contributions)

    def at(self, evaluator: Evaluator, theta: Array, first: CovarianceEstimate) -> CovarianceEstimate:
        rows, n_conditioning_sets = conditional_contributions(evaluator, theta, self.top_up)
        estimate = replace(
            self.dependence.covariance(evaluator.data_problem, rows), n_conditioning_sets=n_conditioning_sets
        )
        whitening = whiten(first.matrix)
        if not whitening.redundant.any():
            return estimate
        # Simulated means blur a nonlinear identity among the moments, which would then get all the weight.
        projection = first.matrix @ whitening.matrix.T @ whitening.matrix
        return replace(estimate, matrix=projection @ estimate.matrix @ projection.T, projection=projection)

    def of_simulated(
        self, evaluator: Evaluator, theta: Array, endog: Array, data: CovarianceEstimate
    ) -> CovarianceEstimate | None:
        problem = evaluator.data_problem
        rows = problem.contributions(endog)
        if rows is None or len(rows) < 2 or not np.isfinite(rows).all():
            return None
        if data.n_conditioning_sets and data.rows is not None:
            if rows.shape != data.rows.shape:
                return None
            # The conditioning sets' mean is the one that was taken from the observed contributions.
            scale = np.sqrt(data.n_conditioning_sets / (data.n_conditioning_sets + 1))
            rows = data.rows + scale * (rows - problem.observed_contributions)
        estimate = self.dependence.covariance(problem, rows)
        if data.projection is None:
            return estimate
        return replace(estimate, matrix=data.projection @ estimate.matrix @ data.projection.T)

    def dependence_in(self, evaluator: Evaluator) -> Dependence:
        return self.dependence


@dataclass(frozen=True, kw_only=True)
class _ReplicatedCovariance(Method):
    scheme: Scheme | None = None

    is_expensive: ClassVar[bool] = True

    def _count(self, problem: Problem) -> int:
        return self.reps or default_reps(problem)

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        problem = evaluator.data_problem
        if problem.observed_contributions is not None:
            estimate = Dependence.declared_by(problem).covariance(problem, problem.observed_contributions)
            return replace(estimate, rows=None)
        reps = max(_FIRST_REPS, _FIRST_REPS_PER_MOMENT * len(problem.observed))
        try:
            errors = self._resampler(evaluator, None).errors(generator(problem.seed, Stream.COVARIANCE), reps)
            return CovarianceEstimate(sample_covariance(usable(errors, "the bootstrap")), "bootstrap", reps=reps)
        except MISMATCH_ERRORS:
            # These statistics cannot be resampled, and the first search needs only a scale.
            size = np.abs(problem.observed)
            size += 0.1 * size.mean() or 1.0
            return CovarianceEstimate(np.diag(size**2) / problem.nobs, "a guess from the statistics' size")

    def _resampler(self, evaluator: Evaluator, theta: Array | None) -> Resampler:
        problem = evaluator.data_problem
        scheme = self.scheme or problem.resampling_scheme
        # Blocks of contributions keep every lag intact, which blocks of data do not.
        resampler = find_resampler(evaluator, scheme, theta, prefer_contributions=problem.sample.dynamic)
        if resampler is None:
            raise ValueError(f'{TIED} Pass what it needs as exog=, or use cov_type="simulated".')
        return resampler


@dataclass(frozen=True, kw_only=True)
class BootstrapCovariance(_ReplicatedCovariance):
    """The covariance of the statistics over resamples."""

    name = "bootstrap"

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        if self.conditional:
            return super().from_data(evaluator)
        return self._resample(evaluator, None)

    def at(self, evaluator: Evaluator, theta: Array, first: CovarianceEstimate) -> CovarianceEstimate:
        return self._resample(evaluator, theta)

    def of_simulated(
        self, evaluator: Evaluator, theta: Array, endog: Array, data: CovarianceEstimate
    ) -> CovarianceEstimate | None:
        problem = evaluator.data_problem
        assert data.scheme is not None
        resampler = resampler_of_simulated(evaluator, data.scheme, theta if self.conditional else None, endog)
        if resampler is None:
            return None
        # The simulations' share of the variance falls with their number, and the need for precision with it.
        reps = max(self._count(problem) // problem.n_sim, _FIRST_REPS)
        rng = generator(problem.seed, Stream.COVARIANCE, 0, 1)
        errors = resampler.errors(rng, reps)
        errors = errors[np.isfinite(errors).all(axis=1)]
        if len(errors) < reps / 2:
            return None
        return CovarianceEstimate(sample_covariance(errors), data.description, data.effective_df, len(errors))

    def _resample(self, evaluator: Evaluator, theta: Array | None) -> CovarianceEstimate:
        problem = evaluator.data_problem
        reps = self._count(problem)
        resampler = self._resampler(evaluator, theta)
        rng = generator(problem.seed, Stream.COVARIANCE)
        errors = resampler.checked_errors(rng, reps)
        thinned = thinned_covariance(resampler, errors, rng)
        description = f"bootstrap ({resampler.scheme}, {{reps}} replications)"
        estimate = CovarianceEstimate(
            sample_covariance(errors), description, resampler.effective_df, reps, scheme=resampler.scheme
        )
        if thinned is not None:
            estimate = replace(
                estimate,
                matrix=thinned.matrix,
                description=f"bootstrap ({resampler.scheme}, {thinned.n_units} at a time, {{reps}} replications)",
                resample_size=thinned.n_units,
                density_df=_DF_OF_ORDER_STATISTICS * problem.n_units / np.sqrt(thinned.n_units),
            )
        if not isinstance(resampler, DataResampler) or resampler.joins_blocks:
            return estimate
        n_parts = max(_LEAST_PARTS, _REPS_PER_MOMENT * len(problem.observed))
        jackknife = Jackknife.of(problem, resampler.scheme, n_parts, estimate.matrix, evaluator.log)
        if jackknife is not None and jackknife.all_are_smooth:
            # Shares tie as quantiles do, but no density enters their covariance.
            estimate = replace(estimate, density_df=math.inf)
        return _with_influences(estimate, resampler, jackknife)

    def extended(self, evaluator: Evaluator, theta: Array, data: CovarianceEstimate, reps: int) -> CovarianceEstimate:
        n_more = 0 if self.reps else reps - int(data.reps)
        n_parts = 0 if data.jackknife is None else len(data.jackknife.shares)
        needs_parts = 0 < n_parts < min(reps, evaluator.problem.n_units)
        if n_more < 2 and not needs_parts:
            return data
        resampler = self._resampler(evaluator, theta if self.conditional else None)
        if n_more > 1:
            data = _with_more_resamples(data, resampler, n_more)
        if data.jackknife is None or not isinstance(resampler, DataResampler):
            return data
        # The parts stand in for units in fourth moments, which need many more of them than a covariance does.
        jackknife = data.jackknife.with_parts(
            resampler.problem, resampler.scheme, min(max(reps**2 // n_parts, n_parts), MOST_REPS)
        )
        return _with_influences(data, resampler, jackknife)


def _with_more_resamples(data: CovarianceEstimate, resampler: Resampler, count: int) -> CovarianceEstimate:
    rng = generator(resampler.problem.seed, Stream.MORE_RESAMPLES, int(data.reps))
    if data.resample_size is None:
        return data.pooled_with(sample_covariance(usable(resampler.errors(rng, count), "the bootstrap")), count)
    matrix = covariance_of_thin_resamples(resampler, data.resample_size, count, rng)
    return data if matrix is None else data.pooled_with(matrix, count)


def _with_influences(
    estimate: CovarianceEstimate, resampler: DataResampler, jackknife: Jackknife | None
) -> CovarianceEstimate:
    if jackknife is None:
        return estimate
    problem = resampler.problem
    influences = jackknife.influences(problem, problem.sample.endog, resampler.log)
    influences = given_regressors(
        influences, jackknife.of_regressors(problem, resampler.conditioning_sets, resampler.log)
    )
    return replace(estimate, influences=rescaled(influences, estimate.matrix), jackknife=jackknife)


@dataclass(frozen=True, kw_only=True)
class SimulatedCovariance(_ReplicatedCovariance):
    """The covariance of the statistics over data sets simulated at the estimate."""

    name = "simulated"

    def needs_estimate(self, problem: Problem) -> bool:
        return True

    def at(self, evaluator: Evaluator, theta: Array, first: CovarianceEstimate) -> CovarianceEstimate:
        values = usable(evaluator.fresh(theta, Stream.COVARIANCE, self._count(evaluator.problem)), "the covariance")
        return CovarianceEstimate(sample_covariance(values), "simulated ({reps} data sets)", reps=len(values))

    def extended(self, evaluator: Evaluator, theta: Array, data: CovarianceEstimate, reps: int) -> CovarianceEstimate:
        return data if self.reps else with_more_simulations(evaluator, theta, data, reps)


def with_more_simulations(
    evaluator: Evaluator, theta: Array, data: CovarianceEstimate, reps: int
) -> CovarianceEstimate:
    """Return a covariance of simulated statistics from `reps` data sets, if it took fewer."""
    if reps <= data.reps + 1:
        return data
    values = usable(evaluator.fresh(theta, Stream.MORE_RESAMPLES, reps - int(data.reps)), "the covariance")
    return data.pooled_with(sample_covariance(values), len(values))

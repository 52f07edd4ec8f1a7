"""The ways to estimate the covariance of the observed statistics, a class for each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.contributions import Dependence, conditional_contributions
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._covariance.resampling import TIED, Resampler, find_resampler
from simest.estimation._covariance.thinning import thinned_covariance
from simest.estimation._problem.evaluator import Evaluator, usable
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.statistics import MISMATCH_ERRORS

# By default a covariance takes this many replications, or this many for each moment if that is more.
_REPS = 400
_REPS_PER_MOMENT = 25
# The scale for a first search takes this share of them, but at least so many.
_FIRST_REPS = 50
_FIRST_REPS_PER_MOMENT = 5


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to estimate the covariance. A `conditional` one holds the regressors fixed.

    `note` says why the method was chosen, where the user would expect another. `noise_reps` limits the calls that
    measure the simulation noise.
    """

    conditional: bool = False
    note: str = ""
    noise_reps: int | None = None

    # Whether it takes hundreds of replications, so that a fit measures it once and its own replications reuse it.
    is_expensive: ClassVar[bool] = False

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

    def dependence_in(self, evaluator: Evaluator) -> Dependence:
        """Return the dependence that any other sandwich of this fit allows for."""
        return Dependence.declared_by(evaluator.data_problem)


@dataclass(frozen=True, kw_only=True)
class KnownCovariance(Method):
    """The covariance that came with the moments."""

    name = "published"

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        matrix = evaluator.problem.known_covariance
        assert matrix is not None
        return CovarianceEstimate(matrix, "published")


@dataclass(frozen=True, kw_only=True)
class SandwichCovariance(Method):
    """The covariance of the mean of the contributions. `top_up` is as in `conditional_contributions`."""

    dependence: Dependence
    top_up: bool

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
        rows = conditional_contributions(evaluator, theta, self.top_up)
        estimate = self.dependence.covariance(evaluator.data_problem, rows)
        whitening = whiten(first.matrix)
        if not whitening.redundant.any():
            return estimate
        # Simulated means blur a nonlinear identity among the moments, which would then get all the weight.
        projection = first.matrix @ whitening.matrix.T @ whitening.matrix
        return replace(estimate, matrix=projection @ estimate.matrix @ projection.T)

    def dependence_in(self, evaluator: Evaluator) -> Dependence:
        return self.dependence


@dataclass(frozen=True, kw_only=True)
class _ReplicatedCovariance(Method):
    reps: int | None

    is_expensive: ClassVar[bool] = True

    def _count(self, problem: Problem) -> int:
        return self.reps or max(_REPS, _REPS_PER_MOMENT * len(problem.observed))

    def from_data(self, evaluator: Evaluator) -> CovarianceEstimate:
        problem = evaluator.data_problem
        if problem.observed_contributions is not None:
            estimate = Dependence.declared_by(problem).covariance(problem, problem.observed_contributions)
            return replace(estimate, rows=None)
        reps = max(_FIRST_REPS, _FIRST_REPS_PER_MOMENT * len(problem.observed))
        try:
            errors = _resampler(evaluator, None).errors(generator(problem.seed, Stream.COVARIANCE), reps)
            return CovarianceEstimate(sample_covariance(usable(errors, "the bootstrap")), "bootstrap", reps)
        except MISMATCH_ERRORS:
            # These statistics cannot be resampled, and the first search needs only a scale.
            size = np.abs(problem.observed)
            size += 0.1 * size.mean() or 1.0
            return CovarianceEstimate(np.diag(size**2) / problem.nobs, "a guess from the statistics' size")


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

    def _resample(self, evaluator: Evaluator, theta: Array | None) -> CovarianceEstimate:
        reps = self._count(evaluator.problem)
        resampler = _resampler(evaluator, theta)
        rng = generator(evaluator.problem.seed, Stream.COVARIANCE)
        errors = resampler.checked_errors(rng, reps)
        thinned = thinned_covariance(resampler, errors, rng)
        if thinned is None:
            matrix = sample_covariance(errors)
            scheme = str(resampler.scheme)
        else:
            matrix = thinned.matrix
            scheme = f"{resampler.scheme}, {thinned.n_units} at a time"
        return CovarianceEstimate(matrix, f"bootstrap ({scheme}, {reps} replications)", reps)


@dataclass(frozen=True, kw_only=True)
class SimulatedCovariance(_ReplicatedCovariance):
    """The covariance of the statistics over data sets simulated at the estimate."""

    name = "simulated"

    def needs_estimate(self, problem: Problem) -> bool:
        return True

    def at(self, evaluator: Evaluator, theta: Array, first: CovarianceEstimate) -> CovarianceEstimate:
        values = usable(evaluator.fresh(theta, Stream.COVARIANCE, self._count(evaluator.problem)), "the covariance")
        return CovarianceEstimate(sample_covariance(values), f"simulated ({len(values)} data sets)", len(values))


def _resampler(evaluator: Evaluator, theta: Array | None) -> Resampler:
    problem = evaluator.data_problem
    # Blocks of contributions keep every lag intact, which blocks of data do not.
    resampler = find_resampler(evaluator, problem.resampling_scheme, theta, prefer_contributions=problem.sample.dynamic)
    if resampler is None:
        raise ValueError(f'{TIED} Pass what it needs as exog=, or use cov_type="simulated".')
    return resampler

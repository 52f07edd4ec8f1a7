"""Where a replication's sample comes from: the model, the data, or the law of published moments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array
from simest.draws.seeding import Stream, new_seed
from simest.estimation._covariance.contributions import N_CONDITIONING_SETS
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.redrawn import of_resample, of_simulated_sample
from simest.estimation._covariance.resampling import TIED, Resampler, find_resampler
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.published import PublishedProblem, joint_influences
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._replication.refitter import Refitter
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.inference.bootstrap import jackknife_acceleration
from simest.inference.resampling import Scheme

PURPOSE = "The bootstrap"


class Draw(NamedTuple):
    """A replication's problem, the space from whose start it sets out, and the fit's noise as this sample shows it.

    `expected` are the mean statistics at the start, from which a first step needs no simulation. `score_shift` is
    what a matched score's new centre does to them.
    """

    problem: Problem
    space: ParameterSpace
    noise: Noise
    expected: Array | None = None
    score_shift: Array | float = 0.0


@dataclass(frozen=True, kw_only=True)
class Sampler(ABC):
    """A population in which `space.theta` is true, and whose moments the model misses by `misfit`.

    A covariance that took resamples is estimated again with the share `reestimated`, and is otherwise the fit's.
    """

    base: Refitter
    space: ParameterSpace
    expected: Array | None = None
    misfit: Array | float = 0.0
    reestimated: float = 0.0

    def draw(self, rng: np.random.Generator) -> Draw:
        # A child leaves the generator's own numbers to the sample.
        problem, noise = self._sample(rng, rng.spawn(1)[0])
        space = self.base.recalibrated(self.space, rng)
        return Draw(problem, space, noise, self.expected, self._score_shift(problem))

    @abstractmethod
    def _sample(self, rng: np.random.Generator, for_noise: np.random.Generator) -> tuple[Problem, Noise]: ...

    @property
    def _shift(self) -> Array:
        """What recentres resampled statistics, so that `space.theta` is their true value."""
        assert self.expected is not None
        return self.expected + self.misfit - self.base.problem.observed

    def _score_shift(self, drawn: Problem) -> Array | float:
        """A score is taken at the new data's estimate, which moves it by their mean score at the old one."""
        problem = self.base.problem
        if not (isinstance(problem, DataProblem) and isinstance(drawn, DataProblem) and problem.matches_score):
            return 0.0
        return 0.0 if drawn.sample is problem.sample else -problem.statistics.of(drawn.sample)

    def _noise_of_resample(self, rows: Array | None, rng: np.random.Generator) -> Noise:
        noise = self.base.fit.noise
        return replace(noise, data=of_resample(noise.data, rows, self.reestimated, rng))

    def _resampler(self) -> Resampler | None:
        base = self.base.confirmed()
        return resampler_of(base, base.data(PURPOSE).resampling_scheme)

    def acceleration(self) -> Array:
        """Jackknife the estimator's linear approximation, which needs no search."""
        resampler = self._resampler()
        if resampler is None:
            raise ValueError(f'{TIED} A BCa interval needs that; use method="percentile".')
        with numerics():
            return jackknife_acceleration(resampler.jackknife() @ self.base.fit.final.sensitivity.T)


@dataclass(frozen=True, kw_only=True)
class Parametric(Sampler):
    """Data that the model simulates."""

    @cached_property
    def _of_regressors(self) -> list[Array]:
        """What the regressors add to the influences of statistics depends on the parameters, so it is measured here."""
        noise = self.base.fit.noise
        if not (self.reestimated and noise.method.conditional and noise.data.jackknife):
            return []
        problem = self.base.data(PURPOSE)
        conditioning_sets = Evaluator(problem).fresh_datasets(self.space.theta, Stream.CONDITIONAL, N_CONDITIONING_SETS)
        return noise.data.jackknife.of_regressors(problem, conditioning_sets, None)

    def _sample(self, rng: np.random.Generator, for_noise: np.random.Generator) -> tuple[Problem, Noise]:
        problem = self.base.data(PURPOSE)
        drawn = problem.like(problem.fresh_sample(self.space.theta, rng), new_seed(rng))
        noise = self.base.fit.noise
        data = of_simulated_sample(noise.data, drawn, self._of_regressors, self.reestimated)
        # These data have the model's variance, whatever the observed ones have.
        return drawn, replace(noise, data=data, series_share=0.0)

    def __str__(self) -> str:
        return "parametric"


@dataclass(frozen=True, kw_only=True)
class ResampledRows(Sampler):
    """Resampled data, whose regressors and groups the simulations follow."""

    scheme: Scheme

    def _sample(self, rng: np.random.Generator, for_noise: np.random.Generator) -> tuple[Problem, Noise]:
        problem = self.base.data(PURPOSE)
        rows, groups = self.scheme.draw(rng, problem.nobs, problem.sample.groups)
        drawn = problem.like(problem.sample.take(rows, groups), new_seed(rng))
        return replace(drawn, shift=self._shift), self._noise_of_resample(rows, for_noise)

    def __str__(self) -> str:
        return str(self.scheme)


@dataclass(frozen=True, kw_only=True)
class ResampledStatistics(Sampler):
    """The statistics of resamples, matched by simulations of the observed design."""

    resampler: Resampler

    def _sample(self, rng: np.random.Generator, for_noise: np.random.Generator) -> tuple[Problem, Noise]:
        error, contributions, rows = self.resampler.draw(rng)
        if not np.isfinite(error).all():
            raise ValueError("The resampled moments are NaN or infinite.")
        drawn = self.base.data(PURPOSE).resampled(new_seed(rng), self._shift + error, contributions)
        return drawn, self._noise_of_resample(rows, for_noise)

    def _resampler(self) -> Resampler:
        return self.resampler

    def __str__(self) -> str:
        return str(self.resampler.scheme)


@dataclass(frozen=True, kw_only=True)
class ResampledTargets(Sampler):
    """The sources of a fit from moments, each resampled by itself. Published ones get a normal error."""

    @property
    def _problem(self) -> PublishedProblem:
        assert isinstance(self.base.problem, PublishedProblem)
        return replace(self.base.problem, sources=self.base.fit.noise.data.sources)

    def _sample(self, rng: np.random.Generator, for_noise: np.random.Generator) -> tuple[Problem, Noise]:
        return self._problem.resampled(rng, new_seed(rng), self._shift, self.reestimated), self.base.fit.noise

    def acceleration(self) -> Array:
        if any(source.bootstrap is not None for source in self._problem.sources):
            raise ValueError(
                'A BCa interval needs Targets that are means of independent units. Use method="percentile".'
            )
        final = self.base.fit.final
        influences = final.sensitivity @ joint_influences(self._problem.sources)
        with numerics():
            return np.nan_to_num(np.sum(influences**3, axis=1) / (6 * final.textbook_cov.total.diagonal() ** 1.5))

    def __str__(self) -> str:
        return "resampled targets"


def resampler_of(base: Refitter, scheme: Scheme) -> Resampler | None:
    theta = base.theta if base.fit.noise.method.conditional else None
    with numerics():
        return find_resampler(Evaluator(base.problem), scheme, theta, prefer_contributions=True)

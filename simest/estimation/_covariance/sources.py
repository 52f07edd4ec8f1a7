"""The moments of one data set as a source of targets, with what a fit needs to resample them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simest._data.labels import default_names
from simest._utils.typing import Array
from simest._utils.validation import recorded_warnings
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.choice import choose_method_without_model
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.methods import Method, default_reps
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._covariance.redrawn import of_resample
from simest.estimation._covariance.resampling import Resampler, find_resampler
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.published import Source
from simest.estimation._store.evaluator import Evaluator
from simest.inference.resampling import CircularBlock, Scheme


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    """The resamples of a source whose moments are no means of independent units."""

    resampler: Resampler
    method: Method
    estimate: CovarianceEstimate

    def draw(self, source: Source, rng: np.random.Generator, reestimated: float) -> tuple[Array, Source]:
        resample = self.resampler.draw(rng)
        estimate = of_resample(self.estimate, resample.rows, reestimated, rng.spawn(1)[0])
        return resample.error, replace(source, cov=estimate.matrix, influences=estimate.influences)

    def extended(self, source: Source, reps: int) -> Source:
        # Nothing is conditional on regressors here, so no parameters are needed.
        estimate = self.method.extended(Evaluator(self.resampler.problem), np.empty(0), self.estimate, reps)
        source = replace(source, cov=estimate.matrix, description=str(estimate), reps=estimate.reps)
        return replace(source, influences=estimate.influences, bootstrap=replace(self, estimate=estimate))


def source_of(problem: DataProblem, cov_type: str | HAC | Scheme, reps: int | None) -> Source:
    evaluator = Evaluator(problem)
    method = choose_method_without_model(problem, cov_type, reps)
    with recorded_warnings() as warned:
        estimate = method.from_data(evaluator)
    if not np.isfinite(estimate.matrix).all():
        raise ValueError("The covariance of the moments overflows. Rescale the data.")
    names = problem.moment_names
    source = Source(
        problem.observed,
        None if names == default_names(len(names)) else names,
        estimate.matrix,
        description=str(estimate),
        notes=tuple(note for note in (*problem.notes, method.note, *warned) if note),
        nobs=problem.nobs,
        n_groups=problem.n_groups,
        effective_df=estimate.effective_df,
        reps=estimate.reps,
        influences=estimate.influences,
    )
    if estimate.rows is not None and method.name != "hac":
        sums = method.dependence_in(evaluator).unit_errors(problem, estimate.rows)
        return replace(source, influences=sums * np.sqrt(sums.shape[1] / (sums.shape[1] - 1)))
    resampler = find_resampler(evaluator, estimate.scheme or CircularBlock(), None, prefer_contributions=True)
    if resampler is None:
        return source
    resampler = resampler.centred(generator(problem.seed, Stream.PROBE), default_reps(problem))
    return replace(source, bootstrap=_Bootstrap(resampler, method, replace(estimate, rows=None)))

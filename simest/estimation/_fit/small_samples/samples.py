"""Samples like the observed one, from the model at the estimate, each with the covariance that a fit would find."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from simest._data.trials import attempt
from simest._utils.linalg import covariance_root
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.jackknife import Jackknife, centred_influences
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import CovarianceEstimate, without_explosions
from simest.estimation._problem.problem import Batch
from simest.estimation._store.evaluator import Evaluator
from simest.estimation._store.log import Log
from simest.estimation._store.logged_results import resumed

# The samples of statistics are recombined from the parts of this many simulated data sets.
_POOLED_SETS = 25


class SimulatedSet(NamedTuple):
    endog: Array
    estimate: CovarianceEstimate


def with_covariances(evaluator: Evaluator, noise: Noise, theta: Array, datasets: Iterable[Array]) -> list[SimulatedSet]:
    """Apply the fit's method to each data set, and leave out those that it cannot serve."""
    pairs = ((endog, noise.method.of_simulated(evaluator, theta, endog, noise.data)) for endog in datasets)
    sets = [SimulatedSet(endog, estimate) for endog, estimate in pairs if estimate is not None]
    return without_explosions(sets, lambda one: one.estimate.matrix.diagonal(), evaluator.data_problem.sample.dynamic)


def jackknifed(evaluator: Evaluator, noise: Noise, jackknife: Jackknife, datasets: Iterable[Array]) -> Array:
    """Return the ``(n_sets, m, n_parts)`` errors that each part adds to the mean statistics of all data sets."""
    problem = evaluator.data_problem

    def parts_of(endog: Array) -> Array:
        level = jackknife.loadings @ (problem.statistics_of(endog[None])[0] - problem.observed)
        scale = np.sqrt(1 - 1 / len(jackknife.shares))
        return scale * jackknife.influences(problem, endog, evaluator.log) + np.outer(level, jackknife.shares)

    found = [attempt(lambda: parts_of(endog)) for endog in datasets]  # noqa: B023
    pool = np.array([parts for parts in found if parts is not None and np.isfinite(parts).all()])
    if len(pool) <= noise.method.conditional:
        return np.empty((0, len(problem.observed), len(jackknife.shares)))
    if noise.method.conditional:
        # What a part adds in every data set comes from its regressors.
        return (pool - pool.mean(axis=0)) * np.sqrt(len(pool) / (len(pool) - 1))
    return pool - np.outer(pool.mean(axis=0).sum(axis=1), jackknife.shares)


def independent_statistics(evaluator: Evaluator, noise: Noise, theta: Array, reps: int) -> Array | None:
    """Return the statistics of `reps` simulated data sets, if the `samples` are recombined from fewer.

    A simulated mean reaches further into a heavy tail than those few do.
    """
    if noise.data.jackknife is None:
        return None
    values = evaluator.fresh(theta, Stream.REPLICATIONS, reps)
    return values[np.isfinite(values).all(axis=1)]


def samples(
    evaluator: Evaluator,
    noise: Noise,
    theta: Array,
    reps: int,
    summary: Callable[[Array, CovarianceEstimate], Array],
    log: Log | None,
) -> list[Array]:
    """Return the `summary` of up to `reps` samples: a function of their statistics and estimated covariance."""
    if noise.data.jackknife is not None:
        return [summary(*sample) for sample in _recombined(evaluator, noise, noise.data.jackknife, theta, reps)]

    def of_batch(batch: Batch) -> list[Array]:
        summaries = []
        for endog in evaluator.datasets(theta, batch):
            statistics = evaluator.data_problem.statistics_of(endog[None])[0]
            if not np.isfinite(statistics).all():
                continue
            if (estimate := noise.method.of_simulated(evaluator, theta, endog, noise.data)) is not None:
                summaries.append(summary(statistics, estimate))
        return summaries

    return list(resumed(log, of_batch, evaluator.batches(Stream.REPLICATIONS, reps), theta))


def _recombined(
    evaluator: Evaluator, noise: Noise, jackknife: Jackknife, theta: Array, reps: int
) -> Iterator[tuple[Array, CovarianceEstimate]]:
    """Take each part from one of a few data sets, since a jackknife of every sample would cost too much."""
    datasets = list(evaluator.fresh_datasets(theta, Stream.SIGNS, _POOLED_SETS))
    level = np.nanmean([evaluator.data_problem.statistics_of(endog[None])[0] for endog in datasets], axis=0)
    pool = jackknifed(evaluator, noise, jackknife, datasets)
    rest = noise.data.beyond_influences(noise.filled(noise.data.matrix))
    root = covariance_root(rest)
    rng = generator(evaluator.problem.seed, Stream.MORE_RESAMPLES, 0, 1)
    n_parts = len(jackknife.shares)
    for _ in range(reps if len(pool) > _POOLED_SETS / 2 else 0):
        parts = pool[rng.integers(len(pool), size=n_parts), :, np.arange(n_parts)].T
        influences = centred_influences(parts, jackknife.shares)
        estimate = CovarianceEstimate(influences @ influences.T + rest, "", n_parts - 1, influences=influences)
        yield level + parts.sum(axis=1) + rng.standard_normal(len(root)) @ root, estimate

"""The covariance of the mean of the simulated statistics."""

from __future__ import annotations

import numpy as np

from simest._utils.linalg import sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._problem.problem import Problem
from simest.estimation._store.evaluator import Evaluator, batch_means, usable

DETERMINISTIC = "simulate_moments does not vary with its generator, so it counts as free of noise."
# This many equal results show that a function of moments ignores its generator.
_CALLS_TO_SHOW_DETERMINISM = 4


def noise_over_fresh_batches(evaluator: Evaluator, theta: Array, reps: int | None = None) -> Array:
    """Measure the noise of the fit's scheme with fresh batches of it, `reps` of them if that is given."""
    problem = evaluator.problem
    no_noise = np.zeros((len(problem.observed), len(problem.observed)))
    if problem.may_be_deterministic and reps is None:
        few = evaluator.fresh(theta, Stream.PROBE, _CALLS_TO_SHOW_DETERMINISM)
        if (few == few[0]).all():
            return no_noise
    scheme = problem.scheme.randomized()
    values = evaluator.fresh(theta, Stream.NOISE, (reps or _n_batches(problem)) * scheme.batch, scheme)
    if (values == values[0]).all():
        return no_noise
    means = usable(batch_means(values, scheme), "the simulation noise")
    return sample_covariance(means) * scheme.batch / problem.n_sim


def _n_batches(problem: Problem) -> int:
    """The larger the noise's likely share of the variance, the more exactly it must be known."""
    n_moments = len(problem.observed)
    if problem.known_covariance is not None:
        return max(100, 10 * n_moments)
    if problem.scheme.independent_rows:
        return max(60, 6 * n_moments)
    return max(25, 2 * n_moments)

"""The covariance of the statistics in data that the model simulates, which ``weights="model"`` inverts."""

from __future__ import annotations

import numpy as np

from simest._utils.linalg import sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._covariance.methods import Method, default_reps
from simest.estimation._covariance.parts import CovarianceEstimate, without_explosions
from simest.estimation._problem.problem import Batch
from simest.estimation._store.evaluator import Evaluator, usable
from simest.estimation._store.logged_results import resumed

# Contributions from this many data sets give weights whose error is negligible beside that of the data's own.
N_SETS = 50


def model_covariance(
    evaluator: Evaluator, method: Method, theta: Array, data: CovarianceEstimate, effort: float = 1.0
) -> CovarianceEstimate:
    """Measure the covariance at `theta`, with the share `effort` of the usual simulations.

    The `data` count as one more data set, so that a moment which varies only in them keeps a finite weight.
    """
    if method.uses_contributions:
        simulated = _from_contributions(evaluator, method, theta, data, round(effort * N_SETS))
    else:
        simulated = _from_statistics(evaluator, theta, data, round(effort * default_reps(evaluator.problem)))
    matrix = (N_SETS * simulated.matrix + data.matrix) / (N_SETS + 1)
    return CovarianceEstimate(matrix, simulated.description, reps=simulated.reps)


def _from_contributions(
    evaluator: Evaluator, method: Method, theta: Array, data: CovarianceEstimate, n_sets: int
) -> CovarianceEstimate:
    def of_batch(batch: Batch) -> list[Array]:
        found = (method.of_simulated(evaluator, theta, endog, data) for endog in evaluator.datasets(theta, batch))
        return [one.matrix.ravel() for one in found if one is not None]

    batches = evaluator.batches(Stream.WEIGHTS, n_sets)
    finite = [numbers.reshape(data.matrix.shape) for numbers in resumed(evaluator.log, of_batch, batches, theta)]
    estimates = without_explosions(finite, np.diagonal, evaluator.data_problem.sample.dynamic)
    count = len(estimates)
    if not count:
        raise ValueError('The data simulated for weights="model" have no finite contributions. Use weights="diagonal".')
    matrix = sum(estimates, 0 * data.matrix) / count
    return CovarianceEstimate(matrix, f"{count} simulated data sets", reps=count * data.effective_df)


def _from_statistics(evaluator: Evaluator, theta: Array, data: CovarianceEstimate, n_sets: int) -> CovarianceEstimate:
    values = usable(evaluator.fresh(theta, Stream.WEIGHTS, n_sets), "the weights")
    if (values == values[0]).all():
        raise ValueError('weights="model" needs simulated moments that vary with their draws. Use weights="optimal".')
    matrix = sample_covariance(values)
    if evaluator.problem.known_covariance is not None:
        # These simulations can be of any size, so only the shape of their covariance counts.
        varies = (matrix.diagonal() > 0) & (data.matrix.diagonal() > 0)
        matrix *= np.median(data.matrix.diagonal()[varies] / matrix.diagonal()[varies])
    return CovarianceEstimate(matrix, f"{len(values)} simulated data sets", reps=len(values))

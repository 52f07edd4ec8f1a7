"""What estimated weights add to the noise of the first-order condition G'Wr = 0, where the misfit r is not zero.

A change δΣ in the covariance that W inverts changes the condition by −G'W δΣ a, with a = Wr.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.linalg import centred, group_sums, positive_part
from simest._utils.typing import Array
from simest.estimation._covariance.contributions import Dependence, leverage_corrected
from simest.estimation._covariance.hac import HAC, hac_covariance
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import Covariance
from simest.estimation._covariance.weights import Weights
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._store.evaluator import Evaluator


def weights_noise(
    evaluator: Evaluator,
    weights: Weights,
    noise: Noise,
    criterion: Criterion,
    jacobian: Array,
    weighted_misfit: Array,
    data_cov: Array,
    textbook: Covariance,
) -> Covariance:
    """Return the covariance of G'Wr, from its `textbook` value for given weights and the data's `data_cov`."""
    is_diagonal = weights.name == "diagonal"
    if not (weights.is_optimal or is_diagonal or weights.name == "model"):
        return textbook
    weighted_jacobian = jacobian.T @ criterion.root.T @ criterion.root
    scaled_misfit = noise.weights_per_data_covariance * weighted_misfit
    estimate = noise.model or noise.data
    if estimate.influences is not None:
        return _noise_of_units(estimate.influences, weighted_jacobian, scaled_misfit, is_diagonal, textbook)
    if estimate.rows is None:
        one_piece = _noise_of_one_normal_piece(estimate.matrix, weighted_jacobian, scaled_misfit, is_diagonal)
        data = textbook.data + one_piece / min(estimate.effective_df, estimate.density_df)
        return replace(textbook, data=data, simulation=textbook.simulation + one_piece / estimate.reps)
    problem = evaluator.data_problem
    dependence = noise.method.dependence_in(evaluator)
    rows = centred(estimate.rows).T
    partners = _partners(problem, dependence, rows) / len(rows)
    if is_diagonal:
        influences = rows * (1 - partners * scaled_misfit)
    else:
        units = dependence.units(problem, len(rows), estimate.block_length)
        if len(criterion.metric) > jacobian.shape[1]:
            rows = leverage_corrected(rows, units, criterion.metric, jacobian)
        influences = rows * (1 - partners @ scaled_misfit)[:, None]
    data = dependence.covariance(problem, influences @ weighted_jacobian.T).matrix
    # The rows lack the stand-in variances of constant moments, and given regressors they hold the model's noise too.
    beyond_rows = weighted_jacobian @ (data_cov - estimate.matrix) @ weighted_jacobian.T
    return replace(textbook, data=positive_part(data + beyond_rows, data + textbook.total))


def _noise_of_units(
    influences: Array, weighted_jacobian: Array, misfit: Array, is_diagonal: bool, textbook: Covariance
) -> Covariance:
    """Replace the part of the independent units in `textbook` by one that has their shares of the weights too."""
    shares = influences * misfit[:, None] if is_diagonal else misfit @ influences
    before = weighted_jacobian @ influences
    after = centred((weighted_jacobian @ (influences * (1 - shares))).T)
    return replace(textbook, data=textbook.data - before @ before.T + after @ after.T)


def _partners(problem: DataProblem, dependence: Dependence, rows: Array) -> Array:
    """Return what each row is multiplied with in the covariance: its cluster's sum, or its neighbours' in time."""
    if dependence.kind == "hac":
        width = hac_covariance(rows, HAC(lags=dependence.hac.lags, prewhiten=False)).block_length
        # Loaded only here, which keeps the import of simest quick.
        from scipy import ndimage

        bartlett = 1 - np.abs(np.arange(1 - width, width)) / width
        return ndimage.convolve1d(rows, bartlett, axis=0, mode="constant")
    clusters = dependence.units(problem, len(rows))
    if clusters is None:
        return rows
    return group_sums(clusters, rows.T).T[clusters]


def _noise_of_one_normal_piece(cov: Array, weighted_jacobian: Array, misfit: Array, is_diagonal: bool) -> Array:
    """Return the covariance of G'W δΣ a for an estimate of Σ with one degree of freedom, by Wishart's law."""
    if is_diagonal:
        loadings = weighted_jacobian * misfit
        return 2 * loadings @ cov**2 @ loadings.T
    return (misfit @ cov @ misfit) * weighted_jacobian @ cov @ weighted_jacobian.T

"""More resamples behind the weights, where a misfit would turn their noise into noise of the estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.linalg import identified_directions, pseudo_inverse, quadratic_forms
from simest.estimation._covariance.methods import MOST_REPS
from simest.estimation._covariance.weights_noise import WeightsNoise
from simest.estimation._fit.steps import Estimate, Searches, searched_again
from simest.estimation._store.evaluator import Evaluator

# The resamples may add this share to an estimate's variance.
NEGLIGIBLE = 0.05


def share_of_resampling(found: Estimate) -> float:
    """Return the largest share that the finite number of resamples adds to an estimate's variance."""
    point = found.best.point
    criterion = found.criterion
    identified = identified_directions(criterion.metric @ point.jacobian)[0]
    if not 0 < identified.shape[1] < len(criterion.metric):
        return 0.0
    inverse = identified @ pseudo_inverse(criterion.root @ point.jacobian @ identified)
    bread = inverse @ inverse.T
    noise = WeightsNoise(found.weights, found.noise, criterion, point.jacobian, point.moments)
    variances = quadratic_forms(inverse @ criterion.root, found.noise.for_weights.total)
    variances += quadratic_forms(bread, noise.of_normal_data())
    return float(np.max(quadratic_forms(bread, noise.of_resampling()) / np.where(variances > 0, variances, np.inf)))


def with_enough_resamples(evaluator: Evaluator, found: Estimate, searches: Searches) -> Estimate:
    """Draw more resamples until their noise is negligible, and search again under the weights that they give."""
    noise = found.noise
    best = found.best
    if not (np.isfinite(noise.data.reps) and (best.converged or best.has_stalled)):
        return found
    excess = share_of_resampling(found) / NEGLIGIBLE
    reps = noise.model.reps if noise.model is not None and noise.model_share == 1 else noise.data.reps
    noise = noise.extended(evaluator, best.anchor, int(min(np.nan_to_num(excess * reps), MOST_REPS)))
    if noise.data.reps == found.noise.data.reps and noise.model is found.noise.model:
        return replace(found, noise=noise)
    return searched_again(evaluator, replace(found, noise=noise), searches)

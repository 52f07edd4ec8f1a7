"""How the bootstrap of a regression draws its errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from simest._utils.typing import Array
from simest.inference._regression.error_law import ErrorLaw

# sampler(rng, size) returns `size` rows of errors.
Sampler: TypeAlias = Callable[[np.random.Generator, int], Array]

# The equally likely multipliers of a wild bootstrap, which have mean 0 and variance 1.
WEIGHTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.array([-1, -1, -1, 1, 1, 1]) * np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]),
}


def draw_multipliers(weights: Array, rng: np.random.Generator, size: int, n_units: int) -> Array:
    """Return `size` rows of a multiplier for each unit."""
    return weights[rng.integers(len(weights), size=(size, n_units))]


def numbered_multipliers(weights: Array, numbers: Array, n_units: int) -> Array:
    """Return some of all the possible rows of multipliers. Number 0 is a row of ones, which gives the data back."""
    from_one = np.roll(weights, -int(np.argmax(weights == 1)))
    return from_one[np.column_stack(np.unravel_index(numbers, (len(weights),) * n_units))]


def wild(resid: Array, weights: Array) -> Sampler:
    """Keep each residual in its row, with a random multiplier."""
    return lambda rng, size: resid * draw_multipliers(weights, rng, size, len(resid))


def resampled(resid: Array, n_free: int) -> Sampler:
    """Draw the centred residuals of a fit with `n_free` coefficients, with replacement."""
    nobs = len(resid)
    scaled = _unshrunk(resid, n_free)
    centred = scaled - scaled.mean()
    return lambda rng, size: centred[rng.integers(nobs, size=(size, nobs))]


def parametric(resid: Array, n_free: int, law: ErrorLaw) -> Sampler:
    """Draw from `law`, centred and with the variance of the residuals."""
    nobs = len(resid)
    scaled = _unshrunk(resid, n_free)
    law.check(nobs)
    mean, deviation = law.location_and_scale(nobs)
    sigma = math.sqrt(scaled @ scaled / nobs)
    return lambda rng, size: (law.draw(rng, size, nobs) - mean) * (sigma / deviation)


def _unshrunk(resid: Array, n_free: int) -> Array:
    """Undo the shrinkage of residuals by least squares."""
    return resid * math.sqrt(len(resid) / (len(resid) - n_free))

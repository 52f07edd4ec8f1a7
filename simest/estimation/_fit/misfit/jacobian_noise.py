"""What the noise of the simulated Jacobian adds to that of the first-order condition.

Data set s enters the condition as v = G_s'a − G'Wψ_s. The textbook covariance counts only the second term. Each data
set rides along on the emulator's first differences, which so give its own G_s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from simest._utils.linalg import quadratic_forms, sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._emulator.data_sets import ENOUGH_SETS, FEW_SETS, DataSets
from simest.estimation._emulator.design import Climb
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._search.surface import Surface

# The noise is measured with more data sets if it adds more than this share to the simulation's variance.
_MATTERS = 0.1


class JacobianNoise(NamedTuple):
    """What the Jacobian's noise adds to Cov(G'a): with all data sets that are averaged, and with the fit's own.

    `change` leads from the emulator's Jacobian to one that is averaged over the data sets of `refine` too.
    """

    change: Array
    averaged: Array
    own: Array


def measure_jacobian_noise(
    surface: Surface, climb: Climb, condition: FirstOrderCondition, bread: Array, refine: int, is_controlled: bool
) -> JacobianNoise:
    """Measure the Jacobian's noise. Where it matters, average the Jacobian over the `refine` data sets as well."""
    evaluator = surface.evaluator
    n_sim = evaluator.problem.n_sim
    first = climb.first_regression
    weights = first.slope_weights(first.origin)
    averaged = emulated = DataSets.own(surface, first.points).joined_by(list(climb.batches))
    sets = emulated.topped_up(FEW_SETS)
    textbook = quadratic_forms(bread @ condition.weighted_jacobian, condition.sandwich.meat.simulation)
    variance, _ = _added_by_one(sets, weights, condition)
    if np.any(quadratic_forms(bread, variance / n_sim) > _MATTERS * textbook):
        if refine:
            batches = evaluator.batches(Stream.REFINE, refine, evaluator.problem.scheme.randomized())
            averaged = sets = emulated.joined_by(batches)
        sets = sets.topped_up(ENOUGH_SETS)
    variance, mixed = _added_by_one(sets, weights, condition)
    if is_controlled:
        # The control variate has removed the second term of v.
        mixed = np.zeros_like(mixed)
    noise = variance / len(averaged) + mixed / max(len(averaged), n_sim + refine)
    # The error of a wide difference is the same in both means, and cancels.
    change = weights @ (averaged.deviations.mean(axis=1) - emulated.deviations.mean(axis=1))
    return JacobianNoise(change.T, noise, (variance + mixed) / n_sim)


def _added_by_one(sets: DataSets, slope_weights: Array, condition: FirstOrderCondition) -> tuple[Array, Array]:
    """Return the variance of the first term of v, and twice its covariance with the second."""
    by_jacobian = slope_weights @ (sets.deviations @ condition.weighted_misfit)
    by_level = -sets.deviations.mean(axis=0) @ condition.weighted_jacobian.T
    cov = sample_covariance(sets.independent(np.hstack([by_jacobian.T, by_level])))
    variance, mixed = np.hsplit(cov[: len(by_jacobian)], 2)
    return variance, mixed + mixed.T

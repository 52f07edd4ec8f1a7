"""What the noise of the simulated Jacobian adds to that of the first-order condition.

Data set s enters the condition as v = G_s'a − G'Wψ_s. The textbook covariance counts only the second term.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import quadratic_forms, sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._fit.misfit.condition import FirstOrderCondition
from simest.estimation._fit.steps import Estimate
from simest.estimation._problem.problem import Batch
from simest.estimation._search.curvature import Stencil
from simest.estimation._store.evaluator import Evaluator

# The noise is first judged from at least so many independent data sets. If it adds more than this share to the
# simulation's variance, it is measured with so many.
_LEAST_SETS = 4
_MATTERS = 0.1
_ENOUGH_SETS = 40
# Each use of fresh data sets has a stream of its own.
_TO_JUDGE = 0
_TO_MEASURE = 1
_FOR_CURVATURE = 2


class NoisyJacobian(NamedTuple):
    """The best Jacobian, and what its noise adds to Cov(G'a): with all data sets, and with the fit's own."""

    matrix: Array
    noise: Array
    own_noise: Array
    noise_matters: bool


class _AddedByOneSet(NamedTuple):
    """The variance of the first term of v, and twice its covariance with the second."""

    variance: Array
    mixed: Array


@dataclass(frozen=True, eq=False)
class _Sets:
    """Data sets simulated on both sides of a stencil. `statistics` has the axes side, step, data set and moment."""

    stencil: Stencil
    statistics: Array

    def __len__(self) -> int:
        return self.statistics.shape[2]

    @property
    def _together(self) -> int:
        """The number of data sets that share their draws, as an antithetic pair does."""
        return self.stencil.evaluator.problem.scheme.randomized().batch

    @property
    def mean_jacobian(self) -> Array:
        return self.stencil.jacobians(self.statistics).mean(axis=0)

    def joined_by(self, batches: list[Batch]) -> _Sets:
        """Add those data sets of the batches that are finite at every point, with their partners."""
        if not batches:
            return self
        fresh = self.stencil.statistics(batches)
        is_finite = np.isfinite(fresh).all(axis=(0, 1, 3))
        is_usable = is_finite.reshape(-1, self._together).all(axis=1).repeat(self._together)
        return replace(self, statistics=np.concatenate([self.statistics, fresh[:, :, is_usable]], axis=2))

    def topped_up(self, n_wanted: int, purpose: int) -> _Sets:
        return self.joined_by(_fresh_batches(self.stencil.evaluator, n_wanted, len(self), purpose))

    def added_by_one(self, condition: FirstOrderCondition) -> _AddedByOneSet:
        n_free = len(self.stencil.x)
        by_jacobian = condition.weighted_misfit @ self.stencil.jacobians(self.statistics)
        by_level = -self.statistics.mean(axis=(0, 1)) @ condition.weighted_jacobian.T
        independent = np.hstack([by_jacobian, by_level]).reshape(-1, self._together, 2 * n_free).mean(axis=1)
        variance, mixed = np.hsplit(self._together * sample_covariance(independent)[:n_free], 2)
        return _AddedByOneSet(variance, mixed + mixed.T)


def _fresh_batches(evaluator: Evaluator, n_wanted: int, n_at_hand: int, purpose: int) -> list[Batch]:
    """Return the batches that top the data sets at hand up to `n_wanted` independent ones."""
    scheme = evaluator.problem.scheme.randomized()
    batches = evaluator.batches(Stream.MISSPECIFICATION, max(n_wanted * scheme.batch - n_at_hand, 0), scheme)
    return [batch._replace(key=(*batch.key, purpose)) for batch in batches]


def batches_for_curvature(evaluator: Evaluator) -> list[Batch]:
    """Return the further data sets that steady the second differences of nonsmooth moments."""
    return _fresh_batches(evaluator, _ENOUGH_SETS, evaluator.problem.n_sim, _FOR_CURVATURE)


def measure_jacobian(
    stencil: Stencil, condition: FirstOrderCondition, found: Estimate, refine: int, is_controlled: bool
) -> NoisyJacobian:
    """Measure the Jacobian's noise. Where it matters, average the Jacobian over the `refine` data sets as well."""
    evaluator = stencil.evaluator
    n_sim = evaluator.problem.n_sim
    jacobian = found.best.point.jacobian
    if not found.noise.for_weights.simulation.any():
        no_noise = np.zeros_like(stencil.moves)
        return NoisyJacobian(jacobian, no_noise, no_noise, noise_matters=False)
    own = _Sets(stencil, stencil.own)
    averaged = own
    sets = own.topped_up(_LEAST_SETS, _TO_JUDGE)
    matters = _matters(sets.added_by_one(condition).variance / n_sim, condition)
    if matters and refine:
        averaged = own.joined_by(evaluator.batches(Stream.REFINE, refine, evaluator.problem.scheme.randomized()))
        sets = averaged
    if matters:
        sets = sets.topped_up(_ENOUGH_SETS, _TO_MEASURE)
    if matters and found.best.nonsmooth:
        # The search's own differences are noisy by an unknown amount, so these take their place.
        averaged = sets
        jacobian = sets.mean_jacobian
    else:
        # The error of a wide difference is the same in both means, and cancels.
        jacobian = jacobian + (averaged.mean_jacobian - own.mean_jacobian)
    variance, mixed = sets.added_by_one(condition)
    if is_controlled:
        # The control variate has removed the second term of v.
        mixed = np.zeros_like(mixed)
    noise = variance / len(averaged) + mixed / max(len(averaged), n_sim + refine)
    return NoisyJacobian(jacobian, noise, (variance + mixed) / n_sim, matters)


def _matters(variance: Array, condition: FirstOrderCondition) -> bool:
    bread = np.linalg.inv(condition.gauss_newton)
    textbook = quadratic_forms(bread @ condition.weighted_jacobian, condition.sandwich.filling.simulation)
    return bool(np.any(quadratic_forms(bread, variance) > _MATTERS * textbook))

"""The simulation noise of a rejected model, measured by searching again with other draws.

A large misfit multiplies the noise of the simulated derivatives. Where the criterion is flat, that can carry the
minimum far off, or onto a bound, to a point at which the formula sees little noise.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy import linalg

from simest._utils.linalg import positive_part, quadratic_forms, sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._fit.fit import Misspecification
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.steps import Estimate
from simest.estimation._search.minimum import Accuracy, Minimum, Objective
from simest.estimation._search.searches import LocalSearch, evaluate
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

N_SEARCHES = 8
# Only a misfit that J finds at this level is large enough.
_CLEAR_REJECTION = 1e-6
# The formula is in doubt if the derivatives' noise is this share of a variance, while curvature changes the
# criterion's Hessian by this factor in some direction.
_NOISY_SHARE = 0.15
_CURVED = 2
# The searches overrule the formula if their variance is this many times as large, which chance gives once in 10,000.
_OVERRULES = 4
# A search starts at least so many standard errors from a bound, or else in the middle between two.
_ROOM = 0.5


def is_formula_in_doubt(found: Estimate, final: Sandwich, j_test: JTest, terms: Misspecification | None) -> bool:
    """Tell whether the simulation noise may be far larger than it looks at the estimate."""
    has_noise = found.noise.for_weights.simulation.any()
    if not (has_noise and found.best.converged and 0 < final.rank == len(final.point.x)):
        return False
    if not j_test.pvalue(j_test.statistic()) < _CLEAR_REJECTION:
        return False
    if terms is None:
        return True
    weighted = final.criterion.root @ final.point.jacobian
    gauss_newton = weighted.T @ weighted
    ratios = linalg.eigvalsh(gauss_newton - terms.curvature, gauss_newton)
    is_curved = ratios[0] < 1 / _CURVED or ratios[-1] > _CURVED
    noise = quadratic_forms(final.bread, terms.own_jacobian_noise)
    return bool(is_curved and np.any(noise > _NOISY_SHARE * final.cov.total.diagonal()))


def unseen_noise(evaluator: Evaluator, found: Estimate, unadjusted: Sandwich) -> Array | None:
    """Return what searches with other draws add to the estimates' covariance, or None if they confirm the formula."""
    ends = [found.best.theta]
    for index in range(N_SEARCHES):
        end = _search_again(evaluator, found, unadjusted, index)
        if end is not None and end.converged:
            ends.append(end.theta)
    if len(ends) <= N_SEARCHES / 2:
        return None
    measured = sample_covariance(np.array(ends) - ends[0])
    formula = unadjusted.cov
    # The searches are themselves inexact, so noise far below the data's own does not count.
    allowed = np.maximum(_OVERRULES * formula.simulation.diagonal(), formula.data.diagonal() / _OVERRULES)
    if np.all((measured.diagonal() <= allowed)[found.best.space.free]):
        return None
    return positive_part(measured - formula.simulation, measured + formula.total)


def _search_again(evaluator: Evaluator, found: Estimate, sandwich: Sandwich, index: int) -> Minimum | None:
    best = found.best
    space = best.space
    if not evaluator.affords(len(space.free) + 1):
        return None
    room = np.minimum(_ROOM * np.sqrt(sandwich.cov.total.diagonal()[space.free]), (space.upper - space.lower) / 2)
    x = np.clip(best.point.x, space.lower + room, space.upper - room)
    if not space.contains(x):
        x = best.point.bare().x
    seed = new_seed(generator(evaluator.problem.seed, Stream.REDRAWS, index))
    with closing(evaluator.with_seed(seed)) as other:
        objective = Objective(other, found.criterion)
        try:
            point = evaluate(objective, space, x)
            if not np.isfinite(point.moments).all():
                return None
            start = Minimum(space, point, nonsmooth=best.nonsmooth, smoothness_is_known=True)
            return LocalSearch(Accuracy.REPLICATION, persist=False).minimize(objective, start)
        except OutOfEvaluations:
            return None
        finally:
            evaluator.count(other.n_simulations, map(np.frombuffer, other.evaluated))


def with_noise(sandwich: Sandwich, noise: Array) -> Sandwich:
    return replace(sandwich, corrected_cov=replace(sandwich.cov, simulation=sandwich.cov.simulation + noise))

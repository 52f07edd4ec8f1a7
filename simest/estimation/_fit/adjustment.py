"""Adjustments after the search: better simulated statistics at the estimate, and one linear step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._fit.control import FittedControl, fit_control
from simest.estimation._fit.fit import WarmStart
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate, weighted_criterion
from simest.estimation._problem.evaluator import Evaluator, batch_means, usable
from simest.estimation._search.minimum import Point
from simest.estimation._search.searches import linear_step

# The step goes at most this share of the way to a bound.
_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Adjusted:
    sandwich: Sandwich
    control_cov: Array | None = None


class _Refinement(NamedTuple):
    """The mean statistics of the fresh data sets, and the weight that the fit's own keep beside them."""

    moments: Array
    own_share: float


def adjust(
    evaluator: Evaluator, options: Options, found: Estimate, unadjusted: Sandwich, warm: WarmStart | None
) -> Adjusted:
    """Remove simulation error by the control variate and the refinement, as far as the fit asks for them."""
    if not options.is_adjusted:
        return Adjusted(unadjusted)
    best = found.best
    # Fresh simulations run at the anchor, so their error is measured there and carried over to the minimum.
    moments = best.anchor_moments
    remains = unadjusted.moment_cov.simulation
    filling = unadjusted.filling.simulation
    control = None
    if options.control_variate:
        inherited_cov = warm.fit.control_cov if warm is not None and warm.inherits else None
        is_unit = options.control_variate == "unit"
        control = fit_control(evaluator, found.noise.method, best.anchor, is_unit, inherited_cov)
        moments = moments - control.own_error
        remains = filling = control.remains
    if options.refine:
        refinement = _refine(evaluator, best.anchor, options.refine, control)
        moments = refinement.own_share * moments + (1 - refinement.own_share) * refinement.moments
        remains = refinement.own_share * remains
        filling = refinement.own_share * filling
    noise = replace(found.noise, simulation=remains)
    criterion = weighted_criterion(evaluator.problem, options, noise, len(best.point.x))
    corrected = Point(best.point.x, best.point.moments + (moments - best.anchor_moments), best.point.jacobian)
    # The unit control of Calzolari et al. steps in the parameters themselves.
    point = linear_step(best.space, corrected, criterion, _SHARE, reparameterize=options.control_variate != "unit")
    sandwich = Sandwich(best.space, point, criterion, noise.covariance, replace(unadjusted.filling, simulation=filling))
    return Adjusted(sandwich, None if control is None else control.replicated_cov)


def _refine(evaluator: Evaluator, theta: Array, n_sets: int, control: FittedControl | None) -> _Refinement:
    """The fresh data sets are drawn and controlled like the fit's own, so all of them count equally."""
    problem = evaluator.problem
    scheme = problem.scheme.randomized()
    values = evaluator.fresh(theta, Stream.REFINE, n_sets, scheme)
    if control is not None:
        batches = evaluator.batches(Stream.REFINE, n_sets, scheme)
        values = values - np.concatenate([control.errors(batch) for batch in batches])
    means = usable(batch_means(values, scheme), "refine")
    n_usable = len(means) * scheme.batch
    evaluator.n_failed += n_sets - n_usable
    return _Refinement(means.mean(axis=0), problem.n_sim / (problem.n_sim + n_usable))

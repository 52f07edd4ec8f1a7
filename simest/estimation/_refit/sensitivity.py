"""How the estimates change with the values at which other parameters are held (Jørgensen 2023)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.emulation import with_curvature
from simest.estimation._fit.held import Held
from simest.estimation._fit.steps import Estimate
from simest.estimation._replication.refitter import Refitter
from simest.estimation._store.evaluator import numerics


def to_held(base: Refitter, names: list[str]) -> Array:
    """Return the derivative of all parameters with respect to each of the held ones, with the weights as they are.

    Any misfit bends the criterion, so its curvature counts whether or not J rejects.
    """
    fit = base.fit
    final = fit.final
    best = fit.minima[0]
    evaluator = base.confirmed().evaluator()
    held = Held(evaluator, best.space, best.point.bare().x, names)
    with numerics():
        slopes = held.slopes(np.zeros(len(names)), final.criterion.metric)
        derivatives = slopes.parameters - final.response @ slopes.moments
        is_interior = fit.converged and final.rank == len(best.point.x) > 0 and not final.at_bound()
        if not is_interior or len(final.criterion.metric) == final.rank:
            return derivatives
        found = Estimate(fit.minima, fit.weights, fit.criterion, fit.noise)
        climb = with_curvature(evaluator, found, fit.emulation)[1].climb
        if climb is None:
            return derivatives
        condition = FirstOrderCondition(final)
        curvature = climb.region.emulator.hessians(climb.minimum[None], condition.weighted_misfit[None])[0]
        final = replace(final, hessian=condition.gauss_newton - curvature)
        mixed = held.mixed_derivatives(slopes.steps, climb.moves, condition.weighted_misfit)
        return slopes.parameters + final.bread @ (mixed - condition.weighted_jacobian @ slopes.moments)

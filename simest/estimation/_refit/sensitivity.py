"""How the estimates change with the values at which other parameters are held (Jørgensen 2023)."""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array
from simest.estimation._fit.held import Held
from simest.estimation._fit.misfit.misspecification import held_curvature
from simest.estimation._refit.refitter import Refitter
from simest.estimation._store.evaluator import numerics


def to_held(base: Refitter, names: list[str]) -> Array:
    """Return the derivative of all parameters with respect to each of the held ones, with the weights as they are."""
    fit = base.fit
    final = fit.final
    best = fit.minima[0]
    held = Held(base.confirmed().evaluator(), best.space, best.point.bare().x, final.criterion.metric)
    with numerics():
        slopes = held.slopes(names, np.zeros(len(names)))
        derivatives = slopes.parameters - final.response @ slopes.moments
        if fit.misspecification is not None:
            curvature = held_curvature(held, final, names, slopes.steps, fit.misspecification.moves)
            derivatives += final.bread @ curvature
    return derivatives

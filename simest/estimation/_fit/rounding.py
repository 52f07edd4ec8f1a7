"""Parameters that the simulator rounds, whose wide differences would claim a precision that is not there."""

from __future__ import annotations

import contextlib

import numpy as np

from simest._utils.linalg import column_norms
from simest.estimation._emulator.regression import Terms
from simest.estimation._fit.fit import Emulation
from simest.estimation._fit.steps import Estimate
from simest.estimation._search.minimum import Objective
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# In standard errors of the moments: the effect that the slope promises, and the range in which a real one is usual.
_PROMISED = 0.5
_USUAL = (0.1, 1.5)


def rounded_parameters(evaluator: Evaluator, found: Estimate, emulation: Emulation) -> tuple[str, ...]:
    """Return those that can move by half a standard error without any effect, where no polynomial fits the moments."""
    best = found.best
    is_polynomial = emulation.terms is not Terms.RADIAL and best.converged and not np.isinf(emulation.error)
    if is_polynomial or not best.nonsmooth or evaluator.problem.model.self_contained:
        return ()
    space = best.space
    x = best.point.bare().x
    surface = Surface.of(Objective(evaluator, found.criterion), space)
    slopes = found.criterion.metric @ best.point.jacobian
    rounded = []
    with contextlib.suppress(OutOfEvaluations):
        centre = surface.at(x).moments
        for j in np.flatnonzero(slopes.any(axis=0)):
            step = _PROMISED / column_norms(slopes)[j] * np.eye(len(x))[j]
            for move in (move for move in (step, -step) if space.reach(x, move, ROOM) == 1):
                effect = surface.length(surface.at(x + move).moments - centre)
                if effect == 0:
                    rounded.append(space.names[space.free[j]])
                if effect == 0 or _USUAL[0] < effect < _USUAL[1]:
                    break
    return tuple(rounded)

"""Climbing from first differences to a quadratic, and on to radial terms, for as long as new live points ask."""

from __future__ import annotations

import contextlib

import numpy as np

from simest._utils.linalg import column_norms
from simest._utils.typing import Array
from simest.estimation._emulator.averaging import Averaged, averaged
from simest.estimation._emulator.design import Climb, Design
from simest.estimation._emulator.polynomials import holds_as_polynomial
from simest.estimation._emulator.radial import add_radial_terms
from simest.estimation._emulator.region import rises
from simest.estimation._emulator.stencil import Stencil
from simest.estimation._emulator.surroundings import NARROW_WIDTH, WIDE_WIDTH, Surroundings
from simest.estimation._store.evaluator import OutOfEvaluations

# A misfit multiplies the roughness of the criterion, so beyond this one the first differences grow with it.
_MISFIT_THAT_WIDENS = 7.0
# With more parameters, cross terms are most of the cost.
_FEW_PARAMETERS = 20
# Beyond this condition number, a weak direction needs a move of its own.
_COLLINEAR = 5.0


def climb(around: Surroundings, is_smooth: bool, needs_curvature: bool) -> Climb | None:
    """Return the first rung that holds, or the last that could be built. None means not even the lowest."""
    design = None
    with contextlib.suppress(OutOfEvaluations, np.linalg.LinAlgError):
        stencil = first_differences(around, NARROW_WIDTH if is_smooth else _wide_width(around))
        if not stencil.is_complete:
            return None
        moments = Averaged(around.live, stencil)
        if not is_smooth:
            moments = averaged(around.surface, around.live, stencil, needs_curvature)
        design = Design(around, moments, is_smooth, needs_curvature)
        # The error of a model that is known to be smooth is its own curvature, and no fault of its derivatives.
        if not (holds_as_polynomial(design) or around.is_trusted):
            add_radial_terms(design)
    return None if design is None else design.reached


def _wide_width(around: Surroundings) -> float:
    misfit = around.surface.criterion.misfit(around.live.centre)
    return WIDE_WIDTH * float(np.clip(misfit / _MISFIT_THAT_WIDENS, 1, WIDE_WIDTH))


def _are_collinear(around: Surroundings) -> bool:
    effects = around.surface.criterion.metric @ around.minimum.point.jacobian
    return bool(np.linalg.cond(effects / column_norms(effects)) > _COLLINEAR)


def first_differences(around: Surroundings, width: float) -> Stencil:
    """Return differences that move the moments, or the criterion, by `width` standard errors."""
    criterion = around.surface.criterion
    centre = around.live.centre

    def effects(changes: Array) -> Array:
        by_rise = np.sqrt(np.abs(rises(criterion, centre, centre + changes)))
        return np.maximum(around.surface.lengths(changes), by_rise) / width

    moves = around.all_moves(width)
    if len(moves) > _FEW_PARAMETERS and not _are_collinear(around):
        # Large models often have no cross terms between their own parameters.
        moves = around.single_moves(width)
    # No parameter moves by more than twice its typical size.
    longest = np.maximum(2 / np.abs(moves / around.sizes).max(axis=1), 1)
    return Stencil.with_effect(around.live, moves, effects, longest)

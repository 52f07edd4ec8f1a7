"""The check of a Jacobian that the user gave, against central differences."""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array
from simest.estimation._search.derivatives.first_look import typical_sizes
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import ROOM, Surface

# As shares of the typical sizes. Curvature spoils a long difference and rounding a short one, so one must agree.
_STEPS = (1e-3, 1e-5, 3e-2)
_TOLERANCE = 0.01
# The rounding of a moment in single precision, in which JAX computes by default.
_ROUNDING = 1e-6


def check_given_jacobian(surface: Surface, point: Point) -> None:
    """Refuse a wrong Jacobian. One move of all parameters shows a fault, and only then is each moved alone."""
    jacobian = surface.given_jacobian(point.x)
    if jacobian is None or not len(point.x) or not surface.evaluator.affords(2):
        return
    sizes = typical_sizes(surface.space, point.x)
    if not _mismatch(surface, point, jacobian, _STEPS[0] * sizes * (1 + np.cos(2.4 * np.arange(len(sizes))) / 2)).any():
        return
    for j, move in enumerate(np.diag(sizes)):
        is_wrong = np.ones(len(jacobian), dtype=bool)
        for step in _STEPS:
            if is_wrong.any() and surface.evaluator.affords(2):
                is_wrong &= _mismatch(surface, point, jacobian, step * move)
        if is_wrong.any():
            row = int(is_wrong.argmax())
            moment, name = surface.evaluator.problem.moment_names[row], surface.space.names[surface.space.free[j]]
            raise ValueError(
                f"jacobian gives {jacobian[row, j]:.6g} for the derivative of {moment!r} with respect to {name!r} at "
                f"{point.x[j]:.6g}, and differences do not agree. Mend it, or leave it out if the moments have steps."
            )


def _mismatch(surface: Surface, point: Point, jacobian: Array, move: Array) -> Array:
    """Tell for each moment whether it changes otherwise than the Jacobian says. One without a value does not."""
    ends = [surface.space.reach(point.x, side, ROOM) * side for side in (move, -move)]
    ahead, behind = surface.moments(point.x + np.array(ends))
    span = ends[0] - ends[1]
    bend = np.abs(ahead + behind - 2 * point.moments - jacobian @ (ends[0] + ends[1]))
    allowed = _TOLERANCE * np.abs(jacobian) @ np.abs(span) + _ROUNDING * np.abs(point.moments) + bend
    return np.abs(ahead - behind - jacobian @ span) > allowed

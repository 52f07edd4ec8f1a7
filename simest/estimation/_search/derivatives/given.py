"""The check of a Jacobian that the user gave, against central differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array
from simest.estimation._search.derivatives.first_look import typical_sizes
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import ROOM, Surface

# As shares of the typical sizes. Curvature may spoil the first, which the short one shows, and noise the long one.
_STEP, _SHORT, _LONG = 1e-3, 1e-5, 3e-2
_TOLERANCE = 0.01
# The rounding of a moment in single precision, in which JAX computes by default.
_ROUNDING = 1e-6


def check_given_jacobian(surface: Surface, point: Point) -> None:
    """Refuse a wrong Jacobian. One move of all parameters shows a fault, and only then is each moved alone."""
    jacobian = surface.given_jacobian(point.x)
    if jacobian is None or not len(point.x) or not surface.evaluator.affords(2):
        return
    sizes = typical_sizes(surface.space, point.x)
    mixed = sizes * (1 + np.cos(2.4 * np.arange(len(sizes))) / 2)
    if not _difference(surface, point, jacobian, mixed, _STEP).disagrees.any():
        return
    for j, move in enumerate(np.diag(sizes)):
        if not surface.evaluator.affords(2):
            return
        first = _difference(surface, point, jacobian, move, _STEP)
        is_wrong = first.disagrees
        for step in (_SHORT, _LONG):
            if is_wrong.any() and surface.evaluator.affords(2):
                is_wrong = is_wrong & ~_difference(surface, point, jacobian, move, step).explains(first)
        if is_wrong.any():
            row = int(is_wrong.argmax())
            moment, name = surface.evaluator.problem.moment_names[row], surface.space.names[surface.space.free[j]]
            raise ValueError(
                f"jacobian gives {jacobian[row, j]:.6g} for the derivative of {moment!r} with respect to {name!r} at "
                f"{point.x[j]:.6g}, and differences do not agree. Mend it, or leave it out if the moments have steps."
            )


class _Difference(NamedTuple):
    """How far each moment's slope is from the given one, and how far rounding alone could take it."""

    step: float
    error: Array
    rounding: Array
    disagrees: Array

    def explains(self, other: _Difference) -> Array:
        """Tell where this step is fine enough to see the `other`'s error and does not, or shows it to be curvature."""
        refutes = ~self.disagrees & (self.error + self.rounding < other.error / 2)
        is_curvature = (self.step > other.step) & (other.error < 2 * self.error * (other.step / self.step) ** 2)
        return refutes | is_curvature


def _difference(surface: Surface, point: Point, jacobian: Array, direction: Array, step: float) -> _Difference:
    """Compare a central difference with the Jacobian. A moment without a value does not disagree."""
    move = step * direction
    ends = [surface.space.reach(point.x, side, ROOM) * side for side in (move, -move)]
    ahead, behind = surface.moments(point.x + np.array(ends))
    span = ends[0] - ends[1]
    bend = np.abs(ahead + behind - 2 * point.moments - jacobian @ (ends[0] + ends[1]))
    error = np.abs(ahead - behind - jacobian @ span)
    rounding = _ROUNDING * np.abs(point.moments)
    allowed = _TOLERANCE * np.abs(jacobian) @ np.abs(span) + rounding + bend
    length = np.abs(span).sum() or 1.0
    return _Difference(step, error / length, rounding / length, error > allowed)

"""What a descent knows before its first step: a slope in every direction, and the parameters' typical sizes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives.narrow import (
    FIRST_NARROW_STEP,
    broad_differences,
    narrow_differences,
    narrow_jacobian,
)
from simest.estimation._search.minimum import Exploration, Minimum, Point
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import Secants
from simest.models.base import Model

# A parameter's typical size is its value, unless that is fewer standard errors than this,
_FEWEST_STANDARD_ERRORS = 5.0
# or would move the moments this many times further than they are from the data.
_MOST_MISFITS = 100.0
# For being few standard errors, a size grows by at most this factor.
_MOST_GROWTH = 30.0
# A Jacobian that comes from another fit has about this relative error.
_INHERITED_ERROR = 0.05
# It stands for differences over this share of the typical sizes.
_INHERITED_STEP = 0.1
# A first difference is long if it exceeds this share of the typical size, and it spans at most so many sizes.
_LONG_STEP = 0.25
_LONGEST_STEP = 100
# Curvature is probed over at most this share of a typical size. Beyond this ratio to the slope, it has met a wall.
_PROBE = 0.1
_MOST_BEND = 5.0


def is_presumed_smooth(model: Model) -> bool:
    """A built-in model that does not declare its smoothness lacks it only in rare corners, such as a rate of zero."""
    return model.self_contained if model.is_smooth is None else model.is_smooth


def typical_sizes(space: ParameterSpace, x: Array) -> Array:
    """Return the parameters' sizes as their values and bounds suggest them."""
    return np.minimum(np.where(x != 0, np.abs(x), 1.0), space.upper - space.lower)


def first_look(surface: Surface, start: Minimum) -> tuple[Exploration, Point | None]:
    """Return the first secants, and a better point than the start if one turned up among them."""
    point = start.point.bare()
    sizes = typical_sizes(surface.space, point.x)
    if start.point.jacobian is not None:
        jacobian = start.point.jacobian
        sizes = _sizes_by_effect(surface, point, sizes, jacobian, np.maximum(sizes, 1.0))
        moves = np.diag(_INHERITED_STEP * sizes)
        # The differences are centred on the point, and have no jitter.
        secants = Secants.from_point(point.x - moves / 2, moves, moves @ jacobian.T, np.inf, _INHERITED_ERROR)
        return Exploration(secants, point.x, sizes), None

    steering = surface.for_steering()
    if is_presumed_smooth(surface.space.model):
        steps, changes = narrow_differences(steering, point, sizes)
        # A step that had to grow shows that the start value says nothing of the size.
        longest = np.maximum(_MOST_GROWTH * sizes, np.abs(steps) / FIRST_NARROW_STEP)
    else:
        steps, changes = broad_differences(steering, point, sizes)
        longest = 3 * np.abs(steps)
    sizes = _sizes_by_effect(surface, point, sizes, changes.T / steps, longest)
    # A step that ran from a plateau into a wall shows an absurd slope.
    sizes = np.maximum(sizes, np.abs(steps) / _LONGEST_STEP)
    exploration = Exploration(steering.secants(point, np.diag(steps), changes), point.x, sizes)

    # A step that had to be long has left a plateau, on which the slopes say little.
    values = [surface.criterion.value(point.moments + change) for change in changes]
    best = int(np.argmin(values))
    is_free = steering.n_sets == surface.n_sets
    if values[best] >= surface.criterion.value(point.moments):
        return exploration, None
    if not is_free and abs(steps[best]) <= _LONG_STEP * sizes[best]:
        return exploration, None
    # The point was simulated already, so this is no new evaluation.
    better = surface.at(point.x + np.diag(steps)[best])
    is_better = surface.criterion.value(better.moments) < surface.criterion.value(point.moments)
    return exploration, better if is_better else None


def second_look(surface: Surface, point: Point, sizes: Array) -> Exploration:
    """Forget what was learnt, and measure over what distance smooth moments are linear in each parameter."""
    jacobian, secants = narrow_jacobian(surface, point, sizes, None)
    steps = np.minimum(_FEWEST_STANDARD_ERRORS / surface.lengths(jacobian.T), _PROBE * sizes)
    moves = surface.with_room(point.x, np.diag(steps))
    changes = surface.changes(point, moves)
    linear = moves @ jacobian.T
    # A slope changes by its own size over the distance at which the second-order term is half of the first.
    bend = np.nan_to_num(surface.lengths(changes - linear) / surface.lengths(linear), nan=1.0)
    steps = np.abs(moves.diagonal())
    is_measured = (steps > 0) & jacobian.any(axis=0)
    sizes = np.where(is_measured, np.minimum(sizes, steps / (2 * np.minimum(bend, _MOST_BEND))), sizes)
    secants = secants.joined(surface.secants(point, moves, changes))
    return Exploration(secants, point.x, sizes, measured=replace(point, jacobian=jacobian), tested=point)


def _sizes_by_effect(surface: Surface, point: Point, sizes: Array, jacobian: Array, longest: Array) -> Array:
    """Mend the sizes of parameters whose values say little, such as those that start near zero."""
    standard_errors = 1 / surface.lengths(jacobian.T)
    least = np.minimum(_FEWEST_STANDARD_ERRORS * standard_errors, longest)
    most = _MOST_MISFITS * (surface.criterion.misfit(point.moments) + _FEWEST_STANDARD_ERRORS) * standard_errors
    return np.clip(sizes, least, most)


def sizes_at(exploration: Exploration, x: Array, space: ParameterSpace) -> Array:
    """Return the typical sizes at `x`. They grow with a parameter that has outgrown its start."""
    growth = np.abs(x) / np.maximum(np.abs(exploration.origin), exploration.sizes)
    return np.minimum(exploration.sizes * np.maximum(growth, 1), space.upper - space.lower)

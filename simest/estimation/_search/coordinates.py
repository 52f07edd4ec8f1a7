"""The coordinates in which a search runs: a model's own, where its moments are nearer to linear, or the free ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import Minimum, Objective, Point, Stop
from simest.estimation._search.surface import Surface

# A start that lies below the coordinates' own lower limit moves the limit to this share of it.
_BELOW_START = 0.999
# A curved equality may have to be solved for another parameter on the way, at most this many times.
_MOST_ELIMINATIONS = 3

Method = Callable[[Surface, Minimum], Minimum]


class ReparameterizedSpace(ParameterSpace):
    """A space with nothing fixed or constrained, seen through the model's `Reparameterization`."""

    def __init__(self, space: ParameterSpace) -> None:
        super().__init__(space.model, space.theta, space.movable, [])
        assert space.model.reparameterization is not None
        self.coordinates = space.model.reparameterization
        self.x_is_theta = False
        self.start = self.coordinates.to_search(space.theta)
        self.lower = np.maximum(space.lower, np.minimum(self.coordinates.lower, _BELOW_START * self.start))

    @staticmethod
    def applies(space: ParameterSpace) -> bool:
        if space.model.reparameterization is None:
            return False
        return space.x_is_theta and not space.constrained and space.contains(space.start)

    def expand(self, x: Array) -> Array:
        return self.coordinates.from_search(x)

    def coordinates_of(self, theta: Array) -> Array:
        return self.coordinates.to_search(theta)

    def enter(self, point: Point) -> Point:
        """Turn a point in the parameters into one in the model's coordinates."""
        jacobian = point.jacobian
        if jacobian is not None:
            jacobian = np.linalg.solve(self.coordinates.jacobian(point.x).T, jacobian.T).T
        source = point.source and self.enter(point.source)
        return Point(self.coordinates.to_search(point.x), point.moments, jacobian, source)

    def leave(self, point: Point) -> Point:
        """Turn a point in the model's coordinates into one in the parameters."""
        theta = self.coordinates.from_search(point.x)
        jacobian = point.jacobian
        if jacobian is not None:
            jacobian = jacobian @ self.coordinates.jacobian(theta)
        return Point(theta, point.moments, jacobian, point.source and self.leave(point.source))


def in_model_coordinates(method: Method, objective: Objective, start: Minimum) -> Minimum:
    """Run a search in the model's own coordinates, where it has any."""
    if not ReparameterizedSpace.applies(start.space):
        return in_free_parameters(method, objective, start)
    space = ReparameterizedSpace(start.space)
    found = method(Surface.of(objective, space), replace(start, space=space, point=space.enter(start.point)))
    return replace(found, space=start.space, point=space.leave(found.point))


def in_free_parameters(method: Method, objective: Objective, start: Minimum) -> Minimum:
    """Run a search in the free parameters, and choose those anew if it gets stuck on a curved equality."""
    if not len(start.point.x):
        point = replace(start.point, jacobian=np.empty((len(start.point.moments), 0)))
        return replace(start, point=point, stop=Stop.CONVERGED)
    found = method(Surface.of(objective, start.space), start)
    for _ in range(_MOST_ELIMINATIONS if start.space.equalities else 0):
        space = found.space.at(found.theta)
        if found.converged or np.array_equal(space.free, found.space.free):
            break
        if not objective.evaluator.affords(len(space.free) + 1):
            break
        surface = Surface.of(objective, space)
        found = method(surface, replace(found, space=space, point=surface.at(space.start), exploration=None))
    return found

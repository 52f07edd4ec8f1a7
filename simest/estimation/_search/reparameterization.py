"""Searching in a model's own coordinates, in which its moments are nearer to linear."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import Point

# A start that lies below the coordinates' own lower limit moves the limit to this share of it.
_BELOW_START = 0.999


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

    def enter(self, point: Point) -> Point:
        """Turn a point in the parameters into one in the model's coordinates."""
        return self._convert(point, entering=True)

    def leave(self, point: Point) -> Point:
        """Turn a point in the model's coordinates into one in the parameters."""
        return self._convert(point, entering=False)

    def _convert(self, point: Point, entering: bool) -> Point:
        convert = self.coordinates.to_search if entering else self.coordinates.from_search
        x = convert(point.x)
        jacobian = point.jacobian
        if jacobian is not None and entering:
            jacobian = np.linalg.solve(self.coordinates.jacobian(point.x).T, jacobian.T).T
        elif jacobian is not None:
            jacobian = jacobian @ self.coordinates.jacobian(x)
        measured_at = point.measured_at
        if measured_at is point.x:
            measured_at = x
        elif measured_at is not None:
            measured_at = convert(measured_at)
        source = point.source and self._convert(point.source, entering)
        return replace(point, x=x, jacobian=jacobian, measured_at=measured_at, source=source)

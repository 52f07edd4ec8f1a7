"""Searching in a model's own coordinates, in which its moments are nearer to linear."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation.descent import Point
from simest.estimation.space import Space


class Chart(Space):
    """A space with nothing fixed or constrained, seen through the model's coordinates."""

    def __init__(self, space: Space) -> None:
        self.__dict__.update(space.__dict__)
        self.whole, self.start = False, space.model.reparameterization.to_search(space.theta)
        self.lower = np.maximum(space.lower, np.minimum(space.model.reparameterization.lower, 0.999 * self.start))

    @staticmethod
    def applies(space: Space) -> bool:
        return (
            space.model.reparameterization is not None
            and space.whole
            and not space.constrained
            and space.contains(space.start)
        )

    def expand(self, x: Array) -> Array:
        return self.model.reparameterization.from_search(x)

    def enter(self, point: Point) -> Point:
        return self._convert(point, True)

    def leave(self, point: Point) -> Point:
        return self._convert(point, False)

    def _convert(self, point: Point, entering: bool) -> Point:
        move = self.model.reparameterization.to_search if entering else self.expand
        x, jacobian, at = move(point.x), point.jacobian, point.measured_at
        if jacobian is not None:
            slopes = self.model.reparameterization.jacobian(point.x if entering else x)
            jacobian = np.linalg.solve(slopes.T, jacobian.T).T if entering else jacobian @ slopes
        source = point.source and self._convert(point.source, entering)
        at = x if at is point.x else None if at is None else move(at)
        return replace(point, x=x, jacobian=jacobian, measured_at=at, source=source)

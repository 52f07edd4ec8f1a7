"""The moves that every local search makes: evaluate, differentiate, and measure a step."""

from __future__ import annotations

import math

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._search.derivatives import Surface
from simest.estimation._search.linear_model import LinearModel
from simest.estimation._search.minimum import Point


class Walker:
    """Moves over a surface, and keeps the path."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.path: list[tuple[Array, Array]] = []
        self._measured: Point | None = None
        self._latest: Point | None = None
        self.checked = surface.evaluator.problem.model.is_smooth is not None

    def value(self, point: Point) -> float:
        return self.surface.criterion.value(point.moments)

    def at(self, x: Array) -> Point:
        if self._latest is None or not np.all(self._latest.x == x):
            self._latest = Point(x, self.surface(x[None])[0])
        return self._latest

    def linear(self, point: Point, scale: Array | None = None) -> LinearModel:
        observed = self.surface.criterion.observed
        root = self.surface.criterion.root
        return LinearModel(
            self.surface.space, point.x, root.dot(point.jacobian), root.dot(observed - point.moments), scale
        )

    def length(self, jacobian: Array, step: Array) -> float:
        """Return a step's size in standard errors per parameter."""
        return norm(self.surface.criterion.metric.dot(jacobian.dot(step))) / math.sqrt(len(step) or 1)

    def measure(self, point: Point, sketch: bool = False) -> Point:
        n_sim = self.surface.evaluator.problem.n_sim
        if sketch and n_sim >= 4 and not self.surface.nonsmooth and self.surface.part is None:
            jacobian = self.surface.sketch(point.x, point.jacobian, -(-n_sim // 5))
            return Point(point.x, point.moments, jacobian, point.x, sketched=True)
        jacobian = self.surface.jacobian(point.x, point.moments, point.jacobian)
        self._measured = Point(point.x, point.moments, jacobian, point.x)
        return self._measured

    def measure_surely(self, point: Point) -> Point:
        """Measure, and once more with wide steps if the surface proves to be nonsmooth."""
        nonsmooth, measured = self.surface.nonsmooth, self.measure(point.bare())
        return measured if self.surface.nonsmooth == nonsmooth else self.measure(point.bare())

    def visit(self, point: Point) -> None:
        self.path.append((self.surface.space.expand(point.x), point.moments))
        self.surface.evaluator.show_criterion(self.surface.criterion.value(point.moments))

    def misfit(self, point: Point) -> float:
        """Return the distance from the observed moments in standard errors."""
        return self.surface.criterion.misfit(point.moments)

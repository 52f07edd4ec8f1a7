"""One run of Levenberg-Marquardt, with Broyden updates between measurements of the Jacobian."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from simest._utils.linalg import column_norms, norm
from simest._utils.typing import Array
from simest.estimation._search.linear_model import LinearModel
from simest.estimation._search.minimum import TOLERANCE, Point, extrapolated
from simest.estimation._search.walker import Walker

_STRIDE, _SHARE = 3.0, 0.9


class Descent:
    """Lowers the criterion until the next step is within `tolerance`, no progress is made, or jumps appear."""

    def __init__(self, solver: Walker, point: Point, tolerance: float) -> None:
        self.solver, self.surface, self.point, self.tolerance = solver, solver.surface, point, tolerance
        self.nonsmooth, self.loose = self.surface.nonsmooth, tolerance > TOLERANCE
        # A step is limited by the trust radius, to `stride` times each parameter's size, and to `share` of the
        # way to a bound.
        self.radius, self.stride, self.share = math.inf, _STRIDE, _SHARE
        self.scale: Any = None
        self.stale, self.sketch = point.jacobian is None, True
        self.last_length, self.failures, self.idle = math.inf, 0, 0
        self.values: list[float] = []
        self.may_have_jumps = not (self.nonsmooth or solver.checked)

    def run(self) -> Point:
        k = len(self.point.x)
        for _ in range(60 + 5 * k if self.nonsmooth else 300 + 20 * k):
            if self.stale:
                self._measure()
            # Crawling along a valley: another method will do better. Huge criteria fall slowly at first.
            crawling = len(self.values) > 8 and self.values[-1] > 0.97 * self.values[-9] and self.stride == _STRIDE
            if self.surface.nonsmooth != self.nonsmooth or crawling or self.idle >= 3 or self.failures > 14:
                break
            if not self.stale and (last := self._iterate()) is not None:
                return last
        if self.surface.nonsmooth == self.nonsmooth and not self.point.exact:
            self.point = self.solver.measure(self.point)
        if self.surface.nonsmooth != self.nonsmooth:
            return self.point.bare()
        # Gauss-Newton steps need not vanish where large residuals bend the criterion, but the gradient does.
        step = self.solver.linear(self.point).step(damping=0.01)
        return replace(self.point, converged=self.solver.length(self.point.jacobian, step) < 0.05)

    def _measure(self) -> None:
        solver, surface = self.solver, self.surface
        self.point = point = solver.measure(self.point, self.sketch)
        self.stale, self.sketch, self.last_length = False, False, math.inf
        if surface.nonsmooth != self.nonsmooth:
            return
        sighted = Point(*surface.sighted.pop()) if surface.sighted else point
        flat = surface.deficient or not point.jacobian.any(axis=0).all()
        if flat and solver.value(sighted) < 0.9 * solver.value(point) and solver.misfit(point) > 2 * surface.width:
            self.point, self.stale, surface.stencil = sighted, True, None
            return
        self.values.append(solver.value(point))
        norms = column_norms(surface.criterion.root @ point.jacobian)
        self.scale = norms if self.scale is None else np.maximum(norms, 0.3 * self.scale)

    def _iterate(self) -> Point | None:
        """Take a step or ask for a new Jacobian. Return the minimum once it is reached."""
        solver, point = self.solver, self.point
        model = solver.linear(point, self.scale)
        step = model.step()
        length, bounded = solver.length(point.jacobian, step), bool(model.active)
        fresh = point.measured_at is point.x
        if length < self.tolerance:
            if not fresh and point.measured_at is not None:
                fresh = solver.length(point.jacobian, point.x - point.measured_at) < self.tolerance
            if not fresh or (point.sketched and not self.loose):
                self.stale, self.sketch = True, self.loose and not fresh
                return None
            last = replace(point, converged=True) if self.nonsmooth else self._finish(step, length)
            if last is not None:
                return last
        # Updated derivatives serve for as long as the steps shrink quickly.
        if not point.exact and length > self.last_length * (0.5 if len(step) < 5 else 0.8):
            self.stale, self.sketch = True, self.loose or length > 1
        else:
            self._advance(model, length, bounded, fresh)
        return None

    def _advance(self, model: LinearModel, length: float, bounded: bool, fresh: bool) -> None:
        solver, point = self.solver, self.point
        magnitude = self.surface.magnitude(point.x)
        reach = magnitude if self.nonsmooth else np.maximum(magnitude, 3 / model.scale)
        limit = np.where(magnitude > 0, self.stride * reach, np.inf)
        step, damping = model.trusted(self.radius, self.share, limit)
        trial, gain, promised = self._try(model, step, damping, fresh and not self.nonsmooth)
        size = norm(model.scale * step)
        if not gain > 0:
            if not point.exact and gain > -math.inf:
                self.stale, self.sketch = True, not fresh and length > 1
            else:
                self._retreat(size, solver.length(point.jacobian, step), length, gain > -math.inf)
            return
        good, poor, held = gain > 0.6 * promised, gain < 0.2 * promised, not np.all(np.abs(step) < 0.999 * limit)
        self.radius = max(self.radius, 3 * size) if good else size / 2 if poor else self.radius
        self.stride = min(self.stride * 4, 100) if good and held else _STRIDE
        self.share = min(1 - (1 - self.share) / 30, 0.9999) if good and bounded and length < 3 else _SHARE
        negligible = 1e-3 if self.nonsmooth else 1e-4 / min(max(solver.misfit(point) ** 2, 10), 1e4)
        self.idle = self.idle + point.exact if gain < negligible * solver.value(point) and not held else 0
        self.point, self.failures, self.last_length = self._update(trial, model.scale), 0, length
        self.stale, self.sketch = poor or self.surface.deficient, good and length > 1
        solver.visit(self.point)

    def _retreat(self, size: float, tried: float, length: float, defined: bool) -> None:
        # A short step that fails hints at jumps. Pressing on would end on one, and take it for a slope.
        if self.may_have_jumps and defined and tried < 2:
            self.may_have_jumps = False
            self.surface.nonsmooth = not self.surface.is_smooth(self.point.x, self.point.moments, self.point.jacobian)
        hopeless = tried < (0.3 if self.nonsmooth else 1e-4) * min(length, 1)
        self.radius, self.failures = size / 4, self.failures + (15 if hopeless else 1)

    def _try(self, model: LinearModel, step: Array, damping: float, correct: bool) -> tuple[Point, float, float]:
        """Return the point after `step`, the fall in the criterion, and the fall that was promised."""
        root, moments, change = self.surface.criterion.root, self.point.moments, model.jacobian @ step

        def gain(trial: Point) -> float:
            # This form stays accurate when the criterion is huge and its change is small.
            actual = root @ (trial.moments - moments)
            value = float(actual @ (2 * model.residual - actual))
            return value if value == value else -math.inf

        trial = self.solver.at(self.point.x + step)
        gained = gain(trial)
        if correct and -math.inf < gained <= 0:
            # In a curved valley, a second step that undoes the curvature can save the first.
            back = model.unconstrained(damping, change - root @ (trial.moments - moments))
            if norm(model.scale * back) < norm(model.scale * step) and self.surface.space.contains(trial.x + back):
                trial = max(trial, self.solver.at(trial.x + back), key=gain)
                gained = gain(trial)
        return trial, gained, change @ (2 * model.residual - change)

    def _update(self, trial: Point, scale: Array) -> Point:
        """Carry the Jacobian to the new point by Broyden's update. Short nonsmooth steps show only noise."""
        point = self.point
        step, jacobian = trial.x - point.x, point.jacobian
        if not self.surface.deficient and not (
            self.nonsmooth and self.solver.length(jacobian, step) < self.surface.width
        ):
            weighted, surprise = step * scale**2, trial.moments - point.moments - jacobian @ step
            jacobian = jacobian + surprise[:, None] * (weighted / (weighted @ step))
        return replace(point, x=trial.x, moments=trial.moments, jacobian=jacobian)

    def _finish(self, step: Array, length: float) -> Point | None:
        """Take the last small step, unless the moments fail to follow it. What then remains needs no simulation."""
        point = self.point
        blind, slack = (0.05, 0.2) if self.loose else (1e-4, 1e-3)
        if length > blind or not np.all(np.abs(step) <= max(blind, 1e-3) * self.surface.magnitude(point.x)):
            trial = self.solver.at(point.x + step)
            error = norm(self.surface.criterion.metric @ (trial.moments - point.moments - point.jacobian @ step))
            if not error < 0.3 * length + slack:
                return None
            point = replace(point, x=trial.x, moments=trial.moments)
            step = self.solver.linear(point).step()
        last = extrapolated(point, step)
        self.solver.visit(last)
        return last

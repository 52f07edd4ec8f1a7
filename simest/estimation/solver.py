"""The local search: Levenberg-Marquardt with Broyden updates, and what to do when it fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._typing import Array
from simest.estimation.jacobian import Surface
from simest.estimation.linalg import column_norms, norm
from simest.estimation.optimizers import nelder_mead
from simest.estimation.step import LinearModel

# In standard errors per parameter: the Jacobian is measured this near the estimate, which is far more exact.
TOLERANCE = 0.03
# A rough criterion has no exact minimum; a remaining step of this many standard errors is as good as none.
_ROUGH_TOLERANCE = 0.25


@dataclass
class Point:
    """A state of the search. The Jacobian is from `measured_at`; moments that are extrapolated have a `source`.

    A `sketched` Jacobian comes from only some of the simulated data sets.
    """

    x: Array
    moments: Array
    jacobian: Any = None
    measured_at: Array | None = None
    source: Point | None = None
    converged: bool = False
    sketched: bool = False


class Solver:
    """Minimises the criterion over a surface, from one start."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.path: list[tuple[Array, Array]] = []
        self._measured: Point | None = None
        self._latest: Point | None = None
        self.checked = surface.evaluator.problem.model._smooth is not None

    def value(self, point: Point) -> float:
        return self.surface.criterion.value(point.moments)

    def at(self, x: Array) -> Point:
        if self._latest is None or (self._latest.x != x).any():
            self._latest = Point(x, self.surface(x[None])[0])
        return self._latest

    def linear(self, point: Point, scale: Array | None = None) -> LinearModel:
        observed, root = self.surface.criterion[:2]
        return LinearModel(self.surface.space, point.x, root @ point.jacobian, root @ (observed - point.moments), scale)

    def length(self, jacobian: Array, step: Array) -> float:
        """Return a step's size in standard errors per parameter."""
        return norm(self.surface.criterion.metric @ (jacobian @ step)) / math.sqrt(len(step) or 1)

    def measure(self, point: Point, sketch: bool = False) -> Point:
        n_sim = self.surface.evaluator.problem.n_sim
        if sketch and n_sim >= 4 and not self.surface.rough:
            jacobian = self.surface.sketch(point.x, point.jacobian, -(-n_sim // 5))
            return Point(point.x, point.moments, jacobian, point.x, sketched=True)
        jacobian = self.surface.jacobian(point.x, point.moments, point.jacobian)
        self._measured = Point(point.x, point.moments, jacobian, point.x)
        return self._measured

    def measure_surely(self, point: Point) -> Point:
        """Measure, and once more with wide steps if the surface proves to be rough."""
        rough, measured = self.surface.rough, self.measure(Point(point.x, point.moments))
        return measured if self.surface.rough == rough else self.measure(Point(point.x, point.moments))

    def visit(self, point: Point) -> None:
        self.path.append((self.surface.space.expand(point.x), point.moments))
        bar = self.surface.evaluator.bar
        if bar is not None:
            best = min(self.surface.criterion.value(moments) for _, moments in self.path[-50:])
            bar.set_postfix_str(f"best criterion {best:.6g}", refresh=False)

    def misfit(self, point: Point) -> float:
        """Return the distance from the observed moments in standard errors."""
        return norm(self.surface.criterion.metric @ (self.surface.criterion.observed - point.moments))

    def solve(self, point: Point, tolerance: float = TOLERANCE, persist: bool = True) -> Point:
        """Search from `point`. If that ends badly and `persist` holds, try wide steps and then no derivatives."""
        if not len(point.x):
            return replace(point, jacobian=np.empty((len(point.moments), 0)), converged=True)
        point = point.source or point
        self.visit(point)
        best = self._local(self._approach(point), tolerance)
        reweighted = (self._reweighted,) * (self.surface.criterion.root is not self.surface.criterion.metric)
        if not persist or self.surface.evaluator.problem.model._smooth or not self._doubtful(best, bool(reweighted)):
            return best
        for rescue in (*reweighted, self._widely, self._simplex):
            origin = best if rescue == self._simplex or not best.converged else point
            origin = origin.source or origin
            state = self.surface.rough, self.surface.deficient, self.checked
            moved = rescue(Point(origin.x, origin.moments))
            if self.value(moved) < 0.99 * self.value(best) or self.misfit(moved) < 0.5 * self.misfit(best):
                self.checked = self.surface.evaluator.problem.model._smooth is not None
                moved = self._local(Point(moved.x, moved.moments), tolerance)
                if self.value(moved) < self.value(best):
                    best, state = moved, (self.surface.rough, self.surface.deficient, self.checked)
            self.surface.rough, self.surface.deficient, self.checked = state
            if not self._doubtful(best, False):
                break
        return best

    def _approach(self, point: Point) -> Point:
        """Come near the data with diagonal weights. Far away, full ones dig narrow valleys with false minima."""
        surface, criterion = self.surface, self.surface.criterion
        sd, misfit = criterion.whitening.sd, self.misfit(point)
        if misfit < min(max(100, 3 * norm((criterion.observed - point.moments) / sd)), 1e4):
            return point
        used = np.zeros(len(sd))
        for _ in range(30):
            if point.measured_at is None or surface.rough:
                point = self.measure_surely(point)
            # Simulated data of the wrong size would let the highest power outweigh all other moments.
            scale = sd + 0.003 * np.abs(point.jacobian) @ np.abs(point.x)
            if np.all(scale > used / 3) and used.any():
                break
            surface.criterion, used = criterion._replace(root=np.diag(1 / scale), metric=np.diag(1 / scale)), scale
            point = self._descend(point, 1.0)
            surface.criterion, point = criterion, point.source or point
        return Point(point.x, point.moments) if surface.rough else point

    def _doubtful(self, point: Point, by_weights: bool) -> bool:
        """A poor fit at a flat or cornered point is more often a failed search than a minimum."""
        rank = len(self.surface.criterion.metric)
        if self.misfit(point) ** 2 < (rank + 10 * math.sqrt(rank) if point.converged else 0.01):
            return False
        model = self.linear(point)
        model.step()
        return not point.converged or self.surface.deficient or bool(model.active) or by_weights

    def _reweighted(self, point: Point) -> Point:
        """Descend with optimal weights. Lopsided ones can all but ignore the moment that picks the minimum."""
        criterion = self.surface.criterion
        self.surface.criterion = criterion._replace(root=criterion.metric)
        point = self._descend(self._approach(point), 1.0)
        self.surface.criterion = criterion
        return point.source or point

    def _widely(self, point: Point) -> Point:
        rough, self.surface.rough, self.surface.stencil = self.surface.rough, True, None
        point = self._descend(point, 1.0)
        self.surface.rough = rough
        return point

    def _simplex(self, point: Point) -> Point:
        moved = self.at(nelder_mead(self.surface, point.x))
        self.visit(moved)
        return moved

    def _smoothly(self, point: Point, tolerance: float) -> Point:
        """Descend with tiny differences, and see at the end whether they could be trusted."""
        surface, point = self.surface, self._descend(point, tolerance)
        if surface.rough or self.checked or point.sketched:
            return point
        seen = self._measured or self.measure(point.source or point)
        surface.rough = not surface.is_smooth(seen.x, seen.moments, seen.jacobian)
        self.checked = point.converged
        return Point(seen.x, seen.moments) if surface.rough else point

    def _local(self, point: Point, tolerance: float) -> Point:
        surface = self.surface
        if not surface.rough:
            point = self._smoothly(point, tolerance)
            if not surface.rough:
                return point
        point = self._descend(point, 1.0)
        if not self.checked:
            # Far from the data a smooth model can look like steps, so the verdict is checked at the minimum.
            surface.rough, deficient = False, surface.deficient
            near = self.measure(point)
            if not surface.rough and surface.is_smooth(near.x, near.moments, near.jacobian):
                smooth = self._smoothly(near, tolerance)
                if smooth.converged and not surface.rough:
                    return smooth
            surface.rough, surface.deficient, self.checked = True, deficient, True
        return self._settle(point, tolerance <= TOLERANCE)

    def _descend(self, point: Point, tolerance: float) -> Point:
        surface, k = self.surface, len(point.x)
        rough, radius, stride, share = surface.rough, math.inf, 3.0, 0.9
        scale, before, failures, idle = None, math.inf, 0, 0
        values: list[float] = []
        loose, sketch = tolerance > TOLERANCE, True
        doubt = not (rough or self.checked)
        for _ in range(60 + 5 * k if rough else 300 + 20 * k):
            if point.jacobian is None or before < 0:
                point, before, sketch = self.measure(point, sketch), math.inf, False
                if surface.rough and not rough:
                    return Point(point.x, point.moments)
                flat = surface.deficient or not point.jacobian.any(axis=0).all()
                sighted = Point(*surface.sighted.pop()) if surface.sighted else point
                if self.value(sighted) < 0.9 * self.value(point) and self.misfit(point) > 2 * surface.width and flat:
                    point, surface.stencil = sighted, None
                    continue
                values.append(self.value(point))
                # Crawling along a valley: another method will do better. Huge criteria fall slowly at first.
                if len(values) > 8 and values[-1] > 0.97 * values[-9] and stride == 3:
                    break
                norms = column_norms(surface.criterion.root @ point.jacobian)
                scale = norms if scale is None else np.maximum(norms, 0.3 * scale)
            x, jacobian, measured_at = point.x, point.jacobian, point.measured_at
            exact, near = measured_at is x and not point.sketched, measured_at is x
            model = self.linear(point, scale)
            step = model.step()
            length, bounded = self.length(jacobian, step), bool(model.active)
            if length < tolerance:
                near = near or (measured_at is not None and self.length(jacobian, x - measured_at) < tolerance)
                if near and (loose or not point.sketched):
                    last = replace(point, converged=True) if rough else self._finish(point, step, length, loose)
                    if last is not None:
                        return last
                else:
                    before, sketch = -1, loose and not near
                    continue
            # Updated derivatives serve for as long as the steps shrink quickly.
            if not exact and length > before * (0.5 if k < 5 else 0.8):
                before, sketch = -1, loose or length > 1
                continue
            magnitude = surface.magnitude(x)
            limit = np.where(magnitude > 0, stride * np.maximum(magnitude, 3 / model.scale * (not rough)), np.inf)
            step, damping = model.trusted(radius, share, limit)
            trial, gain, promised = self._try(point, model, step, damping, near and not rough)
            size = norm(model.scale * step)
            if not gain > 0:
                if not exact and gain > -math.inf:
                    before, sketch = -1, not near and length > 1
                    continue
                # A short step that fails hints at jumps. Pressing on would end on one, and take it for a slope.
                if doubt and -math.inf < gain and self.length(jacobian, step) < 2:
                    surface.rough, doubt = not surface.is_smooth(x, point.moments, jacobian), False
                    if surface.rough:
                        return Point(x, point.moments)
                radius, failures = size / 4, failures + 1
                if failures > 14 or self.length(jacobian, step) < (0.3 if rough else 1e-4) * min(length, 1):
                    break
                continue
            good, held = gain > 0.6 * promised, bool((np.abs(step) >= 0.999 * limit).any())
            radius = max(radius, 3 * size) if good else size / 2 if gain < 0.2 * promised else radius
            stride = min(stride * 4, 100) if good and held else 3.0
            share = min(1 - (1 - share) / 30, 0.9999) if good and bounded and length < 3 else 0.9
            negligible = self.value(point) * (1e-3 if rough else 1e-4 / min(max(self.misfit(point) ** 2, 10), 1e4))
            idle = idle + exact if gain < negligible and not held else 0
            point, failures = self._update(point, trial, model.scale), 0
            before = length if gain > 0.2 * promised and not surface.deficient else -1
            sketch = good and length > 1
            self.visit(point)
            if idle >= 3:
                break
        if point.measured_at is not point.x or point.sketched:
            point = self.measure(point)
            if surface.rough and not rough:
                return Point(point.x, point.moments)
        # Gauss-Newton steps need not vanish where large residuals bend the criterion, but the gradient does.
        return replace(point, converged=self.length(point.jacobian, self.linear(point).step(damping=0.01)) < 0.05)

    def _try(
        self, point: Point, model: LinearModel, step: Array, damping: float, correct: bool
    ) -> tuple[Point, float, float]:
        """Return the point after `step`, the fall in the criterion, and the fall that was promised."""
        criterion, change = self.surface.criterion, model.jacobian @ step
        promised = change @ (2 * model.residual - change)

        def gain(trial: Point) -> float:
            # This form stays accurate when the criterion is huge and its change is small.
            actual = criterion.root @ (trial.moments - point.moments)
            value = float(actual @ (2 * model.residual - actual))
            return value if value == value else -math.inf

        trial = self.at(point.x + step)
        if correct and -math.inf < gain(trial) <= 0:
            # In a curved valley, a second step that undoes the curvature can save the first.
            back = model.unconstrained(damping, change - criterion.root @ (trial.moments - point.moments))
            if norm(model.scale * back) < norm(model.scale * step) and self.surface.space.contains(trial.x + back):
                trial = max(trial, self.at(trial.x + back), key=gain)
        return trial, gain(trial), promised

    def _update(self, point: Point, trial: Point, scale: Array) -> Point:
        """Carry the Jacobian to the new point by Broyden's update. Short steps on a rough surface show only noise."""
        step, jacobian = trial.x - point.x, point.jacobian
        if not self.surface.deficient and not (self.surface.rough and self.length(jacobian, step) < self.surface.width):
            weighted = step * scale**2
            jacobian = jacobian + (trial.moments - point.moments - jacobian @ step)[:, None] * (
                weighted / (weighted @ step)
            )
        return replace(point, x=trial.x, moments=trial.moments, jacobian=jacobian)

    def _finish(self, point: Point, step: Array, length: float, loose: bool) -> Point | None:
        """Take the last small step, unless the moments fail to follow it. What then remains needs no simulation."""
        blind, slack = (0.05, 0.2) if loose else (1e-4, 1e-3)
        if length > blind or (np.abs(step) > max(blind, 1e-3) * self.surface.magnitude(point.x)).any():
            trial = self.at(point.x + step)
            error = norm(self.surface.criterion.metric @ (trial.moments - point.moments - point.jacobian @ step))
            if not error < 0.3 * length + slack:
                return None
            point = replace(point, x=trial.x, moments=trial.moments)
            step = self.linear(point).step()
        last = replace(
            point, x=point.x + step, moments=point.moments + point.jacobian @ step, source=point, converged=True
        )
        self.visit(last)
        return last

    def chord(self, point: Point, steps: int) -> Point:
        """Take `steps` Newton steps with the Jacobian that `point` holds, at one evaluation each."""
        for remaining in reversed(range(steps)):
            step = self.linear(point).step(share=0.99)
            x, moments = point.x + step, point.moments + point.jacobian @ step
            point = Point(
                x,
                self.at(x).moments if remaining else moments,
                point.jacobian,
                None,
                None if remaining else point,
                True,
            )
            if not np.isfinite(point.moments).all():
                raise ValueError("A Newton step led to parameters at which the moments are not finite.")
        return point

    def _settle(self, point: Point, precise: bool) -> Point:
        """Solve the first-order conditions on a rough surface, whose criterion is too noisy to compare nearby."""
        for _ in range(3):
            centre = point.x
            jacobian = self.surface.precise(centre, point.moments, point.jacobian) if precise else point.jacobian
            point = best = Point(centre, point.moments, jacobian, centre)
            step, pace = self.linear(point).step(share=0.99), 1.0
            shortest = self.length(jacobian, step)
            for _ in range(8):
                if shortest < 0.02:
                    break
                point = replace(self.at(point.x + pace * step), jacobian=jacobian, measured_at=centre)
                if not self.misfit(point) < self.misfit(best) + 2:
                    point, pace = best, pace / 3
                step = self.linear(point).step(share=0.99)
                if self.length(jacobian, step) < shortest:
                    best, shortest = point, self.length(jacobian, step)
                else:
                    pace *= 0.7
            point = replace(best, converged=shortest < _ROUGH_TOLERANCE)
            if not precise or self.length(jacobian, point.x - centre) < 1.5:
                break
        self.visit(point)
        return point

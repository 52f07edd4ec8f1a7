"""The local search: how to approach, which derivatives to trust, and what to try when a descent fails."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest._utils.linalg import norm
from simest.estimation._search.descent import Descent
from simest.estimation._search.minimum import TOLERANCE, Point, extrapolated
from simest.estimation._search.optimizers import nelder_mead
from simest.estimation._search.walker import Walker

# A nonsmooth criterion has no exact minimum; a remaining step of this many standard errors is as good as none.
_NONSMOOTH_TOLERANCE = 0.25


class Solver(Walker):
    """Minimises the criterion over a surface, from one start."""

    def solve(self, point: Point, tolerance: float = TOLERANCE, persist: bool = True) -> Point:
        """Search from `point`. If that ends badly and `persist` holds, try wide steps and then no derivatives."""
        if not len(point.x):
            return replace(point, jacobian=np.empty((len(point.moments), 0)), converged=True)
        point = point.source or point
        self.visit(point)
        best = self._local(self._approach(point), tolerance)
        reweighted = () if self.surface.criterion.is_efficient else (self._reweighted,)
        if not persist or self.surface.evaluator.problem.model.is_smooth or not self.doubtful(best, bool(reweighted)):
            return best
        for rescue in (*reweighted, self._widely, self._simplex):
            origin = best if rescue == self._simplex or not best.converged else point
            state = self.surface.nonsmooth, self.surface.deficient, self.checked
            moved = rescue(origin.bare())
            if self.value(moved) < 0.99 * self.value(best) or self.misfit(moved) < 0.5 * self.misfit(best):
                self.checked = self.surface.evaluator.problem.model.is_smooth is not None
                moved = self._local(moved.bare(), tolerance)
                if self.value(moved) < self.value(best):
                    best, state = moved, (self.surface.nonsmooth, self.surface.deficient, self.checked)
            self.surface.nonsmooth, self.surface.deficient, self.checked = state
            if not self.doubtful(best, False):
                break
        return best

    def descend_smoothly(self, point: Point, tolerance: float) -> Point:
        """Search from `point` with no rescue, and stop if the surface proves to be nonsmooth."""
        self.visit(point)
        point = self._approach(point)
        return point if self.surface.nonsmooth else self._smoothly(point, tolerance)

    def _approach(self, point: Point) -> Point:
        """Come near the data with diagonal weights. Far away, full ones dig narrow valleys with false minima."""
        surface, criterion = self.surface, self.surface.criterion
        sd, misfit = criterion.whitening.sd, self.misfit(point)
        if misfit < 100 or misfit < min(3 * norm((criterion.observed - point.moments) / sd), 1e4):
            return point
        used = np.zeros(len(sd))
        for _ in range(30):
            if point.measured_at is None or surface.nonsmooth:
                point = self.measure_surely(point)
            # Simulated data of the wrong size would let the highest power outweigh all other moments.
            scale = sd + 0.003 * np.abs(point.jacobian) @ np.abs(point.x)
            if np.all(scale > used / 3) and used.any():
                break
            surface.criterion, used = replace(criterion, root=np.diag(1 / scale), metric=np.diag(1 / scale)), scale
            point = self._descend(point, 1.0)
            surface.criterion, point = criterion, point.source or point
        return point.bare() if surface.nonsmooth else point

    def fits(self, point: Point) -> bool:
        """Tell whether the misfit is one that chance could explain, by a wide margin."""
        rank = len(self.surface.criterion.metric)
        return self.misfit(point) ** 2 < rank + 10 * math.sqrt(rank)

    def doubtful(self, point: Point, by_weights: bool) -> bool:
        """A poor fit at a flat or cornered point is more often a failed search than a minimum."""
        close = self.fits(point) if point.converged else self.misfit(point) < 0.1
        if close:
            return False
        model = self.linear(point)
        model.step()
        return not point.converged or self.surface.deficient or bool(model.active) or by_weights

    def _reweighted(self, point: Point) -> Point:
        """Descend with optimal weights. Lopsided ones can all but ignore the moment that picks the minimum."""
        criterion = self.surface.criterion
        self.surface.criterion = replace(criterion, root=criterion.metric, is_efficient=True)
        point = self._descend(self._approach(point), 1.0)
        self.surface.criterion = criterion
        return point.source or point

    def _widely(self, point: Point) -> Point:
        nonsmooth, self.surface.nonsmooth, self.surface.stencil = self.surface.nonsmooth, True, None
        point = self._descend(point, 1.0)
        self.surface.nonsmooth = nonsmooth
        return point

    def _simplex(self, point: Point) -> Point:
        moved = self.at(nelder_mead(self.surface, point.x))
        self.visit(moved)
        return moved

    def _smoothly(self, point: Point, tolerance: float) -> Point:
        """Descend with tiny differences, and see at the end whether they could be trusted."""
        surface, point = self.surface, self._descend(point, tolerance)
        if surface.nonsmooth or self.checked or point.sketched:
            return point
        seen = self._measured or self.measure(point.source or point)
        surface.nonsmooth = not surface.is_smooth(seen.x, seen.moments, seen.jacobian)
        self.checked = point.converged
        return seen.bare() if surface.nonsmooth else point

    def _local(self, point: Point, tolerance: float) -> Point:
        surface = self.surface
        if not surface.nonsmooth:
            point = self._smoothly(point, tolerance)
            if not surface.nonsmooth:
                return point
        point = self._descend(point, 1.0)
        if not self.checked:
            # Far from the data a smooth model can look like steps, so the verdict is checked at the minimum.
            surface.nonsmooth, deficient = False, surface.deficient
            near = self.measure(point)
            if not surface.nonsmooth and surface.is_smooth(near.x, near.moments, near.jacobian):
                smooth = self._smoothly(near, tolerance)
                if smooth.converged and not surface.nonsmooth:
                    return smooth
            surface.nonsmooth, surface.deficient, self.checked = True, deficient, True
        return self._settle(point, tolerance <= TOLERANCE)

    def _descend(self, point: Point, tolerance: float) -> Point:
        return Descent(self, point, tolerance).run()

    def chord(self, point: Point, steps: int) -> Point:
        """Take `steps` Newton steps with the Jacobian that `point` holds, at one evaluation each."""
        for _ in range(steps - 1):
            point = replace(self.at(point.x + self.linear(point).step(share=0.99)), jacobian=point.jacobian)
            if not np.isfinite(point.moments).all():
                raise ValueError("A Newton step led to parameters at which the moments are not finite.")
        return extrapolated(point, self.linear(point).step(share=0.99))

    def _settle(self, point: Point, precise: bool) -> Point:
        """Solve the first-order conditions on a nonsmooth surface, whose criterion is too noisy to compare nearby."""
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
            point = replace(best, converged=shortest < _NONSMOOTH_TOLERANCE)
            if not precise or self.length(jacobian, point.x - centre) < 1.5:
                break
        self.visit(point)
        return point

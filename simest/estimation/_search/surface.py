"""The simulated moments as a function of the free parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.problem import Batch
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import Objective, Point
from simest.estimation._search.surrogate import Secants
from simest.estimation._store.evaluator import Evaluator
from simest.models.solving import has_solve

# Moments further than this many standard errors from the data count as undefined, lest their squares overflow.
_OVERFLOW = 1e120
# A difference goes at most this share of the way to a bound.
ROOM = 0.7
# Derivatives from this share of the data sets are good enough to steer by.
_STEERING_SHARE = 0.2
# A derivative from n simulated rows or groups has a relative error of about this over the root of n.
_DERIVATIVE_NOISE = 2.0
# A relative error of the Jacobian that no standard error shows.
_NEGLIGIBLE_ERROR = 2e-3
# That error moves the estimate in proportion to the misfit, which is harmless up to this many standard errors.
_HARMLESS_MISFIT = 5.0


@dataclass(frozen=True)
class Surface:
    """The mean statistics of the first `n_sets` of the fit's own data sets, over a parameter space."""

    evaluator: Evaluator
    criterion: Criterion
    space: ParameterSpace
    n_sets: int

    @classmethod
    def of(cls, objective: Objective, space: ParameterSpace) -> Surface:
        return cls(objective.evaluator, objective.criterion, space, objective.evaluator.problem.n_sim)

    @property
    def is_partial(self) -> bool:
        return self.n_sets < self.evaluator.problem.n_sim

    def each(self, xs: Array, batch: Batch | None = None) -> Array:
        """Return the ``(n_points, n_sets, m)`` statistics, NaN where the model is not defined."""
        space = self.space
        batch = batch or self.evaluator.part(self.n_sets)
        thetas = xs if space.x_is_theta else np.array([space.expand(x) for x in xs])
        if not space.hard_limits and np.isfinite(thetas).all():
            return self.evaluator.within_budget(thetas, batch)
        defined = np.array([space.defined(theta) for theta in thetas])
        values = np.full((len(xs), batch.size, len(self.criterion.observed)), np.nan)
        if defined.any():
            values[defined] = self.evaluator.within_budget(thetas[defined], batch)
        return values

    def expect(self, xs: Array) -> None:
        """Announce the points that will be wanted after the next simulation."""
        # Without workers, nothing reads these.
        thetas = (theta for theta in map(self.space.expand, xs) if self.space.defined(theta))
        self.evaluator.expect(thetas, self.evaluator.part(self.n_sets))

    def mean(self, each: Array) -> Array:
        """Average over the data sets. A point at which any moment fails is NaN throughout, and is counted."""
        moments = each.sum(axis=1) / each.shape[1]
        usable = np.abs(moments - self.criterion.observed) / self.criterion.whitening.sd < _OVERFLOW
        if not usable.all():
            failed = ~usable.all(axis=1)
            self.evaluator.n_failed += int(failed.sum())
            moments[failed] = np.nan
        return moments

    def moments(self, xs: Array) -> Array:
        return self.mean(self.each(xs))

    def at(self, x: Array) -> Point:
        return Point(x, self.moments(x[None])[0])

    def given_jacobian(self, x: Array) -> Array | None:
        """Return the user's own derivative, if there is one."""
        evaluator = self.evaluator
        space = self.space
        jacobian = evaluator.problem.given_jacobian(space.expand(x), lambda: evaluator.shocks(evaluator.fixed))
        if jacobian is None:
            return None
        if not np.isfinite(jacobian[:, space.movable]).all():
            raise ValueError(f"jacobian is NaN or infinite, or lacks a free parameter, at {space.expand(x).tolist()}.")
        return jacobian[:, space.movable] @ space.tangent(x)[space.movable]

    def changes(self, point: Point, moves: Array) -> Array:
        """Return the change of the moments over each move from `point`, whose moments are those of all data sets."""
        if not self.is_partial:
            return self.moments(point.x + moves) - point.moments
        moments = self.moments(np.vstack([point.x, point.x + moves]))
        return moments[1:] - moments[0]

    def secants(self, point: Point, moves: Array, changes: Array) -> Secants:
        """Record changes that were simulated on this surface."""
        problem = self.evaluator.problem
        error = _DERIVATIVE_NOISE * math.sqrt((1 / self.n_sets - 1 / problem.n_sim) / problem.n_units)
        return Secants.from_point(point.x, moves, changes, self.n_sets, error)

    def length(self, change: Array) -> float:
        """Return the size of a change of the moments, in standard errors."""
        return norm(self.criterion.metric @ change)

    def lengths(self, changes: Array) -> Array:
        """Return the size of each row, in standard errors."""
        return np.linalg.norm(changes @ self.criterion.metric.T, axis=1)

    def with_room(self, x: Array, moves: Array) -> Array:
        """Shorten each move to stay within the space, or reverse it if the other side has far more room."""
        space = self.space
        ends = x + moves / ROOM
        if not space.constrained and ((ends > space.lower) & (ends < space.upper)).all():
            return (x + moves) - x
        shares = []
        for move in moves:
            forward = space.reach(x, move, ROOM)
            backward = space.reach(x, -move, ROOM)
            if max(forward, backward) < 1e-3 and space.constrained:
                # In a corner of the user's inequalities both sides are barred, but the model is defined there.
                shares.append(self._within_bounds(x, move))
            elif forward >= backward / 2:
                shares.append(forward)
            else:
                shares.append(-backward)
        return (x + moves * np.array(shares)[:, None]) - x

    def _within_bounds(self, x: Array, move: Array) -> float:
        for share in (1.0, -1.0):
            if np.all((x + share * move > self.space.lower) & (x + share * move < self.space.upper)):
                return share
        return 0.0

    def for_steering(self) -> Surface:
        """Return the surface of a few data sets, whose derivatives are good enough to choose a step."""
        return self._with_sets(_STEERING_SHARE * self.evaluator.problem.n_sim)

    def for_standard_errors(self, misfit: float) -> Surface:
        """Return the surface whose derivatives are as good as exact. A very large sample needs few data sets."""
        allowed_error = _NEGLIGIBLE_ERROR / max(misfit / _HARMLESS_MISFIT, 1)
        return self._with_sets(min(_DERIVATIVE_NOISE / allowed_error, 1e9) ** 2 / self.evaluator.problem.n_units)

    def _with_sets(self, wanted: float) -> Surface:
        problem = self.evaluator.problem
        # Fewer data sets save nothing where the time goes into solving the model.
        if has_solve(problem.model) or wanted >= self.n_sets:
            return self
        together = problem.scheme.batch
        return replace(self, n_sets=min(together * math.ceil(wanted / together), self.n_sets))

"""The parameters that the search may move, and where it may move them."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from simest._utils.linalg import all_true, identity
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.estimation.constraints import Restriction, derivative
from simest.models.base import Model


class Space:
    """Coordinates for the free parameters.

    Fixed parameters are left out. Each equality constraint is solved for one parameter, whose bounds become
    inequalities. The search thus meets only bounds and inequalities.
    """

    def __init__(self, model: Model, theta: Array, movable: Array, restrictions: list[Restriction]) -> None:
        self.model, self.names, self.movable, self.restrictions = model, list(model.bounds), movable, restrictions
        self._lower, self._upper = np.array(list(model.bounds.values())).T
        self.equalities = [r for r in restrictions if r.equality]
        self.inequalities = [r for r in restrictions if not r.equality]
        # The model cannot be simulated where these fail; a user's inequality only limits the estimate.
        self.hard = [] if model.region is None else [Restriction(model.region.margins, model.region.description)]
        self.theta, self.free, self.solved = theta, movable, movable[:0]
        if restrictions or self.hard:
            self.theta = self._nearest_feasible(theta)
        if self.equalities:
            self._eliminate()
        self.lower, self.upper, self.start = self._lower[self.free], self._upper[self.free], self.theta[self.free]
        self.constrained = bool(self.inequalities or self.hard)
        self.whole = len(self.free) == len(theta)

    def at(self, theta: Array, without: int | None = None) -> Space:
        """Return the coordinates around another point, with one more parameter held if asked."""
        return Space(self.model, theta, self.movable[self.movable != without], self.restrictions)

    @staticmethod
    def _values(restrictions: list[Restriction], theta: Array) -> Array:
        return np.concatenate([restriction(theta) for restriction in restrictions] or [np.empty(0)])

    def _placed(self, theta: Array, where: Array, values: Array) -> Array:
        theta = theta.copy()
        theta[where] = values
        return theta

    def _nearest_feasible(self, theta: Array) -> Array:
        limits, movable = self.inequalities + self.hard, self.movable
        if not self._values(self.equalities, theta).any() and np.all(self._values(limits, theta) >= 0):
            return theta
        scale = np.where(theta != 0, np.abs(theta), 1.0)

        def moved(u: Array) -> Array:
            return self._placed(theta, movable, theta[movable] + u * scale[movable])

        def scaled(restrictions: list[Restriction]) -> object:
            slopes = np.abs(derivative(lambda t: self._values(restrictions, t), theta, scale) * scale).max(axis=1)
            return lambda u: self._values(restrictions, moved(u)) / np.where(slopes > 0, slopes, 1.0)

        equal, least = scaled(self.equalities), scaled(limits)
        room = [(bound[movable] - theta[movable]) / scale[movable] for bound in (self._lower, self._upper)]
        # The model's own region is open and ragged outside, so the second try sets out from its middle.
        for margin, first in ((1e-2, 0.0), (1e-2, -0.99 * np.sign(theta[movable])), (1e-8, 0.1)):
            u = np.zeros(len(movable)) + first
            if len(movable):
                conditions = [{"type": "eq", "fun": equal}] * bool(self.equalities)
                conditions += [{"type": "ineq", "fun": lambda u, m=margin: least(u) - m}] * bool(limits)  # type: ignore[operator]
                bounds = optimize.Bounds(*(side * (1 - margin) for side in room))
                u = np.clip(u, bounds.lb, bounds.ub)
                u = optimize.minimize(
                    lambda u: u @ u, u, method="SLSQP", bounds=bounds, constraints=conditions, tol=1e-12
                ).x
            if np.all(np.abs(equal(u)) < 1e-7) and np.all(least(u) >= 0):  # type: ignore[operator]
                return moved(u)
        labels = dict.fromkeys(r.label for r in self.equalities + limits)
        raise ValueError(
            f"No parameter values were found that meet {listing(labels)} together with the bounds and the fixed "
            "values. If there are some, pass them as start=."
        )

    def _eliminate(self) -> None:
        """Solve for the parameters to which the equalities are most sensitive."""
        self._scale = np.where(self.theta != 0, np.abs(self.theta), 1.0)
        scale = np.maximum(self._scale, 0.01 * self._scale.max())[self.movable]
        slopes = self._slopes(self.theta, self.movable) * scale
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        triangle, order = linalg.qr(slopes / np.where(lengths > 0, lengths, 1.0), mode="r", pivoting=True)
        self.solved = np.sort(self.movable[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-7)]])
        self.free = np.setdiff1d(self.movable, self.solved)
        for j in self.solved:
            for bound, sign in ((self._lower[j], 1), (self._upper[j], -1)):
                if np.isfinite(bound):
                    self.hard.append(Restriction(np.eye(len(self.theta))[j].dot, self.names[j], False, bound, sign))

    def _slopes(self, theta: Array, where: Array) -> Array:
        def values(part: Array) -> Array:
            return self._values(self.equalities, self._placed(theta, where, part))

        return derivative(values, theta[where], np.maximum(self._scale, np.abs(theta))[where])

    def expand(self, x: Array) -> Array:
        """Return all parameters, with NaN where the equalities have no solution."""
        if self.whole:
            return x
        theta, solved = self._placed(self.theta, self.free, x), self.solved
        for _ in range(50 if len(solved) else 0):
            slopes, gaps = self._slopes(theta, solved), self._values(self.equalities, theta)
            if not np.isfinite(slopes).all():
                break
            step = np.linalg.lstsq(slopes, gaps, rcond=None)[0]
            theta[solved] -= step
            if np.all(np.abs(step) <= 1e-11 * (np.abs(theta) + self._scale)[solved]) and np.allclose(
                slopes @ step, gaps
            ):
                return theta
        return self._placed(theta, solved, np.full(len(solved), np.nan))

    def tangent(self, x: Array) -> Array:
        """Return the derivative of all parameters with respect to the free ones."""
        tangent = identity(len(self.theta)).take(self.free, axis=1)
        if len(self.solved) and len(self.free):
            theta = self.expand(x)
            slopes = self._slopes(theta, self.solved), self._slopes(theta, self.free)
            tangent[self.solved] = -np.linalg.lstsq(*slopes, rcond=None)[0]
        return tangent

    def margins(self, x: Array) -> Array:
        """Return the inequalities' values, which must not be negative."""
        return self._values(self.inequalities + self.hard, self.expand(x))

    def margin_labels(self, x: Array) -> list[str]:
        return [r.label for r in self.inequalities + self.hard for _ in r(self.expand(x))]

    def defined(self, theta: Array) -> bool:
        """Tell whether the model can be simulated at these parameters."""
        return bool(np.isfinite(theta).all() and np.all(self._values(self.hard, theta) >= 0))

    def contains(self, x: Array) -> bool:
        """Tell whether `x` is strictly within its bounds and meets the inequalities."""
        inside = all_true((x > self.lower) & (x < self.upper))
        return inside and (not self.constrained or bool(np.all(self.margins(x) >= 0)))

    def reach(self, x: Array, direction: Array, share: float) -> float:
        """Return how much of `direction` to take, at most all, to use at most `share` of the room."""
        room = np.where(direction > 0, self.upper - x, x - self.lower)
        moving = direction != 0
        length = min(1.0, share * float(np.min(room[moving] / np.abs(direction[moving]), initial=np.inf)))
        for _ in range(40 if self.constrained else 0):
            if np.all(self.margins(x + length / share * direction) >= 0):
                return length
            length *= 0.6
        return 0.0 if self.constrained else length

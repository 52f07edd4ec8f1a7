"""The parameters that the search may move, and where it may move them."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from simest._utils.functions import derivative
from simest._utils.linalg import magnitudes
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.estimation._problem.constraints import Restriction
from simest.models.base import Model

# A start keeps this share of its room from each limit if it can, and else the least share.
_MARGIN = 1e-2
_LEAST_MARGIN = 1e-8
# Start values can be far smaller than any that meet the constraints, so moves of these sizes are tried in turn.
_LEAST_SCALES = (0.0, 1.0, 1e6, 1e12)
# Scaled equalities count as met, or as repeating each other, below this.
_NEGLIGIBLE = 1e-7
# Newton's method solves the equalities to this relative step, in at most this many iterations.
_SOLVED = 1e-11
_MOST_ITERATIONS = 50
# A move that breaks an inequality shrinks by this factor, at most this many times.
_SHRINK = 0.6
_MOST_SHRINKS = 40
# A drawn value, or the step of an adjustment, goes at most this share of the way to a bound.
SHARE_OF_ROOM = 0.99


class ParameterSpace:
    """Coordinates x for the free parameters, among all parameters theta.

    Fixed parameters are left out. Each equality constraint is solved for one parameter, whose bounds become
    inequalities. The search thus meets only bounds and inequalities.
    """

    _linearised: tuple[bytes, tuple[Array, Array, list[str]]] | None = None

    def __init__(self, model: Model, theta: Array, movable: Array, restrictions: list[Restriction]) -> None:
        self.model = model
        self.names = list(model.bounds)
        self.movable = movable
        self.restrictions = restrictions
        self._lower, self._upper = np.array(list(model.bounds.values())).T
        self.equalities = [restriction for restriction in restrictions if restriction.equality]
        self.inequalities = [restriction for restriction in restrictions if not restriction.equality]
        # The model cannot be simulated where these fail; a user's inequality only limits the estimate.
        self.hard_limits: list[Restriction] = []
        if model.region is not None:
            self.hard_limits.append(Restriction(model.region.margins, model.region.description))
        self.theta = self._nearest_feasible(theta)
        self._scale = magnitudes(self.theta)
        self.solved = self._choose_solved()
        self.free = movable[~np.isin(movable, self.solved)] if len(self.solved) else movable
        self.hard_limits += self._bounds_of_solved()
        self.lower = self._lower[self.free]
        self.upper = self._upper[self.free]
        self.start = self.theta[self.free]
        self.constrained = bool(self.inequalities or self.hard_limits)
        self.x_is_theta = len(self.free) == len(theta)

    def at(self, theta: Array, without: int | None = None) -> ParameterSpace:
        """Return the coordinates around another point, with one more parameter held if asked."""
        return ParameterSpace(self.model, theta, self.movable[self.movable != without], self.restrictions)

    def with_held(self, indices: Array, values: Array) -> ParameterSpace:
        """Return the same coordinates, with some held parameters at other values."""
        changed = copy.copy(self)
        changed._linearised = None
        changed.theta = _placed(self.theta, indices, values)
        return changed

    def limited(self, normal: Array, limit: float) -> ParameterSpace:
        """Return the same coordinates, with the further inequality ``normal @ x <= limit``."""
        changed = copy.copy(self)
        plane = Restriction(lambda theta: normal @ self.coordinates_of(theta), "an edge", value=limit, sign=-1)
        changed.inequalities = [*self.inequalities, plane]
        changed.constrained = True
        changed._linearised = None
        return changed

    def _nearest_feasible(self, theta: Array) -> Array:
        limits = self.inequalities + self.hard_limits
        if not _values(self.equalities, theta).any() and np.all(_values(limits, theta) >= 0):
            return theta
        for least in _LEAST_SCALES:
            found = self._moved_to_feasible(theta, np.maximum(magnitudes(theta), least))
            if least and found is not None:
                # The tolerance must be that of the values themselves.
                found = self._moved_to_feasible(found, magnitudes(found))
            if found is not None:
                return found
        labels = dict.fromkeys(restriction.label for restriction in self.equalities + limits)
        raise ValueError(
            f"No parameter values were found that meet {listing(labels)} together with the bounds and the fixed "
            "values. If there are some, pass them as start=."
        )

    def _moved_to_feasible(self, theta: Array, scale: Array) -> Array | None:
        """Make the shortest move, in units of `scale`, that meets all restrictions."""
        limits = self.inequalities + self.hard_limits
        movable = self.movable

        def moved(relative: Array) -> Array:
            return _placed(theta, movable, theta[movable] + relative * scale[movable])

        def scaled(restrictions: list[Restriction]) -> Callable[[Array], Array]:
            slopes = np.abs(derivative(lambda t: _values(restrictions, t), theta, scale) * scale).max(axis=1)
            return lambda relative: _values(restrictions, moved(relative)) / np.where(slopes > 0, slopes, 1.0)

        gaps = scaled(self.equalities)
        margins = scaled(limits)
        room = [(bound[movable] - theta[movable]) / scale[movable] for bound in (self._lower, self._upper)]
        # The model's own region is open and ragged outside, so the second try sets out from its middle.
        tries: list[tuple[float, Array | float]] = [
            (_MARGIN, 0.0),
            (_MARGIN, -0.99 * np.sign(theta[movable])),
            (_LEAST_MARGIN, 0.1),
        ]
        for margin, first in tries:
            conditions = []
            if self.equalities:
                conditions.append({"type": "eq", "fun": gaps})
            if limits:
                conditions.append({"type": "ineq", "fun": lambda relative, least=margin: margins(relative) - least})
            bounds = optimize.Bounds(*(side * (1 - margin) for side in room))
            relative = _shortest_move(np.zeros(len(movable)) + first, bounds, conditions)
            if np.all(np.abs(gaps(relative)) < _NEGLIGIBLE) and np.all(margins(relative) >= 0):
                return moved(relative)
        return None

    def _choose_solved(self) -> Array:
        """Solve for the parameters to which the equalities are most sensitive."""
        if not self.equalities:
            return self.movable[:0]
        scale = np.maximum(self._scale, 0.01 * self._scale.max())[self.movable]
        slopes = self._slopes(self.theta, self.movable) * scale
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        triangle, order = linalg.qr(slopes / np.where(lengths > 0, lengths, 1.0), mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE)
        return np.sort(self.movable[order[:rank]])

    def _bounds_of_solved(self) -> list[Restriction]:
        limits = []
        for j in self.solved:
            coordinate = np.eye(len(self.theta))[j].dot
            for bound, sign in ((self._lower[j], 1), (self._upper[j], -1)):
                if np.isfinite(bound):
                    limits.append(Restriction(coordinate, self.names[j], False, bound, sign))
        return limits

    def _slopes(self, theta: Array, where: Array) -> Array:
        def values(part: Array) -> Array:
            return _values(self.equalities, _placed(theta, where, part))

        return derivative(values, theta[where], np.maximum(self._scale, np.abs(theta))[where])

    def expand(self, x: Array) -> Array:
        """Return all parameters, with NaN where the equalities have no solution."""
        if self.x_is_theta:
            return x
        theta = _placed(self.theta, self.free, x)
        if not len(self.solved):
            return theta
        for _ in range(_MOST_ITERATIONS):
            slopes = self._slopes(theta, self.solved)
            if not np.isfinite(slopes).all():
                break
            gaps = _values(self.equalities, theta)
            step = np.linalg.lstsq(slopes, gaps, rcond=None)[0]
            theta[self.solved] -= step
            is_small = np.all(np.abs(step) <= _SOLVED * (np.abs(theta) + self._scale)[self.solved])
            if is_small and np.allclose(slopes @ step, gaps):
                return theta
        return _placed(theta, self.solved, np.full(len(self.solved), np.nan))

    def coordinates_of(self, theta: Array) -> Array:
        return theta[self.free]

    def tangent(self, x: Array) -> Array:
        """Return the derivative of all parameters with respect to the free ones."""
        tangent = np.eye(len(self.theta)).take(self.free, axis=1)
        if len(self.solved) and len(self.free):
            theta = self.expand(x)
            by_solved = self._slopes(theta, self.solved)
            by_free = self._slopes(theta, self.free)
            tangent[self.solved] = -np.linalg.lstsq(by_solved, by_free, rcond=None)[0]
        return tangent

    def margins(self, x: Array) -> Array:
        """Return the inequalities' values, which must not be negative."""
        return _values(self.inequalities + self.hard_limits, self.expand(x))

    def linear_margins(self, x: Array) -> tuple[Array, Array, list[str]]:
        """Return the margins, their derivatives and their labels. A search asks many times at each point."""
        latest = self._linearised
        if latest is None or latest[0] != x.tobytes():
            slopes = derivative(self.margins, x, np.maximum(np.abs(x), np.abs(self.start)))
            latest = self._linearised = x.tobytes(), (self.margins(x), slopes, self.margin_labels(x))
        return latest[1]

    def margin_labels(self, x: Array) -> list[str]:
        theta = self.expand(x)
        return [limit.label for limit in self.inequalities + self.hard_limits for _ in limit(theta)]

    def defined(self, theta: Array) -> bool:
        """Tell whether the model can be simulated at these parameters."""
        return bool(np.isfinite(theta).all() and np.all(_values(self.hard_limits, theta) >= 0))

    def contains(self, x: Array) -> bool:
        """Tell whether `x` is strictly within its bounds and meets the inequalities."""
        if not ((x > self.lower) & (x < self.upper)).all():
            return False
        return not self.constrained or bool(np.all(self.margins(x) >= 0))

    def reach(self, x: Array, direction: Array, share: float) -> float:
        """Return how much of `direction` to take, at most all, to use at most `share` of the room."""
        room = np.where(direction > 0, self.upper - x, x - self.lower)
        moving = direction != 0
        length = min(1.0, share * float(np.min(room[moving] / np.abs(direction[moving]), initial=np.inf)))
        if not self.constrained:
            return length
        for _ in range(_MOST_SHRINKS):
            if np.all(self.margins(x + length / share * direction) >= 0):
                return length
            length *= _SHRINK
        return 0.0


def _values(restrictions: list[Restriction], theta: Array) -> Array:
    if not restrictions:
        return np.empty(0)
    return np.concatenate([restriction(theta) for restriction in restrictions])


def _placed(theta: Array, where: Array, values: Array) -> Array:
    theta = theta.copy()
    theta[where] = values
    return theta


def _shortest_move(first: Array, bounds: optimize.Bounds, conditions: list[dict]) -> Array:
    if not len(first):
        return first
    first = np.clip(first, bounds.lb, bounds.ub)
    options = {"method": "SLSQP", "bounds": bounds, "constraints": conditions, "tol": 1e-12}
    return optimize.minimize(lambda move: move @ move, first, **options).x

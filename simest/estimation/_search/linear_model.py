"""One damped Gauss-Newton step within bounds and inequalities."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from simest._utils.linalg import column_norms, norm, svd
from simest._utils.typing import Array
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import Point

# The share of the way to a bound that a last step may go. Models are often undefined on the bound itself.
ALMOST = 1 - 1e-6
# An inequality is known only through its slope, so a step keeps more room from it.
_ALMOST_AT_INEQUALITY = 0.9999
# Singular values below this share of the largest are rounding error.
_ROUNDING = 1e-14
_TINY = 1e-300
# A step fills the trust region if its length is within these shares of the radius.
_TOO_SHORT = 0.6
_LONG_ENOUGH = 1.1
_TOO_LONG = 1.5
# The damping changes by this factor, and counts as none below this share of the least squared singular value.
_MORE_DAMPING = 3
_LEAST_DAMPING = 0.01
_MOST_ITERATIONS = 30
_MOST_CORRECTIONS = 8


class LinearModel:
    """The problem of minimising ``|residual - jacobian @ step|`` from the point `x`.

    Steps are measured in units of 1 / `scale`. After a step, `active` names the limits that held it.
    """

    def __init__(
        self, space: ParameterSpace, x: Array, jacobian: Array, residual: Array, scale: Array | None = None
    ) -> None:
        self.space = space
        self.x = x
        self.jacobian = jacobian
        self.scale = column_norms(jacobian) if scale is None else scale
        left, values, right = svd(jacobian / self.scale)
        self._values = values * (values > _ROUNDING * values[:1])
        self._directions = right.T / self.scale[:, None]
        self._gradient = self._values * (residual @ left)
        self.active: list[str] = []

    @classmethod
    def at(cls, space: ParameterSpace, point: Point, criterion: Criterion) -> LinearModel:
        """Return the linear approximation of a criterion at a point that holds a Jacobian."""
        residual = criterion.root @ (criterion.observed - point.moments)
        return cls(space, point.x, criterion.root @ point.jacobian, residual)

    def trusted(self, radius: float, share: float) -> tuple[Array, float]:
        """Return a step whose scaled length is at most about `radius`, and its damping."""
        damping = self._damping_for(radius)
        step = self.step(damping, share)
        # A limit may turn the step into a weak direction, along which it runs far.
        for _ in range(_MOST_ITERATIONS):
            if not (self.active and norm(self.scale * step) > _TOO_LONG * radius):
                break
            damping = max(_MORE_DAMPING * damping, _LEAST_DAMPING * self._values[-1] ** 2, _TINY)
            step = self.step(damping, share)
        # A bound may block the direction that called for so much damping.
        for _ in range(_MOST_ITERATIONS):
            if not (damping and self.active and norm(self.scale * step) < _TOO_SHORT * radius):
                break
            less = damping / _MORE_DAMPING if damping > _LEAST_DAMPING * self._values[-1] ** 2 else 0.0
            longer = self.step(less, share)
            if norm(self.scale * longer) > _TOO_LONG * radius:
                break
            step = longer
            damping = less
        return step, damping

    def _damping_for(self, radius: float) -> float:
        """Return the damping at which the scaled step has about the length `radius`."""
        damping = 0.0
        squares = self._values**2 + _TINY
        for _ in range(_MOST_ITERATIONS):
            step = self._gradient / (squares + damping)
            length = norm(step)
            if length <= _LONG_ENOUGH * radius:
                break
            # Newton's method on 1 / length, which is almost linear in the damping (Moré 1978).
            damping += (length / radius - 1) / ((step / length) ** 2 @ (1 / (squares + damping)))
        return damping

    def step(self, damping: float = 0.0, share: float = ALMOST) -> Array:
        """Return the best step that goes at most `share` of the way to any bound or inequality."""
        space = self.space
        self.active = []
        step = self._directions @ (self._gradient / (self._values**2 + (damping or _TINY)))
        low = share * (space.lower - self.x)
        high = share * (space.upper - self.x)
        has_inequalities = space.constrained and len(step) > 0
        if not has_inequalities and ((step >= low) & (step <= high)).all():
            return step
        rows = np.vstack([np.eye(len(step)), -np.eye(len(step))])
        least = np.concatenate([low, -high])
        labels = [space.names[j] for j in space.free] * 2
        if not has_inequalities:
            return self._within(step, damping, rows, least, labels).clip(low, high)

        margins, slopes, of_margins = space.linear_margins(self.x)
        rows = np.vstack([rows, slopes])
        labels += of_margins
        bend = np.zeros(len(margins))
        for _ in range(_MOST_CORRECTIONS):
            wanted = np.concatenate([least, bend - min(share, _ALMOST_AT_INEQUALITY) * margins])
            trial = self._within(step, damping, rows, wanted, labels).clip(low, high)
            reached = space.margins(self.x + trial)
            if np.all(reached >= 0):
                return trial
            if not np.isfinite(reached).all():
                break
            # A curved boundary was crossed: ask the linear version for a little more room than was missing.
            bend = np.maximum(1.01 * (margins + slopes @ trial - reached), 0)
            bend += _ROUNDING * (np.abs(slopes) @ np.abs(self.x))
        return trial * space.reach(self.x, trial, share)

    def _within(self, step: Array, damping: float, rows: Array, least: Array, labels: list[str]) -> Array:
        """Move `step` as cheaply as possible to where rows @ step >= least (Lawson and Hanson 1974, chapter 23)."""
        used = np.flatnonzero(np.isfinite(least) & np.isfinite(rows).all(axis=1) & rows.any(axis=1))
        ellipse = self._directions / np.sqrt(self._values**2 + max(damping, 1e-12 * self._values[0] ** 2, _TINY))
        normals = rows[used] @ ellipse
        lengths = np.linalg.norm(normals, axis=1)
        shortfall = (least[used] - rows[used] @ step) / lengths
        worst = shortfall.max(initial=0)
        if worst <= 0:
            return step
        # A limit that is very far off would swamp the others.
        system = np.vstack([normals.T / lengths, np.maximum(shortfall / worst, -1e8)])
        target = np.eye(len(system))[-1]
        try:
            multipliers = optimize.nnls(system, target, maxiter=_MOST_ITERATIONS * len(used))[0]
        except (RuntimeError, np.linalg.LinAlgError):
            return step
        gap = system @ multipliers - target
        self.active = list(dict.fromkeys(labels[i] for i in used[multipliers > 0]))
        if gap[-1] >= -_ROUNDING:
            return step
        return step - ellipse @ gap[:-1] * (worst / gap[-1])

"""One damped Gauss-Newton step within bounds and inequalities."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from simest._utils.functions import derivative
from simest._utils.linalg import column_norms, norm, svd
from simest._utils.typing import Array
from simest.estimation._problem.space import ParameterSpace

# The share of the way to a bound that a last step may go. Models are often undefined on the bound itself.
ALMOST = 1 - 1e-6


class LinearModel:
    """The problem of minimising ``|residual - jacobian @ step|`` from the point `x`."""

    def __init__(
        self, space: ParameterSpace, x: Array, jacobian: Array, residual: Array, scale: Array | None = None
    ) -> None:
        self.space, self.x, self.jacobian, self.residual = space, x, jacobian, residual
        self.scale = column_norms(jacobian) if scale is None else scale
        self._left, values, right = svd(jacobian / self.scale)
        self._values = values if not len(x) or values[-1] > 1e-14 * values[0] else values * (values > 1e-14 * values[0])
        self._directions = right.T / self.scale[:, None]
        self._gradient = self._values * residual.dot(self._left)
        self.active: list[str] = []

    def trusted(self, radius: float, share: float, limit: Array) -> tuple[Array, float]:
        """Return a step whose scaled length is at most about `radius`, and its damping."""
        damping = 0.0 if radius == np.inf else self._damping_for(radius)
        step = self.step(damping, share, limit)
        # A bound may block the direction that called for so much damping.
        for _ in range(12):
            if not (damping and self.active and norm(self.scale * step) < 0.6 * radius):
                break
            longer = self.step(damping / 3, share, limit)
            if norm(self.scale * longer) > 1.5 * radius:
                break
            step, damping = longer, damping / 3
        return step, damping

    def _damping_for(self, radius: float) -> float:
        """Return the damping at which the scaled step has about the length `radius`."""
        damping, squares = 0.0, self._values**2 + 1e-300
        for _ in range(30):
            step = self._gradient / (squares + damping)
            length = norm(step)
            if length <= 1.1 * radius:
                break
            # Newton's method on 1 / length, which is almost linear in the damping (Moré 1978).
            damping += (length / radius - 1) / ((step / length) ** 2 @ (1 / (squares + damping)))
        return damping

    def unconstrained(self, damping: float = 0.0, residual: Array | None = None) -> Array:
        gradient = self._gradient if residual is None else self._values * residual.dot(self._left)
        return self._directions.dot(gradient / (self._values * self._values + (damping or 1e-300)))

    def step(self, damping: float = 0.0, share: float = ALMOST, limit: Array | None = None) -> Array:
        """Return the best step that goes at most `share` of the way to any bound, and at most `limit` far."""
        space, x = self.space, self.x
        step, self.active = self.unconstrained(damping), []
        low, high = share * (space.lower - x), share * (space.upper - x)
        if limit is not None:
            low, high = np.maximum(low, -limit), np.minimum(high, limit)
        if np.all((step >= low) & (step <= high)) and not (space.constrained and len(x)):
            return step
        rows = np.vstack([np.eye(len(x)), -np.eye(len(x))])
        least = np.concatenate([low, -high])
        labels = [space.names[j] for j in space.free] * 2
        if not space.constrained:
            return self._within(step, damping, rows, least, labels).clip(low, high)
        margins = space.margins(x)
        slopes = derivative(space.margins, x, np.maximum(np.abs(x), np.abs(space.start)))
        rows, labels, bend = np.vstack([rows, slopes]), labels + space.margin_labels(x), np.zeros(len(margins))
        for _ in range(8):
            wanted = np.concatenate([least, bend - min(share, 0.9999) * margins])
            trial = self._within(step, damping, rows, wanted, labels).clip(low, high)
            reached = space.margins(x + trial)
            if np.all(reached >= 0):
                return trial
            if not np.isfinite(reached).all():
                break
            # A curved boundary was crossed: ask the linear version for that much more room.
            bend = np.maximum(1.01 * (margins + slopes @ trial - reached), 0) + 1e-14 * (np.abs(slopes) @ np.abs(x))
        return trial * space.reach(x, trial, share)

    def _within(self, step: Array, damping: float, rows: Array, least: Array, labels: list[str]) -> Array:
        """Move `step` as cheaply as possible to where rows @ step >= least (Lawson and Hanson 1974, chapter 23)."""
        used = np.flatnonzero(np.isfinite(least) & np.isfinite(rows).all(axis=1) & rows.any(axis=1))
        ellipse = self._directions / np.sqrt(self._values**2 + max(damping, 1e-12 * self._values[0] ** 2, 1e-300))
        normals = rows[used] @ ellipse
        lengths = np.linalg.norm(normals, axis=1)
        shortfall = (least[used] - rows[used] @ step) / lengths
        worst = shortfall.max(initial=0)
        if worst <= 0:
            return step
        system = np.vstack([normals.T / lengths, np.maximum(shortfall / worst, -1e8)])
        target = np.eye(len(system))[-1]
        try:
            multipliers = optimize.nnls(system, target, maxiter=30 * len(used))[0]
        except (RuntimeError, np.linalg.LinAlgError):
            return step
        gap = system @ multipliers - target
        self.active = list(dict.fromkeys(labels[i] for i in used[multipliers > 0]))
        return step - ellipse @ gap[:-1] * (worst / gap[-1]) if gap[-1] < -1e-14 else step

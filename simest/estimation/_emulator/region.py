"""The criterion of emulated moments: its minima, and the region around them that the data allow."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest.estimation._emulator.regression import Emulator
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.linear_model import ALMOST
from simest.estimation._search.surface import ROOM

# Newton's method stops after this many iterations, or when no step is longer than this share of the region.
_MOST_ITERATIONS = 40
_SETTLED = 1e-4
# A sample of the region has this many points, and this many more for each parameter. Each makes this many random moves.
_SAMPLE_SIZE = (300, 10)
_SWEEPS = 25
# This share of a sample or of refits is its bulk, and the rest its far tail.
_BULK = 0.85


def rises(criterion: Criterion, reference: Array, moments: Array) -> Array:
    """Return how far the criterion of each row lies above that of `reference`, in squared standard errors."""
    changes = moments - reference
    weighted = changes @ criterion.root.T
    rise = np.sum(weighted * (weighted - 2 * criterion.root @ (criterion.observed - reference)), axis=1)
    if criterion.is_efficient:
        return rise
    # Other weights have a unit of their own in each direction.
    units = np.sum(weighted**2, axis=1) / np.sum((changes @ criterion.metric.T) ** 2, axis=1)
    return np.where(rise == 0, 0.0, rise / units)


def without_far_tail(errors: Array) -> Array:
    """Pull the rows that lie furthest out back to the others, lest a few refits far down a ridge set the spread."""
    distances = np.linalg.norm(errors @ whiten(errors.T @ errors).matrix.T, axis=1)
    limit = np.quantile(distances, _BULK)
    return errors * np.where(distances > limit, limit / distances, 1.0)[:, None]


@dataclass(frozen=True, eq=False)
class Region:
    """An emulator under a criterion. It is trusted within the space, as far as `reach` from a live one of `points`."""

    emulator: Emulator
    criterion: Criterion
    space: ParameterSpace
    points: Array
    reach: float

    def distances(self, xs: Array, points: Array) -> Array:
        """Return the distance of each of `xs` from the nearest of `points`."""
        return cdist(self.emulator.coordinates(xs), self.emulator.coordinates(points)).min(axis=1, initial=np.inf)

    def contains(self, xs: Array) -> Array:
        space = self.space
        inside = ((xs > space.lower) & (xs < space.upper)).all(axis=1) & (self.distances(xs, self.points) <= self.reach)
        if space.constrained:
            inside[inside] = [space.contains(x) for x in xs[inside]]
        return inside

    def surrounds(self, x: Array) -> bool:
        """Tell whether live points lie so near that the end of the emulator's reach does not hold a minimum at `x`."""
        return bool(self.distances(x[None], self.points)[0] < ROOM * self.reach)

    def unit(self, x: Array) -> float:
        return self.criterion.unit(self.emulator.jacobians(x[None])[0])

    def minimum(self, start: Array) -> Array:
        """Return the minimum of the criterion that lies downhill from `start`."""
        return self.refits(start, self.criterion.observed[None])[0]

    def refits(self, start: Array, targets: Array) -> Array:
        """Match each row of `targets`, by Newton's method."""
        root = self.criterion.root
        lower = start + ALMOST * (self.space.lower - start)
        upper = start + ALMOST * (self.space.upper - start)

        def criteria(xs: Array, rows: Array) -> Array:
            residuals = (targets[rows] - self.emulator(xs)) @ root.T
            return np.sum(residuals**2, axis=1)

        xs = np.tile(start, (len(targets), 1))
        rows = np.arange(len(xs))
        values = criteria(xs, rows)
        radii = np.full(len(xs), self.reach / 2)
        for _ in range(_MOST_ITERATIONS):
            steps = self._newton_steps(xs[rows], targets[rows], radii[rows], lower, upper)
            trials = np.clip(xs[rows] + steps, lower, upper)
            lengths = np.linalg.norm(steps @ self.emulator.scale, axis=1)
            trial_values = criteria(trials, rows)
            is_better = trial_values < values[rows]
            is_better[is_better] = self.contains(trials[is_better])
            xs[rows[is_better]] = trials[is_better]
            values[rows[is_better]] = trial_values[is_better]
            radii[rows] = np.where(is_better, np.maximum(radii[rows], 2 * lengths), lengths / 4).clip(max=self.reach)
            rows = rows[lengths > _SETTLED * self.reach]
            if not len(rows):
                break
        return xs

    def _newton_steps(self, xs: Array, targets: Array, radii: Array, lower: Array, upper: Array) -> Array:
        """Return steps of at most `radii`. A parameter that a bound holds stays there."""
        gradients, hessians = self._derivatives(xs, targets)
        scale = self.emulator.scale
        unscale = np.linalg.inv(scale)
        curvatures, axes = np.linalg.eigh(unscale @ hessians @ unscale.T)
        curvatures = np.abs(curvatures)
        pulls = np.abs(np.einsum("ni,nij->nj", gradients @ unscale.T, axes))
        curvatures = np.maximum(curvatures, pulls * math.sqrt(xs.shape[1]) / radii[:, None])
        curvatures = np.maximum(curvatures, 1e-12 * curvatures.max(axis=1, keepdims=True) + 1e-300)
        axes = scale @ axes
        hessians = axes * curvatures[:, None] @ axes.transpose(0, 2, 1)
        is_free = ~(((xs <= lower) & (gradients < 0)) | ((xs >= upper) & (gradients > 0)))
        hessians *= (is_free[:, None] & is_free[:, :, None]) | np.eye(xs.shape[1], dtype=bool)
        return np.linalg.solve(hessians, (gradients * is_free)[:, :, None])[:, :, 0]

    def _derivatives(self, xs: Array, targets: Array) -> tuple[Array, Array]:
        """Return G'Wr and the Hessian of half the criterion, for each point and its target."""
        root = self.criterion.root
        weighted = root @ self.emulator.jacobians(xs)
        residuals = (targets - self.emulator(xs)) @ root.T
        hessians = weighted.transpose(0, 2, 1) @ weighted - self.emulator.hessians(xs, residuals @ root)
        return np.einsum("nm,nmk->nk", residuals, weighted), hessians

    def sample(self, minimum: Array, width: float, rng: np.random.Generator) -> Array:
        """Draw points with the density ``exp(−rise / 2 width²)``, which follows a curved ridge and ends at a bound.

        Each point moves along the difference of two others, so the moves suit the region's shape.
        """
        least = self.emulator(minimum[None])[0]

        def energies(xs: Array, highest: Array | float = np.inf) -> Array:
            values = np.maximum(rises(self.criterion, least, self.emulator(xs)), 0) / (2 * width**2)
            # A user's constraint is slow, so it sees only the points that could be taken.
            is_inside = values < highest
            is_inside[is_inside] = self.contains(xs[is_inside])
            return np.where(is_inside, values, np.inf)

        n_free = len(minimum)
        size = _SAMPLE_SIZE[0] + _SAMPLE_SIZE[1] * n_free
        xs = minimum + rng.standard_normal((size, n_free)) @ self._normal_moves(minimum, width)
        values = energies(xs)
        is_outside = ~np.isfinite(values)
        shares = rng.random((is_outside.sum(), 1))
        xs[is_outside] = minimum + shares * (rng.choice(self.points, is_outside.sum()) - minimum)
        values = energies(xs)
        for _ in range(_SWEEPS):
            lengths = 10 ** rng.uniform(-1, 0.3, (size, 1)) / math.sqrt(n_free)
            trials = xs + lengths * (rng.permutation(xs) - rng.permutation(xs))
            trial_values = energies(trials, values + rng.exponential(size=size))
            moves = np.isfinite(trial_values)
            xs[moves] = trials[moves]
            values[moves] = trial_values[moves]
        # The far tail would draw all new live points to itself.
        return xs[np.isfinite(values) & (values <= np.sort(values)[int(_BULK * size)])]

    def _normal_moves(self, minimum: Array, width: float) -> Array:
        """Return the criterion's principal axes as rows, each as long as it takes to rise by ``width²``."""
        unscale = np.linalg.inv(self.emulator.scale)
        _, (hessian,) = self._derivatives(minimum[None], self.criterion.observed[None])
        axes = np.linalg.eigh(unscale @ hessian @ unscale.T)[1].T @ unscale
        least = self.emulator(minimum[None])[0]
        ends = [rises(self.criterion, least, self.emulator(minimum + side * axes)) for side in (1, -1)]
        lengths = width / np.sqrt(np.abs(np.mean(ends, axis=0)))
        return axes * np.fmin(lengths, self.reach / math.sqrt(len(axes)))[:, None]

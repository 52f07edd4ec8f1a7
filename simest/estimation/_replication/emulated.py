"""An emulator in place of the model's solutions, for all replications of one call.

A replication still simulates its own draws, but only at parameters whose solution is at hand. The emulator carries
its moments from there to any other parameters. So the search, the weights and J run just as they do live.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from simest._utils.linalg import covariance_root, pseudo_inverse, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._emulator.data_sets import ENOUGH_SETS
from simest.estimation._emulator.regression import Emulator, Regression, Terms, farthest_first, n_quadratic_terms
from simest.estimation._problem.problem import Batch, Problem
from simest.estimation._replication.refitter import Refitter
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.estimation._store.simulator import Request
from simest.estimation._store.store import Evaluation

# The live points reach this many standard errors beyond the typical replication, and this share of the way to a bound.
_REACH = 2.3
_ROOM = 0.95
# Beyond those of a quadratic, there are this many for each parameter. They are chosen among this many candidates.
_POINTS_PER_PARAMETER = 6
_CANDIDATES = 1000


@dataclass(frozen=True, eq=False)
class EmulatedModel:
    """The mean statistics as a function of the `varied` parameters, within `radius` of the emulator's origin.

    A replication's own draws are simulated at the `anchors`. With more than one, they have slopes of their own.
    """

    emulator: Emulator
    varied: Array
    radius: float
    points: Array
    anchors: Array

    @classmethod
    def around(cls, base: Refitter, seed: int, theta: Array | None = None) -> EmulatedModel | None:
        """Solve the model where replications of a fit end, if the estimate or another `theta` is true.

        Return None if no parameter varies, so that one solution serves in any case.
        """
        theta = base.theta if theta is None else theta
        final = base.fit.final
        if final.rank < len(final.point.x):
            raise ValueError("emulate=True needs a fit that identifies every free parameter. Use emulate=False.")
        space = final.space
        calibrated = [] if base.options.calibrated is None else list(base.options.calibrated.values)
        held = np.array([base.names.index(name) for name in calibrated], dtype=int)
        varied = np.concatenate([space.free, held[final.cov.total.diagonal()[held] > 0]])
        if not len(varied):
            return None
        centre = theta[varied]
        candidates = _candidates(base, centre, varied, generator(seed, Stream.EMULATOR))
        offsets = candidates[:, varied] - centre
        scale = whiten(offsets.T @ offsets / len(offsets)).matrix.T
        count = n_quadratic_terms(len(varied)) + _POINTS_PER_PARAMETER * len(varied)
        chosen = farthest_first(offsets @ scale, np.linalg.norm(offsets @ scale, axis=1), count)
        points = np.vstack([theta, candidates[chosen]])
        values = np.array([_mean_statistics(base, point, seed) for point in points])
        is_solved = np.isfinite(values).all(axis=1)
        points, values = points[is_solved], values[is_solved]
        if len(points) <= n_quadratic_terms(len(varied)) + 1 or scale.shape[1] < len(varied):
            raise ValueError("The model has too few solutions around the estimate to be emulated. Use emulate=False.")
        guide = (values - values[0]) @ final.criterion.metric.T
        regression = Regression.of(Terms.RADIAL, points[:, varied], centre, scale, np.ones(len(points)), guide)
        emulator = regression.fit(values)
        radius = float(np.linalg.norm(emulator.coordinates(points[:, varied]), axis=1).max())
        return cls(emulator, varied, radius, points, theta[None])

    def at(self, theta: Array) -> EmulatedModel:
        """Return the emulator for replications that simulate at `theta`."""
        return replace(self, anchors=theta[None])

    def with_own_slopes(self) -> EmulatedModel:
        """Return the emulator for a model with a misfit, under which the noise of the slopes moves the estimate."""
        offsets = self._coordinates(self.points) - self._coordinates(self.anchors[:1])
        _, most_independent = linalg.qr(offsets.T, mode="r", pivoting=True)
        return replace(self, anchors=np.vstack([self.anchors[0], self.points[most_independent[: len(self.varied)]]]))

    def _coordinates(self, thetas: Array) -> Array:
        return self.emulator.coordinates(thetas[:, self.varied])

    def __call__(self, thetas: Array) -> Array:
        """Return the mean statistics. Beyond the live points they go on linearly."""
        xs = thetas[:, self.varied]
        distances = np.linalg.norm(self._coordinates(thetas), axis=1, keepdims=True)
        if distances.max() <= self.radius:
            return self.emulator(xs)
        origin = self.emulator.origin
        inside = origin + (xs - origin) * self.radius / np.maximum(distances, self.radius)
        return self.emulator(inside) + np.einsum("nmk,nk->nm", self.emulator.jacobians(inside), xs - inside)

    def interpolation(self, thetas: Array) -> Array:
        """Return the weights that carry values at the anchors to each of `thetas`."""
        first, *others = self._coordinates(self.anchors)
        if not others:
            return np.ones((len(thetas), 1))
        weights = (self._coordinates(thetas) - first) @ pseudo_inverse(np.array(others) - first)
        return np.column_stack([1 - weights.sum(axis=1), weights])

    def evaluator(self, problem: Problem) -> Evaluator:
        return _EmulatedEvaluator(problem, self)


def _candidates(base: Refitter, centre: Array, varied: Array, rng: np.random.Generator) -> Array:
    """Draw all parameters evenly from the ellipsoid of the estimate's covariance, as far as the space allows."""
    space = base.fit.final.space
    cov = base.fit.final.cov.total[np.ix_(varied, varied)]
    root = covariance_root(cov)
    directions = rng.standard_normal((_CANDIDATES, len(root)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = (math.sqrt(len(root)) + _REACH) * np.sqrt(rng.random((_CANDIDATES, 1)))
    lower, upper = np.array(list(space.model.bounds.values()))[varied].T
    points = centre + np.clip(radii * directions @ root, _ROOM * (lower - centre), _ROOM * (upper - centre))
    n_free = len(space.free)
    thetas = (space.with_held(varied[n_free:], point[n_free:]).expand(point[:n_free]) for point in points)
    return np.array([theta for theta in thetas if space.defined(theta)])


def _mean_statistics(base: Refitter, theta: Array, seed: int) -> Array:
    """The same data sets serve at every point, so that their noise cancels in the emulator's differences."""
    scheme = base.problem.scheme.randomized()
    n_sets = ENOUGH_SETS if base.fit.final.moment_cov.simulation.any() else scheme.batch
    with numerics():
        return base.evaluator(seed).fresh(theta, Stream.RECENTRE, n_sets, scheme).mean(axis=0)


class _EmulatedEvaluator(Evaluator):
    def __init__(self, problem: Problem, model: EmulatedModel) -> None:
        super().__init__(problem)
        self._model = model
        self._live = Evaluator(problem)
        self._gaps: dict[Batch, Array] = {}

    def _evaluate(self, requests: list[Request], strict: bool) -> Iterator[tuple[Evaluation, Array | None]]:
        model = self._model
        for request in requests:
            batch, theta = request
            if batch not in self._gaps:
                self._gaps[batch] = self._live.each(model.anchors, batch, strict) - model(model.anchors)[:, None]
            own = np.tensordot(model.interpolation(theta[None])[0], self._gaps[batch], axes=1)
            yield self._store(request, model(theta[None]) + own, ""), None

    def datasets(self, theta: Array, batch: Batch) -> Iterator[Array]:
        return self._live.datasets(self._model.anchors[0], batch)

"""Rounds of sampling on the emulator and of live points among the draws, until those change nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest.estimation._emulator.radial import GROWTH_PER_ROUND
from simest.estimation._emulator.regression import Regression, Terms, farthest_first, n_quadratic_terms
from simest.estimation._emulator.warping import Warp, WarpedEmulator
from simest.estimation._fit.live_criterion import LiveCriterion
from simest.estimation._intervals.criterion import HIGH_RISE
from simest.estimation._posterior.priors import Priors
from simest.estimation._posterior.quasi_likelihood import QuasiLikelihood
from simest.estimation._posterior.walkers import N_WALKERS, Frame, effective_sizes, walk

# Half of the new points come from a posterior whose criterion is divided by this, which finds what lies beyond.
_TEMPERATURE = 2.5
# A point counts as failed once its criterion lies this far above the posterior's.
_HOPELESS = 3000.0
# The rounds end once a mean or a spread moves by less than this many standard deviations, and live points agree with
# the emulator so well that their importance weights keep this share of their number.
_SETTLED = 0.12
_AGREEMENT = 0.97
# Rough moments never agree so well, and then this many rounds in a row must have settled.
_QUIET_ROUNDS = 3
_SWEEPS = 4
# This many live points around a place show the emulator's bias there.
_N_NEIGHBOURS = 40
# The cost of going twice as far from the nearest point as the emulator is trusted.
_DISTANCE_COST = 50.0


class Sampled(NamedTuple):
    """The draws and their effective numbers, and what the last check found.

    The live points' importance weights kept the share `agreement` of their number, and adding them moved the posterior
    by `last_move` standard deviations. Its best point lies `conflict` above the best of the criterion alone.
    """

    xs: Array
    effective_sizes: Array
    agreement: float
    last_move: float
    conflict: float


@dataclass(frozen=True, eq=False)
class _Emulated:
    """The criterion through live points, with NaN `changes` where the model has no solution.

    Distances are measured by the spread of the `walkers`, and the criterion has about the `level` among them.
    """

    quasi: QuasiLikelihood
    xs: Array
    changes: Array
    walkers: Array
    level: float

    @cached_property
    def _rises(self) -> Array:
        return np.maximum(np.fmin(self.quasi(self.changes), np.inf) - self.level, 0)

    @cached_property
    def _is_used(self) -> Array:
        # The regression needs enough points, however poorly they fit.
        needed = np.sort(self._rises)[: 2 * n_quadratic_terms(self.xs.shape[1])][-1]
        return np.isfinite(self._rises) & (self._rises <= max(_HOPELESS, needed))

    @cached_property
    def _used(self) -> tuple[Array, Array, Array]:
        """The points that are used, their changes in standard errors, and their weights."""
        xs, changes = self.xs[self._is_used], self.changes[self._is_used] @ self.quasi.root.T
        if len(xs) <= n_quadratic_terms(xs.shape[1]) + 1:
            raise ValueError("The model has no solution at most of the parameters that the data and the priors allow.")
        return xs, changes - changes[0], 1 / np.hypot(1, self._rises[self._is_used] / HIGH_RISE)

    @cached_property
    def _warp(self) -> Warp:
        return Warp.fitted(*self._used)

    @cached_property
    def _frame(self) -> Frame:
        return Frame.of(self._warp(self.walkers))

    def coordinates(self, xs: Array) -> Array:
        return self._frame(self._warp(xs))

    @cached_property
    def _knots(self) -> Array:
        return self.coordinates(self.xs)

    @cached_property
    def _regression(self) -> Regression:
        xs, guide, weights = self._used
        return Regression.of(Terms.RADIAL, self._warp(xs), self._frame.origin, self._frame.scale, weights, guide)

    @cached_property
    def _emulator(self) -> WarpedEmulator:
        return WarpedEmulator.of(self._regression, self._warp, self.xs[self._is_used], self.changes[self._is_used])

    @cached_property
    def _bias_corrections(self) -> Array:
        """For each point, the log ratio of the live likelihood around it to that which the other points predict.

        Walkers gather where the emulator errs on the low side, so its errors do not cancel.
        """
        changes = self.changes[self._is_used]
        predicted = changes - self._regression.prediction_errors(changes)
        neighbours = cdist(self._knots, self._knots[self._is_used]).argsort(axis=1)[:, :_N_NEIGHBOURS]
        live, emulated = (special.expit((self.level - self.quasi(one)) / 2)[neighbours] for one in (changes, predicted))
        # A difference that one or two points make is chance, so it is shrunk by its standard error.
        gaps = live - emulated
        shares = np.fmax(1 - np.sum(gaps**2, axis=1) / np.sum(gaps, axis=1) ** 2, 0)
        return shares * np.log((1 + live.sum(axis=1)) / (1 + emulated.sum(axis=1)))

    def criterion(self, xs: Array) -> Array:
        return self.quasi(self._emulator(xs))

    def log_likelihood(self, xs: Array, temperature: float) -> Array:
        """A point that lies nearest to a failed one has none, and one far from all others has little."""
        distances = cdist(self.coordinates(xs), self._knots, "sqeuclidean")
        nearest = distances.argmin(axis=1)
        beyond = np.sqrt(distances[np.arange(len(xs)), nearest]) / (1 + math.sqrt(xs.shape[1])) - 1
        values = (self._bias_corrections[nearest] - self.criterion(xs) / 2) / temperature
        values -= _DISTANCE_COST * np.maximum(beyond, 0) ** 2
        return np.where(self._is_used[nearest], values, -np.inf)


@dataclass(frozen=True, eq=False)
class PosteriorSampler:
    """Samples the posterior of a fit with these priors."""

    live: LiveCriterion
    quasi: QuasiLikelihood
    priors: Priors
    rng: np.random.Generator

    def _changes(self, xs: Array) -> Array:
        surface = self.live.around.surface
        return surface.moments(xs) - surface.at(self.live.fit.final.point.x).moments

    def _is_allowed(self, xs: Array) -> Array:
        space = self.live.fit.final.space
        return np.array([space.contains(x) for x in xs] if space.constrained else [True] * len(xs), dtype=bool)

    def _walk(self, emulated: _Emulated, xs: Array, n_sweeps: int, temperature: float = 1.0) -> Array:
        def log_density(xs: Array) -> Array:
            return emulated.log_likelihood(xs, temperature) + self.priors.log_density(xs)

        # Walkers that the latest points have refuted set out from the others' places.
        heights = log_density(xs)
        is_lost = ~(heights > np.median(heights) - HIGH_RISE)
        if is_lost.all():
            raise ValueError("The model has no solution at the parameters that the data and the priors allow.")
        xs = np.where(is_lost[:, None], self.rng.choice(xs[~is_lost], len(xs)), xs)
        return walk(xs, log_density, self._is_allowed, n_sweeps, self.rng)

    def _normal_draws(self, centre: Array, count: int, width: float) -> Array:
        """Draw from the posterior of linear moments and normal priors, within the range that is allowed."""
        from scipy import stats

        priors = self.priors
        slopes = self.quasi.root @ self.live.fit.final.point.jacobian
        root = whiten(slopes.T @ slopes + np.diag(priors.spreads**-2)).matrix
        mean = centre + root.T @ root @ ((priors.quantiles(0.5) - centre) / priors.spreads**2)
        xs = mean + width * self.rng.standard_normal((20 * count, len(root))) @ root
        sd = width * np.linalg.norm(root, axis=0)
        within = stats.truncnorm((priors.lower - mean) / sd, (priors.upper - mean) / sd, mean, sd)
        # If few draws are within the range, the others get their coordinates one by one.
        is_outside = (xs <= priors.lower) | (xs >= priors.upper)
        xs = np.where(is_outside, within.ppf(self.rng.uniform(0.001, 0.999, xs.shape)), xs)
        xs = xs[np.argsort(is_outside.any(axis=1), kind="stable")]
        xs = xs[self._is_allowed(xs)]
        if not len(xs):
            raise ValueError("The priors lie outside the constraints.")
        return np.resize(xs, (count, xs.shape[1]))

    def _start(self, budget: int) -> tuple[Array, Array]:
        """Return the first points and walkers: around the estimate, and wherever else the fit found a good fit."""
        fit = self.live.fit
        estimate = fit.final.point.x
        region = getattr(fit, "region", None)
        known = estimate[None] if region is None or region.criterion is None else region.criterion.points.xs
        xs = np.vstack([known[: budget // 3], self._normal_draws(estimate, 2 * n_quadratic_terms(len(estimate)), 2.0)])
        walkers = self._normal_draws(estimate, N_WALKERS, 1.0)
        known = known[np.isfinite(self.priors.log_density(known))]
        if len(known) > 1:
            walkers[::4] = self.rng.choice(known, len(walkers[::4]))
        return xs, walkers

    def run(self, n_draws: int, budget: int) -> Sampled:
        """Take at most `budget` live points."""
        xs, walkers = self._start(budget)
        changes = self._changes(xs)
        level = np.nanmin(np.r_[self.quasi(changes[-n_quadratic_terms(xs.shape[1]) :]), np.inf])
        emulated = _Emulated(self.quasi, xs, changes, walkers, level)
        walkers = warmer = self._walk(emulated, walkers, 2 * _SWEEPS)[-1]
        agreement, move, n_quiet = math.nan, math.inf, 0
        while (count := min(max(round(GROWTH_PER_ROUND * len(xs)), 16), budget - len(xs))) >= 8:
            warmer = self._walk(emulated, warmer, _SWEEPS, _TEMPERATURE)[-1]
            checks = self.rng.choice(walkers, count // 2, replace=False)
            new = np.vstack(
                [checks, _space_filling(emulated.coordinates, warmer, np.vstack([xs, checks]), count - len(checks))]
            )
            new_changes = self._changes(new)
            agreement = _agreement(self.quasi(new_changes[: len(checks)]), emulated.criterion(checks))
            xs, changes = np.vstack([xs, new]), np.vstack([changes, new_changes])
            emulated = _Emulated(self.quasi, xs, changes, walkers, np.median(emulated.criterion(walkers)))
            before, walkers = walkers, self._walk(emulated, walkers, _SWEEPS)[-1]
            move = _move(before, walkers)
            n_quiet = n_quiet + 1 if move < _SETTLED else 0
            if n_quiet >= _QUIET_ROUNDS or (n_quiet > 1 and agreement > _AGREEMENT):
                break
        n_kept = max(math.ceil(n_draws / N_WALKERS), 3)
        sweeps = self._walk(emulated, walkers, 2 * n_kept)[1::2]
        # Each walker's draws stand together, so that their order shows their dependence.
        chosen = n_draws > np.arange(n_kept * N_WALKERS).reshape(n_kept, -1).T
        draws = sweeps.transpose(1, 0, 2)[chosen]
        conflict = emulated.criterion(walkers).min() - np.nanmin(self.quasi(changes))
        return Sampled(draws, np.minimum(effective_sizes(sweeps), n_draws), agreement, move, float(conflict))


def _space_filling(frame: Callable[[Array], Array], candidates: Array, known: Array, count: int) -> Array:
    """Choose, among a few times as many, the points that lie furthest from the known ones."""
    candidates = candidates[: max(4 * count, N_WALKERS // 4)]
    us = frame(candidates)
    return candidates[farthest_first(us, cdist(us, frame(known)).min(axis=1), count)]


def _agreement(live: Array, emulated: Array) -> float:
    """Return the effective share of draws that importance weights would keep (Kish 1965)."""
    gaps = np.fmin(live, np.inf) - emulated
    weights = np.nan_to_num(np.exp((gaps.min() - gaps) / 2))
    return float(np.nan_to_num(weights.mean() ** 2 / np.mean(weights**2)))


def _move(before: Array, after: Array) -> float:
    """Return the largest change of a mean or a spread, in standard deviations."""
    changes = np.abs([after.mean(axis=0) - before.mean(axis=0), after.std(axis=0) - before.std(axis=0)])
    return float(np.max(changes / after.std(axis=0)))

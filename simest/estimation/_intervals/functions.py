"""Functions of the parameters emulated on the same points as the criterion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest.estimation._emulator.regression import POINTS_PER_PARAMETER, n_quadratic_terms
from simest.estimation._intervals.criterion import EmulatedCriterion, Points, ResidualNoise
from simest.estimation._intervals.profiles import Profiler, profiles, with_measured_cutoffs, without_spurious_valleys
from simest.estimation._intervals.refinement import WIDTH, Evaluate, Refined, refine
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile, Side

# A side is carried on to these multiples of its length. A function that grows by less than this share has a limit.
_FURTHER = np.geomspace(1.2, 20, 12)
_LEVEL = 0.02
# An emulated function is wrong if it misses its change by this share for each parameter, between these t ratios.
_MISS_PER_PARAMETER = 0.03
_CHECKED_RATIOS = (1.3, 3.1)
# As a share of the region: the step of a function's differences.
_STEP = 1e-6
# An angle this near a right one is a pole, and the step between two angles is divided into this many.
_POLE = 0.004
_PARTS = 8
# A side that reaches this angle is on its way to the pole.
_NEAR_POLE = 1.5
# A point at which a function has no value moves halfway to the estimate, at most this many times.
_MOST_HALVINGS = 4


def linear_criterion(x: Array, cov: Array, lower: Array, upper: Array) -> EmulatedCriterion | None:
    """Return the criterion whose intervals are Wald's, through points that fix a quadratic. It has no values yet."""
    whitener = whiten(cov).matrix
    if len(whitener) < len(x):
        return None
    axes = WIDTH * whitener @ cov
    crossed = [(first + second) / math.sqrt(2) for first, second in itertools.combinations(axes, 2)]
    xs = np.clip(x + np.vstack([0 * x, axes, -axes, *crossed]), lower, upper)
    nothing = np.empty((len(xs), 0))
    points = Points(xs, (xs - x) @ whitener.T, nothing, nothing)
    return EmulatedCriterion(points, ResidualNoise.unit(len(x)), lower, upper)


def linearised(criterion: EmulatedCriterion, cov: Array) -> EmulatedCriterion:
    """Return the criterion of linear moments and this covariance, with the same points and values."""
    xs = criterion.points.xs
    points = criterion.points._replace(residuals=(xs - xs[0]) @ whiten(cov).matrix.T)
    return replace(criterion, points=points, noise=ResidualNoise.unit(xs.shape[1]))


def emulate_function(
    criterion: EmulatedCriterion, locate: Evaluate, function: Callable[[Points], Array], seed: int, level: float
) -> Refined | None:
    """Emulate a function of points whose values are all parameters, and check the ends of its intervals.

    Return None if it has too few values to be emulated.
    """

    def evaluate(xs: Array, solved: Array) -> Points:
        points = locate(xs, solved)
        return points._replace(values=function(points))

    points = new = criterion.points._replace(values=function(criterion.points))
    n_free = len(criterion.estimate)
    for _ in range(_MOST_HALVINGS):
        if points.is_finite.sum() >= n_quadratic_terms(n_free):
            break
        nearer = (new.xs[~new.is_finite] + criterion.estimate) / 2
        new = evaluate(nearer, np.broadcast_to(criterion.estimate, nearer.shape))
        points = points.joined(new)
    if points.is_finite.sum() < n_quadratic_terms(n_free):
        return None
    criterion = replace(criterion, points=points.chosen(np.isfinite(points.residuals.sum(axis=1))))
    values, is_known = criterion.points.values, criterion.points.is_finite
    if not is_known.all():
        where_known = replace(criterion, points=criterion.points.chosen(is_known))
        # Solutions often end at a pole, beyond which a trend means nothing.
        trend = where_known.values(criterion.points.xs).clip(values[is_known].min(axis=0), values[is_known].max(axis=0))
        values = np.where(np.isfinite(values), values, trend)
    return refine(criterion.with_values(values), evaluate, POINTS_PER_PARAMETER * n_free, seed, level)


def with_true_values(
    criterion: EmulatedCriterion, profile: Profile, function: Callable[[Array], float]
) -> Profile | None:
    """Put a function's own values on its emulated profile, or return None if they are too unlike the emulated ones.

    The profile's points are nearly the best for those values too, so only the square of the emulator's error remains.
    """
    estimate = function(criterion.estimate)
    # A profile of the function itself costs calls in proportion to the parameters.
    largest_miss = _MISS_PER_PARAMETER * len(criterion.estimate)
    sides = []
    for sign, side in zip((-1, 1), profile.sides, strict=True):
        distances = sign * (np.array([function(x) for x in side.xs]) - estimate)
        distances = np.where(np.isnan(distances), side.distances, distances)
        # A side that ends early is checked all the same.
        lowest = min(_CHECKED_RATIOS[0], side.ratios.max() / 2)
        is_checked = (side.ratios > lowest) & (side.ratios < _CHECKED_RATIOS[1])
        if np.any(np.abs(distances - side.distances)[is_checked] > largest_miss * side.distances[is_checked]):
            return None
        sides.append(_continued(criterion, side._replace(distances=np.maximum.accumulate(distances)), function, sign))
    return Profile(estimate, profile.unit, (sides[0], sides[1]))


def _continued(criterion: EmulatedCriterion, side: Side, function: Callable[[Array], float], sign: int) -> Side:
    """Carry on the line through a side's last parameters, so that an end is a value that the function can take."""
    if side.is_whole or side.ratios[-1] > MAX_T_RATIO or not side.distances[-1]:
        return side
    start = criterion.estimate
    xs = np.clip(start + _FURTHER[:, None] * (side.xs[-1] - start), criterion.lower, criterion.upper)
    distances = sign * (np.array([function(x) for x in xs]) - function(start))
    distances = np.fmax.accumulate(np.r_[side.distances, distances])
    ratios = np.r_[side.ratios, side.ratios_at(_FURTHER)]
    scales = np.r_[side.scales, np.full(len(xs), side.scales[-1])]
    return Side(distances, np.vstack([side.xs, xs]), ratios, scales, distances[-1] < (1 + _LEVEL) * distances[-2])


def emulated_profiles(criterion: EmulatedCriterion, seed: int, level: float) -> list[Profile]:
    """Profile each of the criterion's values, with its cutoffs."""
    functions = criterion.values
    found = without_spurious_valleys(criterion, profiles(criterion, functions, level))
    return [with_measured_cutoffs(criterion, functions.columns([j]), one, seed) for j, one in enumerate(found)]


def exact_profile(criterion: EmulatedCriterion, function: Callable[[Array], float], seed: int, level: float) -> Profile:
    """Profile a smooth function of the free parameters by calling it, as a ratio near its pole needs."""
    values = np.array([function(x) for x in criterion.points.xs])
    changes = np.abs(values - values[0])
    spread = np.median(changes[changes > 0])
    angle = _Angle(function, values[0], spread, criterion)
    (found,) = Profiler(criterion, angle, level, math.pi / 2 - _POLE).profiles()
    found = with_measured_cutoffs(criterion, angle, found, seed)
    below, above = (angle.undone(side, sign) for sign, side in zip((-1, 1), found.sides, strict=True))
    return Profile(values[0], found.unit, (below, above))


@dataclass(frozen=True, eq=False)
class _Angle:
    """The arc tangent of a function's change, which is smooth up to a pole and has a bounded range."""

    function: Callable[[Array], float]
    centre: float
    spread: float
    criterion: EmulatedCriterion

    def __call__(self, xs: Array) -> Array:
        values = [self.function(x) if np.isfinite(x).all() else np.nan for x in xs]
        return np.arctan((np.reshape(values, (-1, 1)) - self.centre) / self.spread)

    def jacobians(self, xs: Array) -> Array:
        criterion = self.criterion
        centres = self(xs)
        slopes = []
        for move in np.diag(_STEP * criterion.points.xs.std(axis=0)):
            signs = np.where((xs + move <= criterion.upper).all(axis=1), 1, -1)[:, None]
            # Across the pole an angle turns by half a circle.
            changes = np.arctan(np.tan(self(xs + signs * move) - centres))
            slopes.append(signs * changes / move.sum())
        return np.nan_to_num(np.stack(slopes, axis=2))

    def undone(self, side: Side, sign: int) -> Side:
        """Return the side in the function's own values. Between angles, the t ratio is about linear."""
        rows = np.arange(len(side.ratios))
        finer = np.linspace(0, rows[-1], _PARTS * rows[-1] + 1)
        angles, ratios, scales = (np.interp(finer, rows, part) for part in (side.distances, side.ratios, side.scales))
        own = Side(self.spread * np.tan(angles), side.xs[np.round(finer).astype(int)], ratios, scales, side.is_whole)
        is_at_pole = angles[-1] > _NEAR_POLE
        return own if is_at_pole else _continued(self.criterion, own, self.function, sign)

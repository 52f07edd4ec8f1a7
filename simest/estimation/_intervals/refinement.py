"""Live points at the ends of the intervals and between them, round by round, until no end moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from simest._utils.typing import Array
from simest.estimation._emulator.regression import farthest_first, with_spare_points
from simest.estimation._intervals.criterion import EmulatedCriterion, Points
from simest.estimation._intervals.cutoffs import refits
from simest.estimation._intervals.profiles import profiles, without_spurious_valleys
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile

# More parameters than these have too many cross terms to be emulated.
MOST_PARAMETERS = 20
_MOST_ROUNDS = 14
# Intervals pass from Wald's to the profile's as a function bends by this share of its slope over a standard error.
NONLINEARITY_RANGE = (0.09, 0.16)
# In standard errors: the distance of the first points.
WIDTH = 2.5
# Many models are undefined on a bound itself, so a point goes at most this share of the way there.
MOST_OF_ROOM = 0.999
# The ends that are checked: those of about 95%, and the outermost. Each may move by this share of its distance.
_INNER = 2.1
_TOLERANCES = np.array([0.04, 0.15])
# Ends that keep creeping follow the simulation's wiggles, so each of the first rounds allows this much more.
_LENIENCY = (1, 1, 1.5, 2, 2.5)
# An end is followed to this many times the first points' distance, and an outer end to this many times the inner's.
_FURTHEST = 20.0
_FURTHEST_OUTER = 4.0
# Points between the ends come from refits with errors of this many times the real ones.
_SPREAD = 1.5
# As shares of the emulator's reach: one point serves the ends, or the valleys, that are nearer to it than this.
_SAME_POINT = 0.02
_SAME_VALLEY = 0.2
# In standard errors: how far the emulator may lie below the live point that bears out an end.
_LARGEST_MISS = 1.0

Evaluate = Callable[[Array, Array], Points]


class Refined(NamedTuple):
    """The emulator with its further points, and whether each value's 95% ends `have_settled`."""

    criterion: EmulatedCriterion
    have_settled: Array


def refine(
    criterion: EmulatedCriterion,
    evaluate: Evaluate,
    n_new: float,
    seed: int,
    level: float = MAX_T_RATIO,
    spare: Array | None = None,
) -> Refined:
    """Add up to `n_new` points, so that the intervals of the criterion's values hold up to the t ratio `level`.

    ``evaluate(xs, solved)`` may move a point towards its row of `solved`, to keep it within the constraints.
    """
    levels = np.array([max(_INNER, level - (MAX_T_RATIO - _INNER)), level])
    furthest = _FURTHEST * np.abs(criterion.changes_of_values).max(axis=0).repeat(2)
    checked = np.full((len(furthest), 2), np.nan)
    failed = tried = np.empty((0, len(criterion.estimate)))
    for number in range(_MOST_ROUNDS + 1):
        emulated = profiles(criterion, criterion.values, level)
        found = without_spurious_valleys(criterion, emulated)
        distances, ends = _ends(found, levels)
        lengths = distances.reshape(-1, 2, 2).mean(axis=1).repeat(2, axis=0)
        tolerances = _TOLERANCES * _LENIENCY[min(number, len(_LENIENCY) - 1)]
        has_moved = ~(np.abs(distances - checked) <= tolerances * np.maximum(distances, lengths / 2))
        limits = np.column_stack([furthest, np.minimum(_FURTHEST_OUTER * distances[:, 0], furthest)])
        is_wanted = has_moved & ~(checked > limits) & (lengths > 0)
        valleys = _valleys(criterion, emulated, found, level, tried)
        if not (is_wanted.any() or len(valleys)) or n_new < 1 or number == _MOST_ROUNDS:
            break
        checked[is_wanted] = distances[is_wanted]
        tried = np.vstack([tried, valleys])
        wanted = _distinct(criterion, np.vstack([ends[is_wanted[:, 0], 0], valleys, ends[is_wanted[:, 1], 1]]))
        between = _space_filling(criterion, found, np.vstack([wanted, failed]), level, seed + number)
        wanted = np.vstack([wanted, between])
        wanted = with_spare_points(wanted, spare, criterion.points.xs, criterion.coordinates)
        new = _evaluated(criterion, evaluate, wanted, n_new)
        n_new -= len(new.xs)
        failed = np.vstack([failed, new.xs[~new.is_finite]])
        criterion = replace(criterion, points=criterion.points.joined(new.chosen(new.is_finite)))
    is_moving = is_wanted[:, 0].reshape(-1, 2).any(axis=1)
    values = zip(found, criterion.changes_of_values.T, strict=True)
    is_confirmed = [_is_confirmed(profile, changes, criterion.live_rises) for profile, changes in values]
    return Refined(criterion, ~is_moving & is_confirmed)


def _is_confirmed(profile: Profile, changes: Array, rises: Array) -> bool:
    """Tell whether a live point lies near each inner end, and fits about as well as the emulator says."""
    ends = [side.last_below(_INNER)[0] for side in profile.sides]
    for sign, side, end in zip((-1, 1), profile.sides, ends, strict=True):
        cutoff = np.interp(end, side.distances, side.scales) * (_INNER + _LARGEST_MISS) ** 2
        reached = np.max(sign * changes[rises <= cutoff], initial=0)
        if end - reached > _TOLERANCES[1] * sum(ends):
            return False
    return True


def inside(estimate: Array, xs: Array, lower: Array, upper: Array) -> Array:
    """Keep points off the bounds."""
    return np.clip(xs, estimate + MOST_OF_ROOM * (lower - estimate), estimate + MOST_OF_ROOM * (upper - estimate))


def _ends(found: list[Profile], levels: Array) -> tuple[Array, Array]:
    """Return the distances and the parameters of the ends, by side and level."""
    ends = [[side.last_below(level) for level in levels] for profile in found for side in profile.sides]
    return np.array([[end[0] for end in side] for side in ends]), np.array([[end[1] for end in side] for side in ends])


def _valleys(
    criterion: EmulatedCriterion, emulated: list[Profile], found: list[Profile], level: float, tried: Array
) -> Array:
    """Return the bottom of each valley that no live point bears out, unless it was `tried`."""
    bottoms = [tried[:0]]
    for claim, profile in zip(emulated, found, strict=True):
        for claimed, side in zip(claim.sides, profile.sides, strict=True):
            depths = np.interp(claimed.distances, side.distances, side.ratios).clip(max=level) - claimed.ratios
            if len(tried):
                gaps = cdist(criterion.coordinates(claimed.xs), criterion.coordinates(tried)).min(axis=1)
                depths[gaps < _SAME_VALLEY * criterion.reach] = 0
            if depths.max() > _TOLERANCES[0] * level:
                bottoms.append(claimed.xs[[depths.argmax()]])
    return np.vstack(bottoms)


def _distinct(criterion: EmulatedCriterion, xs: Array) -> Array:
    """Keep one of the points that nearly coincide, as on a ridge, and no more than the parameters have ends."""
    us = criterion.coordinates(xs)
    is_near = np.linalg.norm(us - us[:, None], axis=2) < _SAME_POINT * criterion.reach
    xs = xs[~np.tril(is_near, -1).any(axis=1)]
    most = len(_TOLERANCES) * 2 * xs.shape[1]
    if len(xs) <= most:
        return xs
    return xs[farthest_first(criterion.coordinates(xs), criterion.nearest(xs)[1], most)]


def _space_filling(criterion: EmulatedCriterion, found: list[Profile], taken: Array, level: float, seed: int) -> Array:
    """Choose points of the region that are as far as can be from the known ones, which check its inner searches."""
    sides = [side for profile in found for side in profile.sides]
    on_profiles = [side.xs[side.ratios < level] for side in sides]
    sample = np.vstack([refits(criterion, seed, _SPREAD * level / MAX_T_RATIO), *on_profiles])
    us = criterion.coordinates(sample)
    known = np.vstack([criterion.knots, criterion.coordinates(taken)])
    distances = np.linalg.norm(us[:, None] - known, axis=2).min(axis=1)
    return sample[farthest_first(us, distances, sample.shape[1] + 1)]


def _evaluated(criterion: EmulatedCriterion, evaluate: Evaluate, xs: Array, n_new: float) -> Points:
    """Evaluate at most `n_new` points. Where one fails, try again halfway to the nearest that did not."""
    xs = xs[: int(n_new)]
    solved = criterion.points.xs[criterion.nearest(xs)[0]]
    new = evaluate(xs, solved)
    again = np.flatnonzero(~new.is_finite)[: int(n_new) - len(xs)]
    return new.joined(evaluate((xs[again] + solved[again]) / 2, solved[again])) if len(again) else new

"""The Jacobian of nonsmooth moments, from central differences that span a few standard errors.

The differences run along a stencil of directions in which the moments move equally far, so that weak combinations of
the parameters are measured as well as strong ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import column_norms, norm, pseudo_inverse, svd
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._problem.problem import Batch
from simest.estimation._search.derivatives.narrow import without_directions
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._search.surrogate import JITTER, Secants

# A difference moves the moments this many standard errors to each side in a sample of 1,000. Larger samples are nearer
# to linear over a standard error, and afford more.
_WIDTH = 3.0
_WIDTHS = (2.0, 6.0)
# The Jacobian's noise moves the estimate in proportion to the misfit, so beyond this one the differences grow with it.
_LARGE_MISFIT = 15.0
_MOST_GROWTH = 3.0
# A first move is at most this share of the parameters' typical sizes.
LONGEST_MOVE = 0.5
# A stencil is adjusted until its effects are within this factor of the width, for at most this many rounds.
_SLACK = 2.5
_MOST_ROUNDS = 4
# One round changes a move by at most these factors.
_MOST_STRETCH = 8.0
_MOST_SHRINK = 0.15
# A direction is not identified if it still has this share of the width, and so small a singular value.
_NO_EFFECT = 0.1
_NULL = 0.05
# A second-order effect of this share of the width is more than jitter.
_CURVED = 0.4
# Noise gives every parameter a part in a null direction, of up to about this.
_NOISY_LOADING = 0.04
# Fresh data sets are added until each standard error has this relative noise, and a relative bias, which the noise of
# many moments causes, of at most this. The estimate itself may move by this many standard errors.
_NOISE = 0.04
_BIAS = 0.02
_SHIFT = 0.2
_MOST_SETS = 40
# The noise is judged from at least this many degrees of freedom.
_LEAST_DF = 8


class _Stencil(NamedTuple):
    """The moves to both sides of each direction, first all forward ones, and each data set's statistics there."""

    moves: Array
    each: Array
    changes: Array

    @property
    def half_spans(self) -> Array:
        return _central(self.moves)

    @property
    def is_central(self) -> Array:
        ahead, behind = np.split(self.moves, 2)
        return np.isclose(ahead, -behind, rtol=1e-6, atol=0).all(axis=1)

    def jacobian(self, changes: Array) -> Array:
        return (pseudo_inverse(self.half_spans) @ _central(changes)).T


def _central(sides: Array) -> Array:
    forward, backward = np.split(sides, 2)
    return (forward - backward) / 2


def width(surface: Surface, point: Point) -> float:
    """Return the effect that a wide difference should have, in standard errors."""
    usual = np.clip(_WIDTH * (surface.evaluator.problem.n_units / 1000) ** 0.3, *_WIDTHS)
    return usual * np.clip(surface.criterion.misfit(point.moments) / _LARGE_MISFIT, 1, _MOST_GROWTH)


def _wide_moves(surface: Surface, point: Point, directions: Array, guess: Array) -> Array:
    """Scale directions that are a typical size long to the width. `guess` is a rough Jacobian."""
    effects = surface.lengths(directions @ guess.T)
    return directions * np.minimum(width(surface, point) / effects, LONGEST_MOVE)[:, None]


def wide_jacobian(surface: Surface, point: Point, sizes: Array, guess: Array, precise: bool) -> tuple[Array, Secants]:
    """Differentiate nonsmooth moments. A `precise` Jacobian has so many data sets that its noise hardly shows."""
    target = width(surface, point)
    _, _, right = svd(surface.criterion.metric @ guess * sizes)
    stencil = _balanced_stencil(surface, point, _wide_moves(surface, point, right * sizes, guess), target)
    changes = stencil.changes
    n_sets = surface.n_sets
    jacobian = stencil.jacobian(changes)
    n_null = _count_null_directions(surface, point, stencil, target)
    if n_null:
        # The slope of a parameter that acts nowhere is the roughness that the other moves met.
        reaches = surface.lengths(jacobian.T) * np.abs(stencil.half_spans).max(axis=0)
        jacobian = _without_null_directions(surface, jacobian * (reaches > _NO_EFFECT * target), n_null)
    elif precise and np.isfinite(stencil.each).all():
        sets = _with_fresh_sets(surface, point, stencil)
        n_sets = sets.shape[1]
        # Fresh data sets differ from the fit's own in their level, so only their central differences count.
        correction = sets.mean(axis=1) - _central(changes)
        changes = changes + np.vstack([correction, -correction])
        jacobian = stencil.jacobian(changes)
    # Each secant runs right across the point, so that the point's own jitter does not enter it.
    spans = 2 * stencil.half_spans
    across = Secants.from_point(point.x + np.split(stencil.moves, 2)[1], spans, 2 * _central(changes), n_sets)
    return jacobian, surface.secants(point, stencil.moves, stencil.changes).joined(across)


def _simulate_sides(surface: Surface, point: Point, directions: Array) -> _Stencil:
    """Simulate both sides of each direction. Near a bound or an undefined region the difference is one-sided."""
    reaches = np.array([[surface.space.reach(point.x, side * move, ROOM) for move in directions] for side in (1, -1)])
    shorter = reaches.min(axis=0)
    longer = reaches.max(axis=0)
    reaches = np.where(shorter > longer / 4, shorter, reaches)
    # In a corner both sides are barred, and the least move keeps the arithmetic finite.
    reaches = np.where(longer > 0, reaches, 1e-9)
    moves = np.vstack([directions * reaches[0][:, None], -directions * reaches[1][:, None]])
    each = surface.each(point.x + moves)
    changes = surface.mean(each) - point.moments
    failed = np.isnan(changes[:, 0])
    moves[failed] = 0.0
    changes[failed] = 0.0
    return _Stencil(moves, each, changes)


def _balanced_stencil(surface: Surface, point: Point, directions: Array, target: float) -> _Stencil:
    """Stretch and shrink the directions until every combination of them has about the effect `target`."""
    metric = surface.criterion.metric
    accepted = None
    for _ in range(_MOST_ROUNDS):
        stencil = _simulate_sides(surface, point, directions)
        forward, backward = np.split(stencil.changes, 2)
        bends = surface.lengths((forward + backward) / 2)
        is_bent = stencil.is_central & (bends > _SLACK * target)
        is_lost = np.count_nonzero(stencil.half_spans, axis=1) == 0
        if is_bent.any() or is_lost.any():
            # The bend goes with the square of the move.
            shrink = np.where(is_bent, np.sqrt(target / bends).clip(_MOST_SHRINK), 1.0)
            directions = np.where(is_lost[:, None], _MOST_SHRINK * directions, shrink[:, None] * stencil.half_spans)
            continue
        _, effects, right = svd(metric @ _central(stencil.changes).T)
        if effects[0] < _SLACK * target:
            accepted = stencil
            if effects[-1] > target / _SLACK:
                break
        stretch = np.clip(target / effects, 1 / _MOST_STRETCH**2, _MOST_STRETCH)
        directions = stretch[:, None] * (right @ stencil.half_spans)
    return accepted or stencil


def _count_null_directions(surface: Surface, point: Point, stencil: _Stencil, target: float) -> int:
    """Count the directions without an effect. There are none if the curvature moves the moments somewhere new."""
    metric = surface.criterion.metric
    left, effects, _ = svd(metric @ _central(stencil.changes).T)
    is_null = effects < _NO_EFFECT * target
    forward, backward = np.split(stencil.changes, 2)
    bends = metric @ ((forward + backward) / 2)[stencil.is_central].T
    # Along a curved ridge, the other directions can undo the bend.
    reached = left[:, ~is_null]
    bends -= reached @ (reached.T @ bends)
    # A misfit multiplies what a bend does to the criterion, which can then hold the estimate on a ridge.
    misfit = metric @ (surface.criterion.observed - point.moments)
    rises = np.sum(bends**2, axis=0) - 2 * misfit @ bends
    jitter = 2 * norm(misfit) * JITTER / math.sqrt(surface.n_sets)
    is_curved = rises.max(initial=0) > (_CURVED * target) ** 2 + jitter
    return 0 if is_curved else int(is_null.sum())


def _without_null_directions(surface: Surface, jacobian: Array, most: int) -> Array:
    """Make the directions exactly null that were stretched as far as they could be, and still moved nothing."""
    scaled = jacobian / surface.criterion.whitening.sd[:, None]
    norms = column_norms(scaled)
    _, values, right = svd(scaled / norms)
    null = right[values < _NULL][-most:]
    null = np.linalg.qr((null * (np.abs(null) > _NOISY_LOADING)).T)[0].T
    return without_directions(jacobian, null, norms)


def _with_fresh_sets(surface: Surface, point: Point, stencil: _Stencil) -> Array:
    """Return the ``(n_directions, n_sets, m)`` central differences of the own data sets and of enough fresh ones."""
    scheme = surface.evaluator.problem.scheme
    sets = _central(stencil.each)
    for number in range(_MOST_ROUNDS):
        missing = _sets_needed(surface, point, sets) - sets.shape[1]
        if missing <= 0:
            break
        batch = Batch((Stream.JACOBIAN, number), scheme.batch * math.ceil(missing / scheme.batch), scheme)
        fresh = _central(surface.each(point.x + stencil.moves, batch))
        sets = np.concatenate([sets, fresh[:, np.isfinite(fresh).all(axis=(0, 2))]], axis=1)
    return sets


def _sets_needed(surface: Surface, point: Point, sets: Array) -> int:
    n_free, n_sets, _ = sets.shape
    fewest = 1 + math.ceil(_LEAST_DF / n_free**2)
    if n_sets < fewest:
        return fewest
    # In these units the mean effect of each direction has length one, and the directions are orthogonal.
    effects = sets @ surface.criterion.metric.T
    left, values, right = svd(effects.mean(axis=1).T)
    effects = np.tensordot(right / values[:, None], effects, axes=1)
    along_jacobian = (effects @ left).var(axis=1, ddof=1).mean()
    in_all = effects.var(axis=1, ddof=1).sum(axis=1).mean()
    residual = surface.criterion.metric @ (surface.criterion.observed - point.moments)
    along_residual = (effects @ residual).var(axis=1, ddof=1).mean()
    needed = max(along_jacobian / _NOISE**2, in_all / (2 * _BIAS), along_residual / _SHIFT**2)
    # No number of data sets gives a direction without any effect a small relative noise.
    return math.ceil(min(needed, _MOST_SETS)) if math.isfinite(needed) else n_sets

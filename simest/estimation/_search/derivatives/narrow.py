"""One-sided differences, whose steps are chosen by their effect on the moments, and the test of smoothness."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import column_norms, svd
from simest._utils.typing import Array
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._search.surrogate import Secants

# A narrow difference moves some moment by this share of its yardstick. Rounding spoils less, and curvature more.
_NARROW = 1e-4
_TOO_NARROW = 1e-8
_NOT_NARROW = 5e-2
# An effect below this share of the aim is only the rounding of the model's solution, or of an equality's.
_ROUNDING = 1e-7
# First tries, as shares of a parameter's typical size, and the most that a narrow step may be.
FIRST_NARROW_STEP = 1e-6
_LARGEST_NARROW_STEP = 1e-4
FIRST_BROAD_STEP = 0.1
# A broad difference must move the moments by more than their jitter. It aims at this many standard errors.
_TOO_FAINT = 1.0
_BROAD = 3.0
# It may have saturated if it moves the moments by this share of the standard deviation of single rows.
_SATURATING = 0.5
# A step that moved nothing is tried on the other side, and then this much longer, up to this many rounds in all.
_WIDEN = 10.0
_MOST_ROUNDS = 10
# Singular values of the Jacobian with unit columns: forward differences cannot tell the first from zero, nor central
# differences the second.
_WEAK = 1e-3
_NULL = 1e-7
# Smooth moments follow their derivative over a standard error to within this share.
_SMOOTH_ERROR = 0.04
# That derivative is measured over at most this share of the move.
_LARGEST_SHARE = 0.01
# Over a move that is this much shorter, an error that comes from curvature falls to about a 25th. One that comes from
# jumps rises, or vanishes if the move happens to meet none.
_SHORTER = 0.2
_FALL_IF_SMOOTH = (0.004, 0.15)
# `is_smooth` evaluates at most this many points.
_CALLS_OF_TEST = 7


class _Window(NamedTuple):
    """The effects that a difference may have, the one to aim at, and how far one round may change a step."""

    effects: Callable[[Array], Array]
    least: float
    aim: float
    most: float
    largest_factor: float


def _along_axes(
    surface: Surface, point: Point, steps: Array, window: _Window, first: Array | None = None
) -> tuple[Array, Array]:
    """Move each parameter in turn until the effect lies in the window. Return the steps and the moments' changes.

    The changes of the `first` round may be known.
    """
    n_free = len(steps)
    found_steps = steps.copy()
    found_changes = np.zeros((n_free, len(point.moments)))
    was_too_short = np.zeros(n_free, dtype=bool)
    pending = np.arange(n_free)
    for attempt in range(_MOST_ROUNDS):
        moves = surface.with_room(point.x, np.diag(steps)[pending])
        changes = surface.changes(point, moves) if attempt or first is None else first
        again = []
        for j, move, change, effect in zip(pending, moves, changes, window.effects(changes).tolist(), strict=True):
            # A step that grew past the window from a faint effect would only shrink back again.
            has_overshot = effect > window.most and was_too_short[j] and found_changes[j].any()
            if effect > 0:
                found_steps[j] = move[j]
                found_changes[j] = change
            if window.least <= effect <= window.most or has_overshot:
                continue
            was_too_short[j] = effect < window.least
            steps[j] = _next_step(move[j] or steps[j], effect, attempt, window)
            again.append(j)
        pending = np.array(again, dtype=int)
        if not again or not surface.evaluator.affords(len(again)):
            break
    return found_steps, found_changes


def _next_step(step: float, effect: float, attempt: int, window: _Window) -> float:
    if np.isnan(effect):
        return -step / 3
    if effect > window.most:
        return step * max(window.aim / effect, 1 / window.largest_factor**2)
    if effect > _ROUNDING * window.aim:
        return -step * min(window.aim / effect, window.largest_factor)
    # A parameter may act on one side only.
    if effect == 0 and attempt % 2 == 0:
        return -step
    # A start value that is all but zero says nothing of the parameter's size.
    return -np.sign(step) * max(abs(step) * max(_WIDEN, window.largest_factor), 10.0 ** (attempt - 7))


def broad_differences(surface: Surface, point: Point, sizes: Array, nonsmooth: bool) -> tuple[Array, Array, bool]:
    """Return a step for each parameter and its change of the moments, long enough to see across jumps and plateaus.

    Only jitter makes a faint change useless. So smoothness is tested where that costs less than longer steps do, and
    the last value tells whether it was shown.
    """
    moves = surface.with_room(point.x, np.diag(FIRST_BROAD_STEP * sizes))
    first = surface.changes(point, moves)
    effects = surface.lengths(first)
    n_faint = int(np.count_nonzero((effects > _NARROW) & (effects < _TOO_FAINT)))
    smooth = not nonsmooth and n_faint > _CALLS_OF_TEST and surface.evaluator.affords(n_faint)
    smooth = smooth and is_smooth(surface, point, sizes, np.nan_to_num(first.T / moves.diagonal()))
    # Far from the data, a difference may be as large as the way that lies ahead.
    most = 10 * (surface.criterion.misfit(point.moments) + _BROAD)
    window = _Window(surface.lengths, _NARROW if smooth else _TOO_FAINT, _BROAD, most, _WIDEN)
    steps, changes = _along_axes(surface, point, FIRST_BROAD_STEP * sizes, window, first)
    return *_short_of_saturation(surface, point, steps, changes), smooth


def _short_of_saturation(surface: Surface, point: Point, steps: Array, changes: Array) -> tuple[Array, Array]:
    """Shorten the steps that went so far that the moments had ceased to respond, as a share does at one."""
    problem = surface.evaluator.problem
    if problem.nobs is None:
        # Without a sample, nothing says what a large effect is.
        return steps, changes
    effects = surface.lengths(changes)
    # A step is suspect if its start gave it no scale, or if it overshoots the data.
    is_suspect = (point.x == 0) | (effects > surface.criterion.misfit(point.moments))
    pending = np.flatnonzero(is_suspect & (effects > max(_SATURATING * math.sqrt(problem.n_units), _BROAD)))
    for _ in range(_MOST_ROUNDS):
        if not len(pending) or not surface.evaluator.affords(len(pending)):
            break
        moves = np.diag(steps / _WIDEN)[pending]
        shorter = surface.changes(point, moves)
        # A simulator whose draws shift with the parameters changes by as much over any step, and that is noise.
        least = np.maximum(effects[pending] / math.sqrt(_WIDEN), _BROAD * _noise_of_changes(surface, point, moves))
        is_saturated = surface.lengths(shorter) > least
        pending = pending[is_saturated]
        steps[pending] /= _WIDEN
        changes[pending] = shorter[is_saturated]
        effects = surface.lengths(changes)
    return steps, changes


def _noise_of_changes(surface: Surface, point: Point, moves: Array) -> Array:
    """Return how long a change of the mean moments would be, were it only each data set's own."""
    each = surface.each(point.x + np.vstack([0 * point.x, moves]))
    spreads = np.nan_to_num((each[1:] - each[0]) @ surface.criterion.metric.T).var(axis=1).sum(axis=1)
    return np.sqrt(spreads / max(each.shape[1] - 1, 1))


def expect_broad_differences(surface: Surface, x: Array, sizes: Array) -> None:
    """Announce the first round of `broad_differences`, which does not depend on the moments at `x`."""
    surface.expect(x + surface.with_room(x, np.diag(FIRST_BROAD_STEP * sizes)))


def _yardstick(surface: Surface, point: Point) -> Array:
    """Return each moment's standard error, or far from the data a part of its own size."""
    return surface.criterion.whitening.sd + 0.01 * np.abs(point.moments)


def narrow_differences(surface: Surface, point: Point, sizes: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """Return a tiny step for each parameter and its change of the moments. `guess` is a rough Jacobian."""
    yardstick = _yardstick(surface, point)
    steps = FIRST_NARROW_STEP * sizes
    window = _Window(lambda changes: np.abs(changes / yardstick).max(axis=1), _TOO_NARROW, _NARROW, _NOT_NARROW, 100)
    if (given := surface.given_jacobian(point.x)) is not None:
        if guess is None:
            # Only the moments themselves tell how far a parameter with a faint slope may move.
            grown, _ = _along_axes(surface, point, steps.copy(), window._replace(most=math.inf), (given * steps).T)
            steps = np.maximum(steps, np.abs(grown))
        return steps, (given * steps).T
    if guess is not None:
        steps = np.minimum(_LARGEST_NARROW_STEP * sizes, _NARROW / np.abs(guess.T / yardstick).max(axis=1))
    return _along_axes(surface, point, steps, window)


def narrow_jacobian(surface: Surface, point: Point, sizes: Array, guess: Array | None) -> tuple[Array, Secants]:
    """Differentiate smooth moments. Directions in which they do not move come out exactly null."""
    steps, changes = narrow_differences(surface, point, sizes, guess)
    jacobian = _sharpened(surface, point, sizes, changes.T / steps)
    return jacobian, surface.secants(point, np.diag(steps), (jacobian * steps).T)


def _sharpened(surface: Surface, point: Point, sizes: Array, jacobian: Array) -> Array:
    """Measure weak directions again by central differences, which tell weak from none."""
    yardstick = _yardstick(surface, point)
    scaled = jacobian / yardstick[:, None]
    norms = column_norms(scaled)
    _, values, right = svd(scaled / norms)
    if values[-1] > _WEAK:
        return jacobian
    for direction in right[values <= _WEAK] * jacobian.any(axis=0):
        if np.linalg.norm(direction) < 1e-6:
            continue
        direction /= np.linalg.norm(direction)
        # Central differences bear a step that is far longer, up to a hundredth of any parameter's size.
        move = 30 * _NARROW * direction / norms
        move *= min(1.0, 0.01 / np.max(np.abs(move) / sizes))
        move *= min(surface.space.reach(point.x, move, 0.5), surface.space.reach(point.x, -move, 0.5))
        length = direction @ (move * norms)
        if length > _TOO_NARROW:
            up, down = surface.moments(np.array([point.x + move, point.x - move]))
            correction = np.nan_to_num((up - down) / 2 - jacobian @ move)
            jacobian = jacobian + np.outer(correction, direction * norms / length)
    scaled = jacobian / yardstick[:, None]
    norms = column_norms(scaled)
    _, values, right = svd(scaled / norms)
    return without_directions(jacobian, right[values < _NULL], norms)


def without_directions(jacobian: Array, null: Array, norms: Array) -> Array:
    """Make the Jacobian vanish along the orthonormal rows of `null`, which are in units of the column `norms`."""
    return (jacobian - (jacobian / norms) @ null.T @ null * norms) * jacobian.any(axis=0)


def is_smooth(surface: Surface, point: Point, sizes: Array, guess: Array) -> bool:
    """Test whether a tiny difference predicts a move of one standard error in each parameter, as jumps prevent."""
    x = point.x
    space = surface.space
    effects = surface.lengths(guess.T)
    # Unequal entries keep the parameters' effects from cancelling.
    order = np.arange(len(x))
    move = ((-1.0) ** order + 0.4 * np.cos(2.4 * order)) * np.minimum(1 / effects, FIRST_BROAD_STEP * sizes)
    # A parameter at its bound moves away from it.
    room = np.where(move > 0, space.upper - x, x - space.lower)
    move = np.where(room < 2 * np.abs(move), -move, move)
    (move,) = surface.with_room(x, move[None])
    share = min(_NARROW / np.abs(guess @ move / _yardstick(surface, point)).max(), _LARGEST_SHARE)
    allowed = _SMOOTH_ERROR * np.max(np.abs(move) * effects)
    has_room_behind = space.reach(x, -move, ROOM) == 1
    moves = [share * move, move]
    if has_room_behind and surface.is_partial:
        # On a few data sets this costs little, and it may save workers a round.
        moves.append(-move)
    slope, whole, *_ = surface.changes(point, np.array(moves))
    slope /= share
    if not slope.any():
        return False
    if surface.length(whole - slope) <= allowed:
        return True

    def error_beyond_curvature(part: float) -> float:
        if has_room_behind:
            ahead, behind = surface.changes(point, np.array([part * move, -part * move]))
            if np.isfinite(behind).all():
                return surface.length((ahead - behind) / (2 * part) - slope)
        # Two lengths on one side cancel the curvature too, but by chance they can also cancel jumps.
        half, full = surface.changes(point, np.array([part * move / 2, part * move]))
        return surface.length((4 * half - full) / part - slope)

    error = error_beyond_curvature(1.0)
    if error <= allowed:
        return True
    least, most = _FALL_IF_SMOOTH
    return least < error_beyond_curvature(_SHORTER) / error < most

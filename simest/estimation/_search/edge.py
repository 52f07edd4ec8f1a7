"""Following the edge of the region in which the model has a solution. Only failed evaluations show where it is."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import norm, svd
from simest._utils.typing import Array
from simest.estimation._search.derivatives.first_look import sizes_at_end
from simest.estimation._search.linear_model import ALMOST
from simest.estimation._search.minimum import Minimum, Stop
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._store.evaluator import OutOfEvaluations

# The edge is probed at this share of the way that lies ahead, and at most at this share of the typical sizes.
_PROBE = 0.3
_LONGEST_PROBE = 0.2
# This many bisections find its angle in each direction, to about 1.5 degrees.
_BISECTIONS = 6
# The search along it keeps this share of a probe's length away from it.
_DEPTH = 0.1
# An edge may be curved, and is measured at most this many times, and in about this many directions in one fit.
_MOST_ROUNDS = 8
_MOST_DIRECTIONS = 20
# Another round is worth its cost if the last one gained this many squared standard errors.
_WORTHWHILE = 0.3
# A reason may hold numbers, and then differs at every point.
_MOST_REASONS = 3
# A parameter crosses the edge if a move by this share of its typical size does.
_SMALL_MOVE = 0.02

Descend = Callable[[Surface, Minimum], Minimum]


class Edge(NamedTuple):
    """The user's reasons why the model has no solution just beyond an estimate.

    `crossings` has the parameters that cross the edge by a small move of their own, with the sign of that move.
    """

    reasons: list[str]
    crossings: dict[str, float]


def describe_edge(surface: Surface, found: Minimum) -> Edge:
    """Move each parameter a little towards the latest failure, and collect the reasons of the failures nearby."""
    space = surface.space
    x = found.point.bare().x
    sizes = sizes_at_end(found)
    failures = surface.evaluator.failures
    gaps = np.reshape([np.frombuffer(key)[space.free] - x for key in failures], (-1, len(x)))
    distances = np.linalg.norm(gaps / sizes, axis=1)
    near = np.flatnonzero(distances <= max(2 * distances.min(initial=np.inf), _LONGEST_PROBE))
    texts = list(failures.values())
    reasons = [reason for reason, _ in Counter(texts[i] for i in near).most_common(_MOST_REASONS) if reason]
    if not len(near) or surface.evaluator.remaining < len(x):
        return Edge(reasons, {})
    signs = np.where(np.sum(gaps[near] / distances[near, None].clip(1e-300), axis=0) < 0, -1.0, 1.0)
    moves = np.diag(signs * np.maximum(_SMALL_MOVE, 2 * distances.min()) * sizes)
    moves *= [space.reach(x, move, ALMOST) for move in moves]
    crosses = np.isnan(surface.for_steering().moments(x + moves)).any(axis=1)
    return Edge(reasons, {space.names[j]: sign for j, sign in zip(space.free[crosses], signs[crosses], strict=True)})


def along_edge(surface: Surface, found: Minimum, descend: Descend) -> Minimum:
    """Go on from a search that the edge stopped: measure its slope, search along it, and then search freely again."""
    criterion = surface.criterion
    n_free = len(found.point.x)
    for _ in range(_MOST_ROUNDS):
        if found.stop is not Stop.AT_EDGE or n_free == 1 or found.n_edge_rounds * n_free >= _MOST_DIRECTIONS:
            break
        found = replace(found, n_edge_rounds=found.n_edge_rounds + 1)
        try:
            normal, inwards = _measure_edge(surface, found)
            inside = surface.at(found.point.x + inwards * surface.space.reach(found.point.x, inwards, ROOM))
        except OutOfEvaluations:
            return replace(found, stop=Stop.OUT_OF_EVALUATIONS)
        if not np.isfinite(inside.moments).all():
            inside = found.point
        # The start must lie strictly within the limit.
        limited = surface.space.limited(normal, float(normal @ (inside.x - _DEPTH * inwards)))
        slid = descend(replace(surface, space=limited), replace(found, point=inside))
        end = descend(surface, slid)
        value = criterion.value(found.point.moments)
        gain = (value - criterion.value(end.point.moments)) / value * criterion.misfit(found.point.moments) ** 2
        if gain > 0 or (end.converged and gain > -_WORTHWHILE):
            found = end
        elif end.stop is Stop.OUT_OF_EVALUATIONS:
            found = replace(found, stop=end.stop)
        if gain < _WORTHWHILE:
            break
    return found


def _measure_edge(surface: Surface, found: Minimum) -> tuple[Array, Array]:
    """Return the edge's outward normal at the end of a search, and a short move away from it."""
    assert found.exploration is not None and found.exploration.failure is not None
    x = found.point.x
    outwards = found.exploration.failure - x
    basis = _probes(surface, found)
    ahead = np.linalg.solve(basis, outwards)
    ahead /= norm(ahead)
    sideways = svd(ahead[None])[2][1:]

    # Turn from each sideways direction towards `ahead`, until the model has no solution.
    angles = np.zeros(len(sideways))
    for halvings in range(_BISECTIONS):
        moves = (np.cos(angles)[:, None] * sideways + np.sin(angles)[:, None] * ahead) @ basis.T
        moves *= np.array([surface.space.reach(x, move, ROOM) for move in moves])[:, None]
        has_solution = np.isfinite(surface.for_steering().moments(x + moves)).all(axis=1)
        angles += np.where(has_solution, 1, -1) * math.pi / 4 / 2**halvings
    normal = ahead - np.tan(angles) @ sideways
    normal /= norm(normal)
    return np.linalg.solve(basis.T, normal), -_DEPTH * basis @ normal


def _probes(surface: Surface, found: Minimum) -> Array:
    """Return a move in each column. They span all directions, and change the moments about equally."""
    assert found.exploration is not None
    sizes = found.exploration.sizes
    criterion = surface.criterion
    left, effects, right = svd(criterion.metric @ found.point.jacobian * sizes)
    ahead = norm(criterion.metric @ (criterion.observed - found.point.moments) @ left)
    return (right * sizes).T * np.minimum(_PROBE * ahead / effects, _LONGEST_PROBE)

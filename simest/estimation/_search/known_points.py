"""What evaluations at hand give to a search: a better start from a log, and the best point when the budget is spent."""

from __future__ import annotations

import hashlib
import itertools
from dataclasses import replace

import numpy as np

from simest._utils.linalg import svd
from simest._utils.typing import Array
from simest._version import __version__
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import Minimum, Objective, Point
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import JITTER, Secants, fit_surrogate

# The criterion must fall at each of these shares of the way from a start to a logged point (Ursem 1999).
_ON_THE_WAY = np.array([0.25, 0.5, 0.75])
# Logged moves give a Jacobian if they reach this share of the parameters' sizes in every direction. For smooth
# moments they need only exceed the rounding of another machine.
_LEAST_SPREAD = 1e-3
_ROUNDING = 1e-7
# Only a search of smooth moments simulates many points within this many standard errors of its best one.
_FINE = 0.05


def search_label(objective: Objective, space: ParameterSpace, settings: str) -> str:
    """Name a search by what decides its path, to a few digits so that another machine agrees."""
    root = objective.criterion.root
    numbers = [f"{value:.5g}" for value in (*space.theta, *np.linalg.norm(root, axis=0), *space.lower, *space.upper)]
    limits = [restriction.label for restriction in space.restrictions]
    description = repr((__version__, numbers, space.free.tolist(), limits, settings))
    return hashlib.sha256(description.encode()).hexdigest()[:12]


def with_logged_start(objective: Objective, starts: list[Minimum]) -> list[Minimum]:
    """Add the best point of a log's other searches. It replaces the first start if the way there is all downhill.

    A start beyond a hill may lead to a lower minimum than the log knows, so it is kept.
    """
    log = objective.evaluator.log
    first = starts[0]
    if log is None or not log.earlier or not len(first.point.x):
        return starts
    thetas = np.array([theta for theta, _ in log.earlier])
    moments = np.array([values for _, values in log.earlier])
    surface = Surface.of(objective, first.space)
    evaluator = objective.evaluator
    n_free = len(first.point.x)
    logged = _best_logged(surface, thetas, moments)
    if logged is None or not _is_lower(surface, logged, first.point):
        return starts
    was_searched = np.isclose(thetas, first.theta, rtol=_ROUNDING, atol=0).all(axis=1).any()
    # Evaluations that do not suffice for two starts go to the lower one.
    is_replaced = (
        was_searched or not evaluator.affords(len(_ON_THE_WAY) + n_free) or _is_downhill(surface, first.point, logged)
    )
    others = starts[1:] if is_replaced else starts
    return [replace(first, point=logged), *others]


def _best_logged(surface: Surface, thetas: Array, moments: Array) -> Point | None:
    """Return the lowest logged point, with this fit's fixed values, and the Jacobian that the log shows there."""
    space = surface.space
    order = np.argsort([surface.criterion.value(values) for values in moments])
    best = next((index for index in order if space.contains(thetas[index, space.free])), None)
    if best is None:
        return None
    x = thetas[best, space.free]
    is_logged = np.array_equal(space.expand(x), thetas[best])
    if not (is_logged or surface.evaluator.affords(1 + len(x))):
        return None
    point = surface.at(x)
    # Only parameters that this fit moves, or an earlier one did, need a slope.
    varies = np.ptp(thetas, axis=0) > 0
    varies[space.movable] = True
    thetas = thetas[:, varies]
    secants = Secants.from_point(thetas[best], thetas - thetas[best], moments - moments[best], surface.n_sets)
    sizes = np.maximum(np.abs(thetas[best]), np.ptp(thetas, axis=0))
    effects = surface.lengths(secants.changes)
    was_smooth = np.count_nonzero((effects > 0) & (effects < _FINE)) >= len(sizes)
    least_spread = _ROUNDING if was_smooth else _LEAST_SPREAD
    if not sizes.all() or not len(secants.moves) or svd(secants.moves / sizes)[1][-1] < least_spread:
        return point
    jitter = 0.0 if was_smooth else JITTER
    surrogate = fit_surrogate(secants, thetas[best], sizes, surface.criterion.metric, jitter)
    return replace(point, jacobian=surrogate.jacobian @ space.tangent(point.x)[varies])


def _is_lower(surface: Surface, one: Point, other: Point) -> bool:
    return surface.criterion.value(one.moments) < surface.criterion.value(other.moments)


def _is_downhill(surface: Surface, start: Point, end: Point) -> bool:
    between = surface.moments(start.x + _ON_THE_WAY[:, None] * (end.x - start.x))
    values = [surface.criterion.value(moments) for moments in (start.moments, *between, end.moments)]
    return all(later < earlier for earlier, later in itertools.pairwise(values))


def at_lowest_known(objective: Objective, found: Minimum) -> Minimum:
    """Move an unfinished search to the lowest point simulated lately, which may be a mere difference."""
    space = found.space
    criterion = objective.criterion
    best = found.point
    for theta, moments in objective.evaluator.recent():
        x = theta[space.free]
        if criterion.value(moments) < criterion.value(best.moments) and space.contains(x):
            best = Point(x, moments, best.jacobian)
    return replace(found, point=best)

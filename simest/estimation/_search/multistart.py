"""Searches from many starts: where they set out, and which of their ends are distinct."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from simest._parallel.workers import parallel_map
from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.draws.schemes import Sobol
from simest.draws.seeding import Stream, generator
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.log import Log
from simest.estimation._problem.problem import Batch, Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives import Surface
from simest.estimation._search.minimum import Minimum, Objective, Point, Search

_CANDIDATES_PER_START = 10
# A search that stopped a hair short must not displace one that converged to the same place.
_UNCONVERGED_HANDICAP = 1.02
# Ends that are nearer than so many standard errors are the same minimum.
_SAME = 0.7
_SAME_IF_NONSMOOTH = 2.0


def minimize_all(search: Search, objective: Objective, starts: list[Minimum]) -> list[Minimum]:
    """Search from each start, and return the distinct minima from the lowest up."""
    if len(starts) == 1:
        return [search.minimize(objective, starts[0])]
    evaluator = objective.evaluator
    criterion = objective.criterion
    found = []
    task = functools.partial(_minimize_apart, search, criterion, evaluator.problem, evaluator.log)
    for minimum, n_simulations, n_failed, evaluated in parallel_map(
        task, starts, evaluator.workers.n_jobs, evaluator.workers.client
    ):
        evaluator.count(n_simulations)
        evaluator.n_failed += n_failed
        found.append(minimum)
        evaluator.evaluated |= evaluated
        evaluator.show_criterion(min(criterion.value(other.point.moments) for other in found))
    return _distinct(found, criterion)


def _minimize_apart(
    search: Search, criterion: Criterion, problem: Problem, log: Log | None, start: Minimum
) -> tuple[Minimum, int, int, set[bytes]]:
    evaluator = Evaluator(problem, log=log)
    minimum = search.minimize(Objective(evaluator, criterion), start)
    return minimum, evaluator.n_simulations, evaluator.n_failed, evaluator.evaluated


def _distinct(found: list[Minimum], criterion: Criterion) -> list[Minimum]:
    def standing(minimum: Minimum) -> float:
        value = criterion.value(minimum.point.moments)
        return value if minimum.converged else _UNCONVERGED_HANDICAP * value

    distinct: list[Minimum] = []
    for minimum in sorted(found, key=standing):
        for index, other in enumerate(distinct):
            if _are_the_same(other, minimum, criterion):
                distinct[index] = replace(other, n_starts=other.n_starts + minimum.n_starts)
                break
        else:
            distinct.append(minimum)
    return distinct


def _are_the_same(one: Minimum, other: Minimum, criterion: Criterion) -> bool:
    by_parameters = one.point.jacobian @ (other.theta - one.theta)[one.space.free]
    by_moments = other.point.moments - one.point.moments
    limit = _SAME_IF_NONSMOOTH if one.nonsmooth else _SAME
    return norm(criterion.metric @ by_parameters) < limit and norm(criterion.metric @ by_moments) < limit


def _candidates(space: ParameterSpace, unit: Array) -> Array:
    """Spread points over the bounds. An open side is searched to a few times the start value's size."""
    columns = []
    for start, lower, upper, u in zip(space.start, space.lower, space.upper, unit.T, strict=True):
        size = abs(start) if 0 < abs(start) < 0.01 else max(abs(start), 1.0)
        if np.isfinite(lower) and np.isfinite(upper):
            columns.append(lower + u * (upper - lower))
        elif np.isfinite(lower):
            columns.append(lower + (start - lower or size) * 20 ** (2 * u - 1))
        elif np.isfinite(upper):
            columns.append(upper - (upper - start or size) * 20 ** (2 * u - 1))
        else:
            columns.append(start + 4 * size * (2 * u - 1))
    return np.array(columns).T


def scattered_starts(objective: Objective, first: Minimum, n_starts: int) -> list[Minimum]:
    """Screen space-filling points with one simulation each, and pick good ones that lie far apart."""
    space = first.space
    problem = objective.evaluator.problem
    if n_starts == 1 or not len(space.free):
        return [first]
    n_candidates = _CANDIDATES_PER_START * n_starts
    # Constraints may exclude most of the box.
    n_points = 10 * n_candidates if space.constrained else n_candidates
    (unit,) = Sobol().points(generator(problem.seed, Stream.STARTS), 1, n_points, len(space.free))
    xs = _candidates(space, unit)
    inside = np.flatnonzero([space.contains(x) for x in xs])[:n_candidates]
    if not len(inside):
        return [first]
    surface = Surface(objective.evaluator, space, objective.criterion)
    screened = surface.each(xs[inside], Batch((Stream.STARTS, 1), problem.scheme.batch, problem.scheme))
    values = np.array([objective.criterion.value(moments) for moments in screened.mean(axis=1)])
    n_good = min(np.isfinite(values).sum(), max(len(inside) // 2, n_starts))
    ranked = list(inside[np.argsort(values)[:n_good]])
    chosen = [ranked.pop(0) for _ in range(min(n_starts // 2, len(ranked)))]
    while ranked and len(chosen) < n_starts - 1:
        distances = np.linalg.norm(unit[ranked][:, None] - unit[chosen], axis=2).min(axis=1)
        chosen.append(ranked.pop(int(distances.argmax())))
    if not chosen:
        return [first]
    points = [Point(x, moments) for x, moments in zip(xs[chosen], surface(xs[chosen]), strict=True)]
    starts = [Minimum(space, point, nonsmooth=first.nonsmooth) for point in points if np.isfinite(point.moments).all()]
    return [first, *starts]

"""The search of a fit: from one start or from many, by the library's solver or by another."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simest._parallel.workers import parallel_map
from simest._utils.typing import Array
from simest.draws.schemes import Sobol
from simest.draws.seeding import Stream, generator
from simest.estimation import shortcuts
from simest.estimation.chart import Chart
from simest.estimation.descent import Point
from simest.estimation.evaluator import Evaluator
from simest.estimation.jacobian import Surface
from simest.estimation.optimizers import external
from simest.estimation.problem import Batch
from simest.estimation.solver import Solver
from simest.estimation.space import Space
from simest.estimation.weights import Criterion

_CANDIDATES_PER_START = 10


@dataclass
class Minimum:
    """Where a local search stands, with all that is needed to go on from there."""

    space: Space
    point: Point
    rough: bool = False
    checked: bool = False
    stencil: Array | None = None
    path: list[tuple[Array, Array]] = field(default_factory=list)
    count: int = 1

    @property
    def theta(self) -> Array:
        return self.space.expand(self.point.x)

    @property
    def anchor(self) -> Array:
        """The parameters of the last simulation, from which one linear step leads to `theta`."""
        return self.space.expand((self.point.source or self.point).x)

    def solver(self, evaluator: Evaluator, criterion: Criterion) -> Solver:
        solver = Solver(Surface(evaluator, self.space, criterion, self.rough))
        solver.surface.stencil, solver.path = self.stencil, self.path
        solver.checked |= self.checked
        return solver


@dataclass(frozen=True)
class Search:
    """How to search. `steps` replaces the search by that many Newton steps."""

    criterion: Criterion
    tolerance: float
    optimizer: Any = None
    steps: int | None = None
    persist: bool = True

    def run(self, evaluator: Evaluator, origin: Minimum) -> Minimum:
        """Go on from `origin`."""
        if self.optimizer is not None or not Chart.applies(origin.space):
            return self._run(evaluator, origin)
        chart = Chart(origin.space)
        found = self._run(evaluator, replace(origin, space=chart, point=chart.enter(origin.point)))
        return replace(found, space=origin.space, point=chart.leave(found.point))

    def _run(self, evaluator: Evaluator, origin: Minimum) -> Minimum:
        for _ in range(3):
            solver = origin.solver(evaluator, self.criterion)
            if self.steps:
                point = solver.chord(origin.point, self.steps)
            elif self.optimizer is None or not len(origin.point.x):
                point = shortcuts.solve(solver, origin.point, self.tolerance, self.persist)
            else:
                point = self._external(solver, origin.point)
                # SciPy's methods stop at a count of iterations. A restart rescales the problem, and often finishes.
                for _ in range(2):
                    if isinstance(self.optimizer, str) and not point.converged:
                        point = self._external(solver, point)
            surface = solver.surface
            found = Minimum(
                origin.space, point, surface.rough, solver.checked, surface.stencil, solver.path, origin.count
            )
            if point.converged or not origin.space.equalities:
                break
            # A curved equality may have to be solved for another parameter from here on.
            space = origin.space.at(found.theta)
            if np.array_equal(space.free, origin.space.free):
                break
            origin = Minimum(
                space,
                Minimum(space, point).solver(evaluator, self.criterion).at(space.start),
                found.rough,
                path=found.path,
                count=found.count,
            )
        return found

    def _external(self, solver: Solver, point: Point) -> Point:
        """Leave the estimate to the optimiser, but judge its convergence by the step that remains."""
        point = solver.measure_surely(point)
        solver.visit(point)
        point = solver.measure_surely(solver.at(external(solver.surface, point.x, point.jacobian, self.optimizer)))
        surface = solver.surface
        surface.rough = surface.rough or not (
            solver.checked or surface.is_smooth(point.x, point.moments, point.jacobian)
        )
        if surface.rough:
            point.jacobian = surface.precise(point.x, point.moments, point.jacobian)
        solver.visit(point)
        remaining = solver.length(point.jacobian, solver.linear(point).step())
        return replace(point, converged=remaining < (1.0 if surface.rough else 0.1))

    def run_all(self, evaluator: Evaluator, origins: list[Minimum]) -> list[Minimum]:
        """Search from each origin, and return the distinct minima from the lowest up."""
        if len(origins) == 1:
            return [self.run(evaluator, origins[0])]
        found = []
        task = functools.partial(_run_apart, self, evaluator.problem, evaluator.log)
        for minimum, n_simulations, n_failed in parallel_map(task, origins, evaluator.n_jobs):
            evaluator.count(n_simulations)
            evaluator.n_failed += n_failed
            found.append(minimum)
            if evaluator.bar is not None:
                evaluator.bar.set_postfix_str(f"best criterion {min(map(self._value, found)):.6g}", refresh=False)
        distinct: list[Minimum] = []
        # A search that stopped a hair short must not displace one that converged to the same place.
        for minimum in sorted(found, key=lambda m: self._value(m) * (1 if m.point.converged else 1.02)):
            twin = next((other for other in distinct if self._same(other, minimum)), None)
            if twin is None:
                distinct.append(minimum)
            else:
                twin.count += minimum.count
        return distinct

    def _value(self, minimum: Minimum) -> float:
        return self.criterion.value(minimum.point.moments)

    def _same(self, one: Minimum, other: Minimum) -> bool:
        apart = one.point.jacobian @ (other.theta - one.theta)[one.space.free], other.point.moments - one.point.moments
        return all(np.linalg.norm(self.criterion.metric @ gap) < (2.0 if one.rough else 0.7) for gap in apart)


def _run_apart(search: Search, problem: Any, log: Any, origin: Minimum) -> tuple[Minimum, int, int]:
    evaluator = Evaluator(problem, log=log)
    return search.run(evaluator, origin), evaluator.n_simulations, evaluator.n_failed


def _candidates(space: Space, unit: Array) -> Array:
    """Spread points over the bounds. An open side is searched to a few times the start value's size."""
    x, lower, upper = space.start, space.lower, space.upper
    size = np.where((np.abs(x) > 0) & (np.abs(x) < 0.01), np.abs(x), np.maximum(np.abs(x), 1.0))
    columns = []
    for j, u in enumerate(unit.T):
        if np.isfinite(lower[j]) and np.isfinite(upper[j]):
            columns.append(lower[j] + u * (upper[j] - lower[j]))
        elif np.isfinite(lower[j]) or np.isfinite(upper[j]):
            bound, sign = (lower[j], 1) if np.isfinite(lower[j]) else (upper[j], -1)
            columns.append(bound + sign * (abs(x[j] - bound) or size[j]) * 20 ** (2 * u - 1))
        else:
            columns.append(x[j] + 4 * size[j] * (2 * u - 1))
    return np.array(columns).T


def scattered_starts(evaluator: Evaluator, first: Minimum, criterion: Criterion, n_starts: int) -> list[Minimum]:
    """Screen space-filling points with one simulation each, and pick good ones that lie far apart."""
    space, problem = first.space, evaluator.problem
    if n_starts == 1 or not len(space.free):
        return [first]
    rng = generator(problem.seed, Stream.STARTS)
    unit = Sobol().points(rng, 1, _CANDIDATES_PER_START * n_starts * (10 if space.constrained else 1), len(space.free))[
        0
    ]
    xs = _candidates(space, unit)
    inside = np.flatnonzero([space.contains(x) for x in xs])[: _CANDIDATES_PER_START * n_starts]
    if not len(inside):
        return [first]
    surface = Surface(evaluator, space, criterion)
    screened = surface.each(xs[inside], Batch((Stream.STARTS, 1), problem.scheme.batch, problem.scheme))
    values = np.array([criterion.value(moments) for moments in screened.mean(axis=1)])
    ranked = list(inside[np.argsort(values)[: min(np.isfinite(values).sum(), max(len(inside) // 2, n_starts))]])
    chosen = [ranked.pop(0) for _ in range(min(n_starts // 2, len(ranked)))]
    while ranked and len(chosen) < n_starts - 1:
        distances = np.linalg.norm(unit[ranked][:, None] - unit[chosen], axis=2).min(axis=1)
        chosen.append(ranked.pop(int(distances.argmax())))
    starts = zip(xs[chosen], surface(xs[chosen]), strict=True) if chosen else ()
    return [first] + [Minimum(space, Point(x, m), first.rough) for x, m in starts if np.isfinite(m).all()]

"""The searches: the library's own, an outside optimiser, and a fixed number of Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from simest._utils.typing import Array
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives import Surface
from simest.estimation._search.large_samples import from_few_sets
from simest.estimation._search.linear_model import LinearModel
from simest.estimation._search.minimum import Minimum, Objective, Point, Stop
from simest.estimation._search.optimizers import external
from simest.estimation._search.reparameterization import ReparameterizedSpace
from simest.estimation._search.solver import Solver

# A curved equality may have to be solved for another parameter on the way, and SciPy's methods stop at a count of
# iterations. A search sets out at most this many times.
_ATTEMPTS = 3
# An outside optimiser has converged if the remaining step is shorter than so many standard errors.
_OUTSIDE_TOLERANCE = 0.1
_OUTSIDE_NONSMOOTH_TOLERANCE = 1.0


@dataclass(frozen=True)
class LocalSearch:
    """The library's search, to a `tolerance` in standard errors. If it should `persist`, it tries rescues."""

    tolerance: float
    persist: bool = True

    def minimize(self, objective: Objective, start: Minimum) -> Minimum:
        return _in_model_coordinates(self._solve, objective, start)

    def _solve(self, solver: Solver, point: Point) -> Point:
        nearer = from_few_sets(solver, point, self.tolerance)
        if nearer is not None and nearer.converged:
            return nearer
        return solver.solve(nearer or point, self.tolerance, self.persist)


@dataclass(frozen=True)
class NewtonSteps:
    """So many steps with the Jacobian that the start holds, at one evaluation each."""

    steps: int

    def minimize(self, objective: Objective, start: Minimum) -> Minimum:
        found = _in_model_coordinates(lambda solver, point: solver.chord(point, self.steps), objective, start)
        return replace(found, stop=Stop.STEPS_TAKEN)


@dataclass(frozen=True)
class OutsideOptimizer:
    """SciPy's or the user's optimiser. Its convergence is judged by the step that remains."""

    optimizer: str | Callable[..., Any]

    def minimize(self, objective: Objective, start: Minimum) -> Minimum:
        return _within_constraints(self._solve, objective, start)

    def _solve(self, solver: Solver, point: Point) -> Point:
        if not len(point.x):
            return solver.solve(point)
        for _ in range(_ATTEMPTS if isinstance(self.optimizer, str) else 1):
            point = self._run_once(solver, point)
            if point.converged:
                break
        return point

    def _run_once(self, solver: Solver, point: Point) -> Point:
        surface = solver.surface
        point = solver.measure_surely(point)
        solver.visit(point)
        point = solver.measure_surely(solver.at(external(surface, point.x, point.jacobian, self.optimizer)))
        if not surface.nonsmooth and not solver.checked:
            surface.nonsmooth = not surface.is_smooth(point.x, point.moments, point.jacobian)
        tolerance = _OUTSIDE_TOLERANCE
        if surface.nonsmooth:
            point = replace(point, jacobian=surface.precise(point.x, point.moments, point.jacobian))
            tolerance = _OUTSIDE_NONSMOOTH_TOLERANCE
        solver.visit(point)
        return replace(point, converged=solver.length(point.jacobian, solver.linear(point).step()) < tolerance)


_Solve = Callable[[Solver, Point], Point]


def _in_model_coordinates(solve: _Solve, objective: Objective, start: Minimum) -> Minimum:
    if not ReparameterizedSpace.applies(start.space):
        return _within_constraints(solve, objective, start)
    space = ReparameterizedSpace(start.space)
    found = _within_constraints(solve, objective, replace(start, space=space, point=space.enter(start.point)))
    return replace(found, space=start.space, point=space.leave(found.point))


def _within_constraints(solve: _Solve, objective: Objective, start: Minimum) -> Minimum:
    for _ in range(_ATTEMPTS):
        found = _run(solve, objective, start)
        if found.converged or not start.space.equalities:
            break
        space = start.space.at(found.theta)
        if space.free.tolist() == start.space.free.tolist():
            break
        point = evaluate(objective, space, space.start)
        start = Minimum(space, point, nonsmooth=found.nonsmooth, path=found.path, n_starts=found.n_starts)
    return found


def _run(solve: _Solve, objective: Objective, start: Minimum) -> Minimum:
    surface = Surface(objective.evaluator, start.space, objective.criterion, start.nonsmooth)
    surface.stencil = start.stencil
    solver = Solver(surface)
    solver.path = list(start.path)
    solver.checked |= start.smoothness_is_known
    point = solve(solver, start.point)
    return replace(
        start,
        point=point,
        stop=Stop.CONVERGED if point.converged else Stop.NO_PROGRESS,
        nonsmooth=surface.nonsmooth,
        smoothness_is_known=solver.checked,
        stencil=surface.stencil,
        path=tuple(solver.path),
    )


def evaluate(objective: Objective, space: ParameterSpace, x: Array) -> Point:
    """Return the point `x` with its moments, which are NaN where the model is not defined."""
    return Point(x, Surface(objective.evaluator, space, objective.criterion)(x[None])[0])


def linear_step(space: ParameterSpace, point: Point, criterion: Criterion, share: float, reparameterize: bool) -> Point:
    """Take one Gauss-Newton step without simulating, at most `share` of the way to any bound."""
    if reparameterize and ReparameterizedSpace.applies(space):
        coordinates = ReparameterizedSpace(space)
        return coordinates.leave(linear_step(coordinates, coordinates.enter(point), criterion, share, False))
    residual = criterion.root @ (criterion.observed - point.moments)
    step = LinearModel(space, point.x, criterion.root @ point.jacobian, residual).step(share=share)
    return Point(point.x + step, point.moments + point.jacobian @ step, point.jacobian)

"""A cheaper way to the minimum in very large samples. It checks its result, and leaves doubts to the full search."""

from __future__ import annotations

import math

from simest._utils.linalg import norm
from simest.estimation._search.minimum import Point, extrapolated
from simest.estimation._search.solver import Solver

# Derivatives from this many simulated rows or groups are as good as exact.
_ENOUGH_UNITS = 10**6


def from_few_sets(solver: Solver, point: Point, tolerance: float) -> Point | None:
    """In a very large sample, search with a few of the data sets. All of them then take two linear steps.

    Where the model misses the data, return the point from which the full search goes on.
    """
    surface, problem = solver.surface, solver.surface.evaluator.problem
    size = problem.scheme.batch * math.ceil(_ENOUGH_UNITS / problem.n_units / problem.scheme.batch)
    if 2 * size > problem.n_sim or surface.nonsmooth or not len(point.x):
        return None
    scout = Solver(surface.with_sets(size))
    scout.checked = solver.checked
    near = scout.descend_smoothly(scout.at(point.x), tolerance)
    if scout.surface.nonsmooth or scout.surface.deficient or not near.converged:
        return None
    start = solver.at(near.x)
    if not math.isfinite(norm(start.moments)):
        return None
    model = solver.linear(Point(start.x, start.moments, near.jacobian))
    step = model.step(share=0.5)
    trial = solver.at(start.x + step)
    # The step is about one standard error in a random direction, so it tests the Jacobian in its weak ones too.
    error = norm(surface.criterion.metric @ (trial.moments - start.moments - near.jacobian @ step))
    if model.active or not error < 0.01 * norm(surface.criterion.metric @ near.jacobian @ step):
        return None
    last = Point(trial.x, trial.moments, near.jacobian, near.measured_at)
    last = extrapolated(last, solver.linear(last).step())
    if solver.doubtful(last, not surface.criterion.is_efficient):
        return None
    solver.checked = True
    solver.path += scout.path
    # The Jacobian's error moves the minimum in proportion to the misfit.
    if not solver.fits(last):
        return trial
    solver.visit(last)
    return last

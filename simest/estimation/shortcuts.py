"""Cheaper ways to the minimum. Each checks its result, and leaves doubtful cases to the full search."""

from __future__ import annotations

import math

from simest._utils.linalg import norm
from simest.estimation.descent import TOLERANCE, Point, extrapolated
from simest.estimation.solver import Solver

# Derivatives from this many simulated rows or groups are as good as exact.
_ENOUGH_UNITS = 10**6


def solve(solver: Solver, point: Point, tolerance: float, persist: bool) -> Point:
    """Search from `point`, by a shortcut where one holds."""
    if tolerance > TOLERANCE and not point.converged:
        point = _from_inherited(solver, point)
        if point.converged:
            return point
    nearer = _from_few_sets(solver, point, tolerance)
    return nearer if nearer is not None and nearer.converged else solver.solve(nearer or point, tolerance, persist)


def _from_inherited(solver: Solver, point: Point) -> Point:
    """Finish a replication by one linear step, if its own Jacobian and the inherited one agree on the effect.

    Otherwise return the point from which the full search goes on.
    """
    surface, inherited = solver.surface, point.jacobian
    if surface.rough or inherited is None or point.measured_at is not None or not inherited.size:
        return point
    # After the first guess, simulation noise alone puts the minimum 1 / sqrt(n_sim) standard errors away.
    if surface.evaluator.problem.n_sim < 4 or solver.misfit(point) > 2 * math.sqrt(len(point.moments)):
        return point
    point = solver.measure(point, sketch=True)
    if surface.rough or surface.deficient:
        return point.bare()
    model = solver.linear(point)
    step = model.step(share=0.5)
    length, apart = solver.length(point.jacobian, step), solver.length(point.jacobian, point.x - surface.space.start)
    # Two Jacobians show the curvature only over the distance between them.
    if model.active or not (length < min(apart, 1) and solver.length(point.jacobian - inherited, step) < TOLERANCE):
        return point
    return extrapolated(point, step)


def _from_few_sets(solver: Solver, point: Point, tolerance: float) -> Point | None:
    """In a very large sample, search with a few of the data sets. All of them then take two linear steps.

    Where the model misses the data, return the point from which the full search goes on.
    """
    surface, problem = solver.surface, solver.surface.evaluator.problem
    size = problem.scheme.batch * math.ceil(_ENOUGH_UNITS / problem.n_units / problem.scheme.batch)
    if 2 * size > problem.n_sim or surface.rough or not len(point.x):
        return None
    scout = Solver(surface.with_sets(size))
    scout.checked = solver.checked
    near = scout.descend_smoothly(scout.at(point.x), tolerance)
    if scout.surface.rough or scout.surface.deficient or not near.converged:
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
    if solver.doubtful(last, surface.criterion.root is not surface.criterion.metric):
        return None
    solver.checked = True
    solver.path += scout.path
    # The Jacobian's error moves the minimum in proportion to the misfit.
    if not solver.fits(last):
        return trial
    solver.visit(last)
    return last

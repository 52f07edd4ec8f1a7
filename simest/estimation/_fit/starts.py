"""Where the searches of a fit set out, and the further starts that test a doubtful minimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simest.estimation._fit.options import Options
from simest.estimation._fit.simulator_checks import checked_start
from simest.estimation._fit.steps import MINIMA_FOLLOWED, Estimate, Searches, measured_at_best, weighted_criterion
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives.first_look import expect_first_look
from simest.estimation._search.derivatives.given import check_given_jacobian
from simest.estimation._search.known_points import search_label, with_logged_start
from simest.estimation._search.minimum import Minimum, Objective, Point, Stop
from simest.estimation._search.multistart import minimize_all, scattered_starts
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator

_STARTS_AGAINST_FALSE_MINIMUM = 6
# A misfit of this many times its critical value shows in J whatever the covariance, and the summary then says so.
_OUTRIGHT_REJECTION = 5
# Holding the regressors fixed can only lower a variance. One that rose by this factor holds a misfit.
_INFLATED = 1.25


def cold_starts(objective: Objective, options: Options, space: ParameterSpace) -> list[Minimum]:
    """Return the user's start, those that `n_starts` asks for, and the best point of a log."""
    evaluator = objective.evaluator
    if evaluator.log is not None:
        optimizer = getattr(options.optimizer, "__name__", options.optimizer)
        evaluator.log.begin(search_label(objective, space, f"{options.n_starts} {optimizer}"))
    has_other_starts = options.n_starts > 1 or (evaluator.log is not None and bool(evaluator.log.earlier))
    if evaluator.workers.parallel and not has_other_starts:
        expect_first_look(Surface.of(objective, space))
    point = Point(space.start, checked_start(evaluator, space.theta, objective.criterion.whitening.sd))
    check_given_jacobian(Surface.of(objective, space), point)
    start = Minimum(space, point, nonsmooth=evaluator.problem.model.is_smooth is False)
    return with_logged_start(objective, scattered_starts(objective, start, options.n_starts))


def warm_starts(objective: Objective, earlier: Sequence[Minimum], space: ParameterSpace) -> list[Minimum]:
    """Go on from the minima and slopes of a fit with other weights, moments or held values."""
    best = earlier[0]
    if space is best.space:
        return [replace(end, stop=Stop.NOT_STARTED, path=(), is_extra=False) for end in earlier[:MINIMA_FOLLOWED]]
    point = Point(space.start, checked_start(objective.evaluator, space.theta, objective.criterion.whitening.sd))
    if np.isin(space.free, best.space.free).all() and not space.equalities:
        point = replace(point, jacobian=best.point.jacobian[:, np.isin(best.space.free, space.free)])
    return [Minimum(space, point, nonsmooth=best.nonsmooth, smoothness_is_known=True, had_rivals=best.had_rivals)]


def may_be_false_minimum(problem: Problem, options: Options, found: Estimate) -> bool:
    """Tell whether a single search fits poorly by the data's whole variation, yet would not be rejected outright.

    At a false minimum the simulated means miss the data. That inflates the conditional covariance, and J then
    does not show the misfit.
    """
    point = found.best.point
    df = len(found.criterion.metric) - len(point.x)
    if options.n_starts > 1 or options.optimizer is not None or not found.noise.method.conditional or df <= 0:
        return False
    critical_value = df + 2 * math.sqrt(2 * df)
    if found.criterion.misfit(point.moments) ** 2 <= critical_value:
        return False
    whitener = found.noise.whiten(found.noise.first.matrix).matrix
    if np.linalg.eigvalsh(whitener @ found.noise.data.matrix @ whitener.T).max(initial=0) < _INFLATED:
        return False
    conditional = weighted_criterion(problem, found.weights, replace(found.noise, model=None), len(point.x))
    return conditional.misfit(point.moments) ** 2 < _OUTRIGHT_REJECTION * critical_value


def from_more_starts(evaluator: Evaluator, found: Estimate, searches: Searches) -> Estimate:
    objective = Objective(evaluator, found.criterion)
    starts = scattered_starts(objective, found.best, _STARTS_AGAINST_FALSE_MINIMUM)
    best = minimize_all(searches.first, objective, starts)[0]
    return measured_at_best(evaluator, replace(found, minima=[best]))

"""The steps of the estimator: a search under weights from the data, then searches under weights from an estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import norm
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.fit import WarmStart
from simest.estimation._fit.options import Options
from simest.estimation._fit.simulator_checks import checked_start
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.minimum import TOLERANCE, Minimum, Objective, Point, Search
from simest.estimation._search.multistart import minimize_all, scattered_starts
from simest.estimation._search.searches import LocalSearch, NewtonSteps, OutsideOptimizer, evaluate, linear_step

# In standard errors: how exactly a first step, or a replication of a fit, is solved.
_LOOSE_TOLERANCE = 0.3
# A replication's first guess goes at most this share of the way to a bound.
_GUESS_SHARE = 0.7
# The two-step estimator takes a further step only if the last one moved more than so many standard errors per
# parameter, so that its weights came from far off.
_FAR_OFF = 2
_MOST_STEPS = 3
# Iterated weights have settled when the estimate moves less than so many standard errors.
_SETTLED = 1e-3
_SETTLED_IF_NONSMOOTH = 0.2
_MOST_ITERATIONS = 30
# Later steps go on from this many of the best minima.
_MINIMA_FOLLOWED = 5
_STARTS_AGAINST_FALSE_MINIMUM = 6


@dataclass(frozen=True, eq=False)
class Estimate:
    """The distinct minima of a criterion, best first, and the noise as it is known by then."""

    minima: list[Minimum]
    criterion: Criterion
    noise: Noise
    weights_settled: bool = True

    @property
    def best(self) -> Minimum:
        return self.minima[0]


def weighted_criterion(problem: Problem, options: Options, noise: Noise, n_free: int) -> Criterion:
    """Return the criterion of the fit's weights, or refuse moments that are too few."""
    criterion = options.weights.criterion(problem.target, noise.covariance, noise.floor, n_free)
    names = problem.moment_names
    rank = len(criterion.metric)
    if rank >= max(n_free, 1):
        return criterion
    message = f"There are fewer moments than free parameters: {n_free} parameters and {len(names)} moments"
    if rank < len(names):
        message += f", of which only {rank} carry information"
    is_idle = criterion.whitening.constant | criterion.whitening.redundant
    if is_idle.any():
        message += f" (these repeat each other or do not vary: {[names[i] for i in np.flatnonzero(is_idle)]})"
    raise ValueError(f"{message}. Add moments, or hold parameters with fixed=.")


def first_step(
    evaluator: Evaluator, options: Options, space: ParameterSpace, noise: Noise, warm: WarmStart | None
) -> Estimate:
    """Search under the weights that the data alone give. Where the weights need no estimate, that is all."""
    objective = Objective(evaluator, weighted_criterion(evaluator.problem, options, noise, len(space.free)))
    if warm is None:
        point = Point(space.start, checked_start(evaluator, space.theta))
        start = Minimum(space, point, nonsmooth=evaluator.problem.model.is_smooth is False)
        starts = scattered_starts(objective, start, options.n_starts)
    else:
        starts = [_warm_start(objective, space, warm)]
    search = _search(options, warm, is_last=not noise.needs_estimate)
    return Estimate(minimize_all(search, objective, starts), objective.criterion, noise)


def later_steps(evaluator: Evaluator, options: Options, found: Estimate, warm: WarmStart | None) -> Estimate:
    """Measure the noise at the estimate and search again, until the weights have settled."""
    if not found.noise.needs_estimate:
        return found
    if warm is not None and warm.steps:
        return replace(found, noise=found.noise.at(evaluator, found.best.anchor))
    is_iterated = options.weights.name == "iterated"
    n_free = len(found.best.point.x)
    for step in range(_MOST_ITERATIONS if is_iterated else _MOST_STEPS):
        found = replace(found, noise=found.noise.at(evaluator, found.best.anchor))
        if step == 0 and warm is None and _may_be_false_minimum(evaluator.problem, options, found):
            found = _from_more_starts(evaluator, options, found)
        before = found.best
        criterion = weighted_criterion(evaluator.problem, options, found.noise, n_free)
        search = _search(options, warm, is_last=True, persist=step == 0)
        minima = minimize_all(search, Objective(evaluator, criterion), found.minima[:_MINIMA_FOLLOWED])
        moved = norm(criterion.metric @ (minima[0].point.moments - before.point.moments))
        settled = not is_iterated or moved < (_SETTLED_IF_NONSMOOTH if before.nonsmooth else _SETTLED)
        found = Estimate(minima + found.minima[_MINIMA_FOLLOWED:], criterion, found.noise, settled)
        if settled and moved < _FAR_OFF * math.sqrt(max(n_free, 1)):
            break
    return replace(found, noise=found.noise.at(evaluator, found.best.anchor, keep_expensive=True))


def _search(options: Options, warm: WarmStart | None, is_last: bool, persist: bool = True) -> Search:
    if warm is not None and warm.steps:
        return NewtonSteps(warm.steps)
    if options.optimizer is not None:
        return OutsideOptimizer(options.optimizer)
    is_exact = is_last and (warm is None or warm.exact)
    return LocalSearch(TOLERANCE if is_exact else _LOOSE_TOLERANCE, persist)


def _warm_start(objective: Objective, space: ParameterSpace, warm: WarmStart) -> Minimum:
    """Set out with the earlier fit's Jacobian, and from one Newton step on if the mean statistics are known."""
    earlier = warm.fit.minima[0]
    same_parameters = np.array_equal(space.free, earlier.space.free)
    jacobian = earlier.point.jacobian if same_parameters else None
    stencil = earlier.stencil if same_parameters else None
    guesses = [space.start]
    if warm.expected is not None and same_parameters:
        expected = Point(space.start, warm.expected, jacobian)
        guesses.insert(0, linear_step(space, expected, objective.criterion, _GUESS_SHARE, reparameterize=True).x)
    for guess in guesses:
        point = replace(evaluate(objective, space, guess), jacobian=jacobian)
        if np.isfinite(point.moments).all():
            return Minimum(space, point, nonsmooth=earlier.nonsmooth, smoothness_is_known=True, stencil=stencil)
    raise ValueError("The simulated moments are NaN or infinite at the start values.")


def _may_be_false_minimum(problem: Problem, options: Options, found: Estimate) -> bool:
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
    conditional = weighted_criterion(problem, options, found.noise, len(point.x))
    return conditional.misfit(point.moments) ** 2 < 5 * critical_value


def _from_more_starts(evaluator: Evaluator, options: Options, found: Estimate) -> Estimate:
    objective = Objective(evaluator, found.criterion)
    starts = scattered_starts(objective, found.best, _STARTS_AGAINST_FALSE_MINIMUM)
    best = minimize_all(_search(options, None, is_last=False), objective, starts)[0]
    return replace(found, minima=[best], noise=found.noise.at(evaluator, best.anchor))

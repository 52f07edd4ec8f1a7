"""The steps of the estimator: a search under weights from the data, then searches under weights from an estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._covariance.choice import choose_method
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.fit import WarmStart
from simest.estimation._fit.options import Options
from simest.estimation._fit.simulator_checks import checked_start
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives.first_look import expect_first_look
from simest.estimation._search.known_points import search_label, with_logged_start
from simest.estimation._search.minimum import Accuracy, Minimum, Objective, Point, Search, Stop
from simest.estimation._search.multistart import minimize_all, scattered_starts
from simest.estimation._search.searches import LocalSearch, NewtonSteps, OutsideOptimizer, evaluate, linear_step
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator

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
# A misfit of this many times its critical value shows in J whatever the covariance, and the summary then says so.
_OUTRIGHT_REJECTION = 5
# Holding the regressors fixed can only lower a variance. One that rose by this factor holds a misfit.
_INFLATED = 1.25


@dataclass(frozen=True, eq=False)
class Estimate:
    """The distinct minima of a criterion, best first, and the noise as it is known by then."""

    minima: list[Minimum]
    weights: Weights
    criterion: Criterion
    noise: Noise
    weights_settled: bool = True

    @property
    def best(self) -> Minimum:
        return self.minima[0]

    def with_best(self, best: Minimum) -> Estimate:
        return replace(self, minima=[best, *self.minima[1:]])

    @property
    def needs_later_steps(self) -> bool:
        return _weights_need_estimate(self.weights, self.noise)


def _weights_need_estimate(weights: Weights, noise: Noise) -> bool:
    return noise.needs_estimate or (weights.name == "model" and not noise.is_inherited)


def weighted_criterion(problem: Problem, weights: Weights, noise: Noise, n_free: int) -> Criterion:
    """Return the criterion of the fit's weights, or refuse moments that are too few."""
    criterion = weights.criterion(problem.target, noise.for_weights, noise, n_free)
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


def first_step(evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None) -> Estimate:
    """Search under the weights that the data alone give. Where the weights need no estimate, that is all."""
    problem = evaluator.problem
    noise = _noise_before_search(evaluator, options, warm)
    if warm is None or warm.is_complete:
        weights = options.weights.resolved(problem, noise, len(space.free))
    else:
        weights = warm.fit.weights
    first_weights = weights
    if weights.name == "model" and noise.model is None and not noise.is_inherited:
        first_weights = Weights("diagonal")
    objective = Objective(evaluator, weighted_criterion(problem, first_weights, noise, len(space.free)))
    starts = _cold_starts(objective, options, space) if warm is None else [_warm_start(objective, space, warm)]
    search = _search(options, warm, is_last=not _weights_need_estimate(weights, noise))
    return Estimate(minimize_all(search, objective, starts), weights, objective.criterion, noise)


def _noise_before_search(evaluator: Evaluator, options: Options, warm: WarmStart | None) -> Noise:
    if warm is not None and warm.inherits:
        return warm.fit.noise.inherited_by(evaluator)
    if warm is not None:
        return Noise.before_search(evaluator, warm.fit.noise.method)
    method = choose_method(
        evaluator.problem, options.cov_type, options.cov_reps, options.is_adjusted, options.weights.is_optimal
    )
    return Noise.before_search(evaluator, method)


def _measured_at_best(evaluator: Evaluator, found: Estimate) -> Estimate:
    """Measure at the best minimum all that the weights depend on."""
    best = found.best
    noise = found.noise.at(evaluator, best.anchor)
    noise = noise.with_constant_moments(evaluator, best.anchor, _changes_of_moments(best, found.criterion))
    if found.weights.name == "model":
        noise = noise.with_model_covariance(evaluator, best.anchor)
    return replace(found, noise=noise)


def _changes_of_moments(minimum: Minimum, criterion: Criterion) -> Array:
    """Return how far each moment moves when the parameters change by their own size."""
    point = minimum.point
    sizes = np.maximum(np.abs(point.x), np.abs(minimum.space.start))
    changes = np.abs(point.jacobian) @ np.where(sizes > 0, sizes, 1.0)
    if minimum.nonsmooth:
        # Wide differences can reach a bin that is empty, in the data and in the model, all around the estimate.
        changes[minimum.anchor_moments == criterion.observed] = 0
    return changes


def later_steps(evaluator: Evaluator, options: Options, found: Estimate, warm: WarmStart | None) -> Estimate:
    """Measure the noise at the estimate and search again, until the weights have settled."""
    if not found.needs_later_steps:
        return found
    if warm is not None and warm.steps:
        return replace(found, noise=found.noise.at(evaluator, found.best.anchor))
    is_iterated = found.weights.name == "iterated"
    n_free = len(found.best.point.x)
    may_persist = True
    for step in range(_MOST_ITERATIONS if is_iterated else _MOST_STEPS):
        found = _measured_at_best(evaluator, found)
        if step == 0 and warm is None and _may_be_false_minimum(evaluator.problem, options, found):
            found = _from_more_starts(evaluator, options, found)
        before = found.best
        criterion = weighted_criterion(evaluator.problem, found.weights, found.noise, n_free)
        # Weights from a point at an edge can make any fit look poor, so other starts wait for better ones.
        search = _search(options, warm, is_last=True, persist=may_persist and before.stop is not Stop.AT_EDGE)
        may_persist = may_persist and before.stop is Stop.AT_EDGE
        minima = minimize_all(search, Objective(evaluator, criterion), found.minima[:_MINIMA_FOLLOWED])
        moved = norm(criterion.metric @ (minima[0].point.moments - before.point.moments))
        settled = not is_iterated or moved < (_SETTLED_IF_NONSMOOTH if before.nonsmooth else _SETTLED)
        found = Estimate(minima + found.minima[_MINIMA_FOLLOWED:], found.weights, criterion, found.noise, settled)
        if found.best.stop is Stop.AT_EDGE or (settled and moved < _FAR_OFF * math.sqrt(max(n_free, 1))):
            break
    return replace(found, noise=found.noise.at(evaluator, found.best.anchor, keep_expensive=True))


def _search(options: Options, warm: WarmStart | None, is_last: bool, persist: bool = True) -> Search:
    if warm is not None and warm.steps:
        return NewtonSteps(warm.steps)
    if options.optimizer is not None:
        return OutsideOptimizer(options.optimizer)
    if not is_last:
        return LocalSearch(Accuracy.ROUGH, persist and warm is None)
    return LocalSearch(Accuracy.FULL if warm is None or warm.exact else Accuracy.REPLICATION, persist)


def _cold_starts(objective: Objective, options: Options, space: ParameterSpace) -> list[Minimum]:
    """Return the user's start, those that `n_starts` asks for, and the best point of a log."""
    evaluator = objective.evaluator
    if evaluator.log is not None:
        optimizer = getattr(options.optimizer, "__name__", options.optimizer)
        evaluator.log.begin(search_label(objective, space, f"{options.n_starts} {optimizer}"))
    has_other_starts = options.n_starts > 1 or (evaluator.log is not None and bool(evaluator.log.earlier))
    if evaluator.workers.parallel and not has_other_starts:
        expect_first_look(Surface.of(objective, space))
    point = Point(space.start, checked_start(evaluator, space.theta))
    start = Minimum(space, point, nonsmooth=evaluator.problem.model.is_smooth is False)
    return with_logged_start(objective, scattered_starts(objective, start, options.n_starts))


def _warm_start(objective: Objective, space: ParameterSpace, warm: WarmStart) -> Minimum:
    """Set out with the earlier fit's Jacobian, and from one Newton step on if the mean statistics are known."""
    earlier = warm.fit.minima[0]
    same_parameters = np.array_equal(space.free, earlier.space.free)
    jacobian = earlier.point.jacobian if same_parameters else None
    guesses = [space.start]
    if warm.expected is not None and same_parameters:
        expected = Point(space.start, warm.expected, jacobian)
        guesses.insert(0, linear_step(space, expected, objective.criterion, _GUESS_SHARE, reparameterize=True).x)
    for guess in guesses:
        point = replace(evaluate(objective, space, guess), jacobian=jacobian)
        if np.isfinite(point.moments).all():
            return Minimum(space, point, nonsmooth=earlier.nonsmooth, smoothness_is_known=True)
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
    whitener = found.noise.whiten(found.noise.first.matrix).matrix
    if np.linalg.eigvalsh(whitener @ found.noise.data.matrix @ whitener.T).max(initial=0) < _INFLATED:
        return False
    conditional = weighted_criterion(problem, found.weights, replace(found.noise, model=None), len(point.x))
    return conditional.misfit(point.moments) ** 2 < _OUTRIGHT_REJECTION * critical_value


def _from_more_starts(evaluator: Evaluator, options: Options, found: Estimate) -> Estimate:
    objective = Objective(evaluator, found.criterion)
    starts = scattered_starts(objective, found.best, _STARTS_AGAINST_FALSE_MINIMUM)
    best = minimize_all(_search(options, None, is_last=False), objective, starts)[0]
    return _measured_at_best(evaluator, replace(found, minima=[best]))

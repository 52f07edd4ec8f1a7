"""The one pipeline of every estimator: search, adjustment, covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._utils.linalg import all_true, identified_directions, norm, pseudo_inverse, unidentified
from simest._utils.typing import Array
from simest.estimation.adjustment import adjust
from simest.estimation.chart import Chart
from simest.estimation.constraints import Restriction
from simest.estimation.covariance import Noise, Plan
from simest.estimation.descent import TOLERANCE, Point
from simest.estimation.evaluator import Evaluator
from simest.estimation.probe import check_start, probe
from simest.estimation.search import Minimum, Search, scattered_starts
from simest.estimation.space import Space
from simest.estimation.step import LinearModel
from simest.estimation.weights import Criterion

# In standard errors: how exactly a first step, or a replication of a fit, is solved.
_LOOSE = 0.3

# The covariance of the statistics in the data, and in the simulations.
Parts = tuple[Array, Array]


@dataclass(frozen=True)
class Options:
    """The checked arguments of a fit."""

    fixed: dict[str, float]
    restrictions: list[Restriction]
    weights: str | Array
    cov_type: Any
    cov_reps: int | None
    control_variate: Any
    refine: int
    n_starts: int
    optimizer: Any


class Linearised:
    """Estimates and their covariance, from the statistics' derivative and noise."""

    def __init__(self, space: Space, point: Point, criterion: Criterion, parts: Parts) -> None:
        self.space, self.x, self.moments, self.jacobian = space, point.x, point.moments, point.jacobian
        self.criterion, (self.data, self.simulation) = criterion, parts
        self.theta, self.tangent = space.expand(point.x), space.tangent(point.x)
        self.basis, self.null, self.norms = identified_directions(criterion.metric @ self.jacobian)
        self.rank = self.basis.shape[1]
        weighted = criterion.root @ self.jacobian @ self.basis
        inverse = weighted.T if criterion.root is criterion.metric else pseudo_inverse(weighted)
        self.sensitivity = self.tangent @ self.basis @ inverse @ criterion.root
        self.corrected = parts

    @property
    def cov(self) -> Array:
        return self.sensitivity @ (self.corrected[0] + self.corrected[1]) @ self.sensitivity.T

    @property
    def cov_noise(self) -> Array:
        return self.sensitivity @ self.corrected[1] @ self.sensitivity.T

    def remaining(self, root: Array) -> tuple[float, list[str]]:
        """Return the least criterion under `root` that a linear step reaches, and the bounds that stop the step."""
        model = LinearModel(self.space, self.x, root @ self.jacobian, root @ (self.criterion.observed - self.moments))
        step = model.step()
        # Along a flat direction a step can run into a bound that is far from the estimate.
        near = np.max(np.abs(step) * self.norms, initial=0) < 1
        return norm(model.residual - model.jacobian @ step) ** 2, model.active if near else []

    def at_bound(self) -> list[str]:
        """Return the bounds and inequalities that hold the estimate."""
        room = np.minimum(self.x - self.space.lower, self.space.upper - self.x)
        if not self.space.constrained and all_true(room * self.norms > 2):
            return []
        return self.remaining(self.criterion.root)[1]

    def unidentified(self, gradients: Array) -> Array:
        """Tell which functions of the parameters, given by their gradients, the moments leave open."""
        return unidentified(gradients @ self.tangent, self.null, self.norms)


@dataclass
class Fit:
    """All that a fit found."""

    final: Linearised
    plain: Linearised
    minima: list[Minimum]
    criterion: Criterion
    efficient: Criterion
    plan: Plan
    covariance_name: str
    pieces: float
    converged: bool
    n_simulations: int
    n_failed: int

    def j_statistic(self) -> float:
        """The efficient criterion after one efficient step, which is chi-squared whatever the weights were.

        The inverse of a covariance from few independent pieces is too large, and Hotelling's factor undoes that.
        """
        whitener = self.efficient.whitening.matrix
        return self.final.remaining(whitener)[0] * max(1 - (len(whitener) - self.final.rank + 1) / self.pieces, 0.5)


@dataclass(frozen=True)
class Warm:
    """What a replication takes over from the fit that it repeats. `expected` are the mean statistics at the start."""

    fit: Fit
    expected: Array | None = None
    steps: int | None = None
    inherit: bool = True
    exact: bool = False


def _origin(evaluator: Evaluator, space: Space, criterion: Criterion, warm: Warm | None) -> Minimum:
    if warm is None:
        rough = evaluator.problem.model.is_smooth is False
        return Minimum(space, Point(space.start, check_start(evaluator, space.theta)), rough)
    model = warm.fit.minima[0]
    same = np.array_equal(space.free, model.space.free)
    origin = Minimum(space, Point(space.start, np.empty(0)), model.rough, True, model.stencil if same else None)
    solver = origin.solver(evaluator, criterion)
    guesses = [Point(space.start, np.empty(0), model.point.jacobian if same else None)]
    if warm.expected is not None and same:
        # The first Newton step needs no simulation.
        start = Minimum(space, guesses[0])
        guesses.insert(0, _step(evaluator, start, warm.expected, criterion, Chart.applies(space), share=0.7))
    for guess in guesses:
        origin.point = replace(solver.at(guess.x), jacobian=guess.jacobian)
        if np.isfinite(origin.point.moments).all():
            return origin
    raise ValueError("The simulated moments are NaN or infinite at the start values.")


def estimate(evaluator: Evaluator, options: Options, space: Space, warm: Warm | None = None) -> Fit:
    """Run the pipeline."""
    problem, n_free = evaluator.problem, len(space.free)
    plan = None
    if warm is not None:
        plan = replace(warm.fit.plan, held=dict(warm.fit.plan.held) if warm.inherit else {})
    adjusted = bool(options.control_variate or options.refine)
    noise = Noise(evaluator, options.cov_type, options.cov_reps, adjusted, plan, warm is not None and warm.inherit)

    def criterion(parts: Parts) -> Criterion:
        return Criterion.of(problem.observed + problem.shift, parts[0] + parts[1], options.weights, noise.floor, n_free)

    parts = noise.first()
    final = TOLERANCE if warm is None or warm.exact else _LOOSE
    steps = None if warm is None else warm.steps
    search = Search(criterion(parts), _LOOSE if noise.needs_estimate else final, options.optimizer, steps)
    _check_count(search.criterion, problem.moment_names, n_free)
    origin = _origin(evaluator, space, search.criterion, warm)
    minima = search.run_all(
        evaluator, scattered_starts(evaluator, origin, search.criterion, 1 if warm else options.n_starts)
    )
    if warm is None and probe(evaluator, minima[0].anchor):
        noise.plan.conditional = True

    settled = True
    if noise.needs_estimate:
        iterated = isinstance(options.weights, str) and options.weights == "iterated"
        # A second round of the two-step estimator runs only if the first estimate proves to have been far off.
        for round_ in range(0 if steps else 30 if iterated else 3):
            before = minima[0]
            parts = noise.at(before.anchor)
            alone = round_ == 0 and warm is None and options.n_starts == 1 and options.optimizer is None
            if alone and noise.plan.conditional and _may_be_false(before, search.criterion, criterion(parts)):
                minima = search.run_all(evaluator, scattered_starts(evaluator, before, search.criterion, 6))[:1]
                before, parts = minima[0], noise.at(minima[0].anchor)
            search = replace(search, criterion=criterion(parts), tolerance=final, persist=round_ == 0)
            _check_count(search.criterion, problem.moment_names, n_free)
            minima = search.run_all(evaluator, minima[:5]) + minima[5:]
            moved = norm(search.criterion.metric @ (minima[0].point.moments - before.point.moments))
            settled = not iterated or moved < (0.2 if before.rough else 1e-3)
            if settled and moved < 2 * np.sqrt(n_free or 1):
                break
        parts = noise.at(minima[0].anchor, again=not steps)

    best = minima[0]
    efficient = criterion(parts) if noise.needs_estimate else search.criterion
    plain = last = Linearised(best.space, best.point, efficient._replace(root=search.criterion.root), parts)
    if search.criterion.root is search.criterion.whitening.matrix and len(efficient.metric) > plain.rank > 0:
        data = noise.out_of_sample(efficient.metric, plain.jacobian @ plain.basis)
        if data is not None:
            plain.corrected = data, data / problem.n_sim if noise.plain_draws else parts[1]
    if adjusted:
        # Fresh simulations run at the anchor, so their error is measured there and carried over to the minimum.
        at_anchor = (best.point.source or best.point).moments
        moments, remaining = adjust(noise, best.anchor, at_anchor, parts[1], options.control_variate, options.refine)
        moments = moments + (plain.moments - at_anchor)
        efficient = criterion((parts[0], remaining))
        # The paper's unit control steps in the parameters themselves.
        charted = options.control_variate != "unit" and Chart.applies(best.space)
        point = _step(evaluator, best, moments, efficient, charted)
        last = Linearised(best.space, point, efficient, (parts[0], remaining))
        share = problem.n_sim / (problem.n_sim + options.refine)
        last.corrected = plain.corrected[0], remaining if options.control_variate else share * plain.corrected[1]
    # On a plateau there is no slope to follow, which is no minimum.
    converged = best.point.converged and settled and (plain.rank > 0 or not n_free)
    pieces = warm.fit.pieces if warm is not None and "data" in noise.plan.held else noise.measured.pieces
    conditional = ", conditional on regressors" if noise.plan.conditional else ""
    return Fit(
        last, plain, minima, search.criterion, efficient, noise.plan, noise.measured.name + conditional, pieces,
        converged, evaluator.n_simulations, evaluator.n_failed,
    )  # fmt: skip


def _step(
    evaluator: Evaluator, minimum: Minimum, moments: Array, criterion: Criterion, charted: bool, share: float = 0.99
) -> Point:
    """Take one linear step from a minimum whose simulated statistics are now known to be `moments`."""
    point, chart = Point(minimum.point.x, moments, minimum.point.jacobian), Chart(minimum.space) if charted else None
    point = point if chart is None else chart.enter(point)
    step = Minimum(chart or minimum.space, point).solver(evaluator, criterion).linear(point).step(share=share)
    point = Point(point.x + step, moments + point.jacobian @ step, point.jacobian)
    return point if chart is None else chart.leave(point)


def _may_be_false(minimum: Minimum, first: Criterion, conditional: Criterion) -> bool:
    """Tell whether a fit is poor by the data's whole variation, yet would not be rejected outright.

    At a false minimum the simulated means miss the data. That inflates the conditional covariance, and J then
    does not show the misfit.
    """
    df, gap = len(first.metric) - len(minimum.point.x), first.observed - minimum.point.moments
    critical = df + 2 * np.sqrt(2 * df)
    return df > 0 and norm(first.metric @ gap) ** 2 > critical and norm(conditional.metric @ gap) ** 2 < 5 * critical


def _check_count(criterion: Criterion, names: list[str], n_free: int) -> None:
    rank = len(criterion.metric)
    if rank < max(n_free, 1):
        whitening = criterion.whitening
        idle = [name for name, lost in zip(names, whitening.constant | whitening.redundant, strict=True) if lost]
        cause = f", of which only {rank} carry information" if rank < len(names) else ""
        cause += f" (these repeat each other or do not vary: {idle})" if idle else ""
        raise ValueError(
            f"There are fewer moments than free parameters: {n_free} parameters and {len(names)} moments{cause}. "
            "Add moments, or hold parameters with fixed=."
        )

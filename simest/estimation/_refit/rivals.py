"""Which of two models comes nearer to the same moments (Rivers and Vuong 2002).

With a = W r, the difference of the criteria has the error 2(a₁ − a₂)'δψ − (a₁ − a₂)' δΣ (a₁ + a₂), where δψ is the
error of the moments and δΣ that of the covariance which W inverts. The estimates' errors drop out, since each minimises
its criterion. It all vanishes if both models give the same moments, as true ones do (Hall and Pelletier 2011).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import sample_covariance
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._covariance.weights import GIVEN, Weights
from simest.estimation._covariance.weights_noise import WeightsNoise
from simest.estimation._fit.pipeline import estimate
from simest.estimation._fit.steps import weighted_criterion
from simest.estimation._intervals.cutoffs import Law
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.problem import Problem, nearly_equal
from simest.estimation._refit.variants import warm_start
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report.reference import t_pvalues
from simest.estimation._store.evaluator import batch_means, numerics, usable
from simest.inference.result import HypothesisTest

_NAME = "Rivers-Vuong test of two rival models"
_NULL = "Both models miss the moments by as much"
_LEVEL = 0.05
# Fresh data sets take the place of each fit's own, whose noise a misfit would magnify.
_N_SETS = 200
_N_CONDITIONING_SETS = 50
# One outlier can make the whole difference of two criteria, so it counts with nearly all its leverage.
_HIGHEST_LEVERAGE = 0.9


class _Rival(NamedTuple):
    """A fit with the mean `moments` of fresh data sets, that mean's covariance, and the seed of their draws."""

    base: Refitter
    moments: Array
    noise: Array
    seed: int

    @classmethod
    def of(cls, base: Refitter, number: int) -> _Rival:
        seed = new_seed(generator(base.problem.seed, Stream.RIVALS, number))
        noise = base.fit.unadjusted.moment_cov.simulation
        scheme = base.problem.scheme.randomized()
        values = base.evaluator(seed).fresh(base.theta, Stream.RIVALS, _N_SETS if noise.any() else 2, scheme)
        means = usable(batch_means(values, scheme), "the comparison")
        rival = cls(base, means.mean(axis=0), sample_covariance(means) / len(means) if noise.any() else noise, seed)
        # The estimate follows the fresh draws. A misfit that it could remove would count as variance.
        return rival._replace(moments=rival.moments + rival.projection @ (base.fit.final.point.moments - rival.moments))

    @property
    def projection(self) -> Array:
        """The derivative of the fitted moments with respect to the observed ones."""
        final = self.base.fit.final
        return final.point.jacobian @ final.response[final.space.free]

    @property
    def j_pvalue(self) -> float:
        test = self.base.fit.j_test
        return float(np.nan_to_num(test.observed.pvalue, nan=not test.df))


def rival_test(first: Refitter, second: Refitter) -> HypothesisTest:
    """Compare the criteria of two fits under their common weights."""
    _check_moments(first.problem, second.problem)
    _check_not_nested(first, second)
    if not all(base.fit.minima[0].converged for base in (first, second)):
        return HypothesisTest(_NAME, math.nan, math.nan, _NULL, note="There is no test: a search did not converge.")
    with numerics():
        owner, weights, bases = _under_common_weights(first.confirmed(), second.confirmed())
        rivals = [_Rival.of(base, number) for number, base in enumerate(bases)]
        values = [owner.fit.criterion.value(rival.moments) for rival in rivals]
        variance, df = _variance(owner, weights, *rivals)
        statistic = float((values[0] - values[1]) / np.sqrt(variance))
        pvalue = float(t_pvalues(np.nan_to_num(statistic), df))
        of_both_fitting = min(rival.j_pvalue for rival in rivals)
        of_same_moments = _pvalue_of_same_moments(owner, *rivals)
    # The normal law holds only if both of these nulls are false, so the test must reject all three.
    pvalue = max(pvalue, of_both_fitting, of_same_moments)
    note = f"The criteria are {values[0]:.4g} and {values[1]:.4g}, under {weights} weights and fresh draws. "
    if of_both_fitting > _LEVEL:
        note += "J rejects neither model, so the data cannot tell them apart."
    elif of_same_moments > _LEVEL:
        note += "Both give the same moments, so the data cannot tell them apart. For nested models, use distance_test."
    elif pvalue > _LEVEL:
        note += "Neither model fits significantly better at 5%."
    else:
        note += f"The {'first' if statistic < 0 else 'second'} model fits better, under these moments and weights."
    return HypothesisTest(_NAME, statistic, pvalue, _NULL, "normal" if df > 120 else f"t({df:.3g})", note=note)


def _check_moments(first: Problem, second: Problem) -> None:
    def matched(problem: Problem) -> list[str]:
        return [name for name in problem.moment_names if name not in problem.dropped]

    def values(problem: Problem) -> Array:
        # An observed score is zero in any data.
        return problem.statistics.estimate if isinstance(problem, DataProblem) else problem.observed

    if (first.moment_names, first.dropped) != (second.moment_names, second.dropped):
        raise ValueError(
            f"Rivals must match the same moments in the same order, but the first has {listing(matched(first))}, and "
            f"the second {listing(matched(second))}."
        )
    if first.matches_score != second.matches_score or not nearly_equal(values(first), values(second)):
        raise ValueError("Rivals must match the same moments of the same data, but their observed moments differ.")


def _check_not_nested(first: Refitter, second: Refitter) -> None:
    def functions(base: Refitter) -> tuple[object, ...]:
        model = base.model
        return type(model), model._function, model._solve_function, repr(model), base.names

    def restrictions(base: Refitter) -> set[object]:
        return {*base.options.fixed.items(), *(one.label for one in base.options.restrictions)}

    own = [restrictions(base) for base in (first, second)]
    if functions(first) == functions(second) and (own[0] <= own[1] or own[1] <= own[0]):
        raise ValueError(
            "The models are nested: one is the other with restrictions. Test those with the larger one's distance_test."
        )


def _under_common_weights(first: Refitter, second: Refitter) -> tuple[Refitter, Weights, list[Refitter]]:
    """Return the fit whose weights count, their rule, and both fits under them."""
    # A just-identified fit has no weights of its own.
    owner, other = sorted((first, second), key=lambda base: (not base.fit.j_test.df, _rule(base) == GIVEN))
    is_named_alike = _rule(owner) == _rule(other) != GIVEN
    if not (is_named_alike or _have_same_weights(owner, other.fit.criterion.root) or not other.fit.j_test.df):
        raise ValueError(
            f"Rivals must have the same weights, but these have other ones: {first.fit.weights} and "
            f"{second.fit.weights}. Fit both with the same weights=."
        )
    weights = _origin_of_matrix(owner) if _rule(owner) == GIVEN else Weights(_rule(owner))
    if weights.name == "model" or (
        owner.fit.noise.method.name == "simulated" and weights.name not in ("identity", GIVEN)
    ):
        raise ValueError(
            "These weights come from the simulations of one rival, and their noise would spoil the test. Fit both with "
            'weights="optimal" or "diagonal", and for statistics of a series with cov_type=inference.ResidualVAR().'
        )
    is_first = owner is first
    if owner.options.weights.name == "auto" and not owner.fit.weights.is_optimal:
        owner = _with_weights(owner, weights)
    if other.fit.j_test.df and not _have_same_weights(owner, other.fit.criterion.root):
        other = _with_weights(other, Weights(GIVEN, owner.fit.criterion.root))
    return owner, weights, [owner, other] if is_first else [other, owner]


def _rule(base: Refitter) -> str:
    name = base.options.weights.name
    return "optimal" if name in ("auto", "iterated") else name


def _have_same_weights(base: Refitter, root: Array) -> bool:
    """Compare in standard errors, and apart from a common factor."""
    sd = np.nan_to_num(base.fit.criterion.whitening.sd, posinf=0.0)
    first, second = ((one * sd).T @ (one * sd) for one in (base.fit.criterion.root, root))
    return np.allclose(first / first.trace(), second / second.trace(), rtol=0, atol=1e-8)


def _origin_of_matrix(base: Refitter) -> Weights:
    """A given matrix has the noise of estimated weights if it is those, as from another fit's `weight_matrix`."""
    for weights in (Weights("optimal"), Weights("diagonal")):
        if _have_same_weights(base, weighted_criterion(base.problem, weights, base.fit.noise, 0).root):
            return weights
    return base.fit.weights


def _with_weights(base: Refitter, weights: Weights) -> Refitter:
    options = replace(base.options, weights=weights)
    evaluator = base.evaluator()
    return replace(base, options=options, fit=estimate(evaluator, options, *warm_start(base, evaluator, options)))


def _variance(owner: Refitter, weights: Weights, first: _Rival, second: _Rival) -> tuple[float, float]:
    """Return the variance of the first criterion less the second, and its degrees of freedom."""
    criterion = owner.fit.criterion
    matrix = criterion.root.T @ criterion.root
    misfits = [2 * matrix @ (criterion.observed - rival.moments) for rival in (first, second)]
    loadings = (misfits[0] - misfits[1])[None]
    cov = replace(owner.fit.final.moment_cov, simulation=0 * matrix, calibration=None)
    textbook = cov.transformed(loadings)
    noise = owner.noise_with_rows()
    gap = 2 * (second.moments - first.moments)[:, None]
    # A given matrix may be a multiple of the weights, which their noise must not count twice.
    own = criterion if weights is owner.fit.weights else weighted_criterion(owner.problem, weights, noise, 0)
    scale = np.sum((criterion.root @ gap) ** 2) / np.sum((own.root @ gap) ** 2)
    moments = (first.moments + second.moments) / 2
    of_weights = WeightsNoise(
        weights, noise, own, scale * gap, moments, is_fitted=False, highest_leverage=_HIGHEST_LEVERAGE
    )
    variance = of_weights.added_to(owner.evaluator(), textbook, cov.data).data.item()
    if noise.method.conditional and noise.method.uses_contributions:
        variance += _given_regressors(owner, [first, second], misfits) - textbook.data.item()
    variance += owner.problem.worst_case.added_variances(loadings).item()
    for misfit, rival in zip(misfits, (first, second), strict=True):
        # At a bound the criterion has a slope, through which the fit's own draws still count.
        slope = misfit @ rival.projection
        variance += misfit @ rival.noise @ misfit + slope @ rival.base.fit.final.moment_cov.simulation @ slope
    df = min(owner.fit.distributions.reference.df, of_weights.degrees_of_freedom(owner.evaluator()))
    return variance + _of_calibration([first, second], misfits), df


def _given_regressors(owner: Refitter, rivals: list[_Rival], misfits: list[Array]) -> float:
    """Return what the data's rows add, where each model takes out of them its own means given the regressors."""
    problem = owner.data("rival_test")
    parts = []
    noise = 0.0
    for rival, misfit in zip(rivals, misfits, strict=True):
        datasets = rival.base.evaluator(rival.seed).fresh_datasets(
            rival.base.theta, Stream.CONDITIONAL, _N_CONDITIONING_SETS
        )
        rows = np.array([problem.contributions(endog) @ misfit for endog in datasets])
        parts.append(problem.observed_contributions @ misfit - rows.mean(axis=0))
        noise += misfit @ rival.noise @ misfit * _N_SETS / _N_CONDITIONING_SETS
    dependence = owner.fit.noise.method.dependence_in(owner.evaluator())
    variance = dependence.covariance(problem, (parts[0] - parts[1])[:, None]).matrix.item()
    return max(variance - noise, variance / 2)


def _of_calibration(rivals: list[_Rival], misfits: list[Array]) -> float:
    """Rivals that hold the same calibrated values share their errors."""
    effects = []
    for rival, misfit in zip(rivals, misfits, strict=True):
        if (on_misfit := rival.base.fit.final.moment_cov.calibration) is not None:
            effects.append(misfit @ on_misfit)
    first, second = (rival.base.options.calibrated for rival in rivals)
    if first is not None and second is not None and first.values == second.values:
        effects = [effects[0] - effects[1]]
    return float(sum(effect @ effect for effect in effects))


def _pvalue_of_same_moments(owner: Refitter, first: _Rival, second: _Rival) -> float:
    """Test whether the fitted moments differ by more than the errors of the two estimates explain."""
    metric = owner.fit.criterion.metric
    difference = first.projection - second.projection
    cov = difference @ owner.fit.final.moment_cov.data @ difference.T
    for rival in (first, second):
        own = rival.base.fit.final
        cov += (
            rival.noise + own.point.jacobian @ own.cov.simulation[np.ix_(*[own.space.free] * 2)] @ own.point.jacobian.T
        )
    cov = metric @ cov @ metric.T
    distance = np.sum((metric @ (first.moments - second.moments)) ** 2)
    return float(
        np.nan_to_num(Law.with_moments(cov.trace(), 2 * np.sum(cov**2)).pvalues(distance), nan=distance < 1e-6)
    )

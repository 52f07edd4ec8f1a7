"""How a replication is fitted. It keeps the fit's rule for the weights and its reference distributions."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.adjustment import Adjusted, adjust
from simest.estimation._fit.assessment import assess, sandwich_of
from simest.estimation._fit.critical_values import formula_j_test
from simest.estimation._fit.emulation import DIP
from simest.estimation._fit.fit import Assessment, Emulation, Estimated, Misspecification
from simest.estimation._fit.misfit.stage import WithMisfit, made_robust
from simest.estimation._fit.options import Options
from simest.estimation._fit.pipeline import has_converged, with_calibration
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate, Searches, first_step, later_steps, measured_at_best
from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.samplers import Draw
from simest.estimation._search.minimum import Accuracy, Minimum, Objective, Point
from simest.estimation._search.searches import NewtonSteps, evaluate, linear_step
from simest.estimation._store.evaluator import Evaluator

# A step that no search checks goes at most this share of the way to a bound.
_GUESS_SHARE = 0.7


@dataclass(frozen=True)
class Refit:
    """A search from the `earlier` fit, which takes over what was expensive to measure.

    With a `model`, its emulator takes the place of the solutions.
    """

    earlier: Estimated
    options: Options
    model: EmulatedModel | None = None

    accuracy: ClassVar[Accuracy] = Accuracy.REPLICATION

    def __call__(self, draw: Draw, evaluator: Evaluator | None = None) -> Estimated:
        if self.model is not None:
            evaluator = self.model.evaluator(draw.problem)
        elif evaluator is None:
            # A replication's points are of no use to later calls.
            evaluator = Evaluator(draw.problem.with_own_solutions())
        earlier = self.earlier
        starts = functools.partial(self._start, draw)
        noise = self._noise(evaluator, draw)
        found = first_step(evaluator, earlier.weights, noise, len(draw.space.free), starts, self._searches)
        if found.needs_later_steps:
            found = self._later_steps(evaluator, found)
        found, assessment = self._assessed(evaluator, found)
        inherited = earlier.control_cov if noise.is_inherited else None
        adjusted = adjust(evaluator, self.options, found, assessment.sandwich, inherited)
        j_test = formula_j_test(evaluator, found.noise, assessment, adjusted.sandwich)
        stage = WithMisfit(found, Emulation(found.best), adjusted.sandwich, assessment.sandwich, adjusted.refusal)
        stage = self._with_misfit(evaluator, stage, adjusted)
        inflation = earlier.distributions.inflation
        return Estimated(
            final=stage.final.inflated(inflation),
            unadjusted=stage.unadjusted,
            minima=found.minima,
            emulation=stage.emulation,
            weights=found.weights,
            criterion=found.criterion,
            noise=found.noise.without_rows(),
            assessment=replace(assessment, diagnostics=earlier.assessment.diagnostics),
            distributions=earlier.distributions.of_replication(j_test, found.noise.data.df),
            control_cov=adjusted.control_cov,
            converged=has_converged(found, stage.unadjusted),
            n_evaluations=evaluator.n_evaluations,
        )

    @property
    def _searches(self) -> Searches:
        searches = Searches.of(self.options, self.accuracy, tries_other_starts=False)
        # An emulator knows nothing of the places from which other searches would start.
        return searches if self.model is None else replace(searches, last=searches.local)

    def _noise(self, evaluator: Evaluator, draw: Draw) -> Noise:
        return draw.noise.inherited_by(evaluator)

    def _expected(self, draw: Draw) -> Point | None:
        if draw.expected is None:
            return None
        return Point(draw.space.start, draw.expected + draw.score_shift, self.earlier.minima[0].point.jacobian)

    def _start(self, draw: Draw, objective: Objective) -> list[Minimum]:
        """Set out with the earlier fit's Jacobian, and from one Newton step on if the mean statistics are known."""
        earlier = self.earlier.minima[0]
        space = draw.space
        same_parameters = np.array_equal(space.free, earlier.space.free)
        jacobian = earlier.point.jacobian if same_parameters else None
        is_rough = earlier.nonsmooth and self.model is None
        guesses = [space.start]
        if same_parameters and (expected := self._expected(draw)) is not None:
            guesses.insert(0, linear_step(space, expected, objective.criterion, _GUESS_SHARE, reparameterize=True).x)
        for guess in guesses:
            point = replace(evaluate(objective, space, guess), jacobian=jacobian)
            if np.isfinite(point.moments).all():
                return [Minimum(space, point, nonsmooth=is_rough, smoothness_is_known=True)]
        raise ValueError("The simulated moments are NaN or infinite at the start values.")

    def _later_steps(self, evaluator: Evaluator, found: Estimate) -> Estimate:
        return later_steps(evaluator, measured_at_best(evaluator, found), self._searches)

    def _assessed(self, evaluator: Evaluator, found: Estimate) -> tuple[Estimate, Assessment]:
        earlier = self.earlier.assessment
        sandwich = sandwich_of(evaluator, found, earlier.sandwich.moment_cov.simulation)
        return found, Assessment(sandwich, earlier.covariance_df)

    def _with_misfit(self, evaluator: Evaluator, stage: WithMisfit, adjusted: Adjusted) -> WithMisfit:
        return stage


@dataclass(frozen=True)
class RobustRefit(Refit):
    """For a population that the model misses. A Gauss-Newton step of a loose search would ignore the curvature.

    So would a search on rough moments, which ends near its start. It sets out from the minimum of a `guide`, and with
    the slopes there, unless that point fits worse than roughness explains.
    """

    guide: EmulatedModel | None = None

    accuracy: ClassVar[Accuracy] = Accuracy.FULL

    def _start(self, draw: Draw, objective: Objective) -> list[Minimum]:
        (start,) = super()._start(draw, objective)
        climb = self.earlier.emulation.climb
        if self.guide is None or self.model is not None or climb is None:
            return [start]
        emulated = replace(self, model=self.guide)(draw).minima[0].point
        guided = replace(evaluate(objective, draw.space, emulated.x), jacobian=emulated.jacobian)
        rise = objective.criterion.value(guided.moments) - objective.criterion.value(start.point.moments)
        return [replace(start, point=guided) if rise <= DIP * climb.noise else start]

    @property
    def _terms(self) -> Misspecification:
        terms = self.earlier.misspecification
        assert terms is not None
        # The population's misfit is only the share of the data's that the fit allowed for, and so is its curvature.
        curvature, feedback = (self.earlier.allowance * matrix for matrix in (terms.curvature, terms.feedback))
        no_change = np.zeros_like(terms.jacobian_change)
        return replace(terms, curvature=curvature, feedback=feedback, jacobian_change=no_change)

    def _with_misfit(self, evaluator: Evaluator, stage: WithMisfit, adjusted: Adjusted) -> WithMisfit:
        return made_robust(evaluator, stage, adjusted, self._terms).with_sandwiches(self._with_feedback)

    def _with_feedback(self, sandwich: Sandwich) -> Sandwich:
        """Take the linear step that the model's weights would cause, were they simulated again at this estimate."""
        point = sandwich.point
        assert sandwich.hessian is not None
        step = -np.linalg.solve(sandwich.hessian, self._terms.feedback @ (point.x - sandwich.space.start))
        step *= sandwich.space.reach(point.x, step, _GUESS_SHARE)
        return replace(sandwich, point=Point(point.x + step, point.moments + point.jacobian @ step, point.jacobian))


@dataclass(frozen=True)
class NewtonRefit(Refit):
    """A number of Newton `steps` with the earlier fit's Jacobian, in place of the search."""

    steps: int = 1

    @property
    def _searches(self) -> Searches:
        return Searches.all(NewtonSteps(self.steps))

    def _expected(self, draw: Draw) -> Point | None:
        # The shift of a score only guides a search. As the first of a few steps it would narrow the spread.
        return super()._expected(draw._replace(score_shift=0.0))

    def _later_steps(self, evaluator: Evaluator, found: Estimate) -> Estimate:
        return replace(found, noise=found.noise.at(evaluator, found.best.anchor))


@dataclass(frozen=True)
class FullRefit(Refit):
    """An exact search, with every covariance measured again."""

    accuracy: ClassVar[Accuracy] = Accuracy.FULL

    def _noise(self, evaluator: Evaluator, draw: Draw) -> Noise:
        return Noise.before_search(evaluator, self.earlier.noise.method)

    def _assessed(self, evaluator: Evaluator, found: Estimate) -> tuple[Estimate, Assessment]:
        evaluator.confirm(found.best.anchor)
        found = with_calibration(evaluator, self.options, found)
        return found, assess(evaluator, found)[0]

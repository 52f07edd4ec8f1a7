"""The simulation noise of a rejected model, measured by searching again with other draws.

A large misfit multiplies the noise of the simulated derivatives. Where the criterion is flat, that can carry the
minimum far off, or onto a bound, to a point at which the formula sees little noise.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy import linalg

from simest._utils.blending import ramp
from simest._utils.linalg import positive_part, quadratic_forms, sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.fit import Fit
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._replication.refits import Refit
from simest.estimation._replication.samplers import Draw
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

_N_REDRAWS = 8
# Only a misfit that J finds at these levels is large enough.
_CLEAR_REJECTION = (1e-5, 1e-7)
# The formula is in doubt as the derivatives' noise becomes this share of a variance, while curvature changes the
# criterion's Hessian by this factor in some direction.
_NOISY_SHARE = (0.1, 0.2)
_CURVED = (1.6, 2.4)
# The refits overrule the formula as their variance is this many times as large. Chance gives 4 once in 10,000.
_OVERRULES = (3.0, 5.0)
# A search starts at least this many standard errors from a bound, or else in the middle between two.
_ROOM = 0.5


def with_redraws(evaluator: Evaluator, options: Options, fit: Fit) -> Fit:
    """Add to the simulation noise what refits of the same data with other draws show beyond the formula."""
    doubt = 0.0 if options.misspecified is False else _doubt(fit)
    if not doubt:
        return fit
    refit = Refit(fit, replace(options, control_variate=False, refine=0))
    found = [_redrawn(evaluator, refit, index) for index in range(_N_REDRAWS)]
    ends = [fit.minima[0].theta, *(theta for theta in found if theta is not None)]
    fit = replace(fit, n_evaluations=evaluator.n_evaluations, n_simulations=evaluator.n_simulations)
    fit = replace(fit, was_cut_short=evaluator.was_cut_short)
    if len(ends) <= _N_REDRAWS / 2:
        return fit
    measured = sample_covariance(np.array(ends) - ends[0])
    formula = fit.unadjusted.cov
    # The searches are themselves inexact, so noise far below the data's own does not count.
    expected = np.maximum(formula.simulation.diagonal(), formula.data.diagonal() / np.prod(_OVERRULES))
    share = doubt * ramp(np.max((measured.diagonal() / expected)[fit.final.space.free]), _OVERRULES)
    if not share:
        return fit
    unseen = share * positive_part(measured - formula.simulation, measured + formula.total)
    final, unadjusted = (_with_noise(sandwich, unseen) for sandwich in (fit.final, fit.unadjusted))
    return replace(fit, final=final, unadjusted=unadjusted, depends_on_draws=share > 1 / 2)


def _doubt(fit: Fit) -> float:
    """Tell how likely the simulation noise is to be far larger than it looks at the estimate, from 0 to 1."""
    final = fit.final
    terms = fit.misspecification
    is_minimum = fit.minima[0].converged and 0 < final.rank == len(final.point.x)
    if not (is_minimum and fit.j_test.rejection and fit.noise.for_weights.simulation.any()):
        return 0.0
    rejection = ramp(fit.j_test.observed.pvalue, _CLEAR_REJECTION)
    if terms is None or final.at_bound():
        return rejection
    if fit.emulation.needs_refits:
        # Refits on the emulator have measured the spread.
        return 0.0
    gauss_newton = FirstOrderCondition(final).gauss_newton
    ratios = linalg.eigvalsh(gauss_newton - terms.curvature, gauss_newton)
    curvature = max(1 / ratios[0], ratios[-1]) if ratios[0] > 0 else np.inf
    free = final.space.free
    noisy_share = quadratic_forms(final.bread, terms.own_jacobian_noise)[free] / final.cov.total.diagonal()[free]
    return min(rejection, ramp(curvature, _CURVED), ramp(noisy_share.max(), _NOISY_SHARE))


def _redrawn(evaluator: Evaluator, refit: Refit, index: int) -> Array | None:
    """Return the estimate under other draws, if its search converges within the evaluations that remain."""
    fit = refit.earlier
    best = fit.minima[0]
    space = best.space
    if not evaluator.affords(len(space.free) + 1):
        return None
    standard_errors = np.sqrt(fit.unadjusted.cov.total.diagonal()[space.free])
    room = np.minimum(_ROOM * standard_errors, (space.upper - space.lower) / 2)
    x = np.clip(best.point.bare().x, space.lower + room, space.upper - room)
    start = space.at(space.expand(x) if space.contains(x) else best.anchor)
    with closing(evaluator.with_seed(new_seed(generator(evaluator.problem.seed, Stream.REDRAWS, index)))) as other:
        try:
            found = refit(Draw(other.problem, start, fit.noise), other).minima[0]
        except (OutOfEvaluations, ValueError):
            return None
        finally:
            evaluator.count(other.n_simulations, map(np.frombuffer, other.evaluated))
    return found.theta if found.converged else None


def _with_noise(sandwich: Sandwich, noise: Array) -> Sandwich:
    hessian = FirstOrderCondition(sandwich).hessian
    of_gradient = hessian @ noise[np.ix_(sandwich.space.free, sandwich.space.free)] @ hessian.T
    if sandwich.slope_noise is not None:
        of_gradient += sandwich.slope_noise
    cov = replace(sandwich.cov, simulation=sandwich.cov.simulation + noise)
    return replace(sandwich, corrected_cov=cov, slope_noise=of_gradient)

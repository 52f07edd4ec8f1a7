"""A fit as users get it: with the noise that other draws show, and the region that its intervals span."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._fit.allowed_region import with_allowed_region
from simest.estimation._fit.emulation import clear_gap
from simest.estimation._fit.fit import Fit
from simest.estimation._fit.options import Options
from simest.estimation._fit.pipeline import estimate
from simest.estimation._intervals.cutoffs import units_at_estimate
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._replication.redraws import with_redraws
from simest.estimation._search.minimum import Minimum, Objective
from simest.estimation._search.searches import evaluate
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations


def reported_fit(evaluator: Evaluator, options: Options, space: ParameterSpace, earlier: Sequence[Minimum] = ()) -> Fit:
    """Fit the model. If the way to an interval's end passes a clearly better point, fit again from there."""
    fit = _completed(evaluator, options, estimate(evaluator, options, space, earlier))
    better = _better_point(evaluator, fit)
    if better is None:
        return fit
    best, *others = fit.minima
    with contextlib.suppress(OutOfEvaluations):
        point = evaluate(Objective(evaluator, fit.criterion), best.space, better)
        again = estimate(evaluator, options, best.space, [replace(best, point=point, exploration=None), *others])
        if fit.criterion.value(again.fitted) < fit.criterion.value(fit.fitted):
            evaluator.spare = None if fit.region.criterion is None else fit.region.criterion.points.xs
            return _completed(evaluator, options, again)
    return replace(fit, n_evaluations=evaluator.n_evaluations, n_simulations=evaluator.n_simulations)


def _completed(evaluator: Evaluator, options: Options, fit: Fit) -> Fit:
    return with_allowed_region(evaluator, with_redraws(evaluator, options, fit))


def _better_point(evaluator: Evaluator, fit: Fit) -> Array | None:
    """Return the best of the region's live points, if it beats the estimate by more than roughness explains."""
    criterion = fit.region.criterion
    if criterion is None:
        return None
    unit = units_at_estimate(criterion, np.eye(len(criterion.estimate))).max()
    gap = unit * clear_gap(evaluator, fit.criterion, fit.emulation)
    return criterion.points.xs[criterion.live_rises.argmin()] if criterion.live_rises.min() < -gap else None

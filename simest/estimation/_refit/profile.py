"""The criterion as a function of one parameter, minimised over the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from simest._utils.blending import blend
from simest._utils.linalg import quadratic_forms
from simest._utils.typing import Array
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report.intervals import Intervals
from simest.estimation._report.reference import critical_values
from simest.estimation._search.minimum import Accuracy, Minimum, Objective
from simest.estimation._search.searches import LocalSearch, evaluate
from simest.estimation._store.evaluator import numerics

# By default a profile has this many values on each side, the estimate included, and reaches this many standard
# errors, but at most this share of the way to a bound.
_VALUES_PER_SIDE = 8
_REACH = 3
_SHARE = 0.98


def default_values(centre: float, spreads: tuple[float, float], bounds: tuple[float, float]) -> Array:
    """Return values around the centre, where a standard error below and above it is as long as `spreads`."""
    lower, upper = bounds
    left = centre - min(_REACH * spreads[0], _SHARE * (centre - lower))
    right = centre + min(_REACH * spreads[1], _SHARE * (upper - centre))
    return np.unique([np.linspace(centre, end, _VALUES_PER_SIDE) for end in (left, right)])


def profile(base: Refitter, name: str, values: Array) -> pd.DataFrame:
    """Minimise the criterion over the other parameters at each value, outwards from the estimate."""
    best = base.fit.minima[0]
    objective = Objective(base.evaluator(), base.fit.criterion)
    index = base.names.index(name)
    centre = best.theta[index]
    cov = base.fit.unadjusted.cov.total
    # How the other parameters follow this one, by their covariance.
    slopes = cov[index] / (cov[index, index] or 1.0)
    lower, upper = np.array(list(base.problem.model.bounds.values())).T
    rows = np.full((len(values), len(base.names) + 1), np.nan)
    outwards = np.argsort(np.abs(values - centre))
    with numerics():
        for side in (values >= centre, values < centre):
            theta = best.anchor
            for row in outwards[side[outwards]]:
                # The model may have no solution unless the others move too.
                along = theta + slopes * (values[row] - theta[index])
                along = along.clip(theta + _SHARE * (lower - theta), theta + _SHARE * (upper - theta))
                guesses = [base.with_values(guess, {name: values[row]}) for guess in (theta, along)]
                found = _minimize_given(objective, best, guesses, index)
                if found is not None:
                    theta = found.anchor
                    rows[row] = [objective.criterion.value(found.point.moments), *found.theta]
    table = pd.DataFrame(rows, index=pd.Index(values, name=name), columns=["criterion", *base.names])
    return table.drop(columns=name)


def _minimize_given(objective: Objective, best: Minimum, guesses: list[Array], held: int) -> Minimum | None:
    """Search from the first of the guesses at which the model is defined."""
    for theta in guesses:
        try:
            space = best.space.at(theta, without=held)
        except ValueError:
            # The constraints leave no room at this value.
            return None
        if (found := minimum_from(objective, space, best.nonsmooth)) is not None:
            return found
    return None


def minimum_from(objective: Objective, space: ParameterSpace, nonsmooth: bool) -> Minimum | None:
    """Search from the start of the space, or return None if the model is not defined there."""
    point = evaluate(objective, space, space.start)
    if not np.isfinite(point.moments).all():
        return None
    start = Minimum(space, point, nonsmooth=nonsmooth, smoothness_is_known=True)
    return LocalSearch(Accuracy.FULL, persist=False).minimize(objective, start)


def cutoffs(intervals: Intervals, base: Refitter, name: str, values: Array, alpha: float) -> Array:
    """Return the criterion above which `conf_int` rejects each value of a parameter."""
    record = intervals.record
    final = base.fit.final
    index = base.names.index(name)
    unit = np.eye(len(base.names))[[index]]
    hessian = FirstOrderCondition(final).hessian
    (curvature,) = quadratic_forms(unit @ final.tangent, final.inverse(hessian))
    with numerics():
        scales = np.full(len(values), record.variances(unit)[0] / curvature)
    if index in intervals.profiles:
        below, above = intervals.profiles[index].sides
        offsets = np.r_[-below.distances[::-1], above.distances]
        measured = np.interp(values - record.params[index], offsets, np.r_[below.scales[::-1], above.scales])
        if record.worst_case:
            measured *= record.variances(unit)[0] / record.cov[index, index]
        scales = blend(scales, measured, intervals.share)
    return record.distinct_minima.criterion[0] + critical_values(alpha, record.reference.dfs(unit)) ** 2 * scales

"""The criterion as a function of one parameter, minimised over the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest.estimation._replication.refitter import Refitter
from simest.estimation._search.minimum import Accuracy, Minimum, Objective
from simest.estimation._search.searches import LocalSearch, evaluate
from simest.estimation._store.evaluator import numerics

# By default a profile has this many values on each side, the estimate included, and reaches this many standard
# errors, but at most this share of the way to a bound.
_VALUES_PER_SIDE = 8
_REACH = 3
_SHARE = 0.98


def default_values(centre: float, spread: float, bounds: tuple[float, float]) -> Array:
    lower, upper = bounds
    left = centre - min(_REACH * spread, _SHARE * (centre - lower))
    right = centre + min(_REACH * spread, _SHARE * (upper - centre))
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
        point = evaluate(objective, space, space.start)
        if np.isfinite(point.moments).all():
            start = Minimum(space, point, nonsmooth=best.nonsmooth, smoothness_is_known=True)
            return LocalSearch(Accuracy.FULL, persist=False).minimize(objective, start)
    return None

"""Confidence sets from the profiled criterion, with their ends checked on the live model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from simest._utils.typing import Array
from simest.estimation._fit.live_criterion import LiveCriterion
from simest.estimation._intervals.criterion import EmulatedCriterion
from simest.estimation._intervals.margins import Margins
from simest.estimation._intervals.refinement import MOST_PARAMETERS
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report.function_intervals import FunctionIntervals, Quantities, of_users_function
from simest.estimation._report.intervals import Intervals, snapped
from simest.estimation._report.record import fields_of
from simest.estimation._report.reference import critical_values, t_pvalues, wald_pvalue
from simest.estimation._store.evaluator import numerics
from simest.inference.confidence import ConfidenceSet

# The fit's own interval stands if live points confirm its ends to within this share of its length.
_CONFIRMED = 0.1
# The t ratios at which p-values are listed, where there is no profile.
_LISTED = np.linspace(0, 4, 21)


class _Found(NamedTuple):
    """The hull's margins, the profile that shows any holes in it, and how both were checked."""

    margins: Margins
    profile: Profile | None
    check: str


def confidence_set(
    intervals: Intervals, base: Refitter | None, target: str | Callable[..., Any], alpha: float, method: str
) -> ConfidenceSet:
    """Return the set of an estimated parameter or of a function. Without a `base` nothing is solved."""
    record = intervals.record
    position = record.names.index(target) if isinstance(target, str) else None
    quantities = of_users_function(record, {target: 0.0} if isinstance(target, str) else target)
    name, *others = quantities.labels
    if others:
        raise ValueError(f"conf_set takes a function with one value, and this has {len(others) + 1}.")
    (df,) = record.reference.dfs(quantities.gradients)
    n_tested = len(record.whitener) if method == "projection" else 1
    ratio = _critical_value(alpha, n_tested, df)
    with numerics():
        found = _as_reported(intervals, quantities, position)
        is_checked = position is not None and intervals.share and record.region_has_settled and ratio <= MAX_T_RATIO
        if base is not None and not is_checked:
            found = _checked(intervals, base, quantities, found, ratio)
    (estimate,) = quantities.estimates
    hull = estimate + np.array([-1, 1]) * found.margins.at(ratio)
    if np.isnan(hull).any():
        raise ValueError(f"There is no confidence set for {name}: it was held fixed, or the fit did not converge.")
    bounds = np.array([-np.inf, np.inf]) if position is None else intervals.bounds[:, position]
    hull = snapped(hull, estimate, bounds)
    values, ratios = _tried(found, estimate, bounds)
    pvalues = t_pvalues(ratios, df) if n_tested == 1 else [wald_pvalue(one**2, n_tested, df) for one in ratios]
    listed = pd.Series(pvalues, index=pd.Index(values, name=name), name="pvalue")
    pieces = _pieces(hull, values, ratios, ratio)
    notes = [_GUARANTEES[method], found.check, *_remarks(hull, bounds)]
    return ConfidenceSet(pieces, alpha, listed[~listed.index.duplicated()], name, " ".join(notes))


_GUARANTEES = {
    "profile": "The values at which the profiled criterion rises by less than its cutoff.",
    "projection": "The projection of a joint set for all parameters, which is conservative.",
}


def _critical_value(alpha: float, n_tested: int, df: float) -> float:
    """Return the root of Hotelling's critical value for this many restrictions."""
    if n_tested == 1:
        return float(critical_values(alpha, df))
    if math.isinf(df):
        return math.sqrt(special.chdtri(n_tested, alpha))
    return math.sqrt(special.fdtri(n_tested, df, 1 - alpha) * n_tested * (df + n_tested - 1) / df)


def _as_reported(intervals: Intervals, quantities: Quantities, position: int | None) -> _Found:
    """Return what `conf_int` or `delta_method` gives."""
    wald = Margins.wald(quantities.errors[0])
    unchecked = "Its ends were not checked on the live model."
    if position is None:
        function = FunctionIntervals(intervals, quantities)
        return _Found(function.margins().get(0, wald), next(iter(function.profiles), None), unchecked)
    is_checked = intervals.share and intervals.record.region_has_settled
    check = "The fit has checked its ends on the live model." if is_checked else unchecked
    return _Found(intervals.margins.get(position, wald), intervals.profiles.get(position), check)


def _checked(intervals: Intervals, base: Refitter, quantities: Quantities, reported: _Found, ratio: float) -> _Found:
    """Solve the model at the ends until they settle, and keep the `reported` ones if those are confirmed."""
    record = intervals.record
    can_vary = intervals.share or np.any(quantities.gradients @ record.tangent)
    if not (can_vary and len(record.free) <= MOST_PARAMETERS):
        return reported
    live = LiveCriterion(base.confirmed().evaluator(), base.fit, record.fitted)
    criterion = intervals.criterion or live.first_emulator()
    if criterion is None or not live.is_available:
        return reported
    function = FunctionIntervals(_on(intervals, criterion), quantities, live.points, level=max(ratio + 1, MAX_T_RATIO))
    if function.emulated is None:
        return reported
    margins = function.margins()[0]
    new, old = margins.at(ratio), reported.margins.at(ratio)
    if np.all((new == old) | (np.abs(new - old) <= _CONFIRMED * new[np.isfinite(new)].sum())):
        return reported._replace(check="Its ends were confirmed on the live model.")
    check = "Live evaluations moved its ends, so it differs from the fit's own interval."
    if not function.emulated.have_settled.all():
        check = "Its ends did not settle on the live model, so they are only a rough guide."
    return _Found(margins, function.profiles[0], check)


def _on(intervals: Intervals, criterion: EmulatedCriterion) -> Intervals:
    """Return the intervals that rest on this emulator alone."""
    return Intervals(replace(intervals.record, profile_share=1.0, **fields_of(criterion)))


def _tried(found: _Found, estimate: float, bounds: Array) -> tuple[Array, Array]:
    """Return values in order, with their t ratios. A profile is stretched to the margins, which may count more."""
    if found.profile is None:
        distances = list(np.transpose([found.margins.at(ratio) for ratio in _LISTED]))
        ratios = [_LISTED, _LISTED]
    else:
        plain = Margins.of(found.profile)
        with np.errstate(invalid="ignore", divide="ignore"):
            stretches = np.nan_to_num(found.margins.at(2.0) / plain.at(2.0), nan=1.0, posinf=1.0)
        distances = [side.distances * stretch for side, stretch in zip(found.profile.sides, stretches, strict=True)]
        ratios = [side.ratios for side in found.profile.sides]
    values = estimate + np.r_[-distances[0][::-1], distances[1][1:]]
    is_inside = (values >= bounds[0]) & (values <= bounds[1])
    return values[is_inside], np.r_[ratios[0][::-1], ratios[1][1:]][is_inside]


def _pieces(hull: Array, values: Array, ratios: Array, critical_value: float) -> list[tuple[float, float]]:
    """Cut out of the hull each run of rejected values that has accepted ones on both sides."""
    is_accepted = ratios <= critical_value
    changes = np.flatnonzero(np.diff(is_accepted))
    shares = (critical_value - ratios[changes]) / np.diff(ratios)[changes]
    crossings = values[changes] + shares * np.diff(values)[changes]
    inner = crossings[int(not is_accepted[0]) : len(crossings) - int(not is_accepted[-1])]
    ends = np.clip(np.r_[hull[0], inner, hull[1]], *hull).reshape(-1, 2).tolist()
    return [(lower, upper) for lower, upper in ends if lower < upper or len(ends) == 1]


def _remarks(hull: Array, bounds: Array) -> list[str]:
    remarks = []
    for side, end, bound in zip(("lower", "upper"), hull, bounds, strict=True):
        if math.isinf(end):
            remarks.append(f"As far as the criterion was followed, the set has no {side} end.")
        elif end == bound:
            remarks.append(f"The set reaches the parameter's {side} bound.")
    return remarks

"""The rise of the criterion under restrictions, and its law under any weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from simest._utils.linalg import pseudo_inverse, whiten
from simest._utils.typing import Array
from simest.estimation._emulator.warping import WarpedEmulator
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.live_criterion import LiveCriterion
from simest.estimation._intervals import minimize
from simest.estimation._intervals.criterion import EmulatedCriterion
from simest.estimation._intervals.cutoffs import Law, Linearised, excess_law, units_at_estimate
from simest.estimation._intervals.refinement import inside
from simest.estimation._problem.constraints import Restriction
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._refit.profile import minimum_from
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import contrasts
from simest.estimation._report.contrasts import Restricted
from simest.estimation._report.gradients import where_defined
from simest.estimation._report.intervals import Intervals
from simest.estimation._report.record import Record
from simest.estimation._report.reference import wald_pvalue
from simest.estimation._search.minimum import Minimum, Objective
from simest.estimation._store.evaluator import numerics
from simest.estimation._worst_case import UNKNOWN_CORRELATIONS
from simest.inference.result import HypothesisTest
from simest.models.parameters import check_within

_NAME = "Distance test"
# The standard errors that it costs to miss a restriction by its spread over the region, as the penalty stiffens.
_COSTS = (3.0, 100.0)
# The restricted search on the emulator sets out from this many of its points.
_N_STARTS = 12
# The emulator of a restriction is used if it errs at the restricted estimate by less than this share of its spread.
_LARGEST_MISS = 0.05


def distance_test(intervals: Intervals, base: Refitter, restrictions: Any) -> HypothesisTest:
    """Minimise the live criterion under the restrictions, and compare its rise with the law that the weights give."""
    record = intervals.record
    null = contrasts.linearise(record, restrictions)
    if not (callable(restrictions) or np.any(null.gradients @ record.tangent)):
        raise ValueError(f"The restrictions {null.text} involve no estimated parameter.")
    pinned = {} if callable(restrictions) else _pinned(record, null)
    check_within({record.names[j]: value for j, value in pinned.items()}, base.problem.model.bounds, "The hypothesis")
    if not (base.fit.minima[0].converged or intervals.share):
        return HypothesisTest(_NAME, np.nan, np.nan, null.text, note="There is no test: the search did not converge.")
    with numerics():
        live = LiveCriterion(base.confirmed().evaluator(), base.fit, record.fitted)
        emulated = None if intervals.criterion is None else _emulated_minimum(intervals.criterion, null)
        found = _live_minimum(live, _starts(intervals, null, emulated), null, pinned)
        rise = live.rise(found.point.moments)
        x = found.theta[intervals.free]
        criterion = intervals.criterion
        if criterion is not None and emulated is not None and live.is_rough:
            # A search among steps ends in any dip, or short of the minimum.
            x = emulated
            (rise,) = criterion.rises(x[None])
        rise = max(float(rise), 0.0)
        laws = (
            [_law_at_estimate(live, record, null)] if criterion is None else _laws_at(criterion, x, null, record.seed)
        )
        pvalue, distribution, df = max(_pvalue(intervals, null, rise, law) for law in laws)
    note = "" if found.converged else "The restricted search did not converge, so the statistic may be too large."
    return HypothesisTest(_NAME, rise, pvalue, null.text, distribution, df, note=note)


def _pinned(record: Record, null: Restricted) -> dict[int, float]:
    """Return the parameters that a linear restriction sets on its own. Only these may be held on a bound."""
    rows = np.flatnonzero(np.count_nonzero(null.gradients, axis=1) == 1)
    columns = np.abs(null.gradients[rows]).argmax(axis=1)
    values = null.null[rows] / null.gradients[rows, columns]
    return {int(j): float(value) for j, value in zip(columns, values, strict=True) if record.tangent[j].any()}


def _gaps(criterion: EmulatedCriterion, null: Restricted) -> WarpedEmulator | None:
    """Emulate by how much the restrictions are missed, in units of their spread over the region."""
    function = where_defined(null.function, len(null.null))
    gaps = np.array([function(theta) for theta in criterion.points.values]) - null.null
    gaps = gaps[:, np.ptp(gaps, axis=0) != 0]
    return criterion.emulate(gaps / gaps.std(axis=0)) if np.isfinite(gaps).all() else None


def _penalty(gaps: WarpedEmulator, targets: Array, unit: float, cost: float) -> minimize.Penalty:
    columns = np.tile(np.arange(gaps.n_values), (len(targets), 1))
    return minimize.Penalty(gaps, columns, targets, np.full(targets.shape, cost * math.sqrt(unit)))


def _unit(criterion: EmulatedCriterion, gaps: WarpedEmulator) -> float:
    return float(units_at_estimate(criterion, gaps.jacobians(criterion.estimate[None])[0]).max())


def _emulated_minimum(criterion: EmulatedCriterion, null: Restricted) -> Array | None:
    """Return the best restricted point of the emulator, or None if it reaches none."""
    gaps = _gaps(criterion, null)
    if gaps is None or not gaps.n_values:
        return None
    unit = _unit(criterion, gaps)
    xs = criterion.points.xs
    xs = xs[np.argsort(criterion.rises(xs) / unit + _COSTS[0] ** 2 * np.sum(gaps(xs) ** 2, axis=1))[:_N_STARTS]]
    for cost in _COSTS:
        penalty = _penalty(gaps, np.zeros((len(xs), gaps.n_values)), unit, cost)
        xs, totals = minimize.Minimisations.of_data(criterion, np.full(len(xs), unit), penalty).run(xs)
    best = xs[[totals.argmin()]]
    is_met = np.abs(gaps(best)).max() < _LARGEST_MISS and not minimize.is_beyond_reach(criterion, best)[0]
    return best[0] if is_met else None


def _starts(intervals: Intervals, null: Restricted, emulated: Array | None) -> Iterator[Array]:
    """Yield the emulator's restricted estimate, that of linear moments, and the unrestricted one."""
    record = intervals.record
    estimate = record.params[intervals.free]
    gradients = null.gradients @ record.tangent
    moves = intervals.free_cov @ gradients.T
    linear = estimate - moves @ pseudo_inverse(gradients @ moves) @ (null.values - null.null)
    lower, upper = intervals.bounds[:, intervals.free]
    for x in (emulated, linear, estimate):
        if x is not None:
            yield record.params + record.tangent @ (inside(estimate, x, lower, upper) - estimate)


def _live_minimum(live: LiveCriterion, starts: Iterator[Array], null: Restricted, pinned: dict[int, float]) -> Minimum:
    space = live.fit.final.space
    movable = np.setdiff1d(space.movable, list(pinned))
    held = np.array(list(pinned), dtype=int)
    values = np.array(list(pinned.values()))
    restrictions = list(space.restrictions)
    if len(pinned) < len(null.null):
        function = where_defined(null.function, len(null.null))
        restrictions.append(Restriction(lambda theta: function(theta) - null.null, null.text, equality=True))
    objective = Objective(live.evaluator, replace(live.fit.final.criterion, observed=live.target))
    bounds = np.array(list(space.model.bounds.values()))[held].T
    refusal = ValueError(f"The model has no solution at the parameters that were tried under {null.text}.")
    # A model that is undefined on a bound is tried just inside it.
    for theta, held_values in itertools.product(starts, (values, inside(live.fit.final.theta[held], values, *bounds))):
        theta[held] = held_values
        try:
            restricted = ParameterSpace(space.model, theta.copy(), movable, restrictions)
        except ValueError:
            refusal = ValueError(f"No parameters meet {null.text} together with the bounds and constraints.")
            continue
        if (found := minimum_from(objective, restricted, live.is_rough)) is not None:
            return found
    raise refusal


def _law_at_estimate(live: LiveCriterion, record: Record, null: Restricted) -> Law:
    final = live.fit.final
    hessian = FirstOrderCondition(final).hessian
    cov = final.free_sampling_cov
    linear = Linearised(np.empty(0), np.empty(0), final.inverse(hessian)[None], (hessian @ cov @ hessian.T)[None])
    return linear.law((null.gradients @ record.tangent)[None])


def _laws_at(criterion: EmulatedCriterion, x: Array, null: Restricted, seed: int) -> list[Law]:
    """Return the formula's law at the restricted estimate, and the measured one if the emulator reaches there."""
    gaps = _gaps(criterion, null)
    is_reached = not minimize.is_beyond_reach(criterion, x[None])[0]
    if gaps is None or not is_reached or np.abs(gaps(x[None])).max() > _LARGEST_MISS:
        tangent = criterion.values.jacobians(criterion.estimate[None])[0]
        return [Linearised.at(criterion, criterion.estimate[None]).law((null.gradients @ tangent)[None])]
    unit = _unit(criterion, gaps)
    penalty = _penalty(gaps, gaps(x[None]), unit, _COSTS[1])
    excess = excess_law(criterion, x[None], np.array([unit]), penalty, seed)
    formula = Linearised.at(criterion, x[None]).law(gaps.jacobians(x[None]))
    measured = Law(formula.scale * excess.scale, formula.df * excess.df)
    return [formula, measured] if np.isfinite(measured).all() else [formula]


def _pvalue(intervals: Intervals, null: Restricted, rise: float, law: Law) -> tuple[float, str, int]:
    """Return the p-value, the name of its law, and the number of independent restrictions."""
    (scale,), (df,) = law
    gradients = null.gradients
    record = intervals.record
    if record.calibrated:
        # The criterion does not show the calibration's errors, which multiply each independent variance.
        free_gradients = gradients @ record.tangent
        whitened = whiten(free_gradients @ intervals.free_cov @ free_gradients.T).matrix @ gradients
        multiples = whitened @ record.cov @ whitened.T
        inflated = Law.with_moments(multiples.trace(), 2 * np.sum(multiples**2))
        scale, df = scale * inflated.scale, df * inflated.df / len(multiples)
    independent = whiten(gradients @ gradients.T).matrix @ gradients
    count = max(len(independent), 1)
    standardised = whiten(gradients @ record.cov @ gradients.T).matrix @ gradients
    if record.worst_case:
        pvalue = record.worst_case.pvalue(rise / scale * count / df, standardised @ record.response)
        return pvalue, UNKNOWN_CORRELATIONS, count
    denominator_df = record.reference.denominator_df(standardised) if len(standardised) else math.inf
    name = (
        f"chi2({df:.3g})" if math.isinf(denominator_df) else f"Hotelling's T2({df:.3g}, {denominator_df + df - 1:.3g})"
    )
    return (
        wald_pvalue(rise / scale, df, denominator_df),
        name if f"{scale:.3g}" == "1" else f"{scale:.3g} {name}",
        count,
    )

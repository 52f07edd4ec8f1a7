"""The intervals of functions of the parameters, which are Wald's unless the function or the moments bend."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._parallel.threads import single_threaded
from simest._utils.blending import blend, ramp
from simest._utils.linalg import norm, quadratic_forms, svd
from simest._utils.typing import Array
from simest._utils.validation import listing, warn
from simest.estimation._emulator.slopes import Function
from simest.estimation._intervals.criterion import EmulatedCriterion, Points
from simest.estimation._intervals.cutoffs import refits
from simest.estimation._intervals.functions import (
    emulate_function,
    emulated_profiles,
    exact_profile,
    linear_criterion,
    linearised,
    with_true_values,
)
from simest.estimation._intervals.margins import Margins
from simest.estimation._intervals.refinement import MOST_PARAMETERS, NONLINEARITY_RANGE, Evaluate, Refined, inside
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile
from simest.estimation._report import contrasts
from simest.estimation._report.gradients import Neighbourhood, where_defined
from simest.estimation._report.intervals import Intervals, with_margins
from simest.estimation._report.record import Record
from simest.exceptions import SimulationWarning

# In standard errors: the moves over which a function's bend is measured.
PROBE = 1.5
# As a share of a value: a standard error below this is rounding.
_ROUNDING = 1e-6
# The share of refits in each tail of a value.
_TAIL = 0.05
_UNDEFINED = (
    "The function has no value at most of the parameters that the data allow, so its intervals are Wald's and may not "
    "hold."
)
_NOT_FOLLOWED = "A value could not be followed over the parameters that the data allow, so its interval is Wald's."


class Quantities(NamedTuple):
    """A `function` of all parameters, NaN where it has no value, with its linear approximation at the estimates.

    `errors` are the standard errors that this gives. A value that `is_smooth` may be called thousands of times, and
    any other may stray from its trend by its `roughness`.
    """

    function: Function
    estimates: Array
    gradients: Array
    errors: Array
    is_smooth: Array
    roughness: Array
    labels: list[str]


@dataclass(frozen=True, eq=False)
class FunctionIntervals:
    """The margins of the `quantities` that need any, by position.

    `live` solves the model at further points, where otherwise its emulator serves. The `loadings` times the
    residuals are taken from the values. Profiles are followed up to the t ratio `level`.
    """

    intervals: Intervals
    quantities: Quantities
    live: Evaluate | None = None
    loadings: Array | None = None
    level: float = MAX_T_RATIO
    _values: dict[bytes, Array] = field(default_factory=dict)

    def _at(self, theta: Array) -> Array:
        key = theta.tobytes()
        if key not in self._values:
            self._values[key] = self.quantities.function(theta)
        return self._values[key]

    @cached_property
    def nonlinear_shares(self) -> Array:
        """The share that each value's profile has for its own bend, apart from that of the moments."""
        record = self.intervals.record
        _, estimates, gradients, errors, is_smooth, roughness, _ = self.quantities
        can_be_profiled = record.has_errors and len(record.bounds) and 0 < len(record.free) <= MOST_PARAMETERS
        if self.intervals.share == 1 or not can_be_profiled:
            return np.zeros(len(estimates))
        moves = (PROBE * Neighbourhood(record).moves).T
        centre = self._at(record.params)
        bends = [(self._at(record.params + move) + self._at(record.params - move)) / 2 - centre for move in moves]

        def add_bend_along(shares: Array) -> None:
            mixed = shares @ moves / norm(shares)
            bends.append(self._at(record.params + mixed) - centre - gradients @ mixed)

        def relative_bends() -> Array:
            sizes = np.linalg.norm(np.maximum(np.abs(bends) - roughness, 0), axis=0) / PROBE**2
            is_constant = sizes <= 1e-12 * np.abs(estimates)
            # A user's formula is cheap to follow, so a third of the bend is enough.
            return np.where(is_constant, 0.0, np.nan_to_num(np.where(is_smooth, 3, 1) * sizes / errors, nan=np.inf))

        if len(moves) > 1:
            # One mixed move shows the cross terms. They count most along a gradient, where a slight one is checked.
            add_bend_along(np.cos(np.arange(len(moves)) + 1))
            so_far = relative_bends()
            is_slight = (so_far > NONLINEARITY_RANGE[0] / 3) & (so_far < NONLINEARITY_RANGE[1])
            if is_slight.any():
                add_bend_along(svd(gradients[is_slight] @ moves.T / errors[is_slight, None])[2][0])
        return np.array([ramp(one, NONLINEARITY_RANGE) for one in relative_bends()])

    @cached_property
    def shares(self) -> Array:
        return 1 - (1 - self.nonlinear_shares) * (1 - self.intervals.share)

    @cached_property
    def _rows(self) -> Array:
        return np.flatnonzero(self.shares)

    @cached_property
    def base(self) -> EmulatedCriterion | None:
        """The criterion on whose points the values are emulated."""
        intervals = self.intervals
        record = intervals.record
        if intervals.criterion is not None:
            return intervals.criterion
        if record.rank < len(record.free) or not record.converged:
            return None
        x = record.params[intervals.free]
        lower, upper = intervals.bounds[:, intervals.free]
        linear = linear_criterion(x, intervals.free_cov, *(inside(x, bound, lower, upper) for bound in (lower, upper)))
        return None if linear is None else linear.with_values(self._thetas(linear.points.xs))

    def _thetas(self, xs: Array) -> Array:
        """Return all parameters. Those that follow from a curved equality are emulated."""
        intervals = self.intervals
        record = intervals.record
        thetas = record.params + (xs - record.params[intervals.free]) @ record.tangent.T
        if intervals.criterion is not None:
            is_solved = record.tangent.any(axis=1)
            thetas[:, is_solved] = intervals.criterion.values(xs)[:, is_solved]
        thetas[:, intervals.free] = xs
        return thetas

    def _locate(self, xs: Array, solved: Array) -> Points:
        assert self.base is not None
        if self.live is not None and self.intervals.criterion is not None:
            return self.live(xs, solved)
        xs = inside(self.base.estimate, xs, self.base.lower, self.base.upper)
        return self.base.emulated(xs)._replace(values=self._thetas(xs))

    def _function(self, points: Points) -> Array:
        assert self.base is not None
        values = np.array([self._at(theta) for theta in points.values])
        if self.loadings is not None:
            values = values - (points.residuals - self.base.points.residuals[0]) @ self.loadings
        return values[:, self._rows]

    @cached_property
    def emulated(self) -> Refined | None:
        if not len(self._rows) or self.base is None:
            return None
        return emulate_function(self.base, self._locate, self._function, self.intervals.record.seed, self.level)

    @cached_property
    def profiles(self) -> list[Profile]:
        """The profiles of the values that need one."""
        return [] if self.emulated is None else self._profiles(self.emulated.criterion)

    def _profiles(self, criterion: EmulatedCriterion) -> list[Profile]:
        """Return a profile for each value of the emulator, from the function itself where that is not accurate."""
        seed = self.intervals.record.seed
        profiles = emulated_profiles(criterion, seed, self.level)
        for column, (row, emulated) in enumerate(zip(self._rows.tolist(), profiles, strict=True)):
            if not self.quantities.is_smooth[row]:
                changes = criterion.changes_of_values[:, column]
                profiles[column] = emulated.limited_by(changes, criterion.live_rises, self.intervals.is_enclosed)
                continue
            function = functools.partial(self._exactly, row)
            corrected = None if self._is_lost(emulated, row) else with_true_values(criterion, emulated, function)
            profiles[column] = corrected or exact_profile(criterion, function, seed, self.level)
        return profiles

    def _is_lost(self, profile: Profile, row: int) -> bool:
        """Tell whether a profile is empty although its value moves with the estimates."""
        if not profile.is_empty:
            return False
        gradient = self.quantities.gradients[row] @ self.intervals.record.tangent
        size = abs(self.quantities.estimates[row]) + self.quantities.errors[row]
        return bool(gradient @ self.intervals.free_cov @ gradient > (_ROUNDING * size) ** 2)

    def _exactly(self, row: int, x: Array) -> float:
        assert self.base is not None
        (theta,) = self._thetas(inside(self.base.estimate, x[None], self.base.lower, self.base.upper))
        return float(self.quantities.function(theta)[row])

    def margins(self, extra_variances: Array | float = 0.0) -> dict[int, Margins]:
        """Return the margins, with independent errors of these variances besides those of the parameters."""
        found = self.emulated
        if found is None:
            if len(self._rows) and self.base is not None:
                warn(_UNDEFINED, SimulationWarning)
            return {}
        unsettled = self._rows[~found.have_settled & ~self.quantities.is_smooth[self._rows]]
        if len(unsettled):
            names = listing(self.quantities.labels[row] for row in unsettled)
            warn(f"The intervals of {names} did not settle on the live model, and may be far off.", SimulationWarning)
        intervals = self.intervals
        of_moments = intervals.share
        profiles = linear = self.profiles
        if 0 < of_moments < 1 and self.nonlinear_shares.any():
            linear = self._profiles(linearised(found.criterion, intervals.free_cov))
        extra_variances = np.broadcast_to(extra_variances, len(self.shares))
        margins = {}
        for row, profile, if_linear in zip(self._rows.tolist(), profiles, linear, strict=True):
            if self._is_lost(profile, row):
                warn(_NOT_FOLLOWED, SimulationWarning)
                continue
            own, of_linear = (
                intervals.margins_of(one, self.quantities.gradients[row]).with_error(extra_variances[row])
                for one in (profile, if_linear)
            )
            wald = Margins.wald(self.quantities.errors[row])
            margins[row] = wald.blended(of_linear, self.nonlinear_shares[row]).blended(own, of_moments)
        return margins

    @cached_property
    def refits(self) -> Points | None:
        """Estimates from data whose truth is the estimate, with all parameters as their values."""
        criterion = self.base if self.emulated is None else self.emulated.criterion
        if criterion is None:
            return None
        xs = inside(criterion.estimate, refits(criterion, self.intervals.record.seed), criterion.lower, criterion.upper)
        return criterion.emulated(xs)._replace(values=self._thetas(xs))

    def variances(self, by_slopes: Array) -> Array:
        """Return what the estimates add to each value's variance. Across a bent region, refits show that best."""
        intervals = self.intervals
        if self.emulated is None or self.refits is None or not intervals.share:
            return by_slopes
        record = intervals.record
        values = self.emulated.criterion.values(self.refits.xs)
        # One refit far down a ridge must not set the spread. Normal ones are hardly ever cut.
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)
        measured = values.clip(low - (high - low) / 2, high + (high - low) / 2).var(axis=0)
        gradients = self.quantities.gradients
        measured += intervals.calibration_variances(gradients)
        if record.worst_case:
            measured += record.variances(gradients) - quadratic_forms(gradients, record.cov)
        return blend(np.where(np.isnan(by_slopes), measured, by_slopes), measured, intervals.share)


def of_users_function(record: Record, function: Any) -> Quantities:
    """Return a user's function of the named parameters as quantities."""
    found = contrasts.linearise(record, function)
    errors = contrasts.standard_errors(record, found.gradients)
    defined = where_defined(found.function, len(found.values))
    return Quantities(defined, found.values, found.gradients, errors, found.is_smooth, 0 * found.values, found.labels)


def delta_method(intervals: Intervals, function: Callable[[dict[str, Any]], Any], alpha: float) -> pd.DataFrame:
    """Return the table of a function's values."""
    quantities = of_users_function(intervals.record, function)
    dfs = intervals.record.reference.dfs(quantities.gradients)
    wald = contrasts.coefficient_table(quantities.estimates, quantities.errors, quantities.labels, alpha, dfs)
    with single_threaded(), np.errstate(all="ignore"):
        return with_margins(wald, FunctionIntervals(intervals, quantities).margins(), alpha, dfs)

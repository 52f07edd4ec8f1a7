"""The intervals of the parameters: Wald's, passing over to those of the profiled criterion as the fit asks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simest._parallel.threads import single_threaded
from simest._utils.linalg import quadratic_forms
from simest._utils.typing import Array
from simest.estimation._intervals.criterion import EmulatedCriterion, Points, ResidualNoise
from simest.estimation._intervals.functions import emulated_profiles
from simest.estimation._intervals.margins import Margins
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile
from simest.estimation._report import contrasts
from simest.estimation._report.record import Record
from simest.estimation._report.reference import CovarianceNoise, critical_values, t_pvalues

# An end that is within this share of its distance from a bound lies on it.
_ON_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Intervals:
    """A fit's intervals at any level. They need only its record, and are computed when they are first asked for."""

    record: Record

    @cached_property
    def free(self) -> list[int]:
        return [self.record.names.index(name) for name in self.record.free]

    @property
    def free_cov(self) -> Array:
        """The covariance that profiles allow for, which takes the calibrated values as exact."""
        return self._sampling_cov[np.ix_(self.free, self.free)]

    @property
    def _sampling_cov(self) -> Array:
        return self.record.cov_sampling if len(self.record.cov_sampling) else self.record.cov

    def calibration_variances(self, gradients: Array) -> Array:
        """Return what the calibration's errors add to each function, directly and through the estimates.

        They can be far wider than the region that was emulated, so their effects stay linear.
        """
        return np.fmax(quadratic_forms(gradients, self.record.cov - self._sampling_cov), 0)

    @property
    def bounds(self) -> Array:
        """The lower and the upper bounds, in two rows. Earlier files hold none."""
        if len(self.record.bounds):
            return self.record.bounds.T
        return np.outer([-np.inf, np.inf], np.ones(len(self.record.names)))

    @cached_property
    def criterion(self) -> EmulatedCriterion | None:
        """The emulator of the region that the data allow, with all parameters as its values."""
        record = self.record
        if not len(record.region_params):
            return None
        thetas = record.region_params
        points = Points(thetas[:, self.free], record.region_residuals, record.region_margins, thetas)
        noise = ResidualNoise(record.region_residual_cov, record.region_slope_noise, record.region_misfit)
        return EmulatedCriterion(points, noise, *self.bounds[:, self.free])

    @property
    def share(self) -> float:
        """The share that the profiles have in the intervals."""
        return 0.0 if self.criterion is None else self.record.profile_share

    @cached_property
    def profiles(self) -> dict[int, Profile]:
        """The profiles of the parameters that vary over the region, by position."""
        if self.criterion is None:
            return {}
        thetas = self.criterion.points.values
        varying = np.flatnonzero(np.ptp(thetas, axis=0) > 1e-9 * np.abs(thetas[0]))
        with single_threaded(), np.errstate(all="ignore"):
            found = emulated_profiles(self.criterion.with_values(thetas[:, varying]), self.record.seed, MAX_T_RATIO)
        return dict(zip(varying.tolist(), found, strict=True))

    @cached_property
    def is_enclosed(self) -> bool:
        """Whether every parameter's profile was followed to its ends."""
        return all(profile.is_enclosed for profile in self.profiles.values())

    @cached_property
    def errors(self) -> Array:
        """The parameters' standard errors."""
        return contrasts.standard_errors(self.record, np.eye(len(self.record.names)))

    @cached_property
    def dfs(self) -> Array:
        """The degrees of freedom of the parameters' t ratios."""
        return self.record.reference.dfs(np.eye(len(self.record.names)))

    @cached_property
    def margins(self) -> dict[int, Margins]:
        identity = np.eye(len(self.record.names))
        return {
            j: Margins.wald(self.errors[j]).blended(self.margins_of(profile, identity[j]), self.share)
            for j, profile in self.profiles.items()
        }

    def margins_of(self, profile: Profile, gradient: Array) -> Margins:
        """Return a function's margins, with the errors that its profile leaves out."""
        record = self.record
        margins = Margins.of(profile)
        if len(record.replicated_errors):
            # A profile holds the moments' covariance fixed. Under heavy tails or persistence it grows with them.
            error = np.sqrt(max(*quadratic_forms(gradient[None], self._sampling_cov), 0))
            margins = margins.blended(margins.evened(profile, error), record.replicated_share)
        # The noise of the criterion's curvature widens Wald's interval, but a profile does not rest on that curvature.
        df = record.reference.denominator_df(gradient[None])
        own_df = replace(record.reference, noise=CovarianceNoise()).denominator_df(gradient[None])
        if own_df != df:
            margins = margins.with_critical_values(lambda ratios: critical_values(t_pvalues(ratios, df), own_df))
        (variance,) = quadratic_forms(gradient[None], record.cov)
        margins = margins.with_error(*self.calibration_variances(gradient[None]))
        if record.worst_case and variance > 0:
            factor = np.sqrt(record.variances(gradient[None])[0] / variance)
            margins = margins.with_critical_values(lambda ratios: factor * ratios)
        return margins

    def wald_table(self, alpha: float) -> pd.DataFrame:
        return contrasts.coefficient_table(self.record.params, self.errors, self.record.names, alpha, self.dfs)

    def table(self, alpha: float) -> pd.DataFrame:
        """Return the table of Wald's, with the p-values and intervals that the profiles give."""
        table = with_margins(self.wald_table(alpha), self.margins, alpha, self.dfs)
        lower, upper = snapped(table[["lower", "upper"]].to_numpy().T, self.record.params, self.bounds)
        return table.assign(lower=lower, upper=upper)


def snapped(ends: Array, estimates: Array | float, bounds: Array) -> Array:
    """Keep lower and upper ends within their bounds, and put on a bound those that miss it by rounding."""
    with np.errstate(invalid="ignore"):
        is_on_bound = np.abs(ends - bounds) <= _ON_BOUND * np.abs(bounds - estimates)
    return np.where(is_on_bound & np.isfinite(bounds), bounds, np.clip(ends, *bounds))


def with_margins(wald: pd.DataFrame, margins: dict[int, Margins], alpha: float, dfs: Array) -> pd.DataFrame:
    """Replace the p-values and intervals in those rows of a table that have margins."""
    if not margins:
        return wald
    estimates, errors, pvalues, lower, upper = (
        wald[name].to_numpy(copy=True) for name in ("estimate", "std_err", "pvalue", "lower", "upper")
    )
    for row, found in margins.items():
        below, above = found.at(float(critical_values(alpha, dfs[row])))
        lower[row] = estimates[row] - below
        upper[row] = estimates[row] + above
        pvalues[row] = t_pvalues(np.array(found.ratio(-estimates[row], errors[row])), dfs[row])
    return wald.assign(pvalue=pvalues, lower=lower, upper=upper)

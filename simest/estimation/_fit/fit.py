"""What a fit found, and what a replication takes over from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from simest._utils.blending import blend
from simest._utils.typing import Array
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.weights import Weights
from simest.estimation._emulator.design import Climb
from simest.estimation._emulator.regression import Terms
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.diagnostics import Diagnostics
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.small_samples.linear_replications import LinearReplications
from simest.estimation._intervals.criterion import EmulatedCriterion
from simest.estimation._problem.criterion import Criterion
from simest.estimation._report.reference import CovarianceNoise, Reference
from simest.estimation._search.edge import Edge
from simest.estimation._search.minimum import Minimum

# The squared misfit, in standard errors, that a root may keep for each moment.
_ROOT_TOLERANCE = 0.01
_ROOT_TOLERANCE_IF_NONSMOOTH = 0.5
# A moment that no parameter moves keeps its whole error, which chance can make this large.
_MISFIT_OF_UNMOVED_MOMENT = 10


@dataclass(frozen=True, eq=False)
class Emulation:
    """What is known of the moments around the point at which the search ended.

    Without a `climb` the emulator is linear, with the Jacobian of the search. `error` is the relative error of the
    standard errors at the last check: NaN if there was none, and infinite if none held. The moments
    are `smooth` if live points confirmed a derivative. The estimate `has_moved` if it is the emulator's
    minimum. `points` are those that the emulator asked for.
    """

    searched: Minimum
    error: float = math.nan
    smooth: bool = False
    climb: Climb | None = None
    has_curvature: bool = False
    has_moved: bool = False
    points: frozenset[bytes] = frozenset()

    @property
    def terms(self) -> Terms:
        return Terms.LINEAR if self.climb is None else self.climb.terms

    @property
    def needs_refits(self) -> bool:
        """Whether the moments bend too much across the region for a formula to give the estimate's spread."""
        return self.terms is Terms.RADIAL and not self.smooth


@dataclass(frozen=True, eq=False)
class Assessment:
    """The sandwich at the minimum, the degrees of freedom of its covariance, and what speaks against formulas.

    `variance_ratio` is the largest ratio of an estimate's variance in the data to that under a simulated covariance.
    """

    sandwich: Sandwich
    covariance_df: float
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    replications: LinearReplications | None = None
    is_near_unit_root: bool = False
    variance_ratio: float = math.nan


@dataclass(frozen=True, eq=False)
class Distributions:
    """The reference distributions of a fit. `inflation` is a matrix A that turns a covariance V into A V A'."""

    j_test: JTest
    reference: Reference
    inflation: Array | None = None

    def of_replication(self, j_test: JTest, data_df: float) -> Distributions:
        """Return these distributions for a replication with this J, whose covariance has `data_df`."""
        covariance_df = blend(j_test.covariance_df, data_df, self.j_test.replicated_share)
        return replace(self, j_test=replace(j_test, covariance_df=covariance_df))

    def with_noise(self, noise: CovarianceNoise) -> Distributions:
        """Return these distributions for a covariance that has this further noise."""
        return replace(self, reference=replace(self.reference, noise=noise))


@dataclass(frozen=True, eq=False)
class Misspecification:
    """What a misfit adds to the sandwich, in the free parameters.

    `curvature` is taken from the Hessian, and the `feedback` of weights that depend on the estimate is added to it.
    `jacobian_change` leads to a Jacobian from the data sets of `refine` too. Its noise adds `jacobian_noise` to the
    covariance of the gradient, where that of the fit's own data sets adds `own_jacobian_noise`. The errors of
    calibrated parameters move the gradient by `calibration`, through the Jacobian. The rows of `moves` span the region
    over which the `second_derivatives` hold.
    """

    curvature: Array
    feedback: Array
    jacobian_change: Array
    jacobian_noise: Array
    own_jacobian_noise: Array
    moves: Array
    second_derivatives: Array
    calibration: Array | None


@dataclass(frozen=True, eq=False)
class AllowedRegion:
    """The `share` that profiles should have in the intervals, and the emulator that gives them, if there is one.

    The intervals `have_settled` if the last live points moved none of their ends, or if Wald's hold.
    """

    share: float = 0.0
    criterion: EmulatedCriterion | None = None
    have_settled: bool = True
    n_evaluations: int = 0
    was_cut_short: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimated:
    """An estimate with all that a replication takes over from it.

    `control_cov` is the joint covariance of the statistics and the control variate, where that took replications to
    measure. `misspecification` is None if the covariance is the textbook one, and else counts with the share
    `allowance`. `criterion` is the one that the search minimised, and `converged` is its verdict.
    """

    final: Sandwich
    unadjusted: Sandwich
    minima: list[Minimum]
    emulation: Emulation
    weights: Weights
    criterion: Criterion
    noise: Noise
    assessment: Assessment
    distributions: Distributions
    control_cov: Array | None
    converged: bool
    n_evaluations: int
    misspecification: Misspecification | None = None
    allowance: float = 0.0

    @property
    def j_test(self) -> JTest:
        return self.distributions.j_test

    @cached_property
    def missed_root(self) -> float:
        """How far a just-identified model stays from the observed moments, or 0 if it meets them."""
        sandwich = self.unadjusted
        n_moments = len(sandwich.criterion.metric)
        if n_moments != len(sandwich.point.x):
            return 0.0
        # A user's own inequality is meant to be able to hold the estimate away from the root.
        if any(limit.label in self.final.at_bound() for limit in sandwich.space.inequalities):
            return 0.0
        allowed = n_moments * (_ROOT_TOLERANCE_IF_NONSMOOTH if self.minima[0].nonsmooth else _ROOT_TOLERANCE)
        allowed += _MISFIT_OF_UNMOVED_MOMENT * (n_moments - sandwich.rank)
        misfit = sandwich.criterion.misfit(sandwich.point.moments)
        return misfit if misfit**2 > allowed else 0.0

    @property
    def is_solution(self) -> bool:
        """Whether the search converged, and for a just-identified model to a root."""
        return bool(self.converged and not self.missed_root)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Estimated):
    """The estimate as it is reported (`final`), and before any adjustment (`unadjusted`).

    `fitted` are the live moments at the final estimate, and `edge` describes the one that stopped the search.
    `refusal` says why an adjustment was not made. The simulator seems to have `rounded` these parameters.
    A fit `was_cut_short` if `max_evaluations` left anything undone. It `depends_on_draws` if searches with other
    draws showed more simulation noise than the formula. `share_of_resampling` is what the finite number of resamples
    behind the weights adds to a variance.
    """

    fitted: Array
    share_of_resampling: float
    refusal: str
    was_cut_short: bool
    n_simulations: int
    n_failed: int
    edge: Edge | None
    rounded: tuple[str, ...] = ()
    depends_on_draws: bool = False
    region: AllowedRegion = field(default_factory=AllowedRegion)

"""What a fit found, and what a replication takes over from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from simest._utils.typing import Array
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.weights import Weights
from simest.estimation._emulator.design import Climb
from simest.estimation._emulator.regression import Terms
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.small_samples.linear_replications import LinearReplications
from simest.estimation._fit.small_samples.signs import Signs
from simest.estimation._problem.criterion import Criterion
from simest.estimation._report.reference import CovarianceNoise, Reference
from simest.estimation._search.edge import Edge
from simest.estimation._search.minimum import Minimum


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

    `measured_j_test` is there only if the tails are heavy.
    """

    sandwich: Sandwich
    covariance_df: float
    signs: Signs = field(default_factory=Signs)
    replications: LinearReplications | None = None
    fault_of_weights: str = ""
    is_near_unit_root: bool = False
    measured_j_test: JTest | None = None


@dataclass(frozen=True, eq=False)
class Distributions:
    """The reference distributions of a fit. `inflation` is a matrix A that turns a covariance V into A V A'."""

    j_test: JTest
    reference: Reference
    inflation: Array | None = None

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
class Fit:
    """The estimate as it is reported (`final`), and before any adjustment (`unadjusted`).

    `fitted` are the live moments at the final estimate, and `edge` describes the one that stopped the search.
    `criterion` is the one that the search minimised. `control_cov` is the joint covariance of the statistics and the
    control variate, where that took replications to measure. `refusal` says why an adjustment was not made.
    `misspecification` is None if the covariance is the textbook one, whether or not another was wanted.
    A fit `was_cut_short` if `max_evaluations` left anything undone. It `depends_on_draws` if searches with other
    draws showed more simulation noise than the formula.
    """

    final: Sandwich
    unadjusted: Sandwich
    fitted: Array
    minima: list[Minimum]
    emulation: Emulation
    weights: Weights
    criterion: Criterion
    noise: Noise
    assessment: Assessment
    distributions: Distributions
    wants_misspecification: bool
    misspecification: Misspecification | None
    depends_on_draws: bool
    control_cov: Array | None
    refusal: str
    converged: bool
    was_cut_short: bool
    n_evaluations: int
    n_simulations: int
    n_failed: int
    edge: Edge | None

    @property
    def j_test(self) -> JTest:
        return self.distributions.j_test


@dataclass(frozen=True, eq=False)
class WarmStart:
    """How a replication sets out from the fit that it repeats.

    Attributes
    ----------
    expected
        The mean statistics at the start, from which a first Newton step needs no simulation.
    steps
        The number of Newton steps that replace the search.
    inherits
        Whether what was expensive to measure is reused.
    exact
        Whether the search is as exact as a fit's.
    is_complete
        Whether the weights and the reference distributions are chosen anew, as a fit chooses them.
    keeps_misfit
        Whether the model misses the replication's population, as it misses the data.
    """

    fit: Fit
    expected: Array | None = None
    steps: int | None = None
    inherits: bool = True
    exact: bool = False
    is_complete: bool = False
    keeps_misfit: bool = False

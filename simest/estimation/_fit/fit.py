"""What a fit found, and what a replication takes over from it."""

from __future__ import annotations

from dataclasses import dataclass

from simest._utils.typing import Array
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._problem.criterion import Criterion
from simest.estimation._search.minimum import Minimum

# With so few degrees of freedom Hotelling's factor would be noise itself, so it stops here.
_LEAST_HOTELLING_FACTOR = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimate as it is reported (`final`), and before any adjustment (`unadjusted`).

    `criterion` is the one that the search minimised. `control_cov` is the joint covariance of the statistics and the
    control variate, where that took replications to measure.
    """

    final: Sandwich
    unadjusted: Sandwich
    minima: list[Minimum]
    criterion: Criterion
    noise: Noise
    control_cov: Array | None
    converged: bool
    n_evaluations: int
    n_simulations: int
    n_failed: int

    @property
    def j_df(self) -> int:
        return len(self.final.criterion.whitening.matrix) - self.final.rank

    def j_statistic(self) -> float:
        """The efficient criterion after one efficient step, which is chi-squared whatever the weights were.

        The inverse of a covariance with few degrees of freedom is too large, and Hotelling's factor undoes that.
        """
        hotelling = max(1 - (self.j_df + 1) / self.noise.data.effective_df, _LEAST_HOTELLING_FACTOR)
        return hotelling * self.final.linear_step(self.final.criterion.whitening.matrix).criterion


@dataclass(frozen=True, eq=False)
class WarmStart:
    """How a replication sets out from the fit that it repeats.

    `expected` are the mean statistics at the start. `steps` replaces the search by so many Newton steps. A replication
    that `inherits` reuses what was expensive to measure, and an `exact` one is solved as exactly as a fit.
    """

    fit: Fit
    expected: Array | None = None
    steps: int | None = None
    inherits: bool = True
    exact: bool = False

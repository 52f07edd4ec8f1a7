"""The checked arguments of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from simest._utils.memory import check_memory
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.weights import Weights
from simest.estimation._problem.calibrated import Calibrated
from simest.estimation._problem.constraints import Restriction
from simest.estimation._problem.problem import Problem
from simest.inference.resampling import Scheme


@dataclass(frozen=True)
class Options:
    """The arguments of `SimulatedEstimator.fit` that define the estimator. `fixed` holds calibrated values too."""

    fixed: dict[str, float]
    calibrated: Calibrated | None
    restrictions: list[Restriction]
    weights: Weights
    misspecified: bool | str
    cov_type: str | HAC | Scheme
    cov_reps: int | None
    control_variate: bool | str
    refine: int
    n_starts: int
    optimizer: str | Callable[..., Any] | None

    @property
    def is_adjusted(self) -> bool:
        """Whether the estimate takes a linear step after the search."""
        return bool(self.control_variate or self.refine)

    def check(self, problem: Problem) -> None:
        """Refuse what does not suit the problem, before any time is spent on the search."""
        if self.refine % problem.scheme.batch:
            raise ValueError(f"{problem.scheme} draws come in pairs, so refine must be even, not {self.refine}.")
        if self.refine or self.cov_reps or self.n_starts > 1:
            n_sets = self.refine + (self.cov_reps or 0) + 10 * self.n_starts
            n_values = n_sets * (len(problem.observed) + 8)
            check_memory(n_values, f"The moments of {n_sets:,} simulations", "Ask for fewer.")
        if self.control_variate:
            problem.check_control_variate()

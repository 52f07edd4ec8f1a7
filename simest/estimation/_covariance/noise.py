"""What a fit knows of the noise in its statistics, before the search and at an estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._covariance.methods import Method
from simest.estimation._covariance.parts import Covariance, CovarianceEstimate
from simest.estimation._covariance.simulation_noise import DETERMINISTIC, noise_over_fresh_batches
from simest.estimation._problem.evaluator import Evaluator

# A standard deviation is rounding error below this share of the moment's size,
_ROUNDING = 1e-13
# or, given the regressors, below this share of its unconditional one.
_CONDITIONAL_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of the data's statistics and of the simulated ones.

    `first` is the data's covariance as it was known before the search. A moment whose standard deviation is at most
    its `floor` counts as constant. The parts that are `settled` need no measurement at an estimate.
    """

    method: Method
    first: CovarianceEstimate
    data: CovarianceEstimate
    simulation: Array
    floor: Array
    data_is_settled: bool
    simulation_is_settled: bool

    @classmethod
    def before_search(cls, evaluator: Evaluator, method: Method, inherited: Noise | None = None) -> Noise:
        """Return what the data alone say. A replication takes what was expensive from the `inherited` noise."""
        problem = evaluator.problem
        if inherited is not None and method.is_expensive:
            data = inherited.data
            data_is_settled = True
        else:
            data = method.from_data(evaluator)
            data_is_settled = not method.needs_estimate(problem)
        if not np.isfinite(data.matrix).all():
            raise ValueError("The covariance of the moments overflows. Rescale the data.")
        simulation = data.matrix / problem.n_sim
        if inherited is not None and not problem.has_plain_draws:
            simulation = inherited.simulation
        simulation_is_settled = problem.has_plain_draws or inherited is not None
        floor = _ROUNDING * np.abs(problem.observed)
        return cls(method, data, data, simulation, floor, data_is_settled, simulation_is_settled)

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.data.matrix, self.simulation)

    @property
    def needs_estimate(self) -> bool:
        return not (self.data_is_settled and self.simulation_is_settled)

    @property
    def description(self) -> str:
        if self.method.conditional:
            return f"{self.data.description}, conditional on regressors"
        return self.data.description

    @property
    def notes(self) -> list[str]:
        """What the summary should say of how the noise was measured."""
        if self.method.note:
            return [self.method.note]
        if not self.simulation.any():
            return [DETERMINISTIC]
        return []

    def made_conditional(self) -> Noise:
        """Return the noise of a simulator that proved to hold regressors of its own."""
        return replace(self, method=replace(self.method, conditional=True), data_is_settled=False)

    def at(self, evaluator: Evaluator, theta: Array, keep_expensive: bool = False) -> Noise:
        """Return the noise at an estimate. With `keep_expensive`, only what is cheap is measured again."""
        problem = evaluator.problem
        data = self.data
        if not self.data_is_settled and not (keep_expensive and self.method.is_expensive):
            data = self.method.at(evaluator, theta, self.first)
        simulation = self.simulation
        if problem.has_plain_draws:
            simulation = data.matrix / problem.n_sim
        elif not self.simulation_is_settled and not keep_expensive:
            simulation = noise_over_fresh_batches(evaluator, theta, self.method.noise_reps)
        floor = self.floor
        if self.method.conditional:
            # A moment of the regressors alone keeps no variance but rounding error.
            floor = np.maximum(floor, _CONDITIONAL_ROUNDING * np.sqrt(self.first.matrix.diagonal()))
        return replace(self, data=data, simulation=simulation, floor=floor)

    def without_rows(self) -> Noise:
        """Return the noise without the contributions behind it, which are as large as the data."""
        return replace(self, first=replace(self.first, rows=None), data=replace(self.data, rows=None))

"""A time series' statistics of L lags, matched by `nobs` independent paths of L + 1 periods (Forneron 2019)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from simest._data.labels import aligned
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import warn
from simest.draws.seeding import generator
from simest.draws.short_paths import PathLayout, PathShocks
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.problem import Batch, Problem, Simulated
from simest.exceptions import SimulationWarning
from simest.models.markov import ShortPaths

# One sample differs from stationary paths once 1 - autocorrelation falls below this number over nobs,
_PERIODS_OF_MEMORY = 12
# where the limit on the autocorrelation stays within this range.
_PERSISTENCE_RANGE = (0.8, 0.95)


@dataclass(frozen=True, kw_only=True, eq=False)
class ShortPathProblem(DataProblem):
    """Each low-discrepancy point drives one short path. A batch without a scheme is still of whole series."""

    simulates_replicas: ClassVar[bool] = False

    @property
    def _path_model(self) -> ShortPaths:
        if not isinstance(self.model, ShortPaths):
            raise ValueError(
                "QMCMD simulates a time series as many short paths, so it needs the model's one-step transition. "
                "Describe the model with simest.MarkovModel, or use SMM or IndirectInference with refine=."
            )
        return self.model

    @property
    def _path_layout(self) -> PathLayout:
        model = self._path_model
        periods = (self.statistics.plug_in.lags or 0) + 1
        return PathLayout(self.layout, model.first_shocks, model.path_steps(periods), self.nobs)

    def checked(self) -> Self:
        if self.sample.weights is not None:
            raise ValueError("sample_weights does not apply to the short paths of QMCMD. Use SMM or IndirectInference.")
        layout = self._path_layout
        self.statistics.plug_in.check_short_paths(self.sample)
        layout.check(self.scheme, self.n_sim)
        self._warn_of_unit_root()
        return self

    def _warn_of_unit_root(self) -> None:
        series = self.sample.without_holes().endog.reshape(self.nobs, -1)
        series = series - series.mean(axis=0)
        variation = np.maximum(np.sum(series**2, axis=0), np.finfo(float).tiny)
        persistence = np.max(np.sum(series[1:] * series[:-1], axis=0) / variation)
        if persistence > np.clip(1 - _PERIODS_OF_MEMORY / self.nobs, *_PERSISTENCE_RANGE):
            warn(
                f"The series is near a unit root (autocorrelation {persistence:.3f}). Short stationary paths then "
                "differ from one finite sample, so QMCMD is biased. Use IndirectInference with refine=.",
                SimulationWarning,
            )

    def check_control_variate(self) -> None:
        if not self.statistics.plug_in.offers("simulate"):
            Problem.check_control_variate(self)
        raise ValueError(
            "control_variate does not apply to the short paths of QMCMD, whose shocks it cannot share. Use refine=."
        )

    def draw(self, batch: Batch) -> Any:
        if batch.scheme is None:
            return super().draw(batch)
        return self._path_layout.draw(batch.scheme, generator(self.seed, *batch.key), batch.size)

    def select(self, shocks: Any, sets: slice) -> Any:
        if isinstance(shocks, PathShocks):
            return PathShocks(shocks.first[sets], shocks.periods[sets])
        return super().select(shocks, sets)

    def simulate(self, thetas: Array, shocks: Any, strict: bool = False) -> Simulated:
        if not isinstance(shocks, PathShocks):
            return super().simulate(thetas, shocks, strict)
        tasks = [(theta, first, periods) for theta in thetas for first, periods in zip(*shocks, strict=True)]
        values = stack(lambda task: self._path_statistics(*task), tasks, self.moment_names, strict)
        return Simulated(values.reshape(len(thetas), len(shocks.first), -1))

    def _path_statistics(self, theta: Array, first: Any, periods: Any) -> Array:
        paths = self._path_model.short_paths(theta, first, periods, self.sample)
        is_outcome = np.isnan(paths) & (self.sample.missing == "keep")
        if not np.all(np.isfinite(paths) | is_outcome):
            return np.full(len(self.observed), np.nan)
        return aligned(self.statistics.plug_in.path_statistics(paths, self.sample), self.moment_names)

"""Moments and their covariance without the data, matched by a function that simulates moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from simest._data.labels import aligned, labelled
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import generator
from simest.estimation._problem.matrices import square_matrix
from simest.estimation._problem.problem import Batch, Problem, Simulated
from simest.models.base import Model
from simest.models.parameters import named_values
from simest.models.solving import solution_at


@dataclass(frozen=True, kw_only=True, eq=False)
class PublishedProblem(Problem):
    """``simulate_moments(params, rng)`` gives the counterparts of the moments. Labelled ones match by name."""

    cov: Array
    simulate_moments: Callable[..., Any]
    has_labels: bool

    @classmethod
    def of(cls, moments: Any, cov: Any, simulate_moments: Callable[..., Any], model: Model, seed: int) -> Self:
        values, labels = labelled(moments, "moments")
        if values.ndim > 1:
            raise ValueError(f"moments must be a vector, but it has shape {values.shape}.")
        observed = np.atleast_1d(values).copy()
        if labels is None and isinstance(cov, pd.DataFrame):
            labels = labelled(cov, "cov")[1]
        names = labels or [f"m{i + 1}" for i in range(len(observed))]
        return cls(
            model=model,
            observed=observed,
            moment_names=names,
            n_sim=1,
            scheme=PseudoRandom(),
            seed=seed,
            cov=square_matrix(cov, names, "cov"),
            simulate_moments=simulate_moments,
            has_labels=labels is not None,
        )

    @property
    def description(self) -> str:
        return "published moments"

    @property
    def known_covariance(self) -> Array:
        return self.cov

    @property
    def may_be_deterministic(self) -> bool:
        return True

    def start(self, known: Mapping[str, float]) -> Array:
        return np.array(list(named_values(self.model.start, "start", self.model.vectors).values()))

    def draw(self, batch: Batch) -> Array:
        """Return a seed for each simulation."""
        return generator(self.seed, *batch.key).integers(2**63, size=batch.size)

    def simulate(self, thetas: Array, shocks: Array, strict: bool = False) -> Simulated:
        tasks = [(theta, int(seed)) for theta in thetas for seed in shocks]
        values = stack(lambda task: self._moments(*task), tasks, self.moment_names, strict)
        return Simulated(values.reshape(len(thetas), len(shocks), -1))

    def _moments(self, theta: Array, seed: int) -> Array:
        result = self.simulate_moments(solution_at(self.model, theta).get(), np.random.default_rng(seed))
        if not self.has_labels and result is not None:
            result = labelled(result, "The simulated moments")[0]
        values = aligned(result, self.moment_names)
        if values.ndim > 1:
            raise ValueError(f"simulate_moments returned shape {values.shape}, not {self.observed.shape}.")
        return values

"""The statistics of a data set, matched by simulated data sets with another number of rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from simest._data.form import Form
from simest._data.sample import Sample
from simest._data.trials import attempt
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.draws.layout import Layout, each
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import generator
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.problem import Batch, Problem, Simulated
from simest.models.base import Model

# A statistic is a total if repeating the data multiplies it by 2, to within this. A mean stays as it is.
_TOTAL = 0.01


def resized(sample: Sample, nobs: int) -> Sample:
    """Return the design of a data set of `nobs` rows. Its regressors, groups and holes repeat those of `sample`.

    Without regressors the simulated units are drawn from the population itself, and need no sampling weights.
    """
    check_memory(nobs * (sample.endog[0].size + 3), f"Data sets of nobs={nobs:,} rows", "Ask for fewer.")
    n_copies, n_more = divmod(nobs, sample.nobs)
    if sample.exog is not None and n_more:
        raise ValueError(
            f"Simulations repeat the {sample.nobs:,} rows of exog, so nobs must be a multiple of that, not {nobs:,}. "
            "Use n_sim= for precision, or simest.Targets with SMM.from_moments for a simulator with its own regressors."
        )
    copies = np.arange(nobs) // sample.nobs
    rows = np.append(np.tile(np.arange(sample.nobs), n_copies), _in_order_of_units(sample)[:n_more])
    groups = None
    if sample.groups is not None:
        groups = np.unique(copies * sample.n_groups + sample.groups[rows], return_inverse=True)[1]
    design = replace(sample.take(rows, groups), description=f"a data set of nobs={nobs:,} rows")
    design = replace(
        design, endog_form=_of_length(design.endog_form, nobs), exog_form=_of_length(design.exog_form, nobs)
    )
    return design if sample.exog is not None else replace(design, weights=None)


def with_whole_copies(model: Model, sample: Sample) -> Model:
    """Round `nobs` to a multiple of the rows of exog, if the user cannot know how many were left after dropping."""
    if model.nobs is None or sample.exog is None or sample.missing != "drop" or sample.rows_are_as_given:
        return model
    return model.copy_with(nobs=max(round(model.nobs / sample.nobs), 1) * sample.nobs)


def _of_length(form: Form, nobs: int) -> Form:
    if form.index is None or len(form.index) == nobs:
        return form
    return replace(form, index=pd.RangeIndex(nobs))


def _in_order_of_units(sample: Sample) -> Array:
    """Order the rows so that the first few are whole units, and resemble the rest."""
    if sample.is_series:
        return np.arange(sample.nobs)
    ranks = np.random.default_rng(0).permutation(sample.n_groups)
    return np.argsort(ranks if sample.groups is None else ranks[sample.groups], kind="stable")


class _Replicas(NamedTuple):
    """For each replica of the observed data: the shocks of the data sets that it is cut from, and its rows."""

    shocks: Any
    rows: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class OtherSizeProblem(DataProblem):
    """The search's data sets have `model.nobs` rows. A batch without a scheme is cut to the observed size."""

    simulates_replicas: ClassVar[bool] = False

    @cached_property
    def simulated_design(self) -> DataProblem:
        assert self.model.nobs is not None
        design = resized(self.sample, self.model.nobs)
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        layout = Layout(self.model.shocks, design, self.model.burn)
        parts.update(sample=design, layout=layout, resampled_contributions=None)
        return DataProblem(**parts)

    @property
    def _sets_per_replica(self) -> int:
        return math.ceil(self.nobs / self.simulated_design.nobs)

    def checked(self) -> Self:
        if self._sets_per_replica > 1 and not self.rows_are_exchangeable:
            raise ValueError(
                f"A time series, or data with groups, needs simulated data sets of at least its own {self.nobs:,} "
                f"rows, but the model has nobs={self.model.nobs:,}. Raise it and lower n_sim, or use simest.Targets "
                "with SMM.from_moments."
            )
        self._refuse_totals()
        return replace(self, model=self.simulated_design.checked().model)

    def _refuse_totals(self) -> None:
        doubled = attempt(lambda: self.statistics.of(resized(self.sample, 2 * self.nobs)))
        once = attempt(lambda: self.statistics.of(resized(self.sample, self.nobs)))
        if doubled is None or once is None or self.matches_score or self.sample.dynamic:
            return
        totals = np.flatnonzero(np.abs(doubled / once - 2) < _TOTAL)
        if len(totals):
            raise ValueError(
                f"The moments {listing(self.moment_names[i] for i in totals)} grow with the number of rows, so they "
                "cannot be matched under Model(nobs=). Use means and shares in place of sums and counts."
            )

    def check_control_variate(self) -> None:
        if not self.statistics.plug_in.offers("simulate"):
            Problem.check_control_variate(self)
        raise ValueError(
            "control_variate does not apply under Model(nobs=), whose shocks it cannot share. Use refine=."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, f"Each simulated data set has {self.model.nobs:,} rows.")

    @property
    def draw_size(self) -> int:
        return self.simulated_design.draw_size * self._sets_per_replica

    def draw(self, batch: Batch) -> Any:
        if batch.scheme is not None:
            return self.simulated_design.draw(batch)
        return self._draw_replicas(generator(self.seed, *batch.key), batch.size)

    def _draw_replicas(self, rng: np.random.Generator, size: int) -> _Replicas:
        design = self.simulated_design
        shocks = design.layout.draw(PseudoRandom(), rng, size * self._sets_per_replica)
        shocks = each(lambda values: values.reshape(size, -1, *values.shape[1:]), shocks)
        if not self.rows_are_exchangeable:
            return _Replicas(shocks, np.tile(np.arange(self.nobs), (size, 1)))
        # A simulator may order its rows by type, so the first ones would not be typical.
        n_rows = design.nobs * self._sets_per_replica
        return _Replicas(shocks, np.array([rng.choice(n_rows, self.nobs, replace=False) for _ in range(size)]))

    def select(self, shocks: Any, sets: slice) -> Any:
        if isinstance(shocks, _Replicas):
            return _Replicas(super().select(shocks.shocks, sets), shocks.rows[sets])
        return super().select(shocks, sets)

    def simulate(self, thetas: Array, shocks: Any, strict: bool = False) -> Simulated:
        if not isinstance(shocks, _Replicas):
            return Simulated(self.simulated_design.simulate(thetas, shocks, strict).statistics)
        values = [[self.statistics_of(data)[0] for data in self.data_chunks(theta, shocks, strict)] for theta in thetas]
        return Simulated(np.array(values))

    def simulate_data(self, thetas: Array, shocks: Any, strict: bool = False) -> Array:
        if not isinstance(shocks, _Replicas):
            return self.simulated_design.simulate_data(thetas, shocks, strict)
        return np.array([np.concatenate(list(self.data_chunks(theta, shocks, strict))) for theta in thetas])

    def data_chunks(self, theta: Array, shocks: Any, strict: bool = False) -> Iterator[Array]:
        if not isinstance(shocks, _Replicas):
            yield from self.simulated_design.data_chunks(theta, shocks, strict)
            return
        for index, rows in enumerate(shocks.rows):
            own = each(lambda values: values[index], shocks.shocks)  # noqa: B023
            pooled = np.concatenate(self.simulated_design.simulate_data(theta[None], own, strict)[0])
            yield pooled[None, rows]

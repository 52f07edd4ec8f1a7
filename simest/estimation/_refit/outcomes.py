"""Other statistics than the matched ones, in data that the fitted model simulates with all its columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.form import Form
from simest._data.labels import default_names, observed_labels
from simest._data.sample import Sample
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest._utils.validation import NUMERIC_KINDS, check_count, listing
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.joint import as_plug_in
from simest.draws.layout import Layout
from simest.draws.seeding import Stream, generator
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.files import read_moments
from simest.estimation._problem.other_size import resized
from simest.estimation._problem.problem import Batch, Problem
from simest.estimation._problem.published import PublishedProblem, Source, with_generator
from simest.estimation._problem.statistics import Statistics
from simest.models.solving import named_columns, of_solution


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcomes(DataProblem):
    """Whole simulated data sets, whose first columns are those of `observable` and whose others are latent.

    `texts` are the simulator's columns that hold no numbers, and were left out.
    """

    observable: Sample
    texts: tuple[Any, ...] = ()

    @classmethod
    def in_design(cls, problem: DataProblem, design: Sample, theta: Array) -> Outcomes:
        """Find out which latent columns the simulator returns for a design."""
        layout = Layout(problem.model.shocks, design, problem.model.burn)
        parts = {field.name: getattr(problem, field.name) for field in fields(DataProblem)}
        parts.update(sample=design, observable=design, layout=layout)
        outcomes = cls(**parts)
        observed = observed_labels(design.endog_form)
        if observed is None:
            return outcomes
        table = named_columns(problem.model, theta, outcomes.draw(Batch((Stream.PROBE,), 1)), design)
        if table is None or table.shape[1] <= len(observed):
            return outcomes
        others = table.loc[:, ~table.columns.map(str).isin(observed.map(str))]
        is_number = np.array([dtype.kind in NUMERIC_KINDS for dtype in others.dtypes])
        sample = _widened(design, observed, others.loc[:, is_number])
        return replace(outcomes, sample=sample, texts=tuple(others.columns[~is_number]))

    def _admits(self, data: Array) -> bool:
        columns = data.reshape(len(data), self.nobs, -1)[..., : self.observable.endog[0].size]
        return self.observable.admits(columns.reshape(-1, *self.observable.endog.shape))

    def statistics_of(self, data: Array) -> Array:
        if not self._admits(data):
            return np.full((len(data), len(self.observed)), np.nan)
        return self.statistics.of_many(data, self.sample)

    def fresh_sample(self, theta: Array, rng: np.random.Generator) -> Sample:
        data = self.simulate_data(theta[None], self._draw_replicas(rng, 1), strict=True)[0]
        if not self._admits(data):
            raise ValueError(f"The simulated data hold NaN or infinity. {self.nan_advice}".strip())
        return self.sample.with_endog(data[0])

    def measuring(self, statistic: Callable[..., Any] | Auxiliary, theta: Array) -> Outcomes:
        """Return the problem that computes `statistic` in place of the matched ones."""
        plug_in = as_plug_in(statistic)
        try:
            statistics = Statistics.observe(plug_in, self.fresh_sample(theta, generator(self.seed, Stream.PROBE)))
        except (AttributeError, KeyError) as error:
            if self.texts:
                error.add_note(f"The latent columns {listing(self.texts)} were left out. Code them as numbers.")
            raise
        names = statistics.names
        return replace(self, statistics=statistics, observed=np.zeros(len(names)), moment_names=names)


def _widened(design: Sample, observed: pd.Index, latent: pd.DataFrame) -> Sample:
    if latent.empty:
        return design
    form = design.endog_form
    kinds = tuple((len(observed) + position, kind) for position, kind in Form.of(latent).kinds)
    form = replace(form, columns=observed.append(latent.columns), name=None, kinds=form.kinds + kinds)
    padding = np.zeros((design.nobs, latent.shape[1]), dtype=bool)
    holes = design.holes
    if holes is not None:
        # Where a regressor is missing, the simulator cannot know a latent value either.
        lacks_regressor = np.isnan(design.regressors).any(axis=1, keepdims=True)
        holes = np.column_stack([holes, padding | lacks_regressor])
    # NaN in a latent column is an outcome, such as the age of retirement of someone who still works.
    missing = "keep" if latent.isna().any(axis=None) else design.missing
    return replace(
        design, endog=np.column_stack([design.endog, padding]), endog_form=form, holes=holes, missing=missing
    )


def simulate_one(
    problem: DataProblem, theta: Array, nobs: int | None, rng: np.random.Generator
) -> Array | pd.Series | pd.DataFrame:
    """Return one data set in the user's form, by default of the size of the fit's own."""
    design = problem.simulated_design.sample
    nobs = design.nobs if nobs is None else check_count(nobs, "nobs")
    check_memory(nobs * design.endog[0].size, f"The data of nobs={nobs:,} rows", "Ask for fewer.")
    # A simulator that draws for itself, and has no regressors, cannot be told how many rows to return.
    has_own_size = problem.layout.own_generator and design.exog is None
    if nobs != design.nobs and not has_own_size:
        design = resized(problem.sample, nobs)
    outcomes = Outcomes.in_design(problem, design, theta)
    if nobs == design.nobs:
        return outcomes.sample.endog_form.wrap(outcomes.fresh_sample(theta, rng).endog)
    if not problem.rows_are_exchangeable:
        raise ValueError(
            'With shocks="rng" the simulator sets the length of a series or a panel itself, so nobs does not apply. '
            "Declare its shocks with Normal() or Uniform()."
        )
    pooled = np.concatenate([outcomes.fresh_sample(theta, rng).endog for _ in range(math.ceil(nobs / design.nobs))])
    return outcomes.sample.endog_form.wrap(pooled[np.sort(rng.choice(len(pooled), nobs, replace=False))])


def simulated_by(problem: Problem, statistic: Callable[..., Any], theta: Array) -> PublishedProblem:
    """Return a fit from moments with `statistic` in the place of its `simulate_moments`."""
    assert isinstance(problem, PublishedProblem)
    function = with_generator(statistic, "statistic")
    result = of_solution(problem.model, lambda one: function(one, generator(problem.seed, Stream.PROBE)), theta)
    values, labels = read_moments(result, "The statistics")
    zeros = np.zeros(len(values))
    return replace(
        problem,
        simulate_moments=function,
        observed=zeros,
        moment_names=labels or default_names(len(values)),
        sources=(Source(zeros, labels, np.diag(zeros)),),
        without_target={},
        jacobian=None,
        returned=[],
    )

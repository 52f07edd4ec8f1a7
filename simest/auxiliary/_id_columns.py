"""Columns that a moments function groups by. In a resample, the copies of a unit must get ids of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simest._data.form import Form
from simest._data.ids import is_nested, numbers_within
from simest._data.sample import Sample
from simest._utils.typing import Array


@dataclass(frozen=True)
class IdColumn:
    """A column of the regressors, or else of the outcomes, that names the groups or units within them.

    New ids count up from `first`, the least of the user's, so that those which index an array still do.
    """

    in_exog: bool
    position: int
    first: float = 0.0

    def values(self, sample: Sample) -> Array:
        return self._table(sample)[:, self.position]

    def form(self, sample: Sample) -> Form:
        return sample.exog_form if self.in_exog else sample.endog_form

    def renumbered(self, resample: Sample) -> Sample:
        """Number the units anew, so that the copies of a group share no id."""
        assert resample.groups is not None
        return self._with_numbers(resample, numbers_within(self.values(resample), resample.groups))

    def shuffled(self, sample: Sample) -> Sample:
        """Give the units other numbers. That changes nothing for a function that only groups by them."""
        codes, labels = pd.factorize(self.values(sample))
        return self._with_numbers(sample, np.random.default_rng(0).permutation(len(labels))[codes])

    def _table(self, sample: Sample) -> Array:
        return sample.regressors if self.in_exog else sample.endog.reshape(sample.nobs, -1)

    def _with_numbers(self, sample: Sample, numbers: Array) -> Sample:
        table = self._table(sample).copy()
        table[:, self.position] = self.first + numbers
        if self.in_exog and sample.exog is not None:
            return replace(sample, exog=table.reshape(sample.exog.shape))
        return replace(sample, endog=table.reshape(sample.endog.shape))


def id_like_columns(sample: Sample) -> list[IdColumn]:
    """Return the columns of whole numbers in which no value belongs to two groups."""
    if sample.groups is None:
        return []
    columns = [IdColumn(False, position) for position in range(sample.endog[0].size)]
    columns += [IdColumn(True, position) for position in range(sample.regressors.shape[1])]
    # Labels have no further values to give to the copies of a unit.
    columns = [column for column in columns if column.position not in dict(column.form(sample).labels)]
    whole = [column for column in columns if np.all(column.values(sample) % 1 == 0)]
    nested = [column for column in whole if is_nested(pd.factorize(column.values(sample))[0], sample.groups)]
    return [replace(column, first=column.values(sample).min()) for column in nested]

"""Users' data, held as NumPy arrays beside their labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simest._data.form import PLAIN, USUAL, Style
from simest._data.form import Form as Form
from simest._utils.typing import Array


@dataclass(frozen=True)
class Sample:
    """A data set and its dependence structure, as models and plug-ins receive it.

    Attributes
    ----------
    endog : ndarray
        The outcomes, a row per observation.
    exog : ndarray or None
        The regressors, a row per observation.
    groups : ndarray or None
        The cluster of each row, numbered from 0.
    dynamic : bool
        Whether the rows are a time series, or with `groups` one for each group. They are then in time order.
    notes : tuple of str
        What was done to the data as the user gave them, such as sorting. The summary shows these.
    description : str
        What a message calls this data set.
    """

    endog: Array
    exog: Array | None = None
    groups: Array | None = None
    dynamic: bool = False
    endog_form: Form = PLAIN
    exog_form: Form = PLAIN
    notes: tuple[str, ...] = ()
    description: str = "the data"

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.endog)

    @cached_property
    def n_groups(self) -> int:
        """The number of clusters; without groups each row is one."""
        return self.nobs if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def is_constant(self) -> bool:
        """Whether all rows of `endog` are equal."""
        return not np.count_nonzero(self.endog != self.endog[0])

    @property
    def is_series(self) -> bool:
        """Whether the rows are one time series."""
        return self.dynamic and self.groups is None

    @property
    def regressors(self) -> Array:
        """`exog` as a matrix, which has no columns if there is no `exog`."""
        if self.exog is None:
            return np.empty((self.nobs, 0))
        return self.exog.reshape(self.nobs, -1)

    @property
    def exog_names(self) -> list[str]:
        """The labels of the regressors. Unlabelled ones are ``const``, ``x1``, ``x2``, ..."""
        form = self.exog_form
        count = self.regressors.shape[1]
        if form.columns is not None or form.name is not None:
            return form.names(count, "x")
        constants = np.flatnonzero(np.all(self.regressors == 1, axis=0))
        if len(constants) == 0:
            return form.names(count, "x")
        names = form.names(count - 1, "x")
        names.insert(constants[0], "const")
        return names

    def series(self, user: str) -> Array:
        """Return `endog` as one column. If it has more, the error says that `user` needs one."""
        if self.endog.size != self.nobs:
            raise ValueError(f"{user} needs one column of endog, but endog has shape {self.endog.shape}.")
        return self.endog.reshape(-1)

    def arguments(self, endog: Array, style: Style = USUAL) -> tuple[Any, ...]:
        """Return `endog`, and `exog` if there is one, in the forms that the user gave."""
        if self.exog is None:
            return (self.endog_form.wrap(endog, style),)
        return self.endog_form.wrap(endog, style), self.exog_form.wrap(self.exog, style)

    def with_endog(self, endog: Array) -> Sample:
        """Return the same design with simulated outcomes."""
        return replace(self, endog=endog, description="a simulated data set")

    def select(self, rows: Array, groups: Array | None = None) -> Sample:
        """Return some rows with their own labels. `groups` renumbers clusters, so that one given twice is two."""
        return replace(
            self.take(rows, groups),
            endog_form=self.endog_form.take(rows),
            exog_form=self.exog_form.take(rows),
            description="a part of the data",
        )

    def take(self, rows: Array, groups: Array | None = None) -> Sample:
        """Return resampled rows. `groups` renumbers clusters, so that one drawn twice counts as two."""
        if groups is None and self.groups is not None:
            groups = pd.factorize(self.groups[rows])[0]
        return replace(
            self,
            endog=self.endog.take(rows, axis=0),
            exog=None if self.exog is None else self.exog.take(rows, axis=0),
            groups=groups,
            endog_form=self._leading(self.endog_form, len(rows)),
            exog_form=self._leading(self.exog_form, len(rows)),
            description="a bootstrap resample of the data",
        )

    def _leading(self, form: Form, n_rows: int) -> Form:
        """Reuse the leading labels for a resample, since repeated ones would make pandas align rows wrongly."""
        return form.take(np.arange(n_rows)) if n_rows < self.nobs else form

"""Users' data, held as NumPy arrays beside their labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simest._data.form import PLAIN, USUAL, Style
from simest._data.form import Form as Form
from simest._data.ids import id_levels, with_new_id_levels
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
    weights : ndarray or None
        The sampling weight of each row.
    missing : {"raise", "drop", "mask", "keep"}
        The estimator's argument. Under the last two, `endog` may hold NaN.
    holes : ndarray or None
        Under ``"mask"``, the entries of `endog` that are NaN in every data set.
    groups_are_sorted : bool
        Whether the numbers in `groups` follow the order of the user's labels.
    rows_are_as_given : bool
        Whether no row of the user's was moved or dropped.
    is_resample : bool
        Whether the rows were drawn from other data, so that ids among the columns may repeat across groups.
    """

    endog: Array
    exog: Array | None = None
    groups: Array | None = None
    dynamic: bool = False
    endog_form: Form = PLAIN
    exog_form: Form = PLAIN
    notes: tuple[str, ...] = ()
    description: str = "the data"
    weights: Array | None = None
    missing: str = "raise"
    holes: Array | None = None
    groups_are_sorted: bool = True
    rows_are_as_given: bool = True
    is_resample: bool = False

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
    def allows_nan(self) -> bool:
        """Whether the outcomes, and the contributions made of them, may be NaN."""
        return self.missing in ("mask", "keep")

    @property
    def is_plain(self) -> bool:
        """Whether every row counts, and all count the same."""
        return self.weights is None and not self.allows_nan

    @cached_property
    def is_complete(self) -> Array:
        """Whether each row has all its outcomes."""
        return np.isnan(self.endog).reshape(self.nobs, -1).sum(axis=1) == 0

    @cached_property
    def relative_weights(self) -> Array:
        """The sampling weights, scaled to a mean of one. Without any they are ones."""
        if self.weights is None:
            return np.ones(self.nobs)
        return self.weights / self.weights.mean()

    @cached_property
    def group_weights(self) -> Array | None:
        """The relative weight of each group, or None if the rows of some group differ in theirs."""
        if self.groups is None:
            return self.relative_weights
        by_group = np.empty(self.n_groups)
        by_group[self.groups] = self.relative_weights
        if not np.allclose(by_group[self.groups], self.relative_weights, rtol=1e-9, atol=0):
            return None
        return by_group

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

    @property
    def label_columns(self) -> list[str]:
        """The names of the columns that hold text or categories, which the arrays hold as codes."""
        forms = (self.endog_form, self.exog_form)
        return [form.names(1, "x")[position] for form in forms for position, _ in form.labels]

    def refuse_labels(self, user: str) -> None:
        """Refuse columns of text or categories, whose codes `user` would take for numbers."""
        for name, form in (("endog", self.endog_form), ("exog", self.exog_form)):
            for position, labels in form.labels:
                raise ValueError(
                    f"{name} column {form.names(1, 'x')[position]!r} holds text, such as {labels.values[0]!r}, and "
                    f"{user} needs numbers. Convert it first, as with pandas.get_dummies or "
                    "read_stata(convert_categoricals=False), or match auxiliary.Regression or a moments function."
                )

    def arguments(self, endog: Array, style: Style | bool = USUAL, *, typed: bool = False) -> tuple[Any, ...]:
        """Return `endog`, and `exog` if there is one, in the forms that the user gave.

        They hold floats. With `typed`, or True in place of `style`, integers and booleans keep their types.
        """
        if not isinstance(style, Style):
            style = Style(typed=bool(style))
        if typed:
            style = replace(style, typed=True)
        if self.exog is None:
            return (self.endog_form.wrap(endog, style),)
        return self.endog_form.wrap(endog, style), self.exog_form.wrap(self.exog, style)

    def _with(self, **changes: object) -> Sample:
        """Do what `dataclasses.replace` does in a fifth of its time, since every data set and resample needs it."""
        changed = object.__new__(type(self))
        own = vars(self)
        vars(changed).update({name: own[name] for name in self.__dataclass_fields__}, **changes)
        return changed

    def with_endog(self, endog: Array) -> Sample:
        """Return the same design with simulated outcomes. They get the sample's `holes`, if they are of its size."""
        if self.holes is not None and endog.shape == self.holes.shape:
            endog = np.where(self.holes, np.nan, endog)
        return self._with(endog=endog, description="a simulated data set")

    def admits(self, endogs: Array) -> bool:
        """Tell whether simulated outcomes, of one data set or a stack of them, are finite wherever they must be."""
        if self.missing == "keep":
            return not np.isinf(endogs).any()
        if self.holes is not None:
            return bool(np.all(np.isfinite(endogs) | self.holes))
        return bool(np.isfinite(endogs).all())

    def complete_rows(self) -> Sample:
        """Return the rows that have all their outcomes."""
        part = self.select(np.flatnonzero(self.is_complete))
        return replace(part, missing="drop", holes=None, description=self.description)

    def without_holes(self) -> Sample:
        """Return complete data that resemble these, for checks and start values.

        Independent rows of one outcome are left out. Otherwise a hole takes the value before it, or else after it.
        """
        if not self.allows_nan:
            return self
        if not self.dynamic and self.endog.size == self.nobs:
            return self.complete_rows()
        table = pd.DataFrame(self.endog.reshape(self.nobs, -1))
        if self.dynamic and self.groups is not None:
            table = table.groupby(self.groups).ffill().groupby(self.groups).bfill()
        elif not self.dynamic:
            table = table.ffill(axis=1).bfill(axis=1)
        endog = table.ffill().bfill().to_numpy().reshape(self.endog.shape)
        return replace(self, endog=endog, missing="raise", holes=None)

    def select(self, rows: Array, groups: Array | None = None) -> Sample:
        """Return some rows with their own labels. `groups` renumbers clusters, so that one given twice is two."""
        return replace(
            self._rows(rows, groups),
            endog_form=self.endog_form.take(rows),
            exog_form=self.exog_form.take(rows),
            description="a part of the data",
        )

    def take(self, rows: Array, groups: Array | None = None) -> Sample:
        """Return resampled rows. `groups` renumbers clusters, so that one drawn twice counts as two."""
        resample = self._rows(rows, groups)
        return resample._with(
            endog_form=self._resampled_form(self.endog_form, rows, resample.groups),
            exog_form=self._resampled_form(self.exog_form, rows, resample.groups),
        )

    def _rows(self, rows: Array, groups: Array | None) -> Sample:
        if groups is None and self.groups is not None:
            groups = pd.factorize(self.groups[rows])[0]
        return self._with(
            endog=self.endog.take(rows, axis=0),
            exog=None if self.exog is None else self.exog.take(rows, axis=0),
            groups=groups,
            description="a bootstrap resample of the data",
            weights=None if self.weights is None else self.weights.take(rows),
            holes=None if self.holes is None else self.holes.take(rows, axis=0),
            is_resample=True,
        )

    @cached_property
    def _id_levels(self) -> list[int]:
        index = self.exog_form.index if self.endog_form.index is None else self.endog_form.index
        return id_levels(index, self.groups)

    def _resampled_form(self, form: Form, rows: Array, groups: Array | None) -> Form:
        """Label a resample without repeating a label, which would make pandas align rows or merge units wrongly."""
        if form.index is not None and groups is not None and self._id_levels:
            return replace(form, index=with_new_id_levels(form.index[rows], self._id_levels, groups))
        return form.take(np.arange(len(rows))) if len(rows) < self.nobs else form

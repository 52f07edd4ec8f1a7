"""Users' data, held as NumPy arrays beside their labels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.typing import Array


@dataclass(frozen=True)
class Form:
    """The labels that turn an array back into what the user gave."""

    index: pd.Index | None = None
    columns: pd.Index | None = None
    name: Any = None
    # The positions and kinds ("b" or "i") of the columns that were not floats.
    kinds: tuple[tuple[int, str], ...] = ()

    @classmethod
    def of(cls, data: Any) -> Form:
        if type(data) is np.ndarray and data.dtype.kind == "f":
            return PLAIN
        dtypes = data.dtypes if isinstance(data, pd.DataFrame) else [getattr(data, "dtype", np.dtype(float))]
        kinds = tuple((j, dtype.kind.replace("u", "i")) for j, dtype in enumerate(dtypes) if dtype.kind in "biu")
        if isinstance(data, pd.DataFrame):
            return cls(data.index, data.columns, kinds=kinds)
        return cls(data.index, name=data.name, kinds=kinds) if isinstance(data, pd.Series) else cls(kinds=kinds)

    def wrap(self, values: Array, typed: bool = False) -> Any:
        """Return a labelled copy, so that a function that writes into it does no harm. Floats, unless `typed`."""
        values = values.copy()
        index = self.index if self.index is not None and len(self.index) == len(values) else None
        if self.columns is not None:
            frame = pd.DataFrame(values, index=index, columns=self.columns, copy=False)
            for j, kind in self.kinds if typed else ():
                frame.isetitem(j, _as_kind(values[:, j], kind))
            return frame
        values = _as_kind(values, self.kinds[0][1]) if typed and self.kinds else values
        return values if self.index is None else pd.Series(values, index=index, name=self.name, copy=False)

    def take(self, rows: Array) -> Form:
        return self if self.index is None else replace(self, index=self.index[rows])

    def names(self, count: int, prefix: str) -> list[str]:
        """Name `count` columns, by their labels where there are any."""
        if self.columns is not None:
            return [str(column) for column in self.columns]
        if self.name is not None:
            return [str(self.name)]
        return [f"{prefix}{i + 1}" for i in range(count)]


PLAIN = Form()


@dataclass(frozen=True)
class Sample:
    """A data set and its dependence structure.

    Attributes
    ----------
    endog : ndarray
        The outcomes, a row per observation.
    exog : ndarray or None
        The regressors, a row per observation.
    groups : ndarray or None
        The cluster of each row, numbered from 0.
    dynamic : bool
        Whether the rows are a time series.
    """

    endog: Array
    exog: Array | None = None
    groups: Array | None = None
    dynamic: bool = False
    endog_form: Form = PLAIN
    exog_form: Form = PLAIN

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
        return not np.count_nonzero(self.endog != self.endog[0])

    @property
    def regressors(self) -> Array:
        """`exog` as a matrix, which has no columns if there is no `exog`."""
        return np.empty((self.nobs, 0)) if self.exog is None else self.exog.reshape(self.nobs, -1)

    @property
    def exog_names(self) -> list[str]:
        """The labels of the regressors. Unlabelled ones are ``const``, ``x1``, ``x2``, ..."""
        x, form = self.regressors, self.exog_form
        if form.columns is not None or form.name is not None:
            return form.names(x.shape[1], "x")
        constant = np.all(x == 1, axis=0)
        constant &= np.cumsum(constant) == 1
        return ["const" if c else f"x{i}" for c, i in zip(constant, np.cumsum(~constant), strict=True)]

    def series(self, user: str) -> Array:
        """Return `endog` as one column, which `user` needs."""
        if self.endog.size != self.nobs:
            raise ValueError(f"{user} needs one column of endog, but endog has shape {self.endog.shape}.")
        return self.endog.reshape(-1)

    def arguments(self, endog: Array, typed: bool = False) -> tuple[Any, ...]:
        """Return `endog`, and `exog` if there is one, in the forms that the user gave."""
        if self.exog is None:
            return (self.endog_form.wrap(endog, typed),)
        return self.endog_form.wrap(endog, typed), self.exog_form.wrap(self.exog, typed)

    def with_endog(self, endog: Array) -> Sample:
        """Return the same design with other outcomes."""
        return Sample(endog, self.exog, self.groups, self.dynamic, self.endog_form, self.exog_form)

    def take(self, rows: Array, groups: Array | None = None) -> Sample:
        """Return resampled rows. `groups` renumbers clusters, so that one drawn twice counts as two."""
        if groups is None and self.groups is not None:
            groups = pd.factorize(self.groups[rows])[0]
        # Repeated labels would make pandas align rows wrongly, so the leading labels are reused.
        labels = np.arange(len(rows))
        forms = [form.take(labels) if len(rows) <= self.nobs else form for form in (self.endog_form, self.exog_form)]
        exog = None if self.exog is None else self.exog.take(rows, axis=0)
        return Sample(self.endog.take(rows, axis=0), exog, groups, self.dynamic, *forms)


def _as_kind(values: Array, kind: str) -> Array:
    cast = values.astype(bool if kind == "b" else np.int64)
    return cast if np.array_equal(cast, values) else values


def needs_types(call: Callable[[bool], Array], sample: Sample) -> bool:
    """Tell whether a user's function needs integers and booleans as they were given, for indices or masks.

    Otherwise it gets floats, whose powers cannot overflow as those of integers silently do.
    """
    kinds = {kind for form in (sample.endog_form, sample.exog_form) for _, kind in form.kinds}
    results: list[Array | None] = []
    for typed in (False, True) if kinds else ():
        try:
            results.append(call(typed))
        except Exception:
            results.append(None)
        if results[0] is not None and "b" not in kinds:
            return False
    if not results or results[1] is None:
        return False
    return results[0] is None or results[0].shape != results[1].shape or not np.allclose(results[0], results[1], atol=0)

"""A formula's columns in any data set, with the categories and transforms of the observed one.

patsy reads the formula. Its own builder visits categories row by row, which would take most of a fit's time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from simest._data.formula import Side, formula_errors, in_plain_types
from simest._data.sample import Sample
from simest._utils.typing import Array

GROUPS = "groups"


class Columns(Mapping[str, Any]):
    """The columns of a sample's outcomes and regressors, and its groups, by name."""

    def __init__(self, sample: Sample) -> None:
        self.nobs = sample.nobs
        self._places: dict[str, tuple[Array, Any]] = {} if sample.groups is None else {GROUPS: (sample.groups, None)}
        outcomes = sample.endog.reshape(sample.nobs, -1)
        count = outcomes.shape[1]
        named = [
            (sample.exog_form.names(sample.regressors.shape[1], "x"), sample.regressors, sample.exog_form),
            (sample.endog_form.names(count, "y"), outcomes, sample.endog_form),
        ]
        for names, table, form in named:
            for position, name in enumerate(names):
                self._places[name] = (table[:, position], (form, position))
        if count == 1:
            self._places.setdefault("y", self._places[named[1][0][0]])

    def numbers(self, name: str) -> Array:
        """Return a column as the sample holds it, with labels as their codes."""
        return self._places[name][0]

    def __getitem__(self, name: str) -> pd.Series:
        values, place = self._places[name]
        return pd.Series(values if place is None else place[0].column(place[1], values), name=name)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def names_in(formula: str) -> set[str]:
    """Return the variables and functions that one side of a formula uses."""
    import patsy

    with formula_errors(formula, []):
        return Side(patsy.ModelDesc.from_formula(formula).rhs_termlist).names


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula, with the `observed` columns that it uses and the user's variables in `scope`."""

    formula: str
    observed: pd.DataFrame
    scope: Mapping[str, Any]

    @classmethod
    def of(cls, formula: str, sample: Sample, scope: Mapping[str, Any]) -> Terms:
        columns = Columns(sample)
        used = {name: columns[name] for name in sorted(names_in(formula)) if name in columns}
        terms = cls(formula, pd.DataFrame(used, index=range(sample.nobs)), scope)
        with formula_errors(formula, list(columns)):
            terms._design  # noqa: B018
        return terms

    def __getstate__(self) -> dict[str, Any]:
        # patsy's objects refuse to be pickled.
        return {name: value for name, value in vars(self).items() if name != "_design"}

    @cached_property
    def _design(self) -> Any:
        import patsy

        # A transform such as center() must learn from the rows that have a value.
        data = self.observed
        has_lags = Side(patsy.ModelDesc.from_formula(self.formula).rhs_termlist).need_all_rows
        data = in_plain_types(data if has_lags else data.dropna(), (), keep_categories=".cat." in self.formula)
        return patsy.incr_dbuilder(self.formula, lambda: iter([data]), patsy.EvalEnvironment([dict(self.scope)]))

    @property
    def names(self) -> list[str]:
        return list(self._design.column_names)

    def unused_categories(self, sample: Sample, are_used: Array) -> list[str]:
        """Name the categories that none of these rows has."""
        columns = Columns(sample)
        return [
            f"{factor.code}[{info.categories[position]}]"
            for factor, info in self._design.factor_infos.items()
            if info.type == "categorical"
            for position in np.setdiff1d(np.arange(len(info.categories)), _values(info, columns)[are_used])
        ]

    def __call__(self, sample: Sample) -> Array:
        """Return the ``(n_columns, nobs)`` values. They are NaN in a row whose category the observed data lack."""
        columns = Columns(sample)
        factors = {factor: _values(info, columns) for factor, info in self._design.factor_infos.items()}
        blocks = [np.empty((0, sample.nobs))]
        for subterms in self._design.term_codings.values():
            for subterm in subterms:
                block = np.ones((1, sample.nobs))
                for factor in subterm.factors:
                    values = factors[factor]
                    if factor in subterm.contrast_matrices:
                        codings = subterm.contrast_matrices[factor].matrix
                        values = np.vstack([codings, np.full(codings.shape[1], np.nan)]).T[:, values]
                    block = (values[:, None] * block).reshape(-1, sample.nobs)
                blocks.append(block)
        return np.concatenate(blocks)


def _values(info: Any, columns: Columns) -> Array:
    """Return a factor's rows of numbers, or the position of each category with -1 for none."""
    code = info.factor.code
    if info.type == "numerical" and code in columns:
        return columns.numbers(code)[None]
    values = info.factor.eval(info.state, columns)
    is_missing = np.zeros(columns.nobs, dtype=bool)
    # A comparison with NaN is False, though the row has no value.
    for name in _required(code) & columns.keys():
        is_missing |= np.isnan(columns.numbers(name))
    if info.type == "numerical":
        return np.where(is_missing, np.nan, np.asarray(values, dtype=float).reshape(columns.nobs, -1).T)
    # C() wraps its data.
    values = values.data if type(values).__module__.startswith("patsy") else values
    codes, distinct = pd.factorize(pd.Series(values))
    known = {category: position for position, category in enumerate(info.categories)}
    return np.where(is_missing, -1, np.array([*(known.get(value, -1) for value in distinct), -1])[codes])


@cache
def _required(code: str) -> set[str]:
    side = Side([])
    side.add(code)
    return side.required

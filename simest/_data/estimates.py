"""Estimates from elsewhere: another library's fit, or the figures of a paper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from simest._utils.frames import as_pandas
from simest._utils.validation import as_floats, listing


class OtherFit(Protocol):
    """A fit with `params` and `bse`, as in statsmodels."""

    @property
    def params(self) -> Any: ...


# Values, or pairs of a value and its standard error, by name; or a frame with the columns of `Results.to_frame`.
Figures: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame


def is_fit(source: object) -> bool:
    """Tell a fitted model from a table that has a row or column named params."""
    return hasattr(source, "params") and not isinstance(source, pd.Series | pd.DataFrame)


def estimates_table(source: Any, what: str) -> pd.DataFrame:
    """Return the columns ``estimate`` and ``std_err`` by name, with NaN for a standard error that is not given."""
    source = source if is_fit(source) else as_pandas(source)
    if is_fit(source):
        table = _of_fit(source, what)
    elif isinstance(source, pd.DataFrame):
        if "estimate" not in source.columns:
            raise ValueError(f"{what} needs the columns 'estimate' and 'std_err', not {listing(source.columns)}.")
        table = source.reindex(columns=["estimate", "std_err"])
    elif isinstance(source, Mapping | pd.Series):
        rows = [_pair(entry, f"{what}[{name!r}]") for name, entry in source.items()]
        table = pd.DataFrame(rows, index=list(source.keys()), columns=["estimate", "std_err"])
    else:
        raise TypeError(
            f"{what} must be a fit of simest or statsmodels, a frame with the columns 'estimate' and 'std_err', or a "
            f"mapping of names to (value, standard error), not {type(source).__name__}."
        )
    table = pd.DataFrame(as_floats(table, what), index=[str(name) for name in table.index], columns=table.columns)
    if table.index.has_duplicates:
        raise ValueError(f"{what} repeats the names {listing(table.index[table.index.duplicated()])}.")
    if (table["std_err"] < 0).any():
        raise ValueError(f"{what} gives {listing(table.index[table['std_err'] < 0])} a negative standard error.")
    return table


def _pair(entry: Any, what: str) -> tuple[float, float]:
    numbers = as_floats(entry, what)
    if numbers.shape not in ((), (2,)):
        raise ValueError(f"{what} must be a value or a pair (value, standard error), not {entry!r}.")
    return (float(numbers), np.nan) if numbers.ndim == 0 else (numbers[0], numbers[1])


def _of_fit(fit: Any, what: str) -> pd.DataFrame:
    values = np.asarray(fit.params)
    if values.ndim != 1:
        raise ValueError(f"{what} has a table of coefficients. Pass a frame with a row for each coefficient.")
    if isinstance(fit.params, pd.Series):
        names = list(fit.params.index)
    else:
        # A statsmodels fit of arrays keeps its names on the model.
        model = getattr(fit, "model", None)
        names = getattr(model, "param_names", None) or getattr(getattr(model, "data", None), "param_names", None) or []
    if len(names) != len(values):
        raise ValueError(
            f"The coefficients of {what} have no names. Pass a mapping of names to (value, standard error)."
        )
    # linearmodels and arch have their own words for the standard errors.
    errors = next((getattr(fit, word) for word in ("bse", "std_errors", "std_err") if hasattr(fit, word)), np.nan)
    return pd.DataFrame({"estimate": values, "std_err": np.asarray(errors)}, index=names)

"""Data from a formula."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.validation import as_floats, check_names


def from_formula(formula: str, data: pd.DataFrame, groups: Any) -> tuple[pd.Series, pd.DataFrame, Any]:
    """Return `endog`, `exog` and `groups`. Incomplete rows stay, as NaN, for the estimator's `missing` to judge."""
    import patsy

    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    if isinstance(groups, str):
        check_names([groups], list(data.columns), "groups")
        groups = data[groups]
    plain = pd.DataFrame({name: _plain(column) for name, column in data.reset_index(drop=True).items()})
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__", "").startswith("simest."):
        frame = frame.f_back
    try:
        scope = patsy.EvalEnvironment([frame.f_locals, frame.f_globals, {"np": np}])
        endog, exog = patsy.dmatrices(formula, plain, eval_env=scope, return_type="dataframe")
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error}") from None
    for factor in (*endog.design_info.factor_infos, *exog.design_info.factor_infos):
        _refuse_numbers_as_text(plain, factor.name())
    if endog.shape[1] != 1:
        raise ValueError(
            f"The outcome of {formula!r} is text, with the columns {list(endog.columns)}. Code it as 0 and 1."
        )
    endog, exog = (part.reindex(plain.index).set_axis(data.index) for part in (endog, exog))
    return endog.iloc[:, 0], exog, groups


def _plain(column: pd.Series) -> Any:
    """Convert to the types that patsy knows."""
    if column.dtype.kind in "biuf":
        return column if isinstance(column.dtype, np.dtype) and column.dtype.kind != "b" else as_floats(column, "data")
    return (
        column if isinstance(column.dtype, pd.CategoricalDtype) else column.astype(object).where(column.notna(), None)
    )


def _refuse_numbers_as_text(data: pd.DataFrame, name: str) -> None:
    """A numeric column that was read as text would silently become hundreds of dummies. C(name) says it is meant."""
    if name in data and data[name].dtype == object:
        text = data[name].dropna().astype(str)
        if text.str.fullmatch(r"\s*[-+$€£]?[\d.,\s]+(e[-+]?\d+)?%?\s*").mean() > 0.5:
            as_floats(data[name], "data")

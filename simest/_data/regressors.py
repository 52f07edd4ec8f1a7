"""Other values of the regressors for the rows of a sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.form import Style
from simest._data.prepare import as_table
from simest._data.sample import Sample
from simest._utils.typing import Data
from simest._utils.validation import as_floats, check_finite, listing

_USE_A_FUNCTION = "Pass as exog= a function that takes the fit's regressors and returns the changed ones."


def with_other_exog(sample: Sample, exog: Data | Callable[[Any], Data]) -> Sample:
    """Return the sample with these regressors, or with what a function makes of its own."""
    if sample.exog is None:
        raise ValueError("exog does not apply, because the fit has no regressors. Make the change in params=.")
    form = sample.exog_form
    if callable(exog):
        table = as_table(exog(form.wrap(sample.exog, Style(typed=True))), "exog")[0]
    else:
        table = _in_rows_of(sample, as_table(exog, "exog")[0])
    if isinstance(table, pd.DataFrame) and form.columns is not None and not isinstance(table.columns, pd.RangeIndex):
        absent = [column for column in form.columns if column not in table.columns]
        if absent:
            raise ValueError(f"exog lacks the columns {listing(absent)}. {_USE_A_FUNCTION}")
        table = table[form.columns]
    values = as_floats(table, "exog")
    if values.size != sample.exog.size or len(values) != sample.nobs:
        raise ValueError(
            f"exog has shape {values.shape}, but the fit's has shape {sample.exog.shape}. The same rows are needed to "
            f"share the draws. {_USE_A_FUNCTION}"
        )
    values = values.reshape(sample.exog.shape)
    check_finite(np.where(np.isnan(sample.exog), 0.0, values), "exog", form.index, form.columns)
    return replace(sample, exog=values)


def _in_rows_of(sample: Sample, table: Any) -> Any:
    """Sort and drop the rows as those of the sample were."""
    index = sample.exog_form.index
    has_labels = index is not None and isinstance(table, pd.DataFrame | pd.Series)
    if has_labels and table.index.is_unique and index is not None and index.isin(table.index).all():
        return table.loc[index]
    if has_labels and not table.index.equals(index):
        raise ValueError(f"exog has another index than the fit's, so its rows may not be the same. {_USE_A_FUNCTION}")
    if not sample.rows_are_as_given:
        raise ValueError(f"The fit sorted or dropped rows, and exog has no labels to follow that. {_USE_A_FUNCTION}")
    return table

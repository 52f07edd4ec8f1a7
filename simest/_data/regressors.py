"""Other values of the regressors, for the rows of a sample or for new ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._data.categories import as_codes
from simest._data.form import Style
from simest._data.new_rows import design_of_rows
from simest._data.prepare import as_table
from simest._data.sample import Sample
from simest._utils.frames import is_default_index
from simest._utils.typing import Data, RowLabels
from simest._utils.validation import check_finite, listing

_USE_A_FUNCTION = "Pass as exog= a function that takes the fit's regressors and returns the changed ones."


class NewRows(NamedTuple):
    """Other regressors or a function that makes them, and what new rows need beside them."""

    exog: Data | Callable[[Any], Data] | None
    groups: RowLabels | None
    sample_weights: RowLabels | None


def with_other_exog(sample: Sample, rows: NewRows) -> tuple[Sample, bool]:
    """Return the design with these regressors, and whether it has the sample's own rows."""
    if sample.exog is None:
        raise ValueError("exog does not apply, because the fit has no regressors. Make the change in params=.")
    if rows.exog is None:
        raise ValueError("groups and sample_weights describe the rows of a new exog, and there is none.")
    exog = rows.exog
    table = as_table(exog(sample.exog_form.wrap(sample.exog, Style(typed=True))) if callable(exog) else exog, "exog")[0]
    has_other_length = np.ndim(table) > 0 and len(table) != sample.nobs and not _holds_rows_of(sample, table)
    if has_other_length or rows.groups is not None or rows.sample_weights is not None:
        return design_of_rows(sample, table, rows.groups, rows.sample_weights), False
    return _in_same_rows(sample, table if callable(exog) else _in_rows_of(sample, table)), True


def _holds_rows_of(sample: Sample, table: Any) -> bool:
    """Tell whether a table has the sample's rows among others. Labels that only count the rows do not show that."""
    index = sample.exog_form.index
    if index is None or is_default_index(index) or not isinstance(table, pd.DataFrame | pd.Series):
        return False
    return table.index.is_unique and bool(index.isin(table.index).all())


def _in_same_rows(sample: Sample, table: Any) -> Sample:
    assert sample.exog is not None
    form = sample.exog_form
    if isinstance(table, pd.DataFrame) and form.columns is not None and not isinstance(table.columns, pd.RangeIndex):
        absent = [column for column in form.columns if column not in table.columns]
        if absent:
            raise ValueError(f"exog lacks the columns {listing(absent)}. {_USE_A_FUNCTION}")
        table = table[form.columns]
    values = as_codes(table, form.labels, "exog")
    if values.size != sample.exog.size or len(values) != sample.nobs:
        raise ValueError(f"exog has shape {values.shape}, but the fit's has shape {sample.exog.shape}.")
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

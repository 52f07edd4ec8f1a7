"""Other rows of the same variables, which users' functions must receive as they received the first."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.categories import as_codes
from simest._data.form import Container, Form, Style
from simest._data.prepare import prepare
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import listing


def in_form_of(sample: Sample, new: Sample, has_outcomes: bool = True) -> Sample:
    """Return the `new` sample with the columns, the order, the labels and the containers of `sample`."""
    if (new.exog is None) != (sample.exog is None):
        raise ValueError("The new data must have exog if the fit has, and only then.")
    if new.groups is None and sample.groups is not None:
        raise ValueError("The fit has groups, so the new rows need groups= too.")
    endog, endog_form = _conformed(new.endog, new.endog_form, sample.endog, sample.endog_form, "endog", has_outcomes)
    new = replace(new, endog=endog, endog_form=endog_form, holes=None if new.holes is None else np.isnan(endog))
    if new.exog is None or sample.exog is None:
        return new
    exog, exog_form = _conformed(new.exog, new.exog_form, sample.exog, sample.exog_form, "exog")
    return replace(new, exog=exog, exog_form=exog_form)


def _conformed(
    values: Array, form: Form, model: Array, model_form: Form, name: str, is_data: bool = True
) -> tuple[Array, Form]:
    table = values if form.columns is None and not form.labels else form.wrap(values, Style(Container.PANDAS))
    if form.columns is not None and model_form.columns is not None and not isinstance(form.columns, pd.RangeIndex):
        absent = [column for column in model_form.columns if column not in form.columns]
        if absent:
            raise ValueError(f"The new {name} lacks the columns {listing(absent)}. An array is read by position.")
        table = table[model_form.columns]
    if np.size(table) != len(values) * model[0].size:
        raise ValueError(f"The new {name} has shape {values.shape}, but the fit's has shape {model.shape}.")
    values = as_codes(table, model_form.labels if is_data else (), f"The new {name}")
    index = form.index if form.index is not None else pd.RangeIndex(len(values))
    return values.reshape(-1, *model.shape[1:]), replace(model_form, index=None if model_form.index is None else index)


def design_of_rows(sample: Sample, exog: Any, groups: Any, weights: Any) -> Sample:
    """Return the design of new regressors. Its outcomes are zeros that stand for simulated ones."""
    if weights is None and sample.weights is not None:
        raise ValueError("The fit has sampling weights, so the new rows need sample_weights= too, if only ones.")
    if isinstance(exog, pd.DataFrame) and sample.exog_form.columns is not None:
        # Further columns, which may hold text, serve only as labels.
        named = [label for label in (groups, weights) if isinstance(label, str)]
        is_used = exog.columns.isin([*sample.exog_form.columns, *named])
        exog = exog.loc[:, is_used] if is_used.any() else exog
    endog = np.zeros((len(exog), *sample.endog.shape[1:]))
    if isinstance(exog, pd.DataFrame):
        # In a few new rows, labels need not repeat.
        exog = exog.astype({name: "category" for name in exog.columns if str(name) in sample.label_columns})
    design = prepare(endog, exog, groups, dynamic=sample.dynamic, sample_weights=weights, takes_labels=True)
    design = replace(design, endog_form=Form(design.exog_form.index), missing=sample.missing)
    return in_form_of(sample, replace(design, description="the new exog"), has_outcomes=False)

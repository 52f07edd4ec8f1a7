"""Checking, aligning and ordering the data that a user gives."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simest._data.dates import time_order
from simest._data.sample import PLAIN, Form, Sample
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_finite, listing


def prepare(
    endog: Any, exog: Any = None, groups: Any = None, *, dynamic: bool = False, missing: str | None = None
) -> Sample:
    """Check, align and order the data. `missing` is None where the caller offers no such option."""
    if missing is not None:
        check_choice(missing, "missing", ("raise", "drop"))
    given = {name: data for name, data in (("endog", endog), ("exog", exog)) if data is not None or name == "endog"}
    values = {name: as_floats(data, name) for name, data in given.items()}
    forms = {name: Form.of(data) for name, data in given.items()}
    for name, form in forms.items():
        if values[name].ndim == 0 or values[name].size == 0:
            raise ValueError(f"{name} holds no observations.")
        if form.columns is not None and form.columns.has_duplicates:
            raise ValueError(f"{name} repeats the column {listing(form.columns[form.columns.duplicated()])}.")
    codes = None if groups is None else _group_codes(groups)
    lengths = {name: len(array) for name, array in values.items()}
    indexes = {name: form.index for name, form in forms.items()}
    if codes is not None:
        lengths["groups"], indexes["groups"] = len(codes), Form.of(groups).index
    index = _common_index(lengths, indexes)

    rows = time_order(index, codes) if dynamic and index is not None else None
    if missing == "drop":
        rows = np.arange(lengths["endog"]) if rows is None else rows
        rows = _complete_rows(rows, list(values.values()), codes, dynamic, index)
    if rows is not None and (len(rows) < lengths["endog"] or (dynamic and np.any(rows[1:] < rows[:-1]))):
        values = {name: array[rows] for name, array in values.items()}
        forms = {name: form.take(rows) for name, form in forms.items()}
        codes = None if codes is None else codes[rows]

    remedy = "Remove or replace them" + (', or pass missing="drop" for NaN.' if missing == "raise" else ".")
    for name, array in values.items():
        check_finite(array, name, forms[name].index, forms[name].columns, remedy)
        array.flags.writeable = False
    if codes is not None:
        check_finite(np.where(codes < 0, np.nan, 0.0), "groups", remedy=remedy)
        codes = pd.factorize(codes)[0]
    return Sample(values["endog"], values.get("exog"), codes, dynamic, forms["endog"], forms.get("exog", PLAIN))


def _group_codes(groups: Any) -> Array:
    labels = np.asarray(groups, dtype=None if isinstance(groups, np.ndarray | pd.Series) else object)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"groups must hold one label per row, but it has shape {labels.shape}.")
    return pd.factorize(labels)[0]


def _common_index(lengths: dict[str, int], indexes: dict[str, pd.Index | None]) -> pd.Index | None:
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length} rows" for name, length in lengths.items())
        raise ValueError(f"The lengths differ: {sizes}.")
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"{labelled[0][0]} and {name} have different indexes, so their rows may not belong together. "
                "Align them, or pass arrays."
            )
    return labelled[0][1] if labelled else None


def _complete_rows(rows: Array, arrays: list[Array], codes: Array | None, dynamic: bool, index: Any) -> Array:
    complete = np.ones(len(rows), dtype=bool) if codes is None else codes[rows] >= 0
    for array in arrays:
        complete &= ~np.isnan(array[rows]).reshape(len(rows), -1).any(axis=1)
    if not complete.any():
        raise ValueError("Every row has a missing value, so no observations are left.")
    if dynamic:
        seen = pd.Series(complete.astype(int)).groupby(np.zeros(len(rows)) if codes is None else codes[rows])
        before = seen.cumsum().to_numpy()
        gaps = rows[~complete & (before > 0) & (before < seen.transform("sum").to_numpy())]
        if len(gaps):
            label = "" if index is None else f" (index {index[gaps[0]]})"
            raise ValueError(
                f"The time series has {len(gaps)} missing rows inside it, the first in row {gaps[0]}{label}. "
                "Dropping them would close the gap and join distant periods. Fill them, or fit one stretch."
            )
    return rows[complete]

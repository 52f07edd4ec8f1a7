"""Vectors and matrices over the moments, in the shapes that readers of CSV, Stata and MATLAB files give them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from simest._data.categories import LOOKS_LIKE_A_NUMBER
from simest._data.labels import flattened
from simest._utils.aliases import resolve
from simest._utils.frames import as_pandas
from simest._utils.typing import Array


def with_row_labels(table: Any) -> Any:
    """Move a table's leading columns of text, and an index that was saved as a column, into its index."""
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame):
        return table
    count = next((j for j in range(table.shape[1]) if not _holds_labels(table.iloc[:, j])), 0)
    if count:
        table = table.set_index(list(table.columns[:count]))
    # A file keeps the numbers of unlabelled rows and columns as if they were labels.
    for axis, labels in enumerate(table.axes):
        if list(map(str, labels)) == list(map(str, range(len(labels)))) and (axis or count):
            table = table.set_axis(pd.RangeIndex(len(labels)), axis=axis)
    return table


def _holds_labels(column: pd.Series) -> bool:
    if column.name == "Unnamed: 0" or (column.name == "index" and column.tolist() == list(range(len(column)))):
        return True
    texts = column.astype(object)
    return (
        pd.api.types.infer_dtype(texts, skipna=False) == "string" and not texts.str.fullmatch(LOOKS_LIKE_A_NUMBER).any()
    )


def read_moments(given: Any, what: str) -> tuple[Array, list[str] | None]:
    """Return moments as one vector, under the names that a moments function gives the entries of a table or a dict."""
    table = with_row_labels(given)
    if isinstance(table, pd.DataFrame) and table.shape[1] == 1 and len(table) > 1:
        was_labelled_in_a_column = np.shape(given)[1] > 1
        if was_labelled_in_a_column or isinstance(table.index, pd.RangeIndex):
            table = table.iloc[:, 0]
    values, labels = flattened(table, what)
    if labels is None and np.squeeze(table).ndim > 1:
        raise ValueError(f"{what} must be a vector or have labels, but they have shape {np.shape(table)}.")
    return values, labels


def as_named(labels: list[str], names: list[str]) -> list[str]:
    """Return the moments' `names` for these labels. A table of one column matches a vector with its row labels."""
    labels = [resolve(label, names) for label in labels]
    if set(labels) & set(names):
        return labels
    by_row = dict(zip(_rows(names), names, strict=True))
    return [by_row.get(row, label) for row, label in zip(_rows(labels), labels, strict=True)]


def _rows(labels: list[str]) -> list[str]:
    """Return what stands in the brackets of ``column[row]``, if all labels are of one column."""
    found = [re.fullmatch(r"([^\[]*)\[(.*)\]", label) for label in labels]
    if not all(found) or len({match[1] for match in found if match}) > 1:
        return labels
    return [match[2] for match in found if match]

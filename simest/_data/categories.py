"""Columns of labels, which the library holds as codes and hands to users' functions as they were given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import as_floats, listing

LOOKS_LIKE_A_NUMBER = r"\s*[-+−–(]?[$€£¥]?[-+−–]?[\d.,'’\s]+([eE][-+]?\d+)?\s*[%$€£)]?\s*"


@dataclass(frozen=True, eq=False)
class Labels:
    """The distinct values of a column, in its own type. A value's code is its position."""

    values: pd.api.extensions.ExtensionArray

    @classmethod
    def of(cls, column: pd.Series) -> Labels | None:
        """Return the labels of a categorical of text, or of text that repeats and cannot be misread numbers."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.cat.categories
            is_text = any(isinstance(category, str | pd.Interval) for category in categories)
            return cls(pd.Categorical(categories, dtype=column.dtype)) if is_text else None
        if pd.api.types.infer_dtype(column) != "string":
            return None
        distinct = column.dropna().drop_duplicates().sort_values()
        if not 0 < 2 * len(distinct) <= len(column) or distinct.astype(str).str.fullmatch(LOOKS_LIKE_A_NUMBER).any():
            return None
        return cls(distinct.array)

    def encode(self, column: Any, name: str) -> Array:
        """Return the code of each entry, and NaN for a missing one."""
        column = np.asarray(column, dtype=object).reshape(-1)
        codes = pd.Index(self.values, dtype=object).get_indexer(column)
        is_unknown = (codes < 0) & ~pd.isna(column)
        if is_unknown.any():
            raise ValueError(
                f"{name} holds {column[is_unknown][0]!r}, but the data's labels are {listing(self.values)}. To allow "
                "for others, make the data's column a pandas Categorical with them all."
            )
        return np.where(codes < 0, np.nan, codes)

    def decode(self, codes: Array) -> pd.api.extensions.ExtensionArray:
        return self.values.take(np.nan_to_num(codes, nan=-1).astype(int), allow_fill=True)


# The position and the labels of each such column.
LabelColumns: TypeAlias = tuple[tuple[int, Labels], ...]


def find_labels(table: Any) -> LabelColumns:
    if not isinstance(table, pd.DataFrame | pd.Series):
        return ()
    columns = (column for _, column in pd.DataFrame(table).items())
    found = ((j, Labels.of(column)) for j, column in enumerate(columns) if column.dtype.kind in "OU")
    return tuple((position, labels) for position, labels in found if labels is not None)


def as_codes(table: Any, columns: LabelColumns, name: str) -> Array:
    """Return the numbers of a table whose columns are in the order of the observed ones."""
    if not columns:
        return as_floats(table, name)
    frame = pd.DataFrame(table).copy(deep=False)
    for position, labels in columns:
        if position < frame.shape[1]:
            frame.isetitem(
                position, labels.encode(frame.iloc[:, position], f"{name} column {frame.columns[position]!r}")
            )
    return as_floats(frame, name).reshape(np.shape(table))

"""A user's table of any content, whose rows a bootstrap hands back in the same form."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simest._data.dates import readings
from simest._data.ids import id_levels, with_new_id_levels
from simest._data.order import time_order
from simest._data.prepare import as_table, named_labels
from simest._utils.frames import Origin, as_pandas
from simest._utils.typing import Array, Data, Labelled, RowLabels
from simest._utils.validation import NUMERIC_KINDS, as_floats

# Neighbouring rows are dependent if their ranks' correlation is this many standard errors, and large enough to
# matter: this one makes a mean's standard error a tenth too small.
_SIGNIFICANT = 4.0
_LARGE_CORRELATION = 0.1


@dataclass(frozen=True)
class Rows:
    """The data, the number of each row's group, and the column that holds the groups' labels if one does."""

    table: Labelled | Array
    origin: Origin | None
    groups: Array | None = None
    id_column: Hashable = None

    @classmethod
    def of(cls, data: Data, groups: RowLabels | None) -> Rows:
        if isinstance(data, tuple) and any(np.ndim(part) for part in data):
            raise ValueError(
                "data is a tuple, which may hold paired columns or independent samples. Put columns into a DataFrame. "
                "Stack samples in one, with a column that tells them apart."
            )
        table, origin = as_table(data, "data")
        # As at the estimators' door, one column of another library becomes an array.
        if isinstance(table, pd.Series | pd.DataFrame) and (origin is None or origin.is_table):
            table = table.copy()
        elif isinstance(table, np.ma.MaskedArray):
            table = as_floats(table, "data")
        else:
            table = np.array(table)
        if table.ndim == 0 or len(table) < 2:
            raise ValueError("data must have at least 2 rows.")
        if groups is None:
            return cls(table, origin)
        return cls(table, origin, *_read_groups(groups, table))

    @property
    def nobs(self) -> int:
        return len(self.table)

    @property
    def is_dated(self) -> bool:
        """Whether each row has a date of its own."""
        index = getattr(self.table, "index", None)
        if not isinstance(index, pd.Index) or index.nlevels > 1 or not index.is_unique:
            return False
        return any(reading.is_certain for reading in readings(index))

    def in_time_order(self) -> Rows:
        """Return the rows of one series from oldest to newest."""
        if isinstance(self.table, np.ndarray):
            return self
        return replace(self, table=self.table.take(time_order(self.table.index, None)))

    def with_values(self, values: Array) -> Rows:
        """Return other numbers under the same labels."""
        table = self.table
        if isinstance(table, pd.DataFrame):
            return replace(self, table=pd.DataFrame(values, table.index, table.columns))
        if isinstance(table, pd.Series):
            return replace(self, table=pd.Series(values, table.index, name=table.name))
        return replace(self, table=values)

    def neighbours_correlate(self) -> bool:
        """Tell whether some column follows its previous row. One that is sorted, such as an id, says nothing."""
        table = self.table
        if isinstance(table, np.ndarray):
            table = table.reshape(self.nobs, -1)
        limit = max(_SIGNIFICANT / np.sqrt(self.nobs), _LARGE_CORRELATION)
        for _, column in pd.DataFrame(table).items():
            if column.dtype.kind not in NUMERIC_KINDS:
                continue
            ranks = column.dropna().astype(float).rank()
            if ranks.is_monotonic_increasing or ranks.is_monotonic_decreasing:
                continue
            deviations = (ranks - ranks.mean()).to_numpy()
            if deviations[1:] @ deviations[:-1] > limit * (deviations @ deviations):
                return True
        return False

    def take(self, positions: Array, new_groups: Array | None = None) -> object:
        """Return a copy of some rows. `new_groups` numbers their clusters, so that one drawn twice is two."""
        if isinstance(self.table, np.ndarray):
            return self.table[positions]
        taken = self.table.iloc[positions].copy()
        taken.index = self._labels(self.table.index, positions, new_groups)
        if new_groups is not None and self.id_column is not None:
            taken[self.id_column] = new_groups
        if self.origin is not None and self.origin.restore is not None:
            return self.origin.restore(taken)
        return taken

    def _labels(self, index: pd.Index, positions: Array, new_groups: Array | None) -> pd.Index:
        """Label a resample without repeating a label, which would make pandas align rows or merge units wrongly."""
        if new_groups is not None and self._id_levels:
            return with_new_id_levels(index[positions], self._id_levels, new_groups)
        if index.nlevels > 1 or not index.is_unique:
            return index[positions]
        if len(positions) > self.nobs:
            return pd.RangeIndex(len(positions))
        return index[: len(positions)]

    @cached_property
    def _id_levels(self) -> list[int]:
        return id_levels(getattr(self.table, "index", None), self.groups)


def _read_groups(groups: RowLabels, table: Labelled | Array) -> tuple[Array, Hashable]:
    """Return the number of each row's group, and the column of `table` that their labels come from."""
    labels = named_labels(groups, {"data": table}, "groups") if isinstance(groups, str) else as_pandas(groups)
    if np.shape(labels) != (len(table),):
        raise ValueError(f"groups must hold a label for each of the {len(table)} rows, not shape {np.shape(labels)}.")
    if isinstance(groups, pd.Series) and not isinstance(table, np.ndarray) and not groups.index.equals(table.index):
        raise ValueError("groups and data have different indexes. Align them, or pass groups as an array.")
    codes = pd.factorize(np.asarray(labels))[0]
    if codes.min() < 0:
        raise ValueError("groups has missing values. Drop those rows, or give them a group.")
    if not isinstance(table, pd.DataFrame):
        return codes, None
    # A regressor may also be constant within groups, so only the very labels that were given mark an id.
    for name, column in table.items():
        if pd.Series(np.asarray(labels)).equals(pd.Series(np.asarray(column))):
            return codes, name
    return codes, None

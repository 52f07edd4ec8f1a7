"""The one conversion of other libraries' frames and labelled arrays to pandas."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.typing import Labelled

_FAMILIAR = (pd.DataFrame, pd.Series, pd.Index, list, tuple, dict, str, numbers.Number, np.generic, type(None))


@dataclass(frozen=True)
class Origin:
    """The library that a user's data came from, other than NumPy and pandas.

    Attributes
    ----------
    restore : callable or None
        Turns a pandas object back into that library's, where there is a way.
    is_table : bool
        Whether the data had named columns, and so are no array in that library either.
    """

    restore: Callable[[Labelled], object] | None
    is_table: bool


def as_pandas(data: Any) -> Any:
    """Return a frame or labelled array of any library as a pandas object. Anything else is returned as it is."""
    return convert(data)[0]


def convert(data: Any) -> tuple[Any, Origin | None]:
    """Return the result of `as_pandas`, and where the data came from if they were converted."""
    if isinstance(data, np.ndarray):
        if data.dtype.names is not None and data.ndim == 1:
            return pd.DataFrame(data), Origin(None, is_table=True)
        return data, None
    if isinstance(data, _FAMILIAR):
        return data, None
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return _from_xarray(data)

    import narwhals

    wrapped = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, narwhals.DataFrame):
        table = _without_default_names(wrapped.to_pandas())
        has_nulls = [bool(wrapped[name].null_count()) for name in wrapped.columns]
        return table, Origin(_restorer(wrapped.implementation, table, has_nulls), is_table=True)
    if isinstance(wrapped, narwhals.Series):
        series = wrapped.to_pandas().rename(wrapped.name or None)
        return series, Origin(_restorer(wrapped.implementation, series, [bool(wrapped.null_count())]), is_table=False)
    if hasattr(data, "to_pandas"):
        converted = data.to_pandas()
        return converted, Origin(None, is_table=isinstance(converted, pd.DataFrame))
    return data, None


def is_default_index(index: pd.Index) -> bool:
    """Tell whether pandas made these labels up, as it does for data that have none."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1 and index.name is None


def _without_default_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the names that polars makes up for the columns of an array."""
    if list(frame.columns) == [f"column_{j}" for j in range(frame.shape[1])]:
        return frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
    return frame


def _restorer(backend: Any, data: Labelled, has_nulls: list[bool]) -> Callable[[Labelled], object]:
    """pandas has only NaN. It becomes null again, except in a column that held NaN itself, and no nulls."""
    holds_nan = np.atleast_1d(data.isna().to_numpy().any(axis=0)) & ~np.array(has_nulls, dtype=bool)
    return functools.partial(_to_backend, backend, frozenset(np.flatnonzero(holds_nan).tolist()))


def _to_backend(backend: Any, with_nan: frozenset[int], data: Labelled) -> object:
    import narwhals
    import pyarrow

    table = data.to_frame(str(data.name or "")) if isinstance(data, pd.Series) else data
    if is_default_index(table.columns):
        table = table.add_prefix("column_")
    columns = {
        str(name): pyarrow.array(column, from_pandas=position not in with_nan)
        for position, (name, column) in enumerate(table.items())
    }
    restored = narwhals.from_arrow(pyarrow.table(columns), backend=backend)
    return (restored[:, 0] if isinstance(data, pd.Series) else restored).to_native()


def _from_xarray(data: Any) -> tuple[Any, Origin | None]:
    """Convert by xarray's own methods, since narwhals serves only frames."""
    if hasattr(data, "data_vars"):
        if not data.dims:
            return pd.Series({name: value.item() for name, value in data.items()}), Origin(None, is_table=True)
        return data.to_dataframe()[list(data.data_vars)], Origin(type(data).from_dataframe, is_table=True)
    if data.ndim not in (1, 2):
        return data.to_numpy(), None
    converted = data.to_pandas()
    for axis, dimension in enumerate(data.dims):
        if dimension not in data.coords:
            converted = converted.set_axis(pd.RangeIndex(data.shape[axis]), axis=axis)
    return converted, Origin(functools.partial(_to_data_array, type(data), data.dims), is_table=False)


def _to_data_array(data_array: type, dims: tuple[Hashable, ...], data: Labelled) -> object:
    coords = {name: labels for name, labels in zip(dims, data.axes, strict=True) if not is_default_index(labels)}
    return data_array(data.to_numpy(copy=True), dims=dims, coords=coords)

"""Handing arrays to users' functions in the form that the user gave the data."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.categories import LabelColumns
from simest._utils.frames import Origin, convert
from simest._utils.typing import Array, Data, Labelled


class Container(enum.Enum):
    """What holds data that came from another library than NumPy or pandas."""

    # That library's own for a table, and otherwise a NumPy array, which aligns nothing by label.
    USUAL = enum.auto()
    NATIVE = enum.auto()
    PANDAS = enum.auto()
    ARRAY = enum.auto()


@dataclass(frozen=True)
class Style:
    """How a function wants its data. With `typed`, integers and booleans stay so, and do not become floats."""

    container: Container = Container.USUAL
    typed: bool = False


USUAL = Style()


@dataclass(frozen=True)
class Form:
    """The labels and types that turn an array back into what the user gave."""

    index: pd.Index | None = None
    columns: pd.Index | None = None
    name: Hashable = None
    # The positions and kinds ("b" or "i") of the columns that were not floats.
    kinds: tuple[tuple[int, str], ...] = ()
    origin: Origin | None = None
    labels: LabelColumns = ()

    @classmethod
    def of(cls, data: Data) -> Form:
        """Read the form of data of any library."""
        if type(data) is np.ndarray and data.dtype.kind == "f":
            return PLAIN
        data, origin = convert(data)
        if isinstance(data, pd.DataFrame):
            return cls(data.index, data.columns, kinds=_kinds(data.dtypes), origin=origin)
        kinds = _kinds([getattr(data, "dtype", None)])
        if isinstance(data, pd.Series):
            return cls(data.index, name=data.name, kinds=kinds, origin=origin)
        return cls(kinds=kinds)

    @property
    def has_styles(self) -> bool:
        """Whether there is more than one way to hand such data to a function."""
        return bool(self.kinds) or self.origin is not None

    def wrap(self, values: Array, style: Style = USUAL) -> Any:
        """Return a labelled copy, so that a function that writes into it does no harm."""
        container = self._container(style)
        if self.labels and container is Container.ARRAY:
            return self._as_pandas(values.copy(), style.typed).to_numpy()
        if self.index is None or container is Container.ARRAY:
            if style.typed and self.kinds:
                return _as_kind(values.copy(), self.kinds[0][1])
            return values.copy()
        labelled = self._as_pandas(values.copy(), style.typed)
        if container is Container.NATIVE and self.origin is not None and self.origin.restore is not None:
            return self.origin.restore(labelled)
        return labelled

    def _container(self, style: Style) -> Container:
        if self.origin is None:
            return Container.PANDAS
        if style.container is not Container.USUAL:
            return style.container
        return Container.NATIVE if self.origin.is_table else Container.ARRAY

    def _as_pandas(self, values: Array, typed: bool) -> Labelled:
        index = self.index
        if index is not None and len(index) != len(values):
            index = None
        special = dict(self.labels) | dict(self.kinds if typed else ())
        if self.columns is None:
            return pd.Series(self.column(0, values) if special else values, index=index, name=self.name, copy=False)
        frame = pd.DataFrame(values, index=index, columns=self.columns, copy=False)
        for position in special:
            frame.isetitem(position, self.column(position, values[:, position]))
        return frame

    def column(self, position: int, values: Array) -> Any:
        """Return a column's values as the labels, booleans or integers that they were."""
        if (labels := dict(self.labels).get(position)) is not None:
            return labels.decode(values)
        kind = dict(self.kinds).get(position)
        return values if kind is None else _as_kind(values, kind)

    def take(self, rows: Array) -> Form:
        """Return the form of some rows."""
        return self if self.index is None else replace(self, index=self.index[rows])

    def names(self, count: int, prefix: str) -> list[str]:
        """Name `count` columns, by their labels where there are any."""
        if self.columns is not None:
            return [str(column) for column in self.columns]
        if self.name is not None:
            return [str(self.name)]
        return [f"{prefix}{i + 1}" for i in range(count)]


PLAIN = Form()


def _kinds(dtypes: Iterable[object]) -> tuple[tuple[int, str], ...]:
    kinds = (getattr(dtype, "kind", "f").replace("u", "i") for dtype in dtypes)
    return tuple((position, kind) for position, kind in enumerate(kinds) if kind in "bi")


def _as_kind(values: Array, kind: str) -> Array:
    """Cast to booleans or integers, unless that would change a value."""
    with np.errstate(invalid="ignore"):
        cast = values.astype(bool if kind == "b" else np.int64)
    return cast if np.array_equal(cast, values) else values

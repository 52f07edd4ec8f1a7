"""Second names. A formula labels the dummy of a boolean ``b[T.True]``, and it also answers to ``b``."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd

from simest._utils.typing import Array

_TRUE_LEVEL = "[T.True]"

_Table = TypeVar("_Table", pd.Series, pd.DataFrame)


def alias(name: Any) -> Any:
    """Return the short form of a name, such as ``b:x`` for ``b[T.True]:x``. Most names are their own."""
    return name.replace(_TRUE_LEVEL, "") if isinstance(name, str) else name


def has_aliases(names: Iterable[Any]) -> bool:
    """Tell whether any of the names has a short form."""
    return any(isinstance(name, str) and _TRUE_LEVEL in name for name in names)


def resolve(name: Any, names: Collection[Any]) -> Any:
    """Return the one of `names` that `name` stands for, in either form. An unknown name is returned as it is."""
    if not isinstance(name, str) or name in names:
        return name
    matches = [other for other in names if isinstance(other, str) and alias(other) == alias(name)]
    return matches[0] if len(matches) == 1 else name


def resolve_keys(values: Mapping[Any, Any] | pd.Series, names: Collection[Any], what: str) -> dict[Any, Any]:
    """Return a mapping with its keys written as in `names`."""
    given: dict[Any, Any] = {}
    for key in values.keys():  # noqa: SIM118 - a Series iterates over its values
        first = given.setdefault(resolve(key, names), key)
        if first != key:
            raise ValueError(f"{what} names both {first!r} and {key!r}, which are the same. Give one of them.")
    return {resolve(key, names): value for key, value in values.items()}


class AliasIndex(pd.Index):
    """An index whose labels can also be looked up by their aliases."""

    def _resolved(self, labels: Iterable[Any]) -> list[Any]:
        own = self.tolist()
        return [resolve(label, own) for label in labels]

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(*self._resolved([key]))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(*self._resolved([key]))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Array:
        return super().get_indexer(self._resolved(target), *args, **options)

    def isin(self, values: Any, level: Any = None) -> Array:
        return super().isin(self._resolved(values) if pd.api.types.is_list_like(values) else values, level)

    def _written_as(self, other: Any) -> pd.Index:
        """Take the other side's form of each name, so that aligning the two gives one row for it."""
        theirs = list(other)
        return pd.Index([resolve(label, theirs) for label in self], name=self.name)

    def join(self, other: Any, **options: Any) -> Any:
        return self._written_as(other).join(other, **options)

    def union(self, other: Any, sort: bool | None = None) -> pd.Index:
        return self._written_as(other).union(other, sort)

    def __reduce__(self) -> tuple[Any, ...]:
        # pandas would unpickle a plain index.
        return alias_index, (self.tolist(), self.name)


def alias_index(labels: Iterable[Any], name: Any = None) -> pd.Index:
    """Return an index of the labels. It is a plain one unless some of them have an alias."""
    labels = list(labels)
    if not has_aliases(labels):
        return pd.Index(labels, name=name)
    # pandas can search its own type of text only in a plain index, and its constructor never returns a subclass.
    index = pd.Index(labels, name=name, dtype=object)
    index.__class__ = AliasIndex
    return index


def with_aliases(table: _Table) -> _Table:
    """Let the rows and columns of a new table answer to their aliases, and return it."""
    for axis, labels in zip(("index", "columns"), table.axes, strict=False):
        if has_aliases(labels.tolist()):
            setattr(table, axis, alias_index(labels, labels.name))
    return table

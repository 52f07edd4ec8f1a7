"""Ids of units in a resample, where a group that is drawn twice must count as two."""

from __future__ import annotations

import pandas as pd

from simest._utils.typing import Array


def id_levels(index: pd.Index | None, groups: Array | None) -> list[int]:
    """Return the levels of an index whose labels repeat, but never across groups."""
    if index is None or groups is None:
        return []
    levels = [pd.factorize(index.get_level_values(level))[0] for level in range(index.nlevels)]
    return [j for j, codes in enumerate(levels) if codes.max() + 1 < len(codes) and is_nested(codes, groups)]


def with_new_id_levels(index: pd.Index, levels: list[int], groups: Array) -> pd.Index:
    """Number the ids in some levels of a resample's index anew."""
    arrays = [index.get_level_values(level) for level in range(index.nlevels)]
    for level in levels:
        arrays[level] = pd.Index(numbers_within(arrays[level], groups), name=arrays[level].name)
    if len(arrays) == 1:
        return arrays[0]
    return pd.MultiIndex.from_arrays(arrays)


def is_nested(codes: Array, groups: Array) -> bool:
    """Tell whether no label, numbered from 0 in `codes`, belongs to two groups."""
    return numbers_within(codes, groups).max() == codes.max()


def numbers_within(labels: Array | pd.Index, groups: Array) -> Array:
    """Number the distinct pairs of a label and a group from 0, in the order of their first rows."""
    codes = pd.factorize(labels)[0]
    return pd.factorize(codes * (int(groups.max()) + 1) + groups)[0]

"""Cells as a study's results know them, and the ways to pick some."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from simest._utils.validation import check_names
from simest.montecarlo._design.labels import Label, description, is_plain, plain, short_name

# A level for each of some factors: its label, or the object itself. Where cells are picked, also a list of them.
Levels: TypeAlias = Mapping[str, object]

# A grid made by arithmetic holds 0.30000000000000004 where the user writes 0.3.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Cell:
    """One combination of levels, by factor.

    `labels` are what users see, and `keys` pick the random stream. `values` are the numbers that the experiment
    got, with the elements of a vector named like outputs: ``beta[0]``.
    """

    labels: dict[str, Label]
    keys: dict[str, Label]
    values: dict[str, float]

    @classmethod
    def from_labels(cls, labels: dict[str, Label]) -> Cell:
        """Return the cell whose levels are its labels."""
        values = {factor: float(label) for factor, label in labels.items() if isinstance(label, int | float)}
        return cls(labels, labels, values)

    def identity(self, without: Collection[str] = ()) -> str:
        """Return a text that is equal for equal cells, whatever the order of the factors, and for 25 and 25.0."""
        whole: dict[str, Label] = {}
        for factor, key in self.keys.items():
            if factor not in without:
                whole[factor] = int(key) if isinstance(key, float) and key.is_integer() else key
        return json.dumps(whole, sort_keys=True)

    def stream(self, without: Collection[str]) -> tuple[int, ...]:
        """Return the cell's stream. It depends on the keys alone, so other cells can be added, dropped or moved."""
        digest = hashlib.sha256(self.identity(without).encode()).digest()
        return tuple(int(word) for word in np.frombuffer(digest[:8], "<u4"))

    def __str__(self) -> str:
        if not self.labels:
            return "the study"
        return "the cell " + ", ".join(f"{factor}={label!r}" for factor, label in self.labels.items())


def factors_of(cells: Sequence[Cell]) -> list[str]:
    """Return the factors in their order. Listed cells need not all have the same ones."""
    return list(dict.fromkeys(factor for cell in cells for factor in cell.labels))


def label_frame(labels: Sequence[Mapping[str, Label]]) -> pd.DataFrame:
    """Return a row per cell. A factor that mixes kinds of labels keeps each as it is."""
    columns = {}
    for factor in dict.fromkeys(factor for cell in labels for factor in cell):
        levels = [cell.get(factor) for cell in labels]
        kinds = {type(level) for level in levels}
        uniform = len(kinds) == 1 or kinds == {int, float}
        columns[factor] = pd.Series(levels, dtype=None if uniform else object)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(labels)))


def select(cells: Sequence[Cell], where: Levels | None, name: str, *, several: bool = True) -> list[int]:
    """Return the numbers of the cells at the given levels. With `several`, a list of levels means any of them."""
    if where is None:
        return list(range(len(cells)))
    if not isinstance(where, Mapping):
        raise TypeError(f"{name} must be a dict that maps factors to levels, not {where!r}.")
    check_names(where, factors_of(cells), name)
    chosen = list(range(len(cells)))
    for factor, given in where.items():
        keys = {cell.keys.get(factor): cell.labels.get(factor) for cell in cells}
        # A level may itself be a list.
        is_level = bool({description(given), short_name(given)} & set(keys.values()))
        if (
            several
            and not is_level
            and isinstance(given, list | tuple | set | range | np.ndarray | pd.Index | pd.Series)
        ):
            levels = list(given)
        else:
            levels = [given]
        labels = [_label_of(level, keys, factor, name) for level in levels]
        chosen = [number for number in chosen if cells[number].labels.get(factor) in labels]
    if not chosen:
        raise ValueError(f"No cell of the design has all the levels of {name}={dict(where)!r}.")
    return chosen


def _label_of(level: object, labels_by_key: dict[Label, Label], factor: str, name: str) -> Label:
    """Return the label of a level that is given as a label, as a key, or as the object itself."""
    labels = list(labels_by_key.values())
    if is_plain(level):
        label = plain(level)
    else:
        label = description(level)
        if label not in labels:
            label = short_name(level)
        if f"{label} 2" in labels or f"{label} 2" in labels_by_key:
            raise ValueError(f"Several levels of {factor!r} are called {label!r}. Give the label shown in the draws.")
    if label in labels:
        return label
    if label in labels_by_key:
        return labels_by_key[label]
    if isinstance(label, float):
        numbers = [other for other in labels if isinstance(other, float | int)]
        scale = max((abs(number) for number in numbers if np.isfinite(number)), default=0)
        label = next((number for number in numbers if abs(number - label) <= _ROUNDING * scale), label)
    check_names([label], labels, f"{name}[{factor!r}]")
    return label


def counterparts(cells: Sequence[Cell], levels: Levels, name: str) -> list[int]:
    """For every cell, return the cell that is like it but for the given levels."""
    found = {cells[number].identity(levels): number for number in select(cells, levels, name, several=False)}
    for cell in cells:
        if cell.identity(levels) not in found:
            raise ValueError(f"The design has no counterpart of {cell} at {name}={levels!r}. Add it.")
    return [found[cell.identity(levels)] for cell in cells]

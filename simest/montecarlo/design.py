"""The cells of a study: their arguments, their labels and the keys of their random streams."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.validation import check_names

_LONGEST_LABEL = 60


class Design:
    """Cells, each as the arguments of the experiment and as plain labels: numbers, text, booleans or None."""

    def __init__(self, design: Any) -> None:
        if isinstance(design, pd.DataFrame):
            design = design.to_dict("records")
        if design is None:
            rows: list[dict[str, tuple[Any, Any]]] = [{}]
        elif isinstance(design, Mapping):
            levels = [_levels(factor, values) for factor, values in design.items()]
            rows = [dict(zip(design, cell, strict=True)) for cell in itertools.product(*levels)]
        else:
            rows = _listed_cells(design)
        self.factors = list(dict.fromkeys(factor for row in rows for factor in row))
        for factor in self.factors:
            if not isinstance(factor, str) or factor == "rep":
                raise ValueError(f"A factor's name must be text other than 'rep', not {factor!r}. Rename it.")
        self.cells = [{factor: value for factor, (_, value) in row.items()} for row in rows]
        self.labels = [{factor: label for factor, (label, _) in row.items()} for row in rows]
        seen = set()
        for labels in self.labels:
            if (identity := cell_identity(labels)) in seen:
                raise ValueError(f"The design holds {describe(labels)} twice. Remove one, or raise reps.")
            seen.add(identity)


def _levels(factor: str, values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, set | frozenset):
        raise TypeError(f"The levels of {factor!r} are a set, which has no order. Give a list.")
    if isinstance(values, Mapping):
        levels = list(zip(_labels(list(values)), values.values(), strict=True))
    else:
        single = isinstance(values, str | pd.DataFrame) or not isinstance(values, Iterable)
        values = [values] if single else list(values)
        levels = list(zip(_labels(values), values, strict=True))
    if not levels:
        raise ValueError(f"The factor {factor!r} has no levels. Give at least one.")
    return levels


def _listed_cells(design: Any) -> list[dict[str, tuple[Any, Any]]]:
    cells = list(design) if isinstance(design, Iterable) else []
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise TypeError("design must be a dict of levels (a grid), a non-empty list of dicts (cells), or None.")
    rows = [dict(cell) for cell in cells]
    for factor in {factor for row in rows for factor in row}:
        holders = [row for row in rows if factor in row]
        for row, label in zip(holders, _labels([row[factor] for row in holders]), strict=True):
            row[factor] = (label, row[factor])
    return rows


def _labels(values: list[Any]) -> list[Any]:
    """Label the levels of a factor. Objects get a name that is the same in every run, numbered if it is shared."""
    labels = []
    named: dict[str, list[Any]] = {}
    for value in values:
        plain = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if type(plain) in (bool, int, float, str, type(None)):
            labels.append(plain)
            continue
        name = str(getattr(value, "__name__", None) or repr(value))
        opaque = " at 0x" in name or "\n" in name or len(name) > _LONGEST_LABEL
        # A full repr tells equal values from others. Otherwise only identity does.
        identity = id(value) if opaque or hasattr(value, "__name__") else name
        name = type(value).__name__ if opaque else name
        others = named.setdefault(name, [])
        if identity not in others:
            others.append(identity)
        number = others.index(identity) + 1
        labels.append(name if number == 1 else f"{name} {number}")
    return labels


def cell_identity(labels: Mapping[str, Any]) -> str:
    """Return a text that is equal for equal cells, whatever the order of the factors, and for 25 and 25.0."""
    whole = {name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in labels.items()}
    return json.dumps(whole, sort_keys=True)


def stream_key(labels: Mapping[str, Any], without: Collection[str]) -> tuple[int, ...]:
    """Return a cell's stream. It depends on the levels alone, so other cells can be added, dropped or moved."""
    identity = cell_identity({name: label for name, label in labels.items() if name not in without})
    return tuple(int(word) for word in np.frombuffer(hashlib.sha256(identity.encode()).digest()[:8], "<u4"))


def describe(labels: Mapping[str, Any]) -> str:
    """Name a cell in a message."""
    return "the cell " + ", ".join(f"{name}={label!r}" for name, label in labels.items()) if labels else "the study"


def label_frame(labels: list[dict[str, Any]]) -> pd.DataFrame:
    """Return a row per cell. A factor that mixes kinds of labels keeps each as it is."""
    columns = {}
    for factor in dict.fromkeys(factor for cell in labels for factor in cell):
        values = [cell.get(factor) for cell in labels]
        kinds = {type(value) for value in values}
        columns[factor] = pd.Series(values, dtype=None if len(kinds) == 1 or kinds == {int, float} else object)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(labels)))


def select(labels: list[dict[str, Any]], where: Any, name: str) -> list[int]:
    """Return the numbers of the cells at the given levels."""
    if not isinstance(where, Mapping):
        raise TypeError(f"{name} must be a dict that maps factors to levels, not {where!r}.")
    check_names(where, list(dict.fromkeys(factor for cell in labels for factor in cell)), name)
    chosen = list(range(len(labels)))
    for factor, level in where.items():
        levels = list(dict.fromkeys(cell.get(factor) for cell in labels))
        given, level = level, _labels([level])[0]
        if not isinstance(given, str) and isinstance(level, str) and f"{level} 2" in levels:
            raise ValueError(f"Several levels of {factor!r} are called {level!r}. Give the label shown in the draws.")
        if isinstance(level, float) and level not in levels:
            # A grid made by arithmetic holds 0.30000000000000004 where the user writes 0.3.
            numeric = [other for other in levels if isinstance(other, float | int)]
            scale = max(map(abs, numeric), default=0)
            level = next((other for other in numeric if abs(other - level) <= 1e-14 * scale), level)
        check_names([level], levels, f"{name}[{factor!r}]")
        chosen = [number for number in chosen if labels[number].get(factor) == level]
    if not chosen:
        raise ValueError(f"No cell of the design has all the levels of {name}={dict(where)!r}.")
    return chosen


def counterparts(labels: list[dict[str, Any]], levels: Any, name: str) -> list[int]:
    """For every cell, return the cell that is like it but for the given levels."""

    def rest(number: int) -> str:
        return cell_identity({factor: label for factor, label in labels[number].items() if factor not in levels})

    found = {rest(number): number for number in select(labels, levels, name)}
    for number, cell in enumerate(labels):
        if rest(number) not in found:
            raise ValueError(f"The design has no counterpart of {describe(cell)} at {name}={levels!r}. Add it.")
    return [found[rest(number)] for number in range(len(labels))]

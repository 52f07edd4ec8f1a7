"""Reading a design: a grid of levels, or a list of cells."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.frames import as_pandas
from simest._utils.memory import check_memory
from simest.montecarlo._design.cells import Cell, factors_of
from simest.montecarlo._design.labels import Label, keys_of, labels_of

# The memory that a running study holds for each cell and for each of its factors, in units of 8 bytes.
_FLOATS_PER_CELL = 500
_FLOATS_PER_FACTOR = 50
# An iterator is read this many entries at a time, so that an endless one is refused.
_CHUNK = 100_000
# A longer vector is data, and not true values to measure against.
_MOST_TRUE_VALUES = 200


@dataclass(frozen=True)
class _Level:
    argument: Any
    label: Label
    key: Label
    values: dict[str, float]


class Design:
    """The `cells` of a study, and for each the `arguments` of the experiment."""

    def __init__(self, design: Any) -> None:
        design = as_pandas(design)
        if design is None:
            rows: list[dict[str, _Level]] = [{}]
        elif isinstance(design, Mapping):
            rows = _grid(design)
        else:
            rows = _listed(design)
        self.arguments = [{factor: level.argument for factor, level in row.items()} for row in rows]
        self.cells = [_cell(row) for row in rows]
        self.factors = factors_of(self.cells)
        check_factor_names(self.factors)
        seen = set()
        for cell in self.cells:
            identity = cell.identity()
            if identity in seen:
                raise ValueError(f"The design holds {cell} twice. Remove one, or raise reps.")
            seen.add(identity)


def check_factor_names(factors: Iterable[Any]) -> None:
    """Refuse names that the table of draws cannot hold."""
    for factor in factors:
        if not isinstance(factor, str) or factor == "rep":
            raise ValueError(f"A factor's name must be text other than 'rep', not {factor!r}. Rename it.")


def _cell(row: dict[str, _Level]) -> Cell:
    return Cell(
        labels={factor: level.label for factor, level in row.items()},
        keys={factor: level.key for factor, level in row.items()},
        values={name: value for level in row.values() for name, value in level.values.items()},
    )


def _check_size(n_cells: int, n_factors: int, what: str = "A design of") -> None:
    check_memory(
        n_cells * (_FLOATS_PER_CELL + _FLOATS_PER_FACTOR * n_factors),
        f"{what} {n_cells:,} cells",
        "A dict is a grid of all combinations. Use fewer levels, or give the cells that you need as a list of dicts.",
    )


def _sized(entries: Iterable[Any]) -> Any:
    """Return entries whose number is known."""
    if isinstance(entries, Sized):
        return entries
    read: list[Any] = []
    iterator = iter(entries)
    while chunk := list(itertools.islice(iterator, _CHUNK)):
        read += chunk
        _check_size(len(read), 1, "A design of at least")
    return read


def _grid(design: Mapping[str, Any]) -> list[dict[str, _Level]]:
    given = {}
    for factor, entries in design.items():
        if isinstance(entries, set | frozenset):
            raise TypeError(f"The levels of {factor!r} are a set, which has no order. Give a list.")
        single = isinstance(entries, str | pd.DataFrame) or not isinstance(entries, Iterable)
        given[factor] = [entries] if single else _sized(entries)
        if not len(given[factor]):
            raise ValueError(f"The factor {factor!r} has no levels. Give at least one.")
    _check_size(math.prod(len(entries) for entries in given.values()), len(given))
    levels = []
    for factor, entries in given.items():
        names = list(entries)
        arguments = list(entries.values()) if isinstance(entries, Mapping) else names
        levels.append(_levels(factor, names, arguments))
    return [dict(zip(design, cell, strict=True)) for cell in itertools.product(*levels)]


def _listed(design: Any) -> list[dict[str, _Level]]:
    if isinstance(design, pd.DataFrame):
        _check_size(*design.shape)
        design = design.to_dict("records")
    cells = _sized(design) if isinstance(design, Iterable) else []
    if not len(cells) or not all(isinstance(cell, Mapping) for cell in cells):
        raise TypeError("design must be a dict of levels (a grid), a non-empty list of dicts (cells), or None.")
    factors = {factor for cell in cells for factor in cell}
    _check_size(len(cells), len(factors))
    rows = [dict(cell) for cell in cells]
    for factor in factors:
        holders = [row for row in rows if factor in row]
        arguments = [row[factor] for row in holders]
        for row, level in zip(holders, _levels(factor, arguments, arguments), strict=True):
            row[factor] = level
    return rows


def _levels(factor: str, names: list[Any], arguments: list[Any]) -> list[_Level]:
    return [
        _Level(argument, label, key, _values(factor, argument))
        for argument, label, key in zip(arguments, labels_of(names), keys_of(names), strict=True)
    ]


def _values(name: str, argument: Any) -> dict[str, float]:
    """Return the numbers in a level: the level itself, or the entries of a vector or a dict."""
    if isinstance(argument, np.ndarray) and argument.ndim == 0:
        argument = argument.item()
    if isinstance(argument, numbers.Real | np.bool_):
        return {name: float(argument)}
    if isinstance(argument, Mapping | pd.Series):
        entries = argument.items()
    elif isinstance(argument, list | tuple | np.ndarray):
        entries = enumerate(argument)
    else:
        return {}
    if len(argument) > _MOST_TRUE_VALUES:
        return {}
    return {f"{name}[{label}]": float(entry) for label, entry in entries if isinstance(entry, numbers.Real)}

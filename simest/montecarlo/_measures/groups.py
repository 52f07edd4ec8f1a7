"""Outputs that are named as a group: ``params`` stands for ``params[const]`` and ``params[x]``."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from simest._utils.aliases import resolve
from simest._utils.typing import Array
from simest._utils.validation import check_names, listing
from simest.montecarlo._replications.table import Replications, holds_numbers

Names: TypeAlias = str | Sequence[str]


def names(given: Any, argument: str) -> list[str]:
    """Return one name, or several, as a list."""
    listed = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{argument} must be a name or a list of names, not {given!r:.80}.")
    return list(dict.fromkeys(listed))


def members(name: str, columns: Collection[str]) -> list[str]:
    """Return the column of this name, or else the columns of this group."""
    name = resolve(name, columns)
    if name in columns:
        return [name]
    return [column for column in columns if str(column).startswith(f"{name}[")]


def chosen_outputs(replications: Replications, of: Names | None, argument: str = "of") -> list[str]:
    """Return the outputs that `of` names, by default all that hold numbers."""
    columns = replications.columns()
    if of is None:
        return [name for name in columns if holds_numbers(replications.frame[name])]
    chosen = []
    for name in names(of, argument):
        found = members(name, columns)
        if not found:
            check_names([name], columns, argument)
        chosen += found
    return list(dict.fromkeys(chosen))


def _splits(output: str) -> list[tuple[str, str]]:
    """Return each way to split a name into a group and its labels in brackets, the longest labels first."""
    return [(output[:position], output[position:]) for position, char in enumerate(output) if char == "["]


def counterpart(name: str, output: str, available: Collection[str]) -> str:
    """Return `name`, or if it is a group its member that is labelled like `output`."""
    name = resolve(name, available)
    if name in available:
        return name
    for _, labels in _splits(output):
        if name + labels in available:
            return name + labels
    return name


def entry(given: Any, output: str, argument: str) -> Any:
    """Return what an argument says of one output. A dict may be keyed by output, by label or by group."""
    if not isinstance(given, Mapping | pd.Series):
        return given
    entries = {str(key): value for key, value in given.items()}
    splits = _splits(output)
    for key in [output, *(labels[1:-1] for _, labels in splits), *(group for group, _ in reversed(splits))]:
        found = resolve(key, entries)
        if found in entries:
            return entry(entries[found], output, argument)
    raise ValueError(f"{argument} has no entry for {output!r}, only for {listing(entries)}.")


def by_position(values: Sequence[float] | Array, output: str, columns: Collection[str], argument: str) -> float:
    """Return the element of a vector that stands where `output` stands in its group."""
    for group, _ in reversed(_splits(output)):
        siblings = members(group, columns)
        if np.ndim(values) == 1 and len(siblings) == len(values) and output in siblings:
            return values[siblings.index(output)]
    raise ValueError(
        f"{argument} has {np.size(values)} values, and {output!r} is not in a group of as many outputs. Give a dict "
        "with an entry for each output."
    )

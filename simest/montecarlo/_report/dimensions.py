"""What tells figures apart: the factors, the output and the measure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from simest._utils.validation import check_names
from simest.montecarlo._design.labels import Label, shown
from simest.montecarlo._measures.definitions import MEASURES
from simest.montecarlo._measures.groups import Names, names

OUTPUT = "output"
MEASURE = "measure"

# The level of a figure, or of a sample of draws, in each dimension.
Place: TypeAlias = dict[str, Label]
# What to print for factors, levels, outputs and measures. A level can be any plain value.
Renaming: TypeAlias = Mapping[Any, str]


class Titles:
    """The words that a table or a plot prints for the dimensions and levels of some places."""

    def __init__(self, renaming: Renaming | None, places: Sequence[Place]) -> None:
        if not isinstance(renaming, Mapping | None):
            raise TypeError(f"names must be a dict such as {{'nobs': 'n'}}, not {renaming!r}.")
        self._given = {shown(old): str(new) for old, new in (renaming or {}).items()}
        self._named = {dimension for dimension in dimensions_of(places) if is_named(places, dimension)}
        known = dimensions_of(places) + [shown(level) for place in places for level in place.values()]
        # One dict can serve all of a paper's tables and figures, so any measure may be in it.
        check_names(self._given, dict.fromkeys([*known, *MEASURES]), "names")

    def dimension(self, dimension: str) -> str:
        return self._given.get(dimension, dimension)

    def level(self, dimension: str, level: str) -> str:
        if level in self._given:
            return self._given[level]
        if dimension == MEASURE:
            return MEASURES[level].title
        return level

    def heading(self, dimension: str, level: str) -> str:
        """Return a level that stands alone. A number needs the name of its factor."""
        if dimension in self._named or level in self._given or not level:
            return self.level(dimension, level)
        return f"{self.dimension(dimension)} = {level}"


def place_of(labels: dict[str, Label], output: str, measure: str | None = None) -> Place:
    """Return a place. A factor that is itself called output or measure gets another name."""
    taken = {name: f"{name} (factor)" for name in (OUTPUT, MEASURE)}
    place = {taken.get(factor, factor): label for factor, label in labels.items()}
    place[OUTPUT] = output
    if measure is not None:
        place[MEASURE] = measure
    return place


def dimensions_of(places: Iterable[Place]) -> list[str]:
    """Return the factors, and then the output and the measure."""
    found = dict.fromkeys(dimension for place in places for dimension in place)
    return sorted(found, key=lambda dimension: (dimension == MEASURE, dimension == OUTPUT))


def key(place: Place, dimensions: Sequence[str]) -> tuple[str, ...]:
    """Return a place's levels in some dimensions, as text. A factor that its cell lacks is blank."""
    return tuple(shown(place.get(dimension, "")) for dimension in dimensions)


def distinct(places: Iterable[Place], dimensions: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the combinations of levels that occur, nested in the order of `dimensions`."""
    keys = list(dict.fromkeys(key(place, dimensions) for place in places))
    ranks: list[dict[str, int]] = [{} for _ in dimensions]
    for levels in keys:
        for rank, level in zip(ranks, levels, strict=True):
            rank.setdefault(level, len(rank))
    return sorted(keys, key=lambda levels: [rank[level] for rank, level in zip(ranks, levels, strict=True)])


def varying(places: Sequence[Place], without: Sequence[str] = ()) -> list[str]:
    """Return the dimensions that have several levels."""
    return [name for name in dimensions_of(places) if name not in without and len(distinct(places, [name])) > 1]


def is_named(places: Iterable[Place], dimension: str) -> bool:
    """Say whether a dimension's levels are names, as methods are, and not numbers."""
    return all(isinstance(place.get(dimension, ""), str) for place in places)


def methods_of(places: Sequence[Place]) -> list[str]:
    """Return the dimension that most likely holds the methods compared: the outputs, or a factor of names."""
    named = [name for name in varying(places, [MEASURE]) if is_named(places, name)]
    if "method" in named:
        return ["method"]
    return named[-1:]


def read_dimensions(given: Names, valid: Sequence[str], argument: str) -> list[str]:
    """Return the dimensions that an argument names. An empty list names none."""
    if isinstance(given, list | tuple) and not given:
        return []
    chosen = names(given, argument)
    check_names(chosen, valid, argument)
    return chosen

"""Parameters by name, their bounds, and the shape that a model may give to their space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simest._utils.aliases import resolve_keys
from simest._utils.typing import Array
from simest._utils.validation import check_names, check_number
from simest.models.vectors import Vector, by_element, out_of_container

_Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Bounds: TypeAlias = Mapping[str, _Pair | Sequence[_Pair] | Mapping[Any, _Pair]]


@dataclass(frozen=True)
class Region:
    """A part of the bounds outside which a model cannot be simulated, for `Model.region`.

    Parameters
    ----------
    margins : callable
        ``margins(theta)`` returns an array with no negative entry inside the region.
    description : str
        Completes "the model must be ...", such as ``"stationary"``.

    Examples
    --------
    >>> import numpy as np, simest
    >>> stationary = simest.models.Region(lambda theta: np.array([1 - theta[0] - theta[1]]), "stationary")
    """

    margins: Callable[[Array], Array]
    description: str


class Reparameterization(ABC):
    """Coordinates in which a model's statistics are nearer to linear, for `Model.reparameterization`.

    The search and the adjustments step in them. Each coordinate has the bounds of its parameter.

    Attributes
    ----------
    lower : float or ndarray
        Lower limits of the coordinates, where they are tighter than the bounds.
    """

    lower: Array | float = -np.inf

    @abstractmethod
    def to_search(self, theta: Array) -> Array:
        """Return the coordinates of a parameter vector."""

    @abstractmethod
    def from_search(self, x: Array) -> Array:
        """Return the parameter vector at these coordinates."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of `to_search`, with a row for each coordinate."""


def named_values(
    values: Any, what: str, vectors: tuple[Vector, ...] = (), names: Collection[str] = ()
) -> dict[str, float]:
    """Return a mapping from names to finite numbers, with an entry for each element of the `vectors`.

    An alias of one of `names` is replaced by that name.
    """
    values = out_of_container(values, vectors)
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(f"{what} must map the parameters' names to values, such as {{'mu': 0.0}}, not {values!r}.")
    for name in values.keys():  # noqa: SIM118 - a Series iterates over its values
        if not isinstance(name, str):
            raise TypeError(f"The names in {what} must be strings, not {name!r}.")
    elements = resolve_keys(by_element(values, vectors, what), names, what)
    return {name: check_number(value, f"{what}[{name!r}]") for name, value in elements.items()}


def parse_bounds(bounds: Any, names: list[str], vectors: tuple[Vector, ...] = ()) -> dict[str, tuple[float, float]]:
    """Return a pair of floats for every parameter, infinite where there is no bound."""
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must map names to (lower, upper), such as {{'sigma': (0, None)}}, not {bounds!r}.")
    check_names(bounds, names + [vector.name for vector in vectors], "bounds")
    for vector in vectors:
        if vector.name in bounds:
            bounds = _bounds_of_elements(vector, bounds[vector.name]) | dict(bounds)
    parsed = {}
    for name in names:
        pair = bounds.get(name, (None, None))
        if np.shape(pair) != (2,):
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        lower = -np.inf if pair[0] is None else float(pair[0])
        upper = np.inf if pair[1] is None else float(pair[1])
        if not lower < upper:
            raise ValueError(
                f"The lower bound of {name!r} must lie below its upper bound, not {pair!r}. To hold it, use fixed=."
            )
        parsed[name] = (lower, upper)
    return parsed


def _bounds_of_elements(vector: Vector, given: Any) -> dict[str, Any]:
    """Read ``(lower, upper)``, each one number or one for each element, or a pair for each element."""
    if isinstance(given, Mapping):
        return vector.unpack(given, "bounds")
    what = f"bounds[{vector.name!r}]"
    forms = "a tuple (lower, upper) of numbers or lists, or a list with a tuple (lower, upper) for each element"
    if not isinstance(given, list | tuple | np.ndarray):
        raise ValueError(f"{what} must be {forms}, not {given!r}.")
    are_pairs = len(given) == len(vector.elements) and all(np.shape(entry) == (2,) for entry in given)
    if are_pairs and len(given) == 2:
        are_pairs = isinstance(given, list) and all(isinstance(entry, tuple) for entry in given)
        are_sides = isinstance(given, tuple) and not any(isinstance(entry, tuple) for entry in given)
        if not (are_pairs or are_sides):
            raise ValueError(f"{what} can be read in two ways. Give {forms}.")
    if are_pairs:
        return dict(zip(vector.elements, given, strict=True))
    if len(given) != 2:
        raise ValueError(f"{what} must be {forms}, not {given!r}.")
    lower, upper = (vector.unpack(side, "bounds") for side in given)
    return {element: (lower.get(element), upper.get(element)) for element in vector.elements}


def check_within(values: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], what: str) -> None:
    """Refuse unknown names, and values outside their bounds."""
    check_names(values, list(bounds), what)
    for name, value in values.items():
        if not bounds[name][0] <= value <= bounds[name][1]:
            lower, upper = bounds[name]
            raise ValueError(f"{what} puts {name!r} at {value:g}, outside its bounds ({lower:g}, {upper:g}).")

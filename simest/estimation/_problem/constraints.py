"""Restrictions on the parameters, for fits and for tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simest._utils.restrictions import read_linear
from simest._utils.typing import Array
from simest.models.base import Model
from simest.models.vectors import ByName, numbers_in

# As a share of a parameter's size: here curvature costs as little as single precision does.
_GRID = 2.0**-11


@dataclass(frozen=True)
class Constraint:
    """A nonlinear constraint between parameters, for ``fit(constraints=...)``.

    A linear one needs no object: write it as text, such as ``"a + b = 1"`` or ``"a <= 2 * b"``.

    Parameters
    ----------
    function : callable
        ``function(params)`` returns a number or several. `params` is what the simulator receives.
    lower, upper : float, optional
        The limits of an inequality.
    equals : float, optional
        The value of an equality.

    Examples
    --------
    >>> import simest
    >>> circle = simest.Constraint(lambda p: p["a"] ** 2 + p["b"] ** 2, equals=1)
    """

    function: Callable[[dict[str, Any]], Any]
    lower: float | None = None
    upper: float | None = None
    equals: float | None = None

    def __post_init__(self) -> None:
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise ValueError("A Constraint takes either equals=, or one or both of lower= and upper=.")
        if self.lower is not None and self.upper is not None and not self.lower < self.upper:
            raise ValueError(f"lower must lie below upper, not at {self.lower} and {self.upper}. Use equals=.")


@dataclass(frozen=True)
class Restriction:
    """``sign * (function(theta) - value)`` must be zero, or for an inequality at least zero."""

    function: Callable[[Array], Array]
    label: str
    equality: bool = False
    value: float = 0.0
    sign: float = 1.0

    def __call__(self, theta: Array) -> Array:
        return self.sign * (np.atleast_1d(self.function(theta)) - self.value)


def parse_constraints(constraints: Any, model: Model) -> list[Restriction]:
    """Turn text and `Constraint` objects into restrictions."""
    if constraints is None:
        return []
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    parsed = []
    for number, constraint in enumerate(given, 1):
        if isinstance(constraint, str):
            parsed += _from_text(constraint, list(model.bounds))
        elif isinstance(constraint, Constraint):
            parsed += _from_function(constraint, f"constraint {number}", model)
        else:
            raise TypeError(
                f"A constraint must be text such as 'a + b = 1' or a simest.Constraint, not {constraint!r}."
            )
    return parsed


@dataclass(frozen=True)
class _InDoublePrecision:
    """A function in single precision is too rough for narrow differences, so it is interpolated on a fine grid."""

    function: ByName

    def __call__(self, theta: Array) -> Array:
        result = self.function.raw(theta)
        if getattr(result, "dtype", None) != np.float32:
            return numbers_in(result)
        steps = np.ldexp(_GRID, np.frexp(theta)[1])
        node = np.round(theta / steps) * steps
        slopes = [(self.function(node + move) - self.function(node - move)) / 2 for move in np.diag(steps)]
        return self.function(node) + (theta - node) / steps @ np.nan_to_num(slopes)


def _from_function(constraint: Constraint, label: str, model: Model) -> list[Restriction]:
    function = _InDoublePrecision(ByName(constraint.function, list(model.bounds), model.vectors))
    if constraint.equals is not None:
        return [Restriction(function, label, equality=True, value=constraint.equals)]
    limits = ((constraint.lower, 1), (constraint.upper, -1))
    return [Restriction(function, label, value=limit, sign=sign) for limit, sign in limits if limit is not None]


def _from_text(text: str, names: list[str]) -> list[Restriction]:
    linear = read_linear(text, names, "The constraint", inequalities=True)
    rows = zip(linear.matrix, linear.relations, linear.constants, linear.labels, strict=True)
    return [
        Restriction(row.dot, label, equality=relation == "=", value=value, sign=-1 if relation == "<=" else 1)
        for row, relation, value, label in rows
    ]

"""Restrictions on the parameters, for fits and for tests."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_names
from simest.inference.restrictions import parse_linear


@dataclass(frozen=True)
class Constraint:
    """A nonlinear constraint between parameters, for ``fit(constraints=...)``.

    A linear one needs no object: write it as text, such as ``"a + b = 1"`` or ``"a <= 2 * b"``.

    Parameters
    ----------
    function : callable
        ``function(params)`` returns a number or several. `params` maps names to floats.
    lower, upper : float, optional
        The limits of an inequality.
    equals : float, optional
        The value of an equality.

    Examples
    --------
    >>> import simest
    >>> circle = simest.Constraint(lambda p: p["a"] ** 2 + p["b"] ** 2, equals=1)
    """

    function: Callable[[dict[str, float]], Any]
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


@dataclass(frozen=True)
class ByName:
    """A user's function of the named parameters, as a function of their vector."""

    function: Callable[[Any], Any]
    names: list[str]

    def raw(self, theta: Array) -> Any:
        try:
            return self.function(dict(zip(self.names, theta, strict=True)))
        except KeyError as error:
            check_names(error.args[:1], self.names, "The function")
            raise

    def __call__(self, theta: Array) -> Array:
        result = self.raw(theta)
        return as_floats(list(result.values()) if isinstance(result, dict) else result, "The function's value").ravel()


def parse_constraints(constraints: Any, names: list[str]) -> list[Restriction]:
    """Turn text and `Constraint` objects into restrictions."""
    given = [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    parsed = []
    for number, constraint in enumerate(given, 1):
        if isinstance(constraint, str):
            parsed += _from_text(constraint, names)
        elif isinstance(constraint, Constraint):
            function, label = ByName(constraint.function, names), f"constraint {number}"
            sides = ((constraint.equals, True, 1), (constraint.lower, False, 1), (constraint.upper, False, -1))
            parsed += [Restriction(function, label, eq, value, sign) for value, eq, sign in sides if value is not None]
        else:
            raise TypeError(
                f"A constraint must be text such as 'a + b = 1' or a simest.Constraint, not {constraint!r}."
            )
    return parsed


def _from_text(text: str, names: list[str]) -> list[Restriction]:
    parsed = []
    # A comma inside brackets belongs to a parameter's name.
    for clause in re.split(r",(?![^(\[]*[)\]])", text):
        parts = re.split(r"(<=|>=|==|=|<|>)", clause)
        if len(parts) < 3:
            raise ValueError(f"The constraint {clause!r} needs =, <= or >=.")
        for left, relation, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            (row,), (value,) = parse_linear(f"{left} = {right}", names)
            label = f"{left.strip()} {relation} {right.strip()}"
            parsed.append(Restriction(row.dot, label, relation[0] == "=", value, -1 if relation[0] == "<" else 1))
    return parsed


def derivative(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    """Differentiate a cheap function by central differences, one-sided where it has no value."""
    centre = function(x)
    columns = []
    for step in np.diag(1e-6 * np.where(scale > 0, scale, 1.0)):
        up, down, h = function(x + step), function(x - step), step.sum()
        one_sided = np.where(np.isfinite(up), up - centre, centre - down) / h
        columns.append(np.where(np.isfinite(up - down), (up - down) / (2 * h), one_sided))
    return np.array(columns).reshape(len(x), len(centre)).T

"""Users' cheap functions of the parameters, and their derivatives."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_names

# As a share of each parameter's scale, a step at which rounding and curvature are both negligible.
_STEP = 1e-6


@dataclass(frozen=True)
class ByName:
    """A user's function of the named parameters, as a function of their vector."""

    function: Callable[[Any], Any]
    names: list[str]

    def raw(self, theta: Array) -> Any:
        """Return what the function returns, with its labels."""
        try:
            return self.function(dict(zip(self.names, theta, strict=True)))
        except KeyError as error:
            check_names(error.args[:1], self.names, "The function")
            raise

    def __call__(self, theta: Array) -> Array:
        result = self.raw(theta)
        if isinstance(result, dict):
            result = list(result.values())
        return as_floats(result, "The function's value").ravel()


def keyword_parameters(function: Callable[..., Any], n_positional: int) -> dict[str, bool]:
    """Return the parameters that remain after so many positional arguments, and whether each has a default."""
    try:
        signature = inspect.signature(function)
        taken = signature.bind_partial(*[None] * n_positional).arguments
    except (TypeError, ValueError):
        # Compiled functions may have no signature, and the call itself will report too many arguments.
        return {}
    return {
        name: parameter.default is not parameter.empty
        for name, parameter in signature.parameters.items()
        if name not in taken and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def derivative(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    """Differentiate a cheap function by central differences, one-sided where it has no value."""
    centre = function(x)
    columns = []
    for move in np.diag(_STEP * np.where(scale > 0, scale, 1.0)):
        step = move.sum()
        up = function(x + move)
        down = function(x - move)
        one_sided = np.where(np.isfinite(up), up - centre, centre - down) / step
        columns.append(np.where(np.isfinite(up - down), (up - down) / (2 * step), one_sided))
    return np.array(columns).reshape(len(x), len(centre)).T

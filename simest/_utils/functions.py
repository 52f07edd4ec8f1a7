"""Users' cheap functions of the parameters, and their derivatives."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import numpy as np

from simest._utils.typing import Array

# As a share of each parameter's scale, a step at which rounding and curvature are both negligible.
_STEP = 1e-6


def keyword_parameters(function: Callable[..., object], n_positional: int) -> dict[str, bool]:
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

"""The slopes of any function across the range in which its arguments are uncertain.

A tiny difference sees no step of a simulated outcome, or one that looks like a cliff. So slopes are differences over
a few standard errors, and a derivative takes their place only where they confirm it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simest._utils.typing import Array

# A move shrinks by this factor, where the function has no value and to tell curvature from roughness.
SHRINK = 1 / 3
_MOST_SHRINKS = 4
_MOST_DEPTH = 6
# Each shrinking cuts the error that curvature causes by about 9. That of steps rises, or vanishes at once.
_FALL_IF_SMOOTH = (4, 100)
_MODERATE = 0.2
# A derivative stands if the differences come within this share of it.
_AGREEMENT = 0.02

Function = Callable[[Array], Array]


def wide_slopes(function: Function, x: Array, centre: Array, moves: Array) -> Array:
    """Return each value's change over each column of `moves`. `function` is `centre` at `x`, and may be NaN."""
    columns = [_wide_slope(function, x, centre, move) for move in moves.T]
    return np.reshape(columns, (-1, len(centre))).T


def _wide_slope(function: Function, x: Array, centre: Array, move: Array) -> Array:
    slope = np.full(len(centre), np.nan)
    for share in SHRINK ** np.arange(_MOST_SHRINKS + 1):
        up = (function(x + share * move) - centre) / share
        down = (centre - function(x - share * move)) / share
        for candidate in ((up + down) / 2, up, down):
            slope = np.where(np.isfinite(slope), slope, candidate)
        if np.isfinite(slope).all():
            break
    return slope


def confirmed_values(function: Function, x: Array, centre: Array, moves: Array, tangent: Array, is_free: bool) -> Array:
    """Tell for each value whether its differences over `moves` confirm the `tangent`.

    Those of a function that `is_free` to call shrink as far as a pole nearby may need.
    """
    sizes = np.linalg.norm(tangent, axis=1, keepdims=True)

    def errors(share: float) -> Array:
        gaps = wide_slopes(function, x, centre, share * moves) / share - tangent
        return np.where(gaps == 0, 0.0, gaps / sizes)

    return tangent_errors(errors, _AGREEMENT, lambda share: is_free) <= _AGREEMENT


def tangent_errors(errors: Callable[[float], Array], tolerance: float, looks_smooth: Callable[[float], bool]) -> Array:
    """Return the relative error of each row of derivatives, apart from what curvature explains.

    ``errors(share)`` compares them with central differences over a share of the full moves. An error counts as
    curvature if it falls with the square of that share, and is then extrapolated to zero. The moves go on shrinking
    while it falls so, or while the function ``looks_smooth(share)`` on other evidence.
    """
    wider = errors(1.0)
    least = np.nan_to_num(np.linalg.norm(wider, axis=1), nan=np.inf, posinf=np.inf)
    is_curvature = np.zeros(len(least), dtype=bool)
    goes_on = np.ones(len(least), dtype=bool)
    for share in SHRINK ** np.arange(1, _MOST_DEPTH + 1):
        if not np.any(goes_on & (least > tolerance)):
            break
        narrower = errors(share)
        size = np.linalg.norm(wider, axis=1)
        fall = size / np.linalg.norm(narrower, axis=1)
        is_smooth = looks_smooth(share)
        # Roughness can fall like curvature once by chance, so a large error must go on falling.
        is_credible = is_curvature | (size < _MODERATE) | is_smooth
        is_gradual = ((size > tolerance) | is_curvature) & (fall < _FALL_IF_SMOOTH[1])
        least = np.where(is_gradual & (is_smooth | is_curvature), np.minimum(least, size / fall), least)
        is_curvature = is_gradual & (fall > _FALL_IF_SMOOTH[0])
        extrapolated = np.linalg.norm(narrower - SHRINK**2 * wider, axis=1) / (1 - SHRINK**2)
        least = np.where(is_curvature & is_credible, np.minimum(least, extrapolated), least)
        goes_on = is_curvature | is_smooth
        wider = narrower
    return least

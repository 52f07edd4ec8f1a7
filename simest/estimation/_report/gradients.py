"""Gradients of functions of the estimates that may have steps, as the outcomes of simulated choices do.

A tiny difference sees no step, or one that looks like a cliff. What matters for a standard error is the slope across
the range in which the estimate varies, so such functions are differenced over that range.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simest._utils.functions import derivative
from simest._utils.linalg import column_norms, identified_directions, pseudo_inverse, whiten
from simest._utils.typing import Array
from simest.estimation._report.record import Record
from simest.exceptions import NoSolution

# In standard errors: wide enough to span many steps, and narrow enough that curvature hardly shows.
_WIDTH = 2.5
# Where a function has no value on either side, the width shrinks by this factor, at most so many times.
_SHRINK = 0.3
_MOST_SHRINKS = 4
# A derivative stands if it differs from the wide difference by at most this share.
_AGREEMENT = 0.02
# Otherwise differences of these widths, and of a half and a quarter of them, tell curvature from steps. Extrapolation
# removes all but this share of a smooth function's error, and never as much of the error from a single step.
_WIDE_LADDER = 1 / 2
_NARROW_LADDER = 1 / 64
_LEFT_BY_EXTRAPOLATION = 0.005
_ROUNDING = 1e-6
# The narrow ladder can fit between steps, so it counts only if its curvature would change a slope by this share.
_STRONG_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The directions in which the estimates are uncertain."""

    record: Record

    @cached_property
    def moves(self) -> Array:
        """A column for each independent error of one standard deviation, and for each unidentified direction."""
        record = self.record
        moves = record.cov @ whiten(record.cov).matrix.T
        if record.rank == len(record.free):
            return moves
        _, null, norms = identified_directions(record.whitener @ record.jacobian)
        open_ = record.tangent @ (null / norms[:, None])
        sizes = np.where(record.params != 0, np.abs(record.params), 1.0)
        return np.hstack([moves, open_ / np.maximum(10 * np.abs(open_.T / sizes).max(axis=1), 1.0)])

    def slopes(self, function: Callable[[Array], Array], centre: Array, width: float) -> Array:
        """Return the change of each value for each move. `function` gives NaN where it has no value."""
        columns = [self._slope(function, centre, move, width) for move in self.moves.T]
        return np.reshape(columns, (-1, len(centre))).T

    def _slope(self, function: Callable[[Array], Array], centre: Array, move: Array, width: float) -> Array:
        slope = np.full(len(centre), np.nan)
        for _ in range(_MOST_SHRINKS + 1):
            up = (function(self.record.params + width * move) - centre) / width
            down = (centre - function(self.record.params - width * move)) / width
            for candidate in ((up + down) / 2, up, down):
                slope = np.where(np.isfinite(slope), slope, candidate)
            if np.isfinite(slope).all():
                break
            width *= _SHRINK
        return slope

    def gradients(self, slopes: Array) -> Array:
        """Turn slopes along the moves into gradients in the parameters."""
        scale = column_norms(self.moves.T)
        return slopes @ pseudo_inverse(self.moves / scale[:, None]) / scale


def gradients_of(record: Record, function: Callable[[Array], Array]) -> Array:
    """Return the derivative of each value that is smooth, and a wide difference of each that has steps."""
    theta = record.params
    centre = function(theta)
    sd = np.sqrt(np.abs(record.cov.diagonal()))

    def where_defined(point: Array) -> Array:
        try:
            return function(point)
        except (ArithmeticError, ValueError, NoSolution):
            # It has a value at the estimates, so this point lies outside its domain.
            return np.full(len(centre), np.nan)

    local = derivative(where_defined, theta, np.maximum(np.abs(theta), sd))
    around = Neighbourhood(record)
    slopes = local @ around.moves
    wide = around.slopes(where_defined, centre, _WIDTH)
    has_steps = _lengths(wide - slopes) > _AGREEMENT * _lengths(wide)
    for width in (_WIDE_LADDER, _NARROW_LADDER):
        if not has_steps.any():
            return local
        errors = [around.slopes(where_defined, centre, width / factor) - slopes for factor in (1, 2, 4)]
        is_smooth = _fades_like_curvature(errors, slopes)
        if width == _NARROW_LADDER:
            is_smooth &= _lengths(errors[0]) * (_WIDE_LADDER / width) ** 2 > _STRONG_CURVATURE * _lengths(slopes)
        has_steps &= ~is_smooth
    local[has_steps] = around.gradients(wide[has_steps])
    return local


def _lengths(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)


def _fades_like_curvature(errors: list[Array], slopes: Array) -> Array:
    """Tell which values' errors vanish when extrapolated to a width of zero (Richardson 1911)."""
    whole, half, quarter = errors
    extrapolated = (whole - 20 * half + 64 * quarter) / 45
    return _lengths(extrapolated) < _LEFT_BY_EXTRAPOLATION * _lengths(whole) + _ROUNDING * _lengths(slopes)

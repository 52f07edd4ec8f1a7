"""Moving from one method to another over a range, so that results have no jumps."""

from __future__ import annotations

import math
from typing import TypeVar

from simest._utils.typing import Array

_Value = TypeVar("_Value", float, Array)


def ramp(value: float, ends: tuple[float, float]) -> float:
    """Return a share that goes from 0 at the first end to 1 at the second, evenly in the logarithm. NaN gives 0."""
    if math.isnan(value):
        return 0.0
    start, stop = ends
    clipped = min(max(value, min(ends)), max(ends))
    return abs(math.log(clipped / start) / math.log(stop / start))


def blend(first: _Value, second: _Value, share: float) -> _Value:
    """Return the mean that gives `share` to the second. At either end, the other plays no part."""
    if share in (0, 1):
        return second if share else first
    return (1 - share) * first + share * second

"""The distance between observed and simulated statistics."""

from __future__ import annotations

import math
from dataclasses import dataclass

from simest._utils.linalg import Whitening, norm
from simest._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Criterion:
    """The squared length of ``root @ (observed - simulated)``, so the weighting matrix is W = root' root.

    `metric` measures the moments that count in standard errors, whatever the weights. All tolerances and steps use
    it, which is why they do not depend on units. The weights are efficient if they are that metric itself.
    """

    observed: Array
    root: Array
    metric: Array
    whitening: Whitening
    is_efficient: bool

    def value(self, simulated: Array) -> float:
        """Return the criterion, which is infinite where the statistics are NaN."""
        residual = self.root.dot(self.observed - simulated)
        value = float(residual.dot(residual))
        return math.inf if math.isnan(value) else value

    def misfit(self, simulated: Array) -> float:
        """Return the distance from the observed statistics, in standard errors."""
        return norm(self.metric @ (self.observed - simulated))

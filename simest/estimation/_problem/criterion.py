"""The distance between observed and simulated statistics."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import Whitening, norm, svd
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

    def unit(self, jacobian: Array) -> float:
        """Return what a squared standard error of the estimate adds to the criterion, on average over directions."""
        directions = svd(self.metric @ jacobian)[0]
        return float(np.sum((self.root @ np.linalg.pinv(self.metric) @ directions) ** 2)) / jacobian.shape[1]

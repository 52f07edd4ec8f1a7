"""Covariances of the statistics, as records with named parts."""

from __future__ import annotations

import math
from dataclasses import dataclass

from simest._utils.typing import Array


@dataclass(frozen=True, eq=False)
class CovarianceEstimate:
    """An estimate of the covariance of the observed statistics, and how it was made.

    `effective_df` counts the independent pieces behind it, and `block_length` the rows of a time series in one such
    piece. A sandwich keeps the contributions that it came from as `rows`.
    """

    matrix: Array
    description: str
    effective_df: float = math.inf
    block_length: int = 1
    rows: Array | None = None


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance by its independent sources."""

    data: Array
    simulation: Array

    @property
    def total(self) -> Array:
        return self.data + self.simulation

    def transformed(self, matrix: Array) -> Covariance:
        """Return the covariance of a linear function."""
        return Covariance(matrix @ self.data @ matrix.T, matrix @ self.simulation @ matrix.T)

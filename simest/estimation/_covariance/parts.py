"""Covariances of the statistics, as records with named parts."""

from __future__ import annotations

import math
from dataclasses import dataclass

from simest._utils.typing import Array
from simest.inference.resampling import Scheme


@dataclass(frozen=True, eq=False)
class CovarianceEstimate:
    """An estimate of the covariance of the observed statistics, and how it was made.

    Attributes
    ----------
    effective_df, reps
        The independent pieces of the data behind it, and the resamples or simulations that measured it.
    block_length
        The rows of a time series in one such piece.
    rows
        The contributions that a sandwich came from.
    n_companions
        The number of simulated data sets whose mean was taken from those, to hold the regressors fixed.
    projection
        The matrix that then restored the identities among the moments, if there are any.
    scheme
        The resampling scheme of a bootstrap, with its block length.
    """

    matrix: Array
    description: str
    effective_df: float = math.inf
    reps: float = math.inf
    block_length: int = 1
    rows: Array | None = None
    n_companions: int = 0
    projection: Array | None = None
    scheme: Scheme | None = None

    @property
    def df(self) -> float:
        """The degrees of freedom of a Wishart matrix that is as noisy as this one."""
        noise = 1 / self.effective_df + 1 / self.reps
        return 1 / noise if noise else math.inf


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

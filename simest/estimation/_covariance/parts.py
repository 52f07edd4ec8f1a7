"""Covariances of the statistics, as records with named parts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from simest._utils.blending import blend
from simest._utils.linalg import positive_part
from simest._utils.typing import Array
from simest.estimation._covariance.jackknife import Jackknife
from simest.estimation._problem.published import Source
from simest.inference.resampling import Scheme

# A data set has exploded if a statistic's variance in it is this many times the median over all of them.
_EXPLODED = 1000

_Set = TypeVar("_Set")


@dataclass(frozen=True, eq=False)
class CovarianceEstimate:
    """An estimate of the covariance of the observed statistics, and how it was made.

    Attributes
    ----------
    description
        Its name in the summary, where ``{reps}`` stands for that number.
    effective_df, reps
        The independent pieces of the data behind it, and the resamples or simulations that measured it.
    block_length
        The rows of a time series in one such piece.
    rows
        The contributions that a sandwich came from.
    n_conditioning_sets
        The number of simulated data sets whose mean was taken from those, to hold the regressors fixed.
    projection
        The matrix that then restored the identities among the moments, if there are any.
    scheme
        The resampling scheme of a bootstrap, with its block length.
    influences
        The ``(m, n_units)`` errors of independent units. They may make up only a part of the covariance.
    jackknife
        The jackknife that gave statistics their `influences`, with its parts for units.
    resample_size
        The number of distinct units in a resample, if that is less than all.
    density_df
        The degrees of freedom of the densities in a covariance of quantiles. Their noise moves the weights, but leaves
        the correlations, and so J, much as they are.
    sources
        The targets whose covariance this is.
    """

    matrix: Array
    description: str
    effective_df: float = math.inf
    reps: float = math.inf
    block_length: int = 1
    rows: Array | None = None
    n_conditioning_sets: int = 0
    projection: Array | None = None
    scheme: Scheme | None = None
    influences: Array | None = None
    jackknife: Jackknife | None = None
    resample_size: int | None = None
    density_df: float = math.inf
    sources: tuple[Source, ...] = ()

    @property
    def df(self) -> float:
        """The degrees of freedom of a Wishart matrix that is as noisy as this one."""
        noise = 1 / self.effective_df + 1 / self.reps
        return 1 / noise if noise else math.inf

    @property
    def grouping(self) -> float:
        """How much noisier a covariance of the jackknife's parts is than one of all units, in 1 / df."""
        return 0.0 if self.jackknife is None else 1 / (len(self.jackknife.shares) - 1) - 1 / self.effective_df

    @property
    def leverage_shift(self) -> float:
        """What turns a part's leverage into that which this estimate has, for each over-identifying moment."""
        return 0.0 if self.jackknife is None else 1 / self.reps - self.grouping

    def beyond_influences(self, matrix: Array) -> Array:
        """Return the part of `matrix` that belongs to no unit, such as the variance of quantiles."""
        if self.influences is None:
            return np.zeros_like(matrix)
        return positive_part(matrix - self.influences @ self.influences.T, matrix)

    def pooled_with(self, matrix: Array, reps: int) -> CovarianceEstimate:
        """Return the estimate with the covariance of `reps` further resamples or simulations."""
        total = self.reps + reps
        return replace(self, matrix=blend(self.matrix, matrix, reps / total), reps=total)

    def __str__(self) -> str:
        return self.description.replace("{reps}", f"{self.reps:.0f}")


def without_explosions(sets: list[_Set], variances_of: Callable[[_Set], Array], dynamic: bool) -> list[_Set]:
    """Leave out paths that explode but stay finite. They are no replicas of the data, and one outweighs all others.

    Only a `dynamic` model can explode. Among independent rows, such a data set is part of a heavy tail.
    """
    if not dynamic or len(sets) < 2:
        return sets
    variances = np.array([variances_of(one) for one in sets])
    typical = np.sort(variances, axis=0)[(len(sets) - 1) // 2]
    has_exploded = (variances > _EXPLODED * typical)[:, typical > 0].any(axis=1)
    return [one for one, exploded in zip(sets, has_exploded, strict=True) if not exploded]


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance by its independent sources.

    `calibration` has a column for each independent error of the calibrated parameters, with its effect in one
    standard deviation. Unlike a covariance, such effects can be added to others of the same errors.
    """

    data: Array
    simulation: Array
    calibration: Array | None = None

    @property
    def sampling(self) -> Array:
        """The covariance if the calibrated values were exact."""
        return self.data + self.simulation

    @property
    def total(self) -> Array:
        if self.calibration is None:
            return self.sampling
        return self.sampling + self.calibration @ self.calibration.T

    def blended(self, other: Covariance, share: float) -> Covariance:
        calibration = other.calibration
        if self.calibration is not None and calibration is not None:
            calibration = blend(self.calibration, calibration, share)
        data = blend(self.data, other.data, share)
        return Covariance(data, blend(self.simulation, other.simulation, share), calibration)

    def transformed(self, matrix: Array, direct: Array | None = None) -> Covariance:
        """Return the covariance of a linear function, on which the calibration may also have a `direct` effect."""
        calibration = None if self.calibration is None else matrix @ self.calibration
        if calibration is not None and direct is not None:
            calibration = calibration + direct
        return Covariance(matrix @ self.data @ matrix.T, matrix @ self.simulation @ matrix.T, calibration)


@dataclass(frozen=True, eq=False)
class CalibrationEffects:
    """The effects of the calibration's errors while the free parameters stay: on all parameters, and on the misfit.

    `steps` are the moves of the calibrated parameters that measured them.
    """

    parameters: Array
    misfit: Array
    steps: Array

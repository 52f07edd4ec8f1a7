"""The live points of an emulator, and what a regression on them gives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._emulator.averaging import Averaged
from simest.estimation._emulator.region import Region
from simest.estimation._emulator.regression import Regression, Terms
from simest.estimation._emulator.stencil import Stencil
from simest.estimation._emulator.surroundings import Surroundings
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.problem import Batch
from simest.estimation._search.surrogate import JITTER

# An emulator whose relative error is larger than this is reported.
USABLE = 0.25
# The values that the data allow span this many standard errors.
SPAN = 4.0


@dataclass(frozen=True, eq=False)
class Climb:
    """The highest rung that was reached, with the relative `error` of the standard errors at the last check.

    Attributes
    ----------
    terms, region, minimum
        The rung, its emulator under the criterion, and that emulator's minimum.
    values
        The live moments at the region's points.
    first_regression, stencil
        The lowest rung, and the differences that it took.
    batches
        The data sets that were averaged with the fit's own. The emulator has their shape, and the own ones' level.
    noise
        How far the criterion of the fit's own data sets scatters around the emulated one.
    has_settled
        Whether live points surround the minimum.
    spans
        How far each free parameter ranges over the region, where that was sampled.
    drift
        The covariance of the minimum's moves over the last rounds, which is the emulator's own share of its error.
    """

    terms: Terms
    region: Region
    minimum: Array
    values: Array
    first_regression: Regression
    stencil: Stencil
    batches: tuple[Batch, ...]
    noise: float
    has_settled: bool
    spans: Array
    drift: Array
    error: float = math.inf

    @property
    def moves(self) -> Array:
        return self.stencil.moves

    @property
    def is_usable(self) -> bool:
        return self.error <= USABLE


class Design:
    """The live points so far, and the rung that they have `reached`.

    If the moments are smooth, the search's point and Jacobian stand. Only an emulator that `needs_curvature` is
    accurate along the misfit, and so has a minimum of its own.
    """

    def __init__(self, around: Surroundings, averaged: Averaged, is_smooth: bool, needs_curvature: bool) -> None:
        self.around = around
        self.averaged = averaged
        self.is_smooth = is_smooth
        self.needs_curvature = needs_curvature
        self.surface = around.surface
        self.criterion = around.surface.criterion
        self.live = averaged.live
        self.stencil = averaged.stencil
        self.misfit = self.weighted_misfit(self.live.centre)
        self.rng = generator(around.surface.evaluator.problem.seed, Stream.EMULATOR)
        self.points = self.live.x + np.vstack([0 * self.live.x, self.stencil.offsets])
        self.values = self.live.centre + np.vstack([0 * self.live.centre, *self.stencil.changes])
        self.failed = np.empty((0, len(self.live.x)))
        self.reached: Climb | None = None

    def weighted_misfit(self, moments: Array) -> Array:
        return self.criterion.root.T @ (self.criterion.root @ (self.criterion.observed - moments))

    def evaluate(self, xs: Array) -> None:
        self.keep(xs, self.live.values(xs))

    def keep(self, xs: Array, values: Array) -> None:
        has_value = np.isfinite(values).all(axis=1)
        self.failed = np.vstack([self.failed, xs[~has_value]])
        self.points = np.vstack([self.points, xs[has_value]])
        self.values = np.vstack([self.values, values[has_value]])

    def fit(self, regression: Regression, start: Array) -> Climb:
        """Return the emulator of the live points so far, and its minimum near `start`."""
        searched = self.around.minimum.point
        emulator = regression.fit(self.values)
        if self.is_smooth:
            emulator = emulator.through(self.live.x, self.live.centre, searched.jacobian)
        reach = math.sqrt(emulator.coordinates(self.points).var(axis=0).sum())
        criterion = self.criterion
        if not self.needs_curvature:
            # As in the textbook's formulas, the estimate stands and the model fits the population.
            criterion = replace(criterion, observed=emulator(searched.x[None])[0])
        region = Region(emulator, criterion, self.surface.space, self.points, reach)
        minimum = region.minimum(start) if self.needs_curvature and not self.is_smooth else searched.x
        return Climb(
            terms=regression.terms,
            region=region,
            minimum=minimum,
            values=self.values,
            first_regression=regression if self.reached is None else self.reached.first_regression,
            stencil=self.stencil,
            batches=self.averaged.batches,
            noise=self.roughness(regression, minimum, region) + self.averaged.criterion_noise,
            has_settled=region.surrounds(minimum),
            spans=np.zeros(len(start)),
            drift=np.zeros((len(start), len(start))),
        )

    def roughness(self, regression: Regression, x: Array, region: Region) -> float:
        """Return the standard deviation of the live criterion around the emulated one."""
        (moments,) = region.emulator(x[None])
        if regression.terms is not Terms.RADIAL:
            # A polynomial through so few points leaves no residuals.
            n_sets = self.surface.n_sets + sum(batch.size for batch in self.averaged.batches)
            return usual_roughness(region.criterion, moments, n_sets)
        root = self.criterion.root
        misfit = root.T @ root @ (region.criterion.observed - moments)
        squares = sum(regression.roughness(values) ** 2 for values in root @ self.values.T)
        return 2 * regression.roughness(self.values @ misfit) + squares


def usual_roughness(criterion: Criterion, moments: Array, n_sets: int) -> float:
    """Return the scatter of the criterion at non-smooth `moments`, if they are as rough as most are."""
    spreads = JITTER / math.sqrt(n_sets) * criterion.root @ np.linalg.pinv(criterion.metric)
    return 2 * norm(criterion.root @ (criterion.observed - moments) @ spreads) + float(np.sum(spreads**2))

"""The simulated data sets kept apart, at some of the emulator's points. More of them cost no further solution."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._problem.problem import Batch
from simest.estimation._search.surface import Surface

# This many independent data sets give a first idea of their noise, and this many measure it or average it away.
FEW_SETS = 10
ENOUGH_SETS = 40


@dataclass(frozen=True, eq=False)
class DataSets:
    """The fit's own data sets and those of `batches`, as `deviations` from `own_mean` by point, set and moment."""

    surface: Surface
    points: Array
    own_mean: Array
    deviations: Array
    batches: tuple[Batch, ...] = ()

    @classmethod
    def own(cls, surface: Surface, points: Array) -> DataSets:
        each = surface.each(points)
        mean = each.mean(axis=1)
        return cls(surface, points, mean, each - mean[:, None])

    def __len__(self) -> int:
        return self.deviations.shape[1]

    @property
    def together(self) -> int:
        """The number of data sets that share their draws, as an antithetic pair does."""
        return self.surface.evaluator.problem.scheme.randomized().batch

    def independent(self, values: Array) -> Array:
        """Turn a row for each data set into independent rows, whose covariance is what one data set adds."""
        means = values.reshape(-1, self.together, *values.shape[1:]).mean(axis=1)
        return means * np.sqrt(self.together)

    def joined_by(self, batches: list[Batch]) -> DataSets:
        """Add the data sets of the batches. Where one fails at a point, its mean deviation stands in."""
        if not batches:
            return self
        masked = np.ma.masked_invalid(of_batches(self.surface, self.points, batches) - self.own_mean[:, None])
        deviations = np.where(masked.mask, masked.mean(axis=0).filled(np.nan), masked.data)
        is_finite = np.isfinite(deviations).all(axis=(0, 2))
        is_usable = is_finite.reshape(-1, self.together).all(axis=1).repeat(self.together)
        deviations = np.concatenate([self.deviations, deviations[:, is_usable]], axis=1)
        return replace(self, deviations=deviations, batches=(*self.batches, *batches))

    def topped_up(self, n_wanted: int) -> DataSets:
        """Add fresh data sets, until there are `n_wanted` independent ones."""
        evaluator = self.surface.evaluator
        n_missing = max(n_wanted * self.together - len(self), 0)
        batches = evaluator.batches(Stream.MISSPECIFICATION, n_missing, evaluator.problem.scheme.randomized())
        return self.joined_by([batch._replace(key=(*batch.key, len(self.batches))) for batch in batches])


def of_batches(surface: Surface, points: Array, batches: list[Batch] | tuple[Batch, ...]) -> Array:
    """Return the statistics by point, data set and moment."""
    # All batches run at one point before the next, so that one solution of the model serves them.
    return np.array([np.vstack([surface.each(x[None], batch)[0] for batch in batches]) for x in points])

"""A profile's two sides, and what the live points say of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array

# Profiles are followed until the criterion has risen by this many standard errors, which is the level of 99.9%.
MAX_T_RATIO = 3.3
# A point is clearly nearer to the estimate than another if it has this share of its distance.
NEARER = 0.7
# In standard errors: a live point that lies this near to the profile confirms it.
_ON_PROFILE = 0.5
# A profile goes on as it does beyond this share of the distance to which it was followed.
_OUTER_PART = 0.4
# A search has reached a distance if it gets this share of the way.
REACHED = 0.9
# Values are equal within this share of their range.
_TIED = 1e-6


class Side(NamedTuple):
    """One side of a profile, from the estimate outwards. The `ratios` are signless t ratios.

    `scales` are the multiples of χ²(1) behind them. The side `is_whole` if the function can go no further.
    """

    distances: Array
    xs: Array
    ratios: Array
    scales: Array
    is_whole: bool

    @property
    def _elasticity(self) -> float:
        """That of the hyperbola on which the t ratio goes on beyond the side: one for a line, and zero for a level."""
        lowest = np.minimum.accumulate(self.ratios[::-1])[::-1]
        growth = lowest[-1] / np.interp(_OUTER_PART * self.distances[-1], self.distances, lowest)
        return float(np.fmin((growth - 1) / (1 / _OUTER_PART - 1), 1))

    def ratios_at(self, stretches: Array) -> Array:
        """Return the hyperbola's t ratios at these multiples of the side's length."""
        return self.ratios[-1] / (1 - self._elasticity * (1 - 1 / stretches))

    def stretches_to(self, ratios: Array) -> Array:
        """Invert `ratios_at`. Above the hyperbola's asymptote there is no end."""
        inverses = 1 - (1 - self.ratios[-1] / ratios) / self._elasticity
        return np.where(inverses > 0, 1 / inverses, np.inf)

    def floored_by(self, distances: Array, xs: Array, rises: Array, error: float) -> Side:
        """Raise the profile where the live points `xs`, with these `distances` and `rises`, do not bear it out.

        Where it has few points, an emulator can make up a valley. So a profile falls only as far as a point further
        out does. Where all of those lie above it, it rises with them, but no faster than with the standard `error`.
        """
        side = self._through(distances, xs, rises)
        scales = np.minimum(side.scales, np.median(side.scales))
        live = np.sqrt(rises.clip(min=0) / scales[:, None])
        lowest = np.min(live, axis=1, where=distances > side.distances[:, None], initial=np.inf)
        ratios = np.maximum(side.ratios, np.maximum.accumulate(np.fmin(side.ratios, lowest)))
        emulated = np.interp(distances, side.distances, side.ratios**2 * side.scales)
        gaps = live - np.sqrt(emulated / scales[:, None]).clip(max=MAX_T_RATIO)
        is_further = distances >= NEARER * np.minimum(side.distances, distances.max())[:, None]
        raised = side.ratios + np.min(gaps, axis=1, where=is_further, initial=np.inf) - _ON_PROFILE
        ratios = np.fmax(ratios, np.minimum(raised, side.distances / error))
        return side._replace(ratios=ratios)._through(distances, xs, rises)

    def _through(self, distances: Array, xs: Array, rises: Array) -> Side:
        """Add the live points that lie below the side or beyond its end, since no profile is higher than they are."""
        scales = np.minimum(np.interp(distances, self.distances, self.scales), np.median(self.scales))
        ratios = np.sqrt(rises.clip(min=0) / scales)
        is_beyond = REACHED * distances > self.distances[-1]
        is_below = ratios + _ON_PROFILE < np.interp(distances, self.distances, self.ratios)
        is_outdone = np.any((distances > distances[:, None]) & (ratios < ratios[:, None]), axis=1)
        rows = (is_beyond | is_below) & ~is_outdone & (distances > 0)
        added = distances, xs, ratios, scales
        parts = [np.concatenate([own, new[rows]]) for own, new in zip(self[:4], added, strict=True)]
        order = parts[0].argsort(kind="stable")
        return Side._make([*(part[order] for part in parts), self.is_whole and not is_beyond.any()])

    def last_below(self, level: float) -> tuple[float, Array]:
        """Return the distance and the parameters at which the profile last crosses the level, or else ends."""
        inner = np.flatnonzero(self.ratios <= level)[-1]
        if inner + 1 == len(self.ratios):
            return self.distances[inner], self.xs[inner]
        share = (level - self.ratios[inner]) / (self.ratios[inner + 1] - self.ratios[inner])
        weights = np.array([1 - share, share])
        return weights @ self.distances[inner : inner + 2], weights @ self.xs[inner : inner + 2]


@dataclass(frozen=True, eq=False)
class Profile:
    """The sides below and above a function's `estimate`. A squared standard error adds `unit` to the criterion.

    Up to `MAX_T_RATIO`, the function goes no further than the distances `limits`.
    """

    estimate: float
    unit: float
    sides: tuple[Side, Side]
    limits: tuple[float, float] = (np.inf, np.inf)

    def limited_by(self, changes: Array, rises: Array, is_enclosed: bool) -> Profile:
        """Go no further than the function's `changes` at live points, where the criterion has these `rises`.

        A side stays open if the data allow its furthest point, unless the parameters' whole region `is_enclosed`.
        """
        limits = []
        for side, distances in zip(self.sides, (-changes, changes), strict=True):
            # On a floor, such as a share of zero, many points are the furthest.
            is_furthest = distances >= distances.max() - _TIED * np.ptp(distances)
            is_rejected = rises[is_furthest].max() > np.median(side.scales) * (REACHED * MAX_T_RATIO) ** 2
            limits.append(distances.max() if is_enclosed or is_rejected else np.inf)
        return replace(self, limits=(limits[0], limits[1]))

    @property
    def is_enclosed(self) -> bool:
        """Tell whether both sides were followed to their ends."""
        return all(side.is_whole or side.ratios[-1] > REACHED * MAX_T_RATIO for side in self.sides)

    @property
    def is_empty(self) -> bool:
        """Tell whether no search left the estimate, as where a function's huge values swamp its emulator."""
        return all(len(side.distances) == 1 for side in self.sides)

"""How far an interval reaches on each side of its estimate, at every level. Its ends and p-values both come from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simest._utils.blending import blend
from simest._utils.typing import Array
from simest.estimation._intervals.sides import MAX_T_RATIO, Profile, Side

# The critical values at which margins are tabulated. Between and beyond them they are linear.
_RATIOS = np.linspace(0, 8, 401)


@dataclass(frozen=True, eq=False)
class Margins:
    """The distances below and above the estimate, in two rows with a column for each critical value."""

    distances: Array

    @classmethod
    def wald(cls, standard_error: float) -> Margins:
        return cls(np.tile(standard_error * _RATIOS, (2, 1)))

    @classmethod
    def of(cls, profile: Profile) -> Margins:
        """Return the margins of the hull of the values that the profile accepts."""
        limits = np.outer(profile.limits, np.maximum(_RATIOS / MAX_T_RATIO, 1))
        return cls(np.minimum([_distances(side) for side in profile.sides], limits))

    def evened(self, profile: Profile, standard_error: float) -> Margins:
        """Lengthen the shorter side towards Wald's, but not beyond the longer one or the values that were reached."""
        reached = np.minimum([side.distances[-1] for side in profile.sides], profile.limits)[:, None]
        wanted = np.fmin(self.distances.max(axis=0), standard_error * _RATIOS)
        return Margins(np.maximum(self.distances, np.minimum(wanted, reached)))

    def blended(self, other: Margins, share: float) -> Margins:
        return Margins(blend(self.distances, other.distances, share))

    def with_error(self, variance: float) -> Margins:
        """Return the margins with an independent error, which adds in squares on each side."""
        return Margins(np.hypot(self.distances, np.sqrt(variance) * _RATIOS))

    def with_critical_values(self, instead: Callable[[Array], Array]) -> Margins:
        """Return the margins that these have at other critical values, given as a function of the usual ones."""
        return Margins(np.array([self.at(ratio) for ratio in instead(_RATIOS)]).T)

    def at(self, ratio: float) -> Array:
        """Return the two distances for a critical value."""
        inner = min(int(ratio / _RATIOS[1]), len(_RATIOS) - 2)
        near, far = self.distances[:, inner : inner + 2].T
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(far), far, near + (far - near) * (ratio / _RATIOS[1] - inner))

    def ratio(self, offset: float, standard_error: float) -> float:
        """Return the least critical value whose interval holds a value at this offset from the estimate.

        Beyond the values that the function can take, the distance counts in standard errors.
        """
        distances = self.distances[int(offset > 0)]
        distance = abs(offset)
        outer = min(max(int(distances.searchsorted(distance)), 1), len(_RATIOS) - 1)
        near, far = distances[outer - 1 : outer + 1]
        if far > near:
            return float(_RATIOS[outer - 1] + _RATIOS[1] * max(distance - near, 0) / (far - near))
        beyond = (distance - far) / standard_error if standard_error > 0 else np.inf
        return float(_RATIOS[distances.searchsorted(far)] + (beyond if distance > far else 0))


def _distances(side: Side) -> Array:
    # An interval holds every value that has an accepted one further out.
    ratios = np.minimum.accumulate(side.ratios[::-1])[::-1]
    inner = ratios.searchsorted(_RATIOS, side="right") - 1
    outer = np.minimum(inner + 1, len(ratios) - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (_RATIOS - side.ratios[inner]) / (side.ratios[outer] - side.ratios[inner])
        within = side.distances[inner] + shares * (side.distances[outer] - side.distances[inner])
        beyond = side.distances[-1] * side.stretches_to(_RATIOS)
    return np.where(outer > inner, within, side.distances[-1] if side.is_whole else beyond)

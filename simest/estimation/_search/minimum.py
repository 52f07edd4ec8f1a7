"""The seam of the search: it takes an `Objective` and a start, and returns a `Minimum`."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import Any, Protocol

from simest._utils.typing import Array
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.space import ParameterSpace

# In standard errors per parameter: the Jacobian is measured this near the estimate, which is far more exact.
TOLERANCE = 0.03


@dataclass(frozen=True)
class Objective:
    """What is minimised: a criterion of the statistics that an evaluator simulates."""

    evaluator: Evaluator
    criterion: Criterion


@dataclass(frozen=True, eq=False)
class Point:
    """A state of the search. The Jacobian is from `measured_at`; moments that are extrapolated have a `source`.

    A `sketched` Jacobian comes from only some of the simulated data sets.
    """

    x: Array
    moments: Array
    jacobian: Any = None
    measured_at: Array | None = None
    source: Point | None = None
    converged: bool = False
    sketched: bool = False

    @property
    def exact(self) -> bool:
        """Whether the Jacobian was measured here, with all data sets."""
        return self.measured_at is self.x and not self.sketched

    def bare(self) -> Point:
        """Return the last simulated point, without derivatives."""
        point = self.source or self
        return Point(point.x, point.moments)


def extrapolated(point: Point, step: Array) -> Point:
    """Return the minimum one linear step from `point`."""
    moments = point.moments + point.jacobian @ step
    return replace(point, x=point.x + step, moments=moments, source=point, converged=True)


class Stop(enum.Enum):
    """Why a search ended."""

    NOT_STARTED = "no search has run"
    CONVERGED = "the remaining step is within the tolerance"
    STEPS_TAKEN = "the given number of Newton steps was taken"
    NO_PROGRESS = "the criterion stopped falling before a minimum was reached"


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search stands, with all that is needed to go on from there. A start is one that has not moved yet.

    `path` holds the parameters and moments of each accepted step, and `n_starts` counts the searches that ended here.
    """

    space: ParameterSpace
    point: Point
    stop: Stop = Stop.NOT_STARTED
    nonsmooth: bool = False
    smoothness_is_known: bool = False
    stencil: Array | None = None
    path: tuple[tuple[Array, Array], ...] = ()
    n_starts: int = 1

    @property
    def converged(self) -> bool:
        return self.stop in (Stop.CONVERGED, Stop.STEPS_TAKEN)

    @property
    def theta(self) -> Array:
        return self.space.expand(self.point.x)

    @property
    def anchor(self) -> Array:
        """The parameters of the last simulation, from which one linear step leads to `theta`."""
        return self.space.expand(self.point.bare().x)

    @property
    def anchor_moments(self) -> Array:
        return self.point.bare().moments


class Search(Protocol):
    def minimize(self, objective: Objective, start: Minimum) -> Minimum:
        """Go on from `start`."""

"""The seam of the search: it takes an `Objective` and a start, and returns a `Minimum`."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from simest._utils.typing import Array
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.surrogate import Secants
from simest.estimation._store.evaluator import Evaluator


@dataclass(frozen=True)
class Objective:
    """What is minimised: a criterion of the statistics that an evaluator simulates."""

    evaluator: Evaluator
    criterion: Criterion


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the free parameters, their moments, and their Jacobian where one is known.

    Moments that were extrapolated over a last small step have the simulated point as their `source`.
    """

    x: Array
    moments: Array
    jacobian: Any = None
    source: Point | None = None

    def bare(self) -> Point:
        """Return the last simulated point, without derivatives."""
        point = self.source or self
        return Point(point.x, point.moments)


class Accuracy(enum.Enum):
    """How exactly a minimum is wanted."""

    SCOUTING = "a few steps, to see whether a start is promising"
    ROUGH = "a point to go on from, with the surrogate's Jacobian"
    REPLICATION = "one of many estimates, with a Jacobian from the data sets at hand"
    FULL = "an estimate with its standard errors"

    @property
    def is_rough(self) -> bool:
        return self in (Accuracy.SCOUTING, Accuracy.ROUGH)


class Stop(enum.Enum):
    """Why a search ended."""

    NOT_STARTED = "no search has run"
    CONVERGED = "the remaining step is within the tolerance"
    STEPS_TAKEN = "the given number of Newton steps was taken"
    NO_PROGRESS = "the criterion stopped falling before a minimum was reached"
    AT_EDGE = "the criterion falls towards parameters at which the model has no solution"
    OUT_OF_STEPS = "the criterion was still falling after the largest number of steps"
    OUT_OF_EVALUATIONS = "max_evaluations was reached"
    OVERFLOW = "the derivatives of the moments overflowed"
    OPTIMIZER_STOPPED_SHORT = "the optimizer stopped short of a minimum"


@dataclass(frozen=True, eq=False)
class Exploration:
    """What a descent has learnt of the moments, in its own coordinates. It holds under any weights.

    `sizes` are the parameters' typical sizes at `origin`. `measured` is where the Jacobian was last measured in full,
    `tested` where smoothness was last tested, and `failure` where a step last found no solution.
    """

    secants: Secants
    origin: Array
    sizes: Array
    measured: Point | None = None
    tested: Point | None = None
    failure: Array | None = None


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search stands, with all that is needed to go on from there. A start is one that has not moved yet.

    Unless `smoothness_is_known`, a search tests it. `path` holds the parameters and moments of each accepted step,
    and `n_starts` counts the searches that ended here. It `had_rivals` if other starts have been tried against it,
    and a start `is_extra` if the library chose it. A poor fit `may_be_plateau` unless other starts confirm it.
    `n_edge_rounds` counts how often the edge of the solvable parameters was measured on the way.
    """

    space: ParameterSpace
    point: Point
    stop: Stop = Stop.NOT_STARTED
    nonsmooth: bool = False
    smoothness_is_known: bool = False
    exploration: Exploration | None = None
    path: tuple[tuple[Array, Array], ...] = ()
    n_starts: int = 1
    had_rivals: bool = False
    is_extra: bool = False
    may_be_plateau: bool = False
    n_edge_rounds: int = 0

    @property
    def converged(self) -> bool:
        return self.stop in (Stop.CONVERGED, Stop.STEPS_TAKEN)

    @property
    def has_stalled(self) -> bool:
        """Whether the search found no better point, yet could not confirm a minimum, as on a ridge."""
        return self.stop in (Stop.NO_PROGRESS, Stop.OUT_OF_STEPS)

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

    def overflowed(self) -> Minimum:
        """Return this point as the end of a search that found no finite slopes there."""
        no_slopes = np.zeros((len(self.point.moments), len(self.point.x)))
        return replace(self, point=replace(self.point, jacobian=no_slopes), stop=Stop.OVERFLOW, exploration=None)


class Search(Protocol):
    # Whether the library's own search may sort out the starts beforehand.
    takes_rough_ends: ClassVar[bool]

    def minimize(self, objective: Objective, start: Minimum) -> Minimum:
        """Go on from `start`."""

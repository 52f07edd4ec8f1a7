"""A measure's value with each replication's share of its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator

# A cell counts as tied with the largest up to this many standard errors of their difference. None would overstate
# the spread of the largest of equal figures by a sixth, and 1 would understate that of a close leader by a seventh.
_CHANCE_LEAD = 0.5
# With so many normal draws, the spread of a maximum is known to 1%.
_NORMAL_DRAWS = 5000


@dataclass(frozen=True)
class Terms:
    """The shares of the replications with these increasing `numbers` in an error. Their squares sum to its variance."""

    numbers: Array
    values: Array

    @classmethod
    def of(cls, numbers: Array, influence: Array) -> Terms:
        return cls(numbers, influence / np.sqrt(len(influence) * (len(influence) - 1)))

    def __add__(self, other: Terms) -> Terms:
        numbers = np.union1d(self.numbers, other.numbers)
        values = np.zeros(len(numbers))
        for terms in (self, other):
            values[numbers.searchsorted(terms.numbers)] += terms.values
        return Terms(numbers, values)

    def dot(self, other: Terms) -> float:
        if np.array_equal(self.numbers, other.numbers):
            return float(self.values @ other.values)
        _, ours, theirs = np.intersect1d(self.numbers, other.numbers, assume_unique=True, return_indices=True)
        return float(self.values[ours] @ other.values[theirs])


@dataclass(frozen=True)
class Figure:
    """A measure, the replications behind it and the cells that they belong to.

    `terms` has an entry for each random stream. Cells that share a stream add up in it, and different streams are
    independent. `problem` says why the figure cannot be trusted, if so.
    """

    value: float
    reps: int
    failed: int
    cells: tuple[int, ...]
    terms: dict[tuple[int, ...], Terms] = field(default_factory=dict)
    least_se: float = 0.0
    gain: float = 1.0
    problem: str = ""

    @property
    def se(self) -> float:
        """The Monte Carlo standard error."""
        if not np.isfinite(self.value):
            return np.nan
        return max(float(np.sqrt(self.covariance(self))), self.least_se)

    def covariance(self, other: Figure) -> float:
        """Return the Monte Carlo covariance with another figure."""
        return sum(terms.dot(other.terms[stream]) for stream, terms in self.terms.items() if stream in other.terms)

    def with_terms(self, added: dict[tuple[int, ...], Terms]) -> Figure:
        """Return the figure with a further source of error."""
        terms = dict(self.terms)
        for stream, new in added.items():
            terms[stream] = terms[stream] + new if stream in terms else new
        return replace(self, terms=terms)

    def scaled_terms(self, factor: float) -> dict[tuple[int, ...], Terms]:
        return {stream: Terms(terms.numbers, factor * terms.values) for stream, terms in self.terms.items()}


def _function_of(first: Figure, second: Figure, value: float, slopes: tuple[float, float]) -> Figure:
    """Return a function of two figures, by the delta method."""
    return Figure(
        value,
        reps=min(first.reps, second.reps),
        failed=max(first.failed, second.failed),
        cells=first.cells + second.cells,
        terms=first.scaled_terms(slopes[0]),
        least_se=max(first.least_se, second.least_se),
        problem=first.problem or second.problem,
    ).with_terms(second.scaled_terms(slopes[1]))


def difference(ours: Figure, theirs: Figure) -> Figure:
    """Return our figure less theirs."""
    return _function_of(ours, theirs, ours.value - theirs.value, (1, -1))


def precision_gain(ours: Figure, theirs: Figure) -> Figure:
    """Return their variance over ours, minus 1."""
    if ours.value == 0:
        return replace(ours, value=np.nan, problem="the draws do not vary, so there is no estimate")
    ratio = theirs.value / ours.value
    return _function_of(ours, theirs, ratio - 1, (-ratio / ours.value, 1 / ours.value))


def covariance_matrix(figures: Sequence[Figure]) -> Array:
    """Return the Monte Carlo covariance of figures."""
    covariance = np.array([[first.covariance(second) for second in figures] for first in figures], dtype=float)
    np.fill_diagonal(covariance, [figure.se**2 for figure in figures])
    return covariance


def spread_of_maximum(figures: Sequence[Figure], best: int) -> float:
    """Return the standard deviation of the largest figure, relative to that of figure number `best` alone.

    It is 1 if that figure leads by far. The largest of several equal figures varies less than each of them.
    """
    covariance = covariance_matrix(figures)
    gaps = figures[best].value - np.array([figure.value for figure in figures])
    gap_variances = covariance[best, best] + covariance.diagonal() - 2 * covariance[best]
    true_gaps = np.maximum(gaps - _CHANCE_LEAD * np.sqrt(gap_variances.clip(0)), 0)
    variances, directions = np.linalg.eigh(covariance)
    normal = generator(0, Stream.PROBE).standard_normal((_NORMAL_DRAWS, len(figures)))
    errors = normal @ (directions * np.sqrt(variances.clip(0))).T
    return float((errors - true_gaps).max(axis=1).std() / errors[:, best].std())


def maximum(figures: Sequence[Figure]) -> Figure:
    """Return the largest of several figures. If one has no value, neither has their maximum."""
    best = int(np.argmax([figure.value for figure in figures]))
    largest = figures[best]
    if np.isnan(largest.value):
        return largest
    cells = tuple(cell for figure in figures for cell in figure.cells)
    return replace(largest, cells=cells, terms=largest.scaled_terms(spread_of_maximum(figures, best)))

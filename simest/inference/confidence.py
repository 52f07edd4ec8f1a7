"""Confidence sets from the inversion of a test."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simest._utils.plotting import axes, literal
from simest._utils.validation import as_floats, check_finite, check_number
from simest.inference.result import Printout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Distances from the centre, in units of the scale. The far ones find sets that resume or never end.
_STEPS = (1, 2, 3, 5, 8, 16, 50, 200, 1000)
# What remains of the gap to a finite bound, at each approach.
_APPROACH = (0.5, 0.1, 0.001)
# If every first value is rejected, the gaps beside the best one are halved this often in search of a narrow set.
_SEARCH_ROUNDS = 4
# As a share of the scale: how far the centre stays from a bound, and the narrowest set that gets finer steps.
_FINEST_SHARE = 0.01
# An end that lies more than this many scales from the centre is located in proportion to its distance.
_FAR = 5
_DIGITS = range(3, 16)


class _Run(NamedTuple):
    """Consecutive accepted values from `first` to `last`, and the rejected ones beside them, if any were tried."""

    before: float | None
    first: float
    last: float
    after: float | None

    def interval(self, edges: tuple[float, float]) -> tuple[float, float]:
        lower, upper = edges
        if self.before is not None:
            lower = (self.before + self.first) / 2
        if self.after is not None:
            upper = (self.last + self.after) / 2
        return lower, upper


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(Printout):
    """The values of a parameter that a test does not reject. ``value in confidence_set`` checks one.

    Attributes
    ----------
    intervals : list of (float, float)
        The pieces of the set, in order. There may be none or several, and an end may be infinite.
    alpha : float
        The level of the test. The set covers the true value with probability 1 - `alpha`.
    pvalues : Series
        The p-value of each value that was tried.
    name : str
        The parameter's name.
    note : str
        The guarantee that holds, and anything unusual about the set.
    seed : int or None
        The seed that repeats the simulated tests.

    Notes
    -----
    The set is found by trying values, so a piece or a hole that lies between two of them can be missed.
    """

    intervals: list[tuple[float, float]]
    alpha: float
    pvalues: pd.Series
    name: str = "value"
    note: str = ""
    seed: int | None = None

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.all(np.isfinite(self.intervals)))

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __str__(self) -> str:
        ends = [end for interval in self.intervals for end in interval]
        digits = _digits_to_tell_apart(ends)
        pieces = [_interval_text(lower, upper, digits) for lower, upper in self.intervals]
        lines = [
            f"{100 * (1 - self.alpha):g}% confidence set for {self.name}",
            f"  {'Set:':<14}{' and '.join(pieces) or 'empty'}",
            f"  {'Values tried:':<14}{len(self.pvalues)}",
        ]
        if self.seed is not None:
            lines.append(f"  {'Seed:':<14}{self.seed}")
        return "\n".join(lines + textwrap.wrap(self.note, 78))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the p-values around the set on a matplotlib axes, and return the figure."""
        figure, (panel,) = axes(ax)
        values = self.pvalues.index.to_numpy()
        panel.plot(values, self.pvalues.to_numpy(), marker=".", label="p-value")
        panel.axhline(self.alpha, color="C3", linestyle="--", label=f"level {self.alpha:g}")
        for number, interval in enumerate(self.intervals):
            lower, upper = np.clip(interval, values[0], values[-1])
            panel.axvspan(lower, upper, alpha=0.15, label=None if number else "confidence set")
        # The far values would squeeze the ends of the set into one line.
        ends = [end for interval in self.intervals for end in interval if math.isfinite(end)]
        shown = ends
        if self.is_empty or not self.is_bounded:
            shown = [*ends, *np.quantile(values, [0.25, 0.75])]
        margin = np.ptp(shown) / 2
        if margin:
            panel.set_xlim(max(min(shown) - margin, values[0]), min(max(shown) + margin, values[-1]))
        panel.set(xlabel=literal(self.name), ylabel="p-value", ylim=(0, 1.02))
        panel.legend()
        return figure


def _digits_to_tell_apart(ends: list[float]) -> int:
    """Return two digits more than make the ends differ."""
    for digits in _DIGITS:
        if len({f"{end:.{digits - 1}g}" for end in ends}) == len(set(ends)):
            break
    return digits + 1


def _interval_text(lower: float, upper: float, digits: int) -> str:
    opening = "(" if math.isinf(lower) else "["
    closing = ")" if math.isinf(upper) else "]"
    return f"{opening}{lower:.{digits}g}, {upper:.{digits}g}{closing}"


def invert_test(
    pvalue: Callable[[float], float],
    center: float,
    scale: float,
    *,
    alpha: float = 0.05,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    grid: ArrayLike | None = None,
    name: str = "value",
    note: str = "",
    seed: int | None = None,
    precision: float = 1 / 30,
    extra: Sequence[float] = (),
) -> ConfidenceSet:
    """Return the values, strictly inside `bounds`, whose p-value is above `alpha` or NaN.

    `center` and `scale` are an estimate and a rough standard error. Unless a `grid` is given, they lay out the
    first values to try, together with `extra`. Each change of verdict is then bisected to
    `precision` × `scale`.
    """
    alpha = check_number(alpha, "alpha", 0, 1)
    center = check_number(center, "center")
    scale = check_number(scale, "scale", 0)
    lower, upper = map(float, bounds)
    if not lower < upper:
        raise ValueError(f"bounds must be (lower, upper) with lower below upper, not {bounds!r}.")
    margin = _FINEST_SHARE * min(scale, upper - lower)
    center = min(max(center, lower + margin), upper - margin)
    if grid is None:
        first = [center, *_outwards(center, -scale, lower), *_outwards(center, scale, upper), *extra]
    else:
        given = as_floats(grid, "grid").ravel()
        check_finite(given, "grid")
        first = given.tolist()
    first = [value for value in dict.fromkeys(first) if lower < value < upper]
    if len(first) < 2:
        raise ValueError(f"The grid needs at least two different values of {name} between {lower:g} and {upper:g}.")

    tried = {value: float(pvalue(value)) for value in first}
    for _ in range(_SEARCH_ROUNDS):
        if _runs(tried, alpha):
            break
        tried |= {value: float(pvalue(value)) for value in _beside_best(tried, center)}
    while middles := _unresolved(tried, alpha, center, scale, precision):
        tried |= {value: float(pvalue(value)) for value in middles}

    pvalues = pd.Series(tried, name="pvalue").sort_index().rename_axis(name)
    edges = (lower, upper) if grid is None else (min(first), max(first))
    intervals = [run.interval(edges) for run in _runs(tried, alpha)]
    notes = [note, *_remarks(pvalues, alpha, edges, grid is not None)]
    return ConfidenceSet(intervals, alpha, pvalues, name, " ".join(filter(None, notes)), seed)


def _outwards(center: float, step: float, bound: float) -> list[float]:
    values = [center + step * distance for distance in _STEPS if abs(step * distance) < abs(bound - center)]
    if math.isfinite(bound):
        last = values[-1] if values else center
        values += [bound - (bound - last) * share for share in _APPROACH]
    return values


def _runs(tried: dict[float, float], alpha: float) -> list[_Run]:
    values = sorted(tried)
    padded = [None, *values, None]
    accepted = np.array([False, *(not tried[value] <= alpha for value in values), False])
    changes = np.flatnonzero(accepted[1:] != accepted[:-1]).reshape(-1, 2)
    return [_Run(padded[start], values[start], values[stop - 1], padded[stop + 1]) for start, stop in changes]


def _beside_best(tried: dict[float, float], center: float) -> list[float]:
    """Return the midpoints beside the value that came closest to acceptance, where a narrow set would hide."""
    best = max(tried, key=lambda value: (tried[value], -abs(value - center)))
    return [(left + right) / 2 for left, right in itertools.pairwise(sorted(tried)) if best in (left, right)]


def _unresolved(tried: dict[float, float], alpha: float, center: float, scale: float, precision: float) -> list[float]:
    """Return the midpoints of the changes of verdict that are not yet located well enough."""
    middles = []
    for before, start, stop, after in _runs(tried, alpha):
        # The scale is only a guess: a narrow set needs finer steps, and a far end can do with coarser ones.
        width = math.inf
        if before is not None and after is not None:
            width = max(after - before, _FINEST_SHARE * scale)
        for inside, outside in ((start, before), (stop, after)):
            if outside is None:
                continue
            middle = (inside + outside) / 2
            tolerance = precision * min(max(scale, abs(inside - center) / _FAR), width)
            if abs(inside - outside) > tolerance and middle not in tried:
                middles.append(middle)
    return middles


def _remarks(pvalues: pd.Series, alpha: float, edges: tuple[float, float], on_grid: bool) -> list[str]:
    remarks = []
    if (pvalues <= alpha).all():
        cause = "the set lies off the grid" if on_grid else "the sample is unusual"
        remarks.append(f"Every value tried is rejected: either the model does not fit, or {cause}.")
    for side, edge, position in (("lower", edges[0], 0), ("upper", edges[1], -1)):
        if pvalues.iloc[position] <= alpha:
            continue
        if on_grid:
            remarks.append(f"The set reaches the {side} end of the grid and may go on beyond it. Widen the grid.")
        elif math.isinf(edge):
            remarks.append(f"The test still accepts {pvalues.index[position]:.4g}, so the set has no {side} end.")
        else:
            remarks.append(f"The set reaches the parameter's {side} bound.")
    missing = int(pvalues.isna().sum())
    if missing:
        remarks.append(f"The test gave no p-value at {missing} of the values tried, which are kept in the set.")
    return remarks

"""The least criterion at each value of a function of the parameters, on the emulator.

A penalty pulls the function towards each value. Whatever value it reaches, the criterion is least for that one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest.estimation._emulator.regression import Emulator
from simest.estimation._emulator.warping import WarpedEmulator
from simest.estimation._intervals.criterion import EmulatedCriterion
from simest.estimation._intervals.cutoffs import Law, Linearised, excess_law, units_at_estimate
from simest.estimation._intervals.minimize import Functions, Minimisations, Penalty, is_beyond_reach
from simest.estimation._intervals.sides import MAX_T_RATIO, NEARER, REACHED, Profile, Side

# The first values lie at these shares of the distance that the emulator reaches.
_SHARES = np.geomspace(0.004, 1, 10)
# A value is put between two whose t ratios differ by more than this, at most this many times over.
_LARGEST_GAP = 0.4
_MOST_SPLITS = 4
# The standard errors that it costs a search to stay at the estimate: in choosing its start, and then.
_START_COST = 5.0
_COST = 30.0
# The cutoff is measured at this many values on each side, among those with a t ratio of at least this.
_N_NULLS = 3
_LEAST_MEASURED = 1.2
# Values are profiled in batches of this many functions.
_BATCH = 8


def without_spurious_valleys(criterion: EmulatedCriterion, found: list[Profile]) -> list[Profile]:
    """Return the profiles of the criterion's values, without the valleys that no live point bears out."""
    xs, rises = criterion.points.xs, criterion.live_rises
    errors = Linearised.at(criterion, xs[:1]).standard_errors(criterion.values.jacobians(xs[:1])[0])
    checked = []
    for profile, changes, error in zip(found, criterion.changes_of_values.T, errors, strict=True):
        below, above = profile.sides
        sides = below.floored_by(-changes, xs, rises, error), above.floored_by(changes, xs, rises, error)
        checked.append(replace(profile, sides=sides))
    return checked


class _Nodes(NamedTuple):
    """Values that were sought, by line and distance. Lines 2j and 2j + 1 lead below and above function j.

    The `scales` are the multiples of χ²(1) at `xs`, with the allowance for a misfit and `if_true`.
    """

    lines: Array
    sought: Array
    xs: Array
    scales: Array
    if_true: Array

    def joined(self, other: _Nodes) -> _Nodes:
        joined = [np.concatenate(pair) for pair in zip(self, other, strict=True)]
        order = np.lexsort([joined[1], joined[0]])
        return _Nodes(*(part[order] for part in joined))


def profiles(criterion: EmulatedCriterion, functions: WarpedEmulator, level: float) -> list[Profile]:
    """Profile each of the functions, finely up to the t ratio `level`."""
    batches = (functions.columns(slice(first, first + _BATCH)) for first in range(0, functions.n_values, _BATCH))
    return [profile for batch in batches for profile in Profiler(criterion, batch, level).profiles()]


class Profiler:
    """Profiles a few functions at once, each to at most the distance `furthest` from its estimate."""

    def __init__(
        self, criterion: EmulatedCriterion, functions: Functions, level: float, furthest: float = np.inf
    ) -> None:
        self.criterion = criterion
        self.functions = functions
        self.level = level
        values = functions(criterion.points.xs)
        self.estimates = values[0]
        self.units = units_at_estimate(criterion, functions.jacobians(criterion.estimate[None])[0])
        changes = values - self.estimates
        known = np.column_stack([-np.nanmin(changes, axis=0), np.nanmax(changes, axis=0)])
        self.extents = (known + 1.5 * criterion.reach * np.nanstd(values, axis=0)[:, None]).ravel().clip(max=furthest)

    def profiles(self) -> list[Profile]:
        lines = np.arange(len(self.extents)).repeat(len(_SHARES))
        sought = np.outer(self.extents, _SHARES).ravel()
        xs = self._solved(lines, sought, self.criterion.points.xs)
        nodes = self._nodes(lines, sought, self._restarted(lines, sought, xs))
        for _ in range(_MOST_SPLITS):
            lines, sought = self._between(nodes)
            if not len(lines):
                break
            nodes = nodes.joined(self._nodes(lines, sought, self._solved(lines, sought, nodes.xs)))
        sides = self._sides(nodes)
        pairs = zip(sides[::2], sides[1::2], strict=True)
        return [Profile(*parts) for parts in zip(self.estimates, self.units, pairs, strict=True)]

    def _searches(self, lines: Array, sought: Array, cost: float) -> Minimisations:
        columns = lines // 2
        targets = self.estimates[columns] + _signs(lines) * sought
        # A function that is constant has no distances.
        weights = cost * np.sqrt(self.units[columns]) / np.where(sought > 0, sought, np.inf)
        penalty = Penalty(self.functions, columns[:, None], targets[:, None], weights[:, None])
        return Minimisations.of_data(self.criterion, self.units[columns], penalty)

    def _solved(self, lines: Array, sought: Array, known: Array) -> Array:
        starts = self._searches(lines, sought, _START_COST).best_among(known)
        return self._searches(lines, sought, _COST).run(starts)[0]

    def _restarted(self, lines: Array, sought: Array, xs: Array) -> Array:
        """Search again where another value's end is a better start, since a search that fails makes a set too small."""
        starts = self._searches(lines, sought, _START_COST).best_among(xs)
        rows = np.flatnonzero((starts != xs).any(axis=1))
        searches = self._searches(lines[rows], sought[rows], _COST)
        ends, totals = searches.run(starts[rows])
        is_better = totals < searches.totals(xs[rows])
        xs = xs.copy()
        xs[rows[is_better]] = ends[is_better]
        return xs

    def _nodes(self, lines: Array, sought: Array, xs: Array) -> _Nodes:
        gradients = self.functions.jacobians(xs)[np.arange(len(xs)), lines // 2]
        scales = if_true = Linearised.at(self.criterion, xs).scales(gradients)
        if self.criterion.noise.misfit:
            if_true = Linearised.at(self.criterion.as_if_true(), xs).scales(gradients)
        return _Nodes(lines, sought, xs, scales, if_true)

    def _measures(self, nodes: _Nodes) -> tuple[Array, Array, Array, Array]:
        """Return the distances that were reached, their t ratios and scales, and whether the emulator held them."""
        rows = np.arange(len(nodes.xs))
        columns = nodes.lines // 2
        distances = _signs(nodes.lines) * (self.functions(nodes.xs)[rows, columns] - self.estimates[columns])
        rises = np.maximum(self.criterion.rises(nodes.xs), 0)
        scales = nodes.scales
        if self.criterion.noise.misfit:
            scales = np.fmin(scales, np.fmax(nodes.if_true, rises / self._against_nearer(nodes, distances) ** 2))
        ratios = np.sqrt(rises / scales)
        return distances, ratios, scales, is_beyond_reach(self.criterion, nodes.xs)

    def _against_nearer(self, nodes: _Nodes, distances: Array) -> Array:
        """Return the largest t ratio with which a point fits worse than one that is nearer to the estimate.

        A misfit can leave a point without curvature, but the best fit is beaten by no more than the errors allow.
        That limits the allowance for a misfit, and rejects no point that a true model would keep.
        """
        criterion = self.criterion
        xs = np.vstack([criterion.estimate, nodes.xs])
        rises = criterion.rises(xs)
        ratios = (rises[1:, None] - rises) / np.sqrt(criterion.variances_of_differences(xs)[1:])
        is_nearer = (nodes.lines[:, None] == nodes.lines) & (distances < NEARER * distances[:, None])
        is_compared = np.column_stack([np.ones(len(distances), dtype=bool), is_nearer])
        return np.max(ratios, axis=1, where=is_compared, initial=0)

    def _between(self, nodes: _Nodes) -> tuple[Array, Array]:
        _, ratios, _, is_held = self._measures(nodes)
        ratios = np.where(is_held, np.inf, ratios)
        is_low = np.minimum(ratios[:-1], ratios[1:]) < self.level + _LARGEST_GAP
        is_wide = np.abs(np.diff(ratios)) > _LARGEST_GAP
        rows = np.flatnonzero((np.diff(nodes.lines) == 0) & is_low & is_wide)
        return nodes.lines[rows], (nodes.sought[rows] + nodes.sought[rows + 1]) / 2

    def _sides(self, nodes: _Nodes) -> list[Side]:
        distances, ratios, scales, is_held = self._measures(nodes)
        sides = []
        for line in range(len(self.extents)):
            rows = np.flatnonzero(nodes.lines == line)
            last = rows[-1]
            is_whole = not is_held[last] and not distances[last] > REACHED * nodes.sought[last]
            rows = rows[~is_held[rows] & (distances[rows] > 0) & np.isfinite(ratios[rows])]
            rows = rows[np.lexsort([ratios[rows], distances[rows]])]
            sides.append(
                Side(
                    np.r_[0, distances[rows]],
                    np.vstack([self.criterion.estimate, nodes.xs[rows]]),
                    np.r_[0, ratios[rows]],
                    np.r_[self.units[line // 2], scales[rows]],
                    is_whole,
                )
            )
        return sides


def _signs(lines: Array) -> Array:
    return 2 * (lines % 2) - 1


def with_measured_cutoffs(criterion: EmulatedCriterion, function: Functions, profile: Profile, seed: int) -> Profile:
    """Lower the t ratios of one function where replications under the null rise further than the formula says."""
    chosen = [_nulls(side) for side in profile.sides]
    xs, distances = (
        np.concatenate([getattr(side, name)[rows] for side, rows in zip(profile.sides, chosen, strict=True)])
        for name in ("xs", "distances")
    )
    if not len(xs):
        return profile
    weights = 2 * _COST * np.sqrt(profile.unit) / distances[:, None]
    null = Penalty(function, np.zeros((len(xs), 1), dtype=int), function(xs), weights)
    if not isinstance(function, WarpedEmulator):
        # The user's own function would be called tens of thousands of times, so its tangents stand in.
        slopes = function.jacobians(xs)[:, 0]
        planes = Emulator.linear(criterion.estimate, np.zeros(len(xs)), slopes)
        null = Penalty(planes, np.arange(len(xs))[:, None], planes(xs).diagonal()[:, None], weights)
    law = excess_law(criterion, xs, np.full(len(xs), profile.unit), null, seed)
    laws = zip(*(np.split(part, [len(chosen[0])]) for part in law), strict=True)
    below, above = (
        _lowered(side, rows, Law(*parts), len(criterion.noise.residuals))
        for side, rows, parts in zip(profile.sides, chosen, laws, strict=True)
    )
    return replace(profile, sides=(below, above))


def _nulls(side: Side) -> Array:
    """Choose rows that are spread over the part of a profile where the ends of intervals lie."""
    rows = np.flatnonzero((side.ratios > _LEAST_MEASURED) & (side.ratios < MAX_T_RATIO))
    if len(rows) <= _N_NULLS:
        return rows
    distances = side.distances[rows]
    lengths = np.cumsum(np.hypot(np.diff(side.ratios[rows]), np.diff(distances) / distances[-1]))
    wanted = (np.arange(_N_NULLS) + 1 / 2) / _N_NULLS * lengths[-1]
    return np.unique(rows[np.abs(np.r_[0, lengths] - wanted[:, None]).argmin(axis=1)])


def _lowered(side: Side, rows: Array, law: Law, n_moments: int) -> Side:
    is_measured = np.isfinite(law.scale * law.df) & (law.scale > 0)
    if not is_measured.any():
        return side
    rows = rows[is_measured]
    multiples = np.interp(side.distances, side.distances[rows], law.scale[is_measured])
    dfs = np.interp(side.distances, side.distances[rows], law.df[is_measured])
    # No rise exceeds the whole criterion at the truth, so the projection's p-value is a ceiling.
    pvalues = np.minimum(Law(multiples, dfs).pvalues(side.ratios**2), special.chdtrc(n_moments, side.ratios**2))
    measured = np.where(pvalues > 0, -special.ndtri(pvalues / 2), side.ratios / np.sqrt(multiples))
    # A smaller cutoff than the formula's would rest on the estimates of the other parameters being right.
    ratios = np.minimum(side.ratios, measured)
    scales = side.scales * np.where(ratios > 0, side.ratios / ratios, 1.0) ** 2
    return side._replace(ratios=ratios, scales=scales)

"""Climbing from first differences to a quadratic, and on to radial terms, for as long as new live points ask."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from simest._utils.linalg import norm, pseudo_inverse, sample_covariance, svd, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._emulator.averaging import Averaged, averaged
from simest.estimation._emulator.first_rung import TOLERANCE
from simest.estimation._emulator.region import Region, rises, without_far_tail
from simest.estimation._emulator.regression import Regression, Terms, n_quadratic_terms
from simest.estimation._emulator.stencil import Stencil
from simest.estimation._emulator.surroundings import NARROW_WIDTH, WIDE_WIDTH, Surroundings, is_weak, mixture
from simest.estimation._problem.problem import Batch
from simest.estimation._search.surrogate import JITTER
from simest.estimation._store.evaluator import OutOfEvaluations

# The region is so many standard errors wide, or as wide as it takes for the criterion to rise by this many times
# its own roughness.
_WIDTH = 1.5
_RISE_OVER_ROUGHNESS = 4.0
# A misfit multiplies the roughness of the criterion, so beyond this one the first differences grow with it.
_LARGE_MISFIT = 7.0
# A polynomial is checked on so many new lines.
_N_LINES = 3
# Each round adds this share of the live points. They end when the last few changed no standard error by more than
# this.
_GROWTH = 0.3
_LAST_ROUNDS = 2
_ACCURATE = 0.1
# A larger error than this is reported.
USABLE = 0.25
# The values that the data allow span so many standard errors.
SPAN = 4.0
# By default there are at most so many live points for each parameter, beyond those that two quadratics take.
_POINTS_PER_PARAMETER = 30
# So many refits on the emulator give the standard errors that decide whether it is accurate.
_N_REFITS = 100


@dataclass(frozen=True, eq=False)
class Climb:
    """The highest rung that was reached, with the relative `error` of the standard errors at the last check.

    Attributes
    ----------
    terms, region, minimum
        The rung, its emulator under the criterion, and that emulator's minimum.
    first_regression, moves
        The lowest rung, and the rows along which it took its differences.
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
    first_regression: Regression
    moves: Array
    batches: tuple[Batch, ...]
    noise: float
    has_settled: bool
    spans: Array
    drift: Array
    error: float = math.inf

    @property
    def is_usable(self) -> bool:
        return self.error <= USABLE


def _change_of(spreads: list[Array]) -> float:
    """Return the largest relative change of a standard error, in the mean square over the last rounds."""
    if len(spreads) <= _LAST_ROUNDS:
        return math.inf
    # A parameter that a bound holds in all refits has no spread to get wrong.
    changes = np.nan_to_num(np.diff(np.log(spreads[-_LAST_ROUNDS - 1 :]), axis=0), posinf=np.inf, neginf=np.inf)
    return float(np.sqrt(np.mean(changes**2, axis=0)).max())


def _drift_of(minima: list[Array]) -> Array:
    moves = np.diff(minima[-_LAST_ROUNDS - 1 :], axis=0)
    return moves.T @ moves / max(len(moves), 1)


class Ladder:
    """The live points so far. If the moments are smooth, the search's point and Jacobian stand.

    Only an emulator that `needs_curvature` is accurate along the misfit, and so has a minimum of its own.
    """

    _averaged: Averaged

    def __init__(self, around: Surroundings, is_smooth: bool, needs_curvature: bool) -> None:
        self._around = around
        self._is_smooth = is_smooth
        self._needs_curvature = needs_curvature
        self._surface = around.surface
        self._criterion = around.surface.criterion
        self._live = around.live
        self._misfit = self._weighted_misfit(self._live.centre)
        self._rng = generator(around.surface.evaluator.problem.seed, Stream.EMULATOR)
        self._points = self._live.x[None]
        self._values = self._live.centre[None]
        self._failed = np.empty((0, len(self._live.x)))
        self._reached: Climb | None = None

    def climb(self) -> Climb | None:
        """Return the first rung that holds, or the last that the budget allows. None means not even the lowest."""
        with contextlib.suppress(OutOfEvaluations):
            stencil = self._first_differences()
            if not stencil.is_complete:
                return None
            self._averaged = Averaged(self._live, stencil)
            if not self._is_smooth:
                self._averaged = averaged(self._surface, self._live, stencil, self._needs_curvature)
                self._live = self._averaged.live
            # The error of a presumably smooth model is its own curvature, which more points only describe at length.
            if not (self._holds_as_polynomial(self._averaged.stencil) or self._around.is_trusted):
                self._add_radial_terms()
        return self._reached

    def _weighted_misfit(self, moments: Array) -> Array:
        return self._criterion.root.T @ (self._criterion.root @ (self._criterion.observed - moments))

    def _first_differences(self) -> Stencil:
        """Return differences that move the moments, or the criterion, by a few standard errors."""
        centre = self._live.centre
        width = NARROW_WIDTH
        if not self._is_smooth:
            width = WIDE_WIDTH * float(np.clip(self._criterion.misfit(centre) / _LARGE_MISFIT, 1, WIDE_WIDTH))

        def effects(changes: Array) -> Array:
            by_rise = np.sqrt(np.abs(rises(self._criterion, centre, centre + changes)))
            return np.maximum(self._surface.lengths(changes), by_rise) / width

        moves = self._around.all_moves(width)
        longest = np.maximum(2 / np.abs(moves / self._around.sizes).max(axis=1), 1)
        return Stencil.with_effect(self._live, moves, effects, longest)

    def _holds_as_polynomial(self, stencil: Stencil) -> bool:
        """Try the rung whose cost is in proportion to the parameters, and then the one with cross terms."""
        self._keep(self._live.x + stencil.offsets, self._live.centre + np.concatenate(stencil.changes))
        for terms in (Terms.SQUARES, Terms.QUADRATIC)[: len(stencil.moves)]:
            # With two parameters, the line that refuted the lower rung has measured the one cross term.
            if terms is Terms.QUADRATIC and not (self._is_smooth and len(stencil.moves) == 2):
                self._evaluate(self._between_lines(stencil))
            self._reached = self._polynomial(terms, stencil)
            error = self._error_on_new_lines(self._reached)
            self._reached = replace(self._reached, error=error)
            if error <= self._tolerance:
                # The new points have served as a check, and now steady the fit.
                if len(self._points) > n_quadratic_terms(len(stencil.moves)):
                    terms = Terms.QUADRATIC
                self._reached = replace(self._polynomial(terms, stencil), error=error)
                return True
        return False

    def _polynomial(self, terms: Terms, stencil: Stencil) -> Climb:
        scale = pseudo_inverse(stencil.moves)
        regression = Regression.of(terms, self._points, self._live.x, scale, np.ones(len(self._points)), self._values)
        return self._fit(regression, self._live.x, stencil.moves)

    @property
    def _tolerance(self) -> float:
        return min(TOLERANCE + 1.5 * self._averaged.check_noise, USABLE)

    def _error_on_new_lines(self, reached: Climb) -> float:
        """Return the root mean squared error over a few lines, since on a single one errors may cancel."""
        n_lines = _N_LINES
        if self._is_smooth:
            n_unknown = math.comb(len(self._live.x), 2) if reached.terms is Terms.SQUARES else 0
            stencil = self._averaged.stencil
            slopes = np.sum((stencil.slopes @ self._criterion.root.T) ** 2, axis=1)
            is_curved = np.any(np.abs(2 * stencil.bends @ self._misfit) > TOLERANCE * slopes)
            n_lines = min(max(n_unknown, 1), _N_LINES) if is_curved else 1
        errors: list[float] = []
        while len(errors) < n_lines and math.hypot(*errors) <= self._tolerance * math.sqrt(n_lines):
            errors.append(self._error_on_new_line(reached))
        return math.hypot(*errors) / math.sqrt(len(errors))

    def _between_lines(self, stencil: Stencil) -> Array:
        """Return a point for each cross term. Turns of sign keep third-order terms from adding up."""
        points = []
        for number, lines in enumerate(itertools.combinations(range(len(stencil.moves)), 2)):
            is_central = stencil.shares[list(lines)] < 0
            signs = np.where(is_central, [(-1) ** number, (-1) ** (number // 2)], 1)
            move = signs @ stencil.moves[list(lines)] / math.sqrt(2)
            points.append(self._live.x + self._live.reach(move) * move)
        return np.array(points)

    def _error_on_new_line(self, reached: Climb) -> float:
        """Compare the emulator with live points on a line that mixes all moves: in slope, and in the criterion."""
        live = self._live
        n_free = len(live.x)
        signs = self._rng.choice([-1, 1], (n_free, 1))
        shares = mixture(live, signs * reached.moves) * self._rng.uniform(0.5, 0.9)
        line = Stencil.with_value(live, shares[None] @ (signs * reached.moves))
        xs = live.x + line.offsets
        self._keep(xs, live.centre + line.changes[:, 0])
        emulated = reached.region.emulator(np.vstack([live.x, xs]))
        predicted = replace(line, changes=(emulated[1:] - emulated[0])[:, None])
        length = self._surface.length
        slope = line.slopes[0]
        bend = line.bends[0]
        errors = []
        if not self._is_smooth:
            weighted = self._criterion.root @ slope
            errors.append(abs(weighted @ self._criterion.root @ (slope - predicted.slopes[0])) / norm(weighted) ** 2)
            # The formulas describe the estimate only where the moments bend little over a standard error.
            errors.append(np.square(2 * length(bend) / np.square(length(slope))))
        if self._needs_curvature:
            rise = norm(self._criterion.root @ slope) ** 2 - 2 * self._misfit @ bend
            errors.append(abs(2 * self._misfit @ (bend - predicted.bends[0]) / rise))
        return float(np.max(errors)) if np.isfinite(errors).all() and reached.has_settled else math.inf

    def _add_radial_terms(self) -> None:
        """Add live points where the region has fewest, until they no longer change the spread of refits."""
        assert self._reached is not None
        n_free = len(self._live.x)
        n_terms = n_quadratic_terms(n_free)
        most = 2 * n_terms + _POINTS_PER_PARAMETER * n_free
        normals = self._rng.standard_normal((_N_REFITS // 2, len(self._criterion.metric)))
        errors = np.vstack([normals, -normals]) @ np.linalg.pinv(self._criterion.metric).T
        width = NARROW_WIDTH if self._is_smooth else _WIDTH
        spreads: list[Array] = []
        minima: list[Array] = []
        while (n_used := len(self._points) + len(self._failed)) < most:
            reached = self._reached
            sample = reached.region.sample(reached.minimum, width, self._rng)
            if len(whiten(sample_covariance(sample)).matrix) < n_free:
                return
            # One evaluation is kept for the minimum itself.
            n_new = min(max(math.ceil(_GROWTH * n_used), 2 * n_free + 4), self._surface.evaluator.remaining - 1)
            self._evaluate(self._emptiest(sample, max(int(n_new), 1)))
            if len(self._points) <= n_terms + 1:
                continue
            regression = self._radial_regression(reached, sample, width)
            reached = self._fit(regression, reached.minimum, reached.moves)
            spreads.append(self._spreads(reached, errors))
            minima.append(reached.minimum)
            spans = np.maximum(np.ptp(sample, axis=0) * _WIDTH / width, SPAN * spreads[-1])
            self._reached = replace(reached, error=_change_of(spreads), drift=_drift_of(minima), spans=spans)
            # The standard error of a weak parameter is only a rough guide, however exactly it is measured.
            if (
                self._reached.error <= (USABLE if is_weak(self._around.minimum, spans).any() else _ACCURATE)
                and reached.has_settled
            ):
                return
            roughness = self._roughness(regression, reached.minimum, reached.region) / reached.region.unit(
                reached.minimum
            )
            width = max(_WIDTH, math.sqrt(_RISE_OVER_ROUGHNESS * roughness))

    def _spreads(self, reached: Climb, errors: Array) -> Array:
        region = reached.region
        no_tilts = np.zeros((len(errors), len(reached.minimum)))
        refits = region.refits(reached.minimum, region.criterion.observed + errors, no_tilts)
        return without_far_tail(refits - reached.minimum).std(axis=0)

    def _emptiest(self, sample: Array, count: int) -> Array:
        """Choose points of the sample one by one, each as far as can be from the live ones, and not among failures."""
        scale = whiten(sample_covariance(sample)).matrix.T
        us = (sample - self._live.x) @ scale
        gaps = cdist(us, (np.vstack([self._points, self._failed]) - self._live.x) @ scale)
        distances = np.where(gaps.argmin(axis=1) < len(self._points), gaps.min(axis=1), 0.0)
        chosen = []
        for _ in range(count):
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(us - us[chosen[-1]], axis=1))
        return sample[list(dict.fromkeys(chosen))]

    def _radial_regression(self, reached: Climb, sample: Array, width: float) -> Regression:
        """Prepare radial terms in the coordinates of the region. Points far above the minimum count little."""
        criterion = reached.region.criterion
        (least,) = reached.region.emulator(reached.minimum[None])
        heights = np.maximum(rises(criterion, least, self._values), 0) / (width**2 * (sample.shape[1] + 4))
        near = np.vstack([sample, self._points[heights < 1]])
        scale = whiten(sample_covariance(near)).matrix.T
        # What the parameters move most must not set the smoothing of the little that they move along a ridge.
        changes = (self._values - least) @ criterion.metric.T
        guide = np.column_stack([changes @ svd(changes)[2].T, (self._values - least) @ self._weighted_misfit(least)])
        guide = guide[:, np.linalg.norm(guide, axis=0) > 1e-10 * np.linalg.norm(changes)]
        return Regression.of(Terms.RADIAL, self._points, near.mean(axis=0), scale, 1 / np.hypot(1, heights), guide)

    def _evaluate(self, xs: Array) -> None:
        self._keep(xs, self._live.values(xs))

    def _keep(self, xs: Array, values: Array) -> None:
        has_value = np.isfinite(values).all(axis=1)
        self._failed = np.vstack([self._failed, xs[~has_value]])
        self._points = np.vstack([self._points, xs[has_value]])
        self._values = np.vstack([self._values, values[has_value]])

    def _fit(self, regression: Regression, start: Array, moves: Array) -> Climb:
        """Return the emulator of the live points so far, and its minimum near `start`."""
        searched = self._around.minimum.point
        emulator = regression.fit(self._values)
        if self._is_smooth:
            emulator = emulator.through(self._live.x, self._live.centre, searched.jacobian)
        reach = math.sqrt(emulator.coordinates(self._points).var(axis=0).sum())
        criterion = self._criterion
        if not self._needs_curvature:
            # As in the textbook's formulas, the estimate stands and the model fits the population.
            criterion = replace(criterion, observed=emulator(searched.x[None])[0])
        region = Region(emulator, criterion, self._surface.space, self._points, reach)
        minimum = region.minimum(start) if self._needs_curvature and not self._is_smooth else searched.x
        return Climb(
            terms=regression.terms,
            region=region,
            minimum=minimum,
            first_regression=regression if self._reached is None else self._reached.first_regression,
            moves=moves,
            batches=self._averaged.batches,
            noise=self._roughness(regression, minimum, region) + self._averaged.criterion_noise,
            has_settled=region.surrounds(minimum),
            spans=np.zeros(len(start)),
            drift=np.zeros((len(start), len(start))),
        )

    def _roughness(self, regression: Regression, x: Array, region: Region) -> float:
        """Return the standard deviation of the live criterion around the emulated one."""
        root = self._criterion.root
        misfit = root.T @ root @ (region.criterion.observed - region.emulator(x[None])[0])
        if regression.terms is Terms.RADIAL:
            squares = sum(regression.roughness(values) ** 2 for values in root @ self._values.T)
            return 2 * regression.roughness(self._values @ misfit) + squares
        # A polynomial through so few points leaves no residuals, so the roughness is taken to be the usual one.
        n_sets = self._surface.n_sets + sum(batch.size for batch in self._averaged.batches)
        spreads = JITTER / math.sqrt(n_sets) * np.linalg.pinv(self._criterion.metric)
        return 2 * norm(misfit @ spreads) + float(np.sum((root @ spreads) ** 2))

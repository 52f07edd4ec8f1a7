"""The first rung: the Jacobian that the search measured, if new live points confirm it across a standard error."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import norm, pseudo_inverse
from simest._utils.typing import Array
from simest.estimation._emulator.slopes import SHRINK, tangent_errors
from simest.estimation._emulator.stencil import Stencil
from simest.estimation._emulator.surroundings import NARROW_WIDTH, WIDE_WIDTH, Surroundings, mixture
from simest.estimation._search.derivatives.wide import wide_jacobian
from simest.estimation._search.surface import ROOM
from simest.estimation._search.surrogate import JITTER

# The relative error that slopes may have: with simulation noise, without any, and across steps.
TOLERANCE = 0.04
_TOLERANCE_IF_EXACT = 0.005
_TOLERANCE_IF_ROUGH = 0.1
_MOST_BEND = 0.5
# A change is common to the data sets if it is this many of its standard errors, which takes as many of them.
_FEWEST_SETS = 3
# A move along a flat direction is led back to the ridge by at most this many steps.
_MOST_CORRECTIONS = 5


class Checked(NamedTuple):
    """A Jacobian, its relative error, and the error that it may have. The first is NaN if nothing could be checked.

    It `is_derivative` if it comes from tiny differences, and so the moments are smooth.
    """

    jacobian: Array
    error: float
    tolerance: float
    is_derivative: bool

    @property
    def is_refuted(self) -> bool:
        return self.error > self.tolerance


def checked_jacobian(around: Surroundings, is_exact: bool) -> Checked:
    """Check the search's Jacobian, and if tiny differences fail, longer ones. An `is_exact` model has no noise."""
    jacobian = around.minimum.point.jacobian
    checked = _check_wide(around) if around.minimum.nonsmooth else _check_narrow(around, jacobian, is_exact)
    if around.is_trusted:
        # What strays in such a model is its own curvature, as near a unit root, and the derivative stands.
        return checked._replace(tolerance=math.inf)
    if not (checked.is_refuted and checked.is_derivative):
        return checked
    if is_exact:
        # Rounding or a solver's tolerance may have spoilt the search's tiny differences, and no longer ones.
        return _check_narrow(around, _with_longer_differences(around, jacobian), is_exact)
    point = around.minimum.point.bare()
    wide, _ = wide_jacobian(around.surface, point, around.sizes, jacobian, precise=True)
    minimum = replace(around.minimum, point=replace(point, jacobian=wide), nonsmooth=True)
    return _check_wide(replace(around, minimum=minimum))


def _check_narrow(around: Surroundings, jacobian: Array, is_exact: bool) -> Checked:
    surface = around.surface.for_standard_errors(around.surface.criterion.misfit(around.live.centre))
    if surface.is_partial:
        # The Jacobian of a very large sample is that of a few data sets.
        point = replace(surface.at(around.live.x), jacobian=jacobian)
        around = replace(around, surface=surface, minimum=replace(around.minimum, point=point))
    tolerance = _TOLERANCE_IF_EXACT if is_exact else TOLERANCE
    probe = _Probe.of(around, jacobian, NARROW_WIDTH)
    error = math.nan if probe is None else probe.one_sided_error()
    if probe is not None and not error <= tolerance:
        looks_smooth = (lambda share: True) if is_exact or around.is_trusted else probe.bends_alike
        error = float(tangent_errors(probe.central_errors, tolerance, looks_smooth)[0])
    return Checked(jacobian, error, tolerance, is_derivative=True)


def _check_wide(around: Surroundings) -> Checked:
    jacobian = around.minimum.point.jacobian
    # The search's differences and these both carry the moments' roughness.
    tolerance = _TOLERANCE_IF_ROUGH + 3 * JITTER / math.sqrt(around.surface.n_sets) / WIDE_WIDTH
    if not all(_is_ridge(around, move) for move in around.flat_moves):
        return Checked(jacobian, math.inf, tolerance, is_derivative=False)
    probe = _Probe.of(around, jacobian, WIDE_WIDTH)
    error = math.nan if probe is None else probe.one_sided_error()
    if probe is not None and not error <= tolerance:
        # A wide difference of moments that bend much is the slope of neither side.
        error = norm(probe.central_errors(1.0)[0]) if probe.bend() < _MOST_BEND + tolerance else math.inf
    return Checked(jacobian, error, tolerance, is_derivative=False)


class _Probe(NamedTuple):
    """A move of all parameters at once, made of `shares` of several. `to_shares` estimates those from the moments."""

    around: Surroundings
    move: Array
    shares: Array
    to_shares: Array

    @classmethod
    def of(cls, around: Surroundings, jacobian: Array, width: float) -> _Probe | None:
        """Return None if the bounds leave no room."""
        moves = around.sloped_moves(width)
        if not len(moves) or not (shares := mixture(around.live, moves)).any():
            return None
        metric = around.surface.criterion.metric
        return cls(around, shares @ moves, shares, pseudo_inverse(metric @ jacobian @ moves.T) @ metric)

    def _errors(self, change: Array) -> Array:
        return (self.to_shares @ change - self.shares) / norm(self.shares)

    def one_sided_error(self) -> float:
        """Return the error from one live point, which is enough for moments that bend little."""
        live = self.around.live
        return norm(self._errors(live.values(live.x + self.move[None])[0] - live.centre))

    def line(self, share: float) -> Stencil:
        return Stencil.with_value(self.around.live, share * self.move[None])

    def central_errors(self, share: float) -> Array:
        """Return a row of errors, from a central difference over a share of the move."""
        line = self.line(share)
        return self._errors(line.slopes[0] * (self.move @ self.move) / (line.moves[0] @ self.move))[None]

    def bend(self) -> float:
        """Return the second-order change over the move, relative to the first-order one."""
        line = self.line(1.0)
        return norm(self.to_shares @ line.bends[0]) / (norm(self.to_shares @ line.slopes[0]) or math.nan)

    def bends_alike(self, share: float) -> bool:
        """Tell whether the slope changes alike in all data sets, when the move shrinks to this share.

        Curvature is common to them. Wiggles are each one's own, and smooth on a scale that says nothing of the region.
        """
        surface = self.around.surface
        if surface.n_sets < _FEWEST_SETS:
            return False
        wider, narrower = (self._slopes_by_set(self.line(part)) for part in (share / SHRINK, share))
        gaps = (wider - narrower) @ self.to_shares.T
        return norm(gaps.mean(axis=0)) > _FEWEST_SETS * norm(gaps.std(axis=0, ddof=1)) / math.sqrt(len(gaps))

    def _slopes_by_set(self, line: Stencil) -> Array:
        each = self.around.surface.each(self.around.live.x + np.vstack([0 * self.move, line.offsets]))
        return replace(line, changes=each[1:] - each[0]).slopes * (self.move @ self.move) / (line.moves[0] @ self.move)


def _with_longer_differences(around: Surroundings, jacobian: Array) -> Array:
    stencil = Stencil.along(around.live, around.sloped_moves(SHRINK**2 * NARROW_WIDTH))
    if not stencil.is_complete:
        return jacobian
    to_moves = pseudo_inverse((stencil.moves / around.sizes).T) / around.sizes
    return jacobian + (stencil.slopes.T - jacobian @ stencil.moves.T) @ to_moves


def _is_ridge(around: Surroundings, move: Array) -> bool:
    """Tell whether distant parameters on both sides give the same moments, as they do without identification."""
    live = around.live
    surface = around.surface
    metric = surface.criterion.metric
    sloped = around.sloped_moves(WIDE_WIDTH)
    to_step = sloped.T @ pseudo_inverse(metric @ around.minimum.point.jacobian @ sloped.T) @ metric
    roughness = JITTER * math.sqrt(len(metric) / surface.n_sets)
    for side in (ROOM * move, -ROOM * move):
        x = live.x + live.reach(side) * side
        for _ in range(_MOST_CORRECTIONS):
            change = live.values(x[None])[0] - live.centre
            if not surface.length(change) > 2 * roughness:
                break
            step = -to_step @ change
            x = x + surface.space.reach(x, step, ROOM) * step
        else:
            return False
    return True

"""The lower rungs: quadratics through first differences, checked on new lines through the estimate."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from simest._utils.linalg import norm, pseudo_inverse
from simest._utils.typing import Array
from simest.estimation._emulator.design import USABLE, Climb, Design
from simest.estimation._emulator.first_rung import TOLERANCE
from simest.estimation._emulator.regression import Regression, Terms, n_quadratic_terms
from simest.estimation._emulator.stencil import Live, Stencil
from simest.estimation._emulator.surroundings import mixture

# A polynomial is checked on this many new lines.
_N_LINES = 3


def holds_as_polynomial(design: Design) -> bool:
    """Try the rung whose cost is in proportion to the parameters, and then the one with cross terms."""
    stencil = design.stencil
    for terms in (Terms.SQUARES, Terms.QUADRATIC)[: len(stencil.moves)]:
        # With two parameters, the line that refuted the lower rung has measured the one cross term.
        if terms is Terms.QUADRATIC and not (design.is_smooth and len(stencil.moves) == 2):
            xs = between_lines(design.live, stencil)
            values = _by_given_jacobian(design, xs)
            design.keep(xs, design.live.values(xs) if values is None else values)
        design.reached = _polynomial(design, terms)
        error = _error_on_new_lines(design, design.reached)
        design.reached = replace(design.reached, error=error)
        if error <= _tolerance(design):
            # The new points have served as a check, and now steady the fit.
            if len(design.points) > n_quadratic_terms(len(stencil.moves)):
                terms = Terms.QUADRATIC
            design.reached = replace(_polynomial(design, terms), error=error)
            return True
    return False


def _by_given_jacobian(design: Design, xs: Array) -> Array | None:
    """Return the moments' quadratic expansion, from the user's derivative at the end of each line."""
    live = design.live
    stencil = design.stencil
    at_centre = design.surface.given_jacobian(live.x)
    if at_centre is None:
        return None
    # The entry (i, moment, j) is the second derivative along the moves i and j.
    second = np.array(
        [(design.surface.given_jacobian(live.x + move) - at_centre) @ stencil.moves.T for move in stencil.moves]
    )
    lines = np.arange(len(second))
    second[lines, :, lines] = 2 * stencil.bends
    shares = (xs - live.x) @ pseudo_inverse(stencil.moves)
    pairs = [np.argsort(np.abs(row))[-2:] for row in shares]
    bends = [row[pair] @ (second[pair][..., pair] @ row[pair]) / 2 for row, pair in zip(shares, pairs, strict=True)]
    return live.centre + shares @ stencil.slopes + np.array(bends)


def _polynomial(design: Design, terms: Terms) -> Climb:
    scale = pseudo_inverse(design.stencil.moves)
    regression = Regression.of(terms, design.points, design.live.x, scale, np.ones(len(design.points)), design.values)
    return design.fit(regression, design.live.x)


def _tolerance(design: Design) -> float:
    return min(TOLERANCE + 1.5 * design.averaged.check_noise, USABLE)


def _error_on_new_lines(design: Design, reached: Climb) -> float:
    """Return the root mean squared error over a few lines, since on a single one errors may cancel."""
    n_lines = _N_LINES
    if design.is_smooth:
        n_unknown = math.comb(len(design.live.x), 2) if reached.terms is Terms.SQUARES else 0
        is_curved = np.any(np.abs(2 * design.stencil.bends @ design.misfit) > TOLERANCE * _least_rise(design, reached))
        n_lines = min(max(n_unknown, 1), _N_LINES) if is_curved else 1
    errors: list[float] = []
    while len(errors) < n_lines and math.hypot(*errors) <= _tolerance(design) * math.sqrt(n_lines):
        errors.append(_error_on_new_line(design, reached))
    return math.hypot(*errors) / math.sqrt(len(errors))


def _least_rise(design: Design, reached: Climb) -> float:
    """Return the criterion's rise over a move in its flattest direction, as far as the emulator shows it."""
    slopes = design.stencil.slopes @ design.criterion.root.T
    curvature = reached.region.emulator.hessians(design.live.x[None], design.misfit[None])[0]
    hessian = slopes @ slopes.T - reached.moves @ curvature @ reached.moves.T
    return float(np.abs(np.linalg.eigvalsh(hessian)).min())


def between_lines(live: Live, stencil: Stencil) -> Array:
    """Return a point for each cross term. Turns of sign keep third-order terms from adding up."""
    points = []
    for number, lines in enumerate(itertools.combinations(range(len(stencil.moves)), 2)):
        is_central = stencil.shares[list(lines)] < 0
        signs = np.where(is_central, [(-1) ** number, (-1) ** (number // 2)], 1)
        move = signs @ stencil.moves[list(lines)] / math.sqrt(2)
        points.append(live.x + live.reach(move) * move)
    return np.array(points)


def _error_on_new_line(design: Design, reached: Climb) -> float:
    """Compare the emulator with live points on a line that mixes all moves: in slope, and in the criterion."""
    live = design.live
    n_free = len(live.x)
    signs = design.rng.choice([-1, 1], (n_free, 1))
    shares = mixture(live, signs * reached.moves) * design.rng.uniform(0.5, 0.9)
    line = Stencil.with_value(live, shares[None] @ (signs * reached.moves))
    xs = live.x + line.offsets
    design.keep(xs, live.centre + line.changes[:, 0])
    emulated = reached.region.emulator(np.vstack([live.x, xs]))
    predicted = replace(line, changes=(emulated[1:] - emulated[0])[:, None])
    length = design.surface.length
    slope = line.slopes[0]
    bend = line.bends[0]
    errors = []
    if not design.is_smooth:
        weighted = design.criterion.root @ slope
        errors.append(abs(weighted @ design.criterion.root @ (slope - predicted.slopes[0])) / norm(weighted) ** 2)
        # The formulas describe the estimate only where the moments bend little over a standard error.
        errors.append(np.square(2 * length(bend) / np.square(length(slope))))
    if design.needs_curvature:
        rise = norm(design.criterion.root @ slope) ** 2 - 2 * design.misfit @ bend
        if reached.terms is Terms.SQUARES or not design.is_smooth:
            # Missing or noisy cross terms may all lie in the flattest direction, which sets the errors.
            lengths = line.moves[0] @ reached.region.emulator.scale
            rise = min(abs(rise), _least_rise(design, reached) * norm(lengths) ** 2 / math.sqrt(n_free))
        errors.append(abs(2 * design.misfit @ (bend - predicted.bends[0]) / rise))
    return float(np.max(errors)) if np.isfinite(errors).all() and reached.has_settled else math.inf

"""The step that minimises the criterion of a surrogate within a trust region."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._search.linear_model import ALMOST, LinearModel
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import Surrogate

# Newton's method on the surrogate stops after this many iterations, or when the surrogate was linear to within this
# share of the gain.
_MOST_ITERATIONS = 4
_LINEAR = 0.01
_BACKTRACKING = (0.5, 0.2, 0.05, 0.01)
# A step goes at most this share of the way to a bound, on which many models are undefined.
_SHARE = 0.9
# With unit columns in the Jacobian, this damping leaves out the very weak directions.
_DAMPING = 0.01
# Within this many standard errors of the data, a last step ignores the curvature, and so meets a root exactly.
_ALMOST_A_ROOT = 0.1
# No simulation checks a last step, so it stays within this share of the typical sizes.
_LAST_RADIUS = 0.05


class _Trial(NamedTuple):
    step: Array
    change: Array
    gain: float


class Proposal(NamedTuple):
    """A step, the change of the moments and fall of the criterion that it promises, and its length.

    The length is in standard errors per parameter. A step is `limited` if the trust region cut it short.
    """

    step: Array
    change: Array
    gain: float
    length: float
    limited: bool


def gain_of(surface: Surface, point: Point, change: Array) -> float:
    """Return the fall of the criterion, in a form that stays accurate where the criterion is huge."""
    root = surface.criterion.root
    weighted = root @ change
    gain = float(weighted @ (2 * (root @ (surface.criterion.observed - point.moments)) - weighted))
    return -math.inf if math.isnan(gain) else gain


def best_step(surface: Surface, point: Point, surrogate: Surrogate, sizes: Array, radius: float) -> Proposal:
    """Return a step of at most `radius` typical sizes, by Newton's method on the surrogate."""
    space = surface.space
    root = surface.criterion.root
    gap = surface.criterion.observed - point.moments
    best = _Trial(np.zeros(len(sizes)), np.zeros(len(gap)), 0.0)
    jacobian = surrogate.jacobian
    limited = False

    def tried(step: Array) -> _Trial:
        change = surrogate.change(step)
        return _Trial(step, change, gain_of(surface, point, change))

    for iteration in range(_MOST_ITERATIONS):
        rows, residual = _newton_system(root, jacobian, gap - best.change, surrogate, sizes)
        so_far = rows @ best.step
        model = LinearModel(space, point.x, rows, so_far + residual, 1 / sizes)
        newton, damping = model.trusted(radius, _SHARE)
        limited |= iteration == 0 and damping > 0
        trials = [tried(newton)]
        for part in _BACKTRACKING:
            if model.active and space.constrained:
                # A part of a step along a curved inequality would leave it, so the step is aimed shorter instead.
                shorter = LinearModel(space, point.x, rows, so_far + part * residual, 1 / sizes)
                trials.append(tried(shorter.trusted(radius, _SHARE)[0]))
                if best.gain < trials[-2].gain >= trials[-1].gain:
                    break
            elif trials[-1].gain <= best.gain:
                trials.append(tried(best.step + part * (newton - best.step)))
        trial = max(trials, key=lambda trial: trial.gain)
        if trial.gain <= best.gain:
            break
        nonlinear = norm(root @ (trial.change - best.change - jacobian @ (trial.step - best.step)))
        best = trial
        if trial is trials[0] and nonlinear < _LINEAR * math.sqrt(trial.gain):
            break
        jacobian = surrogate.jacobian + surrogate.jacobian_change(best.step)
    return Proposal(*best, _length(surface, best.change, best.gain) / math.sqrt(len(sizes)), limited)


def last_step(surface: Surface, point: Point, surrogate: Surrogate, sizes: Array) -> Point:
    """Return the end of one Newton step that is too short to need a simulation. It may go almost onto a bound."""
    criterion = surface.criterion
    jacobian = surrogate.jacobian
    gap = criterion.observed - point.moments
    if criterion.misfit(point.moments) < _ALMOST_A_ROOT:
        rows = criterion.root @ jacobian
        residual = criterion.root @ gap
    else:
        rows, residual = _newton_system(criterion.root, jacobian, gap, surrogate, sizes)
    step, _ = LinearModel(surface.space, point.x, rows, residual, 1 / sizes).trusted(_LAST_RADIUS, ALMOST)
    return Point(point.x + step, point.moments + jacobian @ step, source=point)


def gauss_newton_length(surface: Surface, point: Point) -> float:
    """Return the step that the point's Jacobian alone asks for, in standard errors per parameter."""
    step = LinearModel.at(surface.space, point, surface.criterion).step(_DAMPING, _SHARE)
    return surface.length(point.jacobian @ step) / math.sqrt(len(step))


def _newton_system(root: Array, jacobian: Array, gap: Array, surrogate: Surrogate, sizes: Array) -> tuple[Array, Array]:
    """Return the Gauss-Newton equations, with further rows for how large residuals bend the criterion."""
    residual = root @ gap
    if len(surrogate.loadings) <= len(sizes):
        # So few secants show no curvature.
        return root @ jacobian, residual
    bend = _root_of_positive_part(-surrogate.hessian(root.T @ residual), sizes)
    return np.concatenate([root @ jacobian, bend]), np.concatenate([residual, np.zeros(len(sizes))])


def _length(surface: Surface, change: Array, gain: float) -> float:
    """Return the root of the gain in squared standard errors. A Gauss-Newton step moves the moments just that far."""
    weighted = norm(surface.criterion.root @ change)
    return surface.length(change) * math.sqrt(gain) / weighted if weighted > 0 else 0.0


def _root_of_positive_part(hessian: Array, sizes: Array) -> Array:
    values, vectors, _ = lapack.dsyevd(hessian * sizes * sizes[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T / sizes

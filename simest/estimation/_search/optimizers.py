"""Searching with SciPy's optimisers, or with the user's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import optimize

from simest._utils.linalg import column_norms
from simest._utils.task_warnings import without_warnings_of
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.draws.seeding import SCIPY_SEED
from simest.estimation._search.minimum import Point
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import OutOfEvaluations

_BOUNDED = ("nelder-mead", "powell", "l-bfgs-b", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr")
_UNBOUNDED = ("bfgs", "cg")
_LEAST_SQUARES = ("trf", "dogbox", "lm")
_GLOBAL = ("differential_evolution", "dual_annealing", "direct")
# SciPy's unit is this many standard errors, but at least this share of a parameter's size.
_UNIT = 10
_LEAST_UNIT = 0.01
# The start lies this many units from the origin, which gives SciPy's relative steps and first simplex a size.
_OFFSET = 10
# Models are often undefined on a bound, so an optimiser keeps this share of its room, or of an inequality's.
_KEPT_ROOM = 1e-9
_SHARE_OF_INEQUALITY = 0.999


def check_optimizer(optimizer: object) -> None:
    """Refuse a name that SciPy lacks, or whose method needs analytic derivatives."""
    names = _BOUNDED + _UNBOUNDED + _LEAST_SQUARES + _GLOBAL
    if not (optimizer is None or callable(optimizer) or (isinstance(optimizer, str) and optimizer.lower() in names)):
        raise ValueError(f"optimizer must be None, a callable, or one of {listing(names)}, not {optimizer!r}.")
    if (
        isinstance(optimizer, str)
        and optimizer.lower() == "cobyqa"
        and np.lib.NumpyVersion(scipy.__version__) < "1.14.0"
    ):
        raise ValueError(f"optimizer={optimizer!r} needs SciPy 1.14 or later, and this is {scipy.__version__}.")


class _FiniteCriterion:
    """The criterion in coordinates u, with x = origin + scale * u. It is finite everywhere, as optimisers need."""

    def __init__(self, surface: Surface, start: Point, origin: Array, scale: Array) -> None:
        self.surface = surface
        self.start = start
        self.origin = origin
        self.scale = scale
        self.best = start
        self.first = (start.x - origin) / scale
        self.lower = self._inside(surface.space.lower)
        self.upper = self._inside(surface.space.upper)
        # Where the model is undefined, the residuals are far worse than at the start.
        self._wall = 10 * np.abs(self._weighted(start)) + 10

    def _inside(self, bound: Array) -> Array:
        inside = np.where(np.isfinite(bound), bound + _KEPT_ROOM * (self.start.x - bound), bound)
        return (inside - self.origin) / self.scale

    def _weighted(self, point: Point) -> Array:
        criterion = self.surface.criterion
        return criterion.root @ (criterion.observed - point.moments)

    def point(self, u: Array) -> Point:
        """Return the point of the space that stands for `u`."""
        space = self.surface.space
        x = self.origin + self.scale * np.clip(u, self.lower, self.upper)
        if space.constrained and not space.contains(x):
            move = x - self.start.x
            x = self.start.x + move * space.reach(self.start.x, move, _SHARE_OF_INEQUALITY)
        point = self.surface.at(x)
        value = self.surface.criterion.value(point.moments)
        if value < self.surface.criterion.value(self.best.moments):
            self.best = point
            self.surface.evaluator.show_criterion(value)
        return point

    def residuals(self, u: Array) -> Array:
        point = self.point(np.asarray(u, dtype=float))
        residuals = self._weighted(point) if np.isfinite(point.moments).all() else self._wall
        outside = np.abs((point.x - self.origin) / self.scale - u).sum()
        return residuals * (1 + outside)

    def __call__(self, u: Array) -> float:
        residuals = self.residuals(u)
        return float(residuals @ residuals)


def run_optimizer(surface: Surface, start: Point, optimizer: str | Callable[..., Any]) -> Point:
    """Run a SciPy method in units of some standard errors, or a callable in the parameters' own units."""
    if callable(optimizer):
        criterion = _FiniteCriterion(surface, start, np.zeros(len(start.x)), np.ones(len(start.x)))
    else:
        scale = _UNIT / column_norms(surface.criterion.metric @ start.jacobian)
        sizes = np.maximum(np.abs(start.x), np.abs(surface.space.start))
        scale = np.where(sizes > 0, np.clip(scale, _LEAST_UNIT * sizes, sizes), scale)
        criterion = _FiniteCriterion(surface, start, start.x - _OFFSET * scale, scale)
    try:
        found = _users(criterion, optimizer) if callable(optimizer) else _scipys(criterion, optimizer)
        point = criterion.point(found)
    except OutOfEvaluations:
        point = criterion.best
    if not np.isfinite(point.moments).all():
        point = criterion.best
    # Without evaluations left for a new Jacobian, the old one is all there is.
    has_room = surface.evaluator.affords(len(start.x))
    return Point(point.x, point.moments, None if has_room else start.jacobian)


def _users(criterion: _FiniteCriterion, optimizer: Callable[..., Any]) -> Array:
    options = {}
    parameters = inspect.signature(optimizer).parameters.values()
    if any(parameter.name == "bounds" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        options["bounds"] = list(zip(criterion.lower, criterion.upper, strict=True))
    result = optimizer(criterion, criterion.first.copy(), **options)
    found = np.asarray(getattr(result, "x", result), dtype=float)
    if found.shape != criterion.first.shape or not np.isfinite(found).all():
        raise ValueError(
            f"optimizer must return {len(criterion.first)} finite values, or an object with them in .x, not {found}."
        )
    return found


def _scipys(criterion: _FiniteCriterion, name: str) -> Array:
    method = name.lower()
    box = optimize.Bounds(criterion.lower, criterion.upper)
    with without_warnings_of("scipy"):
        if method in _GLOBAL:
            if not np.isfinite([box.lb, box.ub]).all():
                raise ValueError(f"optimizer={name!r} needs two finite bounds on every parameter.")
            rng = np.random.default_rng(criterion.surface.evaluator.problem.seed)
            seeded = {} if method == "direct" else {SCIPY_SEED: rng}
            return getattr(optimize, method)(criterion, list(zip(box.lb, box.ub, strict=True)), **seeded).x
        if method in _LEAST_SQUARES:
            limits = (-np.inf, np.inf) if method == "lm" else (box.lb, box.ub)
            return optimize.least_squares(criterion.residuals, criterion.first, bounds=limits, method=method).x
        unit = _squared_standard_error(criterion)
        bounds = box if method in _BOUNDED else None
        return optimize.minimize(lambda u: criterion(u) / unit, criterion.first, method=method, bounds=bounds).x


def _squared_standard_error(finite: _FiniteCriterion) -> float:
    """Return the criterion's change over a standard error. In that unit, SciPy's tolerances suit any weights."""
    criterion = finite.surface.criterion
    jacobian = finite.start.jacobian
    unit = np.mean((criterion.root @ jacobian) ** 2) / np.mean((criterion.metric @ jacobian) ** 2)
    return float(unit) if unit > 0 else 1.0

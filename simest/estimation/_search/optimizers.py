"""Searching with SciPy's optimisers, or with the user's own."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from simest._utils.linalg import column_norms
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.estimation._search.derivatives import Surface

_BOUNDED = ("nelder-mead", "powell", "l-bfgs-b", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr")
_UNBOUNDED = ("bfgs", "cg")
_LEAST_SQUARES = ("trf", "dogbox", "lm")
_GLOBAL = ("differential_evolution", "dual_annealing", "direct")


def check_optimizer(optimizer: Any) -> None:
    """Refuse a name that SciPy lacks, or whose method needs analytic derivatives."""
    names = _BOUNDED + _UNBOUNDED + _LEAST_SQUARES + _GLOBAL
    if not (optimizer is None or callable(optimizer) or (isinstance(optimizer, str) and optimizer.lower() in names)):
        raise ValueError(f"optimizer must be None, a callable, or one of {listing(names)}, not {optimizer!r}.")


class _Objective:
    """The criterion in coordinates u, with x = origin + scale * u. It is finite everywhere, as optimisers need."""

    def __init__(self, surface: Surface, x: Array, origin: Array, scale: Array) -> None:
        self.surface, self.x, self.origin, self.scale = surface, x, origin, scale
        self.first = (x - origin) / scale
        room = [np.where(np.isfinite(b), b + 1e-9 * (x - b), b) for b in (surface.space.lower, surface.space.upper)]
        self.lower, self.upper = ((bound - origin) / scale for bound in room)
        self.wall = np.zeros(0)
        self.wall = 10 * np.abs(self.residuals(self.first)) + 10

    def point(self, u: Array) -> Array:
        x = self.origin + self.scale * np.clip(u, self.lower, self.upper)
        space = self.surface.space
        return (
            x
            if not space.constrained or space.contains(x)
            else self.x + (x - self.x) * space.reach(self.x, x - self.x, 0.999)
        )

    def residuals(self, u: Array) -> Array:
        x = self.point(np.asarray(u, dtype=float))
        criterion = self.surface.criterion
        residuals = criterion.root @ (criterion.observed - self.surface(x[None])[0])
        outside = np.abs((x - self.origin) / self.scale - u).sum()
        return (residuals if np.isfinite(residuals).all() else self.wall) * (1 + outside)

    def __call__(self, u: Array) -> float:
        residuals = self.residuals(u)
        return float(residuals @ residuals)


def nelder_mead(surface: Surface, x: Array) -> Array:
    """Search without derivatives, from a simplex of a third of the parameters' size."""
    magnitude = surface.magnitude(x)
    objective, k = _Objective(surface, x, x, np.where(magnitude > 0, magnitude, 1.0) / 3), len(x)
    sides = np.where(
        objective.upper > -objective.lower, np.minimum(1, objective.upper / 2), np.maximum(-1, objective.lower / 2)
    )
    simplex = np.vstack([np.zeros(k), np.diag(sides)])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf, "maxfev": 100 + 60 * k, "adaptive": k > 3}
    return objective.point(optimize.minimize(objective, simplex[0], method="Nelder-Mead", options=options).x)


def external(surface: Surface, x: Array, jacobian: Array, optimizer: str | Callable[..., Any]) -> Array:
    """Run a SciPy method in units of about a standard error, or a callable in the parameters' own units."""
    if callable(optimizer):
        objective = _Objective(surface, x, np.zeros(len(x)), np.ones(len(x)))
        accepted = inspect.signature(optimizer).parameters.values()
        takes_bounds = any(p.name == "bounds" or p.kind is p.VAR_KEYWORD for p in accepted)
        bounds = {"bounds": list(zip(objective.lower, objective.upper, strict=True))} if takes_bounds else {}
        result = optimizer(objective, x.copy(), **bounds)
        found = np.asarray(getattr(result, "x", result), dtype=float)
        if found.shape != x.shape or not np.isfinite(found).all():
            raise ValueError(
                f"optimizer must return {len(x)} finite values, or an object with them in .x, not {found}."
            )
        return objective.point(found)
    method, magnitude = optimizer.lower(), surface.magnitude(x)
    scale = 10 / column_norms(surface.criterion.metric @ jacobian)
    objective = _Objective(surface, x, x, np.where(magnitude > 0, np.clip(scale, magnitude / 100, magnitude), scale))
    # Offsetting the coordinates gives SciPy's relative steps and first simplex a size.
    objective = _Objective(surface, x, x - 10 * objective.scale, objective.scale)
    box = optimize.Bounds(objective.lower, objective.upper)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        if method in _GLOBAL:
            if not np.isfinite([box.lb, box.ub]).all():
                raise ValueError(f"optimizer={optimizer!r} needs two finite bounds on every parameter.")
            seeded = {} if method == "direct" else {"seed": np.random.default_rng(surface.evaluator.problem.seed)}
            result = getattr(optimize, method)(objective, list(zip(box.lb, box.ub, strict=True)), **seeded)
        elif method in _LEAST_SQUARES:
            limits = (-np.inf, np.inf) if method == "lm" else (box.lb, box.ub)
            result = optimize.least_squares(objective.residuals, objective.first, bounds=limits, method=method)
        else:
            # In squared standard errors, SciPy's absolute tolerances suit any weights.
            unit = np.mean((surface.criterion.root @ jacobian) ** 2) / np.mean(
                (surface.criterion.metric @ jacobian) ** 2
            )
            unit = unit if unit > 0 else 1.0
            limit = box if method in _BOUNDED else None
            result = optimize.minimize(lambda u: objective(u) / unit, objective.first, method=method, bounds=limit)
    return objective.point(result.x)

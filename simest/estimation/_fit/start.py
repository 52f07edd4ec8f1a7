"""Where a fit sets out."""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array
from simest.estimation._fit.options import Options
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.models.base import check_region

# A start value that changes by less than this share was only rounded.
_ROUNDING = 1e-6


def starting_space(problem: Problem, options: Options, given: dict[str, float]) -> ParameterSpace:
    """Return the free parameters at their start. The model chooses those that the user did not give."""
    names = list(problem.model.bounds)
    known = given | options.fixed
    theta = _completed(problem, known)
    movable = np.array([j for j, name in enumerate(names) if name not in options.fixed], dtype=int)
    space = ParameterSpace(problem.model, theta, movable, options.restrictions)
    if space.theta is theta:
        return space
    is_moved = ~np.isclose(space.theta, theta, rtol=_ROUNDING, atol=0)
    moved = {names[j]: space.theta[j] for j in np.flatnonzero(is_moved)}
    try:
        # The model's choices may not suit the values that the constraints have moved.
        return space.at(_completed(problem, known | moved))
    except ValueError:
        return space


def _completed(problem: Problem, known: dict[str, float]) -> Array:
    names = problem.model.bounds
    if len(known) < len(names):
        return np.array([known.get(name, value) for name, value in zip(names, problem.start(known), strict=True)])
    theta = np.array([known[name] for name in names])
    check_region(problem.model, theta, "start")
    return theta

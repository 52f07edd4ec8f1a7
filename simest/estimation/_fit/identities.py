"""Identities among published moments, such as shares that sum to one, which a rounded covariance has lost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest.estimation._problem.figures import in_checked_blocks
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.published import PublishedProblem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives.first_look import typical_sizes
from simest.estimation._search.surface import ROOM
from simest.estimation._store.evaluator import Evaluator

# As a share of the typical sizes: long enough to move moments that have steps.
_STEP = 0.1


def with_identities(problem: Problem, space: ParameterSpace) -> Problem:
    """Make a nearly singular covariance singular where the model's moments obey the same identity."""
    if not isinstance(problem, PublishedProblem) or all(source.printed is None for source in problem.sources):
        return problem
    # The moves add up, since a parameter may have no effect until another has left its start.
    points = [space.start]
    for move in np.diag(_STEP * typical_sizes(space, space.start)):
        sides = [space.reach(points[-1], side, ROOM) * side for side in (move, -move)]
        points.append(points[-1] + max(sides, key=lambda side: np.abs(side).sum()))
    moments = Evaluator(problem.without_solutions()).each(np.array([space.expand(x) for x in points])).mean(axis=1)
    changes = np.diff(moments, axis=0)
    if not len(changes) or not np.isfinite(changes).all():
        return problem
    parts = np.split(changes, np.cumsum([len(source.values) for source in problem.sources])[:-1], axis=1)
    sources = [
        source if source.printed is None else replace(source, cov=in_checked_blocks(source.printed, part))
        for source, part in zip(problem.sources, parts, strict=True)
    ]
    return replace(problem, sources=tuple(sources))

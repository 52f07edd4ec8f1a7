"""How the simulated moments change with parameters that the fit holds, whether or not they are smooth in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._problem.calibrated import Calibrated
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# A wide step moves the moments by about so many standard errors, which is far beside their jumps,
_WIDTH = 3
# to within this factor, which so many rounds find.
_SLACK = 3
_MOST_ROUNDS = 8
_MOST_GROWTH = 30
_SHRINK = 0.2
# As shares of the value: the first step where no standard error suggests one, and the longest.
_FIRST_STEP = 0.02
_LONGEST_STEP = 0.25
# The derivative comes from this share of the wide step, if that predicts the wide difference to this share.
_TINY = 1e-5
_AGREEMENT = 0.1
# A slope takes at most so many evaluations. Where max_evaluations allows fewer, it is one wide difference.
_MOST_EVALUATIONS = 2 * _MOST_ROUNDS + 4
_LEAST_EVALUATIONS = 2


def least_evaluations(calibrated: Calibrated | None) -> int:
    """Return what a fit must keep back from its search, to measure the effects of its calibrated parameters."""
    return 0 if calibrated is None else _LEAST_EVALUATIONS * len(calibrated.values)


class Slopes(NamedTuple):
    """Derivatives with a column for each held parameter, and the wide steps that suit those parameters.

    `parameters` holds the move of all parameters that the constraints call for while the free ones stay.
    """

    parameters: Array
    moments: Array
    steps: Array


@dataclass(frozen=True)
class Held:
    """The fit's own simulations around the free parameters `x`. `metric` measures moments in standard errors."""

    evaluator: Evaluator
    space: ParameterSpace
    x: Array
    metric: Array

    def slopes(self, names: Sequence[str], standard_errors: Array) -> Slopes:
        """Differentiate with respect to each of the held parameters `names`."""
        adapts = self.evaluator.remaining >= _MOST_EVALUATIONS * len(names)
        columns = [
            self._slope(self.space.names.index(name), se, adapts)
            for name, se in zip(names, standard_errors, strict=True)
        ]
        slopes, steps = zip(*columns, strict=True)
        parameters, moments = np.vsplit(np.transpose(slopes), [len(self.space.names)])
        return Slopes(parameters, moments, np.array(steps))

    def mixed_derivatives(self, names: Sequence[str], steps: Array, moves: Array, combination: Array) -> Array:
        """Return how the gradient of ``combination @ moments`` in the free parameters changes with the held ones."""
        if not self.evaluator.affords(2 * len(names) * moves.shape[1]):
            raise OutOfEvaluations
        columns = []
        for name, step in zip(names, steps, strict=True):
            index = self.space.names.index(name)
            mixed = [self._mixed_difference(index, step, move) @ combination for move in moves.T]
            columns.append(np.linalg.solve(moves.T, mixed) / step)
        return np.transpose(columns)

    def _mixed_difference(self, index: int, step: float, move: Array) -> Array:
        sides = []
        for sign in (1, -1):
            moved = self._at(index, sign * step, sign * move) - self._at(index, 0.0, sign * move)
            sides.append(self._moments(moved - self._at(index, sign * step) + self._at(index, 0.0)))
        finite = [side for side in sides if np.isfinite(side).all()]
        return np.mean(finite, axis=0) if finite else np.zeros_like(sides[0])

    def _moments(self, values: Array) -> Array:
        return values[len(self.space.names) :]

    def _size(self, values: Array) -> float:
        return norm(self.metric @ self._moments(values))

    def _at(self, index: int, step: float, move: Array | float = 0.0) -> Array:
        """Return all parameters and then the moments, which are NaN where the model has no value."""
        theta = self.space.with_held(index, self.space.theta[index] + step).expand(self.x + move)
        lower, upper = self.space.model.bounds[self.space.names[index]]
        moments = np.full(self.metric.shape[1], np.nan)
        if (step == 0 or lower < theta[index] < upper) and self.space.defined(theta):
            moments = self.evaluator.each(theta[None])[0].mean(axis=0)
        return np.append(theta, moments)

    def _difference(self, index: int, step: float, is_central: bool = True) -> Array | None:
        """Return a difference quotient, from one side if the other has no value."""
        centre = self._at(index, 0.0)
        quotients = []
        for side in (step, -step):
            quotient = (self._at(index, side) - centre) / side
            if np.isfinite(quotient).all():
                quotients.append(quotient)
            if quotients and not is_central:
                break
        return np.mean(quotients, axis=0) if quotients else None

    def _slope(self, index: int, standard_error: float, adapts: bool) -> tuple[Array, float]:
        wide, step = self._wide_difference(index, standard_error, adapts)
        if not adapts:
            return wide, step
        local = self._difference(index, _TINY * step, is_central=False)
        if local is None or not self._size(local):
            return wide, step
        if self._size(local - wide) <= _AGREEMENT * self._size(wide):
            return local, step
        # Curvature fades as the step shrinks, and the effect of jumps does not.
        narrower = self._difference(index, _SHRINK * step)
        if narrower is not None and self._size(local - narrower) <= _SHRINK * self._size(local - wide):
            return local, _SHRINK * step
        return wide, step

    def _wide_difference(self, index: int, standard_error: float, adapts: bool) -> tuple[Array, float]:
        size = abs(self.space.theta[index]) or 1.0
        step = standard_error or _FIRST_STEP * size
        longest = max(_LONGEST_STEP * size, step)
        found = None
        for _ in range(_MOST_ROUNDS):
            slope = self._difference(index, step)
            if slope is None:
                step = longest = _SHRINK * step
                continue
            found = (slope, step)
            if not adapts:
                break
            effect = step * self._size(slope)
            if effect > _SLACK * _WIDTH:
                step = longest = step * _WIDTH / effect
            elif effect < _WIDTH / _SLACK and step < longest:
                step = min(step * _WIDTH / max(effect, _WIDTH / _MOST_GROWTH), longest)
            else:
                break
        if found is None:
            name = self.space.names[index]
            raise ValueError(f"The model has no finite moments on either side of the held value of {name!r}.")
        return found

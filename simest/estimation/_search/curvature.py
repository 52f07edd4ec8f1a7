"""Second derivatives of the moments, and each data set's first derivatives, by wide differences."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from simest._utils.typing import Array
from simest.estimation._problem.problem import Batch
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._store.evaluator import Evaluator

# In standard errors, a step is this share of the root of the sample size, within these limits. That is short beside
# the model's own scale, and long beside the jumps and kinks of simulated moments.
_WIDTH_SHARE = 0.1
_WIDTH_RANGE = (1.5, 8.0)
_WIDER_IF_NONSMOOTH = 1.5
# A step shrinks until its second-order effect on the moments is at most this share of that width.
_MOST_BEND = 0.25
_MOST_BEND_IF_NONSMOOTH = 0.5
_MOST_SHRINKS = 5
# A step uses at most this share of the room to a bound, so that the sum of two steps stays inside as well.
_SHARE_OF_ROOM = 0.4


@dataclass(frozen=True, eq=False)
class Stencil:
    """Steps from `x` in the columns of `moves`, and the fit's own ``(2, k, n_sets, m)`` statistics on both sides."""

    evaluator: Evaluator
    space: ParameterSpace
    x: Array
    moves: Array
    own: Array

    @classmethod
    def around(
        cls,
        evaluator: Evaluator,
        space: ParameterSpace,
        x: Array,
        centre: Array,
        unit_moves: Array,
        metric: Array,
        nonsmooth: bool,
    ) -> Stencil | None:
        """Step along `unit_moves`, each of one standard error. Return None if the model fails on some side."""
        width = np.clip(_WIDTH_SHARE * math.sqrt(evaluator.problem.n_units), *_WIDTH_RANGE)
        if nonsmooth:
            width *= _WIDER_IF_NONSMOOTH
        most_bend = width * (_MOST_BEND_IF_NONSMOOTH if nonsmooth else _MOST_BEND)
        moves = width * unit_moves
        moves *= [min(space.reach(x, sign * move, _SHARE_OF_ROOM) for sign in (1, -1)) for move in moves.T]
        if not moves.any(axis=0).all():
            return None
        own = _both_sides(evaluator, space, x, moves, evaluator.fixed)
        for _ in range(_MOST_SHRINKS):
            bend = np.linalg.norm((own.mean(axis=(0, 2)) - centre) @ metric.T, axis=1)
            too_long = ~(bend <= most_bend)
            if not too_long.any():
                break
            # The bend goes with the square of the step, and a step that failed has none to go by.
            moves[:, too_long] *= np.nan_to_num(0.8 * np.sqrt(most_bend / bend[too_long]), nan=0.2).clip(0.05)
            own[:, too_long] = _both_sides(evaluator, space, x, moves[:, too_long], evaluator.fixed)
        return cls(evaluator, space, x, moves, own) if np.isfinite(own).all() else None

    def statistics(self, batches: list[Batch]) -> Array:
        """Return the ``(2, k, n_sets, m)`` statistics of other data sets on both sides."""
        values = self._of_batches(np.vstack([self.moves.T, -self.moves.T]), batches)
        return values.reshape(2, len(self.x), *values.shape[1:])

    def _of_batches(self, steps: Array, batches: list[Batch]) -> Array:
        """Return the ``(n_steps, n_sets, m)`` statistics at these steps from `x`."""
        points = list(self.x + steps)
        if len(batches) == 1:
            return _at(self.evaluator, self.space, points, batches[0])
        # All batches run at one point before the next, so that one solution of the model serves them.
        values = [[_at(self.evaluator, self.space, [x], batch)[0] for batch in batches] for x in points]
        return np.array([np.concatenate(at_point) for at_point in values])

    def jacobians(self, statistics: Array) -> Array:
        """Return the ``(n_sets, m, k)`` Jacobians of the data sets whose statistics on both sides are given."""
        up, down = statistics
        return np.moveaxis((up - down) / 2, 0, 2) @ np.linalg.inv(self.moves)

    def second_derivatives(self, combination: Array, negligible: Array, others: list[Batch]) -> Array:
        """Return the ``(m, k, k)`` Hessians of the moments, in the fit's own data sets and those of `others`.

        The mixed terms cost most of the evaluations. They are left out if, along every step, the second difference of
        ``combination @ moments`` is below its entry of `negligible`.
        """
        batches = [self.evaluator.fixed, *others]
        centre = self._of_batches(np.zeros((1, len(self.x))), batches)

        def second_differences(steps: Array) -> Array:
            up, down = np.split(self._of_batches(np.vstack([steps, -steps]), batches), 2)
            return np.nanmean(up + down - 2 * centre, axis=1).T

        along_axes = second_differences(self.moves.T)
        hessians = along_axes[:, :, None] * np.eye(len(self.x))
        pairs = list(itertools.combinations(range(len(self.x)), 2))
        if pairs and np.any(np.abs(combination @ along_axes) > negligible):
            first, second = np.transpose(pairs)
            along_sums = second_differences((self.moves[:, first] + self.moves[:, second]).T)
            mixed = (along_sums - along_axes[:, first] - along_axes[:, second]) / 2
            hessians[:, first, second] = hessians[:, second, first] = mixed
        inverse = np.linalg.inv(self.moves)
        return inverse.T @ hessians @ inverse


def _both_sides(evaluator: Evaluator, space: ParameterSpace, x: Array, moves: Array, batch: Batch) -> Array:
    values = _at(evaluator, space, [x + sign * move for sign in (1, -1) for move in moves.T], batch)
    return values.reshape(2, moves.shape[1], *values.shape[1:])


def _at(evaluator: Evaluator, space: ParameterSpace, points: list[Array], batch: Batch) -> Array:
    """Return each data set's statistics at each point, with NaN where the model is not defined."""
    thetas = np.array([space.expand(x) for x in points])
    defined = np.array([space.defined(theta) for theta in thetas])
    values = np.full((len(points), batch.size, len(evaluator.problem.observed)), np.nan)
    if defined.any():
        values[defined] = evaluator.within_budget(thetas[defined], batch)
    return values

"""Live points on lines through the estimate, placed where the model has a value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simest._utils.typing import Array
from simest.estimation._emulator.slopes import SHRINK
from simest.estimation._store.evaluator import OutOfEvaluations

# A line is stretched or shrunk until its effect is within this factor of the one wanted, at most this many times.
_SLACK = 2.0
_MOST_ROUNDS = 5
# Where one side is barred, the second point lies halfway to the first.
_OPPOSITE = -1.0
_HALFWAY = 0.5


@dataclass(frozen=True, eq=False)
class Live:
    """A function around `x`, where it is `centre`.

    `values` takes a point in each row, and gives NaN where there is no value. `reach` returns the share of a move that
    the bounds and constraints allow.
    """

    values: Callable[[Array], Array]
    reach: Callable[[Array], float]
    x: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Stencil:
    """Two points on each line: at a row of `moves` from the centre, and at `shares` of it. `changes` has both."""

    moves: Array
    shares: Array
    changes: Array

    @classmethod
    def along(cls, live: Live, moves: Array) -> Stencil:
        """Evaluate both sides of each move, or one side twice where the other has little room or no value."""
        ahead, behind = np.transpose([[live.reach(move), live.reach(-move)] for move in moves])
        is_central = np.minimum(ahead, behind) >= SHRINK * np.maximum(ahead, behind)
        lengths = np.where(is_central, np.minimum(ahead, behind), np.where(ahead > behind, ahead, -behind))
        moves = moves * lengths[:, None]
        shares = np.where(is_central, _OPPOSITE, _HALFWAY)
        changes = live.values(live.x + np.vstack([moves, shares[:, None] * moves])) - live.centre
        changes = changes.reshape(2, len(moves), -1)
        changes[:, lengths == 0] = np.nan
        has_value = np.isfinite(changes).all(axis=2)
        for line in np.flatnonzero(is_central & (has_value[0] != has_value[1])):
            if has_value[1, line]:
                moves[line] *= -1
                changes[0, line] = changes[1, line]
            shares[line] = _HALFWAY
            changes[1, line] = live.values(live.x + _HALFWAY * moves[[line]])[0] - live.centre
        return cls(moves, shares, changes)

    @classmethod
    def with_value(cls, live: Live, moves: Array) -> Stencil:
        """Shrink each move on which the function has no value."""
        return cls.with_effect(live, moves, lambda changes: 1 + 0 * changes[:, 0], np.ones(len(moves)))

    @classmethod
    def with_effect(cls, live: Live, moves: Array, effects: Callable[[Array], Array], longest: Array) -> Stencil:
        """Scale each move, by at most its entry of `longest`, until the `effects` of its changes are about one."""
        found = cls.along(live, moves)
        scales = np.ones(len(moves))
        longest = longest.copy()
        for _ in range(_MOST_ROUNDS):
            was_cut = np.linalg.norm(found.moves, axis=1) < (1 - 1e-9) * scales * np.linalg.norm(moves, axis=1)
            scales = np.linalg.norm(found.moves, axis=1) / np.linalg.norm(moves, axis=1)
            effect = np.sqrt(np.mean([effects(side) ** 2 for side in found.changes], axis=0))
            is_too_long = ~(effect < _SLACK)
            longest = np.where(is_too_long | was_cut, scales, longest)
            factors = np.clip(np.nan_to_num(1 / effect, nan=SHRINK), SHRINK**2, longest / scales)
            lines = np.flatnonzero((is_too_long | (factors > _SLACK)) & (scales > 0))
            if not len(lines):
                break
            scales[lines] *= np.minimum(factors[lines], SHRINK**-2)
            try:
                found = found._with_lines(lines, cls.along(live, scales[lines, None] * moves[lines]))
            except OutOfEvaluations:
                break
        return found

    def _with_lines(self, lines: Array, other: Stencil) -> Stencil:
        """Replace some lines, but none that has values by one that failed."""
        is_taken = np.isfinite(other.changes).all(axis=(0, 2)) | ~np.isfinite(self.changes[:, lines]).all(axis=(0, 2))
        lines = lines[is_taken]
        changed = Stencil(self.moves.copy(), self.shares.copy(), self.changes.copy())
        changed.moves[lines] = other.moves[is_taken]
        changed.shares[lines] = other.shares[is_taken]
        changed.changes[:, lines] = other.changes[:, is_taken]
        return changed

    @property
    def is_complete(self) -> bool:
        return bool(np.isfinite(self.changes).all())

    @property
    def offsets(self) -> Array:
        """The points less the centre, in the order of `changes`."""
        return np.vstack([self.moves, self.shares[:, None] * self.moves])

    @property
    def slopes(self) -> Array:
        """The first-order change over each move, by the parabola through its three points."""
        first, second = self.changes
        shares = self.shares[:, None]
        return (second - shares**2 * first) / (shares - shares**2)

    @property
    def bends(self) -> Array:
        """The second-order change over each move."""
        return self.changes[0] - self.slopes

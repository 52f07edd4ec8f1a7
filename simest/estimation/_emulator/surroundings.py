"""Where the emulator sets out: the end of a search, and the directions in which its estimate can vary."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simest._utils.linalg import column_norms, svd
from simest._utils.typing import Array
from simest.estimation._emulator.stencil import Live
from simest.estimation._search.derivatives.first_look import is_presumed_smooth, sizes_at_end
from simest.estimation._search.derivatives.wide import LONGEST_MOVE
from simest.estimation._search.minimum import Minimum
from simest.estimation._search.surface import ROOM, Surface

# In standard errors: moves that check a derivative, and moves that reach across the steps of non-smooth moments.
NARROW_WIDTH = 1.0
WIDE_WIDTH = 3.0
# A parameter is held by a bound if its room is below this share of its size and of its standard error.
_NO_ROOM = 0.05


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The last live point of a search, and the directions in which its Jacobian lets the estimate vary.

    `points` collects those that are evaluated around it.
    """

    surface: Surface
    minimum: Minimum
    points: set[bytes] = field(default_factory=set)

    def _moments(self, xs: Array) -> Array:
        moments = self.surface.moments(xs)
        self.points.update(x.tobytes() for x in xs)
        return moments

    @cached_property
    def live(self) -> Live:
        point = self.minimum.point.bare()
        space = self.surface.space
        return Live(self._moments, lambda move: space.reach(point.x, move, ROOM), point.x, point.moments)

    @property
    def is_trusted(self) -> bool:
        """Whether the model is known to be smooth, and its search to have found the minimum."""
        return self.minimum.converged and is_presumed_smooth(self.surface.space.model)

    @cached_property
    def sizes(self) -> Array:
        """The parameters' typical sizes, which limit a move that changes the moments little."""
        return sizes_at_end(self.minimum)

    @cached_property
    def _whitened(self) -> Array:
        return self.surface.criterion.metric @ self.minimum.point.jacobian

    @cached_property
    def has_room(self) -> Array:
        space = self.surface.space
        room = np.minimum(self.live.x - space.lower, space.upper - self.live.x)
        return room > _NO_ROOM * np.minimum(self.sizes, 1 / column_norms(self._whitened))

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Moves of a typical size, from the strongest to the weakest, and their effects in standard errors."""
        _, effects, right = svd((self._whitened * self.sizes)[:, self.has_room])
        axes = right @ np.diag(self.sizes)[self.has_room]
        return axes, np.where(effects > 1e-8 * effects.max(initial=0), effects, 0.0)

    @property
    def flat_moves(self) -> Array:
        """The moves along which the search found no slope."""
        axes, effects = self._axes
        return axes[effects == 0]

    def sloped_moves(self, width: float) -> Array:
        """Return the other moves of the parameters with room, each of `width` standard errors if that is near."""
        axes, effects = self._axes
        return axes[effects > 0] * np.minimum(width / effects[effects > 0], LONGEST_MOVE)[:, None]

    def single_moves(self, width: float) -> Array:
        """Return a move of each parameter alone, of `width` standard errors if that is near."""
        return np.diag(np.minimum(width / column_norms(self._whitened), LONGEST_MOVE * self.sizes))

    def all_moves(self, width: float) -> Array:
        """Return a move for every free parameter. One on a bound moves alone, so that it bars no other."""
        alone = self.single_moves(width)[~self.has_room]
        return np.vstack([self.sloped_moves(width), LONGEST_MOVE * self.flat_moves, alone])


def is_weak(minimum: Minimum, spans: Array) -> Array:
    """Tell for each free parameter whether its span is much of its range, or several times its size."""
    return spans > np.minimum((minimum.space.upper - minimum.space.lower) / 2, 4 * sizes_at_end(minimum))


def mixture(live: Live, moves: Array) -> Array:
    """Return shares of the moves whose sum has room, and in which their errors are unlikely to cancel."""
    order = np.arange(len(moves))
    shares = np.sign(np.cos(2.4 * order)) * (1 - 0.2 * np.cos(order))
    if live.reach(shares @ moves) == 1:
        return shares
    ahead, behind = np.transpose([[live.reach(move), live.reach(-move)] for move in shares[:, None] * moves])
    shares *= np.where(ahead >= behind, ahead, -behind)
    return shares * live.reach(shares @ moves)

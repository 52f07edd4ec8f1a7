"""The shocks of many short paths, where one point supplies all the shocks of one path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest.draws.layout import Layout, Shocks, warn_of_dimension
from simest.draws.schemes import PseudoRandom, Scheme
from simest.draws.shocks import Shock


class PathShocks(NamedTuple):
    """For each data set, the shocks that start its paths and those of their periods."""

    first: list[Shocks]
    periods: list[Shocks]


@dataclass(frozen=True)
class PathLayout:
    """`n_paths` paths of `steps` periods each. Without `first_shocks` they start from the states of one long path."""

    layout: Layout
    first_shocks: Shock | None
    steps: int
    n_paths: int

    @property
    def _point(self) -> list[Shock]:
        """The shocks that one point supplies."""
        shocks = list(self.layout.shocks.values()) * self.steps
        if self.first_shocks is None:
            return shocks
        return [self.first_shocks, *shocks]

    def check(self, scheme: Scheme, n_sim: int) -> None:
        """Refuse a scheme that does not suit the shocks, and draws that would not fit in memory."""
        dimension = sum(shock.width for shock in self._point)
        check_memory(n_sim * self.n_paths * dimension, f"The draws of n_sim={n_sim:,}", "Lower n_sim.")
        scheme._check(self._point)
        if not scheme.independent_rows:
            warn_of_dimension(dimension, self.n_paths)

    def draw(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> PathShocks:
        """Return the shocks of `n_sim` data sets."""
        point = self._point
        drawn = scheme._draw(rng, n_sim, self.n_paths, point) if point else []
        arrays = [array.reshape(n_sim, self.n_paths, *shock.shape) for array, shock in zip(drawn, point, strict=True)]
        if self.first_shocks is None:
            first = [self.layout.draw(PseudoRandom(), rng, 1) for _ in range(n_sim)]
        else:
            first = list(np.ascontiguousarray(arrays.pop(0)))
        return PathShocks(first, self._by_data_set(arrays, n_sim))

    def _by_data_set(self, arrays: list[Array], n_sim: int) -> list[Shocks]:
        """Turn one array for each period and shock into each data set's ``(n_paths, steps, ...)`` shocks."""
        named = {}
        for position, (name, shock) in enumerate(self.layout.shocks.items()):
            named[name] = np.empty((n_sim, self.n_paths, self.steps, *shock.shape))
            for step, array in enumerate(arrays[position :: len(self.layout.shocks)]):
                named[name][:, :, step] = array
        if not self.layout.named:
            return list(named[None])
        return [{name: values[index] for name, values in named.items()} for index in range(n_sim)]

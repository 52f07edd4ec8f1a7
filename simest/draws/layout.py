"""Laying a scheme's draws onto the rows and groups of a data set."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_memory, warn
from simest.draws.schemes import PseudoRandom, Scheme
from simest.draws.shocks import Shock
from simest.exceptions import SimulationWarning

# What a model asks to be drawn.
ShockSpecification: TypeAlias = Shock | Mapping[str, Shock] | Literal["rng"]
# What is drawn: an array, or a dict of arrays for a dict of shocks. Only the model knows which.
Shocks: TypeAlias = Any

# Beyond this many coordinates, low-discrepancy points do about as well as random ones at usual sample sizes.
MAX_USEFUL_DIMENSION = 40


def check_specification(shocks: Any) -> None:
    """Refuse anything but a shock, a dict of shocks, or ``"rng"``."""
    members = list(shocks.values()) if isinstance(shocks, Mapping) else [shocks]
    if not (isinstance(shocks, str) and shocks == "rng") and not (
        members and all(isinstance(s, Shock) for s in members)
    ):
        raise TypeError(f'shocks must be Normal(), Uniform(), a dict of them, or "rng", not {shocks!r}.')


def has_group_shocks(specification: ShockSpecification) -> bool:
    """Tell whether a model draws a shock for each group."""
    members = specification.values() if isinstance(specification, Mapping) else [specification]
    return any(isinstance(shock, Shock) and shock.per == "group" for shock in members)


def each(function: Callable[[Array], Any], shocks: Any) -> Any:
    """Apply `function` to an array of shocks, or to each array of a dict."""
    return {name: function(a) for name, a in shocks.items()} if isinstance(shocks, dict) else function(shocks)


def count(shocks: Any) -> int:
    """Return the number of data sets that `shocks` serve."""
    return len(next(iter(shocks.values())) if isinstance(shocks, dict) else shocks)


def warn_of_dimension(dimension: int, n_points: int) -> None:
    """Say when low-discrepancy points cannot be expected to help."""
    if dimension > min(MAX_USEFUL_DIMENSION, max(n_points // 4, 4)):
        warn(
            f"Each of the {n_points} points has dimension {dimension}, too high for quasi-Monte Carlo to gain much. "
            "The standard errors still hold. Use fewer shocks or lags, or refine= for precision.",
            SimulationWarning,
        )


def neighbour_order(covariates: Array, rng: np.random.Generator) -> Array:
    """Order rows so that each run of 2, 4, 8, ... holds rows with like covariates.

    Such runs of a Sobol sequence are balanced, so the points also balance the products of shocks and covariates.
    Ties fall at random, so no pattern in the user's row order can line up with the sequence.
    """
    order = rng.permutation(len(covariates))
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    if varying.shape[1] == 0:
        return order
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    position = np.arange(len(order))
    for level in range((len(order) - 1).bit_length(), 0, -1):
        starts, run = position[:: 1 << level], position >> level
        x = scaled[order]
        sizes = np.diff(starts, append=len(order))[:, None]
        spread = np.add.reduceat(x * x, starts) / sizes - (np.add.reduceat(x, starts) / sizes) ** 2
        # Rounding keeps a change of units from deciding between equally wide covariates.
        widest = spread.round(9).argmax(axis=1)
        signs = rng.choice([-1.0, 1.0], len(starts))
        order = order[np.lexsort((x[position, widest[run]] * signs[run], run))]
    return order


class Layout:
    """The shocks that a model needs for one sample. Drawn arrays have one leading entry per data set."""

    def __init__(self, specification: Any, sample: Sample, burn: int = 0) -> None:
        self.own_generator = isinstance(specification, str)
        self.named = isinstance(specification, Mapping)
        self.shocks: dict[Any, Shock] = (
            {} if self.own_generator else dict(specification) if self.named else {None: specification}
        )
        self.sample, self.burn, self.n_rows = sample, burn, sample.nobs + burn
        self.levels = {
            per: [name for name, shock in self.shocks.items() if shock.per == per] for per in ("group", "row")
        }
        if self.levels["group"] and sample.groups is None:
            raise ValueError("The model draws a shock per group, so it needs groups=.")
        self.size = self.n_rows * max(sum(shock._width for shock in self.shocks.values()), 1)
        self._orders: dict[str, Array] = {}

    @cached_property
    def groups(self) -> Array:
        """The group of each row. Burn-in rows join the first row's."""
        assert self.sample.groups is not None
        return np.pad(self.sample.groups, (self.burn, 0), mode="edge")

    @cached_property
    def _places(self) -> Array:
        return pd.Series(self.groups).groupby(self.groups).cumcount().to_numpy()

    def _width(self, per: str) -> int:
        return sum(self.shocks[name]._width for name in self.levels[per])

    def _group_dimension(self) -> int:
        """The dimension of a point that serves all periods of a panel's unit, or 0 where each row gets its own."""
        if self.sample.groups is None or not self.sample.dynamic:
            return 0
        return self._width("group") + self._width("row") * (int(self._places.max()) + 1)

    def check(self, scheme: Scheme, n_sim: int) -> None:
        """Refuse a scheme that does not suit the shocks, and draws that would not fit in memory."""
        check_memory(n_sim * self.size, f"The draws of n_sim={n_sim:,} data sets", "Lower n_sim and use refine=.")
        if isinstance(scheme, PseudoRandom):
            return
        if self.own_generator:
            raise ValueError(
                f'{scheme} draws do not apply to shocks="rng", where the simulator draws for itself. '
                "Declare its shocks with Normal() or Uniform()."
            )
        scheme._check(list(self.shocks.values()))
        if scheme.independent_rows:
            return
        if self.sample.dynamic and self.sample.groups is None:
            raise ValueError(
                f"{scheme} points cannot run along the time axis of one path, because consecutive points depend "
                "on each other. Use simest.QMCMD, which simulates many short paths."
            )
        whole = self._group_dimension()
        dimension = whole or max(self._width("row"), self._width("group"))
        warn_of_dimension(dimension, self.sample.n_groups if whole else self.n_rows)

    def draw(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> Any:
        """Return the shocks of `n_sim` data sets; for ``"rng"``, a seed for each."""
        if self.own_generator:
            return rng.integers(2**63, size=n_sim)
        drawn = {}
        if not scheme.independent_rows and self._group_dimension():
            drawn = self._draw_whole_groups(scheme, rng, n_sim)
        else:
            for per, names in self.levels.items():
                if names:
                    arrays = self._draw_level(scheme, rng, n_sim, per, [self.shocks[name] for name in names])
                    drawn.update(zip(names, (a[:, self.groups] if per == "group" else a for a in arrays), strict=True))
        shaped = {
            name: np.ascontiguousarray(drawn[name]).reshape(n_sim, self.n_rows, *shock._shape)
            for name, shock in self.shocks.items()
        }
        return shaped if self.named else shaped[None]

    def _draw_whole_groups(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> dict[Any, Array]:
        longest = int(self._places.max()) + 1
        shared, own = self.levels["group"], self.levels["row"]
        arrays = self._draw_level(scheme, rng, n_sim, "group", [self.shocks[n] for n in shared + own * longest])
        drawn = {name: array[:, self.groups] for name, array in zip(shared, arrays, strict=False)}
        for i, name in enumerate(own):
            drawn[name] = np.stack(arrays[len(shared) + i :: len(own)], axis=2)[:, self.groups, self._places]
        return drawn

    def _draw_level(
        self, scheme: Scheme, rng: np.random.Generator, n_sim: int, per: str, shocks: list[Shock]
    ) -> list[Array]:
        n_units = self.sample.n_groups if per == "group" else self.n_rows
        arrays = scheme._draw(rng, n_sim, n_units, shocks)
        if scheme.independent_rows:
            return arrays
        if per not in self._orders:
            x = np.pad(self.sample.regressors, ((self.burn, 0), (0, 0)), mode="edge")
            if per == "group":
                x = pd.DataFrame(x).groupby(self.groups).mean().to_numpy()
            # The order belongs to the design, so it is the same for every seed and every batch.
            self._orders[per] = np.argsort(neighbour_order(x, np.random.default_rng(n_units)))
        return [array[:, self._orders[per]] for array in arrays]

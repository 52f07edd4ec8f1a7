"""Laying a scheme's draws onto the rows and groups of a data set."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from simest._data.sample import Sample
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.draws.schemes import PseudoRandom, Scheme
from simest.draws.shocks import Shock
from simest.exceptions import SimulationWarning

# What a model asks to be drawn.
ShockSpecification: TypeAlias = Shock | Mapping[str, Shock] | Literal["rng"]
# What is drawn: an array, or a dict of arrays for a dict of shocks. Only the model knows which.
Shocks: TypeAlias = Any

# Beyond this many coordinates, low-discrepancy points do about as well as random ones at usual sample sizes.
MAX_USEFUL_DIMENSION = 40
# Few points fill fewer coordinates evenly, though a handful of coordinates always gains.
_POINTS_PER_DIMENSION = 4
_ALWAYS_USEFUL_DIMENSION = 4


def check_specification(shocks: object) -> None:
    """Refuse anything but a shock, a dict of shocks, or ``"rng"``."""
    if isinstance(shocks, str) and shocks == "rng":
        return
    members = list(shocks.values()) if isinstance(shocks, Mapping) else [shocks]
    if not members or not all(isinstance(member, Shock) for member in members):
        raise TypeError(f'shocks must be Normal(), Uniform(), a dict of them, or "rng", not {shocks!r}.')


def has_group_shocks(specification: ShockSpecification) -> bool:
    """Tell whether a model draws a shock for each group."""
    members = specification.values() if isinstance(specification, Mapping) else [specification]
    return any(isinstance(shock, Shock) and shock.per == "group" for shock in members)


def each(function: Callable[[Array], Array], shocks: Shocks) -> Shocks:
    """Apply `function` to an array of shocks, or to each array of a dict."""
    if isinstance(shocks, dict):
        return {name: function(values) for name, values in shocks.items()}
    return function(shocks)


def count(shocks: Shocks) -> int:
    """Return the number of data sets that `shocks` serve."""
    if isinstance(shocks, dict):
        return len(next(iter(shocks.values())))
    return len(shocks)


def warn_of_dimension(dimension: int, n_points: int) -> None:
    """Say when low-discrepancy points cannot be expected to help."""
    filled = max(n_points // _POINTS_PER_DIMENSION, _ALWAYS_USEFUL_DIMENSION)
    if dimension > min(MAX_USEFUL_DIMENSION, filled):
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
        # Each run of 2 ** level rows is sorted along its widest covariate, and so falls into two like halves.
        starts = position[:: 2**level]
        run = position // 2**level
        x = scaled[order]
        sizes = np.diff(starts, append=len(order))[:, None]
        spread = np.add.reduceat(x * x, starts) / sizes - (np.add.reduceat(x, starts) / sizes) ** 2
        # Rounding keeps a change of units from deciding between equally wide covariates.
        widest = spread.round(9).argmax(axis=1)
        signs = rng.choice([-1.0, 1.0], len(starts))
        order = order[np.lexsort((x[position, widest[run]] * signs[run], run))]
    return order


def _points_for(covariates: Array) -> Array:
    # The order belongs to the design, so it is the same for every seed and every batch.
    return np.argsort(neighbour_order(covariates, np.random.default_rng(len(covariates))))


class Layout:
    """The shocks that a model needs for one sample. Drawn arrays have one leading entry per data set."""

    def __init__(self, specification: ShockSpecification, sample: Sample, burn: int = 0) -> None:
        self.own_generator = isinstance(specification, str)
        self.named = isinstance(specification, Mapping)
        # A shock without a name stands under None.
        self.shocks: dict[str | None, Shock] = {}
        if isinstance(specification, Mapping):
            self.shocks.update(specification.items())
        elif isinstance(specification, Shock):
            self.shocks[None] = specification
        self.sample = sample
        self.burn = burn
        self.n_rows = sample.nobs + burn
        self.levels = {
            per: [name for name, shock in self.shocks.items() if shock.per == per] for per in ("group", "row")
        }
        if self.levels["group"] and sample.groups is None:
            raise ValueError("The model draws a shock per group, so it needs groups=.")
        self.size = self.n_rows * max(sum(shock.width for shock in self.shocks.values()), 1)

    @cached_property
    def groups(self) -> Array:
        """The group of each row. Burn-in rows join the first row's."""
        assert self.sample.groups is not None
        return np.pad(self.sample.groups, (self.burn, 0), mode="edge")

    @cached_property
    def _places(self) -> Array:
        """The position of each row within its group."""
        return pd.Series(self.groups).groupby(self.groups).cumcount().to_numpy()

    @cached_property
    def _covariates(self) -> Array:
        return np.pad(self.sample.regressors, ((self.burn, 0), (0, 0)), mode="edge")

    @cached_property
    def _row_points(self) -> Array:
        """The point of a sequence that each row gets."""
        return _points_for(self._covariates)

    @cached_property
    def _group_points(self) -> Array:
        """The point of a sequence that each group gets."""
        return _points_for(pd.DataFrame(self._covariates).groupby(self.groups).mean().to_numpy())

    def _width(self, per: str) -> int:
        return sum(self.shocks[name].width for name in self.levels[per])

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
        if self.sample.is_series:
            raise ValueError(
                f"{scheme} points cannot run along the time axis of one path, because consecutive points depend "
                "on each other. Use simest.QMCMD, which simulates many short paths."
            )
        if self._group_dimension():
            warn_of_dimension(self._group_dimension(), self.sample.n_groups)
        else:
            warn_of_dimension(max(self._width("row"), self._width("group")), self.n_rows)

    def draw(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> Shocks:
        """Return the shocks of `n_sim` data sets; for ``"rng"``, a seed for each."""
        if self.own_generator:
            return rng.integers(2**63, size=n_sim)
        if not scheme.independent_rows and self._group_dimension():
            drawn = self._draw_whole_groups(scheme, rng, n_sim)
        else:
            drawn = self._draw_by_level(scheme, rng, n_sim)
        shaped = {
            name: np.ascontiguousarray(drawn[name]).reshape(n_sim, self.n_rows, *shock.shape)
            for name, shock in self.shocks.items()
        }
        return shaped if self.named else shaped[None]

    def _draw_by_level(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> dict[str | None, Array]:
        drawn = {}
        for per, names in self.levels.items():
            if not names:
                continue
            arrays = self._draw_level(scheme, rng, n_sim, per, [self.shocks[name] for name in names])
            for name, array in zip(names, arrays, strict=True):
                drawn[name] = array[:, self.groups] if per == "group" else array
        return drawn

    def _draw_whole_groups(self, scheme: Scheme, rng: np.random.Generator, n_sim: int) -> dict[str | None, Array]:
        longest = int(self._places.max()) + 1
        shared = self.levels["group"]
        own = self.levels["row"]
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
        points = self._group_points if per == "group" else self._row_points
        return [array[:, points] for array in arrays]

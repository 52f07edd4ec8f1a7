"""What a simulator needs drawn."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count


@dataclass(frozen=True)
class Shock(ABC):
    """A distribution of independent shocks, symmetric about its centre."""

    size: int | tuple[int, ...] | None = None
    _: KW_ONLY
    per: Literal["row", "group"] = "row"

    _centre: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        check_choice(self.per, "per", ("row", "group"))
        self.shape  # noqa: B018 - refuses a bad size now

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's shocks."""
        if self.size is None:
            return ()
        lengths = self.size if isinstance(self.size, tuple) else (self.size,)
        return tuple(check_count(length, "size") for length in lengths)

    @cached_property
    def width(self) -> int:
        """The number of shocks in one row."""
        return math.prod(self.shape)

    @abstractmethod
    def _random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def _quantile(self, points: Array) -> Array: ...


class Normal(Shock):
    """Independent standard normal shocks.

    Parameters
    ----------
    size : int or tuple of int, optional
        The shocks of one row. The simulator gets shape ``(nobs,)`` by default, and else ``(nobs, size)``.
    per : {"row", "group"}
        With ``"group"`` there is one draw for each of the estimator's `groups`, repeated in all its rows.

    Examples
    --------
    >>> import simest
    >>> shocks = {"firm": simest.Normal(per="group"), "worker": simest.Normal()}
    >>> model = simest.Model(lambda p, e: p["sd"] * e["firm"] + e["worker"], {"sd": 1.0}, shocks=shocks)
    >>> model.generate({"sd": 0.5}, groups=["a", "a", "b"], seed=0).shape
    (3,)
    """

    def _random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)

    def _quantile(self, points: Array) -> Array:
        return special.ndtri(points)


class Uniform(Shock):
    """Independent shocks, uniform between 0 and 1. An inverse distribution function turns them into any other.

    Parameters
    ----------
    size : int or tuple of int, optional
        The shocks of one row. The simulator gets shape ``(nobs,)`` by default, and else ``(nobs, size)``.
    per : {"row", "group"}
        With ``"group"`` there is one draw for each of the estimator's `groups`, repeated in all its rows.

    Examples
    --------
    >>> import numpy as np, simest
    >>> spells = simest.Model(lambda p, u: -p["mean"] * np.log(u), {"mean": 1.0}, shocks=simest.Uniform())
    >>> round(spells.generate({"mean": 5.0}, nobs=10_000, seed=0).mean())
    5
    """

    _centre = 0.5

    def _random(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.random(shape)

    def _quantile(self, points: Array) -> Array:
        return points

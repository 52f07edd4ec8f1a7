"""Antithetic transforms: maps that reuse shocks and keep their distribution (Abadir and Paruolo 2008)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from simest._utils.typing import Array
from simest._utils.validation import check_count, check_number


class Transform(ABC):
    """A map from independent shocks to their antithetic partners.

    Call it as ``transform(shocks, axis=0)``, where `axis` runs over time. The shocks are centred at zero.

    Attributes
    ----------
    requires : {"nothing", "symmetry", "normality"}
        What the shocks' distribution must offer if the transform is to keep it.
    """

    requires: ClassVar[str] = "normality"

    def __call__(self, shocks: ArrayLike, axis: int = 0) -> Array:
        return np.moveaxis(self.apply(np.moveaxis(np.asarray(shocks, dtype=float), axis, 0)), 0, axis)

    @abstractmethod
    def apply(self, shocks: Array) -> Array:
        """Return the partners of `shocks`, whose first axis is time, as a new array."""


@dataclass(frozen=True)
class Negate(Transform):
    """Change every sign. This gains nothing for a statistic that is even in the shocks.

    Examples
    --------
    >>> import numpy as np, simest
    >>> simest.draws.Negate()(np.array([1.0, 2.0, 3.0, 4.0])).tolist()
    [-1.0, -2.0, -3.0, -4.0]
    """

    requires = "symmetry"

    def apply(self, shocks: Array) -> Array:
        """Return the negated shocks."""
        return -shocks


@dataclass(frozen=True)
class AlternateSigns(Transform):
    """Change the sign of every other block of shocks, from the first on.

    Parameters
    ----------
    block : int
        The number of consecutive shocks that share a sign.

    References
    ----------
    Abadir and Paruolo (2008), On efficient simulations in dynamic models, method AV3.

    Examples
    --------
    >>> import numpy as np, simest
    >>> simest.draws.AlternateSigns()(np.array([1.0, 2.0, 3.0, 4.0])).tolist()
    [-1.0, 2.0, -3.0, 4.0]
    """

    block: int = 1
    requires = "symmetry"

    def __post_init__(self) -> None:
        check_count(self.block, "block")

    def apply(self, shocks: Array) -> Array:
        """Return the shocks with alternating signs."""
        signs = 2.0 * (np.arange(len(shocks)) // self.block % 2) - 1
        return (shocks.T * signs).T


@dataclass(frozen=True)
class RotatePairs(Transform):
    """Rotate consecutive pairs of normal shocks. An odd last shock stays as it is.

    Parameters
    ----------
    angle : float
        The angle in radians.

    References
    ----------
    Abadir and Paruolo (2008), On efficient simulations in dynamic models, method AV1.
    """

    angle: float = math.pi / 4

    def __post_init__(self) -> None:
        check_number(self.angle, "angle")

    def apply(self, shocks: Array) -> Array:
        """Return the rotated shocks."""
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        end = len(shocks) // 2 * 2
        first = shocks[0:end:2]
        second = shocks[1:end:2]
        rotated = shocks.copy()
        rotated[0:end:2] = cos * first + sin * second
        rotated[1:end:2] = cos * second - sin * first
        return rotated


@dataclass(frozen=True)
class ReflectPairs(RotatePairs):
    """Rotate consecutive pairs of normal shocks, and then change the sign of the first of each pair.

    Parameters
    ----------
    angle : float
        The angle in radians.
    """

    def apply(self, shocks: Array) -> Array:
        """Return the reflected shocks."""
        reflected = super().apply(shocks)
        reflected[0 : len(shocks) // 2 * 2 : 2] *= -1
        return reflected


@dataclass(frozen=True)
class RandomSigns(Transform):
    """Change the sign of each shock with probability one half, in one fixed pattern.

    Parameters
    ----------
    seed : int
        Picks the pattern.
    """

    seed: int = 0
    requires = "symmetry"

    def __post_init__(self) -> None:
        check_count(self.seed, "seed", 0)

    def apply(self, shocks: Array) -> Array:
        """Return the shocks with random signs."""
        signs = np.random.default_rng(int(self.seed)).choice([-1.0, 1.0], size=len(shocks))
        return (shocks.T * signs).T


@dataclass(frozen=True)
class Reverse(Transform):
    """Reverse the order of the shocks.

    References
    ----------
    Abadir and Paruolo (2008), On efficient simulations in dynamic models, method AV2.

    Examples
    --------
    >>> import numpy as np, simest
    >>> simest.draws.Reverse()(np.array([1.0, 2.0, 3.0, 4.0])).tolist()
    [4.0, 3.0, 2.0, 1.0]
    """

    requires = "nothing"

    def apply(self, shocks: Array) -> Array:
        """Return the shocks from last to first."""
        return shocks[::-1].copy()


@dataclass(frozen=True)
class Permute(Transform):
    """Reorder the shocks by one fixed permutation.

    Parameters
    ----------
    seed : int
        Picks the permutation.
    """

    seed: int = 0
    requires = "nothing"

    def __post_init__(self) -> None:
        check_count(self.seed, "seed", 0)

    def apply(self, shocks: Array) -> Array:
        """Return the permuted shocks."""
        return shocks[np.random.default_rng(int(self.seed)).permutation(len(shocks))]

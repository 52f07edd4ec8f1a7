"""Schemes that resample rows: one at a time, by cluster, or in blocks."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_count, check_number, listing
from simest.draws.seeding import Stream, generator
from simest.inference.block_length import optimal_length

# The variance of a block bootstrap's variance, in units of the squared spectrum (Politis and White 2004).
_FIXED_LENGTH_VARIANCE = 4 / 3
_GEOMETRIC_LENGTH_VARIANCE = 2.0


class Scheme(abc.ABC):
    """A way to resample the rows of a data set. A new scheme implements `sample`.

    Attributes
    ----------
    name : str
        The scheme's short name.

    Examples
    --------
    >>> import numpy as np
    >>> class Shuffle(Scheme):
    ...     def sample(self, rng, nobs):
    ...         return rng.permutation(nobs)
    >>> rows, _ = Shuffle().draw(np.random.default_rng(1), 4)
    >>> sorted(rows.tolist())
    [0, 1, 2, 3]
    """

    name: ClassVar[str] = "custom"

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return the positions, from 0 to `nobs` - 1, that make up one resample."""

    @property
    def is_automatic(self) -> bool:
        """Whether `tuned` has settings to fix."""
        return type(self).tuned is not Scheme.tuned

    def tuned(self, series: Array) -> Scheme:
        """Return the scheme with its automatic settings fixed from an (nobs, m) array."""
        return self

    def draw(self, rng: np.random.Generator, nobs: int, groups: Array | None = None) -> tuple[Array, Array | None]:
        """Return the rows of one resample, and their new cluster codes if the scheme draws clusters.

        `groups` holds the cluster of each row, numbered from 0.
        """
        rows = np.asarray(self.sample(rng, nobs))
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows) or rows.min() < 0 or rows.max() >= nobs:
            raise ValueError(f"{type(self).__name__}.sample must return a vector of integers from 0 to {nobs - 1}.")
        return rows, None

    def jackknife(self, nobs: int, groups: Array | None = None, limit: int = 100) -> list[Array]:
        """Split the rows into at most `limit` sets, which a jackknife leaves out in turn."""
        return _partition(np.arange(nobs), limit)

    def __str__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class IID(Scheme):
    """Draw rows with replacement, for independent observations.

    Pass it, or ``"iid"``, as the `scheme` of a bootstrap.
    """

    name: ClassVar[str] = "iid"

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return `nobs` positions drawn with replacement."""
        return rng.integers(nobs, size=nobs)

    def __str__(self) -> str:
        return "iid rows"


@dataclass(frozen=True)
class Cluster(Scheme):
    """Draw whole groups with replacement. A group that is drawn twice counts as two groups.

    Pass it, or ``"cluster"``, as the `scheme` of a bootstrap.
    """

    name: ClassVar[str] = "cluster"

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return the positions of `nobs` groups, drawn with replacement."""
        return rng.integers(nobs, size=nobs)

    def draw(self, rng: np.random.Generator, nobs: int, groups: Array | None = None) -> tuple[Array, Array | None]:
        """Return the rows of the drawn groups, each in its original order, and their new codes."""
        codes = _cluster_codes(nobs, groups)
        sizes = np.bincount(codes)
        chosen = self.sample(rng, len(sizes))
        new_groups = np.repeat(np.arange(len(chosen)), sizes[chosen])
        shifts = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
        return np.argsort(codes, kind="stable")[np.arange(len(new_groups)) + shifts[new_groups]], new_groups

    def jackknife(self, nobs: int, groups: Array | None = None, limit: int = 100) -> list[Array]:
        """Split the rows into at most `limit` sets of whole groups."""
        return _partition(_cluster_codes(nobs, groups), limit)

    def __str__(self) -> str:
        return "clusters"


@dataclass(frozen=True)
class _Blocks(Scheme):
    """What the block schemes share: a length, given or estimated."""

    length: float | None = None

    def __post_init__(self) -> None:
        if self.length is not None:
            object.__setattr__(self, "length", self._checked(self.length))

    @property
    def is_automatic(self) -> bool:
        """Whether the length is left to `tuned`."""
        return self.length is None

    def _checked(self, length: float) -> float:
        return check_count(length, "length")

    def _automatic(self, series: Array) -> float:
        return math.ceil(optimal_length(series, _FIXED_LENGTH_VARIANCE))

    def _length_for(self, nobs: int) -> float:
        if self.length is None:
            raise ValueError("The block length is not set. Give length=, or estimate it with scheme.tuned(series).")
        if self.length >= nobs:
            raise ValueError(f"The block length {self.length:g} must be less than the number of rows, {nobs}.")
        return self.length

    def tuned(self, series: Array) -> Scheme:
        """Return the scheme with an automatic length estimated from an (nobs, m) array. A given length stays."""
        scheme = self
        if self.is_automatic:
            scheme = replace(self, length=self._automatic(series))
        scheme._length_for(len(series))
        return scheme

    def jackknife(self, nobs: int, groups: Array | None = None, limit: int = 100) -> list[Array]:
        """Split the rows into at most `limit` stretches, of about the block length or longer."""
        count = max(int(nobs / self._length_for(nobs)), 2)
        return np.array_split(np.arange(nobs), min(count, check_count(limit, "limit", 2)))

    def __str__(self) -> str:
        if self.length is None:
            return f"{self.name} blocks of automatic length"
        return f"{self.name} blocks of length {self.length:g}"


@dataclass(frozen=True)
class MovingBlock(_Blocks):
    """Join overlapping blocks of consecutive rows, for a stationary time series.

    Parameters
    ----------
    length : int, optional
        The rows in a block. By default it is estimated by the rule of Politis and White (2004), as corrected
        by Patton, Politis and White (2009); of several columns, the one that needs the longest blocks decides.

    Notes
    -----
    Rows near the ends are drawn less often than the others. `CircularBlock` avoids that.

    References
    ----------
    Politis and White (2004), Automatic block-length selection for the dependent bootstrap, Econometric Reviews 23.
    """

    name: ClassVar[str] = "moving"

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return `nobs` positions in blocks that lie inside the series."""
        length = int(self._length_for(nobs))
        starts = rng.integers(nobs - length + 1, size=math.ceil(nobs / length))
        return np.add.outer(starts, np.arange(length)).ravel()[:nobs]


@dataclass(frozen=True)
class CircularBlock(_Blocks):
    """Join blocks that may wrap from the last row to the first, so that every row is equally likely.

    Parameters
    ----------
    length : int, optional
        The rows in a block. By default it is estimated as for `MovingBlock`.
    """

    name: ClassVar[str] = "circular"

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return `nobs` positions in blocks that start anywhere."""
        length = int(self._length_for(nobs))
        starts = rng.integers(nobs, size=math.ceil(nobs / length))
        return np.add.outer(starts, np.arange(length)).ravel()[:nobs] % nobs


@dataclass(frozen=True)
class StationaryBlock(_Blocks):
    """Join circular blocks of geometric length, which makes the resampled series stationary.

    Parameters
    ----------
    length : float, optional
        The mean number of rows in a block, at least 1. By default it is estimated as for `MovingBlock`.
    """

    name: ClassVar[str] = "stationary"

    def _checked(self, length: float) -> float:
        if check_number(length, "length") < 1:
            raise ValueError(f"length must be at least 1, not {length!r}.")
        return float(length)

    def _automatic(self, series: Array) -> float:
        return round(optimal_length(series, _GEOMETRIC_LENGTH_VARIANCE), 1)

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Return `nobs` positions, each of which starts a new block with probability 1 / `length`."""
        steps = np.arange(nobs)
        block_start = np.maximum.accumulate(np.where(rng.random(nobs) < 1 / self._length_for(nobs), steps, 0))
        return (rng.integers(nobs, size=nobs)[block_start] + steps - block_start) % nobs

    def __str__(self) -> str:
        return super().__str__().replace("of length", "of mean length")


SCHEMES: dict[str, Scheme] = {s.name: s for s in (IID(), Cluster(), MovingBlock(), CircularBlock(), StationaryBlock())}


def resolve_scheme(scheme: str | Scheme) -> Scheme:
    """Return the scheme that a name or an object stands for."""
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    raise ValueError(
        f"scheme must be one of {listing(SCHEMES)}, or an object such as MovingBlock(length=10), not {scheme!r}."
    )


def _cluster_codes(nobs: int, groups: Array | None) -> Array:
    if groups is None:
        raise ValueError('The cluster scheme needs groups. Pass groups=, or use the scheme "iid".')
    if len(groups) != nobs:
        raise ValueError(f"groups has {len(groups)} rows, and the data have {nobs}.")
    if np.max(groups) < 1:
        raise ValueError("The cluster scheme needs at least two groups, or every resample is the data itself.")
    return np.asarray(groups)


def _partition(units: Array, limit: int) -> list[Array]:
    """Split rows into at most `limit` sets that keep each unit whole."""
    n_units = int(units.max()) + 1
    if n_units > check_count(limit, "limit", 2):
        # A fixed shuffle, since any regular pattern could line up with the order of the data.
        units = (generator(0, Stream.BOOTSTRAP).permutation(n_units) % limit)[units]
    return np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])

"""Draw schemes: how the shocks of the simulated data sets are chosen."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.draws.seeding import new_seed, qmc_seed
from simest.draws.shocks import Normal, Shock
from simest.draws.transforms import AlternateSigns, Negate, Permute, Reverse, RotatePairs, Transform

# Half the resolution of SciPy's Sobol points. It keeps a point off the edges, whose normal quantiles are infinite.
_EDGE = 2.0**-31


class Scheme(ABC):
    """A way to draw shocks. A new scheme overrides `points`.

    The estimators measure a scheme's simulation noise by calling `randomized` with fresh generators.

    Attributes
    ----------
    batch : int
        The number of data sets that depend on each other. `n_sim` must be a multiple of it.
    independent_rows : bool
        Whether the rows of one data set are independent, as those of a time series must be.
    """

    batch: ClassVar[int] = 1
    independent_rows: ClassVar[bool] = False

    @abstractmethod
    def points(self, rng: np.random.Generator, n_sim: int, n_rows: int, dimension: int) -> Array:
        """Return an ``(n_sim, n_rows, dimension)`` array. Each row is uniform on the open unit cube."""

    def _draw(self, rng: np.random.Generator, n_sim: int, n_rows: int, shocks: Sequence[Shock]) -> list[Array]:
        """Return an ``(n_sim, n_rows, width)`` array for each shock."""
        edges = np.cumsum([0] + [shock.width for shock in shocks])
        wanted = (n_sim, n_rows, int(edges[-1]))
        points = np.asarray(self.points(rng, *wanted))
        if points.shape != wanted or not (points.min() > 0 and points.max() < 1):
            raise ValueError(f"{self} must return points strictly between 0 and 1, in shape {wanted}.")
        parts = [points[..., first:last] for first, last in itertools.pairwise(edges)]
        return [shock._quantile(part) for shock, part in zip(shocks, parts, strict=True)]

    def _check(self, shocks: Sequence[Shock]) -> None:  # noqa: B027 - most schemes serve any shock
        """Refuse shocks whose distribution the scheme would change."""

    def randomized(self) -> Scheme:
        """Return the scheme whose spread over fresh draws measures this one's error."""
        return self

    def __str__(self) -> str:
        return type(self).__name__


class _RandomRows(Scheme):
    """Schemes that draw each distribution directly, which is faster than inverting it."""

    independent_rows = True

    def points(self, rng: np.random.Generator, n_sim: int, n_rows: int, dimension: int) -> Array:
        """Return an ``(n_sim, n_rows, dimension)`` array of uniform points."""
        from scipy.special import ndtr

        return ndtr(self._draw(rng, n_sim, n_rows, [Normal(dimension)])[0])


@dataclass(frozen=True)
class PseudoRandom(_RandomRows):
    """Independent pseudo-random shocks, ``draws="pseudo"``."""

    def _draw(self, rng: np.random.Generator, n_sim: int, n_rows: int, shocks: Sequence[Shock]) -> list[Array]:
        return [shock._random(rng, (n_sim, n_rows, shock.width)) for shock in shocks]

    def __str__(self) -> str:
        return "pseudo-random"


@dataclass(frozen=True)
class Antithetic(_RandomRows):
    """Pairs of data sets, of which the second has the first one's shocks transformed.

    Their simulation noise partly cancels. `n_sim` must be even.

    Parameters
    ----------
    transform : Transform
        `Negate` (``draws="antithetic"``), `AlternateSigns` (``"alternating"``), `RotatePairs` (``"rotation"``),
        `Reverse` (``"reversal"``) or `Permute` (``"permutation"``). It acts along the rows.

    References
    ----------
    Abadir and Paruolo (2008), On efficient simulations in dynamic models.
    """

    transform: Transform = field(default_factory=Negate)
    batch = 2

    def __post_init__(self) -> None:
        if not isinstance(self.transform, Transform):
            raise TypeError(f"transform must be a simest.draws.Transform such as Negate(), not {self.transform!r}.")

    def _check(self, shocks: Sequence[Shock]) -> None:
        if self.transform.requires == "normality" and not all(isinstance(shock, Normal) for shock in shocks):
            raise ValueError(
                f"{self.transform!r} keeps the distribution of Normal shocks only, and would change that of Uniform "
                'ones. Use draws="antithetic" or "alternating".'
            )

    def _draw(self, rng: np.random.Generator, n_sim: int, n_rows: int, shocks: Sequence[Shock]) -> list[Array]:
        drawn = []
        for shock in shocks:
            first = shock._random(rng, (n_sim // 2, n_rows, shock.width))
            second = self.transform(first - shock._centre, axis=1) + shock._centre
            drawn.append(np.stack([first, second], axis=1).reshape(n_sim, n_rows, -1))
        return drawn

    def __str__(self) -> str:
        return f"antithetic ({type(self.transform).__name__})"


@dataclass(frozen=True)
class _Sequence(Scheme):
    randomize: Literal["scramble", "shift"] | None = "scramble"

    # The name of the engine in scipy.stats.qmc.
    _engine: ClassVar[str]

    def __post_init__(self) -> None:
        check_choice(self.randomize, "randomize", ("scramble", "shift", None))

    def points(self, rng: np.random.Generator, n_sim: int, n_rows: int, dimension: int) -> Array:
        """Return an ``(n_sim, n_rows, dimension)`` array of low-discrepancy points."""
        from scipy.stats import qmc

        engine = getattr(qmc, self._engine)
        if dimension > qmc.Sobol.MAXDIM:
            raise ValueError(f"{self} points have at most {qmc.Sobol.MAXDIM} dimensions, and a row needs {dimension}.")

        def first(count: int, **options: Any) -> Array:
            # SciPy warns unless its first draw is a power of two. Any number serves here, as the noise is measured.
            sequence = engine(dimension, **options)
            return np.vstack([sequence.random(1), sequence.random(count - 1)])

        if self.randomize == "scramble":
            points = np.stack([first(n_rows, **qmc_seed(new_seed(rng))) for _ in range(n_sim)])
        elif self.randomize == "shift":
            points = (first(n_rows, scramble=False) + rng.random((n_sim, 1, dimension))) % 1
        else:
            # The sequence opens with the origin, whose normal quantile is infinite.
            points = first(n_sim * n_rows + 1, scramble=False)[1:].reshape(n_sim, n_rows, -1)
        return np.clip(points, _EDGE, 1 - _EDGE)

    def randomized(self) -> Scheme:
        return replace(self, randomize="shift") if self.randomize is None else self

    def __str__(self) -> str:
        return {"scramble": "scrambled ", "shift": "shifted ", None: "plain "}[self.randomize] + self._engine


class Sobol(_Sequence):
    """Sobol points, one for each row, ``draws="sobol"``.

    They fill the space of the shocks more evenly than random points, and so leave less simulation noise in statistics
    that are smooth in the shocks.

    Parameters
    ----------
    randomize : {"scramble", "shift", None}
        Each data set gets a fresh scramble or a fresh random shift. With None the data sets are consecutive
        stretches of the plain sequence, whose error is measured by shifting it.

    References
    ----------
    Forneron (2019), A scrambled method of moments.
    """

    _engine = "Sobol"


class Halton(_Sequence):
    """Halton points, one for each row, ``draws="halton"``.

    Parameters
    ----------
    randomize : {"scramble", "shift", None}
        As for `Sobol`.
    """

    _engine = "Halton"


_NAMED: dict[str, Scheme] = {
    "pseudo": PseudoRandom(),
    "sobol": Sobol(),
    "halton": Halton(),
    "antithetic": Antithetic(),
    "alternating": Antithetic(AlternateSigns()),
    "rotation": Antithetic(RotatePairs()),
    "reversal": Antithetic(Reverse()),
    "permutation": Antithetic(Permute()),
}


def resolve_scheme(draws: str | Scheme | Transform) -> Scheme:
    """Return the scheme that a name, a transform or a scheme stands for."""
    if isinstance(draws, Scheme):
        return draws
    if isinstance(draws, Transform):
        return Antithetic(draws)
    check_choice(draws, "draws", _NAMED)
    return _NAMED[draws]

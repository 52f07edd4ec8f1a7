"""The distribution that a test assumes for a regression's errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator

# These many draws give a standard deviation to about 0.1%.
_PILOT_DRAWS = 2**18


class FrozenDistribution(Protocol):
    """A SciPy distribution with its parameters given, such as ``scipy.stats.t(5)``."""

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Array: ...


ErrorSampler: TypeAlias = Callable[[np.random.Generator, tuple[int, int]], ArrayLike]
Errors: TypeAlias = Literal["normal"] | FrozenDistribution | ErrorSampler


@dataclass(frozen=True)
class ErrorLaw:
    """Independent errors, known up to scale. `moments` returns their mean and variance, where those are known."""

    label: str
    sampler: ErrorSampler
    moments: Callable[[], tuple[float, float]] | None = None

    @classmethod
    def of(cls, errors: Any) -> ErrorLaw:
        """Read ``"normal"``, a frozen SciPy distribution, or a function ``errors(rng, shape)``."""
        if isinstance(errors, str) and errors == "normal":
            return cls("normal", lambda rng, shape: rng.standard_normal(shape), lambda: (0.0, 1.0))
        if hasattr(errors, "rvs") and hasattr(errors, "dist"):
            shown = [*map(str, errors.args), *(f"{key}={value}" for key, value in errors.kwds.items())]
            label = f"{errors.dist.name}({', '.join(shown)})"
            return cls(label, lambda rng, shape: errors.rvs(size=shape, random_state=rng), errors.stats)
        if not callable(errors) or hasattr(errors, "rvs"):
            raise ValueError(
                'errors must be "normal", a frozen SciPy distribution such as scipy.stats.t(5), '
                f"or a function errors(rng, shape), not {errors!r}."
            )
        return cls("distributed as stated", errors)

    @property
    def is_normal(self) -> bool:
        return self.label == "normal"

    @property
    def assumption(self) -> str:
        """What a test assumes of the errors, in words."""
        return f"independent and {self.label}, with one variance"

    def check(self, nobs: int) -> None:
        """Refuse a function that draws from anything but its generator."""
        if self.moments is None and not np.array_equal(self.draw(_pilot(), 2, nobs), self.draw(_pilot(), 2, nobs)):
            raise ValueError("errors must draw only from the rng that it is given, or no seed could repeat the test.")

    def draw(self, rng: np.random.Generator, size: int, nobs: int) -> Array:
        """Return `size` rows of `nobs` errors."""
        values = np.asarray(self.sampler(rng, (size, nobs)), dtype=float)
        if values.shape != (size, nobs):
            raise ValueError(f"errors(rng, shape) must return an array of shape {(size, nobs)}, not {values.shape}.")
        return values

    def location_and_scale(self, nobs: int) -> tuple[float, float]:
        """Return the mean and the standard deviation, from a fixed pilot sample if they are not known."""
        if self.moments is None:
            pilot = self.draw(_pilot(), max(_PILOT_DRAWS // nobs, 1), nobs)
            mean = pilot.mean()
            variance = pilot.var()
        else:
            mean, variance = self.moments()
        if not (np.isfinite(mean) and 0 < variance < np.inf):
            raise ValueError("The parametric bootstrap scales the errors, so they need a finite, positive variance.")
        return float(mean), float(np.sqrt(variance))


def _pilot() -> np.random.Generator:
    return generator(0, Stream.TEST, 2)

"""Independent priors of the free parameters, cut at their bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from simest._utils.aliases import resolve
from simest._utils.typing import Array
from simest._utils.validation import check_names, listing
from simest.estimation._problem.space import ParameterSpace

# A prior with less than this share within the bounds lies outside them, and one with less than that is cut by them.
_OUTSIDE = 0.05
_CUT = 0.99


@dataclass(frozen=True, eq=False)
class Priors:
    """A SciPy distribution for each free parameter, and the range in which both it and the bounds allow a value."""

    names: list[str]
    laws: list[Any]
    lower: Array
    upper: Array
    notes: list[str]

    @classmethod
    def of(cls, given: Any, space: ParameterSpace) -> Priors:
        """Read the argument ``priors``. A parameter without one has a flat prior."""
        from scipy import stats

        names = [space.names[j] for j in space.free]
        by_name = _by_element({} if given is None else given, space)
        check_names(by_name, space.names, "priors")
        if held := [name for name in by_name if name not in names]:
            raise ValueError(f"The fit held {listing(held)}, so there can be no prior. Fit with them free.")
        is_open = np.isinf(space.upper - space.lower)
        if improper := [name for name, flag in zip(names, is_open, strict=True) if flag and name not in by_name]:
            raise ValueError(
                f"A flat prior needs finite bounds, but the range of {listing(improper)} is open. Give a prior, such "
                "as scipy.stats.norm(0, 10), or bounds."
            )
        laws = []
        notes = []
        for name, lower, upper in zip(names, space.lower, space.upper, strict=True):
            law = _checked(by_name[name], name) if name in by_name else stats.uniform(lower, upper - lower)
            share = law.cdf(upper) - law.cdf(lower)
            if not share >= _OUTSIDE:
                raise ValueError(f"The prior of {name!r} lies outside its bounds ({lower:g}, {upper:g}).")
            if share < _CUT:
                notes.append(f"The prior of {name!r} is cut at the bounds, which hold {share:.0%} of it.")
            laws.append(law)
        lowest, highest = np.transpose([law.support() for law in laws])
        return cls(names, laws, np.maximum(space.lower, lowest), np.minimum(space.upper, highest), notes)

    def log_density(self, xs: Array) -> Array:
        """Return the logarithm of the density at each row, up to a constant."""
        is_inside = np.all((xs > self.lower) & (xs < self.upper), axis=1)
        return np.where(is_inside, sum(law.logpdf(x) for law, x in zip(self.laws, xs.T, strict=True)), -np.inf)

    def quantiles(self, share: float) -> Array:
        ranges = zip(self.laws, self.lower, self.upper, strict=True)
        return np.array([law.ppf(law.cdf(a) + share * (law.cdf(b) - law.cdf(a))) for law, a, b in ranges])

    @property
    def spreads(self) -> Array:
        """The standard deviations of normal laws with the same quartiles."""
        return (self.quantiles(0.75) - self.quantiles(0.25)) / (2 * special.ndtri(0.75))

    def densities(self, position: int, values: Array) -> Array:
        law = self.laws[position]
        return law.pdf(values) / (law.cdf(self.upper[position]) - law.cdf(self.lower[position]))


def _by_element(given: Any, space: ParameterSpace) -> dict[str, Any]:
    """Give a vector's prior to each of its free elements, unless one has its own."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"priors must map names to distributions, such as {{'rho': scipy.stats.beta(5, 2)}}, not {given!r}."
        )
    free = [space.names[j] for j in space.free]
    vectors = {vector.name: vector.elements for vector in space.model.vectors}
    shared = {element: law for name, law in given.items() for element in vectors.get(name, ()) if element in free}
    return shared | {resolve(name, space.names): law for name, law in given.items() if name not in vectors}


def _checked(law: Any, name: str) -> Any:
    from scipy import stats

    if not isinstance(getattr(law, "dist", None), stats.rv_continuous):
        raise TypeError(
            f"The prior of {name!r} must be a continuous distribution of SciPy with its parameters, such as "
            f"scipy.stats.norm(0, 1), not {law!r}."
        )
    if np.ndim(law.median()) or np.isnan(law.median()):
        raise ValueError(f"The prior of {name!r} has parameters that SciPy does not allow, or several values of them.")
    return law

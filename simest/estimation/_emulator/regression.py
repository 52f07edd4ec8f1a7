"""The emulator itself: a regression of live values on a quadratic in the parameters, and on radial terms.

The radial terms are a quintic smoothing spline. How much it smooths is estimated by restricted maximum likelihood,
which so tells the function's own roughness from a shape that the quadratic misses.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from simest._utils.typing import Array

# The ratios of the spline's variance to the roughness's among which the likelihood chooses.
_SIGNAL_TO_NOISE = np.r_[0.0, np.logspace(-2, 8, 21)]
# Where a point failed, this leaves the terms at zero that the others do not determine.
_RIDGE = 1e-12
# Radial terms below this share of the polynomial are rounding error.
_ROUNDING = 1e-7
# A spare point may lie this share of the way to the nearest live one.
_NEARER = 0.7
# A regression is refined with at most this many live points for each parameter.
POINTS_PER_PARAMETER = 30


class Terms(enum.Enum):
    """The rungs of the emulator, by their names in the summary."""

    LINEAR = "linear"
    SQUARES = "quadratic without cross terms"
    QUADRATIC = "quadratic"
    RADIAL = "quadratic with radial terms"


def n_quadratic_terms(n_free: int) -> int:
    return (n_free + 1) * (n_free + 2) // 2


@dataclass(frozen=True, eq=False)
class Emulator:
    """``level + slopes'u + u'bends u / 2 − Σ loadings |u − knot|⁵``, in the coordinates ``u = (x − origin) @ scale``.

    The last axis of each coefficient runs over the emulated values. Methods take a point in each row.
    """

    origin: Array
    scale: Array
    level: Array
    slopes: Array
    bends: Array
    knots: Array
    loadings: Array

    @classmethod
    def expansion(cls, x: Array, moves: Array, values: Array, jacobian: Array, second_derivatives: Array) -> Emulator:
        """Return the quadratic with these derivatives at `x`, in coordinates whose units are the rows of `moves`."""
        bends = np.moveaxis(moves @ second_derivatives @ moves.T, 0, 2)
        no_knots = np.empty((0, len(x))), np.empty((0, len(values)))
        return cls(x, np.linalg.inv(moves), values, moves @ jacobian.T, bends, *no_knots)

    @classmethod
    def linear(cls, x: Array, values: Array, jacobian: Array) -> Emulator:
        """Return the plane with these values at `x`."""
        return cls.expansion(x, np.eye(len(x)), values, jacobian, np.zeros((len(values), len(x), len(x))))

    @property
    def n_values(self) -> int:
        return len(self.level)

    def columns(self, chosen: slice | list[int]) -> Emulator:
        """Return the emulator of some of the values."""
        parts = {name: getattr(self, name)[..., chosen] for name in ("level", "slopes", "bends", "loadings")}
        return replace(self, **parts)

    def simplified(self) -> Emulator:
        """Leave out radial terms that are only rounding error, as they take most of the time."""
        sizes = np.abs(self.slopes).sum(axis=0) + np.abs(self.bends).sum(axis=(0, 1))
        if np.any(np.abs(_fifth_powers(self.knots, self.knots) @ self.loadings) > _ROUNDING * sizes):
            return self
        return replace(self, knots=self.knots[:0], loadings=self.loadings[:0])

    def coordinates(self, xs: Array) -> Array:
        return (xs - self.origin) @ self.scale

    def __call__(self, xs: Array) -> Array:
        us = self.coordinates(xs)
        slopes = self.slopes + self._changes_of_slopes(us) / 2
        values = self.level + (us[:, None] @ slopes)[:, 0]
        return values - _fifth_powers(us, self.knots) @ self.loadings if len(self.knots) else values

    def _changes_of_slopes(self, us: Array) -> Array:
        return (us @ self.bends.reshape(len(self.bends), -1)).reshape(len(us), *self.slopes.shape)

    def jacobians(self, xs: Array) -> Array:
        """Return the ``(n_points, m, k)`` first derivatives."""
        us = self.coordinates(xs)
        slopes = self.slopes + self._changes_of_slopes(us)
        if len(self.knots):
            distances = cdist(us, self.knots)
            cubes = 5 * distances * distances * distances
            by_knots = (self.knots[:, :, None] * self.loadings[:, None]).reshape(len(self.knots), -1)
            slopes += (cubes @ by_knots).reshape(slopes.shape) - us[:, :, None] * (cubes @ self.loadings)[:, None]
        return (self.scale @ slopes).transpose(0, 2, 1)

    def hessians(self, xs: Array, combinations: Array) -> Array:
        """Return the ``(n_points, k, k)`` second derivatives of one combination of the values at each point."""
        gaps = self.coordinates(xs)[:, None] - self.knots
        distances = np.linalg.norm(gaps, axis=2)
        loadings = combinations @ self.loadings.T
        hessians = np.moveaxis(self.bends @ combinations.T, 2, 0)
        hessians = hessians - 15 * (gaps.transpose(0, 2, 1) * (loadings * distances)[:, None]) @ gaps
        hessians -= 5 * np.sum(loadings * distances**3, axis=1)[:, None, None] * np.eye(len(self.origin))
        return self.scale @ hessians @ self.scale.T

    def second_derivatives(self, x: Array) -> Array:
        """Return the ``(m, k, k)`` second derivatives of all values."""
        return self.hessians(np.tile(x, (self.n_values, 1)), np.eye(self.n_values))

    def through(self, x: Array, values: Array, jacobian: Array) -> Emulator:
        """Return the emulator that has these values and this Jacobian at `x`, and the same curvature."""
        tilt = np.linalg.solve(self.scale, (jacobian - self.jacobians(x[None])[0]).T)
        tilted = replace(self, slopes=self.slopes + tilt)
        return replace(tilted, level=self.level + values - tilted(x[None])[0])


def _fifth_powers(us: Array, knots: Array) -> Array:
    squares = cdist(us, knots, "sqeuclidean")
    return squares * squares * np.sqrt(squares)


def _radial_slopes(us: Array, knots: Array) -> Array:
    """Return the ``(n_points, k, n_knots)`` derivatives of the radial terms."""
    gaps = us[:, :, None] - knots.T
    return -5 * gaps * np.linalg.norm(gaps, axis=1, keepdims=True) ** 3


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear map from the values at `points` to an emulator, so that any values can ride along.

    `to_polynomial` and `to_loadings` give the coefficients. `to_roughness` gives residuals whose sum of squares
    estimates the variance of the roughness; it has no rows if the points leave none.
    """

    terms: Terms
    points: Array
    origin: Array
    scale: Array
    to_polynomial: Array
    to_loadings: Array
    to_roughness: Array

    @classmethod
    def of(
        cls,
        terms: Terms,
        points: Array,
        origin: Array,
        scale: Array,
        weights: Array,
        guide: Array,
        least_signal: float = 0.0,
    ) -> Regression:
        """Prepare the weighted regression. The columns of `guide` are the values whose roughness sets the smoothing.

        The spline has at least `least_signal` times the variance of the roughness.
        """
        us = (points - origin) @ scale
        first, second = _pairs(terms, len(origin))
        basis = np.column_stack([np.ones(len(us)), us, us[:, first] * us[:, second]]) * weights[:, None]
        gram = basis.T @ basis
        solver = linalg.cho_solve(
            linalg.cho_factor(gram + _RIDGE * gram.trace() / len(gram) * np.eye(len(gram))), basis.T
        )
        if terms is not Terms.RADIAL:
            nothing = np.empty((0, len(us)))
            return cls(terms, points, origin, scale, solver * weights, nothing, nothing)
        kernel = -_fifth_powers(us, us) * weights * weights[:, None]
        contrasts = linalg.qr(basis)[0][:, len(gram) :]
        spectrum, rotation = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
        contrasts = contrasts @ rotation
        spectrum = np.maximum(spectrum, 0)
        ratio = _most_likely_ratio(spectrum, contrasts.T @ (weights[:, None] * guide), least_signal)
        to_loadings = contrasts * (ratio / (1 + ratio * spectrum)) @ contrasts.T
        to_polynomial = solver - solver @ kernel @ to_loadings
        to_roughness = (contrasts / np.sqrt(len(spectrum) * (1 + ratio * spectrum))).T
        to_loadings = weights[:, None] * to_loadings
        return cls(terms, points, origin, scale, *(to * weights for to in (to_polynomial, to_loadings, to_roughness)))

    @property
    def _knots(self) -> Array:
        return (self.points[: len(self.to_loadings)] - self.origin) @ self.scale

    def fit(self, values: Array) -> Emulator:
        """Return the emulator of values that have a row for each point."""
        n_free = len(self.origin)
        # The ridge must not feel a large level.
        changes = values - values[0]
        level, slopes, products = np.split(self.to_polynomial @ changes, [1, 1 + n_free])
        bends = np.zeros((n_free, n_free, values.shape[1]))
        bends[_pairs(self.terms, n_free)] = products
        bends += bends.transpose(1, 0, 2)
        loadings = self.to_loadings @ changes
        return Emulator(self.origin, self.scale, values[0] + level[0], slopes, bends, self._knots, loadings)

    def slope_weights(self, x: Array) -> Array:
        """Return the ``(k, n_points)`` matrix that turns values into their emulator's derivatives at `x`."""
        u = (x - self.origin) @ self.scale
        first, second = _pairs(self.terms, len(u))
        identity = np.eye(len(u))
        of_products = identity[:, first] * u[second] + identity[:, second] * u[first]
        weights = np.hstack([identity, of_products]) @ self.to_polynomial[1:]
        return self.scale @ (weights + _radial_slopes(u[None], self._knots)[0] @ self.to_loadings)

    def prediction_errors(self, values: Array) -> Array:
        """Return by how much the other points' emulator misses the values of each. It needs radial terms."""
        contrasts = self.to_roughness
        return contrasts.T @ (contrasts @ (values - values[0])) / np.sum(contrasts**2, axis=0)[:, None]

    def roughness(self, values: Array) -> float:
        """Return the standard deviation of one value around its smooth trend; zero if that is not known."""
        return float(np.linalg.norm(self.to_roughness @ (values - values[0])))


def with_spare_points(xs: Array, spare: Array | None, live: Array, coordinates: Callable[[Array], Array]) -> Array:
    """Let a `spare` point, which is solved already, stand in for one that is nearer to it than to any `live` one."""
    if spare is None:
        return xs
    xs = xs.copy()
    gaps = cdist(coordinates(xs), coordinates(live)).min(axis=1)
    distances = cdist(coordinates(xs), coordinates(spare))
    for row, gap in enumerate(gaps):
        nearest = distances[row].argmin()
        if distances[row, nearest] < _NEARER * gap:
            xs[row] = spare[nearest]
            distances[:, nearest] = np.inf
    return xs


def farthest_first(points: Array, distances: Array, count: int) -> list[int]:
    """Choose points one by one, each as far as can be from the others and from those at the given `distances`."""
    chosen = []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return list(dict.fromkeys(chosen))


def _pairs(terms: Terms, n_free: int) -> tuple[Array, ...]:
    """Return the coordinates whose products are terms."""
    return np.diag_indices(n_free) if terms is Terms.SQUARES else np.triu_indices(n_free)


def _most_likely_ratio(spectrum: Array, contrasts: Array, least: float) -> float:
    """Each contrast has the variance ``1 + ratio * spectrum``, times one of its column's own."""
    contrasts = contrasts[:, contrasts.any(axis=0)]
    if not (contrasts.size and spectrum.any()):
        return 0.0
    ratios = np.maximum(_SIGNAL_TO_NOISE, least) / np.median(spectrum[spectrum > 0])
    variances = 1 + ratios[:, None] * spectrum
    deviance = np.log(variances).mean(axis=1) + np.log((1 / variances) @ contrasts**2).mean(axis=1)
    return float(ratios[deviance.argmin()])

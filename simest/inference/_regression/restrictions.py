"""Restrictions g(β) = 0 on regression coefficients, and the distance of an estimate from them.

An estimate β̂ comes with a factor L of its covariance LL'. Writing β = β̂ + Lz, the shortest z that satisfies the
restrictions is the step to the restricted estimate, and its length is the distance in standard errors.
"""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from simest._utils.restrictions import read_linear
from simest._utils.text import combination
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.inference._regression.ols import dot

Function: TypeAlias = Callable[[pd.Series | Array], ArrayLike]
Null: TypeAlias = Mapping[str, float] | str | ArrayLike | tuple[ArrayLike, ArrayLike] | Function

# The step of numerical derivatives, and the precision of a restricted estimate, both in standard errors.
_DIFFERENCE_STEP = 1e-4
_TOLERANCE = 1e-5
# Projection converges in a few steps or not at all, and then a general optimiser takes over.
_ITERATIONS = 12
# Gradients of unit length that are this close to dependent belong to restrictions that repeat each other.
_DEPENDENT = 1e-8
# A thorough search also starts this many standard errors from the estimate, along each axis.
_RESTARTS = (2, -2, 8, -8)


class Restrictions(abc.ABC):
    """The function g, with a `label` in words and a `count` of its values."""

    label: str
    linear: bool
    count: int

    @abc.abstractmethod
    def reduced(self, k: int) -> tuple[Array, Restrictions]:
        """Return the few combinations Cβ of k coefficients that g depends on, and g as a function of those."""

    @abc.abstractmethod
    def values(self, params: Array) -> Array:
        """Return g at each row of `params`."""

    @abc.abstractmethod
    def slopes(self, params: Array, factor: Array) -> Array:
        """Return the derivatives of g with respect to z at one estimate, a row per restriction."""

    @abc.abstractmethod
    def steps(self, params: Array, factors: Array, thorough: bool = False) -> Array:
        """Return the shortest z for each row of `params`, or NaN if none is found."""

    def sides(self, params: Array, factors: Array, steps: Array) -> Array:
        """Return the sign of a single g on the way from each restricted estimate back to the free one.

        At the free estimate itself, g may be undefined or beyond a pole.
        """
        moves = (factors @ steps[..., None])[..., 0]
        lengths = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), np.finfo(float).tiny)
        found = np.isfinite(moves).all(axis=1)
        restricted = (params + moves)[found]
        nudges = (_DIFFERENCE_STEP * moves / lengths)[found]
        sides = np.full(len(params), np.nan)
        sides[found] = np.sign(self.values(restricted - nudges) - self.values(restricted + nudges)).ravel()
        return sides

    def statistics(self, params: Array, factors: Array, thorough: bool = False) -> Array:
        """Return the t statistic of one restriction or the F statistic of several, or NaN where a fit is not finite."""
        valid = np.isfinite(params).all(axis=1) & np.isfinite(factors).all(axis=(1, 2))
        statistics = np.full(len(params), np.nan)
        if not valid.any():
            return statistics
        params = params[valid]
        factors = factors[valid]
        steps = self.steps(params, factors, thorough)
        distance = dot(steps, steps)
        if self.count == 1:
            statistics[valid] = self.sides(params, factors, steps) * np.sqrt(distance)
        else:
            statistics[valid] = distance / self.count
        return statistics

    def check(self, params: Array, factor: Array) -> None:
        """Refuse restrictions that do not each say something of their own."""
        values = self.values(params[None])[0]
        if not len(values):
            raise ValueError("null holds no restriction.")
        slopes = self.slopes(params, factor)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise ValueError("null is NaN or infinite at or next to the estimates. Write it in a form that is finite.")
        norms = np.linalg.norm(slopes, axis=1, keepdims=True)
        if np.linalg.matrix_rank(slopes / np.where(norms > 0, norms, 1), tol=_DEPENDENT) < len(values):
            raise ValueError(
                "A restriction of null repeats or contradicts the others, or does not involve the coefficients. "
                "A function must return the differences that are zero under the null, not True or False."
            )


class Linear(Restrictions):
    """Rβ = q."""

    linear = True

    def __init__(self, matrix: Array, constants: Array, names: list[str]) -> None:
        self.matrix = matrix
        self.constants = constants
        self.count = len(matrix)
        self.label = ", ".join(
            f"{combination(row, names)} = {q:.10g}" for row, q in zip(matrix, constants, strict=True)
        )

    def reduced(self, k: int) -> tuple[Array, Restrictions]:
        names = [f"row {row}" for row in range(len(self.matrix))]
        return self.matrix, Linear(np.eye(len(names)), self.constants, names)

    def values(self, params: Array) -> Array:
        return params @ self.matrix.T - self.constants

    def slopes(self, params: Array, factor: Array) -> Array:
        return self.matrix @ factor

    def steps(self, params: Array, factors: Array, thorough: bool = False) -> Array:
        directions, triangle = np.linalg.qr((self.matrix @ factors).swapaxes(1, 2))
        return -(directions @ np.linalg.solve(triangle.swapaxes(1, 2), self.values(params)[..., None]))[..., 0]


class Nonlinear(Restrictions):
    """A user's function of the coefficients, which gets them labelled if the fit's are."""

    linear = False
    label = "the stated function of the coefficients is zero"

    def __init__(self, function: Function, index: pd.Index | None, estimate: Array) -> None:
        self.function = function
        self.index = index
        self.count = len(self._at(estimate))

    def reduced(self, k: int) -> tuple[Array, Restrictions]:
        return np.eye(k), self

    def _at(self, params: Array) -> Array:
        given = params.copy() if self.index is None else pd.Series(params, index=self.index, copy=True)
        return np.asarray(self.function(given), dtype=float).ravel()

    def values(self, params: Array) -> Array:
        return np.array([self._at(row) for row in params])

    def slopes(self, params: Array, factor: Array) -> Array:
        moves = _DIFFERENCE_STEP * factor.T
        return (self.values(params + moves) - self.values(params - moves)).T / (2 * _DIFFERENCE_STEP)

    def steps(self, params: Array, factors: Array, thorough: bool = False) -> Array:
        return np.array([self._step(row, factor, thorough) for row, factor in zip(params, factors, strict=True)])

    def _step(self, params: Array, factor: Array, thorough: bool) -> Array:
        """Search from the estimate, and from points around it if that fails or `thorough` is set.

        A local minimum overstates the distance. In a replication that can only raise the p-value of a two-sided
        test, so it is the data that get the thorough search.
        """
        k = len(params)
        found = self._search(params, factor, np.zeros(k))
        if thorough or not found:
            for start in np.vstack([distance * np.eye(k) for distance in _RESTARTS]):
                found += self._search(params, factor, start)
        return min(found, key=lambda step: step @ step, default=np.full(k, np.nan))

    def _search(self, params: Array, factor: Array, start: Array) -> list[Array]:
        def gap(z: Array) -> Array:
            return self._at(params + factor @ z)

        def slopes(z: Array) -> Array:
            return self.slopes(params + factor @ z, factor)

        for method in (_project, _minimize):
            with contextlib.suppress(ArithmeticError, ValueError):  # the search left the function's domain
                step = method(gap, slopes, start)
                if step is not None:
                    return [step]
        return []


def _project(gap: Callable[[Array], Array], slopes: Callable[[Array], Array], z: Array) -> Array | None:
    """Solve the linearised restrictions over and over. This is quick, but needs them to curve gently."""
    values = gap(z)
    for _ in range(_ITERATIONS):
        matrix = slopes(z)
        move = matrix.T @ np.linalg.solve(matrix @ matrix.T, matrix @ z - values) - z
        if not np.isfinite(move).all():
            return None
        if np.linalg.norm(move) <= _TOLERANCE * (1 + np.linalg.norm(z)):
            return z + move
        # Halve a move that leaves the function's domain.
        for _ in range(_ITERATIONS):
            with contextlib.suppress(ArithmeticError, ValueError):
                values = gap(z + move)
                if np.isfinite(values).all():
                    break
            move /= 2
        z = z + move
    return None


def _minimize(gap: Callable[[Array], Array], slopes: Callable[[Array], Array], start: Array) -> Array | None:
    from scipy.optimize import minimize

    units = np.linalg.norm(slopes(start), axis=1)
    # The optimiser's tolerance is absolute, so measure in multiples of the linearised distance.
    reach = max(float(np.linalg.norm(gap(start) / units)), 1.0)
    if not np.isfinite(reach):
        return None
    constraint = {
        "type": "eq",
        "fun": lambda x: gap(reach * x) / (reach * units),
        "jac": lambda x: slopes(reach * x) / units[:, None],
    }
    result = minimize(
        lambda x: (x @ x / 2, x), start / reach, jac=True, method="SLSQP", constraints=constraint, tol=1e-9
    )
    step = reach * result.x
    # A function that only flattens out towards zero has no root there.
    met = np.all(np.abs(gap(step)) <= _TOLERANCE * reach * np.linalg.norm(slopes(step), axis=1))
    return step if result.success and met else None


def on_kept_columns(null: Null, names: list[str], to_kept: Array) -> Null:
    """Write linear restrictions for a regression without its redundant columns, if they do not depend on those."""
    if not callable(null):
        found = read_linear(null, names, "null")
        matrix = found.matrix @ np.linalg.pinv(to_kept)
        if np.allclose(matrix @ to_kept, found.matrix):
            return np.where(np.abs(matrix) > _DEPENDENT * np.abs(matrix).max(), matrix, 0.0), found.constants
    collinear = np.array(names)[np.abs(linalg.null_space(to_kept)).max(axis=1) > _DEPENDENT]
    raise ValueError(f"exog is collinear in the columns {listing(collinear)}, and null may depend on them. Drop one.")


def read_restrictions(null: Null, names: list[str], index: pd.Index | None, estimate: Array) -> Restrictions:
    """Read a function of the coefficients, or linear restrictions in any form."""
    if callable(null):
        return Nonlinear(null, index, estimate)
    found = read_linear(null, names, "null")
    return Linear(found.matrix, found.constants, names)

"""Restrictions g(β) = 0 on regression coefficients, and the distance of an estimate from them.

An estimate β̂ comes with a factor L of its covariance LL'. Writing β = β̂ + Lz, the shortest z that satisfies the
restrictions is the step to the restricted estimate, and its length is the distance in standard errors.
"""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.text import combination
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, check_names, check_number, listing

# In standard errors.
_DIFFERENCE_STEP = 1e-4
_TOLERANCE = 1e-5
_ITERATIONS = 12


class Restrictions(abc.ABC):
    """The function g, with a `label` in words."""

    label: str
    linear: bool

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
        nudges = _DIFFERENCE_STEP * moves / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        found = np.isfinite(moves).all(axis=1)
        restricted, nudges = (params + moves)[found], nudges[found]
        sides = np.full(len(params), np.nan)
        sides[found] = np.sign(self.values(restricted - nudges) - self.values(restricted + nudges)).ravel()
        return sides

    def count(self, params: Array, factor: Array) -> int:
        """Return the number of restrictions, after checking that each says something of its own."""
        values = self.values(params[None])[0]
        if not len(values):
            raise ValueError("null holds no restriction.")
        slopes = self.slopes(params, factor)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise ValueError("null is NaN or infinite at or next to the estimates. Write it in a form that is finite.")
        norms = np.linalg.norm(slopes, axis=1, keepdims=True)
        if np.linalg.matrix_rank(slopes / np.where(norms > 0, norms, 1), tol=1e-8) < len(values):
            raise ValueError(
                "A restriction of null repeats or contradicts the others, or does not involve the coefficients. "
                "A function must return the differences that are zero under the null, not True or False."
            )
        return len(values)


class Linear(Restrictions):
    """Rβ = q."""

    linear = True

    def __init__(self, matrix: Array, constants: Array, names: list[str]) -> None:
        self.matrix, self.constants = matrix, constants
        self.label = ", ".join(
            f"{combination(row, names)} = {q:.10g}" for row, q in zip(matrix, constants, strict=True)
        )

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

    def __init__(self, function: Callable[[Any], Any], index: pd.Index | None) -> None:
        self.function, self.index = function, index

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
            for start in np.vstack([size * np.eye(k) for size in (2, -2, 8, -8)]):
                found += self._search(params, factor, start)
        return min(found, key=lambda step: step @ step, default=np.full(k, np.nan))

    def _search(self, params: Array, factor: Array, start: Array) -> list[Array]:
        def gap(z: Array) -> Array:
            return self._at(params + factor @ z)

        def slopes(z: Array) -> Array:
            return self.slopes(params + factor @ z, factor)

        for method in (_project, _minimize):
            with contextlib.suppress(ArithmeticError, ValueError):  # the search left the function's domain
                if (step := method(gap, slopes, start)) is not None:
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
        for _ in range(_ITERATIONS):
            with contextlib.suppress(ArithmeticError, ValueError):
                if np.isfinite(values := gap(z + move)).all():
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


def read_restrictions(null: Any, names: list[str], index: pd.Index | None) -> Restrictions:
    """Read a mapping, a formula, a matrix, a pair (R, q) or a function."""
    if callable(null):
        return Nonlinear(null, index)
    if len(set(names)) < len(names):
        raise ValueError(f"The regressors repeat a name: {listing(names)}. Rename them.")
    if isinstance(null, Mapping | pd.Series):
        stated = {str(name): value for name, value in null.items()}
        check_names(stated, names, "null")
        constants = np.array([check_number(value, f"null[{name!r}]") for name, value in stated.items()])
        return Linear(np.eye(len(names))[[names.index(name) for name in stated]], constants, names)
    if isinstance(null, str) or (isinstance(null, list) and null and all(isinstance(part, str) for part in null)):
        return Linear(*parse_linear(null, names), names)
    pair: Any = null if isinstance(null, tuple) and len(null) == 2 and np.ndim(null[0]) else (null, 0.0)
    matrix, constants = pair
    if isinstance(matrix, pd.DataFrame):
        matrix = _by_name(matrix, names, "null")
    matrix, constants = np.atleast_2d(as_floats(matrix, "null")), as_floats(constants, "null").ravel()
    if matrix.shape[1:] != (len(names),) or len(constants) not in (1, len(matrix)):
        raise ValueError(
            f"In null = (R, q), R needs a column for each of the {len(names)} coefficients and q a value for each "
            f"row of R, but their shapes are {matrix.shape} and {constants.shape}."
        )
    constants = np.resize(constants, len(matrix))
    check_finite(np.column_stack([matrix, constants]), "null")
    return Linear(matrix, constants, names)


def _by_name(matrix: pd.DataFrame, names: list[str], what: str) -> pd.DataFrame:
    """Put labelled columns in the coefficients' order, with zeros for those left out."""
    check_names(map(str, matrix.columns), names, what)
    return matrix.rename(columns=str).reindex(columns=names, fill_value=0)


def parse_linear(restrictions: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of R b = q, from any form that statsmodels takes. A DataFrame's columns are matched by name."""
    import patsy

    def aligned(matrix: Any) -> Any:
        if not isinstance(matrix, pd.DataFrame) or not set(map(str, matrix.columns)) & set(names):
            return matrix
        return _by_name(matrix, names, "The hypothesis").to_numpy()

    if isinstance(restrictions, Mapping | pd.Series):
        restrictions = dict(restrictions)
        check_names(restrictions, names, "The hypothesis")
    given = tuple(map(aligned, restrictions)) if isinstance(restrictions, tuple) else aligned(restrictions)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{restrictions!r} is not a linear restriction on {listing(names)} ({str(error).splitlines()[0]}). "
            "Give a nonlinear one as a function."
        ) from None
    check_finite(np.column_stack([parsed.coefs, parsed.constants]), "The restriction")
    return parsed.coefs, parsed.constants.ravel()

"""The Euler regression of a short rate's change on its level."""

from __future__ import annotations

from typing import Self

import numpy as np

from simest._data import Sample, check_variation
from simest._typing import Array
from simest._validation import check_number
from simest.auxiliary.base import Auxiliary, standard_normals
from simest.auxiliary.regression import least_squares


def check_positive(sample: Sample, user: object) -> None:
    """Refuse rates at which a power of the level does not exist."""
    y = sample.series(repr(user))
    if y.min() <= 0:
        row = int(np.argmax(y <= 0))
        raise ValueError(
            f"{user!r} needs positive rates, but {int(np.sum(y <= 0))} are zero or negative, the first in row {row} "
            f"({y[row]:g}). Use OrnsteinUhlenbeck, which allows any rate."
        )


class Euler(Auxiliary):
    """A diffusion's discretisation at the data's own interval (Calzolari et al. 1999, sections 5.3 to 5.5).

    Parameters
    ----------
    gamma : float or None
        The elasticity of the volatility: 0 for Ornstein-Uhlenbeck and 0.5 for CIR. None estimates it, by
        Gaussian quasi-likelihood, for CKLS.

    Notes
    -----
    The statistics are ``const``, ``slope``, ``gamma`` if it is estimated, and ``sigma2`` in

        y[t] - y[t-1] = const + slope y[t-1] + sqrt(sigma2) (y[t-1] / r)^gamma e[t],

    where r is the observed geometric mean. Inside the power, the level is held within the observed range, and
    in the weights of the mean also above 1.5 observed standard deviations or the mean, whichever is less. A simulated
    path that nears zero or soars then cannot take all the weight of the regression.

    With ``gamma=0`` the parameters are matched by default, which removes the small-sample bias of the mean
    reversion. Otherwise the score is: on persistent rates that bias can exceed the estimate, leaving no root.
    """

    lags = 1
    _shape = np.array([-np.inf, np.inf, 1.0])
    _guess, _drift_floor = 0.5, 0.0

    def __init__(self, gamma: float | None = 0.0) -> None:
        self.gamma = None if gamma is None else check_number(gamma, "gamma")
        self.match = "params" if self.gamma == 0 else "score"

    def prepare(self, sample: Sample) -> Self:
        """Take the range and the reference level from the observed rates."""
        check_variation(sample, 8)
        y = sample.series(repr(self))
        prepared = self._with(_names=["const", "slope"] + ["gamma"] * (self.gamma is None) + ["sigma2"])
        if self.gamma != 0:
            check_positive(sample, self)
            prepared._drift_floor = min(1.5 * y.std(), y.mean())
            prepared._shape = np.array([y.min(), y.max(), np.exp(np.log(y).mean())])
        if self.gamma is None:
            prepared._guess = float(prepared.statistics(sample)[2])
        return prepared

    def _level(self, x: Array) -> Array:
        if self.gamma == 0:
            return np.ones(len(x))
        return np.minimum(np.maximum(x, self._shape[0]), self._shape[1]) / self._shape[2]

    def _fit(self, before: Array, after: Array) -> Array:
        from simest.auxiliary._kernels import euler_regressions

        free, gamma = self.gamma is None, self._guess if self.gamma is None else self.gamma
        fits = euler_regressions(before.copy(), after - before, gamma, free, self._shape, self._drift_floor)
        return fits if free else fits[:, [0, 1, 3]]

    def _many(self, endogs: Array, sample: Sample) -> Array:
        series = endogs.reshape(len(endogs), -1)
        return self._fit(series[:, :-1], series[:, 1:])

    def statistics(self, sample: Sample) -> Array:
        """Return the weighted least-squares estimates."""
        return self._many(sample.series("Euler")[None], sample)[0]

    def path_statistics(self, paths: Array, sample: Sample) -> Array:
        """Fit the regression to one step of each path."""
        return self._fit(*paths.reshape(-1, 2).T[:, None].copy())[0]

    def _blocks(self, sample: Sample, estimate: Array) -> list[tuple[Array, Array]]:
        """Return the regressors and errors of the weighted equation of the mean, and of that of the variance."""
        y = sample.series("Euler")
        x, change = y[:-1], y[1:] - y[:-1]
        gamma, level = estimate[2] if self.gamma is None else self.gamma, self._level(x)
        root, residuals = (
            1 / np.maximum(level, self._drift_floor / self._shape[2]) ** gamma,
            change - estimate[0] - estimate[1] * x,
        )
        slopes = [2 * estimate[-1] * np.log(level)] if self.gamma is None else []
        return [
            (np.array([root, root * x]), root * residuals),
            (np.array([*slopes, np.ones(len(x))]), residuals**2 / level ** (2 * gamma) - estimate[-1]),
        ]

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations of the mean and of the variance."""
        return np.concatenate([x * errors for x, errors in self._blocks(sample, estimate)]).T

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        blocks = self._blocks(sample, self.statistics(sample))
        return np.concatenate([least_squares(errors, x.T)[1] @ x * errors for x, errors in blocks]).T

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Continue the first observed rate with the fitted regression."""
        from simest.auxiliary._kernels import euler_path

        noise = np.ascontiguousarray(standard_normals(innovations, (sample.nobs,), self))
        gamma = estimate[2] if self.gamma is None else self.gamma
        return euler_path(sample.endog.flat[0], estimate[:2].copy(), gamma, estimate[-1] ** 0.5, self._shape, noise)

    def __repr__(self) -> str:
        return f"Euler(gamma={self.gamma})"

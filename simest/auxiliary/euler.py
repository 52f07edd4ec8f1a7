"""The Euler regression of a short rate's change on its level."""

from __future__ import annotations

from typing import Self

import numpy as np

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.hooks import overrides
from simest._utils.typing import Array
from simest._utils.validation import check_number
from simest.auxiliary.base import Auxiliary, checked_estimate, standard_normals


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
        prepared = self.copy_with(statistic_names=["const", "slope"] + ["gamma"] * (self.gamma is None) + ["sigma2"])
        if self.gamma != 0:
            check_positive(sample, self)
            prepared._drift_floor = min(1.5 * y.std(), y.mean())
            prepared._shape = np.array([y.min(), y.max(), np.exp(np.log(y).mean())])
        if self.gamma is None:
            prepared._guess = float(prepared.statistics(sample)[2])
        return prepared

    def _fit(self, series: Array, lag: int = 1) -> Array:
        from simest.auxiliary._euler_kernels import euler_regressions

        free, gamma = self.gamma is None, self._guess if self.gamma is None else self.gamma
        return euler_regressions(series, lag, gamma, free, self._shape, self._drift_floor)

    def statistics_batch(self, endogs: Array, sample: Sample) -> Array | None:
        """Fit all data sets in one compiled call, unless a subclass has statistics of its own."""
        if overrides(self, "statistics", Euler):
            return None
        return self._fit(endogs.reshape(len(endogs), -1))

    def statistics(self, sample: Sample) -> Array:
        """Return the weighted least-squares estimates."""
        return self._fit(sample.series("Euler")[None].copy())[0]

    def path_statistics(self, paths: Array, sample: Sample) -> Array:
        """Fit the regression to one step of each path."""
        return self._fit(paths.reshape(-1, 2).T.flatten()[None], paths.size // 2)[0]

    def _equations(self, sample: Sample, estimate: Array, influence: bool) -> Array:
        from simest.auxiliary._euler_kernels import euler_equations

        return euler_equations(sample.series("Euler").copy(), *self._fitted(estimate), influence).T

    def _fitted(self, estimate: Array) -> tuple[Array, float, Array, float]:
        estimate = checked_estimate(estimate, 3 + (self.gamma is None), self)
        return estimate, estimate[2] if self.gamma is None else self.gamma, self._shape, self._drift_floor

    def mean_score_batch(self, endogs: Array, estimate: Array) -> Array | None:
        from simest.auxiliary._euler_kernels import euler_mean_scores

        if overrides(self, "score", Euler):
            return None
        return euler_mean_scores(endogs.reshape(len(endogs), -1), *self._fitted(estimate))

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations of the mean and of the variance."""
        return self._equations(sample, estimate, False)

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        return self._equations(sample, self.statistics(sample), True)

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Continue the first observed rate with the fitted regression."""
        from simest.auxiliary._euler_kernels import euler_path

        noise = np.ascontiguousarray(standard_normals(innovations, (sample.nobs,), self))
        gamma = estimate[2] if self.gamma is None else self.gamma
        return euler_path(sample.endog.flat[0], estimate[:2].copy(), gamma, estimate[-1] ** 0.5, self._shape, noise)

    def __repr__(self) -> str:
        return f"Euler(gamma={self.gamma})"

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
from simest.auxiliary.least_squares import large_level, less_level, level_notes

# In observed standard deviations: below this level, a rate gets no more weight in the regression of the mean.
_WEIGHT_FLOOR = 1.5
_SHORTEST = 8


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
    """A diffusion's discretisation at the data's own interval.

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

    References
    ----------
    Calzolari, Di Iorio and Fiorentini (1999), sections 5.3 to 5.5.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.CIR(dt=0.25)
    >>> rate = model.generate({"mu": 5.0, "kappa": 0.8, "sigma2": 0.2}, nobs=400, seed=0)
    >>> estimator = simest.IndirectInference(rate, model, simest.auxiliary.Euler(0.5), seed=1)
    """

    lags = 1
    # The lowest and the highest level inside the power, and the reference level r.
    _levels = np.array([-np.inf, np.inf, 1.0])
    _weight_floor = 0.0
    _first_gamma = 0.5
    # What is subtracted from rates whose volatility does not depend on their level.
    _offset = 0.0

    def __init__(self, gamma: float | None = 0.0) -> None:
        self.gamma = None if gamma is None else check_number(gamma, "gamma")
        self.match = "params" if self.gamma == 0 else "score"

    @property
    def reference_level(self) -> float:
        """The level r at which ``sigma2`` is the variance."""
        return float(self._levels[2])

    @property
    def _names(self) -> list[str]:
        if self.gamma is None:
            return ["const", "slope", "gamma", "sigma2"]
        return ["const", "slope", "sigma2"]

    def prepare(self, sample: Sample) -> Self:
        """Take the range and the reference level from the observed rates."""
        check_variation(sample, _SHORTEST)
        y = sample.series(repr(self))
        if self.gamma == 0:
            offset = float(large_level(y))
            return self.copy_with(statistic_names=self._names, notes=level_notes(offset), _offset=offset)
        check_positive(sample, self)
        prepared = self.copy_with(
            statistic_names=self._names,
            _weight_floor=min(_WEIGHT_FLOOR * y.std(), y.mean()),
            _levels=np.array([y.min(), y.max(), np.exp(np.log(y).mean())]),
        )
        if self.gamma is None:
            return prepared.copy_with(_first_gamma=float(prepared.statistics(sample)[2]))
        return prepared

    def _series(self, sample: Sample) -> Array:
        return sample.series("Euler") - self._offset

    def _rows(self, endogs: Array) -> Array:
        return less_level(endogs.reshape(len(endogs), -1), self._offset)

    def _fit(self, series: Array, lag: int = 1) -> Array:
        from simest.auxiliary._euler_kernels import euler_regressions

        gamma = self._first_gamma if self.gamma is None else self.gamma
        return euler_regressions(series, lag, gamma, self.gamma is None, self._levels, self._weight_floor)

    def statistics(self, sample: Sample) -> Array:
        """Return the weighted least-squares estimates."""
        return self._fit(self._series(sample)[None])[0]

    def statistics_batch(self, endogs: Array, sample: Sample) -> Array | None:
        """Fit all data sets in one compiled call, unless a subclass has statistics of its own."""
        if overrides(self, "statistics", Euler):
            return None
        return self._fit(self._rows(endogs))

    def path_statistics(self, paths: Array, sample: Sample) -> Array:
        """Fit the regression to one step of each path."""
        starts_then_ends = paths.reshape(-1, 2).T.flatten() - self._offset
        return self._fit(starts_then_ends[None], lag=paths.size // 2)[0]

    def _elasticity(self, estimate: Array) -> float:
        return estimate[2] if self.gamma is None else self.gamma

    def _kernel_arguments(self, estimate: Array) -> tuple[Array, float, Array, float]:
        estimate = checked_estimate(estimate, len(self._names), self)
        return estimate, self._elasticity(estimate), self._levels, self._weight_floor

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations of the mean and of the variance."""
        from simest.auxiliary._euler_kernels import euler_equations

        return euler_equations(self._series(sample), *self._kernel_arguments(estimate), influence=False).T

    def mean_score_batch(self, endogs: Array, estimate: Array) -> Array | None:
        """Score all data sets in one compiled call, unless a subclass has a score of its own."""
        from simest.auxiliary._euler_kernels import euler_mean_scores

        if overrides(self, "score", Euler):
            return None
        return euler_mean_scores(self._rows(endogs), *self._kernel_arguments(estimate))

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        from simest.auxiliary._euler_kernels import euler_equations

        estimate = self.statistics(sample)
        return euler_equations(self._series(sample), *self._kernel_arguments(estimate), influence=True).T

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Continue the first observed rate with the fitted regression."""
        from simest.auxiliary._euler_kernels import euler_path

        noise = np.ascontiguousarray(standard_normals(innovations, (sample.nobs,), self))
        first = sample.endog.flat[0] - self._offset
        drift = estimate[:2].copy()
        path = euler_path(first, drift, self._elasticity(estimate), estimate[-1] ** 0.5, self._levels, noise)
        return path + self._offset

    def __repr__(self) -> str:
        return f"Euler(gamma={self.gamma})"

"""The ARMA model."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_count
from simest.auxiliary.regression import AR
from simest.models.base import NORMAL
from simest.models.markov import StationaryBuiltIn
from simest.models.parameters import Region

# The stationary variance must stay finite at the edge of the parameter space.
EDGE = 1 - 1e-6
# Start values keep their partial autocorrelations below this, by moving the roots outwards in steps.
_LARGEST_START = 0.98
_ROOT_SHRINKAGE = 0.95
# The observations that are needed beyond two for each coefficient.
_SPARE_OBSERVATIONS = 10


def _partial_autocorrelations(coefficients: Array) -> Array:
    from simest.models._arma_kernels import predictors

    return predictors(coefficients.copy()).diagonal(-1)


def _shrunk(coefficients: Array) -> Array:
    """Pull a polynomial's roots away from the unit circle."""
    while not all(abs(partial) < _LARGEST_START for partial in _partial_autocorrelations(coefficients).tolist()):
        coefficients = coefficients * _ROOT_SHRINKAGE ** np.arange(1, len(coefficients) + 1)
    return coefficients


class ARMA(StationaryBuiltIn):
    """A Gaussian ARMA(p, q) process, stationary and invertible.

    The parameters are ``const`` (the mean), ``ar.L1``, ..., ``ma.L1``, ... and ``sigma2``, as in statsmodels.

    Parameters
    ----------
    p, q : int
        The orders of the autoregression and of the moving average.
    constant : bool
        Whether the mean is estimated; if not, it is zero.

    Notes
    -----
    Paths start in the stationary distribution. The default auxiliary model is an AR(p) if q = 0, and else an
    autoregression with p + q + 1 + floor(nobs^(1/4)) lags.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.ARMA(1, 1)
    >>> y = model.generate({"const": 0.0, "ar.L1": 0.5, "ma.L1": 0.3, "sigma2": 1.0}, nobs=500, seed=0)
    >>> results = simest.IndirectInference(y, model, seed=1).fit()
    >>> list(results.params.index)
    ['const', 'ar.L1', 'ma.L1', 'sigma2']
    """

    is_smooth = True
    first_shocks = NORMAL

    def __init__(self, p: int, q: int, constant: bool = True) -> None:
        self.p = check_count(p, "p", 0)
        self.q = check_count(q, "q", 0)
        self.constant = bool(constant)
        bounds: dict[str, tuple[float | None, float | None]] = {}
        if constant:
            bounds["const"] = (None, None)
        for kind, order in (("ar", self.p), ("ma", self.q)):
            for lag in range(1, order + 1):
                # No coefficient of a polynomial with its roots outside the unit circle is larger.
                largest = EDGE * math.comb(order, lag)
                bounds[f"{kind}.L{lag}"] = (-largest, largest)
        super().__init__({**bounds, "sigma2": (0, None)}, NORMAL, dynamic=True, burn=self.q)
        if max(self.p, self.q) > 1:
            self.region = Region(self._margins, "stationary and invertible")

    def _margins(self, theta: Array) -> Array:
        first = int(self.constant)
        ar = theta[first : first + self.p]
        ma = theta[first + self.p : -1]
        partial = np.concatenate([_partial_autocorrelations(ar), _partial_autocorrelations(-ma)])
        return np.concatenate([EDGE - partial, EDGE + partial])

    def prepare(self, sample: Sample) -> ARMA:
        sample.series(repr(self))
        check_variation(sample, 2 * (self.p + self.q) + _SPARE_OBSERVATIONS)
        return self.for_design(sample)

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> AR:
        if self.q == 0:
            return AR(self.p, self.constant)
        return AR(self.p + self.q + 1 + int(sample.nobs**0.25), self.constant)

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Read the coefficients off a long autoregression, whose polynomial is about ar(L) / ma(L)."""
        p = self.p
        q = self.q
        fitted = self.default_auxiliary(sample, short_paths=False).statistics(sample)
        if not np.isfinite(fitted).all():
            raise ValueError("endog follows an exact recursion, so its autoregression is collinear.")
        polynomial = np.concatenate([np.zeros(q), [1.0], -fitted[int(self.constant) : -1]])
        lagged = np.array([polynomial[q - j : len(polynomial) - j] for j in range(q + 1)]).T
        ma = np.zeros(0)
        if q:
            # The product of the long polynomial and ma(L) vanishes beyond lag p.
            ma = -_shrunk(np.linalg.lstsq(lagged[p + 1 :, 1:], lagged[p + 1 :, 0], rcond=None)[0])
        ar = _shrunk(-lagged[1 : p + 1] @ np.concatenate([[1.0], ma]))
        mean = [sample.endog.mean()] if self.constant else []
        return np.concatenate([mean, ar, ma, fitted[-1:]])

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        from simest.models._arma_kernels import arma

        return arma(thetas.copy(), self.p, self.q, shocks)

    def __repr__(self) -> str:
        options = "" if self.constant else ", constant=False"
        return f"ARMA({self.p}, {self.q}{options})"

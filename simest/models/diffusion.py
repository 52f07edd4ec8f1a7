"""Mean-reverting diffusions of a short rate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy import special

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_count, check_number
from simest.auxiliary.euler import Euler, check_positive
from simest.auxiliary.least_squares import large_level
from simest.draws.shocks import Normal
from simest.models.base import NORMAL
from simest.models.built_in import BuiltIn
from simest.models.markov import ShortPaths
from simest.models.parameters import Reparameterization

_SHORTEST = 8
# Reversion that takes a hundred sample lengths is as good as none, and keeps mu finite.
_SLOWEST_REVERSION = 0.01
# Start values keep off the edges of the parameter space: the persistence over one period, the share of the gap to
# the mean that one sub-step closes, and the elasticity, whose correction for reversion is limited too.
_LEAST_START_PERSISTENCE = 0.05
_FASTEST_START_REVERSION = 0.95
_LEAST_START_ELASTICITY = 0.05
_LEAST_MEMORY = 0.5


class DriftCoordinates(Reparameterization):
    """The drift's intercept, which stays finite as kappa falls, and the variance at the mean `level`.

    The drift is taken at `centre`, which is zero unless the rates have a large level.
    """

    def __init__(self, level: float, lower: Array, has_elasticity: bool, centre: float) -> None:
        self.level = level
        self.centre = centre
        self.lower = lower
        self.has_elasticity = has_elasticity

    def to_search(self, theta: Array) -> Array:
        x = theta.copy()
        x[0] = (theta[0] - self.centre) * theta[1]
        if self.has_elasticity:
            x[3] = theta[3] * self.level ** (2 * theta[2])
        return x

    def from_search(self, x: Array) -> Array:
        theta = x.copy()
        theta[0] = self.centre + x[0] / x[1]
        if self.has_elasticity:
            theta[3] = x[3] * self.level ** (-2 * x[2])
        return theta

    def jacobian(self, theta: Array) -> Array:
        slopes = np.eye(len(theta))
        slopes[0, 0] = theta[1]
        slopes[0, 1] = theta[0] - self.centre
        if self.has_elasticity:
            slopes[3, 3] = self.level ** (2 * theta[2])
            slopes[3, 2] = 2 * np.log(self.level) * theta[3] * slopes[3, 3]
        return slopes


class Diffusion(BuiltIn, ShortPaths):
    """dy = kappa (mu - y) dt + sqrt(sigma2) y^gamma dW, by Euler steps from the first observation."""

    _gamma: float | None
    _first: float | None = None
    _level = 1.0

    def __init__(self, dt: float = 1.0, substeps: int = 20) -> None:
        self.dt = check_number(dt, "dt", above=0)
        self.substeps = check_count(substeps, "substeps")
        bounds: dict[str, tuple[float | None, float | None]] = {}
        bounds["mu"] = (None, None) if self._gamma == 0 else (0, None)
        # A faster reversion would overshoot the mean within one sub-step.
        bounds["kappa"] = (0, self.substeps / self.dt)
        if self._gamma is None:
            bounds["gamma"] = (0, None)
        bounds["sigma2"] = (0, None)
        super().__init__(bounds, Normal(self.substeps), dynamic=True)

    def prepare(self, sample: Sample) -> Self:
        check_variation(sample, _SHORTEST)
        if self._gamma != 0:
            check_positive(sample, self)
        y = sample.series(repr(self))
        floor = np.full(len(self.bounds), -np.inf)
        floor[list(self.bounds).index("kappa")] = _SLOWEST_REVERSION / (len(y) * self.dt)
        level = float(y.sum() / len(y))
        # A coordinate has the bounds of its parameter, so only an unbounded mean can be centred.
        centre = float(large_level(y)) if self._gamma == 0 else 0.0
        coordinates = DriftCoordinates(level, floor, has_elasticity=self._gamma is None, centre=centre)
        return self.for_design(sample).copy_with(_first=float(y[0]), _level=level, reparameterization=coordinates)

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Euler:
        return Euler(self._gamma)

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Undo the Euler regression's discretisation bias, as for a Gaussian process."""
        euler = Euler(self._gamma).prepare(sample)
        fitted = euler.statistics(sample)
        persistence = min(max(1 + fitted[1], _LEAST_START_PERSISTENCE), 1 - 2 / sample.nobs)
        reversion = min(1 - persistence ** (1 / self.substeps), _FASTEST_START_REVERSION)
        kappa = known.get("kappa", self.substeps * reversion / self.dt)
        decay = 1 - kappa * self.dt / self.substeps
        weights = decay ** (2 * np.arange(self.substeps))
        spread = weights.sum() * self.dt / self.substeps
        start = {"mu": self._level, "kappa": kappa}
        gamma = self._gamma
        if gamma is None:
            # The level reverts within a period, so its volatility seems to depend less on where it began.
            memory = max(weights[::-1] @ np.sqrt(weights) / weights.sum(), _LEAST_MEMORY)
            gamma = known.get("gamma", max(fitted[2] / memory, _LEAST_START_ELASTICITY))
            start["gamma"] = gamma
        start["sigma2"] = fitted[-1] / spread / euler.reference_level ** (2 * gamma)
        return np.array(list(start.values()))

    def _advance(self, thetas: Array, first: Array | float, shocks: Array) -> Array:
        from simest.models._diffusion_kernels import gaussian_diffusion, positive_diffusion

        starts = np.empty((len(thetas), len(shocks)))
        starts[:] = first
        advance = gaussian_diffusion if self._gamma == 0 else positive_diffusion
        return advance(thetas.copy(), starts, shocks, self.dt / self.substeps)

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        # The shocks of row t lead from period t to t + 1, so the last row's go unused.
        if self._first is None:
            return self._advance(thetas, thetas[:, :1], shocks)[..., 1:]
        return np.ascontiguousarray(self._advance(thetas, self._first, shocks)[..., :-1])

    def control_innovations(self, shocks: Array) -> Array:
        return np.concatenate([[0.0], shocks[:-1].dot(np.full(self.substeps, self.substeps**-0.5))])

    def _stationary(self, theta: Array, first: Array, sample: Sample) -> Array:
        return self.simulate_batch(theta[None], first, sample).reshape(-1)

    def short_paths(self, theta: Array, first: Array, shocks: Array, sample: Sample) -> Array:
        if self.substeps > 1:
            # A reflection gives a period's total shock to its first coordinate, where the points are most even.
            mirror = np.eye(1, self.substeps)[0] - self.substeps**-0.5
            shocks = shocks - (shocks @ mirror)[..., None] * (2 * mirror / (mirror @ mirror))
        return self._advance(theta[None], self._stationary(theta, first, sample), shocks)[0]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dt={self.dt:g})"


_DOC = """{title}

    {equation}

    Parameters
    ----------
    dt : float
        The time between observations, in the unit of ``kappa`` and ``sigma2``.
    substeps : int
        The Euler steps between observations.

    Notes
    -----
    Simulated paths start at the first observation, and those of `generate` at ``mu``. The default auxiliary
    model is `simest.auxiliary.Euler`.{more}

    References
    ----------
    {reference}

    Examples
    --------
    >>> import simest
    >>> model = simest.models.{name}(dt=0.25)
    >>> rate = model.generate(dict(mu=5.0, kappa=0.8, {volatility}), nobs=400, seed=0)
    >>> simest.IndirectInference(rate, model, seed=1).fit().converged
    True
    """
_POSITIVE = """ Where zero is within about eight standard deviations of a sub-step, the
    step turns lognormal with the same mean and variance. Paths thus stay positive and finite, also where the
    Feller condition fails or gamma exceeds one."""


class OrnsteinUhlenbeck(Diffusion):
    __doc__ = _DOC.format(
        title="The Ornstein-Uhlenbeck process (Vasicek 1977), with parameters ``mu``, ``kappa`` and ``sigma2``.",
        equation="dy = kappa (mu - y) dt + sqrt(sigma2) dW",
        more="",
        reference="Vasicek (1977), Journal of Financial Economics 5.",
        name="OrnsteinUhlenbeck",
        volatility="sigma2=1.0",
    )
    _gamma = 0.0
    is_smooth = True
    first_shocks = NORMAL

    def _stationary(self, theta: Array, first: Array, sample: Sample) -> Array:
        mu, kappa, sigma2 = theta
        return mu + np.sqrt(sigma2 / (kappa * (2 - kappa * self.dt / self.substeps))) * first


class CIR(Diffusion):
    __doc__ = _DOC.format(
        title="The square-root process (Cox, Ingersoll and Ross 1985), with ``mu``, ``kappa`` and ``sigma2``.",
        equation="dy = kappa (mu - y) dt + sqrt(sigma2 y) dW",
        more=_POSITIVE,
        reference="Cox, Ingersoll and Ross (1985), Econometrica 53.",
        name="CIR",
        volatility="sigma2=0.2",
    )
    _gamma = 0.5
    first_shocks = NORMAL

    def _stationary(self, theta: Array, first: Array, sample: Sample) -> Array:
        mu, kappa, sigma2 = theta
        scale = sigma2 / (kappa * (2 - kappa * self.dt / self.substeps))
        return scale * special.gammaincinv(mu / scale, special.ndtr(first))


class CKLS(Diffusion):
    __doc__ = _DOC.format(
        title="The diffusion of Chan et al. (1992), with parameters ``mu``, ``kappa``, ``gamma`` and ``sigma2``.",
        equation="dy = kappa (mu - y) dt + sqrt(sigma2) y^gamma dW",
        more=_POSITIVE,
        reference="Chan, Karolyi, Longstaff and Sanders (1992), Journal of Finance 47.",
        name="CKLS",
        volatility="gamma=0.7, sigma2=0.2",
    )
    _gamma = None

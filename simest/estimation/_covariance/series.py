"""The data's own covariance of a series' statistics, for a fit that otherwise takes it from the model."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from simest._data.trials import attempt
from simest._utils.blending import ramp
from simest._utils.linalg import column_norms, sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.methods import default_reps
from simest.estimation._covariance.resampling import Resampler, find_resampler
from simest.estimation._store.evaluator import Evaluator, usable
from simest.inference.resampling import CircularBlock, Scheme
from simest.inference.residual_var import ResidualVAR

_PILOT_REPS = 100
# A scheme gives way to the next as its resamples miss the observed statistics by this many standard deviations.
_OFF_CENTRE = (2.0, 4.0)
# Both schemes take a path that the model always follows, as an epidemic does, for noise. They give way as its
# variance over time reaches that around it, in this many simulated series.
_SHARE_OF_PATH = (0.5, 1.0)
_SERIES = 20
# A response to the regressors is no such path. Lags that decay at these rates describe it.
_DECAYS = (0.0, 0.4, 0.7, 0.9, 0.97)


@dataclass(frozen=True, eq=False)
class SeriesCovariance:
    """The covariances over resamples of each scheme, and the `shares` with which those count.

    The shares sum to less than one if no scheme reproduces the observed statistics.
    """

    schemes: tuple[Scheme, ...] = ()
    matrices: tuple[Array, ...] = ()
    shares: tuple[float, ...] = ()
    reps: int = _PILOT_REPS

    @classmethod
    def pilot(cls, evaluator: Evaluator, estimate: Array, conditional: bool) -> SeriesCovariance:
        """Try a VAR's residuals, and then blocks, which also keep what a VAR leaves out."""
        found = cls()
        theta = estimate if conditional else None
        stationarity = 1 - ramp(_share_of_path(evaluator, estimate), _SHARE_OF_PATH)
        if not stationarity:
            return found
        for scheme in (ResidualVAR(), CircularBlock()):
            rng = generator(evaluator.problem.seed, Stream.DIAGNOSTICS)
            resampled = attempt(functools.partial(_resampled, evaluator, scheme, theta, rng, _PILOT_REPS))
            if resampled is None:
                continue
            resampler, errors = resampled
            soundness = 1 - ramp(resampler.off_centre(errors), _OFF_CENTRE)
            if soundness:
                found = cls(
                    (*found.schemes, resampler.scheme),
                    (*found.matrices, sample_covariance(errors)),
                    (*found.shares, soundness * (stationarity - found.share)),
                )
            if soundness == 1:
                break
        return found

    def measured(self, evaluator: Evaluator, theta: Array | None) -> SeriesCovariance:
        """Return the covariances from as many resamples as a fit takes."""
        reps = default_reps(evaluator.problem)
        if self.reps == reps:
            return self
        rng = generator(evaluator.problem.seed, Stream.COVARIANCE, 0, 2)
        matrices = []
        for scheme, pilot in zip(self.schemes, self.matrices, strict=True):
            resampled = attempt(functools.partial(_resampled, evaluator, scheme, theta, rng, reps))
            matrices.append(pilot if resampled is None else sample_covariance(resampled[1]))
        return replace(self, matrices=tuple(matrices), reps=reps)

    @property
    def share(self) -> float:
        return sum(self.shares)

    @property
    def scheme(self) -> Scheme:
        """The scheme that counts most."""
        return self.schemes[int(np.argmax(self.shares))]

    def in_place_of(self, simulated: Array) -> Array:
        """Return the covariance, with the `simulated` one for the share that no scheme can serve."""
        return (1 - self.share) * simulated + sum(map(np.multiply, self.shares, self.matrices))


def _share_of_path(evaluator: Evaluator, theta: Array) -> float:
    """Return the variance of the model's mean path over that around it, apart from a trend and the regressors."""
    sample = evaluator.data_problem.sample
    datasets = np.array(list(evaluator.fresh_datasets(theta, Stream.DIAGNOSTICS, _SERIES)))
    series = np.nan_to_num(datasets).reshape(_SERIES, sample.nobs, -1)
    # Loaded only here, which keeps the import of simest quick.
    from scipy.signal import lfilter

    lagged = [
        lfilter([1], [1, -decay], np.nan_to_num(sample.regressors), axis=0)
        for decay in _DECAYS
        if sample.exog is not None
    ]
    known = np.column_stack([np.ones(sample.nobs), np.arange(sample.nobs), *lagged])
    basis = linalg.orth(known / column_norms(known))
    series = series - basis @ (basis.T @ series)
    around = series.var(axis=0).mean(axis=0)
    return float(np.max(series.mean(axis=0).var(axis=0) / np.where(around > 0, around, np.inf)))


def _resampled(
    evaluator: Evaluator, scheme: Scheme, theta: Array | None, rng: np.random.Generator, reps: int
) -> tuple[Resampler, Array]:
    resampler = find_resampler(evaluator, scheme, theta, prefer_contributions=False)
    assert resampler is not None
    return resampler, usable(resampler.errors(rng, reps), "the bootstrap")

"""The data's own covariance of a series' statistics, for a fit that otherwise takes it from the model."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from simest._data.trials import attempt
from simest._utils.blending import ramp
from simest._utils.linalg import sample_covariance
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.methods import default_reps
from simest.estimation._covariance.resampling import Resampler, find_resampler
from simest.estimation._store.evaluator import Evaluator, usable
from simest.inference.resampling import CircularBlock, Scheme
from simest.inference.residual_var import ResidualVAR

_PILOT_REPS = 100
# A scheme gives way to the next as its resamples miss the observed statistics by so many standard deviations.
_OFF_CENTRE = (2.0, 4.0)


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
    def pilot(cls, evaluator: Evaluator, theta: Array | None) -> SeriesCovariance:
        """Try a VAR's residuals, and then blocks, which also keep what a VAR leaves out."""
        found = cls()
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
                    (*found.shares, soundness * (1 - found.share)),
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
        matrices = (sample_covariance(_resampled(evaluator, scheme, theta, rng, reps)[1]) for scheme in self.schemes)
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


def _resampled(
    evaluator: Evaluator, scheme: Scheme, theta: Array | None, rng: np.random.Generator, reps: int
) -> tuple[Resampler, Array]:
    resampler = find_resampler(evaluator, scheme, theta, prefer_contributions=False)
    assert resampler is not None
    return resampler, usable(resampler.errors(rng, reps), "the bootstrap")

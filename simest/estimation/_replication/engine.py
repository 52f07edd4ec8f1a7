"""The one loop of replications: draw a sample, and fit it."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simest._parallel.replications import Failure, replicate
from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.draws.seeding import generator
from simest.estimation._fit.fit import Estimated
from simest.estimation._replication.refits import Refit
from simest.estimation._replication.samplers import Sampler
from simest.estimation._store.evaluator import numerics
from simest.estimation._store.logged_results import LoggedResults
from simest.exceptions import ReplicationWarning

# The emulated replications at these quantiles of their distance from the centre are also run live.
CHECKED_QUANTILES = (0.5, 0.8, 0.95)
# They may differ by this many standard errors. A live search on rough moments ends that far from their smooth minimum.
_AGREEMENT = 0.5
_AGREEMENT_IF_ROUGH = 1.0


class Replication(NamedTuple):
    """An estimate, its covariance and J. It `is_solution` if it `converged`, and to a root if it must have one."""

    theta: Array
    cov: Array
    j_statistic: float
    converged: bool
    is_solution: bool
    n_evaluations: int

    def to_numbers(self) -> Array:
        return np.r_[self.theta, self.cov.ravel(), self[2:]]

    @classmethod
    def from_numbers(cls, numbers: Array) -> Replication:
        *_, j_statistic, converged, is_solution, n_evaluations = numbers.tolist()
        size = math.isqrt(len(numbers) - 4)
        cov = numbers[size:-4].reshape(size, size)
        return cls(numbers[:size], cov, j_statistic, bool(converged), bool(is_solution), int(n_evaluations))


class Replications(NamedTuple):
    """The replications that succeeded, and those that did not. `gaps` are those of emulated from live ones."""

    values: list[Replication]
    failures: list[Failure]
    gaps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Engine:
    """Replication i draws from the stream ``(*key, i)`` of the seed."""

    sampler: Sampler
    refit: Refit
    seed: int
    key: tuple[int, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # Bootstrap results keep their engine for replays, and users' lambdas are beyond plain pickle.
        import cloudpickle

        return _revive, (cloudpickle.dumps(vars(self)),)

    def __call__(self, rng: np.random.Generator) -> Replication:
        with numerics():
            fit = self.refit(self.sampler.draw(rng))
            j_statistic = fit.j_test.statistic(self.sampler.misfit)
            final = fit.final
            return Replication(
                final.theta, final.cov.total, j_statistic, fit.converged, fit.is_solution, fit.n_evaluations
            )

    def one(self, index: int) -> Replication:
        return self(generator(self.seed, *self.key, index))

    def run(self, reps: int, checked: tuple[float, ...] = CHECKED_QUANTILES, **run: Any) -> Replications:
        """Run the replications. If they are emulated, those at the quantiles `checked` are also run live."""
        log = self.sampler.base.log
        journal = None if log is None else LoggedResults(log, Replication.to_numbers, Replication.from_numbers)
        outcome = replicate(self, reps, seed=self.seed, key=self.key, journal=journal, **run)
        if self.refit.model is None or not checked:
            return Replications(outcome.values, outcome.failures)
        errors = np.array([replication.theta for replication in outcome.values]) - self.sampler.space.theta
        cov = errors.T @ errors / len(errors)
        order = np.argsort(np.linalg.norm(errors @ whiten(cov).matrix.T, axis=1))
        chosen = dict.fromkeys(order[int(quantile * len(order))] for quantile in checked)
        spreads = np.sqrt(np.maximum(cov.diagonal(), self.refit.earlier.final.cov.total.diagonal()))
        gaps = tuple(self._gap(outcome.indices[i], outcome.values[i], spreads) for i in chosen)
        return Replications(outcome.values, outcome.failures, gaps)

    def _gap(self, index: int, emulated: Replication, spreads: Array) -> float:
        """Return how far the live replication's estimates, and its root of J, lie from the emulated ones."""
        try:
            live = replace(self, refit=replace(self.refit, model=None)).one(index)
        except ValueError:
            return np.inf
        of_estimates = np.abs(live.theta - emulated.theta) / np.where(spreads > 0, spreads, np.inf)
        return float(max(of_estimates.max(), abs(np.sqrt(live.j_statistic) - np.sqrt(emulated.j_statistic))))


def _revive(state: bytes) -> Engine:
    return Engine(**pickle.loads(state))


def agreement(fit: Estimated, gaps: tuple[float, ...]) -> str:
    """Return what a result says of its emulator, and warn if the live model disagrees."""
    if not gaps:
        return ""
    gap = max(gaps)
    text = f"The replications ran on an emulator. {len(gaps)} checks with the live model differ from it by at most"
    text += f" {gap:.2g} standard errors."
    if gap > (_AGREEMENT_IF_ROUGH if fit.minima[0].nonsmooth else _AGREEMENT):
        warn(f"{text} That is too much to rely on. Use emulate=False.", ReplicationWarning)
    return text

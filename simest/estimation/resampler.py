"""Resampling the observed statistics, from their contributions or from the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import column_means, group_sums
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import warn
from simest.auxiliary.moments import Moments
from simest.draws.seeding import Stream
from simest.estimation.contributions import COMPANIONS, Contributions
from simest.estimation.evaluator import Evaluator, usable
from simest.estimation.hac import centred
from simest.estimation.problem import DataProblem
from simest.exceptions import ReplicationWarning
from simest.inference.resampling import IID, CircularBlock, Cluster, Scheme

TIED = "The moments function relies on the rows' places or number, so the data cannot be resampled."


def natural_scheme(problem: DataProblem, serial: bool = False) -> Scheme:
    """Return the resampling scheme that keeps the sample's dependence."""
    sample = problem.sample
    return Cluster() if sample.groups is not None else CircularBlock() if sample.dynamic or serial else IID()


def can_resample(problem: DataProblem) -> bool:
    """Tell whether a moments function sees only the data it is given, and not also labels or regressors by place."""
    sample = problem.sample
    if not isinstance(problem.auxiliary, Moments) or (sample.dynamic and sample.groups is None):
        return True
    rng = np.random.default_rng(0)
    units = rng.permutation(sample.n_groups)
    shuffled = np.argsort(units if sample.groups is None else units[sample.groups], kind="stable")
    try:
        problem.auxiliary._one(sample.take(*natural_scheme(problem).draw(rng, sample.nobs, sample.groups)))
        values = problem.auxiliary._one(sample.take(shuffled))
    except Exception:
        return False
    return bool(np.allclose(values, problem.observed, rtol=1e-6, atol=1e-10 * np.abs(problem.observed).max()))


@dataclass(frozen=True)
class RowResampler:
    """Resamples centred contributions. Lags, regressors and the simulator's design all stay as they are."""

    scheme: Scheme
    rows: Array

    @classmethod
    def of(cls, contributions: Contributions, rows: Array, scheme: Scheme) -> RowResampler:
        columns, clusters = centred(rows), contributions.clusters(len(rows))
        if clusters is not None:
            columns = group_sums(clusters, columns) * (clusters.max() + 1) / len(rows)
        return cls(scheme.tuned(columns.T), columns.T)

    @property
    def _units(self) -> Scheme:
        return IID() if isinstance(self.scheme, Cluster) else self.scheme

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Return the error of a resample's statistics, and its contributions."""
        # Each moment stays contiguous, as the covariances want it.
        rows = self.rows.T.take(self._units.draw(rng, len(self.rows), None)[0], axis=1).T
        return column_means(rows), rows

    def jackknife(self) -> Array:
        n = len(self.rows)
        return np.array([-self.rows[part].sum(axis=0) / (n - len(part)) for part in self._units.jackknife(n, None)])


class DataResampler:
    """Resamples the data. Simulated companions go along, to remove the variation of the regressors."""

    def __init__(self, evaluator: Evaluator, scheme: Scheme, theta: Array | None) -> None:
        assert isinstance(evaluator.problem, DataProblem)
        self.problem, sample = evaluator.problem, evaluator.problem.sample
        self.scheme = scheme.tuned(sample.endog.reshape(sample.nobs, -1))
        batches = [] if theta is None else evaluator.batches(Stream.CONDITIONAL, COMPANIONS, None)
        self.companions = [endog for batch in batches for endog in evaluator.datasets(theta, batch)]  # type: ignore[arg-type]
        self.centre = self._value(np.arange(sample.nobs), None)

    def _value(self, rows: Array, groups: Array | None) -> Array:
        part, statistics, count = (
            self.problem.sample.take(rows, groups),
            self.problem.auxiliary._one,
            len(self.companions),
        )
        if not count:
            return statistics(part)
        total = sum(statistics(part.with_endog(endog[rows])) for endog in self.companions)
        return (count * statistics(part) - total) / np.sqrt(count * (count + 1))

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Return the error of a resample's statistics."""
        sample = self.problem.sample
        return self._value(*self.scheme.draw(rng, sample.nobs, sample.groups)) - self.centre, None

    def jackknife(self) -> Array:
        sample = self.problem.sample
        parts = self.scheme.jackknife(sample.nobs, sample.groups)
        return np.array([self._value(np.setdiff1d(np.arange(sample.nobs), part), None) for part in parts])


Resampler = RowResampler | DataResampler


def errors(resampler: Resampler, names: list[str], rng: np.random.Generator, reps: int, check: bool = True) -> Array:
    """Return the errors of `reps` resamples. With `check`, say if they are far off centre."""
    values = usable(stack(lambda _: resampler.draw(rng)[0], range(reps), names), "the bootstrap")
    blocks = isinstance(resampler, DataResampler) and not isinstance(resampler.scheme, IID | Cluster)
    if check and blocks and np.any(np.abs(values.mean(axis=0)) > 1.5 * values.std(axis=0)):
        warn(
            "The joins between blocks distort the statistics, so this bootstrap does not hold. Return contributions "
            'from the moments function, or use cov_type="simulated" and scheme="parametric".',
            ReplicationWarning,
        )
    return values

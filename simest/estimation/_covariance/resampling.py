"""Resampling the observed statistics, from their contributions or from the data."""

from __future__ import annotations

import copy
import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from simest._utils.linalg import centred, column_means, group_sums
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import warn
from simest.draws.seeding import Stream
from simest.estimation._covariance.contributions import N_COMPANIONS, conditional_contributions
from simest.estimation._covariance.influence_check import has_influence_functions
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.statistics import MISMATCH_ERRORS
from simest.estimation._store.evaluator import Evaluator, usable
from simest.estimation._store.log import Log
from simest.exceptions import ReplicationWarning
from simest.inference.block_length import influence_of_rows
from simest.inference.resampling import IID, Cluster, Scheme

TIED = "The moments function relies on the rows' places or number, so the data cannot be resampled."
# Resamples whose mean error is more than this many of their standard deviations are distorted.
_OFF_CENTRE = 1.5


class Resample(NamedTuple):
    """The error of a resample's statistics, and its contributions if those were resampled."""

    error: Array
    contributions: Array | None = None


@dataclass(frozen=True)
class Resampler(ABC):
    """A source of errors that are distributed like that of the observed statistics."""

    problem: DataProblem
    scheme: Scheme

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Resample: ...

    @abstractmethod
    def jackknife(self) -> Array:
        """Return the statistics, up to a constant, with each unit left out in turn."""

    @property
    def joins_blocks(self) -> bool:
        """Whether the statistics see stretches of a series joined end to end."""
        return False

    @property
    def effective_df(self) -> float:
        """The independent pieces of the data: its rows or groups, or 1.5 for each block as for Bartlett's kernel."""
        length = getattr(self.scheme, "length", None)
        return self.problem.n_units - 1 if length is None else 1.5 * self.problem.nobs / length

    def errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the errors of `reps` resamples, with NaN for those that have no statistics."""
        return stack(lambda _: self.draw(rng).error, range(reps), self.problem.moment_names)

    def checked_errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the finite errors of `reps` resamples, and say if they are far off centre."""
        errors = usable(self.errors(rng, reps), "the bootstrap")
        if self.joins_blocks and np.any(np.abs(errors.mean(axis=0)) > _OFF_CENTRE * errors.std(axis=0)):
            warn(
                "The joins between blocks distort the statistics, so this bootstrap does not hold. Return "
                'contributions from the moments function, or use cov_type="simulated" and scheme="parametric".',
                ReplicationWarning,
            )
        return errors


@dataclass(frozen=True)
class ContributionResampler(Resampler):
    """Resamples centred contributions. Lags, regressors and the simulator's design all stay as they are."""

    rows: Array

    @classmethod
    def of(cls, evaluator: Evaluator, scheme: Scheme, theta: Array | None) -> Self:
        problem = evaluator.data_problem
        rows = problem.observed_contributions
        if theta is not None:
            rows, _ = conditional_contributions(evaluator, theta, top_up=True)
        assert rows is not None
        columns = centred(rows)
        clusters = problem.clusters(len(rows))
        if clusters is not None:
            columns = group_sums(clusters, columns) * (clusters.max() + 1) / len(rows)
        return cls(problem, scheme.tuned(columns.T), columns.T)

    @property
    def _scheme_of_rows(self) -> Scheme:
        """Each cluster is one row by now."""
        return IID() if isinstance(self.scheme, Cluster) else self.scheme

    def draw(self, rng: np.random.Generator) -> Resample:
        chosen, _ = self._scheme_of_rows.draw(rng, len(self.rows), None)
        # Each moment stays contiguous, as the covariances want it.
        rows = self.rows.T.take(chosen, axis=1).T
        return Resample(column_means(rows), rows)

    def jackknife(self) -> Array:
        n_rows = len(self.rows)
        parts = self._scheme_of_rows.jackknife(n_rows, None)
        return np.array([-self.rows[part].sum(axis=0) / (n_rows - len(part)) for part in parts])


@dataclass(frozen=True)
class DataResampler(Resampler):
    """Resamples the data. Simulated `companions` go along, to remove the variation of the regressors."""

    companions: list[Array]
    centre: Array
    log: Log | None

    @classmethod
    def of(cls, evaluator: Evaluator, scheme: Scheme, theta: Array | None) -> Self:
        problem = evaluator.data_problem
        sample = problem.sample
        companions = []
        if theta is not None:
            companions = list(evaluator.fresh_datasets(theta, Stream.CONDITIONAL, N_COMPANIONS))
        centre = _contrast(problem, companions, np.arange(sample.nobs), None)
        series = sample.endog.reshape(sample.nobs, -1)
        if scheme.is_automatic:
            series = influence_of_rows(
                lambda rows: problem.statistics.of(sample.take(rows)), sample.nobs, problem.moment_names
            )
        scheme = scheme.tuned(series)
        return cls(problem, scheme, companions, centre, evaluator.log)

    @property
    def joins_blocks(self) -> bool:
        return not isinstance(self.scheme, IID | Cluster)

    def draw(self, rng: np.random.Generator) -> Resample:
        sample = self.problem.sample
        rows, groups = self.scheme.draw(rng, sample.nobs, sample.groups)
        return Resample(_contrast(self.problem, self.companions, rows, groups) - self.centre)

    def errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the errors of `reps` resamples. Those of a log are taken if the first of them repeats."""
        if self.log is None:
            return super().errors(rng, reps)
        advanced = copy.deepcopy(rng)
        label = self._label(advanced, reps)
        first = super().errors(rng, 1)
        errors = self.log.resamples(label, first[0])
        if errors is None:
            errors = np.vstack([first, super().errors(rng, reps - 1)])
            self.log.file.add_resamples(label, errors)
        rng.bit_generator.state = advanced.bit_generator.state
        return errors

    def _label(self, rng: np.random.Generator, reps: int) -> str:
        """Return a digest of the data and of the rows that the resamples take."""
        sample = self.problem.sample
        digest = hashlib.sha256()
        for values in (sample.endog, sample.exog, sample.groups, sample.weights, *self.companions):
            digest.update(b"" if values is None else values.tobytes())
        for _ in range(reps):
            digest.update(np.asarray(self.scheme.draw(rng, sample.nobs, sample.groups)[0]).tobytes())
        return digest.hexdigest()

    def jackknife(self) -> Array:
        sample = self.problem.sample
        kept = (
            np.setdiff1d(np.arange(sample.nobs), part) for part in self.scheme.jackknife(sample.nobs, sample.groups)
        )
        return np.array([_contrast(self.problem, self.companions, rows, None) for rows in kept])


def _contrast(problem: DataProblem, companions: list[Array], rows: Array, groups: Array | None) -> Array:
    """Return the statistics of some rows, less the companions' mean, scaled to the variance of one data set."""
    resample = problem.sample.take(rows, groups)
    statistics = problem.statistics.of(resample)
    count = len(companions)
    if not count:
        return statistics
    total = sum(problem.statistics.of(resample.with_endog(endog[rows])) for endog in companions)
    return (count * statistics - total) / np.sqrt(count * (count + 1))


def checked_scheme(problem: DataProblem, scheme: Scheme, argument: str) -> Scheme:
    """Refuse a scheme that does not suit the groups."""
    if isinstance(scheme, Cluster) and problem.sample.groups is None:
        raise ValueError(f'{argument}="cluster" needs a fit with groups=.')
    if problem.sample.groups is not None and not isinstance(scheme, Cluster):
        raise ValueError(f'The fit has groups, which {scheme} would split. Use {argument}="cluster".')
    return scheme


def can_resample_data(problem: DataProblem) -> bool:
    """Tell whether a moments function sees only the data it is given, and not also labels or regressors by place."""
    if problem.statistics.plug_in.self_contained or problem.is_one_series:
        return True
    sample = problem.sample
    rng = np.random.default_rng(0)
    ranks = rng.permutation(sample.n_groups)
    if sample.groups is not None:
        ranks = ranks[sample.groups]
    try:
        problem.statistics.of(sample.take(*problem.resampling_scheme.draw(rng, sample.nobs, sample.groups)))
        shuffled = problem.statistics.of(sample.take(np.argsort(ranks, kind="stable")))
    except MISMATCH_ERRORS:
        return False
    return bool(np.allclose(shuffled, problem.observed, rtol=1e-6, atol=1e-10 * np.abs(problem.observed).max()))


def find_resampler(
    evaluator: Evaluator, scheme: Scheme, theta: Array | None, prefer_contributions: bool
) -> Resampler | None:
    """Return a way to resample the statistics, conditional on the regressors at `theta` if it is given."""
    problem = evaluator.data_problem
    if prefer_contributions and has_influence_functions(problem):
        return ContributionResampler.of(evaluator, scheme, theta)
    if can_resample_data(problem):
        return DataResampler.of(evaluator, scheme, theta)
    if has_influence_functions(problem):
        return ContributionResampler.of(evaluator, scheme, theta)
    return None


def resampler_of_simulated(evaluator: Evaluator, scheme: Scheme, theta: Array | None, endog: Array) -> Resampler | None:
    """Return a resampler, with a tuned scheme, for a simulated data set in the place of the observed one."""
    problem = evaluator.data_problem
    observed = problem.statistics_of(endog[None])[0]
    if not np.isfinite(observed).all():
        return None
    simulated = Evaluator(
        replace(problem, sample=problem.sample.with_endog(endog), observed=observed), log=evaluator.log
    )
    resampler = find_resampler(simulated, scheme, theta, prefer_contributions=problem.sample.dynamic)
    evaluator.count(simulated.n_simulations)
    return resampler

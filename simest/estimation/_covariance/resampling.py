"""Resampling the observed statistics, from their contributions or from the data."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from simest._utils.linalg import centred, column_means, group_sums
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import warn
from simest.draws.seeding import Stream, new_seed
from simest.estimation._covariance.contributions import N_CONDITIONING_SETS, conditional_contributions
from simest.estimation._covariance.influence_check import has_influence_functions
from simest.estimation._covariance.logged import logged_statistics
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.statistics import MISMATCH_ERRORS
from simest.estimation._store.evaluator import Evaluator, usable
from simest.estimation._store.log import Log
from simest.exceptions import ReplicationWarning
from simest.inference.block_length import influence_of_rows
from simest.inference.resampling import IID, Cluster, Scheme
from simest.inference.residual_var import FittedVAR, ResidualVAR

TIED = "The moments function relies on the rows' places or number, so the data cannot be resampled."
_ROUNDING = 1e-10


class Resample(NamedTuple):
    """The error of a resample's statistics, and its contributions or the rows of the data that were drawn."""

    error: Array
    contributions: Array | None = None
    rows: Array | None = None


@dataclass(frozen=True)
class Resampler(ABC):
    """A source of errors that are distributed like that of the observed statistics.

    They are distorted if their mean is more than `most_off_centre` of their standard deviations.
    """

    problem: DataProblem
    scheme: Scheme

    most_off_centre: ClassVar[float] = 1.5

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
    def distortion(self) -> str:
        """The warning about errors that are off centre, if the scheme can cause that."""
        if not self.joins_blocks:
            return ""
        return (
            "The joins between blocks distort the statistics, so this bootstrap does not hold. Return "
            "contributions from the moments function, or use simest.inference.ResidualVAR() in place of blocks."
        )

    @property
    def effective_df(self) -> float:
        """The independent pieces of the data: its rows or groups, or 1.5 for each block as for Bartlett's kernel."""
        length = getattr(self.scheme, "length", None)
        return self.problem.n_units - 1 if length is None else 1.5 * self.problem.nobs / length

    def centred(self, rng: np.random.Generator, reps: int) -> Resampler:
        """Return a resampler whose errors have the mean zero. If that must be measured, it takes `reps` resamples."""
        return self

    def off_centre(self, errors: Array) -> float:
        """Return the largest mean of the errors, in their standard deviations."""
        spreads = errors.std(axis=0) + _ROUNDING * np.abs(self.problem.observed)
        return float(np.max(np.abs(errors.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)))

    def errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the errors of `reps` resamples, with NaN for those that have no statistics."""
        return stack(lambda _: self.draw(rng).error, range(reps), self.problem.moment_names)

    def checked_errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the finite errors of `reps` resamples, and say if they are far off centre."""
        errors = usable(self.errors(rng, reps), "the bootstrap")
        if self.distortion and self.off_centre(errors) > self.most_off_centre:
            warn(self.distortion, ReplicationWarning)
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
    """Resamples the data. Simulated `conditioning_sets` go along, to remove the variation of the regressors."""

    conditioning_sets: list[Array]
    centre: Array
    log: Log | None

    @classmethod
    def of(cls, evaluator: Evaluator, scheme: Scheme, theta: Array | None) -> Self:
        problem = evaluator.data_problem
        sample = problem.sample
        conditioning_sets = []
        if theta is not None:
            conditioning_sets = list(evaluator.fresh_datasets(theta, Stream.CONDITIONAL, N_CONDITIONING_SETS))
        centre = _contrast(problem, conditioning_sets, np.arange(sample.nobs), None)
        series = sample.endog.reshape(sample.nobs, -1)
        if scheme.is_automatic:
            series = influence_of_rows(
                lambda rows: problem.statistics.of(sample.take(rows)), sample.nobs, problem.moment_names
            )
        scheme = scheme.tuned(series)
        return cls(problem, scheme, conditioning_sets, centre, evaluator.log)

    @property
    def joins_blocks(self) -> bool:
        return not isinstance(self.scheme, IID | Cluster)

    def draw(self, rng: np.random.Generator) -> Resample:
        sample = self.problem.sample
        rows, groups = self.scheme.draw(rng, sample.nobs, sample.groups)
        return Resample(_contrast(self.problem, self.conditioning_sets, rows, groups) - self.centre, rows=rows)

    def errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the errors of `reps` resamples. Those of a log are taken if the first of them repeats."""
        sample = self.problem.sample
        advanced = copy.deepcopy(rng)

        def choices() -> Iterator[Array]:
            yield from self.conditioning_sets
            for _ in range(reps):
                yield self.scheme.draw(advanced, sample.nobs, sample.groups)[0]

        def compute(chosen: slice) -> Array:
            return Resampler.errors(self, rng, len(range(reps)[chosen]))

        errors = logged_statistics(self.log, sample, choices, compute)
        if self.log is not None:
            rng.bit_generator.state = advanced.bit_generator.state
        return errors

    def jackknife(self) -> Array:
        sample = self.problem.sample
        kept = (
            np.setdiff1d(np.arange(sample.nobs), part) for part in self.scheme.jackknife(sample.nobs, sample.groups)
        )
        return np.array([_contrast(self.problem, self.conditioning_sets, rows, None) for rows in kept])


@dataclass(frozen=True)
class VARResampler(Resampler):
    """Builds new series from a fitted VAR, with the regressors as they are."""

    var: FittedVAR
    centre: Array
    log: Log | None

    # A least-squares VAR is less persistent than the data, which moves the resamples a little in any case.
    most_off_centre: ClassVar[float] = 3.0

    @classmethod
    def of(cls, evaluator: Evaluator, scheme: ResidualVAR) -> Self:
        problem = evaluator.data_problem
        var = FittedVAR.of(scheme, problem.sample.endog, problem.sample.exog)
        return cls(problem, var.scheme, var, problem.observed, evaluator.log)

    @property
    def distortion(self) -> str:
        return "The VAR does not reproduce the statistics, so this bootstrap does not hold. Take more lags, or blocks."

    def draw(self, rng: np.random.Generator) -> Resample:
        resample = self.problem.sample.with_endog(self.var.simulate(rng))
        try:
            return Resample(self.problem.statistics.of(resample) - self.centre)
        except Exception:
            # A VAR can leave the range of the data, which a user's function may refuse with any error.
            return Resample(np.full(len(self.centre), np.nan))

    def errors(self, rng: np.random.Generator, reps: int) -> Array:
        """Return the errors of `reps` resamples. Those of a log are taken if the first of them repeats."""
        own = np.random.default_rng(seed := new_seed(rng))

        def compute(chosen: slice) -> Array:
            return Resampler.errors(self, own, len(range(reps)[chosen]))

        return logged_statistics(
            self.log, self.problem.sample, lambda: [np.array([seed, reps]), self.var.path], compute
        )

    def centred(self, rng: np.random.Generator, reps: int) -> Resampler:
        return replace(self, centre=self.centre + self.checked_errors(rng, reps).mean(axis=0))

    def jackknife(self) -> Array:
        return DataResampler(self.problem, self.scheme, [], self.centre, None).jackknife()


def _contrast(problem: DataProblem, conditioning_sets: list[Array], rows: Array, groups: Array | None) -> Array:
    """Return the statistics of some rows, less the conditioning sets' mean, scaled to the variance of one data set."""
    resample = problem.sample.take(rows, groups)
    statistics = problem.statistics.of(resample)
    count = len(conditioning_sets)
    if not count:
        return statistics
    total = sum(problem.statistics.of(resample.with_endog(endog[rows])) for endog in conditioning_sets)
    return (count * statistics - total) / np.sqrt(count * (count + 1))


def checked_scheme(problem: DataProblem, scheme: Scheme, argument: str) -> Scheme:
    """Refuse a scheme that does not suit the groups."""
    if isinstance(scheme, Cluster) and problem.sample.groups is None:
        raise ValueError(f'{argument}="cluster" needs a fit with groups=.')
    if problem.sample.groups is not None and not isinstance(scheme, Cluster):
        raise ValueError(f'The fit has groups, which {scheme} would split. Use {argument}="cluster".')
    if isinstance(scheme, ResidualVAR) and not problem.sample.dynamic:
        raise ValueError("ResidualVAR needs a time series. Declare one with dynamic=True.")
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
    if isinstance(scheme, ResidualVAR):
        return VARResampler.of(evaluator, scheme)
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

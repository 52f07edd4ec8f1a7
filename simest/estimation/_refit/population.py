"""The population of a bootstrap: where its samples come from, and how each is fitted."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._utils.aliases import alias_index
from simest._utils.linalg import pseudo_inverse
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count, warn
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._covariance.resampling import TIED, Resampler, checked_scheme, find_resampler
from simest.estimation._fit.fit import Fit, WarmStart
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.published import PublishedProblem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._refit.refitter import Refitter
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.exceptions import ReplicationWarning
from simest.inference.bootstrap import jackknife_acceleration
from simest.inference.resampling import IID, SCHEMES, CircularBlock, Cluster, Scheme, resolve_scheme

_PURPOSE = "The bootstrap"
# The mean statistics only guide a parametric replication's first step, so few simulations serve. Where they recentre
# resamples, their error shifts every replication: their number then follows the replications', within this range.
_SETS_TO_GUIDE = 10
_SETS_TO_RECENTRE = (100, 400)
_REPS_TO_CHECK_JOINS = 40
# A misfit matters if it changes a standard error by this factor.
_MISFIT_MATTERS = 1.25
# A step goes at most this share of the way to a bound.
_SHARE = 0.9


class Replication(NamedTuple):
    theta: Array
    cov: Array
    j_statistic: float
    converged: bool


@dataclass(frozen=True)
class Population:
    """A population in which `space.theta` is true, and the estimator that is repeated on its samples.

    Without a `scheme` the samples are simulated. With a `resampler` only the statistics are resampled, and else the
    rows of the data. The model misses the population's moments by `misfit`.
    """

    base: Refitter
    space: ParameterSpace
    scheme: Scheme | None
    resampler: Resampler | None
    warm: WarmStart
    misfit: Array | float = 0.0

    @classmethod
    def of(
        cls,
        base: Refitter,
        theta: Array,
        scheme: str | Scheme | None,
        reps: int,
        seed: int,
        steps: int | None,
        keep_misfit: bool,
    ) -> Population:
        """With `keep_misfit`, resamples of data that reject the model are not recentred (Lee 2014)."""
        if steps is not None:
            steps = check_count(steps, "steps")
        is_from_targets = base.problem.known_covariance is not None
        if is_from_targets:
            _check_targets(base, scheme)
        chosen = None if is_from_targets else _choose_scheme(base, scheme)
        resampler = None
        if chosen is not None and not _can_refit_data(base, chosen):
            resampler = _choose_resampler(base, chosen, scheme is None, seed)
            chosen = None if resampler is None else resampler.scheme
        is_resampled = is_from_targets or chosen is not None
        n_sets = int(np.clip(reps, *_SETS_TO_RECENTRE)) if is_resampled else _SETS_TO_GUIDE
        if is_from_targets and not base.fit.noise.for_weights.simulation.any():
            n_sets = 1
        warm = WarmStart(base.fit, base.expected(theta, seed, n_sets), steps)
        kind = _OfTargets if is_from_targets else cls
        population = kind(base, base.space(theta), chosen, resampler, warm)
        return population._with_misfit(is_resampled, seed) if keep_misfit else population

    def _with_misfit(self, is_resampled: bool, seed: int) -> Population:
        fit = self.base.fit
        if fit.misspecification is None:
            return self
        if not is_resampled or self.warm.steps is not None:
            _warn_if_misfit_matters(fit)
            return self
        # A Gauss-Newton step of a loose search would ignore the curvature.
        warm = replace(self.warm, exact=True, keeps_misfit=True)
        return replace(self, warm=warm, misfit=_misfit_of_population(self.base, seed))

    def __str__(self) -> str:
        return "parametric" if self.scheme is None else str(self.scheme)

    def __reduce__(self) -> tuple[Any, ...]:
        # Bootstrap results keep their population for replays, and users' lambdas are beyond plain pickle.
        import cloudpickle

        return _revive, (type(self), cloudpickle.dumps(vars(self)))

    def _draw(self, rng: np.random.Generator) -> tuple[Problem, WarmStart]:
        """Draw a sample. Resampled statistics are shifted, so that the estimate is their true value."""
        problem = self.base.data(_PURPOSE)
        sample = problem.sample
        assert self.warm.expected is not None
        shift = self.warm.expected + self.misfit - problem.observed
        if self.resampler is not None:
            error, rows = self.resampler.draw(rng)
            if not np.isfinite(error).all():
                raise ValueError("The resampled moments are NaN or infinite.")
            return problem.resampled(new_seed(rng), shift + error, rows), self.warm
        if self.scheme is None:
            drawn = problem.like(problem.fresh_sample(self.space.theta, rng), new_seed(rng))
        else:
            resample = sample.take(*self.scheme.draw(rng, sample.nobs, sample.groups))
            drawn = replace(problem.like(resample, new_seed(rng)), shift=shift)
        if not problem.matches_score or self.warm.steps:
            return drawn, self.warm
        # The score is now taken at the new data's estimate, which moves it by their mean score at the old one.
        # That only guides a search: as the first of a few steps it would narrow the spread in short samples.
        return drawn, replace(self.warm, expected=self.warm.expected - problem.statistics.of(drawn.sample))

    def _fit(self, rng: np.random.Generator) -> Fit:
        with numerics():
            problem, warm = self._draw(rng)
            return self.base.repeat(problem, self.base.recalibrated(self.space, rng), warm)

    def replicate(self, rng: np.random.Generator) -> Replication:
        """Draw a sample and fit it."""
        fit = self._fit(rng)
        with numerics():
            j_statistic = fit.j_test.statistic(self.misfit) if fit.j_test.df > 0 else np.nan
            return Replication(fit.final.theta, fit.final.cov.total, j_statistic, fit.converged)

    def replay(self, seed: int, index: int) -> pd.Series:
        """Return the estimates of one replication again."""
        population = replace(self, base=self.base.confirmed())
        fit = population._fit(generator(seed, Stream.BOOTSTRAP, index))
        return pd.Series(fit.final.theta, index=alias_index(self.space.names))

    def acceleration(self) -> Array:
        """Jackknife the estimator's linear approximation, which needs no search."""
        resampler = self.resampler
        if resampler is None:
            resampler = _find_resampler(self.base.confirmed(), self.base.data(_PURPOSE).resampling_scheme)
        if resampler is None:
            raise ValueError(f'{TIED} A BCa interval needs that; use method="percentile".')
        with numerics():
            return jackknife_acceleration(resampler.jackknife() @ self.base.fit.final.sensitivity.T)


class _OfTargets(Population):
    """The population of a fit from moments, whose sources are resampled each by itself."""

    @property
    def _problem(self) -> PublishedProblem:
        assert isinstance(self.base.problem, PublishedProblem)
        return self.base.problem

    def __str__(self) -> str:
        return "resampled targets"

    def _draw(self, rng: np.random.Generator) -> tuple[Problem, WarmStart]:
        assert self.warm.expected is not None
        shift = self.warm.expected + self.misfit - self._problem.observed
        return self._problem.resampled(rng, new_seed(rng), shift), self.warm

    def acceleration(self) -> Array:
        if any(source.draw_error is not None for source in self._problem.sources):
            raise ValueError(
                'A BCa interval needs Targets that are means of independent units. Use method="percentile".'
            )
        final = self.base.fit.final
        influences = final.sensitivity @ self._problem.influences
        with numerics():
            return np.nan_to_num(np.sum(influences**3, axis=1) / (6 * final.textbook_cov.total.diagonal() ** 1.5))


def _check_targets(base: Refitter, scheme: str | Scheme | None) -> None:
    if base.problem.nobs is None:
        raise ValueError(f"{_PURPOSE} needs the data. Give from_moments simest.Targets.from_data(...).")
    if len(base.problem.scales_without_correlations):
        raise ValueError(f"{_PURPOSE} needs the moments' correlations. Give Targets cov= or independent=True.")
    if scheme is not None:
        raise ValueError("scheme does not apply to Targets, which are resampled as their cov_type says.")


def _revive(kind: type[Population], state: bytes) -> Population:
    return kind(**pickle.loads(state))


def _misfit_of_population(base: Refitter, seed: int) -> Array:
    """Return the data's misfit, less the little that a move of the estimate would remove in endless simulations.

    The estimate solves G'Wr = 0 with the Jacobian of its own draws. Each replication has other draws.
    """
    final = base.fit.final
    assert base.fit.misspecification is not None
    moves = base.fit.misspecification.moves

    n_sets = _SETS_TO_RECENTRE[1] if final.moment_cov.simulation.any() else 1

    def expected(move: Array) -> Array:
        x = final.point.x + final.space.reach(final.point.x, move, _SHARE) * move
        return base.expected(final.space.expand(x), seed, n_sets)

    slopes = np.transpose([expected(move) - expected(-move) for move in moves])
    misfit = base.problem.observed - final.point.moments
    root = final.criterion.root
    return misfit - slopes @ pseudo_inverse(root @ slopes) @ root @ misfit


def _warn_if_misfit_matters(fit: Fit) -> None:
    textbook = replace(fit.final, corrected_cov=None).inflated(fit.distributions.inflation).cov.total.diagonal()
    ratios = np.sqrt(fit.final.cov.total.diagonal()[textbook > 0] / textbook[textbook > 0])
    if np.any(np.abs(np.log(ratios)) > np.log(_MISFIT_MATTERS)):
        warn(
            "J rejects the model, and this bootstrap describes a population that the model fits, so its spread is not "
            "that of the estimates. Use the fit's own standard errors, or a resampling scheme without steps=.",
            ReplicationWarning,
        )


def _choose_scheme(base: Refitter, scheme: str | Scheme | None) -> Scheme | None:
    """Return the resampling scheme, or None for the parametric bootstrap."""
    problem = base.data(_PURPOSE)
    if scheme is None:
        # Blocks cannot refit the estimate at which a score is taken, and without that large errors have no root.
        if problem.matches_score and problem.sample.dynamic:
            return None
        if base.fit.noise.data.scheme is not None:
            return base.fit.noise.data.scheme
        if base.fit.noise.method.name == "hac" and problem.sample.groups is None:
            return CircularBlock()
        return problem.resampling_scheme
    if isinstance(scheme, str):
        check_choice(scheme, "scheme", ("parametric", *SCHEMES))
    if scheme == "parametric":
        return None
    return checked_scheme(problem, resolve_scheme(scheme), "scheme")


def _can_refit_data(base: Refitter, scheme: Scheme) -> bool:
    """Tell whether a plug-in can be refitted to resampled rows, with the simulator following the new design.

    Users' functions may hold regressors, labels or a sample size of their own. There, and for time series,
    only the statistics are resampled.
    """
    problem = base.data(_PURPOSE)
    if not problem.statistics.plug_in.self_contained or not isinstance(scheme, IID | Cluster) or problem.sample.dynamic:
        return False
    has_design = base.fit.noise.method.conditional or problem.sample.groups is not None
    return problem.model.self_contained or not has_design


def _find_resampler(base: Refitter, scheme: Scheme) -> Resampler | None:
    theta = base.theta if base.fit.noise.method.conditional else None
    with numerics():
        return find_resampler(Evaluator(base.problem), scheme, theta, prefer_contributions=True)


def _choose_resampler(base: Refitter, scheme: Scheme, is_default: bool, seed: int) -> Resampler | None:
    """Return a resampler of the statistics. Where there is no sound one, the default is to simulate."""
    resampler = _find_resampler(base, scheme)
    if is_default and (resampler is None or resampler.joins_blocks):
        return None
    if resampler is None:
        raise ValueError(f'{TIED} Pass what it needs as exog=, or use scheme="parametric".')
    if resampler.joins_blocks:
        resampler.checked_errors(generator(seed, Stream.PROBE), _REPS_TO_CHECK_JOINS)
    return resampler

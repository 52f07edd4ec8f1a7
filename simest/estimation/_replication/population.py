"""The population of a bootstrap: which sampler a scheme stands for, and how far it keeps the model's misfit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simest._utils.linalg import pseudo_inverse
from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.resampling import TIED, checked_scheme
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.samplers import (
    PURPOSE,
    Parametric,
    ResampledRows,
    ResampledStatistics,
    ResampledTargets,
    Sampler,
    resampler_of,
)
from simest.estimation._search.surface import ROOM
from simest.estimation._store.evaluator import numerics
from simest.inference.resampling import IID, SCHEMES, CircularBlock, Cluster, Scheme, resolve_scheme

# The mean statistics only guide a parametric replication's first step, so few simulations serve. Where they recentre
# resamples, their error shifts every replication: their number then follows the replications', within this range.
_SETS_TO_GUIDE = 10
_SETS_TO_RECENTRE = (100, 400)
_REPS_TO_CHECK_JOINS = 40


def population(base: Refitter, theta: Array, scheme: str | Scheme | None, reps: int, seed: int) -> Sampler:
    """Return the sampler of a population that the model fits at `theta`."""
    kind = _kind(base, scheme, seed)
    n_sets = _SETS_TO_GUIDE if kind is Parametric else int(np.clip(reps, *_SETS_TO_RECENTRE))
    if kind is ResampledTargets and not base.fit.noise.for_weights.simulation.any():
        n_sets = 1
    expected = base.expected(theta, seed, n_sets)
    return kind(
        base=base, space=base.space(theta), expected=expected, reestimated=base.fit.assessment.diagnostics.doubt
    )


def with_misfit(sampler: Sampler, seed: int) -> Sampler:
    """Return the population that the model misses as it misses the data (Lee 2014), as far as the fit allows for that.

    The estimate solves G'Wr = 0 with the Jacobian of its own draws, and each replication has other draws. So the
    misfit is the data's, less the little that a move of the estimate would remove in endless simulations.
    """
    base = sampler.base
    final = base.fit.final
    assert base.fit.misspecification is not None
    n_sets = _SETS_TO_RECENTRE[1] if final.moment_cov.simulation.any() else 1

    def expected(move: Array) -> Array:
        x = final.point.x + final.space.reach(final.point.x, move, ROOM) * move
        return base.expected(final.space.expand(x), seed, n_sets)

    slopes = np.transpose([expected(move) - expected(-move) for move in base.fit.misspecification.moves])
    misfit = base.problem.observed - final.point.moments
    root = final.criterion.root
    misfit = misfit - slopes @ pseudo_inverse(root @ slopes) @ root @ misfit
    allowance = base.fit.allowance
    return replace(sampler, misfit=allowance * misfit, reestimated=max(sampler.reestimated, allowance))


def _kind(base: Refitter, scheme: str | Scheme | None, seed: int) -> Callable[..., Sampler]:
    if base.problem.known_covariance is not None:
        _check_targets(base, scheme)
        return ResampledTargets
    chosen = _choose_scheme(base, scheme)
    if chosen is None:
        return Parametric
    if _can_refit_data(base, chosen):
        return functools.partial(ResampledRows, scheme=chosen)
    resampler = resampler_of(base, chosen)
    # Blocks of data are the default only where the fit has found that they keep the statistics.
    if scheme is None and (resampler is None or (resampler.joins_blocks and not _rests_on_series(base))):
        return Parametric
    if resampler is None:
        raise ValueError(f'{TIED} Pass what it needs as exog=, or use scheme="parametric".')
    rng = generator(seed, Stream.PROBE)
    with numerics():
        if resampler.joins_blocks:
            resampler.checked_errors(rng, _REPS_TO_CHECK_JOINS)
        return functools.partial(ResampledStatistics, resampler=resampler.centred(rng, _SETS_TO_RECENTRE[1]))


def _rests_on_series(base: Refitter) -> bool:
    """Tell whether the standard errors come mainly from resamples of a series, in place of simulations."""
    noise = base.fit.noise
    return noise.series_share * noise.series.share > 1 / 2


def _check_targets(base: Refitter, scheme: str | Scheme | None) -> None:
    if base.problem.nobs is None:
        raise ValueError(f"{PURPOSE} needs the data. Give from_moments simest.Targets.from_data(...).")
    if base.problem.worst_case:
        raise ValueError(f"{PURPOSE} needs the moments' correlations. Give Targets cov= or independent=True.")
    if scheme is not None:
        raise ValueError("scheme does not apply to Targets, which are resampled as their cov_type says.")


def _choose_scheme(base: Refitter, scheme: str | Scheme | None) -> Scheme | None:
    """Return the resampling scheme, or None for the parametric bootstrap."""
    problem = base.data(PURPOSE)
    if scheme is None:
        if _rests_on_series(base):
            return base.fit.noise.series.scheme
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
    problem = base.data(PURPOSE)
    if not problem.statistics.plug_in.self_contained or not isinstance(scheme, IID | Cluster) or problem.sample.dynamic:
        return False
    has_design = base.fit.noise.method.conditional or problem.sample.groups is not None
    return problem.model.self_contained or not has_design

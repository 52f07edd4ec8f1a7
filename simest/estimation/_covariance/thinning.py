"""The covariance of order statistics, from resamples of few distinct units.

An ordinary resample moves a quantile among a handful of neighbouring observations, so its variance is measured
badly, and optimal weights favour the quantiles that happen to look precise. A resample of m out of n units reaches
further (Bickel, Götze and van Zwet 1997). Repeating them up to n keeps the size that the statistics expect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._data.trials import attempt
from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest.estimation._covariance.resampling import DataResampler, Resampler
from simest.estimation._problem.statistics import MISMATCH_ERRORS
from simest.inference.resampling import IID, Cluster

# Order statistics show in resamples that repeat values: fewer than this share are distinct.
_DISTINCT_SHARE = 0.97
_REPS_TO_FIND_TIES = 100
# Resamples of so few units leave some cell empty, even one of two, within this many tries.
_HANDFUL = 5
_REPS_TO_FIND_CELLS = 60
# A thin resample has at least this many units, and this many for each moment.
_LEAST_UNITS = 25
_UNITS_PER_MOMENT = 6
# Too few units merge extreme quantiles or starve a regression. Some direction's variance then leaves this range,
# as a multiple of the ordinary bootstrap's.
_AGREEMENT = (0.15, 6)


class Thinned(NamedTuple):
    matrix: Array
    n_units: int


@dataclass(frozen=True)
class _FewRows(IID):
    size: int = 1

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        return np.resize(rng.integers(nobs, size=self.size), nobs)


@dataclass(frozen=True)
class _FewClusters(_FewRows, Cluster):
    pass


def thinned_covariance(resampler: Resampler, errors: Array, rng: np.random.Generator) -> Thinned | None:
    """Return a steadier covariance, if the `errors` of ordinary resamples show order statistics."""
    if not isinstance(resampler, DataResampler) or resampler.joins_blocks:
        return None
    own_errors = errors
    if resampler.conditioning_sets:
        # The conditioning sets would hide the ties.
        own_errors = replace(resampler, conditioning_sets=[]).errors(rng, _REPS_TO_FIND_TIES)
    if not _has_ties(own_errors) or _are_of_subgroups(resampler):
        return None
    n_units = resampler.problem.sample.n_groups
    least = max(2 * math.isqrt(n_units), _UNITS_PER_MOMENT * errors.shape[1], _LEAST_UNITS)
    for size in (least, 4 * least):
        if 2 * size > n_units:
            break
        matrix = covariance_of_thin_resamples(resampler, size, len(errors), rng)
        if matrix is not None and _agree(matrix, sample_covariance(errors)):
            return Thinned(matrix, size)
    return None


def covariance_of_thin_resamples(resampler: Resampler, size: int, reps: int, rng: np.random.Generator) -> Array | None:
    scheme = _FewClusters(size) if isinstance(resampler.scheme, Cluster) else _FewRows(size)
    try:
        errors = replace(resampler, scheme=scheme).errors(rng, reps)
    except MISMATCH_ERRORS:
        # The statistics need more distinct units than these.
        return None
    if not np.isfinite(errors).all():
        return None
    n_units = resampler.problem.sample.n_groups
    repeats = np.bincount(np.arange(n_units) % size)
    return sample_covariance(errors) * n_units / (repeats @ repeats)


def _are_of_subgroups(resampler: DataResampler) -> bool:
    """Tell statistics of cells, such as medians by age. Thin resamples starve those, and overstate their variance."""
    scheme = _FewClusters(_HANDFUL) if isinstance(resampler.scheme, Cluster) else _FewRows(_HANDFUL)
    handfuls = replace(resampler, scheme=scheme, conditioning_sets=[])
    errors = attempt(lambda: handfuls.errors(np.random.default_rng(0), _REPS_TO_FIND_CELLS))
    return errors is None or not np.isfinite(errors).all()


def _has_ties(values: Array) -> bool:
    return any(1 < len(np.unique(column)) < _DISTINCT_SHARE * len(column) for column in values.T)


def _agree(thin: Array, ordinary: Array) -> bool:
    whitener = whiten(ordinary).matrix
    if len(whiten(thin).matrix) != len(whitener):
        return False
    ratios = np.linalg.eigvalsh(whitener @ thin @ whitener.T)
    lowest, highest = _AGREEMENT
    return bool(np.all((ratios > lowest) & (ratios < highest)))

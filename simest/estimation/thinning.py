"""The covariance of order statistics, from resamples of few distinct units.

An ordinary resample moves a quantile among a handful of neighbouring observations, so its variance is measured
badly, and optimal weights favour the quantiles that happen to look precise. A resample of m out of n units reaches
further (Bickel, Götze and van Zwet 1997). Repeating them up to n keeps the size that the statistics expect.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest.estimation.resampler import DataResampler, Resampler
from simest.inference.resampling import IID, Cluster


@dataclass(frozen=True)
class _FewRows(IID):
    size: int = 1

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        return np.resize(rng.integers(nobs, size=self.size), nobs)


@dataclass(frozen=True)
class _FewClusters(_FewRows, Cluster):
    pass


def _has_ties(values: Array) -> bool:
    return any(1 < len(np.unique(column)) < 0.97 * len(column) for column in values.T)


def _agree(thin: Array, plain: Array) -> bool:
    """Too few units merge extreme quantiles or starve a regression, which shows in some direction's variance."""
    whitener = whiten(plain).matrix
    ratios = np.linalg.eigvalsh(whitener @ thin @ whitener.T)
    return len(whiten(thin).matrix) == len(whitener) and bool(np.all((ratios > 0.15) & (ratios < 6)))


def thinned_covariance(source: Resampler, errors: Array, rng: np.random.Generator) -> tuple[Array, int] | None:
    """Return a steadier covariance and its m, if the `errors` of ordinary resamples show order statistics."""
    if not (isinstance(source, DataResampler) and isinstance(source.scheme, IID | Cluster)):
        return None
    names, n, few = source.problem.moment_names, source.problem.sample.n_groups, copy.copy(source)
    few.companions = []
    # Simulated companions would hide the ties.
    if not _has_ties(stack(lambda _: few.draw(rng)[0], range(100), names) if source.companions else errors):
        return None
    plain, least = sample_covariance(errors), max(2 * math.isqrt(n), 6 * len(names), 25)
    few.companions = source.companions
    for size in (least, 4 * least):
        if 2 * size > n:
            break
        few.scheme = (_FewClusters if isinstance(source.scheme, Cluster) else _FewRows)(size)
        try:
            values = stack(lambda _: few.draw(rng)[0], range(len(errors)), names)
        except Exception:
            # The statistics need more distinct units than these.
            continue
        if np.isfinite(values).all():
            repeats = np.bincount(np.arange(n) % size)
            thin = sample_covariance(values) * n / (repeats @ repeats)
            if _agree(thin, plain):
                return thin, size
    return None

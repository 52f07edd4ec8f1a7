"""Rough moments averaged over more data sets than the fit's own, where the roughness would show in the answers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array
from simest.estimation._emulator.data_sets import ENOUGH_SETS, FEW_SETS, DataSets, of_batches
from simest.estimation._emulator.first_rung import TOLERANCE
from simest.estimation._emulator.stencil import Live, Stencil
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.problem import Batch
from simest.estimation._search.surface import Surface

# Moments bend strongly if their second-order change is this share of the first-order one.
_BENT = 0.25
# They are averaged over at most this many times the fit's own data sets.
_MOST_GROWTH = 4


class Averaged(NamedTuple):
    """Live moments and their first differences, with the shape of `batches` too and the level of the own data sets.

    The roughness that is left gives a check the relative error `check_noise`. The own data sets' criterion scatters
    around the averaged one by `criterion_noise`.
    """

    live: Live
    stencil: Stencil
    batches: tuple[Batch, ...] = ()
    check_noise: float = 0.0
    criterion_noise: float = 0.0


class _Variances(NamedTuple):
    """What the roughness of one data set adds, by line of a stencil.

    `slope` and `curvature` are relative. `estimate` is in units of the data's variance, `criterion` in the criterion's.
    """

    slope: Array
    curvature: Array
    estimate: Array
    criterion: Array


def averaged(surface: Surface, live: Live, stencil: Stencil, needs_curvature: bool) -> Averaged:
    """Add data sets until their roughness is small beside the tolerance, and beside the noise that n_sim accepts."""
    n_sim = surface.n_sets
    sets = DataSets.own(surface, live.x + np.vstack([0 * live.x, stencil.offsets])).topped_up(FEW_SETS)
    variances = _variances(surface.criterion, live, stencil, sets)
    noisiest = variances.slope.mean()
    needed = noisiest / TOLERANCE**2
    if needs_curvature:
        noisiest = max(noisiest, variances.curvature.mean())
        needed = max(needed, variances.curvature.mean() / (TOLERANCE / 2) ** 2, n_sim * variances.estimate.mean())
    # A line that checks has such noise, and so has each of the lines that it mixes.
    check_variance = noisiest * (1 + len(stencil.moves) / 2)
    if not needed > n_sim:
        return Averaged(live, stencil, check_noise=math.sqrt(check_variance / n_sim))
    if needed > FEW_SETS:
        # Moments that bend strongly will get many points, which smooth them too.
        is_bent = np.any(surface.lengths(stencil.bends) > _BENT * surface.lengths(stencil.slopes))
        sets = sets.topped_up(min(ENOUGH_SETS, _MOST_GROWTH * n_sim) if is_bent else ENOUGH_SETS)
    shifts = sets.deviations.mean(axis=1)
    changes = stencil.changes + (shifts[1:] - shifts[0]).reshape(stencil.changes.shape)
    return Averaged(
        _with_shift(surface, live, sets.batches, shifts[0]),
        replace(stencil, changes=changes),
        sets.batches,
        math.sqrt(check_variance / len(sets)),
        math.sqrt(variances.criterion.mean() / n_sim),
    )


def with_batches(surface: Surface, live: Live, batches: tuple[Batch, ...]) -> Live:
    """Return the moments as `averaged` did, if it chose these batches."""
    if not batches:
        return live
    shift = _with_shift(surface, live, batches, np.zeros(len(live.centre))).values(live.x[None])[0] - live.centre
    return _with_shift(surface, live, batches, shift)


def _with_shift(surface: Surface, live: Live, batches: tuple[Batch, ...], shift: Array) -> Live:
    def values(xs: Array) -> Array:
        moments = live.values(xs)
        has_value = np.isfinite(moments).all(axis=1)
        if has_value.any() and batches:
            fresh = of_batches(surface, xs[has_value], batches) - moments[has_value, None]
            moments[has_value] += np.nansum(fresh, axis=1) / (surface.n_sets + np.isfinite(fresh).sum(axis=1)) - shift
        return moments

    return replace(live, values=values)


def _variances(criterion: Criterion, live: Live, stencil: Stencil, sets: DataSets) -> _Variances:
    root = criterion.root
    misfit = root @ (criterion.observed - live.centre)
    slopes = stencil.slopes @ root.T
    squared_slopes = np.sum(slopes**2, axis=1)
    rises = squared_slopes - 2 * stencil.bends @ root.T @ misfit
    of_data = np.sum((slopes @ root @ np.linalg.pinv(criterion.metric)) ** 2, axis=1)
    deviations = sets.independent(sets.deviations.transpose(1, 0, 2)) @ root.T
    changes = (deviations[:, 1:] - deviations[:, :1]).reshape(len(deviations), 2, len(slopes), -1)
    by_set = [replace(stencil, changes=one) for one in changes]
    along_slopes = np.var([np.sum(one.slopes * slopes, axis=1) for one in by_set], axis=0, ddof=1)
    tilts = np.var([one.slopes @ misfit for one in by_set], axis=0, ddof=1)
    bends = np.var([2 * one.bends @ misfit for one in by_set], axis=0, ddof=1)
    # A line along a ridge has no slope of its own to be measured against.
    scales = np.maximum(squared_slopes, np.abs(rises)) * squared_slopes
    variances = along_slopes / scales, bends.mean() / rises**2, tilts / of_data, bends + 4 * tilts
    return _Variances(*np.nan_to_num(variances, posinf=np.inf))

"""The within estimator of a dynamic panel."""

from __future__ import annotations

from typing import Self

import numpy as np

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary


def panel_links(sample: Sample, user: object) -> tuple[Array, Array]:
    """For each entry of the flattened outcomes, return its unit and the entry one period before, or -1."""
    if sample.endog.ndim == 2 and sample.endog.shape[1] > 1:
        units = np.repeat(np.arange(sample.nobs), sample.endog.shape[1])
    elif sample.groups is not None and sample.endog.size == sample.nobs:
        units = sample.groups
    else:
        raise ValueError(f"{user!r} needs an (n_units, n_periods) array, or one column with groups= naming the units.")
    if np.bincount(units).max() < 3:
        raise ValueError(f"The panel is too short: {user!r} needs at least 3 periods.")
    order = np.argsort(units, kind="stable")
    previous = np.full(len(units), -1)
    same = units[order[1:]] == units[order[:-1]]
    previous[order[1:][same]] = order[:-1][same]
    return units, previous


class Within(Auxiliary):
    """The within regression of a panel on its first lag: ``L1`` and the residual variance ``sigma2``.

    It is free of the individual effects, but biased in short panels. Indirect inference removes the bias.
    """

    _links: tuple[Array, Array]
    _groups: Array | None

    def prepare(self, sample: Sample) -> Self:
        """Find each observation's predecessor."""
        return self.copy_with(statistic_names=["L1", "sigma2"], _links=panel_links(sample, self), _groups=sample.groups)

    def _demeaned(self, sample: Sample) -> tuple[Array, Array, Array]:
        same = sample.groups is self._groups and sample.endog.size == len(self._links[0])
        units, previous = self._links if same else panel_links(sample, self)
        y, used = sample.endog.reshape(-1), previous >= 0
        unit, counts = units[used], np.maximum(np.bincount(units[used]), 1)
        now, before = (v - (np.bincount(unit, v) / counts)[unit] for v in (y[used], y[previous[used]]))
        return now, before, used

    def statistics(self, sample: Sample) -> Array:
        """Return the slope and the residual variance."""
        now, before, _ = self._demeaned(sample)
        slope = before @ now / (before @ before)
        return np.array([slope, np.mean((now - slope * before) ** 2)])

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        now, before, used = self._demeaned(sample)
        residuals = now - before @ now / (before @ before) * before
        entries = np.zeros((len(used), 2))
        entries[used, 0] = before * residuals / (before @ before)
        entries[used, 1] = (residuals**2 - np.mean(residuals**2)) / len(now)
        return entries.reshape(sample.nobs, -1, 2).sum(axis=1) * sample.nobs

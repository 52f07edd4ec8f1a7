"""The within estimator of a dynamic panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary

# One period is lost to the lag, and one to the unit's mean.
_FEWEST_PERIODS = 3


def panel_links(sample: Sample, user: object) -> tuple[Array, Array]:
    """For each entry of the flattened outcomes, return its unit and the entry one period before, or -1."""
    if sample.endog.ndim == 2 and sample.endog.shape[1] > 1:
        units = np.repeat(np.arange(sample.nobs), sample.endog.shape[1])
    elif sample.groups is not None and sample.endog.size == sample.nobs:
        units = sample.groups
    else:
        raise ValueError(f"{user!r} needs an (n_units, n_periods) array, or one column with groups= naming the units.")
    if np.bincount(units).max() < _FEWEST_PERIODS:
        raise ValueError(f"The panel is too short: {user!r} needs at least {_FEWEST_PERIODS} periods.")
    order = np.argsort(units, kind="stable")
    previous = np.full(len(units), -1)
    same = units[order[1:]] == units[order[:-1]]
    previous[order[1:][same]] = order[:-1][same]
    return units, previous


@dataclass(frozen=True)
class _Links:
    """The entries of the flattened outcomes that have a predecessor, those predecessors, and their units."""

    shape: tuple[int, ...]
    groups: Array | None
    now: Array
    before: Array
    units: Array

    @classmethod
    def of(cls, sample: Sample, user: object) -> _Links:
        units, previous = panel_links(sample, user)
        now = np.flatnonzero(previous >= 0)
        return cls(sample.endog.shape, sample.groups, now, previous[now], units[now])

    def serves(self, sample: Sample) -> bool:
        return sample.endog.shape == self.shape and np.array_equal(sample.groups, self.groups)  # type: ignore[arg-type]

    def weights(self, sample: Sample) -> Array:
        """Return the weight of each pair of an entry and its predecessor, which is zero if either is a hole."""
        if sample.is_plain:
            return np.ones(len(self.now))
        y = sample.endog.reshape(-1)
        weights = np.repeat(sample.relative_weights, y.size // sample.nobs)[self.now]
        weights[np.isnan(y[self.now] + y[self.before])] = 0.0
        return weights / weights.mean()

    def demeaned(self, sample: Sample) -> tuple[Array, Array]:
        """Return the outcomes and their lags, each less its unit's mean, and times the root of its weight."""
        y = sample.endog.reshape(-1)
        if sample.allows_nan:
            y = np.where(np.isnan(y), 0.0, y)
        weights = self.weights(sample)
        roots = np.sqrt(weights)
        totals = np.maximum(np.bincount(self.units, weights), np.finfo(float).tiny)

        def deviations(values: Array) -> Array:
            return roots * (values - (np.bincount(self.units, weights * values) / totals)[self.units])

        return deviations(y[self.now]), deviations(y[self.before])


class Within(Auxiliary):
    """The within regression of a panel on its first lag: ``L1`` and the residual variance ``sigma2``.

    It is free of the individual effects, but biased in short panels. Indirect inference removes the bias.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.DynamicPanel()
    >>> panel = model.generate({"phi": 0.5, "sigma2": 1.0}, nobs=(200, 6), seed=0)
    >>> estimator = simest.IndirectInference(panel, model, simest.auxiliary.Within(), seed=1)
    >>> list(estimator.fit().moment_fit().index)
    ['L1', 'sigma2']
    """

    takes_weights = True
    _observed_links: _Links | None = None

    def takes_holes(self, sample: Sample) -> bool:
        """Return True: a period counts if it and the one before it are seen."""
        return True

    def prepare(self, sample: Sample) -> Self:
        """Find each observation's predecessor."""
        return self.copy_with(statistic_names=["L1", "sigma2"], _observed_links=_Links.of(sample, self))

    def _links(self, sample: Sample) -> _Links:
        if self._observed_links is not None and self._observed_links.serves(sample):
            return self._observed_links
        return _Links.of(sample, self)

    def statistics(self, sample: Sample) -> Array:
        """Return the slope and the residual variance."""
        now, before = self._links(sample).demeaned(sample)
        slope = before @ now / (before @ before)
        return np.array([slope, np.mean((now - slope * before) ** 2)])

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        links = self._links(sample)
        now, before = links.demeaned(sample)
        residuals = now - before @ now / (before @ before) * before
        entries = np.zeros((sample.endog.size, 2))
        entries[links.now, 0] = before * residuals / (before @ before)
        entries[links.now, 1] = (residuals**2 - links.weights(sample) * np.mean(residuals**2)) / len(now)
        return entries.reshape(sample.nobs, -1, 2).sum(axis=1) * sample.nobs

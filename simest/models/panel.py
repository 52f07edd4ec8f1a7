"""A dynamic panel with individual effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest.auxiliary.panel import Within, panel_links
from simest.draws.shocks import Normal
from simest.models.arma import EDGE
from simest.models.built_in import BuiltIn


class DynamicPanel(BuiltIn):
    """A panel autoregression with individual effects, with parameters ``phi`` and ``sigma2``.

    y[i, t] = a[i] + phi y[i, t-1] + sqrt(sigma2) e[i, t]. `endog` is an ``(n_units, n_periods)`` array, or one
    column with `groups` naming the units and each unit's rows in time order, without gaps.

    Notes
    -----
    Each unit is assumed to start in its stationary distribution. The effects are not estimated: simulated
    units take the observed units' means, and those of `generate` have no effects. The default auxiliary model
    is the within estimator, which the effects do not move.
    """

    is_smooth = True
    structure = "panel"
    _means: Array | None = None
    _units: Array
    _periods: list[tuple[Array, Array]]

    def __init__(self) -> None:
        super().__init__({"phi": (-EDGE, EDGE), "sigma2": (0, None)}, Normal())

    def for_design(self, sample: Sample) -> Self:
        super().for_design(sample)
        units, previous = panel_links(sample, self)
        following = np.full(len(units), -1)
        following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
        periods, now = [], np.flatnonzero(previous < 0)
        while len(now):
            periods.append((now, previous[now]))
            now = following[now][following[now] >= 0]
        return self.copy_with(shocks=Normal(sample.endog.shape[1:] or None), _units=units, _periods=periods)

    def _unit_means(self, values: Array) -> Array:
        return (np.bincount(self._units, values) / np.bincount(self._units))[self._units]

    def prepare(self, sample: Sample) -> Self:
        check_variation(sample)
        model = self.for_design(sample)
        model._means = model._unit_means(sample.endog.reshape(-1))
        if np.allclose(model._means, sample.endog.reshape(-1), rtol=1e-13, atol=0):
            raise ValueError("endog is constant within every unit, so it says nothing about the parameters.")
        return model

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Within:
        return Within()

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Add back the leading term of the within estimator's bias (Nickell 1981)."""
        slope, variance = Within().prepare(sample).statistics(sample)
        periods = max(sample.endog.size / (self._units.max() + 1) - 1, 2)
        return np.array(
            [min(max((periods * slope + 1) / (periods - 1), -0.9), 0.9), variance * periods / (periods - 1)]
        )

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        phi = thetas[:, :1, None]
        y = np.sqrt(thetas[:, 1:, None]) * shocks.reshape(len(shocks), -1)
        y[..., self._periods[0][0]] /= np.sqrt(1 - phi**2)
        for now, before in self._periods[1:]:
            y[..., now] += phi * y[..., before]
        if self._means is not None:
            for one in y.reshape(-1, y.shape[-1]):
                one += self._means - self._unit_means(one)
        return y.reshape(len(thetas), len(shocks), *sample.endog.shape)

    def __repr__(self) -> str:
        return "DynamicPanel"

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

# The search starts well inside the stationary region.
_LARGEST_START = 0.9
# Outcomes that differ from their unit's mean by less than this share differ by rounding alone.
_ROUNDING = 1e-13


class DynamicPanel(BuiltIn):
    """A panel autoregression with individual effects, with parameters ``phi`` and ``sigma2``.

    y[i, t] = a[i] + phi y[i, t-1] + sqrt(sigma2) e[i, t]. `endog` is an ``(n_units, n_periods)`` table, or one
    column without gaps. That column has an (entity, time) index, or `groups` names the units and `time` the
    periods. Without either, each unit's rows must be in time order.

    Notes
    -----
    Each unit is assumed to start in its stationary distribution. The effects are not estimated: simulated
    units take the observed units' means, and those of `generate` have no effects. The default auxiliary model
    is the within estimator, which the effects do not move.

    References
    ----------
    Gourieroux, Phillips and Yu (2010), Indirect inference for dynamic panel models, Journal of Econometrics 157.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.DynamicPanel()
    >>> y = model.generate({"phi": 0.5, "sigma2": 1.0}, nobs=(200, 6), seed=0)
    >>> results = simest.IndirectInference(y, model, seed=1).fit()
    >>> list(results.params.index)
    ['phi', 'sigma2']
    """

    is_smooth = True
    structure = "panel"
    _means: Array | None = None
    _units: Array
    # For each period, the entries of the flattened outcomes in it and their predecessors.
    _periods: list[tuple[Array, Array]]

    def __init__(self) -> None:
        super().__init__({"phi": (-EDGE, EDGE), "sigma2": (0, None)}, Normal())

    def for_design(self, sample: Sample) -> Self:
        super().for_design(sample)
        units, previous = panel_links(sample, self)
        following = np.full(len(units), -1)
        following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
        periods = []
        now = np.flatnonzero(previous < 0)
        while len(now):
            periods.append((now, previous[now]))
            now = following[now][following[now] >= 0]
        return self.copy_with(shocks=Normal(sample.endog.shape[1:] or None), _units=units, _periods=periods)

    def _unit_means(self, values: Array) -> Array:
        return (np.bincount(self._units, values) / np.bincount(self._units))[self._units]

    def prepare(self, sample: Sample) -> Self:
        check_variation(sample)
        model = self.for_design(sample)
        y = sample.endog.reshape(-1)
        means = model._unit_means(y)
        if np.allclose(means, y, rtol=_ROUNDING, atol=0):
            raise ValueError("endog is constant within every unit, so it says nothing about the parameters.")
        return model.copy_with(_means=means)

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Within:
        return Within()

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Add back the leading term of the within estimator's bias (Nickell 1981)."""
        slope, variance = Within().prepare(sample).statistics(sample)
        periods = max(sample.endog.size / (self._units.max() + 1) - 1, 2)
        phi = np.clip((periods * slope + 1) / (periods - 1), -_LARGEST_START, _LARGEST_START)
        return np.array([phi, variance * periods / (periods - 1)])

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        phi = thetas[:, :1, None]
        y = np.sqrt(thetas[:, 1:, None]) * shocks.reshape(len(shocks), -1)
        first_period, _ = self._periods[0]
        y[..., first_period] /= np.sqrt(1 - phi**2)
        for now, before in self._periods[1:]:
            y[..., now] += phi * y[..., before]
        if self._means is not None:
            for one in y.reshape(-1, y.shape[-1]):
                one += self._means - self._unit_means(one)
        return y.reshape(len(thetas), len(shocks), *sample.endog.shape)

    def __repr__(self) -> str:
        return "DynamicPanel"

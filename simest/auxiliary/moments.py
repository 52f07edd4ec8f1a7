"""A user's moments function as a plug-in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from simest._data.labels import aligned, labelled
from simest._data.sample import Sample, needs_types
from simest._utils.linalg import column_means
from simest._utils.typing import Array
from simest._utils.validation import check_finite
from simest.auxiliary.base import Auxiliary


class Moments(Auxiliary):
    """Statistics that a function computes.

    Parameters
    ----------
    function : callable
        ``function(endog)``, or ``function(endog, exog)`` where there is `exog`. It sees the data in the form
        that the user gave, and returns ``(nobs, m)`` contributions, whose means are matched, or ``(m,)``
        statistics of any kind. A time series may lose leading rows to lags. The labels of a DataFrame, Series
        or dict are kept and matched by name.
    """

    self_contained = False
    _per_row = _typed = False

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"moments must be a function of the data, not {type(function).__name__}.")
        self.function = function

    def prepare(self, sample: Sample) -> Self:
        """Find out whether the function returns contributions or statistics."""
        typed = self._typed or needs_types(
            lambda t: labelled(self.function(*sample.arguments(sample.endog, t)), "")[0], sample
        )
        result = self.function(*sample.arguments(sample.endog, typed))
        values, labels = labelled(result, "The moments")
        if values.ndim > 2 or (values.ndim == 2 and values.shape[1] == sample.nobs != len(values)):
            raise ValueError(
                f"moments returned shape {values.shape} for {sample.nobs} observations. It must return "
                "(nobs, m) contributions or (m,) statistics: use numpy.column_stack."
            )
        size, lagged = values.size, sample.dynamic and max(sample.nobs - 5, 5) <= values.size < sample.nobs
        # One long column holds contributions: one for each row or group, or fewer for lags or a subsample.
        long = size == sample.nobs or lagged or (size > 20 and (size == sample.n_groups or size > 0.75 * sample.nobs))
        one_column = values.ndim == 1 and not isinstance(result, dict) and long
        per_row = one_column or (values.ndim == 2 and len(values) > 1)
        if values.ndim == 2 and per_row and len(values) < min(0.5 * sample.nobs, sample.n_groups, 10):
            raise ValueError(
                f"moments returned shape {values.shape} for {sample.nobs} observations, too few rows for "
                "contributions. If these are statistics, flatten them with ravel()."
            )
        if per_row:
            check_finite(values, "The moments of the data", columns=labels, remedy="Drop rows that lags leave empty.")
        if one_column:
            labels = None if getattr(result, "name", None) is None else [str(result.name)]
        count = 1 if one_column else values.shape[-1] if values.ndim else 1
        names = labels or [f"m{i + 1}" for i in range(count)]
        return self.copy_with(
            _typed=typed, _per_row=per_row, statistic_names=names, lags=sample.nobs - len(values) if per_row else None
        )

    def _evaluate(self, sample: Sample) -> Array:
        result = self.function(*sample.arguments(sample.endog, self._typed))
        if self._per_row and isinstance(result, pd.Series | np.ndarray | list) and np.ndim(result) == 1:
            result = np.asarray(result, dtype=float)[:, None]
        assert self.statistic_names is not None
        return aligned(result, self.statistic_names)

    def statistics(self, sample: Sample) -> Array:
        """Return the statistics, or the means of the contributions."""
        values = self._evaluate(sample)
        return column_means(values) if self._per_row else values.reshape(-1)

    def contributions(self, sample: Sample) -> Array | None:
        """Return the contributions, if the function gives any."""
        return self._evaluate(sample) if self._per_row else None

    def path_statistics(self, paths: Array, sample: Sample) -> Array:
        """Join the paths into one series, and average the rows whose lags lie within one path."""
        joined = sample.with_endog(paths.reshape(-1, *sample.endog.shape[1:]))
        return column_means(self._evaluate(joined)[:: paths.shape[1]])

    def check_short_paths(self, sample: Sample) -> None:
        """Refuse a function whose rows reach further than the lags it drops."""
        if self.lags is not None and self.lags >= 0:
            width = self.lags + 1
            windows = np.arange(sample.nobs // width * width).reshape(-1, width)
            # A reordering leaves the sample mean as it is, so moments about the mean pass.
            order = np.random.default_rng(0).permutation(len(windows))
            rows = np.append(windows[order], np.arange(windows.size, sample.nobs))
            before = self._evaluate(sample)
            after = self._evaluate(sample.with_endog(sample.endog[rows]))[: windows.size : width]
            if np.all((after - before[windows[order, 0]]).std(axis=0) <= 0.1 * before.std(axis=0)):
                return
        raise ValueError(
            "For a time series, QMCMD needs contributions of L lags: moments must return nobs - L rows, each a "
            "function of L + 1 consecutive observations. Drop the first L rows and do not pad them, or use SMM."
        )

    def __repr__(self) -> str:
        return "moments"

"""The plug-in base class: data in, statistics out."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from simest._copyable import Copyable
from simest._data import Sample
from simest._typing import Array
from simest._validation import as_floats, listing


def undefined(error: Exception) -> bool:
    """Tell a model that has no value at some point from a bug in the code."""
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    # math.log, math.sqrt and NumPy's generators refuse values out of range with these words.
    signs = ("math domain error", "expected a nonnegative input", "expected a positive input", "infs or NaNs")
    text = str(error)
    return isinstance(error, ValueError) and (any(s in text for s in signs) or text.endswith((" < 0", " <= 0")))


class Auxiliary(Copyable, ABC):
    """An auxiliary model: the statistics that are matched. A new plug-in overrides `statistics`.

    Every method receives a `Sample`, which holds NumPy arrays. The other methods are optional:

    - `contributions` unlocks the robust, HAC and cluster covariances;
    - `score` unlocks ``match="score"``;
    - `simulate` unlocks the control variate;
    - `lags` and `path_statistics` unlock `QMCMD` for time series.

    Attributes
    ----------
    match : {"params", "score"}
        What `IndirectInference` matches by default.
    lags : int or None
        The number of lags that the statistics use.

    Examples
    --------
    >>> import numpy as np
    >>> from simest.auxiliary import Auxiliary
    >>> class Quartiles(Auxiliary):
    ...     def statistics(self, sample):
    ...         return np.quantile(sample.endog, [0.25, 0.5, 0.75])
    """

    match: str = "params"
    lags: int | None = None
    _names: list[str] | None = None
    # Set where the estimate only anchors a score, and so need not be exact.
    _anchor_only = False
    # The reach of a dependence in the contributions that is too weak for the automatic HAC bandwidth to detect.
    _memory = 0

    @abstractmethod
    def statistics(self, sample: Sample) -> Any:
        """Return the ``(m,)`` statistics of a data set. A Series or a dict gives them names."""

    def prepare(self, sample: Sample) -> Self:
        """Check the observed data, and return the plug-in to use for them and for their simulated likes."""
        return self

    def contributions(self, sample: Sample) -> Array | None:
        """Return ``(nobs, m)`` influence functions, whose mean is the statistics' error up to a constant.

        A time series may lose leading rows to lags.
        """
        return None

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the ``(nobs, m)`` estimating equations at `estimate`. Their mean is zero at the fitted value."""
        raise NotImplementedError(f"{type(self).__name__} has no score.")

    def simulate(self, estimate: Array, innovations: Any, sample: Sample) -> Array:
        """Return outcomes from the auxiliary model itself, with parameters `estimate`.

        `innovations` are the model's shocks for one data set, without burn-in, or what the model's
        `innovations` function makes of them.
        """
        raise NotImplementedError(f"{type(self).__name__} has no simulator.")

    def path_statistics(self, paths: Array, sample: Sample) -> Any:
        """Return the statistics of independent short paths, given as an ``(n_paths, lags + 1, ...)`` array."""
        raise NotImplementedError(f"{type(self).__name__} cannot be computed from short paths.")

    def _offers(self, method: str) -> bool:
        return self._overrides(method, Auxiliary)

    def _overrides(self, method: str, base: type) -> bool:
        return getattr(type(self), method) is not getattr(base, method)

    @staticmethod
    def _influence(score: Callable[[Array], Array], estimate: Array) -> Array:
        """Turn likelihood scores into influence functions, by differentiating them."""
        rows = score(estimate)
        steps = 1e-5 / np.sqrt(np.mean(rows**2, axis=0))
        changes = [column_means(score(estimate - h) - score(estimate + h)) for h in np.diag(steps)]
        return (rows * steps) @ np.linalg.inv(np.array(changes) * steps / 2) * steps

    def _observe(self, sample: Sample) -> tuple[Self, Array]:
        """Return the plug-in tied to the observed data, with names, and the statistics of those data."""
        prepared = self.prepare(sample)
        values, labels = labelled(prepared.statistics(sample), "The auxiliary statistics")
        values = values.reshape(-1)
        names = labels or prepared._names or [f"m{i + 1}" for i in range(len(values))]
        return prepared._with(_names=names), values

    def _aligned(self, result: Any) -> Array:
        """Bring statistics, or columns of contributions, into the observed order."""
        assert self._names is not None
        values, labels = labelled(result, "The simulated moments")
        values = values if values.ndim else values[None]
        if labels is not None and labels != self._names:
            if sorted(labels) != sorted(self._names):
                raise ValueError(
                    f"The moments' names differ: only the observed ones have [{listing(_less(self._names, labels))}], "
                    f"and only the simulated ones have [{listing(_less(labels, self._names))}]."
                )
            values = values[..., [labels.index(name) for name in self._names]]
        if values.shape[-1] != len(self._names):
            raise ValueError(
                f"There are {len(self._names)} observed moments, but the simulated ones have shape {values.shape}."
            )
        return values

    def _one(self, sample: Sample) -> Array:
        values = self.statistics(sample)
        return self._aligned(values.reshape(-1) if isinstance(values, np.ndarray) else values)

    def _many(self, endogs: Array, sample: Sample) -> Array:
        """Return the statistics of a stack of finite data sets, with NaN where they do not exist."""
        return stack(lambda endog: self._one(sample.with_endog(endog)), endogs, self._names)

    def _mean_scores(self, endogs: Array, estimate: Array) -> Array | None:
        """Return the mean score of each of a stack of finite data sets, if that is quicker than one by one."""
        return None

    def __repr__(self) -> str:
        return type(self).__name__


def _less(names: list[str], others: list[str]) -> list[str]:
    return [name for name in names if name not in others]


def stack(function: Callable[[Any], Array], items: Any, names: Any, strict: bool = False) -> Array:
    """Apply `function` to each item, with NaN where it has no value unless `strict`."""
    values = np.full((len(items), len(names)), np.nan)
    for i, item in enumerate(items):
        try:
            values[i] = function(item)
        except Exception as error:
            if strict or not undefined(error):
                raise
    return values


def labelled(result: Any, what: str) -> tuple[Array, list[str] | None]:
    """Split what a user's function returned into numbers, and labels of the last axis if it has any."""
    if type(result) is np.ndarray and result.dtype == np.float64:
        return result, None
    if result is None:
        raise TypeError(f"{what} are None. The function needs a return statement.")
    labels: Any = None
    if isinstance(result, dict):
        labels, columns = list(result), [as_floats(column, what) for column in result.values()]
        if len({column.shape for column in columns}) > 1:
            raise ValueError(f"{what} differ in shape: {[column.shape for column in columns]}.")
        values = np.stack(columns, axis=-1)
    else:
        values = as_floats(result, what)
        if isinstance(result, pd.DataFrame | pd.Series):
            labels = result.columns if isinstance(result, pd.DataFrame) else result.index
    # Repeated labels, as pandas.concat gives to powers of one Series, cannot be matched by name.
    if labels is None or isinstance(labels, pd.RangeIndex) or len(set(labels)) < len(labels):
        return values, None
    return values, [str(label) for label in labels]


def checked_estimate(estimate: Any, size: int, user: Any) -> Array:
    """Return an estimate that a kernel, which checks no bounds, can read."""
    values = np.array(estimate, dtype=float)
    if values.shape != (size,):
        raise ValueError(f"{user!r} has {size} statistics, but the estimate has shape {values.shape}.")
    return values


def standard_normals(innovations: Any, shape: tuple[int, ...], user: Any) -> Array:
    """Return the innovations as an array of the given shape, or say how the model can supply one."""
    if isinstance(innovations, np.ndarray) and innovations.size == math.prod(shape):
        return innovations.reshape(shape)
    raise ValueError(
        f"The control variate of {user!r} needs standard normal innovations of shape {shape}. "
        "Give Model an innovations= function that makes them from its shocks, or use refine=."
    )


class Score(Auxiliary):
    """Another plug-in's mean score at its estimate from the observed data (Gallant and Tauchen 1996)."""

    def __init__(self, inner: Auxiliary) -> None:
        self.inner, self.lags, self._memory = inner, inner.lags, inner._memory

    def prepare(self, sample: Sample) -> Self:
        inner, estimate = self.inner._with(_anchor_only=True)._observe(sample)
        if not inner._offers("score"):
            raise ValueError(f'match="score" needs a plug-in with a score, and {inner!r} has none. Use match="params".')
        return self._with(inner=inner, estimate=estimate, _names=inner._names)

    def statistics(self, sample: Sample) -> Array:
        return column_means(self.contributions(sample))

    def contributions(self, sample: Sample) -> Array:
        return self.inner._aligned(self.inner.score(sample, self.estimate))

    def _many(self, endogs: Array, sample: Sample) -> Array:
        batched = self.inner._mean_scores(endogs, self.estimate)
        return super()._many(endogs, sample) if batched is None else batched

    def __repr__(self) -> str:
        return f"score of {self.inner!r}"

    estimate: Array


def group_sums(groups: Array, series: Array) -> Array:
    """Sum each row of an ``(m, nobs)`` array within groups."""
    return np.array([np.bincount(groups, row) for row in series])


def column_means(rows: Array) -> Array:
    """Average the rows of a tall matrix; BLAS does it several times as fast as ``mean(axis=0)``."""
    return _ones(len(rows)) @ rows / len(rows)


_ones = functools.lru_cache(maxsize=2)(np.ones)

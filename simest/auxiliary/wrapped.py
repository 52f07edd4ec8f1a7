"""Any statsmodels model as a plug-in."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from simest._data.checks import check_full_rank
from simest._data.labels import labelled
from simest._data.sample import Sample
from simest._parallel.task_warnings import silenced
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary, influence_from_scores
from simest.auxiliary.regression import OLS, is_binary


class Statsmodels(Auxiliary):
    """The parameters of a statsmodels model.

    Parameters
    ----------
    factory : callable
        ``factory(endog)``, or ``factory(endog, exog)`` where there is `exog`, returns a model or its fitted
        results. A class such as ``statsmodels.api.Logit`` serves as it is.

    Notes
    -----
    A linear regression adds its residual variance ``sigma2`` to the coefficients. Models with ``score_obs``
    have contributions and a score; ``match="score"`` spares their refits, and is much faster.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from simest.auxiliary import Statsmodels
    >>> logit = Statsmodels(sm.Logit)
    >>> arima = Statsmodels(lambda y: sm.tsa.ARIMA(y, order=(2, 0, 0)))
    """

    _scored = False
    # The statistics of a linear regression that count: a binary outcome's variance follows from the others.
    _kept = slice(None)

    def __init__(self, factory: Callable[..., Any]) -> None:
        if not callable(factory):
            raise TypeError(f"factory must be a function or class that builds a model, not {type(factory).__name__}.")
        self.factory = factory

    def _build(self, sample: Sample) -> Any:
        # statsmodels comments on trial data sets that the user never sees.
        with silenced():
            return self.factory(*sample.arguments(sample.endog))

    def _results(self, sample: Sample) -> Any:
        built = self._build(sample)
        if hasattr(built, "params") and hasattr(built, "model"):
            return built
        quiet = {"disp": False} if "disp" in inspect.signature(built.fit).parameters else {}
        with silenced():
            return built.fit(**quiet)

    @staticmethod
    def _linear(model: Any) -> Sample | None:
        """Return a linear regression's whitened data, for which the plug-in `OLS` has the formulas."""
        from statsmodels.regression.linear_model import GLS, WLS

        return Sample(model.wendog, model.wexog) if isinstance(model, WLS | GLS) else None

    def prepare(self, sample: Sample) -> Self:
        """Fit the observed data, and find out whether the model has scores."""
        if sample.exog is not None:
            check_full_rank(sample.regressors, sample.exog_names)
        results = self._results(sample)
        values, labels = labelled(results.params, "The statsmodels parameters")
        names = labels or getattr(results.model, "param_names", None) or getattr(results.model, "exog_names", None)
        if values.ndim > 1 or names is None or len(names) != len(values):
            names = [f"m{i + 1}" for i in range(values.size)]
        scored = self._linear(results.model) is not None
        names = [str(name) for name in names] + ["sigma2"] * scored
        kept = slice(-1 if scored and is_binary(sample.endog) else None)
        if not scored and values.ndim == 1:
            with contextlib.suppress(AttributeError, NotImplementedError, TypeError):
                scored = np.shape(results.model.score_obs(values))[1:] == values.shape
        return self.copy_with(statistic_names=names[kept], _scored=scored, _kept=kept)

    def offers(self, method: str) -> bool:
        return self._scored if method == "score" else super().offers(method)

    def statistics(self, sample: Sample) -> Array:
        """Return the fitted parameters."""
        results = self._results(sample)
        values = np.asarray(results.params, dtype=float).ravel()
        return (
            values if self._linear(results.model) is None else np.append(values, results.ssr / results.nobs)[self._kept]
        )

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return each observation's score."""
        model = self._build(sample)
        model = model.model if hasattr(model, "params") and hasattr(model, "model") else model
        linear = self._linear(model)
        return (
            np.asarray(model.score_obs(estimate))
            if linear is None
            else OLS().score(linear, np.append(estimate, 0)[: linear.regressors.shape[1] + 1])[:, self._kept]
        )

    def contributions(self, sample: Sample) -> Array | None:
        """Return the influence functions, if the model has scores."""
        if not self._scored:
            return None
        results = self._results(sample)
        linear, estimate = self._linear(results.model), np.asarray(results.params, dtype=float)
        if linear is not None:
            return OLS().contributions(linear)[:, self._kept]
        return influence_from_scores(results.model.score_obs, estimate)

    def __repr__(self) -> str:
        name = getattr(self.factory, "__name__", "")
        return f"Statsmodels({name})" if name.isidentifier() else "Statsmodels"

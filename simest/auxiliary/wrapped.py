"""Any statsmodels model as a plug-in."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from simest._data.checks import check_full_rank
from simest._data.form import Container, Style
from simest._data.labels import default_names, labelled
from simest._data.sample import Sample
from simest._data.trials import attempt
from simest._utils.functions import keyword_parameters
from simest._utils.task_warnings import WarningKind, caught_warnings, silenced
from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.auxiliary.base import Auxiliary, influence_from_scores
from simest.auxiliary.regression import OLS, is_binary
from simest.exceptions import ConvergenceWarning

# statsmodels' models and results share no base class that has what is used here.
StatsModel: TypeAlias = Any
StatsResults: TypeAlias = Any

# At its own estimate, a model's mean score lies within this many standard errors of zero, even if its optimiser is
# rough. Further out, the estimate solves other equations.
_SCORE_TOLERANCE = 0.5
# Two ways to compute the scores agree if they differ by less than this share of the largest.
_SAME_SCORES = 1e-6
# statsmodels keeps the labels of pandas only.
_PANDAS = Style(Container.PANDAS)


class Statsmodels(Auxiliary):
    """The parameters of a statsmodels model.

    Parameters
    ----------
    factory : callable
        ``factory(endog)``, or ``factory(endog, exog)`` where there is `exog`, returns a model or its fitted
        results. A class such as ``statsmodels.api.Logit`` serves as it is. Under ``sample_weights=`` it must
        have a parameter named `weights`, as ``statsmodels.api.WLS`` has.

    Notes
    -----
    A linear regression adds its residual variance ``sigma2`` to the coefficients. Models with ``score_obs``
    have contributions and a score; ``match="score"`` spares their refits, and is much faster. A fit that does not
    set its score to zero, such as a regularised one, has neither, and its covariance is bootstrapped or simulated.

    A fit that does not converge on the observed data gives a `simest.exceptions.ConvergenceWarning`.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from simest.auxiliary import Statsmodels
    >>> logit = Statsmodels(sm.Logit)
    >>> arima = Statsmodels(lambda y: sm.tsa.ARIMA(y, order=(2, 0, 0)))
    """

    _has_score = False
    _is_linear = False
    # Whether only a fitted model reads parameters as its results report them. Before a fit, a negative binomial
    # takes the logarithm of its dispersion.
    _scores_after_fit = False
    # The statistics of a linear regression that count: a binary outcome's variance follows from the others.
    _kept = slice(None)

    def __init__(self, factory: Callable[..., object]) -> None:
        if not callable(factory):
            raise TypeError(f"factory must be a function or class that builds a model, not {type(factory).__name__}.")
        self.factory = factory
        # A class of statsmodels takes numbers only, and a function may hand the data to a formula.
        self.takes_labels = not isinstance(factory, type)
        self.takes_weights = "weights" in keyword_parameters(factory, n_positional=1)

    def takes_holes(self, sample: Sample) -> bool:
        """Return whether the rows are a series, whose gaps the state-space models of statsmodels allow for."""
        return sample.is_series

    def _build(self, sample: Sample) -> StatsModel | StatsResults:
        arguments = sample.arguments(sample.endog, _PANDAS)
        if sample.weights is None:
            return self.factory(*arguments)
        return self.factory(*arguments, weights=sample.weights.copy())

    def _results(self, sample: Sample) -> StatsResults:
        """Fit a data set that the user never sees, and so without statsmodels' comments on it."""
        with silenced():
            return _fitted(self._build(sample))

    def _model(self, sample: Sample) -> StatsModel:
        """Return the model of a data set, and spare its fit where that can be done."""
        if self._scores_after_fit:
            return self._results(sample).model
        with silenced():
            built = self._build(sample)
        return built.model if _is_results(built) else built

    def prepare(self, sample: Sample) -> Self:
        """Fit the observed data, and find out whether the model has scores."""
        if sample.exog is not None and not sample.exog_form.labels:
            check_full_rank(sample.regressors[sample.is_complete], sample.exog_names)
        with silenced(), caught_warnings() as caught:
            results = _fitted(self._build(sample))
        notes = self._convergence_notes(results, caught)

        values, labels = labelled(results.params, "The statsmodels parameters")
        names = _parameter_names(results.model, values, labels)
        if _is_least_squares(results):
            kept = slice(-1) if is_binary(sample.endog) else slice(None)
            names = [*names, "sigma2"][kept]
            return self.copy_with(statistic_names=names, notes=notes, _has_score=True, _is_linear=True, _kept=kept)

        scores = _scores(results.model, values)
        # A search that stopped short leaves its score away from zero too, but that score is still the model's.
        stopped_short = bool(notes)
        prepared = self.copy_with(statistic_names=names, notes=notes)
        if scores is None or _is_penalised(results) or not (stopped_short or _vanish(scores)):
            return prepared
        unfitted = _scores(prepared._model(sample), values)
        agree = unfitted is not None and np.allclose(unfitted, scores, atol=_SAME_SCORES * np.abs(scores).max())
        return prepared.copy_with(_has_score=True, _scores_after_fit=not agree)

    def _convergence_notes(self, results: StatsResults, caught: dict[WarningKind, str]) -> tuple[str, ...]:
        """Warn if the observed fit failed. statsmodels says so by a flag or, for some models, by a warning alone."""
        from statsmodels.tools import sm_exceptions

        failures = (sm_exceptions.ConvergenceWarning, sm_exceptions.PerfectSeparationWarning)
        complaints = [message for (category, _), message in caught.items() if issubclass(category, failures)]
        # A constrained fit is a shell that took no step around the real one.
        results = getattr(results, "results_constrained", results)
        report = getattr(results, "mle_retvals", None) or {}
        converged = report.get("converged", getattr(results, "converged", not complaints))
        separated = any(issubclass(category, sm_exceptions.PerfectSeparationWarning) for category, _ in caught)
        if converged and not separated:
            return ()
        reason = f" statsmodels says: {complaints[-1].rstrip('.')}." if complaints else ""
        message = (
            f"The auxiliary model {self!r} did not converge on the observed data, so its estimates may be arbitrary."
            f"{reason} Look for perfect prediction, or let the factory return fit(maxiter=...)."
        )
        warn(message, ConvergenceWarning)
        return (message,)

    def offers(self, method: str) -> bool:
        """Tell whether an optional method can be called. The score depends on the model."""
        return self._has_score if method == "score" else super().offers(method)

    def statistics(self, sample: Sample) -> Array:
        """Return the fitted parameters."""
        results = self._results(sample)
        values = np.asarray(results.params, dtype=float).ravel()
        if not _is_least_squares(results):
            return values
        return np.append(values, results.ssr / results.nobs)[self._kept]

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return each observation's score."""
        model = self._model(sample)
        if not self._is_linear:
            return np.asarray(model.score_obs(estimate))
        with_variance = np.append(estimate, 0)[: model.wexog.shape[1] + 1]
        return OLS().score(_whitened(model), with_variance)[:, self._kept]

    def contributions(self, sample: Sample) -> Array | None:
        """Return the influence functions, if the model has scores."""
        if not self._has_score:
            return None
        results = self._results(sample)
        if self._is_linear:
            return OLS().contributions(_whitened(results.model))[:, self._kept]
        return influence_from_scores(results.model.score_obs, np.asarray(results.params, dtype=float))

    def __repr__(self) -> str:
        name = getattr(self.factory, "__name__", "")
        return f"Statsmodels({name})" if name.isidentifier() else "Statsmodels"


def _is_results(built: object) -> bool:
    return hasattr(built, "params") and hasattr(built, "model")


def _fitted(built: StatsModel | StatsResults) -> StatsResults:
    if _is_results(built):
        return built
    if not hasattr(built, "fit"):
        raise TypeError(f"factory must return a statsmodels model or its results, not {type(built).__name__}.")
    quiet = {"disp": False} if "disp" in inspect.signature(built.fit).parameters else {}
    return built.fit(**quiet)


def _is_least_squares(results: StatsResults) -> bool:
    """Tell whether the plug-in `OLS` has the formulas, on the whitened data. A regularised fit has no ``ssr``."""
    from statsmodels.regression.linear_model import GLS, WLS

    if not isinstance(results.model, WLS | GLS) or not hasattr(results, "ssr"):
        return False
    # After a lasso with refit=True, only some columns were fitted.
    return not _is_penalised(results)


def _is_penalised(results: StatsResults) -> bool:
    kind = type(getattr(results, "_results", results)).__name__
    return hasattr(results, "regularized") or "Regularized" in kind or kind.startswith("L1")


def _whitened(model: StatsModel) -> Sample:
    return Sample(model.wendog, model.wexog)


def _parameter_names(model: StatsModel, values: Array, labels: list[str] | None) -> list[str]:
    names = labels or getattr(model, "param_names", None) or getattr(model, "exog_names", None)
    if values.ndim > 1 or names is None or len(names) != len(values):
        return default_names(values.size)
    return [str(name) for name in names]


def _scores(model: StatsModel, estimate: Array) -> Array | None:
    """Return the observations' scores, if the model has one for each parameter."""
    scores = attempt(lambda: np.asarray(model.score_obs(estimate), dtype=float))
    if scores is None or scores.ndim != 2 or scores.shape[1:] != estimate.shape:
        return None
    return scores


def _vanish(scores: Array) -> bool:
    """Tell whether the estimate solves these scores, so that they describe how it moves with the data."""
    standard_errors = scores.std(axis=0) / np.sqrt(len(scores))
    return bool(np.all(np.abs(scores.mean(axis=0)) <= _SCORE_TOLERANCE * standard_errors))

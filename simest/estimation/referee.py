"""What a referee asks after the first table: robustness, new data, rival models, policy and priors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from simest._utils.typing import Data, RowLabels, Seed
from simest._utils.validation import check_number
from simest.auxiliary.base import Auxiliary
from simest.estimation._posterior.posterior import Posterior, posterior
from simest.estimation._refit import holdout, rivals, variants
from simest.estimation._refit.policy import PolicyCurve, policy_curve
from simest.estimation._refit.validation import Validation, validate
from simest.estimation._report.comparison import Robustness
from simest.estimation.fitted_model import FittedModel
from simest.estimation.targets import Targets
from simest.inference.result import HypothesisTest
from simest.models.with_data import read_data

if TYPE_CHECKING:
    from distributed import Client


class RefereeQuestions(FittedModel):
    """The questions that take further fits, data or priors. `Results` adds the tests that repeat the estimator."""

    def robustness(
        self,
        drop: Mapping[str, str | Sequence[str]] | Sequence[str | Sequence[str]] | None = None,
        weights: Mapping[str, Any] | Sequence[Any] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        outcome: Callable[[Self], Any] | None = None,
        *,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Robustness:
        """Fit variants that each differ from this fit in one way, and put them side by side.

        Each is a whole fit with the same draws and options. It sets out from this estimate, and so stays near this
        minimum.

        Parameters
        ----------
        drop : mapping or list, optional
            A column for each set of moments to leave out, such as ``{"no wages": ["wage, young", "wage, old"]}``.
        weights : list or mapping, optional
            A column for each of these `weights` of `fit`. A mapping gives their labels.
        fixed : mapping, optional
            A column for each value of each parameter, such as ``{"beta": [0.95, 0.99]}``. The parameter may have been
            free, fixed or calibrated.
        outcome : callable, optional
            Takes a column's results, and returns further rows: a table such as a counterfactual's, some of its rows, or
            a mapping of names to values.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        simest.estimation.Robustness
            A `Summary`, whose ``fits`` are the results by label: the baseline, and the variants in the order above.

        Raises
        ------
        ValueError
            If a name is unknown, a value lies outside its bounds, or too few moments are left.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0})
        >>> y = model.generate({"mu": 1.0, "sigma": 2.0}, nobs=2000, seed=0)
        >>> results = simest.SMM(y, model, lambda y: {"mean": y, "square": y**2, "size": abs(y)}, seed=1).fit()
        >>> list(results.robustness(drop=["size"], weights=["diagonal"], fixed={"mu": [1.0]}).fits)
        ['baseline', 'without size', 'diagonal', 'mu = 1']
        """
        base = self._base("robustness", needs_errors=False)
        if not (outcome is None or callable(outcome)):
            raise TypeError(f"outcome must be a function of the results, not {type(outcome).__name__}.")
        wanted = variants.read_variants(base, drop, weights, fixed)
        # A fault in the user's function should show before the fits are paid for.
        outcomes = {} if outcome is None else {variants.BASELINE: outcome(self)}
        fits = {variants.BASELINE: self}
        Robustness(fits, outcomes)
        base = base.confirmed()
        for label, variant in wanted.items():
            fits[label] = type(self)(
                *variants.fit_variant(base, variant, n_jobs=n_jobs, client=client, progress=progress)
            )
        if outcome is not None:
            outcomes |= {label: outcome(fits[label]) for label in wanted}
        return Robustness(fits, outcomes)

    def validate(
        self,
        endog: Data | Targets,
        exog: Data | None = None,
        moments: Callable[..., Any] | Auxiliary | None = None,
        seed: Seed = None,
        *,
        groups: RowLabels | None = None,
        time: RowLabels | None = None,
        missing: str | None = None,
        sample_weights: RowLabels | None = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Test whether the fitted model predicts data that it has not seen.

        The test counts the noise of the new data, of the estimates and of the simulations. The new data must be
        independent of the fit's. For other moments of the same data, use `moment_fit`.

        Parameters
        ----------
        endog : array_like or Targets
            The new outcomes, with the fit's columns and any number of rows. For a fit `from_moments`, new `Targets`.
        exog : array_like, optional
            Their regressors, if the fit has any.
        moments : callable or Auxiliary, optional
            What is compared; by default the matched moments. For a fit `from_moments`, a function like
            `simulate_moments`.
        seed : int or Generator, optional
            By default the fit's. The draws are independent of the fit's own under any seed.
        groups, time, missing, sample_weights
            As for `SMM`, and of the new data. By default `missing` is the fit's.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        simest.estimation.Validation
            A `HypothesisTest` of all moments, whose ``table`` is like that of `moment_fit`.

        Raises
        ------
        ValueError
            If the new data lack columns, regressors or groups that the fit has.

        Notes
        -----
        The statistic is the least joint distance of any parameters from the estimates, and of their moments from the
        new ones. It is chi-squared in large samples. Where there are data, its law is measured on replications of both
        samples, each with its own weights and covariances.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})
        >>> results = simest.SMM(model.generate({"mu": 1.0}, 500, seed=0), model, lambda y: y, seed=1).fit()
        >>> results.validate(model.generate({"mu": 1.5}, 200, seed=2)).pvalue < 0.01
        True
        """
        base = self._base("validate")
        seed = self._seed(seed)
        if isinstance(endog, Targets) != (base.problem.known_covariance is not None):
            raise TypeError("validate takes simest.Targets for a fit from_moments, and new data for any other fit.")
        if isinstance(endog, Targets):
            if any(given is not None for given in (exog, groups, time, missing, sample_weights)):
                raise ValueError("The options for data do not apply to Targets. Pass them to Targets.from_data.")
            base = base.confirmed()
            problem: Any = holdout.of_targets(base, endog._sources, endog.values, moments, seed)
        else:
            missing = missing or base.data("validate").sample.missing
            sample = read_data(base.model, endog, exog, groups, time, missing, sample_weights)
            base = base.confirmed()
            problem = holdout.of_data(base, sample, moments, seed)
        with base.running(n_jobs, client, progress) as base:
            return validate(base, self._intervals, problem, seed)

    def policy_curve(
        self,
        statistic: Callable[..., Data] | Auxiliary,
        grid: Mapping[str, ArrayLike],
        seed: Seed = None,
        *,
        n_sim: int | None = None,
        alpha: float = 0.05,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> PolicyCurve:
        """Simulate outcomes over a grid of a policy parameter, with the same draws at every value.

        Parameters
        ----------
        statistic : callable
            As for `counterfactual`.
        grid : mapping
            One parameter and at least three of its values, such as ``{"tax": numpy.linspace(0.1, 0.9, 9)}``.
        seed, n_sim, alpha
            As for `counterfactual`.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        simest.estimation.PolicyCurve
            With ``to_frame()``, ``plot()`` and ``best(name)``.

        Raises
        ------
        ValueError
            If a value lies outside its bounds, or the statistic is random or not finite.

        Notes
        -----
        The intervals are those of `counterfactual`, and each holds for its own value. With k estimated or calibrated
        parameters, a value takes about 2k + 2 solutions, and more where the intervals are profiled.

        Examples
        --------
        >>> import numpy as np, simest
        >>> def revenue(p, e):
        ...     return p["tax"] * (1 - p["tax"]) ** p["elasticity"] * np.exp(e / 2)
        >>> model = simest.Model(revenue, {"elasticity": 0.5, "tax": 0.3})
        >>> y = model.generate({"elasticity": 1.0, "tax": 0.3}, nobs=5000, seed=0)
        >>> results = simest.SMM(y, model, np.log, seed=1).fit(fixed={"tax": 0.3})
        >>> curve = results.policy_curve(lambda y: {"revenue": y}, {"tax": np.linspace(0.1, 0.9, 9)})
        >>> float(curve.best("revenue")["estimate"].round(1))
        0.5
        """
        base = self._base("policy_curve", needs_errors=False)
        alpha = check_number(alpha, "alpha", 0, 1)
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        return policy_curve(base, self._intervals, statistic, grid, self._seed(seed), n_sim, alpha, **run)

    def posterior(
        self,
        priors: Mapping[str, Any] | None = None,
        draws: int = 4000,
        seed: Seed = None,
        *,
        max_evaluations: int | None = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the quasi-posterior: the priors times ``exp(-criterion / 2)``.

        The criterion has optimal weights that count the simulation noise, whatever the fit's were. For a rejected model
        it is corrected, so that under vague priors the posterior has the fit's robust covariance.

        Parameters
        ----------
        priors : mapping, optional
            A distribution of SciPy for some or all free parameters, such as ``{"rho": scipy.stats.beta(5, 2)}``. It is
            cut at the bounds. The others have flat priors within theirs.
        draws : int
            The number of draws.
        seed : int or Generator, optional
            By default the fit's.
        max_evaluations : int, optional
            The most parameter vectors at which to solve the model. By default it is 30 k² for k free parameters, and
            from 250 to 2,000.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        simest.estimation.Posterior
            With ``draws``, ``summary()``, ``plot()`` and ``apply(function)``.

        Raises
        ------
        ValueError
            If a prior lies outside the bounds, or is flat on an open range. Or if the fit has equality constraints,
            more than 20 free parameters, unknown correlations, or a clear misfit that it does not allow for.

        Warns
        -----
        ConvergenceWarning
            If live evaluations disagree with the emulator, or the draws mix slowly.
        IdentificationWarning
            If the priors conflict with the data.

        Notes
        -----
        The draws are made on an emulator of the moments. Round by round, the model is solved at some of them, until
        that no longer moves the posterior. It is followed outwards from the fit's minima, so a far mode can be missed.

        References
        ----------
        Chernozhukov and Hong (2003), An MCMC approach to classical estimation, Journal of Econometrics 115.

        Examples
        --------
        >>> import simest
        >>> from scipy import stats
        >>> results = simest.SMM.from_moments([2.0], lambda p: [p["mu"]], {"mu": 0.0}, cov=[[1.0]], seed=1).fit()
        >>> float(results.posterior({"mu": stats.norm(0, 1)}).draws["mu"].mean().round(1))
        1.0
        """
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        return posterior(self._base("posterior"), self._record, priors, draws, self._seed(seed), max_evaluations, **run)


def rival_test(
    first: FittedModel,
    second: FittedModel,
    *,
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test whether one of two models comes nearer to the same moments than the other.

    Neither model need be true. The test counts the noise of the data, of estimated weights and of the simulations.

    Parameters
    ----------
    first, second : Results
        Fits to the same moments of the same data, with the same `weights`. Under ``"auto"`` the test takes optimal
        ones, and fits again where a fit's own differ.
    n_jobs, client, progress
        As for `fit`.

    Returns
    -------
    simest.inference.HypothesisTest
        The ``statistic`` is the first criterion less the second, over its standard error, so a negative one favours the
        first. The ``note`` gives the verdict. Where both models fit, it is that the data cannot tell them apart.

    Raises
    ------
    ValueError
        If the moments or the weights differ, the weights come from a model's simulations, or the models are nested.
        For nested ones, use `Results.distance_test`.

    Notes
    -----
    The statistic is normal only if the models give different moments. So the p-value is at least that of a test of
    equal moments, and at least the smaller of those of J. Other weights can rank the models the other way.

    References
    ----------
    Rivers and Vuong (2002), as analysed by Hall and Pelletier (2011), Non-nested testing in models estimated via
    generalized method of moments.

    Examples
    --------
    >>> import numpy as np, simest
    >>> y = np.random.default_rng(0).gamma(2.0, size=2000)
    >>> def fit(simulate):
    ...     model = simest.Model(simulate, {"a": 0.5, "b": 0.5})
    ...     return simest.SMM(y, model, lambda y: np.column_stack([y, y < 1, y < 2]), seed=1).fit()
    >>> test = simest.rival_test(fit(lambda p, e: np.exp(p["a"] + p["b"] * e)), fit(lambda p, e: p["a"] + p["b"] * e))
    >>> test.statistic < 0
    True
    """
    for fit in (first, second):
        if not isinstance(fit, FittedModel):
            raise TypeError(f"rival_test takes two results of fit(), not {type(fit).__name__}.")
    with first._base("rival_test").running(n_jobs, client, progress) as base:
        return rivals.rival_test(base, replace(second._base("rival_test"), work=base.work))

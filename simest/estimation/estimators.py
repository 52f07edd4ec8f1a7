"""The estimators. They differ only in what they match and how they draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simest._data.sample import Sample
from simest._utils.typing import Data, RowLabels
from simest._utils.validation import check_count
from simest.auxiliary.joint import Matched, as_plug_in
from simest.draws.schemes import PseudoRandom, Scheme
from simest.draws.seeding import resolve_seed
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.published import PublishedProblem, with_generator
from simest.estimation._problem.short_paths import ShortPathProblem
from simest.estimation.base import SimulatedEstimator, documented
from simest.estimation.targets import Targets
from simest.models.base import Model
from simest.models.parameters import Bounds
from simest.models.vectors import Values


@documented
class SMM(SimulatedEstimator):
    """The simulated method of moments.

    `fit` finds the parameters at which the moments of simulated data come closest to those of the observed data. Use
    `from_moments` for published moments, or for those of several data sets.

    Parameters
    ----------
    endog : array_like
        The outcomes, a row for each observation.
    model : Model
        Your simulator, wrapped in `Model`, or one of `simest.models`.
    moments : callable
        ``moments(endog)``, or ``moments(endog, exog)`` where there is `exog`, is called on observed and simulated data
        alike. It returns ``(nobs, m)`` contributions, a row for each observation, whose means are matched; or ``(m,)``
        statistics of any kind, such as medians. Either may be an array, a dict or a frame, and labels are matched by
        name. A time series may lose leading rows to lags, and a panel may return a row for each group. A parameter
        named `weights` or `groups` receives the rows' sampling weights or groups. A dict or list of such functions and
        of auxiliary models is one set of moments.
    {parameters}

    References
    ----------
    McFadden (1989), A method of simulated moments for estimation of discrete response models without numerical
    integration, Econometrica 57.

    Duffie and Singleton (1993), Simulated moments estimation of Markov models of asset prices, Econometrica 61.

    Examples
    --------
    >>> import numpy as np, simest
    >>> y = np.random.default_rng(0).normal(1.0, 2.0, size=500)
    >>> def simulate(params, shocks):
    ...     return params["mu"] + params["sigma"] * shocks
    >>> model = simest.Model(simulate, start={"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)})
    >>> results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()
    >>> results.params.round().tolist()
    [1.0, 2.0]
    """

    _title = "Simulated method of moments"

    def __init__(
        self,
        endog: Data,
        model: Model,
        moments: Matched,
        *,
        exog: Data | None = None,
        groups: RowLabels | None = None,
        time: RowLabels | None = None,
        n_sim: int = 10,
        draws: str | Scheme = "pseudo",
        seed: int | np.random.Generator | None = None,
        missing: str = "raise",
        sample_weights: RowLabels | None = None,
    ) -> None:
        super().__init__(
            endog,
            model,
            as_plug_in(moments),
            exog=exog,
            groups=groups,
            time=time,
            n_sim=n_sim,
            draws=draws,
            seed=seed,
            missing=missing,
            sample_weights=sample_weights,
        )

    @classmethod
    def from_moments(
        cls,
        moments: Targets | ArrayLike | Mapping[str, float],
        simulate_moments: Callable[..., Any],
        start: Values,
        *,
        cov: ArrayLike | None = None,
        bounds: Bounds | None = None,
        solve: Callable[..., Any] | None = None,
        jacobian: Callable[..., Any] | None = None,
        n_sim: int = 1,
        seed: int | np.random.Generator | None = None,
    ) -> Self:
        """Build the estimator from moments and a function that simulates them, in any layout or none.

        Parameters
        ----------
        moments : Targets, array_like, Series or dict
            The ``(m,)`` observed moments. Labels are matched by name.
        simulate_moments : callable
            ``simulate_moments(params, rng)`` returns ``(m,)`` moments. The generator is in the same state at
            every evaluation, and fresh ones measure the simulation noise. A deterministic model needs no `rng`.
        start, bounds, solve
            As for `Model`. With `solve`, `simulate_moments` receives the solution in place of the parameters.
        cov : matrix, optional
            The covariance of the observed moments themselves, not that of single observations. `Targets` have theirs.
            Without either, the fit is a plain calibration, and has no standard errors.
        jacobian : callable, optional
            ``jacobian(params)`` or ``jacobian(params, rng)`` returns the derivative of smooth moments: a matrix with a
            row for each moment and a column for each parameter, or dicts by name as ``jax.jacfwd`` gives them. It takes
            the parameters even with `solve`. It is checked against differences at the start and at the estimate.
        n_sim : int
            The calls of `simulate_moments`, each with its own generator, that every evaluation averages.
        seed : int or Generator, optional
            Fixes the generators. By default it is fresh, and ``results.seed`` records it.

        Returns
        -------
        SMM
            Call its `fit`.

        Raises
        ------
        TypeError
            If `moments` are `Targets` and `cov` is given.
        ValueError
            If `cov` does not fit the moments, or all their standard errors are zero.

        Examples
        --------
        >>> import simest
        >>> def simulate_moments(params, rng):
        ...     return [rng.exponential(params["scale"], size=10_000).mean()]
        >>> estimator = simest.SMM.from_moments(
        ...     [2.0], simulate_moments, {"scale": 1.0}, cov=[[0.01]], bounds={"scale": (0, None)}, seed=1
        ... )
        >>> estimator.fit().bse.round(1).tolist()
        [0.1]
        """
        if isinstance(moments, Targets) and cov is not None:
            raise TypeError("from_moments takes either moments with their cov=, or simest.Targets, which have theirs.")
        targets = moments if isinstance(moments, Targets) else Targets(moments, cov=cov)
        if (targets.se == 0).all():
            raise ValueError("The standard errors of all moments are zero. For a plain calibration, leave them out.")
        function = with_generator(simulate_moments, "simulate_moments")
        estimator = cls.__new__(cls)
        estimator._unseeded = seed is None
        estimator._model = Model(function, start, bounds=bounds, solve=solve, shocks="rng")
        estimator._problem = PublishedProblem(
            model=estimator._model if jacobian is None else estimator._model.copy_with(is_smooth=True),
            jacobian=None if jacobian is None else with_generator(jacobian, "jacobian"),
            observed=targets.values.to_numpy(),
            moment_names=list(targets.values.index),
            n_sim=check_count(n_sim, "n_sim"),
            scheme=PseudoRandom(),
            seed=resolve_seed(seed),
            sources=targets._sources,
            simulate_moments=function,
        )
        return estimator


@documented
class IndirectInference(SimulatedEstimator):
    """Indirect inference: match the estimates of a simpler, auxiliary model.

    The auxiliary model, such as a regression, need not be true. It is fitted to observed and to simulated data, and
    `fit` finds the parameters at which the two sets of estimates come closest. Any bias of the auxiliary estimator is
    the same on both sides, and cancels.

    Parameters
    ----------
    endog : array_like
        The outcomes, a row for each observation.
    model : Model
        Your simulator, wrapped in `Model`, or one of `simest.models`.
    auxiliary : Auxiliary, dict or list, optional
        One of `simest.auxiliary`, such as `Regression`, or a dict or list of them and of moments functions. Those get
        a joint covariance, and a dict names them ``key[statistic]``. A built-in model has its own.
    match : {"params", "score"}, optional
        ``"params"`` refits the auxiliary model to each simulated data set. ``"score"`` fits it to the observed data
        only, and matches its first-order conditions, which is faster. By default the auxiliary model chooses.
    {parameters}

    References
    ----------
    Gourieroux, Monfort and Renault (1993), Indirect inference, Journal of Applied Econometrics 8.

    Gallant and Tauchen (1996), Which moments to match?, Econometric Theory 12.

    Examples
    --------
    >>> import simest, statsmodels.api as sm
    >>> flow = sm.datasets.nile.load_pandas().data["volume"].diff()
    >>> model = simest.models.ARMA(0, 1, constant=False)
    >>> results = simest.IndirectInference(flow, model, seed=1, missing="drop").fit()
    >>> bool(-0.9 < results.params["ma.L1"] < -0.5)
    True
    """

    _title = "Indirect inference"


@documented
class QMCMD(SimulatedEstimator):
    """Quasi-Monte Carlo minimum distance: match statistics with evenly spread shocks.

    The criterion is that of `SMM` or `IndirectInference`. The shocks come from Sobol points, which fill their space
    more evenly than random ones, so that one simulated data set leaves little noise if the statistics are smooth.

    A cross-section or a short panel gets one scrambled Sobol point for each row or unit. A time series is
    simulated as `nobs` short paths, one for each point, which needs a built-in model or a `MarkovModel`.

    Parameters
    ----------
    endog : array_like
        The outcomes, a row for each observation.
    model : Model
        Your simulator, wrapped in `Model`, or one of `simest.models`.
    auxiliary : Auxiliary or callable, optional
        An auxiliary model or a moments function. For a time series, moments of L lags return ``nobs - L`` rows.
    match : {"params", "score"}, optional
        As for `IndirectInference`. Short paths match parameters only.
    {parameters}

    References
    ----------
    Forneron (2019), A scrambled method of moments.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.ARMA(1, 1, constant=False)
    >>> y = model.generate({"ar.L1": 0.5, "ma.L1": 0.5, "sigma2": 1.0}, nobs=1000, seed=0)
    >>> results = simest.QMCMD(y, model, simest.auxiliary.AR(4, constant=False), seed=1).fit()
    >>> bool((results.simulation_share < 0.15).all())
    True
    """

    _title = "Quasi-Monte Carlo minimum distance"

    def __init__(
        self,
        endog: Data,
        model: Model,
        auxiliary: Matched | None = None,
        *,
        match: str | None = None,
        exog: Data | None = None,
        groups: RowLabels | None = None,
        time: RowLabels | None = None,
        n_sim: int = 1,
        draws: str | Scheme = "sobol",
        seed: int | np.random.Generator | None = None,
        missing: str = "raise",
        sample_weights: RowLabels | None = None,
    ) -> None:
        super().__init__(
            endog,
            model,
            auxiliary,
            match=match,
            exog=exog,
            groups=groups,
            time=time,
            n_sim=n_sim,
            draws=draws,
            seed=seed,
            missing=missing,
            sample_weights=sample_weights,
        )

    def _kind(self, sample: Sample) -> type[DataProblem]:
        return ShortPathProblem if sample.dynamic and sample.groups is None else DataProblem

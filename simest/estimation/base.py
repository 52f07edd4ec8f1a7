"""What every estimator does: read the data, and fit."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simest._data.formula import formula_labels, from_formula
from simest._data.prepare import ALL_CASES
from simest._data.sample import Sample
from simest._parallel.agreement import OTHER_CODE
from simest._parallel.progress import progress_bar
from simest._parallel.workers import Workers
from simest._utils.typing import Array, Data, RowLabels, Table
from simest._utils.validation import check_choice, check_count, recorded_warnings
from simest.auxiliary.joint import Matched, as_plug_in
from simest.draws.schemes import Scheme, resolve_scheme
from simest.draws.seeding import resolve_seed
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.held import least_evaluations
from simest.estimation._fit.identities import n_probes, with_identities
from simest.estimation._fit.options import Options
from simest.estimation._fit.recording import build_record
from simest.estimation._fit.start import starting_space
from simest.estimation._problem.calibrated import Calibrations
from simest.estimation._problem.constraints import Constraint, parse_constraints
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.given_values import checked_values, held_values, warn_of_fixed_column
from simest.estimation._problem.other_size import OtherSizeProblem, with_whole_copies
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.short_paths import ShortPathProblem
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.reported_fit import reported_fit
from simest.estimation._search.optimizers import check_optimizer
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.estimation._store.log import Log
from simest.estimation._store.log_file import header_of
from simest.estimation._store.store import Store
from simest.estimation.results import Results
from simest.inference import resampling
from simest.models.base import Model, holding_whole_numbers
from simest.models.vectors import Values
from simest.models.with_data import read_data

if TYPE_CHECKING:
    from distributed import Client

_PARAMETERS = """exog : array_like, optional
        Regressors. Simulations reuse them, and the standard errors are conditional on them.
    groups : array_like or str, optional
        The cluster or panel unit of each row, or the name of the column or index level that holds it. The standard
        errors are clustered by it.
    time : array_like or str, optional
        The period of each row, likewise. The rows are sorted by group and time. By default the index gives the order.
    n_sim : int
        The data sets that are simulated at each parameter vector. With pseudo-random draws they add 1 / `n_sim` to
        every variance. Their draws must fit in half of the available memory.
    draws : str or simest.draws.Scheme
        How the shocks are drawn. ``"pseudo"`` draws them independently. ``"sobol"`` and ``"halton"`` spread them
        evenly. ``"antithetic"``, ``"alternating"``, ``"rotation"``, ``"reversal"`` and ``"permutation"`` make pairs of
        data sets whose noise partly cancels; see `simest.draws.Antithetic`.
    seed : int or Generator, optional
        Fixes the shocks. By default it is fresh, and ``results.seed`` records it.
    missing : {"raise", "drop", "mask", "keep"}
        What NaN in `endog` means. ``"mask"``: the missing values are given, and every simulated data set gets them.
        ``"keep"``: NaN is an outcome, which the simulator produces itself. Under both, a contribution that is NaN
        leaves that row out of that moment only. ``"drop"`` drops incomplete rows of static data, and the incomplete
        ends of a series.
    sample_weights : array_like or str, optional
        The sampling weight of each row, or the name of their column. They are applied to contributions. A function
        of other statistics receives them in a parameter named `weights`.

    Raises
    ------
    TypeError
        If `model` is no `Model`, or the statistics are neither a function nor an auxiliary model.
    ValueError
        If the data hold NaN that `missing` does not allow, can be read in two ways, or give moments that are not
        finite. The message names the cause.

    Warns
    -----
    DataWarning
        If rows were put in time order, or the data seem to hold a code for missing values."""


def documented(cls: type) -> type:
    """Put the shared parameters into a class's docstring."""
    cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{parameters}", _PARAMETERS)
    return cls


@documented
class SimulatedEstimator:
    """The base of the estimators: it finds the parameters whose simulated statistics match the observed ones.

    Most users want `SMM`, `IndirectInference` or `QMCMD`. All of them estimate with `fit`.

    Parameters
    ----------
    endog : array_like
        The outcomes, a row for each observation.
    model : Model
        Your simulator, wrapped in `Model`, or one of `simest.models`.
    auxiliary : Auxiliary, callable, dict or list, optional
        What is matched: an auxiliary model, a moments function, or several of them. By default the model's own.
    match : {"params", "score"}, optional
        As for `IndirectInference`.
    {parameters}

    Notes
    -----
    `fit` gives the criterion and the covariance.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.ARMA(1, 0, constant=False)
    >>> y = model.generate({"ar.L1": 0.5, "sigma2": 1.0}, nobs=5000, seed=0)
    >>> simest.SimulatedEstimator(y, model, seed=1).fit().params.round(1).tolist()
    [0.5, 1.0]
    """

    _title = "Simulated minimum distance"
    _problem: Problem
    _warnings: tuple[str, ...] = ()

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
        n_sim: int = 10,
        draws: str | Scheme = "pseudo",
        seed: int | np.random.Generator | None = None,
        missing: str = "raise",
        sample_weights: RowLabels | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be a simest.Model or an instance of a built-in model, not {model!r}. "
                "Wrap a simulator as simest.Model(simulate, start)."
            )
        check_choice(match, "match", (None, "params", "score"))
        check_choice(missing, "missing", ALL_CASES)
        scheme = resolve_scheme(draws)
        n_sim = check_count(n_sim, "n_sim")
        if n_sim % scheme.batch:
            raise ValueError(f"{scheme} draws come in pairs, so n_sim must be even, not {n_sim}.")
        with recorded_warnings() as of_data:
            sample = read_data(model, endog, exog, groups, time, missing, sample_weights)
        self._model = model
        model = with_whole_copies(model, sample)
        kind = self._kind(sample)
        if kind is DataProblem and model.nobs is not None and model.nobs != sample.nobs:
            kind = OtherSizeProblem
        if auxiliary is None:
            auxiliary = model.default_auxiliary(sample, kind is ShortPathProblem)
        plug_in = as_plug_in(auxiliary)
        if kind is ShortPathProblem and match == "score":
            raise ValueError('match="score" does not apply to the short paths of QMCMD, which match parameters.')
        score = (match or plug_in.match) == "score" and kind is not ShortPathProblem
        self._unseeded = seed is None
        with np.errstate(all="ignore"), recorded_warnings() as of_problem:
            self._problem = kind.of(sample, model, plug_in, score, n_sim, scheme, resolve_seed(seed)).checked()
        self._warnings = (*of_data, *of_problem)

    @functools.cached_property
    def _store(self) -> Store:
        return Store()

    def _kind(self, sample: Sample) -> type[DataProblem]:
        return DataProblem

    @classmethod
    def from_formula(cls, formula: str, data: Table, model: Model, *args: Any, **options: Any) -> Self:
        """Build the estimator with `endog` and `exog` from a formula.

        Parameters
        ----------
        formula : str
            As in statsmodels, such as ``"resp ~ age + smoke"``.
        data : DataFrame
            The columns that the formula names.
        model : Model
            Your simulator, wrapped in `Model`, or one of `simest.models`.
        *args, **options
            The estimator's other arguments. `groups`, `time` and `sample_weights` may name a column or an index level.

        Returns
        -------
        SimulatedEstimator

        Raises
        ------
        ValueError
            If the formula names no column of `data`, or a column holds dates or numbers as text outside ``C(...)``.
        """
        endog, exog, groups = from_formula(formula, data, options.pop("groups", None), options.get("missing", "raise"))
        time = formula_labels(data, options.pop("time", None), "time")
        weights = formula_labels(data, options.pop("sample_weights", None), "sample_weights")
        return cls(endog, model, *args, exog=exog, groups=groups, time=time, sample_weights=weights, **options)

    def fit(
        self,
        start: Values | None = None,
        *,
        fixed: Values | None = None,
        calibrated: Calibrations | None = None,
        constraints: str | Constraint | Sequence[str | Constraint] | None = None,
        drop: str | Sequence[str] | None = None,
        weights: str | ArrayLike | Mapping[str, float] = "auto",
        misspecified: bool | str = "auto",
        cov_type: str | HAC | resampling.Scheme = "auto",
        cov_reps: int | None = None,
        control_variate: bool | str = False,
        refine: int = 0,
        n_starts: int = 1,
        optimizer: str | Callable[..., Any] | None = None,
        max_evaluations: int | None = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> Results:
        """Estimate the parameters.

        With the shocks held fixed, the estimate minimises the criterion ``r' W r``. Here r is the observed statistics
        less their mean in the simulated data sets, and W is set by `weights`. The defaults suit most fits.

        Parameters
        ----------
        start : mapping, optional
            Start values for some or all parameters, in place of the model's.
        fixed : mapping, optional
            Parameters to hold at these values: whole vectors, or elements such as ``"beta[0]"``.
        calibrated : mapping, fit, or list of them, optional
            Parameters to hold at estimates from other data, whose errors enter the standard errors and the tests.
            A mapping gives independent ``(value, standard error)`` by name. An earlier fit, of simest or
            statsmodels, gives those of its parameters that the model has and `fixed` lacks, with their covariance.
        constraints : str, Constraint or list of them, optional
            Linear ones as text, such as ``"a + b = 1"`` or ``"a <= b"``, and others as a `Constraint`.
        drop : str or list of str, optional
            Moments to leave out of the criterion and of J. `Results.moment_fit` still shows them.
        weights : {"auto", "optimal", "model", "diagonal", "identity", "iterated", "minimax"}, matrix or vector
            ``"optimal"`` inverts the covariance of the observed statistics, and ``"model"`` their covariance in data
            simulated at a first estimate. ``"diagonal"`` divides each squared misfit by its variance, and
            ``"identity"`` leaves it in its own units. ``"auto"`` is optimal, and changes over to the model's as the
            moments become so many or so heavy-tailed that it is biased. ``"iterated"`` repeats the second step of
            ``"optimal"`` until the estimate settles, which matters only where the covariance depends on the
            parameters. ``"minimax"`` is for `Targets` with unknown correlations, and makes each worst-case standard
            error as small as it can be. A mapping or a vector is the diagonal of the matrix.
        misspecified : {"auto", True, False}
            Whether the standard errors allow for a model that misses its moments (Hall and Inoue 2003).
            ``"auto"`` does so more and more as J's p-value falls from 5% to 0.5%.
        cov_type : {"auto", "robust", "hac", "cluster", "bootstrap", "simulated"}, HAC or simest.inference.Scheme
            How the noise of the observed statistics is measured. The first three use their contributions, a value for
            each row: ``"robust"`` for independent rows, ``"hac"`` for a time series, and ``"cluster"`` for `groups`.
            ``"bootstrap"`` resamples the data, and ``"simulated"`` takes data sets from the fitted model.
            ``"auto"`` takes the formula that suits the data if the statistics have contributions, and else the
            bootstrap, or for a time series the simulated covariance. That gives way to the series' own where J rejects
            the model, or the data vary more than it does. A scheme, such as ``CircularBlock(50)`` or
            ``ResidualVAR(2)``, asks for a bootstrap of that kind.
        cov_reps : int, optional
            The replications of a bootstrap or simulated covariance; by default 400, or 25 for each moment, and more
            under a misfit. For `from_moments`, the calls that measure the simulation noise; by default 100, or 10 for
            each moment.
        control_variate : {False, True, "unit"}
            Remove simulation noise with the auxiliary model's own simulator. True estimates the coefficient on
            the control, and ``"unit"`` fixes it at one as Calzolari et al. (1999) do.
        refine : int
            Simulate this many more data sets at the estimate, and take one linear step. The result is about as
            precise as with ``n_sim + refine`` data sets throughout.
        n_starts : int
            The number of local searches. The first is from `start`, the others from screened points that
            fill the bounds.
        optimizer : str or callable, optional
            A method of `scipy.optimize.minimize` or `scipy.optimize.least_squares`, one of
            ``"differential_evolution"``, ``"dual_annealing"`` and ``"direct"``, or a function
            ``optimizer(fun, x0, bounds=...)`` that returns the minimiser or an object with it in ``.x``. By default
            the library's own search runs, which needs no derivatives and allows for steps.
        max_evaluations : int, optional
            The most parameter vectors at which to solve or simulate the model; those in `log` are free, apart from
            its checks. A search that needs more returns its best point so far, with a warning and ``converged=False``.
            The emulator's evaluations after the search count too.
        n_jobs : int
            Worker processes, which share the solutions, data sets and starts. The result does not depend on them.
        client : distributed.Client, optional
            A Dask cluster, in place of `n_jobs`.
        progress : bool, optional
            By default a bar appears for long work on a terminal or in a notebook.
        log : path, optional
            A file that receives every evaluation and the resamples of a bootstrap covariance. The same call resumes
            from it after an interrupt or a crash, and a later fit of the same problem, with any start or options, sets
            out from what it holds. Evaluations that failed are tried again. The results go on using the file, as for
            `Results.profile`.

        Returns
        -------
        Results
            Print its `Results.summary` first.

        Raises
        ------
        ValueError
            If an option is invalid or names no parameter, a value lies outside its bounds, the moments are fewer than
            the free parameters or not finite at the start, or `log` belongs to another fit. An exception in your own
            functions reaches you as it is.

        Warns
        -----
        ConvergenceWarning
            If the search found no minimum or ran out of evaluations, or the emulator of the moments is not accurate.
        IdentificationWarning
            If the moments determine some parameters weakly or not at all, or another minimum fits about as well.
        BoundaryWarning
            If the estimate is on a bound, where standard errors and Wald tests do not hold. `Results.conf_int` does.
        MomentWarning
            If moments are constant, collinear or mostly empty, optimal weights were asked for and are biased, or the
            standard errors rest on a variance of the model that is in doubt.
        SimulationWarning
            If the simulator or its noise does not behave as the method assumes.
        DataWarning
            If there are few groups, or a series is too persistent for normal intervals.

        Notes
        -----
        With G the derivative of the simulated statistics, and ``L = inv(G' W G) G' W``, the covariance is::

            Cov(params) = L (Cov_data + Cov_simulation + Cov_calibration) L'

        The J test asks whether r is larger than those sources of noise explain. If it is, the model is misspecified,
        and the covariance also counts the curvature of the statistics and the noise of G and W.

        References
        ----------
        Hall and Inoue (2003), The large sample behaviour of the generalized method of moments estimator in misspecified
        models, Journal of Econometrics 114.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: (1 - p["tax"]) * np.exp(p["mu"] + e / 2), {"mu": 0.0, "tax": 0.0})
        >>> net_wage = model.generate({"mu": 3.0, "tax": 0.3}, nobs=2000, seed=0)
        >>> estimator = simest.SMM(net_wage, model, np.log, seed=1)
        >>> estimator.fit(fixed={"tax": 0.3}).bse.round(2).tolist()
        [0.01, nan]
        >>> estimator.fit(calibrated={"tax": (0.3, 0.05)}).bse.round(2).tolist()
        [0.07, 0.05]
        """
        problem = self._problem.dropping(drop)
        held, outside = held_values(fixed, calibrated, problem.model)
        problem = replace(problem, model=holding_whole_numbers(problem.model, fixed))
        given = checked_values(start, problem.model, "start")
        check_choice(control_variate, "control_variate", (False, True, "unit"))
        check_choice(misspecified, "misspecified", ("auto", True, False))
        check_optimizer(optimizer)
        options = Options(
            fixed=held,
            calibrated=outside,
            restrictions=parse_constraints(constraints, problem.model),
            weights=Weights.of(weights, problem),
            misspecified=problem.has_errors and (misspecified if isinstance(misspecified, str) else bool(misspecified)),
            cov_type=cov_type,
            cov_reps=None if cov_reps is None else check_count(cov_reps, "cov_reps", 2),
            control_variate=control_variate,
            refine=check_count(refine, "refine", 0),
            n_starts=check_count(n_starts, "n_starts"),
            optimizer=optimizer,
        )
        options.check(problem)
        workers = Workers.of(n_jobs, client)
        store = self._store

        with numerics(), progress_bar(progress, None, "data sets") as bar, recorded_warnings() as warned:
            warn_of_fixed_column(problem.model, held)
            space = starting_space(problem, options, given)
            # The start and a slope for each parameter are the least that gives a result.
            least = len(space.free) + 1 + least_evaluations(outside) + n_probes(problem, space)
            if max_evaluations is not None:
                max_evaluations = check_count(max_evaluations, "max_evaluations", least)
            if log is not None and self._unseeded:
                problem = replace(problem, seed=header_of(log, problem)["seed"])
            opened = None if log is None else Log(log, problem)
            remembering = store.confirmed(problem, _point_to_check(store, opened, problem.model, held))
            if opened is not None:
                opened.check(remembering, is_limited=max_evaluations is not None)
            if max_evaluations is not None and opened is not None:
                max_evaluations = max(max_evaluations, least + opened.n_checks)
            with closing(Evaluator(remembering, workers, opened, bar, max_evaluations, store)) as evaluator:
                evaluator.count(0, () if opened is None else opened.repeated)
                try:
                    problem = with_identities(problem, space, evaluator)
                    evaluator.problem = problem.with_solutions(store.solutions)
                    fit = reported_fit(evaluator, options, space)
                except ValueError as error:
                    if str(error).startswith(OTHER_CODE):
                        # The store holds what those workers returned.
                        store.forget()
                    raise
            store.estimate = fit.final.theta
            notes = (*self._warnings, *warned)
            path = None if opened is None else opened.file.path
            refitter = Refitter(problem, options, fit, self._model, self._title, notes, store, path)
            return Results(build_record(self._title, problem, options, fit, notes), refitter)


def _point_to_check(store: Store, log: Log | None, model: Model, held: Mapping[str, float]) -> Array | None:
    """Return where a further fit is likely to end. An edit that is invisible at the start values shows there."""
    if log is not None and log.latest is not None:
        # The log is checked there too, so one solution serves both.
        return log.latest
    if store.estimate is None:
        return None
    return np.array([held.get(name, value) for name, value in zip(model.bounds, store.estimate, strict=True)])

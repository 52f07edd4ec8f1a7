"""What every estimator does: read the data, and fit."""

from __future__ import annotations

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
from simest._parallel.progress import progress_bar
from simest._parallel.workers import Workers
from simest._utils.typing import Data, RowLabels, Table
from simest._utils.validation import check_choice, check_count, listing
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.moments import Moments
from simest.draws.schemes import Scheme, resolve_scheme
from simest.draws.seeding import resolve_seed
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.held import least_evaluations
from simest.estimation._fit.options import Options
from simest.estimation._fit.pipeline import estimate
from simest.estimation._fit.recording import build_record
from simest.estimation._problem.calibrated import Calibrated, Calibrations
from simest.estimation._problem.constraints import Constraint, parse_constraints
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.evaluator import Evaluator, numerics
from simest.estimation._problem.log import Log, read_header
from simest.estimation._problem.other_size import OtherSizeProblem
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.short_paths import ShortPathProblem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._refit.refitter import Refitter
from simest.estimation._search.optimizers import check_optimizer
from simest.estimation.results import Results
from simest.inference import resampling
from simest.models.base import Model, check_region, read_data
from simest.models.parameters import check_within, named_values
from simest.models.vectors import Values

if TYPE_CHECKING:
    from distributed import Client

_PARAMETERS = """exog : array_like, optional
        Regressors. Simulations reuse them, and the standard errors are conditional on them.
    groups : array_like or str, optional
        The cluster or panel unit of each row, or the name of the column or index level that holds it.
    time : array_like or str, optional
        The period of each row, likewise. The rows are sorted by group and time. By default the index gives the order.
    n_sim : int
        The simulated data sets of each evaluation. Their draws must fit in half of the available memory.
    draws : str or simest.draws.Scheme
        ``"pseudo"``, ``"sobol"``, ``"halton"``, ``"antithetic"``, ``"alternating"``, ``"rotation"``,
        ``"reversal"``, ``"permutation"``, or a scheme.
    seed : int or Generator, optional
        By default fresh entropy, which ``results.seed`` records.
    missing : {"raise", "drop", "mask", "keep"}
        What NaN in `endog` means. ``"mask"``: the holes are given, and every simulated data set gets the same ones.
        ``"keep"``: NaN is an outcome, which the simulator produces itself. Under both, a contribution that is NaN
        leaves that row out of that moment only. ``"drop"`` drops incomplete rows of static data, and the incomplete
        ends of a series.
    sample_weights : array_like or str, optional
        The sampling weight of each row, or the name of their column. They are applied to contributions. A function
        of other statistics receives them in a parameter named `weights`."""


def documented(cls: type) -> type:
    """Put the shared parameters into a class's docstring."""
    cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{parameters}", _PARAMETERS)
    return cls


@documented
class SimulatedEstimator:
    """The base of the estimators: it finds the parameters whose simulated statistics match the observed ones.

    Parameters
    ----------
    endog : array_like
        The outcomes, a row for each observation.
    model : Model
    auxiliary : Auxiliary or callable, optional
        A plug-in or a moments function. By default the model's own.
    match : {"params", "score"}, optional
        Whether the plug-in's estimates or its score are matched. By default the plug-in's own choice.
    {parameters}

    Notes
    -----
    With G the derivative of the simulated statistics and W the weights, L = (G'WG)^-1 G'W and

        Cov(params) = L (Cov_data + Cov_simulation) L'.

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

    def __init__(
        self,
        endog: Data,
        model: Model,
        auxiliary: Auxiliary | Callable[..., Any] | None = None,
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
        sample = read_data(model, endog, exog, groups, time, missing, sample_weights)
        kind = self._kind(sample)
        if kind is DataProblem and model.nobs is not None and model.nobs != sample.nobs:
            kind = OtherSizeProblem
        if auxiliary is None:
            auxiliary = model.default_auxiliary(sample, kind is ShortPathProblem)
        elif isinstance(auxiliary, type):
            raise TypeError(f"Pass an instance of the plug-in, such as {auxiliary.__name__}(...), and not its class.")
        plug_in = auxiliary if isinstance(auxiliary, Auxiliary) else Moments(auxiliary)
        if kind is ShortPathProblem and match == "score":
            raise ValueError('match="score" does not apply to the short paths of QMCMD, which match parameters.')
        score = (match or plug_in.match) == "score" and kind is not ShortPathProblem
        self._unseeded = seed is None
        self._model = model
        with np.errstate(all="ignore"):
            self._problem = kind.of(sample, model, plug_in, score, n_sim, scheme, resolve_seed(seed)).checked()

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
        model : Model
        *args, **options
            The estimator's other arguments. `groups`, `time` and `sample_weights` may name a column or an index level.

        Returns
        -------
        SimulatedEstimator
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
        weights: str | ArrayLike = "auto",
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

        Parameters
        ----------
        start : mapping, optional
            Start values for some or all parameters, in place of the model's.
        fixed : mapping, optional
            Parameters to hold at these values: whole vectors, or elements such as ``"beta[0]"``.
        calibrated : mapping, fit, or list of them, optional
            Parameters to hold at estimates from other data, whose errors enter the standard errors and the tests.
            A mapping gives independent ``(value, standard error)`` by name. An earlier fit, of simest or
            statsmodels, gives those of its parameters that the model has, with their whole covariance.
        constraints : str, Constraint or list of them, optional
            Such as ``"a + b = 1"`` or ``"a <= b"``.
        weights : {"auto", "optimal", "model", "diagonal", "identity", "iterated"} or matrix
            ``"optimal"`` inverts the covariance of the observed statistics, and ``"model"`` their covariance in data
            simulated at a first estimate. ``"auto"`` is optimal unless the moments are so many or so heavy-tailed
            that it is biased, and then takes the model's. ``"iterated"`` repeats the second step of ``"optimal"``
            until the estimate settles, which matters only where the covariance depends on the parameters.
        misspecified : {"auto", True, False}
            Whether the standard errors allow for a model that misses its moments (Hall and Inoue 2003).
            ``"auto"`` does so if J rejects at 5%.
        cov_type : {"auto", "robust", "hac", "cluster", "bootstrap", "simulated"}, HAC or simest.inference.Scheme
            ``"auto"`` takes the sandwich that suits the data if the statistics have contributions, and else the
            bootstrap, or for a time series the simulated covariance. A scheme, such as ``CircularBlock(50)``,
            asks for a bootstrap of that kind.
        cov_reps : int, optional
            The replications of a bootstrap or simulated covariance; by default 400, or 25 for each moment. For
            `from_moments`, the calls that measure the simulation noise; by default 100, or 10 for each moment.
        control_variate : {False, True, "unit"}
            Remove simulation noise with the auxiliary model's own simulator. True estimates the coefficient on
            the control, and ``"unit"`` fixes it at one as Calzolari et al. (1999) do.
        refine : int
            Simulate this many more data sets at the estimate, and take one linear step.
        n_starts : int
            The number of local searches. The first is from `start`, the others from screened points that
            fill the bounds.
        optimizer : str or callable, optional
            A method of `scipy.optimize.minimize` or `scipy.optimize.least_squares`, one of
            ``"differential_evolution"``, ``"dual_annealing"`` and ``"direct"``, or a function
            ``optimizer(fun, x0, bounds=...)`` that returns the minimiser or an object with it in ``.x``.
        max_evaluations : int, optional
            The most parameter vectors at which to solve or simulate the model; those in `log` are free. A search that
            needs more returns its best point so far, with a warning and ``converged=False``.
        n_jobs : int
            Worker processes, which share the solutions, data sets and starts. The result does not depend on them.
        client : distributed.Client, optional
            A Dask cluster, in place of `n_jobs`.
        progress : bool, optional
            By default a bar appears for long work on a terminal or in a notebook.
        log : path, optional
            A file that receives every evaluation. The same call resumes from it after an interrupt or a crash, and
            a later fit of the same problem, with any start or options, sets out from what it holds.

        Returns
        -------
        Results
        """
        problem = self._problem
        outside = Calibrated.of(calibrated, problem.model)
        held = _held_values(fixed, outside, problem.model)
        given = _checked_values(start, problem.model, "start")
        check_choice(control_variate, "control_variate", (False, True, "unit"))
        check_choice(misspecified, "misspecified", ("auto", True, False))
        check_optimizer(optimizer)
        options = Options(
            fixed=held,
            calibrated=outside,
            restrictions=parse_constraints(constraints, problem.model),
            weights=Weights.of(weights, problem.moment_names),
            misspecified=misspecified if isinstance(misspecified, str) else bool(misspecified),
            cov_type=cov_type,
            cov_reps=None if cov_reps is None else check_count(cov_reps, "cov_reps", 2),
            control_variate=control_variate,
            refine=check_count(refine, "refine", 0),
            n_starts=check_count(n_starts, "n_starts"),
            optimizer=optimizer,
        )
        options.check(problem)
        workers = Workers.of(n_jobs, client)
        if log is not None and self._unseeded and (header := read_header(log)) is not None:
            problem = replace(problem, seed=header["seed"])

        with numerics(), progress_bar(progress, None, "simulations") as bar:
            space = _starting_space(problem, options, given)
            if max_evaluations is not None:
                # The start and a slope for each parameter are the least that gives a result.
                least = len(space.free) + 1 + least_evaluations(outside)
                max_evaluations = check_count(max_evaluations, "max_evaluations", least)
            evaluator = Evaluator(problem, workers, None if log is None else Log(log, problem), bar, max_evaluations)
            with closing(evaluator):
                fit = estimate(evaluator, options, space)
            return Results(
                build_record(self._title, problem, options, fit), Refitter(problem, options, fit, self._model)
            )


def _checked_values(values: Values | None, model: Model, what: str) -> dict[str, float]:
    if values is None:
        return {}
    named = named_values(values, what, model.vectors)
    check_within(named, model.bounds, what)
    return named


def _held_values(fixed: Values | None, calibrated: Calibrated | None, model: Model) -> dict[str, float]:
    if isinstance(fixed, Mapping):
        pairs = [name for name, value in fixed.items() if name in model.bounds and isinstance(value, tuple | list)]
        if pairs:
            raise ValueError(
                f"fixed takes one number for {listing(pairs)}. Pass (value, standard error) in calibrated=."
            )
    held = _checked_values(fixed, model, "fixed")
    if calibrated is None:
        return held
    both = [name for name in held if name in calibrated.values]
    if both:
        raise ValueError(f"The parameters {listing(both)} are both fixed and calibrated. Give each in one place.")
    return held | calibrated.values


def _starting_space(problem: Problem, options: Options, given: dict[str, float]) -> ParameterSpace:
    """Return the free parameters at their start. The model chooses those that the user did not give."""
    names = list(problem.model.bounds)
    known = given | options.fixed
    if len(known) == len(names):
        theta = np.array([known[name] for name in names])
        check_region(problem.model, theta, "start")
    else:
        theta = np.array([known.get(name, value) for name, value in zip(names, problem.start(known), strict=True)])
    movable = np.array([j for j, name in enumerate(names) if name not in options.fixed], dtype=int)
    return ParameterSpace(problem.model, theta, movable, options.restrictions)

"""The part of the results that needs only a fit's numbers, and so survives saving."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from simest._utils.aliases import alias_index, with_aliases
from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.estimation._report import contrasts, diagnostics, fit_plot, function_intervals, plots, storage
from simest.estimation._report.intervals import Intervals
from simest.estimation._report.record import Record
from simest.estimation._report.reference import t_pvalues
from simest.estimation._report.summary import summarise
from simest.estimation._report.tables import Summary
from simest.inference.result import HypothesisTest
from simest.models.vectors import by_name, in_container

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of text costs as much as a quick simulation, and a study builds the same one for every fit."""
    return alias_index(names)


class Estimates(ABC):
    """Estimates, tests, diagnostics and tables. `Results` adds what needs new simulations."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.nobs = record.nobs
        self.converged = record.converged
        self.seed = record.seed
        self.n_evaluations = record.n_evaluations
        self.n_simulations = record.n_simulations
        self.n_failed = record.n_failed
        self.criterion = record.criterion
        self.misspecified = record.misspecified
        self.cov_type = record.covariance.replace(",", " ").split()[0]

    def _check_has_errors(self, purpose: str) -> None:
        if not self._record.has_errors:
            raise ValueError(f"{purpose} needs the targets' standard errors, and this fit is a plain calibration.")

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), index=_index(tuple(self._record.names)).view(), name=name, copy=False)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self._record)

    def _share(self, variances: Array) -> Array:
        return variances / self._intervals.errors**2

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._record.params, "params")

    @property
    def structured_params(self) -> Any:
        """The estimates in the form of the model's `start`, with whole vectors.

        After `simest.load`, an object with the same attributes stands in for a dataclass, and a table has only values.
        """
        record = self._record
        return in_container(by_name(record.names, record.params.tolist(), record.vectors), record.vectors)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, simulation noise included. They are NaN for fixed or unidentified parameters."""
        return self._series(self._intervals.errors, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._record.params / self._intervals.errors, "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the hypotheses that each parameter is zero. They agree with `conf_int`."""
        pvalues = t_pvalues(self._record.params / self._intervals.errors, self._intervals.dfs)
        return self._series(self.to_frame()["pvalue"] if self._intervals.share else pvalues, "pvalues")

    @property
    def simulation_share(self) -> pd.Series:
        """The part of each parameter's variance that is simulation noise."""
        return self._series(self._share(np.maximum(self._record.cov_noise.diagonal(), 0)), "simulation_share")

    @property
    def params_unadjusted(self) -> pd.Series:
        """The estimates before the control variate and the refinement."""
        return self._series(self._record.params_unadjusted, "params_unadjusted")

    @property
    def gain(self) -> pd.Series:
        """The variance of each unadjusted estimate over that of the adjusted one."""
        record = self._record
        removed = record.cov_unadjusted.diagonal() - record.cov.diagonal()
        return self._series(1 + self._share(removed), "gain")

    @property
    def minima(self) -> pd.DataFrame:
        """The distinct ends of the searches, best first, with their criterion and the starts that led there."""
        minima = self._record.distinct_minima
        table = pd.DataFrame(minima.params, columns=self._record.names)
        facts = pd.DataFrame({"criterion": minima.criterion, "starts": minima.n_starts, "converged": minima.converged})
        return with_aliases(pd.concat([table, facts], axis=1))

    @property
    def weight_matrix(self) -> pd.DataFrame:
        """The matrix W of the criterion. All weights give a just-identified model one estimate, and it uses optimal."""
        root = self._record.weight_root
        return self._by_moments(root.T @ root)

    @property
    def jacobian(self) -> pd.DataFrame:
        """The derivative of the simulated moments, in the rows, with respect to the free parameters."""
        record = self._record
        return with_aliases(pd.DataFrame(record.jacobian.copy(), index=record.moment_names, columns=record.free))

    @property
    def moment_cov(self) -> pd.DataFrame:
        """The covariance of observed less simulated moments: from the data, the simulation and any calibration.

        It is NaN where a correlation is unknown.
        """
        cov = self._record.moment_cov
        if self._record.worst_case:
            cov[self._record.worst_case.is_unknown] = np.nan
        return self._by_moments(cov)

    def _by_moments(self, matrix: Array) -> pd.DataFrame:
        return with_aliases(pd.DataFrame(matrix, index=self._record.moment_names, columns=self._record.moment_names))

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance: zero for fixed parameters, and NaN for unidentified ones.

        Where the moments' correlations are unknown, it holds the largest variances, and NaN between estimates.
        """
        record = self._record
        open_ = contrasts.open_functions(record, np.eye(len(record.names)))
        cov = np.where(open_ | open_[:, None], np.nan, (record.cov + record.cov.T) / 2)
        if record.worst_case:
            is_estimated = record.response.any(axis=1)
            cov[np.outer(is_estimated, is_estimated)] = np.nan
            np.fill_diagonal(cov, np.where(open_, np.nan, record.variances(np.eye(len(cov)))))
        return with_aliases(pd.DataFrame(cov, index=record.names, columns=record.names))

    def conf_int(self, alpha: float = 0.05, method: Literal["auto", "wald"] = "auto") -> pd.DataFrame:
        """Return an interval for each parameter, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.
        method : {"auto", "wald"}
            ``"wald"`` is the estimate plus and minus a multiple of `bse`. ``"auto"`` spans the values at which the
            criterion, minimised over the other parameters, rises by less than a cutoff. The two are equal where the
            moments are linear and no bound is near. Only ``"auto"`` holds under weak identification and near a bound,
            and it never leaves the bounds.

        Returns
        -------
        DataFrame

        Notes
        -----
        The critical values are normal in large samples, and else Student's. The summary gives the degrees of freedom.
        """
        check_choice(method, "method", ("auto", "wald"))
        table = self._intervals.table(alpha) if method == "auto" else self._intervals.wald_table(alpha)
        return table[["lower", "upper"]]

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each parameter: estimate, standard error, test, interval and simulation share.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            With the columns ``estimate``, ``std_err``, ``z``, ``pvalue``, ``lower``, ``upper`` and
            ``simulation_share``. The test is that the parameter is zero. Its p-value and the interval are
            those of `conf_int`, and ``z`` is the estimate over its standard error.
        """
        return self._intervals.table(alpha).assign(simulation_share=self.simulation_share)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of estimates, with how they were made and any faults found.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        simest.estimation.Summary
            It prints as text, and has ``to_latex()`` and ``to_html()``. Its notes repeat the fit's warnings.
        """
        wald = self._intervals.wald_table(alpha)
        return summarise(self._record, self.to_frame(alpha), wald, self._intervals.dfs, alpha)

    def t_test(self, r_matrix: contrasts.Restrictions) -> contrasts.ContrastTest:
        """Test each restriction on its own.

        Parameters
        ----------
        r_matrix : str, matrix, tuple, mapping or callable
            As for `wald_test`.

        Returns
        -------
        ContrastTest
        """
        self._check_has_errors("t_test")
        return contrasts.t_test(self._record, r_matrix)

    def wald_test(self, r_matrix: contrasts.Restrictions) -> HypothesisTest:
        """Test restrictions jointly.

        Parameters
        ----------
        r_matrix : str, matrix, tuple, mapping or callable
            Linear restrictions as in statsmodels: text such as ``"a = b, c = 1"``, a matrix R of R params = 0,
            or a pair (R, q). Or a mapping of names to values. Or, for nonlinear ones, a function of the
            mapping of parameters that is zero under the null. A DataFrame's columns are matched by name.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If a restriction cannot be read, or names no parameter.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0})
        >>> y = model.generate({"mu": 1.0, "sigma": 2.0}, nobs=5000, seed=0)
        >>> results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()
        >>> results.wald_test("mu = 0, sigma = 1").df
        2
        >>> results.wald_test(lambda p: p["mu"] / p["sigma"] - 1).pvalue < 0.01
        True
        """
        self._check_has_errors("wald_test")
        return contrasts.wald_test(self._record, r_matrix)

    def delta_method(self, function: Callable[[dict[str, Any]], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors.

        Parameters
        ----------
        function : callable
            Takes the mapping of parameters, and returns a number, several, or a dict of them. It may have steps, as a
            simulation with fixed draws does, but the noise of those draws is not counted: `counterfactual` counts it.
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each value of the function, with its estimate, standard error, test and interval. The last two
            come from the profiled criterion, as in `conf_int`, so that a ratio of means gets Fieller's interval.

        Raises
        ------
        ValueError
            If the function gives different values at the same parameters.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0})
        >>> y = model.generate({"mu": 1.0, "sigma": 2.0}, nobs=5000, seed=0)
        >>> results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()
        >>> results.delta_method(lambda p: {"ratio": p["mu"] / p["sigma"]})["estimate"].round(1).tolist()
        [0.5]
        """
        return function_intervals.delta_method(self._intervals, function, alpha)

    def j_test(self) -> HypothesisTest:
        """Test whether the model misses the moments by more than chance would: the J test.

        The statistic is the optimally weighted criterion at its minimum. In large samples it is chi-squared, with as
        many degrees of freedom as there are more moments than free parameters. It holds under any weights.

        Returns
        -------
        simest.inference.HypothesisTest
            A small ``pvalue`` rejects the model; `moment_fit` then shows where. It is NaN if the model is just
            identified or the search did not converge, and ``note`` says why.

        References
        ----------
        Hansen (1982), Large sample properties of generalized method of moments estimators, Econometrica 50.
        """
        return diagnostics.j_test(self._record)

    def sensitivity(self, standardize: bool = False, *, to: Literal["moments", "fixed"] = "moments") -> pd.DataFrame:
        """Return the derivative of each estimate, in the rows, with respect to what the fit took as given.

        A large entry says that the estimate rests on that moment or value, and would suffer from an error in it.

        Parameters
        ----------
        standardize : bool
            Measure the estimates and the moments in their standard errors. With ``to="fixed"``, give elasticities.
        to : {"moments", "fixed"}
            The observed moments (Andrews, Gentzkow and Shapiro 2017), or the fixed and calibrated values (Jørgensen
            2023). The first is the textbook's ``inv(G' W G) G' W``. The second is the derivative of a refit under the
            same weights, and takes a few simulations. Saved results serve only calibrated values, and leave out the
            curvature of the moments unless the fit is `misspecified`.

        Returns
        -------
        DataFrame

        References
        ----------
        Andrews, Gentzkow and Shapiro (2017), Measuring the sensitivity of parameter estimates to estimation moments,
        Quarterly Journal of Economics 132.

        Jørgensen (2023), Sensitivity to calibrated parameters, Review of Economics and Statistics 105.
        """
        check_choice(standardize, "standardize", (True, False))
        check_choice(to, "to", ("moments", "fixed"))
        record = self._record
        if to == "moments":
            table = pd.DataFrame(record.sensitivity.copy(), index=record.names, columns=record.moment_names)
            if standardize:
                table = table.mul(np.sqrt(record.moment_cov.diagonal())).div(self.bse, axis=0)
        else:
            table = self._sensitivity_to_held()
            if standardize:
                table = table.mul(self.params[record.fixed]).div(self.params, axis=0)
        table.loc[contrasts.open_functions(record, np.eye(len(record.names)))] = np.nan
        return with_aliases(table if to == "moments" else table.drop(index=record.fixed))

    def _sensitivity_to_held(self) -> pd.DataFrame:
        record = self._record
        if not record.fixed:
            raise ValueError('to="fixed" needs a fit with fixed= or calibrated=.')
        table = pd.DataFrame(np.nan, index=record.names, columns=record.fixed)
        # The covariance leaves out the curvature under a misfit that J accepts, so simulations are more exact.
        known = record.calibrated if record.misspecified or record.j_df < 1 or not self._can_simulate else []
        where = [record.names.index(name) for name in known]
        if known and len(root := whiten(record.cov[np.ix_(where, where)]).matrix) == len(known):
            # The fit has measured these slopes: they are those of a regression on the calibrated parameters.
            table[known] = record.cov[:, where] @ root.T @ root
        others = [name for name in record.fixed if table[name].isna().all()]
        if others:
            table[others] = self._measured_sensitivity(others)
        return table

    @property
    @abstractmethod
    def _can_simulate(self) -> bool:
        """Whether the results hold the data and the model."""

    @abstractmethod
    def _measured_sensitivity(self, names: list[str]) -> Array:
        """Return the derivative of all parameters with respect to held ones, which takes simulations."""

    def precision_loss(self) -> pd.DataFrame:
        """Return how much each standard error would rise without each moment.

        Returns
        -------
        DataFrame
            A row for each parameter and a column for each moment. 0.2 is a rise by a fifth, and infinity means that
            the parameter would not be identified.
        """
        self._check_has_errors("precision_loss")
        return diagnostics.precision_loss(self._record, self._intervals.errors)

    def identification(self) -> diagnostics.Identification:
        """Measure how well the moments tell the parameters apart, near the estimate.

        Returns
        -------
        simest.estimation.Identification
            The rank and conditioning of the scaled `jacobian`, and the parameters of each weak direction.
        """
        return diagnostics.identification(self._record)

    def plot_fit(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        alpha: float = 0.05,
        *,
        families: Mapping[str, Sequence[str] | Mapping[str, float]] | None = None,
        xlabel: str = "",
        names: Mapping[str, str] | None = None,
    ) -> Figure:
        """Plot the data's moments with their bands against the model's, and return the figure.

        Moments whose names differ only in their last number, such as ``wealth[30]`` and ``wealth[35]``, are a family.
        Each family has a panel, along that number. So has each regression, and the other moments share one.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, one for each panel. By default a new figure is made.
        alpha : float
            Each band is an interval of level 1 − alpha for the sampling error of that moment.
        families : mapping, optional
            Your own panels: for each title a list of moments, or a mapping of moments to places on the axis.
        xlabel : str
            What the axis measures, such as age or the horizon.
        names : mapping, optional
            New names for panels and moments, as plain text.
        """
        return fit_plot.draw(self._record, families, alpha, xlabel, names or {}, ax)

    def plot_moments(
        self, ax: Axes | None = None, alpha: float = 0.05, *, names: Mapping[str, str] | None = None
    ) -> Figure:
        """Plot each moment's ``t`` of `moment_fit` within its band, and return the figure.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            A true model leaves each moment outside the band with this probability.
        names : mapping, optional
            New names for the moments, as plain text.
        """
        return plots.moment_fit(diagnostics.moment_fit(self._record).rename(index=dict(names or {})), alpha, ax)

    def plot_sensitivity(self, ax: Axes | None = None, *, names: Mapping[str, str] | None = None) -> Figure:
        """Plot the standardised `sensitivity`, and return the figure.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.
        names : mapping, optional
            New names for parameters and moments, as plain text.
        """
        table = self.sensitivity(standardize=True).loc[self._record.free]
        return plots.sensitivity(table.rename(index=dict(names or {}), columns=dict(names or {})), ax)

    def plot_search(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot the criterion and each free parameter along the search, and return the figure.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, one for each panel. By default a new figure is made.
        """
        return plots.search(self._record.path, self._record.names, self._record.free, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers and text of the fit to a JSON file, atomically. `simest.load` reads it.

        Parameters
        ----------
        path : path
            An existing file is replaced.

        Notes
        -----
        The file holds neither data nor functions. To simulate again, repeat the fit with its `seed`.
        """
        storage.write(self._record, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

"""The part of the results that needs only a fit's numbers, and so survives saving."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest.estimation._report import contrasts, diagnostics, plots, storage
from simest.estimation._report.record import Record
from simest.estimation._report.reference import t_pvalues
from simest.estimation._report.summary import summarise
from simest.estimation._report.tables import Summary
from simest.inference.result import HypothesisTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Estimates:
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

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), index=self._record.names, name=name)

    @cached_property
    def _bse(self) -> Array:
        return contrasts.standard_errors(self._record, np.eye(len(self._record.names)))

    @cached_property
    def _dfs(self) -> Array:
        return self._record.reference.dfs(np.eye(len(self._record.names)))

    def _share(self, variances: Array) -> Array:
        return variances / self._bse**2

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._record.params, "params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, simulation noise included. They are NaN for fixed or unidentified parameters."""
        return self._series(self._bse, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._record.params / self._bse, "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, which agree with `conf_int`."""
        return self._series(t_pvalues(self._record.params / self._bse, self._dfs), "pvalues")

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
        return self._series(self._share(self._record.cov_unadjusted.diagonal()), "gain")

    @property
    def minima(self) -> pd.DataFrame:
        """The distinct ends of the searches, best first, with their criterion and the starts that led there."""
        minima = self._record.distinct_minima
        table = pd.DataFrame(minima.params, columns=self._record.names)
        facts = pd.DataFrame({"criterion": minima.criterion, "starts": minima.n_starts, "converged": minima.converged})
        return pd.concat([table, facts], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance: zero for fixed parameters, and NaN for unidentified ones."""
        record = self._record
        open_ = contrasts.open_functions(record, np.eye(len(record.names)))
        cov = np.where(open_ | open_[:, None], np.nan, (record.cov + record.cov.T) / 2)
        return pd.DataFrame(cov, index=record.names, columns=record.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level 1 − `alpha`, in the columns ``lower`` and ``upper``.

        The critical values are normal in large samples, and else Student's. The summary gives the degrees of freedom.
        """
        return self.to_frame(alpha)[["lower", "upper"]]

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each parameter: estimate, standard error, test, interval and simulation share."""
        table = contrasts.coefficient_table(self._record.params, self._bse, self._record.names, alpha, self._dfs)
        return table.assign(simulation_share=self.simulation_share)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of estimates, with how they were made and any faults found."""
        return summarise(self._record, self.to_frame(alpha), self._dfs, alpha)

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
        """
        return contrasts.wald_test(self._record, r_matrix)

    def delta_method(self, function: Callable[[dict[str, float]], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors.

        Parameters
        ----------
        function : callable
            Takes the mapping of parameters, and returns a number, several, or a dict of them.
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
        """
        values, _, gradients, labels = contrasts.linearise(self._record, function)
        bse = contrasts.standard_errors(self._record, gradients)
        return contrasts.coefficient_table(values, bse, labels, alpha, self._record.reference.dfs(gradients))

    def j_test(self) -> HypothesisTest:
        """Test the over-identifying restrictions. The test holds under any weights."""
        return diagnostics.j_test(self._record)

    def moment_fit(self) -> pd.DataFrame:
        """Return each moment's observed and simulated value.

        ``std_err`` is that of the difference at the true parameters. ``t`` is the ratio of the misfit to its own
        standard error, which allows for estimation; it is NaN for a moment that is matched by construction.
        """
        return diagnostics.moment_fit(self._record)

    def sensitivity(self, standardize: bool = False) -> pd.DataFrame:
        """Return the derivative of each estimate with respect to each moment (Andrews, Gentzkow and Shapiro 2017).

        With `standardize`, both are in units of their standard errors.
        """
        record = self._record
        open_ = contrasts.open_functions(record, np.eye(len(record.names)))
        slopes = np.where(open_[:, None], np.nan, record.sensitivity)
        if standardize:
            slopes = slopes * np.sqrt(record.moment_cov.diagonal()) / self._bse[:, None]
        return pd.DataFrame(slopes, index=record.names, columns=record.moment_names)

    def precision_loss(self) -> pd.DataFrame:
        """Return each standard error's relative rise if a moment is dropped, infinite if identification is lost."""
        return diagnostics.precision_loss(self._record, self._bse)

    def identification(self) -> diagnostics.Identification:
        """Return the rank and conditioning of the scaled Jacobian, with the weak directions named."""
        return diagnostics.identification(self._record)

    def plot_moments(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Plot each moment's misfit within its band, and return the figure."""
        return plots.moment_fit(self.moment_fit(), alpha, ax)

    def plot_sensitivity(self, ax: Axes | None = None) -> Figure:
        """Plot the standardised `sensitivity`, and return the figure."""
        return plots.sensitivity(self.sensitivity(standardize=True).loc[self._record.free], ax)

    def plot_search(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot the criterion and each free parameter along the search, and return the figure."""
        return plots.search(self._record.path, self._record.names, self._record.free, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers and text of the fit to a JSON file, atomically. `simest.load` reads it."""
        storage.write(self._record, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

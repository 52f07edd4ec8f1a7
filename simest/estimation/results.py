"""The results of a fit."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simest._utils.aliases import resolve, with_aliases
from simest._utils.validation import as_floats, check_choice, check_count, check_names, check_number
from simest.draws.seeding import resolve_seed
from simest.estimation._refit import bootstrap, check, confidence_sets, profile
from simest.estimation._refit.check import Check
from simest.estimation._refit.distance_test import distance_test
from simest.estimation._refit.monte_carlo_sets import confidence_set
from simest.estimation._refit.monte_carlo_tests import MonteCarloTest
from simest.estimation._refit.study import study_replication
from simest.estimation._replication.work import Work
from simest.estimation._report import plots, storage
from simest.estimation._report.contrasts import Restrictions
from simest.estimation._report.reference import LEVEL
from simest.estimation.referee import RefereeQuestions
from simest.inference.bootstrap import BootstrapResults
from simest.inference.confidence import ConfidenceSet
from simest.inference.resampling import Scheme
from simest.inference.result import HypothesisTest
from simest.models.parameters import check_within
from simest.montecarlo.study import Study

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Nuisance = Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]] | None
# A standard error of more than this many times a parameter's size gives no scale for a search.
_USELESS_STANDARD_ERROR = 10


class Results(RefereeQuestions):
    """The results of a fit. Printing them shows the `summary`.

    - Estimates: `params`, `bse`, `conf_int`, `conf_set`, `cov_params`, `to_frame`.
    - Tests: `j_test`, `t_test`, `wald_test`, `distance_test`; in small samples `bootstrap`, `pmc_test`, `pmc_conf_set`.
    - Diagnostics: `moment_fit`, `identification`, `sensitivity`, `profile`, `check`, and the plots.
    - Further questions: `robustness`, `validate`, `posterior`.
    - Uses: `counterfactual`, `policy_curve`, `delta_method`, `simulate`, `save`.

    Methods that simulate raise a ValueError on results from `load`, which hold neither data nor functions.

    Attributes
    ----------
    nobs : int or None
        The number of rows; None for published moments, and for several sources their sum.
    converged : bool
        Whether the search reached a minimum, which for a just-identified model must be a root.
    criterion : float
        The weighted squared distance, from a simulation at the estimate.
    cov_type : str
        The covariance that was used.
    n_evaluations : int or None
        The number of parameter vectors at which the model was solved or simulated, without those read from a log.
        None for results that an earlier release saved.
    misspecified : bool
        Whether the covariance allows for a model that misses its moments.
    n_simulations : int
        The number of data sets that were simulated.
    n_failed : int
        The number of evaluations that gave NaN or infinity, or raised `NoSolution`.
    seed : int
        The seed that repeats the fit.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.ARMA(1, 0, constant=False)
    >>> y = model.generate({"ar.L1": 0.6, "sigma2": 1.0}, nobs=200, seed=0)
    >>> results = simest.IndirectInference(y, model, seed=1).fit()
    >>> results.t_test("ar.L1 = 0").pvalue < 0.001, results.wald_test({"ar.L1": 0}).df
    (True, 1)
    >>> results.j_test().note
    'The model is just identified, so no restriction is left to test.'
    >>> results.pmc_test({"ar.L1": 0.0, "sigma2": 1.0}, reps=99, seed=2).pvalue
    0.01
    >>> results.bootstrap_test({"ar.L1": 0.0}, reps=99, seed=2).pvalue
    0.01
    >>> results.bootstrap(99, seed=2).conf_int().shape
    (2, 2)
    """

    def conf_set(
        self,
        name_or_function: str | Callable[[dict[str, Any]], Any],
        alpha: float = 0.05,
        method: Literal["profile", "projection"] = "profile",
        *,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> ConfidenceSet:
        """Return the values of a parameter, or of a function of the parameters, that the criterion does not reject.

        The set holds under weak identification and near bounds, for any weights and for a rejected model. It may be
        unbounded, in pieces, or the whole range. `conf_int` gives its hull.

        Parameters
        ----------
        name_or_function : str or callable
            An estimated parameter, or a function from the mapping of parameters to one number.
        alpha : float
            The set has the level 1 − alpha.
        method : {"profile", "projection"}
            ``"profile"`` measures the cutoff by replications under each null, at the estimates of the other
            parameters. ``"projection"`` takes that of a joint test of all moments. It is longer, and under optimal
            weights it holds whatever the other parameters are.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        simest.inference.ConfidenceSet
            Its ``note`` says how the ends were checked. That takes some solutions of the model, unless the fit has
            done it. Saved results give the set without a further check.

        Raises
        ------
        ValueError
            If the name is not that of an estimated parameter, or the function has several values.

        Notes
        -----
        The criterion is followed outwards from the estimate, and from other minima that `n_starts` found. A piece
        of the set that lies far from those can be missed.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: [p["a"], p["b"]] + e, {"a": 0.0, "b": 0.0}, shocks=simest.Normal(2))
        >>> y = model.generate({"a": 1.0, "b": 0.0}, nobs=100, seed=1)
        >>> ratio = simest.SMM(y, model, lambda y: y, seed=1).fit().conf_set(lambda p: p["a"] / p["b"])
        >>> len(ratio.intervals), ratio.is_bounded, 0 in ratio
        (2, False, False)
        """
        self._check_has_errors("conf_set")
        check_choice(method, "method", ("profile", "projection"))
        alpha = check_number(alpha, "alpha", 0, 1)
        target = name_or_function
        if isinstance(target, str):
            target = target if target in self._record.calibrated else self._estimated(target, "conf_set")
        elif not callable(target):
            raise TypeError(f"conf_set takes a parameter's name or a function of the parameters, not {target!r}.")
        with Work.of(n_jobs, client, progress) as work:
            base = self._refitter and replace(self._refitter, work=work)
            return confidence_sets.confidence_set(self._intervals, base, target, alpha, method)

    def distance_test(
        self,
        r_matrix: Restrictions,
        *,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test restrictions by how much the criterion rises under them.

        Unlike `wald_test`, it does not depend on how a restriction is written, and holds under weak identification and
        on a bound. It holds for any weights and for a rejected model. It costs one search.

        Parameters
        ----------
        r_matrix : str, matrix, tuple, mapping or callable
            As for `wald_test`.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        HypothesisTest
            The ``statistic`` is the rise, with the fit's draws and weights. Under optimal weights and a true model it
            is chi-squared, and otherwise ``distribution`` gives the multiple of a chi-squared that stands in.

        Raises
        ------
        ValueError
            If a restriction cannot be read, or no parameters within the bounds meet it.

        Examples
        --------
        >>> import numpy as np, simest
        >>> model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0})
        >>> y = model.generate({"mu": 1.0, "sigma": 2.0}, nobs=5000, seed=0)
        >>> results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()
        >>> results.distance_test("mu = sigma").pvalue < 0.001
        True
        """
        with self._base("distance_test").running(n_jobs, client, progress) as base:
            return distance_test(self._intervals, base, r_matrix)

    def check(
        self,
        reps: int = 200,
        seed: int | np.random.Generator | None = None,
        *,
        emulate: bool = False,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Check:
        """Measure the bias, the coverage of Wald's intervals and the size of J, in data simulated at the estimate.

        Each data set gets a search, and its own weights and standard errors. The rule for the weights and the critical
        values are the fit's; `study` chooses those again too. The check takes the model as true, so it fails where
        the data are plainly unlike the model's.

        Parameters
        ----------
        reps : int
            The simulated data sets, at least 20. With 200, a coverage has a standard error of 1.5 points.
        seed : int or Generator, optional
            Fixes the random numbers. By default it is fresh, and the result records it.
        emulate, n_jobs, client, progress
            As for `bootstrap`.

        Returns
        -------
        simest.estimation.Check
            With `passed`, `j_size`, `bias` and `coverage`. Its printout gives a remedy for what fails.

        Raises
        ------
        ValueError
            If a parameter is not identified, or the fit is `SMM.from_moments`, which cannot simulate data.
        """
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        return check.check(self._base("check"), reps, resolve_seed(seed), emulate, **run)

    def bootstrap(
        self,
        reps: int = 999,
        *,
        scheme: str | Scheme | None = None,
        seed: int | np.random.Generator | None = None,
        n_jobs: int = 1,
        steps: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
        emulate: bool = False,
    ) -> BootstrapResults:
        """Repeat the whole estimator, with fresh simulation draws, on resampled or simulated data.

        Parameters
        ----------
        reps : int
            The number of replications.
        scheme : str or simest.inference.Scheme, optional
            ``"parametric"`` simulates data at the estimate. ``"iid"`` resamples rows, ``"cluster"`` groups, and
            ``"moving"``, ``"circular"`` and ``"stationary"`` blocks of consecutive rows, and ``ResidualVAR()`` a
            VAR's residuals. The default follows the fit: rows, groups, or for a time series circular blocks of the
            contributions. Without those, or with a matched score, it is parametric, unless the fit has resampled the
            series.
        seed : int or Generator, optional
            Fixes the random numbers. By default it is fresh, and the result records it.
        n_jobs : int
            Worker processes. The result does not depend on them.
        steps : int, optional
            Replace each search by this many Newton steps with the fit's own Jacobian, at one evaluation each.
        client : distributed.Client, optional
            Run on this Dask cluster.
        progress : bool, optional
            By default a bar appears for long work.
        emulate : bool
            Search on an emulator of the moments, so that the model is solved at a few dozen points in all. Three
            replications are also run live, and the result says how well they agree.

        Returns
        -------
        simest.inference.BootstrapResults
            With `bse`, `bias`, `conf_int()` and `j_test()`.

        Warns
        -----
        ReplicationWarning
            If replications fail. The result counts and lists them. Or if the emulator disagrees with the model.

        Notes
        -----
        Resampled statistics are recentred, so that the model fits their population exactly. If the fit is
        `misspecified` they keep their misfit (Lee 2014), and only J is recentred. A simulated covariance, the model's
        weights and a scheme's noise are taken over from the fit. So is a bootstrap covariance, unless a misfit or a
        small sample makes its noise matter.

        References
        ----------
        Lee (2014), Asymptotic refinements of a misspecification-robust bootstrap for generalized method of moments
        estimators, Journal of Econometrics 178.
        """
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        base = self._base("bootstrap").confirmed()
        return bootstrap.bootstrap(
            base, self._intervals.errors, self.j_test(), reps, scheme, resolve_seed(seed), steps, emulate, **run
        )

    def bootstrap_test(
        self,
        null: Mapping[str, float],
        *,
        reps: int = 999,
        alternative: str = "two-sided",
        scheme: str | Scheme | None = None,
        seed: int | np.random.Generator | None = None,
        n_jobs: int = 1,
        steps: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
        emulate: bool = False,
    ) -> HypothesisTest:
        """Compare the Wald statistic with its bootstrap distribution, with the null imposed.

        Parameters
        ----------
        null : mapping
            The values of some or all parameters.
        alternative : {"two-sided", "greater", "less"}
            A one-sided test of one parameter uses the t ratio.
        scheme : str or simest.inference.Scheme, optional
            By default data are simulated at the restricted estimate. Other schemes are recentred on it.
        reps, seed, n_jobs, steps, client, progress, emulate
            As for `bootstrap`.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If `null` names no parameter, or a value lies outside its bounds.
        """
        base = self._base("bootstrap_test")
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        values = base.checked_null(null)
        return bootstrap.bootstrap_test(
            base.confirmed(), values, alternative, reps, scheme, resolve_seed(seed), steps, emulate, **run
        )

    def pmc_test(
        self,
        null: Mapping[str, float],
        *,
        reps: int = 999,
        seed: int | np.random.Generator | None = None,
        nuisance: Nuisance = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
        emulate: bool = False,
    ) -> HypothesisTest:
        """Run a pivotal Monte Carlo (PMC) test, which needs no large sample.

        It ranks the data's distance from the model under the null among those of data sets simulated under the null.
        The test is exact if the null fixes every parameter. The printout says which guarantee holds.

        Parameters
        ----------
        null : mapping
            The values of some or all parameters.
        nuisance : mapping of lists, or list of mappings, optional
            A grid or a list of values of the other parameters. The p-value is the largest over them and their
            restricted estimate. By default only that estimate is used.
        reps, seed, n_jobs, client, progress, emulate
            As for `bootstrap`.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If `null` names no parameter, or a value lies outside its bounds.

        Notes
        -----
        The statistic is the optimally weighted criterion, minimised over the parameters that the null leaves
        free. It needs no identification of the tested parameters. It also rejects a model that misses its
        over-identifying moments. With sampling weights the level holds only in large samples.

        References
        ----------
        Kiviet (2012), Monte Carlo simulation for econometricians, chapter 6.
        """
        base = self._base("pmc_test")
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        values = base.checked_null(null)
        reps = check_count(reps, "reps")
        return MonteCarloTest(base.confirmed(), nuisance, reps, resolve_seed(seed), emulate, run)(values)

    def pmc_conf_set(
        self,
        name: str,
        alpha: float = 0.05,
        *,
        reps: int = 199,
        grid: ArrayLike | None = None,
        seed: int | np.random.Generator | None = None,
        nuisance: Nuisance = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
        emulate: bool = False,
    ) -> ConfidenceSet:
        """Return the values of one parameter that `pmc_test` does not reject.

        The set stays valid if the parameter is weakly identified, and may then be unbounded. It is empty if
        the model is rejected at every value.

        Parameters
        ----------
        name : str
            An estimated parameter.
        alpha : float
            The set has the level 1 − alpha.
        grid : array_like, optional
            The values to test. By default they are found by a search, with about 35 tests.
        reps, seed, nuisance, n_jobs, client, progress, emulate
            As for `pmc_test`. Every value is tested with the same random numbers.

        Returns
        -------
        simest.inference.ConfidenceSet
        """
        base = self._base("pmc_conf_set")
        seed = resolve_seed(seed)
        name = self._estimated(name, "pmc_conf_set")
        run = {"n_jobs": n_jobs, "client": client, "progress": progress}
        test = MonteCarloTest(base.confirmed(), nuisance, check_count(reps, "reps"), seed, emulate, run)
        return confidence_set(test, name, self._spread(name), alpha, grid)

    def _spread(self, name: str) -> float:
        """A parameter's standard error, or its size if it has none or a useless one."""
        size = abs(self.params[name])
        if self.bse[name] < _USELESS_STANDARD_ERROR * max(size, 1):
            return float(self.bse[name])
        return float(size or 1.0)

    def _estimated(self, name: str, purpose: str) -> str:
        """Return the reported name of a parameter, and refuse one that was not estimated."""
        name = resolve(name, self._record.names)
        check_names([name], [other for other in self._record.names if other not in self._record.fixed], purpose)
        return name

    def study(
        self,
        design: Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]] | None = None,
        *,
        intervals: bool = False,
    ) -> Study:
        """Return a Monte Carlo study of this estimator, on data simulated at its estimates (Kiviet 2012, section 5.6).

        Parameters
        ----------
        design : dict or list of dict, optional
            Other true values of some parameters, as the design of a `simest.montecarlo.Study`.
        intervals : bool
            Whether to add the ends of each fit's 95% `conf_int`, as ``lower[name]`` and ``upper[name]``.

        Returns
        -------
        simest.montecarlo.Study
            Its outputs are ``estimate[name]``, ``se[name]``, ``true[name]``, ``j_pvalue`` and ``converged``.
        """
        base = self._base("study")
        base.data("study")
        check_choice(intervals, "intervals", (True, False))
        return Study(functools.partial(study_replication, base, intervals), design)

    def profile(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Minimise the criterion over the other parameters, at each of some values of one.

        A flat profile shows weak identification. Each value costs a search.

        Parameters
        ----------
        name : str
            An estimated parameter.
        values : array_like, optional
            By default 15 values within three standard errors of the estimate, and within the bounds.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        DataFrame
            The criterion and the other parameters, with the fit's draws and weights and no adjustment. A row is NaN
            where the constraints leave no room, or no solution of the model was found.
        """
        base = self._base("profile")
        name = self._estimated(name, "profile")
        if values is None:
            centre = self.params_unadjusted[name]
            values = profile.default_values(centre, (self._spread(name),) * 2, base.problem.model.bounds[name])
        values = np.atleast_1d(as_floats(values, "values"))
        for value in values:
            check_within({name: value}, base.problem.model.bounds, "values")
        with base.confirmed().running(n_jobs, client, progress) as base:
            return with_aliases(profile.profile(base, name, values))

    def plot_profiles(
        self, names: str | Sequence[str] | None = None, ax: Axes | Sequence[Axes] | None = None
    ) -> Figure:
        """Plot the `profile` of some or all free parameters, and return the figure.

        A dashed line marks the cutoff of the 95% interval. It need not be level, since it is measured under each null.

        Parameters
        ----------
        names : str or list of str, optional
            The parameters; by default all that are free.
        ax : Axes or list of Axes, optional
            Where to draw, one for each panel. By default a new figure is made.
        """
        if names is None:
            names = self._record.free
        elif isinstance(names, str):
            names = [names]
        base = self._base("plot_profiles")
        names = [self._estimated(name, "plot_profiles") for name in names]
        curves = {name: self.profile(name, self._values_to_plot(name))["criterion"] for name in names}
        cutoffs = {
            name: profile.cutoffs(self._intervals, base, name, curve.index.to_numpy(), LEVEL)
            for name, curve in curves.items()
        }
        return plots.profiles(curves, self.params_unadjusted, cutoffs, ax)

    def _values_to_plot(self, name: str) -> ArrayLike | None:
        """Return values that reach beyond the ends of an interval that is not Wald's."""
        index = self._record.names.index(name)
        if index not in self._intervals.margins:
            return None
        below, above = np.nan_to_num(self._intervals.margins[index].at(2.0) / 2, posinf=3 * self._spread(name))
        bounds = self._base("plot_profiles").problem.model.bounds[name]
        return profile.default_values(self.params_unadjusted[name], (below, above), bounds)


def load(path: str | os.PathLike[str]) -> Results:
    """Read results that `Results.save` wrote. No code is run.

    Parameters
    ----------
    path : path
        A file that this or an earlier release saved.

    Returns
    -------
    Results
        With the estimates, covariance, tests, diagnostics and summary. Methods that simulate raise an error,
        because the file holds neither data nor functions.

    Raises
    ------
    ValueError
        If the file is damaged, is no saved fit, or has a later release's format.
    """
    return Results(storage.read(path))

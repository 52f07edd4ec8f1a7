"""What a fitted model can say of data that it simulates."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simest._data.regressors import NewRows
from simest._utils.typing import Array, Data, RowLabels, Seed
from simest._utils.validation import check_count
from simest.auxiliary.base import Auxiliary
from simest.draws.seeding import Stream, generator, resolve_seed
from simest.estimation._refit import (
    counterfactual,
    sensitivity,
    untargeted,
)
from simest.estimation._refit.outcomes import simulate_one
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import diagnostics, plots
from simest.estimation._report.estimates import Estimates
from simest.estimation._report.record import Record
from simest.estimation._store.evaluator import numerics
from simest.models.base import Model, check_region
from simest.models.parameters import check_within, named_values
from simest.models.vectors import Values

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FittedModel(Estimates):
    """Simulated data, counterfactuals and the fit of other moments. `Results` adds all else."""

    def __init__(self, record: Record, refitter: Refitter | None = None) -> None:
        super().__init__(record)
        self._refitter = refitter

    def _base(self, purpose: str, needs_errors: bool = True) -> Refitter:
        if needs_errors:
            self._check_has_errors(purpose)
        if self._refitter is None:
            raise ValueError(
                f"{purpose} needs the data and the simulator, which saved results do not hold. "
                f"Fit again with seed={self.seed}."
            )
        return self._refitter

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        try:
            # Users' lambdas and notebook functions are beyond plain pickle.
            refitter = cloudpickle.dumps(self._refitter)
        except (pickle.PicklingError, TypeError, ValueError, RuntimeError):
            refitter = pickle.dumps(None)
        return {"record": self._record, "refitter": refitter}

    def __setstate__(self, state: dict[str, Any]) -> None:
        FittedModel.__init__(self, state["record"], pickle.loads(state["refitter"]))

    @property
    def model(self) -> Model | None:
        """The model that was fitted; None for saved results."""
        return None if self._refitter is None else self._refitter.model

    @property
    def _can_simulate(self) -> bool:
        return self._refitter is not None

    def _measured_sensitivity(self, names: list[str]) -> Array:
        return sensitivity.to_held(self._base("The sensitivity to fixed values", needs_errors=False), names)

    def _theta(self, params: Values | None, base: Refitter) -> Array:
        model = base.problem.model
        values = {} if params is None else named_values(params, "params", model.vectors, base.names)
        check_within(values, model.bounds, "params")
        theta = base.with_values(base.theta, values)
        check_region(model, theta, "params")
        return theta

    def _seed(self, seed: Seed) -> int:
        return self.seed if seed is None else resolve_seed(seed)

    def simulate(
        self, params: Values | None = None, *, nobs: int | None = None, seed: Seed = None
    ) -> Array | pd.Series | pd.DataFrame:
        """Simulate one data set, in the form of `endog` and with the observed `exog` and `groups`.

        Parameters
        ----------
        params : mapping, optional
            Values in place of some or all estimates.
        nobs : int, optional
            The number of rows, as in ``Model(nobs=)``. By default that of the fit's own simulations.
        seed : int or Generator, optional
            Fixes the shocks. By default they are fresh.

        Returns
        -------
        ndarray, Series or DataFrame
            With any latent columns of numbers after the observed ones.
        """
        base = self._base("simulate", needs_errors=False)
        # One solution serves, which is what a check of the store would take.
        problem = base.data("simulate").with_own_solutions()
        rng = generator(resolve_seed(seed), Stream.SIMULATE)
        with numerics():
            return simulate_one(problem, self._theta(params, base), nobs, rng)

    def counterfactual(
        self,
        statistic: Callable[..., Data] | Auxiliary,
        params: Values | Callable[[dict[str, Any]], Values] | None = None,
        exog: Data | Callable[[Any], Data] | None = None,
        n_sim: int | None = None,
        seed: Seed = None,
        *,
        alpha: float = 0.05,
        groups: RowLabels | None = None,
        sample_weights: RowLabels | None = None,
        n_jobs: int = 1,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate a statistic at the estimates and after a change, with the same draws.

        Parameters
        ----------
        statistic : callable
            A function like `moments`, which also sees the simulator's latent columns. For a fit `from_moments`, a
            function like `simulate_moments`.
        params : mapping or callable, optional
            New values of some parameters, or a function from the parameters to those, such as
            ``lambda p: {"cost": p["cost"] / 2}``.
        exog : array_like or callable, optional
            New regressors, or a function from the fit's regressors to those. With another number of rows they are a
            new population, which cannot share the baseline's draws.
        n_sim : int, optional
            The data sets that are averaged; by default 30.
        seed : int or Generator, optional
            By default the fit's. The draws are independent of the fit's own under any seed.
        alpha : float
            The intervals have the level 1 − alpha.
        groups, sample_weights : array_like or str, optional
            Those of a new population, which needs them if the fit has them.
        n_jobs, client, progress
            As for `fit`.

        Returns
        -------
        DataFrame
            The columns of `to_frame`, and for each statistic the rows ``(name, "baseline")``,
            ``(name, "counterfactual")`` and ``(name, "difference")``.

        Raises
        ------
        ValueError
            If `params` lies outside the bounds, or the statistic is random or not finite.

        Warns
        -----
        SimulationWarning
            If the change leaves some of the parameters that the data allow without a solution. Their share is also in
            the frame's ``attrs["share_without_solution"]``.

        Notes
        -----
        The standard errors count the estimated and the calibrated parameters, and the noise of these simulations.
        They rest on differences of 1.5 standard errors, and so hold for discrete outcomes. With k such parameters the
        model is solved at about 2k + 2 points for each scenario.

        Where the statistic or the moments bend, or a bound is near, the intervals and p-values come from the profiled
        criterion, as in `conf_int`. That takes up to a few dozen solutions for each parameter. If the fit's own
        intervals needed it, the standard errors are the spread over refits on the emulator.

        The simulated data have the sampling weights of the observed ones, and under ``missing="mask"`` their NaN.

        Examples
        --------
        >>> import simest
        >>> model = simest.Model(lambda p, e: p["taste"] + e > p["tax"], {"taste": 0.0, "tax": 0.0})
        >>> works = model.generate({"taste": 0.5, "tax": 0.0}, nobs=5000, seed=0)
        >>> results = simest.SMM(works, model, lambda y: y, seed=1).fit(fixed={"tax": 0.0})
        >>> table = results.counterfactual(lambda y: {"employment": y.mean()}, params={"tax": 0.5})
        >>> table["estimate"].round(1).tolist()
        [0.7, 0.5, -0.2]
        """
        base = self._base("counterfactual", needs_errors=False)
        rows = NewRows(exog, groups, sample_weights)
        with base.running(n_jobs, client, progress) as base:
            return counterfactual.counterfactual(
                base, self._intervals, statistic, params, rows, n_sim, self._seed(seed), alpha
            )

    def moment_fit(self, other_moments: Callable[..., Data] | Auxiliary | None = None) -> pd.DataFrame:
        """Return each moment's observed and simulated value, and their difference.

        Parameters
        ----------
        other_moments : callable or Auxiliary, optional
            A function like `moments`, of moments that were not targeted. By default the matched ones are shown.

        Returns
        -------
        DataFrame
            ``std_err`` is that of the difference at the true parameters. ``t_std_err`` allows for their estimation,
            and ``t`` is the difference over it. Those two are NaN for a moment that is matched by construction.
            For rough moments, ``t`` leaves out the little of the difference that the search's tolerance explains.
            Other moments also get ``lower`` and ``upper``, a 95% interval for the difference. Like ``t``, it comes
            from the profiled criterion where `conf_int` does, or where the moment bends.
        """
        if other_moments is None:
            return diagnostics.moment_fit(self._record)
        return untargeted.moment_fit(self._base("The fit of other moments"), self._intervals, other_moments)

    def plot_data(
        self, ax: Axes | Sequence[Axes] | None = None, *, n_sim: int = 5, seed: int | np.random.Generator | None = None
    ) -> Figure:
        """Plot the observed data against `n_sim` simulated data sets, and return the figure.

        A time series is drawn as paths, and other data as distribution functions, in a panel for each outcome.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, one for each panel. By default a new figure is made.
        n_sim : int
            The number of data sets, simulated at the estimate.
        seed : int or Generator, optional
            By default the fit's.
        """
        base = self._base("plot_data", needs_errors=False)
        problem = base.data("plot_data").with_own_solutions()
        rng = generator(self._seed(seed), Stream.SIMULATE)
        with numerics():
            simulated = [problem.fresh_sample(base.theta, rng).endog for _ in range(check_count(n_sim, "n_sim"))]
        return plots.data(problem.sample, simulated, ax)

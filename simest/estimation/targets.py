"""Moments and their covariance, apart from any simulator."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simest._data.labels import default_names, labelled
from simest._utils.typing import Array, Data, RowLabels, Seed
from simest._utils.validation import check_choice, check_finite, listing
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.moments import Moments
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import resolve_seed
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.sources import source_of
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.matrices import square_matrix
from simest.estimation._problem.published import (
    Source,
    joint_covariance,
    observations,
    read_moments,
    scales_without_correlations,
)
from simest.estimation._report.worst_case import WorstCase
from simest.estimation._store.evaluator import numerics
from simest.inference import resampling
from simest.models.base import Model, read_data


class Targets:
    """Moments to match with `SMM.from_moments`, and their covariance.

    Build them from published figures, or with `from_data`. ``a + b`` joins sources that are independent of each other,
    such as two surveys, or a survey and a figure from the national accounts.

    Parameters
    ----------
    values : dict, Series or array_like
        The moments. Labels are matched by name.
    se : dict, Series or array_like, optional
        Their standard errors. The correlations are then unknown, and a fit reports the largest standard errors and
        p-values that any correlations could give.
    cov : matrix, optional
        The covariance of the moments themselves, not that of single observations. Give either `se` or `cov`.
    independent : bool
        Whether the moments in `se` are known to be uncorrelated.

    Raises
    ------
    ValueError
        If both or neither of `se` and `cov` are given, if they do not fit the moments, or if joined sources share a
        label.

    References
    ----------
    Cocci, M. D. and Plagborg-Møller, M. (2024). Standard errors for calibrated parameters. Review of Economic Studies.

    Examples
    --------
    >>> import numpy as np, simest
    >>> wages = np.random.default_rng(0).lognormal(size=500)
    >>> survey = simest.Targets.from_data(wages, lambda w: {"mean": w, "poor": w < 0.5})
    >>> accounts = simest.Targets({"labour share": 0.64, "K/Y": 3.1}, se={"labour share": 0.01, "K/Y": 0.2})
    >>> list((survey + accounts).values.index)
    ['mean', 'poor', 'labour share', 'K/Y']
    """

    _sources: tuple[Source, ...]

    def __init__(
        self,
        values: ArrayLike | Mapping[str, Any] | pd.Series,
        *,
        se: ArrayLike | Mapping[str, Any] | pd.Series | None = None,
        cov: ArrayLike | pd.DataFrame | None = None,
        independent: bool = False,
    ) -> None:
        check_choice(independent, "independent", (True, False))
        if (se is None) == (cov is None):
            raise ValueError("Targets needs either se=, the moments' standard errors, or cov=, their covariance.")
        if independent and se is None:
            raise ValueError("independent applies to se=, since cov= says how the moments are correlated.")
        observed, labels = read_moments(values, "The moments")
        if labels is None and isinstance(cov, pd.DataFrame):
            labels = labelled(cov, "cov")[1]
        if labels is None and se is not None:
            labels = read_moments(se, "se")[1]
        names = labels or default_names(len(observed))
        if len(names) != len(observed):
            raise ValueError(f"There are {len(observed)} moments, but se or cov has {len(names)} labels.")
        missing = [name for name, value in zip(names, observed, strict=True) if not np.isfinite(value)]
        if missing:
            raise ValueError(f"The observed moments {listing(missing)} are NaN or infinite. Mend or drop them.")
        matrix = square_matrix(cov, names, "cov") if se is None else np.diag(_standard_errors(se, names) ** 2)
        self._sources = (Source(observed.copy(), labels, matrix, knows_correlations=se is None or bool(independent)),)

    @classmethod
    def from_data(
        cls,
        endog: Data,
        moments: Callable[..., Data] | Auxiliary,
        exog: Data | None = None,
        groups: RowLabels | None = None,
        sample_weights: RowLabels | None = None,
        dynamic: bool = False,
        missing: str = "raise",
        cov_type: str | HAC | resampling.Scheme = "auto",
        seed: Seed = None,
        *,
        time: RowLabels | None = None,
        cov_reps: int | None = None,
    ) -> Self:
        """Compute moments and their covariance from data, in any layout.

        Parameters
        ----------
        endog, moments, exog, groups, sample_weights, missing, time
            As for `SMM`. The covariance counts the variation of `exog` too, since a simulator draws its own.
        dynamic : bool
            Whether the rows are a time series.
        cov_type : {"auto", "robust", "hac", "cluster", "bootstrap"}, HAC or simest.inference.Scheme
            ``"auto"`` takes the sandwich that suits the data for contributions, and the bootstrap for other statistics.
        seed : int or Generator, optional
            For the bootstrap.
        cov_reps : int, optional
            The bootstrap's replications; by default 400, or 25 for each moment.

        Returns
        -------
        Targets

        Raises
        ------
        ValueError
            If the data hold NaN that `missing` does not allow, or the moments are not finite.
        """
        if isinstance(moments, type):
            raise TypeError(f"Pass an instance of the plug-in, such as {moments.__name__}(...), and not its class.")
        plug_in = moments if isinstance(moments, Auxiliary) else Moments(moments)
        # The covariances are those of a fit that never simulates, so a model only says what the data are.
        model = Model(_no_simulator, {"none": 0.0}, dynamic=dynamic)
        sample = read_data(model, endog, exog, groups, time, missing, sample_weights)
        with numerics():
            problem = DataProblem.of(sample, model, plug_in, False, 1, PseudoRandom(), resolve_seed(seed))
            return cls._of(source_of(replace(problem, regressors_are_random=True), cov_type, cov_reps))

    @classmethod
    def _of(cls, *sources: Source) -> Self:
        targets = cls.__new__(cls)
        targets._sources = sources
        repeated = [name for name, count in Counter(targets._names).items() if count > 1]
        if repeated:
            raise ValueError(f"More than one source has the moments {listing(repeated)}. Give each its own name.")
        return targets

    def __add__(self, other: Targets) -> Self:
        if not isinstance(other, Targets):
            return NotImplemented
        return self._of(*self._sources, *other._sources)

    def __radd__(self, other: int) -> Self:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @property
    def _names(self) -> list[str]:
        """The labels. A moment without one is named after its place among all of them."""
        labels = [label for source in self._sources for label in source.labels or [""] * len(source.values)]
        return [label or default for label, default in zip(labels, default_names(len(labels)), strict=True)]

    @property
    def values(self) -> pd.Series:
        """The moments."""
        return pd.Series(np.concatenate([source.values for source in self._sources]), index=self._names, name="values")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(joint_covariance(self._sources).diagonal()), index=self._names, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance, with NaN where it is unknown."""
        cov = joint_covariance(self._sources)
        cov[WorstCase(scales_without_correlations(self._sources)).is_unknown] = np.nan
        return pd.DataFrame(cov, index=self._names, columns=self._names)

    @property
    def nobs(self) -> int | None:
        """The rows of the sources whose data are known; None if there are none."""
        return observations(self._sources)

    def __repr__(self) -> str:
        table = pd.DataFrame({"value": self.values, "se": self.se})
        table["covariance"] = [source.description for source in self._sources for _ in source.values]
        return f"Targets\n{table.to_string(float_format='{:.4g}'.format)}"


def _standard_errors(se: Any, names: list[str]) -> Array:
    values, labels = read_moments(se, "se")
    if labels is not None:
        if sorted(labels) != sorted(names):
            raise ValueError(f"se is labelled {listing(labels)}, but the moments are {listing(names)}.")
        values = values[[labels.index(name) for name in names]]
    if len(values) != len(names):
        raise ValueError(f"se has {len(values)} entries, but there are {len(names)} moments.")
    check_finite(values, "se")
    if np.any(values < 0):
        raise ValueError(f"se is negative for {listing(np.array(names)[values < 0])}.")
    return values


def _no_simulator(*arguments: Any) -> NoReturn:
    raise ValueError("Targets have no simulator.")

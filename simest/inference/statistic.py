"""The bootstrap of any statistic of a data set."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from simest._parallel.replications import replicate
from simest._utils.frames import as_pandas, is_default_index
from simest._utils.functions import keyword_parameters
from simest._utils.typing import Array, Data, RowLabels, Seed
from simest._utils.undefined import stack
from simest._utils.validation import as_floats, check_count, listing, warn
from simest.draws.seeding import Stream, generator, resolve_seed
from simest.exceptions import DataWarning, ReplicationWarning
from simest.inference import intervals
from simest.inference.block_length import influence_of_rows
from simest.inference.bootstrap import BootstrapResults, jackknife_acceleration
from simest.inference.resampling import IID, CircularBlock, Cluster, Scheme, resolve_scheme
from simest.inference.residual_var import FittedVAR, ResidualVAR
from simest.inference.rows import Rows

if TYPE_CHECKING:
    from distributed import Client

# A statistic that moves by this share of its standard error when the rows are shuffled depends on their order.
# Less than that can be the tolerance of a search.
_MOVED_BY_SHUFFLING = 0.1
# The order of a sum's terms moves a statistic by less than this share of its size.
_ROUNDING = 1e-9


def bootstrap_statistic(
    data: Data,
    statistic: Callable[..., Data],
    scheme: str | Scheme | None = None,
    reps: int = 999,
    seed: Seed = None,
    *,
    groups: RowLabels | None = None,
    se: Callable[..., Data] | None = None,
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Bootstrap any statistic, by resampling rows, clusters or blocks.

    Parameters
    ----------
    data : array_like or DataFrame
        A row for each observation. A frame may hold text and missing values, if `statistic` can handle them.
    statistic : callable
        ``statistic(data)`` returns a number, an array, a dict or a Series. It gets a copy, and must take all that
        varies by row from it. If it has a parameter named ``groups``, that gets the number of each row's group.
    scheme : {"iid", "cluster", "circular", "moving", "stationary"} or Scheme, optional
        By default "cluster" with `groups`, "circular" for rows with distinct dates in their index, and otherwise
        "iid". The length of blocks follows the dependence in the statistic, unless an object such as
        ``CircularBlock(12)`` gives it.
    reps : int
        The number of replications.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    groups : array_like or str, optional
        The cluster of each row, or the name of the column or index level that holds it. In a resample, that column
        or level is numbered anew, so that a group drawn twice is two groups.
    se : callable, optional
        Returns the standard errors of the statistic, and is called like it. Studentized intervals need them.
    n_jobs, client, progress
        As in `pmc_test`.

    Returns
    -------
    BootstrapResults
        With `bse`, `bias`, `conf_int()` and `plot()`.

    Raises
    ------
    ValueError
        If the statistic of the data is not finite, or the scheme does not suit `groups`.

    Warns
    -----
    DataWarning
        If rows are taken as independent by default though neighbours are correlated, or if rows or clusters are
        resampled for a statistic that depends on their order.
    ReplicationWarning
        If replications fail, or the joins between blocks shift the statistic.

    Notes
    -----
    An index whose labels tell rows apart stays in place while the rows move, since pandas aligns by it. Put dates
    or names that the statistic reads into columns. The labels of any other index move with their rows.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> def share(data):
    ...     return {"food share": data["foodexp"].sum() / data["income"].sum()}
    >>> bootstrap_statistic(engel, share, "iid", seed=1).conf_int().round(2)
                lower  upper
    food share   0.62   0.65
    """
    if not callable(statistic) or not (se is None or callable(se)):
        raise TypeError("statistic and se must be functions of the data, such as numpy.median.")
    reps = check_count(reps, "reps", 2)
    seed = resolve_seed(seed)
    rows = Rows.of(data, groups)
    chosen = _choose_scheme(scheme, rows)
    if _joins_rows(chosen):
        rows = rows.in_time_order()
    params = _observe(statistic, rows)
    estimator = _Function(statistic, rows, params.index)
    standard_errors = None
    bse = None
    if se is not None:
        standard_errors = _Function(se, rows, params.index, "se")
        bse = standard_errors.of(np.arange(rows.nobs))
    if isinstance(chosen, ResidualVAR):
        var = FittedVAR.of(chosen, as_floats(rows.table, "data"))
        population = _Population(estimator, var.scheme, standard_errors, var)
    else:
        population = _Population(estimator, _tuned(chosen, estimator), standard_errors)

    outcome = replicate(
        population.replicate,
        reps,
        seed=seed,
        key=(Stream.BOOTSTRAP,),
        n_jobs=n_jobs,
        client=client,
        progress=progress,
        label="bootstrap replications",
    )
    draws = np.array(outcome.values)
    results = BootstrapResults(
        params,
        draws[:, 0],
        scheme=str(population.scheme),
        seed=seed,
        bse=bse,
        draws_bse=None if se is None else draws[:, 1],
        acceleration=population.acceleration,
        failures=outcome.failures,
        replay=functools.partial(population.replay, seed),
    )
    if isinstance(chosen, ResidualVAR):
        return results
    if _joins_rows(chosen):
        _check_joins(results)
    else:
        _check_order(estimator, results)
    return results


@dataclass(frozen=True)
class _Function:
    """A user's function of the data, whose values are those `labels` in every resample."""

    function: Callable[..., Data]
    rows: Rows
    labels: pd.Index
    name: str = "statistic"

    def of(self, positions: Array, new_groups: Array | None = None, rows: Rows | None = None) -> Array:
        """Return the values for some of the observed rows, or of other `rows`."""
        values, labels = _call(self.function, rows or self.rows, positions, new_groups, self.name)
        if labels is not None and not labels.equals(self.labels):
            if set(labels) != set(self.labels):
                raise ValueError(
                    f"{self.name} returned {listing(labels)}, where the data gave {listing(self.labels)}. Return only "
                    "what every resample has."
                )
            values = values[labels.get_indexer(self.labels)]
        if len(values) != len(self.labels):
            raise ValueError(f"{self.name} returned {len(values)} values, where the data gave {len(self.labels)}.")
        return values


@dataclass(frozen=True)
class _Population:
    """The data as a population, and the statistic that is repeated on its samples."""

    estimator: _Function
    scheme: Scheme
    standard_errors: _Function | None
    var: FittedVAR | None = None

    def __reduce__(self) -> tuple[Callable[[bytes], _Population], tuple[bytes]]:
        # The results keep their population for replays, and users' lambdas are beyond plain pickle.
        import cloudpickle

        return _revive, (cloudpickle.dumps(vars(self)),)

    def replicate(self, rng: np.random.Generator) -> list[Array]:
        """Return the statistic of one resample, and its standard errors if there are any."""
        rows = self.estimator.rows
        if self.var is None:
            drawn = self.scheme.draw(rng, rows.nobs, rows.groups)
        else:
            rows, drawn = rows.with_values(self.var.simulate(rng)), (np.arange(rows.nobs), None)
        values = self.estimator.of(*drawn, rows)
        if not np.isfinite(values).all():
            raise ValueError("The statistic is NaN or infinite.")
        if self.standard_errors is None:
            return [values]
        return [values, self.standard_errors.of(*drawn, rows)]

    def replay(self, seed: int, index: int) -> pd.Series:
        return pd.Series(self.replicate(generator(seed, Stream.BOOTSTRAP, index))[0], index=self.estimator.labels)

    def acceleration(self) -> Array:
        rows = self.estimator.rows
        kept = [np.delete(np.arange(rows.nobs), part) for part in self.scheme.jackknife(rows.nobs, rows.groups)]
        return jackknife_acceleration(stack(self.estimator.of, kept, self.estimator.labels))


def _revive(state: bytes) -> _Population:
    return _Population(**pickle.loads(state))


def _call(
    function: Callable[..., Data], rows: Rows, positions: Array, new_groups: Array | None, name: str
) -> tuple[Array, pd.Index | None]:
    """Return a function's values for some rows as a vector, and their labels if it gives any."""
    keywords = {}
    if rows.groups is not None and "groups" in keyword_parameters(function, 1):
        keywords["groups"] = rows.groups[positions] if new_groups is None else new_groups.copy()
    result = as_pandas(function(rows.take(positions, new_groups), **keywords))
    if isinstance(result, pd.DataFrame) and len(result) == 1 and is_default_index(result.index):
        # polars and Arrow return named numbers as a table of one row.
        result = result.iloc[0]
    if isinstance(result, Mapping):
        result = pd.Series(result)
    values = as_floats(result, f"The value of {name}").ravel()
    if isinstance(result, pd.Series):
        return values, result.index
    if isinstance(result, pd.DataFrame):
        return values, pd.Index([f"{row}, {column}" for row in result.index for column in result.columns])
    return values, None


def _observe(statistic: Callable[..., Data], rows: Rows) -> pd.Series:
    values, labels = _call(statistic, rows, np.arange(rows.nobs), None, "statistic")
    if not len(values):
        raise ValueError("statistic returned no values.")
    if labels is None and len(values) == 1:
        labels = pd.Index(["statistic"])
    elif labels is None:
        labels = pd.Index([f"statistic[{position}]" for position in range(len(values))])
    if not np.isfinite(values).all():
        raise ValueError(
            f"For the data themselves, {listing(labels[~np.isfinite(values)])} is NaN or infinite. Drop missing "
            "values, or let statistic skip them."
        )
    return pd.Series(values, index=labels)


def _choose_scheme(scheme: str | Scheme | None, rows: Rows) -> Scheme:
    if scheme is not None:
        chosen = resolve_scheme(scheme)
        if rows.groups is not None and not isinstance(chosen, Cluster):
            raise ValueError(f'The data have groups, which {chosen} would split. Use scheme="cluster".')
        return chosen
    if rows.groups is not None:
        return Cluster()
    if rows.is_dated:
        return CircularBlock()
    if rows.neighbours_correlate():
        warn(
            "Neighbouring rows are correlated, and they were resampled as if independent. Give groups= for a panel, "
            'scheme="circular" for a time series, or scheme="iid" if the rows are only sorted.',
            DataWarning,
        )
    return IID()


def _joins_rows(scheme: Scheme) -> bool:
    return not isinstance(scheme, IID | Cluster)


def _tuned(scheme: Scheme, estimator: _Function) -> Scheme:
    """Fix a scheme's automatic settings from each row's influence on the statistic."""
    nobs = estimator.rows.nobs
    if not scheme.is_automatic:
        return scheme
    return scheme.tuned(influence_of_rows(estimator.of, nobs, estimator.labels))


def _check_joins(results: BootstrapResults) -> None:
    errors = results.draws - results.params
    shifted = [
        name for name, column in errors.items() if intervals.is_median_biased(column.to_numpy(), errors.shape[1])
    ]
    if shifted:
        warn(
            f"The replications of {listing(shifted)} are off centre. If the statistic takes lags, the joins between "
            "blocks distort it: put the lags into columns of data, so that they move with their rows.",
            ReplicationWarning,
        )


def _check_order(estimator: _Function, results: BootstrapResults) -> None:
    """Warn of a statistic that changes when the independent units are shuffled."""
    rows = estimator.rows
    units = np.arange(rows.nobs) if rows.groups is None else rows.groups
    ranks = generator(0, Stream.PROBE).permutation(units.max() + 1)[units]
    positions = np.argsort(ranks, kind="stable")
    new_groups = None if rows.groups is None else ranks[positions]
    params = results.params.to_numpy()
    (shuffled,) = stack(lambda order: estimator.of(order, new_groups), [positions], params)
    if np.any(np.abs(shuffled - params) > _MOVED_BY_SHUFFLING * results.bse.to_numpy() + _ROUNDING * np.abs(params)):
        warn(
            f"The statistic changes when the {'rows' if rows.groups is None else 'groups'} are shuffled, so this "
            "bootstrap does not hold. Put all that it reads, such as regressors, lags or the index, into columns of "
            "data, or resample a time series in blocks.",
            DataWarning,
        )

"""The pivotal Monte Carlo test, for any statistic and any null that can be simulated."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simest._data.form import Form
from simest._data.order import likely_order
from simest._parallel.replications import PROBE
from simest._utils.frames import as_pandas, convert
from simest._utils.typing import Array, Labelled, Seed
from simest._utils.validation import as_floats, check_choice, check_finite, listing, warn
from simest.exceptions import DataWarning, ReplicationWarning
from simest.inference.pvalues import ALTERNATIVES
from simest.inference.result import HypothesisTest
from simest.inference.simulation import Draw, Simulation, Wording, batch_size

if TYPE_CHECKING:
    from distributed import Client

# A data set is whatever the user's two functions agree on.
Dataset: TypeAlias = Any
Statistic: TypeAlias = Callable[[Dataset], ArrayLike]
Simulator: TypeAlias = Callable[..., Dataset]
T = TypeVar("T")

_TABLES = (np.ndarray, list, pd.Series, pd.DataFrame)
# Results that should be equal may differ by this share, through the order of their arithmetic.
_ROUNDING = 1e-9


class _Test(NamedTuple):
    """The observed statistic, a way to draw it under the null, and how many to draw at once."""

    observed: float
    draw: Draw
    batch: int


def pmc_test(
    data: Dataset,
    statistic: Statistic,
    simulate: Simulator,
    *,
    reps: int = 999,
    alternative: Literal["greater", "less", "two-sided"] = "greater",
    seed: Seed = None,
    vectorized: bool = False,
    ties: Literal["conservative", "random"] = "conservative",
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a null by ranking a statistic among its values on data simulated under that null.

    Parameters
    ----------
    data : array_like or object
        The observed data. Arrays, lists and frames of any library are checked for missing values and against the
        shape of the simulated data. Anything else, such as a tuple of samples, is passed on as it is.
    statistic : callable
        ``statistic(data)`` returns one number. It gets a copy, and simulated arrays get the labels of `data`.
    simulate : callable
        ``simulate(rng)`` returns one data set under the null, drawn from the NumPy generator `rng` alone.
    reps : int
        The number of simulated data sets, B.
    alternative : {"greater", "less", "two-sided"}
        Whether large values of the statistic reject, small ones, or both.
    seed : int, Generator or None
        None takes fresh entropy, which the result records.
    vectorized : bool
        If True, ``simulate(rng, size)`` returns an array of `size` data sets along its first axis, and
        `statistic` returns a number for each data set of such an array. This is much faster.
    ties : {"conservative", "random"}
        Draws that equal the observed statistic, up to rounding, count as extreme or are ranked at random.
        For a discrete statistic the first keeps the rejection rate below the level, and the second at it.
    n_jobs : int
        The number of worker processes. The result does not depend on it.
    client : distributed.Client, optional
        A Dask cluster to run on.
    progress : bool or None
        None shows a bar only for long work, on a terminal or in a notebook.

    Returns
    -------
    HypothesisTest
        Its ``plot()`` draws the null distribution.

    Raises
    ------
    ValueError
        If the statistic of the data is NaN, simulated data have another shape, or `simulate` does not draw from
        `rng` alone.

    Notes
    -----
    The p-value is (1 + count) / (1 + B), where count draws are at least as extreme as the observed statistic.
    The two-sided one is twice the smaller of the one-sided ones. If the null distribution of the statistic
    depends on nothing unknown, rejecting when p ≤ α has level α in any sample, for any B that makes α(B + 1)
    whole (α(B + 1) / 2 if two-sided). See Kiviet (2012), section 6.1. If `simulate` uses estimated parameters,
    this is a bootstrap test and holds only approximately.

    Replications that raise an exception or give NaN count as extreme, so the level still holds.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

    Examples
    --------
    Is the largest of eight values an outlier in a normal sample?

    >>> import numpy as np
    >>> data = [9.8, 10.1, 10.0, 9.9, 10.2, 10.0, 9.7, 14.0]
    >>> def largest(y):
    ...     return (y.max() - y.mean()) / y.std()
    >>> pmc_test(data, largest, lambda rng: rng.normal(size=8), reps=99, seed=1).pvalue
    0.01
    """
    check_choice(alternative, "alternative", ALTERNATIVES)
    check_choice(ties, "ties", ("conservative", "random"))
    check_choice(vectorized, "vectorized", (False, True))
    for name, function in (("statistic", statistic), ("simulate", simulate)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    simulation = Simulation.of(reps, seed, n_jobs, client, progress)
    data = copy.deepcopy(data)
    _check_dates(data)

    build = _vectorized if vectorized else _one_by_one
    observed, draw, batch = build(data, statistic, simulate, simulation)
    if math.isnan(observed):
        raise ValueError("statistic returned NaN for the observed data. Check whether they are constant or too short.")
    wording = Wording(
        name="Monte Carlo test",
        null="the data are drawn as simulate draws them",
        alternative=alternative,
        note="Exact if the null distribution of the statistic depends on no unknown parameter.",
    )
    result = simulation.test(observed, draw, batch, alternative, wording, random_ties=ties == "random")
    draws = np.asarray(result.null_distribution)
    if len(draws) >= PROBE and np.all(draws == draws[0]):
        warn(
            f"Every simulated statistic is {draws[0]:g}. Check that simulate draws from the rng that it is given.",
            ReplicationWarning,
        )
    return result


def _one_by_one(data: Dataset, statistic: Statistic, simulate: Simulator, simulation: Simulation) -> _Test:
    example, again = _twice(simulate, simulation)
    layout = _layout(data, example)
    layout.present(example)  # a wrong layout fails here, before the work starts

    def evaluate(dataset: Dataset) -> Array:
        return _numbers(statistic(layout.present(dataset)), 1)

    observed = evaluate(layout.observed(data))[0]
    if _is_numeric(example):
        _check_repeats(np.asarray(example), np.asarray(again))
    else:
        _check_repeats(*_twice(lambda rng: evaluate(simulate(rng)), simulation))
    return _Test(observed, lambda rng, size: evaluate(simulate(rng)), batch=1)


def _vectorized(data: Dataset, statistic: Statistic, simulate: Simulator, simulation: Simulation) -> _Test:
    values = _checked(data)

    def simulated(rng: np.random.Generator, size: int) -> Array:
        datasets = np.array(simulate(rng, size))
        if datasets.shape[:1] != (size,) or _squeezed(datasets.shape[1:]) != _squeezed(values.shape):
            raise ValueError(
                f"simulate(rng, {size}) returned shape {datasets.shape}, but {size} data sets like the observed one "
                f"have shape {(size, *values.shape)}."
            )
        return datasets

    example, again = _twice(lambda rng: simulated(rng, 2), simulation)
    _check_repeats(example, again)
    # Beside two different companions, the data show a statistic that forgot an axis.
    first = _like(values.reshape(example.shape[1:]), example)
    observed, beside_other = (_numbers(statistic(np.stack([first, other])), 2)[0] for other in example)
    if not np.isclose(observed, beside_other, rtol=_ROUNDING, atol=0, equal_nan=True):
        raise ValueError("statistic mixes the data sets of a batch. Give each of its reductions an axis, not axis 0.")
    return _Test(observed, lambda rng, size: _numbers(statistic(simulated(rng, size)), size), batch_size(values.size))


@dataclass(frozen=True)
class _Layout:
    """Makes observed and simulated data look alike, since ``y.std()`` of a Series and of an array differ."""

    shape: tuple[int, ...] | None = None
    form: Form | None = None
    example: Dataset = None
    columns: pd.Index | None = None

    @classmethod
    def of(cls, data: Dataset, example: Dataset) -> _Layout:
        if not (isinstance(data, _TABLES) and _is_numeric(example)):
            if isinstance(data, pd.Series | pd.DataFrame):
                numeric = pd.DataFrame(data).select_dtypes("number")
                if numeric.size:
                    _checked(numeric)
                return cls(data.shape, columns=Form.of(data).columns)
            return cls()
        shape = _checked(data).shape
        if isinstance(data, pd.DataFrame) and isinstance(example, pd.DataFrame):
            return cls(shape, columns=data.columns)
        return cls(shape, Form.of(data), np.asarray(example))

    def observed(self, data: Dataset) -> Dataset:
        return data if self.form is None else _like(as_floats(data, "data"), self.example)

    def present(self, dataset: Dataset) -> Dataset:
        if self.shape is not None:
            dataset = as_pandas(dataset)
        if self.shape is not None and _squeezed(np.shape(dataset)) != _squeezed(self.shape):
            raise ValueError(f"simulate returned shape {np.shape(dataset)}, but data has shape {self.shape}.")
        if self.columns is not None and isinstance(dataset, pd.DataFrame) and not dataset.columns.equals(self.columns):
            if set(dataset.columns) != set(self.columns):
                raise ValueError(
                    f"simulate returned the columns {listing(dataset.columns)}, but data has {listing(self.columns)}."
                )
            dataset = dataset[self.columns]
        if self.form is None or self.shape is None:
            return copy.deepcopy(dataset)
        return self.form.wrap(np.asarray(dataset).reshape(self.shape))


@dataclass(frozen=True)
class _ForeignLayout:
    """The same for data of another library, such as polars, in whose form the statistic gets every data set."""

    layout: _Layout
    kind: type
    restore: Callable[[Labelled], object]

    def observed(self, data: Dataset) -> Dataset:
        return data

    def present(self, dataset: Dataset) -> Dataset:
        table = as_pandas(dataset)
        arranged = self.layout.present(table)
        in_order = not isinstance(table, pd.DataFrame) or table.columns.equals(arranged.columns)
        if isinstance(dataset, self.kind) and in_order:
            # A round trip through pandas could change the types of the columns.
            return copy.deepcopy(dataset)
        return self.restore(arranged) if isinstance(arranged, pd.Series | pd.DataFrame) else arranged


def _layout(data: Dataset, example: Dataset) -> _Layout | _ForeignLayout:
    table, origin = convert(data)
    if origin is None or origin.restore is None:
        return _Layout.of(data, as_pandas(example))
    return _ForeignLayout(_Layout.of(table, as_pandas(example)), type(data), origin.restore)


def _twice(function: Callable[[np.random.Generator], T], simulation: Simulation) -> tuple[T, T]:
    """Return two results from equal generators, passing over replications that fail."""
    errors = []
    for index in range(min(simulation.reps, PROBE)):
        try:
            first = copy.deepcopy(function(simulation.generator(index)))
            return first, function(simulation.generator(index))
        except Exception as error:  # the run itself counts it, or raises it if it is a bug
            errors.append(error)
    raise errors[0]


def _check_repeats(first: Array, second: Array) -> None:
    if first.shape != second.shape or not np.allclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True):
        raise ValueError(
            "simulate gave two different results from the same random numbers, so no seed could repeat the test. "
            "It must draw only from the rng that it is given, and must not write into the data: "
            "use rng.permutation(y), not rng.shuffle(y)."
        )


def _check_dates(data: Dataset) -> None:
    index = Form.of(data).index
    if index is None:
        return
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_unique and not index.is_monotonic_increasing:
        raise ValueError("The date index of data is not in order. Use data.sort_index(), or pass an array.")
    if likely_order(index) is not None:
        warn(
            f"The index of data, which begins with {listing(index[:3])}, does not run from oldest to newest. The "
            "statistic gets the rows as they are. Sort them if they are a series, and otherwise reset the index.",
            DataWarning,
        )


def _checked(data: Dataset) -> Array:
    values = as_floats(data, "data")
    form = Form.of(data)
    if values.size == 0:
        raise ValueError("data holds no observations.")
    check_finite(values, "data", form.index, form.columns)
    return values


def _is_numeric(dataset: Dataset) -> bool:
    try:
        return isinstance(dataset, _TABLES) and np.asarray(dataset).dtype.kind in "biuf"
    except ValueError:  # a list of samples of different lengths
        return False


def _like(values: Array, example: Array) -> Array:
    """Return counts and indicators in the type of the simulated ones, where that loses nothing."""
    with np.errstate(all="ignore"):
        cast = values.astype(example.dtype)
    return cast if np.array_equal(cast, values) else values


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _numbers(result: ArrayLike, size: int) -> Array:
    values = np.asarray(as_pandas(result))
    if values.dtype.kind not in "biuf" or values.size != size:
        wanted = "one number" if size == 1 else f"one number for each of the {size} data sets along the first axis"
        raise ValueError(f"statistic must return {wanted}, not {type(result).__name__} of shape {values.shape}.")
    return values.astype(float).reshape(size)

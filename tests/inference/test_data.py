"""The tests read frames and dates as the estimators do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy.signal import lfilter

from simest import inference
from simest.exceptions import DataWarning

RNG = np.random.default_rng(0)
PAIRS = {"before": RNG.normal(size=30), "after": RNG.normal(0.3, 2, size=30)}
SERIES = lfilter([1.0], [1.0, -0.7], RNG.normal(size=61))
MONTHS = pd.date_range("1998-02", periods=60, freq="MS")
LABELS = {
    "Feb-98": MONTHS.strftime("%b-%y"),
    "199802": MONTHS.strftime("%Y%m").astype(int),
    "Arrow": pd.Index(MONTHS, dtype="timestamp[us][pyarrow]"),
    "year, month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]),
}


def dataset(columns):
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def under_the_null(rng):
    return {"before": rng.normal(size=30), "after": rng.normal(0, 2, size=30)}


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, dataset])
def test_a_monte_carlo_test_matches_columns_by_name_in_any_library(make):
    def by_position(table):
        first, second = (np.asarray(table[name]) for name in getattr(table, "column_names", None) or table.keys())
        return second.mean() - first.mean()

    def gain(table):
        assert type(table) is type(make(PAIRS))
        return by_position(table.to_dict() if make is pl.DataFrame else table)

    def in_pandas(rng):
        return pd.DataFrame(under_the_null(rng))

    def swapped(rng):
        return make(dict(reversed(under_the_null(rng).items())))

    expected = inference.pmc_test(pd.DataFrame(PAIRS), by_position, in_pandas, reps=19, seed=1)
    for data, statistic, simulate in [
        (make(PAIRS), gain, swapped),
        (make(PAIRS), gain, lambda rng: in_pandas(rng).to_numpy()),
        (pd.DataFrame(PAIRS), by_position, swapped),
    ]:
        result = inference.pmc_test(data, statistic, simulate, reps=19, seed=1)
        assert result.statistic == expected.statistic
        np.testing.assert_allclose(result.null_distribution, expected.null_distribution)


def test_observed_and_simulated_series_have_one_type_and_holes_are_refused():
    """The standard deviation of a polars series divides by n - 1, and that of an array by n."""

    def run(data):
        return inference.pmc_test(data, lambda y: y.std(), lambda rng: rng.normal(size=30), reps=19, seed=1)

    expected = run(pd.Series(PAIRS["after"]))
    np.testing.assert_allclose(run(pl.Series(PAIRS["after"])).null_distribution, expected.null_distribution)
    with pytest.raises(ValueError, match=r"missing.*row 29"):
        run(pl.Series([*PAIRS["after"][1:], None]))


@pytest.mark.parametrize("labels", [*LABELS.values(), np.arange(60) + 457], ids=[*LABELS, "Stata"])
def test_newest_first_labels(labels):
    table = pd.DataFrame({"y": SERIES[1:], "const": 1.0, "lag": SERIES[:-1]}, labels)

    def recursive_bootstrap(table):
        return inference.bootstrap_test(sm.OLS(table["y"], table[["const", "lag"]]).fit(), "lag = 0.7", reps=19, seed=1)

    def monte_carlo(y):
        return inference.pmc_test(y, lambda y: y.iloc[-1], lambda rng: rng.normal(size=60), reps=19, seed=1)

    expected = recursive_bootstrap(table).null_distribution
    np.testing.assert_allclose(recursive_bootstrap(table.iloc[::-1]).null_distribution, expected)
    assert monte_carlo(table["y"]).statistic == SERIES[-1]
    with pytest.warns(DataWarning, match="oldest to newest"):
        monte_carlo(table["y"].iloc[::-1])


@pytest.mark.parametrize("labels", LABELS)
def test_an_autoregression_is_never_tested_backwards(labels):
    expected = inference.ar_coefficient(SERIES[1:], value=0.7, reps=19, seed=1)
    with pytest.warns(DataWarning, match="sorted"):
        result = inference.ar_coefficient(pd.Series(SERIES[1:], LABELS[labels]).iloc[::-1], value=0.7, reps=19, seed=1)
    assert (result.statistic, result.pvalue) == (expected.statistic, expected.pvalue)
    assert inference.ar_coefficient(pl.Series(SERIES[1:]), value=0.7, reps=19, seed=1).statistic == expected.statistic


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_a_bootstrapped_statistic_keeps_its_names_in_any_library(make):
    rng = np.random.default_rng(0)

    def means(table):
        return make({str(name): [np.asarray(table[str(name)]).mean()] for name in rng.permutation(list(PAIRS))})

    expected = inference.bootstrap_statistic(pd.DataFrame(PAIRS), lambda table: table.mean(), reps=19, seed=1)
    results = inference.bootstrap_statistic(make(PAIRS), means, reps=19, seed=1)
    pd.testing.assert_frame_equal(results.draws[list(PAIRS)], expected.draws)


def test_a_unit_root_is_never_tested_backwards():
    with pytest.warns(DataWarning, match="sorted"):
        result = inference.dickey_fuller(xr.DataArray(SERIES[1:], {"time": MONTHS})[::-1], reps=19, seed=1)
    assert result.statistic == inference.dickey_fuller(SERIES[1:], reps=19, seed=1).statistic

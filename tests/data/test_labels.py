"""Labels survive any frame library, and columns and moments are matched by them."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import simest
from simest.exceptions import DataWarning

TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "Arrow": pa.table,
    "Arrow in pandas": lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    "Dataset": lambda columns: xr.Dataset({name: ("row", values) for name, values in columns.items()}),
    "DataArray": lambda columns: xr.DataArray(
        np.column_stack(list(columns.values())), dims=["row", "variable"], coords={"variable": list(columns)}
    ),
    "records": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
    "dict": dict,
}
COLUMNS = {
    "polars": pl.Series,
    "Arrow": pa.array,
    "Arrow in chunks": lambda values: pa.chunked_array([values[:7], values[7:]]),
    "xarray": lambda values: xr.DataArray(values, dims="row"),
}
NAMES = ("hours", "wage", "wealth")


def simulate(params, shocks):
    return {name: params[name] + shocks[:, j] for j, name in enumerate(NAMES)}


def column(table, name):
    return np.asarray(table.sel(variable=name) if isinstance(table, xr.DataArray) else table[name])


def means(table):
    return {name: column(table, name) for name in NAMES}


def model(simulator=simulate):
    return simest.Model(simulator, dict.fromkeys(NAMES, 0.0), shocks=simest.Normal(3))


DATA = simulate({"hours": 1.0, "wage": 2.0, "wealth": 3.0}, np.random.default_rng(0).standard_normal((200, 3)))


def fit(data, simulator=simulate, moments=means):
    return simest.SMM(data, model(simulator), moments, n_sim=2, seed=1).fit().to_frame()


def shuffled(columns, rng):
    return {name: columns[name] for name in map(str, rng.permutation(list(columns)))}


@pytest.fixture(scope="module")
def expected():
    frame = fit(pd.DataFrame(DATA))
    np.testing.assert_allclose(frame["estimate"], [DATA[name].mean() for name in NAMES], atol=3.5 / np.sqrt(400))
    return frame


@pytest.mark.parametrize("library", TABLES)
def test_neither_the_library_nor_the_order_of_columns_changes_a_fit(expected, library):
    """The data, the simulator and the moments each get an order of their own, which changes from call to call."""
    rng = np.random.default_rng(0)
    make = TABLES[library]

    def simulator(params, shocks):
        return make(shuffled(simulate(params, shocks), rng))

    def moments(table):
        return make(shuffled(means(table), rng))

    pd.testing.assert_frame_equal(fit(make(shuffled(DATA, rng)), simulator, moments), expected, rtol=1e-6)
    pd.testing.assert_frame_equal(fit(pd.DataFrame(DATA), simulator), expected, rtol=1e-6)


def test_a_function_may_be_written_for_the_users_library_or_for_pandas(expected):
    for moments in (lambda table: table.select(pl.col(*NAMES)), lambda table: table.loc[:, list(NAMES)]):
        pd.testing.assert_frame_equal(fit(pl.DataFrame(DATA), moments=moments), expected, rtol=1e-6)


@pytest.mark.parametrize("library", ["polars", "Arrow", "Dataset"])
def test_a_simulator_with_other_columns_is_refused(library):
    def misnamed(params, shocks):
        return TABLES[library](dict(zip(["hours", "pay", "wealth"], simulate(params, shocks).values(), strict=True)))

    with pytest.raises(ValueError, match=r"'pay'.*'wage'"):
        fit(TABLES[library](DATA), misnamed)


@pytest.mark.parametrize(("table", "series"), [*zip(["polars", "Arrow", "records", "Dataset"], COLUMNS, strict=True)])
def test_outcomes_regressors_and_groups_of_any_library(table, series):
    exog = {"wage": DATA["wage"], "const": np.ones(200)}
    endog = DATA["wage"] + DATA["hours"] > 3
    groups = np.array([f"town {i % 50}" for i in range(200)])

    def probit(endog, exog, groups):
        return simest.IndirectInference(endog, simest.models.Probit(), exog=exog, groups=groups, n_sim=2, seed=1).fit()

    results = probit(COLUMNS[series](endog), TABLES[table](exog), COLUMNS[series](groups))
    pd.testing.assert_frame_equal(results.to_frame(), probit(endog, pd.DataFrame(exog), groups).to_frame())


def test_the_dates_of_xarray_and_polars_give_the_order():
    dates = pd.date_range("2001", periods=200, freq="MS")
    y = DATA["wage"]

    def series_fit(endog, **options):
        return simest.IndirectInference(endog, simest.models.ARMA(1, 0), seed=1, **options).fit().params

    with pytest.warns(DataWarning, match="sorted"):
        pd.testing.assert_series_equal(series_fit(xr.DataArray(y, {"time": dates})[::-1]), series_fit(y))
    backwards = pl.DataFrame({"date": list(dates.date), "y": y}).reverse()
    pd.testing.assert_series_equal(series_fit(backwards, time="date"), series_fit(y))


@pytest.mark.parametrize("library", [pl.DataFrame, pa.table])
def test_nulls_and_text_are_named_in_any_library(library):
    with pytest.raises(ValueError, match="row 2, column 'wage'"):
        fit(library({"hours": [1, 2, 3], "wage": [1, 2, None]}))
    with pytest.raises(ValueError, match=r"'wage'.*'2,5'"):
        fit(library({"hours": [1, 2, 3], "wage": ["1", "2,5", "3"]}))


CHOICE = simest.Model(
    lambda params, shocks: pd.DataFrame(
        {"sector": params["b"] + shocks[:, 0] > 0, "wage": params["mu"] + shocks[:, 1]}
    ),
    {"b": -0.3, "mu": 0.0},
    shocks=simest.Normal(2),
)


def test_repeated_labels_are_matched_block_by_block():
    data = CHOICE.generate({"b": 0.4, "mu": 2.0}, 300, seed=0)
    calls = itertools.count()

    def moments(table, turn):
        sectors = [table[table["sector"] == sector] for sector in (0, 1)]
        wages = pd.Series([rows["wage"].mean() for rows in sectors], ["public", "private"])
        bills = pd.Series([rows["wage"].sum() / 300 for rows in sectors], ["public", "private"])
        step = -1 if turn and next(calls) % 2 else 1
        return pd.concat([wages.iloc[::step], bills.iloc[::step]])

    fixed, turning = (
        simest.SMM(data, CHOICE, lambda table, turn=turn: moments(table, turn), n_sim=1, seed=1).fit(cov_reps=40)
        for turn in (False, True)
    )
    np.testing.assert_allclose(turning.params, fixed.params, rtol=1e-3)
    assert fixed.params["b"] == pytest.approx(0.4, abs=3.5 * fixed.bse["b"])


def test_an_absent_category_is_traced_to_the_data_set_that_lacks_it():
    def shares(y):
        return pd.Series(y).value_counts(normalize=True)

    def counts(params, shocks):
        return np.digitize(params["mu"] + shocks, [0.0, 1.0]).astype(float)

    one_rare = np.repeat([0.0, 1.0, 2.0], [120, 79, 1])
    with pytest.raises(ValueError, match=r"bootstrap resample of the data lack '2.0'.*reindex"):
        simest.SMM(one_rare, simest.Model(counts, {"mu": 0.0}), shares, seed=1).fit()
    with pytest.raises(ValueError, match=r"simulated data set lack .*'2.0'.*reindex"):
        simest.SMM(np.arange(200) % 3.0, simest.Model(counts, {"mu": -4.0}), shares, seed=1).fit()
    with pytest.raises(ValueError, match=r"bootstrap resample of the data have shape \(2,\).*minlength"):
        simest.SMM(one_rare, simest.Model(counts, {"mu": 0.0}), lambda y: np.bincount(y.astype(int)), seed=1).fit()

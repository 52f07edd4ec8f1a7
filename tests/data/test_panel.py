"""Panels in every layout give the fit of the tidy one, or an error that says why not."""

import numpy as np
import pandas as pd
import pytest

import simest
from simest._data.prepare import prepare
from simest.exceptions import DataWarning
from simest.models import DynamicPanel, RandomEffectsLogit

YEARS = list(range(1997, 2009))
N_UNITS = 60
VALUES = DynamicPanel().generate({"phi": 0.6, "sigma2": 1.0}, (N_UNITS, len(YEARS)), seed=0)
WIDE = pd.DataFrame(VALUES, columns=YEARS)
LONG = WIDE.rename_axis(index="firm", columns="year").stack().rename("y").reset_index()


def fit(endog, **options):
    return simest.IndirectInference(endog, DynamicPanel(), n_sim=2, seed=1, **options).fit()


def assert_same(results, expected):
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-6)


@pytest.fixture(scope="module")
def tidy():
    return fit(LONG["y"].to_numpy(), groups=LONG["firm"].to_numpy())


@pytest.mark.parametrize("seed", range(4))
def test_with_time_the_order_of_the_rows_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    unbalanced = LONG[LONG["year"] >= rng.integers(1997, 2004, N_UNITS)[LONG["firm"]]]
    named = unbalanced.assign(firm=unbalanced["firm"].map("firm {:02}".format))
    expected = fit(unbalanced["y"].to_numpy(), groups=unbalanced["firm"].to_numpy())
    shuffled = named.sample(frac=1, random_state=seed)
    results = fit(shuffled, groups="firm", time="year")
    assert_same(results, expected)
    assert "The rows were sorted by unit and time." in results.summary().notes
    assert_same(fit(shuffled["y"].tolist(), groups=shuffled["firm"].tolist(), time=shuffled["year"].tolist()), expected)
    assert_same(fit(shuffled.set_index(["firm", "year"])["y"]), expected)


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([LONG["year"], LONG["firm"]]),
        pd.MultiIndex.from_arrays([LONG["year"] - 1996, LONG["firm"]], names=["wave", "id"]),
        pd.MultiIndex.from_arrays([LONG["firm"] + 1950, LONG["year"] - 1996], names=["id", "wave"]),
        pd.MultiIndex.from_arrays([LONG["firm"].to_numpy() + 1950, LONG["year"].to_numpy() - 1996]),
        pd.MultiIndex.from_arrays([pd.to_datetime(LONG["year"].astype(str)).to_numpy(), LONG["firm"].to_numpy()]),
    ],
    ids=["year, firm", "wave, id", "ids like years", "the same without names", "date, number"],
)
def test_an_index_of_units_and_periods_in_either_order(tidy, index):
    series = pd.Series(LONG["y"].to_numpy(), index)
    results = fit(series)
    assert_same(results, tidy)
    assert "panel of 60 units" in " ".join(results.summary().notes)
    assert_same(fit(series, groups=LONG["firm"].to_numpy()), tidy)


def test_an_index_with_two_readings_is_refused():
    index = pd.MultiIndex.from_arrays([LONG["year"].to_numpy(), LONG["firm"].to_numpy()])
    with pytest.raises(ValueError, match=r"\(entity, time\) or.*\(time, entity\)"):
        fit(pd.Series(LONG["y"].to_numpy(), index))


@pytest.mark.parametrize(
    ("table", "done"),
    [
        (WIDE.sample(frac=1, axis=1, random_state=0), "sorted"),
        (WIDE.add_prefix("wage_").iloc[:, ::-1], "sorted"),
        (WIDE.set_axis([f"y{i + 1}" for i in range(12)], axis=1).sort_index(axis=1), "sorted"),
        (LONG.pivot(index="firm", columns="year", values=["y"]).iloc[:, ::-1], "sorted"),
        (LONG.pivot(index="year", columns="firm", values="y"), "transposed"),
        (WIDE.T.set_axis(pd.period_range("1997", periods=12, freq="Y")), "transposed"),
    ],
    ids=["shuffled", "wage_2008 first", "y1, y10, y11", "two levels", "years in the rows", "periods in the rows"],
)
def test_a_wide_table_is_mended_with_a_warning(table, done):
    with pytest.warns(DataWarning, match=done):
        results = fit(table)
    assert_same(results, fit(VALUES))
    assert done in " ".join(results.summary().notes)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (WIDE.reset_index(), "also has 'index'"),
        (WIDE.assign(pid=np.arange(N_UNITS)[::-1]), "also has 'pid'"),
        (np.column_stack([np.arange(N_UNITS) * 3 + 101, VALUES]), "like an id"),
        (WIDE.T, r"endog\.T"),
        (LONG, "groups= and time="),
    ],
    ids=["reset_index", "id last", "id in an array", "transposed without names", "long without groups"],
)
def test_a_table_that_is_not_a_wide_panel_is_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        fit(table)


@pytest.mark.parametrize(
    "columns",
    [
        [f"income{year % 100:02}" for year in YEARS],
        pd.date_range("2020-07", periods=12, freq="MS").strftime("%b"),
        [f"y_lag{lag}" for lag in range(11, -1, -1)],
        [*(f"t-{lag}" for lag in range(11, 0, -1)), "t"],
    ],
    ids=["two digits", "a fiscal year", "lags", "t-1"],
)
def test_columns_in_time_order_stay_although_their_numbers_fall(columns):
    assert_same(fit(WIDE.set_axis(columns, axis=1)), fit(VALUES))


def test_a_column_that_may_be_a_period_is_kept():
    with pytest.warns(DataWarning, match="also 'baseline'"):
        assert_same(fit(WIDE.set_axis(["baseline", *(f"visit{i}" for i in range(1, 12))], axis=1)), fit(VALUES))
    incomes = (1e5 * VALUES[np.argsort(VALUES[:, 0])]).round()
    assert fit(incomes).params["phi"] == pytest.approx(fit(incomes + 0.5).params["phi"])


def test_a_users_model_gets_years_in_order_and_variables_as_they_are():
    with pytest.warns(DataWarning, match="sorted"):
        np.testing.assert_array_equal(prepare(WIDE.iloc[:, ::-1]).endog, VALUES)
    variables = pd.DataFrame(VALUES[:, :3], columns=["gdp1990", "debt1985", "trade2000"])
    np.testing.assert_array_equal(prepare(variables).endog, VALUES[:, :3])


def test_waves_that_an_unstable_sort_scrambled_are_refused(tidy):
    stacked = LONG.sort_values(["year", "firm"]).reset_index(drop=True)
    assert fit(stacked["y"], groups=stacked["firm"]).params["phi"] == pytest.approx(0.6, abs=3.5 * tidy.bse["phi"])
    scrambled = stacked.sample(frac=1, random_state=0).sort_values("firm", kind="stable")
    with pytest.raises(ValueError, match=r"scrambled.*time="):
        fit(scrambled["y"], groups=scrambled["firm"])
    assert_same(fit(scrambled["y"], groups=scrambled["firm"], time=scrambled["year"]), tidy)


def test_a_formula_takes_its_groups_from_the_index():
    data = LONG.assign(x=np.cos(LONG.index), works=LONG["y"] > 0)
    by_column = RandomEffectsLogit.from_formula("works ~ x", data, groups="firm", n_sim=2, seed=1).fit()
    by_index = RandomEffectsLogit.from_formula("works ~ x", data.set_index(["firm", "year"]), n_sim=2, seed=1).fit()
    assert_same(by_index, by_column)

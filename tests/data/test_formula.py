"""A formula gives the design that statsmodels builds from the clean data."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

from simest._data.formula import from_formula
from simest.models import Probit

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "y": RNG.normal(size=240),
        "age": RNG.integers(20, 60, 240),
        "hourly wage": RNG.lognormal(size=240),
        "union": RNG.random(240) < 0.4,
        "urban": RNG.random(240) < 0.5,
        "region": RNG.choice(["north", "south", "<=west"], 240),
        "date": pd.date_range("2001", periods=240, freq="W"),
    }
)
FORMULAS = [
    "y ~ age + region",
    "y ~ 0 + union + age:urban",
    "y ~ I(union & ~urban) + I(age > 40)",
    "y ~ center(age) + standardize(Q('hourly wage'))",
    "y ~ I(age - age.mean()) + np.log(Q('hourly wage')) * region",
    "y ~ bs(age, df=4) + C(date.dt.quarter)",
    "np.exp(y) ~ C(age // 10, Sum) + decades(age)",
]


def decades(age):
    return age / 10


def assert_design(formula, data, clean, missing="raise"):
    endog, exog, _ = from_formula(formula, data, None, missing)
    kept = endog.notna() & exog.notna().all(axis=1)
    expected = smf.ols(formula, clean)
    assert list(exog.columns) == expected.exog_names
    np.testing.assert_allclose(exog[kept], expected.exog, atol=1e-12)
    np.testing.assert_allclose(endog[kept], expected.endog)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    "store",
    [
        lambda table: table,
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(dict.fromkeys(["y", "age", "hourly wage", "union", "urban"], object)),
        lambda table: table.set_axis([7] * len(table)),
        pl.from_pandas,
    ],
    ids=["plain", "nullable", "Arrow", "objects", "one row label", "polars"],
)
def test_the_storage_of_a_column_changes_nothing(formula, store):
    assert_design(formula, store(CLEAN), CLEAN)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("hole", [np.nan, None, pd.NA])
def test_holes_are_found_before_any_transform(formula, hole):
    holed = CLEAN.astype({"age": object})
    holed.loc[[3, 17], "age"] = hole
    assert_design(formula, holed, CLEAN.drop([3, 17]), missing="drop")
    with pytest.raises(ValueError, match=r"2 missing.*row 3, column 'age'"):
        from_formula(formula, holed, None, "raise")


def test_a_hole_in_a_boolean_or_a_category_is_no_false_and_no_level():
    holed = CLEAN.astype({"union": "boolean"})
    holed.loc[5, "union"] = pd.NA
    holed.loc[9, "region"] = None
    assert_design("y ~ union + I(region == 'north')", holed, CLEAN.drop([5, 9]), missing="drop")


def test_a_term_that_handles_holes_or_reads_other_rows_sees_them_all():
    holed = CLEAN.assign(age=CLEAN["age"].where(CLEAN.index % 9 > 0))
    assert_design("y ~ age.fillna(0) + age.isna()", holed, holed)
    assert_design("y ~ age.shift()", holed, holed, missing="drop")


def test_decimals_are_numbers_and_unused_categories_get_no_column():
    stored = CLEAN.assign(
        age=CLEAN["age"].map(decimal.Decimal),
        region=pd.Categorical(CLEAN["region"], ["abroad", "<=west", "north", "south", "unknown"]),
    )
    assert_design("y ~ age + region", stored, CLEAN)


@pytest.mark.parametrize(
    ("formula", "data", "cause"),
    [
        ("y ~ date", CLEAN, r"'date' holds dates.*C\(date\)"),
        ("y ~ age", CLEAN.assign(age=CLEAN["age"].map("{},5".format)), "'age' holds text"),
        ("y ~ age", pd.concat([CLEAN, CLEAN["age"]], axis=1), "repeats the column 'age'"),
        ("y ~ Age", CLEAN, "names 'Age'.*Did you mean 'age'"),
        ("region ~ age", CLEAN, "outcome.*is text"),
        ("y + age ~ union", CLEAN, "one outcome"),
        ("y ~ age", CLEAN[:0], "no rows"),
    ],
)
def test_the_error_names_the_column(formula, data, cause):
    with pytest.raises(ValueError, match=cause):
        from_formula(formula, data, None, "raise")


def test_a_constraint_can_name_any_term_that_a_test_can():
    estimator = Probit.from_formula("I(y > 0) ~ I(age >= 40) + C(region, Treatment('north'))", CLEAN, n_sim=2, seed=1)
    free = estimator.fit()
    for name, value in (free.params[1:] + 0.1).round(2).items():
        assert free.t_test(f"{name} = {value}").pvalue == free.t_test({name: value}).pvalue
        assert estimator.fit(constraints=f"{name} = {value}").params[name] == pytest.approx(value)
    with pytest.raises(ValueError, match="no restriction"):
        free.t_test(" ")


def test_a_dummy_without_any_effect_is_identified():
    """Its start value is zero only up to rounding."""
    data = pd.DataFrame({"y": np.tile(np.arange(100) < 53, 3), "kind": np.repeat(list("abc"), 100)})
    data.loc[290:, "y"] = True
    exact = smf.probit("I(1 * y) ~ kind", data).fit(disp=0)
    np.testing.assert_allclose(Probit.from_formula("y ~ kind", data, seed=1).fit().bse, exact.bse, rtol=0.3)

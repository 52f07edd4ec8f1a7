import numpy as np
import pandas as pd
import pytest

import simest
from simest._data.prepare import prepare
from simest.exceptions import DataWarning

RNG = np.random.default_rng(0)
RATES = RNG.uniform(2, 16, 200)
INCOMES = RNG.lognormal(10, 1, 200).round()


@pytest.mark.parametrize(
    ("values", "code"),
    [(RATES, -999), (RATES, 9999), (RATES, -99.99), (RATES, 99), (INCOMES, -9), (INCOMES, 9_999_999)],
)
def test_a_code_is_named_with_its_place(values, code):
    table = pd.DataFrame({"clean": RATES, "coded": values}, index=np.arange(200) + 1000)
    table.iloc[[7, 30], 1] = code
    with pytest.warns(DataWarning, match=rf"exog holds {code} in row 7 \(index 1007\), column 'coded'.*are 2 such"):
        prepare(RATES, table)


@pytest.mark.parametrize(
    "values",
    [
        np.append(INCOMES, 9999),
        np.arange(100),
        np.append(RNG.standard_cauchy(200), -1234.5),
        5 * RNG.integers(-9, 9, 99),
    ],
    ids=["an income of 9999", "ages up to 99", "heavy tails", "whole numbers"],
)
def test_real_values_pass(values):
    assert prepare(values).notes == ()


def test_the_summary_keeps_the_warning(y, normal):
    with pytest.warns(DataWarning, match="-999 in row 500"):
        estimator = simest.SMM(np.append(y, -999), normal, lambda y: np.column_stack([y, np.abs(y)]), seed=1)
    assert "-999 in row 500" in " ".join(estimator.fit(fixed={"sigma": 2.0}).summary().notes)

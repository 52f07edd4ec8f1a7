import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.adfvalues import mackinnonp

from simest.exceptions import DataWarning
from simest.inference import ar_coefficient, dickey_fuller

MACRO = sm.datasets.macrodata.load_pandas().data
RATE = MACRO["tbilrate"]


@pytest.mark.parametrize(("trend", "terms"), [("n", 0), ("c", 1), ("ct", 2), ("ctt", 3)])
def test_agrees_with_least_squares_and_mackinnon(trend, terms):
    y = (RATE - RATE[0]).to_numpy()
    fit = sm.OLS(np.diff(y), np.column_stack([y[:-1], np.vander(np.arange(len(y) - 1.0), terms)])).fit()
    test = dickey_fuller(y, trend, seed=1)
    assert test.statistic == pytest.approx(fit.tvalues[0])
    # MacKinnon's p-values are asymptotic, and off by up to 0.01 with 200 observations.
    assert test.pvalue == pytest.approx(mackinnonp(test.statistic, trend), abs=0.01 + 3.5 * np.sqrt(0.25 / 9999))


@pytest.mark.filterwarnings("ignore:The residuals have an autocorrelation")
@pytest.mark.parametrize(("trend", "start", "drift"), [("n", 0, 0), ("n", 8, 0), ("c", 50, 0), ("ct", 50, 2)])
def test_pvalues_are_uniform_with_20_observations(trend, start, drift, assert_rate):
    steps = drift + np.random.default_rng(2).normal(size=(1000, 20))
    steps[:, 0] = start
    pvalues = np.array([dickey_fuller(3 * y, trend, 19, rep).pvalue for rep, y in enumerate(steps.cumsum(axis=1))])
    assert_rate(pvalues <= 0.05, 0.05)
    assert_rate(pvalues <= 0.5, 0.5)


def test_is_the_arx_test_without_regressors_or_with_an_intercept():
    for trend, exog in [("c", np.empty((len(RATE), 0))), ("ct", None)]:
        test = dickey_fuller(RATE, trend, 99, 3, errors=stats.t(5))
        general = ar_coefficient(RATE, exog, reps=99, seed=3, errors=stats.t(5))
        assert (test.statistic, test.pvalue) == pytest.approx((general.statistic, general.pvalue))


@pytest.mark.parametrize(
    ("columns", "value", "words"),
    [
        ([], 1, "the lag. Added to make the test exact: a constant."),
        (["one"], 1, "the lag, 'one'. Added to make the test exact: a linear trend."),
        (["one", "unemp"], 1, "exact: a linear trend, the running sum of 'unemp'."),
        (["one", "unemp"], 0.8, "exact: the powers of 0.8, a geometric lag of 'unemp'."),
    ],
)
def test_the_arx_test_names_the_regressors_that_it_added(columns, value, words):
    assert words in ar_coefficient(RATE, MACRO.assign(one=1)[columns], value=value, reps=9).note


def test_says_when_it_is_not_exact():
    assert "Approximate" in dickey_fuller(RATE, "n", 9, errors=stats.t(5)).note
    with pytest.warns(DataWarning, match="adfuller"):
        dickey_fuller(np.log(MACRO["realgdp"]), "ct", 9)


def test_dates_newest_first_are_sorted():
    dated = RATE.set_axis(pd.period_range("1959Q1", periods=len(RATE), freq="Q"))
    with pytest.warns(DataWarning, match="sorted"):
        assert dickey_fuller(dated[::-1], reps=9).statistic == pytest.approx(dickey_fuller(RATE, reps=9).statistic)


@pytest.mark.parametrize(
    ("endog", "trend", "message"),
    [
        (RATE, "nc", "'n', 'c'"),
        (RATE[:4], "c", "too short"),
        (np.ones(20), "c", "constant"),
        (np.arange(20.0), "c", "perfectly"),
        (np.arange(20.0), "ct", "perfectly"),
        (RATE.mask(RATE.index == 5), "c", "missing"),
        (MACRO[["infl", "unemp"]], "c", "one column"),
    ],
)
def test_bad_input(endog, trend, message):
    with pytest.raises(ValueError, match=message):
        dickey_fuller(endog, trend)

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.adfvalues import mackinnonp

from simest.exceptions import DataWarning
from simest.inference import ar_coefficient, ar_confidence_set

X = sm.add_constant(np.random.default_rng(1).standard_normal(21).cumsum())


def series(root, shocks, start=0.0, drift=0.0):
    return lfilter([1], [1, -root], np.append(start, drift + shocks))


Y = series(0.6, np.random.default_rng(2).standard_normal(20), drift=X[1:, 1])


@pytest.mark.parametrize("value", [-1.2, -1, 0, 0.5, 1, 1.2])
def test_statistic_is_the_t_ratio_of_the_augmented_regression(value):
    lags = np.subtract.outer(np.arange(20), np.arange(20)) - 1
    response = np.where(lags >= 0, float(value) ** np.maximum(lags, 0), 0)
    # At a unit root the power column repeats the constant; otherwise the constant's response does.
    redundant = response @ X[1:] if value == 1 else np.column_stack([value ** np.arange(20.0), response @ X[1:, 1]])
    fit = sm.OLS(Y[1:], np.column_stack([Y[:-1], X[1:], redundant])).fit()
    assert ar_coefficient(Y, X, value=value, reps=1).statistic == pytest.approx((fit.params[0] - value) / fit.bse[0])


def test_default_is_dickey_fuller_with_a_trend():
    walk = series(0.96, np.random.default_rng(3).standard_normal(500))
    test = ar_coefficient(walk, seed=3)
    fit = sm.OLS(np.diff(walk), np.column_stack([walk[:-1], np.ones(500), np.arange(500)])).fit()
    assert test.statistic == pytest.approx(fit.tvalues[0])
    # MacKinnon's p-value is asymptotic, and off by up to 0.005 at this length.
    assert test.pvalue == pytest.approx(mackinnonp(test.statistic, "ct"), abs=0.005 + 4 * np.sqrt(0.25 / 9999))


@pytest.mark.parametrize("root", [-1, 0, 0.5, 1 - 1e-7, 1, 1 + 1e-4, 1.5])
def test_statistic_is_free_of_start_coefficients_and_scale(root):
    shocks = np.random.default_rng(4).standard_normal(20)
    exog = np.column_stack([X, np.arange(21)])
    plain = ar_coefficient(series(root, shocks), exog, value=root, reps=99, seed=4)
    moved = series(root, 1e-6 * shocks, start=1e-4, drift=exog[1:] @ [1e-5, 3e-6, -1e-6])
    other = ar_coefficient(moved, exog * [1, 1e6, 1e-6], value=root, reps=99, seed=4)
    assert (other.statistic, other.pvalue) == pytest.approx((plain.statistic, plain.pvalue), rel=1e-5)
    # A draw with the same shocks gives the same statistic, which is what makes the test exact.
    same = ar_coefficient(moved, exog, value=root, reps=1, errors=lambda rng, shape: np.broadcast_to(shocks, shape))
    assert same.null_distribution[0] == pytest.approx(same.statistic, rel=1e-5)


@pytest.mark.parametrize("root", [0.5, 1, 1.3])
def test_pvalues_are_uniform(root):
    rng = np.random.default_rng(5)
    samples = [series(root, rng.standard_t(3, 20), 5.0, X[1:] @ [1, 2]) for _ in range(200)]
    observed = [ar_coefficient(y, X, value=root, reps=1, seed=5).statistic for y in samples]
    null = ar_coefficient(samples[0], X, value=root, errors=stats.t(3), seed=5).null_distribution
    assert stats.ks_2samp(observed, null).pvalue > 1e-3


def test_a_long_series_can_be_tested_at_an_explosive_value():
    test = ar_coefficient(series(0.9, np.random.default_rng(6).standard_normal(2000)), value=2, reps=99, seed=6)
    assert test.pvalue == 0.01


@pytest.mark.parametrize("root", [0.5, 1, 1.1])
def test_confidence_set_holds_what_the_test_accepts(root):
    y = series(root, np.random.default_rng(7).standard_normal(60), drift=1.0)
    found = ar_confidence_set(y, reps=199, seed=7)
    for value in np.linspace(-0.5, 3, 71):
        if np.min(np.abs(np.array(found.intervals) - value)) > 0.01:
            pvalue = ar_coefficient(y, value=value, alternative="two-sided", reps=199, seed=7).pvalue
            assert (value in found) == (pvalue > 0.05)


def test_bounds_remove_the_explosive_mirror():
    y = series(0.5, np.random.default_rng(8).standard_normal(200))
    free, stable = (ar_confidence_set(y, bounds=b, reps=199, seed=8) for b in [(None, None), (-1, 1)])
    assert len(free.intervals) == 2 and "reciprocal" in free.note
    np.testing.assert_allclose(stable.intervals, free.intervals[:1], atol=1e-3)


def test_dates_are_sorted_and_missing_ends_dropped():
    expected = ar_coefficient(Y, reps=99, seed=9).statistic
    with pytest.warns(DataWarning, match="sorted"):
        assert ar_coefficient(pd.Series(Y, pd.date_range("2020", periods=21))[::-1], reps=9).statistic == expected
    assert ar_coefficient(pd.DataFrame({"y": [np.nan, *Y]}), missing="drop", reps=9).statistic == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(20),), "constant"),
        ((np.arange(20),), "perfectly"),
        ((series(2, np.random.default_rng(10).standard_normal(100)),), "explosive"),
        ((Y[:4],), "too short"),
        ((Y[:6], X[:6]), "too short"),
        ((Y, X[1:]), "lengths differ"),
        ((Y, X[:, [0, 1, 1]]), "collinear"),
        ((Y[1:], Y[:-1]), "past values"),
        ((X,), "one column"),
        ((["1,5"] * 20,), "text"),
        ((np.append(Y, np.nan),), "missing"),
    ],
)
@pytest.mark.parametrize("function", [ar_coefficient, ar_confidence_set])
def test_bad_data(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_too_few_draws_for_the_level():
    with pytest.raises(ValueError, match="at least 39"):
        ar_confidence_set(Y, reps=19)

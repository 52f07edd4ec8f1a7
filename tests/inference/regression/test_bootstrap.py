import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.signal import lfilter

from simest.exceptions import DataWarning
from simest.inference import bootstrap_test
from simest.inference._regression.lags import regenerate
from simest.inference._regression.ols import Regression

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(RNG.standard_normal((40, 2)), columns=["x", "z"])
DATA["y"] = 1 + DATA["x"] + lfilter([1], [1, -0.6], RNG.standard_normal(40))
STATIC = smf.ols("y ~ x + z", DATA).fit()
DYNAMIC = smf.ols("y ~ x + y1 + x1", DATA.assign(y1=DATA["y"].shift(), x1=DATA["x"].shift())).fit()


@pytest.mark.parametrize("null", ["x = 0.8", "x + z = 1, Intercept = 0.8"])
def test_parametric_bootstrap_of_a_static_regression_is_the_f_test(null):
    test, exact = bootstrap_test(STATIC, null, scheme="parametric", reps=19_999, seed=2), STATIC.f_test(null)
    assert test.pvalue == pytest.approx(exact.pvalue, abs=4 * np.sqrt(1 / 19_999))
    assert test.note.startswith("Exact")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
def test_statistics_are_those_of_statsmodels(cov_type):
    fit = DYNAMIC.model.fit(cov_type=cov_type)
    single, joint = (bootstrap_test(fit, null, reps=9, seed=3) for null in ("x - 2 * y1 = 1", "x = 1, x1 = 0"))
    assert single.statistic == pytest.approx(fit.t_test("x - 2 * y1 = 1").tvalue.item())
    assert joint.statistic == pytest.approx(fit.f_test("x = 1, x1 = 0").fvalue)
    assert single.name.startswith("Residual" if cov_type == "nonrobust" else "Wild")
    assert single.null == "x - 2 y1 = 1"


@pytest.mark.parametrize(
    "null",
    [
        {"z": 0, "x": 1},
        ["x = 1", "z = 0"],
        ([[0, 1, 0], [0, 0, 1]], [1, 0]),
        (pd.DataFrame({"z": [1, 0], "x": [0, 1]}), [0, 1]),
        lambda b: [b["x"] ** 3 - 1, np.expm1(b["z"])],
    ],
)
def test_every_way_to_write_a_null_agrees(null):
    test, expected = (bootstrap_test(STATIC, n, reps=19, seed=4) for n in (null, "x = 1, z = 0"))
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-5)
    np.testing.assert_allclose(test.null_distribution, expected.null_distribution, rtol=1e-4)


def test_common_factor_statistic_comes_from_nonlinear_least_squares():
    y, (_, x, y1, x1) = DYNAMIC.model.endog, DYNAMIC.model.exog.T
    restricted = optimize.least_squares(lambda c: y - c[0] - c[1] * x - c[2] * (y1 - c[1] * x1), [0, 1, 0.5])
    test = bootstrap_test(DYNAMIC, lambda b: b["x"] * b["y1"] + b["x1"], reps=19, seed=5)
    assert test.statistic**2 == pytest.approx((2 * restricted.cost - DYNAMIC.ssr) / DYNAMIC.scale, rel=1e-5)


@pytest.mark.parametrize("multiplier", [-3, 1, 50])
def test_a_ratio_and_its_linear_form_are_equally_far(multiplier):
    ratio = bootstrap_test(DYNAMIC, lambda b: b["x"] / (1 - b["y1"]) - multiplier, reps=9, seed=6)
    linear = DYNAMIC.t_test(([0, 1, multiplier, 0], multiplier))
    assert abs(ratio.statistic) == pytest.approx(abs(linear.tvalue.item()), rel=1e-5)


def test_distance_to_a_sharply_curved_null():
    angles = np.linspace(0, 2 * np.pi, 200_001)
    gaps = 0.05 * np.column_stack([np.cos(angles), np.sin(angles)]) - STATIC.params[["x", "z"]].to_numpy()
    precision = np.linalg.inv(STATIC.cov_params().loc[["x", "z"], ["x", "z"]])
    test = bootstrap_test(STATIC, lambda b: b["x"] ** 2 + b["z"] ** 2 - 0.05**2, reps=9, seed=6)
    assert test.statistic**2 == pytest.approx(np.min(np.sum(gaps @ precision * gaps, axis=1)), rel=1e-6)


def test_replications_may_leave_the_domain_of_a_restriction():
    fit = sm.OLS(STATIC.resid + 0.1 * DATA["x"], DATA[["x"]]).fit()
    logarithm, linear = (bootstrap_test(fit, n, reps=19, seed=6) for n in (lambda b: math.log(20 * b["x"]), "x = 0.05"))
    assert linear.null_distribution.min() < -0.05 / fit.bse["x"]
    np.testing.assert_allclose(logarithm.null_distribution, linear.null_distribution, atol=1e-4)


def test_regenerated_lags_follow_the_recursion():
    level = DATA["y"].to_numpy().cumsum()

    def regressors(path, t):
        return [1, path[t - 1], 100 * (path[t - 1] - path[t - 2]) - 7, path[t - 3] - path[t - 4]]

    exog = np.array([regressors(level, t) for t in range(4, 40)])
    regression = Regression.of(sm.OLS(np.diff(level)[3:], exog).fit())
    params, shocks = np.array([0.3, -0.2, 0.004, 0.1]), np.random.default_rng(7).standard_normal(36)
    path = list(level[:4])
    for t, shock in enumerate(shocks, 4):
        path.append(path[-1] + params @ regressors(path, t) + shock)
    changes = shocks - (regression.endog - exog @ params)
    expected = [regressors(path, t) for t in range(4, 40)]
    np.testing.assert_allclose(regenerate(exog, regression.lags, params, changes[None])[0], expected, atol=1e-8)


def test_unit_root_draws_have_the_dickey_fuller_quantile():
    walk = np.random.default_rng(8).standard_normal(101).cumsum()
    test = bootstrap_test(sm.OLS(np.diff(walk), walk[:-1] - walk[0]).fit(), {"x1": 0}, reps=4999, seed=8)
    assert np.mean(test.null_distribution < -1.944) == pytest.approx(0.05, abs=4 * np.sqrt(0.0475 / 4999))


@pytest.mark.parametrize("options", [{}, {"scheme": "wild"}, {"scheme": "parametric", "errors": stats.chi2(8)}])
def test_level_where_the_t_test_fails(options):
    rng = np.random.default_rng(9)
    x = 1 + np.cumsum(0.02 + 0.05 * rng.standard_normal(40))
    rejections = []
    for _ in range(400):
        y = lfilter([1], [1, -0.8], np.append(1, 0.2 * x + 0.3 * rng.standard_normal(40)))
        fit = sm.OLS(y[1:], np.column_stack([np.ones(40), x, y[:-1]])).fit()
        test = bootstrap_test(fit, {"x2": 0.8}, alternative="less", reps=19, seed=rng, **options)
        rejections.append([test.pvalue <= 0.05, test.statistic < stats.t.ppf(0.05, 37)])
    bootstrap, student = np.mean(rejections, axis=0)
    assert bootstrap == pytest.approx(0.05, abs=4 * np.sqrt(0.0475 / 400))
    assert student > 0.15


def test_wild_bootstrap_holds_its_level_under_heteroskedasticity():
    rng = np.random.default_rng(10)
    exog = sm.add_constant(rng.standard_normal(40))
    fits = [sm.OLS(exog[:, 1] ** 2 * rng.standard_normal(40), exog).fit() for _ in range(400)]
    pvalues = np.array([bootstrap_test(fit, {"x1": 0}, scheme="wild", reps=39, seed=rng).pvalue for fit in fits])
    assert np.mean(pvalues <= 0.05) == pytest.approx(0.05, abs=4 * np.sqrt(0.0475 / 400))
    assert np.mean([fit.pvalues[1] <= 0.05 for fit in fits]) > 0.15


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("null", ["x2 = 0.5", lambda b: b[1] * b[2] + b[3]])
def test_units_do_not_matter(scale, null):
    y, exog = DYNAMIC.model.endog, DYNAMIC.model.exog
    fits = sm.OLS(y, exog).fit(), sm.OLS(scale * y, exog * [1, 1, scale, 1]).fit()
    plain, scaled = (bootstrap_test(fit, null, reps=19, seed=11) for fit in fits)
    np.testing.assert_allclose(scaled.null_distribution, plain.null_distribution, atol=1e-4)


def test_a_lambda_gives_the_same_draws_on_two_workers():
    one, two = (bootstrap_test(DYNAMIC, lambda b: b["x"] * b["y1"] - 1, reps=59, seed=12, n_jobs=n) for n in (1, 2))
    np.testing.assert_array_equal(one.null_distribution, two.null_distribution)


def test_lags_are_found_in_reversed_dates_and_single_precision():
    frame = DATA.assign(y1=DATA["y"].shift().astype("float32")).set_index(pd.date_range("2020", periods=40))
    assert "'y1' (lag 1)" in bootstrap_test(smf.ols("y ~ y1", frame[::-1]).fit(), "y1 = 0", reps=9).note


def test_a_lag_with_a_gap_is_reported():
    with pytest.warns(DataWarning, match="series with gaps"):
        bootstrap_test(smf.ols("y ~ y1", DATA.assign(y1=DATA["y"].shift()).drop(20)).fit(), "y1 = 0", reps=9)


def test_a_bug_in_the_restriction_surfaces():
    with pytest.raises(KeyError, match="w"):
        bootstrap_test(STATIC, lambda b: b["w"])


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ({"xx": 0}, {}, "Did you mean 'x'"),
        ("w = 0", {}, "'Intercept', 'x', 'z'"),
        ("x * z = 0", {}, "as a function"),
        ("x = 0, 2 * x = 1", {}, "contradicts"),
        ({}, {}, "no restriction"),
        ([1, 0], {}, "3 coefficients"),
        (lambda b: b["x"] == 1, {}, "True or False"),
        (lambda b: np.nan, {}, "NaN"),
        (lambda b: b["x"] ** 2 + 1, {}, "has a solution"),
        (lambda b: np.exp(b["x"]), {}, "has a solution"),
        ("x = 0, z = 0", {"alternative": "less"}, "single restriction"),
        ("x = 0", {"errors": "normal"}, "applies only"),
        ("x = 0", {"scheme": "pairs"}, "'wild'"),
        ("x = 0", {"scheme": "parametric", "errors": stats.cauchy()}, "finite"),
    ],
)
def test_bad_input(null, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap_test(STATIC, null, **options)


def test_a_fit_that_declares_dependent_errors_is_refused():
    with pytest.raises(ValueError, match="independent errors"):
        bootstrap_test(STATIC.model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}), "x = 0")

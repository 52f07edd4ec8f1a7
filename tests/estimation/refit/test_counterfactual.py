"""Counterfactuals, functions with steps, and moments that were not targeted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm

import simest

RNG = np.random.default_rng(0)
WORKS = pd.Series(RNG.normal(size=2000) < 0.3, name="works")
Y = RNG.normal(1.0, 1.0, size=500)


def choose(params, shocks):
    utility = params["a"] - params["tax"] - shocks
    return pd.DataFrame({"utility": utility, "works": utility > 0, "kind": "worker"})


@pytest.fixture(scope="module")
def probit():
    return simest.SMM(WORKS, simest.Model(choose, {"a": 0.0, "tax": 0.0}), lambda y: y, seed=1).fit(fixed={"tax": 0.0})


def employment(data):
    return {"employment": data["works"].mean()}


def test_a_discrete_counterfactual_agrees_with_the_closed_form(probit):
    table = probit.counterfactual(employment, {"tax": 1.0}).loc["employment"]
    assert list(table.columns) == list(probit.to_frame().columns)
    a, se = probit.params["a"], probit.bse["a"]
    shares = np.array([norm.cdf(a), norm.cdf(a - 1), norm.cdf(a - 1) - norm.cdf(a)])
    slopes = np.array([norm.pdf(a), norm.pdf(a - 1), norm.pdf(a - 1) - norm.pdf(a)])
    noise = np.abs(shares) * (1 - np.abs(shares)) / (2000 * 30)
    assert np.all(np.abs(table["estimate"] - shares) < 3.5 * np.sqrt(noise))
    # The difference rests on the few thousand simulated choices that change.
    np.testing.assert_allclose(table["std_err"], np.sqrt((slopes * se) ** 2 + noise), rtol=0.2)
    np.testing.assert_allclose(table["std_err"][:2], np.sqrt((slopes * se) ** 2 + noise)[:2], rtol=0.08)


def test_both_scenarios_share_their_draws_and_see_latent_columns(probit):
    table = probit.counterfactual(lambda d: d[["utility"]], lambda p: {"a": 2 * p["a"]}, n_sim=2).loc["utility"]
    assert table.loc["difference", "estimate"] == pytest.approx(probit.params["a"])
    assert table.loc["difference", "std_err"] == pytest.approx(probit.bse["a"])
    noise = table.loc["baseline", "std_err"] ** 2 - probit.bse["a"] ** 2
    # Thirty data sets measure a variance to 26%.
    assert noise == pytest.approx(1 / 4000, rel=0.7)
    assert list(probit.simulate(nobs=5000, seed=1).columns) == ["works", "utility"]
    assert len(probit.simulate(nobs=5000, seed=1)) == 5000


def test_a_calibrated_parameter_counts_with_its_correlation():
    model = simest.Model(lambda p, e: p["a"] + p["c"] + e, {"a": 0.0, "c": 0.0})
    fit = simest.SMM(Y, model, lambda y: y, seed=1).fit(calibrated={"c": (0.5, 0.3)})
    errors = fit.counterfactual(lambda y: y, {"c": 0.0}).loc["m1", "std_err"]
    # The data pin the baseline, so only the counterfactual feels the calibration.
    np.testing.assert_allclose(errors, [fit.t_test("a + c").sd[0], fit.bse["a"], 0.3], rtol=0.04)


def test_other_regressors_follow_the_rows_that_the_fit_sorted():
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"x": rng.normal(size=300), "z": rng.normal(size=300)})
    y = 2 * x["x"] + rng.normal(size=300)
    weights = rng.uniform(size=300)
    model = simest.Model(lambda p, e, x: p["b"] * x["x"] + e, {"b": 1.0})
    layout = {"groups": np.arange(300) % 100, "time": np.arange(300) // 100, "sample_weights": weights}
    fit = simest.SMM(y, model, lambda y, x: y * x["x"], exog=x, seed=1, **layout).fit()
    other = x.assign(x=x["x"] + weights)[["z", "x"]]
    shift = np.average(weights, weights=weights)
    difference = fit.counterfactual(lambda y, x: y, exog=other, n_sim=2).iloc[2]
    np.testing.assert_allclose(difference[["estimate", "std_err"]], shift * fit.to_frame().iloc[0, :2])
    by_function = fit.counterfactual(lambda y, x: y, exog=lambda x: x + 1, n_sim=2).iloc[2]
    assert by_function["estimate"] == pytest.approx(fit.params["b"])
    with pytest.raises(ValueError, match="sorted or dropped"):
        fit.counterfactual(lambda y, x: y, exog=x.to_numpy())


def test_a_fit_from_moments_solves_once_for_each_point():
    solved = []

    def solve(params):
        solved.append(params)
        return params["a"] * params["k"]

    table = simest.Targets({"level": 2.0}, se=[0.1])
    fit = simest.SMM.from_moments(table, lambda level: [level], {"a": 1, "k": 1}, solve=solve).fit(fixed={"k": 1.0})
    solved.clear()
    found = fit.counterfactual(lambda level: {"square": level**2}, {"k": 2.0}).loc["square"]
    np.testing.assert_allclose(found[["estimate", "std_err"]], [[4, 0.4], [16, 1.6], [12, 1.2]], rtol=1e-5)
    # One more solution checks the store.
    assert len(solved) <= 6 + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"tx": 1.0}}, "Did you mean 'tax'"),
        ({"exog": np.ones(2000)}, "no regressors"),
        ({"n_sim": 0}, "n_sim"),
        ({"statistic": lambda d: d["utility"].mean() + np.random.normal()}, "same draws"),
        ({"statistic": lambda d: d["utility"][d["works"]].mean(), "params": {"tax": 9.0}}, "NaN"),
    ],
)
def test_a_counterfactual_that_cannot_be_served_is_refused(probit, options, message):
    with pytest.raises(ValueError, match=message):
        probit.counterfactual(**{"statistic": employment} | options)


def test_the_delta_method_sees_through_steps(probit):
    draws = np.random.default_rng(2).normal(size=20_000)

    def functions(p):
        share = np.mean(draws < p["a"] + 0.5)
        return {"exact": norm.cdf(p["a"] + 0.5), "steps": share, "both": share + 0.3 * np.exp(p["a"])}

    errors = probit.delta_method(functions)["std_err"] / probit.bse["a"]
    slope = norm.pdf(probit.params["a"] + 0.5)
    assert errors["exact"] == pytest.approx(slope, rel=1e-6)
    # About 900 draws lie in the range of the difference.
    assert errors["steps"] == pytest.approx(slope, rel=0.12)
    assert errors["both"] == pytest.approx(slope + 0.3 * np.exp(probit.params["a"]), rel=0.06)
    test = probit.wald_test(lambda p: functions(p)["steps"] - 0.7)
    assert test.statistic == pytest.approx(probit.wald_test(lambda p: functions(p)["exact"] - 0.7).statistic, rel=0.4)


def test_a_step_at_the_estimate_is_no_cliff(probit):
    grid = probit.params["a"] + np.arange(-500, 500) / 1000
    assert probit.delta_method(lambda p: np.mean(grid < p["a"]))["std_err"].iloc[0] == pytest.approx(
        probit.bse["a"], rel=0.02
    )


@pytest.mark.parametrize("distance", [0.2, 0.7, 3.0])
def test_a_smooth_function_keeps_its_derivative_near_a_pole(probit, distance):
    se = probit.bse["a"]
    pole = probit.params["a"] - distance * se
    errors = probit.delta_method(lambda p: [1 / (p["a"] - pole), np.log(p["a"] - pole)])["std_err"]
    np.testing.assert_allclose(errors, [1 / (distance**2 * se), 1 / distance], rtol=1e-5)


@pytest.mark.parametrize("method", ["delta_method", "wald_test", "t_test"])
def test_a_random_function_is_refused(probit, method):
    with pytest.raises(ValueError, match="random"):
        getattr(probit, method)(lambda p: probit.simulate(p)["works"].mean())


@pytest.mark.parametrize(("other", "rtol"), [(lambda y: y**2, 0.02), (lambda y: [np.mean(y**2)], 0.12)])
def test_an_untargeted_moment_allows_for_the_estimate(other, rtol):
    fit = simest.SMM(Y, simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}), lambda y: y, n_sim=200, seed=1).fit()
    row = fit.moment_fit(other).iloc[0]
    mu = fit.params["mu"]
    noise = (4 * mu**2 + 2) / (500 * 30)
    assert row["observed"] == pytest.approx(np.mean(Y**2))
    assert row["simulated"] == pytest.approx(mu**2 + 1, abs=3.5 * noise**0.5)
    assert row["std_err"] == pytest.approx(np.sqrt(np.var(Y**2) / 500 + noise), rel=rtol)
    # The misfit is that of the variance, whose error is far smaller than that of the raw second moment.
    assert row["t_std_err"] == pytest.approx(np.sqrt(np.var((Y - mu) ** 2) / 500 + noise), rel=rtol + 0.04)
    assert row["t"] == pytest.approx(row["difference"] / row["t_std_err"])


def test_the_plot_shows_the_t_ratios_of_the_table():
    moments = pd.Series([1.0, 1.1, 1.3], index=list("abc"))
    fit = simest.SMM.from_moments(moments, lambda p: np.full(3, p["mu"]), {"mu": 0.0}, cov=0.04 * np.eye(3)).fit()
    table = fit.moment_fit()
    np.testing.assert_allclose(table["t_std_err"], 0.2 * np.sqrt(2 / 3))
    np.testing.assert_allclose(fit.plot_moments().axes[0].lines[-1].get_xdata(), table["t"])


def test_compare_takes_statsmodels_and_published_figures(probit):
    likelihood = sm.Probit(WORKS * 1.0, pd.DataFrame({"a": np.ones(2000)})).fit(disp=0)
    columns = {"SMM": probit, "ML": likelihood, "paper": {"a": (0.25, 0.05), "<b>": 0.5}, "frame": probit.to_frame()}
    rows = simest.compare(columns, stars=True).tables[0].data
    assert rows[1][2:4] == [f"{likelihood.params['a']:.4f}***", "0.2500***"]
    assert rows[2][2:] == [f"({likelihood.bse['a']:.4f})", "(0.0500)", rows[2][1]]
    assert rows[5][:4] == ["<b>", "", "", "0.5000"]
    assert ["Observations", "2000", "2000", "", ""] in rows
    with pytest.raises(TypeError, match="'other'"):
        simest.compare({"SMM": probit, "other": 3.0})


def test_a_latent_column_is_missing_where_a_regressor_is():
    def simulate(params, shocks, x):
        buys = params["a"] + x + shocks > 0
        return pd.DataFrame({"buys": buys, "latent copy": buys})

    rng = np.random.default_rng(0)
    x = np.where(rng.random(600) < 0.3, np.nan, rng.standard_normal(600))
    y = pd.DataFrame({"buys": np.where(np.isnan(x), np.nan, x + rng.standard_normal(600) > 0)})
    fit = simest.SMM(y, simest.Model(simulate, {"a": 0.3}), lambda y, x: y, exog=x, missing="mask", seed=1).fit()
    table = fit.counterfactual(lambda y, x: y, params={"a": 1.0}, seed=2)
    np.testing.assert_allclose(table.loc["latent copy", "estimate"], table.loc["buys", "estimate"])

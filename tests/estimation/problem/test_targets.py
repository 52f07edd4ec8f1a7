"""Moments apart from any simulator: from data, from papers, and from several sources."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import simest
from simest import SMM, Targets

RNG = np.random.default_rng(0)
Y = RNG.normal(1.0, 2.0, size=600)
Z = RNG.normal(1.0, 1.0, size=300)


def same_mean(params):
    return {"y": params["mu"], "z": params["mu"]}


@pytest.fixture(scope="module")
def surveys():
    return Targets.from_data(Y, lambda y: {"y": y}) + Targets.from_data(Z, lambda z: {"z": z})


def test_a_weighted_clustered_mean_has_the_covariance_of_statsmodels():
    rng = np.random.default_rng(1)
    groups = np.arange(600) // 6
    weights = rng.uniform(0.2, 3, 600)
    targets = Targets.from_data(Y, lambda y: y, groups=groups, sample_weights=weights)
    wls = sm.WLS(Y, np.ones(600), weights=weights).fit(cov_type="cluster", cov_kwds={"groups": groups})
    np.testing.assert_allclose(targets.values, wls.params)
    np.testing.assert_allclose(targets.cov, wls.cov_params())


def test_regressors_count_as_random_and_a_series_as_dependent():
    rng = np.random.default_rng(1)
    x = rng.normal(size=600)
    product = Targets.from_data(Y, lambda y, x: y * x, exog=x)
    assert product.se.iloc[0] == pytest.approx(stats.sem(Y * x))
    series = sm.tsa.arma_generate_sample([1, -0.6], [1], 4000, distrvs=rng.standard_normal)
    assert Targets.from_data(series, lambda y: y, dynamic=True).se.iloc[0] == pytest.approx(2.5 / 4000**0.5, rel=0.15)
    median = Targets.from_data(series, lambda y: [np.mean(y)], dynamic=True, seed=1)
    assert median.se.iloc[0] == pytest.approx(2.5 / 4000**0.5, rel=0.25)


def test_two_sources_are_pooled_by_their_precisions(surveys):
    fit = SMM.from_moments(surveys, same_mean, {"mu": 0.0}).fit()
    precisions = 1 / np.array([stats.sem(Y), stats.sem(Z)]) ** 2
    assert fit.params["mu"] == pytest.approx(np.average([Y.mean(), Z.mean()], weights=precisions))
    assert fit.bse["mu"] == pytest.approx(precisions.sum() ** -0.5, rel=0.01)
    assert fit.j_test().statistic == pytest.approx((Y.mean() - Z.mean()) ** 2 / np.sum(1 / precisions))
    assert fit.nobs == surveys.nobs == 900
    assert surveys.cov.loc["y", "z"] == 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(sum([surveys]))).cov, surveys.cov)


def test_the_bootstrap_resamples_each_source_and_draws_published_figures():
    targets = Targets.from_data(Y, lambda y: {"y": [y.mean()]}, seed=1) + Targets({"z": 1.0}, se={"z": 0.1})
    targets += Targets.from_data(Z, lambda z: {"w": z})
    start = dict.fromkeys(targets.values.index, 0.0)
    fit = SMM.from_moments(targets, lambda p: p, start).fit()
    # 200 replications give a standard deviation to 5%.
    np.testing.assert_allclose(fit.bootstrap(200, seed=1, steps=1).bse, [stats.sem(Y), 0.1, stats.sem(Z)], rtol=0.16)
    assert fit.bootstrap_test({"z": 0.5}, reps=19, seed=1).pvalue == 0.05


def test_a_rejected_model_counts_the_noise_of_its_weights():
    rng = np.random.default_rng(1)
    skewed = rng.exponential(size=400)
    targets = Targets.from_data(skewed, lambda y: {"y": y}) + Targets({"z": 2.0}, se=[0.05])
    fit = SMM.from_moments(targets, same_mean, {"mu": 0.0}).fit(weights="diagonal")

    def estimate(y):
        return np.average([y.mean(), 2.0], weights=[400 / y.var(ddof=1), 400])

    draws = [estimate(rng.choice(skewed, 400)) for _ in range(2000)]
    from_table = fit.sensitivity().loc["mu", "z"] * 0.05
    assert fit.misspecified
    assert fit.bse["mu"] == pytest.approx(np.hypot(np.std(draws), from_table), rel=0.1)


def test_many_moments_do_not_get_optimal_weights():
    rng = np.random.default_rng(1)
    targets = Targets.from_data(rng.normal(size=(60, 20)), lambda y: y)
    assert "diagonal (auto" in str(SMM.from_moments(targets, lambda p: np.full(20, p["mu"]), {"mu": 1.0}).fit())


def test_heavy_tails_do_not_get_optimal_weights():
    targets = Targets.from_data(np.random.default_rng(1).lognormal(size=(200, 15)), lambda y: y**2)
    fit = SMM.from_moments(targets, lambda p: np.full(15, p["m"]), {"m": 1.0}).fit(misspecified=False)
    assert "diagonal (auto: optimal weights have a bias" in str(fit)


def test_n_sim_divides_the_simulation_noise():
    def variance_of_noise(n_sim):
        noisy = SMM.from_moments([1.0], lambda p, rng: p["mu"] + rng.normal(), {"mu": 0}, cov=1.0, n_sim=n_sim, seed=1)
        return noisy.fit().bse["mu"] ** 2 - 1

    assert variance_of_noise(8) == pytest.approx(variance_of_noise(1) / 8)
    assert variance_of_noise(1) == pytest.approx(1, rel=0.45)


def two_sums(params):
    return {"a": params["x"] + params["y"], "b": params["x"] - params["y"]}


def test_standard_errors_alone_give_the_worst_case(tmp_path):
    figures = {"values": {"a": 3.0, "b": 1.0}, "se": {"b": 0.4, "a": 0.3}}
    table = Targets(**figures)
    assert np.isnan(table.cov.loc["a", "b"])
    SMM.from_moments(table, two_sums, {"x": 0, "y": 0}).fit().save(tmp_path / "fit.json")
    fit = simest.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.bse, (0.3 + 0.4) / 2)
    np.testing.assert_allclose(fit.cov_params(), [[0.35**2, np.nan], [np.nan, 0.35**2]])
    # The sum x + y is the moment a itself, whatever the correlation.
    assert fit.delta_method(lambda p: p["x"] + p["y"])["std_err"].iloc[0] == pytest.approx(0.3)
    assert fit.wald_test("x = 1").pvalue == pytest.approx(2 * stats.norm.sf(1 / 0.35))
    independent = SMM.from_moments(Targets(**figures, independent=True), two_sums, {"x": 0, "y": 0}).fit()
    np.testing.assert_allclose(independent.bse, 0.25)
    apart = Targets({"a": 3.0}, se=[0.3]) + Targets({"b": 1.0}, se=[0.4])
    np.testing.assert_allclose(SMM.from_moments(apart, two_sums, {"x": 0, "y": 0}).fit().bse, 0.25)


def test_the_worst_case_j_test_has_its_level_under_the_worst_correlations():
    # Errors of ±1 times one normal are the worst case, and make J four times a chi-squared with one degree of freedom.
    table = Targets(1 + 1.959964 * np.array([1, -1, 1, -1]), se=np.ones(4))
    fit = SMM.from_moments(table, lambda p: np.full(4, p["mu"]), {"mu": 0.0}).fit(misspecified=False)
    assert fit.j_test().pvalue == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Targets([1.0]) + Targets([1.0], se=[1.0]), "cannot be joined"),
        (lambda: Targets([1.0], se=[1.0], cov=[[1.0]]), "either se="),
        (lambda: Targets([1.0], cov=[[1.0]], independent=True), "applies to se="),
        (lambda: Targets({"a": 1.0}, se={"b": 1.0}), "labelled 'b'"),
        (lambda: Targets([1.0, 2.0], se=[1.0]), "1 entries"),
        (lambda: Targets([1.0], se=[-1.0]), "negative"),
        (lambda: Targets([np.nan], se=[1.0]), "NaN"),
        (lambda: Targets({"a": 1.0}, se=[1.0]) + Targets({"a": 2.0}, se=[1.0]), "More than one source"),
        (lambda: Targets.from_data(Y, lambda y: y, cov_type="simulated"), "cov_type must be"),
        (lambda: Targets.from_data(Y, lambda y: [np.average(y, weights=np.arange(600))]), "sample_weights="),
        (lambda: SMM.from_moments([1.0], lambda p: [p["a"]], {"a": 0}, cov=1.0).fit().bootstrap(), "from_data"),
        (lambda: SMM(Y, simest.Model(lambda p, e: p["a"] + Y, {"a": 1}), lambda y: y).fit(), "from_moments"),
    ],
)
def test_what_cannot_be_served_names_its_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_weighted_medians_of_subgroups_have_the_errors_of_a_plain_bootstrap():
    rng = np.random.default_rng(1)
    wealth, age, weights = rng.lognormal(0, 2, 900), np.arange(900) % 6, rng.exponential(size=900)

    def median(values, weights):
        order = np.argsort(values)
        return values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]

    def medians(wealth, age, weights):
        return [median(wealth[age == a], weights[age == a]) for a in range(6)]

    draws = [medians(wealth[rows], age[rows], weights[rows]) for rows in rng.integers(900, size=(400, 900))]
    targets = Targets.from_data(wealth, medians, exog=age, sample_weights=weights, seed=1)
    # Two bootstraps of 400 resamples differ by about 6%.
    np.testing.assert_allclose(targets.se, np.std(draws, axis=0), rtol=0.22)

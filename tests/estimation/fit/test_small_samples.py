"""The corrections and reference distributions for small samples, by exact formulas and by measured rates."""

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.signal import lfilter

import simest
from simest.exceptions import DataWarning, MomentWarning


def common_mean(n_moments, noise=1.0):
    return simest.Model(lambda p, e: p["mu"] + noise * e, {"mu": 0.0}, shocks=simest.Normal(n_moments))


def critical_value(fit, name):
    return (fit.conf_int().loc[name, "upper"] - fit.params[name]) / fit.bse[name]


def words(fit):
    return " ".join(str(fit).split())


@pytest.fixture
def measurements():
    """Five measurements of one mean, and a fit whose simulations have next to no noise."""
    y = np.random.default_rng(0).standard_normal((70, 5))
    return y, simest.SMM(y, common_mean(5, noise=1e-6), lambda y: y, seed=1).fit(misspecified=False)


def test_j_is_hotellings_test_of_the_contrasts(measurements):
    y, fit = measurements
    contrasts = y[:, 1:] - y[:, :1]
    t_squared = 70 * contrasts.mean(axis=0) @ np.linalg.solve(np.cov(contrasts.T), contrasts.mean(axis=0))
    # The simulations' share of the covariance adds some degrees of freedom to the data's 69.
    df = 1 / ((10 / 11) ** 2 / 69 + (1 / 11) ** 2 / (5 * 69))
    test = fit.j_test()
    assert test.statistic == pytest.approx(t_squared * (df - 3) / df, rel=1e-4)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic / 4, 4, df - 3), rel=1e-4)


def test_optimal_weights_get_the_leverage_correction(measurements):
    y, fit = measurements
    deviations = y - y.mean(axis=0)
    contrasts = deviations @ linalg.null_space(np.ones((1, 5)))
    leverage = np.diag(contrasts @ np.linalg.pinv(contrasts))
    loadings = np.linalg.solve(np.cov(y.T), np.ones(5))
    influences = deviations @ loadings / loadings.sum()
    assert fit.bse["mu"] == pytest.approx(stats.sem(influences / (1 - leverage)), rel=1e-5)
    assert fit.bse["mu"] > 1.04 * stats.sem(influences)


def test_a_mean_of_few_rows_gets_students_interval():
    y = np.random.default_rng(0).standard_normal(60)
    fit = simest.SMM(y, simest.Model(lambda p, e: p["mu"] + 1e-6 * e, {"mu": 0.0}), lambda y: y, seed=1).fit()
    student = stats.ttest_1samp(y, 0)
    np.testing.assert_allclose(fit.conf_int().loc["mu"], student.confidence_interval(), rtol=1e-4)
    assert fit.pvalues["mu"] == pytest.approx(student.pvalue, rel=1e-4)


def unequal_clusters(seed):
    groups = np.repeat(np.arange(20), np.geomspace(1, 60, 20).astype(int))
    shocks = {"group": simest.Normal(per="group"), "row": simest.Normal()}
    model = simest.Model(lambda p, e: p["mu"] + e["group"] + e["row"], {"mu": 0.0}, shocks=shocks)
    y = model.generate({"mu": 0.0}, groups=groups, seed=seed)
    return simest.SMM(y, model, lambda y: y[:, None], groups=groups, seed=seed + 1000).fit(), groups


def test_unequal_clusters_get_the_interval_of_an_independent_simulation():
    rng = np.random.default_rng(0)
    sizes = np.bincount(unequal_clusters(0)[1])
    sums = np.sqrt(sizes**2 + sizes) * rng.standard_normal((20_000, 20))
    means = sums.sum(axis=1) / sizes.sum()
    variances = 20 / 19 * np.sum((sums - np.outer(means, sizes)) ** 2, axis=1) / sizes.sum() ** 2
    errors = means - rng.normal(0, means.std() / np.sqrt(10), len(means))
    right = np.quantile(np.abs(errors) / np.sqrt(variances + variances.mean() / 10), 0.95)
    fits = [unequal_clusters(seed)[0] for seed in range(12)]
    # In units of the plain cluster error, which a named cov_type would keep.
    found = [critical_value(fit, "mu") * fit.bse["mu"] / np.sqrt(fit.moment_cov.iloc[0, 0]) for fit in fits]
    assert right > 2.25
    assert np.mean(found) == pytest.approx(right, rel=0.12)


def test_intervals_pvalues_tests_and_the_summary_agree():
    fit, _ = unequal_clusters(0)
    end = float(fit.conf_int(0.1).loc["mu", "upper"])
    assert fit.wald_test({"mu": end}).pvalue == pytest.approx(0.1)
    assert float(np.squeeze(fit.t_test({"mu": end}).pvalue)) == pytest.approx(0.1)
    assert fit.wald_test("mu = 0").pvalue == pytest.approx(fit.pvalues["mu"])
    assert fit.delta_method(lambda p: 2 * p["mu"], alpha=0.1)["upper"].iloc[0] == pytest.approx(2 * end)
    assert "measured on 199 data sets simulated at the estimate, because of few effective" in words(fit)


def test_a_slow_component_that_hac_misses_is_found():
    def simulate(params, shocks):
        return params["mu"] + lfilter([0.1], [1, -0.95], shocks[:, 0]) + shocks[:, 1]

    model = simest.Model(simulate, {"mu": 0.0}, shocks=simest.Normal(2), dynamic=True, burn=100)
    lags = np.arange(1, 300)
    variance = (1 + 0.01 / (1 - 0.95**2) * (1 + 2 * np.sum((1 - lags / 300) * 0.95**lags))) / 300
    fits = [simest.SMM(model.generate({"mu": 0.0}, 300, seed=s), model, lambda y: y, seed=s).fit() for s in range(12)]
    # HAC alone gives about 0.6 of this.
    assert np.mean([fit.bse["mu"] for fit in fits]) == pytest.approx(np.sqrt(1.1 * variance), rel=0.2)


def test_heavy_tails_do_not_make_j_reject_a_true_model():
    """With the chi-squared distribution, J rejects half of these."""
    model = simest.Model(lambda p, e: np.exp(p["mu"] + e), {"mu": 0.0}, vectorized=True)
    pvalues = [
        simest.SMM(model.generate({"mu": 0.0}, 200, seed=seed), model, lambda y: np.c_[y, y * y, y * y * y], seed=seed)
        .fit(misspecified=False)
        .j_test()
        .pvalue
        for seed in range(20)
    ]
    assert stats.binomtest(sum(pvalue <= 0.05 for pvalue in pvalues), 20, 0.05).pvalue > 0.001


def test_a_textbook_design_pays_for_no_replications(normal, powers):
    fits = [simest.SMM(np.random.default_rng(s).normal(1, 2, 2000), normal, powers, seed=s).fit() for s in range(10)]
    assert [critical_value(fit, "mu") for fit in fits] == pytest.approx([stats.norm.ppf(0.975)] * 10)
    assert {fit.j_test().distribution for fit in fits} == {"chi2(1)"}


def test_a_near_unit_root_is_warned_of_unless_the_moments_difference_it_away():
    model = simest.models.OrnsteinUhlenbeck(dt=1.0)
    y = model.generate({"mu": 0.0, "kappa": 0.02, "sigma2": 1.0}, 300, seed=0)
    with pytest.warns(DataWarning, match="so persistent"):
        simest.IndirectInference(y, model, seed=1).fit()
    walk = simest.Model(lambda p, e: np.cumsum(p["drift"] + e), {"drift": 0.0}, dynamic=True)
    fit = simest.SMM(y, walk, lambda y: np.diff(y)[:, None], seed=1).fit()
    assert fit.bse["drift"] == pytest.approx(np.sqrt(1.1 / 299), rel=0.25)


def test_fewer_groups_than_moments_serve_all_but_optimal_weights():
    groups = np.repeat(np.arange(16), 5)
    estimator = simest.SMM(
        np.random.default_rng(0).standard_normal((80, 20)), common_mean(20), lambda y: y, groups=groups, seed=1
    )
    assert estimator.fit().bse["mu"] == pytest.approx(np.sqrt(1.1 / 1600), rel=3.5 / np.sqrt(30))
    with pytest.raises(ValueError, match="more groups than 16"):
        estimator.fit(weights="optimal")


def test_many_moments_make_optimal_weights_warn():
    y = np.random.default_rng(0).standard_normal((100, 30))
    model = simest.Model(lambda p, e: p["s"] * e, {"s": 1.0}, bounds={"s": (0, None)}, shocks=simest.Normal(30))
    with pytest.warns(MomentWarning, match="unsound: optimal weights have a bias"):
        simest.SMM(y, model, lambda y: y * y, seed=1).fit(weights="optimal")

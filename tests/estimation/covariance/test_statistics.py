"""Statistics without contributions get the same treatment as those with them."""

import numpy as np
import pytest
from scipy import stats

import simest
from simest.exceptions import MomentWarning

POSITIVE = {"s": (0, None)}
TWO_MEANS = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.1}, shocks=simest.Normal(2))


def disagreeing(nobs=400):
    """Two skewed measurements of one mean, which lie far apart, so that the weights decide the estimate."""
    rng = np.random.default_rng(0)
    return rng.gamma(8, 0.4, (nobs, 2)) + 0.4 * rng.standard_normal((nobs, 1)) + [0, 2]


def jackknife_of_gmm(y, weights):
    def gmm(y):
        cov = np.cov(y.T)
        loadings = np.linalg.solve(cov if weights == "optimal" else np.diag(cov.diagonal()), np.ones(2))
        return loadings @ y.mean(axis=0) / loadings.sum()

    return np.sqrt((len(y) - 1) * np.var([gmm(np.delete(y, row, axis=0)) for row in range(len(y))]))


def from_data(y, moments):
    return simest.SMM(y, TWO_MEANS, moments, n_sim=40, seed=1)


def from_targets(y, moments):
    return simest.SMM.from_moments(simest.Targets.from_data(y, moments, seed=1), lambda p: [p["mu"]] * 2, {"mu": 0.1})


@pytest.mark.parametrize("weights", ["optimal", "diagonal"])
@pytest.mark.parametrize("estimator", [from_data, from_targets])
def test_the_noise_of_the_weights_agrees_with_a_jackknife_of_the_estimator(estimator, weights):
    y = disagreeing()
    fit = estimator(y, lambda y: y.mean(axis=0)).fit(weights=weights)
    right = jackknife_of_gmm(y, weights)
    # The resamples add a twentieth to the variance, and the simulations less.
    assert fit.bse["mu"] == pytest.approx(right, rel=0.08)
    assert fit.simulation_share["mu"] < 0.025
    assert fit.bootstrap(150, seed=2).bse["mu"] == pytest.approx(right, rel=3.5 / np.sqrt(300))


def test_the_seed_of_the_resamples_hardly_moves_a_rejected_estimate():
    y = disagreeing(200)
    fits = [simest.SMM(y, TWO_MEANS, lambda y: y.mean(axis=0), n_sim=40, seed=seed).fit() for seed in range(6)]
    exact = simest.SMM(y, TWO_MEANS, lambda y: y, n_sim=400, seed=1).fit()
    errors = np.array([fit.params["mu"] for fit in fits]) - exact.params["mu"]
    assert np.abs(errors).max() < 3.5 * np.sqrt(0.05 + 1 / 40) * exact.bse["mu"]


def test_few_resamples_that_the_user_chose_are_kept_counted_and_named():
    estimator = from_data(disagreeing(), lambda y: y.mean(axis=0))
    few, default = estimator.fit(cov_reps=100), estimator.fit()
    assert "100 replications" in str(few)
    assert "cov_reps" in str(few)
    assert "cov_reps" not in str(default)
    assert few.simulation_share["mu"] < 0.025


def test_quantiles_of_a_rejected_model_have_noisy_weights_in_the_bootstrap_too():
    fit = from_data(disagreeing(), lambda y: np.median(y, axis=0)).fit()
    assert fit.bootstrap(150, seed=2).bse["mu"] == pytest.approx(fit.bse["mu"], rel=0.1 + 3.5 / np.sqrt(300))


@pytest.mark.slow
def test_heavy_tails_do_not_mislead_the_means_of_powers():
    """With optimal weights and the chi-squared distribution, a quarter of these miss, and J rejects as many."""
    model = simest.Model(
        lambda p, e: np.exp(p["mu"] + p["s"] * e), {"mu": 1.0, "s": 1.0}, bounds=POSITIVE, vectorized=True
    )
    misses = rejections = 0
    for seed in range(25):
        y = np.random.default_rng(seed).lognormal(1, 1, 1000)
        fit = simest.SMM(y, model, lambda y: [y.mean(), (y * y).mean(), (y * y * y).mean()], seed=seed + 100).fit()
        lower, upper = fit.conf_int().loc["s"]
        misses += not lower < 1 < upper
        rejections += fit.j_test().pvalue <= 0.05
    assert max(misses, rejections) <= stats.binom.ppf(0.999, 25, 0.1)


def test_many_statistics_make_optimal_weights_warn_and_fail_the_check():
    y = np.random.default_rng(0).standard_normal((60, 20))
    model = simest.Model(lambda p, e: p["s"] * e, {"s": 1.0}, bounds=POSITIVE, shocks=simest.Normal(20))
    estimator = simest.SMM(y, model, lambda y: (y * y).mean(axis=0), seed=1)
    with pytest.warns(MomentWarning, match="unsound: optimal weights have a bias"):
        fit = estimator.fit(weights="optimal")
    assert "biased" in str(fit.check(40, seed=2))
    assert estimator.fit().params["s"] == pytest.approx(np.sqrt(np.mean(y * y)), abs=3.5 * np.sqrt(0.12 / 2400))


def test_unequal_clusters_get_one_interval_in_either_form():
    groups = np.repeat(np.arange(20), np.geomspace(1, 60, 20).astype(int))
    shocks = {"group": simest.Normal(per="group"), "row": simest.Normal()}
    model = simest.Model(lambda p, e: p["mu"] + e["group"] + e["row"], {"mu": 0.0}, shocks=shocks)
    widths = []
    for seed in range(6):
        y = model.generate({"mu": 0.0}, groups=groups, seed=seed)
        forms = (lambda y: y[:, None], lambda y: [y.mean()])
        widths.append(
            [np.ptp(simest.SMM(y, model, f, groups=groups, seed=seed).fit().conf_int().values) for f in forms]
        )
    rows, statistics = np.mean(widths, axis=0)
    # A critical value from 199 replications has a relative error of about a tenth, in each form.
    assert statistics == pytest.approx(rows, rel=3.5 * 0.1 * np.sqrt(2 / 6))


def test_a_bootstrap_test_holds_the_regressors_fixed_under_any_null():
    """In a linear model, the t ratio has one distribution whatever the slope."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(25)
    model = simest.Model(lambda p, e, x: p["a"] + p["b"] * x + e, {"a": 0.0, "b": 0.0})
    fit = simest.SMM(x + rng.standard_normal(25), model, lambda y, x: [y.mean(), np.mean(x * y)], exog=x, seed=1).fit()
    near, far = (fit.bootstrap_test({"b": b}, reps=19, seed=2).null_distribution for b in (1.0, -2.0))
    np.testing.assert_allclose(np.sqrt(near), np.sqrt(far), atol=0.1)


def test_the_bootstrap_of_a_rejected_model_counts_weights_that_move_with_the_estimate():
    """The model's weights are simulated at the estimate, and the second moment's variance grows with it."""
    model = simest.Model(lambda p, e: p["mu"] + e * [1, np.exp(p["mu"] / 2)], {"mu": 0.0}, shocks=simest.Normal(2))
    y = np.random.default_rng(0).normal([0, 2], 1, (500, 2))
    fit = simest.SMM(y, model, lambda y: y, seed=1).fit(weights="model")
    assert fit.bootstrap(300, seed=2).bse["mu"] == pytest.approx(fit.bse["mu"], rel=3.5 / np.sqrt(600))

"""The covariance of a model that misses its moments, against closed forms and the jackknife."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import simest
from simest.exceptions import ReplicationWarning

NOBS = 4000


def parabola(miss, seed=0):
    """The moments (a, a²) miss the second mean, and the pseudo-true a is zero."""
    model = simest.Model(lambda p, e: np.array([p["a"], p["a"] ** 2]) + e, {"a": 0.3}, shocks=simest.Normal(2))
    y = np.random.default_rng(seed).normal([0, miss], 1, (NOBS, 2))
    return simest.SMM(y, model, lambda y: y, seed=seed + 1)


def noisy_derivative(seed):
    """The missed moment has a derivative of zero, which each data set measures with a variance of 25 / n."""

    def simulate(params, shocks):
        return np.column_stack([params["a"] + shocks[:, 0], shocks[:, 1] + 5 * params["a"] * shocks[:, 2]])

    y = np.random.default_rng(0).normal([0, 1], 1, (1000, 2))
    return simest.SMM(y, simest.Model(simulate, {"a": 0.1}, shocks=simest.Normal(3)), lambda y: y, seed=seed)


@pytest.mark.parametrize("miss", [-3.0, 0.3])
def test_curvature_enters_as_in_hall_and_inoue(miss):
    fit = parabola(miss).fit(weights="identity")
    textbook = parabola(miss).fit(weights="identity", misspecified=False)
    a = fit.params["a"]
    gauss_newton = 1 + 4 * a**2
    hessian = gauss_newton - 2 * fit.moment_fit()["difference"].iloc[1]
    assert fit.bse["a"] == pytest.approx(textbook.bse["a"] * gauss_newton / hessian, rel=0.01)
    assert (fit.misspecified, textbook.misspecified) == (True, False)
    assert "robust to misspecification" in str(fit)
    assert "do not allow for the misfit" in " ".join(str(textbook).split())


@pytest.mark.parametrize("seed", range(6))
def test_a_cross_term_counts_where_it_bends_only_the_flattest_directions(seed):
    """The missed moment is a × b. Under these weights, c and d swamp it on a line that mixes all parameters."""
    weights = np.diag([1, 1, 100, 100, 1])

    def moments(p):
        return np.array([p["a"], p["b"], p["c"], p["d"], p["a"] * p["b"]])

    observed = np.array([0, 0, 0, 0, 0.5])
    cov = np.diag((0.01 * np.random.default_rng(seed).uniform(0.5, 2, 5)) ** 2)
    fit = simest.SMM.from_moments(observed, moments, dict.fromkeys("abcd", 0.2), cov=cov, seed=seed).fit(
        weights=weights
    )
    bread = np.linalg.inv([[1, -0.5], [-0.5, 1]])
    np.testing.assert_allclose(fit.bse[["a", "b"]], np.sqrt(np.diag(bread @ cov[:2, :2] @ bread)), rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_one_restriction_gives_all_rough_moments_the_same_size_of_t(seed):
    def moments(y):
        return np.column_stack([y, y**2, y > 1])

    model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.1, "sigma": 1.2}, bounds={"sigma": (0, None)})
    fit = simest.SMM(np.random.default_rng(seed).standard_normal(300), model, moments, seed=seed).fit()
    sizes = fit.moment_fit()["t"].abs()
    np.testing.assert_allclose(sizes, sizes.iloc[-1], atol=0.05)


def test_a_nearly_flat_criterion_widens_the_interval():
    """The Hessian is 1 − 2 × miss, so the miss's own error is a large part of it."""
    fit = parabola(0.4).fit(weights="identity")
    hessian = 1 - 2 * fit.moment_fit()["difference"].iloc[1] + 4 * fit.params["a"] ** 2
    most_df = hessian**2 / (2 * 4 * 1.1 / NOBS)
    half_width = fit.conf_int().loc["a", "upper"] - fit.params["a"]
    assert half_width / fit.bse["a"] > stats.t.ppf(0.975, 1.1 * most_df) > 2


def test_a_true_model_keeps_the_textbook_covariance_and_its_cost():
    auto, textbook, robust = (parabola(0.0).fit(misspecified=choice) for choice in ("auto", False, True))
    assert auto.j_test().pvalue > 0.05
    assert (auto.bse["a"], auto.n_simulations) == (textbook.bse["a"], textbook.n_simulations)
    # The misfit is of the order of 1/√n, and the correction with it.
    assert robust.misspecified
    assert robust.bse["a"] == pytest.approx(textbook.bse["a"], rel=10 / np.sqrt(NOBS))


@pytest.mark.parametrize("weights", ["optimal", "diagonal"])
def test_the_noise_of_estimated_weights_agrees_with_a_jackknife(weights):
    """Two skewed measurements of one mean disagree, so their weights matter."""
    rng = np.random.default_rng(0)
    y = rng.gamma(8, 1, (1500, 2)) + rng.standard_normal((1500, 1)) + [0, 4]

    def gmm(y):
        cov = np.cov(y.T)
        loadings = np.linalg.solve(cov if weights == "optimal" else np.diag(cov.diagonal()), np.ones(2))
        return loadings @ y.mean(axis=0) / loadings.sum()

    jackknife = np.sqrt((len(y) - 1) * np.var([gmm(np.delete(y, row, axis=0)) for row in range(len(y))]))
    model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 9.0}, shocks=simest.Normal(2))
    estimator = simest.SMM(y, model, lambda y: y, seed=1)
    robust, textbook = (estimator.fit(weights=weights, misspecified=choice) for choice in (True, False))
    assert robust.bse["mu"] * np.sqrt(1 - robust.simulation_share["mu"]) == pytest.approx(jackknife, rel=0.02)
    assert textbook.bse["mu"] < 0.85 * jackknife


@pytest.mark.parametrize(("refine", "n_sets"), [(0, 10), (70, 80)])
def test_the_noise_of_the_derivative_is_counted_and_refined_away(refine, n_sets):
    fits = [noisy_derivative(seed).fit(weights="identity", refine=refine) for seed in range(40)]
    claimed = np.sqrt(np.mean([fit.bse["a"] ** 2 * fit.simulation_share["a"] for fit in fits]))
    miss = fits[0].moment_fit()["difference"].iloc[1]
    assert claimed == pytest.approx(np.sqrt((1 + 25 * miss**2) / (1000 * n_sets)), rel=0.1)
    assert np.std([fit.params["a"] for fit in fits]) == pytest.approx(claimed, rel=3.5 / np.sqrt(80))


def test_step_functions_get_the_errors_of_their_smooth_limit():
    """A normal model of exponential data, matched on shares."""
    cuts = np.array([0.2, 0.5, 1.0, 2.0, 3.0])
    y = np.random.default_rng(0).exponential(size=2000)
    rows = y[:, None] < cuts

    def exact(shares):
        return optimize.least_squares(lambda t: shares - stats.norm.cdf(cuts, *t), [1, 1], xtol=1e-14, ftol=1e-14).x

    slopes = optimize.approx_fprime(rows.mean(axis=0), exact, 1e-4)
    errors = np.sqrt(np.diag(slopes @ np.cov(rows.T) @ slopes.T) / len(y))
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, {"mu": 1.0, "s": 1.0}, bounds={"s": (0, None)})
    fit = simest.SMM(y, model, lambda y: y[:, None] < cuts, seed=1).fit(weights="identity")
    assert fit.misspecified
    np.testing.assert_allclose(fit.bse * np.sqrt(1 - fit.simulation_share), errors, rtol=0.1)
    assert (np.abs(fit.params - exact(rows.mean(axis=0))) < 3.5 * fit.bse * np.sqrt(fit.simulation_share)).all()


def test_the_bootstrap_keeps_the_misfit_and_says_where_it_cannot():
    fit = parabola(-3.0).fit(weights="identity")
    boot = fit.bootstrap(49, seed=2)
    assert boot.bse["a"] == pytest.approx(fit.bse["a"], rel=3.5 / np.sqrt(98))
    assert boot.j_test().pvalue == 1 / 50
    with pytest.warns(ReplicationWarning, match="population that the model fits"):
        fit.bootstrap(5, scheme="parametric", seed=2)


def test_the_bootstrap_is_centred_whatever_the_fits_own_draws():
    """A seed's own derivative moves its estimate. Of ten seeds, that which lies furthest out is the hardest case."""
    fits = [noisy_derivative(seed).fit(weights="identity") for seed in range(10)]
    centre = np.mean([fit.params["a"] for fit in fits])
    fit = max(fits, key=lambda fit: abs(fit.params["a"] - centre))
    boot = fit.bootstrap(99, seed=2)
    assert abs(boot.bias["a"]) < 3.5 * fit.bse["a"] * np.sqrt(1 / 99 + 10 / 400)


def test_saved_results_keep_the_covariance_and_the_critical_values(tmp_path):
    fit = parabola(0.4).fit(weights="identity")
    fit.save(tmp_path / "fit.json")
    assert str(simest.load(tmp_path / "fit.json").summary()) == str(fit.summary())


def test_other_values_of_misspecified_are_refused(smm):
    with pytest.raises(ValueError, match="misspecified"):
        smm.fit(misspecified="yes")


@pytest.mark.parametrize("weights", ["optimal", "diagonal"])
def test_given_regressors_the_data_keep_their_own_noise(weights):
    """The data are three times as noisy as the model, whose one simulation also removes the regressor's part."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(NOBS)
    y = x + 3 * rng.standard_normal(NOBS)
    model = simest.Model(lambda p, e, x: p["b"] * x + e, {"b": 0.0})
    estimator = simest.SMM(y, model, lambda y, x: np.column_stack([y * x, y]), exog=x, n_sim=1, seed=1)
    fit = estimator.fit(weights=weights, misspecified=True)
    assert fit.bse["b"] == pytest.approx(np.sqrt((9 + 1) / NOBS), rel=3.5 * np.sqrt(2 / NOBS))


def test_a_rejected_fit_on_a_bound_allows_for_the_misfit():
    model = simest.Model(
        lambda p, e: np.array([p["a"], p["b"], p["a"] ** 2]) + e,
        {"a": 0.3, "b": 1.0},
        bounds={"b": (0, None)},
        shocks=simest.Normal(3),
    )
    y = np.random.default_rng(0).normal([0, -0.5, -1], 1, (1000, 3))
    estimator = simest.SMM(y, model, lambda y: y, seed=1)
    with pytest.warns(simest.exceptions.BoundaryWarning):
        results = estimator.fit()
    assert results.misspecified
    assert results.bse["a"] == pytest.approx(estimator.fit(fixed={"b": 0.0}).bse["a"], rel=0.1)


def test_only_the_parameters_that_the_curvature_concerns_lose_degrees_of_freedom():
    def simulate(params, shocks):
        return np.array([params["a"], params["a"] ** 2, params["b"]]) + shocks

    y = np.random.default_rng(0).normal([0, 0.4, 0], 1, (NOBS, 3))
    model = simest.Model(simulate, {"a": 0.3, "b": 0.3}, shocks=simest.Normal(3))
    fit = simest.SMM(y, model, lambda y: y, seed=1).fit(weights="identity")
    critical_values = (fit.conf_int()["upper"] - fit.params) / fit.bse
    assert critical_values["a"] > 2
    assert critical_values["b"] == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
@pytest.mark.parametrize("seed", range(6))
def test_refining_on_a_flat_criterion_does_not_carry_the_estimate_off(seed):
    """The Hessian 1 − 2 × miss is zero but for noise, so that one Newton step could go anywhere."""
    fit = parabola(0.5, seed).fit(weights="identity", refine=20)
    first, second = fit.moment_fit()["observed"]

    def criterion(a):
        return (first - a) ** 2 + (second - a**2) ** 2

    # The criterion of endless simulations. The noise of ten data sets, in each moment, tilts it by at most this much.
    grid = np.linspace(-1, 1, 2001)
    noise = 3.5 / np.sqrt(10 * NOBS)
    a, best = fit.params["a"], grid[criterion(grid).argmin()]
    assert criterion(a) - criterion(best) < 2 * noise * np.hypot(a - best, a**2 - best**2) + 1 / NOBS


@pytest.mark.slow
def test_the_bootstrap_of_step_functions_follows_that_of_their_smooth_limit():
    """A normal model of exponential shares has a flat criterion, on which a search must not stop near its start."""
    cuts = np.array([0.2, 0.5, 1.0, 2.0, 3.0])
    rng = np.random.default_rng(0)
    y = rng.exponential(size=2000)

    def exact(y):
        rows = y[:, None] < cuts
        root = np.linalg.inv(np.linalg.cholesky(np.cov(rows.T)))
        return optimize.least_squares(lambda t: root @ (rows.mean(axis=0) - stats.norm.cdf(cuts, *t)), [1, 1]).x

    spread = np.std([exact(rng.choice(y, len(y))) for _ in range(300)], axis=0)
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, {"mu": 1.0, "s": 1.0}, bounds={"s": (0, None)})
    boot = simest.SMM(y, model, lambda y: y[:, None] < cuts, seed=1).fit().bootstrap(200, seed=2)
    np.testing.assert_allclose(boot.bse, spread, rtol=3.5 * np.sqrt(1 / 400 + 1 / 600))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::simest.exceptions.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::simest.exceptions.IdentificationWarning")
def test_a_parameter_that_a_bound_holds_leaves_the_other_errors_sound():
    rng = np.random.default_rng(0)
    firms = np.repeat(np.arange(300), 5)
    x = pd.DataFrame({"firm": firms, "year": np.tile(np.arange(5), 300), "q": rng.normal(size=1500)})

    def simulate(p, e, x):
        wish = p["level"] + p["slope"] * x["q"] + p["sd_firm"] * e["firm"] + p["sd"] * e["year"]
        return pd.DataFrame({"investment": np.maximum(wish, 0), "active": 1.0 * (wish > 0)})

    truth = {"level": 0.3, "slope": 0.4, "sd_firm": 0.3, "sd": 0.6}
    shocks = {"firm": simest.Normal(per="group"), "year": simest.Normal()}
    model = simest.Model(simulate, truth, bounds={"sd_firm": (0, None), "sd": (0, None)}, shocks=shocks)
    # The data's years are negatively correlated within a firm, which no firm effect gives.
    noise = rng.normal(size=(300, 5))
    y = simulate(truth, {"firm": 0, "year": (noise - 0.3 * noise.mean(axis=1, keepdims=True)).ravel()}, x)
    regressions = {
        "pooled": simest.auxiliary.Regression("investment ~ q"),
        "within": simest.auxiliary.Regression("investment ~ q", absorb=["groups", "year"]),
        "entry": simest.auxiliary.Regression("active ~ q"),
    }
    estimator = simest.IndirectInference(y, model, regressions, exog=x, groups="firm", time="year", n_sim=5, seed=1)
    fit = estimator.fit(weights="identity", misspecified=True)
    held = estimator.fit(weights="identity", misspecified=True, fixed={"sd_firm": 0.0})
    assert fit.bse["slope"] == pytest.approx(held.bse["slope"], rel=0.3)

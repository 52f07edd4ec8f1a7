import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.stats import norm
from statsmodels.stats import sandwich_covariance as sandwiches

import simest
from simest import auxiliary, models
from simest.estimation._covariance.hac import hac_covariance
from simest.exceptions import DataWarning, MomentWarning


def mean_model(**options):
    return simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}, **options)


def error_from_data(fit):
    """Return the standard error of mu without the simulations' part."""
    return fit.bse["mu"] * np.sqrt(1 - fit.simulation_share["mu"])


def recording(model):
    """Return a copy of the model that keeps the shocks it is given."""
    seen = []

    def simulate(params, shocks, *exog):
        seen.append(shocks.copy())
        return model._function(params, shocks, *exog)

    return simest.Model(simulate, model.start, bounds=model.bounds), seen


@pytest.mark.parametrize("n_sim", [1, 5])
def test_normal_example_has_its_closed_form(y, normal, n_sim):
    model, seen = recording(normal)
    fit = simest.SMM(y, model, lambda y: np.column_stack([y, (y - y.mean()) ** 2]), n_sim=n_sim, seed=1).fit()
    shocks = np.array(seen[:n_sim])
    sigma = np.sqrt(y.var() / shocks.var(axis=1).mean())
    np.testing.assert_allclose(fit.params, [y.mean() - sigma * shocks.mean(), sigma], rtol=1e-6)
    assert fit.bse["mu"] == pytest.approx(y.std() * np.sqrt((1 + 1 / n_sim) / 500), rel=0.01)
    assert fit.simulation_share["mu"] == pytest.approx(1 / (1 + n_sim), rel=0.02)
    assert fit.cov_type == "robust"


def test_regression_has_its_closed_form_and_the_control_variate_gives_ols(regression):
    y, x, _ = regression
    model, seen = recording(simest.Model(lambda p, e, x: x @ [p["a"], p["b"]] + e, {"a": 0.0, "b": 0.0}))
    ols = sm.OLS(y, x).fit(cov_type="HC0")
    estimator = simest.IndirectInference(y, model, auxiliary.OLS(), exog=x, n_sim=1, seed=1)
    slopes = np.diag([1.0, 1.0, 0.0])
    plain = estimator.fit(weights=slopes)
    np.testing.assert_allclose(plain.params, ols.params - sm.OLS(seen[0], x).fit().params, rtol=1e-6)
    np.testing.assert_allclose(plain.bse, np.sqrt(2) * ols.bse, rtol=3.5 * np.sqrt(2 / 400))
    for choice in ("unit", True):
        full = simest.IndirectInference(y, regression[2], auxiliary.OLS(), exog=x, n_sim=1, seed=1).fit(
            control_variate=choice
        )
        assert (np.abs(full.params[:2] - ols.params) < 0.15 * ols.bse).all()
        np.testing.assert_allclose(full.bse[:2], ols.bse, rtol=0.06)


@pytest.mark.parametrize("lags", [0, 3, 20])
def test_hac_agrees_with_statsmodels(lags):
    y = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal(400))
    fit = simest.SMM(y, mean_model(dynamic=True), lambda y: y, n_sim=4, seed=1).fit(cov_type=simest.HAC(lags=lags))
    ols = sm.OLS(y, np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": False})
    assert error_from_data(fit) == pytest.approx(ols.bse[0], rel=1e-6)


def test_other_kernels_agree_with_their_definitions():
    rows = np.random.default_rng(0).standard_normal((60, 2))
    z = np.arange(60) / 7
    angle = 6 * np.pi * z[1:] / 5
    weights = {
        "parzen": np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * np.maximum(1 - z, 0) ** 3),
        "quadratic-spectral": np.r_[1, 25 / (12 * np.pi**2 * z[1:] ** 2) * (np.sin(angle) / angle - np.cos(angle))],
    }
    for kernel, values in weights.items():
        expected = sandwiches.S_hac_simple(rows - rows.mean(axis=0), 59, lambda _, values=values: values) / 60**2
        np.testing.assert_allclose(hac_covariance(rows, simest.HAC(kernel, lags=6)).matrix, expected, rtol=1e-9)


@pytest.mark.parametrize(("ar", "ma"), [(0.9, 0.0), (0.0, -0.5), (0.95, -0.85)])
def test_automatic_hac_finds_the_long_run_variance(ar, ma):
    series = lfilter([1, ma], [1, -ar], np.random.default_rng(0).standard_normal((40, 20_000)))
    estimates = [hac_covariance(row[:, None], simest.HAC()).matrix[0, 0] * 20_000 for row in series]
    # A kernel estimate is biased by up to about a tenth at this length.
    assert np.mean(estimates) == pytest.approx(((1 + ma) / (1 - ar)) ** 2, rel=0.15)


def test_clusters_agree_with_statsmodels_for_unsorted_text_labels():
    rng = np.random.default_rng(0)
    codes = np.append(rng.integers(40, size=300), 40)
    y = rng.standard_normal(41)[codes] + rng.standard_normal(301)
    fit = simest.SMM(y, mean_model(), lambda y: y, groups=[f"g{c}" for c in codes], n_sim=4, seed=1).fit()
    ols = sm.OLS(y, np.ones(301)).fit(cov_type="cluster", cov_kwds={"groups": codes})
    assert error_from_data(fit) == pytest.approx(ols.bse[0], rel=1e-6)
    assert fit.bootstrap(400, seed=1).bse["mu"] == pytest.approx(ols.bse[0], rel=3.5 / np.sqrt(800))


@pytest.mark.parametrize("cov_type", ["robust", "hac", "bootstrap", "simulated"])
@pytest.mark.parametrize("hidden", [False, True])
def test_every_covariance_is_conditional_on_the_regressors(regression, cov_type, hidden):
    y, x, model = regression
    moments, exog = lambda y, x=x: np.column_stack([x * y[:, None], y * y]), x
    if hidden:
        model, exog = (
            simest.Model(lambda p, e: regression[2]._function(p, e, x), model.start, bounds=model.bounds),
            None,
        )
    estimator = simest.SMM(y, model, moments, exog=exog, seed=1)
    fit = estimator.fit(cov_type=cov_type)
    np.testing.assert_allclose(fit.bse[:2], sm.OLS(y, x).fit().bse * np.sqrt(1.1), rtol=0.2)
    assert cov_type in str(fit.summary())


@pytest.mark.parametrize("n_sim", [1, 10])
class TestCoverage:
    @pytest.mark.slow
    def test_iid(self, n_sim, normal, powers, assert_calibrated):
        assert_calibrated(
            lambda rng: simest.SMM(rng.normal(1, 2, 1000), normal, powers, n_sim=n_sim, seed=rng).fit(), [1, 2], 200
        )

    @pytest.mark.slow
    def test_regressors(self, n_sim, regression, assert_calibrated):
        _, x, model = regression
        moments = lambda y, x: np.column_stack([x * y[:, None], y * y, y * x[:, 1] ** 2])  # noqa: E731

        def fit(rng):
            return simest.SMM(
                x @ [1, 3] + rng.standard_normal(400), model, moments, exog=x, n_sim=n_sim, seed=rng
            ).fit()

        assert_calibrated(fit, [1, 3, 1], 200)

    @pytest.mark.slow
    def test_time_series(self, n_sim, assert_calibrated):
        model, truth = models.ARMA(1, 1), {"const": 1.0, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 1.0}

        def fit(rng):
            return simest.IndirectInference(model.generate(truth, 1000, seed=rng), model, n_sim=n_sim, seed=rng).fit()

        assert_calibrated(fit, list(truth.values()), 300)

    @pytest.mark.slow
    def test_clusters(self, n_sim, assert_calibrated):
        shocks, groups = {"g": simest.Normal(per="group"), "e": simest.Normal()}, np.arange(800) % 200
        model = simest.Model(lambda p, s: p["mu"] + s["g"] + s["e"], {"mu": 0.0}, shocks=shocks)

        def fit(rng):
            y = model.generate({"mu": 0.5}, groups=groups, seed=rng)
            return simest.SMM(
                y, model, lambda y: np.column_stack([y, y * y]), groups=groups, n_sim=n_sim, seed=rng
            ).fit()

        assert_calibrated(fit, [0.5], 200)


@pytest.mark.parametrize("weights", ["identity", "diagonal"])
def test_j_and_intervals_hold_under_other_weights(weights, normal, powers, assert_calibrated):
    assert_calibrated(
        lambda rng: simest.SMM(rng.normal(0, 1, 1000), normal, powers, n_sim=2, seed=rng).fit(weights=weights),
        [0, 1],
        200,
    )


@pytest.mark.slow
def test_a_step_function_is_detected_and_covered(regression, assert_calibrated):
    x = regression[1]
    model = simest.Model(lambda p, e, x: x @ [p["a"], p["b"]] + e > 0, {"a": 0.0, "b": 0.0})

    def fit(rng):
        y = x @ [0.3, 0.7] + rng.standard_normal(400) > 0
        return simest.SMM(y, model, lambda y, x: x * y[:, None], exog=x, n_sim=2, seed=rng).fit()

    assert_calibrated(fit, [0.3, 0.7], 150)


def test_jumps_beside_smooth_moments_are_detected(assert_calibrated):
    """Tiny steps see a derivative here, but it lacks the observations that cross the threshold."""

    def simulate(params, shocks):
        latent = params["mu"] + params["sigma"] * shocks
        return np.where(latent > 1, latent, 0)

    model = simest.Model(simulate, {"mu": 0.5, "sigma": 1.5}, bounds={"sigma": (0, None)})

    def fit(rng):
        y = model.generate({"mu": 1.0, "sigma": 1.0}, 1000, seed=rng)
        return simest.SMM(y, model, lambda y: np.column_stack([y, y * y]), n_sim=2, seed=rng).fit()

    assert_calibrated(fit, [1, 1], 100)


def test_quantiles_and_correlations_get_their_textbook_errors(normal):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1, 4000)
    median = simest.SMM(y, normal, np.median, seed=1).fit(fixed={"sigma": 1}, cov_type="simulated")
    assert median.bse["mu"] == pytest.approx(np.sqrt(np.pi / 2 * 1.1 / 4000), rel=3.5 / np.sqrt(800))
    model = simest.Model(
        lambda p, e: e @ [[1, p["r"]], [0, np.sqrt(1 - p["r"] ** 2)]],
        {"r": 0.0},
        bounds={"r": (-1, 1)},
        shocks=simest.Normal(2),
    )
    fit = simest.SMM(model.generate({"r": 0.6}, 2000, seed=1), model, lambda d: np.corrcoef(d.T)[0, 1], seed=2).fit()
    assert fit.cov_type == "bootstrap"
    assert fit.bse["r"] == pytest.approx(0.64 * np.sqrt(1.1 / 2000), rel=0.2)


def test_contributions_about_the_sample_mean_are_not_trusted():
    y = np.random.default_rng(0).standard_normal(4000)
    model = simest.Model(lambda p, e: e + p["skew"] * (e * e - 1), {"skew": 0.0})
    estimator = simest.SMM(y, model, lambda y: (y - y.mean()) ** 3, seed=1)
    # The third central moment has variance 6 / n, not the 15 / n of its contributions, and slope 6.
    assert estimator.fit().bse["skew"] == pytest.approx(np.sqrt(6 * 1.1 / 4000) / 6, rel=0.25)
    with pytest.warns(MomentWarning, match="sample mean"):
        estimator.fit(cov_type="robust")


@pytest.mark.parametrize("shocks", [simest.Normal(), "rng"])
def test_an_undeclared_time_series_is_warned_of(shocks):
    def simulate(params, e):
        return lfilter([1], [1, -params["phi"]], e.standard_normal(300) if shocks == "rng" else e)

    model = simest.Model(simulate, {"phi": 0.0}, bounds={"phi": (-1, 1)}, shocks=shocks)
    with pytest.warns(DataWarning, match="dynamic=True"):
        simest.SMM(model.generate({"phi": 0.6}, 300, seed=0), model, lambda y: y[1:] * y[:-1], seed=1).fit()


def test_published_moments_include_measured_simulation_noise():
    def simulate_moments(params, rng):
        draws = params["mu"] + rng.standard_normal(100)
        return pd.Series({"square": np.mean(draws**2), "mean": draws.mean()})

    cov = pd.DataFrame([[0.06, 0.02], [0.02, 0.01]], index=["square", "mean"], columns=["square", "mean"])
    fit = simest.SMM.from_moments({"mean": 1.0, "square": 2.0}, simulate_moments, {"mu": 0.0}, cov=cov, seed=1).fit()
    assert fit.bse["mu"] == pytest.approx(np.sqrt(0.02), rel=3.5 / np.sqrt(800))
    assert (fit.nobs, fit.j_test().df) == (None, 1)
    exact = simest.SMM.from_moments([2.0], lambda p, rng: [p["a"] ** 2], {"a": 1.0}, cov=[[0.04]], seed=1).fit()
    np.testing.assert_allclose([exact.params["a"], exact.bse["a"]], [np.sqrt(2), 0.1 / np.sqrt(2)], rtol=2e-3)
    # Measuring the noise of a simulator that has none would take hundreds.
    assert exact.n_simulations < 50


class TestWhatFunctionsHoldForThemselves:
    @pytest.mark.slow
    def test_a_trend_inside_a_dynamic_simulator(self, assert_calibrated):
        time = np.linspace(0, 1, 1000)
        model = simest.Model(lambda p, e: p["b"] * time + lfilter([1], [1, -0.5], e), {"b": 0.0}, dynamic=True)

        def fit(rng):
            return simest.SMM(
                model.generate({"b": 20.0}, 1000, seed=rng), model, lambda y: y * time, n_sim=2, seed=rng
            ).fit()

        assert_calibrated(fit, [20], 150)

    def test_group_labels_inside_the_moments(self):
        groups = np.tile(np.arange(200), 4)
        model = simest.Model(
            lambda p, e: p["s"] * e, {"s": 2.0}, bounds={"s": (0, None)}, shocks=simest.Normal(per="group")
        )
        y = model.generate({"s": 1.0}, groups=groups, seed=0)
        fit = simest.SMM(y, model, lambda y: (np.bincount(groups, y) / 4).std(), groups=groups, seed=1).fit()
        assert fit.cov_type == "simulated"
        for bse in (fit.bse, fit.bootstrap(200, seed=2).bse):
            assert bse["s"] == pytest.approx(fit.params["s"] * np.sqrt(1.1 / 400), rel=3.5 / np.sqrt(400))

    def test_a_sample_size_inside_a_simulator_with_unbalanced_groups(self, y):
        groups = np.random.default_rng(1).integers(100, size=500)
        model = simest.Model(lambda p, rng: rng.normal(p["mu"], 2, 500), {"mu": 0.0}, shocks="rng")
        fit = simest.SMM(y, model, lambda y: y, groups=groups, seed=1).fit()
        assert fit.bootstrap(300, seed=2).bse["mu"] == pytest.approx(fit.bse["mu"], rel=3.5 / np.sqrt(600))


@pytest.mark.parametrize("seed", range(5))
def test_rare_events_that_coincide_by_chance_are_not_taken_for_regressors(seed):
    model = simest.Model(lambda p, e: p["size"] * e * (e > 2), {"size": 1.0}, shocks=simest.Normal(60))
    y = model.generate({"size": 1.0}, nobs=300, seed=seed)
    fit = simest.SMM(y, model, lambda y: y.mean(), seed=seed).fit()
    assert "conditional" not in str(fit.summary())
    assert fit.bse["size"] == pytest.approx(y.std() / y.mean() * np.sqrt(1.1 / y.size), rel=0.2)


def test_a_conditional_bootstrap_shows_the_datas_own_dependence():
    rng, groups = np.random.default_rng(0), np.arange(1000) // 10
    x = rng.standard_normal(1000)
    y = 3 * x + rng.standard_normal(100)[groups] + rng.standard_normal(1000)
    model = simest.Model(lambda p, e, x: p["a"] + 3 * x + np.sqrt(2) * e, {"a": 1.0})
    fit = simest.SMM(y, model, lambda y, x: y.mean(), exog=x, groups=groups, seed=1).fit()
    ols = sm.OLS(y - 3 * x, np.ones(1000)).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert fit.cov_type == "bootstrap"
    assert fit.bse["a"] == pytest.approx(ols.bse[0] * np.sqrt(1.1), rel=3.5 / np.sqrt(800))


def test_least_squares_on_a_binary_outcome_has_no_variance_to_match(regression):
    x = regression[1]
    y = models.Probit().generate({"const": 0.3, "x1": 0.8}, exog=x, seed=0)
    for plug_in in (auxiliary.OLS(), auxiliary.Statsmodels(sm.OLS)):
        fit = simest.IndirectInference(y, models.Probit(), plug_in, exog=x, n_sim=2, seed=1).fit()
        np.testing.assert_allclose(fit.bse, sm.Probit(y, x).fit(disp=0).bse * np.sqrt(1.5), rtol=0.3)


def test_a_false_minimum_does_not_hide_behind_its_own_covariance():
    def simulate(params, shocks, x):
        return lfilter([1], [1, -params["r"]], params["b"] * x + params["s"] * shocks)

    def moments(y, x):
        return np.column_stack([y[1:] * x[1:], y[1:] ** 2, y[1:] * y[:-1], y[1:] * x[:-1]])

    model = simest.Model(simulate, {"r": 0.2, "b": 0.5, "s": 1.0}, bounds={"r": (-1, 1), "s": (0, None)}, dynamic=True)
    # The first step's criterion has a false minimum in this sample, at which J would not reject.
    rng = np.random.default_rng(393)
    x = lfilter([1], [1, -0.8], rng.normal(size=300))
    y = simulate({"r": 0.6, "b": 1, "s": 1}, rng.normal(size=300), x)
    fit = simest.SMM(y, model, moments, exog=x, seed=393).fit({"r": 0.18, "b": 0.34, "s": 1.23})
    assert (np.abs(fit.params - [0.6, 1, 1]) < np.minimum(3.5 * fit.bse, 0.25)).all()


@pytest.mark.parametrize("clustered", [False, True])
def test_optimal_weights_on_deciles_do_not_understate_the_errors(normal, clustered):
    p, n, reps = np.arange(1, 10) / 10, 600, 25
    density, slopes = norm.pdf(norm.ppf(p)), np.column_stack([np.ones(9), norm.ppf(p)])
    cov = (np.minimum.outer(p, p) - np.outer(p, p)) / np.outer(density, density) / n
    exact = np.sqrt(1.1 * np.linalg.inv(slopes.T @ np.linalg.solve(cov, slopes)).diagonal())
    groups = np.arange(n) // 2 if clustered else None
    ratios = []
    for seed in range(reps):
        y = np.random.default_rng(seed).standard_normal(n)
        results = simest.SMM(y, normal, lambda y: np.sort(y)[(p * n).astype(int)], groups=groups, seed=seed).fit()
        ratios.append(results.bse / exact)
    assert "at a time" in str(results.summary())
    # J's distribution counts the units and the 400 resamples, as for any other statistics.
    assert int(results.j_test().distribution.removeprefix("7 F(7, ").removesuffix(")")) > 150
    # Estimated weights still cost up to 6%. An ordinary bootstrap loses twice that or more.
    assert np.all(np.abs(np.mean(ratios, axis=0) - 1) < 0.06 + 3 * np.std(ratios, axis=0) / np.sqrt(reps))


def test_extreme_quantiles_are_not_merged_by_small_resamples(normal):
    y = np.random.default_rng(0).standard_normal(4000)
    results = simest.SMM(y, normal, lambda y: np.quantile(y, [0.0005, 0.001, 0.5, 0.9]), seed=1).fit()
    assert results.j_test().df == 2
    # In small resamples both would mostly be the least value, with a correlation near one.
    by_hand = np.quantile(np.random.default_rng(1).choice(y, (1000, 4000)), [0.0005, 0.001], axis=1)
    cov = results.moment_cov.to_numpy()
    expected = np.corrcoef(by_hand)[0, 1]
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(expected, abs=3.5 * np.sqrt(1 / 400 + 1 / 1000))


def test_a_mild_misfit_with_regressors_is_not_taken_for_a_false_minimum(regression):
    y, x, model = regression
    estimator = simest.SMM(
        y, model, lambda y, x: np.column_stack([x * y[:, None], (y - x @ [1, 3]) ** 2]), exog=x, seed=1
    )
    free = estimator.fit()
    held = estimator.fit(fixed={"sigma": free.params["sigma"] + 2.7 * free.bse["sigma"]}, misspecified=False)
    assert 0.001 < held.j_test().pvalue < 0.05
    assert held.converged
    # The regressors' moments do not involve sigma, so holding it leaves the coefficients nearly where they were.
    assert (np.abs(held.params - free.params) < free.bse)[["a", "b"]].all()

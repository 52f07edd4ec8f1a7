"""The covariance of a series' statistics, where the model's variance is not the data's."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import simest
from simest.exceptions import MomentWarning, ReplicationWarning
from simest.inference import CircularBlock, ResidualVAR

NOBS = 1000
BOUNDS = {"rho": (-1, 1), "s": (0, None)}


def autoregression(treat=lambda shocks: shocks):
    def simulate(params, shocks):
        return params["mu"] + lfilter([params["s"]], [1, -params["rho"]], treat(shocks))

    return simest.Model(simulate, {"mu": 0.0, "rho": 0.3, "s": 1.0}, bounds=BOUNDS, dynamic=True)


def standardised(shocks):
    return (shocks - shocks.mean()) / shocks.std()


def statistics(y, lags=1):
    return [y.mean(), y.std(), *(np.corrcoef(y[lag:], y[:-lag])[0, 1] for lag in range(1, lags + 1))]


def words(text):
    return " ".join(str(text).split())


@pytest.fixture
def series():
    return lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal(NOBS))


# Of the mean, the autocorrelation and the shocks' standard deviation. A VAR estimates each to about a tenth.
STD_ERRORS = np.array([2, np.sqrt(0.75), np.sqrt(0.5)]) / np.sqrt(NOBS)


def test_a_residual_var_gives_the_closed_form(series):
    fit = simest.SMM(series, autoregression(), statistics, seed=1).fit(cov_type=ResidualVAR(1))
    np.testing.assert_allclose(fit.bse, np.sqrt(1.1) * STD_ERRORS, rtol=0.2)
    assert "VAR(1) residuals" in str(fit)
    boot = fit.bootstrap(100, seed=2)
    assert boot.scheme == "VAR(1) residuals"
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=3.5 / np.sqrt(200))
    assert (boot.bias.abs() < 3.5 * np.sqrt(1 / 100 + 1 / 400) * fit.bse).all()
    targets = simest.Targets.from_data(series, statistics, dynamic=True, cov_type=ResidualVAR(), seed=1)
    assert targets.se.iloc[0] == pytest.approx(STD_ERRORS[0], rel=0.2)


def test_a_residual_var_needs_a_series(y, normal):
    with pytest.raises(ValueError, match="needs a time series"):
        simest.SMM(y, normal, lambda y: [y.mean(), y.std()], seed=1).fit(cov_type=ResidualVAR(1))


def test_a_true_model_keeps_its_own_variance_and_says_so(series):
    estimator = simest.SMM(series, autoregression(), statistics, seed=1)
    fit = estimator.fit()
    np.testing.assert_array_equal(fit.bse, estimator.fit(cov_type="simulated").bse)
    assert "rest on the variance of the model's simulations" in words(fit)


@pytest.mark.slow
def test_standardised_shocks_get_the_datas_variance(series):
    estimator = simest.SMM(series, autoregression(standardised), statistics, seed=1)
    fit = estimator.fit()
    np.testing.assert_allclose(fit.bse, STD_ERRORS, rtol=0.2)
    assert "vary far less than the data" in words(fit.check(20, seed=2))
    with pytest.warns(MomentWarning, match="the data vary .* times as much"):
        assert not estimator.fit(cov_type="simulated").check(20, seed=2).passed


@pytest.mark.slow
def test_a_rejected_model_gets_the_spread_over_samples():
    """The data are a moving average of uniform shocks, whose squares vary less than the model's."""

    def fit(seed, **options):
        y = lfilter([1, 0.8], [1], np.random.default_rng(seed).uniform(-1, 1, 400))
        return simest.SMM(y, autoregression(), lambda y: statistics(y, 2), seed=seed + 100).fit(**options)

    spread = np.std([fit(seed, weights="identity", cov_reps=20, misspecified=False).params for seed in range(100)], 0)
    fits = [fit(seed, weights="identity") for seed in range(5)]
    np.testing.assert_allclose(np.median([one.bse for one in fits], axis=0), spread, rtol=3.5 / np.sqrt(200))
    assert "VAR" in fits[0].bootstrap(5, seed=1).scheme


def test_a_small_share_of_the_series_variance_keeps_the_parametric_bootstrap(series):
    """The model has under half of the data's variance, so the data's own has a small part in the standard errors."""

    def simulate(params, shocks):
        return params["mu"] + lfilter([0.65], [1, -0.5], shocks)

    model = simest.Model(simulate, {"mu": 0.0}, dynamic=True)
    fit = simest.SMM(series, model, lambda y: [y.mean()], seed=1).fit()
    assert "data sets) with" in words(fit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReplicationWarning)
        assert fit.bootstrap(5, seed=2).scheme == "parametric"


def test_volatility_clustering_is_not_resampled_away():
    def sample(seed):
        log_variance, shocks = np.random.default_rng(seed).standard_normal((2, 2000))
        return np.exp(lfilter([0.2], [1, -0.9], log_variance)) * shocks

    def moments(y):
        return [y.mean(), np.abs(y).mean(), statistics(y)[2], statistics(np.abs(y))[2]]

    fit = simest.SMM(sample(0), autoregression(), moments, seed=1).fit(weights="diagonal")
    spread = np.std([np.abs(sample(seed)).mean() for seed in range(200)])
    assert np.sqrt(fit.moment_cov.iloc[1, 1]) == pytest.approx(spread, rel=0.3)


def test_a_fixed_path_is_not_taken_for_noise():
    path = 10 * np.sin(np.linspace(0, np.pi, 100)) ** 4
    model = simest.Model(lambda p, e: p["a"] * path + e, {"a": 0.5}, dynamic=True)
    fit = simest.SMM(model.generate({"a": 1.0}, 100, seed=0), model, lambda y: [y.mean()], seed=1).fit()
    assert fit.bse["a"] == pytest.approx(np.sqrt(1.1 / 100) / path.mean(), rel=3.5 / np.sqrt(800))


def test_a_lagged_response_to_a_regressor_is_no_fixed_path():
    """The data's shocks are three times the model's."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(600)
    model = simest.Model(lambda p, e, x: lfilter([1], [1, -0.6], p["b"] * x + e), {"b": 1.0}, dynamic=True)
    y = lfilter([1], [1, -0.6], 5 * x + 3 * rng.standard_normal(600))
    fit = simest.SMM(y, model, lambda y, x: [np.mean(x[1:] * (y[1:] - 0.6 * y[:-1]))], exog=x, seed=1).fit()
    assert fit.bse["b"] == pytest.approx(np.sqrt(9.1 / (x @ x)), rel=3.5 * np.sqrt(1 / 800 + 1 / 1200))


@pytest.mark.parametrize("spread", [0.2, 0.25, 0.5])
def test_moments_may_refuse_what_a_var_builds(spread):
    class NotAPrice(Exception):
        pass

    def moments(prices):
        if (prices <= 0).any():
            raise NotAPrice
        return statistics(np.log(prices))

    def simulate(params, shocks):
        return np.exp(params["mu"] + lfilter([params["s"]], [1, -params["rho"]], standardised(shocks)))

    model = simest.Model(simulate, {"mu": 0.0, "rho": 0.3, "s": 0.3}, bounds=BOUNDS, dynamic=True)
    prices = np.exp(lfilter([spread], [1, -0.5], np.random.default_rng(0).standard_normal(NOBS)))
    assert simest.SMM(prices, model, moments, seed=1).fit().bse["mu"] == pytest.approx(spread * STD_ERRORS[0], rel=0.3)


def test_a_warning_of_the_covariance_stands_in_the_summary_and_the_comparison():
    y = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(2000))
    estimator = simest.SMM(y, autoregression(), lambda y: [y.mean(), y.std(), statistics(y, 5)[-1]], seed=1)
    with pytest.warns(ReplicationWarning, match="joins between blocks") as caught:
        fit = estimator.fit(cov_type=CircularBlock(15))
    for text in (fit.summary(), simest.compare([fit])):
        assert all(words(warning.message) in words(text) for warning in caught)


def test_a_missing_j_test_has_its_reason_in_the_summary_and_the_comparison():
    y = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(200))

    def autocovariances(y):
        z = y - y.mean()
        return [y.mean(), *(np.mean(z[lag:] * z[: len(z) - lag]) for lag in range(24))]

    estimator = simest.SMM(y, autoregression(), autocovariances, seed=1)
    fit = estimator.fit(weights="diagonal", cov_type=CircularBlock(25))
    assert np.isnan(fit.j_test().pvalue)
    for text in (fit.summary(), simest.compare([fit])):
        assert words(fit.j_test().note) in words(text)
        assert "misspecified=True" in words(text)


def test_clustered_volatility_that_the_model_lacks_widens_the_errors():
    def sample(seed):
        rng = np.random.default_rng(seed)
        volatility = np.exp(lfilter([0.15], [1, -0.9], rng.standard_normal(4 * NOBS)))
        return lfilter([1], [1, -0.5], volatility * rng.standard_normal(4 * NOBS))

    spread = np.std([np.std(y[1:] - 0.5 * y[:-1]) for y in map(sample, range(1, 400))])
    fit = simest.SMM(sample(0), autoregression(), statistics, seed=1).fit()
    # Sixty blocks of such heavy tails give a standard error to about an eighth.
    assert fit.bse["s"] == pytest.approx(spread, rel=0.35)

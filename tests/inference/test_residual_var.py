import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

from simest.inference import ResidualVAR, bootstrap_statistic

SLOPES = np.array([[0.5, 0.3], [-0.2, 0.4]])


@pytest.fixture
def frame():
    shocks = np.random.default_rng(0).standard_normal((600, 2)) @ [[1, 0.5], [0, 1]]
    values = np.zeros((600, 2))
    for period in range(2, 600):
        values[period] = 1 + SLOPES @ values[period - 1] - 0.3 * values[period - 2] + shocks[period]
    return pd.DataFrame(values, columns=["output", "prices"])


def coefficients(frame):
    values = frame[["output", "prices"]].to_numpy()
    regressors = np.column_stack([np.ones(len(values) - 2), values[1:-1], values[:-2]])
    return np.linalg.lstsq(regressors, values[2:], rcond=None)[0].ravel()


def test_the_coefficients_spread_as_statsmodels_says(frame):
    boot = bootstrap_statistic(frame, coefficients, ResidualVAR(2), reps=400, seed=1)
    errors = VAR(frame.to_numpy()).fit(2).stderr.ravel()
    np.testing.assert_allclose(boot.bse, errors, rtol=3.5 / np.sqrt(800))
    assert (np.abs(boot.bias) < (3.5 / np.sqrt(400) + 0.1) * errors).all()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_automatic_order_is_akaikes_in_any_units(frame, scale):
    order = VAR(frame.to_numpy()).select_order(12).aic
    assert bootstrap_statistic(frame * [scale, 1], coefficients, ResidualVAR(), reps=2, seed=1).scheme == (
        f"VAR({order}) residuals"
    )


@pytest.mark.parametrize("lags", [-1, 1.5, "two", True])
def test_the_order_is_a_count(lags):
    with pytest.raises(ValueError, match="lags"):
        ResidualVAR(lags)


def test_holes_and_too_many_lags_are_refused(frame):
    with pytest.raises(ValueError, match="too few for a VAR"):
        bootstrap_statistic(frame, coefficients, ResidualVAR(250), seed=1)
    frame.iloc[3, 0] = np.nan
    with pytest.raises(ValueError, match="without missing values"):
        bootstrap_statistic(frame, lambda frame: frame.mean(), ResidualVAR(2), seed=1)


def test_clustered_volatility_is_kept():
    nobs, persistence, variance = 8000, 0.9, 0.4
    rng = np.random.default_rng(0)
    log_variance = lfilter([np.sqrt(variance * (1 - persistence**2))], [1, -persistence], rng.normal(size=nobs))
    y = np.exp(log_variance / 2) * rng.normal(size=nobs)
    autocovariances = np.exp(variance) * np.expm1(variance * persistence ** np.arange(1, 200))
    long_run = 3 * np.exp(2 * variance) - np.exp(variance) + 2 * autocovariances.sum()
    boot = bootstrap_statistic(y, np.var, ResidualVAR(1), reps=300, seed=1)
    # Ninety blocks of such heavy tails give a standard error to about a tenth.
    assert boot.bse.item() == pytest.approx(np.sqrt(long_run / nobs), rel=0.3)

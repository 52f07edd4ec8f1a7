"""True or pseudo-true models in which identification is weak or a bound is near.

Each design is a function of a generator. It returns an estimator, the options of its fit, and the true values.
"""

import numpy as np
from scipy import special
from scipy.signal import lfilter

import simest
from simest import Model, Normal

SHARE = (0, 1)


def _sampled(model, truth, nobs, moments, rng, **options):
    return simest.SMM(model.generate(truth, nobs, seed=rng), model, moments, seed=rng), options, truth


def _earnings(params, shocks):
    rho = params["rho"]
    lasting = shocks[..., 1:5].copy()
    for year in range(1, 4):
        lasting[..., year] = rho * lasting[..., year - 1] + np.sqrt(1 - rho**2) * lasting[..., year]
    sd = {name: np.sqrt(params[name]) for name in ("fixed", "lasting", "noise")}
    return sd["fixed"] * shocks[..., :1] + sd["lasting"] * lasting + sd["noise"] * shocks[..., 5:]


def _autocovariances(panel):
    n_years = panel.shape[1]
    return np.column_stack([np.mean(panel[:, : n_years - lag] * panel[:, lag:], axis=1) for lag in range(n_years)])


def fixed_or_lasting(rng):
    """Four years of earnings can hardly tell a fixed effect from shocks that last."""
    start = {"fixed": 0.1, "lasting": 0.1, "rho": 0.6, "noise": 0.05}
    bounds = {"fixed": SHARE, "lasting": SHARE, "rho": (0, 0.995), "noise": SHARE}
    model = Model(_earnings, start, bounds=bounds, shocks=Normal(9), vectorized=True)
    return _sampled(model, {"fixed": 0.08, "lasting": 0.12, "rho": 0.85, "noise": 0.05}, 1000, _autocovariances, rng)


def _random_walk(params, shocks):
    walk, fixed, noise = np.split(shocks, [6, 7], axis=-1)
    sd = {name: np.sqrt(value) for name, value in params.items()}
    return sd["walk"] * np.cumsum(walk, axis=-1) + sd["fixed"] * fixed + sd["noise"] * noise


def variance_near_zero(rng):
    def moments(panel):
        return np.column_stack([panel**2, np.mean(panel[:, :-1] * panel[:, 1:], axis=1)])

    start = {"walk": 0.05, "fixed": 0.1, "noise": 0.1}
    model = Model(_random_walk, start, bounds=dict.fromkeys(start, SHARE), shocks=Normal(13), vectorized=True)
    return _sampled(model, {"walk": 0.1, "fixed": 0.005, "noise": 0.1}, 300, moments, rng)


def weak_factor(rng):
    def simulate(params, shocks):
        loadings = np.sqrt(params["v"]) * np.array([1, params["b"], params["c"]])
        return loadings * shocks[..., :1] + shocks[..., 1:]

    def moments(measures):
        return np.column_stack([measures**2, measures * np.roll(measures, -1, axis=1)])

    bounds = {"v": (0, 3), "b": (-5, 5), "c": (-5, 5)}
    model = Model(simulate, dict.fromkeys(bounds, 0.5), bounds=bounds, shocks=Normal(4), vectorized=True)
    return _sampled(model, {"v": 0.12, "b": 1.0, "c": 0.5}, 500, moments, rng)


def cancelling_roots(rng):
    def simulate(params, shocks):
        return lfilter([1, params["ma"]], [1, -params["ar"]], shocks)

    def moments(series):
        lags = np.lib.stride_tricks.sliding_window_view(series, 5)[:, ::-1]
        return lags * lags[:, :1]

    bounds = {"ar": (-0.9, 0.9), "ma": (-0.9, 0.9)}
    model = Model(simulate, {"ar": 0.3, "ma": 0.0}, bounds=bounds, dynamic=True, burn=50, vectorized=True)
    return _sampled(model, {"ar": 0.5, "ma": -0.4}, 400, moments, rng)


def decay(params):
    return params["b"] * params["rho"] ** np.arange(10)


def geometric(rng, b):
    """Ten published moments b ρʲ with standard errors of one. With b = 0, nothing identifies ρ."""
    truth = {"b": b, "rho": 0.5}
    observed = decay(truth) + rng.standard_normal(10)
    start = {"b": 1.0, "rho": 0.3}
    return simest.SMM.from_moments(observed, decay, start, cov=np.eye(10), bounds={"rho": SHARE}, seed=rng), {}, truth


def saturation(rng):
    """Returns that level off beyond the doses that were tried, under weights that are not optimal."""
    doses = np.array([0.5, 1, 2, 3, 4, 6])
    errors = 0.04 + 0.02 * doses
    correlations = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))
    cov = correlations * np.outer(errors, errors)

    def returns(params):
        return params["top"] * doses / (params["half"] + doses)

    truth = {"top": 2.0, "half": 8.0}
    observed = rng.multivariate_normal(returns(truth), cov)
    bounds = {"top": (0, 50), "half": (0.1, 200)}
    estimator = simest.SMM.from_moments(observed, returns, {"top": 1.0, "half": 2.0}, cov=cov, bounds=bounds, seed=rng)
    return estimator, {"weights": "identity"}, truth


def repeated_choices(rng):
    """Three discrete choices by each of 400 people, whose tastes hardly differ. The moments have steps."""

    def simulate(params, shocks):
        return params["mean"] + np.sqrt(params["tastes"]) * shocks[..., :1] + shocks[..., 1:] > 0

    def moments(choices):
        return choices.sum(axis=1, keepdims=True) == np.arange(3)

    model = Model(simulate, {"mean": 0.0, "tastes": 0.5}, bounds={"tastes": (0, 5)}, shocks=Normal(4), vectorized=True)
    return _sampled(model, {"mean": 0.3, "tastes": 0.04}, 400, moments, rng)


def rejected_decay(rng):
    """b ρʲ with a misfit of five standard errors that no parameters explain, so J rejects."""
    truth = {"b": 4.0, "rho": 0.6}
    lags = np.arange(10)
    slopes = np.column_stack([truth["rho"] ** lags, lags * truth["rho"] ** lags])
    misfit = (-1.0) ** lags
    misfit -= slopes @ np.linalg.lstsq(slopes, misfit, rcond=None)[0]
    observed = decay(truth) + 5 * misfit / np.linalg.norm(misfit) + rng.standard_normal(10)
    start = {"b": 1.0, "rho": 0.3}
    return simest.SMM.from_moments(observed, decay, start, cov=np.eye(10), bounds={"rho": SHARE}, seed=rng), {}, truth


def top_share(fixed, lasting, noise, **_):
    """The share of earnings above 0.5 in `fixed_or_lasting`, which depends only on the total variance."""
    return special.ndtr(-0.5 / np.sqrt(fixed + lasting + noise))

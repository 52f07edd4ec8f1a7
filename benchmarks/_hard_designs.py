"""Designs in which textbook standard errors fail. Each returns an estimator and the true or pseudo-true values."""

import functools

import numpy as np
from scipy import optimize, stats
from scipy.signal import lfilter

import simest

POSITIVE = (0, None)


def as_rows(moments):
    return moments


def as_statistics(moments):
    """Return only the means of the contributions, as a function of regressions or quantiles would."""

    def means(*data):
        rows = moments(*data)
        return np.ones(len(rows)) @ rows / len(rows)

    return simest.auxiliary.Moments(means, returns="statistics")


def powers(y, highest):
    return np.column_stack([y**power for power in range(1, highest + 1)])


def earnings(rng, periods, nobs, shocks="standard_normal", form=as_rows):
    """A permanent effect and an AR(1), matched on all autocovariances."""

    def simulate(params, shocks):
        transitory = params["s"] * shocks[..., 1:]
        transitory[..., 0] /= np.sqrt(1 - params["rho"] ** 2)
        return params["sa"] * shocks[..., :1] + lfilter([1], [1, -params["rho"]], transitory)

    truth = {"sa": 0.5, "rho": 0.5, "s": 0.5}
    bounds = {"sa": POSITIVE, "rho": (-0.99, 0.99), "s": POSITIVE}
    model = simest.Model(simulate, truth, bounds=bounds, shocks=simest.Normal(periods + 1), vectorized=True)
    size = (nobs, periods + 1)
    y = simulate(truth, rng.standard_t(6, size) / 1.5**0.5 if shocks == "t" else rng.standard_normal(size))
    first, second = np.triu_indices(periods)
    return simest.SMM(y, model, form(lambda y: y[:, first] * y[:, second]), seed=rng), truth


def few_clusters(rng, n_groups, n_moments, form=as_rows):
    def simulate(params, shocks):
        return params["mu"] + 0.5 * shocks["group"][..., None] + shocks["row"]

    shocks = {"group": simest.Normal(per="group"), "row": simest.Normal(n_moments)}
    model = simest.Model(simulate, {"mu": 0.0}, shocks=shocks)
    groups = np.repeat(np.arange(n_groups), 10)
    y = model.generate({"mu": 0.0}, groups=groups, seed=rng)
    return simest.SMM(y, model, form(lambda y: y), groups=groups, n_sim=2, seed=rng), {"mu": 0.0}


def unequal_clusters(rng, n_groups, moments=lambda y: y[:, None], form=as_rows):
    """Lognormal sizes, like those of the American states."""
    sizes = 20 * np.exp(1.2 * stats.norm.ppf((np.arange(n_groups) + 0.5) / n_groups) - 0.72)
    groups = np.repeat(np.arange(n_groups), np.maximum(3, sizes).astype(int))
    shocks = {"group": simest.Normal(per="group"), "row": simest.Normal()}
    model = simest.Model(lambda p, e: p["mu"] + 0.7 * e["group"] + e["row"], {"mu": 0.0}, shocks=shocks)
    y = model.generate({"mu": 0.0}, groups=groups, seed=rng)
    return simest.SMM(y, model, form(moments), groups=groups, n_sim=5, seed=rng), {"mu": 0.0}


def _lognormal_model(start):
    return simest.Model(lambda p, e: np.exp(p["mu"] + p["s"] * e), start, bounds={"s": POSITIVE}, vectorized=True)


def lognormal(rng, form=as_rows):
    truth = {"mu": 1.0, "s": 1.0}
    return simest.SMM(rng.lognormal(1, 1, 1000), _lognormal_model(truth), form(lambda y: powers(y, 3)), seed=rng), truth


def skewed_regression(rng, form=as_rows):
    """A lognormal regressor and its powers as instruments, so that a few rows have high leverage."""

    def simulate(params, shocks, x):
        return params["a"] + params["b"] * x + params["s"] * np.sqrt(x) * shocks

    def moments(y, x):
        return np.column_stack([y, y * x, y * x**2, y * np.log(x), y**2 / x])

    truth = {"a": 1.0, "b": 0.5, "s": 1.0}
    x = rng.lognormal(0, 1, 150)
    model = simest.Model(simulate, truth, bounds={"s": POSITIVE})
    return simest.SMM(simulate(truth, rng.standard_normal(150), x), model, form(moments), exog=x, seed=rng), truth


def impulse_responses(rng):
    """Twelve responses of an AR(2), which are functions of three numbers."""

    def responses(y):
        slopes, squares = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:], rcond=None)[:2]
        return lfilter([np.sqrt(squares[0] / len(y))], [1, *-slopes], np.eye(12)[0])

    truth = {"rho": 0.8, "s": 1.0}
    model = simest.Model(
        lambda p, e: lfilter([p["s"]], [1, -p["rho"]], e),
        {"rho": 0.5, "s": 1.0},
        bounds={"rho": (-1, 1), "s": POSITIVE},
        dynamic=True,
        burn=200,
    )
    return simest.SMM(model.generate(truth, 300, seed=rng), model, responses, seed=rng), truth


def _autoregression(shocks, rho):
    shocks = shocks.copy()
    shocks[..., 0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def slow_component(rng, form=as_rows):
    """White noise, and an AR(1) with coefficient 0.95 that has 9% of the variance."""

    def simulate(params, shocks):
        return params["mu"] + 0.1 * _autoregression(shocks[..., 0], 0.95) + params["s"] * shocks[..., 1]

    truth = {"mu": 0.0, "s": 1.0}
    model = simest.Model(
        simulate, truth, bounds={"s": POSITIVE}, shocks=simest.Normal(2), dynamic=True, vectorized=True
    )
    y = simulate(truth, rng.standard_normal((300, 2)))
    return simest.SMM(y, model, form(lambda y: powers(y, 2)), n_sim=5, seed=rng), truth


def stochastic_volatility(rng):
    """The residuals of a distributed lag keep a weak and long dependence."""
    truth = {"intercept": 0.0, "phi": 0.9, "sigma2": 0.13}
    model = simest.models.StochasticVolatility()
    y = model.generate(truth, 4000, seed=rng)
    return simest.IndirectInference(y, model, simest.auxiliary.DistributedLag(), n_sim=4, seed=rng), truth


def noisier_model(rng, form=as_rows):
    """Uniform data, whose squares vary less than those of the normal model."""
    truth = {"mu": 0.0, "s": 1.0}
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, truth, bounds={"s": POSITIVE}, vectorized=True)
    return simest.SMM(
        rng.uniform(-(3**0.5), 3**0.5, 1000), model, form(lambda y: powers(y, 2)), n_sim=1, seed=rng
    ), truth


def near_unit_root(rng, form=as_rows):
    def simulate(params, shocks):
        return params["mu"] + params["s"] * _autoregression(shocks, params["rho"])

    def moments(y):
        return np.column_stack([y[2:], y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]])

    truth = {"mu": 0.0, "rho": 0.98, "s": 1.0}
    bounds = {"rho": (-0.999, 0.999), "s": POSITIVE}
    model = simest.Model(simulate, truth | {"rho": 0.8}, bounds=bounds, dynamic=True, vectorized=True)
    return simest.SMM(simulate(truth, rng.standard_normal(300)), model, form(moments), seed=rng), truth


def persistent_mean(rng):
    """Forty years of monthly interest rates."""
    truth = {"mu": 6.0, "kappa": 0.2, "sigma2": 0.5}
    model = simest.models.CIR(dt=1 / 12, substeps=4)
    return simest.IndirectInference(model.generate(truth, 480, seed=rng), model, n_sim=5, seed=rng), truth


def sparse_bins(rng, n_bins, form=as_rows):
    cuts = np.linspace(-6, 8, n_bins + 1)
    truth = {"mu": 1.0, "s": 2.0}
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, truth, bounds={"s": POSITIVE})

    def shares(y):
        return (y[:, None] > cuts[:-1]) & (y[:, None] <= cuts[1:])

    return simest.SMM(rng.normal(1, 2, 500), model, form(shares), seed=rng), truth


def parabola(rng, miss, form=as_rows):
    """The moments (a, a²) miss the second mean, and the pseudo-true a is zero."""
    model = simest.Model(
        lambda p, e: np.array([p["a"], p["a"] ** 2]) + e, {"a": 0.3}, shocks=simest.Normal(2), vectorized=True
    )
    return simest.SMM(rng.normal([0, miss], 1, (4000, 2)), model, form(lambda y: y), seed=rng), {"a": 0.0}


def noisy_derivative(rng, y=None, form=as_rows):
    """The missed moment has a derivative of zero, which the simulations measure with much noise."""

    def simulate(params, shocks):
        return np.column_stack([params["a"] + shocks[:, 0], shocks[:, 1] + 5 * params["a"] * shocks[:, 2]])

    if y is None:
        y = rng.normal([0, 1], 1, (2000, 2))
    model = simest.Model(simulate, {"a": 0.1}, shocks=simest.Normal(3))
    return simest.SMM(y, model, form(lambda y: y), seed=rng), {"a": 0.0}


def _pseudo_true(contributions, population, start, weights):
    """Minimise the population's criterion. The contributions are those of a fine grid of quantiles."""
    cov = np.cov(contributions.T)
    inverted = {"optimal": cov, "diagonal": np.diag(cov.diagonal()), "identity": np.eye(len(cov))}[weights]
    root = np.linalg.inv(np.linalg.cholesky(inverted))
    target = contributions.mean(axis=0)
    return optimize.least_squares(lambda t: root @ (target - population(*t)), start, xtol=1e-14, ftol=1e-14).x


def _logs_and_powers(y):
    return np.column_stack([y, np.log(y), y**2, np.log(y) ** 2])


@functools.cache
def _lognormal_of_gamma(weights):
    def population(mu, s):
        return np.array([np.exp(mu + s**2 / 2), mu, np.exp(2 * mu + 2 * s**2), mu**2 + s**2])

    grid = 1.5 * stats.gamma.ppf((np.arange(400_000) + 0.5) / 400_000, 2)
    return _pseudo_true(_logs_and_powers(grid), population, [0.8, 0.6], weights)


def gamma_data(rng, weights, form=as_rows):
    """A lognormal model of gamma data."""
    truth = dict(zip(("mu", "s"), _lognormal_of_gamma(weights), strict=True))
    model = _lognormal_model({"mu": 0.8, "s": 0.6})
    return simest.SMM(rng.gamma(2, 1.5, 2000), model, form(_logs_and_powers), seed=rng), truth


CUTS = np.array([0.2, 0.5, 1.0, 2.0, 3.0])


@functools.cache
def _normal_of_exponential(weights):
    grid = stats.expon.ppf((np.arange(400_000) + 0.5) / 400_000)
    return _pseudo_true(grid[:, None] < CUTS, lambda mu, s: stats.norm.cdf(CUTS, mu, s), [1, 1], weights)


def exponential_shares(rng, weights, y=None, form=as_rows):
    """A normal model of exponential data, matched on shares, which are step functions of the parameters."""
    truth = dict(zip(("mu", "s"), _normal_of_exponential(weights), strict=True))
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, {"mu": 1.0, "s": 1.0}, bounds={"s": POSITIVE})
    if y is None:
        y = rng.exponential(size=2000)
    return simest.SMM(y, model, form(lambda y: y[:, None] < CUTS), seed=rng), truth


def exponential_quantiles(rng):
    """The same, matched on quantiles with identity weights, which regress them on the normal's."""
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    s, mu = np.polyfit(stats.norm.ppf(levels), stats.expon.ppf(levels), 1)
    model = simest.Model(lambda p, e: p["mu"] + p["s"] * e, {"mu": 1.0, "s": 1.0}, bounds={"s": POSITIVE})
    return simest.SMM(rng.exponential(size=2000), model, lambda y: np.quantile(y, levels), seed=rng), {"mu": mu, "s": s}


def wrong_dynamics(rng, form=as_rows):
    """An AR(1) model of MA(1) data, matched on three autocovariances with identity weights."""
    observed = np.array([1.64, 0.8, 0.0])
    solution = optimize.least_squares(lambda t: observed - t[0] * t[1] ** np.arange(3), [1, 0.5], xtol=1e-14).x
    truth = dict(zip(("variance", "rho"), solution, strict=True))

    def simulate(params, shocks):
        return np.sqrt(params["variance"] * (1 - params["rho"] ** 2)) * _autoregression(shocks, params["rho"])

    def moments(y):
        return np.column_stack([y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]])

    model = simest.Model(simulate, truth, bounds={"variance": POSITIVE, "rho": (-1, 1)}, dynamic=True, vectorized=True)
    return simest.SMM(lfilter([1, 0.8], 1, rng.standard_normal(1001))[1:], model, form(moments), seed=rng), truth

"""Smooth least-squares problems with any number of parameters. Each returns its residuals and a start."""

import numpy as np
from scipy import special


def valley(k):
    return lambda x: np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]], np.resize([-1.2, 1.0], k)


def chain(k):
    def residuals(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    return residuals, -np.ones(k)


def integral_equation(k):
    t = np.arange(1, k + 1) / (k + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t)) / (2 * k + 2)
    return lambda x: x + kernel @ (x + t + 1) ** 3, t * (t - 1)


def market_shares(k):
    """Mean utilities that give the shares of a logit with random tastes."""
    rng = np.random.default_rng(0)
    tastes = rng.normal(size=(50, 3)) @ rng.normal(size=(3, k))

    def log_shares(x):
        return np.log(special.softmax(np.pad(x + tastes, ((0, 0), (1, 0))), axis=1)[:, 1:].mean(axis=0))

    observed = log_shares(rng.normal(-4, 1, k))
    return lambda x: log_shares(x) - observed, np.full(k, -3.0)


def factor_loadings(k):
    """The covariances of one factor at three distances, with noise."""
    rng = np.random.default_rng(0)

    def products(x):
        return np.concatenate([x * np.roll(x, distance) for distance in (0, 1, 2)])

    observed = products(rng.uniform(0.5, 2, k)) + 0.01 * rng.normal(size=3 * k)
    return lambda x: products(x) - observed, np.ones(k)


def counts(k):
    """Dense exponential means, with noise."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2 * k, k)) / np.sqrt(k)
    observed = np.exp(design @ rng.normal(0, 0.7, k)) + 0.01 * rng.normal(size=2 * k)
    return lambda x: np.exp(design @ x) - observed, np.zeros(k)


def saturating(k):
    """Each pair is a ceiling and a half-way dose, which ceases to matter as it runs off."""
    rng = np.random.default_rng(0)
    doses = np.array([[0.3], [1.0], [3.0]])

    def responses(x):
        return (x[::2] * doses / (np.exp(x[1::2]) + doses)).ravel()

    observed = responses(rng.uniform(0.5, 1.5, k))
    return lambda x: responses(x) - observed, np.resize([3.0, -1.0], k)


def waves(k):
    order = np.arange(1, k + 1)
    return lambda x: k - np.cos(x).sum() + order * (1 - np.cos(x)) - np.sin(x), np.full(k, 1 / k)


PROBLEMS = [valley, chain, integral_equation, market_shares, factor_loadings, counts, saturating, waves]

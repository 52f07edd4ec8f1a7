"""The compiled simulators against their recursions, written out in plain Python."""

import numba
import numpy as np
import pytest
from scipy import signal

from simest._utils.vector_math import exp2, log2
from simest.models._arma_kernels import arma
from simest.models._diffusion_kernels import _near_zero, positive_diffusion


def test_the_series_have_the_precision_of_the_library_functions():
    apply = numba.njit(lambda f, values: np.array([f(value) for value in values]))
    rng = np.random.default_rng(0)
    powers = np.concatenate([rng.uniform(-1000, 1000, 5000), rng.uniform(-1, 1, 5000), [0, 0.5, -0.5, 1e-12]])
    np.testing.assert_allclose(apply(exp2, powers), np.exp2(powers), rtol=1e-15)
    np.testing.assert_allclose(apply(log2, np.exp2(powers)), np.log2(np.exp2(powers)), rtol=1e-15)
    assert apply(exp2, np.array([-5000.0, 5000.0])).tolist() == [0, np.inf]


@pytest.mark.parametrize("periods", [1, 2, 3, 50, 51])
def test_a_first_order_autoregression_is_the_linear_filter(periods):
    shocks = np.random.default_rng(0).standard_normal((2, periods))
    drive = 2 * shocks / np.where(np.arange(periods), 1, np.sqrt(1 - 0.8**2))
    expected = 3 + signal.lfilter([1], [1, -0.8], drive)
    np.testing.assert_allclose(arma(np.array([[3.0, 0.8, 4.0]]), 1, 0, shocks)[0], expected, atol=1e-13)


def euler(mu, kappa, gamma, sigma2, level, shocks, step):
    path = [level]
    for period in shocks:
        for shock in period:
            mean, spread = level + kappa * (mu - level) * step, np.sqrt(sigma2 * step) * level**gamma
            level = mean + spread * shock if spread <= 0.12 * mean else _near_zero(mean, spread, shock)
        path.append(level)
    return path


@pytest.mark.parametrize("periods", [1, 7, 601])
@pytest.mark.parametrize("theta", [(0.1, 2.0, 0.01), (0.1, 0.01, 1e-4), (0.1, 2.0, 0.05), (5.0, 1.0, 1.3, 0.01)])
def test_stretches_and_lanes_give_the_one_long_run(theta, periods):
    rng = np.random.default_rng(0)
    thetas = np.array([theta, np.multiply(theta, 1.1), np.multiply(theta, 0.9)])
    shocks, first = rng.standard_normal((7, periods, 4)), theta[0] * rng.uniform(0.5, 2, (3, 7))
    together = positive_diffusion(thetas, first, shocks, 0.25)
    for i, s in ((0, 0), (1, 3), (2, 6)):
        mu, kappa, *gamma, sigma2 = thetas[i]
        expected = euler(mu, kappa, *gamma or [0.5], sigma2, first[i, s], shocks[s], 0.25)
        np.testing.assert_allclose(together[i, s], expected, rtol=1e-10)
        alone = positive_diffusion(thetas[i : i + 1], first[i : i + 1, s : s + 1].copy(), shocks[s : s + 1], 0.25)
        np.testing.assert_array_equal(alone[0, 0], together[i, s])

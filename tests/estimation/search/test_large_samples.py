"""A very large sample may be searched with a few data sets, but its answers are those of all of them."""

import numpy as np
import pytest
from scipy import optimize

import simest

N_SIM = 10


def fit_and_minimum(y, transform, moments, start):
    """Return a fit, SciPy's minimum of its criterion, and the sandwich's standard errors there."""
    shocks = []

    def simulate(params, e):
        if len(shocks) < N_SIM:
            shocks.append(e)
        return transform(params["mu"] + params["sigma"] * e)

    fit = simest.SMM(y, simest.Model(simulate, start), moments, n_sim=N_SIM, seed=1).fit()
    root = np.linalg.cholesky(fit.weight_matrix).T
    observed = moments(y).mean(axis=0)

    def residuals(theta):
        simulated = [moments(transform(theta[0] + theta[1] * e)).mean(axis=0) for e in shocks]
        return root @ (np.mean(simulated, axis=0) - observed)

    exact = optimize.least_squares(residuals, fit.params, x_scale=fit.bse, ftol=1e-12)
    sensitivity = np.linalg.pinv(exact.jac) @ root
    return fit, exact.x, np.sqrt(np.diag(sensitivity @ fit.moment_cov.to_numpy() @ sensitivity.T))


def test_a_very_large_sample_gets_the_minimum_and_its_sandwich(powers):
    y = np.random.default_rng(0).normal(0.3, 1.2, 500_000)
    fit, minimum, std_errors = fit_and_minimum(y, lambda index: index, powers, {"mu": 0.0, "sigma": 1.0})
    assert fit.converged
    assert fit.n_simulations < N_SIM * fit.n_evaluations
    assert (np.abs(fit.params - minimum) < 0.05 * std_errors).all()
    np.testing.assert_allclose(fit.bse, std_errors, rtol=0.05)


@pytest.mark.slow
def test_a_model_that_misses_the_data_ends_at_the_minimum_of_all_data_sets():
    def moments(y):
        return np.column_stack([y, y * y, y * y * y, np.log(y)])

    y = np.random.default_rng(0).gamma(4, 0.25, 200_000)
    fit, minimum, _ = fit_and_minimum(y, np.exp, moments, {"mu": 0.0, "sigma": 0.4})
    assert (np.abs(fit.params - minimum) < 0.05 * fit.bse).all()

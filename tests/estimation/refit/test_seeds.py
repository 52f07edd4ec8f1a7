"""A seed gives the replications that it gave in the last release.

The stored figures are that release's. Another search may end a little elsewhere, so they hold to a twentieth of a
standard error, whereas other random numbers move them by about a whole one.
"""

import numpy as np
import pytest

import simest

SEARCH = 0.05
# The share by which another way to take derivatives may move a standard error, and so a t ratio.
DERIVATIVES = 0.05
# Of mu and sigma, with 500 rows and one simulated data set.
STD_ERRORS = np.array([2, np.sqrt(2)]) * np.sqrt(2 / 500)


def two_moments(y):
    return np.column_stack([y, y * y])


@pytest.fixture
def estimator(y, normal, powers):
    return simest.SMM(y, normal, powers, n_sim=1, seed=1)


@pytest.fixture
def fit(estimator):
    return estimator.fit()


def assert_near(found, released, std_errors=1.0, rtol=0.0):
    np.testing.assert_allclose(np.asarray(found) / std_errors, np.divide(released, std_errors), rtol, SEARCH)


def test_the_fit(fit):
    assert_near(fit.params, [1.0378, 2.0688], STD_ERRORS)


def test_refine(estimator):
    assert_near(estimator.fit(refine=2).params, [0.9532, 1.9894], STD_ERRORS)


def test_the_bootstrap_of_rows(fit):
    released = [[1.1886, 2.1185], [1.1642, 2.1641], [1.2511, 2.238], [1.1017, 2.0968]]
    assert_near(fit.bootstrap(4, seed=2).draws, released, STD_ERRORS)


def test_the_bootstrap_of_blocks(fit):
    released = [[1.2406, 1.9817], [0.9383, 2.182], [1.13, 2.2602], [1.1539, 2.155]]
    assert_near(fit.bootstrap(4, scheme="stationary", seed=2).draws, released, STD_ERRORS)


def test_the_parametric_bootstrap(fit):
    released = [[1.2707, 2.089], [1.0726, 2.1522], [1.2574, 2.291], [1.0815, 2.0105]]
    assert_near(fit.bootstrap(4, scheme="parametric", seed=2).draws, released, STD_ERRORS)


def test_the_bootstrap_of_targets(y):
    def simulate_moments(params, rng):
        return two_moments(params["mu"] + params["sigma"] * rng.standard_normal(500)).mean(axis=0)

    targets = simest.Targets.from_data(y, two_moments)
    fit = simest.SMM.from_moments(targets, simulate_moments, {"mu": 0.0, "sigma": 1.0}, n_sim=1, seed=1).fit()
    released = [[0.9926, 2.0734], [1.0452, 1.9937], [0.9347, 2.1844], [0.7662, 1.975]]
    assert_near(fit.bootstrap(4, seed=2).draws, released, STD_ERRORS)


def test_the_parametric_bootstrap_test(fit):
    t_ratios = fit.bootstrap_test({"mu": 1.0}, reps=5, alternative="greater", seed=2).null_distribution
    assert_near(t_ratios, [-0.8092, -0.0199, 1.5434, -0.5225, -1.2611], rtol=DERIVATIVES)


def test_the_bootstrap_test_of_rows(fit):
    wald = fit.bootstrap_test({"mu": 1.0}, reps=5, scheme="iid", seed=2).null_distribution
    assert_near(np.sqrt(wald), [0.2056, 0.7526, 2.4596, 1.747, 1.0413], rtol=DERIVATIVES)


def distances(test):
    """The root of a criterion is a distance in standard errors."""
    return np.sqrt([test.statistic, *test.null_distribution])


def test_the_monte_carlo_test_of_a_complete_null(fit):
    test = fit.pmc_test({"mu": 1.0, "sigma": 2.0}, reps=5, seed=2)
    assert_near(distances(test), [1.4145, 0.5676, 2.5311, 1.0589, 1.1429, 0.9496])


def test_the_monte_carlo_test_of_a_partial_null(fit):
    test = fit.pmc_test({"mu": 1.0}, reps=5, seed=2)
    assert_near(distances(test), [0.789, 1.6182, 2.0353, 2.0335, 0.6247, 1.5917])


def test_a_counterfactual(fit):
    def mean_and_sd(y):
        return {"mean": y.mean(), "sd": y.std()}

    # All parameters are given, so that the figures rest on the draws alone.
    change = {"mu": 0.0, "sigma": 2.0}
    tables = [fit.counterfactual(mean_and_sd, change, n_sim=2, seed=seed) for seed in (None, 2)]
    found = [table["estimate"].xs("counterfactual", level="scenario") for table in tables]
    assert_near(found, [[0.0344, 2.0876], [-0.0261, 2.0163]], STD_ERRORS)


def test_a_study(fit):
    draws = fit.study().run(4, seed=2).draws
    released = [[1.1665, 1.9328], [1.0613, 2.2967], [0.9704, 2.1614], [0.9339, 2.1582]]
    assert_near(draws[["estimate[mu]", "estimate[sigma]"]], released, STD_ERRORS)

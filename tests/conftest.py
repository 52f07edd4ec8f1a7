import numpy as np
import pytest

import simest


@pytest.fixture
def y():
    return np.random.default_rng(0).normal(1.0, 2.0, 500)


@pytest.fixture
def normal():
    def simulate(params, shocks):
        return params["mu"] + params["sigma"] * shocks

    return simest.Model(simulate, {"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)})


@pytest.fixture
def powers():
    def moments(y):
        y = np.asarray(y).ravel()
        return np.column_stack([y, y * y, y * y * y])

    return moments


@pytest.fixture
def smm(y, normal, powers):
    return simest.SMM(y, normal, powers, n_sim=4, seed=1)


@pytest.fixture
def regression():
    """Data, regressors with a constant, and a linear model."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.standard_normal(400)])

    def simulate(params, shocks, x):
        return np.asarray(x) @ [params["a"], params["b"]] + params["sigma"] * shocks

    model = simest.Model(simulate, {"a": 0.0, "b": 1.0, "sigma": 2.0}, bounds={"sigma": (0, None)})
    return x @ [1.0, 3.0] + rng.standard_normal(400), x, model


@pytest.fixture
def assert_rate():
    """Check a frequency against its probability, within 3.5 binomial standard errors."""

    def check(events, probability):
        events = np.asarray(events, dtype=float)
        error = np.sqrt(probability * (1 - probability) / len(events))
        np.testing.assert_allclose(events.mean(axis=0), probability, rtol=0, atol=3.5 * error)

    return check


@pytest.fixture
def assert_calibrated(assert_rate):
    """Fit `reps` data sets. Intervals must cover, and standard errors and J must have their nominal size."""

    def check(fit, truth, reps):
        fits = [fit(np.random.default_rng([7, rep])) for rep in range(reps)]
        errors = np.array([results.params.to_numpy() for results in fits]) - truth
        ses = np.array([results.bse.to_numpy() for results in fits])
        assert_rate(np.abs(errors) < 1.96 * ses, 0.95)
        np.testing.assert_allclose((errors / ses).std(axis=0), 1, atol=3.5 / np.sqrt(2 * reps))
        if fits[0].j_test().df:
            assert_rate([results.j_test().pvalue < 0.05 for results in fits], 0.05)
        return errors

    return check

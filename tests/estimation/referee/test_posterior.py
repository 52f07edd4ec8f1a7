"""Quasi-posteriors against closed forms and numerical integration."""

import numpy as np
import pytest
from scipy import stats

import simest

VAGUE = {"mu": stats.norm(0, 100)}


def mean_of(observed, se=0.5, **options):
    count = len(observed)
    estimator = simest.SMM.from_moments(
        observed, lambda p: [p["mu"]] * count, {"mu": 1.0}, cov=se**2 * np.eye(count), seed=1, **options
    )
    return estimator.fit


def assert_moments(posterior, means, spreads):
    """Within the tenth of a standard deviation that the manual promises."""
    assert np.all(np.abs(posterior.draws.mean().to_numpy() - means) < 0.1 * spreads)
    assert np.all(np.abs(posterior.draws.std().to_numpy() - spreads) < 0.1 * spreads)


def test_a_normal_prior_is_conjugate():
    posterior = mean_of([2.0])().posterior({"mu": stats.norm(0, 1)}, draws=2000)
    assert_moments(posterior, 1.6, np.sqrt(0.2))
    assert posterior.draws.shape == (2000, 1)
    assert 500 < posterior.ess["mu"] <= 2000
    np.testing.assert_allclose(posterior.apply(lambda p: {"twice": 2 * p["mu"]})["twice"], 2 * posterior.draws["mu"])
    assert posterior.to_dict()["mu"].shape == (4, 500)
    assert "effective draws" in str(posterior.summary())
    assert posterior.plot().axes[0].get_xlabel() == "mu"


@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
def test_a_curved_ridge_agrees_with_numerical_integration():
    def moments(params):
        return np.array([params["a"] * params["b"], 0.1 * (params["a"] + params["b"])])

    observed = np.array([1.2, 0.27])
    bounds = {"a": (0.1, 5), "b": (0.1, 5)}
    results = simest.SMM.from_moments(
        observed, moments, {"a": 2.0, "b": 1.0}, cov=0.0064 * np.eye(2), bounds=bounds, seed=1
    ).fit()
    posterior = results.posterior({"a": stats.gamma(3, scale=0.5)})
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0.1, 5, 500)] * 2))
    weights = stats.gamma(3, scale=0.5).pdf(a) * stats.norm.pdf(moments({"a": a, "b": b}).T, observed, 0.08).prod(1)
    spreads = np.sqrt(np.cov([a, b], aweights=weights).diagonal())
    assert_moments(posterior, np.average([a, b], axis=1, weights=weights), spreads)
    assert posterior.n_evaluations <= 300


def test_the_simulation_noise_is_counted(y):
    model = simest.Model(lambda p, e: p["mu"] + 2 * e, {"mu": 0.0})
    results = simest.SMM(y, model, lambda y: y, n_sim=1, seed=1).fit()
    spread = np.sqrt((y.var() + 4) / len(y))
    assert_moments(results.posterior(VAGUE), results.params["mu"], spread)


def test_weights_that_are_not_efficient_are_corrected():
    posterior = mean_of([1.0, 1.4])(weights=[9.0, 1.0]).posterior(VAGUE)
    assert_moments(posterior, 1.2, 0.5 / np.sqrt(2))
    assert "not efficient" in str(posterior)


@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
def test_a_rejected_model_gets_its_robust_spread_or_is_refused():
    estimator = simest.SMM.from_moments(
        [0.0, 1.0], lambda p: [p["mu"], -(p["mu"] ** 2)], {"mu": 0.3}, cov=0.0025 * np.eye(2), seed=1
    )
    assert_moments(estimator.fit().posterior(VAGUE), 0.0, 0.05 / 3)
    with pytest.raises(ValueError, match="J rejects"):
        estimator.fit(misspecified=False).posterior(VAGUE)


def test_a_prior_against_the_data_is_reported():
    with pytest.warns(simest.exceptions.IdentificationWarning, match="conflict"):
        assert_moments(mean_of([8.0])().posterior({"mu": stats.norm(0, 0.5)}), 4.0, 0.5 / np.sqrt(2))


def test_a_seed_repeats_the_draws_on_workers_too():
    results = mean_of([2.0])()
    assert results.posterior(VAGUE, 400, seed=3).draws.equals(results.posterior(VAGUE, 400, seed=3, n_jobs=2).draws)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({}, ValueError, "flat prior needs finite bounds"),
        ({"mu": stats.uniform(-3, 1)}, ValueError, "outside its bounds"),
        ({"nu": stats.norm()}, ValueError, "nu"),
        ({"mu": stats.poisson(2)}, TypeError, "continuous distribution"),
    ],
)
def test_a_wrong_prior_is_refused(priors, error, message):
    with pytest.raises(error, match=message):
        mean_of([2.0], bounds={"mu": (0, None)})().posterior(priors)

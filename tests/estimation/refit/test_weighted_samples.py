"""Simulated outcomes are unrelated to the sampling weights, and the observed ones need not be."""

import numpy as np
import pytest

import simest
from simest.exceptions import MomentWarning, ReplicationWarning

MODEL = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})


def undersampled_tails(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=1500)
    chance = np.where(abs(y) > 1, 0.1, 1.0)
    kept = rng.random(1500) < chance
    return simest.SMM(y[kept], MODEL, lambda y: y, sample_weights=1 / chance[kept], n_sim=2, seed=seed + 1000)


@pytest.mark.slow
def test_the_monte_carlo_test_keeps_its_level_and_is_not_called_exact(assert_rate):
    tests = [undersampled_tails(seed).fit().pmc_test({"mu": 0.0}, reps=9, seed=seed) for seed in range(200)]
    assert_rate([test.pvalue <= 0.1 for test in tests], 0.1)
    assert "Exact" not in str(tests[0])


def test_what_rests_on_simulated_outcomes_warns_or_refuses():
    estimator = undersampled_tails(0)
    with pytest.warns(ReplicationWarning, match="unrelated to the sampling weights"):
        estimator.fit().bootstrap(5, scheme="parametric", seed=1)
    with pytest.warns(MomentWarning, match="rest on the model's variance"):
        fit = estimator.fit(cov_type="simulated")
    with pytest.raises(ValueError, match="sampling weights"):
        fit.pmc_test({"mu": 0.0}, reps=9, seed=1)

"""A very large sample gets the full search's answers, from fewer simulations."""

import numpy as np
import pandas as pd
import pytest

import simest
from simest.estimation._search import large_samples, searches
from simest.estimation._search.minimum import TOLERANCE


@pytest.fixture
def full_search(monkeypatch):
    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(searches, "from_few_sets", lambda *arguments: None)
            return work()

    return run


@pytest.mark.parametrize(("draws", "share"), [("pseudo", 0.6), ("antithetic", 1)])
def test_a_very_large_sample_is_searched_with_a_few_data_sets(normal, powers, full_search, draws, share):
    y = np.random.default_rng(0).normal(0.3, 1.2, 500_000)
    estimator = simest.SMM(y, normal, powers, draws=draws, seed=1)
    quick, full = estimator.fit(), full_search(estimator.fit)
    assert quick.converged
    assert quick.n_simulations < share * full.n_simulations
    # Derivatives from a million rows have a relative error of a few in a thousand.
    assert (np.abs(quick.params - full.params) < 0.01 * full.bse).all()
    np.testing.assert_allclose(quick.bse, full.bse, rtol=0.01)


def test_a_model_that_misses_the_data_ends_with_all_data_sets(full_search):
    y = np.random.default_rng(0).gamma(4, 0.25, 200_000)
    model = simest.Model(lambda p, e: np.exp(p["mu"] + p["sigma"] * e), {"mu": 0.0, "sigma": 0.4})
    estimator = simest.SMM(y, model, lambda y: np.column_stack([y, y * y, y * y * y, np.log(y)]), seed=1)
    quick, full = estimator.fit(), full_search(estimator.fit)
    assert (np.abs(quick.params - full.params) < TOLERANCE * full.bse).all()


def test_few_sets_are_not_trusted_where_their_derivative_is_noisy(full_search, monkeypatch):
    monkeypatch.setattr(large_samples, "_ENOUGH_UNITS", 1000)
    model = simest.Model(lambda p, e: p["scale"] * e**4, {"scale": 1.0})
    estimator = simest.SMM(model.generate({"scale": 2.0}, 1000, seed=0), model, lambda y: y, seed=1)
    pd.testing.assert_frame_equal(estimator.fit().to_frame(), full_search(estimator.fit).to_frame())


def test_few_sets_leave_a_simulator_with_steps_to_the_full_search(full_search, monkeypatch):
    monkeypatch.setattr(large_samples, "_ENOUGH_UNITS", 1000)
    model = simest.Model(lambda p, e: p["cut"] + e > 0, {"cut": 0.0})
    estimator = simest.SMM(model.generate({"cut": 0.5}, 1000, seed=0), model, lambda y: y, seed=1)
    pd.testing.assert_frame_equal(estimator.fit().to_frame(), full_search(estimator.fit).to_frame())

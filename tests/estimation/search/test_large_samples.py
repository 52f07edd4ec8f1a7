"""A very large sample gets the full search's answers, from fewer simulations."""

import numpy as np
import pytest

import simest
from simest.estimation._search.surface import Surface


@pytest.fixture
def full_search(monkeypatch):
    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(Surface, "for_standard_errors", lambda surface, misfit: surface)
            return work()

    return run


def test_a_very_large_sample_is_searched_with_a_few_data_sets(normal, powers, full_search):
    y = np.random.default_rng(0).normal(0.3, 1.2, 500_000)
    estimator = simest.SMM(y, normal, powers, seed=1)
    quick, full = estimator.fit(), full_search(estimator.fit)
    assert quick.converged
    assert quick.n_simulations < 0.7 * full.n_simulations
    # Derivatives from a million rows have a relative error of a few in a thousand.
    assert (np.abs(quick.params - full.params) < 0.01 * full.bse).all()
    np.testing.assert_allclose(quick.bse, full.bse, rtol=0.01)


def test_a_model_that_misses_the_data_ends_with_all_data_sets(full_search):
    y = np.random.default_rng(0).gamma(4, 0.25, 200_000)
    model = simest.Model(lambda p, e: np.exp(p["mu"] + p["sigma"] * e), {"mu": 0.0, "sigma": 0.4})
    estimator = simest.SMM(y, model, lambda y: np.column_stack([y, y * y, y * y * y, np.log(y)]), seed=1)
    quick, full = estimator.fit(), full_search(estimator.fit)
    assert (np.abs(quick.params - full.params) < 0.02 * full.bse).all()

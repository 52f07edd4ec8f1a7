"""The shortcuts of the search give the full search's answers, from fewer simulations."""

import numpy as np
import pandas as pd
import pytest

import simest
from simest import models
from simest.estimation import shortcuts


@pytest.fixture
def full_search(monkeypatch):
    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(shortcuts, "solve", lambda solver, *arguments: solver.solve(*arguments))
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
    assert (np.abs(quick.params - full.params) < shortcuts.TOLERANCE * full.bse).all()


def test_few_sets_are_not_trusted_where_their_derivative_is_noisy(full_search, monkeypatch):
    monkeypatch.setattr(shortcuts, "_ENOUGH_UNITS", 1000)
    model = simest.Model(lambda p, e: p["scale"] * e**4, {"scale": 1.0})
    estimator = simest.SMM(model.generate({"scale": 2.0}, 1000, seed=0), model, lambda y: y, seed=1)
    pd.testing.assert_frame_equal(estimator.fit().to_frame(), full_search(estimator.fit).to_frame())


def test_few_sets_leave_a_simulator_with_steps_to_the_full_search(full_search, monkeypatch):
    monkeypatch.setattr(shortcuts, "_ENOUGH_UNITS", 1000)
    model = simest.Model(lambda p, e: p["cut"] + e > 0, {"cut": 0.0})
    estimator = simest.SMM(model.generate({"cut": 0.5}, 1000, seed=0), model, lambda y: y, seed=1)
    pd.testing.assert_frame_equal(estimator.fit().to_frame(), full_search(estimator.fit).to_frame())


@pytest.mark.parametrize("adjustment", [{"refine": 30}, {"control_variate": True}])
def test_adjusted_replications_are_those_of_the_full_search(adjustment, full_search):
    model = models.ARMA(1, 0)
    y = model.generate({"const": 1.0, "ar.L1": 0.4, "sigma2": 1.0}, 5000, seed=0)
    fit = simest.IndirectInference(y, model, n_sim=5, seed=1).fit(**adjustment)
    quick, full = fit.bootstrap(30, seed=2), full_search(lambda: fit.bootstrap(30, seed=2))
    errors = (np.asarray(quick.draws) - np.asarray(full.draws)) / fit.bse.to_numpy()
    assert np.sqrt(np.mean(errors**2)) < shortcuts.TOLERANCE


@pytest.mark.parametrize(
    ("model", "truth", "nobs", "most"),
    [
        (models.ARMA(1, 0), {"const": 1.0, "ar.L1": 0.4, "sigma2": 1.0}, 5000, 22),
        (models.CIR(substeps=4), {"mu": 0.1, "kappa": 0.5, "sigma2": 0.003}, 3000, 30),
        (models.ARMA(1, 0), {"const": 1.0, "ar.L1": 0.4, "sigma2": 1.0}, 60, 60),
    ],
)
def test_replications_are_those_of_the_full_search(model, truth, nobs, most, full_search, monkeypatch):
    fit = simest.IndirectInference(model.generate(truth, nobs, seed=0), model, seed=1).fit()
    full = full_search(lambda: fit.bootstrap(50, seed=2))
    counts, repeat = [], type(fit._refitter).repeat
    monkeypatch.setattr(
        type(fit._refitter), "repeat", lambda *given: counts.append((found := repeat(*given)).n_simulations) or found
    )
    errors = (np.asarray(fit.bootstrap(50, seed=2).draws) - np.asarray(full.draws)) / fit.bse.to_numpy()
    assert np.sqrt(np.mean(errors**2)) < shortcuts.TOLERANCE
    assert np.mean(counts) < most

"""Replications on an emulator: few solutions, and the answers of the live ones."""

import pickle

import numpy as np
import pytest

import simest
from simest.exceptions import ReplicationWarning

TRUTH = {"mu": 0.5, "s": 1.0, "b": 0.5, "t": 0.7}
MOST_SOLUTIONS = 150


class Economy:
    """A model of four parameters that counts its solutions."""

    def __init__(self):
        self.n_solved = 0
        bounds = {"s": (0, None), "t": (0, None)}
        self.model = simest.Model(self.simulate, TRUTH, bounds=bounds, solve=self.solve, shocks=simest.Normal(2))
        self.data = self.model.generate(TRUTH, 400, seed=1)

    def solve(self, params):
        self.n_solved += 1
        return dict(params)

    @staticmethod
    def simulate(params, shocks):
        skill = params["mu"] + params["s"] * shocks[:, 0]
        return np.column_stack([np.exp(skill / 4), params["b"] * skill + params["t"] * shocks[:, 1]])

    def fit(self, **options):
        fit = simest.SMM(self.data, self.model, lambda y: np.c_[y, y**2, y[:, 0] * y[:, 1]], seed=2).fit(**options)
        self.n_solved = 0
        return fit


@pytest.fixture
def economy():
    return Economy()


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({}, None),
        ({}, "parametric"),
        ({"calibrated": {"t": (0.7, 0.05)}}, None),
        ({"constraints": "s = 2 * b"}, None),
        ({"refine": 10}, None),
    ],
)
@pytest.mark.slow
def test_the_bootstrap_repeats_the_live_draws(economy, options, scheme):
    fit = economy.fit(**options)
    emulated = fit.bootstrap(60, scheme=scheme, seed=3, emulate=True)
    assert economy.n_solved <= MOST_SOLUTIONS
    live = fit.bootstrap(60, scheme=scheme, seed=3)
    assert (np.sqrt(((emulated.draws - live.draws) ** 2).mean()) < 0.2 * live.bse).all()
    assert "3 checks with the live model" in str(emulated)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(emulated)).replay(5), emulated.draws.loc[5])


def test_the_solutions_do_not_grow_with_the_replications(economy):
    economy.fit().bootstrap(400, seed=3, emulate=True)
    assert economy.n_solved <= MOST_SOLUTIONS


def test_a_rejected_model_keeps_the_noise_of_its_slopes():
    def simulate(params, shocks):
        return np.column_stack([params["a"] + shocks[:, 0], shocks[:, 1] + 5 * params["a"] * shocks[:, 2]])

    y = np.random.default_rng(0).normal([0, 1], 1, (500, 2))
    fit = simest.SMM(y, simest.Model(simulate, {"a": 0.1}, shocks=simest.Normal(3)), lambda y: y, seed=1).fit()
    emulated, live = (fit.bootstrap(40, seed=2, emulate=emulate) for emulate in (True, False))
    np.testing.assert_allclose(emulated.draws, live.draws, atol=0.1 * fit.bse["a"])


@pytest.mark.parametrize("method", ["bootstrap_test", "pmc_test"])
def test_the_tests_have_the_live_null_distribution(economy, method):
    test = getattr(economy.fit(), method)
    emulated = test({"b": 0.45}, reps=39, seed=3, emulate=True)
    assert economy.n_solved <= MOST_SOLUTIONS
    live = test({"b": 0.45}, reps=39, seed=3)
    assert emulated.statistic == pytest.approx(live.statistic)
    np.testing.assert_allclose(np.sqrt(emulated.null_distribution), np.sqrt(live.null_distribution), atol=0.4)
    assert "emulator" in emulated.note


@pytest.mark.slow
def test_the_confidence_set_is_the_live_one(economy):
    fit = economy.fit()
    emulated = fit.pmc_conf_set("b", reps=19, seed=3, emulate=True)
    assert economy.n_solved <= MOST_SOLUTIONS
    live = fit.pmc_conf_set("b", reps=19, seed=3, grid=fit.params["b"] + np.array([-6, 0, 6]) * fit.bse["b"])
    np.testing.assert_allclose(emulated.intervals, live.intervals, atol=0.3 * fit.bse["b"])
    assert "emulator's reach" in emulated.note


@pytest.mark.filterwarnings("ignore:The replications ran on an emulator")
def test_a_set_that_outruns_the_emulator_is_tested_live():
    """The mean is 1 / b and may be zero, so the set has no upper end."""
    model = simest.Model(
        lambda p, e: np.array([1 / p["b"], p["c"]]) + e,
        {"b": 5, "c": 1},
        bounds={"b": (0, None)},
        shocks=simest.Normal(2),
    )
    y = np.random.default_rng(0).standard_normal((100, 2))
    fit = simest.SMM(y - y.mean(axis=0) + 0.05, model, lambda y: y, seed=1).fit()
    assert 1e6 in fit.pmc_conf_set("b", reps=19, seed=2, emulate=True)


def test_an_emulator_that_disagrees_with_the_model_warns():
    model = simest.Model(lambda p, e: 1 / p["b"] + e, {"b": 5.0}, bounds={"b": (0, None)})
    y = np.random.default_rng(0).standard_normal(200)
    fit = simest.SMM(y - y.mean() + 0.08, model, lambda y: y, seed=1).fit()
    with pytest.warns(simest.SimestWarning) as caught:
        fit.bootstrap(100, seed=2, emulate=True)
    assert any(one.category is ReplicationWarning and "emulate=False" in str(one.message) for one in caught)


def test_workers_give_the_same_emulated_draws(smm):
    fit = smm.fit()
    serial, parallel = (fit.bootstrap(8, seed=3, emulate=True, n_jobs=n_jobs).draws for n_jobs in (1, 2))
    np.testing.assert_array_equal(serial, parallel)


def test_a_long_live_bootstrap_mentions_the_option(economy):
    fit = economy.fit()
    assert "emulate=True" in str(fit.bootstrap(250, seed=3))
    assert "emulate=True" not in str(fit.bootstrap(5, seed=3))


@pytest.mark.parametrize("method", ["bootstrap", "check"])
def test_emulate_is_true_or_false(economy, method):
    with pytest.raises(ValueError, match="emulate"):
        getattr(economy.fit(), method)(emulate="yes")


def test_a_fit_without_free_parameters_needs_no_emulator(smm):
    fit = smm.fit(fixed={"mu": 1.0, "sigma": 2.0})
    assert fit.bootstrap(9, seed=1, emulate=True).j_test().pvalue == fit.bootstrap(9, seed=1).j_test().pvalue

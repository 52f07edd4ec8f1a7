"""No fit ends at a point that is clearly worse than another which it solved."""

import numpy as np
import pytest
from scipy import special

import simest

pytestmark = pytest.mark.filterwarnings("ignore::simest.SimestWarning")


@pytest.mark.parametrize("seed", range(12))
def test_the_estimate_stays_on_the_good_side_of_a_jump(seed):
    criteria = []

    def on_grid(p):
        """An exit rule on a grid moves in jumps of eight standard errors."""
        exit_rate = 8 * np.floor((p["cost"] + p["drift"] / 3) / 8)
        return np.array([exit_rate, p["cost"] / 2 + p["drift"], p["drift"] - p["cost"] / 4])

    def moments(p):
        criteria.append(np.sum((on_grid(p) - observed) ** 2))
        return on_grid(p)

    rng = np.random.default_rng(seed)
    observed = on_grid({"cost": 39.8, "drift": 1.0}) + rng.standard_normal(3)
    results = simest.SMM.from_moments(observed, moments, {"cost": 25.0, "drift": 3.0}, cov=np.eye(3), seed=1).fit()
    assert not results.converged or results.criterion < min(criteria) + 8


@pytest.mark.parametrize("seed", range(8))
def test_a_search_among_steps_does_not_stop_short_in_a_flat_valley(seed):
    ages = np.linspace(0.2, 2, 7)

    def chances(p):
        return special.expit(p["cost"] * ages * (1 + p["patience"] * ages / (1 + ages)) - p["price"])

    start = {"price": 1.0, "cost": 1.0, "patience": 0.9}
    model = simest.Model(lambda p, u: u < chances(p), start, bounds={"patience": (0, 4)}, shocks=simest.Uniform(7))
    y = model.generate({"price": 2.0, "cost": 0.6, "patience": 2.0}, 2000, seed=seed)
    results = simest.SMM(y, model, lambda y: y, seed=1).fit()
    profile = results.profile("patience", np.linspace(0.1, 3.9, 6))
    assert results.criterion < profile["criterion"].min() + 2.5


def test_a_model_with_steps_is_evaluated_with_every_parameter_fixed():
    x = np.column_stack([np.ones(300), np.random.default_rng(0).normal(size=300)])
    model, truth = simest.models.Probit(), {"const": 0.1, "x1": 0.4}
    y = model.generate(truth, 300, exog=x, seed=1)
    fit = simest.SMM(y, model, lambda y, x: y[:, None] * x, exog=x, seed=2).fit(fixed=truth)
    assert fit.j_test().df == 2
    assert fit.j_test().pvalue > 0.001


def test_a_better_point_that_is_met_as_the_evaluations_run_out_still_gives_a_result():
    def moments(params):
        x = np.array(list(params.values())) - 7
        return 30 * np.r_[x / 20, np.sin(x / np.sqrt([1, 2, 3, 4]) / 2)]

    start = dict(zip("abcd", [23.501779, -14.939396, 36.731664, -18.567406], strict=True))
    upper = [56.163037, 62.058127, 59.843808, 61.252486]
    bounds = {name: (-40, top) for name, top in zip(start, upper, strict=True)}
    estimator = simest.SMM.from_moments(np.zeros(8), moments, start, cov=np.eye(8), bounds=bounds, seed=1)
    fit = estimator.fit(n_starts=30, max_evaluations=950)
    assert fit.n_evaluations <= 950
    assert fit.criterion == pytest.approx(np.sum(moments(fit.params.to_dict()) ** 2))

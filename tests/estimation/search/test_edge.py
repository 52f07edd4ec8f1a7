"""A search that meets parameters without a solution gets past them, or says that it ends at their edge."""

import warnings

import numpy as np
import pytest

import simest
from simest.exceptions import ConvergenceWarning

SE = 0.01


def within(has_solution, function, observed, start):
    """Return an estimator whose `solve` fails outside a region, and the parameters that it was called with."""
    tried = []

    def solve(params):
        x = np.array(list(params.values()))
        tried.append(x)
        if not has_solution(x):
            raise simest.NoSolution("not stationary")
        return x

    start = {f"x{j}": value for j, value in enumerate(start)}
    cov = SE**2 * np.eye(len(observed))
    return simest.SMM.from_moments(observed, function, start, cov=cov, solve=solve, seed=1), tried


def sum_below_one(observed, start):
    return within(lambda x: x.sum() < 1, lambda x: [x[0], x[1], x[0] - x[1]], observed, start)


def test_the_search_follows_an_edge_to_a_minimum_that_lies_inside():
    """The valley is an arc, and its upper part has no solution."""
    estimator, _ = within(lambda x: x[1] < 0.8, lambda x: [x[1] + x[0] ** 2, 0.8 * x[0]], [1.0, 0.8], [-1.0, 0.0])
    fit = estimator.fit()
    assert fit.converged
    np.testing.assert_allclose(fit.params, [1, 0], atol=0.02 * SE)


@pytest.mark.parametrize("start", [(0.1, 0.1), (0.8, 0.1), (0.1, 0.8), (0.6, 0.38)])
def test_a_minimum_on_the_edge_is_found_and_named(start):
    estimator, _ = sum_below_one([0.4, 0.8, -0.4], start)
    with pytest.warns(ConvergenceWarning, match="no solution.*constraints=") as caught:
        fit = estimator.fit()
    assert len(caught) == 1
    assert not fit.converged
    assert fit.params.sum() < 1
    np.testing.assert_allclose(fit.params, [0.3, 0.7], atol=0.5 * SE)


def test_a_curved_edge_in_several_parameters():
    """The nearest point of a ball lies on the way to its centre."""
    observed = np.array([0.6, -0.3, 0.8, 0.4])
    estimator, _ = within(lambda x: x @ x < 1, lambda x: [*x, 0.0], [*observed, 0.0], [-0.5, 0.5, 0.2, -0.4])
    with pytest.warns((ConvergenceWarning, simest.exceptions.MomentWarning)):
        fit = estimator.fit()
    np.testing.assert_allclose(fit.params, observed / np.linalg.norm(observed), atol=SE)


@pytest.mark.parametrize("start", [0.5, 0.7, 0.9])
def test_the_unsimulated_last_step_does_not_cross_the_edge(start):
    """The moment has steps, and its root lies just beyond the edge."""
    estimator, _ = within(lambda x: x[0] < 1, lambda x: x.round(3), [1 + 0.1 * SE], [start])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        assert 1 - SE < estimator.fit().params["x0"] < 1


@pytest.mark.parametrize("limit", [15, 25, 40, 60])
def test_the_limit_on_evaluations_holds_along_an_edge(limit):
    estimator, tried = sum_below_one([0.4, 0.8, -0.4], (0.8, 0.1))
    # A search that needs fewer evaluations ends at the edge, and says that.
    with pytest.warns(ConvergenceWarning, match="max_evaluations|no solution"):
        fit = estimator.fit(max_evaluations=limit)
    assert fit.n_evaluations == len(np.unique(tried, axis=0)) <= limit
    assert fit.params.sum() < 1


def test_a_profile_moves_the_other_parameters_to_where_there_is_a_solution():
    estimator, _ = within(lambda x: x.sum() < 1, lambda x: [x.sum(), *x / 10], [0.97, 0.02, 0.077], [0.1, 0.5])
    fit = estimator.fit()
    profile = fit.profile("x0")
    t_ratios = (profile.index - fit.params["x0"]) / fit.bse["x0"]
    np.testing.assert_allclose(profile["criterion"], t_ratios**2, atol=1e-3)


def test_a_refinement_does_not_step_across_the_edge(y, powers):
    def solve(params):
        if params["mu"] >= 0.5:
            raise simest.NoSolution("no steady state")
        return params

    model = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0}, solve=solve)
    with pytest.warns(ConvergenceWarning, match="no solution") as caught:
        fit = simest.SMM(y, model, powers, seed=1).fit(refine=10)
    assert len(caught) == 1
    assert fit.params["mu"] < 0.5


def test_the_warning_gives_the_reason_and_the_parameter_of_the_edge_that_was_met():
    def moments(params):
        if params["response"] < 1:
            raise simest.NoSolution("indeterminate")
        if params["root"] > 0.9:
            raise simest.NoSolution("explosive")
        return [params["response"], params["root"], params["root"]]

    estimator = simest.SMM.from_moments([2.0, 1.2, 1.3], moments, {"response": 1.5, "root": 0.5}, cov=0.01 * np.eye(3))
    with pytest.warns(simest.exceptions.ConvergenceWarning, match=r"\(explosive\).* none if 'root' rises\."):
        fit = estimator.fit()
    np.testing.assert_allclose(fit.params, [2.0, 0.9], atol=0.05)

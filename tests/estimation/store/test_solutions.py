"""A model with `solve` is solved once for each parameter vector."""

import collections
import os

import numpy as np
import pandas as pd
import pytest

import simest


def solve(params):
    return params["mu"], params["sigma"]


def simulate(solution, shocks):
    return solution[0] + solution[1] * shocks


def solved_model(solve, simulate=simulate, **options):
    return simest.Model(simulate, {"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)}, solve=solve, **options)


@pytest.fixture
def solved():
    return collections.Counter()


@pytest.fixture
def counting(solved):
    def counted(params):
        solved[solve(params)] += 1
        return solve(params)

    return counted


@pytest.mark.parametrize("options", [{}, {"refine": 30}, {"cov_type": "simulated"}, {"weights": "diagonal"}])
@pytest.mark.parametrize("digits", [20, 0])
def test_one_solution_serves_all_simulations_at_its_parameters(y, powers, solved, counting, options, digits):
    model = solved_model(counting, lambda solution, shocks: simulate(solution, shocks).round(digits))
    results = simest.SMM(y.round(digits), model, powers, seed=1).fit(**options)
    assert set(solved.values()) == {1}
    assert results.n_evaluations == len(solved) < results.n_simulations / 5


def test_the_estimate_is_that_of_the_same_model_in_one_function(y, normal, powers):
    apart, together = (simest.SMM(y, model, powers, seed=1).fit() for model in (solved_model(solve), normal))
    assert (np.abs(apart.params - together.params) < 0.01 * together.bse).all()
    np.testing.assert_array_equal(*(m.generate(apart.params, 9, seed=1) for m in (solved_model(solve), normal)))


def test_no_solution_outlives_an_edit(y, powers):
    setting = {"shift": 0.0}
    estimator = simest.SMM(y, solved_model(lambda p: (p["mu"] + setting["shift"], p["sigma"])), powers, seed=1)
    before = estimator.fit()
    simulated = before.simulate(seed=1)
    setting["shift"] = 1.0
    assert estimator.fit().params["mu"] == pytest.approx(before.params["mu"] - 1, abs=1e-3)
    np.testing.assert_allclose(before.simulate(seed=1), simulated + 1)


@pytest.mark.parametrize("place", ["solve", "simulate"])
def test_the_search_steps_back_from_a_missing_solution(y, powers, place):
    def checked(value, variance, here):
        if variance < 0 and here == place:
            raise simest.NoSolution("no steady state")
        return value

    model = simest.Model(
        lambda p, e: checked(p["mu"] + abs(p["v"]) ** 0.5 * e, p["v"], "simulate"),
        {"mu": 0.0, "v": 30.0},
        solve=lambda p: checked(p, p["v"], "solve"),
    )
    estimator = simest.SMM(y / 10, model, lambda y: np.column_stack([y, np.abs(y - 0.1)]), seed=1)
    results = estimator.fit()
    assert results.n_failed > 0
    assert (np.abs(results.params - [0.1, 0.04]) < 3.5 * results.bse).all()
    with pytest.raises(simest.NoSolution, match="no steady state") as caught:
        estimator.fit({"v": -1.0})
    assert "start values" in caught.value.__notes__[0]


def test_a_simulator_that_writes_into_the_solution_is_refused(y, powers):
    def spoil(solution, shocks):
        solution[0] += 1
        return simulate(solution, shocks)

    with pytest.raises(ValueError, match="must not write into the solution"):
        simest.SMM(y, solved_model(lambda p: list(solve(p)), spoil), powers, seed=1).fit()


def test_published_moments_share_a_solution_and_cov_reps_limits_their_noise(solved, counting):
    def moments(solution, rng):
        return simulate(solution, 0.1 * rng.normal(size=2) + [0, 1])

    estimator = simest.SMM.from_moments(
        [1.0, 3.0], moments, {"mu": 0.0, "sigma": 1.0}, cov=0.04 * np.eye(2), solve=counting, seed=1
    )
    usual = estimator.fit()
    assert set(solved.values()) == {1}
    few = estimator.fit(cov_reps=30)
    assert usual.n_simulations - few.n_simulations >= 70
    # Half of the variance is the simulation's, and 30 calls measure that with a relative error of sqrt(2 / 29).
    assert few.bse["mu"] ** 2 == pytest.approx(0.04 + (0.1 * few.params["sigma"]) ** 2, rel=3.5 * 0.5 * np.sqrt(2 / 29))


def test_workers_solve_each_point_once_and_give_the_same_bits(y, powers, tmp_path):
    parent = os.getpid()

    def noted(params):
        with open(tmp_path / ("parent" if os.getpid() == parent else "workers"), "a") as file:
            file.write(f"{params}\n")
        return params["mu"], params["sigma"]

    one = simest.SMM(y, solved_model(solve), powers, seed=1).fit(refine=30)
    two = simest.SMM(y, solved_model(noted, lambda s, shocks: s[0] + s[1] * shocks), powers, seed=1).fit(
        refine=30, n_jobs=2
    )
    pd.testing.assert_frame_equal(one.to_frame(), two.to_frame(), check_exact=True)
    assert len((tmp_path / "workers").read_text().splitlines()) == two.n_evaluations == one.n_evaluations
    # The parent solves at the start and near the estimate, to see that the workers run its code.
    assert len((tmp_path / "parent").read_text().splitlines()) == 2


def test_simulated_replications_share_the_solution_at_their_truth(y, powers, solved, counting):
    fit = simest.SMM(y, solved_model(counting), powers, seed=1).fit()
    solved.clear()
    fit.bootstrap(10, scheme="parametric", seed=1)
    # The check of the store solves once, and that solution serves all samples and their searches.
    assert solved[tuple(fit.params)] == 1

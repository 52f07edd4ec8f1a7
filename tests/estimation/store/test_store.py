"""An estimator solves nothing twice, and no result depends on what it remembers."""

import gc
import pickle
import threading
import weakref

import joblib
import numpy as np
import pandas as pd
import pytest

import simest

TAX = {"tax": 0.1}
REFORM = {"tax": 0.3}
GRID = np.linspace(0, 1, 5)


class Economy:
    """A model whose functions read `settings`, and note their calls."""

    def __init__(self, y, extra=len):
        self.y = y
        self.extra = extra
        self.solved = []
        self.simulated = []
        self.settings = {"power": 1, "shift": 0.0, "cap": np.inf, "rebate": 0.0, "least": 0.0, "at_start": 0.0}

    def solve(self, params):
        self.solved.append(tuple(params.values()))
        if params["sigma"] < self.settings["least"]:
            raise simest.NoSolution("no steady state")
        rebate = self.settings["rebate"] * (params["tax"] > 0.2)
        scale = params["sigma"] ** self.settings["power"]
        return {**params, "scale": scale, "rebate": rebate, "extra": self.extra(params)}

    def simulate(self, solution, shocks):
        self.simulated.append(1)
        shift = self.settings["shift"] + self.settings["at_start"] * (solution["mu"] == 0)
        return (1 - solution["tax"]) * (solution["mu"] + solution["scale"] * shocks) + solution["rebate"] + shift

    def moments(self, y):
        y = np.minimum(y, self.settings["cap"])
        return np.column_stack([y, y**2, np.abs(y)])

    def estimator(self):
        start = {"mu": 0.0, "sigma": 1.0, "tax": 0.1}
        model = simest.Model(self.simulate, start, bounds={"sigma": (0, None)}, solve=self.solve)
        return simest.SMM(self.y, model, self.moments, n_sim=3, seed=1)

    def cost(self, call):
        self.solved.clear()
        self.simulated.clear()
        call()
        return len(self.solved)


def plain_estimator(y, moments):
    """Return an estimator whose functions hold no state, as workers need."""

    def solve(params):
        slope = params["sigma"]
        return {"grid": GRID, "policy": GRID * slope, "rule": lambda shocks: params["mu"] + slope * shocks}

    model = simest.Model(lambda s, e: s["rule"](e), {"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)}, solve=solve)
    return simest.SMM(y, model, moments, n_sim=3, seed=1)


@pytest.fixture
def economy(y):
    return Economy(y)


def mean(y):
    return y.mean()


CALLS = {
    "profile": lambda fit: fit.profile("mu", [0.9, 1.0, 1.2]),
    "counterfactual": lambda fit: fit.counterfactual(mean, REFORM),
    "other moments": lambda fit: fit.moment_fit(lambda y: y**3),
    "sensitivity": lambda fit: fit.sensitivity(to="fixed"),
    "check": lambda fit: fit.check(20, seed=1).std,
    "bootstrap": lambda fit: fit.bootstrap(3, scheme="parametric", seed=1).draws,
    "test": lambda fit: fit.pmc_test({"mu": 1.0}, reps=3, seed=1).null_distribution,
    "simulate": lambda fit: fit.simulate(REFORM, seed=1),
}


def assert_same_fit(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)
    for count in ("n_evaluations", "n_simulations", "n_failed", "converged"):
        assert getattr(one, count) == getattr(other, count)


@pytest.mark.parametrize("name", ["profile", "counterfactual", "other moments", "sensitivity", "simulate"])
def test_a_repeated_call_solves_once(economy, name):
    fit = economy.estimator().fit(fixed=TAX)
    CALLS[name](fit)
    assert economy.cost(lambda: CALLS[name](fit)) == 1


def test_a_repeated_profile_simulates_once(economy):
    fit = economy.estimator().fit(fixed=TAX)
    fit.profile("mu")
    economy.cost(lambda: fit.profile("mu"))
    assert len(economy.simulated) == 3


def test_another_statistic_of_a_counterfactual_needs_no_further_solution(economy):
    fit = economy.estimator().fit(fixed=TAX)
    fit.counterfactual(mean, REFORM)
    economy.cost(lambda: fit.counterfactual(lambda y: y.std(), REFORM))
    assert [tax for _, _, tax in economy.solved] == [REFORM["tax"]]


@pytest.mark.filterwarnings("ignore::simest.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"n_starts": 4}, {"refine": 20}, {"max_evaluations": 6}])
def test_a_fit_counts_and_finds_the_same_whatever_came_before(economy, options):
    fresh = economy.estimator().fit(fixed=TAX, **options)
    used = economy.estimator()
    used.fit(fixed=TAX).profile("sigma")
    assert_same_fit(used.fit(fixed=TAX, **options), fresh)
    assert economy.cost(lambda: assert_same_fit(used.fit(fixed=TAX, **options), fresh)) == 1


def test_a_built_in_model_gives_the_same_bits_again():
    model = simest.models.ARMA(1, 1, constant=False)
    y = model.generate({"ar.L1": 0.5, "ma.L1": 0.3, "sigma2": 1.0}, 400, seed=0)
    used = simest.IndirectInference(y, model, seed=1)
    first = used.fit()
    profile = first.profile("ar.L1")
    used.fit(weights="diagonal")
    assert_same_fit(used.fit(), first)
    pd.testing.assert_frame_equal(first.profile("ar.L1"), profile, check_exact=True)


def test_the_order_of_calls_changes_no_result(economy):
    alone = {name: call(economy.estimator().fit(fixed=TAX)) for name, call in CALLS.items()}
    fit = economy.estimator().fit(fixed=TAX)
    for name in [*reversed(CALLS), *CALLS]:
        np.testing.assert_array_equal(CALLS[name](fit), alone[name])


@pytest.mark.parametrize("edit", [{"power": 2}, {"shift": 0.5}, {"at_start": 0.5}], ids=str)
def test_a_fit_after_an_edit_is_that_of_a_fresh_estimator(economy, edit):
    used = economy.estimator()
    used.fit(fixed=TAX)
    economy.settings.update(edit)
    assert_same_fit(used.fit(fixed=TAX), economy.estimator().fit(fixed=TAX))


@pytest.mark.parametrize(
    ("edit", "name"),
    [({"power": 2}, name) for name in CALLS]
    + [({"shift": 0.5}, "profile"), ({"cap": 4.0}, "profile"), ({"rebate": 1.0}, "counterfactual")],
    ids=str,
)
def test_results_follow_an_edit(economy, edit, name):
    fit = economy.estimator().fit(fixed=TAX)
    before = CALLS[name](fit)
    economy.settings.update(edit)
    # A pickled copy has an empty store.
    empty = pickle.loads(pickle.dumps(fit))
    after = CALLS[name](fit)
    assert not np.array_equal(after, before)
    np.testing.assert_array_equal(after, CALLS[name](empty))


def test_an_edit_of_a_part_of_the_solution_that_no_moment_shows():
    settings = {"weight": 1.0}
    estimator = simest.SMM.from_moments(
        simest.Targets([2.0], se=[0.1]),
        lambda solution: [solution["level"]],
        {"a": 1.0},
        solve=lambda params: {"level": params["a"], "welfare": settings["weight"] * params["a"]},
    )
    fit = estimator.fit()
    before = fit.counterfactual(lambda solution: [solution["welfare"]])
    settings["weight"] = 2.0
    fit.profile("a")
    after = fit.counterfactual(lambda solution: [solution["welfare"]])
    np.testing.assert_allclose(after[["estimate", "std_err"]], 2 * before[["estimate", "std_err"]])


def test_a_statistic_that_writes_into_the_solution_spoils_no_later_call():
    def untaxed(solution):
        solution["tax"] = 0.0
        return net(solution)

    def net(solution):
        return [(1 - solution["tax"]) * solution["wage"]]

    estimator = simest.SMM.from_moments(simest.Targets([2.0], se=[0.1]), net, {"wage": 1.0, "tax": 0.1}, solve=dict)
    fit = estimator.fit(fixed=TAX)
    before = fit.counterfactual(net, REFORM)
    fit.counterfactual(untaxed, REFORM)
    pd.testing.assert_frame_equal(fit.counterfactual(net, REFORM), before, check_exact=True)


def test_a_failure_is_tried_again_in_the_next_call_only(economy):
    fit = economy.estimator().fit(fixed=TAX)
    economy.settings["least"] = 1.5
    economy.solved.clear()
    assert fit.profile("sigma", [1.0])["criterion"].isna().all()
    assert len(economy.solved) == len(set(economy.solved))
    economy.settings["least"] = 0.0
    assert fit.profile("sigma", [1.0])["criterion"].notna().all()


def test_a_solver_that_overwrites_its_work_array_gives_the_right_results(y, powers):
    work = np.empty(2)

    def in_place(params):
        work[:] = params["mu"], params["sigma"]
        return {"values": work}

    def results(solve):
        model = simest.Model(lambda s, e: s["values"][0] + s["values"][1] * e, {"mu": 0.0, "sigma": 1.0}, solve=solve)
        fit = simest.SMM(y, model, powers, seed=1).fit()
        tables = [fit.counterfactual(mean, {"mu": 3.0}), fit.profile("mu"), fit.counterfactual(mean, {"mu": 3.0})]
        return [*tables, fit.bootstrap(3, scheme="parametric", seed=1).draws]

    for one, other in zip(results(in_place), results(lambda p: {"values": [p["mu"], p["sigma"]]}), strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_solution_that_cannot_be_read_serves_its_own_call(y):
    economy = Economy(y, lambda params: threading.Lock())
    fit = economy.estimator().fit(fixed=TAX)
    assert len(economy.solved) == fit.n_evaluations
    fit.counterfactual(mean, REFORM)
    economy.settings["rebate"] = 1.0
    assert fit.counterfactual(mean, REFORM)["estimate"].iloc[-1] > 0.5


class TestMemory:
    @pytest.fixture
    def alive(self):
        return weakref.WeakValueDictionary()

    @pytest.fixture
    def economy(self, y, alive, monkeypatch):
        """A solution takes 1 MB, and the limit leaves room for fewer than 40."""
        monkeypatch.setenv("SIMEST_MEMORY_LIMIT", "160MB")

        def large(params):
            policy = np.zeros(2**17)
            alive[id(policy)] = policy
            return lambda state: policy[state]

        return Economy(y, large)

    def test_solutions_keep_to_the_limit(self, economy, alive):
        fit = economy.estimator().fit(fixed=TAX)
        fit.profile("mu", np.linspace(0.8, 1.3, 40))
        assert len(set(economy.solved)) > 60
        assert 20 < len(alive) <= 40

    def test_many_estimators_share_the_limit(self, economy, alive):
        fits = [economy.estimator().fit(fixed=TAX) for _ in range(20)]
        assert sum(fit.n_evaluations for fit in fits) > 120
        assert len(alive) <= 2 * 40
        del fits
        gc.collect()
        assert not alive

    def test_replications_leave_the_useful_solutions_alone(self, economy):
        fit = economy.estimator().fit(fixed=TAX)
        fit.counterfactual(mean, REFORM)
        assert economy.cost(lambda: fit.bootstrap(30, seed=1)) > 40
        assert economy.cost(lambda: fit.counterfactual(mean, REFORM)) == 1

    def test_a_pickle_holds_no_solutions(self, economy):
        fit = economy.estimator().fit(fixed=TAX)
        economy.extra = None
        assert len(pickle.dumps(fit)) < 2**20


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("n_starts", [1, 4])
def test_workers_and_the_store_change_nothing(y, powers, backend, n_starts):
    alone = plain_estimator(y, powers).fit(n_starts=n_starts)
    used = plain_estimator(y, powers)
    with joblib.parallel_config(backend=backend):
        for n_jobs in (2, 1, 2):
            fit = used.fit(n_starts=n_starts, n_jobs=n_jobs)
            assert_same_fit(fit, alone)
        draws = fit.bootstrap(4, seed=1, n_jobs=2).draws
    np.testing.assert_array_equal(draws, alone.bootstrap(4, seed=1).draws)


@pytest.mark.parametrize("n_starts", [1, 4])
def test_what_workers_find_reaches_the_store(y, powers, n_starts):
    solved = []

    def solve(params):
        solved.append(1)
        return {"grid": GRID, "policy": GRID * params["sigma"], "mu": 0.0} | params

    start = {"mu": 0.0, "sigma": 1.0}
    model = simest.Model(lambda s, e: s["mu"] + s["sigma"] * e, start, bounds={"sigma": (0, None)}, solve=solve)
    estimator = simest.SMM(y, model, powers, seed=1)
    estimator.fit(n_starts=n_starts, n_jobs=2)
    solved.clear()
    estimator.fit(n_starts=n_starts)
    assert len(solved) == 1

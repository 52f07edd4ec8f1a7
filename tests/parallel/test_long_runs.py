"""Long work that is interrupted, loses a worker or meets a slow task."""

import os
import signal
import time
import warnings

import joblib
import numpy as np
import pytest
from scipy.stats import qmc

import simest
from simest import montecarlo as mc


def with_rival(results, **run):
    y = np.random.default_rng(0).normal(1.0, 2.0, 500)
    model = simest.Model(lambda p, e: p["a"] + p["b"] * np.exp(e), {"a": 0.0, "b": 1.0})
    rival = simest.SMM(y, model, lambda y: np.column_stack([y, y * y, y * y * y]), seed=1).fit()
    return simest.rival_test(results, rival, **run).statistic


WORK = {
    "bootstrap": lambda results, **run: results.bootstrap(30, seed=1, **run).draws,
    "check": lambda results, **run: results.check(20, seed=1, **run).bias,
    "local test": lambda results, **run: results.pmc_test({"mu": 1}, reps=29, seed=1, **run).null_distribution,
    "profile": lambda results, **run: results.profile("mu", **run),
    "counterfactual": lambda results, **run: results.counterfactual(lambda y: y > 0, {"mu": 2}, **run),
    "validate": lambda results, **run: results.validate(np.random.default_rng(2).normal(1, 2, 300), **run).pvalue,
    "robustness": lambda results, **run: results.robustness(fixed={"mu": [0.9, 1, 1.1]}, **run).fits["mu = 1.1"].bse,
    "rival": with_rival,
}


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
def test_with_a_log_work_resumes_to_the_same_bits(y, powers, tmp_path, work):
    calls = {"made": 0, "allowed": np.inf}

    def simulate(params, shocks):
        calls["made"] += 1
        if calls["made"] > calls["allowed"]:
            raise KeyboardInterrupt
        return params["mu"] + params["sigma"] * shocks

    def fit(log):
        calls["allowed"] = np.inf
        model = simest.Model(simulate, {"mu": 0.0, "sigma": 1.0})
        results = simest.SMM(y, model, powers, n_sim=2, seed=1).fit(log=log)
        calls["made"] = 0
        return results

    unbroken = work(fit(None))
    total = calls["made"]
    results = fit(tmp_path / "log")
    calls["allowed"] = 0.9 * total
    with pytest.raises(KeyboardInterrupt):
        work(results)
    np.testing.assert_array_equal(work(fit(tmp_path / "log")), unbroken)
    assert calls["made"] < total / 2


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
def test_workers_change_no_bit(smm, work, tmp_path):
    here = work(smm.fit())
    for _ in range(2):
        np.testing.assert_array_equal(work(smm.fit(log=tmp_path / "log"), n_jobs=2, progress=False), here)


def test_another_run_with_the_same_seed_takes_nothing_from_the_log(smm, tmp_path):
    logged = smm.fit(log=tmp_path / "log")
    logged.bootstrap(10, seed=1)
    np.testing.assert_array_equal(*(one.bootstrap(10, seed=1, steps=1).draws for one in (logged, smm.fit())))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_worker_that_dies_once_is_replaced(tmp_path):
    parent, flag = os.getpid(), tmp_path / "flag"
    flag.mkdir()

    def experiment(rng):
        draw = rng.random()
        if os.getpid() != parent and draw > 0.9 and flag.exists():
            flag.rmdir()
            os.kill(os.getpid(), signal.SIGKILL)
        return draw

    study = mc.Study(experiment)
    assert study.run(100, seed=1, n_jobs=2).draws.equals(study.run(100, seed=1).draws)
    assert not flag.exists()


def test_an_exception_that_pickle_cannot_rebuild_arrives_as_itself(y):
    class SolverError(Exception):
        def __init__(self, code, where):
            super().__init__(f"code {code} at {where:.0f}")
            self.code = code

    def solve(params):
        if params["mu"] > 0.5:
            raise SolverError(3, params["mu"])
        return params["mu"]

    model = simest.Model(lambda mu, e: mu + e, {"mu": 0.0}, solve=solve)
    with pytest.raises(SolverError, match="code 3") as raised:
        simest.SMM(y, model, lambda y: y, seed=1).fit(n_jobs=2)
    assert raised.value.code == 3
    assert "in solve" in str(raised.value.__cause__)


def test_one_stuck_replication_holds_up_no_other_cell(tmp_path):
    parent, done = os.getpid(), tmp_path / "done"

    def experiment(rng, cell):
        draw = rng.random()
        if os.getpid() != parent and (cell, draw) == ("second", last):
            done.touch()
        deadline = time.monotonic() + 60
        while os.getpid() != parent and (cell, draw) == ("first", stuck) and not done.exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return draw

    stuck = last = None
    study = mc.Study(experiment, {"cell": ["first", "second"]})
    draws = study.run(200, seed=1).draws
    stuck, last = draws.iloc[[30, -1], -1]
    assert study.run(200, seed=1, n_jobs=2).draws.equals(draws)


def test_what_finished_behind_a_stuck_replication_is_not_run_again(tmp_path):
    parent, is_stuck, done, calls = os.getpid(), tmp_path / "stuck", tmp_path / "done", tmp_path / "calls"

    def experiment(rng):
        draw = rng.random()
        with open(calls, "ab") as file:
            file.write(b".")
        if draw == last:
            done.touch()
        if os.getpid() != parent and draw == stuck and is_stuck.exists():
            deadline = time.monotonic() + 60
            while not done.exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            raise MemoryError
        return draw

    stuck = last = None
    draws = mc.Study(experiment).run(400, seed=1).draws
    stuck, last = draws.iloc[[30, -1], -1]
    is_stuck.touch()
    done.unlink(missing_ok=True)
    with pytest.raises(MemoryError):
        mc.Study(experiment).run(400, seed=1, n_jobs=2, checkpoint=tmp_path / "run")
    is_stuck.unlink()
    calls.unlink()
    assert mc.Study(experiment).run(400, seed=1, checkpoint=tmp_path / "run").draws.equals(draws)
    assert calls.stat().st_size < 100
    assert mc.read_checkpoint(tmp_path / "run").draws.equals(draws)


def test_threads_obey_the_users_filters_and_leave_them_as_they_were(y, powers):
    def simulate(params, shocks):
        time.sleep(0.001)
        warnings.warn("grid too coarse", stacklevel=1)
        return params["mu"] + params["sigma"] * shocks

    estimator = simest.SMM(y, simest.Model(simulate, {"mu": 0.0, "sigma": 1.0}), powers, draws="sobol", n_sim=4, seed=1)
    with warnings.catch_warnings(record=True) as shown, joblib.parallel_config(backend="threading"):
        warnings.simplefilter("ignore")
        before = list(warnings.filters), warnings.showwarning
        estimator.fit(n_jobs=4)
        assert (warnings.filters, warnings.showwarning) == before
    assert not shown


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["Sobol", "Halton"])
def test_scrambled_points_are_those_of_an_integer_seed(name):
    points = getattr(simest.draws, name)().points(np.random.default_rng(1), 1, 37, 3)[0]
    np.testing.assert_array_equal(
        points, getattr(qmc, name)(3, seed=np.random.default_rng(1).integers(2**63)).random(37)
    )


def test_a_saved_result_with_one_changed_digit_is_damaged(smm, tmp_path):
    results = smm.fit()
    results.save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    (tmp_path / "fit.json").write_text(text.replace(repr(float(results.params["mu"])), "0.5"))
    with pytest.raises(ValueError, match="is damaged"):
        simest.load(tmp_path / "fit.json")


@pytest.mark.parametrize("n_steps", range(1, 9))
def test_an_interrupted_save_leaves_one_whole_study(tmp_path, monkeypatch, n_steps):
    study = mc.Study(lambda rng, a: rng.normal(), {"a": [1, 2, 3]})
    old, new = study.run(4, seed=1), study.run(4, seed=2)
    old.save(tmp_path)
    steps = iter(range(n_steps))
    replace = os.replace

    def interrupted(*paths):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", interrupted)
        new.save(tmp_path, overwrite=True)
        raise KeyboardInterrupt
    assert any(mc.read_checkpoint(tmp_path).draws.equals(whole.draws) for whole in (old, new))


def test_absurd_sizes_are_refused_at_once(y, normal, powers):
    with pytest.raises(MemoryError, match="nobs"):
        simest.SMM(y, normal.copy_with(nobs=10**13), powers)
    with pytest.raises(MemoryError, match="moments"):
        simest.Targets.from_data(y[:5], lambda y: y[:, None] + np.arange(10**6))

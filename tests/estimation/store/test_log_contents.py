"""What a log holds beside the search's evaluations: failures, resamples, other draws, and what results evaluate."""

import json
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simest
from simest.exceptions import ConvergenceWarning

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def lines(log):
    return [json.loads(line) for line in log.read_text().splitlines() if line]


def assert_same_fit(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)


def failing_below(least, y, solved=None, place="solve", seed=1):
    """Return an estimator of a standard deviation of 2, whose model fails below `least`."""

    def solve(params):
        if solved is not None:
            solved.append(1)
        if params["sigma"] < least and place == "solve":
            raise simest.NoSolution("no steady state")
        return params

    def simulate(params, shocks):
        if params["sigma"] < least and place == "simulate":
            raise simest.NoSolution("no steady state")
        return params["mu"] + params["sigma"] * shocks + (np.nan if params["sigma"] < least else 0.0)

    model = simest.Model(simulate, {"mu": 0.0, "sigma": 5.0}, bounds={"sigma": (0, None)}, solve=solve)
    return simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), n_sim=2, seed=seed)


class TestFailures:
    @pytest.mark.parametrize("place", ["solve", "nan"])
    @pytest.mark.parametrize("limit", [None, 1000])
    def test_a_mended_solver_gives_the_right_fit(self, y, log, place, limit):
        with pytest.warns(ConvergenceWarning):
            failing_below(3, y, place=place).fit(log=log)
        assert_same_fit(failing_below(0, y).fit(log=log, max_evaluations=limit), failing_below(0, y).fit())

    def test_nan_at_the_start_does_not_block_the_log(self, y, log):
        with pytest.raises(ValueError, match="start values"):
            failing_below(9, y, place="nan").fit(log=log)
        assert_same_fit(failing_below(0, y).fit(log=log), failing_below(0, y).fit())

    @pytest.mark.filterwarnings("ignore::simest.exceptions.ConvergenceWarning")
    def test_limited_fits_get_past_the_failures(self, y, log):
        unbroken = failing_below(3, y).fit()
        for _ in range(unbroken.n_evaluations // 10):
            limited = failing_below(3, y).fit(log=log, max_evaluations=20)
            assert limited.n_evaluations <= 20
        pd.testing.assert_series_equal(limited.params, unbroken.params, check_exact=True)

    @pytest.mark.parametrize("options", [{}, {"n_jobs": 2}, {"n_starts": 3, "n_jobs": 2}], ids=str)
    @pytest.mark.parametrize(
        ("place", "reason"), [("solve", "no steady state"), ("simulate", "no steady state"), ("nan", None)]
    )
    def test_a_failure_is_logged_with_its_reason(self, y, log, options, place, reason):
        with pytest.warns(ConvergenceWarning):
            failing_below(3, y, place=place).fit(log=log, **options)
        assert {line.get("failure") for line in lines(log)[1:] if line["params"][1] < 3} == {reason}


class TestResamples:
    def fit(self, y, log, statistic=np.median):
        calls = []

        def moments(y):
            calls.append(1)
            return np.array([statistic(y)])

        model = simest.Model(lambda p, e: p["a"] + e, {"a": 0.0})
        return simest.SMM(y, model, moments, n_sim=1, seed=1).fit(log=log), len(calls)

    def test_a_resumed_fit_does_not_resample(self, y, log):
        alone, n_calls = self.fit(y, None)
        first, _ = self.fit(y, log)
        resumed, n_calls_resumed = self.fit(y, log)
        assert_same_fit(first, alone)
        assert_same_fit(resumed, alone)
        assert n_calls_resumed < n_calls / 10

    def test_other_data_with_the_same_statistic_are_resampled(self, y, log):
        self.fit(y, log)
        wider = np.where(np.abs(y - np.median(y)) > 0.15, 2 * y - np.median(y), y)
        pd.testing.assert_series_equal(self.fit(wider, log)[0].bse, self.fit(wider, None)[0].bse)

    def test_a_statistic_that_differs_only_with_ties_is_resampled(self, y, log):
        def of_distinct(y):
            return np.median(np.unique(y))

        self.fit(y, log)
        pd.testing.assert_series_equal(self.fit(y, log, of_distinct)[0].bse, self.fit(y, None, of_distinct)[0].bse)


@pytest.mark.filterwarnings("ignore::simest.exceptions.SimestWarning")
class TestOtherDraws:
    """The noise of the second moment's slope decides where the minimum of this rejected model lies."""

    def fit(self, log, seed):
        solved = []

        def solve(params):
            solved.append(1)
            return params

        def moments(p, rng):
            return [p["sd"] ** 2, 0.5 * p["sd"] * rng.normal(), p["rho"] + 10 * p["sd"] ** 2]

        targets = simest.Targets([0.04, 40.0, 1.0], se=[0.02, 1.0, 0.01], independent=True)
        start = {"sd": 0.3, "rho": 0.5}
        estimator = simest.SMM.from_moments(targets, moments, start, bounds={"sd": (0, None)}, solve=solve, seed=seed)
        return estimator.fit(log=log), len(solved)

    @pytest.mark.parametrize("seed", [1, 2])
    def test_a_finished_log_leaves_only_its_checks(self, log, seed):
        first, _ = self.fit(log, seed)
        resumed, n_solved = self.fit(log, seed)
        assert_same_fit(resumed, first)
        assert n_solved <= 3

    def test_format_1_gets_none_since_its_readers_ignore_the_seed(self, log):
        first, _ = self.fit(log, 2)
        log.write_text(json.dumps(lines(log)[0] | {"version": 1}))
        assert_same_fit(self.fit(log, 2)[0], first)
        assert lines(log)[0]["version"] == 1
        assert {line["seed"] for line in lines(log)} == {2}


class TestResults:
    def test_a_profile_is_logged_and_reused(self, y, log):
        expected = failing_below(0, y).fit().profile("mu")
        pd.testing.assert_frame_equal(failing_below(0, y).fit(log=log).profile("mu"), expected, check_exact=True)
        solved = []
        resumed = failing_below(0, y, solved).fit(log=log)
        solved.clear()
        pd.testing.assert_frame_equal(resumed.profile("mu"), expected, check_exact=True)
        assert len(solved) <= 2

    def test_a_profile_of_an_edited_model_leaves_the_log_alone(self, y, powers, log):
        settings = {"shift": 0.0}
        model = simest.Model(lambda p, e: p["mu"] + settings["shift"] + 2 * e, {"mu": 0.0})
        fit = simest.SMM(y, model, powers, seed=1).fit(log=log)
        before = fit.profile("mu")
        stored = log.read_bytes()
        settings["shift"] = 0.1
        for _ in range(2):
            assert (fit.profile("mu")["criterion"] != before["criterion"]).all()
        assert log.read_bytes() == stored

    def test_results_outlive_their_log(self, y, log):
        fit = failing_below(0, y).fit(log=log)
        stored = log.read_bytes()
        expected = pickle.loads(pickle.dumps(fit)).profile("mu")
        assert log.read_bytes() == stored
        log.unlink()
        pd.testing.assert_frame_equal(fit.profile("mu"), expected, check_exact=True)
        assert not log.exists()


@pytest.mark.parametrize("seeds", [(1, 2), (None, None)])
def test_jobs_that_start_together_do_not_mix_a_log(y, tmp_path, seeds):
    def job(seed, log, together):
        estimator = failing_below(0, y, seed=seed)
        together.wait()
        try:
            return estimator.fit(log=log).seed
        except ValueError as error:
            assert "other seed" in str(error)
            return None

    for trial in range(5):
        log = tmp_path / f"log{trial}"
        with ThreadPoolExecutor(2) as pool:
            ended = list(pool.map(job, seeds, [log] * 2, [threading.Barrier(2)] * 2))
        (owner,) = {line["seed"] for line in lines(log)}
        # A job without a seed takes that of the log.
        assert ended == [owner if seed in (None, owner) else None for seed in seeds]


def test_an_empty_file_becomes_a_log(y, log):
    log.touch()
    assert_same_fit(failing_below(0, y).fit(log=log), failing_below(0, y).fit(log=log))
    assert lines(log)[0]["version"] == 2


def median_estimator(y, calls):
    def simulate(params, shocks):
        if params["a"] > 1.5:
            raise simest.NoSolution("no steady state")
        return params["a"] + 2 * shocks

    def moments(y):
        calls.append(1)
        return np.array([np.median(y)])

    return simest.SMM(y, simest.Model(simulate, {"a": 0.0}), moments, n_sim=1, seed=1)


def test_a_stored_log_of_format_2_spares_its_resamples(y, log):
    shutil.copy(FIXTURES / "fit_log_v2.jsonl", log)
    helped, alone = [], []
    fit = median_estimator(y, helped).fit(log=log, cov_reps=60)
    expected = median_estimator(y, alone).fit(cov_reps=60)
    np.testing.assert_allclose(fit.params, expected.params, atol=0.01 * expected.bse["a"])
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.05)
    assert len(helped) < len(alone) - 60
    assert log.read_bytes().startswith((FIXTURES / "fit_log_v2.jsonl").read_bytes())

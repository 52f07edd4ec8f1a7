"""A log resumes its own fit to the bit, and helps any other fit of the same problem."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import simest
from simest.exceptions import ConvergenceWarning

FIXTURES = Path(__file__).parents[2] / "fixtures"
FAR = {"mu": 9.0, "sigma": 50.0}


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def counted(y, normal, powers):
    def build(limit=np.inf, shift=0.0, data=y, seed=1):
        calls = []

        def simulate(params, shocks):
            calls.append(1)
            if len(calls) > limit:
                raise KeyboardInterrupt
            return normal._function(params, shocks) + shift

        return simest.SMM(
            data, simest.Model(simulate, normal.start, bounds=normal.bounds), powers, n_sim=1, seed=seed
        ), calls

    return build


def assert_same_minimum(one, other):
    assert one.converged
    assert ((one.params - other.params).abs() <= 0.01 * other.bse.fillna(0)).all()
    np.testing.assert_allclose(one.bse, other.bse, rtol=0.005)


@pytest.mark.parametrize("has_earlier_fit", [False, True])
def test_an_interrupted_fit_resumes_without_repeating_work(counted, log, tmp_path, has_earlier_fit):
    if has_earlier_fit:
        counted()[0].fit(fixed={"sigma": 1.0}, log=log)
        shutil.copy(log, tmp_path / "unbroken")
    unbroken = counted()[0].fit(FAR, log=tmp_path / "unbroken")
    with pytest.raises(KeyboardInterrupt):
        counted(limit=10)[0].fit(FAR, log=log)
    with open(log, "a") as file:
        file.write('\n{"draws": "0 1 pseu')
    resumed = counted(seed=None)[0].fit(FAR, log=log)
    pd.testing.assert_frame_equal(resumed.to_frame(), unbroken.to_frame(), check_exact=True)
    assert log.read_text().count("statistics") == (tmp_path / "unbroken").read_text().count("statistics")


def test_a_fit_that_ran_out_of_evaluations_goes_on(counted, log):
    unbroken = counted()[0].fit(FAR)
    with pytest.warns(ConvergenceWarning, match="max_evaluations"):
        first = counted()[0].fit(FAR, log=log, max_evaluations=8)
    rest = counted()[0].fit(FAR, log=log)
    pd.testing.assert_frame_equal(rest.to_frame(), unbroken.to_frame(), check_exact=True)
    # The start is checked again, and so are two evaluations of the log.
    assert first.n_evaluations + rest.n_evaluations <= unbroken.n_evaluations + 3


def test_fits_whose_limit_is_below_one_jacobian_still_get_to_the_end(log):
    def moments(params, rng):
        offsets = rng.random(8)
        return np.round(20 * np.tile(list(params.values()), 2) + offsets) - offsets

    estimator = simest.SMM.from_moments(np.full(8, 30.0), moments, dict.fromkeys("abcd", 1.0), cov=np.eye(8), seed=1)
    with pytest.warns(ConvergenceWarning, match="max_evaluations"):
        fits = [estimator.fit(log=log, max_evaluations=8) for _ in range(10)]
    assert fits[-1].converged
    assert max(fit.n_evaluations for fit in fits) <= 8


@pytest.mark.parametrize("limit", [5, 6, 7])
def test_a_small_limit_counts_the_checks_and_keeps_the_logs_best_point(y, powers, log, limit):
    points = set()

    def simulate(params, shocks):
        points.add(tuple(params.values()))
        return params["mu"] + params["sigma"] * shocks

    estimator = simest.SMM(y, simest.Model(simulate, {"mu": 0.0, "sigma": 1.0}), powers, seed=1)
    best = estimator.fit(log=log)
    points.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        limited = estimator.fit(FAR, log=log, max_evaluations=limit)
    assert limited.criterion == pytest.approx(best.criterion, abs=0.01)
    assert limited.n_evaluations == len(points) <= limit


@pytest.mark.parametrize(
    "options", [{"start": FAR}, {"start": FAR, "weights": "diagonal"}, {"start": FAR, "fixed": {"mu": 0.9}}]
)
def test_it_helps_a_fit_with_another_start_or_other_options(counted, log, options):
    counted()[0].fit(log=log)
    helped = counted()[0].fit(log=log, **options)
    alone = counted()[0].fit(**options)
    assert_same_minimum(helped, alone)
    # Two evaluations check the log.
    assert helped.n_evaluations - 2 <= 0.8 * alone.n_evaluations


def test_it_does_not_hold_a_fit_in_the_minimum_that_it_knows(log):
    estimator = simest.SMM.from_moments(
        [np.sin(4.0), 0.8], lambda p, rng: [np.sin(p["a"]), 0.2 * p["a"]], {"a": -2.0}, cov=0.01 * np.eye(2), seed=1
    )
    local = estimator.fit(log=log, misspecified=False)
    assert local.params["a"] < 0
    # This start is worse than the known minimum, but in the basin of the best one.
    start = 2.3
    assert 100 * ((np.sin(start) - np.sin(4)) ** 2 + (0.2 * start - 0.8) ** 2) > local.j_test().statistic
    assert estimator.fit({"a": start}, log=log).params["a"] == pytest.approx(4, abs=1e-3)


def test_a_log_of_another_fit_is_refused_and_kept(counted, log, tmp_path, y):
    counted()[0].fit(log=log)
    before = log.read_bytes()
    for options, cause in (({"seed": 2}, "seed"), ({"data": y + 1}, "data"), ({"shift": 1.0}, "simulator")):
        with pytest.raises(ValueError, match=cause):
            counted(**options)[0].fit(log=log)
    assert log.read_bytes() == before
    (tmp_path / "thesis").write_text("Chapter 1")
    with pytest.raises(ValueError, match="not a fit log"):
        counted()[0].fit(log=tmp_path / "thesis")


def test_a_log_whose_points_were_rounded_otherwise_is_replayed(counted, log):
    unbroken = counted()[0].fit(log=log)
    header, *entries = (json.loads(line) for line in log.read_text().splitlines() if line)
    for entry in entries[3:]:
        entry["params"] = [value * (1 + 1e-14) for value in entry["params"]]
    log.write_text("\n".join(map(json.dumps, [header, *entries])))
    stored = log.read_bytes()
    pd.testing.assert_frame_equal(counted()[0].fit(log=log).to_frame(), unbroken.to_frame())
    assert log.read_bytes() == stored


class TestStoredLogs:
    """Logs of format 1, written by a release whose search took other steps."""

    def check(self, name, estimator, log):
        shutil.copy(FIXTURES / name, log)
        stored = log.read_bytes()
        alone = estimator.fit()
        assert_same_minimum(estimator.fit(log=log), alone)
        assert log.read_bytes().startswith(stored)
        # With no evaluations to spare for a search, only the stored points can lead to the minimum.
        spare = shutil.copy(FIXTURES / name, log.with_name("spare"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", simest.SimestWarning)
            hurried = estimator.fit(log=spare, max_evaluations=len(alone.params) + 1)
        assert ((hurried.params - alone.params).abs() <= 0.05 * alone.bse).all()

    def test_moments(self, counted, log):
        self.check("fit_log_v1.jsonl", counted()[0], log)

    def test_a_time_series(self, y, log):
        model = simest.Model(
            lambda p, e: signal.lfilter([p["sigma"]], [1, -p["phi"]], e), {"phi": 0.2, "sigma": 1.0}, dynamic=True
        )
        series = signal.lfilter([1], [1, -0.6], y - 1)
        estimator = simest.IndirectInference(series, model, simest.auxiliary.AR(2), n_sim=1, seed=1)
        self.check("fit_log_v1_series.jsonl", estimator, log)

    def test_a_matched_score_knows_its_data(self, y, log):
        def estimator(data):
            return simest.IndirectInference(data, simest.models.CIR(), n_sim=1, seed=1)

        rates = 20 + signal.lfilter([0.3], [1, -0.6], y - 1)
        self.check("fit_log_v1_score.jsonl", estimator(rates), log)
        stored = log.read_bytes()
        with pytest.raises(ValueError, match="other data"):
            estimator(rates + 0.01 * (np.arange(len(y)) == 7)).fit(log=log)
        assert log.read_bytes() == stored

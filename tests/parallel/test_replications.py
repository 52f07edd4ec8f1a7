import os
import signal
import threading
import traceback
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

from simest import montecarlo as mc
from simest._parallel.progress import progress_bar
from simest._parallel.replications import replicate
from simest._parallel.threads import single_threaded
from simest._parallel.workers import parallel_map
from simest.draws.seeding import generator
from simest.exceptions import BoundaryWarning, ReplicationWarning

KEY = (7, 3)
both = pytest.mark.parametrize("n_jobs", [1, 2])


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**63 - 1, 2**128, 2**200 + 5])
def test_replication_draws_from_its_documented_stream(seed):
    def task(rng):
        return rng.random(), rng.spawn(1)[0].random()

    assert replicate(task, 40, seed=seed, key=KEY).values == [task(generator(seed, *KEY, i)) for i in range(40)]


def test_closure_on_two_workers_equals_one():
    matrix = np.random.default_rng(0).normal(size=(200, 200))
    one, two = (
        replicate(lambda rng: (matrix @ rng.normal(size=(200, 200))).sum(), 50, seed=1, key=KEY, n_jobs=n).values
        for n in (1, 2)
    )
    assert one == two
    assert os.getpid() not in set(parallel_map(lambda _: os.getpid(), range(4), 2))


@both
def test_occasional_failures_are_counted(n_jobs):
    def task(rng):
        if rng.random() < 0.3:
            raise np.linalg.LinAlgError("singular")
        return 1

    expected = [i for i in range(200) if generator(1, *KEY, i).random() < 0.3]
    with pytest.warns(ReplicationWarning, match=f"{len(expected)} of 200 .* LinAlgError: singular"):
        outcome = replicate(task, 200, seed=1, key=KEY, n_jobs=n_jobs)
    assert [failure.index for failure in outcome.failures] == expected
    assert sorted(outcome.indices + expected) == list(range(200))


@both
@pytest.mark.parametrize("reps", [1, 5, 10**6])
def test_constant_failure_raises_the_users_exception(n_jobs, reps):
    def faulty_task(rng):
        return {}["beta"]

    with pytest.raises(KeyError, match="beta") as caught:
        replicate(faulty_task, reps, seed=1, key=KEY, n_jobs=n_jobs)
    assert caught.traceback[-1].name == "faulty_task"


@both
def test_bug_in_a_rare_branch_is_raised(n_jobs):
    def rare_bug(rng):
        return rng.misspelt if rng.random() < 0.02 else 0

    with pytest.raises(AttributeError, match="misspelt") as caught:
        replicate(rare_bug, 1000, seed=1, key=KEY, n_jobs=n_jobs)
    assert "in rare_bug" in "".join(traceback.format_exception(caught.value))


def test_warnings_are_given_once_with_a_count_whatever_the_workers():
    def task(rng):
        if (u := rng.random()) < 0.5:
            warnings.warn(f"stopped at {u}", BoundaryWarning, stacklevel=1)
        warnings.warn("".join(rng.choice(list("abcdef"), 8)), FutureWarning, stacklevel=1)

    seen = []
    for n_jobs in (1, 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert len(replicate(task, 100, seed=1, key=KEY, n_jobs=n_jobs).values) == 100
        seen.append([(w.category, str(w.message)) for w in caught])
    count = sum(generator(1, *KEY, i).random() < 0.5 for i in range(100))
    assert seen[0] == seen[1]
    assert len(seen[0]) == 4
    assert dict(seen[0])[BoundaryWarning].endswith(f"(in {count} of 100 replications)")


@both
def test_map_keeps_order_and_the_callers_settings(n_jobs):
    with pytest.warns(RuntimeWarning, match="divide") as caught:
        assert list(parallel_map(lambda i: (np.ones(1) / 0, i)[1], range(9), n_jobs)) == list(range(9))
    assert len(caught) == 1
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(parallel_map(lambda i: np.ones(1) / 0, range(2), n_jobs))


def test_thread_limit_nests_and_is_restored_across_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def enter():
        with single_threaded():
            pass

    enter()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with single_threaded():
            enter()
            other = threading.Thread(target=enter)
            other.start()
            other.join()
            assert threads() == {1}
        assert threads() == before


def test_progress_appears_only_on_request(capsys):
    replicate(lambda rng: 0, 10, seed=1, key=KEY)
    assert capsys.readouterr().err == ""
    replicate(lambda rng: 0, 10, seed=1, key=KEY, progress=True)
    assert "10/10" in capsys.readouterr().err
    with pytest.raises(ValueError, match="progress"):
        progress_bar("yes", 1, "")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, local_directory=folder, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_dask_by_client_and_by_back_end(client):
    def task(rng):
        return rng.random(), os.getpid()

    expected = [value for value, _ in replicate(task, 60, seed=1, key=KEY).values]
    workers = set(client.run(os.getpid).values())
    direct = replicate(task, 60, seed=1, key=KEY, client=client)
    with joblib.parallel_config(backend="dask", client=client):
        entered = replicate(task, 60, seed=1, key=KEY)
    for outcome in (direct, entered):
        assert [value for value, _ in outcome.values] == expected
        assert {pid for _, pid in outcome.values} <= workers


def test_dask_passes_on_bugs_and_warnings(client):
    with pytest.raises(AttributeError, match="misspelt"):
        replicate(lambda rng: rng.misspelt, 50, seed=1, key=KEY, client=client)
    with pytest.warns(RuntimeWarning, match="in 50 of 50"):
        replicate(lambda rng: np.ones(1) / 0, 50, seed=1, key=KEY, client=client)
    with pytest.raises(ValueError, match="n_jobs does not apply"):
        replicate(lambda rng: 0, 5, seed=1, key=KEY, client=client, n_jobs=2)


def test_dask_study_survives_a_killed_worker(client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()
    regressor = np.arange(10_000.0)

    def experiment(rng, shift):
        u = rng.random()
        if u < 0.01 and os.getpid() != parent:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"x": u + shift + regressor[5]}

    study = mc.Study(experiment, {"shift": [0, 1]})
    with joblib.parallel_config(backend="dask", client=client):
        draws = study.run(1000, seed=1).draws
    assert marker.exists()
    pd.testing.assert_frame_equal(draws, study.run(1000, seed=1).draws, check_exact=True)

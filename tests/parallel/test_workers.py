import functools
import math
import os
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

from simest._parallel.replications import replicate
from simest._parallel.threads import single_threaded
from simest._parallel.workers import Pool, Workers
from simest._utils.task_warnings import silenced
from simest.exceptions import ReplicationWarning

run = functools.partial(replicate, reps=40, seed=1, key=(0,))


def test_data_travel_once_and_leave_no_file(tmp_path, monkeypatch):
    class Lookup:
        def __init__(self):
            self.data, self.pickled = np.arange(100_000.0), 0

        def __getstate__(self):
            self.pickled += 1
            return self.__dict__

        def __setstate__(self, state):
            self.__dict__.update(state, arrived=time.time_ns())

        def __call__(self, index):
            return self.data[index], (os.getpid(), self.arrived)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    lookup = Lookup()
    with Pool(lookup, Workers(2)) as pool:
        values, copies = zip(*pool.map(range(20)), *pool.map(range(20, 40)), strict=True)
        assert len(list(tmp_path.glob("simest-*"))) == 1
    assert list(values) == list(range(40))
    assert lookup.pickled == 1
    assert len(set(copies)) == len({process for process, _ in copies})
    assert not list(tmp_path.glob("simest-*"))


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_back_end_of_joblib_gives_the_same_values(backend):
    with joblib.parallel_config(backend=backend):
        values = run(lambda rng: rng.random(), n_jobs=2).values
    assert values == run(lambda rng: rng.random()).values


def test_a_worker_that_misses_a_setting_is_noticed(monkeypatch):
    def task(rng):
        return math.tau * rng.normal(), os.getpid(), time.time()

    run(task, n_jobs=2)
    monkeypatch.setattr(math, "tau", 6.3)
    with pytest.warns(ReplicationWarning, match="import your modules afresh"):
        run(task, n_jobs=2)


def test_the_thread_limit_holds_in_any_thread_and_leaves_the_user_in_control():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def within(limit):
        with limit():
            return threads()

    within(single_threaded)
    with ThreadPoolExecutor(1) as other:
        assert other.submit(within, lambda: threadpoolctl.threadpool_limits(2, "blas")).result() == {2}
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert other.submit(within, single_threaded).result() == {1}
            assert threads() == {2}


def test_threads_that_are_silenced_in_turn_leave_the_output_as_it_was(capsys):
    stream, filters = sys.stdout, list(warnings.filters)
    entered, left = threading.Event(), threading.Event()

    def outlast():
        with silenced():
            entered.set()
            left.wait(10)
            print("dropped")

    with ThreadPoolExecutor(1) as other:
        with silenced():
            other.submit(outlast)
            entered.wait(10)
            warnings.warn("dropped", ReplicationWarning, stacklevel=1)
        print("kept")
        left.set()
    assert capsys.readouterr().out == "kept\n"
    assert (sys.stdout, warnings.filters) == (stream, filters)


def test_a_workers_own_parallel_calls_start_no_further_processes():
    def process_ids(item):
        return os.getpid(), set(joblib.Parallel(2)(joblib.delayed(os.getpid)() for _ in range(4)))

    with Pool(process_ids, Workers(2)) as pool:
        for own, inner in pool.map(range(2)):
            assert inner == {own}


def test_a_slow_call_does_not_hold_up_those_behind_it():
    others_are_done = threading.Event()

    def call(item):
        if item == 29:
            others_are_done.set()
        return item > 0 or others_are_done.wait(60)

    with joblib.parallel_config(backend="threading"), Pool(call, Workers(2)) as pool:
        assert all(pool.map(range(30)))

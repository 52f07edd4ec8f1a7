import random
import time
from concurrent.futures import Future

import cloudpickle
import numpy as np
import pytest
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import SimulationWarning

OWN = np.random.default_rng(1)


class CopyingClient:
    """Copies each call, as workers do."""

    def nthreads(self):
        return {"a": 1, "b": 1}

    def submit(self, call, **_):
        future = Future()
        future.set_result(cloudpickle.loads(cloudpickle.dumps(call))())
        return future


def helper():
    return OWN.random() < 1e-9


@pytest.mark.parametrize(
    "experiment",
    [
        lambda rng: stats.norm.rvs(),
        lambda rng: rng.normal() + random.random(),
        lambda rng: rng.normal() + np.random.default_rng().normal(),
        lambda rng: {"x": rng.normal(), "rare": np.random.random() < 1e-9},
        lambda rng: {"x": rng.normal(), "rare": helper()},
        lambda rng: {"x": rng.normal() + OWN.normal(), "seconds": time.perf_counter()},
    ],
)
def test_draws_outside_rng_are_reported(experiment):
    with pytest.warns(SimulationWarning, match="outside rng"):
        assert len(mc.Study(experiment).run(5, seed=1).draws) == 5


def test_the_one_cell_that_forgets_rng_is_named():
    def experiment(rng, nobs, errors):
        return stats.t.rvs(5, random_state=None if errors == "t" else rng)

    with pytest.warns(SimulationWarning, match="errors='t'"):
        mc.Study(experiment, {"nobs": [1, 2], "errors": ["a", "t", "b"]}).run(5, seed=1)


def test_a_generator_that_workers_would_copy_is_refused():
    design = {"dist": {"normal": stats.norm()}}
    with pytest.raises(ValueError, match="would repeat the same draws"):
        mc.Study(lambda rng, dist: dist.rvs(), design).run(50, seed=1, client=CopyingClient())
    mended = mc.Study(lambda rng, dist: dist.rvs(random_state=rng), design)
    assert mended.run(50, seed=1, client=CopyingClient()).draws["value"].nunique() == 50


def test_a_seed_set_inside_the_experiment_is_reported():
    with pytest.warns(SimulationWarning, match="never uses rng"):
        mc.Study(lambda rng: np.random.default_rng(0).normal()).run(30, seed=1)


def test_a_setup_that_draws_outside_rng_is_reported():
    with pytest.warns(SimulationWarning, match="setup draws outside"):
        mc.Study(lambda rng, x: x[0] + rng.normal(), setup=lambda rng: {"x": OWN.normal(size=3)}).run(5, seed=1)


@pytest.mark.parametrize(
    "experiment",
    [
        lambda rng: (np.random.seed(rng.integers(2**31)), np.random.normal())[1],
        lambda rng: np.random.default_rng(rng.integers(2**31)).normal(),
        lambda rng: rng.spawn(1)[0].normal(),
        lambda rng: {"value": rng.normal(), "seconds": time.perf_counter_ns() % 1000},
    ],
)
def test_generators_seeded_from_rng_and_run_times_are_no_fault(experiment):
    first, second = (mc.Study(experiment).run(30, seed=1).draws["value"] for _ in range(2))
    assert first.equals(second)
    assert first.nunique() == 30

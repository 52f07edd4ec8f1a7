import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning


def normal(rng, mu=0.0, **_):
    return {"x": mu + rng.normal()}


def test_grid_list_and_frame_give_the_same_draws():
    cells = [{"mu": mu, "n": n} for mu in (0.5, 0.9) for n in (25, 250)]
    grid = mc.Study(normal, {"mu": np.array([0.5, 0.9]), "n": range(25, 251, 225)}).run(3, seed=1).draws
    assert list(grid) == ["mu", "n", "rep", "x"]
    assert grid["x"].nunique() == 12
    for design in (cells, pd.DataFrame(cells)):
        assert_frame_equal(mc.Study(normal, design).run(3, seed=1).draws, grid, check_exact=True)


@pytest.mark.parametrize("batch", [None, 7])
def test_draws_depend_on_neither_workers_nor_reps_nor_other_cells(batch):
    options = {"experiment": lambda rng, size=None, *, mu: {"x": rng.normal(mu, size=size)}, "batch": batch}
    whole = mc.Study(design={"mu": [0, 1, 2]}, **options).run(60, seed=3)
    two = mc.Study(design={"mu": [0, 1, 2]}, **options).run(60, seed=3, n_jobs=2)
    assert_frame_equal(whole.draws, two.draws, check_exact=True)
    part = mc.Study(design={"mu": 2.0}, **options).run(25, seed=3).draws
    assert part["x"].tolist() == whole.draws.query("mu == 2")["x"].tolist()[:25]
    assert whole.replay(24, mu=2) == {"x": part["x"][24]}


def test_fresh_seed_is_recorded():
    first = mc.Study(normal).run(3)
    assert first.draws.equals(mc.Study(normal).run(3, seed=first.seed).draws)
    assert not first.draws.equals(mc.Study(normal).run(3).draws)


@pytest.mark.parametrize(("common", "streams"), [(False, 6), ("a", 3), (["b"], 2), (True, 1)])
def test_common_random_numbers(common, streams):
    draws = mc.Study(normal, {"a": [1, 2], "b": ["p", "q", "r"]}, common=common).run(4, seed=1).draws
    assert draws["x"].nunique() == 4 * streams


def test_regressors_fixed_or_redrawn():
    def setup(rng, nobs):
        return {"x": rng.normal(size=nobs)}

    def experiment(rng, x, beta):
        x += 1
        return {"first": x[0], "error": rng.normal()}

    design = {"nobs": [3, 4], "beta": [0, 1]}
    fixed, redrawn = (mc.Study(experiment, design, setup=setup, redraw=r).run(5, seed=1).draws for r in (False, True))
    assert fixed.groupby("nobs")["first"].nunique().tolist() == [1, 1]
    assert redrawn["first"].nunique() == 20
    assert fixed["error"].equals(redrawn["error"])


def test_outputs_of_any_shape_become_columns():
    buffer = np.zeros(2)

    def experiment(rng):
        buffer[:] = rng.random(2)
        return {"b": pd.Series({"mu": 1.0}), "v": buffer, "ok": True, "n": 3, "none": None, "f": np.float32(0.5)}

    draws = mc.Study(experiment).run(40, seed=1).draws
    assert list(draws) == ["rep", "b[mu]", "v[0]", "v[1]", "ok", "n", "none", "f"]
    assert [dtype.kind for dtype in draws.dtypes] == list("ifffbiff")
    assert draws["v[0]"].nunique() == 40
    batch = mc.Study(lambda rng, size: {"v": np.tile([1.0, 2.0], (size, 1))}, batch=2).run(3, seed=1).draws
    assert batch["v[1]"].tolist() == [2, 2, 2]


@pytest.mark.parametrize("batch", [None, 5])
def test_failures_are_counted_shown_and_replayable(batch):
    def experiment(rng, size=None, *, rate):
        if rng.random() < rate:
            raise ValueError("no root")
        return {"x": rng.normal(size=size)}

    with pytest.warns(ReplicationWarning, match="replications failed.*rate=0.2.*no root"):
        results = mc.Study(experiment, {"rate": [0, 0.2]}, batch=batch).run(203, seed=1)
    failures = results.failures
    assert failures["rep"].tolist() == results.draws.loc[results.draws["x"].isna(), "rep"].tolist()
    table = results.measure("mean").to_frame()
    assert table["failed"].tolist() == [0, len(failures)]
    assert table["reps"].tolist() == [203, 203 - len(failures)]
    with pytest.raises(ValueError, match="no root"):
        results.replay(failures["rep"].iloc[-1], rate=0.2)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_bug_in_the_last_cell_is_raised_at_once(n_jobs):
    with pytest.raises(ZeroDivisionError) as caught:
        mc.Study(lambda rng, n: 1 / n, {"n": [1, 0]}).run(10**7, seed=1, n_jobs=n_jobs)
    assert "n=0" in caught.value.__notes__[0]


def test_run_until_gives_each_cell_what_it_needs():
    def measure(results):
        return results.measure("mean")

    study = mc.Study(lambda rng, size, sd: sd * rng.normal(size=size), {"sd": [0.1, 1, 2]}, batch=500)
    table = measure(study.run_until(measure, 0.05, seed=1)).to_frame()
    assert (3 * table["se"] <= 0.05).all()
    # The first 500 draws give the variance to 6%, and a margin of 5% is added.
    np.testing.assert_allclose(table["reps"], [500, 3600, 14_400], rtol=0.25)
    with pytest.warns(ReplicationWarning, match="2 of 3 cells miss"):
        assert len(study.run_until(measure, 0.05, max_reps=700, seed=1).draws) == 1900


def test_run_until_a_relative_tolerance_ignores_the_scale():
    def measure(results):
        return results.where(sd=[0.001, 1000]).measure("sd")

    study = mc.Study(lambda rng, size, sd: sd * rng.normal(size=size), {"sd": [1, 0.001, 1000]}, batch=100, common=True)
    results = study.run_until(measure, 0.03, relative=True, seed=1)
    table = measure(results).to_frame()
    assert (3 * table["se"] <= 0.03 * table["value"]).all()
    assert results.draws["sd"].value_counts(sort=False).tolist() == [500, table["reps"].iloc[0], table["reps"].iloc[0]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        *[(lambda r=reps: mc.Study(normal).run(r), ValueError, "reps must") for reps in (0, -1, 2.5, "9", True)],
        (lambda: mc.Study(normal).run(10**13), MemoryError, "GiB"),
        (lambda: mc.Study(normal).run(2, n_jobs=0), ValueError, "n_jobs"),
        (lambda: mc.Study(normal).run(2, retry_failures=True), ValueError, "in a checkpoint"),
        (lambda: mc.Study(normal).run(2, client="cluster"), TypeError, "Client"),
        (lambda: mc.Study(normal, {"mu": []}), ValueError, "no levels"),
        (lambda: mc.Study(normal, {"mu": {1, 2}}), TypeError, "no order"),
        (lambda: mc.Study(normal, {"mu": [1, 1.0]}), ValueError, "twice"),
        (lambda: mc.Study(normal, {"rep": [1]}), ValueError, "Rename"),
        (lambda: mc.Study(normal, [1, 2]), TypeError, "list of dicts"),
        (lambda: mc.Study(normal, {"mu": [1]}, common="nu"), ValueError, "valid names"),
        (lambda: mc.Study(normal, redraw=True), ValueError, "applies to setup"),
        (lambda: mc.Study(normal, setup=lambda rng: 1).run(2), TypeError, "dict of arguments"),
        (lambda: mc.Study(lambda rng: 0, {"mu": [1]}).run(2), TypeError, "mu"),
        (lambda: mc.Study(lambda rng: None).run(2), TypeError, "returned nothing"),
        (lambda: mc.Study(lambda rng: {"x": "1,5"}).run(2), ValueError, "'x' holds text.*1,5"),
        (lambda: mc.Study(lambda rng, mu: {"mu": 0}, {"mu": [1]}).run(2), ValueError, "Rename the output"),
        (lambda: mc.Study(lambda rng, size: {"x": 0.0}, batch=3).run(2), ValueError, "row per replication"),
        (lambda: mc.Study(normal, {"mu": [1, 2]}).run(2).replay(0), ValueError, "2 cells match"),
        (lambda: mc.Study(normal).run(2).replay(2), ValueError, "below 2"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_import_is_light():
    heavy = "statsmodels", "scipy.stats", "scipy.signal", "matplotlib", "joblib", "tqdm", "numba", "distributed"
    code = f"import sys, simest.montecarlo; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

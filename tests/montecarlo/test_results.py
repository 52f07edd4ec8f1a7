import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import DataWarning, ReplicationWarning

FACTORS = ["method", "nobs"]
from_frame = mc.StudyResults.from_frame


def experiment(rng, method, nobs):
    y = rng.normal(size=nobs)
    return {"b": y.mean() if method == "OLS" else np.median(y), "high": y[0] > 0}


@pytest.fixture
def results():
    return mc.Study(experiment, {"method": ["OLS", "LAD"], "nobs": [5, 10, 20]}, common="method").run(50, seed=1)


def compared(results):
    return (
        results.measure(["rmse", "relative_precision"], "b", true=0, versus={"method": "OLS"}).to_frame().sort_index()
    )


def test_a_table_in_any_order_gives_the_studys_figures(results):
    shuffled = results.draws.sample(frac=1, random_state=1)
    renamed = shuffled.rename(columns={"rep": "dataset"}).astype({"method": "category"})
    renamed["dataset"] = "set " + renamed["dataset"].astype(str)
    for found in (
        from_frame(shuffled, FACTORS),
        from_frame(shuffled.set_index([*FACTORS, "rep"]), FACTORS),
        from_frame(renamed, FACTORS, rep="dataset"),
        from_frame(results.draws.drop(columns="rep"), FACTORS),
    ):
        assert_frame_equal(compared(found), compared(results))


def test_absent_rows_do_not_shift_the_pairs(results):
    frame = results.where(nobs=5).draws.drop(index=[0, 7, 60])
    ours = from_frame(frame, FACTORS).measure("mean", "b", versus={"method": "OLS"}).to_frame().iloc[0]
    wide = frame.pivot(index="rep", columns="method", values="b")
    errors = (wide - wide.mean()) / np.sqrt(wide.count() * (wide.count() - 1))
    assert ours["value"] == pytest.approx(wide["LAD"].mean() - wide["OLS"].mean())
    assert ours["se"] == pytest.approx(np.linalg.norm(errors.fillna(0) @ [1, -1]))


def test_independent_cells_give_welchs_standard_error(results):
    frame = results.where(nobs=5).draws
    ours = from_frame(frame, FACTORS, common=False).measure("mean", "b", versus={"method": "OLS"}).to_frame().iloc[0]
    welch = stats.ttest_ind(frame["b"][50:], frame["b"][:50], equal_var=False)
    assert ours["value"] / ours["se"] == pytest.approx(welch.statistic)


def test_missing_levels_failures_and_text_are_kept(tmp_path):
    frame = pd.DataFrame(
        {
            "bandwidth": [np.nan, np.nan, 0.5, 0.5, 0.5],
            "b": pd.array([1, 3, 2, None, 6], dtype="Int64"),
            "remark": ["a", None, None, "singular", None],
            "rep": [1, 2, 10, 20, 30],
        }
    )
    results = from_frame(frame, "bandwidth")
    assert results.measure("mean").to_frame()[["value", "failed"]].to_numpy().tolist() == [[2, 0], [4, 1]]
    results.save(tmp_path)
    assert_frame_equal(mc.read_checkpoint(tmp_path).draws, results.draws)
    assert results.draws["rep"].tolist() == [1, 2, 10, 20, 30]


def test_a_forgotten_factor_is_noticed(results):
    with pytest.raises(ValueError, match="'rep' repeats within the cell nobs=5"):
        from_frame(results.draws, "nobs")
    with pytest.warns(DataWarning, match="'method' looks like a factor"):
        from_frame(results.draws.drop(columns="rep"), "nobs")


def test_rows_sorted_by_the_estimate_are_not_paired(results):
    frame = results.draws.drop(columns="rep").sort_values("b")
    with pytest.warns(DataWarning, match="sorted by 'b'"):
        found = from_frame(frame, FACTORS)
    assert_frame_equal(compared(found), compared(from_frame(frame, FACTORS, common=False)))


@pytest.mark.parametrize(
    ("frame", "error", "message"),
    [
        (np.ones((3, 2)), TypeError, "must be a DataFrame"),
        (pd.DataFrame({"method": [], "b": []}), ValueError, "no replications"),
        (pd.DataFrame({"methods": ["a"], "b": [1]}), ValueError, "Did you mean 'methods'"),
        (pd.DataFrame({"method": ["a"], "b": ["1,5"]}), ValueError, "no column of numbers"),
        (pd.DataFrame({"method": ["a"], "b": [1], "rep": [np.nan]}), ValueError, "missing in row 0"),
        (pd.DataFrame([["a", 1, 2]], columns=["method", "b", "b"]), ValueError, "repeats the column 'b'"),
    ],
)
def test_bad_tables(frame, error, message):
    with pytest.raises(error, match=message):
        from_frame(frame, ["method"])


def test_where_keeps_cells_with_their_pairs_and_their_replay(results):
    some = results.where(nobs=[5, 20])
    assert_frame_equal(some.draws, results.draws.query("nobs != 10").reset_index(drop=True))
    assert_frame_equal(compared(some), compared(results).query("nobs != 10"), check_index_type=False)
    assert some.where(method="LAD").replay(49, nobs=20)["b"] == results.draws["b"].iloc[-1]
    one = results.measure("mean", "b", versus={"method": "OLS"}, where={"method": "LAD", "nobs": 10}).to_frame()
    assert one.equals(results.measure("mean", "b", versus={"method": "OLS"}).to_frame().iloc[[1]])
    with pytest.raises(ValueError, match="valid names are 5, 10, 20"):
        results.where(nobs=[5, 6])


def test_a_level_may_itself_be_a_tuple():
    results = mc.Study(lambda rng, order: rng.random(), {"order": [(1, 0), (0, 1), (1, 1)]}).run(1, seed=1)
    assert results.where(order=(0, 1)).draws["order"].tolist() == ["(0, 1)"]
    assert results.where(order=[(1, 0), (1, 1)]).draws["order"].tolist() == ["(1, 0)", "(1, 1)"]


def test_saved_results_open_whole_and_can_be_extended(tmp_path):
    study = mc.Study(lambda rng, a: {"x": 1 / int(rng.integers(5)) * rng.random()}, {"a": [1, 2]}, common=True)
    with pytest.warns(ReplicationWarning, match="ZeroDivisionError"):
        results = study.run(30, seed=1)
    results.save(tmp_path)
    opened = mc.read_checkpoint(tmp_path)
    assert_frame_equal(opened.draws, results.draws, check_exact=True)
    assert_frame_equal(opened.failures, results.failures)
    assert opened.measure("mean", versus={"a": 1}).to_frame()["se"].item() == 0
    with pytest.warns(ReplicationWarning, match="ZeroDivisionError"):
        assert_frame_equal(study.run(40, checkpoint=tmp_path).draws, study.run(40, seed=1).draws)


def test_saving_overwrites_nothing_unasked(results, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    results.save(tmp_path)
    results.save(tmp_path)
    smaller = results.where(nobs=5)
    smaller.draws["twice"] = 2 * smaller.draws["b"]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        smaller.save(tmp_path)
    assert_frame_equal(mc.read_checkpoint(tmp_path).draws, results.draws)
    smaller.save(tmp_path, overwrite=True)
    assert_frame_equal(mc.read_checkpoint(tmp_path).draws, smaller.draws)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_results_of_any_experiment_pickle():
    lock = threading.Lock()
    plain = mc.Study(lambda rng: rng.random()).run(5, seed=1)
    assert pickle.loads(pickle.dumps(plain)).replay(4) == {"value": plain.draws["value"][4]}
    locked = mc.Study(lambda rng: lock.locked() + rng.random()).run(5, seed=1)
    assert_frame_equal(pickle.loads(pickle.dumps(locked)).draws, plain.draws)


def test_sorted_draws_are_refused(results):
    results.draws = results.draws.sort_values("b", ignore_index=True)
    with pytest.raises(ValueError, match="dropped or moved"):
        results.summary()

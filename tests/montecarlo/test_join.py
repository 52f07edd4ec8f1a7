"""Runs from several machines, and true values that differ by replication."""

import numpy as np
import pandas as pd
import pytest

from simest import montecarlo as mc


def experiment(rng, n):
    truth = rng.normal()
    if truth > 2:
        raise ArithmeticError("too large")
    return {"truth": truth, "estimate": truth + rng.normal(size=n).mean(), "se": n**-0.5}


STUDY = mc.Study(experiment, design={"n": [4, 16]})
pytestmark = pytest.mark.filterwarnings("ignore::simest.SimestWarning")


def test_runs_of_other_seeds_are_pooled_and_can_be_saved(tmp_path):
    first, second = STUDY.run(100, seed=1), STUDY.run(150, seed=2)
    joined = first.join(second)
    joined.save(tmp_path)
    for results in (joined, mc.read_checkpoint(tmp_path)):
        means = results.measure("mean", "estimate").to_frame()["value"]
        np.testing.assert_allclose(means, pd.concat([first.draws, second.draws]).groupby("n")["estimate"].mean())
        failed = results.draws.loc[results.draws["estimate"].isna(), ["n", "rep"]]
        assert results.failures[["n", "rep"]].to_numpy().tolist() == failed.to_numpy().tolist() != []


def test_cells_of_one_seed_join_to_the_whole_study():
    whole = STUDY.run(50, seed=1)
    pd.testing.assert_frame_equal(whole.where(n=4).join(whole.where(n=16)).draws, whole.draws)


def test_copies_are_refused_with_or_without_their_seed():
    first, again = STUDY.run(60, seed=1), STUDY.run(90, seed=1)
    with pytest.raises(ValueError, match="its own seed"):
        first.join(again)
    with pytest.raises(ValueError, match="count twice"):
        first.join(mc.StudyResults.from_frame(again.draws, "n"))
    with pytest.raises(ValueError, match="count twice"):
        mc.StudyResults.from_frame(pd.concat([first.draws, again.draws]).drop(columns="rep"), "n")


def test_discrete_draws_and_grids_are_no_copies():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"pvalue": rng.integers(1, 100, 3000) / 100, "effect": np.tile(np.linspace(0, 1, 30), 100)})
    assert len(mc.StudyResults.from_frame(frame).draws) == 3000


def test_spread_is_measured_around_each_replications_truth():
    results = STUDY.run(1000, seed=1)
    table = results.measure(["sd", "se_ratio"], "estimate", true="truth", se="se").to_frame().reset_index()
    expected = {(4, "sd"): 0.5, (16, "sd"): 0.25, (4, "se_ratio"): 1, (16, "se_ratio"): 1}
    for row in table.itertuples():
        assert row.value == pytest.approx(expected[row.n, row.measure], abs=3.5 * row.se)


def test_joined_runs_remember_their_seeds(tmp_path):
    study = mc.Study(lambda rng, n: {"reject": rng.random() < 0.05}, design={"n": [4, 16]})
    first, second = study.run(50, seed=1), study.run(50, seed=2)
    joined = first.where(n=4).join(second)
    joined.save(tmp_path)
    for results in (joined, joined.where(n=4), mc.read_checkpoint(tmp_path)):
        with pytest.raises(ValueError, match="under the seed 1"):
            results.join(first)
        assert len(results.join(first.where(n=16)).draws) == len(results.draws) + 50

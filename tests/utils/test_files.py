"""Saving follows links, keeps modes and overwrites nothing else; damage has a name."""

import ctypes
import json
import os
import pickle
import stat

import pandas as pd
import pytest

import simest
from simest import montecarlo as mc


@pytest.fixture
def results(smm):
    return smm.fit()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_is_followed_and_the_mode_kept(results, tmp_path, link):
    target = tmp_path / "paper.json"
    target.write_text("old")
    target.chmod(0o640)
    link(target, tmp_path / "latest.json")
    results.save(tmp_path / "latest.json")
    assert (tmp_path / "latest.json").samefile(target)
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    pd.testing.assert_series_equal(simest.load(target).params, results.params)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["latest.json", "paper.json"]


def test_a_pipe_or_a_folder_is_left_alone(smm, results, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for write in (results.save, lambda path: smm.fit(log=path)):
        with pytest.raises(ValueError, match="pipe"):
            write(tmp_path / "pipe")
        with pytest.raises(IsADirectoryError, match="folder"):
            write(tmp_path)
    assert (tmp_path / "pipe").is_fifo()


def test_the_home_folder_and_the_longest_name(smm, results, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    name = "r" * 250 + ".json"
    results.save(f"~/{name}")
    smm.fit(log="~/fit.jsonl")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.jsonl", name]
    pd.testing.assert_series_equal(simest.load(f"~/{name}").params, results.params)


def test_a_full_disk_leaves_the_old_file(results, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("content", ['{"format": 1}', "[1, 2]", "my notes", "[" * 50_000], ids=range(4))
def test_a_users_own_file_is_never_taken_over(smm, tmp_path, content):
    own = tmp_path / "study.json"
    own.write_text(content)
    with pytest.raises(ValueError, match="not a fit log"):
        smm.fit(log=own)
    with pytest.raises(ValueError, match=r"study\.json"):
        mc.Study(lambda rng: {"x": rng.normal()}).run(5, seed=1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="not a saved result"):
        simest.load(own)
    assert own.read_text() == content


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text + text,
        lambda text: text[: len(text) // 2],
        lambda text: json.dumps(json.loads(text) | {"results": [1]}),
        lambda text: text.replace('"params"', '"parameters"'),
        lambda text: text.replace('"values": [', '"values": [[], ', 1),
    ],
    ids=["joined", "torn", "no table", "a field absent", "a stray entry"],
)
def test_a_damaged_result_is_called_so(results, tmp_path, damage):
    path = tmp_path / "fit.json"
    results.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match="damaged"):
        simest.load(path)


def test_a_pickle_keeps_the_numbers_of_a_simulator_that_calls_a_c_library(y):
    pointer = ctypes.pointer(ctypes.c_double(2.0))
    model = simest.Model(lambda params, shocks: params["mu"] + pointer[0] * shocks, {"mu": 0.0})
    results = simest.SMM(y, model, lambda y: y, seed=1).fit()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).to_frame(), results.to_frame())

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import simest
from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning
from simest.montecarlo._running import verification
from simest.montecarlo._running.fingerprint import fingerprint

STORED = Path(__file__).parent.parent / "fixtures" / "checkpoint_v1"
DESIGN = {"shift": [0, 1.5]}
# Stalls for good once the checkpoint holds something, so that the kill always falls in mid-run.
KILLED_RUN = """
import pathlib, sys, time
from simest import montecarlo as mc

folder = pathlib.Path(sys.argv[1])

def experiment(rng, shift):
    time.sleep(600 if any(folder.glob("*.parquet")) else 0.01)
    return {"x": shift + rng.random(), "low": rng.random() < 0.5}

mc.Study(experiment, {"shift": [0, 1.5]}).run(500, seed=1, checkpoint=folder)
"""


def experiment(rng, shift):
    return {"x": shift + rng.random(), "low": rng.random() < 0.5}


def failing(rng, shift):
    if rng.random() < 0.2:
        raise ValueError("no root")
    return experiment(rng, shift)


def same(first, second):
    assert_frame_equal(first.draws, second.draws, check_exact=True)


def test_killed_run_resumes_to_the_bit(tmp_path):
    process = subprocess.Popen([sys.executable, "-c", KILLED_RUN, str(tmp_path)])
    try:
        while process.poll() is None and not any(tmp_path.glob("*.parquet")):
            time.sleep(0.02)
    finally:
        process.kill()
        process.wait()
    assert 0 < len(mc.read_checkpoint(tmp_path).draws) < 1000
    study = mc.Study(experiment, DESIGN)
    same(study.run(500, seed=1, checkpoint=tmp_path), study.run(500, seed=1))


def test_extending_runs_only_what_is_new(tmp_path):
    calls = []
    study = mc.Study(lambda rng, shift: calls.append(shift) or experiment(rng, shift), DESIGN)
    folder = tmp_path / "runs" / "a"
    first = study.run(30, checkpoint=folder)
    calls.clear()
    longer = study.run(50, checkpoint=folder)
    assert len(calls) == 2 * (20 + 1)
    same(longer, study.run(50, seed=first.seed))
    same(study.run(30, checkpoint=folder), first)
    same(mc.read_checkpoint(folder), longer)
    assert json.loads((folder / "study.json").read_text())["simest"] == simest.__version__


def test_batches_extend_from_inside_a_batch(tmp_path):
    study = mc.Study(lambda rng, size: rng.random(size), batch=8)
    study.run(11, seed=1, checkpoint=tmp_path)
    same(study.run(30, seed=1, checkpoint=tmp_path), study.run(30, seed=1))


def test_interrupt_keeps_finished_work(tmp_path):
    def interrupted(rng, shift):
        if len(calls) == 300:
            raise KeyboardInterrupt
        calls.append(shift)
        return experiment(rng, shift)

    calls = []
    with pytest.raises(KeyboardInterrupt):
        mc.Study(interrupted, DESIGN).run(500, seed=1, checkpoint=tmp_path)
    assert 300 - 1000 / 32 <= len(mc.read_checkpoint(tmp_path).draws) <= 300


@pytest.mark.parametrize(
    ("study", "seed", "reason"),
    [
        (mc.Study(experiment, DESIGN), 2, "another seed"),
        (mc.Study(experiment, {"shift": [0, 2]}), 1, "another design"),
        (mc.Study(experiment, DESIGN, common=True), 1, "another set of options"),
        (mc.Study(lambda rng, shift: experiment(rng, 2 * shift), DESIGN), 1, "another experiment: 'x' of .*shift=1.5"),
    ],
)
def test_another_study_is_refused(tmp_path, study, seed, reason):
    original = mc.Study(experiment, DESIGN).run(5, seed=1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=reason):
        study.run(10, seed=seed, checkpoint=tmp_path)
    same(mc.read_checkpoint(tmp_path), original)


def test_run_times_are_not_taken_for_another_experiment(tmp_path):
    study = mc.Study(lambda rng: {"x": rng.random(), "clock": time.perf_counter_ns() % 10**6})
    study.run(5, seed=1, checkpoint=tmp_path)
    assert len(study.run(9, seed=1, checkpoint=tmp_path).draws) == 9


def test_failures_from_a_bug_are_not_stored(tmp_path):
    with pytest.raises(KeyError):
        mc.Study(lambda rng, shift: {}["x"] if shift else experiment(rng, shift), DESIGN).run(50, checkpoint=tmp_path)
    assert mc.Study(experiment, DESIGN).run(50, checkpoint=tmp_path).failures.empty


def test_damage_is_named_and_mended(tmp_path):
    study = mc.Study(experiment, DESIGN)
    study.run(5, seed=1, checkpoint=tmp_path)
    whole = study.run(9, seed=1, checkpoint=tmp_path)
    part = min(tmp_path.glob("*.parquet"))
    part.write_bytes(part.read_bytes()[:50])
    with pytest.raises(ValueError, match=f"{part.name} is damaged"):
        study.run(9, checkpoint=tmp_path)
    part.unlink()
    same(study.run(9, checkpoint=tmp_path), whole)
    same(mc.read_checkpoint(tmp_path), whole)
    (tmp_path / "study.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        mc.read_checkpoint(tmp_path)
    with pytest.raises(FileNotFoundError):
        mc.read_checkpoint(tmp_path / "absent")


def test_stored_format_1_opens_and_extends(tmp_path):
    """The fixture is ``Study(failing, DESIGN).run(12, seed=1, checkpoint=...)``. Never write it anew."""
    folder = shutil.copytree(STORED, tmp_path / "copy")
    study, stored = mc.Study(failing, DESIGN), mc.read_checkpoint(folder)
    with pytest.warns(ReplicationWarning, match="no root"):
        short, extended, fresh = study.run(12, seed=1), study.run(30, checkpoint=folder), study.run(30, seed=1)
    same(stored, short)
    same(extended, fresh)
    assert_frame_equal(stored.failures, short.failures)
    assert len(stored.failures) > 0


def batched(rng, size, dist, shift):
    if rng.random() < 0.2:
        raise ValueError("no root")
    x = shift + dist.ppf(rng.random(size))
    return {"x": x, "high": x > 1}


def test_stored_format_1_with_listed_objects_keeps_its_draws(tmp_path):
    """Version 0.1 wrote this fixture, with 8 and then 20 replications of this study. Never write it anew."""
    folder = shutil.copytree(STORED.with_name("checkpoint_v1_objects"), tmp_path / "copy")
    files = {path: path.read_bytes() for path in folder.iterdir()}
    study = mc.Study(batched, {"dist": [stats.uniform(), stats.expon()], "shift": {1: 0.25}}, batch=4, common="shift")
    stored = mc.read_checkpoint(folder)
    with pytest.warns(ReplicationWarning, match="no root"):
        fresh = study.run(20, seed=2)
        same(study.run(20, checkpoint=folder), fresh)
        assert {path: path.read_bytes() for path in folder.iterdir()} == files
        same(study.run(40, checkpoint=folder), study.run(40, seed=2))
    assert_frame_equal(stored.draws.drop(columns="dist"), fresh.draws.drop(columns="dist"), check_exact=True)
    assert stored.failures["rep"].tolist() == fresh.failures["rep"].tolist()
    assert mc.read_checkpoint(folder).draws["dist"].unique().tolist() == ["uniform()", "expon()"]


def test_an_edit_is_noticed_in_a_checkpoint_without_a_fingerprint(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    largest = mc.read_checkpoint(folder).draws["x"].max()

    def capped(rng, shift):
        outputs = failing(rng, shift)
        return outputs | {"x": min(outputs["x"], largest - 1e-3)}

    with pytest.raises(ValueError, match="another experiment: 'x'"):
        mc.Study(capped, DESIGN).run(12, checkpoint=folder)


class Rejects:
    def __init__(self, critical):
        self.critical = critical

    def __call__(self, rng):
        return {"reject": abs(rng.normal()) > self.critical}


def from_source(text):
    namespace = {}
    exec(text, namespace)
    return mc.Study(namespace["experiment"])


EDITS = {
    "closure": lambda c: mc.Study(lambda rng: abs(rng.normal()) > c),
    "attribute": lambda c: mc.Study(Rejects(c)),
    "named level": lambda c: mc.Study(lambda rng, level: abs(rng.normal()) > level, {"level": {"5%": c}}),
    "setup": lambda c: mc.Study(lambda rng, level: abs(rng.normal()) > level, setup=lambda rng: {"level": c}),
    "constant": lambda c: from_source(f"def experiment(rng): return abs(rng.normal()) > {c}"),
    "global of a helper": lambda c: from_source(
        f"C = {{'t': {c}}}\ndef large(t): return t > C['t']\ndef experiment(rng): return large(abs(rng.normal()))"
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_that_changes_few_replications_is_refused(tmp_path, edit):
    # About 12 of 1,000 replications change, and none of those that had rejected.
    EDITS[edit](1.96).run(1000, seed=1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another experiment"):
        EDITS[edit](1.86).run(1000, seed=1, checkpoint=tmp_path)


def test_a_fingerprint_ignores_comments_and_is_the_same_in_every_process():
    code = """
import numpy as np, pandas as pd
from simest.montecarlo._running.fingerprint import fingerprint
DATA = pd.DataFrame({"name": ["a", "b"], "x": [1.0, 2.0]})
def experiment(rng, kinds={"u", "v", "w"}):
    return np.mean(DATA["x"]) if rng in {"p", "q", "r"} else [kind for kind in kinds]
print(fingerprint(experiment))
"""
    printed = {
        subprocess.run([sys.executable, "-c", comment + code], capture_output=True, check=True).stdout
        for comment in ("", "# a comment\n\n")
    }
    assert len(printed) == 1
    assert fingerprint(Rejects(1)) == fingerprint(Rejects(1)) != fingerprint(Rejects(2))


def test_an_edit_that_cannot_be_checked_in_time_is_reported_once(tmp_path, monkeypatch):
    monkeypatch.setattr(verification, "SECONDS_TO_COMPARE", 0)
    mc.Study(experiment, DESIGN).run(50, seed=1, checkpoint=tmp_path)
    edited = mc.Study(lambda rng, shift: experiment(rng, shift), DESIGN)
    with pytest.warns(ReplicationWarning, match="has changed.*kept unchecked"):
        edited.run(50, checkpoint=tmp_path)
    same(edited.run(60, checkpoint=tmp_path), edited.run(60, seed=1))


def test_an_experiment_that_counts_its_calls_is_not_taken_for_an_edited_one(tmp_path):
    calls = []
    study = mc.Study(lambda rng: calls.append(1) or rng.random())
    study.run(100, seed=1, checkpoint=tmp_path)
    before = len(calls)
    study.run(100, checkpoint=tmp_path)
    assert len(calls) == before + 1


@pytest.mark.parametrize("batch", [None, 5])
def test_failures_are_run_again_after_the_bug_is_fixed(tmp_path, batch):
    def study(bug):
        def experiment(rng, size=None):
            if rng.random() < 0.3 and bug:
                raise ValueError("bug")
            return {"x": rng.random(size), "low": rng.random(size) < 0.5}

        return mc.Study(experiment, batch=batch)

    with pytest.warns(ReplicationWarning, match="bug"):
        study(True).run(30, seed=1, checkpoint=tmp_path)
        study(True).run(100, seed=1, checkpoint=tmp_path)
    fresh = study(False).run(100, seed=1)
    same(study(False).run(100, checkpoint=tmp_path), fresh)
    same(mc.read_checkpoint(tmp_path), fresh)
    with pytest.raises(ValueError, match=r"now fails with ValueError: bug"):
        study(True).run(100, checkpoint=tmp_path)


def test_failures_from_outside_are_run_again_on_request(tmp_path):
    outage = tmp_path / "outage"

    def experiment(rng):
        start, stop = json.loads(outage.read_text())
        if start <= rng.random() <= stop:
            raise OSError("the solver is down")
        return rng.random()

    def failed(**options):
        with pytest.warns(ReplicationWarning, match="solver is down.*retry_failures=True"):
            return mc.Study(experiment).run(200, seed=1, checkpoint=tmp_path, **options).failures["rep"].tolist()

    outage.write_text("[0.5, 1]")
    before = failed()
    # The first failure stays one, so nothing shows that the others would now succeed.
    draws = mc.Study(lambda rng: rng.random()).run(200, seed=1).draws["value"]
    outage.write_text(json.dumps([draws[before[0]]] * 2))
    assert failed() == before == draws.index[draws >= 0.5].tolist()
    assert failed(retry_failures=True) == before[:1]
    outage.write_text("[1, 0]")
    assert mc.Study(experiment).run(200, checkpoint=tmp_path).failures.empty


def test_no_changed_byte_is_read_as_a_draw(tmp_path):
    results = mc.Study(experiment, {"shift": [0]}).run(20, seed=1, checkpoint=tmp_path)
    [part] = tmp_path.glob("*.parquet")
    content = part.read_bytes()
    refused = 0
    for position in range(0, len(content), 13):
        part.write_bytes(content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :])
        try:
            same(mc.read_checkpoint(tmp_path), results)
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused >= 20 * 8 // 13


def test_a_part_of_another_study_or_cell_is_refused(tmp_path):
    for seed in (1, 2):
        mc.Study(experiment, DESIGN).run(5, seed=seed, checkpoint=tmp_path / str(seed))
    first, second = sorted((tmp_path / "1").glob("*.parquet"))
    for stray in (second, tmp_path / "2" / first.name):
        shutil.copy(stray, first)
        with pytest.raises(ValueError, match="belongs to another study"):
            mc.read_checkpoint(tmp_path / "1")


@pytest.mark.parametrize("design", [DESIGN, {"shift": [7]}])
def test_of_two_studies_started_together_only_one_writes(tmp_path, design):
    other = mc.Study(lambda rng, shift: experiment(rng, shift + 100), design)

    def overtaken(rng, shift):
        if (tmp_path / "study.json").exists() and not any(tmp_path.glob("*.parquet")):
            other.run(3, seed=1, checkpoint=tmp_path)
        return experiment(rng, shift)

    with pytest.raises(ValueError, match="Another study began to write"):
        mc.Study(overtaken, DESIGN).run(9, seed=1, checkpoint=tmp_path)
    same(mc.read_checkpoint(tmp_path), other.run(3, seed=1))


def test_a_users_own_study_json_is_not_overwritten(tmp_path):
    (tmp_path / "study.json").write_text('{"title": "mine"}')
    study = mc.Study(experiment, DESIGN)
    for write in (lambda: study.run(2, checkpoint=tmp_path), lambda: study.run(2).save(tmp_path, overwrite=True)):
        with pytest.raises(ValueError, match="not the record of a checkpoint"):
            write()
    assert (tmp_path / "study.json").read_text() == '{"title": "mine"}'


@pytest.mark.parametrize("text", ["[" * 100_000, "[]", '{"format": 1}', '{"format": 1}{"format": 1}'], ids=len)
def test_a_damaged_record_is_named(tmp_path, text):
    mc.Study(experiment, DESIGN).run(2, checkpoint=tmp_path)
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(ValueError, match=r"study\.json is missing or damaged"):
        mc.read_checkpoint(tmp_path)

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import simest
from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning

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

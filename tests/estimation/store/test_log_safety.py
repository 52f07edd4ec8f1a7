"""A log never serves the numbers of other code, and survives what happens to text files."""

import numpy as np
import pandas as pd
import pytest

import simest


def original(params, shocks):
    return params["mu"] + params["sigma"] * shocks


def fit(y, moments, log, simulate=original):
    model = simest.Model(simulate, {"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)})
    return simest.SMM(y, model, moments, n_sim=2, seed=1).fit(log=log)


@pytest.mark.parametrize(
    "edited",
    [
        lambda params, shocks: params["mu"] + params["sigma"] ** 2 * shocks,
        lambda params, shocks: 1.001 * params["mu"] + params["sigma"] * shocks,
        lambda params, shocks: np.maximum(original(params, shocks), -4.5),
    ],
    ids=["a variance", "a small factor", "a floor"],
)
def test_an_edit_of_the_simulator_that_the_start_values_hide(y, powers, tmp_path, edited):
    log = tmp_path / "fit.jsonl"
    fit(y, powers, log)
    before = log.read_bytes()
    with pytest.raises(ValueError, match="another simulator"):
        fit(y, powers, log, edited)
    assert log.read_bytes() == before


def test_an_edit_of_the_moments_that_the_data_hide(y, powers, tmp_path):
    y = np.clip(y, -3, 5)
    fit(y, lambda y: powers(y)[:, :2], tmp_path / "fit.jsonl")
    with pytest.raises(ValueError, match="another simulator or moments"):
        fit(y, lambda y: powers(np.clip(y, -4.5, 6))[:, :2], tmp_path / "fit.jsonl")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + text,
        lambda text: text.replace("}\n{", "}{").replace("}{", "}\n{", 1),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text + '\nnull\n"a note"\n[1]\n{"params": 1}\n\0\0',
        lambda text: text + "\n" + "[" * 50_000,
    ],
    ids=["twice", "joined lines", "Windows", "stray lines", "nested"],
)
def test_a_log_that_can_be_read_spares_every_evaluation(y, powers, tmp_path, change):
    log = tmp_path / "fit.jsonl"
    expected = fit(y, powers, log)
    changed = change(log.read_text()).encode()
    log.write_bytes(changed)
    pd.testing.assert_frame_equal(fit(y, powers, log).to_frame(), expected.to_frame())
    assert log.read_bytes() == changed


def test_the_logs_of_two_fits_in_one_file_are_called_damaged(y, powers, tmp_path):
    logs = [tmp_path / "first.jsonl", tmp_path / "second.jsonl"]
    fit(y, powers, logs[0])
    fit(y + 1, powers, logs[1])
    logs[0].write_bytes(logs[0].read_bytes() + logs[1].read_bytes())
    with pytest.raises(ValueError, match="damaged: it joins different fits"):
        fit(y, powers, logs[0])

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

from simest import montecarlo as mc


class Estimator:
    def __init__(self, trim):
        self.trim = trim


def shrunk(by):
    def estimate(y):
        return by * y

    return estimate


def labels(levels):
    return mc.Study(lambda rng, level: rng.random(), {"level": levels}).run(1, seed=1).draws["level"].tolist()


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([stats.norm(), stats.t(5), stats.t(df=3)], ["norm()", "t(5)", "t(df=3)"]),
        ([np.mean, lambda y: y[0], lambda y: y[1]], ["mean", "lambda y: y[0]", "lambda y: y[1]"]),
        ([lambda y, k=k: y[k] for k in (1, 2)], ["lambda y, k: y[k] (k=1)", "lambda y, k: y[k] (k=2)"]),
        ([functools.partial(np.quantile, q=q) for q in (0.1, 0.9)], ["quantile(q=0.1)", "quantile(q=0.9)"]),
        ([shrunk(0.5), shrunk(0.9)], ["estimate(by=0.5)", "estimate(by=0.9)"]),
        ([Estimator(1), Estimator(2)], ["Estimator(trim=1)", "Estimator(trim=2)"]),
        ([stats.t(5).rvs, stats.t(3).rvs], ["t(5).rvs", "t(3).rvs"]),
        ([(0.5, 0), None, True, "unit"], ["(0.5, 0)", None, True, "unit"]),
    ],
)
def test_labels_describe_objects_wherever_they_are_listed(levels, expected):
    assert labels(levels) == expected
    assert labels(levels[::-1]) == expected[::-1]


def test_only_levels_that_look_alike_are_numbered():
    twins = [Estimator(1), Estimator(1)]
    assert labels(twins) == ["Estimator(trim=1)", "Estimator(trim=1) 2"]
    with pytest.raises(ValueError, match="Several levels"):
        mc.Study(lambda rng, level: rng.random(), {"level": twins}).run(1).where(level=twins[1])


def test_a_level_is_picked_by_object_by_label_or_by_its_short_name():
    levels = [stats.norm(), stats.t(5)]
    results = mc.Study(lambda rng, dist: dist.rvs(random_state=rng), {"dist": levels}).run(3, seed=1)
    for level in (levels[1], stats.t(5), "t(5)", "rv_continuous_frozen 2"):
        assert results.replay(2, dist=level) == {"value": results.draws["value"].iloc[-1]}


def test_named_levels_keep_their_draws_in_any_order():
    def run(levels):
        study = mc.Study(lambda rng, dist: dist.rvs(random_state=rng), {"dist": levels})
        return study.run(3, seed=1).where(dist="t").draws

    assert run({"normal": stats.norm(), "t": stats.t(5)}).equals(run({"t": stats.t(5), "normal": stats.norm()}))


@pytest.mark.parametrize("levels", [{1: 0.1, 2: 5.0}, {"small": 0.1, "large": 5.0}])
def test_true_reads_the_value_of_a_named_level(levels, tmp_path):
    results = mc.Study(lambda rng, beta: beta + rng.normal(), {"beta": levels}).run(9, seed=1, checkpoint=tmp_path)
    expected = results.draws.groupby("beta", sort=False)["value"].mean() - [0.1, 5.0]
    for source in (results, mc.read_checkpoint(tmp_path)):
        np.testing.assert_allclose(source.measure("bias", true="beta").to_frame()["value"], expected)


def test_true_reads_a_vector_level_by_element():
    results = mc.Study(lambda rng, beta: {"b": beta + rng.normal(size=2)}, {"beta": [(1, 7)]}).run(9, seed=1)
    bias = results.measure("bias", "b", true="beta").to_frame()["value"]
    np.testing.assert_allclose(bias, results.draws[["b[0]", "b[1]"]].mean() - [1, 7])


def test_true_refuses_a_level_that_is_no_number():
    results = mc.Study(lambda rng, dist: rng.normal(), {"dist": {1: stats.norm()}}).run(9, seed=1)
    with pytest.raises(ValueError, match="'dist', which is not a number"):
        results.measure("bias", true="dist")


@pytest.mark.parametrize(
    ("design", "cells"),
    [
        ({name: range(10) for name in "abcdefghijk"}, "100,000,000,000 cells"),
        ({"a": range(10**15)}, "1,000,000,000,000,000 cells"),
        ({"a": itertools.count()}, "at least .* cells"),
        (({"a": a} for a in itertools.count()), "at least .* cells"),
    ],
)
def test_a_huge_design_is_refused_before_it_is_built(design, cells, monkeypatch):
    monkeypatch.setenv("SIMEST_MEMORY_LIMIT", "100MB")
    with pytest.raises(MemoryError, match=cells):
        mc.Study(lambda rng, **cell: 1.0, design)

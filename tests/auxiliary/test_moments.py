"""Whether the rows of a moments function are observations is decided by evidence, at any size."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import simest
from simest._data.prepare import prepare
from simest.auxiliary import Moments

RNG = np.random.default_rng(0)
WIDE = prepare(RNG.normal(size=(120, 40)))
SQUARE = prepare(RNG.normal(size=(30, 30)))
CROSS_SECTION = prepare(pd.Series(RNG.normal(size=120)))
SERIES = prepare(pd.Series(RNG.normal(size=120), pd.period_range("2001", periods=120, freq="M")), dynamic=True)
SHORT_SERIES = prepare(RNG.normal(size=9), dynamic=True)
LONG = prepare(
    pd.Series(RNG.normal(size=600)),
    pd.DataFrame({"id": np.arange(600) // 20, "age": np.arange(600) % 20 + 25}),
    groups=np.arange(600) // 20,
)
LEVELS = np.linspace(0.01, 0.99, 99)


def by_period(y):
    return {"mean": y.mean(axis=0), "sd": y.std(axis=0)}


STATISTICS = {
    "a dict of vectors": (WIDE, by_period, 80),
    "a table": (WIDE, lambda y: pd.DataFrame(by_period(y)), 80),
    "a polars table": (WIDE, lambda y: pl.DataFrame(by_period(y)), 80),
    "an xarray table": (WIDE, lambda y: xr.DataArray(np.column_stack([*by_period(y).values()])), 80),
    "a covariance matrix": (WIDE, lambda y: np.cov(y.T), 1600),
    "as many periods as units": (SQUARE, lambda y: pd.DataFrame(by_period(y)), 60),
    "vectors of two lengths": (WIDE, lambda y: {"mean": y.mean(axis=0), "growth": np.diff(y).mean(axis=0)}, 79),
    "percentiles": (CROSS_SECTION, lambda y: y.quantile(LEVELS), 99),
    "as many quantiles as rows": (CROSS_SECTION, lambda y: np.quantile(y, np.linspace(0.1, 0.9, 120)), 120),
    "a correlogram": (SERIES, lambda y: pd.Series([y.autocorr(lag) for lag in range(1, 61)]), 60),
    "means by month": (SERIES, lambda y: y.groupby(y.index.month).agg(["mean", "std"]), 24),
    "an age profile": (LONG, lambda y, x: y.groupby(x["age"]).agg(["mean", "var"]), 40),
    "a part of a profile": (LONG, lambda y, x: y.to_numpy().reshape(-1, 20)[:, 3:17].mean(axis=0), 14),
    "a profile by reshaping": (LONG, lambda y, x: pd.DataFrame(by_period(y.to_numpy().reshape(-1, 20))), 40),
}
CONTRIBUTIONS = {
    "a row for each unit": (SQUARE, lambda y: y**2, 30),
    "some of the rows": (CROSS_SECTION, lambda y: pd.DataFrame({"a": y, "b": y**2})[y > 0.5], 2),
    "lags": (SERIES, lambda y: pd.DataFrame({"a": y * y.shift(), "b": y * y.shift(70)}).dropna(), 2),
    "few rows": (SHORT_SERIES, lambda y: np.column_stack([y[3:], y[3:] * y[:-3]]), 2),
    "every fourth period": (SERIES, lambda y: np.column_stack([y.to_numpy()[::4], y.to_numpy()[::4] ** 2]), 2),
    "the first rows": (CROSS_SECTION, lambda y: np.column_stack([y[:30], y[:30] ** 2]), 2),
    "the last rows": (SERIES, lambda y: pd.DataFrame({"a": y, "b": y * y.shift()}).tail(40), 2),
    "a row for each group": (LONG, lambda y, x: y.groupby(x["id"]).agg(["mean", "var"]), 2),
    "groups by reshaping": (LONG, lambda y, x: y.to_numpy().reshape(-1, 20), 20),
}


@pytest.mark.parametrize("case", [*STATISTICS, *CONTRIBUTIONS])
def test_the_reading(case):
    sample, function, n_moments = (STATISTICS | CONTRIBUTIONS)[case]
    plug_in = Moments(function).prepare(sample)
    assert len(plug_in.statistics(sample)) == len(set(plug_in.statistic_names)) == n_moments
    assert ("contributions" in plug_in.notes[0]) == (case in CONTRIBUTIONS)


def test_a_table_whose_rows_come_in_a_random_order_is_refused():
    rng = np.random.default_rng(0)
    sample = prepare(pl.DataFrame({"age": np.arange(120) % 6, "wage": rng.normal(size=120)}))

    def profile(table):
        return table.group_by("age").mean().sort("age")

    assert len(Moments(lambda table: profile(table)["wage"]).prepare(sample).statistics(sample)) == 6
    with pytest.raises(ValueError, match="random order: sort them"):
        Moments(lambda table: profile(table)["wage"].gather(rng.permutation(6))).prepare(sample)


def test_split_evidence_is_refused_and_an_argument_settles_it():
    sample = prepare(RNG.normal(size=200))

    def blocks(y):
        return pd.DataFrame({"mean": y.reshape(5, 40).mean(axis=1), "sd": y.reshape(5, 40).std(axis=1)})

    with pytest.raises(ValueError, match=r'returns="contributions"\) or returns="statistics"'):
        Moments(blocks).prepare(sample)
    assert len(Moments(blocks, returns="statistics").prepare(sample).statistics(sample)) == 10
    assert len(Moments(blocks, returns="contributions").prepare(sample).statistics(sample)) == 2


def test_a_table_by_period_has_the_standard_error_of_least_squares():
    ages = np.arange(15)
    model = simest.Model(lambda params, shocks: params["slope"] * ages + shocks, {"slope": 0}, shocks=simest.Normal(15))
    y = model.generate({"slope": 0.1}, 300, seed=0)
    results = simest.SMM(y, model, lambda y: pd.DataFrame({"mean": y.mean(axis=0)}), seed=1).fit(weights="identity")
    # The 300 rows and the 400 resamples each leave a relative error of about 4% in the standard error.
    assert results.bse["slope"] == pytest.approx(np.sqrt(1.1 / (300 * ages @ ages)), rel=0.19)
    assert list(results.moment_fit().index[:2]) == ["mean[0]", "mean[1]"]
    assert "read as 15 statistics" in " ".join(results.summary().notes)


def test_a_dict_of_tables_with_a_row_for_each_observation_is_refused():
    panel = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "c"])
    model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}, shocks=simest.Normal(3))
    with pytest.raises(ValueError, match="'mean' is a table"):
        simest.SMM(panel, model, lambda y: {"mean": y, "square": y**2})

    joined = simest.SMM(panel, model, lambda y: pd.concat({"mean": y, "square": y**2}, axis=1), seed=1).fit()
    assert joined.moment_fit()["observed"].tolist() == pytest.approx([*panel.mean(), *(panel**2).mean()])

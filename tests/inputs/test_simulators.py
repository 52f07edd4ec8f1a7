"""Simulators and moments functions as people write them."""

import collections
import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import simest
from simest.exceptions import DataWarning, IdentificationWarning, MomentWarning


@dataclasses.dataclass(frozen=True)
class Wages:
    mu: float = 0.0
    sigma: float = 1.0
    periods: int = 3
    name: str = "baseline"


Pair = collections.namedtuple("Pair", "mu sigma")
TABLE = pd.DataFrame({"value": [0.0, 1.0], "lower_bound": [np.nan, 0.0]}, index=[["wage"] * 2, ["mu", "sigma"]])


@pytest.mark.parametrize(
    ("start", "read", "names"),
    [
        (Pair(0.0, 1.0), tuple, ["mu", "sigma"]),
        ({"work": {"wage": {"mu": 0.0}, "sd": [1.0]}}, lambda p: (p["work"]["wage"]["mu"], p["work"]["sd"][0]), None),
        (TABLE, lambda p: tuple(p.loc["wage", "value"]), ["wage.mu", "wage.sigma"]),
        ({"w": Wages(periods=None), "on": True}, lambda p: (p["w"].mu, p["w"].sigma * p["on"]), ["w.mu", "w.sigma"]),
    ],
)
def test_parameters_come_back_in_their_own_form(y, smm, powers, start, read, names, tmp_path):
    model = simest.Model(lambda p, e: read(p)[0] + read(p)[1] * e, start)
    results = simest.SMM(y, model, powers, n_sim=4, seed=1).fit()
    assert list(results.params.index) == (names or ["work.wage.mu", "work.sd[0]"])
    np.testing.assert_allclose(results.params, smm.fit().params, rtol=1e-4)
    assert type(results.structured_params) is type(start)
    assert read(results.structured_params) == tuple(results.params)
    assert results.delta_method(lambda p: read(p)[1])["std_err"].item() == pytest.approx(results.bse.iloc[1])
    assert model.generate(results.structured_params, 5, seed=0).shape == (5,)
    results.save(tmp_path / "fit.json")
    loaded = pickle.loads(pickle.dumps(simest.load(tmp_path / "fit.json")))
    assert read(loaded.structured_params) == tuple(results.params)
    assert loaded.delta_method(lambda p: read(p)[1])["std_err"].item() == pytest.approx(results.bse.iloc[1])


def test_a_dataclass_keeps_its_text_and_its_held_whole_numbers(y, powers):
    def simulate(params, shocks):
        assert (params.name, type(params.periods)) == ("baseline", int)
        return params.mu + params.sigma * shocks

    results = simest.SMM(y, simest.Model(simulate, Wages()), powers, seed=1).fit(fixed={"periods": 3})
    table = results.counterfactual(lambda y: {"mean": y}, lambda p: dataclasses.replace(p, mu=p.mu + 1))
    assert table.loc[("mean", "difference"), "estimate"] == pytest.approx(1)


def test_a_held_whole_number_serves_as_a_count_and_never_rounds_an_array(y):
    def solve(params):
        return sum(params["step"] for _ in range(params["count"]))

    def filled(params, shocks):
        values = np.full(len(shocks), params["count"])
        values[:] = 4 * params["step"] + shocks
        return values

    start = {"step": 0.5, "count": 2}
    models = [simest.Model(lambda total, e: total + e, start, solve=solve), simest.Model(filled, start)]
    counted, floats = (simest.SMM(y, model, lambda y: y, seed=1).fit(fixed={"count": 4}).params for model in models)
    np.testing.assert_allclose(counted, floats, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::simest.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_a_parameter_that_is_rounded_is_reported(y):
    model = simest.Model(lambda p, e: np.floor(p["level"]) + p["sigma"] * e, {"level": 2.5, "sigma": 1.0})
    with pytest.warns(IdentificationWarning, match="'level' moves a little, and then jump"):
        simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()


@pytest.mark.parametrize("mix", [lambda e: np.cumsum(e, axis=0), lambda e: np.roll(e, 1, axis=0), lambda e: e[::-1]])
@pytest.mark.parametrize("n_sim", [1, 4])
def test_a_vectorised_simulator_that_mixes_data_sets_is_refused(y, mix, n_sim):
    model = simest.Model(lambda p, e: p["sigma"] * mix(e), {"sigma": 1.0}, dynamic=True, vectorized=True)
    with pytest.raises(ValueError, match="vectorized=True"):
        simest.SMM(y, model, lambda y: y**2, n_sim=n_sim, seed=1).fit()


@pytest.mark.parametrize("shocks", ["rng", simest.Normal()])
def test_units_that_interact_are_reported_until_the_covariance_is_simulated(y, shocks):
    def simulate(params, drawn):
        own = drawn.normal(size=len(y)) if shocks == "rng" else drawn
        return params["mu"] + 2 * (own + own.mean())

    groups = None if shocks == "rng" else np.arange(len(y)) // 5
    estimator = simest.SMM(y, simest.Model(simulate, {"mu": 0.0}, shocks=shocks), lambda y: y, groups=groups, seed=1)
    with pytest.warns(DataWarning, match="depend on each other"):
        estimator.fit()
    assert estimator.fit(cov_type="simulated").bse["mu"] == pytest.approx(4 * np.sqrt(1.1 / len(y)), rel=3.5 / 800**0.5)


@pytest.mark.parametrize("outcome", [lambda index: 1.0 * (index > 0), np.exp], ids=["binary", "lognormal"])
def test_skewed_outcomes_of_independent_units_are_not_reported(outcome):
    model = simest.Model(lambda p, e: outcome(p["mu"] + e), {"mu": 0.5})
    y = model.generate({"mu": 0.5}, nobs=1000, seed=0)
    fit = simest.SMM(y, model, lambda y: y, groups=np.arange(1000) // 5, seed=1).fit()
    assert "depend on each other" not in " ".join(str(fit.summary()).split())


def test_a_solver_may_start_from_its_last_solution(y):
    last = [0.0]

    def simulate(params, shocks):
        while abs(last[0] - params["mu"]) > 1e-7:
            last[0] += 0.3 * (params["mu"] - last[0])
        last[0] += 0.3 * (params["mu"] - last[0])
        return last[0] + 2 * shocks

    warm, exact = (
        simest.SMM(y, simest.Model(function, {"mu": 0.5}), lambda y: y, seed=1).fit()
        for function in (simulate, lambda p, e: p["mu"] + 2 * e)
    )
    np.testing.assert_allclose([warm.params, warm.bse], [exact.params, exact.bse], rtol=0.02)


def test_failures_by_chance_are_told_from_poor_start_values():
    def moments(params, rng):
        return [params["a"] if rng.random() < 0.5 else np.nan]

    with pytest.raises(ValueError, match=r"by chance, in \d+ of 20"):
        simest.SMM.from_moments([1.0], moments, {"a": 1.0}, cov=[[1.0]], n_sim=30, seed=1).fit()


@pytest.mark.filterwarnings("ignore::simest.exceptions.BoundaryWarning")
@pytest.mark.parametrize("limit", [{"equals": 1.5}, {"upper": 1.5}])
def test_a_constraint_in_single_precision_gives_the_same_fit(smm, limit):
    fits = [
        smm.fit({"mu": 2.0}, constraints=simest.Constraint(lambda p, f=f: f(p["mu"]) * f(p["sigma"]), **limit))
        for f in (np.float64, np.float32)
    ]
    assert fits[1].converged
    np.testing.assert_allclose(fits[1].params, fits[0].params, atol=0.02 * fits[0].bse.min())


def test_a_plug_in_may_fill_one_array_at_every_call(y, normal):
    class Quartiles(simest.auxiliary.Auxiliary):
        def __init__(self, out):
            self.out = out

        def statistics(self, sample):
            return np.quantile(sample.endog, [0.25, 0.75], out=self.out)

    fresh, reused = (simest.SMM(y, normal, Quartiles(out), seed=1).fit() for out in (None, np.empty(2)))
    np.testing.assert_array_equal([fresh.params, fresh.bse], [reused.params, reused.bse])


def test_an_unweighted_mean_within_weighted_contributions_is_reported(y, normal):
    weights = 1.0 + (y > 1)
    with pytest.warns(MomentWarning, match="parameter named weights"):
        simest.SMM(y, normal, lambda y: np.abs(y - np.median(y)), sample_weights=weights)

    def moments(y, weights):
        return np.column_stack([y, (y - np.average(y, weights=weights)) ** 2])

    observed = simest.Targets.from_data(y, moments, sample_weights=weights).values
    assert observed["m2"] == pytest.approx(np.cov(y, aweights=weights, ddof=0))


def test_nulls_stay_nulls_and_nan_stays_nan():
    values = [1.0, None, 3.0, 4.0] * 10
    frame = pl.DataFrame({"null": values, "nan": np.array(values, dtype=float)})
    seen = []

    def moments(table):
        table = pl.DataFrame(table)
        if len(table) == len(frame):
            seen.append((table["null"].null_count(), table["nan"].null_count()))
        return {"high": (table["null"] > 2).cast(pl.Float64)}

    for data in (frame, pa.table(frame)):
        seen.clear()
        assert simest.Targets.from_data(data, moments, missing="mask").values["high"] == pytest.approx(2 / 3)
        assert seen[0] == (10, 0)


def from_stata(frame):
    file = io.BytesIO()
    frame.astype({"mode": "category"}).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("saved", [lambda frame: frame, from_stata])
def test_labels_reach_the_functions_as_they_are(saved):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"home": rng.choice(["town", "country"], 400)})
    y = saved(pd.DataFrame({"mode": np.where(rng.normal(size=400) < 1.0 * (x["home"] == "town"), "bus", "car")}))

    def choose(params, shocks, x):
        return {"mode": np.where(shocks < params["town"] * (x["home"] == "town"), "bus", "car")}

    def shares(y, x):
        assert y["mode"].dtype == kind
        return {"bus in town": (y["mode"] == "bus") & (x["home"] == "town")}

    kind = y["mode"].dtype
    results = simest.SMM(y, simest.Model(choose, {"town": 0.3}), shares, exog=x, seed=1).fit()
    assert abs(results.params["town"] - 1) < 3.5 * results.bse["town"]
    assert set(results.simulate(seed=1)["mode"]) == {"bus", "car"}
    for new in (x.assign(home="country"), pd.DataFrame({"home": ["country"] * 7})):
        assert results.counterfactual(shares, exog=new).loc[("bus in town", "counterfactual"), "estimate"] == 0
    with pytest.raises(ValueError, match="'city'"):
        results.counterfactual(shares, exog=x.assign(home="city"))


def test_codes_of_labels_never_pass_for_numbers(y, normal):
    x = pd.DataFrame({"home": ["town", "country"] * 250})
    for plug_in in (simest.auxiliary.OLS(), simest.auxiliary.Statsmodels(sm.OLS)):
        with pytest.raises(ValueError, match="'home' holds text"):
            simest.IndirectInference(y, normal, plug_in, exog=x)
    with pytest.raises(ValueError, match="'age' holds text"):
        simest.SMM(y, normal, lambda y, x: y, exog=pd.DataFrame({"age": ["31", "."] * 250}))


def test_nobs_follows_the_rows_that_are_left(regression):
    y, x, model = regression
    y = np.r_[np.nan, y[1:]]
    estimator = simest.IndirectInference(
        y, model.copy_with(nobs=800), simest.auxiliary.OLS(), exog=x, missing="drop", seed=1
    )
    assert "798 rows" in str(estimator.fit())


@pytest.mark.parametrize(
    "index",
    [pd.date_range("1700", periods=500, freq="YS").as_unit("ns"), pd.period_range("1209", periods=500, freq="Y")],
)
def test_centuries_of_dates_are_put_in_order(y, index):
    def first(series):
        return {"trend": series * np.arange(len(series))}

    with pytest.warns(DataWarning):
        backwards = simest.Targets.from_data(pd.Series(y, index)[::-1], first, dynamic=True)
    assert backwards.values["trend"] == pytest.approx(np.mean(y * np.arange(500)))


def sums(start, read):
    def moments(params):
        a, b = read(params)
        return [a, b, a + b]

    return simest.SMM.from_moments([1, 2, 3], moments, start, cov=0.01 * np.eye(3), seed=1)


def test_a_nested_table_keeps_its_bounds_and_reports_its_fixed_column():
    table = pd.DataFrame({"value": 0.5, "upper_bound": [0.9, np.nan], "fixed": [False, True]}, index=["a", "b"])
    estimator = sums({"t": table}, lambda p: p["t"]["value"])
    with pytest.warns(simest.SimestWarning) as caught:
        assert estimator.fit().params["t.a"] == pytest.approx(0.9)
    assert any("marks 't.b' as fixed" in str(one.message) for one in caught)
    assert estimator.fit(fixed={"t.b": 2.3}, misspecified=False).params["t.a"] == pytest.approx(0.85)


def test_nested_values_are_held_as_flat_ones_are():
    estimator = sums({"h": {"w": {"a": 0.5}, "b": 0.5, "taxed": True}}, lambda p: (p["h"]["w"]["a"], p["h"]["b"]))
    for fixed in ({"h.w.a": "1"}, {"h": {"w": {"a": True}}}, {"h.taxed": False}):
        with pytest.raises(ValueError, match="must be a finite number"):
            estimator.fit(fixed=fixed)
    nested, dotted = (estimator.fit(calibrated=one) for one in ({"h": {"w": {"a": (1, 0.1)}}}, {"h.w.a": (1, 0.1)}))
    pd.testing.assert_series_equal(nested.bse, dotted.bse)
